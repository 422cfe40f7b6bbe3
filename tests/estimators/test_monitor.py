import math
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from mfm_sim.estimators.monitoring.boundaries import (
    RULES,
    SIGNIFICANCE_LEVELS,
    compute_wiener_quantile,
    detect_crossings,
)

R_RESULTS_DIRECTORY = Path(__file__).parents[1] / "fixtures/r_results"
run_published_monitor = partial(m.monitor, robust=False)


def draw_data(seed=0, **settings):
    return (
        m.GeneralModel(**{"p": 14, "q": 12, "T": 50} | settings)
        .sample(np.random.default_rng(seed), m.Gaussian())
        .X
    )


def compute_reference_signal(X, k, window, projected):
    _, p, q = X.shape
    delta, signal = 0.05 + max(0, 1 - math.log(window * q) / (2 * math.log(p))), []
    for end_index in range(window, len(X)):
        window_data = X[end_index - window + 1 : end_index + 1]
        if projected:
            window_data = window_data @ np.linalg.eigh(sum(x.T @ x for x in window_data))[1][:, -8:]
        values = np.linalg.eigvalsh(sum(x @ x.T for x in window_data))[::-1]
        signal.append((p**-delta * values[k] / values.mean()) ** 8)
    return np.array(signal)


def find_reference_alarm(y, rule, n, alpha):
    g, L, r, c = (
        -math.log(-math.log(1 - alpha)),
        math.log(math.log(n)),
        int(math.log(n)),
        compute_wiener_quantile(alpha),
    )
    b = math.sqrt(2 * math.log(n)) - (L + math.log(4 * math.pi)) / (2 * math.sqrt(2 * math.log(n)))
    for j in range(1, len(y) + 1):
        S = abs(sum(y[:j]))
        crossed = {
            "ps25": c * n**0.25 * j**0.25 < S,
            "ps50": j**0.5 * (2 * L + math.log(L / math.pi) / 2 + g) / math.sqrt(2 * L) < S,
            "ps75": j >= r and c * r**-0.25 * j**0.75 < S,
            "wc": y[j - 1] > b + g * b / (1 + b**2),
        }
        if crossed[rule]:
            return j
    return None


@pytest.mark.parametrize("variant", ["projected", "flat"])
def test_signal_matches_olcpm(variant):
    X = pd.read_csv(R_RESULTS_DIRECTORY / "monitor_data.csv").sort_values(["time", "row", "column"])["value"]
    result = run_published_monitor(X.to_numpy().reshape(50, 14, 12), 3, projected=variant == "projected")
    np.testing.assert_allclose(
        result.signal, pd.read_csv(R_RESULTS_DIRECTORY / "monitor_signal.csv")[variant], rtol=1e-8
    )


@pytest.mark.parametrize("projected", [True, False])
@pytest.mark.parametrize(
    ("p", "q", "window", "k"), [(14, 12, 12, 3), (30, 5, 7, 0), (6, 20, 1, 2), (9, 9, 25, 3)]
)
def test_signal_matches_reference(p, q, window, k, projected):
    X = draw_data(p=p, q=q, break_at=30)
    result = run_published_monitor(X, k, window, projected=projected).signal
    np.testing.assert_allclose(result, compute_reference_signal(X, k, window, projected), rtol=1e-9)


@pytest.mark.parametrize("alpha", SIGNIFICANCE_LEVELS)
@pytest.mark.parametrize("rule", RULES)
def test_alarm_matches_reference(rule, alpha):
    alarms = set()
    for seed in range(12):
        X = draw_data(seed, q=20, break_at=25, break_size=0.45 + seed / 20, p=20)
        y = compute_reference_signal(X, 3, 12, True) + np.random.default_rng(seed).standard_normal(38)
        step = find_reference_alarm(y, rule, 38, alpha)
        assert run_published_monitor(X, 3, 12, rule, random_state=seed, alpha=alpha).alarm_at == (
            step and 11 + step
        )
        alarms.add(step)
    assert None in alarms
    assert len(alarms) > 2


def test_critical_values_match_simulation():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 501)[1:] ** 2
    steps = np.sqrt(np.diff(times, prepend=0))
    paths = np.abs((rng.standard_normal((20_000, 500)) * steps).cumsum(axis=1))
    suprema = ((paths + 0.5826 * steps) / times**0.25).max(axis=1)  # Siegmund's discretisation correction
    for alpha in SIGNIFICANCE_LEVELS:
        assert np.mean(suprema > compute_wiener_quantile(alpha)) == pytest.approx(
            alpha, abs=3 * math.sqrt(alpha / 20_000)
        )


@pytest.mark.parametrize("rule", RULES)
def test_false_alarm_rate_bounded(rule):
    draws = np.random.default_rng(1).standard_normal((2000, 160))
    assert 0.005 < np.mean([detect_crossings(y, rule, 160, 0.05).any() for y in draws]) < 0.06


@pytest.mark.parametrize("rule", RULES)
def test_alarms_ignore_future_periods(rule):
    X = draw_data(break_at=25)
    X[45] *= 1e60
    full_result = run_published_monitor(X, 3, rule=rule, horizon=40)
    assert 25 <= full_result.alarm_at < 45
    for length in range(13, 51):
        prefix_result = run_published_monitor(X[:length], 3, rule=rule, horizon=40)
        assert np.array_equal(prefix_result.signal, full_result.signal[: length - 12])
        assert prefix_result.alarm_at == (full_result.alarm_at if full_result.alarm_at < length else None)


def test_exceeded_horizon_warns():
    with pytest.warns(UserWarning, match=r"horizon.*X\[21\]"):
        result = run_published_monitor(draw_data(break_at=25), 3, horizon=10)
    assert result.alarm_at is None
    assert len(result.signal) == 10


@pytest.mark.parametrize("projected", [True, False])
def test_signal_scale_and_outlier_invariance(projected):
    """An outlier does not affect the windows that exclude it."""
    X = draw_data()
    expected = run_published_monitor(X, 3, projected=projected).signal
    for scale in (1e-200, 1e200):
        np.testing.assert_allclose(
            run_published_monitor(X * scale, 3, projected=projected).signal, expected, rtol=1e-9
        )
    X[5] *= 1e12
    np.testing.assert_allclose(
        run_published_monitor(X, 3, projected=projected).signal[5:], expected[5:], rtol=1e-9
    )


def test_underestimated_rank_raises_alarm():
    assert run_published_monitor(draw_data(p=30), 1).alarm_at is not None
    assert run_published_monitor(draw_data(p=30, break_at=25), 3, window=12).alarm_at >= 25


def test_small_sizes_bound_signal():
    assert run_published_monitor(draw_data(p=40, q=3, break_at=25, noise_scale=0), 3).signal.max() < 0.1


def test_memory_independent_of_length():
    def measure_peak_memory(length):
        X = draw_data(p=20, q=20, T=length)
        tracemalloc.start()
        run_published_monitor(X, 3)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak_bytes

    measure_peak_memory(50)
    assert (
        measure_peak_memory(1100) - measure_peak_memory(100) < 1000 * 20 * 8
    )  # 20 floats per period; a period has 400 entries


@pytest.mark.parametrize(
    ("settings", "pattern"),
    [
        ({"X": np.zeros((50, 14, 12))}, "nonzero"),
        ({"X": np.full((50, 14, 12), np.nan)}, "NaN"),
        ({"X": np.ones((50, 14))}, r"\(T, p, q\).*\(50, 14\)"),
        ({"X": np.concatenate([draw_data(), 1e200 * draw_data()])}, r"X\[\d+\].*first window"),
        ({"n_factors": 14}, "n_factors.* 0 to 13.* 14"),
        ({"n_factors": 8, "window": 1}, "n_factors.* 0 to 7.* 8"),
        ({"window": 48}, "window.* 48.* 51"),
        ({"window": 0}, "^window.* 0"),
        ({"rule": "ps30"}, "rule.*'ps30'"),
        ({"alpha": 0.2}, r"alpha.*0\.01.*0\.05.*0\.10.* 0\.2"),
        ({"horizon": 2}, "^horizon.* 2"),
        ({"projected": "yes"}, "projected.*'yes'"),
        ({"random_state": -1}, "random_state.* -1"),
    ],
)
def test_invalid_input_rejected(settings, pattern):
    with pytest.raises(m.InputError, match=pattern):
        run_published_monitor(**{"X": draw_data(), "n_factors": 3} | settings)
