"""Compare a new run with the expected results of a replication package.

The new runs are compared with the expected runs, and the files of each directory with those rendered from its
own runs. An edited table is thus detected even if the runs differ by chance.
"""

import io
import itertools
import operator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mfm_sim._text import pluralize
from mfm_sim.api.directory import build_report
from mfm_sim.exceptions import InputError
from mfm_sim.export.expected import (
    ABSOLUTE_TOLERANCE,
    RELATIVE_TOLERANCE,
    RUNS_FILE,
    Difference,
    collect_runs,
    compare_runs,
    read_expected_results,
)
from mfm_sim.metrics.registry import SECONDS
from mfm_sim.plugins.fingerprint import hash_package_sources
from mfm_sim.reporting.layout.specs import parse_layouts
from mfm_sim.reporting.leaderboard import build_comparison_table
from mfm_sim.reporting.render.html import Section
from mfm_sim.reporting.render.table import Table, to_csv
from mfm_sim.reporting.render.writer import collect_items_by_stem, render_table_files
from mfm_sim.results.leaderboard import build_leaderboards
from mfm_sim.results.results import Results
from mfm_sim.storage.manifest import Manifest
from mfm_sim.storage.store import Store
from mfm_sim.storage.studies import select_study

_SUMMARY_FILE = "summary.csv"
_EXCERPT_LENGTH = 60


def _parse_csv_without_timings(text: str, is_legacy: bool) -> pd.DataFrame:
    frame = pd.read_csv(io.StringIO(text), dtype={"scenario": str})
    if "metric" in frame:
        frame = frame[frame["metric"] != "seconds"]
    if is_legacy and "method" in frame:  # Rounding errors broke its ties in rank and competitor.
        frame = frame.sort_values("method", kind="stable").drop(columns="rival", errors="ignore")
    return frame.drop(columns="seconds", errors="ignore").reset_index(drop=True)


def _describe_csv_difference(text: str, rendered: str, is_legacy: bool) -> str:
    if text == rendered:
        return ""
    actual, expected = (_parse_csv_without_timings(csv_text, is_legacy) for csv_text in (text, rendered))
    if len(expected) != len(actual) or not set(actual) <= set(expected):
        return "it has other rows or columns"
    differs = pd.DataFrame(index=actual.index)
    for column in actual:
        if pd.api.types.is_numeric_dtype(actual[column]) and pd.api.types.is_numeric_dtype(expected[column]):
            differs[column] = ~np.isclose(
                expected[column], actual[column], RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE, equal_nan=True
            )
        else:
            differs[column] = (expected[column] != actual[column]) & (
                expected[column].notna() | actual[column].notna()
            )
    if not differs.any(axis=None):
        return ""
    row, column = differs.stack().idxmax()
    row_label = " ".join(str(actual.loc[row, key]) for key in ("method", "metric") if key in actual)
    location = f"{row_label} {column}".strip()
    return (
        f"it differs in {pluralize(differs.sum().sum(), 'value')}; the first is {location}, "
        f"{actual.loc[row, column]} instead of {expected.loc[row, column]}"
    )


def _read_text(path: Path) -> str:
    try:
        return path.read_text("utf-8")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from error


def _describe_text_difference(actual: str, rendered: str) -> str:
    lines = itertools.zip_longest(actual.splitlines(), rendered.splitlines(), fillvalue="")
    for line_number, (line, rendered_line) in enumerate(lines, 1):
        if line != rendered_line:
            equal_characters = itertools.takewhile(bool, map(operator.eq, line, rendered_line))
            start = max(0, sum(equal_characters) - _EXCERPT_LENGTH // 3)
            excerpts = [text[start : start + _EXCERPT_LENGTH] for text in (line, rendered_line)]
            return "it has '{}' instead of '{}', in line {}".format(*excerpts, line_number)
    return ""


def _render_files(results: Results, is_same_release: bool) -> tuple[dict[str, str], set[str]]:
    """Return the text of each file rendered from `results`, and the names of the required files.

    Another release may format and name its tables differently, so only its CSV files are compared.
    """
    report = build_report(results, draw=lambda *_: {})
    files = {_SUMMARY_FILE: to_csv(results.expand_scenarios_with_ids(results.summary))}
    if is_same_release:
        files |= render_table_files(report)
        return files, set(files)
    layouts = {layout.name for layout in parse_layouts(results.manifest.layouts).tables}
    required = {
        f"tables/{stem}.csv"
        for stem, table in collect_items_by_stem(report, Table).items()
        if table.name in layouts
    }
    # Any method may have ranked first on the machine that wrote the files.
    for name, board in build_leaderboards(results).items():
        comparison_tables = (
            build_comparison_table(results, board, label, name) for label in board.standings["method"]
        )
        report.sections.append(Section(name, [*comparison_tables]))
    files |= {
        f"tables/{stem}.csv": to_csv(table.frame)
        for stem, table in collect_items_by_stem(report, Table).items()
    }
    return files, {_SUMMARY_FILE, *required}


def _compare_files(
    directory: Path, names: set[str], results: Results, is_same_release: bool, has_own_runs: bool = True
) -> tuple[list[Difference], int]:
    """Compare the files in `directory` with those rendered from `results`. Also return the file count.

    If `has_own_runs` is false, the files came from other runs than `results`, so their timings differ.
    """
    rendered, required = _render_files(results, is_same_release)
    names = required | {name for name in names if is_same_release or name.endswith(".csv")}
    if not has_own_runs and results.config.leaderboard == SECONDS.name:
        names = {name for name in names if name in required or not name.startswith("tables/leaderboard")}
    file_differences = []
    for name in sorted(names):
        path = directory / name
        if not path.is_file():
            message = "there is no such file"
        elif name not in rendered:
            message = "the new run has no such table"
        elif path.suffix == ".csv":
            try:
                message = _describe_csv_difference(_read_text(path), rendered[name], not has_own_runs)
            except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
                raise InputError(f"cannot read {path}: {error}") from error
        else:
            message = _describe_text_difference(_read_text(path), rendered[name])
        if message:
            file_differences.append(Difference(f"{path}: {message}"))
    return file_differences, len(names)


def _load_legacy_results(store: Store, manifest: Manifest, summary_path: Path) -> Results:
    """Load the results with only the metrics in `summary_path`, and with no linked or dependent settings."""
    scenarios = [
        replace(
            scenario, methods=[replace(method, shown_as=method.label, tied={}) for method in scenario.methods]
        )
        for scenario in manifest.scenarios
    ]
    results = Results(store, replace(manifest, scenarios=scenarios))
    try:
        metric_names = [SECONDS.name, *pd.read_csv(summary_path, usecols=["metric"])["metric"]]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {summary_path}: {error}") from error
    return results.with_values(
        {key: runs.loc[:, runs.columns.isin(metric_names)] for key, runs in results.values.items()}
    )


def compare_with_expected(output_directory: Path, expected: Path) -> tuple[list[Difference], int]:
    """Return all differences between a run and the expected results, and the number of expected files."""
    for directory in (output_directory, expected):
        if not (directory / "summary.csv").is_file():
            raise InputError(
                f"{directory} holds no summary.csv; give a run's output directory, and then `expected`"
            )
    tables = (path for path in expected.glob("tables/*") if path.suffix in (".csv", ".md", ".tex"))
    names = {f"tables/{path.name}" for path in tables}
    has_runs = (expected / RUNS_FILE).exists()
    with Store(output_directory) as store:
        manifest = select_study(store, None)
        if not manifest.scenarios:
            raise InputError(f"{output_directory} holds the Fama-French study, which has no package")
        results = Results(store, manifest)
        if not has_runs:
            expected_results = _load_legacy_results(store, manifest, expected / _SUMMARY_FILE)
    mismatches, renderer = [], ""
    if has_runs:  # Release 0.3.0 exported no runs, so its files are compared with the new runs.
        new_runs = collect_runs(results)
        expected_runs, renderer, timing_caveat = read_expected_results(expected / RUNS_FILE)
        if list(new_runs) != list(expected_runs) or not all(
            new_runs[key].values.index.equals(expected_runs[key].values.index) for key in new_runs
        ):
            return [Difference("The new run has other scenarios, methods or replications")], len(names)
        mismatches = compare_runs(results, new_runs, expected_runs)
        expected_results = results.with_values({key: runs.values for key, runs in expected_runs.items()})
        expected_results.timing_caveat = timing_caveat[0], timing_caveat[1]
    expected_results.tunes_settings = bool(renderer)
    if not names:
        mismatches.append(Difference(f"{expected / 'tables'}: it holds no table"))
    in_expected_files, file_count = _compare_files(
        expected, names, expected_results, renderer == hash_package_sources(), has_runs
    )
    is_same_release = manifest.provenance.get("code_sha256") == hash_package_sources()
    in_new_files, _ = _compare_files(
        output_directory, set(), results, is_same_release, bool(results.origins.with_run_counts)
    )
    return [*mismatches, *in_expected_files, *in_new_files], file_count
