"""Comparing each method with its competitor in each scenario, and ranking the methods over all scenarios."""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfm_sim.metrics import statistics
from mfm_sim.metrics.registry import EXACT, LOWEST, SECONDS, UNRANKED, Metric
from mfm_sim.results.ranking import (
    NO_COMPARISON,
    ScenarioRanking,
    choose_score_column,
    compute_geometric_mean,
    select_paired_runs,
    should_trim_ratios,
    subtract_with_tolerance,
)
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample
from mfm_sim.results.tuning import TUNED_TEST_COUNT, add_tuned_samples, tune_swept_methods

NO_COMPETITOR = "no rival"


class Entrants:
    """The rows of a leaderboard, and which of them compete with each other."""

    def __init__(self, results: Results, samples: list[MetricSample], baseline: str | None = None) -> None:
        """Find the rows from `samples`, which are those of one metric and have display labels."""
        self.results, self.tunings = (
            results,
            tune_swept_methods(results, samples) if results.tunes_settings else {},
        )
        self.tunings_by_label = {tuning.label: tuning for tuning in self.tunings.values()}
        self.methods = {sample.key[1]: results.methods_by_display_label[sample.key[1]] for sample in samples}
        self.methods |= {
            label: self.methods[tuning.best_label] for label, tuning in self.tunings_by_label.items()
        }
        self._has_one_method = len({method.name for method in self.methods.values()}) == 1
        swept_labels = {label for tuning in self.tunings.values() for label in tuning.swept_labels}
        self.unranked_labels = set(self.tunings_by_label) if self._has_one_method else swept_labels
        """The rows that are shown, but have no rank and are no competitors."""
        if baseline in self.tunings and baseline not in self.methods:
            baseline = self.tunings[baseline].label
        self.baseline = baseline if baseline in self.methods else None

    def can_compete(self, label: str, other: str) -> bool:
        """Return whether `other` is a possible competitor of `label`."""
        if other == label or other in self.unranked_labels:
            return False
        if self._has_one_method or not self.results.tunes_settings:
            return label not in self.unranked_labels
        return self.methods[other].name != self.methods[label].name

    def count_tests(self, *labels: str) -> int:
        """Return the number of tests that one comparison of `labels` counts as."""
        return TUNED_TEST_COUNT if self.tunings_by_label.keys() & labels else 1

    def find_significant_winner(
        self, ranking: ScenarioRanking, samples: list[MetricSample]
    ) -> MetricSample | None:
        """Return the sample that is significantly better than each of the others, or None."""
        first, *others = sorted(samples, key=ranking.compute_loss)
        comparisons = (
            ranking.compare_pair(first, other, self.count_tests(first.key[1], other.key[1]))
            for other in others
        )
        return first if all(comparison.sign > 0 for comparison in comparisons) else None

    def get_sample(self, scenario_index: int, label: str, metric: str) -> MetricSample | None:
        get_displayed = partial(self.results.get_displayed_sample, scenario_index, metric=metric)
        tuning = self.tunings_by_label.get(label)
        return tuning.build_sample(self.results, get_displayed) if tuning else get_displayed(label)


class Leaderboard(NamedTuple):
    metric: Metric
    entrants: Entrants
    rankings: list[ScenarioRanking]
    comparisons: pd.DataFrame
    """One row per method and scenario, which compares the method with its competitor there."""
    standings: pd.DataFrame
    """One row per method, best first. The rows without a rank come last."""
    score_column: str
    """The column of the standings that orders them: mean_ratio, mean or mean_place."""

    @property
    def ratio_column(self) -> str:
        """The column of the comparisons from which the standings take their ratios."""
        return "ratio_to_baseline" if self.entrants.baseline else "ratio_to_best"


def collect_scenario_samples(results: Results, name: str) -> list[list[MetricSample]]:
    """Return each scenario's rankable samples. A method that has the metric only elsewhere fails here."""
    rankable = results.get_rankable_samples(name)
    display_labels = {results.methods[sample.key[1]].shown_as for sample in rankable}
    scenario_samples = (
        [
            sample
            for method in results.manifest.scenarios[index].methods
            if method.shown_as in display_labels
            and (sample := results.get_displayed_sample(index, method.shown_as, name))
        ]
        for index in dict.fromkeys(sample.key[0] for sample in rankable)
    )
    return [samples for samples in scenario_samples if samples]


def _build_comparison_row(
    entrants: Entrants, ranking: ScenarioRanking, sample: MetricSample
) -> dict[str, object]:
    """Return one row of the comparisons. A method with failed runs loses."""
    scenario_index, label, _ = sample.key
    ranked = [other for other in ranking.ranked_samples if other.key[1] not in entrants.unranked_labels]
    competitors = [other for other in ranked if entrants.can_compete(label, other.key[1])]
    ratios = {"ratio_to_best": ranking.compute_ratio(sample, next(iter(ranked), None))}
    rank = ranking.compute_rank(sample, competitors)
    if entrants.baseline:
        baseline = next(
            (other for other in ranking.nonempty_samples if other.key[1] == entrants.baseline), None
        )
        ratios["ratio_to_baseline"] = ranking.compute_ratio(sample, baseline)
        competitors = [baseline] if baseline and baseline is not sample else []
    competitor, comparison, outcome = next(iter(competitors), None), NO_COMPARISON, NO_COMPETITOR
    if competitor:
        test_count = len(competitors) * entrants.count_tests(label, competitor.key[1])
        comparison = ranking.compare_pair(*select_paired_runs(sample, competitor), test_count)
        outcome = comparison.outcome
    return {
        "scenario": scenario_index,
        "method": label,
        "mean": sample.mean.value,
        "rival": competitor and competitor.key[1],
        "rival_mean": competitor.mean.value if competitor else np.nan,
        "difference": comparison.difference.value,
        "ci_low": comparison.difference.low,
        "ci_high": comparison.difference.high,
        **ratios,
        "outcome": outcome if sample in ranking.ranked_samples else "loss",
        "failures": sample.missing_count,
        "statistic": comparison.statistic,
        "rank": rank,
    }


def _find_incomplete_labels(comparisons: pd.DataFrame) -> list[str]:
    scenario_counts = comparisons.groupby("method", sort=False)["scenario"].nunique()
    return list(scenario_counts.index[scenario_counts < comparisons["scenario"].nunique()])


def find_incomplete_methods(board: Leaderboard) -> list[str]:
    """Return the methods that are absent from some scenarios.

    Their scores are not comparable, so they have no rank.
    """
    return _find_incomplete_labels(board.comparisons)


def list_ranked_methods(board: Leaderboard) -> list[str]:
    """Return the methods that have a rank, best first."""
    unranked = board.entrants.unranked_labels.union(find_incomplete_methods(board))
    return [label for label in board.standings["method"] if label not in unranked]


def _build_standings_row(
    entrants: Entrants, metric: Metric, score: str, comparisons: pd.DataFrame
) -> dict[str, object]:
    label, outcomes = comparisons["method"].iloc[0], list(comparisons["outcome"])
    row = {"method": label, "wins": outcomes.count("win"), "ties": outcomes.count("tie")}
    row["losses"] = outcomes.count("loss")
    if metric.best == LOWEST:
        ratios = comparisons["ratio_to_best"].tolist() if score == "mean_ratio" else []
        row["score"] = compute_geometric_mean(ratios, should_trim_ratios(entrants.results))
        if entrants.baseline and score == "mean_ratio":
            ratios = comparisons["ratio_to_baseline"].tolist()
        row["mean_ratio"] = compute_geometric_mean(ratios, should_trim_ratios(entrants.results))
        row["worst_ratio"] = max((ratio for ratio in ratios if not np.isnan(ratio)), default=np.nan)
    else:
        differences = comparisons["rival_mean"].map(metric.compute_loss) - comparisons["mean"].map(
            metric.compute_loss
        )
        row |= {"mean": comparisons["mean"].mean(), "worst_gap": differences.clip(upper=0).min()}
    if score == "mean_place":
        row[score] = comparisons["rank"].mean()
    if score != "mean_ratio":
        row["score"] = -comparisons["mean"].mean() if score == "mean" else row[score]
    timings = filter(
        None, (entrants.get_sample(index, label, SECONDS.name) for index in comparisons["scenario"])
    )
    times = [sample.get_statistic("median").value for sample in timings]
    return row | {"failures": comparisons["failures"].sum(), "seconds": statistics.estimate_mean(times).value}


def build_leaderboard(results: Results, metric: Metric) -> Leaderboard | None:
    """Rank the methods on a metric. The result is None unless at least two methods report it."""
    scenario_samples = collect_scenario_samples(results, metric.name)
    entrants = Entrants(
        results, [sample for samples in scenario_samples for sample in samples], results.config.baseline
    )
    if len(entrants.methods) < 2:
        return None
    rankings = [
        ScenarioRanking(
            add_tuned_samples(results, samples, entrants.tunings.values()),
            results.sampling_unit.are_independent,
        )
        for samples in scenario_samples
    ]
    comparisons = pd.DataFrame(
        [
            _build_comparison_row(entrants, ranking, sample)
            for ranking in rankings
            for sample in ranking.samples
        ]
    )
    score, by_method = choose_score_column(rankings), comparisons.groupby("method", sort=False)
    standings = pd.DataFrame([_build_standings_row(entrants, metric, score, rows) for _, rows in by_method])
    losses = standings.pop("score").to_numpy(float)
    # Scores that are equal up to rounding are ordered by wins and losses, and then as in the study.
    better_counts = (subtract_with_tolerance(Metric(score), losses, losses[:, None]) < 0).sum(axis=1)
    better_counts = np.where(np.isfinite(losses), better_counts, np.inf)
    net_losses = standings["losses"] - standings["wins"]
    is_incomplete = standings["method"].isin(_find_incomplete_labels(comparisons))
    is_unranked = standings["method"].isin(entrants.unranked_labels)
    order = np.lexsort([net_losses, better_counts, standings["failures"] > 0, is_incomplete, is_unranked])
    standings = standings.iloc[order].reset_index(drop=True)
    return Leaderboard(metric, entrants, rankings, comparisons.drop(columns="rank"), standings, score)


def find_tied_methods(board: Leaderboard, label: str) -> list[str]:
    """Return the ranked methods with the same score as `label`, including it, best first."""
    standings = board.standings.set_index("method").loc[list_ranked_methods(board)]
    row = standings.loc[label]
    is_tied = (
        subtract_with_tolerance(
            Metric(board.score_column), standings[board.score_column], row[board.score_column]
        )
        == 0
    )
    is_comparable = (standings["failures"] > 0) == (row["failures"] > 0)
    return list(standings.index[(is_tied & is_comparable) | (standings.index == label)])


def find_indistinguishable_methods(board: Leaderboard, label: str) -> list[str]:
    """Return the competitors from which `label` differs significantly in no scenario."""
    differs = defaultdict(list)
    for ranking in board.rankings:
        by_label = {sample.key[1]: sample for sample in ranking.samples}
        for other in by_label if label in by_label else ():
            if board.entrants.can_compete(label, other):
                pair, test_count = (
                    (by_label[label], by_label[other]),
                    board.entrants.count_tests(label, other),
                )
                has_missing = any(sample.missing_count for sample in pair)
                differs[other].append(has_missing or ranking.compare_pair(*pair, test_count).sign != 0)
    return [other for other in board.standings["method"] if other in differs and not any(differs[other])]


def build_leaderboards(results: Results) -> dict[str, Leaderboard]:
    """Return the rankings by file name: one for the configured metric, and one for any selectors."""
    name = results.config.leaderboard
    if not name:
        return {}
    metric_names = {"leaderboard": name}
    if name not in results.metrics["selector"]:
        metric_names["selector_leaderboard"] = EXACT.name
    metrics = {stem: results.get_metric(metric) for stem, metric in metric_names.items()}
    boards = {
        stem: build_leaderboard(results, metric)
        for stem, metric in metrics.items()
        if metric.best != UNRANKED
    }
    return {stem: board for stem, board in boards.items() if board}
