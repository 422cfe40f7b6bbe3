import numpy as np
import pytest

import mfm_sim as m
from tests.reference import estimators
from tests.samples import NOISES, compute_max_distance, draw_paper_sample, get_loadings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def compute_common_components(truth):
    return truth.row_loadings @ truth.factors @ truth.col_loadings.T


def get_true_loadings(truth):
    return truth.row_loadings, truth.col_loadings


@pytest.mark.parametrize("noise", NOISES)
def test_accuracy_against_pe_and_mpca(noise):
    truths = [
        draw_paper_sample(noise, seed, p=20, q=20, T=60, q0=3, noise_scale=1) for seed in range(100, 110)
    ]
    huber_error, *competitor_errors = (
        np.mean(
            [
                m.subspace_distance(
                    estimator_class((3, 3), tol=1e-3).fit(truth.X).row_loadings_, truth.row_loadings
                )
                for truth in truths
            ]
        )
        for estimator_class in (m.HuberPE, m.PE, m.MPCA)
    )
    assert huber_error < (1.05 if noise == "gaussian" else 0.85) * min(competitor_errors)


@pytest.mark.parametrize("estimator_class", [m.HuberPE, m.IHR])
def test_factors_are_huber_regressions(estimator_class):
    X = draw_paper_sample().X
    model = estimator_class((3, 2)).fit(X)
    for x, factors in zip(X, model.transform(X), strict=True):
        updated_factors = estimators.run_huber_step(
            x.ravel(), np.kron(*get_loadings(model)), factors.ravel(), model.clip
        )
        np.testing.assert_allclose(updated_factors, factors.ravel(), atol=1e-5)


def test_common_components_resist_outliers():
    truth = draw_paper_sample("gaussian", noise_scale=0.1)
    outlier_mask = np.random.default_rng(0).random(truth.X.shape) < 0.03
    for size in (1e3, 1e20):
        X = truth.X + size * outlier_mask
        model = m.HuberPE((3, 2)).fit(X)
        assert (
            np.abs(model.inverse_transform(model.transform(X)) - compute_common_components(truth)).max() < 1
        )


def test_missing_values_imputed():
    truth = draw_paper_sample("gaussian", T=60, noise_scale=0.05)
    missing = np.random.default_rng(0).random(truth.X.shape) < 0.3
    missing[:, 2, 3] = missing[:20, 5] = True
    X = np.where(missing, np.nan, truth.X)
    X[-1] = np.nan
    model = m.HuberPE().fit(X)
    imputed = model.inverse_transform(model.transform(X))
    assert model.n_factors_ == (3, 2)
    assert compute_max_distance(get_loadings(model), get_true_loadings(truth)) < 0.02
    assert np.abs(imputed - compute_common_components(truth))[:-1][missing[:-1]].mean() < 0.1
    assert not imputed[-1].any()


def test_unobserved_row_rejected():
    X = draw_paper_sample().X
    X[:, 4] = np.nan
    with pytest.raises(m.InputError, match="row 4"):
        m.HuberPE((3, 2)).fit(X)


def test_exact_fit_weight_bounded():
    """An observation with zero residuals must not dominate the loadings."""
    truth, rng = draw_paper_sample("gaussian", T=100), np.random.default_rng(0)
    noiseless_observation = (
        (truth.row_loadings + 0.3 * rng.standard_normal((16, 3))) @ truth.factors[0] @ truth.col_loadings.T
    )
    model = m.HuberPE((3, 2)).fit([*truth.X, noiseless_observation])
    assert compute_max_distance(get_loadings(model), get_true_loadings(truth)) < 0.1


@pytest.mark.parametrize(("missing_fraction", "outlier_fraction"), [(0, 0), (0.3, 0), (0, 0.05)])
def test_nearly_noiseless_data_recovered(missing_fraction, outlier_fraction):
    """The iteration must not stall at its initial estimate."""
    for seed in range(4):
        truth, rng = draw_paper_sample("gaussian", seed, noise_scale=1e-3), np.random.default_rng(seed)
        X = np.where(rng.random(truth.X.shape) < missing_fraction, np.nan, truth.X) + 100 * (
            rng.random(truth.X.shape) < outlier_fraction
        )
        assert compute_max_distance(get_loadings(m.HuberPE((3, 2)).fit(X)), get_true_loadings(truth)) < 1e-3


def test_constant_level_becomes_factor():
    truth = draw_paper_sample("gaussian", p0=1, q0=1, noise_scale=0.1)
    model = m.HuberPE((2, 2)).fit(truth.X + 50)
    assert m.subspace_distance(model.row_loadings_, np.c_[truth.row_loadings, np.ones(16)]) < 0.05


@pytest.mark.parametrize("k", [(1, 1), (1, 3), (4, 3)])
@pytest.mark.parametrize("noise", ["gaussian", "t1", "skewed_t3"])
def test_huber_er_selects_true_ranks(k, noise):
    assert m.huber_er(draw_paper_sample(noise, p=24, q=24, T=60, p0=k[0], q0=k[1]).X).n_factors == k
