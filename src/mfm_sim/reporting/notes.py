"""The notes, alerts and failure section of a study's report."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator
from dataclasses import replace
from pathlib import PurePath

import pandas as pd

from mfm_sim._text import format_list, pluralize
from mfm_sim.metrics.registry import UNRANKED
from mfm_sim.reporting.render.html import Disclosure, Note, Section, make_note_with_names
from mfm_sim.reporting.render.table import UNRELIABLE_MARK, Cell, build_table_from_columns
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample
from mfm_sim.storage.manifest import CodeRecord, MethodRecord

_MAX_LISTED_ERRORS = 30


def build_failure_section(results: Results) -> Section:
    names, diagnostics = results.scenarios.format_names(), results.diagnostics
    columns = ["succeeded", "failures", "not_converged", "warned", "not_run"]
    totals = diagnostics.groupby("method", sort=False)[columns].sum()
    table_columns = {"method": totals.index} | {
        name.replace("_", " "): totals[name].map("{:,}".format) for name in columns
    }
    table_columns["failures"] = [
        Cell(f"{run_count:,}", tone="bad" if run_count else "") for run_count in totals["failures"]
    ]
    table = build_table_from_columns(
        "", "Runs of each method; diagnostics.csv has them by scenario.", totals, table_columns
    )
    section = Section("Failures and warnings", [table])
    failure_groups = results.failures.groupby(["method", "error"], sort=False)
    for (label, error), failures in list(failure_groups)[:_MAX_LISTED_ERRORS]:
        first = failures.iloc[0]
        location = f"{names[first['scenario']]}, replication {first['replication']}"
        summary = f"{label}, {pluralize(len(failures), 'time')}: {error}"
        section.items.append(Disclosure(summary, f"# {location}\n{first['replay']}\n\n{first['traceback']}"))
    if len(results.failures):
        section.items.append("failures.csv lists every failure with its traceback and its replay command.")
    for warning in results.distinct_warnings.itertuples():
        summary = f"{warning.source}, {pluralize(warning.runs, 'run')}: {warning.warning}"
        location = f"{names[warning.scenario]}, replication {warning.replication}"
        section.items.append(Disclosure(summary, f"# {location}\n{warning.replay}"))
    return section


def _build_standard_error_notes(results: Results, metrics: Container[str]) -> Iterator[Note]:
    metrics_by_reason = defaultdict(list)
    for sample in results.samples.values():
        if sample.metric.name in metrics and sample.mean.unreliable_reason:
            metrics_by_reason[sample.mean.unreliable_reason].append(sample.metric.name)
    if cell_count := sum(map(len, metrics_by_reason.values())):
        yield Note(
            f"{UNRELIABLE_MARK} The standard error cannot be trusted in {pluralize(cell_count, 'cell')}. "
            "Quote the median there, from summary.csv.",
            " ".join(
                f"In {pluralize(len(names), 'cell')} of {format_list(list(dict.fromkeys(names)))}, {reason}."
                for reason, names in metrics_by_reason.items()
            ),
        )


def _build_gamma_notes(results: Results) -> Iterator[Note]:
    """Warn of a sweep of the tail index across 1, where the paper's rule also rescales the noise."""
    models = (scenario.model.params for scenario in results.manifest.scenarios)
    uses_rule = any(params.get("gamma") == "paper" and "phi" in params for params in models)
    for key in ("df", "alpha"):
        tail_indices = pd.to_numeric(results.scenarios.table.get(key, pd.Series()), errors="coerce")
        if uses_rule and tail_indices.min() <= 1 < tail_indices.max():
            yield Note(
                f"The paper's rule for gamma makes the noise far smaller where {key} <= 1.",
                "Set dgp.gamma to a number to keep one scale.",
            )
            return


def _describe_factor_number_source(method: MethodRecord, has_returned_others: bool) -> str:
    """Return a message on the factor numbers of a method without a selector, over all its scenarios."""
    setting = method.params.get("n_factors")
    if setting == "auto":
        return "{names} {was} left to choose the number of factors."
    if setting is not None:
        return "{names} {was} given a fixed number of factors."
    exception = ", but returned another" if has_returned_others else ""
    return f"{{names}} {{was}} given the true number of factors{exception}."


def _format_selector_name(results: Results, selector: CodeRecord) -> str:
    """Return the selector's name, or its file and function if another selector has that name too."""
    others = (method.chooser or method for method in results.methods.values())
    is_ambiguous = any(other.name == selector.name and other.target != selector.target for other in others)
    return PurePath(selector.target).name if is_ambiguous else selector.name


def _merge_swept_labels(results: Results, labels: list[str]) -> list[str]:
    """Replace the display labels of a swept method by its name, if `labels` has them all."""
    methods = results.methods_by_display_label
    partly_listed = {method.name for label, method in methods.items() if label not in labels}
    return [label if methods[label].name in partly_listed else methods[label].name for label in labels]


def _build_ground_truth_notes(results: Results) -> Iterator[Note]:
    """Yield notes on the ground truth that each method received."""
    labels = defaultdict(list)
    labels_without_truth = {
        method.shown_as for scenario, method in results.manifest.scenario_methods if scenario.assumed
    }
    self_selecting_labels = {results.methods[label].shown_as for label in results.rank_selecting_labels}
    for label in results.list_labels("estimator") if results.sampling_unit.are_independent else ():
        method = results.methods[label]
        if method.shown_as in labels_without_truth and "n_factors" not in method.params:
            continue
        message = _describe_factor_number_source(method, method.shown_as in self_selecting_labels)
        if method.chooser:
            message = (
                f"{{names}} {{was}} given the number of factors that "
                f"{_format_selector_name(results, method.chooser)} chose."
            )
        labels[message].append(method.shown_as)
    for label, method in results.methods_by_display_label.items():
        if extras := dict.fromkeys([*method.extras, *(method.chooser.extras if method.chooser else ())]):
            labels[f"{{names}} {{was}} given the model's {format_list(list(extras))}."].append(label)
    return (
        make_note_with_names(message, _merge_swept_labels(results, names))
        for message, names in labels.items()
    )


def _build_design_notes(results: Results) -> Iterator[Note]:
    scenarios = results.manifest.scenarios
    for name in dict.fromkeys(scenario.model.name for scenario in scenarios if not scenario.uses_noise):
        yield Note(
            f"{name} never draws from `noise`, according to the preflight check, so its data lack that noise."
        )
    if len(machines := results.origins.run_counts_by_machine) > 1:
        detail = "; ".join(f"{pluralize(run_count, 'run')} on {name}" for name, run_count in machines.items())
        yield Note(
            f"The results come from {len(machines)} kinds of processor; see provenance.json.", f"{detail}."
        )
    if dependent_keys := [
        key for settings in results.scenarios.scenario_dependent_params for key in settings
    ]:
        yield make_note_with_names(
            "Some settings follow the scenario, as summary.csv shows: {names}.", dependent_keys
        )
    calibrated = [scenario.model for scenario in scenarios if scenario.is_calibrated]
    if calibration_methods := [model.params["method"] for model in calibrated]:
        yield make_note_with_names(
            "A calibrated model favours the method used to calibrate it, here {names}.", calibration_methods
        )
    methods_with_missing = [
        method
        for scenario_index in sorted(results.scenarios_with_missing_values)
        for method in scenarios[scenario_index].methods
    ]
    for is_monitor, statistic in ((False, "mean"), (True, "running mean")):
        imputed_for = [
            method.name
            for method in methods_with_missing
            if not method.allows_missing and method.sees_only_past == is_monitor
        ]
        if imputed_for:
            yield make_note_with_names(
                f"Each missing value was imputed with its series' {statistic} for {{names}}.", imputed_for
            )


def _build_ignored_output_notes(results: Results) -> Iterator[Note]:
    """Yield notes on returned values that no metric used."""
    entries_by_name: dict[str, dict[str, str]] = defaultdict(dict)
    for label, entries in results.ignored_entries.items():
        entries_by_name[results.methods[label].name] |= entries
    for label, entries in entries_by_name.items():
        by_reason = defaultdict(list)
        for name, reason in entries.items():
            by_reason[reason].append(name)
        for reason, names in by_reason.items():
            yield make_note_with_names(f"Left out of what {label} returned: {{names}} ({reason}).", names)
    models_with_estimates, scored = set(), set()
    for (scenario_index, label), runs in results.values.items():
        model = results.manifest.scenarios[scenario_index].model
        if not model.is_builtin and results.methods[label].role == "estimator":
            if (scenario_index, label) in results.runs_with_loadings:
                models_with_estimates.add(model.name)
            if any("distance" in name for name in runs):
                scored.add(model.name)
    for name in sorted(models_with_estimates - scored):
        yield Note(f"The model {name} returns no R, C or loadings, so the estimates have no distance.")


def _build_holdout_notes(results: Results) -> Iterator[Note]:
    if results.sampling_unit.are_independent:
        return
    yield Note("Differences are paired by period. Trends make their intervals too narrow.")
    metric, names = results.config.leaderboard, results.scenarios.format_names()
    dominated = {
        scenario: names[scenario]
        for (scenario, _), errors in results.values.items()
        if metric in errors and errors[metric].max() > errors[metric].sum() / 2
    }
    if dominated:
        yield Note(
            f"One period gives over half of some method's {metric} in "
            f"{pluralize(len(dominated), 'scenario')}, so that ranking is fragile.",
            f"Compare other seeds and the absolute error in: {'; '.join(dominated.values())}.",
        )


def _build_diagnostic_notes(results: Results) -> Iterator[Note]:
    names = results.diagnostics["method"].map(lambda label: results.methods[label].name)
    totals = results.diagnostics.groupby(names, sort=False)[["succeeded", "not_converged", "warned"]].sum()
    for column, message in (
        ("not_converged", "Some fits did not converge, and were scored at their last iteration: {names}."),
        ("warned", "Some runs gave warnings, which the report lists: {names}."),
    ):
        affected = totals[totals[column] > 0]
        if len(affected):
            yield make_note_with_names(
                message,
                (f"{label} in {row[column]:,} of {row['succeeded']:,}" for label, row in affected.iterrows()),
            )
    model_warnings = results.distinct_warnings[~results.distinct_warnings["source"].isin(results.methods)]
    for first in model_warnings.drop_duplicates("source").itertuples():
        yield Note(f"A warning came from {first.source} in {pluralize(first.runs, 'draw')}: {first.warning}")


def build_study_notes(results: Results, table_metrics: Container[str]) -> list[Note]:
    """Return the general notes of a study. `table_metrics` are the metrics that its tables show."""
    builders = (
        _build_gamma_notes,
        _build_ground_truth_notes,
        _build_design_notes,
        _build_ignored_output_notes,
        _build_holdout_notes,
        _build_diagnostic_notes,
    )
    return [
        *_build_standard_error_notes(results, table_metrics),
        *(note for build_notes in builders for note in build_notes(results)),
    ]


_MAX_ERROR_TYPES = 3


def _summarize_errors(descriptions: Iterable[str]) -> str:
    """Return the error message if all are equal, and else the counts of the most frequent error types."""
    counts_by_type: dict[str, Counter[str]] = defaultdict(Counter)
    for description in descriptions:
        counts_by_type[description.partition(":")[0]][description] += 1
    error_types = sorted(counts_by_type.values(), key=lambda counts: -counts.total())
    if len(error_types) == 1 and len(error_types[0]) == 1:
        return next(iter(error_types[0]))
    parts = [
        f"{counts.total():,} with {'errors like ' if len(counts) > 1 else ''}{counts.most_common(1)[0][0]}"
        for counts in error_types[:_MAX_ERROR_TYPES]
    ]
    if other_count := sum(counts.total() for counts in error_types[_MAX_ERROR_TYPES:]):
        parts.append(f"{other_count:,} with other errors")
    return "; ".join(parts)


def _describe_missing_metrics(results: Results) -> list[str]:
    """Return a message for each method that produced a metric in only some of a scenario's runs."""
    missing_counts: dict[str, Counter[str]] = defaultdict(Counter)
    for (_, label, name), sample in results.samples.items():
        if (
            sample.undefined_count
            and not sample.metric.is_conditional
            and name not in results.undefined_reasons
        ):
            missing_counts[label][name] += sample.undefined_count
    return [
        f"{label} gave no value for {format_list(list(counts), 6)} in "
        f"{pluralize(max(counts.values()), 'run')}. The means leave those runs out."
        for label, counts in missing_counts.items()
    ]


def _describe_look_ahead(results: Results) -> list[str]:
    """Return a message for each method that raises alarms, and whose input depended on later periods."""
    causes = {}
    for scenario_index, scenario in enumerate(results.manifest.scenarios):
        for method in scenario.methods:
            if method.is_builtin or method.sees_only_past or not results.alarm_metrics[method.label]:
                continue
            if scenario.center != "none":
                causes[method.label] = "its data were centred"
            elif method.chooser:
                causes[method.label] = "its factor numbers were chosen"
            elif scenario_index in results.scenarios_with_missing_values and not method.allows_missing:
                causes[method.label] = "its missing values were imputed"
    return [
        f"{label} raises alarms, but {cause} from all periods. If it is a monitor, set sees_only_past on it."
        for label, cause in causes.items()
    ]


def describe_state_changes(results: Results) -> list[str]:
    """Return a message for each user-defined component that mutates its own variables or caches."""
    data_generators = {
        component.name
        for scenario in results.manifest.scenarios
        for component in (scenario.model, scenario.noise)
    }
    messages = []
    for (name, is_carried), variables in results.modified_variables.items():
        effect = "That is undone before each call, so no replication depends on another."
        if is_carried:
            effect = "Under isolate=false later calls see that, so replications may depend on each other."
        advice = "Do slow set-up at the top of the file."
        if name in data_generators:
            advice = "To keep something fixed in all replications, draw it at the top of the file."
        messages.append(
            f"{name} changes {format_list(list(variables), 6)} when it is called. {effect} {advice}"
        )
    return messages


def _collect_target_samples(results: Results, metric: str) -> list[MetricSample]:
    """Return the samples to which `target_se` applies: differences from the baseline, or else the values."""
    by_scenario, target_samples = defaultdict(list), []
    for sample in results.samples.values():
        if sample.metric.name == metric:
            by_scenario[sample.key[0]].append(sample)
    baseline_labels = {
        label
        for label, method in results.methods.items()
        if results.config.baseline in (method.name, method.shown_as)
    }
    for samples in by_scenario.values():
        baselines = [sample for sample in samples if sample.key[1] in baseline_labels]
        # `is_count` skips the check of the tails, which the runner has replaced by a margin.
        differences = [
            replace(
                sample,
                values=(sample.values - baseline.values).dropna(),
                metric=replace(sample.metric, is_proportion=False, is_count=True),
            )
            for sample in samples
            for baseline in baselines
            if sample not in baselines and not sample.is_oracle
        ]
        target_samples += differences or samples
    return target_samples


def build_alerts(results: Results, newly_computed: Container[tuple[str, int]] | None = None) -> list[str]:
    """Return a message for each problem in the results.

    `newly_computed` holds the (cache key, replication) of each run that this command computed.
    """
    messages, broken = [], results.failed_methods
    keys = {(scenario.id, method.label): method.key for scenario, method in results.manifest.scenario_methods}
    ids = [scenario.id for scenario in results.manifest.scenarios]
    for label, failures in results.failures.groupby("method", sort=False):
        diagnostics, first = results.diagnostics[results.diagnostics["method"] == label], failures.iloc[0]
        runs = pluralize(diagnostics["succeeded"].sum() + len(failures), "run")
        ending = ", and was stopped early" if diagnostics["stopped"].any() else ""
        count_text = (
            f"all {runs}"
            if label in broken and not diagnostics["succeeded"].any()
            else f"{len(failures):,} of {runs}"
        )
        run_keys = [(keys[ids[row.scenario], label], row.replication) for row in failures.itertuples()]
        stored_count = (
            0 if newly_computed is None else sum(run_key not in newly_computed for run_key in run_keys)
        )
        stored_text = (
            f" Stored from an earlier run: {pluralize(stored_count, 'failure')}; "
            "retry_failed=true tries again."
            if stored_count
            else ""
        )
        causes = _summarize_errors(failures["error"])
        messages.append(
            f"{label} failed in {count_text}{ending}: {causes}.{stored_text} Replay: {first['replay']}"
        )
    for name, reasons in results.undefined_reasons.items():
        messages.append(
            f"The metric {name} has no value in {pluralize(len(reasons), 'run')} "
            f"({_summarize_errors(reasons)}). "
            "Its means leave those runs out; the other metrics keep them."
        )
    messages += _describe_missing_metrics(results) + _describe_look_ahead(results)
    if (ranking := results.config.leaderboard) and results.get_metric(ranking).best == UNRANKED:
        messages.append(
            f"Nothing is ranked by {ranking}, because {results.get_metric(ranking).unranked_reason}."
        )
    ranked_samples = [sample for sample in results.samples.values() if sample.metric.name == ranking]
    if ranked_samples and all(sample.unrankable_reason for sample in ranked_samples):
        messages.append(f"Nothing is ranked by {ranking}, because {ranked_samples[0].unrankable_reason}.")
    available_metrics = {name for (_, _, name), sample in results.samples.items() if len(sample.values)}
    for name in dict.fromkeys([*results.manifest.requested_metrics, results.config.leaderboard or ""]):
        if name and name not in available_metrics and name not in results.undefined_reasons:
            messages.append(f"No method gave a value for {name}, which this study names.")
    for scenario_index, (kind, repeats) in list(results.duplicate_draws.items())[:3]:
        messages.append(
            f"Replications are not independent: {repeats:,} of them hold identical {kind} to another in the "
            f"scenario {results.scenarios.format_names()[scenario_index]} "
            f"({pluralize(len(results.duplicate_draws), 'scenario')} in all), so the standard errors are "
            "wrong. A model or noise must draw from the generator that it is given."
        )
    for name in sorted(results.nondeterministic_names):
        messages.append(
            f"{name} does not repeat: one call of it gives other numbers in a fresh process, as with a "
            "random generator that mfm-sim cannot seed. Its values cannot be checked or reproduced."
        )
    for name, machines in results.origins.cpu_dependent.items():
        messages.append(
            f"{name} gives other numbers on {machines}. Its stored values are kept, but only their own "
            f"kind of processor gives them. If an input has changed instead, add 'recompute=[{name}]'."
        )
    if unpaired := len(results.origins.unpaired_replications):
        messages.append(
            f"In {pluralize(unpaired, 'replication')} the methods saw different data, so their "
            "comparison is not paired. They ran on "
            f"{format_list(list(results.origins.run_counts_by_machine))}. Run the study with another `out`."
        )
    if pending := results.diagnostics.loc[~results.diagnostics["stopped"], "not_run"].sum():
        messages.append(
            f"The study is incomplete: {pluralize(pending, 'method run')} to go. Run the same "
            "command to resume."
        )
    if target := results.manifest.target:
        target_samples = _collect_target_samples(results, target.metric)
        if missed_scenarios := {
            sample.key[0] for sample in target_samples if sample.mean.standard_error > target.se
        }:
            messages.append(
                f"target_se={target.se:g} is not reached in {pluralize(len(missed_scenarios), 'scenario')} "
                f"(max_replications={target.limit})."
            )
        if unreliable := {
            sample.key[0]: sample.mean.unreliable_reason
            for sample in target_samples
            if sample.mean.unreliable_reason
        }:
            messages.append(
                f"target_se={target.se:g} cannot be verified in "
                f"{pluralize(len(unreliable), 'scenario')}: the standard error of "
                f"{target.metric} cannot be trusted, since {next(iter(unreliable.values()))}."
            )
    return messages
