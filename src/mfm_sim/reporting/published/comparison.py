"""Comparison of published and simulated values: by line, by method and metric, and by best method."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfm_sim.config.catalog import Settings
from mfm_sim.metrics import statistics
from mfm_sim.metrics.registry import LOWEST, UNRANKED, Metric
from mfm_sim.reporting.layout.labels import to_token
from mfm_sim.reporting.layout.selection import matches_filter
from mfm_sim.reporting.published.reader import is_single_cell, match_lines_to_runs
from mfm_sim.reporting.published.significance import (
    AGREES,
    DIFFERS,
    MAX_Z,
    AgreementResult,
    PublishedValue,
    assess_agreement,
    is_within_bounds,
)
from mfm_sim.results.ranking import ScenarioRanking, subtract_with_tolerance
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample, SampleKey
from mfm_sim.results.scenarios import MethodInScenario

NO_MEAN, UNMATCHED, AMBIGUOUS = "no finite mean", "matches no cell", "matches several cells"
NOT_TESTABLE = "allows no verdict"

RESULT_COLUMNS = [
    "n",
    "ours",
    "ours_sd",
    "ours_median",
    "theirs",
    "theirs_sd",
    "z",
    "verdict",
    "margin",
    "conclusive",
]
CELL_COLUMNS = ["scenario", "label", "metric", "statistic", "relative_to"]  # identify a simulated value
_INTERNAL_COLUMNS = [
    "scenario",
    "label",
    "statistic",
    "relative_to",
    "theirs_se",
    "inconclusive_reason",
    "group_z",
    "skewness",
    "is_share",
    "draws",
]
_LEGACY_LINE_DEFAULTS = {"statistic": "mean", "relative_to": "", "se": None}  # absent in store format 3
_MAX_SCENARIO_Z = 4  # the largest |z| that one scenario contributes to its group

PublishedByCell = dict[tuple[SampleKey, str, str], Any]
"""The published lines by sample key, statistic and `relative_to` method."""


def assess_group_agreement(lines: pd.DataFrame) -> Settings:
    """Test a group of lines. Lines based on the same random draws count as one; the other z are summed."""
    z = lines.groupby("draws")["group_z"].mean().clip(-_MAX_SCENARIO_Z, _MAX_SCENARIO_Z)
    # Skewness shifts every cell's z in the same direction by up to this much, which must not accumulate.
    allowance = abs((lines["skewness"] / np.sqrt(lines["n"])).mean()) * (1 - 1 / len(z))
    total = np.sign(z.mean()) * max(abs(z.mean()) - allowance, 0) * np.sqrt(len(z)) + 0.0  # never -0.0
    ratios = lines["ours"] / lines["theirs"]
    ratio = np.exp(np.log(ratios[np.isfinite(ratios) & (ratios > 0)]).mean())
    return {
        "cells": len(lines),
        "ratio": ratio,
        "z": total,
        "verdict": AGREES if abs(total) <= MAX_Z else DIFFERS,
    }


@dataclass(frozen=True)
class Comparison:
    cells: pd.DataFrame
    """A row for each line. `scenario` and `label` point into the results."""
    keys: list[str]
    """The columns that identify the cell of a row."""
    source: str
    replications: int | None
    missing_value_lines: list[int]
    """The numbers of the lines that have no value."""

    @property
    def public_frame(self) -> pd.DataFrame:
        return self.cells[[*self.keys, *RESULT_COLUMNS]]

    @property
    def tested_cells(self) -> pd.DataFrame:
        return self.cells[self.cells["verdict"].isin([AGREES, DIFFERS])]

    @cached_property
    def groups(self) -> pd.DataFrame:
        """The joint test of all cells of each method and metric. Only cells with a reliable z count."""
        reliable_cells = self.cells[self.cells["group_z"].notna()]
        rows = [
            {"method": method, "metric": metric} | assess_group_agreement(lines)
            for (method, metric), lines in reliable_cells.groupby(["method", "metric"], sort=False)
        ]
        return pd.DataFrame(rows, columns=["method", "metric", "cells", "ratio", "z", "verdict"])

    @cached_property
    def lines_by_cell(self) -> PublishedByCell:
        """The published line for each simulated cell. Of two lines for a cell, the larger |z| is kept."""
        matched = self.cells.loc[self.cells["label"].notna(), [*CELL_COLUMNS, *RESULT_COLUMNS]].sort_values(
            "z", key=abs
        )
        return {
            ((int(row.scenario), row.label, row.metric), row.statistic, row.relative_to): row
            for row in matched.itertuples()
        }


def _make_published_value(line: Settings, sample: MetricSample, replications: int | None) -> PublishedValue:
    decimals, rounding = line["decimals"], 0.5 * 10.0 ** -line["decimals"]
    # 0.93 of 100 runs is exact, and a bare 0 or 1 is not treated as rounded by up to 0.5.
    is_exact = decimals <= 0 or (replications and 10**decimals % replications == 0)
    if sample.metric.is_proportion and line["statistic"] == "mean" and is_exact:
        rounding = 0.0
    return PublishedValue(line["value"], replications, rounding, line["statistic"], line["sd"], line["se"])


def _build_published_fields(line: Settings) -> Settings:
    labels = {name: int(text) if text.isdecimal() else text for name, text in line["labels"].items()}
    keys = {key: to_token(value) if isinstance(value, list) else value for key, value in line["keys"].items()}
    cell = {key: line[key] for key in ("line", "method", "metric", "statistic", "relative_to")}
    numbers = {"theirs": line["value"], "theirs_sd": line["sd"], "theirs_se": line["se"]}
    return labels | keys | cell | numbers | {"n": 0, "conclusive": False, "is_share": False}


def _build_simulated_fields(
    results: Results, published: Settings, line: Settings, run: MethodInScenario, sample: MetricSample
) -> Settings:
    reference, summary = (
        _make_published_value(line, sample, published["replications"]),
        sample.to_summary_row(),
    )
    keys = run.settings | {"method": run.label, "metric": line["metric"]}
    key_variants = keys, keys | {"method": results.methods[run.label].shown_as}
    has_no_mean = any(
        matches_filter(variant, where) for where in published["no_mean"] for variant in key_variants
    )
    if sample.unrankable_reason:
        result = AgreementResult(np.nan, NOT_TESTABLE, np.nan, sample.unrankable_reason)
    elif (
        has_no_mean and reference.statistic in ("mean", "sd", "rmse") and is_within_bounds(sample, reference)
    ):
        result = AgreementResult(np.nan, NO_MEAN, np.nan, NO_MEAN)
    else:
        result = assess_agreement(sample, reference)
    scenario = results.manifest.scenarios[run.scenario_index]
    return {
        "z": result.z,
        "verdict": result.verdict,
        "margin": result.margin,
        "inconclusive_reason": result.inconclusive_reason,
        "group_z": result.group_z,
        "scenario": run.scenario_index,
        "label": run.label,
        "seed": run.settings["seed"],
        "method": line["method"] or results.methods[run.label].shown_as,
        "n": summary["n"],
        "ours": sample.get_statistic(reference.statistic).value,
        "ours_sd": summary["sd"],
        "ours_median": summary["median"],
        "skewness": statistics.compute_skewness(sample.values),
        "conclusive": not result.inconclusive_reason,
        "is_share": sample.metric.is_proportion,
        "draws": f"{'' if results.config.common_draws else scenario.identity} {scenario.seed}",
    }


def compare_with_published(
    results: Results, published: Settings, runs: list[MethodInScenario], allow_multiple_matches: bool = False
) -> Comparison:
    """Compare the published lines with the results.

    `published` has the `source`, its `lines`, their `replications`, and the filters in `no_mean`.
    """
    lines, rows = [_LEGACY_LINE_DEFAULTS | line for line in published["lines"]], []
    for line, matching_runs in match_lines_to_runs(lines, runs):
        sample_keys = ((run.scenario_index, run.label, line["metric"]) for run in matching_runs)
        samples = [results.get_sample(sample_key, line["relative_to"] or None) for sample_key in sample_keys]
        pairs = [(run, sample) for run, sample in zip(matching_runs, samples, strict=True) if sample]
        if pairs and (allow_multiple_matches or is_single_cell([run for run, _ in pairs])):
            rows += [
                _build_published_fields(line) | _build_simulated_fields(results, published, line, *pair)
                for pair in pairs
            ]
        else:
            rows.append(_build_published_fields(line) | {"verdict": AMBIGUOUS if pairs else UNMATCHED})

    keys = list(dict.fromkeys(["line", *lines[0]["labels"], "seed", *lines[0]["keys"], "method", "metric"]))
    cells = pd.DataFrame(rows, columns=[*keys, *RESULT_COLUMNS, *_INTERNAL_COLUMNS])
    if "seed" not in lines[0]["keys"] and cells["seed"].nunique() < 2:
        keys.remove("seed")
    keys += [
        key
        for key in ("statistic", "relative_to")
        if any(line[key] != _LEGACY_LINE_DEFAULTS[key] for line in lines)
    ]
    float_columns = ["ours", "ours_sd", "ours_median", "theirs", "theirs_sd", "theirs_se", "z", "margin"]
    cells = cells.astype(dict.fromkeys(float_columns, float))
    return Comparison(
        cells, keys, published["source"], published["replications"], published.get("unprinted", [])
    )


class Ranking(NamedTuple):
    """The best methods of one scenario on one metric. Tied methods share the first rank."""

    scenario: int
    metric: str
    statistic: str
    published_best: list[str]
    simulated_best: list[str]

    @property
    def has_same_best(self) -> bool:
        return bool({*self.published_best} & {*self.simulated_best})


def _get_directed_metric(metric: Metric, statistic: str) -> Metric | None:
    """Return `metric` with the direction of `statistic`, or None if that has no direction."""
    if statistic == "rmse" and metric.best in (0, LOWEST):
        return Metric(metric.name, best=LOWEST)
    return None if statistic in ("sd", "rmse") or metric.best == UNRANKED else metric


def _find_best_methods(metric: Metric, values: list[tuple[str, float]]) -> list[str]:
    losses = [(label, metric.compute_loss(value)) for label, value in values]
    lowest = min(loss for _, loss in losses)
    return list(
        dict.fromkeys(label for label, loss in losses if not subtract_with_tolerance(metric, loss, lowest))
    )


def compute_rankings(results: Results, comparison: Comparison) -> list[Ranking]:
    """Return a ranking for each scenario and directed metric in which at least two methods were compared."""
    groups, scenario_rankings = defaultdict(list), []
    for line in comparison.tested_cells.dropna(subset="ours")[
        [*CELL_COLUMNS, "method", "ours", "theirs"]
    ].itertuples():
        if not results.methods[line.label].is_oracle:
            groups[int(line.scenario), line.metric, line.statistic, line.relative_to].append(line)
    for (scenario, name, statistic, _), lines in groups.items():
        metric = _get_directed_metric(results.get_metric(name), statistic)
        if metric and len({line.method for line in lines}) > 1:
            published_best = _find_best_methods(metric, [(line.label, line.theirs) for line in lines])
            simulated_best = _find_best_methods(metric, [(line.label, line.ours) for line in lines])
            scenario_rankings.append(Ranking(scenario, name, statistic, published_best, simulated_best))
    return scenario_rankings


def is_lead_significant(results: Results, ranking: Ranking) -> bool | None:
    """Return whether the simulated best significantly beats the published one; None if no test applies."""
    if ranking.statistic not in ("mean", "median"):
        return None
    simulated_best, *published_best = (
        results.samples[ranking.scenario, label, ranking.metric]
        for label in (ranking.simulated_best[0], *ranking.published_best)
    )
    scenario_ranking = ScenarioRanking([simulated_best, *published_best])
    return all(scenario_ranking.compare_pair(simulated_best, other).sign > 0 for other in published_best)


def compute_median_differences(comparison: Comparison) -> tuple[float, float]:
    """Return the median relative difference of non-proportions, and absolute difference of proportions."""
    cells = comparison.tested_cells
    proportions, others = cells[cells["is_share"]], cells[~cells["is_share"] & (cells["theirs"] != 0)]
    diffs = (others["ours"] / others["theirs"] - 1).abs(), (proportions["ours"] - proportions["theirs"]).abs()
    relative, absolute = (float(diff.median()) if diff.notna().any() else np.nan for diff in diffs)
    return relative, absolute
