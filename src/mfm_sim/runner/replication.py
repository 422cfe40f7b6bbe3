"""One replication: generate the data, run the methods and metrics, and record errors and warnings."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

from mfm_sim._utils import get_convergence_warning_class
from mfm_sim.adapters.dgp import get_available_extras, get_signal, list_sampling_components
from mfm_sim.estimators._input import Observations
from mfm_sim.isolation.dispatch import call_or_describe_error, count_earlier_calls, pop_side_effects
from mfm_sim.planning.study import Method, Scenario, Scoring
from mfm_sim.plugins.component import Component
from mfm_sim.plugins.errors import ErrorInfo
from mfm_sim.plugins.input_files import merge_input_files
from mfm_sim.runner.fitting import Seeds
from mfm_sim.runner.scoring import add_returned_entries, find_unused_arrays
from mfm_sim.storage.machine_info import compute_data_checksum
from mfm_sim.storage.outcome import SAMPLING_STAGE, Outcome

_MAX_WARNINGS = 10

CallStartCallback = Callable[[str, int], None]
"""A callback that receives the name and the replication index of each call before it starts."""


def _bind_extras(method: Method, sample: Any) -> Method:
    if not any(component.extras for component in method.components):
        return method
    extras = get_available_extras(sample)
    return replace(
        method,
        component=method.component.with_extras(extras),
        rank_selector=method.rank_selector and method.rank_selector.with_extras(extras),
    )


def _format_warnings(caught: list[warnings.WarningMessage]) -> list[str]:
    """Format the first `_MAX_WARNINGS` distinct warnings."""
    texts = dict.fromkeys(f"{warning.category.__name__}: {warning.message}"[:500] for warning in caught)
    return list(texts)[:_MAX_WARNINGS]


def _attach_warnings(outcome: Outcome, caught: list[warnings.WarningMessage]) -> Outcome:
    other_warnings = [
        warning for warning in caught if not issubclass(warning.category, get_convergence_warning_class())
    ]
    first, *remaining = _format_warnings(other_warnings) or [""]
    converged = outcome.converged and len(other_warnings) == len(caught)
    return outcome._replace(converged=converged, warning=first, more_warnings=remaining or None)


def _list_call_components(scenario: Scenario, method: Method, scoring: Scoring) -> list[list[Component]]:
    """Return the components of each call that a method's outcome needs."""
    components = [*method.components, *scoring.get_role_metrics(method.role)]
    return [
        list_sampling_components(scenario.model, scenario.noise),
        *([component] for component in components),
    ]


def generate_replication_data(scenario: Scenario, replication: int) -> tuple[Any, list[str]]:
    """Return a replication's data, and the hashes of the arrays that user code generated.

    The data are a `Sample` in a simulation, and a `Split` in a study of observed data.
    """
    module = import_module(scenario.units.scoring_module)
    return module.generate_data(scenario, replication, Seeds.from_scenario(scenario, replication))


def run_replication(
    scenario: Scenario,
    replication: int,
    methods: Sequence[Method],
    scoring: Scoring,
    on_call_start: CallStartCallback,
) -> Iterator[Outcome]:
    """Generate the data of one replication, and yield an outcome for each method."""
    calls = {method.label: _list_call_components(scenario, method, scoring) for method in methods}
    earlier_call_counts = {
        label: max(count_earlier_calls(*components) for components in method_calls)
        for label, method_calls in calls.items()
    }
    on_call_start(SAMPLING_STAGE, replication)
    with warnings.catch_warnings(record=True) as model_warnings:
        warnings.simplefilter("always")
        generated = call_or_describe_error(generate_replication_data, scenario, replication)
    model_changes, model_inputs = pop_side_effects()
    if isinstance(generated, ErrorInfo):
        failure = Outcome.from_error(generated, f"{SAMPLING_STAGE}: ")
        failure = failure._replace(changed=model_changes or None, input_files=model_inputs or None)
        yield from (failure._replace(earlier_calls=earlier_call_counts[method.label]) for method in methods)
        return
    sample, digests = generated
    seeds = Seeds.from_scenario(scenario, replication)
    score_method = import_module(scenario.units.scoring_module).score_method

    def run_method(method: Method, data: Observations) -> Outcome:
        on_call_start(method.label, replication)
        method = call_or_describe_error(_bind_extras, method, sample)
        if isinstance(method, ErrorInfo):
            return Outcome.from_error(method)
        score = call_or_describe_error(score_method, scenario, method, sample, data, seeds)
        if isinstance(score, ErrorInfo):
            return Outcome.from_error(score)
        has_missing, metrics = (
            data.has_missing and not scenario.has_gaps,
            scoring.get_role_metrics(method.role),
        )
        outcome = Outcome(score.metrics, score.converged, periods=score.periods, has_gaps=has_missing)
        if score.fit:
            has_signal = not scenario.model.is_builtin and get_signal(sample) is not None
            outcome = outcome._replace(has_own_fit=has_signal or score.fit.fitted is not None)
            outcome = add_returned_entries(outcome, score.fit, sample, metrics)
        accessed_names: set[str] = set()
        if metrics:
            outcome, accessed_names = import_module(scoring.metrics_module).evaluate_metrics(
                outcome, metrics, method, score, sample, seeds, lambda name: on_call_start(name, replication)
            )
        if score.fit and not method.component.is_builtin and not outcome.error:
            outcome = outcome.record_ignored_entries(find_unused_arrays(outcome, score.fit, accessed_names))
        return outcome

    data = None
    checksum = compute_data_checksum(sample.X) if scenario.units.are_independent else None
    for method in methods:
        if data is None or not scoring.share_work:
            data = Observations(sample.X)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            outcome = run_method(method, data)
        if not outcome.error:
            outcome = _attach_warnings(outcome, caught)
        changed_variables, input_files = pop_side_effects()
        yield outcome._replace(
            drawn=digests or None,
            data_mark=checksum,
            model_warnings=_format_warnings(model_warnings) or None,
            changed=model_changes | changed_variables or None,
            input_files=merge_input_files(model_inputs, input_files) or None,
            earlier_calls=earlier_call_counts[method.label],
        )
