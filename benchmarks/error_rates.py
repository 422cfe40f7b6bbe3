"""Error rates of `monitor` and `sequential_test`, with `robust=True` and as published."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from mfm_sim import Gaussian, GeneralModel, InputError, StudentT, monitor, sequential_test
from mfm_sim.estimators.monitoring.boundaries import compute_wiener_quantile

Shape = tuple[int, int, int]
Trial = Callable[[np.random.Generator, Shape, bool], bool]  # It returns whether the answer is correct.

MONITOR_SHAPES: list[Shape] = [(400, 9, 4), (300, 12, 6), (160, 20, 20), (250, 20, 20), (200, 45, 25)]
TEST_SHAPES: list[Shape] = [(80, 14, 10), (100, 25, 20), (150, 25, 20), (60, 45, 35)]
SHORT_SHAPES: list[Shape] = [(20, 50, 40), (30, 90, 20), (25, 70, 70)]
SMALL_SHAPES: list[Shape] = [(100, 6, 6), (200, 7, 6), (70, 8, 5)]


def draw_data(rng: np.random.Generator, shape: Shape, kind: str, **settings: Any) -> np.ndarray:
    length, p, q = shape
    noise = {"t3 noise": StudentT(df=3), "t4 noise": StudentT(df=4)}.get(kind, Gaussian())
    settings |= {
        "correlation 0.1": {"noise_rho": 0.1, "loadings": "uniform"},
        "persistent factors": {"factor_ar": 0.8},
    }.get(kind, {})
    if kind == "weak factors":
        settings["loadings"] = "uniform"
    X = GeneralModel(T=length, p=p, q=q, **settings).sample(rng, noise).X
    if kind == "levels":
        return X + 3 * rng.standard_normal((p, q))
    if kind == "unequal rows":
        return X * rng.lognormal(0, 1, (p, 1))
    if kind == "unequal series":
        return X * rng.lognormal(0, 1, (p, q))
    if kind == "heavy-tailed periods":
        return X / np.sqrt(rng.chisquare(3, (length, 1, 1)) / 3)
    return X


def run_monitor(rng: np.random.Generator, shape: Shape, robust: bool, kind: str, has_break: bool) -> bool:
    break_at = shape[0] // 2 if has_break else None
    X = draw_data(rng, shape, kind, p0=2, q0=2, break_at=break_at)
    n_factors = 1 if kind == "n_factors too small" else 2
    seed = int(rng.integers(2**31))
    alarm_at = monitor(X, n_factors, max(20, shape[2]), random_state=seed, robust=robust).alarm_at
    return alarm_at is None if break_at is None else alarm_at is not None and alarm_at >= break_at


def run_test(rng: np.random.Generator, shape: Shape, robust: bool, kind: str, rank: int) -> bool:
    X = draw_data(rng, shape, kind, p0=rank, q0=rank)
    variant = 3 if kind == "variant 3" else 2
    return sequential_test(X, variant=variant, robust=robust).n_factors == (rank, rank)


def run_test_on_row_factors(rng: np.random.Generator, shape: Shape, robust: bool) -> bool:
    length, p, q = shape
    X = rng.uniform(-1, 1, (p, 2)) @ rng.standard_normal((length, 2, q)) + rng.standard_normal(shape)
    return sequential_test(X, robust=robust).n_factors == (2, 0)


def list_cases() -> dict[str, tuple[Trial, list[Shape]]]:
    kinds = ["Gaussian", "levels", "unequal rows", "unequal series", "t3 noise", "heavy-tailed periods"]
    monitor_kinds = [
        *kinds,
        "t4 noise",
        "n_factors too small",
        "correlation 0.1",
        "persistent factors",
        "weak factors",
    ]
    cases: dict[str, tuple[Trial, list[Shape]]] = {}
    for kind in monitor_kinds:
        cases[f"monitor, no break, {kind}"] = partial(run_monitor, kind=kind, has_break=False), MONITOR_SHAPES
    for kind in ("Gaussian", "t3 noise", "weak factors"):
        cases[f"monitor, a break, {kind}"] = partial(run_monitor, kind=kind, has_break=True), MONITOR_SHAPES
    for kind in [*kinds, "correlation 0.1"]:
        cases[f"test, no factor, {kind}"] = partial(run_test, kind=kind, rank=0), TEST_SHAPES
    cases["test, no factor, variant 3"] = partial(run_test, kind="variant 3", rank=0), SHORT_SHAPES
    cases["test, one factor, small"] = partial(run_test, kind="Gaussian", rank=1), SMALL_SHAPES
    cases["test, row factors only"] = run_test_on_row_factors, TEST_SHAPES
    for kind in ("Gaussian", "unequal series", "t3 noise", "weak factors"):
        cases[f"test, two factors, {kind}"] = partial(run_test, kind=kind, rank=2), TEST_SHAPES
    return cases


def measure_rates(trial: Trial, shape: Shape, robust: bool, run_count: int, seed: int) -> tuple[float, float]:
    """Return the proportions of wrong answers and of refusals."""
    wrong_count = refusal_count = 0
    for run in range(run_count):
        try:
            wrong_count += not trial(np.random.default_rng([seed, run]), shape, robust)
        except InputError:
            refusal_count += 1
    return wrong_count / run_count, refusal_count / run_count


def compute_monitor_statistic(rng: np.random.Generator, shape: Shape, robust: bool, size: float) -> float:
    """Return the largest partial sum over the boundary of `ps25`, for a break of this size."""
    X = draw_data(rng, shape, "Gaussian", p0=2, q0=2, break_at=0.5, break_size=size)
    try:
        signal = monitor(X, 2, max(20, shape[2]), robust=robust).signal
    except InputError:
        return 0.0
    sums = np.abs(np.cumsum(signal + rng.standard_normal(len(signal))))
    boundary = compute_wiener_quantile(0.05) * (len(signal) * np.arange(1, len(signal) + 1)) ** 0.25
    return float(np.max(sums / boundary))


def measure_power(shape: Shape, robust: bool, sizes: list[float], run_count: int, seed: int) -> list[float]:
    """Return the monitor's power for each break size, with its boundary moved to 5% of false alarms."""
    statistics = np.array(
        [
            [
                compute_monitor_statistic(np.random.default_rng([seed, run]), shape, robust, size)
                for run in range(run_count)
            ]
            for size in [0, *sizes]
        ]
    )
    return (statistics[1:] > np.quantile(statistics[0], 0.95)).mean(axis=1).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.error_rates", description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--only", default="", help="run the cases whose name contains this text")
    options = parser.parse_args()
    parallel = Parallel(n_jobs=-1)
    print("| case | wrong (refused) at each T x p x q: default / published |\n|---|---|")
    for name, (trial, shapes) in list_cases().items():
        if options.only in name:
            rates = parallel(
                delayed(measure_rates)(trial, shape, robust, options.runs, options.seed)
                for shape in shapes
                for robust in (True, False)
            )
            cells = [
                f"{' x '.join(map(str, shape))}: {wrong:.0%} ({refused:.0%}) / {published[0]:.0%}"
                for shape, (wrong, refused), published in zip(shapes, rates[::2], rates[1::2], strict=True)
            ]
            print("|", name, "|", "; ".join(cells), "|", flush=True)
    if options.only in "power":
        sizes = [0.4, 0.6, 0.8, 1.0]
        for shape in [(160, 20, 20), (200, 45, 25)]:
            powers = parallel(
                delayed(measure_power)(shape, robust, sizes, options.runs, options.seed)
                for robust in (True, False)
            )
            print(f"| power at {shape}, break_size {sizes} | {powers[0]} / {powers[1]} |")


if __name__ == "__main__":
    main()
