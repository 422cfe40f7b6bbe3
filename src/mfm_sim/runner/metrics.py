"""Evaluating a study's additional metrics on the result of one method."""

from collections.abc import Callable, Sequence
from typing import Any

from mfm_sim.adapters.intervals import LazyIntervals
from mfm_sim.adapters.metric import run_metric
from mfm_sim.adapters.return_values import Extras, PartialResult
from mfm_sim.dgp.base import AnySample
from mfm_sim.isolation.dispatch import call_or_describe_error
from mfm_sim.metrics.losses import make_rank_metrics
from mfm_sim.planning.study import Method
from mfm_sim.plugins.component import Component
from mfm_sim.plugins.errors import ErrorInfo
from mfm_sim.runner.fitting import Seeds
from mfm_sim.runner.scoring import Score
from mfm_sim.storage.outcome import NOT_APPLICABLE_PREFIX, Outcome


def _build_metric_input(method: Method, score: Score, seeds: Seeds) -> Any:
    fit = score.fit
    if fit is None:
        return PartialResult(
            n_factors=score.n_factors, extras=Extras(make_rank_metrics(score.n_factors or ()))
        )
    extras = Extras(fit.entries if fit.fitted is None else {**fit.entries, "fitted": fit.fitted})
    if score.estimate is None or score.input_data is None:
        return PartialResult(fit.loadings, extras=extras)
    estimate = score.estimate
    for array in (estimate.factors, *estimate.loadings):
        array.flags.writeable = False
    estimate.intervals = LazyIntervals(
        method.component, fit, score.input_data, seeds.methods, seeds.random_state
    )
    estimate.extras = extras
    return estimate


def evaluate_metrics(
    outcome: Outcome,
    metrics: Sequence[Component],
    method: Method,
    score: Score,
    sample: AnySample,
    seeds: Seeds,
    on_call_start: Callable[[str], None],
) -> tuple[Outcome, set[str]]:
    """Return `outcome` with each metric's values added, and the names of the entries that were read."""
    estimate, accessed_names = _build_metric_input(method, score, seeds), set[str]()
    for metric in metrics:
        on_call_start(metric.name)
        result = call_or_describe_error(run_metric, metric, sample, estimate, seeds.metrics)
        if isinstance(result, ErrorInfo):
            outcome = outcome.record_undefined_metric(metric.name, result)
            accessed_names.update(estimate.extras)  # a failed call may have read any entry
        elif result.missing_name:
            outcome = outcome.record_undefined_metric(
                metric.name, ErrorInfo(NOT_APPLICABLE_PREFIX + result.missing_name, "")
            )
        else:
            outcome = outcome.add_metrics(result.values, metric.name)
            accessed_names.update(result.accessed_names)
    return outcome, accessed_names
