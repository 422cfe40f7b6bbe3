"""Tables 4 and 5 and Figures 2 and 3 of the paper, compared with the published values."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from mfm_sim.linalg.arrays import Array
from mfm_sim.metrics import statistics
from mfm_sim.papers.manifold_pca import load_paper_layouts
from mfm_sim.reporting.fit_report import draw_factors, draw_series_grid
from mfm_sim.reporting.layout.labels import DisplayNames
from mfm_sim.reporting.layout.selection import KeyedCell, arrange_table
from mfm_sim.reporting.layout.specs import TableLayout
from mfm_sim.reporting.published.significance import AGREES, DIFFERS
from mfm_sim.reporting.render.figure import Plot, to_figure_text
from mfm_sim.reporting.render.html import Note, Report, Section
from mfm_sim.reporting.render.table import Cell, Table, make_cells
from mfm_sim.storage.manifest import Manifest

Findings = dict[str, Any]
ComparedCells = list[tuple[str, str, str, Any, Any]]  # (table, method, cell, estimated, published)

_LOADING_SCALE = 30
_LARGE_LOADING_RATIO = 0.7  # relative to the loading under equal weights
_SORT_NAMES = {"ME": "size", "BM": "book_to_equity"}
# These numbers have no Monte Carlo error, so each table has a tolerance, with its description.
_TOLERANCES = {
    "factor_numbers": (0, "factor-number pairs are equal"),
    "4": (1, "loadings are within 1"),
    "5": (0.01, "rolling means are within 0.01"),
}
_VARIANTS = {
    "whole_period": ("table5", "Imputation and scaling use the whole period, which looks ahead."),
    "no_look_ahead": (
        "table5_no_look_ahead",
        "No look-ahead: missing values are carried forward, and scaling uses only the training window.",
    ),
}
_HEADINGS = {"metric": "Error", "years": "n", "source": "", "factor": "Factor", "variant": "Preprocessing"}


@cache
def read_published_table(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name("published") / f"{name}.csv")


def _load_display_names() -> DisplayNames:
    return load_paper_layouts().names | DisplayNames.from_settings("names", _HEADINGS)


def _get_method_title(label: str) -> Cell:
    return _load_display_names().format_value("method", label)


def align_published_loadings(estimated: Array, reference: Array) -> Array:
    """Permute the columns of `reference` and flip their signs to best match `estimated`."""
    _, order = linear_sum_assignment(np.abs(estimated.T @ reference), maximize=True)
    return reference[:, order] * np.where((estimated * reference[:, order]).sum(axis=0) < 0, -1, 1)


def _select_published_rows(findings: Findings, name: str, label: str) -> pd.DataFrame:
    """Return a method's published rows, if the data, the settings and the method are the paper's."""
    rows, n_factors = read_published_table(name), findings["provenance"]["config"]["n_factors"]
    is_comparable = findings["is_paper"] and (name == "factor_numbers" or n_factors == [1, 2])
    if name == "rolling":
        is_comparable = is_comparable and {row["year"] for row in findings["rolling"]} == set(
            range(1996, 2020)
        )
    return rows[(rows["method"] == findings["paper_names"][label]) & is_comparable]


def _make_table_layout(name: str, caption: str, rows: list[str], column: str, *notes: str) -> TableLayout:
    return TableLayout(
        name=name,
        caption=Cell(caption),
        rows=rows,
        columns=[column],
        names=_load_display_names(),
        notes=[*map(Cell, notes)],
    )


def _build_factor_numbers_table(findings: Findings, compared: ComparedCells) -> Table:
    entries, records = [], []
    for label, (p0, q0) in findings["factor_numbers"].items():
        records.append((label, p0, q0))
        entries.append(KeyedCell({"Method": label, "source": "(p0, q0)"}, Cell(f"({p0}, {q0})")))
        for reference in _select_published_rows(findings, "factor_numbers", label).itertuples():
            entries.append(
                KeyedCell({"Method": label, "source": "published"}, Cell(f"({reference.p0}, {reference.q0})"))
            )
            compared.append(("factor_numbers", label, "p0", p0, reference.p0))
            compared.append(("factor_numbers", label, "q0", q0, reference.q0))
    layout = _make_table_layout("factor_numbers", "Factor numbers on the whole period.", ["Method"], "source")
    return arrange_table(entries, layout, pd.DataFrame(records, columns=["method", "p0", "q0"]))


def _build_loadings_table(
    findings: Findings, fit_index: int, labels: list[str], compared: ComparedCells
) -> Table:
    """Build one half of Table 4, from the loadings at `fit_index` in each stored fit."""
    side = _SORT_NAMES.get(labels[0].rstrip("0123456789"), "column" if fit_index else "row")
    heading, entries, records = side.replace("_", "-").capitalize(), [], []
    for label, fit in findings["fits"].items():
        unit = np.array(fit[fit_index]) / np.sqrt(len(labels))
        reference, source = _select_published_rows(findings, "loadings", label).query("side == @side"), ""
        if len(reference):
            source = "ours"
            aligned = align_published_loadings(
                unit, reference.pivot(index="level", columns="factor", values="loading").to_numpy()
            )
        for (factor, level), loading in np.ndenumerate(unit.T):
            keys, name = {heading: label, "factor": factor + 1, "level": labels[level]}, labels[level]
            scaled = round(_LOADING_SCALE * loading)
            is_large = bool(abs(loading) >= _LARGE_LOADING_RATIO / np.sqrt(len(labels)))
            entries.append(KeyedCell(keys | {"source": source}, Cell(str(scaled), shaded=is_large)))
            records.append((label, side, factor + 1, level + 1, scaled))
            if source:
                entries.append(KeyedCell(keys | {"source": "published"}, Cell(str(aligned[level, factor]))))
                compared.append(("4", label, f"{name} factor {factor + 1}", scaled, aligned[level, factor]))
    frame = pd.DataFrame(records, columns=["method", "side", "factor", "level", "loading"])
    return arrange_table(entries, _make_table_layout("", "", [heading, "factor", "source"], "level"), frame)


def _build_table4(findings: Findings, compared: ComparedCells) -> Table:
    upper = _build_loadings_table(findings, 0, findings["row_labels"], compared)
    lower = _build_loadings_table(findings, 2, findings["col_labels"], compared)
    lines = [upper.header, *upper.rows, lower.header, *lower.rows]
    header, *rows = (line + make_cells(*[""] * (max(map(len, lines)) - len(line))) for line in lines)
    note = (
        "Factors are ordered from the high end of the sort to the low end, and signed so that their large "
        f"loadings are positive; published rows are aligned to that. Marked: at least {_LARGE_LOADING_RATIO} "
        "times an equal weight."
    )
    caption = f"Unit-length loadings after varimax, times {_LOADING_SCALE}."
    frame, breaks = pd.concat([upper.frame, lower.frame]), {len(upper.rows), len(upper.rows) + 1}
    return Table("table4", caption, header, rows, frame, 3, breaks, [note], title="Table 4")


def _pivot_yearly_errors(findings: Findings, variant: str) -> pd.DataFrame:
    """Return the errors, with rows (metric, years, year) and a column for each method."""
    rolling = pd.DataFrame(findings["rolling"]).query("variant == @variant")
    long = rolling.melt(["years", "year", "method"], ["mse", "opmax"], "metric")
    wide = long.pivot(index=["metric", "years", "year"], columns="method", values="value")
    return wide[list(findings["fits"])]


def _build_rolling_table(findings: Findings, variant: str, compared: ComparedCells) -> Table:
    yearly, entries, records = _pivot_yearly_errors(findings, variant), [], []
    all_published = pd.concat({label: _select_published_rows(findings, "rolling", label) for label in yearly})
    all_published = all_published if variant == "whole_period" else all_published[:0]
    for (metric, years), errors in yearly.groupby(["metric", "years"]):
        means, sds = errors.mean(), errors.std(ddof=0)  # the paper's divisor is n
        reference = all_published[(all_published["metric"] == metric) & (all_published["years"] == years)]
        keys = {"metric": metric, "years": years, "source": "ours" if len(reference) else ""}
        for label in yearly:
            cell = Cell(
                f"{means[label]:.4f} ({sds[label]:.4f})", bold=len(means) > 1 and means[label] == means.min()
            )
            entries.append(KeyedCell(keys | {"method": label}, cell))
            records.append((years, label, metric, means[label], sds[label]))
        for (label, _), row in reference.iterrows():
            cell = Cell(f"{row['mean']:.4f} ({row['sd']:.4f})")
            entries.append(KeyedCell(keys | {"method": label, "source": "published"}, cell))
            compared.append(("5", label, f"{metric} n={years}", means[label], row["mean"]))
    name, note = _VARIANTS[variant]
    test_years = yearly.index.get_level_values("year")
    caption = f"Rolling validation, {test_years.min()} to {test_years.max()}, fitted on the n years before"
    layout = _make_table_layout(
        name, f"{caption}: mean (standard deviation).", ["metric", "years", "source"], "method", note
    )
    return arrange_table(
        entries, layout, pd.DataFrame(records, columns=["years", "method", "metric", "mean", "sd"])
    )


def _build_differences_table(findings: Findings, baseline: str) -> Table:
    entries, records = [], []
    for variant in _VARIANTS:
        for (metric, years), errors in _pivot_yearly_errors(findings, variant).groupby(["metric", "years"]):
            keys = {"variant": variant.replace("_", " "), "metric": metric, "years": years}
            for label in errors.columns.drop(baseline):
                difference = statistics.estimate_mean(errors[label] - errors[baseline])
                cell = Cell(
                    f"{difference.value:+.4f} ({difference.standard_error:.4f})", bold=difference.sign != 0
                )
                entries.append(KeyedCell(keys | {"method": label}, cell))
                records.append(
                    (
                        variant,
                        years,
                        label,
                        baseline,
                        metric,
                        difference.value,
                        difference.standard_error,
                        difference.low,
                        difference.high,
                    )
                )
    columns = ["variant", "years", "method", "baseline", "metric", "difference", "se", "ci_low", "ci_high"]
    note = (
        "Bold: the 95% interval excludes zero. The standard errors treat the years as independent, "
        "and there is no correction for making many comparisons."
    )
    caption = (
        f"Each method's error minus that of {_get_method_title(baseline).text}, paired by year: mean "
        "(standard error)."
    )
    layout = _make_table_layout("table5_differences", caption, ["variant", "metric", "years"], "method", note)
    return arrange_table(entries, replace(layout, repeats=True), pd.DataFrame(records, columns=columns))


def _build_figures_section(findings: Findings) -> Section:
    values, times = np.array(findings["series"]), findings["times"]
    plotted_labels = [label for label in findings["fits"] if label in ("mpca_op", "mpca_f")] or list(
        findings["fits"]
    )[:2]
    factors = {label: np.array(findings["fits"][label][1]) for label in plotted_labels}
    series = {
        f"{to_figure_text(_get_method_title(label))}: factor ({i + 1}, {j + 1})": factors[label][:, i, j]
        for i, j in np.ndindex(factors[plotted_labels[0]].shape[1:])
        for label in plotted_labels
    }
    draw_grid = partial(draw_series_grid, values, times, findings["row_labels"], findings["col_labels"])
    draw_paths = partial(draw_factors, series, times, len(plotted_labels))
    figure2 = Plot(
        "figure2", f"Figure 2. The {values[0].size} series after preprocessing.", draw_grid, dpi=220
    )
    figure3 = Plot("figure3", "Figure 3. The estimated factors after varimax.", draw_paths, dpi=220)
    return Section("Figures", [figure2, figure3])


def _build_comparison_frame(compared: ComparedCells) -> pd.DataFrame:
    frame = pd.DataFrame(compared, columns=["table", "method", "cell", "ours", "theirs"])
    frame = frame.astype({"ours": float, "theirs": float})
    difference, tolerances = (
        frame["ours"] - frame["theirs"],
        [_TOLERANCES[table][0] for table in frame["table"]],
    )
    return frame.assign(
        difference=difference, verdict=np.where(difference.abs() <= tolerances, AGREES, DIFFERS)
    )


def _summarize_findings(
    findings: Findings, comparison: pd.DataFrame, differences: pd.DataFrame
) -> tuple[list[str], list[Note]]:
    clauses = []
    for table, rows in comparison.groupby("table", sort=False):
        agrees = rows["verdict"] == AGREES
        if table == "factor_numbers":
            agrees = agrees.groupby(rows["method"]).all()
        clauses.append(f"{agrees.sum()} of {len(agrees)} {_TOLERANCES[table][1]}")
    lines = [f"Against the paper: {'; '.join(clauses)}."]
    if not clauses:
        lines = ["These data or settings are not the paper's, so nothing is compared with it."]
    p_values = [test["p_value"] for test in findings["unit_roots"]]
    unit_root_note = Note(
        f"The augmented Dickey-Fuller test rejects a unit root at 1% in {sum(p < 0.01 for p in p_values)} of "
        f"{len(p_values)} series (largest p-value {max(p_values):.1g})."
    )
    for (variant, baseline), paired in differences.groupby(["variant", "baseline"], sort=False):
        lines.append(
            f"{'With whole-period preprocessing' if variant == 'whole_period' else 'Without look-ahead'}, "
            f"{_get_method_title(baseline).text} is clearly better in {(paired['ci_low'] > 0).sum()} of "
            f"{len(paired)} paired comparisons, and clearly worse in {(paired['ci_high'] < 0).sum()}."
        )
    notes, fit_count = [unit_root_note], len(findings["rolling"]) + len(findings["fits"])
    if unconverged_count := sum(not row["converged"] for row in findings["rolling"]) + len(
        findings["unconverged"]
    ):
        notes.append(
            Note(
                f"{unconverged_count} of {fit_count} fits did not converge, and were scored at "
                "their last iteration."
            )
        )
    return lines, notes


def build_fama_french_report(manifest: Manifest) -> Report:
    findings = manifest.stored
    compared: ComparedCells = []
    factor_number_tables = (
        [_build_factor_numbers_table(findings, compared)] if findings["factor_numbers"] else []
    )
    table4 = _build_table4(findings, compared)
    table5, no_look_ahead_table = (_build_rolling_table(findings, variant, compared) for variant in _VARIANTS)
    differences, comparison = (
        _build_differences_table(findings, manifest.config.rolling["baseline"]),
        _build_comparison_frame(compared),
    )
    tables = Section(
        "Tables", [*factor_number_tables, table4, replace(table5, title="Table 5"), no_look_ahead_table]
    )
    if differences.rows:
        tables.items.append(differences)
    source, times = manifest.provenance["inputs"]["portfolios"], findings["times"]
    subtitle = (
        f"{source['file']} (data to {source['last_date']}): {len(findings['row_labels'])} × "
        f"{len(findings['col_labels'])} portfolios, {times[0]} to {times[-1]}, "
        f"{findings['n_missing']} missing values. Source: Kenneth R. French's Data Library."
    )
    report = Report("mfm-sim: the Fama-French study", subtitle, manifest.provenance)
    report.set_summary(*_summarize_findings(findings, comparison, differences.frame))
    report.sections, report.terminal_tables = (
        [_build_figures_section(findings), tables],
        [*factor_number_tables, table5],
    )
    report.csv_files = {
        "comparison.csv": [comparison],
        "tables/unit_roots.csv": [pd.DataFrame(findings["unit_roots"])],
        "tables/rolling_by_year.csv": [pd.DataFrame(findings["rolling"])],
    }
    return report
