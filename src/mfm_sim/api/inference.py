"""Intervals and forecasts for any estimator."""

import copy
import inspect
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import rich.progress
from numpy.typing import ArrayLike
from rich.console import Console

from mfm_sim._validation import format_shape_hint
from mfm_sim.adapters.estimator import add_test_factors, extract_fit, extract_loadings
from mfm_sim.adapters.intervals import make_refit_function
from mfm_sim.adapters.observed_data import SeededMethod
from mfm_sim.config.catalog import Catalog
from mfm_sim.data.alignment import Alignment, compute_alignment
from mfm_sim.data.calendars import insert_skipped_periods
from mfm_sim.data.containers import get_timeline
from mfm_sim.data.preprocessing import interpolate_missing
from mfm_sim.data.series import MatrixSeries
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators.base import get_fitted_axes
from mfm_sim.estimators.rank_selection import validate_factor_numbers
from mfm_sim.exceptions import ContractError, InputError
from mfm_sim.fitting.base import Fit, fit_and_normalize
from mfm_sim.fitting.bootstrap import Bootstrap, check_bootstrap_period_count
from mfm_sim.fitting.forecaster import Forecaster, check_forecast_horizon
from mfm_sim.isolation.dispatch import release_code_on_exit
from mfm_sim.isolation.loader import is_fitted
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.threads import limit_blas_threads
from mfm_sim.metrics.intervals import AnyIntervals
from mfm_sim.planning.resolver import Resolver
from mfm_sim.plugins.seeding import seed_global_generators


def track_progress(resamples: Iterator[Any], resample_count: int) -> Iterator[Any]:
    """Yield the resamples, with a progress bar if the output is a terminal or a notebook."""
    console = Console(stderr=True)
    is_interactive = sys.stderr.isatty() or console.is_jupyter
    yield from rich.progress.track(
        resamples, "Resampling", resample_count, console=console, transient=True, disable=not is_interactive
    )


def _align_with_fit(model: Any, data: Observations) -> tuple[Observations, Alignment]:
    alignment = compute_alignment(data.axes, get_fitted_axes(model))
    return Observations(alignment.apply_to(data.raw)), alignment


def _extract_fit(model: Any, data: Observations, n_factors: Ranks | None) -> Fit:
    """Return the fit of an estimator instance, with unchanged loadings. If unfitted, a copy is fitted."""
    Observations.from_data(data, getattr(model, "allows_missing", False))
    if not is_fitted(model):
        model = copy.deepcopy(model)
        if n_factors:
            model.n_factors = n_factors
        with seed_global_generators(np.random.SeedSequence(0)):
            model.fit(data.raw.copy())
    loadings = extract_loadings(model, len(data.shape) - 1)
    if any(mode_loadings is None for mode_loadings in loadings):
        raise InputError(f"the model has no loadings for X, which has shape {data.shape}")
    ranks = tuple(np.shape(mode_loadings)[-1] for mode_loadings in loadings)
    if ranks != (n_factors or ranks):
        raise InputError(
            f"the model was fitted with {ranks} factors, which contradicts n_factors={n_factors}"
        )
    is_builtin = type(model).__module__.startswith("mfm_sim.")
    return add_test_factors(model, extract_fit(model, data, is_builtin, is_training_data=True), data)


def _resolve_fit(model: Any, data: Observations, n_factors: Ranks | None) -> Fit:
    if n_factors is not None:
        n_factors = validate_factor_numbers(n_factors, *data.shape[1:])
    if hasattr(model, "fit") and not inspect.isclass(model):
        try:
            return _extract_fit(model, data, n_factors)
        except ContractError as error:
            raise InputError(f"the model does not suit X, which has shape {data.shape}: {error}") from None
    if n_factors is None:
        raise InputError(
            "give n_factors=(p0, q0), or an estimator instance in place of a name, a class or a function"
        )
    method = SeededMethod(Resolver(Catalog()).resolve_estimator(model, {}, data.shape, n_factors))
    return fit_and_normalize(method, Observations.from_data(data, method.allows_missing), n_factors)


@release_code_on_exit()
def loading_intervals(
    model: Any,
    X: ArrayLike,
    level: float = 0.95,
    random_state: int | None = 0,
    *,
    n_factors: Ranks | None = None,
    n_draws: int = 200,
    block_length: int | None = None,
    varimax: bool = False,
    n_jobs: int | None = None,
    progress: bool = True,
) -> AnyIntervals:
    """Compute confidence intervals for the loadings by a block bootstrap over time.

    Each covers one entry of the true loadings, rotated to the estimate by least squares.

    Parameters
    ----------
    model : estimator, function, class or str
        An instance is used as it is if fitted, and is never changed. The other kinds, such as
        "my_method.R:my_method", need `n_factors`.
    X : array-like of shape (T, p, q), or (T, d_1, ..., d_K)
        The observations, oldest first. NaN is allowed if the model supports it.
    level : float, default 0.95
        The nominal coverage probability.
    random_state : int or None, default 0
        The seed of the resamples.
    n_factors : tuple of int, optional
        For a model that is not fitted yet.
    n_draws : int, default 200
        The number of resamples.
    block_length : int, optional
        By default it is chosen from the data.
    varimax : bool, default False
        Compute intervals for the loadings after a varimax rotation.
    n_jobs : int, optional
        The number of workers; by default all cores if the computation is long.
    progress : bool, default True
        Show a progress bar in a terminal or a notebook.

    Returns
    -------
    LoadingIntervals
        With `row_lower`, `row_upper`, `row_se`, and the same for `col`. For any order, the lists `lower`,
        `upper` and `se` have one entry for each mode. They are in the order of the model's loadings.

    Raises
    ------
    InputError
        If there are fewer than 20 periods.

    References
    ----------
    See docs/intervals.md for the method and its measured coverage.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import PE, Gaussian, PaperModel, loading_intervals
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> bands = loading_intervals(PE((3, 3)).fit(sample.X), sample.X, n_draws=50)
    >>> bands.row_se.shape
    (20, 3)
    """
    bootstrap = Bootstrap(level, n_draws, block_length, random_state, n_jobs)
    data = Observations(X)
    check_bootstrap_period_count(data.shape[0])
    data, _ = _align_with_fit(model, data)
    fit = _resolve_fit(model, data, n_factors)
    loadings = (fit.rotate_varimax() if varimax else fit).validate_loadings()
    if progress:
        bootstrap = replace(bootstrap, track_progress=track_progress)
    return bootstrap.compute_intervals(fit.refit or make_refit_function(model, fit), data.raw, *loadings)


def _insert_skipped_periods(X: Any, data: Observations, fit: Fit) -> tuple[Observations, Fit]:
    """Insert the periods that the time labels of X skip, as NaN in the data and interpolated factors."""
    timeline = get_timeline(X)
    if timeline is None or len(timeline.labels) != data.shape[0]:
        return data, fit
    series = MatrixSeries(data.raw, timeline.labels, (), (), is_ordered=timeline.is_ordered)
    regular = insert_skipped_periods(series)
    if regular is series:
        return data, fit
    factors = insert_skipped_periods(replace(series, values=fit.estimate.factors)).values
    return Observations(regular.values), replace(fit, factors=interpolate_missing(factors))


@release_code_on_exit()
@limit_blas_threads()
def forecast(
    model: Any,
    X: ArrayLike,
    steps: int = 1,
    *,
    n_factors: Ranks | None = None,
    order: int | None = None,
    residual_ar: bool = False,
    center: bool = True,
) -> Array:
    """Forecast the matrices after X, from the autoregression F_t = A F_(t-1) B' + U_t of the factors.

    For trending data, `fit_series(X, forecast=steps)` is more accurate: it combines several forecasts.

    Parameters
    ----------
    model : estimator, function, class or str
        An instance is used as it is if fitted, and is never changed. The other kinds, such as
        "my_method.R:my_method", need `n_factors`.
    X : array-like of shape (T, p, q)
        The observations, oldest first. NaN is allowed if the model supports it. If the time labels of X skip
        periods, the factors there are interpolated.
    steps : int, default 1
        The forecast horizon, in periods.
    n_factors : (int, int), optional
        For a model that is not fitted yet.
    order : int, optional
        The number of lags; by default the Bayesian information criterion chooses from 0 to 4.
    residual_ar : bool, default False
        Also forecast each series' residual, by a first-order autoregression.
    center : bool, default True
        Fit the autoregression around the factors' mean, and not around 0.

    Returns
    -------
    ndarray
        Of shape (steps, p, q), in the order of X and with any levels. If the largest root would more
        than double the factors within `steps`, all roots are scaled so that it is 1.

    References
    ----------
    Chen, Xiao and Yang (2021). Autoregressive models for matrix-valued time series. Journal of
    Econometrics.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import PE, Gaussian, PaperModel, forecast
    >>> sample = PaperModel(noise_scale=0.1, phi=0.8).sample(np.random.default_rng(0), Gaussian())
    >>> forecast(PE((3, 3)).fit(sample.X), sample.X, steps=5).shape
    (5, 20, 20)
    """
    data = Observations(X)
    if len(data.shape) != 3:
        hint = format_shape_hint(data.shape)
        raise InputError(f"forecast takes matrices, (T, p, q), and X has shape {data.shape}; {hint}")
    check_forecast_horizon("steps", steps, data.shape[0])
    data, alignment = _align_with_fit(model, data)
    fit = _resolve_fit(model, data, n_factors).normalize_loadings()
    data, fit = _insert_skipped_periods(X, data, fit)
    forecaster = Forecaster.from_fit(data.raw, fit, order=order, residual_ar=residual_ar, center=center)
    return alignment.apply_inverse(forecaster.limit_growth(steps).forecast_future(steps))
