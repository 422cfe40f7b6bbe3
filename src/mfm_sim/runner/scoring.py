"""One simulated replication: its sample, each method's errors, and the entries that estimators return."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfm_sim.adapters.dgp import draw_sample, get_signal, get_true_loadings
from mfm_sim.adapters.return_values import PartialResult, extract_scalars
from mfm_sim.adapters.selector import SelectorResult, run_selector
from mfm_sim.dgp.base import AnySample
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.exceptions import ContractError
from mfm_sim.fitting.base import Fit
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import expand_cores, solve_cores
from mfm_sim.metrics.alarms import compute_alarm_metrics
from mfm_sim.metrics.losses import (
    FITTED_MSE_STORED_NAME,
    AnyEstimate,
    compute_common_component_errors,
    compute_fitted_mse,
    compute_loading_errors,
    make_estimate,
    make_rank_metrics,
)
from mfm_sim.metrics.registry import ALARM, ALARM_AT
from mfm_sim.planning.study import Method, Scenario
from mfm_sim.plugins.component import Component
from mfm_sim.plugins.errors import ErrorInfo
from mfm_sim.runner.fitting import Seeds, fit_centered_data, prepare_selector_data, resolve_n_factors
from mfm_sim.storage.outcome import Outcome


def _add_alarm_metrics(outcome: Outcome, alarm_at: Any, sample: Any, user_names: Collection[str]) -> Outcome:
    """Add the metrics derived from `alarm_at`, except those whose names are in `user_names`."""
    length = len(sample.X)
    try:
        values = compute_alarm_metrics(alarm_at, length, getattr(sample, "extras", {}).get("break_at"))
    except ContractError as error:
        return outcome.record_undefined_metric(ALARM.name, ErrorInfo(str(error), ""))
    if np.any((length <= np.asarray(alarm_at)) & np.isfinite(alarm_at)):
        reason = f"an index past the last period, {length - 1}, counts as no alarm"
        outcome = outcome.record_ignored_entries({ALARM_AT.name: reason})
    values = {name: value for name, value in values.items() if name not in user_names}
    return outcome.add_metrics(values)._replace(from_alarm=list(values) or None)


def add_returned_entries(outcome: Outcome, fit: Fit, sample: Any, metrics: Sequence[Component]) -> Outcome:
    """Add the scalar entries that the method returned. A run with nothing to score is a failure."""
    scalars, metric_names = extract_scalars(fit.entries), [metric.name for metric in metrics]
    name_conflicts = {name: "a metric has that name" for name in metric_names if name in scalars}
    scalars = {name: value for name, value in scalars.items() if name not in (*name_conflicts, ALARM_AT.name)}
    outcome = outcome.record_ignored_entries({**fit.left_out, **name_conflicts})
    if ALARM_AT.name in fit.entries:
        outcome = _add_alarm_metrics(outcome, fit.entries[ALARM_AT.name], sample, [*scalars, *metric_names])
    outcome = outcome.add_metrics(scalars)
    has_metrics = any(name != "seconds" and not name.startswith("rank_") for name in outcome.metrics)
    if fit.has_any_loadings or has_metrics or scalars or outcome.undefined or metrics:
        return outcome
    cause = f"it returned neither loadings nor a number, and no metric reads {', '.join(fit.entries)}"
    if "fitted" in fit.left_out:
        cause = f"its fitted values cannot be used: {fit.left_out['fitted']}"
    elif fit.fitted is not None:
        cause = "it returned only fitted values, and the model gives no signal to compare them with"
    return Outcome.from_error(ErrorInfo(cause, ""))


def find_unused_arrays(outcome: Outcome, fit: Fit, accessed_names: Collection[str]) -> dict[str, str]:
    """Return the reason for each returned array that is neither scored nor in `accessed_names`."""
    reason = "not read by any metric"
    if len(fit.loadings) == 2 and not fit.has_any_loadings:
        reason += "; loadings must be called R and C"
    arrays = {name: reason for name, entry in fit.entries.items() if np.size(entry) > 1}
    arrays.pop("fitted", None)
    if fit.fitted is not None and FITTED_MSE_STORED_NAME not in outcome.metrics:
        arrays["fitted"] = "the model gives no signal to compare it with"
    excluded_names = {*accessed_names, *fit.left_out, ALARM_AT.name}
    return {name: reason for name, reason in arrays.items() if name not in excluded_names}


class Score(NamedTuple):
    metrics: dict[str, float]
    converged: bool
    fit: Fit | None = None
    estimate: AnyEstimate | None = None
    n_factors: Ranks | None = None  # the result of a selector
    periods: dict[str, list[float]] | None = None
    input_data: Array | None = None  # the array that the estimator received


def generate_data(scenario: Scenario, replication: int, seeds: Seeds) -> tuple[AnySample, list[str]]:
    """Return a replication's sample, and the hashes of the arrays that user code generated."""
    sizes = scenario.shape, scenario.n_factors
    return draw_sample(scenario.model, scenario.noise, seeds.data, seeds.model_globals, *sizes)


def _build_estimate(fit: Fit) -> AnyEstimate | None:
    if fit.factors is None:
        return None
    loadings, factors = fit.validate_loadings(), fit.factors
    if fit.level is not None and factors.size:
        # The level's projection on the loading spaces is indistinguishable from the factors' mean.
        factors = factors + solve_cores(fit.level[None], *loadings)
    return make_estimate(loadings, factors)


def _compute_fitted_mse(sample: Any, fit: Fit, mse: float | None) -> float | None:
    """Return the error of the fitted values, or None if either they or the true signal are unknown."""
    signal = get_signal(sample)
    if signal is None and fit.fitted is None and fit.level is None:
        return mse
    if (signal is None and isinstance(sample, PartialResult)) or (fit.fitted is None and fit.factors is None):
        return None

    def compute_fitted(periods: slice) -> Array:
        if fit.fitted is not None:
            return fit.fitted[periods]
        return expand_cores(fit.estimate.factors[periods], *fit.estimate.loadings) + fit.offset

    def compute_signal(periods: slice) -> Array:
        return expand_cores(sample.factors[periods], *sample.loadings) if signal is None else signal[periods]

    return compute_fitted_mse(compute_fitted, compute_signal, sample.X)


def _compute_rank_metrics(method: Method, choice: SelectorResult, fit: Fit) -> dict[str, float]:
    """Return the rank metrics, from the column counts of the loadings.

    For absent or empty loadings, the selector's `choice` is used instead.
    """
    ranks = [None if matrix is None else matrix.shape[1] for matrix in fit.loadings]
    if not method.rank_selector:
        return make_rank_metrics(ranks)
    is_empty = 0 in choice.n_factors and not any(ranks)
    return make_rank_metrics(choice.n_factors) | ({} if is_empty else make_rank_metrics(ranks))


def score_method(scenario: Scenario, method: Method, sample: Any, data: Observations, seeds: Seeds) -> Score:
    selector_data = prepare_selector_data(data, scenario.center)
    if method.role == "selector":
        ranks, converged, seconds = run_selector(
            method.component, selector_data, seeds.methods, seeds.random_state
        )
        return Score(make_rank_metrics(ranks) | {"seconds": seconds}, converged, n_factors=ranks)
    choice = resolve_n_factors(method, selector_data, scenario.n_factors, seeds)
    fit, input_data = fit_centered_data(scenario.center, method, data, choice, seeds)
    metrics, estimate = compute_loading_errors(get_true_loadings(sample), fit.loadings), _build_estimate(fit)
    if estimate and not isinstance(sample, PartialResult):
        metrics |= compute_common_component_errors(sample, estimate, data.has_missing)
    if (error := _compute_fitted_mse(sample, fit, metrics.get("mse"))) is not None:
        metrics[FITTED_MSE_STORED_NAME] = error
    for name, value in metrics.items():
        if not math.isfinite(value):
            raise ContractError(f"the metric {name} is {value}")
    metrics |= _compute_rank_metrics(method, choice, fit)
    return Score(metrics | {"seconds": fit.seconds}, fit.converged, fit, estimate, input_data=input_data)
