import numpy as np
import pytest
from scipy.signal import lfilter

import mfm_sim as m
from mfm_sim.data.preprocessing import interpolate_missing
from mfm_sim.fitting.imputation import estimate_autocorrelation, impute_residuals


def draw_panel(rho, length=80):
    rng = np.random.default_rng(0)
    common = rng.normal(size=(length, 1, 1)) * np.outer(rng.normal(size=6), rng.normal(size=5))
    truth = 20 + common + lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=common.shape), axis=0)
    return truth, np.where(rng.random(truth.shape) < 0.15, np.nan, truth)


def reshape_values(table, template):
    return table["value"].to_numpy().reshape(template.shape)


def test_smoother_equals_conditional_mean():
    series = np.array([np.nan, 1, np.nan, np.nan, -2, 3, np.nan])
    is_observed, covariance = ~np.isnan(series), 0.8 ** np.abs(np.subtract.outer(range(7), range(7)))
    expected = covariance[:, is_observed] @ np.linalg.solve(
        covariance[np.ix_(is_observed, is_observed)], series[is_observed]
    )
    np.testing.assert_allclose(
        impute_residuals(series[:, None, None], np.full((1, 1), 0.8)).ravel(), expected
    )


@pytest.mark.parametrize("rho", [0, 0.9])
def test_autocorrelation_scale_invariant(rho):
    noise = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(2000, 2, 2)), axis=0)
    np.testing.assert_allclose(estimate_autocorrelation(1e200 * noise), rho, atol=0.05)


@pytest.mark.parametrize(("rho", "bound"), [(0, 1.05), (0.95, 0.6)])
@pytest.mark.parametrize("settings", [{}, {"method": "pe", "interpolate": True, "standardize": True}])
def test_imputation_competitive_with_baselines(rho, bound, settings):
    """Observed entries are unchanged."""
    truth, observed = draw_panel(rho)
    result, missing_mask = m.fit_series(observed, n_factors=(1, 1), **settings), np.isnan(observed)
    imputed, common = reshape_values(result.filled, truth), reshape_values(result.common_components, truth)
    if settings:
        common = common * result.scaling["sd"].to_numpy().reshape(6, 5) + result.scaling[
            "mean"
        ].to_numpy().reshape(6, 5)
    imputation_error, *baseline_errors = (
        np.linalg.norm((estimate - truth)[missing_mask])
        for estimate in (imputed, interpolate_missing(observed), common)
    )
    assert np.array_equal(imputed[~missing_mask], observed[~missing_mask])
    assert imputation_error < bound * min(baseline_errors)
    assert result.filled.index.equals(result.common_components.index)


@pytest.mark.parametrize("transform", ["log", "diff", "logdiff", {"1": "diff"}])
def test_imputation_inverts_transform(transform):
    steps, _ = draw_panel(0.5, length=40)
    truth = 100 + np.cumsum(steps - 19.5, axis=0)
    observed = truth.copy()
    observed[[0, 10, 11, 39], 0, 0] = observed[20, 3, 3] = np.nan
    imputed = reshape_values(m.fit_series(observed, n_factors=(1, 1), transform=transform).filled, truth)
    assert np.abs(imputed - truth).max() < 6
    assert np.array_equal(imputed[:, 1], truth[:, 1])


def test_summary_sections_and_rank_limit():
    X = m.PaperModel(8, 8, 40, noise_scale=0.05).sample(np.random.default_rng(0), m.Gaussian()).X
    sections = str(m.fit_series(X, method="adaptive_pe", r_max=2)).split("\n\n")
    titles = ["What was read", "What was done", "What was found", "What to beware of"]
    assert [section.splitlines()[0] for section in sections] == titles
    assert "linear interpolation" in sections[2]
    assert "2 row factors is the most that was considered" in sections[3]
    assert "the most that" not in str(m.fit_series(X, method="pe"))
