"""Adapter for loading intervals: refits to resampled data, or a method's own intervals."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from mfm_sim.adapters.estimator import (
    describe_mode_loadings,
    extract_loadings,
    extract_standard_errors,
    fit_model,
    fit_with_fixed_ranks,
    impute_if_needed,
    run_estimator,
)
from mfm_sim.adapters.return_values import validate_returned_array
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators._masking import impute_series_means
from mfm_sim.exceptions import ContractError, InputError
from mfm_sim.fitting.base import Fit, RefitFunction
from mfm_sim.fitting.bootstrap import Bootstrap, IntervalWarning
from mfm_sim.isolation.dispatch import call_component
from mfm_sim.isolation.loader import ensure_unfitted, load_component
from mfm_sim.linalg.arrays import Array
from mfm_sim.metrics.intervals import AnyIntervals, make_intervals, make_symmetric_intervals
from mfm_sim.plugins.bundle import Bundle
from mfm_sim.plugins.component import PYTHON_OBJECT, Code, Component, inspect_interface
from mfm_sim.plugins.seeding import seed_global_generators

if TYPE_CHECKING:
    from mfm_sim.estimators.base import FactorModel


def make_refit_function(method: Any, fit: Fit) -> RefitFunction:
    """Return a function that fits a component, or a user's instance, to resampled data.

    Only a built-in model may warm-start from its original fit.
    """
    if fit.model:
        return partial(_refit_builtin, fit.model)
    ranks = fit.n_factors
    if not isinstance(method, Component):
        name, instance = type(method).__name__, ensure_unfitted(method)
        try:
            method = load_component(name, instance)
        except InputError as error:
            message = f"{error}. Its refits therefore run in this process and share its global state"
            warnings.warn(message, IntervalWarning, stacklevel=4)
            method = Component(name, PYTHON_OBJECT, inspect_interface(instance), bundle=Bundle())
            return partial(_refit_in_process, Code(method, copy.deepcopy(instance), {}), ranks)
    return partial(_refit_component, method, ranks)


def _refit_builtin(model: "FactorModel", X: Array, seed: int) -> Sequence[Array]:
    return model._refitted(X if model.allows_missing or not np.isnan(X.max()) else impute_series_means(X))


def _refit_component(method: Component, n_factors: Ranks, X: Array, seed: int) -> Sequence[Array]:
    fit = fit_with_fixed_ranks(method, Observations(X), n_factors, np.random.SeedSequence(seed), seed)
    return fit.validate_loadings()


def _refit_in_process(code: Code, n_factors: Ranks, X: Array, seed: int) -> Sequence[Array]:
    with seed_global_generators(np.random.SeedSequence(seed)):
        return run_estimator(code, Observations(X), n_factors, seed, None).validate_loadings()


def _call_loading_intervals(model: Any, X: Array, level: float, loadings: list[Array]) -> AnyIntervals:
    returned, modes = model.loading_intervals(X.copy(), level), []

    def get_entry(name: str) -> Any:
        return returned.get(name) if isinstance(returned, dict) else getattr(returned, name, None)

    for mode, mode_loadings in enumerate(loadings):
        bounds = []
        for end in ("lower", "upper"):
            name = f"{('row', 'col')[mode]}_{end}" if len(loadings) == 2 else end
            has_list = get_entry(end) is not None and (name == end or get_entry(name) is None)
            bounds.append(
                validate_returned_array(
                    name, get_entry(end)[mode] if has_list else get_entry(name), mode_loadings.shape
                )
            )
        modes.append([mode_loadings, *bounds, (bounds[1] - bounds[0]) / (2 * ndtri((1 + level) / 2))])
    return make_intervals(modes, level)


def _compute_plugin_intervals(
    code: Code, data: Observations, n_factors: Ranks, random_state: int, level: float
) -> AnyIntervals | None:
    """Return the intervals from a plug-in's `loading_intervals(X, level)`, or from its standard errors."""
    model, _ = fit_model(code, data, n_factors, random_state)
    loadings = [np.asarray(mode_loadings, float) for mode_loadings in extract_loadings(model, len(n_factors))]
    if hasattr(model, "loading_intervals"):
        return _call_loading_intervals(model, data.raw, level, loadings)
    raw_errors = extract_standard_errors(model, len(n_factors))
    if all(mode_loadings is None for mode_loadings in raw_errors):
        return None
    errors = [
        validate_returned_array(
            f"the standard errors of {describe_mode_loadings(mode, len(loadings))}",
            raw_errors[mode],
            mode_loadings.shape,
        )
        for mode, mode_loadings in enumerate(loadings)
    ]
    return make_symmetric_intervals(loadings, errors, ndtri((1 + level) / 2), level)


@dataclass(frozen=True)
class LazyIntervals:
    """The intervals of a fit in a study, computed on demand. Picklable, for use in a metric's process."""

    method: Component
    fit: Fit
    X: Array
    seed: np.random.SeedSequence  # reproduces a plug-in's fit, to obtain its own intervals
    random_state: int
    _cache: dict[tuple[float, int], AnyIntervals] = field(default_factory=dict)

    def __call__(self, level: float, draws: int) -> AnyIntervals:
        if (level, draws) not in self._cache:
            self._cache[level, draws] = self._request_plugin_intervals(
                level
            ) or self._compute_bootstrap_intervals(level, draws)
        return self._cache[level, draws]

    def _request_plugin_intervals(self, level: float) -> AnyIntervals | None:
        if self.fit.model:
            return None
        data, ranks = impute_if_needed(Observations(self.X), self.method), self.fit.n_factors
        function = partial(
            _compute_plugin_intervals, data=data, n_factors=ranks, random_state=self.random_state, level=level
        )
        return call_component(function, [self.method], self.seed)

    def _compute_bootstrap_intervals(self, level: float, resample_count: int) -> AnyIntervals:
        if any(np.shape(value)[:1] == self.X.shape[:1] for value in self.method.extras.values()):
            raise ContractError("the bootstrap cannot resample extras that have a time axis")
        bootstrap = Bootstrap(level, resample_count, random_state=self.random_state, n_jobs=1)
        return bootstrap.compute_intervals(
            make_refit_function(self.method, self.fit), self.X, *self.fit.validate_loadings()
        )
