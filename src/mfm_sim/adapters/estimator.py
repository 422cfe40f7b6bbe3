"""Adapter for built-in and user-defined estimators.

It prepares the data and keyword arguments, which selectors use too, and extracts the loadings of any number
of modes from the return value.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np

from mfm_sim._text import pluralize
from mfm_sim._utils import get_loaded_class
from mfm_sim.adapters.return_values import (
    TIME_LAST_HINT,
    ReturnedEntries,
    coerce_to_real,
    convert_named_tuple,
    format_time_axis_hint,
    partition_entries,
    reshape_factors,
    restore_singleton_axes,
    validate_returned_array,
)
from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators._masking import impute_series_means, predict_common_components
from mfm_sim.exceptions import ContractError
from mfm_sim.fitting.base import Fit
from mfm_sim.isolation.dispatch import call_component
from mfm_sim.isolation.r_process import RFunction
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import solve_cores
from mfm_sim.plugins.component import Code, Component


@cache_per_sample
def _impute_series_means(data: Observations) -> Observations:
    return Observations(impute_series_means(data.raw))


@cache_per_sample
def _impute_running_means(data: Observations) -> Observations:
    """Impute each missing value with the running mean of its series, or 0 before the first observation."""
    missing_mask = np.isnan(data.raw)
    means = np.nancumsum(data.raw, axis=0) / np.cumsum(~missing_mask, axis=0).clip(1)
    return Observations(np.where(missing_mask, means, data.raw))


def impute_if_needed(data: Observations, method: Component) -> Observations:
    """Return `data` with missing values imputed, unless `method` supports them."""
    if not data.has_missing or method.traits.allows_missing:
        return data
    return _impute_running_means(data) if method.traits.sees_only_past else _impute_series_means(data)


def prepare_input(code: Code, data: Observations) -> Any:
    """Return the data argument for `code`. User-defined code receives a copy, which it may mutate."""
    return data if code.component.is_builtin else data.raw.copy()


def build_keyword_arguments(code: Code, excluded_key: str, random_state: int) -> dict[str, Any]:
    method = code.component
    arguments = {key: value for key, value in code.arguments.items() if key != excluded_key}
    if "random_state" in method.interface.defaults and method.params.get("random_state") is None:
        arguments["random_state"] = random_state
    return arguments


def call_with_timing(
    code: Code, data: Observations, X: Any, rank_argument: Any, arguments: dict[str, Any]
) -> tuple[Any, float]:
    result, seconds = data.time_call(lambda: code.function(X, rank_argument, **arguments))
    return result, code.function.seconds if isinstance(code.function, RFunction) else seconds


# (attribute name, entry name) pairs for all modes, the row mode and the column mode.
_LOADING_NAMES = (("loadings_", "loadings"), ("row_loadings_", "R"), ("col_loadings_", "C"))
_STANDARD_ERROR_NAMES = (("loadings_se_", "loadings_se"), ("row_se_", "R_se"), ("col_se_", "C_se"))
ENTRY_NAMES = [entry for _, entry in (*_LOADING_NAMES, *_STANDARD_ERROR_NAMES)]


def describe_mode_loadings(mode: int, n_modes: int) -> str:
    if n_modes == 2:
        return ("the row loadings", "the column loadings")[mode]
    return f"the loadings of mode {mode + 1}"


def wrap_function_result(returned: Any, n_modes: int) -> Any:
    """Wrap an estimator function's result in an object with the attributes of a fitted estimator."""
    returned = convert_named_tuple(returned, "RC" if n_modes == 2 else [""] * n_modes)
    if isinstance(returned, Mapping):
        return SimpleNamespace(extras_=returned)
    if n_modes == 1 and isinstance(returned, np.ndarray):
        returned = [returned]
    if not isinstance(returned, tuple | list) or len(returned) not in (n_modes, 2 * n_modes):
        expected = "(R, C)" if n_modes == 2 else f"the loadings of {pluralize(n_modes, 'mode')}"
        is_sequence = isinstance(returned, tuple | list)
        actual = pluralize(len(returned), "item") if is_sequence else type(returned).__name__
        raise ContractError(f"an estimator function must return {expected} or named entries, got {actual}")
    if all(np.ndim(part) == 0 for part in returned):
        raise ContractError("it returned numbers, not loadings; a selector belongs in selectors=[...]")
    return SimpleNamespace(loadings_=returned[:n_modes], loadings_se_=returned[n_modes:] or None)


def get_named_entries(model: Any) -> Mapping[Any, Any]:
    entries = getattr(model, "extras_", None)
    return entries if isinstance(entries, Mapping) else {}


def _extract_mode_arrays(model: Any, names: tuple[tuple[str, str], ...], n_modes: int) -> list[Any]:
    candidates = []
    for attribute, entry in names:
        attribute_value = getattr(model, attribute, None)
        candidates.append(get_named_entries(model).get(entry) if attribute_value is None else attribute_value)
    all_modes, *row_and_column = candidates
    arrays = [*row_and_column, *[None] * n_modes][:n_modes]
    has_row_or_column = n_modes == 2 and any(array is not None for array in row_and_column)
    if all_modes is not None and not has_row_or_column:
        arrays = [all_modes] if n_modes == 1 and isinstance(all_modes, np.ndarray) else all_modes
        if not isinstance(arrays, tuple | list) or len(arrays) != n_modes:
            raise ContractError(f"{names[0][1]} must be a list of {n_modes}, with a matrix for each mode")
    arrays = [coerce_to_real(part) for part in arrays]
    return [np.reshape(part, (-1, 1)) if part is not None and np.ndim(part) < 2 else part for part in arrays]


def extract_loadings(model: Any, n_modes: int) -> list[Any]:
    """Return the model's unvalidated loadings for each mode, with None where it has none."""
    return _extract_mode_arrays(model, _LOADING_NAMES, n_modes)


def extract_standard_errors(model: Any, n_modes: int) -> list[Any]:
    return _extract_mode_arrays(model, _STANDARD_ERROR_NAMES, n_modes)


RequestedRanks = Ranks | Literal["auto"]
"""The `n_factors` argument of an estimator."""


def build_estimator(code: Code, n_factors: RequestedRanks, random_state: int = 0) -> Any:
    """Return an unfitted instance, built from a class or copied from an instance."""
    arguments = build_keyword_arguments(code, "n_factors", random_state)
    if code.component.accepts_parameter("n_factors"):
        return code.function(n_factors=n_factors, **arguments)
    model = code.function(**arguments) if isinstance(code.function, type) else copy.deepcopy(code.function)
    model.n_factors = n_factors
    return model


def fit_model(
    code: Code, data: Observations, n_factors: RequestedRanks, random_state: int
) -> tuple[Any, float]:
    """Fit the estimator, and return the fitted model and the elapsed seconds."""
    X, method = prepare_input(code, data), code.component
    if method.is_class:
        model = build_estimator(code, n_factors, random_state)
        extras = {
            name: value for name, value in method.extras.items() if name in dict(method.interface.fit_params)
        }
        return model, data.time_call(lambda: model.fit(X, **extras))[1]
    returned, seconds = call_with_timing(
        code, data, X, n_factors, build_keyword_arguments(code, "n_factors", random_state)
    )
    return wrap_function_result(returned, len(data.shape) - 1), seconds


def _validate_loadings(mode: int, raw_loadings: Any, shape: tuple[int, ...]) -> Array | None:
    """Validate the loadings of one mode against the data's `shape`. Any number of columns is allowed."""
    if raw_loadings is None:
        return None
    description, (rows, *_, columns) = describe_mode_loadings(mode, len(shape) - 1), np.shape(raw_loadings)
    if rows != shape[mode + 1]:
        hint = TIME_LAST_HINT if rows == shape[mode] else ""
        raise ContractError(
            f"{description} must have {shape[mode + 1]} rows, got shape {np.shape(raw_loadings)}{hint}"
        )
    loadings = validate_returned_array(description, raw_loadings, (rows, columns))
    if columns and not loadings.any():
        raise ContractError("the loadings must not be all zero; for no factors, return no columns")
    return loadings


def _compute_column_scales(loadings: Array) -> Array:
    maxima = np.abs(loadings).max(axis=0)
    return np.where(maxima > 0, maxima, 1.0)


def _validate_optional_entry(
    extras: ReturnedEntries, name: str, shape: tuple[int, ...], fallback: str
) -> Array | None:
    """Return the entry `name` if it is finite and has `shape`; else record the reason and `fallback`."""
    array = restore_singleton_axes(np.asarray(extras.values[name], float), shape)
    if array.shape != shape:
        extras.ignored_entries[name] = (
            f"it has shape {array.shape}, not {shape}, so "
            f"{fallback}{format_time_axis_hint(array.shape, shape)}"
        )
    elif not np.isfinite(array).all():
        extras.ignored_entries[name] = f"it is not finite, so {fallback}"
    else:
        return array
    return None


def _normalize_loading_columns(fit: Fit) -> Fit:
    """Rescale each column of loadings to a largest entry of 1, so that none is lost to rounding."""
    scales = [
        _compute_column_scales(mode_loadings) for mode_loadings in fit.loadings if mode_loadings is not None
    ]
    loadings = [
        None if mode_loadings is None else mode_loadings / _compute_column_scales(mode_loadings)
        for mode_loadings in fit.loadings
    ]
    factors = None if fit.factors is None else fit.factors * reduce(np.multiply.outer, scales)
    return replace(fit, loadings=loadings, factors=factors)


def _project_factors(model: Any, fit: Fit, data: Observations) -> Array:
    if 0 in fit.n_factors:
        return np.zeros((data.shape[0], *fit.n_factors))
    if fit.model:
        return fit.model.transform(data)
    common, loadings = data.raw, fit.validate_loadings()
    if hasattr(model, "transform") and hasattr(model, "inverse_transform"):
        estimated = model.inverse_transform(model.transform(data.raw.copy()))
        common = validate_returned_array("the common components", estimated, data.shape)
    if fit.level is not None:
        common = common - fit.level
    if np.isnan(common.max()):
        common = predict_common_components(common, *loadings)
    return solve_cores(common, *loadings)


def extract_fit(model: Any, data: Observations, is_builtin: bool, is_training_data: bool) -> Fit:
    """Validate the attributes of a fitted model, and return them as a `Fit`.

    The model's F and fitted values describe its training data, so they are used only if `is_training_data`.
    """
    raw_loadings = extract_loadings(model, len(data.shape) - 1)
    loadings = [
        _validate_loadings(mode, mode_loadings, data.shape) for mode, mode_loadings in enumerate(raw_loadings)
    ]
    entries = get_named_entries(model).items()
    absent_names = [name for name, value in entries if name in ("F", "fitted") and value is None]
    extras = partition_entries(
        {name: value for name, value in entries if name not in (*ENTRY_NAMES, *absent_names)}
    )
    if np.shape(getattr(model, "fitted_", 0)) == data.shape:
        extras.values["fitted"] = np.asarray(coerce_to_real(model.fitted_))
    for name, shape in (("fitted_", data.shape), ("level_", data.shape[1:])):
        if isinstance(attribute := getattr(model, name, None), np.ndarray) and attribute.shape != shape:
            extras.ignored_entries[name] = f"it has shape {attribute.shape}, not {shape}"
    if not extras.values and all(mode_loadings is None for mode_loadings in loadings):
        raise ContractError("an estimator must give loadings, or some named number or array")
    factors = level = fitted = None
    if (
        is_training_data
        and "F" in extras.values
        and all(mode_loadings is not None for mode_loadings in loadings)
    ):
        shape = (
            data.shape[0],
            *(mode_loadings.shape[1] for mode_loadings in loadings if mode_loadings is not None),
        )
        extras.values["F"] = reshape_factors(extras.values["F"], shape)
        factors = _validate_optional_entry(extras, "F", shape, "the data are projected instead")
    elif is_training_data and "F" in extras.values:
        extras.ignored_entries["F"] = "it needs the loadings of every mode"
    extras.values.pop("F", None)
    if is_training_data and np.size(extras.values.get("fitted", 0)) > 1:
        fitted = _validate_optional_entry(extras, "fitted", data.shape, "it is not scored")
    if np.shape(getattr(model, "level_", 0)) == data.shape[1:]:
        level = validate_returned_array("level_", model.level_, data.shape[1:])
    converged = bool(np.all(extras.values.pop("converged", getattr(model, "converged_", True))))
    is_factor_model = isinstance(model, get_loaded_class("mfm_sim.estimators.base", "FactorModel"))
    builtin_model = model if is_builtin and is_factor_model else None
    scales = getattr(builtin_model, "noise_scales_", None)
    return Fit(loadings, factors, converged, level, scales, builtin_model, *extras, fitted=fitted)


def add_test_factors(model: Any, fit: Fit, test: Observations | None) -> Fit:
    """Add the factors of `test` to the fit, unless it has its own factors or lacks some loadings."""
    if test is None or fit.factors is not None or not fit.has_loadings:
        return fit
    return replace(fit, factors=_project_factors(model, fit, test))


def run_estimator(
    code: Code, data: Observations, n_factors: RequestedRanks, random_state: int, test: Observations | None
) -> Fit:
    model, seconds = fit_model(code, data, n_factors, random_state)
    fit = extract_fit(model, data, code.component.is_builtin, is_training_data=test is data)
    if not code.component.is_builtin:
        fit = _normalize_loading_columns(fit)
    return replace(add_test_factors(model, fit, test), seconds=seconds)


def fit_estimator(
    method: Component,
    data: Observations,
    n_factors: RequestedRanks,
    seed: np.random.SeedSequence,
    random_state: int,
    test: Observations | None = None,
) -> Fit:
    """Fit the method to `data`, and return the fit with the factors of `test`."""
    data, test = impute_if_needed(data, method), test and impute_if_needed(test, method)
    function = partial(run_estimator, data=data, n_factors=n_factors, random_state=random_state, test=test)
    return call_component(function, [method], seed)


def fit_with_fixed_ranks(
    method: Component, data: Observations, n_factors: Ranks, *seeds: Any, **kwargs: Any
) -> Fit:
    """Call `fit_estimator`, and reject loadings whose column counts differ from `n_factors`."""
    fit = fit_estimator(method, data, n_factors, *seeds, **kwargs)
    if fit.has_loadings and fit.n_factors != n_factors:
        raise ContractError(f"the loadings must have {n_factors} columns, got {fit.n_factors}")
    return fit
