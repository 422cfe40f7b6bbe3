"""Choosing a swept method's settings on half of the replications, and scoring them on the other half."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfm_sim.metrics import statistics
from mfm_sim.results.ranking import (
    ScenarioRanking,
    choose_score_column,
    compute_geometric_mean,
    should_trim_ratios,
)
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample

# Each half scores the other's choice, so the two halves' scores are positively correlated. A test of a tuned
# method therefore counts as one test for each half.
TUNED_TEST_COUNT = 2


def _split_runs(results: Results, sample: MetricSample) -> tuple[pd.Index, pd.Index]:
    """Return the two halves of a sample's runs, including the runs without a value."""
    runs = results.get_run_indices(*sample.key[:2])
    if not results.sampling_unit.are_independent:  # Neighbouring periods are dependent.
        return runs[: len(runs) // 2], runs[len(runs) // 2 :]
    # Parity gives a replication the same half in all scenarios, which common_draws requires.
    return runs[runs % 2 == 0], runs[runs % 2 == 1]


class Tuning(NamedTuple):
    """The choice among the swept settings of one method. Each choice holds for all scenarios."""

    name: str
    swept_labels: list[str]
    best_label: str  # chosen on all replications
    labels_by_half: list[str]  # for each half, the choice of the other half

    @property
    def label(self) -> str:
        return f"{self.name}(tuned)"

    def build_sample(
        self, results: Results, get_sample: Callable[[str], MetricSample | None]
    ) -> MetricSample | None:
        """Return the tuned method's sample in one scenario, or None if a chosen setting did not run there."""
        halves = []
        for half, label in enumerate(self.labels_by_half):
            if (sample := get_sample(label)) is None:
                return None
            halves.append(sample.select_runs(_split_runs(results, sample)[half]))
        scenario_index, _, metric = halves[0].key
        return replace(
            halves[0],
            key=(scenario_index, self.label, metric),
            values=pd.concat([half.values for half in halves]).sort_index(),
            undefined_count=sum(half.missing_count for half in halves),
        )


def _select_best_label(results: Results, scenario_samples: Iterable[list[MetricSample]]) -> str:
    """Return the label with the best score over the scenarios, in the order of a leaderboard."""
    rankings = [
        ScenarioRanking(samples, results.sampling_unit.are_independent) for samples in scenario_samples
    ]
    score_column = choose_score_column(rankings)
    scores, failed_labels = defaultdict(list), set()
    for ranking in rankings:
        for sample in ranking.samples:
            if score_column == "mean_ratio":
                score = ranking.compute_ratio(sample, next(iter(ranking.ranked_samples), None))
            elif score_column == "mean":
                score = -sample.mean.value
            else:
                score = ranking.compute_rank(sample, ranking.ranked_samples)
            scores[sample.key[1]].append(score)
            if sample.missing_count:
                failed_labels.add(sample.key[1])

    def compute_sort_key(label: str) -> tuple[int, bool, float]:
        values = scores[label]
        if score_column == "mean_ratio":
            score = compute_geometric_mean(values, should_trim_ratios(results))
        else:
            score = statistics.estimate_mean(values).value
        return -len(values), label in failed_labels, round(np.nan_to_num(score, nan=np.inf), 9)

    return min(scores, key=compute_sort_key)


def tune_swept_methods(results: Results, samples: Iterable[MetricSample]) -> dict[str, Tuning]:
    """Tune each method that has several display labels in `samples`, which are those of one metric.

    A method is not tuned if a scenario has a single replication.
    """
    by_name: dict[str, dict[int, list[MetricSample]]] = defaultdict(lambda: defaultdict(list))
    for sample in samples:
        scenario_index, label, _ = sample.key
        by_name[results.methods_by_display_label[label].name][scenario_index].append(sample)
    tunings = {}
    for name, by_scenario in by_name.items():
        groups = list(by_scenario.values())
        labels = list(dict.fromkeys(sample.key[1] for group in groups for sample in group))
        if len(labels) < 2:
            continue
        halves = {sample: _split_runs(results, sample) for group in groups for sample in group}
        if any(runs.empty for pair in halves.values() for runs in pair):
            continue
        labels_by_half = [
            _select_best_label(
                results,
                ([sample.select_runs(halves[sample][other_half]) for sample in group] for group in groups),
            )
            for other_half in (1, 0)
        ]
        tunings[name] = Tuning(name, labels, _select_best_label(results, groups), labels_by_half)
    return tunings


def add_tuned_samples(
    results: Results, samples: list[MetricSample], tunings: Iterable[Tuning]
) -> list[MetricSample]:
    """Return the samples of one scenario, followed by those of the tuned methods."""
    by_label = {sample.key[1]: sample for sample in samples}
    return [*samples, *filter(None, (tuning.build_sample(results, by_label.get) for tuning in tunings))]
