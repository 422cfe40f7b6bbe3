"""Error rates of two tests: agreement with a published value, and a loss to the best competing method."""

import argparse
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mfm_sim import run_study
from mfm_sim.metrics.registry import get_metric
from mfm_sim.metrics.statistics import compute_skewness
from mfm_sim.reporting.published.comparison import assess_group_agreement
from mfm_sim.reporting.published.significance import AGREES, DIFFERS, PublishedValue, assess_agreement
from mfm_sim.results.ranking import ScenarioRanking
from mfm_sim.results.samples import MetricSample

TAIL_INDEX = {"gaussian": math.inf, "t3": 3, "t1": 1}
METRICS = ("row_distance", "mse", "opmax")
METHODS = ("pe", "mpca_f")
PUBLISHED_REPLICATIONS = 100
GROUP_SIZE = 40
METHOD_COUNTS = (2, 3, 5, 10, 15)
_TESTED_METHODS_PER_SPLIT = 2
HEADINGS = [
    "correct: differs",
    "correct: agrees, conclusive",
    "halved: agrees, conclusive",
    "doubled: agrees, conclusive",
    "correct group differs",
    "flagged as unreliable",
    "not flagged, and interval misses",
]


def _is_conclusive_agreement(sample: MetricSample, published: PublishedValue, factor: float) -> bool:
    """Return whether `sample` agrees conclusively with `published` multiplied by `factor`."""
    result = assess_agreement(
        sample, published._replace(value=factor * published.value, sd=published.sd and factor * published.sd)
    )
    return result.verdict == AGREES and not result.inconclusive_reason


def rates(
    pool: np.ndarray, metric: str, tail_index: float, n: int, split_count: int, has_sd: bool
) -> list[float]:
    """Return the rate of each event in HEADINGS, over random splits of `pool` into two disjoint samples."""
    rng, events, records = np.random.default_rng(0), [], []
    for split_index in range(split_count):
        simulated_values, published_values = np.split(
            rng.choice(pool, n + PUBLISHED_REPLICATIONS, replace=False), [n]
        )
        sample = MetricSample(
            (0, "", metric), get_metric(metric), pd.Series(simulated_values), tail_index=tail_index
        )
        published = PublishedValue(
            published_values.mean(),
            PUBLISHED_REPLICATIONS,
            sd=published_values.std(ddof=1) if has_sd else None,
        )
        result, mean = assess_agreement(sample, published), sample.mean
        agreements = [
            result.verdict == AGREES and not result.inconclusive_reason,
            *(_is_conclusive_agreement(sample, published, factor) for factor in (0.5, 2)),
        ]
        interval_misses = not mean.unreliable_reason and not mean.low <= pool.mean() <= mean.high
        events.append([result.verdict == DIFFERS, *agreements, bool(mean.unreliable_reason), interval_misses])
        records.append(
            (split_index, n, compute_skewness(simulated_values), result.group_z, mean.value, published.value)
        )
    cells = pd.DataFrame(records, columns=["draws", "n", "skewness", "group_z", "ours", "theirs"])
    groups = (cells.sample(GROUP_SIZE, random_state=rng).dropna() for _ in range(100))
    group_rejection_rate = np.mean(
        [len(group) > 0 and assess_group_agreement(group)["verdict"] == DIFFERS for group in groups]
    )
    event_rates = np.mean(events, axis=0).tolist()
    return [*event_rates[:4], group_rejection_rate, *event_rates[4:]]


def format_agreement_table(runs: pd.DataFrame, split_count: int) -> Iterator[str]:
    """Yield Markdown rows. Each rate is the worst case over the methods, with and without a published sd."""
    yield f"| noise | metric | replications | {' | '.join(HEADINGS)} |"
    yield f"|---|---|{'--:|' * (len(HEADINGS) + 1)}"
    rates_by_row = defaultdict(list)
    for (noise, metric, _), pool in runs[runs["metric"].isin(METRICS)].groupby(
        ["noise", "metric", "method"], sort=False
    ):
        for n in (20, 100):
            for has_sd in (True, False):
                rates_by_row[noise, metric, n].append(
                    rates(pool["value"].to_numpy(), metric, TAIL_INDEX[noise], n, split_count, has_sd)
                )
    for (noise, metric, n), cases in rates_by_row.items():
        worst_rates = np.max(cases, axis=0)
        worst_rates[1] = np.min(cases, axis=0)[1]
        yield f"| {noise} | {metric} | {n} | {' | '.join(f'{rate:.1%}' for rate in worst_rates)} |"


def measure_false_loss_rate(
    pool: np.ndarray, metric: str, tail_index: float, method_count: int, n: int, split_count: int
) -> float:
    """Return how often a method loses to its best competitor when all values are drawn from `pool`."""
    rng, losses = np.random.default_rng(0), []
    for _ in range(split_count):
        samples = [
            MetricSample(
                (0, str(index), metric), get_metric(metric), pd.Series(values), tail_index=tail_index
            )
            for index, values in enumerate(rng.choice(pool, (method_count, n)))
        ]
        ranking = ScenarioRanking(samples)
        for sample in samples[:_TESTED_METHODS_PER_SPLIT]:
            best_competitor = next(other for other in ranking.ranked_samples if other is not sample)
            losses.append(ranking.compare_pair(sample, best_competitor, method_count - 1).sign < 0)
    return float(np.mean(losses))


def format_loss_table(runs: pd.DataFrame, split_count: int) -> Iterator[str]:
    """Yield Markdown rows. Each rate is the worst case over 20 and 100 replications."""
    yield f"\n| noise | metric | {' | '.join(f'loses among {count}' for count in METHOD_COUNTS)} |"
    yield f"|---|---|{'--:|' * len(METHOD_COUNTS)}"
    pe_runs = runs[(runs["method"] == "pe") & runs["metric"].isin(["row_distance", "mse"])]
    for (noise, metric), pool in pe_runs.groupby(["noise", "metric"], sort=False):
        distribution = pool["value"].to_numpy(), metric, TAIL_INDEX[noise]
        loss_rates = [
            max(measure_false_loss_rate(*distribution, count, n, split_count) for n in (20, 100))
            for count in METHOD_COUNTS
        ]
        yield f"| {noise} | {metric} | {' | '.join(f'{rate:.1%}' for rate in loss_rates)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.verdicts", description=__doc__)
    parser.add_argument("--pool", type=int, default=4000, help="replications per noise distribution")
    parser.add_argument("--splits", type=int, default=1000)
    parser.add_argument("--only", choices=["published", "losses"])
    options = parser.parse_args()
    grid = {"noise": list(TAIL_INDEX)}
    study = run_study(grid=grid, estimators=list(METHODS), selectors=[], replications=options.pool, seed=1)
    for name, format_table in (("published", format_agreement_table), ("losses", format_loss_table)):
        if options.only in (None, name):
            print(*format_table(study.replications, options.splits), sep="\n")


if __name__ == "__main__":
    main()
