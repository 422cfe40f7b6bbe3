"""The figures that the README and the guides quote are those in results/reference.

A page may word a claim as it likes, so these tests look only for its numbers, in order, in one paragraph.
"""

import math
import re
import shlex

import pandas as pd
import pytest

from tests.studies import ROOT

REFERENCE_DIRECTORY = ROOT / "results" / "reference"
PAGE_BY_STUDY = {
    "paper": "paper",
    "cen_lam": "cen-lam",
    "sequential_test": "sequential-test",
    "monitoring": "monitoring",
}
NUMBER_PATTERN = re.compile(r"(?<![\w.])\d+(?:[.,]\d+)?%?")


def read_page(page):
    return (ROOT / ("README.md" if page == "README" else f"docs/{page}.md")).read_text("utf-8")


def contains_numbers(page, *numbers):
    """Return whether a paragraph or table of `page` contains `numbers` consecutively."""
    paragraphs = re.sub(r"\bnone\b", "0", read_page(page)).split("\n\n")
    expected = f" {' '.join(map(str, numbers))} "
    return any(expected in f" {' '.join(NUMBER_PATTERN.findall(paragraph))} " for paragraph in paragraphs)


def read_reference_table(study, name):
    return pd.read_csv(REFERENCE_DIRECTORY / study / f"{name}.csv")


def read_metric_summary(study, metric):
    summary = read_reference_table(study, "summary")
    return summary[summary["metric"] == metric]


def compute_worst_excess(study, method):
    """Return the maximum excess of `method` over the best, in percent rounded up, and its scenario count."""
    leaderboard = read_reference_table(study, "leaderboard")
    ratios = leaderboard.loc[leaderboard["method"] == method, "ratio_to_best"]
    return f"{math.ceil(100 * (ratios.max() - 1))}%", len(ratios)


@pytest.mark.parametrize("study", PAGE_BY_STUDY)
def test_paper_agreement_counts(study):
    cells = read_reference_table(study, "comparison").query("verdict in ('agrees', 'differs')")
    differs = cells["verdict"] == "differs"
    agrees = ~differs & cells["conclusive"].astype(bool)
    counts = [f"{count:,}" for count in (len(cells), agrees.sum(), differs.sum(), (~agrees & ~differs).sum())]
    assert contains_numbers("README", *counts)
    assert contains_numbers(PAGE_BY_STUDY[study], *counts)


def test_manifold_pca_headline_figures():
    report = (REFERENCE_DIRECTORY / "paper" / "report.html").read_text("utf-8")
    same_best_count, comparison_count = re.search(r"(\d+) of (\d+) comparisons", report).groups()
    cells = read_reference_table("paper", "comparison").query("verdict in ('agrees', 'differs')")
    errors = cells[~cells["metric"].isin(["exact", "under"]) & (cells["theirs"] != 0)]
    median_difference = f"{(errors['ours'] / errors['theirs'] - 1).abs().median():.1%}"
    assert contains_numbers("README", same_best_count, comparison_count, median_difference)
    assert contains_numbers("paper", same_best_count, comparison_count, median_difference)


def test_benchmark_leaderboard_figures():
    claim = compute_worst_excess("benchmark", "adaptive_pe")
    assert contains_numbers("README", *claim)
    assert contains_numbers("which-method", *claim)
    exact = read_metric_summary("benchmark", "exact").groupby("method")["mean"].mean()
    assert contains_numbers("which-method", *(f"{exact[name]:.2f}" for name in ("huber_er", "mer_f", "cv")))


def test_huber_pe_worst_excess():
    assert contains_numbers("which-method", *reversed(compute_worst_excess("huber", "huber_pe")))
    assert contains_numbers("tensors", *compute_worst_excess("tensor_benchmark", "huber_pe"))


def test_interval_coverage_range():
    proportions = read_metric_summary("coverage", "coverage")["mean"]
    assert contains_numbers("intervals", f"{proportions.min():.2f}", f"{proportions.max():.2f}")


def test_false_alarm_rates():
    proportions = (
        read_metric_summary("false_alarms", "alarm")
        .query("method == 'proj_ps25'")
        .set_index("noise_rho")["mean"]
    )
    assert contains_numbers("monitoring", f"{proportions[0.05]:.0%}", f"{proportions[0.1]:.0%}")


def test_false_factor_rates():
    proportions = (
        read_metric_summary("false_factors", "exact")
        .query("p0 == 0")
        .set_index(["noise_kind", "method"])["mean"]
    )
    kinds = ["plain", "t3", "levels", "unequal rows", "correlated"]
    rows = re.findall(r"\| (\d\.\d\d) \| (\d\.\d\d) \| (\d\.\d\d) \|", read_page("sequential-test"))
    assert rows == [tuple(f"{proportion:.2f}" for proportion in proportions[kind]) for kind in kinds]


@pytest.mark.usefixtures("no_figures")
def test_readme_example_output(cli):
    def strip_timings(output):
        lines = [re.sub(r" +0\.\d+$| in [\d.]+ s\.", "", line.rstrip()) for line in output.splitlines()]
        return [line.split() for line in lines if set(line) - {"─"}]

    command, expected_output = re.search(
        r"```sh\nmfm-sim (.*)\n```\n\n```text\n([^`]*)```", read_page("README")
    ).groups()
    assert strip_timings(cli(*shlex.split(command)).out) == strip_timings(expected_output)


def test_linked_results_exist():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = re.findall(r"results/reference/([\w./]+)\)", " ".join(page.read_text("utf-8") for page in pages))
    assert links
    assert [link for link in links if not (REFERENCE_DIRECTORY / link).is_file()] == []
