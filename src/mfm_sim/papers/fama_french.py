"""The paper's Section 6: factor numbers, loadings and rolling validation on sorted portfolios."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from mfm_sim._utils import hash_file
from mfm_sim._validation import make_unknown_value_error, validate_boolean, validate_choice, validate_integer
from mfm_sim.adapters.observed_data import SeededMethod
from mfm_sim.config.catalog import Catalog, Settings
from mfm_sim.config.defaults_list import load_option
from mfm_sim.config.grid import expand_configs
from mfm_sim.config.mappings import flatten_settings
from mfm_sim.config.schema import Config
from mfm_sim.data.download import FACTORS_FILE, PORTFOLIOS_FILE, get_data_directory
from mfm_sim.data.preprocessing import (
    compute_mean_and_std,
    fill_forward,
    interpolate_missing,
    select_periods,
    standardize_series,
)
from mfm_sim.data.series import MatrixSeries
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators.rank_selection import resolve_max_ranks, validate_factor_numbers
from mfm_sim.exceptions import InputError
from mfm_sim.fitting.base import fit_and_normalize
from mfm_sim.fitting.preparation import format_series_names
from mfm_sim.io.reader import read_column, read_series
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.eigen import compute_max_operator_norm
from mfm_sim.metrics.losses import Estimate
from mfm_sim.papers.manifold_pca import PAPER_METHODS
from mfm_sim.planning.labels import label_methods
from mfm_sim.planning.planner import validate_output_directory
from mfm_sim.planning.resolver import Resolver
from mfm_sim.planning.study import Method
from mfm_sim.storage.manifest import Manifest
from mfm_sim.storage.provenance import build_provenance, describe_code_inputs

_CONFIG_SECTIONS = ("data", "preprocess", "rolling")
_SIMULATION_ONLY_KEYS = (
    "metrics",
    "grid",
    "replications",
    "target_se",
    "leaderboard",
    "baseline",
    "best",
    "center",
    "artefacts",
    "dgp",
    "noise",
    "time_limit",
)


class DataNotFoundError(InputError):
    """The Fama-French files have not been downloaded."""


@dataclass(frozen=True)
class PortfolioInputs:
    config: Config
    returns: MatrixSeries
    """Net of the subtracted factor; may contain missing values."""
    files: Settings
    methods: list[Method]
    n_factors: Ranks
    test_years: range
    matches_paper: bool

    def build_methods(self, role: str) -> dict[str, SeededMethod]:
        return {
            method.label: SeededMethod(method.component, self.config.seed)
            for method in self.methods
            if method.role == role
        }


def _resolve_data_path(config: Config, key: str, default_file_name: str) -> Path:
    if config.data[key] is not None:
        return Path(str(config.data[key])).expanduser()
    if not (get_data_directory() / default_file_name).is_file():
        raise DataNotFoundError(
            "the Fama-French study needs its data: run `mfm-sim download`, or set data.portfolios=FILE "
            "data.factors=FILE"
        )
    return get_data_directory() / default_file_name


def _describe_data_file(path: Path, series: MatrixSeries) -> Settings:
    return {
        "file": path.name,
        "table": series.table,
        "sha256": hash_file(path),
        "last_date": series.times[-1],
    }


def _read_returns(config: Config) -> tuple[MatrixSeries, Settings]:
    data, column = config.data, config.preprocess["subtract"]
    path = _resolve_data_path(config, "portfolios", PORTFOLIOS_FILE)
    series = read_series(path, table=data["table"])
    if not re.fullmatch(r"\d{4}-\d\d", series.times[0]):
        raise InputError(
            f"data.portfolios must hold monthly returns, but {series.source} starts at {series.times[0]}"
        )
    returns = select_periods(series, data["start"], data["end"])
    files = {"portfolios": _describe_data_file(path, series)}
    is_empty = np.isnan(returns.values).all(axis=0)
    if is_empty.any():
        raise InputError(
            f"{series.source} has no values for {format_series_names(returns, is_empty)} in the period"
        )
    if column is None:
        return returns, files
    path = _resolve_data_path(config, "factors", FACTORS_FILE)
    factor = read_column(path, str(column))
    by_month = dict(zip(factor.times, factor.values, strict=True))
    for month in returns.times:
        if month not in by_month or np.isnan(by_month[month]).any():
            raise InputError(f"{factor.source} has no {column} for {month}; narrow data.start and data.end")
    net = returns.values - np.array([by_month[month] for month in returns.times])
    return replace(returns, values=net), files | {"factors": _describe_data_file(path, factor)}


def _extract_years(series: MatrixSeries) -> Array:
    return np.array([int(time[:4]) for time in series.times])


def _validate_test_years(rolling: Settings, returns: MatrixSeries) -> range:
    years, month_counts = np.unique(_extract_years(returns), return_counts=True)
    full_years = [int(year) for year in years[month_counts == 12]]
    windows = rolling["windows"]
    if not isinstance(windows, list) or not windows:
        raise InputError(f"rolling.windows must be a list of years, such as [5,10], got {windows!r}")
    max_window = max(validate_integer("each of rolling.windows", window, 1) for window in windows)
    if len(full_years) < max_window + 2 or full_years[-1] - full_years[0] + 1 != len(full_years):
        raise InputError(
            f"rolling.windows up to {max_window} need {max_window + 2} whole years in a row, "
            f"but the data run from {returns.times[0]} to {returns.times[-1]} with {len(full_years)}"
        )
    reason = f"a window of {max_window} years, and data for {full_years[0]} to {full_years[-1]}"
    first_year = validate_integer(
        "rolling.first_year", rolling["first_year"], full_years[0] + max_window, full_years[-1] - 1, reason
    )
    last_year = validate_integer(
        "rolling.last_year", rolling["last_year"] or full_years[-1], first_year + 1, full_years[-1]
    )
    return range(first_year, last_year + 1)


def _validate_config(config: Config, defaults: Config, catalog: Catalog) -> Config:
    """Validate `config`, and return it with section defaults filled in and simulation-only keys removed."""
    for section in _CONFIG_SECTIONS:
        default_settings, provided_settings = getattr(defaults, section), getattr(config, section)
        for key in flatten_settings(provided_settings).keys() - default_settings.keys():
            raise make_unknown_value_error(
                "key", f"{section}.{key}", [f"{section}.{name}" for name in default_settings]
            )
    groups = {
        group: load_option(catalog, group, getattr(defaults, group)["name"]) for group in ("dgp", "noise")
    }
    settings = defaults.to_settings() | config.to_settings()
    for key in _SIMULATION_ONLY_KEYS:
        if settings.pop(key) != groups.get(key, getattr(defaults, key)):
            raise InputError(
                f"{key} belongs to simulations; the Fama-French study reads {', '.join(_CONFIG_SECTIONS)} "
                "and n_factors"
            )
    settings |= {section: getattr(defaults, section) | settings[section] for section in _CONFIG_SECTIONS}
    validate_integer("seed", config.seed, 0)
    for key in ("interpolate", "standardize"):
        validate_boolean(f"preprocess.{key}", settings["preprocess"][key])
    return Config.from_settings(settings | {"out": validate_output_directory(config.out)})


def read_portfolio_inputs(config: Config, catalog: Catalog) -> PortfolioInputs:
    """Validate the settings and read the data files."""
    defaults = expand_configs({"experiment": ["fama_french"]}, Catalog())[0]
    config = _validate_config(config, defaults, catalog)
    returns, files = _read_returns(config)
    rolling, (_, p, q) = config.rolling, returns.shape
    test_years = _validate_test_years(rolling, returns)
    n_factors = validate_factor_numbers(config.n_factors, p, q)
    if config.r_max is None:
        config = replace(config, r_max=min(resolve_max_ranks(None, p, q)))
    resolver = Resolver(catalog)
    (methods,) = label_methods(
        [resolver.resolve_methods(config, (12 * min(rolling["windows"]), p, q), n_factors)]
    )
    resolver.print_warnings()
    estimators = [method.label for method in methods if method.role == "estimator"]
    if any("n_factors" in method.component.params for method in methods):
        raise InputError("the Fama-French study fits every estimator with one n_factors; set that instead")
    if not estimators:
        raise InputError("estimators must name at least one method")
    if rolling["baseline"] == defaults.rolling["baseline"] and rolling["baseline"] not in estimators:
        rolling["baseline"] = estimators[0]
    validate_choice("rolling.baseline", rolling["baseline"], estimators)
    matches_paper = (
        (returns.times[0], returns.times[-1]) == (defaults.data["start"], defaults.data["end"])
        and (returns.row_labels[-1], returns.col_labels[-1], p, q) == ("ME10", "BM10", 10, 10)
        and config.preprocess == defaults.preprocess
        and (config.data["table"] in (None, 1) or "value weighted returns" in returns.table.lower())
    )
    return PortfolioInputs(config, returns, files, methods, n_factors, test_years, matches_paper)


def preprocess_whole_period(inputs: PortfolioInputs) -> Array:
    """Impute missing values and standardise over the whole period, as the paper does.

    Both steps use values from after each training window.
    """
    settings, values = inputs.config.preprocess, inputs.returns.values
    imputed = interpolate_missing(values if settings["interpolate"] else fill_forward(values))
    return standardize_series(imputed) if settings["standardize"] else imputed


def preprocess_without_look_ahead(values: Array, train_length: int, should_standardize: bool) -> Array:
    """Preprocess a training window of `train_length` months and the later months, using only the window.

    A missing value takes the last observed value, or the window's mean if there is none yet.
    """
    imputed = fill_forward(values)
    is_unobserved = np.isnan(imputed[:train_length]).all(axis=0)
    mean, sd = compute_mean_and_std(np.where(is_unobserved, 0.0, imputed[:train_length]))
    imputed = np.where(np.isnan(imputed), mean, imputed)
    return (imputed - mean) / np.where(sd > 0, sd, np.median(sd) or 1.0) if should_standardize else imputed


def _run_rolling_validation(inputs: PortfolioInputs, preprocessed: Array) -> Iterator[Settings]:
    years, config = _extract_years(inputs.returns), inputs.config
    for window in dict.fromkeys(config.rolling["windows"]):
        for year in inputs.test_years:
            period_mask = (year - window <= years) & (years <= year)
            variants = {
                "whole_period": preprocessed[period_mask],
                "no_look_ahead": preprocess_without_look_ahead(
                    inputs.returns.values[period_mask], 12 * window, config.preprocess["standardize"]
                ),
            }
            for variant, values in variants.items():
                train, test = Observations(values[:-12]), Observations(values[-12:])
                for label, method in inputs.build_methods("estimator").items():
                    fit = fit_and_normalize(method, train, inputs.n_factors, test)
                    residuals = test.raw - fit.compute_fitted_values()
                    yield {"variant": variant, "years": window, "year": year, "method": label} | {
                        "mse": float(np.mean(residuals**2)),
                        "opmax": compute_max_operator_norm(residuals) / float(np.sqrt(residuals[0].size)),
                        "converged": fit.converged,
                    }


def _run_unit_root_tests(inputs: PortfolioInputs, preprocessed: Array) -> Iterator[Settings]:
    from statsmodels.tsa.stattools import adfuller  # slow to import, and needed only here

    for row, col in np.ndindex(preprocessed.shape[1:]):
        labels = {"row": inputs.returns.row_labels[row], "column": inputs.returns.col_labels[col]}
        if np.ptp(preprocessed[:, row, col]) == 0:
            raise InputError(
                f"the series {labels['row']} {labels['column']} is constant, so it cannot be tested"
            )
        test = adfuller(preprocessed[:, row, col], result_object=True)
        yield labels | {
            "statistic": float(test.statistic),
            "p_value": float(test.pvalue),
            "lags": int(test.lags),
        }


def run_fama_french(inputs: PortfolioInputs) -> Manifest:
    """Run the study and return its manifest, which holds everything that its report needs."""
    returns, preprocessed = inputs.returns, preprocess_whole_period(inputs)
    data, code_provenance = (
        Observations(preprocessed),
        describe_code_inputs(method.component for method in inputs.methods),
    )
    fits = {
        label: fit_and_normalize(method, data, inputs.n_factors).rotate_varimax()
        for label, method in inputs.build_methods("estimator").items()
    }
    document = {
        "study": "fama_french",
        "provenance": build_provenance(inputs.config.to_settings(), code_provenance | inputs.files),
        "is_paper": inputs.matches_paper,
        "paper_names": {
            method.label: PAPER_METHODS.get(method.component.identity) for method in inputs.methods
        },
        "times": returns.times,
        "row_labels": returns.row_labels,
        "col_labels": returns.col_labels,
        "n_missing": returns.n_missing,
        "series": preprocessed.tolist(),
        "unit_roots": list(_run_unit_root_tests(inputs, preprocessed)),
        "factor_numbers": {
            label: method.choose_factors(data) for label, method in inputs.build_methods("selector").items()
        },
        "fits": {
            label: [array.tolist() for array in cast(Estimate, fit.estimate)] for label, fit in fits.items()
        },
        "unconverged": [label for label, fit in fits.items() if not fit.converged],
        "rolling": list(_run_rolling_validation(inputs, preprocessed)),
    }
    return Manifest.from_dict(document)
