"""Reference implementation of docs/leaderboard.md, from samples by scenario and method."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from tests.reference.study.statistics import (
    compute_difference,
    compute_loss,
    compute_t_interval,
    get_default_best,
)


class Comparison(NamedTuple):
    outcome: str
    ratio: float
    failures: int
    mean: float
    rank: int
    shown_ratio: float  # to the baseline if there is one
    rival: str | None


def compute_mean(sample, runs=None):
    return np.mean([sample[index] for index in (sample if runs is None else runs)])


def get_method_name(label):
    return label.partition("(")[0]


def is_tuned(label):
    return label.endswith("(tuned)")


def compute_differences(metric, sample, other):
    """Return the paired differences in loss, over the runs in which both have a value."""
    return [
        compute_difference(
            *(compute_loss(values[index], get_default_best(metric)) for values in (sample, other))
        )
        for index in sample
        if index in other
    ]


def compute_outcome(metric, sample, competitor, test_count):
    differences, alpha = compute_differences(metric, sample, competitor), 0.05 / test_count
    low, high = compute_t_interval(differences, 1 - alpha)
    if not (low > 0 or high < 0):
        return "tie"
    if (
        metric == "exact"
        and stats.binomtest(differences.count(1), np.count_nonzero(differences)).pvalue > alpha
    ):
        return "tie"
    return "win" if high < 0 else "loss"


def compute_ratio(sample, reference):
    runs = [index for index in sample if index in reference]
    if not runs or not compute_mean(reference, runs):
        return np.nan
    return compute_mean(sample, runs) / compute_mean(reference, runs)


def list_ranked_labels(labels):
    """Return the labels that have a rank: tuned methods replace their settings, unless they are alone."""
    tuned_names = {get_method_name(label) for label in labels if is_tuned(label)}
    if len(set(map(get_method_name, labels))) == 1:
        return [label for label in labels if not is_tuned(label)]
    return [label for label in labels if is_tuned(label) or get_method_name(label) not in tuned_names]


def compare_methods(metric, samples, replications, all_labels, baseline=None):
    """Map each method to its comparison in one scenario. A competitor needs a value in every run."""
    means = {method: compute_mean(sample) if sample else np.nan for method, sample in samples.items()}
    losses = {method: compute_loss(value, get_default_best(metric)) for method, value in means.items()}
    ranked, is_alone = list_ranked_labels(all_labels), len(set(map(get_method_name, all_labels))) == 1
    complete = sorted(
        (method for method in samples if len(samples[method]) == replications),
        key=lambda method: round(losses[method], 9),
    )
    leaders, comparisons = [method for method in complete if method in ranked], {}
    for method, sample in samples.items():
        if is_alone:
            rivals = [other for other in leaders if other != method and not is_tuned(method)]
        else:
            rivals = [other for other in leaders if get_method_name(other) != get_method_name(method)]
        rank = 1 + sum(
            method not in complete or compute_difference(losses[other], losses[method]) < 0
            for other in rivals
        )
        shown_ratio = ratio = compute_ratio(sample, samples[leaders[0]]) if leaders else np.nan
        if baseline:
            rivals = [baseline] if samples.get(baseline) and method != baseline else []
            shown_ratio = compute_ratio(sample, samples.get(baseline, {}))
        outcome = "no rival" if method in complete else "loss"
        if rivals and method in complete:
            test_count = len(rivals) * (2 if is_tuned(method) or is_tuned(rivals[0]) else 1)
            outcome = compute_outcome(metric, sample, samples[rivals[0]], test_count)
        comparisons[method] = Comparison(
            outcome,
            ratio,
            replications - len(sample),
            means[method],
            rank,
            shown_ratio,
            next(iter(rivals), None),
        )
    return comparisons


def select_best_label(metric, samples_by_scenario, run_counts):
    """Return the label that a leaderboard of only these settings would put first."""
    labels = list(dict.fromkeys(label for samples in samples_by_scenario.values() for label in samples))
    comparisons = [
        compare_methods(metric, samples, run_counts[scenario], labels)
        for scenario, samples in samples_by_scenario.items()
    ]
    score = get_score_column(metric, [row for by_label in comparisons for row in by_label.values()])

    def compute_sort_key(label):
        rows = [by_label[label] for by_label in comparisons if label in by_label]
        standing = compute_standing(score, rows)
        loss = -standing[score] if score == "mean" else standing[score]
        return -len(rows), standing["failures"] > 0, round(np.nan_to_num(loss, nan=1e99), 9)

    return min(labels, key=compute_sort_key)


def add_tuned_samples(metric, samples_by_scenario, run_counts):
    """Add NAME(tuned) in place: the even replications choose for the odd ones, and the other way round."""
    labels = list(dict.fromkeys(label for samples in samples_by_scenario.values() for label in samples))
    for name in dict.fromkeys(map(get_method_name, labels)):
        versions = [label for label in labels if get_method_name(label) == name]
        if len(versions) < 2:
            continue
        chosen_by_parity = {}
        for parity in (0, 1):
            halves = {
                scenario: {
                    label: {index: value for index, value in sample.items() if index % 2 == parity}
                    for label, sample in samples.items()
                    if label in versions
                }
                for scenario, samples in samples_by_scenario.items()
                if samples.keys() & versions
            }
            half_counts = {scenario: len(range(parity, count, 2)) for scenario, count in run_counts.items()}
            chosen_by_parity[1 - parity] = select_best_label(metric, halves, half_counts)
        for samples in samples_by_scenario.values():
            if samples.keys() >= set(chosen_by_parity.values()):
                samples[f"{name}(tuned)"] = {
                    index: value
                    for parity, label in chosen_by_parity.items()
                    for index, value in samples[label].items()
                    if index % 2 == parity
                }


def get_score_column(metric, comparisons):
    """Return the column that sorts the methods. Ratios are undefined if a scenario's best mean is 0."""
    if metric == "exact":
        return "mean"
    has_ratios = all(comparison.failures or not np.isnan(comparison.ratio) for comparison in comparisons)
    return "mean_ratio" if has_ratios else "mean_place"


def compute_standing(score, comparisons, ratio_field="ratio"):
    """Return one method's totals over its comparisons in all scenarios."""
    outcomes = [comparison.outcome for comparison in comparisons]
    totals = {"wins": outcomes.count("win"), "ties": outcomes.count("tie"), "losses": outcomes.count("loss")}
    totals["failures"] = sum(comparison.failures for comparison in comparisons)
    if score == "mean":
        return totals | {"mean": np.nanmean([comparison.mean for comparison in comparisons])}
    if score == "mean_place":
        return totals | {"mean_place": np.mean([comparison.rank for comparison in comparisons])}
    ratios = [getattr(comparison, ratio_field) for comparison in comparisons]
    ratios = [ratio for ratio in ratios if not np.isnan(ratio)] or [np.nan]
    return totals | {"mean_ratio": stats.gmean(ratios), "worst_ratio": max(ratios)}
