"""Tensor fits: time compared with TensorLy and mavats, memory, and subspace distances under heavy tails."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from statistics import fmean, stdev
from typing import Any

import numpy as np

import mfm_sim as m
from benchmarks.timing import Row, measure_median_times, summarize_speedups
from tests.samples import ESTIMATORS, compute_max_distance, draw_tensor_sample

_DIMS, _PERIOD_COUNT = (20, 30, 40), 100
# (ranks, noise_scale)
_CASES = [((2, 3, 2), 1), ((3, 3, 3), 1), ((2, 3, 2), 4), ((3, 3, 3), 4), ((4, 2, 3), 8)]
_DISTANCE_TOLERANCE = 1e-5  # a speedup meets its target only if both fits agree to this subspace distance

FitFunction = Callable[[np.ndarray, tuple[int, ...]], Any]  # returns the loadings of each mode


def _compare_times(
    title: str,
    fit: FitFunction,
    baseline_name: str,
    fit_baseline: FitFunction,
    rounds: int,
    min_speedup: float,
) -> Row:
    cases, distances = [], []
    for seed, (ranks, noise_scale) in enumerate(_CASES):
        X = draw_tensor_sample(_DIMS, ranks, _PERIOD_COUNT, noise_scale, seed=seed)[0]
        distances.append(compute_max_distance(fit(X, ranks), fit_baseline(X, ranks)))
        functions = {
            "measured": partial(_run_fit, fit, X, ranks),
            "baseline": partial(_run_fit, fit_baseline, X, ranks),
        }
        cases.append(measure_median_times(functions, rounds, time.process_time))
    row = summarize_speedups(
        f"{title}; loadings within {max(distances):.0e}", cases, baseline_name, min_speedup
    )
    return row._replace(meets_target=bool(row.meets_target and max(distances) < _DISTANCE_TOLERANCE))


def _run_fit(fit: FitFunction, X: np.ndarray, ranks: tuple[int, ...], _round: int) -> None:
    fit(X, ranks)


def compare_tensor_fit_times(rounds: int) -> Iterator[Row]:
    """All fits include the factors; the comparison with mavats also includes the common components."""
    import mavats
    from tensorly.decomposition import partial_tucker

    def fit_pe(X: np.ndarray, ranks: tuple[int, ...]) -> Any:
        model = m.PE(ranks)
        model.fit_transform(X)
        return model.loadings_

    def fit_tucker(X: np.ndarray, ranks: tuple[int, ...]) -> Any:
        return partial_tucker(X, rank=list(ranks), modes=[1, 2, 3], tol=1e-6)[0][1]

    def fit_itipup(X: np.ndarray, ranks: tuple[int, ...]) -> Any:
        model = m.AutoCov(ranks, method="tipup", iterate=True)
        model.inverse_transform(model.fit_transform(X))
        return model.loadings_

    def fit_mavats(X: np.ndarray, ranks: tuple[int, ...]) -> Any:
        return mavats.fit_tensor_factor(X, ranks, method="tipup", iterative=True, tol=1e-6).loadings

    yield _compare_times("PE", fit_pe, "partial_tucker", fit_tucker, rounds, 6)
    yield _compare_times("iTIPUP", fit_itipup, "mavats", fit_mavats, rounds, 5)


def measure_tensor_memory(_rounds: int) -> Iterator[Row]:
    """Report the peak memory of each fit, including the data."""
    ranks, noise_scale = _CASES[1]
    X = draw_tensor_sample(_DIMS, ranks, _PERIOD_COUNT, noise_scale)[0]
    for name, make_estimator in ESTIMATORS.items():
        if not make_estimator(ranks).takes_tensors:
            continue
        tracemalloc.start()
        make_estimator(ranks).fit(X)
        peak_bytes = X.nbytes + tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        ratio = peak_bytes / X.nbytes
        sizes = f"{peak_bytes / 1e6:.0f} MB", f"data {X.nbytes / 1e6:.0f} MB"
        yield Row(f"memory of {name}", *sizes, f"{ratio:.1f}x", "within 3x", ratio <= 3)


def measure_tensor_distances(rounds: int) -> Iterator[Row]:
    """Report the mean over modes and 50 samples per round, at 60 x 12 x 14 x 16 with t3 noise of scale 8."""
    ranks, targets = (2, 3, 2), {"pe": 0.28, "mpca_f": 0.104, "huber_pe": 0.060}
    distances: dict[str, list[float]] = {name: [] for name in targets}
    for seed in range(50 * rounds):
        X, true_loadings = draw_tensor_sample((12, 14, 16), ranks, 60, noise_scale=8, phi=0, seed=seed)
        for name, values in distances.items():
            loadings = ESTIMATORS[name](ranks).fit(X).loadings_
            values.append(fmean(map(m.subspace_distance, loadings, true_loadings)))
    for name, values in distances.items():
        measured = f"{fmean(values):.3f} (s.e. {stdev(values) / len(values) ** 0.5:.3f})"
        yield Row(
            f"distance of {name}", measured, "", "", f"{targets[name]:g}", fmean(values) <= targets[name]
        )
