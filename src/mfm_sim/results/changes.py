"""The effect of an edit: each changed method against its version in an earlier study, on the same data."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfm_sim.metrics.registry import SECONDS, UNRANKED, Metric
from mfm_sim.results.leaderboard import Entrants, collect_scenario_samples
from mfm_sim.results.ranking import (
    NO_COMPARISON,
    PairedComparison,
    ScenarioRanking,
    select_paired_runs,
    subtract_with_tolerance,
)
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample
from mfm_sim.storage.differences import get_code_digest
from mfm_sim.storage.machine_info import has_checksum_mismatch
from mfm_sim.storage.manifest import Manifest, MethodRecord
from mfm_sim.storage.store import Store
from mfm_sim.storage.studies import select_study

CHANGE_COLUMNS = ["method", "metric", "mean", "previous_mean", "difference", "ci_low", "ci_high", "outcome"]
_OTHER_SCENARIOS = "the two studies have no scenario in common"
_OTHER_DATA = "the model changed"
_OTHER_METRIC = "the code of the metric changed"
_NO_VALUES = "one of the two studies has no values for it"


class SamplePair(NamedTuple):
    """A method's two versions on the replications that both studies ran in one scenario."""

    current: MetricSample
    previous: MetricSample

    @property
    def is_identical(self) -> bool:
        current, previous = self.current.values, self.previous.values
        return current.index.equals(previous.index) and not np.any(
            subtract_with_tolerance(self.current.metric, current, previous)
        )


class MethodChange(NamedTuple):
    """The change of one method in its ranked metric."""

    label: str
    previous_label: str
    metric: Metric
    rows: pd.DataFrame  # its records of changes.csv for that metric, with the failure counts
    overall: PairedComparison  # of the values averaged over the scenarios
    changed_metrics: list[str]  # the metrics in which any value differs, timings aside
    excluded_reason: str  # why some scenarios are not compared


@dataclass
class Changes:
    previous_number: int | None = None
    methods: list[MethodChange] = field(default_factory=list)
    uncompared: dict[str, str] = field(default_factory=dict)  # the reason, by method name
    records: list[dict[str, object]] = field(default_factory=list)

    def to_frame(self, results: Results) -> pd.DataFrame:
        frame = pd.DataFrame(self.records, columns=["scenario", *CHANGE_COLUMNS, "statistic"])
        return results.expand_scenarios_with_ids(frame)


def _group_methods_by_name(manifest: Manifest) -> dict[str, list[tuple[str, MethodRecord]]]:
    """Return the scenario id and the record of each version of each method."""
    methods = defaultdict(list)
    for scenario, method in manifest.scenario_methods:
        methods[method.name].append((scenario.id, method))
    return methods


def _find_changed_methods(old: Manifest, new: Manifest) -> dict[str, bool]:
    """Return the methods whose stored values may differ, and whether their own code or settings differ."""
    old_methods, changed = _group_methods_by_name(old), {}

    def collect_versions(
        manifest: Manifest, methods: list[tuple[str, MethodRecord]], ids: set[str]
    ) -> set[object]:
        return {
            tuple(
                (record.identity, get_code_digest(manifest, record))
                for record in (method, method.chooser)
                if record
            )
            for scenario_id, method in methods
            if scenario_id in ids or not ids
        }

    for name, current in _group_methods_by_name(new).items():
        previous = old_methods.get(name, [])
        if not previous or previous[0][1].role != current[0][1].role:
            continue
        ids = {scenario_id for scenario_id, _ in current} & {scenario_id for scenario_id, _ in previous}
        is_edited = not collect_versions(new, current, ids) <= collect_versions(old, previous, ids)
        previous_keys = {method.key for _, method in previous}
        if is_edited or any(
            method.key not in previous_keys for scenario_id, method in current if scenario_id in ids
        ):
            changed[name] = is_edited
    return changed


def _get_main_metric(results: Results, name: str) -> str | None:
    """Return the ranked metric if the method `name` has it, or else its first metric with a direction."""
    names = dict.fromkeys(
        metric for _, label, metric in results.samples if results.methods[label].name == name
    )
    if results.config.leaderboard in names:
        return results.config.leaderboard
    candidates = [metric for metric in names if metric != SECONDS.name]
    return min(candidates, key=lambda metric: results.get_metric(metric).best == UNRANKED, default=None)


def _collect_entrants(results: Results, name: str, metric: str) -> Entrants:
    """Return the versions of the method `name`, and its tuned version if it is swept."""
    samples = itertools.chain(*collect_scenario_samples(results, metric))
    is_ranked = results.get_metric(metric).best != UNRANKED
    return Entrants(
        results,
        [
            sample
            for sample in samples
            if is_ranked and results.methods_by_display_label[sample.key[1]].name == name
        ],
    )


def _get_scenario_runs(results: Results, scenario_index: int) -> pd.Index:
    """Return the runs of a scenario. A method that was stopped early has fewer."""
    methods = results.manifest.scenarios[scenario_index].methods
    return max((results.values[scenario_index, method.label].index for method in methods), key=len)


class _StudyComparison:
    def __init__(self, results: Results, previous: Results) -> None:
        self.results, self.previous = results, previous
        previous_indices = {scenario.id: index for index, scenario in enumerate(previous.manifest.scenarios)}
        self.scenario_pairs = {
            index: previous_indices[scenario.id]
            for index, scenario in enumerate(results.manifest.scenarios)
            if scenario.id in previous_indices
        }
        self.find_exclusion_reason = cache(self._find_exclusion_reason)

    def pair_samples(self, current: MetricSample | None, previous: MetricSample | None) -> SamplePair | None:
        if current is None or previous is None:
            return None
        runs = _get_scenario_runs(self.results, current.key[0]).intersection(
            _get_scenario_runs(self.previous, previous.key[0])
        )
        return SamplePair(
            current.select_runs(runs), replace(previous.select_runs(runs), metric=current.metric)
        )

    def _has_unchanged_method(self, index: int, metric: str) -> bool:
        """Return whether some method has the same values in both studies.

        That shows that an edit to the file of a model or a metric did not affect how methods are scored.
        """
        pairs = (
            self.pair_samples(
                self.results.get_displayed_sample(index, method.shown_as, metric),
                self.previous.get_displayed_sample(self.scenario_pairs[index], method.shown_as, metric),
            )
            for method in self.results.manifest.scenarios[index].methods
        )
        return any(pair and pair.current.mean.n and pair.is_identical for pair in pairs)

    def _find_exclusion_reason(self, index: int, metric: str) -> str:
        """Return why the two studies' values of `metric` in one scenario cannot be paired, if they cannot."""
        new, old = self.results.manifest, self.previous.manifest
        previous_checksums = self.previous.origins.get_data_checksums(self.scenario_pairs[index])
        checksums = self.results.origins.get_data_checksums(index).items()
        if any(has_checksum_mismatch(checksum, previous_checksums.get(run)) for run, checksum in checksums):
            return _OTHER_DATA
        scenario_id, reason = new.scenarios[index].id, ""
        if not old.bases or not new.bases or old.bases[scenario_id] != new.bases[scenario_id]:
            reason = _OTHER_DATA
        elif metric in [*self.results.custom_metric_outputs, *(record.name for record in new.plugin_metrics)]:
            versions, previous_versions = (
                {(record.identity, get_code_digest(manifest, record)) for record in manifest.plugin_metrics}
                for manifest in (new, old)
            )
            reason = "" if previous_versions <= versions else _OTHER_METRIC
        is_comparable = not reason or metric == SECONDS.name or self._has_unchanged_method(index, metric)
        return "" if is_comparable else reason

    def _compare_pair(self, pair: SamplePair, test_count: int) -> PairedComparison:
        """Test a change. It is a tie if the metric has no direction, and a loss if more runs fail."""
        metric = pair.current.metric
        current, previous = select_paired_runs(*pair)
        comparison = NO_COMPARISON
        if current.mean.n:
            ranking = ScenarioRanking([current, previous], self.results.sampling_unit.are_independent)
            comparison = ranking.compare_pair(current, previous, test_count)
        # The two versions were timed by different commands.
        if metric.best == UNRANKED or metric.name == SECONDS.name != self.results.config.leaderboard:
            return comparison._replace(sign=0)
        return (
            comparison._replace(sign=-1)
            if pair.current.missing_count > pair.previous.missing_count
            else comparison
        )

    def iter_pairs(
        self, entrants: tuple[Entrants, Entrants], labels: tuple[str, str], metric: str
    ) -> Iterator[SamplePair]:
        for index, previous_index in self.scenario_pairs.items():
            pair = self.pair_samples(
                entrants[0].get_sample(index, labels[0], metric),
                entrants[1].get_sample(previous_index, labels[1], metric),
            )
            if pair and pair.previous.mean.n and not self.find_exclusion_reason(index, metric):
                yield pair

    def compare_versions(
        self, entrants: tuple[Entrants, Entrants], labels: tuple[str, str], metric_names: list[str]
    ) -> tuple[MethodChange | None, list[dict[str, object]]]:
        """Compare two versions of a method. The first of `metric_names` is the ranked metric."""
        pairs_by_metric = {metric: list(self.iter_pairs(entrants, labels, metric)) for metric in metric_names}
        main_pairs = pairs_by_metric[metric_names[0]]
        if not main_pairs:
            return None, []
        # The intervals of all scenarios, and that of their average, hold together.
        test_count = len(main_pairs) + (len(main_pairs) > 1)
        test_count *= max(side.count_tests(label) for side, label in zip(entrants, labels, strict=True))
        records = [
            _build_record(pair, self._compare_pair(pair, test_count))
            for pairs in pairs_by_metric.values()
            for pair in pairs
        ]
        reasons = (self.find_exclusion_reason(index, metric_names[0]) for index in self.scenario_pairs)
        change = MethodChange(
            *labels,
            main_pairs[0].current.metric,
            pd.DataFrame(records[: len(main_pairs)]),
            self._compare_pair(_average_over_scenarios(main_pairs), test_count),
            [
                metric
                for metric, pairs in pairs_by_metric.items()
                if (metric != SECONDS.name or pairs is main_pairs)
                and not all(pair.is_identical for pair in pairs)
            ],
            next(filter(None, reasons), ""),
        )
        return change, sorted(records, key=itemgetter("scenario"))

    def add_method(self, changes: Changes, name: str, is_edited: bool) -> None:
        """Add the changes of one method. Without an edit of its own, it is added only if a value differs."""
        main_metric = _get_main_metric(self.results, name)
        if main_metric is None:
            return
        entrants = (
            _collect_entrants(self.results, name, main_metric),
            _collect_entrants(self.previous, name, main_metric),
        )
        labels, previous_labels = (
            [label for label, method in results.methods_by_display_label.items() if method.name == name]
            for results in (self.results, self.previous)
        )
        label_pairs = main_label_pairs = [(label, label) for label in labels if label in previous_labels]
        # A swept method is summarised by its tuned version.
        main_labels, previous_main_labels = (
            list(side.tunings_by_label) or own_labels
            for side, own_labels in zip(entrants, (labels, previous_labels), strict=True)
        )
        if len(main_labels) == len(previous_main_labels) == 1 and (
            is_edited or set(labels) == set(previous_labels)
        ):
            main_label_pairs = [(main_labels[0], previous_main_labels[0])]
        metric_names = [
            main_metric,
            *self.previous.metrics[self.results.methods_by_display_label[labels[0]].role],
        ]
        available_names = {
            metric for _, label, metric in self.results.samples if self.results.methods[label].name == name
        }
        metric_names = [metric for metric in dict.fromkeys(metric_names) if metric in available_names]
        compared = {
            pair: self.compare_versions(entrants, pair, metric_names)
            for pair in dict.fromkeys([*main_label_pairs, *label_pairs])
        }
        method_changes = [change for change, _ in compared.values() if change]
        if is_edited or any(change.changed_metrics for change in method_changes):
            changes.methods += [change for change in method_changes if change[:2] in main_label_pairs]
            changes.records += [record for _, records in compared.values() for record in records]
        reason = next(
            filter(None, (self.find_exclusion_reason(index, main_metric) for index in self.scenario_pairs)),
            "",
        )
        if not method_changes and (is_edited or reason):
            changes.uncompared[name] = reason or (_NO_VALUES if self.scenario_pairs else _OTHER_SCENARIOS)


def _build_record(pair: SamplePair, comparison: PairedComparison) -> dict[str, object]:
    scenario_index, label, metric = pair.current.key
    current, previous = select_paired_runs(*pair)
    difference = comparison.difference
    values = (
        label,
        metric,
        current.mean.value,
        previous.mean.value,
        difference.value,
        difference.low,
        difference.high,
    )
    return dict(zip(CHANGE_COLUMNS, (*values, comparison.outcome), strict=True)) | {
        "scenario": scenario_index,
        "statistic": comparison.statistic,
        "failures": pair.current.missing_count,
        "previous_failures": pair.previous.missing_count,
    }


def _average_over_scenarios(pairs: list[SamplePair]) -> SamplePair:
    """Average each replication's values over the scenarios, so that common draws stay dependent."""
    if len(pairs) == 1:
        return pairs[0]
    averages = []
    for samples in zip(*pairs, strict=True):
        values = pd.concat([sample.values for sample in samples], axis=1, join="inner").mean(axis=1)
        metric = replace(samples[0].metric, is_proportion=False)
        tail_index = min(sample.tail_index for sample in samples)
        averages.append(MetricSample(samples[0].key, metric, values, tail_index=tail_index))
    return SamplePair(*averages)


def compute_changes(store: Store, results: Results) -> Changes:
    """Compare the methods that differ from those of the study `compared_with`."""
    manifest = results.manifest
    changes = Changes(manifest.compared_with)
    if manifest.compared_with is None:
        return changes
    stored = select_study(store, manifest.compared_with)
    if changed_methods := _find_changed_methods(stored, manifest):
        # The earlier values are read as this study reads its own.
        settings = {key: getattr(manifest.config, key) for key in ("test_level", "leaderboard", "best")}
        requested = [*manifest.requested_metrics, *itertools.chain(*manifest.metrics.values())]
        previous = replace(stored, config=replace(stored.config, **settings), requested_metrics=requested)
        comparison = _StudyComparison(results, Results(store, previous))
        for name, is_edited in changed_methods.items():
            comparison.add_method(changes, name, is_edited)
    return changes
