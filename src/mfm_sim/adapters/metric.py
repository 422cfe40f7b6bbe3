"""Adapter for built-in and user-defined metrics."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfm_sim.adapters.return_values import (
    AccessTrackingExtras,
    NotProvidedError,
    coerce_to_real,
    extract_scalars,
    partition_entries,
)
from mfm_sim.dgp.base import AnySample
from mfm_sim.exceptions import ContractError
from mfm_sim.isolation.dispatch import call_component
from mfm_sim.plugins.component import Code, Component


class MetricResult(NamedTuple):
    values: dict[str, float]
    missing_name: str = ""  # a name that the metric requested but that was not provided
    accessed_names: frozenset[str] = frozenset()  # the method's entries that the metric accessed


def _evaluate_metric(code: Code, sample: AnySample, estimate: Any) -> MetricResult:
    estimate.extras = extras = AccessTrackingExtras(dict.copy(estimate.extras))
    try:
        returned = code.function(sample, estimate, **code.arguments)
    except NotProvidedError as error:
        return MetricResult({}, str(error.args[0]))
    if not isinstance(returned, Mapping):
        returned = {code.component.name: float(coerce_to_real(returned))}
    scalars = extract_scalars(partition_entries(returned).values)
    if invalid_names := [str(name) for name in returned if str(name) not in scalars]:
        raise ContractError(f"each entry of a metric must be one number, but {invalid_names[0]} is not")
    return MetricResult(scalars, accessed_names=frozenset(extras.accessed_names))


def run_metric(
    metric: Component, sample: AnySample, estimate: Any, seed: np.random.SeedSequence
) -> MetricResult:
    function = partial(_evaluate_metric, sample=sample, estimate=estimate)
    return call_component(function, [metric], seed)
