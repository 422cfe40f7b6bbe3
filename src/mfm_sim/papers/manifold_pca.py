"""Artefacts of the Manifold PCA paper that any study can add to its report.

These are its tables and figure, the comparison with its published values, the agreement by iteration limit of
MPCA_F and MER_F, and fitted convergence rates against the bounds of its two theorems on the loadings.
"""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfm_sim.config.catalog import EXPERIMENTS_DIRECTORY, Settings
from mfm_sim.config.yaml_io import coerce_scalars, read_yaml
from mfm_sim.estimators._iteration import MAX_ITER
from mfm_sim.metrics import statistics
from mfm_sim.plugins.component import to_canonical_json
from mfm_sim.reporting.layout.figures import draw_panels
from mfm_sim.reporting.layout.labels import DisplayNames
from mfm_sim.reporting.layout.plots import Panel, build_series
from mfm_sim.reporting.layout.selection import KeyedCell, arrange_table
from mfm_sim.reporting.layout.specs import FigureLayout, Layouts, TableLayout, parse_layouts
from mfm_sim.reporting.published.comparison import Comparison, compare_with_published
from mfm_sim.reporting.published.reader import read_published_lines
from mfm_sim.reporting.published.significance import AGREES
from mfm_sim.reporting.published.verdict import build_discrepancy_items, summarize_comparison
from mfm_sim.reporting.render.figure import Plot, escape_mathtext
from mfm_sim.reporting.render.html import Note, Section
from mfm_sim.reporting.render.table import (
    Cell,
    Table,
    build_table_from_columns,
    format_number,
    format_plain,
    make_cells,
)
from mfm_sim.reporting.study_report import ReportContents, build_layout_contents
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample
from mfm_sim.results.scenarios import MethodInScenario
from mfm_sim.storage.manifest import ScenarioRecord

_EXPERIMENT_PATH = EXPERIMENTS_DIRECTORY / "li_he_kong_zhang.yaml"

# Keyed by identity, since a name is not sufficient: `pe` with other settings is not the paper's PE.
PAPER_METHODS = {
    'MPCA{"norm": "operator"}': "mpca_op",
    "MPCA{}": "mpca_f",
    'AlphaPCA{"alpha": -1}': "2d2_pca",
    "PE{}": "pe",
    'mer_op{"r_max": 8}': "mer_op",
    'mer_f{"r_max": 8}': "mer_f",
    'alpha_er{"alpha": -1, "r_max": 8}': "2d2_er",
    'iter_er{"r_max": 8}': "iter_er",
}
_PAPER_NOISES = {
    "Gaussian{}": "gaussian",
    "StudentT{}": "t3",
    'StudentT{"df": 1}': "t1",
    "Stable{}": "stable",
    "SkewedT{}": "skewed_t3",
}
_DEFAULT_MODEL_PARAMS = {"p": 20, "q": 20, "noise_scale": 1.0}


@cache
def load_paper_layouts() -> Layouts:
    return parse_layouts(coerce_scalars(read_yaml(_EXPERIMENT_PATH)))


@cache
def load_published_values() -> Settings:
    """Return the experiment's `published` settings with the parsed records, keyed as in summary.csv."""
    published = coerce_scalars(read_yaml(_EXPERIMENT_PATH))["published"]
    lines, _ = read_published_lines(
        EXPERIMENTS_DIRECTORY / published["file"], ["noise", *(f"dgp.{key}" for key in _DEFAULT_MODEL_PARAMS)]
    )
    for line in lines:
        line["keys"] = {key.removeprefix("dgp."): value for key, value in line["keys"].items()}
    return published | {"source": "the paper", "lines": lines}


def match_paper_scenario(scenario: ScenarioRecord) -> Settings | None:
    """Return the scenario's noise, p, q and noise_scale, or None if any other setting is not the paper's."""
    keys = {key: scenario.model.params.get(key) for key in _DEFAULT_MODEL_PARAMS}
    changed = {key: value for key, value in keys.items() if value != _DEFAULT_MODEL_PARAMS[key]}
    noise = scenario.noise.identity
    if (
        noise in _PAPER_NOISES
        and scenario.center == "none"
        and scenario.identity == f"PaperModel{to_canonical_json(changed)} {noise}"
    ):
        return {"noise": _PAPER_NOISES[noise]} | keys
    return None


def compare_with_paper(results: Results, identities: Mapping[str, str] | None = None) -> Comparison:
    """Compare the results with the paper's cells that the study covers.

    `identities` overrides the method identity of each label.
    """
    runs, covered = [], []
    for index, scenario in enumerate(results.manifest.scenarios):
        if not (keys := match_paper_scenario(scenario)):
            continue
        covered.append(keys)
        for method in scenario.methods:
            if name := PAPER_METHODS.get((identities or {}).get(method.label, method.identity)):
                runs.append(
                    MethodInScenario(
                        index, method.label, name, method.role, keys | {"seed": scenario.seed}, (name,)
                    )
                )
    records = [record for record in load_published_values()["lines"] if record["keys"] in covered]
    requested_records = [
        record for record in records if f"table{record['labels']['table']}" in results.config.artefacts
    ]
    records = (
        requested_records or records or load_published_values()["lines"][:1]
    )  # defines the columns if empty
    # Two labels may map to one method of the paper, and each is compared.
    comparison = compare_with_published(
        results, load_published_values() | {"lines": records}, runs, allow_multiple_matches=True
    )
    types = {key: type(value) for key, value in _DEFAULT_MODEL_PARAMS.items()} | {"seed": int}
    cells = comparison.cells[comparison.cells["label"].notna()].astype(types)
    cells = cells.sort_values("table", kind="stable", ignore_index=True)
    return replace(comparison, cells=cells, keys=[key for key in comparison.keys if key != "line"])


def _split_max_iter(identity: str) -> tuple[str, int]:
    name, brace, rest = identity.partition("{")
    settings = json.loads(brace + rest[: rest.rindex("}") + 1])
    max_iter = settings.pop("max_iter", MAX_ITER)
    return name + to_canonical_json(settings), max_iter


def build_early_stopping_table(results: Results) -> Table | None:
    identities, max_iters = {}, {}
    for label, method in results.methods.items():
        identities[label], max_iters[label] = _split_max_iter(method.identity)
    compared = compare_with_paper(results, identities).tested_cells
    if compared.empty:
        return None
    compared = compared.assign(
        cap=compared["label"].map(max_iters),
        agrees=compared["verdict"] == AGREES,
        square=compared["z"] ** 2,
    )
    frame = compared.groupby(["method", "cap"], as_index=False).agg(
        comparable=("agrees", "size"), agreeing=("agrees", "sum"), mean_squared_z=("square", "mean")
    )
    columns = {"method": frame["method"], "cap": frame["cap"], "cells": frame["comparable"]}
    columns |= {
        "not differing": frame["agreeing"],
        "mean squared z": frame["mean_squared_z"].map("{:.2f}".format),
    }
    caption = (
        "Published cells that do not differ at each iteration cap. By chance the mean squared z is near 1."
    )
    return build_table_from_columns("early_stopping", caption, frame, columns, key_column_count=2)


# The exponent of each variable's term in the bound on the squared error; 0 where it has no term.
_BOUND_EXPONENTS = {
    ("mpca_op", "row_distance"): {"T": -1, "p": -0.5, "q": -0.5},
    ("mpca_op", "col_distance"): {"T": -1, "p": -0.5, "q": -0.5},
    ("mpca_f", "row_distance"): {"T": -1, "p": 0, "q": -0.5},
    ("mpca_f", "col_distance"): {"T": -1, "p": -0.5, "q": 0},
}
_RATE_METRICS = ("row_distance", "col_distance")


class SizeSweep(NamedTuple):
    """Scenarios that differ in only one of T, p and q."""

    variable: str
    setting: str
    sizes: pd.Series  # by scenario


def _find_size_sweeps(results: Results) -> Iterator[SizeSweep]:
    table = results.scenarios.table
    varying = [column for column in table if table[column].nunique(dropna=False) > 1]
    for variable in ("T", "p", "q"):
        settings = pd.Series(
            results.scenarios.format_names([column for column in varying if column != variable])
        )
        for setting, sizes in table[variable].groupby(settings, sort=False):
            if len(sizes) >= 3:
                yield SizeSweep(variable, str(setting), sizes.sort_values())


def _collect_squared_errors(
    results: Results, sweep: SizeSweep, label: str, metric: str
) -> list[MetricSample]:
    return [
        replace(sample, values=sample.values**2, keys={"method": label, sweep.variable: size})
        for scenario_index, size in sweep.sizes.items()
        if (sample := results.samples.get((scenario_index, label, metric))) and sample.mean.n
    ]


def _compute_slope_weights(sizes: np.ndarray) -> np.ndarray:
    """Return each point's weight in the least-squares slope against the logs of the sizes."""
    centred = np.log(sizes) - np.log(sizes).mean()
    return centred / (centred @ centred)


def fit_log_log_slope(
    sizes: np.ndarray, means: np.ndarray, standard_errors: np.ndarray
) -> tuple[float, float]:
    """Return the least-squares slope, and the error that the means' `standard_errors` propagate to it."""
    weights = _compute_slope_weights(sizes)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(weights @ np.log(means)), float(np.linalg.norm(weights * standard_errors / means))


def _compute_paired_slope_error(sizes: np.ndarray, samples: list[MetricSample]) -> float:
    """Return the slope's standard error under common random numbers across sizes."""
    relative = pd.concat([sample.values / sample.mean.value for sample in samples], axis=1).dropna()
    return statistics.estimate_mean(relative.to_numpy() @ _compute_slope_weights(sizes)).standard_error


def fit_convergence_rates(results: Results) -> pd.DataFrame:
    rows = []
    for sweep in _find_size_sweeps(results):
        for metric in _RATE_METRICS:
            for label in results.list_labels("estimator"):
                samples = _collect_squared_errors(results, sweep, label, metric)
                means = [sample.mean[:2] for sample in samples]
                slope = np.nan, np.nan
                if len(means) == len(sweep.sizes):
                    slope = fit_log_log_slope(
                        sweep.sizes.to_numpy(float), *map(np.array, zip(*means, strict=True))
                    )
                    if results.config.common_draws:
                        slope = slope[0], _compute_paired_slope_error(sweep.sizes.to_numpy(float), samples)
                bounds = _BOUND_EXPONENTS.get(
                    (PAPER_METHODS.get(results.methods[label].identity, ""), metric), {}
                )
                rows.append(
                    (sweep.variable, sweep.setting, metric, label, *slope, bounds.get(sweep.variable, np.nan))
                )
    return pd.DataFrame(rows, columns=["variable", "setting", "metric", "method", "slope", "se", "bound"])


def build_rates_table(fitted: pd.DataFrame) -> Table:
    entries = []
    for row in fitted.to_dict("records"):
        bound = f" vs {format_plain(row['bound'])}" if pd.notna(row["bound"]) else ""
        entries.append(
            KeyedCell(row, Cell(f"{format_number(row['slope'], 2)} ({format_number(row['se'], 2)}){bound}"))
        )
    notes = [
        "After vs: the exponent of that variable's term in the paper's bound on the squared error, which is "
        "1/T + 1/sqrt(p) + 1/sqrt(q) for MPCA_op, and for MPCA_F 1/T + 1/sqrt(q) on rows and 1/T + "
        "1/sqrt(p) on columns. "
        "These are upper bounds and sums: a steeper slope is allowed, and so is a flatter one where "
        "another term dominates."
    ]
    caption = "Log-log slope of the mean squared distance (Monte Carlo standard error)."
    names = DisplayNames({"variable": Cell("against"), "setting": Cell("with")})
    rows = ["variable", "setting", "metric"]
    layout = TableLayout(name="rates", caption=Cell(caption), rows=rows, columns=["method"], names=names)
    return arrange_table(entries, replace(layout, notes=make_cells(*notes), repeats=True), fitted)


def describe_rates(fitted: pd.DataFrame) -> list[str]:
    bounded = fitted[(fitted["variable"] == "T") & fitted["bound"].notna()]
    return [
        f"The squared error of {label} falls like T^{slope_values.min():.2f} to T^{slope_values.max():.2f}; "
        "the paper's bound has the term 1/T."
        for label, slope_values in bounded.groupby("method", sort=False)["slope"]
    ]


def build_rates_plots(results: Results) -> Iterator[Plot]:
    sweeps, labels = list(_find_size_sweeps(results)), results.list_labels("estimator")
    settings_by_variable = {
        variable: [sweep.setting for sweep in sweeps if sweep.variable == variable] for variable in "Tpq"
    }
    sweeps.sort(key=lambda sweep: settings_by_variable[sweep.variable].index(sweep.setting))
    for metric in _RATE_METRICS:
        panels, names = [], DisplayNames({metric: Cell(f"mean squared {metric}")})
        for sweep in sweeps:
            layout = FigureLayout(name="", kind="line", metric=metric, x=sweep.variable, log=["x", "y"])
            samples = [
                sample
                for label in labels
                for sample in _collect_squared_errors(results, sweep, label, metric)
            ]
            if samples:
                panels.append(
                    Panel(
                        escape_mathtext(sweep.setting),
                        layout,
                        names,
                        build_series(results, layout, samples, names),
                        samples,
                    )
                )
        if panels:
            yield Plot(
                f"rates_{metric}",
                f"Mean squared {metric}, on log scales.",
                partial(draw_panels, panels, None),
            )


def list_artefacts() -> list[str]:
    layouts = load_paper_layouts()
    return [*(layout.name for layout in [*layouts.tables, *layouts.figures]), "rates", "early_stopping"]


def _build_paper_contents(
    results: Results, artefact_names: Collection[str], comparison: Comparison
) -> ReportContents:
    layouts, names = load_paper_layouts(), parse_layouts(results.manifest.layouts).names
    tables = [table for table in layouts.tables if table.name in artefact_names]
    figures = [figure for figure in layouts.figures if figure.name in artefact_names]
    return build_layout_contents(results, Layouts(tables, figures, layouts.names | names), comparison)


def add_artefacts(contents: ReportContents, results: Results) -> None:
    """Add the config's `artefacts` and the comparison. A partial grid fills only some tables."""
    requested, comparison = results.config.artefacts, compare_with_paper(results)
    paper_contents = _build_paper_contents(results, requested, comparison)
    if "rates" in requested and len(fitted := fit_convergence_rates(results)):
        contents.conclusions += describe_rates(fitted)
        paper_contents.tables.append(build_rates_table(fitted))
        paper_contents.plots += build_rates_plots(results)
    if "early_stopping" in requested and (table := build_early_stopping_table(results)):
        paper_contents.tables.append(table)
        contents.notes.append(Note("The comparison uses the methods with the default iteration limit."))
    contents.tables += paper_contents.tables
    contents.plots += paper_contents.plots
    if contents.comparison:  # The study's own `published` values take precedence over the paper's.
        return
    contents.comparison = comparison
    if comparison.cells.empty:
        return
    section = Section("Comparison with the paper", build_discrepancy_items(results, comparison))
    contents.sections.append(section)
    if set(requested) - {"rates"}:
        contents.add_comparison_summary(results, comparison)
    else:  # The study only overlaps the paper's grid.
        messages, notes = summarize_comparison(results, comparison)
        section.items = [item for item in section.items if not isinstance(item, Plot)]
        section.items[:0] = [
            " ".join(messages),
            *(f"{note.full_text or note.line} {note.detail}" for note in notes),
        ]
    if not paper_contents.tables and comparison.cells["scenario"].nunique() == len(results.scenarios):
        covered_tables = [f"table{table_number}" for table_number in comparison.cells["table"].unique()]
        contents.appendix = _build_paper_contents(results, covered_tables, comparison).tables
