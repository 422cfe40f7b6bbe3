"""The summary, notes, tables and scatter plot that report a comparison with published values."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mfm_sim._text import pluralize
from mfm_sim.reporting.layout.plots import REFERENCE_LINE_STYLE
from mfm_sim.reporting.published.comparison import (
    AMBIGUOUS,
    CELL_COLUMNS,
    NO_MEAN,
    NOT_TESTABLE,
    UNMATCHED,
    Comparison,
    Ranking,
    compute_median_differences,
    compute_rankings,
    is_lead_significant,
)
from mfm_sim.reporting.published.reader import make_proportion_error
from mfm_sim.reporting.published.significance import DIFFERS, TOO_FEW_REPLICATIONS, WIDE_MARGIN
from mfm_sim.reporting.render.figure import PAGE_WIDTH, Plot, add_shared_legend, set_log_scale
from mfm_sim.reporting.render.html import Note, SectionItem, make_note_with_names
from mfm_sim.reporting.render.table import build_table_from_columns, format_column, make_number_formatter
from mfm_sim.results.results import Results

SCATTER_FIGURE_NAME = "ours_against_published"
_MAX_LINEAR_RATIO = 30
_MARKER_STYLES: dict[str, dict[str, Any]] = {
    "inconclusive": {"color": "#8A8A8A", "marker": "o", "fillstyle": "none", "markeredgewidth": 0.5},
    "agrees": {"color": "#0072B2", "marker": "o", "markersize": 2.4, "alpha": 0.6, "markeredgewidth": 0},
    "differs": {"color": "#D55E00", "marker": "x", "markersize": 5, "markeredgewidth": 1.2},
}


def _draw_scatter(groups: dict[str, pd.DataFrame], figure: Figure) -> None:
    figure.set_size_inches(PAGE_WIDTH if len(groups) > 1 else 4.2, 3.9)
    for axes, (title, cells) in zip(
        figure.subplots(1, len(groups), squeeze=False)[0], groups.items(), strict=True
    ):
        kinds = np.where(cells["conclusive"], "agrees", "inconclusive")
        kinds = np.where(cells["verdict"] == DIFFERS, "differs", kinds)
        for kind, style in _MARKER_STYLES.items():
            if len(points := cells[kinds == kind]):
                axes.plot(points["theirs"], points["ours"], linestyle="", label=kind, gid="series", **style)
        values = cells[["theirs", "ours"]].to_numpy()
        low, high = values.min(), values.max()
        if low > 0 and high > _MAX_LINEAR_RATIO * low and not cells["is_share"].any():
            set_log_scale(axes, "x", low / 200, high)  # A wider range gives fewer tick labels.
            set_log_scale(axes, "y", low / 200, high)
        axes.plot([low, high], [low, high], zorder=1, **REFERENCE_LINE_STYLE)
        axes.set(title=title if len(groups) > 1 else "", xlabel="published", ylabel="ours", box_aspect=1)
    add_shared_legend(figure)


def build_scatter_plot(comparison: Comparison) -> Plot | None:
    """Build the figure with one point per compared cell. Proportions get a separate panel."""
    cells = comparison.tested_cells[np.isfinite(comparison.tested_cells["ours"])]
    groups = {"errors and other values": cells[~cells["is_share"]], "proportions": cells[cells["is_share"]]}
    groups = {title: group for title, group in groups.items() if len(group)}
    caption = (
        f"Our value against that of {comparison.source}, a point for each cell. They are equal on the line."
    )
    return Plot(SCATTER_FIGURE_NAME, caption, partial(_draw_scatter, groups)) if groups else None


COMPARISON_TABLE_NAMES = ("misses", "unmatched")
_MAX_LISTED_LINES = 10


def _format_line_numbers(numbers: Sequence[int]) -> str:
    text = ", ".join(map(str, numbers[:_MAX_LISTED_LINES])) + (
        " and others" if len(numbers) > _MAX_LISTED_LINES else ""
    )
    return f"line {text}" if len(numbers) == 1 else f"lines {text}"


def _describe_inconclusive_reasons(lines: pd.DataFrame) -> str:
    """Describe why the cells are inconclusive, with one statement per reason."""
    counts = lines["inconclusive_reason"].value_counts()
    return " ".join(f"In {pluralize(count, 'cell')}, {reason}." for reason, count in counts.items())


def _summarize_counts(comparison: Comparison) -> str:
    tested = comparison.tested_cells
    differing, passing = (tested["verdict"] == DIFFERS).sum(), tested[tested["verdict"] != DIFFERS]
    agreeing, inconclusive = passing["conclusive"].sum(), (~passing["conclusive"]).sum()
    return (
        f"{agreeing:,} of {pluralize(len(tested), 'comparable cell')} "
        f"{'agrees' if agreeing == 1 else 'agree'} with {comparison.source}, "
        f"{differing:,} {'differs' if differing == 1 else 'differ'}, and "
        f"{inconclusive:,} {'is' if inconclusive == 1 else 'are'} inconclusive."
    )


def _summarize_rankings(comparison: Comparison, scenario_rankings: list[Ranking]) -> list[str]:
    agreement_count = sum(ranking.has_same_best for ranking in scenario_rankings)
    total = pluralize(len(scenario_rankings), "comparison")
    message = f"We find the same best method as {comparison.source} in {agreement_count:,} of {total}."
    return [message] if scenario_rankings else []


def _summarize_differences(comparison: Comparison) -> list[str]:
    relative, absolute = compute_median_differences(comparison)
    parts = [f"{relative:.1%}"] if pd.notna(relative) else []
    parts += [f"{100 * absolute:.1f} percentage points for proportions"] if pd.notna(absolute) else []
    return (
        [f"The median difference between our values and theirs is {', and '.join(parts)}."] if parts else []
    )


def _iter_count_notes(comparison: Comparison) -> Iterator[Note]:
    tested = comparison.tested_cells
    differing, passing = tested[tested["verdict"] == DIFFERS], tested[tested["verdict"] != DIFFERS]
    inconclusive = passing[~passing["conclusive"]]
    if len(inconclusive):
        line = "A cell is inconclusive if we see no difference, but could have missed a large one."
        detail = (
            f"In comparison.csv, `verdict` is `agrees` in {pluralize(len(passing), 'row')}. "
            f"`conclusive` is True in {len(passing) - len(inconclusive):,} of them, "
            f"and False in the {len(inconclusive):,} inconclusive."
        )
        yield Note(line, f"{detail} {_describe_inconclusive_reasons(inconclusive)}")
    unreliable = differing[~differing["inconclusive_reason"].isin(["", WIDE_MARGIN])]
    if len(unreliable):
        yield Note(
            f"The test is unreliable for {len(unreliable):,} of the cells that differ.",
            _describe_inconclusive_reasons(unreliable),
        )
    if repeats := tested.duplicated(CELL_COLUMNS).sum():
        yield Note(
            f"Some cells are published more than once. The counts include {pluralize(repeats, 'repeat')}."
        )
    if comparison.replications is None and tested["theirs_se"].isna().any():
        yield Note("The test assumes that their replication count equals ours; set published.replications.")
    biased = _find_biased_groups(comparison)
    for direction, groups in (("above", biased[biased["z"] > 0]), ("below", biased[biased["z"] < 0])):
        if pairs := [f"{group.method} ({group.metric})" for group in groups.itertuples()]:
            yield make_note_with_names(
                f"Our values lie systematically {direction} theirs for {{names}}.", pairs
            )


def _find_biased_groups(comparison: Comparison) -> pd.DataFrame:
    groups = comparison.groups
    return groups[(groups["verdict"] == DIFFERS) & (groups["cells"] > 1)]


def _iter_exclusion_notes(comparison: Comparison) -> Iterator[Note]:
    cells, source = comparison.cells, comparison.source
    if no_mean_count := (cells["verdict"] == NO_MEAN).sum():
        yield Note(f"Left out: {pluralize(no_mean_count, 'published cell')} whose mean does not exist.")
    for reason, count in (
        cells.loc[cells["verdict"] == NOT_TESTABLE, "inconclusive_reason"].value_counts().items()
    ):
        yield Note(f"Left out: {pluralize(count, 'cell')}, since {reason}.")
    if count := (cells["verdict"] == TOO_FEW_REPLICATIONS).sum():
        yield Note(f"Left out: {pluralize(count, 'cell')} with too few replications for a standard error.")
    if missing_lines := comparison.missing_value_lines:
        yield Note(f"Left out as not printed: {_format_line_numbers(missing_lines)} of {source}.")
    for kind, target in ((UNMATCHED, "no cell"), (AMBIGUOUS, "several cells")):
        if numbers := list(cells.loc[cells["verdict"] == kind, "line"]):
            yield Note(
                f"Not compared: {pluralize(len(numbers), 'line')} of {source}, matching {target} of this "
                "study; see tables/unmatched.md.",
                f"That is {_format_line_numbers(numbers)}.",
            )


def summarize_comparison(results: Results, comparison: Comparison) -> tuple[list[str], list[Note]]:
    """Return at most three conclusions on the agreement with the published values, and the notes."""
    if comparison.tested_cells.empty:
        return [f"No cell could be compared with {comparison.source}."], list(
            _iter_exclusion_notes(comparison)
        )
    conclusions = [
        *_summarize_rankings(comparison, compute_rankings(results, comparison)),
        _summarize_counts(comparison),
        *_summarize_differences(comparison),
    ]
    return conclusions, [*_iter_count_notes(comparison), *_iter_exclusion_notes(comparison)]


def check_no_percentages(comparison: Comparison) -> None:
    """Raise InputError for a value such as 96.7 if the runs show that its metric is a proportion."""
    proportions = comparison.cells[comparison.cells["is_share"]]
    for line in proportions[proportions["theirs"].between(1, 100, inclusive="right")].itertuples():
        location = f"{comparison.source}: line {line.line}, column value holds {line.theirs:g}"
        raise make_proportion_error(location, f"{line.metric}, which is 0 or 1 in every run,")


def _build_other_best_table(results: Results, comparison: Comparison) -> list[SectionItem]:
    disagreements = [
        ranking for ranking in compute_rankings(results, comparison) if not ranking.has_same_best
    ]
    if not disagreements:
        return []
    names, answers = results.scenarios.format_names(), {True: "yes", False: "no", None: "not tested"}
    frame = pd.DataFrame(
        {
            "scenario": names[ranking.scenario],
            "metric": ranking.metric + ("" if ranking.statistic == "mean" else f" ({ranking.statistic})"),
            "their best": ", ".join(ranking.published_best),
            "our best": ", ".join(ranking.simulated_best),
            "our lead is clear": answers[is_lead_significant(results, ranking)],
        }
        for ranking in disagreements
    )
    caption = (
        "The comparisons in which we find another best method. The last column says whether ours beats "
        "theirs clearly in our own runs."
    )
    return [build_table_from_columns("other_best", caption, frame, dict(frame.items()), key_column_count=2)]


def _build_bias_table(comparison: Comparison) -> list[SectionItem]:
    groups = _find_biased_groups(comparison)
    if groups.empty:
        return []
    columns = dict(groups[["method", "metric", "cells"]].items())
    columns |= {"ours / theirs": format_column(groups["ratio"], 2), "z": map("{:+.1f}".format, groups["z"])}
    caption = "The methods whose cells, taken together, lie on one side of the published ones."
    return [build_table_from_columns("", caption, groups, columns, key_column_count=2)]


def build_discrepancy_items(results: Results, comparison: Comparison) -> list[SectionItem]:
    """Return the scatter plot of all cells, and one table per kind of disagreement."""
    cells, keys = comparison.public_frame, comparison.keys
    tables: list[SectionItem] = [
        *filter(None, [build_scatter_plot(comparison)]),
        *_build_other_best_table(results, comparison),
    ]
    misses = cells[cells["verdict"] == DIFFERS]
    if len(misses):
        columns = dict(misses[keys].items())
        format_value = make_number_formatter([*misses["ours"], *misses["theirs"]], 4)
        columns |= {
            "ours": map(format_value, misses["ours"]),
            "published": map(format_value, misses["theirs"]),
        }
        columns["z"] = map("{:+.1f}".format, misses["z"])
        columns["conclusive"] = misses["conclusive"].map({True: "yes", False: "no"})
        caption = "The cells that differ significantly, with z beyond 3."
        tables.append(build_table_from_columns("misses", caption, misses, columns, len(keys)))
    tables += _build_bias_table(comparison)
    unmatched = cells[cells["verdict"].isin([UNMATCHED, AMBIGUOUS])]
    if len(unmatched):
        columns = dict(unmatched[keys].items()) | {
            "published": unmatched["theirs"],
            "why": unmatched["verdict"],
        }
        caption = f"The lines of {comparison.source} that could not be compared."
        tables.append(build_table_from_columns("unmatched", caption, unmatched, columns, len(keys)))
    return tables
