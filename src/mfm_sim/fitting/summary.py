"""The text summary of a fit in four sections, and the composition and backtest results of its forecast."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfm_sim._text import pluralize
from mfm_sim.fitting.forecast_combination import NO_CHANGE, Backtest, ForecastCombination, SeriesGroup
from mfm_sim.fitting.forecaster import BASELINE_FORECASTERS
from mfm_sim.linalg.arrays import Array

INPUT_TITLE, STEPS_TITLE, FINDINGS_TITLE, ALERTS_TITLE = (
    "What was read",
    "What was done",
    "What was found",
    "What to beware of",
)


class CaptionedTable(NamedTuple):
    """A small table with labelled rows, shown among the findings."""

    caption: str
    table: pd.DataFrame


SummarySections = dict[str, list[str | CaptionedTable]]


def format_sections(sections: SummarySections) -> str:
    blocks = []
    for title, items in sections.items():
        lines = []
        for item in items:
            if isinstance(item, str):
                lines.append(item)
            else:
                table = item.table.to_string(float_format="{:.2f}".format, na_rep="")
                lines += [item.caption, *(f"  {line}" for line in table.splitlines())]
        blocks.append("\n  ".join([title, *lines]))
    return "\n\n".join(blocks)


FINAL_FORECAST_COLUMN, BAND_COVERAGE_COLUMN = "forecast as written", "share inside its band"
_MAX_ERROR_RATIO = 1.05


def _get_late_coverage(combination: ForecastCombination) -> Array:
    """Return the coverage at the later half of the origins, whose bands, like the final, use most errors."""
    return combination.is_covered[:, combination.is_covered.shape[1] // 2 :]


def build_comparison_table(backtest: Backtest, combination: ForecastCombination) -> pd.DataFrame:
    """Return each forecast's relative RMSE and the band coverage by step; empty if nothing was scored."""
    actual, scale = backtest.actual_values, np.nanmax(np.abs(backtest.task.values))
    is_scored, steps = ~np.isnan(actual), pd.RangeIndex(1, len(actual) + 1, name="step")
    if not is_scored[0].any():
        return pd.DataFrame()
    squares = {
        name: (np.where(is_scored, (actual - forecasts) / scale, 0) ** 2).sum(axis=(1, 2, 3))
        for name, forecasts in (
            backtest.forecasts | {FINAL_FORECAST_COLUMN: combination.backtest_forecasts}
        ).items()
    }
    table = pd.DataFrame(squares, steps) ** 0.5
    table = table.div(table["mean"], axis=0)
    table[BAND_COVERAGE_COLUMN] = pd.DataFrame(
        _get_late_coverage(combination).reshape(len(steps), -1), steps
    ).mean(axis=1)
    return table


def format_comparison_caption(backtest: Backtest) -> str:
    return (
        f"Root mean squared errors from {pluralize(len(backtest.task.origins), 'past origin')} by step, as "
        "multiples of the mean's. The band coverage is that at the later half of the origins."
    )


def _format_weights(group: SeriesGroup) -> str:
    if len(group.weights) == 1:
        return f"the {next(iter(group.weights))} alone"
    parts = [f"{weight:.0%} the {name}" for name, weight in group.weights.items()]
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def describe_weights(combination: ForecastCombination) -> Iterator[str]:
    for group in combination.groups:
        prefix = "It is"
        if len(combination.groups) > 1:
            preposition = "with" if group.has_trend else "without"
            prefix = f"For the {group.member_mask.sum():,} series {preposition} a trend it is"
        yield f"{prefix} {_format_weights(group)}."


def describe_backtest(
    table: pd.DataFrame, combination: ForecastCombination, is_fixed_model: bool
) -> Iterator[str]:
    first_step = table.iloc[0]
    baseline_errors = first_step[[name for name in (*BASELINE_FORECASTERS, NO_CHANGE) if name in table]]
    best_name, origins_text = (
        baseline_errors.idxmin(),
        pluralize(combination.backtest_forecasts.shape[1], "past origin"),
    )
    if baseline_errors[best_name] > 0:
        ratio = first_step[FINAL_FORECAST_COLUMN] / baseline_errors[best_name]
        qualifier = "" if is_fixed_model else ", with weights from earlier errors only"
        yield (
            f"At {origins_text}{qualifier}, its error one step ahead was {ratio:.2f} times that of the best "
            f"baseline, the {best_name}."
        )
        if is_fixed_model and ratio > _MAX_ERROR_RATIO:
            yield "Without --plain-forecast and --residual-ar, past errors choose the forecast."
    late_coverage = _get_late_coverage(combination)
    if n_values := int(np.isfinite(late_coverage).sum()):
        yield (
            f"Bands sized by earlier errors only covered {np.nanmean(late_coverage):.0%} of "
            f"{pluralize(n_values, 'value')} at the later half of the origins."
        )
