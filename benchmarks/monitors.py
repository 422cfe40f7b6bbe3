"""The projected monitor: its time compared with mavats, and its memory as T grows."""

import tracemalloc
from collections.abc import Iterator

import numpy as np

import mfm_sim as m
from benchmarks.timing import Row, Timings, make_ratio_row, measure_median_times, summarize_speedups

_WINDOW_LENGTH, _FACTOR_COUNT = 40, 3


def _draw_data(seed: int, period_count: int = 200) -> np.ndarray:
    model = m.GeneralModel(p=40, q=40, T=period_count, loadings="uniform", noise_rho="1/d")
    return model.sample(np.random.default_rng(seed), m.Gaussian()).X


def _compute_mavats_signal(X: np.ndarray) -> list[float]:
    """`critical_value=1e300` prevents an early stop, since `mfm_sim.monitor` computes every window."""
    from mavats import MatrixFactorMonitor

    monitor = MatrixFactorMonitor(
        X[:_WINDOW_LENGTH], _FACTOR_COUNT, 8, len(X) - _WINDOW_LENGTH, critical_value=1e300
    )
    return [step.drift for step in monitor.update_many(X[_WINDOW_LENGTH:])]


def _time_monitors(X: np.ndarray, rounds: int) -> Timings:
    np.testing.assert_allclose(
        m.monitor(X, _FACTOR_COUNT, robust=False).signal, _compute_mavats_signal(X), rtol=1e-8
    )
    functions = {
        "measured": lambda _: m.monitor(X, _FACTOR_COUNT, robust=False),
        "baseline": lambda _: _compute_mavats_signal(X),
    }
    return measure_median_times(functions, rounds)


def _measure_peak_megabytes(X: np.ndarray) -> float:
    tracemalloc.start()
    m.monitor(X, _FACTOR_COUNT, robust=False)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak_bytes / 1e6


def measure_monitor(rounds: int) -> Iterator[Row]:
    cases = [_time_monitors(_draw_data(seed), rounds) for seed in range(3)]
    yield summarize_speedups("the projected monitor, 200 x 40 x 40", cases, "mavats", 5)
    peak, baseline_peak = (_measure_peak_megabytes(_draw_data(0, T)) for T in (2000, 200))
    yield make_ratio_row(
        "monitor memory, excluding the data, T = 2,000", peak, "T = 200", baseline_peak, 1.2, "MB"
    )
