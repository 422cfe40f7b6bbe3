"""Timing, and the rows of the output table.

Timed calls are interleaved, so that drift in the machine's speed affects all implementations equally.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean, median
from typing import NamedTuple

Timings = dict[str, float]  # seconds by implementation; the one under test has the key "measured"


class Row(NamedTuple):
    workload: str
    measured: str
    baseline: str
    ratio: str
    target: str
    meets_target: bool | None


def measure_median_times(
    functions: Mapping[str, Callable[[int], object]],
    rounds: int,
    clock: Callable[[], float] = time.perf_counter,
) -> Timings:
    """Return the median seconds of each function. It receives the round index, to select its data."""
    times: dict[str, list[float]] = {name: [] for name in functions}
    for round_index in range(rounds):
        for name, function in functions.items():
            start = clock()
            function(round_index)
            times[name].append(clock() - start)
    return {name: median(values) for name, values in times.items()}


def format_ratios(ratios: Sequence[float]) -> str:
    return f"{median(ratios):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"


def compute_mean_times(cases: list[Timings]) -> Timings:
    return {name: fmean(case[name] for case in cases) for name in cases[0]}


def make_speedup_row(
    workload: str, measured: float, baseline_name: str, baseline: float, min_speedup: float | None
) -> Row:
    speedup = baseline / measured
    return Row(
        workload,
        f"{measured:.3g} s",
        f"{baseline_name} {baseline:.3g} s",
        f"{speedup:.2f}x faster",
        "" if min_speedup is None else "faster" if min_speedup == 1 else f"{min_speedup:g}x faster",
        None if min_speedup is None else speedup >= min_speedup,
    )


def summarize_speedups(
    workload: str, cases: list[Timings], baseline_name: str, min_speedup: float | None
) -> Row:
    """Report the median and range of "baseline" / "measured". One slow case would dominate a mean."""
    measured, baseline = (median(case[name] for case in cases) for name in ("measured", "baseline"))
    speedups = [case["baseline"] / case["measured"] for case in cases]
    return make_speedup_row(workload, measured, baseline_name, baseline, min_speedup)._replace(
        ratio=f"{median(speedups):.1f}x faster ({min(speedups):.1f} to {max(speedups):.1f})",
        meets_target=None if min_speedup is None else median(speedups) >= min_speedup,
    )


def make_ratio_row(
    workload: str, measured: float, baseline_name: str, baseline: float, max_ratio: float, unit: str = "s"
) -> Row:
    ratio = measured / baseline
    return Row(
        workload,
        f"{measured:.3g} {unit}",
        f"{baseline_name} {baseline:.3g} {unit}",
        f"{ratio:.2f}x",
        f"within {max_ratio:g}x",
        ratio <= max_ratio,
    )


def summarize_ratios(workload: str, cases: list[Timings], max_ratio: float) -> Row:
    """Report the median and range of "measured" divided by the only other entry of each case."""
    (baseline_name,) = cases[0].keys() - {"measured"}
    measured, baseline = (median(case[name] for case in cases) for name in ("measured", baseline_name))
    ratios = [case["measured"] / case[baseline_name] for case in cases]
    return make_ratio_row(workload, measured, baseline_name, baseline, max_ratio)._replace(
        ratio=format_ratios(ratios),
        meets_target=median(ratios) <= max_ratio,
    )
