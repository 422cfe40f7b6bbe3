import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import gammaln
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import mfm_sim as m
from mfm_sim._migrations import MOVED_NAMES
from mfm_sim.estimators import _variational
from mfm_sim.estimators._masking import generate_holdout_masks, predict_common_components
from mfm_sim.estimators._variational import _SHAPE_STEPS, Multipliers
from mfm_sim.estimators.adaptive_pe import _compute_variance_floors, _initialize_fit
from mfm_sim.estimators.cross_validation import _compute_holdout_errors, _compute_outlier_weights
from mfm_sim.linalg.tensor import expand_cores
from tests.samples import NOISES, compute_max_distance, draw_paper_sample, get_loadings

K = (3, 2)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def insert_missing_values(X, fraction=0.15):
    return np.where(np.random.default_rng(1).random(X.shape) < fraction, np.nan, X)


def encode_pickle_global(name):
    """Return the protocol 0 GLOBAL instruction for `name`, a "module:attribute" relative to mfm_sim."""
    module_name, attribute = name.split(":")
    return f"cmfm_sim.{module_name}\n{attribute}\n".encode()


def compute_loading_error(model, truth):
    return compute_max_distance(get_loadings(model), (truth.row_loadings, truth.col_loadings))


@pytest.mark.parametrize("noise", NOISES)
def test_objective_decreases_monotonically(noise):
    model = m.AdaptivePE(K).fit(insert_missing_values(draw_paper_sample(noise).X))
    assert model.converged_
    assert len(model.objective_) > 3
    assert (np.diff(model.objective_) <= 1e-12).all()


def test_weights_match_entrywise_reference():
    X = insert_missing_values(draw_paper_sample(p=5, q=4, T=8, p0=2).X)
    standardized_data, start = _initialize_fit(X.copy(), (2, 2), _compute_variance_floors(X))
    fit = _variational.minimize_objective(standardized_data, start, 0, 3)[0]
    weights = _variational.compute_weights(standardized_data, fit, np.empty_like(X))
    loss = 0.0
    for t, i, j in np.argwhere(~np.isnan(X)):
        design = np.kron(fit.row[i], fit.col[j])
        covariance = fit.covariances[t].reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4)
        square = (X[t, i, j] - fit.level[i, j] - design @ fit.factors[t].ravel()) ** 2
        square += design @ covariance @ design + fit.level_variances[i, j] + standardized_data.floors[i, j]
        standardised = square * fit.precisions[i, j] * fit.by_period.values[t]
        loss -= stats.t.logpdf(np.sqrt(standardised), fit.df) + np.log(np.pi * fit.precision) / 2
        weight = (fit.df + 1) / (fit.df + standardised) * fit.precisions[i, j] * weights.by_period[t]
        assert weights.by_entry[t, i, j] == pytest.approx(weight)
    for group in (fit.by_row, fit.by_col, fit.by_series, fit.by_period):
        shape, posterior = group.shape, group.shape + group.counts / 2
        rate = posterior / group.values
        loss += (shape * group.values + posterior * np.log(rate) - posterior - gammaln(posterior)).sum()
        loss += group.values.size * (gammaln(shape) - shape * np.log(shape))
    loss += 4 * np.log1p(fit.factor_squares / 4).sum() - fit.entropy - np.log(fit.level_variances).sum() / 2
    assert weights.objective == pytest.approx(loss / (~np.isnan(X)).sum())
    assert not weights.by_entry[np.isnan(X)].any()


@pytest.mark.parametrize("df", [0.3, 1.2, 3, 30, 1e6])
@pytest.mark.parametrize(("size", "initial_df"), [(1, 4), (1e-3, 200), (300, 1), (1e-9, 4), (1e12, 4)])
def test_tail_parameters_maximize_likelihood(df, size, initial_df):
    squares = size * np.random.default_rng(0).standard_t(df, 3000) ** 2
    means, fractions = _variational.bin_squares(squares)

    def compute_loss(logs):
        return -fractions @ stats.t.logpdf(np.sqrt(means * np.exp(logs[1])), np.exp(logs[0])) - logs[1] / 2

    bounds = [np.log(_variational.DF_BOUNDS), (-10, 10)]
    log_parameters = np.log(_variational.fit_tail_parameters(squares, initial_df))
    assert all(
        low - 1e-9 <= value <= high + 1e-9 for value, (low, high) in zip(log_parameters, bounds, strict=True)
    )
    assert (
        compute_loss(log_parameters)
        <= minimize(compute_loss, [np.log(initial_df), 0], bounds=bounds, tol=1e-12).fun + 1e-9
    )


def test_refit_shape_minimizes_loss():
    rng = np.random.default_rng(0)
    group = Multipliers(np.ones((4, 3)), rng.integers(0, 9, (4, 3)), 2.0)
    for spread in (0.01, 1, 3):
        squares = group.counts * np.exp(spread * rng.standard_normal((4, 3)))
        candidates = [Multipliers(group.values, group.counts, max(2 * step, 0.3)) for step in _SHAPE_STEPS]
        candidates = [
            candidate.replace_values(candidate.compute_optimal_values(squares)) for candidate in candidates
        ]
        best = min(
            candidates,
            key=lambda candidate: candidate.compute_penalty() + np.vdot(candidate.values, squares) / 2,
        )
        assert group.refit_shape(squares).shape == best.shape
        np.testing.assert_allclose(group.refit_shape(squares).values, best.values)


def test_loadings_are_shift_invariant():
    X, level = (
        insert_missing_values(draw_paper_sample().X),
        1e3 * np.random.default_rng(0).standard_normal((16, 14)),
    )
    baseline, shifted = m.AdaptivePE(K).fit(X), m.AdaptivePE(K).fit(X + level)
    assert compute_max_distance(get_loadings(baseline), get_loadings(shifted)) < 1e-6
    fitted = shifted.inverse_transform(shifted.transform(X + level))
    np.testing.assert_allclose(fitted - level, baseline.inverse_transform(baseline.transform(X)), atol=1e-4)


@pytest.mark.parametrize("scale", [1e-150, -7.0, 1e150])
def test_loadings_are_scale_invariant(scale):
    X = draw_paper_sample().X
    assert (
        compute_max_distance(
            get_loadings(m.AdaptivePE(K).fit(X)), get_loadings(m.AdaptivePE(K).fit(X * scale))
        )
        < 1e-5
    )


def test_noise_scales_and_df_recovered():
    truth, rng = draw_paper_sample(T=200, noise_scale=0), np.random.default_rng(2)
    scales = np.exp(0.7 * rng.standard_normal((16, 14)))
    X = truth.X + scales * rng.standard_t(3, truth.X.shape)
    model = m.AdaptivePE(K).fit(X)
    assert np.corrcoef(np.log(model.noise_scales_).ravel(), np.log(scales).ravel())[0, 1] > 0.95
    assert 2.5 < model.df_ < 4
    assert compute_loading_error(model, truth) < 0.8 * compute_loading_error(m.HuberPE(K).fit(X), truth)


def test_whitening_reduces_loading_error():
    """The noise is correlated across entries."""
    truth = draw_paper_sample("gaussian", p=20, q=20, T=300, noise_scale=1, phi=0.9, psi=0, rho=0.5)
    whitened, baseline = m.AdaptivePE(K).fit(truth.X), m.AdaptivePE(K, whiten=False).fit(truth.X)
    assert whitened.whitened_
    assert compute_loading_error(whitened, truth) < compute_loading_error(baseline, truth) / 2


def test_noiseless_incomplete_data_recovered():
    truth = draw_paper_sample(noise_scale=0)
    X = truth.X.copy()
    X[4] = X[:, range(14), range(14)] = np.nan
    assert compute_loading_error(m.AdaptivePE(K).fit(X), truth) < 1e-3


@pytest.mark.parametrize("order", ["C", "F"])
def test_input_preserved_and_model_copyable(order):
    X = np.array(draw_paper_sample().X, order=order)
    model = m.AdaptivePE("cv").fit(X)
    np.testing.assert_array_equal(X, draw_paper_sample().X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).transform(X), model.transform(X))
    assert clone(model).get_params() == model.get_params()


@pytest.mark.parametrize("noise", ["gaussian", "t3", "t1"])
def test_cv_selects_true_ranks(noise):
    """The data have levels, missing values and outliers."""
    X = draw_paper_sample(noise, T=80, rho=0).X + 50 * np.random.default_rng(0).standard_normal((16, 14))
    selection = m.cv_factors(insert_missing_values(X))
    assert selection.n_factors == K
    assert selection.errors[2, 1] < selection.errors[0, 0]


def test_cv_avoids_overfitting_noise():
    assert np.prod(m.cv_factors(np.random.default_rng(0).standard_normal((80, 4, 4))).n_factors) == 1


def test_holdout_errors_match_regressions():
    X_test, rng = insert_missing_values(draw_paper_sample(T=4).X), np.random.default_rng(0)
    row, col = (np.linalg.qr(rng.standard_normal(shape))[0] for shape in ((16, 3), (14, 2)))
    holdout_mask = next(generate_holdout_masks(~np.isnan(X_test), 0.1, rng))
    visible = np.where(holdout_mask, np.nan, X_test)
    errors, roots = (
        _compute_holdout_errors(X_test, holdout_mask, row, col),
        np.sqrt(_compute_outlier_weights(visible, row, col)),
    )
    for i, j in np.ndindex(K):
        design = np.kron(row[:, : i + 1], col[:, : j + 1])
        fits = [
            design @ np.linalg.lstsq(design * root.reshape(-1, 1), (root * np.nan_to_num(x)).ravel())[0]
            for x, root in zip(visible, roots, strict=True)
        ]
        np.testing.assert_allclose(
            errors[i, j], (X_test - np.reshape(fits, X_test.shape))[holdout_mask], atol=1e-6
        )


def test_projection_imputes_noiseless_data():
    X, R, F, C = draw_paper_sample(noise_scale=0)
    np.testing.assert_allclose(
        predict_common_components(insert_missing_values(X), R, C), expand_cores(F, R, C), atol=1e-6
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_grid_search_without_scorer():
    search = GridSearchCV(m.PE(), {"n_factors": [(1, 1), K, (8, 8)]}, cv=3)
    assert search.fit(draw_paper_sample("gaussian", T=60).X).best_params_ == {"n_factors": K}


@pytest.mark.parametrize(
    "legacy_names",
    [
        (
            "methods.adaptive_pe:AdaptivePE",
            "methods.shared.student_model:StudentModel",
            "methods.shared.variational:Fit",
            "methods.shared.precisions:Multipliers",
            "methods.shared.units:Units",
        ),
        (
            "methods.adaptive_pe.estimator:AdaptivePE",
            "methods.adaptive_pe.student_model:StudentModel",
            "methods.adaptive_pe.variational:Fit",
            "methods.adaptive_pe.precisions:Multipliers",
            "methods.shared.units:Units",
        ),
    ],
    ids=["shared", "adaptive_pe"],
)
def test_legacy_pickle_paths_load(legacy_names):
    X = np.random.default_rng(0).normal(size=(20, 5, 4))
    model = m.AdaptivePE((1, 1)).fit(X)
    payload = pickle.dumps(model, 0)
    for legacy_name in legacy_names:
        current_global = encode_pickle_global(MOVED_NAMES[legacy_name])
        assert current_global in payload
        payload = payload.replace(current_global, encode_pickle_global(legacy_name))
    assert b"mfm_sim.estimators" not in payload
    loaded = pickle.loads(payload)
    assert np.array_equal(loaded.transform(X), model.transform(X))
