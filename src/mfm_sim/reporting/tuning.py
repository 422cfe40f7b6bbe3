"""Present the swept settings of methods: the values to use, and a table of settings by scenarios."""

from collections.abc import Iterator
from dataclasses import replace

from mfm_sim.metrics.registry import Metric
from mfm_sim.reporting.layout.defaults import DefaultLayouts
from mfm_sim.reporting.layout.selection import KeyedCell, arrange_table, group_by_keys
from mfm_sim.reporting.layout.specs import TableLayout
from mfm_sim.reporting.render.table import (
    UNRELIABLE_MARK,
    Cell,
    Table,
    format_missing_counts,
    make_number_formatter,
)
from mfm_sim.results.leaderboard import Entrants, Leaderboard

_MEDIAN_MARK = "†"
_MAX_SCENARIOS_WITH_ERRORS = 6  # More columns fit the page only without standard errors.


def describe_tunings(entrants: Entrants, metric: Metric) -> Iterator[str]:
    """Yield a message with the settings to use for each tuned method."""
    for tuning in entrants.tunings.values():
        settings = tuning.best_label.removeprefix(f"{tuning.name}(").removesuffix(")")
        message = (
            f"For {tuning.name}, use {settings}: "
            f"the best of {len(tuning.swept_labels)} settings on {metric.name}."
        )
        if set(tuning.labels_by_half) != {tuning.best_label}:
            message += " The two halves of the replications do not both choose it."
        yield message


def build_settings_table(defaults: DefaultLayouts, board: Leaderboard, name: str) -> Table:
    """Build the table of the ranked metric, with a row for each setting and a column for each scenario."""
    results, entrants, metric = defaults.results, board.entrants, board.metric
    samples = [(ranking, sample) for ranking in board.rankings for sample in ranking.samples]
    format_value = make_number_formatter(
        [ranking.get_center(sample) for ranking, sample in samples], metric.digits, metric.resolution
    )
    has_errors, entries = len(board.rankings) <= _MAX_SCENARIOS_WITH_ERRORS, []
    for ranking, sample in samples:
        scenario_index, label, _ = sample.key
        center = sample.get_statistic(ranking.statistic)
        text = format_value(center.value)
        if ranking.statistic == "median":
            text += _MEDIAN_MARK
        elif has_errors and center.n > 1:
            text += f" ({format_value(center.standard_error)})" + UNRELIABLE_MARK * bool(
                center.unreliable_reason
            )
        candidates = [
            other for other in ranking.ranked_samples if other.key[1] not in entrants.tunings_by_label
        ]
        is_best = sample in ranking.ranked_samples and ranking.compute_rank(sample, candidates) == 1
        keys = results.scenarios.settings[scenario_index] | {"method": label, "scenario": scenario_index}
        entries.append(
            KeyedCell(keys, Cell(text + format_missing_counts(sample.missing_count), bold=is_best))
        )
    columns = defaults.get_config_keys(results.scenarios.distinguishing_columns or ["noise"])
    if len(group_by_keys(entries, columns, {})) < len(board.rankings):
        columns.append("scenario")
    notes = [
        "A tuned row chooses one setting for all scenarios on half of the replications, is scored on the "
        "other half, and swaps the halves. The best number of a column is bold."
    ]
    if any(ranking.statistic == "median" for ranking in board.rankings):
        notes.append(f"{_MEDIAN_MARK} The median, since the mean cannot be trusted.")
    if any(UNRELIABLE_MARK in entry.cell.text for entry in entries):
        notes.append(f"{UNRELIABLE_MARK} The standard error cannot be trusted.")
    statistic = "mean (Monte Carlo standard error)" if has_errors else "mean"
    swept_labels = [label for tuning in entrants.tunings.values() for label in tuning.swept_labels]
    main_labels = [label for label in board.standings["method"] if label not in swept_labels]
    layout = TableLayout(
        name=f"{name}_settings",
        caption=Cell(f"{metric.name} of each setting: {statistic}."),
        rows=["method"],
        columns=columns,
        where={"method": [*main_labels, *swept_labels]},
        names=defaults.names,
        notes=[*map(Cell, notes)],
    )
    frame = results.expand_scenario_columns(board.comparisons[["scenario", "method", "mean", "failures"]])
    return replace(arrange_table(entries, layout, frame), breaks={len(main_labels)})
