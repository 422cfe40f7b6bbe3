"""Fitting an estimator in a replication: its seeds, its factor numbers and any centring."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfm_sim.adapters.estimator import fit_estimator
from mfm_sim.adapters.selector import SelectorResult, run_selector
from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.exceptions import ContractError
from mfm_sim.fitting.base import Fit
from mfm_sim.linalg.arrays import Array
from mfm_sim.planning.study import Method, Scenario
from mfm_sim.plugins.seeding import make_seed_sequence


class Seeds(NamedTuple):
    """The seeds of the independent random streams of one replication."""

    data: np.random.SeedSequence
    model_globals: np.random.SeedSequence
    methods: np.random.SeedSequence
    metrics: np.random.SeedSequence

    @classmethod
    def from_scenario(cls, scenario: Scenario, replication: int) -> "Seeds":
        source = "common" if scenario.common_draws else scenario.identity
        return cls(*(make_seed_sequence(scenario.seed, source, replication, stream) for stream in range(4)))

    @property
    def random_state(self) -> int:
        return int(self.methods.generate_state(1)[0] >> 1)


@cache_per_sample
def subtract_series_levels(
    data: Observations, center: str, periods: int | None = None
) -> tuple[Observations, Array]:
    """Subtract each series' mean or median over the first `periods`. Return the data and the levels."""
    window = data.raw[:periods]
    filled = np.where(np.isnan(window).all(axis=0), 0.0, window)
    level = np.nanmean(filled, axis=0) if center == "mean" else np.nanmedian(filled, axis=0)
    return Observations(data.raw - level), level


def prepare_selector_data(data: Observations, center: str) -> Observations:
    """Return the input of rank selection, whether a selector runs alone or for an estimator."""
    return data if center == "none" else subtract_series_levels(data, center, None)[0]


def resolve_n_factors(
    method: Method, data: Observations, default_ranks: Ranks, seeds: Seeds
) -> SelectorResult:
    """Return the `n_factors` for an estimator: `default_ranks`, unless its settings override them."""
    setting = method.component.params.get("n_factors", default_ranks)
    if method.rank_selector:
        return run_selector(method.rank_selector, data, seeds.methods, seeds.random_state)
    return SelectorResult(tuple(setting) if isinstance(setting, list) else setting, True, 0.0)


def _make_empty_fit(data: Observations, test_data: Observations | None) -> Fit:
    loadings = [np.empty((size, 0)) for size in data.shape[1:]]
    return Fit(loadings, None if test_data is None else np.empty((test_data.shape[0], *[0] * len(loadings))))


def _can_estimate_loadings(fit_with_ranks: Callable[[Ranks], Fit], ranks: Ranks) -> bool:
    """Return whether the method returns loadings if each zero in `ranks` is replaced by 1."""
    return fit_with_ranks(tuple(max(1, rank) for rank in ranks)).has_any_loadings


def _fit_with_zero_factors(
    method: Method, fit_with_ranks: Callable[[Ranks], Fit], ranks: Ranks, empty_fit: Fit
) -> Fit:
    """Fit a method whose selector chose zero factors. Return `empty_fit` if it does not support zero.

    A plug-in that does not declare `allows_zero_factors` is called to find out. Only an estimator of loadings
    can be scored as `empty_fit`. For any other plug-in without such support, such as a test, the run fails.
    """
    allows_zero = method.component.traits.allows_zero_factors
    if allows_zero:
        return fit_with_ranks(ranks)
    if allows_zero is False:
        if method.component.is_builtin or _can_estimate_loadings(fit_with_ranks, ranks):
            return empty_fit
        raise ContractError("its selector chose no factors, and its allows_zero_factors is false")
    try:
        fit = fit_with_ranks(ranks)
    except Exception:
        if not _can_estimate_loadings(fit_with_ranks, ranks):
            raise
        return empty_fit
    if all(L is None or L.shape[1] == rank for L, rank in zip(fit.loadings, ranks, strict=True)):
        return fit
    reason = "its selector chose no factors; set allows_zero_factors to have them scored all the same"
    return replace(empty_fit, entries=fit.entries, left_out={**fit.left_out, "loadings": reason})


def fit_method(
    method: Method, data: Observations, choice: SelectorResult, seeds: Seeds, test_data: Observations | None
) -> Fit:
    """Fit an estimator with the factor numbers in `choice`. Its time includes the selection time."""

    def fit_with_ranks(n_factors: Ranks) -> Fit:
        return fit_estimator(method.component, data, n_factors, seeds.methods, seeds.random_state, test_data)

    if method.rank_selector and 0 in choice.n_factors:
        fit = _fit_with_zero_factors(
            method, fit_with_ranks, choice.n_factors, _make_empty_fit(data, test_data)
        )
    else:
        fit = fit_with_ranks(choice.n_factors)
    return replace(fit, converged=fit.converged and choice.converged, seconds=fit.seconds + choice.seconds)


def fit_centered_data(
    center: str, method: Method, data: Observations, choice: SelectorResult, seeds: Seeds
) -> tuple[Fit, Array]:
    """Fit the method to centred data. Return the fit and the array that the method received.

    If the fit shows that the method estimates levels itself, it is refitted to the uncentred data.
    """
    if center != "none":
        periods = None
        if method.component.traits.sees_only_past:
            periods = method.component.params["window"] or data.shape[-1]
        centered, level = subtract_series_levels(data, center, periods)
        fit = fit_method(method, centered, choice, seeds, centered)
        if fit.level is None:
            fitted = None if fit.fitted is None else fit.fitted + level
            return replace(fit, level=level, fitted=fitted), centered.raw
    return fit_method(method, data, choice, seeds, data), data.raw
