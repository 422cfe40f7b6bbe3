import numpy as np
import pytest
from scipy import stats

import mfm_sim as m
from tests.reference import estimators
from tests.samples import NOISES


def draw_sample_and_noise(model, noise="gaussian"):
    truth = model.sample(np.random.default_rng(3), NOISES[noise])
    return truth, truth.X - truth.row_loadings @ truth.factors @ truth.col_loadings.T


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("settings", [{}, {"phi": 0.8, "psi": -0.5, "rho": 0.4}])
def test_paper_model_matches_reference(noise, settings):
    gamma = (9 * 16) ** -0.5 if noise == "t1" else 3
    expected, *_ = estimators.simulate(
        np.random.default_rng(3), NOISES[noise].sample, 36, 9, 16, 1.5 * gamma, (3, 2), **settings
    )
    np.testing.assert_allclose(
        draw_sample_and_noise(m.PaperModel(9, 16, q0=2, noise_scale=1.5, **settings), noise)[0].X,
        expected,
        atol=1e-9,
    )


def test_default_period_count():
    assert [m.PaperModel(p, q).shape[0] for p, q in [(20, 20), (20, 100), (100, 100)]] == [60, 134, 300]


def test_numeric_gamma_overrides_rule():
    assert draw_sample_and_noise(m.PaperModel(T=500, gamma=0.5, noise_scale=3))[1].std() == pytest.approx(
        1.5, rel=0.02
    )


def test_elliptical_model_covariances():
    cols = [[2, 0.5], [0.5, 1]]
    model = m.EllipticalModel(3, 2, 40_000, 2, 1, gamma=1, row_cov=0.6, col_cov=cols, factor_row_cov=[4, 1])
    truth, errors = draw_sample_and_noise(model)
    rows = 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))
    np.testing.assert_allclose(np.cov(errors.reshape(-1, 6).T), np.kron(rows, cols), atol=0.06)
    np.testing.assert_allclose(np.cov(truth.factors[:, :, 0].T), np.diag([4, 1]), atol=0.12)
    np.testing.assert_allclose(truth.row_loadings.T @ truth.row_loadings, 3 * np.eye(2), atol=1e-12)


def test_matrix_t_shared_radius():
    truth, errors = draw_sample_and_noise(m.EllipticalModel(6, 5, 5000, gamma=1), "t3")
    factor_mean_squares, noise_mean_squares = (
        (truth.factors**2).mean(axis=(1, 2)),
        (errors**2).mean(axis=(1, 2)),
    )
    assert stats.kstest(noise_mean_squares, stats.f(30, 3).cdf).pvalue > 0.001
    assert stats.kstest(factor_mean_squares / noise_mean_squares, stats.f(9, 30).cdf).pvalue > 0.001


@pytest.mark.parametrize("unit", ["cell", "observation"])
def test_contamination_fraction_and_unit(unit):
    clean, contaminated = (
        draw_sample_and_noise(model)[1]
        for model in (m.PaperModel(T=900), m.ContaminatedModel(T=900, contamination=0.2, unit=unit))
    )
    outlier_mask = np.isclose(contaminated, 10 * clean)
    assert (outlier_mask | np.isclose(contaminated, clean)).all()
    assert outlier_mask.mean() == pytest.approx(0.2, abs=0.05)
    assert (outlier_mask.all(axis=(1, 2)) == outlier_mask.any(axis=(1, 2))).all() == (unit == "observation")


def test_weak_loadings_scaled():
    strong, weak = (
        draw_sample_and_noise(m.PaperModel(81, 16))[0],
        draw_sample_and_noise(m.WeakFactorModel(81, 16, strength=0.5))[0],
    )
    np.testing.assert_allclose(3 * weak.row_loadings, strong.row_loadings)
    np.testing.assert_allclose(2 * weak.col_loadings, strong.col_loadings)
