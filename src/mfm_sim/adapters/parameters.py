"""Validation of a component's settings by calling its constructor. Failures raise `InputError`."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mfm_sim.adapters.dgp import build_noise
from mfm_sim.adapters.estimator import RequestedRanks, build_estimator
from mfm_sim.estimators._input import Observations
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.dispatch import Result, call_component
from mfm_sim.plugins.component import Code, Component
from mfm_sim.plugins.errors import describe_exception


def _call_as_input_check(config_key: str, function: Callable[..., Result], *components: Component) -> Result:
    try:
        return call_component(function, components, np.random.SeedSequence(0))
    except Exception as error:
        error_info = describe_exception(error)
        message = error_info.input_error_message or error_info.description
        raise InputError(message if message.startswith(config_key) else f"{config_key}: {message}") from error


def _compute_tail_index(noise: Code) -> float:
    return float(getattr(build_noise(noise), "tail_index", math.inf))


def validate_noise(noise: Component) -> float:
    """Build the noise to validate its settings, and return its tail index."""
    return _call_as_input_check("noise", _compute_tail_index, noise)


def _build_model(model: Code, noise: Code) -> None:
    instance = model.function(**model.arguments)
    if hasattr(instance, "check_noise"):
        instance.check_noise(build_noise(noise))


def check_model(model: Component, noise: Component) -> None:
    if model.is_class:
        _call_as_input_check("dgp", _build_model, model, noise)


def _build_and_check_estimator(code: Code, shape: tuple[int, ...], n_factors: RequestedRanks) -> None:
    model = build_estimator(code, n_factors)
    if code.component.is_builtin and hasattr(model, "_check_settings"):
        model._check_settings(shape)


def check_estimator(
    config_key: str, method: Component, shape: tuple[int, ...], n_factors: RequestedRanks
) -> None:
    if method.is_class and not method.extras.keys() & method.interface.defaults.keys():
        _call_as_input_check(
            config_key, partial(_build_and_check_estimator, shape=shape, n_factors=n_factors), method
        )


def _select_on_tiny_data(code: Code, shape: tuple[int, ...]) -> None:
    X = np.arange(1.0, max(2, shape[0]) + 1).reshape(-1, *(1 for _ in shape[1:]))
    code.function(Observations(X), None, **code.component.params)


def check_selector(config_key: str, method: Component, shape: tuple[int, ...]) -> None:
    if method.is_builtin:
        _call_as_input_check(config_key, partial(_select_on_tiny_data, shape=shape), method)
