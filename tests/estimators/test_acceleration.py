"""Acceleration by float32 and extrapolation changes the iterates, but not the fixed point."""

import numpy as np
import pytest

import mfm_sim as m
from mfm_sim.estimators import _projection
from mfm_sim.estimators._input import Observations
from tests.reference import estimators
from tests.samples import NOISES, compute_max_distance, draw_paper_sample, draw_tensor_sample

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
K = (3, 2)
FLOAT32_ESTIMATORS = {m.PE: estimators.pe, m.RMFA: estimators.fit_rmfa, m.MPCA: estimators.mpca_f}


def draw_large_data(noise="t3", **settings):
    return draw_paper_sample(noise, p=40, q=36, T=140, **settings).X


@pytest.fixture
def bit_widths(monkeypatch):
    """The bit width of the input data of each iteration, in order."""
    recorded_widths, select_input_data = [], _projection._select_input_data

    def record_bit_width(*arguments):
        selected_data = select_input_data(*arguments)
        recorded_widths.append(8 * selected_data.itemsize)
        return selected_data

    monkeypatch.setattr(_projection, "_select_input_data", record_bit_width)
    return recorded_widths


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("estimator_class", FLOAT32_ESTIMATORS)
def test_large_fit_switches_precision(estimator_class, noise, bit_widths):
    X = draw_large_data(noise)
    model = estimator_class(K).fit(X)
    assert (bit_widths[0], bit_widths[-1]) == (32, 64)
    assert model.converged_
    assert compute_max_distance(model.loadings_, FLOAT32_ESTIMATORS[estimator_class](X, K)) < 1e-6
    assert all(loadings.dtype == float for loadings in model.loadings_)


@pytest.mark.parametrize("estimator_class", FLOAT32_ESTIMATORS)
def test_tight_tolerance_converges(estimator_class, bit_widths):
    for X, ranks in [(draw_large_data(), K), (draw_tensor_sample((14, 15, 16), (2, 3, 2), 60)[0], (2, 3, 2))]:
        bit_widths.clear()
        model = estimator_class(ranks, tol=1e-12).fit(X)
        assert bit_widths[0] == 32
        assert model.converged_
        assert (
            compute_max_distance(
                model.loadings_, estimator_class(ranks, tol=1e-12, max_iter=99).fit(X).loadings_
            )
            < 1e-11
        )


@pytest.mark.parametrize("stopping_options", [{"max_iter": 1}, {"max_iter": 99}, {"tol": 0}])
def test_disabled_acceleration_uses_float64(stopping_options, bit_widths):
    m.PE(K, **stopping_options).fit(draw_large_data())
    assert set(bit_widths) == {64}


def draw_ill_conditioned_data(case):
    X, periods = draw_large_data(noise_scale=1e-7 if case == "no noise" else 0.4), np.arange(140)
    if case == "level":
        X += 1e7
    elif case == "an outlier in each period":
        X[periods, periods % 40, periods % 36] += 1e8
    elif case == "one period of rank one":
        X[77] += 1e8 * np.outer(X[0, :, 0], X[1, 0])
    elif case == "a few periods of rank one":
        X[::9] = X[::9, :, :1] * X[::9, :1]
    elif case == "empty periods":
        X[::7] = 0
    elif case == "units of rows":
        X *= np.logspace(0, 9, 40)[:, None]
    return X * {"huge": 1e25, "tiny": 1e-25, "large": 1e9, "small": 1e-11}.get(case, 1)


@pytest.mark.parametrize(
    "case",
    [
        *("level", "an outlier in each period", "one period of rank one", "a few periods of rank one"),
        *("empty periods", "units of rows", "no noise", "huge", "tiny", "large", "small"),
    ],
)
def test_ill_conditioned_data_match_float64(case, monkeypatch):
    def fit_and_select():
        data = Observations(draw_ill_conditioned_data(case))
        models = [estimator_class(K).fit(data) for estimator_class in FLOAT32_ESTIMATORS]
        return models, [selector(data, 6).n_factors for selector in (m.iter_er, m.mer_f)]

    models, ranks = fit_and_select()
    monkeypatch.setattr(_projection, "copy_as_float32", lambda *_: None)
    float64_models, float64_ranks = fit_and_select()
    assert ranks == float64_ranks
    for model, float64_model in zip(models, float64_models, strict=True):
        assert model.converged_ == float64_model.converged_
        assert compute_max_distance(model.loadings_, float64_model.loadings_) < 1e-5


def test_float32_cache_preserves_results():
    X = draw_large_data()
    data = Observations(X)
    m.AlphaPCA(K).fit(data), m.iter_er(data), m.mer_f(data)
    for estimator_class in FLOAT32_ESTIMATORS:
        assert np.array_equal(
            estimator_class(K).fit(data).row_loadings_, estimator_class(K).fit(X).row_loadings_
        )


@pytest.mark.parametrize("noise", ["t3", "stable"])
@pytest.mark.parametrize("estimator_class", [m.IHR, m.HuberPE])
def test_extrapolation_reduces_iteration_count(estimator_class, noise):
    X = draw_paper_sample(noise, noise_scale=0.7).X
    accelerated, unaccelerated = (
        estimator_class(K, tol=1e-10).fit(X),
        estimator_class(K, tol=1e-10, max_iter=99).fit(X),
    )
    assert accelerated.converged_
    assert unaccelerated.converged_
    assert accelerated.n_iter_ < 0.8 * unaccelerated.n_iter_
    np.testing.assert_allclose(accelerated.row_loadings_, unaccelerated.row_loadings_, atol=1e-7)
    np.testing.assert_allclose(accelerated.col_loadings_, unaccelerated.col_loadings_, atol=1e-7)
