"""The contract that every estimator satisfies."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.stats import ortho_group
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from threadpoolctl import threadpool_info, threadpool_limits

import mfm_sim as m
from tests.samples import ESTIMATORS, compute_max_distance, draw_paper_sample, get_loadings

K = (3, 2)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(params=ESTIMATORS)
def make_estimator(request):
    return ESTIMATORS[request.param]


@pytest.fixture
def X():
    return draw_paper_sample(phi=0.7).X


def test_shapes_normalisation_and_signs(make_estimator, X):
    original, model = X.copy(), make_estimator(K).fit(X)
    for basis, size, count in zip(get_loadings(model), X.shape[1:], K, strict=True):
        np.testing.assert_allclose(basis.T @ basis, size * np.eye(count), atol=1e-9)
        assert (basis.max(axis=0) == np.abs(basis).max(axis=0)).all()
    assert model.transform(X).shape == (len(X), *K)
    assert model.inverse_transform(model.fit_transform(X)).shape == X.shape
    assert (model.n_factors_, model.converged_) == (K, True)
    assert model.n_iter_ >= 1
    assert np.array_equal(X, original)
    assert X.flags.writeable


def test_scikit_learn_conventions(make_estimator, X):
    model = make_estimator(K)
    with pytest.raises(NotFittedError):
        model.transform(X)
    assert clone(model).get_params() == model.get_params()
    copy = pickle.loads(pickle.dumps(model.fit(X)))
    np.testing.assert_array_equal(copy.transform(X), model.transform(X))


def test_refit_ignores_stale_cache(make_estimator, X):
    model = make_estimator(K).fit(X)
    X[:] = draw_paper_sample(seed=1, phi=0.7).X
    np.testing.assert_array_equal(model.fit(X).row_loadings_, make_estimator(K).fit(X.copy()).row_loadings_)


@pytest.mark.parametrize(("q", "q0"), [(14, 2), (1, 1)])
def test_noiseless_data_recovered(make_estimator, q, q0):
    truth = draw_paper_sample(noise_scale=0, phi=0.7, q=q, q0=q0)
    model = make_estimator((3, q0)).fit(truth.X)
    assert compute_max_distance(get_loadings(model), (truth.row_loadings, truth.col_loadings)) < 1e-4
    np.testing.assert_allclose(model.inverse_transform(model.transform(truth.X)), truth.X, atol=1e-3)


def test_auto_selects_true_ranks(make_estimator):
    truth = draw_paper_sample("gaussian", p=30, q=25, T=150, noise_scale=0.05, phi=0.7)
    assert make_estimator("auto").fit(truth.X).n_factors_ == K


@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e-25, -7.0, 1e25, 1e150, 1e300])
def test_fit_is_scale_invariant(make_estimator, X, scale):
    unscaled, scaled = make_estimator(K).fit(X), make_estimator(K).fit(X * scale)
    np.testing.assert_allclose(scaled.row_loadings_, unscaled.row_loadings_, atol=1e-6)
    np.testing.assert_allclose(scaled.transform(X * scale) / scale, unscaled.transform(X), atol=1e-5)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
@pytest.mark.parametrize(
    "name", sorted(set(ESTIMATORS) - {"pairwise_pca"})
)  # its penalty depends on the scale
def test_selection_is_scale_invariant(name, X, scale):
    make_estimator = ESTIMATORS[name]
    assert make_estimator("auto").fit(X * scale).n_factors_ == make_estimator("auto").fit(X).n_factors_


def test_transposition_and_permutation_equivariance(make_estimator, X):
    R, C = get_loadings(make_estimator(K).fit(X))
    rng = np.random.default_rng(0)
    rows, cols = rng.permutation(16), rng.permutation(14)
    # IHR updates rows before columns, and its separately scaled regressions have no common objective.
    assert compute_max_distance(get_loadings(make_estimator(K[::-1]).fit(X.mT)), (C, R)) < (
        1e-3 if make_estimator is m.IHR else 1e-6
    )
    assert (
        compute_max_distance(get_loadings(make_estimator(K).fit(X[:, rows][:, :, cols])), (R[rows], C[cols]))
        < 1e-6
    )


@pytest.mark.parametrize("name", sorted(set(ESTIMATORS) - {"ihr", "huber_pe"}))  # both clip entrywise
def test_loadings_are_rotation_equivariant(name, X):
    U, V = ortho_group.rvs(16, random_state=0), ortho_group.rvs(14, random_state=1)
    R, C = get_loadings(ESTIMATORS[name](K).fit(X))
    assert compute_max_distance(get_loadings(ESTIMATORS[name](K).fit(U @ X @ V.T)), (U @ R, V @ C)) < 1e-6


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::mfm_sim.estimators.mpca.TieWarning")
@pytest.mark.parametrize(
    ("shape", "k"),
    [
        ((5, 1, 1), (1, 1)),
        ((4, 3, 2), (3, 2)),
        ((3, 40, 1), (5, 1)),
        ((6, 1, 9), (1, 2)),
        ((9, 2, 2), "auto"),
        ((9, 12, 1), "auto"),
    ],
)
def test_extreme_shapes_fit(make_estimator, shape, k):
    data = np.random.default_rng(0).integers(-3, 4, shape)
    model = make_estimator(k).fit(data)
    R = model.row_loadings_
    np.testing.assert_allclose(R.T @ R, shape[1] * np.eye(R.shape[1]), atol=1e-8)
    assert np.isfinite(model.transform(data)).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_zero_periods_and_row(make_estimator):
    truth = draw_paper_sample(T=90, phi=0.7, noise_scale=0.1)
    truth.X[35:] = truth.X[:, 0] = truth.row_loadings[0] = 0
    assert (
        compute_max_distance(
            get_loadings(make_estimator(K).fit(truth.X)), (truth.row_loadings, truth.col_loadings)
        )
        < 0.1
    )


@pytest.mark.parametrize(
    ("k", "corrupt_data", "pattern"),
    [
        (K, lambda X: X[0, 0], r"shape \(T, p, q\)"),
        (K, lambda X: X[:0], r"shape \(T, p, q\)"),
        (K, lambda X: np.where(X[2, 3, 4] == X, np.inf, X), r"X\[2, 3, 4\].*infinite"),
        (K, lambda X: X + 1j, "X .*real"),
        (K, lambda X: 0 * X, "X .*nonzero"),
        ((17, 2), lambda X: X, "p0 in n_factors.* 1 to 16.* 17"),
        ((2.5, 2), lambda X: X, r"p0 in n_factors.* 2\.5"),
        (3, lambda X: X, r"n_factors.*\(p0, q0\).* 3"),
    ],
)
def test_invalid_input_rejected(make_estimator, X, k, corrupt_data, pattern):
    with pytest.raises(m.InputError, match=pattern):
        make_estimator(k).fit(corrupt_data(X))


def test_invalid_r_max_and_shapes(make_estimator, X):
    with pytest.raises(m.InputError, match=r"r_max.* 1 to 13.* 14"):
        make_estimator("auto", r_max=14).fit(X)
    with pytest.raises(m.InputError, match=r"\(T, 16, 14\)"):
        make_estimator(K).fit(X).transform(X.mT)
    with pytest.raises(m.InputError, match=r"\(T, 3, 2\)"):
        make_estimator(K).fit(X).inverse_transform(X)


@pytest.mark.parametrize("name", sorted(set(ESTIMATORS) - {"huber_pe", "pairwise_pca"}))
def test_missing_values_rejected(name, X):
    masked = np.ma.masked_equal(X, X[1, 2, 3])
    for data in (masked, masked.filled(np.nan)):
        with pytest.raises(m.InputError, match=r"NaN.*X\[1, 2, 3\]"):
            ESTIMATORS[name](K).fit(data)


@pytest.mark.parametrize("estimator_class", [m.MPCA, m.PE, m.RMFA, m.IHR, m.HuberPE])
def test_stopping_early_warns(estimator_class, X):
    with pytest.warns(ConvergenceWarning):
        model = estimator_class(K, max_iter=2).fit(X)
    assert (model.n_iter_, model.converged_) == (2, False)


def test_blas_thread_limit_restored(X, monkeypatch):
    """A fit uses one BLAS thread, then restores the caller's limit."""

    def get_blas_thread_counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    recorded_counts, select_ranks = [], m.PE._select
    monkeypatch.setattr(
        m.PE, "_select", lambda *args: recorded_counts.append(get_blas_thread_counts()) or select_ranks(*args)
    )
    with threadpool_limits(2):
        initial_counts = get_blas_thread_counts()
        m.PE().fit(X)
        assert recorded_counts == [{1}]
        assert get_blas_thread_counts() == initial_counts


def test_one_step_pe_never_warns(X):
    with warnings.catch_warnings(action="error"):
        assert m.PE(K, max_iter=1).fit(X).n_iter_ == 1
