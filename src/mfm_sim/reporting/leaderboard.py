"""Present a leaderboard as summary messages, notes, tables and a figure."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mfm_sim._text import pluralize
from mfm_sim.metrics.registry import Metric
from mfm_sim.reporting.render.figure import PAGE_WIDTH, Plot, escape_mathtext, shorten_labels
from mfm_sim.reporting.render.html import Note, make_note_with_names
from mfm_sim.reporting.render.table import (
    UNRELIABLE_MARK,
    Cell,
    Table,
    build_table_from_columns,
    format_column,
    format_missing_counts,
    format_number,
    make_number_formatter,
)
from mfm_sim.reporting.tuning import describe_tunings
from mfm_sim.results.leaderboard import (
    NO_COMPETITOR,
    Leaderboard,
    find_incomplete_methods,
    find_indistinguishable_methods,
    find_tied_methods,
    list_ranked_methods,
)
from mfm_sim.results.ranking import should_trim_ratios
from mfm_sim.results.results import Results

_OUTCOME_TONES = {"win": "good", "tie": "", "loss": "bad", NO_COMPETITOR: ""}
_SCORE_HEADINGS = {
    "mean_ratio": "typical ratio",
    "worst_ratio": "worst ratio",
    "mean_place": "mean place",
    "mean": "mean",
    "worst_gap": "worst difference",
}
_MAX_PLOTTED_SCENARIOS = 60
_MAX_LABEL_WIDTH = 62


def _select_featured_methods(board: Leaderboard) -> list[str]:
    """Return the user-defined and the tuned methods, after the top-ranked one if none of them has a rank."""
    entrants, ranked = board.entrants, list_ranked_methods(board)
    if entrants.unranked_labels and entrants.unranked_labels == entrants.tunings_by_label.keys():
        return [label for label in entrants.tunings_by_label if entrants.baseline not in (None, label)]
    labels = [label for label in board.standings["method"] if label not in entrants.unranked_labels]
    others = [label for label in labels if label != entrants.baseline]
    featured = [
        label
        for label in others
        if not entrants.methods[label].is_builtin or label in entrants.tunings_by_label
    ]
    return featured if set(featured) & set(ranked) else list(dict.fromkeys([*others[:1], *featured]))


def _describe_outcomes(board: Leaderboard, label: str) -> str:
    outcomes = list(board.comparisons.loc[board.comparisons["method"] == label, "outcome"])
    if set(outcomes) == {NO_COMPETITOR}:
        return "no competitor had a value in every run"
    losses = "1 loss" if outcomes.count("loss") == 1 else f"{outcomes.count('loss')} losses"
    counts_text = (
        f"{pluralize(outcomes.count('win'), 'win')}, {pluralize(outcomes.count('tie'), 'tie')} and {losses}"
    )
    suffix = f", and no competitor in {outcomes.count(NO_COMPETITOR)}" if NO_COMPETITOR in outcomes else ""
    return f"{counts_text} against {board.entrants.baseline or 'the best competitor'}{suffix}"


def _describe_rank(board: Leaderboard, label: str) -> str:
    ranked, message = list_ranked_methods(board), label
    if label in ranked:
        message += f" ranks {ranked.index(find_tied_methods(board, label)[0]) + 1} of {len(ranked)}"
    message += (
        f" on {board.metric.name} ({board.metric.optimum_description}): {_describe_outcomes(board, label)}"
    )
    worst_ratio = board.standings.set_index("method").loc[label].get("worst_ratio", np.nan)
    rivals = board.comparisons.loc[board.comparisons["method"] != board.entrants.baseline, "rival"]
    if worst_ratio > 0 and rivals.notna().all():
        message += (
            f"; at worst {worst_ratio:.2f} times {'the baseline' if board.entrants.baseline else 'the best'}"
        )
    return f"{message}."


def _build_method_notes(board: Leaderboard, label: str) -> Iterator[Note]:
    if label in find_incomplete_methods(board):
        scenario_count = (board.comparisons["method"] == label).sum()
        yield Note(
            f"{label} ran in only {scenario_count} of {len(board.rankings)} scenarios, so it has no rank.",
            f"Its outcomes there: {_describe_outcomes(board, label)}.",
        )
        return
    tied_labels = find_tied_methods(board, label) if label in list_ranked_methods(board) else []
    if tied_others := [other for other in tied_labels if other != label]:
        yield make_note_with_names(f"{label} shares its rank with {{names}}.", tied_others)
    if similar_labels := [
        other for other in find_indistinguishable_methods(board, label) if other not in tied_labels
    ]:
        yield make_note_with_names(
            f"{label} does not differ clearly from {{names}} in any scenario.", similar_labels
        )


def describe_ranks(board: Leaderboard) -> list[str]:
    """Return a message for each featured method that ran everywhere, and the settings of tuned methods."""
    partial_labels = find_incomplete_methods(board)
    messages = [
        _describe_rank(board, label)
        for label in _select_featured_methods(board)
        if label not in partial_labels
    ]
    if len(list_ranked_methods(board)) < 2:
        messages = [
            f"Fewer than two methods ran in every scenario, so none has a rank on {board.metric.name}."
        ]
    return [*messages, *describe_tunings(board.entrants, board.metric)]


def build_ranking_notes(results: Results, board: Leaderboard) -> Iterator[Note]:
    for label in _select_featured_methods(board):
        yield from _build_method_notes(board, label)
    ranked_methods = list(board.entrants.methods.values())
    roles = {method.role for method in ranked_methods}
    unranked_labels = [
        label
        for label, method in results.methods_by_display_label.items()
        if method.role in roles and method not in ranked_methods and not method.is_oracle
    ]
    samples = (sample for sample in results.samples.values() if sample.metric == board.metric)
    if exclusion_reasons := {
        sample.key[0]: sample.unrankable_reason for sample in samples if sample.unrankable_reason
    }:
        exclusion_text = (
            f"{pluralize(len(exclusion_reasons), 'scenario')}, where {next(iter(exclusion_reasons.values()))}"
        )
        yield Note(f"The ranking on {board.metric.name} leaves out {exclusion_text}.")
    if unranked_labels and board.metric.name == results.config.leaderboard:
        message = f"{{names}} {{was}} not ranked, for lack of a {board.metric.name}."
        yield make_note_with_names(message, unranked_labels, "The setting `leaderboard` chooses the metric.")
    with_failures = board.comparisons[board.comparisons["failures"] > 0]
    if (with_failures["method"] == board.entrants.baseline).any():
        yield Note(
            f"The comparisons with {board.entrants.baseline} leave out the runs in which it has no value."
        )
    with_failures = with_failures[~with_failures["method"].isin(board.entrants.unranked_labels)]
    leading = with_failures[
        with_failures["mean"].map(board.metric.compute_loss)
        < with_failures["rival_mean"].map(board.metric.compute_loss)
    ]
    advantage = "a better mean than the baseline" if board.entrants.baseline else "the best mean"
    for label, comparisons in leading.groupby("method", sort=False):
        yield Note(
            f"{label} has {advantage} in {pluralize(len(comparisons), 'scenario')}, but failed "
            f"or gave no value in {pluralize(comparisons['failures'].sum(), 'run')} there.",
            "Its mean leaves those runs out, so it is ranked after the methods without failures.",
        )
    if median_count := sum(ranking.statistic == "median" for ranking in board.rankings):
        yield Note(
            f"In {pluralize(median_count, 'scenario')} the mean {board.metric.name} cannot be "
            "trusted, so methods are ordered by their medians.",
            "There a method wins if it is the better in clearly more pairs.",
        )


def _get_reference_name(board: Leaderboard) -> str:
    return "baseline" if board.entrants.baseline else "best method"


def _build_standings_table(results: Results, board: Leaderboard, name: str) -> Table:
    standings, ranked, entrants = board.standings, list_ranked_methods(board), board.entrants
    best_labels = find_tied_methods(board, ranked[0]) if len(ranked) > 1 else []
    scores = standings.dropna(axis=1, how="all")
    columns: dict[str, Iterable[Any]] = {
        "method": [Cell(label, bold=label in best_labels) for label in standings["method"]]
    }
    columns |= {key: standings[key] for key in ("wins", "ties", "losses")}
    columns |= {
        text: format_column(standings[key], 2) for key, text in _SCORE_HEADINGS.items() if key in scores
    }
    columns["failures"] = [
        Cell(str(run_count), tone="bad" if run_count else "") for run_count in standings["failures"]
    ]
    columns["ms"] = format_column(1000 * standings["seconds"], 1)
    note = (
        "A win or a loss is a scenario where the interval of the paired difference from the best other "
        "method excludes zero. It is a 95% interval, widened for the number of competitors."
    )
    if entrants.baseline:
        note = (
            "A win or a loss is a scenario where the 95% interval of the paired difference from the "
            f"baseline, {entrants.baseline}, excludes zero."
        )
    note += " A scenario with a failure, or a run without a value, is a loss."
    if board.score_column == "mean_place":
        note += (
            " Ratios are not meaningful here, so the order is by the mean rank in the scenarios (mean place)."
        )
    if board.score_column == "mean_ratio":
        note += f" Ratios are to the {_get_reference_name(board)}; typical is their geometric mean."
        if should_trim_ratios(results):
            note += " It leaves out each method's highest and lowest ratio, so that no single panel decides."
    if partial_labels := find_incomplete_methods(board):
        names = ", ".join(partial_labels)
        note += f" Listed last and without a rank, since they ran in only some scenarios: {names}."
    if entrants.unranked_labels:
        note += " The rows below the line have no rank, and are not competitors."
    if results.config.share_work:
        note += " Times include the recorded cost of shared work."
    else:
        note += " Each fit is timed without cached work."
    caption = f"Leaderboard on {board.metric.name} ({board.metric.optimum_description})."
    if entrants.baseline:
        caption += f" The baseline is {entrants.baseline}."
    table = replace(
        build_table_from_columns(name, caption, standings, columns),
        notes=[*filter(None, [note, results.timing_caveat[0]])],
    )
    return replace(table, breaks={len(ranked)} if 0 < len(ranked) < len(standings) else set())


def format_comparison_columns(
    metric: Metric, comparisons: pd.DataFrame, other_column: str, other_heading: str
) -> dict[str, Iterable[Any]]:
    """Format paired comparisons. `other_column` has the means that are compared with."""
    format_mean = make_number_formatter(
        [*comparisons["mean"], *comparisons[other_column]], 4, metric.resolution
    )
    format_difference = make_number_formatter(comparisons["difference"], 4, metric.resolution)
    rows = list(comparisons.itertuples())
    return {
        "outcome": [Cell(row.outcome, tone=_OUTCOME_TONES[row.outcome]) for row in rows],
        "difference": [
            format_difference(row.difference) + UNRELIABLE_MARK * (row.statistic == "median") for row in rows
        ],
        "interval": [f"[{format_difference(row.ci_low)}, {format_difference(row.ci_high)}]" for row in rows],
        "mean": [format_mean(row.mean) + format_missing_counts(row.failures) for row in rows],
        other_heading: comparisons[other_column].map(format_mean),
    }


def build_comparison_table(results: Results, board: Leaderboard, label: str, name: str) -> Table:
    names, baseline = results.scenarios.format_names(), board.entrants.baseline
    comparisons = board.comparisons[board.comparisons["method"] == label]
    columns: dict[str, Iterable[Any]] = {"scenario": [names[index] for index in comparisons["scenario"]]}
    if not baseline:
        columns["best competitor"] = comparisons["rival"]
    key_column_count = len(columns)
    columns |= format_comparison_columns(board.metric, comparisons, "rival_mean", "competitor's mean")
    if comparisons[board.ratio_column].notna().any():
        columns[board.ratio_column.replace("_", " ")] = format_column(comparisons[board.ratio_column], 2)
    caption = (
        f"{label} against {baseline or 'its best competitor'} in each scenario: mean {board.metric.name}."
    )
    if (comparisons["statistic"] == "median").any():
        caption += f" {UNRELIABLE_MARK} The median difference, where a mean cannot be trusted."
    frame = results.expand_scenario_columns(comparisons)
    return build_table_from_columns(f"{name}_{label}", caption, frame, columns, key_column_count)


def build_ranking_tables(results: Results, board: Leaderboard, name: str) -> list[Table]:
    """Return the standings table, followed by the table of paired comparisons of each featured method."""
    comparison_tables = [
        build_comparison_table(results, board, label, name) for label in _select_featured_methods(board)
    ]
    return [_build_standings_table(results, board, name), *comparison_tables]


def select_terminal_tables(board: Leaderboard, standings: Table, *comparison_tables: Table) -> list[Table]:
    """Select the tables of a leaderboard that the terminal shows."""
    rows = [row for row in standings.rows if row[0].text not in board.entrants.unranked_labels]
    standings = replace(standings, rows=rows)
    if len(comparison_tables) == 1 and len(comparison_tables[0].rows) <= 15:
        return [comparison_tables[0].drop_columns("mean", "competitor's mean", "ratio to best"), standings]
    return [standings]


def _draw_ratio_heat_map(results: Results, board: Leaderboard, figure: Figure) -> None:
    methods = [label for label in board.standings["method"] if label not in board.entrants.unranked_labels]
    grid, ratios_to_best, failures = (
        board.comparisons.pivot(index="scenario", columns="method", values=column)[methods].iloc[
            :_MAX_PLOTTED_SCENARIOS
        ]
        for column in (board.ratio_column, "ratio_to_best", "failures")
    )
    is_best, names = ((ratios_to_best == 1) & (failures == 0)).to_numpy(), results.scenarios.format_names()
    labels = [
        textwrap.wrap(name, _MAX_LABEL_WIDTH)
        for name in shorten_labels([names[index] for index in grid.index], 120)
    ]
    max_line_length = max((len(line) for label in labels for line in label), default=0)
    max_line_count = max(1, *map(len, labels))
    # Widen the figure so that every cell fits its number.
    width = max(PAGE_WIDTH, 0.5 + 0.06 * max_line_length + 0.3 * grid.shape[1])
    figure.set_size_inches(width, 0.9 + (0.07 + 0.12 * max_line_count) * len(grid))
    axes = figure.subplots()
    if board.entrants.baseline:
        axes.imshow(grid.clip(1 / 5, 5), norm=LogNorm(1 / 7, 7), cmap="RdBu_r", aspect="auto")
    else:
        axes.imshow(grid.clip(1, 5), norm=LogNorm(1, 7), cmap="OrRd", aspect="auto")
    for (row, column), ratio in np.ndenumerate(grid.to_numpy()):
        text = format_number(ratio, 2 if ratio < 10 else 0) if not ratio >= 1e4 else f"{ratio:.0e}"
        is_dark = ratio > 3.5 or (board.entrants.baseline and ratio < 1 / 3.5)
        style = {
            "color": "white" if is_dark else "black",
            "weight": "bold" if is_best[row, column] else "normal",
        }
        axes.text(column, row, text, style, ha="center", va="center", fontsize=6.5)
    axes.set_xticks(
        range(grid.shape[1]),
        map(escape_mathtext, grid.columns),
        rotation=40,
        ha="left",
        rotation_mode="anchor",
    )
    axes.set_yticks(range(len(grid)), ["\n".join(label) for label in labels], fontsize=7, linespacing=1)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)


def build_ratio_plots(results: Results, boards: dict[str, Leaderboard]) -> Iterator[Plot]:
    for name, board in boards.items():
        reference = board.entrants.baseline or "the best method"
        caption = (
            f"Mean {board.metric.name} as a multiple of {reference}'s in each scenario. The best is bold."
        )
        if any(ranking.statistic == "median" for ranking in board.rankings):
            caption += " Medians are used where the mean cannot be trusted."
        if len(results.scenarios) > _MAX_PLOTTED_SCENARIOS:
            caption += f" The first {_MAX_PLOTTED_SCENARIOS} scenarios."
        if board.score_column == "mean_ratio":
            yield Plot(name, caption, partial(_draw_ratio_heat_map, results, board))
