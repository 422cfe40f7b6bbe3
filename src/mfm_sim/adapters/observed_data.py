"""Adapter for running a method on observed data, where any failure aborts the command."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from mfm_sim.adapters.estimator import build_estimator, fit_with_fixed_ranks
from mfm_sim.adapters.intervals import make_refit_function
from mfm_sim.adapters.selector import run_selector
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators.cross_validation import cv_factors
from mfm_sim.estimators.rank_selection import Selection, check_nonzero_data
from mfm_sim.exceptions import InputError, RunError
from mfm_sim.fitting.base import Fit
from mfm_sim.isolation.dispatch import Result
from mfm_sim.linalg.threads import limit_blas_threads
from mfm_sim.plugins.component import Component, load_builtin_code
from mfm_sim.plugins.errors import describe_exception


@dataclass(frozen=True)
class SeededMethod:
    component: Component
    seed: int = 0

    @property
    def name(self) -> str:
        return self.component.name

    @property
    def allows_missing(self) -> bool:
        return self.component.traits.allows_missing

    def _call_seeded(self, function: Callable[..., Result], *data: Any, **kwargs: Any) -> tuple[Result, bool]:
        """Call `function`, and return its result and whether it raised no `ConvergenceWarning`."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ConvergenceWarning)
                result = function(
                    self.component, *data, np.random.SeedSequence(self.seed), self.seed, **kwargs
                )
        except InputError:
            raise
        except Exception as error:
            raise RunError(f"{self.name} failed: {describe_exception(error).description}") from error
        other_warnings = [
            warning for warning in caught if not issubclass(warning.category, ConvergenceWarning)
        ]
        for warning in other_warnings:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        return result, len(other_warnings) == len(caught)

    def fit(self, data: Observations, n_factors: Ranks, test: Observations) -> Fit:
        """Fit the method. Its own `n_factors` setting, if any, takes precedence over the argument."""
        setting = self.component.params.get("n_factors", n_factors)
        n_factors = cv_factors(data).n_factors if setting == "cv" else tuple(setting)
        fit, has_no_warning = self._call_seeded(fit_with_fixed_ranks, data, n_factors, test=test)
        if fit.factors is None:
            raise RunError(f"{self.name} does not return loadings, which a fit to data needs")
        if "F" in fit.left_out:
            warnings.warn(f"the F of {self.name} is left out: {fit.left_out['F']}", stacklevel=2)
        return replace(
            fit, converged=fit.converged and has_no_warning, refit=make_refit_function(self.component, fit)
        )

    def choose_factors(self, data: Observations) -> Ranks:
        return self._call_seeded(run_selector, data)[0].n_factors

    @limit_blas_threads()
    def select_ranks(self, data: Observations, r_max: int | None) -> Selection | None:
        """Return the selection of the selector that matches a built-in estimator, or None for a plug-in."""
        if not self.component.is_builtin:
            return None
        model = build_estimator(load_builtin_code(self.component), (1, 1)).set_params(
            n_factors="auto", r_max=r_max
        )
        model._check_settings(data.shape)
        check_nonzero_data(Observations.from_data(data, model.allows_missing))
        return model._select(data)
