"""Write and read the expected results of a package, and compare new runs with them."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfm_sim._text import pluralize
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array
from mfm_sim.metrics import statistics
from mfm_sim.metrics.registry import SECONDS, Metric
from mfm_sim.plugins.fingerprint import hash_package_sources, hash_parts
from mfm_sim.reporting.render.html import Report
from mfm_sim.reporting.render.table import to_csv
from mfm_sim.reporting.render.writer import render_table_files
from mfm_sim.results.results import Results
from mfm_sim.storage.machine_info import format_machine_name, has_checksum_mismatch
from mfm_sim.storage.store import Store

RUNS_FILE = "runs.jsonl"
_METADATA_COLUMNS = ["machine", "data_mark", "converged"]


class MethodRuns(NamedTuple):
    """All runs of one method in one scenario."""

    design_digest: str  # hash of the seed, the settings and the user's code; excludes library versions
    values: pd.DataFrame  # replications x metrics
    metadata: pd.DataFrame  # processor type, data checksum and convergence flag of each replication


class ExpectedResults(NamedTuple):
    """The content of `RUNS_FILE`. Release 0.4.0 wrote no header, and earlier releases no such file."""

    runs: dict[tuple[int, str], MethodRuns]
    renderer: str = ""  # the digest of the mfm-sim that wrote the tables
    timing_caveat: tuple[str, str] = ("", "")


def collect_runs(results: Results) -> dict[tuple[int, str], MethodRuns]:
    """Return the runs keyed by (scenario index, method label)."""
    machines = {
        key: hash_parts([format_machine_name(origin)])[:6]
        for key, origin in results.origins.origins_by_id.items()
    }
    runs, dependency_hashes = {}, results.manifest.bases or {}
    with Store(results.output_directory) as store:
        for scenario_index, scenario in enumerate(results.manifest.scenarios):
            for method in scenario.methods:
                hashes = dependency_hashes.get(scenario.id, {}) | dependency_hashes.get(method.label, {})
                user_code_hashes = sorted(
                    value for dependency, value in hashes.items() if dependency.startswith("the ")
                )
                metadata_by_row = {
                    row: (machines.get(outcome.origin, ""), outcome.data_mark, outcome.converged)
                    for index, outcome in store.load_outcomes(method.key).items()
                    if index < scenario.replications
                    for row in scenario.units.get_row_indices(index)
                }
                values = results.values[scenario_index, method.label]
                metadata = pd.DataFrame(
                    map(metadata_by_row.get, values.index), values.index, _METADATA_COLUMNS
                )
                runs[scenario_index, method.label] = MethodRuns(
                    hash_parts([scenario.id, *user_code_hashes]), values, metadata
                )
    return runs


def read_expected_results(path: Path) -> ExpectedResults:
    try:
        lines = list(map(json.loads, path.read_text("utf-8").splitlines()))
        header = lines.pop(0) if lines and isinstance(lines[0], dict) else {}
        runs = {
            (scenario_index, label): MethodRuns(
                design, pd.DataFrame(**values, dtype=float), pd.DataFrame(**metadata)[_METADATA_COLUMNS]
            )
            for scenario_index, label, design, values, metadata in lines
        }
        return ExpectedResults(runs, **header)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"cannot read {path}: {error}") from error


def render_expected_files(results: Results, report: Report) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of each file in a study's directory of expected results."""
    yield "summary.csv", to_csv(results.expand_scenarios_with_ids(results.summary))
    yield from render_table_files(report)
    header = {"renderer": hash_package_sources(), "timing_caveat": results.timing_caveat}
    lines = (
        [*key, runs.design_digest, runs.values.to_dict("split"), runs.metadata.to_dict("split")]
        for key, runs in collect_runs(results).items()
    )
    yield RUNS_FILE, "".join(json.dumps(line, separators=(",", ":")) + "\n" for line in (header, *lines))


RELATIVE_TOLERANCE = 1e-6  # relative, since processors and BLAS builds differ in the last digits
ABSOLUTE_TOLERANCE = 1e-10
_ROUNDING_CAUSE = "rounding"
# An optimiser amplifies rounding errors up to its tolerance. These bound a typical run's relative difference.
_NEGLIGIBLE_DIFFERENCE, _MAX_ROUNDING_DIFFERENCE = 1e-4, 1e-3
_SIGNIFICANCE_LEVEL = 0.01  # probability that a correct rerun has a difference beyond Monte Carlo error


class Difference(NamedTuple):
    text: str
    is_by_chance: bool = False  # It has a known cause, and lies within Monte Carlo error.


def _attribute_differences(actual: MethodRuns, expected: MethodRuns) -> Array:
    """Return the possible cause of a difference in each run; "" unless only the processor type differs."""
    machines, checksums, converged = actual.metadata.to_numpy().T
    expected_machines, expected_checksums, expected_converged = expected.metadata.to_numpy().T
    conditions = {
        "": (machines == expected_machines) | (actual.design_digest != expected.design_digest),
        "other draws": np.array([*map(has_checksum_mismatch, checksums, expected_checksums)], bool),
        "fits that did not converge": ~(converged.astype(bool) & expected_converged.astype(bool)),
    }
    return np.select([*conditions.values()], [*conditions], _ROUNDING_CAUSE)


def _compute_relative_differences(actual: Array, expected: Array) -> Array:
    """Return each difference relative to the larger magnitude; it is ±1 if only one value is finite."""
    with np.errstate(invalid="ignore"):
        differences = (actual - expected) / np.maximum(abs(actual), abs(expected))
    differences = np.where(
        np.isnan(differences), 1.0 * np.isfinite(actual) - np.isfinite(expected), differences
    )
    return np.where(np.isclose(actual, expected, 0, ABSOLUTE_TOLERANCE, equal_nan=True), 0.0, differences)


def _is_within_monte_carlo_error(metric: Metric, actual: Array, expected: Array, cell_count: int) -> bool:
    """Run paired t tests on the differences and on the relative differences, which are robust to outliers."""
    if abs(_compute_relative_differences(actual, expected)).mean() < _NEGLIGIBLE_DIFFERENCE:
        return True
    estimate_mean = (
        statistics.estimate_count_mean
        if metric.is_proportion or metric.is_count
        else statistics.estimate_mean
    )
    tail = _SIGNIFICANCE_LEVEL / (
        4 * cell_count
    )  # Bonferroni correction for two two-sided tests in each cell
    tests = [
        estimate_mean(differences, tail=tail)
        for differences in (actual - expected, _compute_relative_differences(actual, expected))
    ]
    return len(actual) > 1 and not any(test.sign for test in tests)


def compare_runs(
    results: Results,
    actual_runs: dict[tuple[int, str], MethodRuns],
    expected_runs: dict[tuple[int, str], MethodRuns],
) -> list[Difference]:
    """Compare two sets of corresponding runs. A cell is one metric of one method in one scenario."""
    differences, cells, names = [], [], results.scenarios.format_names()
    for (scenario_index, label), runs in actual_runs.items():
        location, expected = f"{label} in {names[scenario_index]}", expected_runs[scenario_index, label]
        metric_names = sorted({*runs.values.columns, *expected.values.columns} - {SECONDS.name})
        (seconds, *columns), (expected_seconds, *expected_columns) = (
            frame.reindex(columns=[SECONDS.name, *metric_names]).to_numpy(float).T
            for frame in (runs.values, expected.values)
        )
        if changed_count := int((np.isnan(seconds) != np.isnan(expected_seconds)).sum()):
            differences.append(
                Difference(f"{location}: the failure status changed in {pluralize(changed_count, 'run')}")
            )
            continue
        causes = _attribute_differences(runs, expected)
        relative_differences = abs(
            _compute_relative_differences(np.array(columns), np.array(expected_columns))
        )
        for name, actual, reference, by_run in zip(
            metric_names, columns, expected_columns, relative_differences, strict=True
        ):
            if not by_run.any():
                continue
            rounding_error = statistics.estimate_median(by_run[causes == _ROUNDING_CAUSE]).value
            unexplained_error = statistics.estimate_mean(by_run[causes == ""]).value
            if rounding_error > _MAX_ROUNDING_DIFFERENCE or unexplained_error > RELATIVE_TOLERANCE:
                cells.append((location, name, actual, reference, ""))
            elif by_run.mean() > RELATIVE_TOLERANCE:
                known_causes = sorted({*causes[by_run > RELATIVE_TOLERANCE]} - {""})
                cells.append((location, name, actual, reference, " and ".join(known_causes)))
    for location, name, actual, reference, cause in cells:
        mean, expected_mean = (statistics.estimate_mean(values).value for values in (actual, reference))
        message = f"{location}: the mean {name} is {mean:.7g} instead of {expected_mean:.7g}"
        is_within = bool(cause) and _is_within_monte_carlo_error(
            results.get_metric(name), actual, reference, len(cells)
        )
        relation = "within" if is_within else "beyond"
        if cause:
            message += f", because of {cause}; the difference is {relation} Monte Carlo error"
        else:
            message += ", and runs differ for no known cause"
        differences.append(Difference(message, is_within))
    return differences
