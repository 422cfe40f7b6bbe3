"""Probe draws that reveal a model's extras, its factor numbers and whether it uses its noise."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfm_sim.adapters.dgp import draw_sample, get_available_extras, infer_factor_numbers
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.dispatch import CallOptions, call_or_describe_error, use_call_options
from mfm_sim.isolation.loader import load_component
from mfm_sim.planning.study import Scenario, ScenarioPlan
from mfm_sim.plugins.errors import ErrorInfo

_PROBE_COUNT = 3  # a model may use its noise in some draws only


def _try_draw(
    sampler: Callable[..., Any], scenario: Scenario, probe_index: int, time_limit: float | None
) -> Any:
    """Call `sampler` with seeds that no study uses. Return None on failure, which the runs will report."""
    seeds, options = np.random.SeedSequence(probe_index).spawn(2), CallOptions(time_limit, is_quiet=True)
    with use_call_options(options), warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
        return sampler(scenario.model, scenario.noise, *seeds, scenario.shape)
    return None


def draw_probe(scenario: Scenario, probe_index: int, time_limit: float | None) -> Any:
    result = _try_draw(partial(draw_sample, n_factors=scenario.n_factors), scenario, probe_index, time_limit)
    return None if result is None else result[0]


def describe_draw_failure(scenario: Scenario, time_limit: float | None) -> str:
    """Return the error of a draw, or an empty string if it succeeds."""
    seeds = np.random.SeedSequence(0).spawn(2)
    with use_call_options(CallOptions(time_limit, is_quiet=True)), warnings.catch_warnings(action="ignore"):
        arguments = scenario.model, scenario.noise, *seeds, scenario.shape, scenario.n_factors
        result = call_or_describe_error(draw_sample, *arguments)
    return result.description if isinstance(result, ErrorInfo) else ""


def probe_extras(scenario: Scenario, time_limit: float | None) -> list[str] | None:
    """Return the names of the extras that methods may request, or None if the probe draw fails."""
    if not scenario.units.are_independent:
        return []
    sample = draw_probe(scenario, 0, time_limit)
    return None if sample is None else list(get_available_extras(sample))


def probe_factor_numbers(scenario: Scenario, time_limit: float | None) -> list[int | None]:
    """Return each mode's number of factors as inferred from the model's loadings or factors, or None."""
    attempts = (
        _try_draw(infer_factor_numbers, scenario, probe_index, time_limit)
        for probe_index in range(_PROBE_COUNT)
    )
    return next(filter(None, attempts), [None] * len(scenario.n_factors))


def has_different_draws(first: Scenario, second: Scenario, time_limit: float | None) -> bool | None:
    """Return whether one seed gives different data in the two scenarios, or None if a draw fails."""
    for probe_index in range(_PROBE_COUNT):
        first_sample, second_sample = (
            draw_probe(scenario, probe_index, time_limit) for scenario in (first, second)
        )
        if first_sample is None or second_sample is None:
            return None
        if not np.array_equal(first_sample.X, second_sample.X, equal_nan=True):
            return True
    return False


def _is_noise_possibly_used(scenario: Scenario, time_limit: float | None) -> bool:
    other_noise = load_component("other", "mfm_sim.StudentT").with_params({"df": 7.25})
    return has_different_draws(scenario, replace(scenario, noise=other_noise), time_limit) is not False


def mark_unused_noise(plans: list[ScenarioPlan], time_limit: float | None) -> None:
    """Mark the scenarios of a user-defined model that ignores its noise, and reject a noise sweep on it."""
    by_model = defaultdict(list)
    for plan in plans:
        if not plan.scenario.model.is_builtin and not plan.scenario.model.is_r:
            by_model[plan.scenario.model.name].append(plan)
    for name, model_plans in by_model.items():
        scenarios = {plan.scenario.model.identity: plan.scenario for plan in model_plans}
        if any(_is_noise_possibly_used(scenario, time_limit) for scenario in scenarios.values()):
            continue
        if len({plan.scenario.noise.identity for plan in model_plans}) > 1:
            raise InputError(
                f"{name} never draws from `noise`, so a sweep over the noise would give one distribution "
                "under several names; draw with noise.sample(rng, size), or sweep a setting of the model"
            )
        for plan in model_plans:
            plan.scenario = replace(plan.scenario, uses_noise=False, tail_index=np.inf)
