"""Reference implementations: a loop over t, full decompositions and dense residuals.

The tests compare every fast path with these, and the benchmarks time them. This module does not
import mfm_sim.
"""

from itertools import combinations

import numpy as np
from scipy import stats
from scipy.linalg import sqrtm
from sstudentt import SST

TOL, MAX_ITER, MAX_ROUNDS = 1e-6, 100, 10
MAD = 1 / stats.norm.ppf(0.75)


def compute_projector(A):
    Q = np.linalg.qr(A)[0]
    return Q @ Q.T


def distance(A, B):
    return np.linalg.norm(compute_projector(A) - compute_projector(B)) / np.sqrt(2 * A.shape[1])


def compute_top_eigenvectors(M, k):
    return np.linalg.eigh(M)[1][:, ::-1][:, :k]


def select_rank(M, r_max):
    values = np.linalg.eigvalsh(M)[::-1]
    return int(np.argmax(values[:r_max] / values[1 : r_max + 1])) + 1


def iterate_to_convergence(update_loadings, R, C, tol=TOL, max_iter=MAX_ITER, can_stop=lambda: True):
    for _ in range(max_iter):
        new_R, new_C = update_loadings(R, C)
        change = max(distance(R, new_R), distance(C, new_C))
        R, C = new_R, new_C
        if change < tol and can_stop():
            break
    return R, C


def iterate_selection(update_ranks, pair):
    visited = [pair]
    for _ in range(MAX_ROUNDS):
        pair = update_ranks(pair)
        if pair in visited:
            return max(visited[visited.index(pair) :], key=lambda ranks: (ranks[0] * ranks[1], ranks))
        visited.append(pair)
    return pair


def sum_projectors(matrices, rank):
    return sum(compute_projector(compute_top_eigenvectors(M, rank)) for M in matrices)


def sum_period_projectors(X, rank):
    return sum_projectors((x @ x.T for x in X), rank), sum_projectors((x.T @ x for x in X), rank)


def sum_projected_projectors(X, R, C):
    rank, P_R, P_C = min(R.shape[1], C.shape[1]), compute_projector(R), compute_projector(C)
    return sum_projectors((x @ P_C @ x.T for x in X), rank), sum_projectors((x.T @ P_R @ x for x in X), rank)


def compute_leading_bases(matrices, k):
    return compute_top_eigenvectors(matrices[0], k[0]), compute_top_eigenvectors(matrices[1], k[1])


def select_ranks(matrices, r_max):
    return select_rank(matrices[0], r_max), select_rank(matrices[1], r_max)


def mpca_op(X, k):
    return compute_leading_bases(sum_period_projectors(X, min(k)), k)


def mpca_f(X, k, start=None, **stopping_options):
    return iterate_to_convergence(
        lambda R, C: compute_leading_bases(sum_projected_projectors(X, R, C), k),
        *(start or mpca_op(X, k)),
        **stopping_options,
    )


def fit_mpca_op_by_svd(X, k):
    """Fit MPCA_op by SVD, for data whose Gram matrices are too ill-conditioned."""
    decompositions = [np.linalg.svd(x) for x in X]
    rows = sum(compute_projector(svd.U[:, : min(k)]) for svd in decompositions)
    return compute_leading_bases(
        (rows, sum(compute_projector(svd.Vh[: min(k)].T) for svd in decompositions)), k
    )


def compute_alpha_matrices(X, alpha):
    mean = X.mean(axis=0)
    rows = (1 + alpha) * mean @ mean.T + sum((x - mean) @ (x - mean).T for x in X) / len(X)
    return rows, (1 + alpha) * mean.T @ mean + sum((x - mean).T @ (x - mean) for x in X) / len(X)


def alpha_pca(X, k, alpha):
    return compute_leading_bases(compute_alpha_matrices(X, alpha), k)


def compute_projected_moments(X, R, C, weights=None):
    P_R, P_C = compute_projector(R), compute_projector(C)
    pairs = list(zip(np.ones(len(X)) if weights is None else weights, X, strict=True))
    return sum(w * x @ P_C @ x.T for w, x in pairs), sum(w * x.T @ P_R @ x for w, x in pairs)


def iterate_projections(compute_moments, X, k, **stopping_options):
    """Iterate to convergence. In a 2-cycle, take the consistent (R, C) that explains more variance."""
    history = []

    def update_loadings(R, C):
        M = compute_moments(R, C)
        new = compute_leading_bases(M, k)
        history.append((R, C))
        if (
            len(history) > 1
            and max(map(distance, history[-2], new)) < TOL
            and max(map(distance, (R, C), new)) >= TOL**0.5
        ):
            return (
                (new[0], C)
                if np.trace(compute_projector(new[0]) @ M[0]) >= np.trace(compute_projector(new[1]) @ M[1])
                else (R, new[1])
            )
        return new

    return iterate_to_convergence(update_loadings, *alpha_pca(X, k, 0), **stopping_options)


def pe(X, k, **stopping_options):
    return iterate_projections(lambda R, C: compute_projected_moments(X, R, C), X, k, **stopping_options)


def fit_rmfa(X, k, **stopping_options):
    def compute_moments(R, C):
        residuals = np.array([np.linalg.norm(x - compute_projector(R) @ x @ compute_projector(C)) for x in X])
        return compute_projected_moments(X, R, C, np.minimum(1, np.median(residuals) / residuals))

    return iterate_projections(compute_moments, X, k, **stopping_options)


def compute_kendall_matrices(X):
    differences = [(a - b) / np.abs(a - b).max() for a, b in combinations(X, 2) if (a != b).any()]
    return sum(D @ D.T / (D**2).sum() for D in differences), sum(D.T @ D / (D**2).sum() for D in differences)


def fit_mrts(X, k):
    return compute_leading_bases(compute_kendall_matrices(X), k)


def fit_autocov(X, k, lags=1):
    def compute_lagged_matrix(Y):
        T, p, q = Y.shape
        M = np.zeros((p, p))
        for h in range(1, lags + 1):
            for i, j in np.ndindex(q, q):
                W = Y[:-h, :, i].T @ Y[h:, :, j] / (T - h)
                M += W @ W.T
        return M

    return compute_leading_bases((compute_lagged_matrix(X), compute_lagged_matrix(X.mT)), k)


def estimate_robust_start(X, k):
    sizes = [MAD * np.median(np.abs(x)) for x in X]
    W = np.array([np.clip(x / size, -3, 3) for x, size in zip(X, sizes, strict=True)])
    centred = W - np.clip(W.mean(), -0.25, 0.25)
    R, C = mpca_f(centred, k, alpha_pca(centred, k, -1), tol=1e-3, max_iter=50)
    return R, C, [size * R.T @ w @ C for w, size in zip(W, sizes, strict=True)], np.array(sizes)


def fit_huber_pe(X, k, clip=2, **stopping_options):
    R, C, F, sizes = estimate_robust_start(X, k)
    min_scales, scales = sizes.copy(), np.zeros(len(X))

    def update_loadings(R, C):
        fits = np.array([R @ f @ C.T for f in F])
        min_scales[:] *= 0.75
        scales[:] = np.array([MAD * np.median(np.abs(residual)) for residual in X - fits])
        clipped = np.array(
            [
                np.clip(e, -clip * s, clip * s)
                for e, s in zip(X - fits, np.maximum(scales, min_scales), strict=True)
            ]
        )
        divisors = np.maximum(scales, 0.4 * np.median(scales / sizes) * sizes)[:, None, None]
        bias = np.clip((clipped / divisors).mean(), -0.25, 0.25)
        new_R, new_C = compute_leading_bases(
            compute_projected_moments((fits + clipped) / divisors - bias, R, C), k
        )
        F[:] = [new_R.T @ compute_projector(R) @ y @ compute_projector(C) @ new_C for y in fits + clipped]
        return new_R, new_C

    return iterate_to_convergence(
        update_loadings, R, C, can_stop=lambda: (min_scales <= scales).all(), **stopping_options
    )


def run_huber_step(y, Z, coefficients, clip):
    """Run one IRLS step of a Huber regression, with the MAD as its scale."""
    size = np.abs(y - Z @ coefficients)
    roots = np.sqrt(np.minimum(1, clip * MAD * np.median(size) / size))
    return np.linalg.lstsq(Z * roots[:, None], y * roots)[0]


def fit_ihr(X, k, clip=1.345, **stopping_options):
    R, C, F, _ = estimate_robust_start(X, k)

    def update_loadings(R, C):
        Z = np.vstack([C @ f.T for f in F])
        R = np.array([run_huber_step(X[:, i].ravel(), Z, R[i], clip) for i in range(len(R))])
        Z = np.vstack([R @ f for f in F])
        C = np.array([run_huber_step(X[:, :, j].ravel(), Z, C[j], clip) for j in range(len(C))])
        for x, f in zip(X, F, strict=True):  # Huber's other algorithm: least squares on clipped residuals
            residual = (x - R @ f @ C.T).ravel()
            bound = clip * MAD * np.median(np.abs(residual))
            f += np.linalg.lstsq(np.kron(R, C), residual.clip(-bound, bound))[0].reshape(k)
        return R, C

    return iterate_to_convergence(update_loadings, R, C, **stopping_options)


def mer_op(X, r_max):
    values = [np.linalg.svd(x, compute_uv=False) for x in X]
    ranks = [np.argmax(s[:r_max] / s[1 : r_max + 1]) + 1 for s in values]
    return select_ranks(sum_period_projectors(X, int(np.floor(np.mean(ranks) + 0.5))), r_max)


def mer_f(X, r_max):
    return iterate_selection(
        lambda k: select_ranks(sum_projected_projectors(X, *mpca_f(X, k)), r_max), mer_op(X, r_max)
    )


def alpha_er(X, r_max, alpha):
    return select_ranks(compute_alpha_matrices(X, alpha), r_max)


def iter_er(X, r_max):
    return iterate_selection(
        lambda k: select_ranks(compute_projected_moments(X, *pe(X, k)), r_max), alpha_er(X, r_max, -1)
    )


def iter_er_yu(X, r_max):
    R, C = alpha_pca(X, (r_max, r_max), 0)

    def update_ranks(k):
        q0 = select_rank(compute_projected_moments(X, R[:, : k[0]], C)[1], r_max)
        return select_rank(compute_projected_moments(X, R, C[:, :q0])[0], r_max), q0

    return iterate_selection(update_ranks, (r_max, r_max))


def errors(X, S, R, C):
    """Return the MSE and opMax of the projected data against the true common components S."""
    T, p, q = X.shape
    P_R, P_C = compute_projector(R), compute_projector(C)
    differences = [P_R @ x @ P_C - s for x, s in zip(X, S, strict=True)]
    return sum((difference**2).sum() for difference in differences) / (T * p * q), max(
        np.linalg.norm(difference, 2) for difference in differences
    ) / np.sqrt(p * q)


def compute_pairwise_moment(X, mode):
    size = X.shape[mode + 1]
    S = np.zeros((size, size))
    for fibre in np.moveaxis(X, (0, mode + 1), (-2, -1)).reshape(-1, len(X), size):
        products = np.ma.masked_invalid([np.outer(x, x) for x in fibre])
        S += products.mean(axis=0).filled(0)
    return S


def fit_pairwise_pca(X, k):
    return [compute_top_eigenvectors(compute_pairwise_moment(X, mode), count) for mode, count in enumerate(k)]


def compute_pairwise_ratios(X, mode):
    T, d, d_k = len(X), X[0].size, X.shape[mode + 1]
    xi = d * ((T * d / d_k) ** -0.5 + d_k**-0.5) / 5
    values = np.linalg.eigvalsh(compute_pairwise_moment(X, mode))[::-1]
    return [(values[j] + xi) / (values[j + 1] + xi) for j in range(d_k // 2)]


SAMPLERS = {
    "gaussian": lambda rng, size: stats.norm.rvs(size=size, random_state=rng),
    "t3": lambda rng, size: stats.t.rvs(3, size=size, random_state=rng),
    "t1": lambda rng, size: stats.t.rvs(1, size=size, random_state=rng),
    "stable": lambda rng, size: stats.levy_stable.rvs(1.8, 0, size=size, random_state=rng),
    "skewed_t3": lambda _, size: SST(mu=0, sigma=np.sqrt(3), nu=2, tau=3).r(size),
}


def simulate(rng, draw_noise, T, p, q, noise_scale, k=(3, 3), phi=0.1, psi=0.1, rho=None):
    """Return X, S, R and C from the paper's process. `noise_scale` is s_E times gamma."""
    R, C = rng.standard_normal((p, k[0])), rng.standard_normal((q, k[1]))
    U, W = rng.standard_normal((T, *k)), draw_noise(rng, (T, p, q))
    left, right = (sqrtm(np.eye(n) + (1 - np.eye(n)) * (1 / n if rho is None else rho)) for n in (p, q))
    X, S, F, E = [], [], None, None
    for t in range(T):
        V = noise_scale * left @ W[t] @ right
        F = U[t] if t == 0 else phi * F + np.sqrt(1 - phi**2) * U[t]
        E = V if t == 0 else psi * E + np.sqrt(1 - psi**2) * V
        S.append(R @ F @ C.T)
        X.append(S[-1] + E)
    return np.array(X), np.array(S), R, C
