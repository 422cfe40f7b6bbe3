"""Reference implementations for any tensor order: unfoldings, Kronecker products and a loop over t."""

from functools import reduce
from math import prod

import numpy as np

from tests.reference.estimators import (
    MAD,
    MAX_ITER,
    MAX_ROUNDS,
    TOL,
    compute_projector,
    compute_top_eigenvectors,
    distance,
    select_rank,
)


def unfold_mode(x, k):
    return np.moveaxis(x, k, 0).reshape(x.shape[k], -1)


def compute_kronecker_product(matrices):
    return reduce(np.kron, matrices, np.ones((1, 1)))


def drop_item(items, k):
    return [*items[:k], *items[k + 1 :]]


def compute_unfoldings(X, k, A=None):
    """Return each period's mode-k unfolding, projected on the other modes' bases if `A` is given."""
    right = np.eye(X[0].size // X.shape[k + 1]) if A is None else compute_kronecker_product(drop_item(A, k))
    return [unfold_mode(x, k) @ right for x in X]


def project_data(X, A):
    B = compute_kronecker_product(A)
    return (X.reshape(len(X), -1) @ B @ B.T).reshape(X.shape)


def list_modes(X):
    return range(X.ndim - 1)


def run_jacobi_update(compute_matrix, A):
    return [compute_top_eigenvectors(compute_matrix(k, A), a.shape[1]) for k, a in enumerate(A)]


def run_gauss_seidel_update(compute_matrix, A):
    A = list(A)
    for k, a in enumerate(A):
        A[k] = compute_top_eigenvectors(compute_matrix(k, A), a.shape[1])
    return A


def iterate_to_convergence(update_bases, A, tol=TOL, max_iter=MAX_ITER, can_stop=lambda: True):
    for _ in range(max_iter):
        previous, A = A, update_bases(A)
        if max(map(distance, previous, A)) < tol and can_stop():
            break
    return A


def compute_alpha_matrix(X, k, alpha):
    mean = unfold_mode(X.mean(axis=0), k)
    return (1 + alpha) * mean @ mean.T + sum(
        (y - mean) @ (y - mean).T for y in compute_unfoldings(X, k)
    ) / len(X)


def fit_alpha_pca(X, r, alpha):
    return [compute_top_eigenvectors(compute_alpha_matrix(X, k, alpha), r[k]) for k in list_modes(X)]


def compute_pe_matrix(X, k, A):
    return sum(y @ y.T for y in compute_unfoldings(X, k, A))


def compute_rmfa_matrix(X, k, A):
    residuals = [np.linalg.norm(e) for e in X - project_data(X, A)]
    weights = np.minimum(1, np.median(residuals) / residuals)
    return sum(w * y @ y.T for w, y in zip(weights, compute_unfoldings(X, k, A), strict=True))


def fit_pe(X, r, compute_matrix=compute_pe_matrix):
    return iterate_to_convergence(
        lambda A: run_gauss_seidel_update(lambda k, A: compute_matrix(X, k, A), A), fit_alpha_pca(X, r, 0)
    )


def fit_pe_one_step(X, r):
    return run_jacobi_update(lambda k, A: compute_pe_matrix(X, k, A), fit_alpha_pca(X, r, 0))


def fit_rmfa(X, r):
    return fit_pe(X, r, compute_rmfa_matrix)


def compute_autocov_matrix(X, k, A, method, lags=1):
    Y, M = np.array(compute_unfoldings(X, k, A)), 0
    for h in range(1, lags + 1):
        pattern = "tia,tjb->iajb" if method == "topup" else "tia,tja->ij"
        W = np.einsum(pattern, Y[:-h], Y[h:]).reshape(Y.shape[1], -1) / (len(X) - h)
        M = M + W @ W.T
    return M


def fit_autocov(X, r, method="topup", iterate=False, lags=1):
    def compute_matrix(k, A):
        return compute_autocov_matrix(X, k, A, method, lags)

    start = [compute_top_eigenvectors(compute_matrix(k, None), r[k]) for k in list_modes(X)]
    return (
        iterate_to_convergence(lambda A: run_gauss_seidel_update(compute_matrix, A), start)
        if iterate
        else start
    )


def compute_unfolding_rank(r, k):
    return min(r[k], prod(drop_item(r, k)))


def sum_projectors(X, k, rank, A=None):
    return sum(
        compute_projector(compute_top_eigenvectors(y @ y.T, rank)) for y in compute_unfoldings(X, k, A)
    )


def compute_mpca_matrix(X, k, A):
    return sum_projectors(X, k, compute_unfolding_rank([a.shape[1] for a in A], k), A)


def fit_mpca_op(X, r):
    return [
        compute_top_eigenvectors(sum_projectors(X, k, compute_unfolding_rank(r, k)), r[k])
        for k in list_modes(X)
    ]


def fit_mpca_f(X, r, start=None, **stopping_options):
    return iterate_to_convergence(
        lambda A: run_jacobi_update(lambda k, A: compute_mpca_matrix(X, k, A), A),
        start or fit_mpca_op(X, r),
        **stopping_options,
    )


def run_huber_iterations(X, r, clip=2, **stopping_options):
    """Return the bases and the moment matrices of the last iteration."""

    def compute_mad_scales(stack):
        return MAD * np.nanmedian(np.abs(stack), axis=tuple(range(1, X.ndim)), keepdims=True)

    observed, sizes = ~np.isnan(X), compute_mad_scales(X)
    W = np.nan_to_num(np.clip(X / sizes, -3, 3))
    centred = W - observed * np.clip(W[observed].mean(), -0.25, 0.25)
    A = fit_mpca_f(centred, r, fit_alpha_pca(centred, r, -1), tol=1e-3, max_iter=50)
    fits, min_scales, scales, matrices = project_data(W * sizes, A), sizes.copy(), np.zeros_like(sizes), []
    observed_fractions = observed.mean(axis=tuple(range(1, X.ndim)), keepdims=True)

    def update_bases(A):
        min_scales[:] *= 0.75
        scales[:] = compute_mad_scales(X - fits)
        bounds = clip * np.maximum(scales, min_scales)
        clipped = np.nan_to_num(X - fits).clip(-bounds, bounds)
        divisors = np.maximum(scales, 0.4 * np.median(scales / sizes) * sizes)
        bias = np.clip((clipped / divisors)[observed].mean(), -0.25, 0.25)
        matrices[:] = [
            compute_pe_matrix((fits + clipped) / divisors - bias * observed_fractions, k, A)
            for k in list_modes(X)
        ]
        new = run_jacobi_update(lambda k, _: matrices[k], A)
        fits[:] = project_data(project_data(fits + clipped, A), new)
        return new

    return iterate_to_convergence(
        update_bases, A, can_stop=lambda: (min_scales <= scales).all(), **stopping_options
    ), matrices


def fit_huber_pe(X, r):
    return run_huber_iterations(X, r)[0]


def iterate_selection(update_ranks, r):
    visited = [r]
    for _ in range(MAX_ROUNDS):
        r = update_ranks(r)
        if r in visited:
            return max(visited[visited.index(r) :], key=lambda ranks: (prod(ranks), ranks))
        visited.append(r)
    return r


def select_ranks_by_refitting(X, r_max, fit, compute_matrix, start):
    def update_ranks(r):
        A = fit(X, r)
        return tuple(select_rank(compute_matrix(X, k, A), r_max) for k in list_modes(X))

    return iterate_selection(update_ranks, start)


def alpha_er(X, r_max, alpha=0):
    return tuple(select_rank(compute_alpha_matrix(X, k, alpha), r_max) for k in list_modes(X))


def iter_er(X, r_max):
    return select_ranks_by_refitting(X, r_max, fit_pe, compute_pe_matrix, alpha_er(X, r_max, -1))


def iter_er_yu(X, r_max):
    max_ranks = (r_max,) * (X.ndim - 1)
    A = fit_alpha_pca(X, max_ranks, 0)

    def update_ranks(r):
        r = list(r)
        for k in reversed(list_modes(X)):
            r[k] = select_rank(compute_pe_matrix(X, k, [a[:, :n] for a, n in zip(A, r, strict=True)]), r_max)
        return tuple(r)

    return iterate_selection(update_ranks, max_ranks)


def autocov_er(X, r_max):
    return tuple(select_rank(compute_autocov_matrix(X, k, None, "topup"), r_max) for k in list_modes(X))


def mer_op(X, r_max):
    def select_mode_rank(k):
        ranks = [select_rank(y @ y.T, r_max) if X.ndim > 2 else 1 for y in compute_unfoldings(X, k)]
        return select_rank(sum_projectors(X, k, int(np.mean(ranks) + 0.5)), r_max)

    return tuple(map(select_mode_rank, list_modes(X)))


def mer_f(X, r_max):
    return select_ranks_by_refitting(X, r_max, fit_mpca_f, compute_mpca_matrix, mer_op(X, r_max))


def huber_er(X, r_max):
    def select_mode_rank(M):
        values = np.linalg.eigvalsh(M)[::-1][: r_max + 1]
        return select_rank(np.diag(np.log1p(2 * values / values[-1])), r_max)

    def update_ranks(r):
        return tuple(map(select_mode_rank, run_huber_iterations(X, r, tol=1e-3, max_iter=20)[1]))

    return iterate_selection(update_ranks, (1,) * (X.ndim - 1))
