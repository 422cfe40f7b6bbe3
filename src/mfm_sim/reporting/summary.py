"""Summary messages on a study's main metrics: the best method, the range of values, or interval coverage."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from mfm_sim._text import format_list
from mfm_sim.metrics.registry import (
    EXACT,
    ROW_DISTANCE,
    SECONDS,
    UNRANKED,
    Optimum,
    get_rejection_metric_name,
)
from mfm_sim.reporting.layout.labels import DisplayNames
from mfm_sim.reporting.layout.selection import select_samples
from mfm_sim.reporting.layout.specs import Layout, Layouts
from mfm_sim.reporting.layout.tables import list_cell_statistics
from mfm_sim.reporting.render.html import Note, make_note_with_names
from mfm_sim.reporting.render.table import make_number_formatter
from mfm_sim.reporting.tuning import describe_tunings
from mfm_sim.results.leaderboard import Entrants
from mfm_sim.results.ranking import ScenarioRanking
from mfm_sim.results.results import Results
from mfm_sim.results.samples import RATIO_OF_MEANS, MetricSample
from mfm_sim.results.tuning import add_tuned_samples

_COVERAGE_TOLERANCE = 0.03


def summarize_coverage(results: Results) -> tuple[list[str], list[Note]]:
    """Return a message on the built-in metric `coverage`, and a note for each cell outside the tolerance."""
    messages, notes, names = [], [], results.scenarios.format_names()
    for metric in results.manifest.plugin_metrics:
        if metric.target != "mfm_sim.metrics.coverage":
            continue
        cells = results.summary[(results.summary["metric"] == metric.name) & (results.summary["n"] > 0)]
        if cells.empty:
            messages.append("No run gave intervals, so there is no coverage to report.")
            continue
        level = metric.params["level"]
        outside_tolerance = cells[(cells["mean"] - level).abs() > _COVERAGE_TOLERANCE]
        messages.append(
            f"Coverage is from {level - _COVERAGE_TOLERANCE:.2f} to "
            f"{min(1, level + _COVERAGE_TOLERANCE):.2f} in "
            f"{len(cells) - len(outside_tolerance)} of {len(cells)} cells."
        )
        notes += [
            Note(f"{row.method} covers {row.mean:.3f} (s.e. {row.mcse:.3f}) in {names[row.scenario]}.")
            for row in outside_tolerance.itertuples()
        ]
    return messages, notes


_MAX_SUMMARY_METRICS = 3
_STATISTIC_PHRASES = {"sd": "standard deviation of", "rmse": "root mean square of"}


class SummarySpec(NamedTuple):
    """A metric to summarise, with the layout that shows it."""

    metric: str
    layout: Layout = Layout(name="")
    statistic: str = "mean"
    best: Optimum | None = None  # the layout's override, if any


def get_requested_summary_specs(results: Results, layouts: Layouts) -> list[SummarySpec]:
    """Return the metrics of the configured tables and figures, or else those that the user added."""
    specs = [
        SummarySpec(
            metric,
            table,
            "mean"
            if table.cell[0] in ("frequencies", RATIO_OF_MEANS)
            else list_cell_statistics(table.cell[0])[0],
            table.best.get(metric) if isinstance(table.best, dict) else table.best,
        )
        for table in layouts.tables
        for metric in table.metrics
    ]
    specs += [SummarySpec(metric, figure) for figure in layouts.figures for metric in figure.metrics]
    return specs or [SummarySpec(name) for name in results.custom_metric_outputs]


def get_default_summary_specs(results: Results) -> list[SummarySpec]:
    """Return the row distance, or else the first other metric, and the proportion of exact selections."""
    available_metrics = {sample.metric.name for sample in results.samples.values() if sample.mean.n}
    other_metrics = [
        name
        for name in results.metrics["estimator"]
        if name != SECONDS.name and not get_rejection_metric_name(name)
    ]
    main_metric = next(
        (name for name in [ROW_DISTANCE.name, *other_metrics] if name in available_metrics), None
    )
    return [SummarySpec(name) for name in (main_metric, EXACT.name) if name in available_metrics]


def _describe_value_range(
    samples: list[MetricSample], subject: str, statistic: str, names: DisplayNames
) -> str:
    """Describe the range of the values, for a metric that has no best method."""
    sorted_samples = sorted(samples, key=lambda sample: sample.get_statistic(statistic).value)
    low, high = sorted_samples[0], sorted_samples[-1]
    values = [sample.get_statistic(statistic).value for sample in (low, high)]
    min_text, max_text = map(make_number_formatter(values, low.metric.digits, low.metric.resolution), values)
    methods = [names.format_value("method", sample.key[1]).text for sample in (low, high)]
    if len({sample.key[1] for sample in samples}) == 1:
        predicate = (
            f"is {min_text}"
            if min_text == max_text
            else f"ranges from {min_text} to {max_text} over the scenarios"
        )
        return f"For {methods[0]}, the {subject} {predicate}."
    if min_text == max_text:
        return f"The {subject} is {min_text} for every method."
    if len({sample.key[0] for sample in samples}) == 1:
        return f"The {subject} ranges from {min_text} for {methods[0]} to {max_text} for {methods[1]}."
    # The extremes may be in different scenarios, so their methods' names would suggest a false ranking.
    return f"Over all methods and scenarios, the {subject} ranges from {min_text} to {max_text}."


def _build_rankings(entrants: Entrants, samples: list[MetricSample]) -> list[ScenarioRanking]:
    """Return a ranking for each scenario with several methods. A swept method enters as its tuned version."""
    results, by_scenario, rankings = entrants.results, defaultdict(list), []
    for sample in samples:
        by_scenario[sample.key[0]].append(sample)
    for group in by_scenario.values():
        candidates = add_tuned_samples(results, group, entrants.tunings.values())
        competitors = [sample for sample in candidates if sample.key[1] not in entrants.unranked_labels]
        if len(competitors) > 1:
            rankings.append(ScenarioRanking(competitors, results.sampling_unit.are_independent))
    return rankings


def _describe_winners(
    entrants: Entrants, rankings: list[ScenarioRanking], subject: str, names: DisplayNames
) -> str:
    """Name the methods that are significantly better than all others in some scenario."""
    best = rankings[0].metric.best
    criterion = f"{best} {subject}" if isinstance(best, str) else f"{subject} nearest to {best:g}"
    winners = [entrants.find_significant_winner(ranking, ranking.nonempty_samples) for ranking in rankings]
    wins = Counter(
        names.format_value("method", winner.key[1]).text for winner in winners if winner
    ).most_common()
    if not wins:
        return f"No method clearly has the {criterion}."
    (first, win_count), *others = wins
    if len(rankings) == 1:
        return f"{first} has the {criterion}."
    parts = [f"{first} has the {criterion} in {win_count} of {len(rankings)} scenarios"]
    parts += [f"{label} in {win_count}" for label, win_count in others]
    undecided_count = winners.count(None)
    return format_list(parts) + (f"; {undecided_count} had no clear winner." if undecided_count else ".")


def _build_failed_run_notes(
    entrants: Entrants, rankings: list[ScenarioRanking], subject: str
) -> Iterator[Note]:
    """Yield notes on each winner whose mean omits failed runs, and on the best method without failures."""
    winners = {
        ranking: entrants.find_significant_winner(ranking, ranking.nonempty_samples) for ranking in rankings
    }
    partial_winners = {
        ranking: winner for ranking, winner in winners.items() if winner and winner.missing_count
    }
    for label in dict.fromkeys(winner.key[1] for winner in partial_winners.values()):
        wins = [winner for winner in partial_winners.values() if winner.key[1] == label]
        n_valid, n_failed = (
            sum(winner.mean.n for winner in wins),
            sum(winner.missing_count for winner in wins),
        )
        yield Note(
            f"{label} is best only over the {n_valid:,} of {n_valid + n_failed:,} runs in which it succeeded."
        )
    winners_without_failures = [
        entrants.find_significant_winner(ranking, ranking.ranked_samples)
        for ranking in partial_winners
        if ranking.ranked_samples
    ]
    if labels := [winner.key[1] for winner in winners_without_failures if winner]:
        yield make_note_with_names(
            f"Among methods with no failure, the best {subject} there is that of {{names}}.", labels
        )


def summarize_metrics(
    results: Results, specs: list[SummarySpec], names: DisplayNames
) -> tuple[list[str], list[Note]]:
    """Return a message for each of the first `_MAX_SUMMARY_METRICS` specs with values, and related notes."""
    messages: dict[str, str] = {}
    notes: list[Note] = []
    for spec in specs:
        if spec.metric in messages or len(messages) == _MAX_SUMMARY_METRICS:
            continue
        level = None if isinstance(spec.layout.test_level, list) else spec.layout.test_level
        selected_samples = select_samples(
            results, replace(spec.layout, relative_to=None, test_level=level), [spec.metric], []
        )
        selected_samples = [
            results.apply_display_label(sample) for sample in selected_samples if sample.is_rankable
        ]
        if not (
            samples := [sample for sample in selected_samples if sample.mean.n > (spec.statistic == "sd")]
        ):
            continue
        metric, display_names = samples[0].metric, names | spec.layout.names
        metric = metric if spec.best is None else replace(metric, best=spec.best)
        is_ranked = metric.best != UNRANKED and spec.statistic == "mean"
        entrants = Entrants(results, [replace(sample, metric=metric) for sample in samples if is_ranked])
        rankings = _build_rankings(entrants, [replace(sample, metric=metric) for sample in samples])
        label = (
            display_names.overrides[metric.name].text
            if metric.name in display_names.overrides
            else metric.label
        )
        subject = f"{_STATISTIC_PHRASES.get(spec.statistic, spec.statistic)} {label}"
        if metric.is_proportion and (metric.is_builtin or samples[0].test_level) and spec.statistic == "mean":
            subject = label if label.startswith(("share", "proportion")) else f"proportion of {label}"
        subject += (
            f" at level {samples[0].test_level:g}" if spec.layout.test_level and samples[0].test_level else ""
        )
        is_constant = len({sample.mean.value for sample in samples}) == 1
        if rankings and is_ranked and not is_constant:
            # The message must then not say "mean".
            if any(ranking.statistic == "median" for ranking in rankings):
                subject = label
            messages[metric.name] = _describe_winners(entrants, rankings, subject, display_names)
            notes += _build_failed_run_notes(entrants, rankings, subject)
            notes += map(Note, describe_tunings(entrants, metric))
        else:
            messages[metric.name] = _describe_value_range(samples, subject, spec.statistic, display_names)
        if len(selected_samples) < len(results.get_rankable_samples(metric.name)):
            messages[metric.name] += f' That is only among the results that "{spec.layout.name}" shows.'
    return list(messages.values()), notes
