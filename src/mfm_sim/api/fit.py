"""Fitting a model to observed data, from Python or the command line."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from mfm_sim._utils import hash_file, make_output_directory
from mfm_sim.adapters.observed_data import SeededMethod
from mfm_sim.api.inference import track_progress
from mfm_sim.config.catalog import Catalog
from mfm_sim.data.preprocessing import Transform
from mfm_sim.data.series import MatrixSeries
from mfm_sim.estimators.rank_selection import validate_factor_numbers
from mfm_sim.exceptions import InputError
from mfm_sim.fitting.base import Estimator
from mfm_sim.fitting.bootstrap import Bootstrap
from mfm_sim.fitting.centering import CenteredEstimator
from mfm_sim.fitting.pipeline import run_fit_pipeline
from mfm_sim.fitting.preparation import FitOptions
from mfm_sim.fitting.result import FitResult
from mfm_sim.io.reader import read_series
from mfm_sim.isolation.dispatch import release_code_on_exit
from mfm_sim.planning.resolver import Resolver
from mfm_sim.reporting.fit_report import FIT_CSV_FILES, build_fit_report
from mfm_sim.reporting.render.writer import write_report
from mfm_sim.storage.provenance import build_provenance, describe_code_inputs
from mfm_sim.storage.store import STORE_FILE_NAME

DEFAULT_METHOD = "adaptive_pe"


def _check_output_directory(output_directory: Path, input_path: Path | None) -> None:
    if input_path and input_path.resolve() in [(output_directory / name).resolve() for name in FIT_CSV_FILES]:
        raise InputError(f"--out {output_directory} would overwrite {input_path}; choose another directory")
    if (output_directory / STORE_FILE_NAME).exists():
        raise InputError(
            f"--out {output_directory} contains a study, whose report this would replace; choose "
            "another directory"
        )


@release_code_on_exit()
def fit_series(
    series: Any,
    *,
    method: Any = None,
    settings: Mapping[str, Any] | None = None,
    n_factors: tuple[int, ...] | Literal["cv"] | None = None,
    r_max: int | None = None,
    start: str | int | None = None,
    end: str | int | None = None,
    min_coverage: float = 0,
    transform: Transform = None,
    interpolate: bool = False,
    center: bool | None = None,
    standardize: bool | None = None,
    varimax: bool = False,
    intervals: bool = False,
    forecast: int | None = None,
    plain_forecast: bool = False,
    residual_ar: bool = False,
    level: float = 0.95,
    n_draws: int = 200,
    out: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> FitResult:
    """Fit a matrix factor model, as `mfm-sim fit` does, and return the result tables.

    Parameters
    ----------
    series : MatrixSeries, path, DataFrame or array
        The data: a result of `read_series`, or any input that it accepts.
    method : str, class, function or estimator, optional
        A name such as "pe", or a plug-in such as "file.py:Name"; by default "adaptive_pe".
    settings : mapping, optional
        The method's parameters.
    n_factors : (int, int) or "cv", optional
        The factor numbers. By default the method's selector estimates them.
    r_max : int, optional
        The maximum number of factors in each mode; by default 8, or fewer for small matrices.
    start, end : str or int, optional
        The first and the last period to use.
    min_coverage : float, default 0
        Drop rows and columns with a smaller proportion of observed values.
    transform : str or mapping, optional
        "log", "diff" or "logdiff", for all series or by label.
    interpolate : bool, default False
        Impute missing values by linear interpolation in time.
    center : bool, optional
        By default, a method that fits no levels gets robustly centred series, and the levels are added back
        to its results. True subtracts each series' mean and does not add it back; False fits the raw data.
    standardize : bool, optional
        Give each series mean 0 and variance 1. Without `method`, this is done if the scales differ
        widely.
    varimax : bool, default False
        Rotate the loadings.
    intervals, n_draws : bool, int, default False and 200
        Compute bootstrap intervals for the loadings, from `n_draws` resamples.
    forecast : int, optional
        The forecast horizon. Factor models and baselines are combined, weighted by their backtest errors.
    plain_forecast, residual_ar : bool, default False
        Forecast by the factors alone, as `mfm_sim.forecast` does; or by those and each series' residual.
    level : float, default 0.95
        The confidence level of intervals and forecast bands.
    out : path, optional
        The output directory for the CSV files and the report. Without it nothing is written.
    **reading
        Keyword arguments of `read_series`.

    Returns
    -------
    FitResult
        Labelled tables. Printing it gives the summary that the command prints.

    References
    ----------
    See docs/fit.md.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, fit_series
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> result = fit_series(sample.X, method="pe", n_factors=(3, 3), forecast=2)
    >>> result.row_loadings.shape
    (20, 3)
    """
    if plain_forecast and forecast is None:
        raise InputError("--plain-forecast requires a forecast; add --forecast STEPS")
    input_path = Path(series).expanduser() if isinstance(series, str | os.PathLike) else None
    if not isinstance(series, MatrixSeries):
        series = read_series(series, **reading)
    elif reading:
        raise InputError(f"the series is already read, so {', '.join(reading)} can have no effect")
    if n_factors is not None and not (isinstance(n_factors, str) and n_factors == "cv"):
        n_factors = validate_factor_numbers(n_factors, series.shape[1], series.shape[2], name="--factors")
    component = Resolver(Catalog()).resolve_estimator(
        method or DEFAULT_METHOD, settings or {}, series.shape, (1, 1)
    )
    if method_n_factors := component.params.get("n_factors"):
        method_n_factors = method_n_factors if method_n_factors == "cv" else tuple(method_n_factors)
        if n_factors not in (None, method_n_factors):
            raise InputError(
                f"{component.name} has n_factors={method_n_factors}, which contradicts --factors"
            )
        n_factors = method_n_factors
        component = component.with_params(
            {key: value for key, value in component.params.items() if key != "n_factors"}
        )
    if out is not None:
        out = Path(out)
        _check_output_directory(out, input_path)
        make_output_directory(out, "--out")
    if standardize is None and (method is not None or center is not None):
        standardize = False
    steps = FitOptions(
        start,
        end,
        min_coverage,
        transform,
        interpolate,
        bool(center),
        standardize,
        varimax,
        intervals,
        forecast,
        residual_ar,
        level,
        plain_forecast,
    )
    estimator: Estimator = SeededMethod(component)
    if center is None and not standardize and not component.traits.fits_levels:
        estimator = CenteredEstimator(estimator)
    bootstrap = Bootstrap(level, n_draws, track_progress=track_progress)
    # Warnings from the method or the bootstrap are added to the result's alerts, and thus to the report.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = run_fit_pipeline(series, estimator, n_factors, r_max, steps, bootstrap)
    result.alerts.extend(dict.fromkeys(f"Warning: {str(warning.message).rstrip('.')}." for warning in caught))
    if out is not None:
        config = {
            "file": input_path,
            "method": method or DEFAULT_METHOD,
            "factors": n_factors,
            "r_max": r_max,
            "out": out,
        }
        config |= (
            vars(steps)
            | reading
            | {"center": center, "n_draws": n_draws, "seed": 0, "settings": component.params}
        )
        source = (
            {"file": input_path.name, "sha256": hash_file(input_path)}
            if input_path
            else {"file": series.source}
        )
        inputs = {"data": source | {"last_date": result.series.times[-1]}}
        write_report(
            build_fit_report(result, build_provenance(config, describe_code_inputs([component]) | inputs)),
            out,
        )
    return result
