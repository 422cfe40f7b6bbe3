"""The number of replications that `target_se` requires."""

import math
from collections.abc import Container, Iterator, Mapping

import pandas as pd

from mfm_sim.metrics import statistics
from mfm_sim.metrics.derived import compute_metric_columns, fill_missing_alarms
from mfm_sim.metrics.registry import REJECTS, Metric, get_metric
from mfm_sim.metrics.statistics import Statistic
from mfm_sim.planning.study import ScenarioPlan, Study
from mfm_sim.storage.outcome import Outcome, find_invalid_alarms

_MAX_GROWTH = 4.0
_LONG_TAIL_MARGIN = 3  # the factor by which a few dominant differences may understate their standard error


def _estimate_mean(
    plan: ScenarioPlan, metric: Metric, values: pd.Series, baseline: pd.Series | None
) -> Statistic:
    """Estimate the mean of `values`, or of their differences from `baseline`."""
    is_discrete = metric.is_count or {*values, *(() if baseline is None else baseline)} <= {0, 1}
    values = values if baseline is None else values - baseline
    if is_discrete:  # a proportion of 0 so far is still uncertain
        return statistics.estimate_count_mean(values)
    mean = statistics.estimate_metric_mean(metric, values, plan.scenario.tail_index)
    if baseline is not None and mean.unreliable_reason == statistics.LONG_TAIL_REASON:
        # Similar methods often differ in only a few runs, and by far less than the target.
        return mean._replace(standard_error=_LONG_TAIL_MARGIN * mean.standard_error, unreliable_reason="")
    return mean


def _iter_target_means(
    study: Study, plan: ScenarioPlan, stored: Mapping[str, dict[int, Outcome]], monitor_labels: Container[str]
) -> Iterator[Statistic]:
    """Yield each mean to which the target applies: the differences from the baseline, or else the values."""
    assert study.target is not None
    name, samples = study.target.metric, {}
    for label, outcomes in stored.items():
        runs = pd.DataFrame([outcome.metrics for outcome in outcomes.values()], list(outcomes))
        if label in monitor_labels:
            fill_missing_alarms(runs, find_invalid_alarms(outcomes))
        metric = Metric(name) if name in runs and name.startswith(REJECTS.name) else get_metric(name)
        columns = compute_metric_columns(
            runs, study.config.test_level, plan.scenario.n_factors, (), plan.scenario.assumed
        )
        if name in columns:
            samples[label] = metric, pd.Series(columns[name], runs.index).dropna()
    methods = [method for method in plan.methods if method.label in samples]
    baselines = [
        method for method in methods if study.config.baseline in (method.component.name, method.display_label)
    ]
    others = [method for method in methods if method not in baselines and not method.is_oracle]
    if baselines and others:
        for method in others:
            for baseline in baselines:
                yield _estimate_mean(plan, *samples[method.label], samples[baseline.label][1])
    else:
        yield from (_estimate_mean(plan, *sample, None) for sample in samples.values())


def estimate_required_replications(
    study: Study, plan: ScenarioPlan, stored: Mapping[str, dict[int, Outcome]], monitor_labels: Container[str]
) -> int:
    assert study.target is not None
    se_ratio = 0.0
    for mean in _iter_target_means(study, plan, stored, monitor_labels):
        # More runs may stabilize a long-tailed mean, unlike one with infinite variance.
        if mean.unreliable_reason == statistics.LONG_TAIL_REASON:
            se_ratio = math.inf
        elif mean.n > 1:
            se_ratio = max(se_ratio, mean.standard_error / study.target.se)
    growth = min(_MAX_GROWTH, 1.1 * min(se_ratio, 2.0) ** 2) if se_ratio > 1 else 1
    return min(study.target.limit, math.ceil(plan.replications * growth))
