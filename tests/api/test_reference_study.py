"""Studies that combine features match the reference implementation in both results and errors."""

import itertools
import json
import os
import random
import shutil
import tempfile
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest

from mfm_sim import InputError, run_study
from mfm_sim.results.results import Results
from mfm_sim.storage.store import Store
from tests.reference.study import duplicate_plugins, planning, plugins, ranking, reading, statistics
from tests.reference.study.cases import generate_case
from tests.reference.study.examples import INVALID_CASES, VALID_CASES
from tests.reference.study.planning import Scenario
from tests.reference.study.replication import run_replication

pytestmark = pytest.mark.usefixtures("no_figures")

EXAMPLE_COUNT, SEED = int(os.environ.get("EXAMPLES", 18)), int(os.environ.get("SEED", 0))
EXPORT_COUNT = int(os.environ.get("EXPORTS", 2))
CELL_KINDS = ["mean", "mean_sd", "mean_se", "sd", "rmse", "median", "q25", "quartiles", "frequencies"]
CELL_KINDS += ["ratio_of_means"]
UNCHECKED_METRICS = {"seconds", "mse_scaled", "opmax_scaled"}


def run_case(case, directory):
    """Run `case` as an experiment file in `directory`, next to its plug-ins."""
    for module in (plugins, duplicate_plugins):
        shutil.copy(module.__file__, directory)
    file = directory / "case.yaml"
    file.write_text(json.dumps(case | {"metrics": ["fitted_mse"], "n_jobs": 1, "verify": False}), "utf-8")
    rng = random.Random(json.dumps(case))
    if shard_count := rng.choice([0, 0, 2, 7]):  # Compute two shards first.
        for shard_number in rng.sample(range(1, shard_count + 1), 2):
            run_study(str(file), out=directory / "out", part=f"{shard_number}/{shard_count}")
    return run_study(str(file), out=directory / "out")


def run_previous_version(case, directory):
    """Run `case` with another setting of the edited method, or return None if it lacks that method."""
    if all(entry["base"] != planning.EDITED_METHOD for entry in case["estimators"]):
        return None
    entry = json.dumps({"base": planning.EDITED_METHOD})[1:-1]
    return run_case(json.loads(json.dumps(case).replace(entry, f'{entry}, "offset": 0.5')), directory)


def get_sample_key(row):
    return Scenario(row.noise_scale, row.T), row.method


def check_values(case, result, results):
    """Compare every value and every failure with the reference implementation."""
    identities = {
        Scenario(*(record.model.params[key] for key in Scenario._fields)): record.identity
        for record in results.manifest.scenarios
    }
    plans, expected, expected_failures = planning.build_scenario_plans(case), {}, set()
    assert identities.keys() == plans.keys()
    for scenario, plan in plans.items():
        for index in range(plan.replications):
            for method, metrics in run_replication(
                case, scenario, plan.methods, identities[scenario], index
            ).items():
                sample_key = scenario, planning.format_label(case, method), index
                if metrics is None:
                    expected_failures.add(sample_key)
                else:
                    expected |= {
                        (*sample_key, metric): float(value)
                        for metric, value in metrics.items()
                        if not planning.needs_unknown_rank(case["dgp"], metric)
                    }
    assert {
        (*get_sample_key(row), row.replication) for row in result.failures.itertuples()
    } == expected_failures
    actual = {
        (*get_sample_key(row), row.replication, row.metric): row.value for row in iter_checked_rows(result)
    }
    assert actual.keys() == expected.keys()
    assert actual == pytest.approx(expected, rel=1e-5, abs=2e-7)
    runs = {
        (row_scenario, planning.format_label(case, method))
        for row_scenario, plan in plans.items()
        for method in plan.methods
    }
    assert {*map(get_sample_key, result.summary.itertuples())} == runs


def iter_checked_rows(result):
    rows = result.replications.dropna(subset="value").itertuples()
    return (row for row in rows if row.metric not in UNCHECKED_METRICS)


def group_samples_by_metric(case, result):
    """Group the checked values by metric, then by scenario and display label."""
    names = {
        planning.format_label(case, method): get_display_label(case, method)
        for method in planning.list_methods(case)
    }
    samples = defaultdict(lambda: defaultdict(dict))
    for row in iter_checked_rows(result):
        samples[row.metric][get_sample_key(row)[0], names[row.method]][row.replication] = row.value
    return {metric: dict(by_key) for metric, by_key in samples.items()}


def get_display_label(case, method):
    return planning.format_label(case, method, with_linked_params=False)


def is_oracle(label):
    return ranking.get_method_name(label) == planning.ORACLE


def check_table(case, results, metric, samples, kind, baseline, best):
    fields = {"metrics": [metric], "cell": kind, "relative_to": baseline, "best": best}
    cells, proportion = (
        reading.read_table(results, fields),
        statistics.is_proportion(metric, samples.values()),
    )
    for (scenario, method), sample in samples.items():
        if baseline and (scenario, baseline) not in samples:
            continue
        if kind == "frequencies":
            expected = statistics.compute_frequencies(sample, samples.values())
        else:
            expected = statistics.compute_cell(
                kind, sample, baseline and samples[scenario, baseline], proportion
            )
        is_scientific = np.any(
            np.abs(expected) >= 1e5
        )  # Such a number is printed with two significant digits.
        approximation = pytest.approx(expected, rel=0.05 if is_scientific else 1e-4, abs=2e-6, nan_ok=True)
        assert cells[scenario, method].numbers == approximation, (fields, scenario, method)
    for scenario, plan in planning.build_scenario_plans(case).items():
        row_samples = {
            method: samples.get((row_scenario, method), {})
            for row_scenario, method in cells
            if row_scenario == scenario
        }
        oracles = [method for method in row_samples if is_oracle(method)]
        assert not any(cells[scenario, method].is_bold for method in oracles)
        row_samples = {method: sample for method, sample in row_samples.items() if method not in oracles}
        has_competitors = len(row_samples) > 1
        expected = (
            statistics.find_bold_methods(kind, metric, best, row_samples, plan.replications)
            if has_competitors
            else set()
        )
        assert {method for method in row_samples if cells[scenario, method].is_bold} == expected, (
            fields,
            scenario,
        )


def check_tables(case, results, samples, rng):
    """Check each cell kind on a random metric, and the default table of each proportion metric."""
    for kind in CELL_KINDS:
        metric = rng.choice(sorted(samples))
        is_discrete = all(value.is_integer() for runs in samples[metric].values() for value in runs.values())
        baseline = rng.choice(sorted(samples[metric]))[1]
        baseline = baseline if kind == "ratio_of_means" else rng.choice([None, baseline])
        best = rng.choice([None, None, "lowest", "highest", 0.4])
        if kind != "frequencies":
            check_table(case, results, metric, samples[metric], kind, baseline, best)
        elif is_discrete:
            check_table(case, results, metric, samples[metric], kind, None, best)
    for metric in sorted(samples.keys() & {"row_distance", "exact", "rejects", "error"}):
        check_table(case, results, metric, samples[metric], "mean_se", None, None)


def check_bands(results, metric, samples, noise_scale, statistic):
    points, proportion = (
        reading.read_line_plot(results, metric, noise_scale, statistic),
        statistics.is_proportion(metric, samples.values()),
    )
    assert points.keys() == {sample_key for sample_key in samples if sample_key[0].noise_scale == noise_scale}
    for sample_key, point in points.items():
        expected = (
            ranking.compute_mean(samples[sample_key]),
            *statistics.compute_band(samples[sample_key], proportion),
        )
        if statistic == "median":
            expected = (
                np.median([*samples[sample_key].values()]),
                *statistics.compute_median_band(samples[sample_key]),
            )
        assert (point.mean, *point.band) == pytest.approx(expected, nan_ok=True), (metric, sample_key)


def iter_always_failing(case, result):
    """Yield each (scenario, method) whose runs all failed."""
    failures = Counter(map(get_sample_key, result.failures.itertuples()))
    for scenario, plan in planning.build_scenario_plans(case).items():
        for method in plan.methods:
            if failures[scenario, planning.format_label(case, method)] == plan.replications:
                yield scenario, get_display_label(case, method)


def check_leaderboard(case, result, samples):
    metric = case["leaderboard"]
    if metric != "exact":  # An estimator that always failed is assumed to report error metrics.
        samples = samples | {sample_key: {} for sample_key in iter_always_failing(case, result)}
    samples = {sample_key: sample for sample_key, sample in samples.items() if not is_oracle(sample_key[1])}
    shown_methods, plans = {method for _, method in samples}, planning.build_scenario_plans(case)
    if len(shown_methods) < 2:
        assert result.leaderboard.empty
        assert result.standings.empty
        return
    samples_by_scenario = {
        scenario: {
            label: samples.get((scenario, label), {})
            for method in plan.methods
            if (label := get_display_label(case, method)) in shown_methods
        }
        for scenario, plan in plans.items()
        if any(row_scenario == scenario for row_scenario, _ in samples)
    }
    run_counts = {scenario: plan.replications for scenario, plan in plans.items()}
    ranking.add_tuned_samples(metric, samples_by_scenario, run_counts)
    labels = list(dict.fromkeys(label for by_label in samples_by_scenario.values() for label in by_label))
    baseline = next(
        (label for label in (case["baseline"], f"{case['baseline']}(tuned)") if label in labels), None
    )
    comparisons = {
        (scenario, label): comparison
        for scenario, by_label in samples_by_scenario.items()
        for label, comparison in ranking.compare_methods(
            metric, by_label, run_counts[scenario], labels, baseline
        ).items()
    }
    assert sorted(map(get_sample_key, result.leaderboard.itertuples())) == sorted(comparisons)
    for row in result.leaderboard.itertuples():
        expected = comparisons[get_sample_key(row)]
        assert (row.outcome, row.failures) == (expected.outcome, expected.failures), row
        assert (row.rival if isinstance(row.rival, str) else None) == expected.rival, row
        assert (row.mean, row.ratio_to_best) == pytest.approx((expected.mean, expected.ratio), nan_ok=True), (
            row
        )
    assert sorted(result.standings["method"]) == sorted(labels)
    score = ranking.get_score_column(metric, comparisons.values())
    check_standings(result.standings, comparisons, score, ranking.list_ranked_labels(labels))


def check_standings(standings, comparisons, score, ranked_labels):
    order = []
    for row in standings.to_dict("records"):
        method_comparisons = [
            comparison for (_, method), comparison in comparisons.items() if method == row["method"]
        ]
        shown = ranking.compute_standing(score, method_comparisons, "shown_ratio")
        assert {key: row[key] for key in shown} == pytest.approx(shown, nan_ok=True), row
        expected = ranking.compute_standing(score, method_comparisons)
        is_partial = len(method_comparisons) < len({scenario for scenario, _ in comparisons})
        loss = round(np.nan_to_num(-expected[score] if score == "mean" else expected[score], nan=1e99), 6)
        order.append((row["method"] not in ranked_labels, is_partial, expected["failures"] > 0, loss))
    assert order == sorted(order)


def check_changes(case, result, samples, previous_samples):
    """Check the change of each version of the edited method, in every metric."""
    name = planning.get_name(planning.EDITED_METHOD)
    expected_keys = {
        (metric, *sample_key)
        for metric, by_key in samples.items()
        for sample_key in by_key
        if ranking.get_method_name(sample_key[1]) == name
    }
    changes = result.changes[~result.changes["metric"].isin(UNCHECKED_METRICS)]
    rows = [row for row in changes.itertuples() if not ranking.is_tuned(row.method)]
    assert {(row.metric, *get_sample_key(row)) for row in rows} == expected_keys
    for row in rows:
        sample, previous = (values[row.metric][get_sample_key(row)] for values in (samples, previous_samples))
        scenario_count = sum(key[0] == row.metric and key[2] == row.method for key in expected_keys)
        test_count = 1 if scenario_count == 1 else scenario_count + 1
        differences = [statistics.compute_difference(sample[index], previous[index]) for index in sample]
        interval = statistics.compute_t_interval(differences, 1 - 0.05 / test_count)
        expected = (
            ranking.compute_mean(sample),
            ranking.compute_mean(previous),
            np.mean(differences),
            *interval,
        )
        assert (row.mean, row.previous_mean, row.difference, row.ci_low, row.ci_high) == pytest.approx(
            expected, abs=1e-9
        ), row
        has_direction = statistics.get_default_best(row.metric) != "none"
        metric = "exact" if row.metric.startswith("exact") else row.metric
        assert row.outcome == (
            ranking.compute_outcome(metric, sample, previous, test_count) if has_direction else "tie"
        ), row


def check_study(case):
    """Compare all outputs with the reference implementation, and return `completed` or `rejected`."""
    print(json.dumps(case))  # A failed test shows this line, which is an experiment file.
    with (
        tempfile.TemporaryDirectory() as name,
        warnings.catch_warnings(action="ignore"),
    ):
        directory = Path(name)
        if error_patterns := list(planning.iter_error_patterns(case)):
            with pytest.raises(InputError, match="|".join(error_patterns)):
                run_case(case, directory)
            return "rejected"
        previous = run_previous_version(case, directory)
        result = run_case(case, directory)
        with Store(directory / "out") as store:
            results = Results(store, store.load_manifests()[0])
        check_values(case, result, results)
        samples, rng = group_samples_by_metric(case, result), random.Random(json.dumps(case))
        check_leaderboard(case, result, samples.get(case["leaderboard"], {}))
        if samples:
            check_tables(case, results, samples, rng)
            metric = rng.choice(sorted(samples))
            noise_scale = rng.choice(sorted(samples[metric]))[0].noise_scale
            for statistic in ("mean", "median"):
                check_bands(results, metric, samples[metric], noise_scale, statistic)
        if previous:
            check_changes(case, result, samples, group_samples_by_metric(case, previous))
    return "completed"


@pytest.mark.parametrize("case_index", range(EXAMPLE_COUNT))
def test_random_study_matches_reference(case_index):
    check_study(generate_case(random.Random(f"{SEED} {case_index}")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case_index", range(EXPORT_COUNT))
def test_exported_random_study_reproduces(cli, tmp_path, case_index):
    cases = (generate_case(random.Random(f"{SEED} {case_index} {attempt}")) for attempt in itertools.count())
    case = next(case for case in cases if not list(planning.iter_error_patterns(case)))
    (project_directory := tmp_path / "project").mkdir()
    os.chdir(project_directory)
    has_values = run_case(case, project_directory).diagnostics["succeeded"].any()
    exported = cli("export", "out", "../package")
    assert exported.code == (0 if has_values else 2), (exported.err, case)
    if has_values:
        os.chdir("../package")
        shutil.rmtree(project_directory)
        cli("run", "experiment=study.yaml", "n_jobs=1", "out=rerun")
        compared = cli("compare", "rerun", "expected")
        assert compared.code == 0, (compared.out, compared.err, case)


@pytest.mark.parametrize("name", VALID_CASES)
def test_fixed_study_matches_reference(name):
    assert check_study(VALID_CASES[name]) == "completed"


@pytest.mark.parametrize("name", INVALID_CASES)
def test_invalid_study_rejected(name):
    assert check_study(INVALID_CASES[name]) == "rejected"
