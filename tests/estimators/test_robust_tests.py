"""`monitor` and `sequential_test` with their default, `robust=True`."""

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from benchmarks.error_rates import list_cases, measure_rates
from mfm_sim.estimators._scaling import estimate_noise_scales
from mfm_sim.estimators.monitoring.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("error")


def draw_data(seed=0, **settings):
    model = m.GeneralModel(**{"p": 20, "q": 20, "T": 60, "p0": 2, "q0": 2} | settings)
    return model.sample(np.random.default_rng(seed), m.Gaussian()).X


@pytest.mark.parametrize(
    ("case", "shape"),
    [
        ("monitor, no break, t3 noise", (120, 20, 8)),
        ("monitor, no break, levels", (50, 20, 20)),
        ("monitor, no break, n_factors too small", (70, 12, 6)),
        ("monitor, no break, correlation 0.1", (60, 20, 20)),
        ("test, no factor, levels", (60, 25, 25)),
        ("test, no factor, unequal rows", (60, 20, 15)),
        ("test, no factor, t3 noise", (50, 40, 40)),
        ("test, no factor, variant 3", (20, 50, 40)),
        ("test, two factors, Gaussian", (80, 14, 10)),
    ],
)
def test_fewer_errors_than_published(case, shape):
    run_case = list_cases()[case][0]
    default_error_rate, published_error_rate = (
        sum(measure_rates(run_case, shape, robust, 15, seed=5)) for robust in (True, False)
    )
    assert default_error_rate <= 0.2
    assert published_error_rate > default_error_rate


@pytest.mark.parametrize("case", ["monitor, a break, Gaussian", "test, two factors, Gaussian"])
def test_power_under_gaussian_noise(case):
    assert sum(measure_rates(list_cases()[case][0], (70, 24, 22), True, 10, seed=5)) <= 0.1


def test_noise_scales_equal_ridge_residuals():
    data = draw_data(p=6, q=5).mT.reshape(-1, 6) * np.arange(1, 7)
    norms, ridge = np.linalg.norm(data, axis=0), 0.05 + 6 / len(data)
    augmented = np.vstack([data / norms, np.sqrt(ridge) * np.eye(6)])
    variances = np.array(
        [np.linalg.lstsq(np.delete(augmented, row, 1), augmented[:, row])[1][0] for row in range(6)]
    )
    expected = norms * np.sqrt(np.maximum(variances, np.median(variances) / 2))
    np.testing.assert_allclose(estimate_noise_scales(data.T @ data, len(data)), expected)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_level_and_scale_invariance(scale):
    X, rng = draw_data(break_at=40), np.random.default_rng(1)
    transformed = scale * (X + 50 * rng.normal(size=(20, 20))) * np.outer(*rng.lognormal(0, 2, (2, 20)))
    np.testing.assert_allclose(m.monitor(transformed, 2).signal, m.monitor(X, 2).signal, rtol=1e-6)
    np.testing.assert_allclose(m.sequential_test(transformed).row_ratios, m.sequential_test(X).row_ratios)


def test_monitor_ignores_future_periods():
    X = draw_data(break_at=40)
    full_result = m.monitor(X, 2, horizon=40)
    assert full_result.alarm_at >= 40
    for length in (21, 35, full_result.alarm_at, full_result.alarm_at + 1):
        prefix_result = m.monitor(X[:length], 2, horizon=40)
        np.testing.assert_allclose(prefix_result.signal, full_result.signal[: length - 20], rtol=1e-10)
        assert prefix_result.alarm_at == (full_result.alarm_at if length > full_result.alarm_at else None)


def test_study_monitor_uses_published_rule():
    X = draw_data() + 5 * np.random.default_rng(1).normal(size=(20, 20))
    assert Monitor(2).fit(X).extras_["alarm_at"] == m.monitor(X, 2, robust=False).alarm_at
    assert Monitor(2).fit(X).extras_["alarm_at"] is not None
    assert m.monitor(X, 2).alarm_at is None


def test_default_window_length():
    X = draw_data(p=40, q=10)
    assert len(m.monitor(X, 2).signal) == 40
    assert len(m.monitor(X, 2, robust=False).signal) == 50


def test_first_window_break_rejected():
    with pytest.raises(m.InputError, match=r"first window.*break.*n_factors=2"):
        m.monitor(draw_data(p=30, q=30, break_at=15), 2)


def test_undetectable_break_rejected():
    with pytest.raises(m.InputError, match=r"alarm.* 3 rows.*n_factors=2"):
        m.monitor(draw_data(p=3), 2)


def test_exceeded_default_r_max_rejected():
    X = draw_data(p=100, q=30, p0=10, loadings="orthonormal", noise_scale=0.1)
    with pytest.raises(m.InputError, match="r_max"):
        m.sequential_test(X)
    assert m.sequential_test(X, r_max=12).n_factors == (10, 2)
    assert m.sequential_test(X, r_max=3).n_factors == (3, 2)


def test_many_factors_in_few_rows():
    X = draw_data(p=8, p0=4, loadings="orthonormal", noise_scale=0.1)
    assert m.sequential_test(X).n_factors == (4, 2)
    assert m.sequential_test(X, robust=False).n_factors[0] == 0


def test_constant_series_handling():
    X = draw_data(p0=0, q0=0)
    X[:, :15] = 3
    assert m.sequential_test(X).n_factors == (0, 0)
    with pytest.raises(m.InputError, match="constant"):
        m.sequential_test(np.ones((30, 5, 5)))


def test_data_frames_match_by_label():
    X = draw_data()
    frames = [pd.DataFrame(matrix).add_prefix("c") for matrix in X]
    shuffled = [frames[0], *(frame.sample(frac=1).sample(frac=1, axis=1) for frame in frames[1:])]
    assert np.array_equal(m.monitor(shuffled, 2).signal, m.monitor(X, 2).signal)
    assert np.array_equal(m.sequential_test(shuffled).row_ratios, m.sequential_test(X).row_ratios)
    frames[7] = frames[7].rename(columns={"c3": "gdp"})
    with pytest.raises(m.InputError, match=r"X\[7\].*'gdp'"):
        m.sequential_test(frames)
