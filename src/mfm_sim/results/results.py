"""A study's stored outcomes as tables."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from mfm_sim._utils import format_command, make_relative_path
from mfm_sim.config.catalog import Settings
from mfm_sim.metrics.derived import fill_missing_alarms
from mfm_sim.metrics.registry import (
    ALARM,
    LOWEST,
    P_VALUE,
    REJECTS,
    SECONDS,
    UNRANKED,
    Metric,
    get_metric,
    get_rejection_metric_name,
)
from mfm_sim.planning.study import SamplingUnit
from mfm_sim.plugins.component import PYTHON_OBJECT
from mfm_sim.results.columns import ColumnSelector
from mfm_sim.results.run_logs import ResultOrigins, WarningLog
from mfm_sim.results.samples import MetricSample, SampleKey
from mfm_sim.results.scenarios import Scenarios, find_varying_params_by_name, to_csv_value
from mfm_sim.runner.scheduler import PILOT_REPLICATIONS, has_failed_pilot
from mfm_sim.storage.manifest import Manifest
from mfm_sim.storage.outcome import NOT_APPLICABLE_PREFIX, Outcome, find_invalid_alarms
from mfm_sim.storage.store import Store


class Results:
    """A study's results as tables, whose `scenario` column is an index into `scenarios`."""

    def __init__(self, store: Store, manifest: Manifest) -> None:
        self.output_directory, self.manifest, self.config = store.path.parent, manifest, manifest.config
        self._relative_output_directory = self._make_relative_output_directory()
        self.scenarios = Scenarios(manifest)
        self.methods = {method.label: method for _, method in manifest.scenario_methods}
        self.methods_by_display_label = {method.shown_as: method for _, method in manifest.scenario_methods}
        """The methods of rankings. Those that differ only in scenario-dependent settings count as one."""
        self.undefined_reasons: dict[str, list[str]] = defaultdict(list)
        """By user metric: the reason in each run where it has no value."""
        self.duplicate_draws: dict[int, tuple[str, int]] = {}
        """By scenario with duplicate draws: whether the data or the noise repeat, and how often."""
        self.nondeterministic_names: set[str] = set()
        """The names of user code that returned different results for identical calls."""
        self.modified_variables: dict[tuple[str, bool], dict[str, None]] = defaultdict(dict)
        """The variables that user code modified, by its name and by whether later calls saw the change."""
        self.ignored_entries: dict[str, dict[str, str]] = defaultdict(dict)
        """By method: the reason for each returned entry that is ignored."""
        self.alarm_metrics: dict[str, set[str]] = defaultdict(set)
        """By method: the metrics that are derived from its `alarm_at`, and not returned by it."""
        self.warnings, self.origins = WarningLog(), ResultOrigins(store.load_origins())
        self.tunes_settings = True
        """False to rank swept settings as separate methods, as the packages up to release 0.4.0 do."""
        self.total_seconds = 0.0
        """The computing time of all runs. Earlier releases recorded only the fitting time."""
        self.scenarios_with_missing_values = {
            index for index, scenario in enumerate(manifest.scenarios) if scenario.has_gaps
        }
        self._inapplicable_reasons, self._source_metrics = dict[str, str](), dict[str, str]()
        self._has_custom_fits = False
        frames, invalid_alarms, diagnostics, failures = {}, {}, [], []
        for scenario_index, scenario in enumerate(manifest.scenarios):
            for method in scenario.methods:
                key, stored = (scenario_index, method.label), store.load_outcomes(method.key)
                # A shard cannot know that a method failed all pilot replications, so it continues.
                limit = PILOT_REPLICATIONS if has_failed_pilot(stored) else math.inf
                outcomes = {
                    index: run
                    for index, run in sorted(stored.items())
                    if index < scenario.replications and (index < limit or not run.origin)
                }
                self.origins.add_outcomes(scenario_index, outcomes)
                frames[key] = self._tabulate_outcomes(outcomes, scenario.units)
                self._collect_run_metadata(*key, outcomes.values())
                self.warnings.add_outcomes(scenario_index, scenario.model.name, method.label, outcomes)
                invalid_alarms[key] = find_invalid_alarms(outcomes)
                counts = _compute_diagnostics(outcomes, scenario.replications, has_failed_pilot(stored))
                diagnostics.append({"scenario": scenario_index, "method": method.label} | counts)
                for index, run in outcomes.items():
                    if run.error:
                        replay = self.format_replay_command(*key, index)
                        failures.append((*key, index, run.error, replay, run.traceback))
        self.diagnostics = pd.DataFrame(diagnostics)
        self.failures = pd.DataFrame(
            failures, columns=["scenario", "method", "replication", "error", "replay", "traceback"]
        )
        for (scenario_index, label), frame in frames.items():
            if ALARM.name in self.alarm_metrics[label]:
                fill_missing_alarms(frame, invalid_alarms[scenario_index, label])
        columns = ColumnSelector(manifest, frames, self._has_custom_fits, self.alarm_metrics)
        self._user_metric_names, self.rank_selecting_labels, self.metrics = (
            columns.user_metric_names,
            columns.rank_selecting_labels,
            columns.metrics_by_role,
        )
        self.runs_with_loadings = {
            (scenario_index, label)
            for (scenario_index, label), frame in frames.items()
            if f"rank_{len(manifest.scenarios[scenario_index].n_factors)}" in frame
            and "rank_1" in frame
            and not self.methods[label].chooser
        }
        """The (scenario index, label) pairs with loadings or factor numbers for all modes."""
        self.values = {key: columns.select_columns(*key, frame) for key, frame in frames.items()}
        """By scenario and method: replications x metrics, with NaN in the rows of failures."""
        self.get_metric = cache(self._resolve_metric)
        for name, cause in self._inapplicable_reasons.items():
            if name not in self._user_metric_names.union(self._source_metrics.values()):  # in no run
                self.undefined_reasons[name] += [cause] * int(self.diagnostics["succeeded"].sum())

    def with_values(self, values: dict[tuple[int, str], pd.DataFrame]) -> "Results":
        """Return the results of the same study with other values."""
        results = copy.copy(self)
        for cached_name in ("samples", "summary"):
            vars(results).pop(cached_name, None)
        results.values, results.get_metric = values, cache(results._resolve_metric)
        return results

    def _tabulate_outcomes(self, outcomes: dict[int, Outcome], sampling_unit: SamplingUnit) -> pd.DataFrame:
        """Return one row per sampling unit. A period with no entry to score has no row."""
        rows, names = {}, dict[str, object]()
        for index, outcome in outcomes.items():
            names |= outcome.metrics
            if outcome.periods:
                names |= outcome.periods
            for name, cause in (outcome.undefined or {}).items():
                if cause.startswith(NOT_APPLICABLE_PREFIX):
                    self._inapplicable_reasons[name] = cause
                else:
                    names[name] = None
                    self.undefined_reasons[name].append(cause)
            for step, row in enumerate(sampling_unit.get_row_indices(index)):
                if not outcome.periods:
                    rows[row] = outcome.metrics
                    continue
                errors = {name: values[step] for name, values in outcome.periods.items()}
                if not any(map(math.isnan, errors.values())):
                    rows[row] = outcome.metrics | errors
        table = np.array([[*map(row.get, names)] for row in rows.values()], float)  # None becomes NaN
        return pd.DataFrame(table.reshape(len(rows), len(names)), np.array([*rows], int), [*names])

    def _collect_run_metadata(self, scenario_index: int, label: str, outcomes: Collection[Outcome]) -> None:
        for outcome in outcomes:
            self.total_seconds += outcome.cost or outcome.metrics.get(SECONDS.name, 0.0)
            if outcome.left_out:
                self.ignored_entries[label] |= outcome.left_out
            if outcome.from_alarm:
                self.alarm_metrics[label].update(outcome.from_alarm)
            if outcome.given_by:
                self._source_metrics |= outcome.given_by
            if outcome.unrepeatable:
                self.nondeterministic_names.update(outcome.unrepeatable)
            if outcome.changed:
                for name, variables in outcome.changed.items():
                    self.modified_variables[name, outcome.carries_state] |= dict.fromkeys(variables)
            self._has_custom_fits |= outcome.has_own_fit
            if outcome.has_gaps:
                self.scenarios_with_missing_values.add(scenario_index)
        digest_counts = Counter(digest for outcome in outcomes for digest in outcome.drawn or ())
        for kind in ("noise", "data"):
            duplicates = sum(count - 1 for digest, count in digest_counts.items() if digest.startswith(kind))
            if duplicates:
                self.duplicate_draws[scenario_index] = kind, duplicates

    def _make_relative_output_directory(self) -> str:
        """Return the output directory relative to the project, since reports contain replay commands."""
        project = Path(self.manifest.working_folder or ".").absolute()
        is_in_working_directory = self.output_directory.absolute().is_relative_to(Path.cwd())
        if is_in_working_directory and Path.cwd() not in project.parents:
            project = Path.cwd()
        return make_relative_path(str(self.output_directory), str(project))

    def format_replay_command(self, scenario_index: int, label: str, replication: int) -> str:
        scenario = self.manifest.scenarios[scenario_index]
        arguments = [
            "mfm-sim",
            "replay",
            self._relative_output_directory,
            scenario.id,
            label,
            str(replication),
        ]
        if self.methods[label].target == PYTHON_OBJECT:
            arguments += ["--save", "sample.npz"]
        return format_command(arguments)

    def _resolve_metric(self, name: str) -> Metric:
        """Return the metric `name` with its configured direction.

        For a leaderboard metric without a direction, lowest is best.
        """
        metric = get_metric(name)
        is_builtin_metric = any(
            record.is_builtin and record.name == name for record in self.manifest.plugin_metrics
        )
        if (
            (metric.is_builtin or metric.unranked_reason)
            and name in self._user_metric_names
            and not is_builtin_metric
        ):
            metric = Metric(name, name)
        is_ranked = name == self.config.leaderboard and not metric.unranked_reason
        default_direction = LOWEST if is_ranked and metric.best == UNRANKED else metric.best
        values = (value for frame in self.values.values() if name in frame for value in frame[name].dropna())
        return replace(metric.infer_proportion(values), best=self.config.best.get(name, default_direction))

    @cached_property
    def samples(self) -> dict[SampleKey, MetricSample]:
        """The sample for each row of the summary, by key."""
        samples = {}
        for (scenario_index, label), frame in self.values.items():
            columns = dict(zip(frame.columns.tolist(), frame.to_numpy(float).T.copy(), strict=True))
            failures = int(np.isnan(columns[SECONDS.name]).sum())
            tail_index = self.manifest.scenarios[scenario_index].tail_index
            has_duplicates = scenario_index in self.duplicate_draws
            is_oracle = self.methods[label].is_oracle
            tests = set(map(get_rejection_metric_name, columns))
            for name, column in columns.items():
                key, values = (scenario_index, label, name), pd.Series(column, frame.index, copy=False)
                if np.isnan(column).any():
                    values = values.dropna()
                undefined = len(frame) - failures - len(values)
                caveats = self.timing_caveat if name == SECONDS.name else ("", "")
                level = (
                    self.config.test_level if name in tests and name not in self._user_metric_names else None
                )
                metric = self.get_metric(name)
                samples[key] = MetricSample(
                    key,
                    metric,
                    values,
                    failures,
                    undefined,
                    tail_index,
                    has_duplicates,
                    *caveats,
                    is_oracle,
                    level,
                )
        return samples

    def get_rankable_samples(self, metric: str) -> list[MetricSample]:
        """Return the samples of `metric` that rankings and summaries may use."""
        samples = (sample for key, sample in self.samples.items() if key[2] == metric)
        return [sample for sample in samples if sample.is_rankable]

    @cached_property
    def timing_caveat(self) -> tuple[str, str]:
        """The warning about timings, and the reason if they cannot be ranked."""
        is_mixed = len(self.origins.run_counts_by_machine) > 1
        return (
            self.origins.timing_warning,
            "the times come from different kinds of processor" if is_mixed else "",
        )

    def resolve_label(self, scenario_index: int, display_label: str) -> str:
        """Return the full label that the method with `display_label` has in one scenario."""
        methods = self.manifest.scenarios[scenario_index].methods
        return next((method.label for method in methods if method.shown_as == display_label), display_label)

    def get_displayed_sample(
        self, scenario_index: int, display_label: str, metric: str
    ) -> MetricSample | None:
        """Return a method's sample under its display label, or None if it did not run in the scenario.

        If the method ran but has no such metric, all its values are missing.
        """
        label = self.resolve_label(scenario_index, display_label)
        runs = self.values.get((scenario_index, label))
        if runs is None or not len(runs):
            return None
        key = scenario_index, label, metric
        sample = self.samples.get(key) or MetricSample(
            key, self.get_metric(metric), pd.Series(dtype=float), undefined_count=len(runs)
        )
        return self.apply_display_label(sample)

    def get_run_indices(self, scenario_index: int, display_label: str) -> pd.Index:
        return self.values[scenario_index, self.resolve_label(scenario_index, display_label)].index

    def apply_display_label(self, sample: MetricSample) -> MetricSample:
        """Return `sample` with its method's display label in the key."""
        scenario_index, label, metric = sample.key
        display_label = self.methods[label].shown_as
        if display_label == label:
            return sample
        return replace(sample, key=(scenario_index, display_label, metric))

    def get_sample(
        self, key: SampleKey, baseline: str | None = None, level: float | None = None
    ) -> MetricSample | None:
        """Return the sample for `key` or, with `baseline`, its ratios to that method's values.

        If the values are a test's rejections, `level` overrides the study's `test_level`.
        """
        scenario_index, label, metric = key
        sample = self.samples.get(key)
        if sample and sample.test_level and level:
            column = P_VALUE.name + metric.removeprefix(REJECTS.name)
            p_values = self.values[scenario_index, label][column].dropna()
            sample = replace(sample, values=(p_values <= level).astype(float), test_level=level)
        if sample is None or baseline is None:
            return sample
        baseline_key = scenario_index, self.resolve_label(scenario_index, baseline), metric
        baseline_sample = self.get_sample(baseline_key, None, level)
        return baseline_sample and sample.divide_by_baseline(baseline_sample)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return pd.DataFrame([sample.to_summary_row() for sample in self.samples.values()])

    @cached_property
    def distinct_warnings(self) -> pd.DataFrame:
        """Each distinct warning of a method or a model, with its count and a replay command."""
        frame = self.warnings.to_frame()
        runs = zip(frame["scenario"], frame.pop("method"), frame["replication"], strict=True)
        return frame.assign(replay=[self.format_replay_command(*run) for run in runs])

    @property
    def custom_metric_outputs(self) -> list[str]:
        """The names of user-defined metrics and of the values that they returned."""
        user_metrics = [metric.name for metric in self.manifest.plugin_metrics if not metric.is_builtin]
        return [
            *user_metrics,
            *(name for name, source in self._source_metrics.items() if source in user_metrics),
        ]

    @property
    def sampling_unit(self) -> SamplingUnit:
        return self.manifest.scenarios[0].units

    def list_labels(self, role: str) -> list[str]:
        return [label for label, method in self.methods.items() if method.role == role]

    @cached_property
    def method_settings(self) -> pd.DataFrame:
        """A row for each method's label, with a column NAME.KEY for each setting that was swept."""
        swept = find_varying_params_by_name(list(self.methods.values()))
        rows = [
            {
                f"{method.name}.{key}": to_csv_value(method.params.get(key))
                for key in sorted(swept[method.name])
            }
            for method in self.methods.values()
        ]
        return pd.DataFrame(rows, index=list(self.methods))

    @property
    def failed_methods(self) -> list[str]:
        """The methods that never succeeded, or that were stopped early in some scenario."""
        totals = self.diagnostics.groupby("method", sort=False)[["succeeded", "failures", "stopped"]].sum()
        never_succeeded = (totals["succeeded"] == 0) & (totals["failures"] > 0)
        return list(totals.index[never_succeeded | (totals["stopped"] > 0)])

    def expand_scenario_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Replace the `scenario` column of `frame` with columns of that scenario's settings."""
        parts = [self.scenarios.table.iloc[frame["scenario"].to_numpy(int)], frame.drop(columns="scenario")]
        if "method" in frame:
            labels = frame["method"]
            if not labels.isin(self.methods).all():
                labels = list(map(self.resolve_label, frame["scenario"], labels))
            parts.insert(1, self.method_settings.reindex(labels))
        return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)

    def expand_scenarios_with_ids(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Expand the scenario columns of `frame`, and append the scenario id that `replay` takes."""
        ids = np.array([scenario.id for scenario in self.manifest.scenarios], object)
        return self.expand_scenario_columns(frame).assign(scenario=ids[frame["scenario"].to_numpy(int)])

    def build_replications_table(self, indices: Collection[int] | None = None) -> pd.DataFrame:
        """Return one row per value, for the scenarios in `indices` or all. Failed replications have NaN."""
        selected = {key: frame for key, frame in self.values.items() if indices is None or key[0] in indices}
        frames, sizes = selected.values(), [frame.size for frame in selected.values()]
        columns = {
            "scenario": np.repeat([index for index, _ in selected], sizes),
            "method": np.repeat([label for _, label in selected], sizes),
            "replication": np.concatenate(
                [frame.index.to_numpy(int).repeat(frame.shape[1]) for frame in frames]
            ),
            "metric": np.concatenate(
                [np.tile(frame.columns.to_numpy(object), len(frame)) for frame in frames]
            ),
            "value": np.concatenate([frame.to_numpy().ravel() for frame in frames]),
        }
        return self.expand_scenarios_with_ids(pd.DataFrame(columns))


def _compute_diagnostics(outcomes: dict[int, Outcome], replication_count: int, is_stopped: bool) -> Settings:
    failures = sum(bool(outcome.error) for outcome in outcomes.values())
    warnings = Counter(outcome.warning for outcome in outcomes.values() if outcome.warning)
    return {
        "succeeded": len(outcomes) - failures,
        "failures": failures,
        "not_converged": sum(not outcome.converged for outcome in outcomes.values()),
        "warned": warnings.total(),
        "not_run": replication_count - len(outcomes),
        "stopped": is_stopped and len(outcomes) < replication_count,
        "warning": next(iter(warnings), ""),
    }
