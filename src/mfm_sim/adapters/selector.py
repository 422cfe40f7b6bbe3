"""Adapter for built-in and user-defined selectors."""

import numbers
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfm_sim.adapters.estimator import (
    build_keyword_arguments,
    call_with_timing,
    impute_if_needed,
    prepare_input,
)
from mfm_sim.adapters.return_values import get_named_fields, order_factor_numbers
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators.rank_selection import Selection
from mfm_sim.exceptions import ContractError
from mfm_sim.isolation.dispatch import call_component
from mfm_sim.isolation.r_process import RFunction
from mfm_sim.plugins.component import Code, Component


class SelectorResult(NamedTuple):
    n_factors: Ranks
    converged: bool
    seconds: float


def _is_nonnegative_integer(value: Any) -> bool:
    return isinstance(value, numbers.Real) and float(value).is_integer() and float(value) >= 0


def _call_selector(code: Code, data: Observations, random_state: int) -> SelectorResult:
    r_max, arguments = code.component.params["r_max"], build_keyword_arguments(code, "r_max", random_state)
    returned, seconds = call_with_timing(code, data, prepare_input(code, data), r_max, arguments)
    if isinstance(returned, Selection):
        return SelectorResult(returned.n_factors, returned.converged, seconds)
    n_modes = len(data.shape) - 1
    fields = get_named_fields(returned)
    if fields is not None or isinstance(code.function, RFunction):
        parts = returned if fields is None else order_factor_numbers(fields, n_modes)
        returned = [number for part in parts if part is not None for number in np.ravel(part).tolist()]
    ranks = returned
    if isinstance(returned, np.ndarray | numbers.Real):
        ranks = list(np.atleast_1d(np.asarray(returned)))
    if (
        not isinstance(ranks, tuple | list)
        or len(ranks) != n_modes
        or not all(map(_is_nonnegative_integer, ranks))
    ):
        expected = (
            "two whole numbers (p0, q0)" if n_modes == 2 else f"a whole number for each of {n_modes} modes"
        )
        raise ContractError(f"a selector must return {expected}, got {returned!r}")
    return SelectorResult(tuple(map(int, ranks)), True, seconds)


def run_selector(
    method: Component, data: Observations, seed: np.random.SeedSequence, random_state: int
) -> SelectorResult:
    function = partial(_call_selector, data=impute_if_needed(data, method), random_state=random_state)
    return call_component(function, [method], seed)
