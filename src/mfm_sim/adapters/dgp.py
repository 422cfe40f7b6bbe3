"""Adapter for built-in and user-defined models and noises."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from mfm_sim._text import pluralize
from mfm_sim.adapters.return_values import (
    Extras,
    PartialResult,
    convert_named_tuple,
    partition_entries,
    reshape_factors,
    restore_singleton_axes,
    validate_returned_array,
)
from mfm_sim.data.alignment import AxisLabels, compute_alignment
from mfm_sim.data.containers import convert_array, convert_series
from mfm_sim.dgp.base import AnySample, TensorSample, make_sample
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.exceptions import ContractError
from mfm_sim.isolation.dispatch import call_component
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import expand_cores
from mfm_sim.plugins.component import TRUTH_NAMES, Code, Component
from mfm_sim.plugins.fingerprint import hash_parts

_MIN_COMPARABLE_SIZE = 64  # smaller draws of a discrete distribution may coincide by chance


@dataclass(frozen=True)
class _PluginNoise:
    """A user's noise function or object, with the interface of a built-in noise."""

    code: Code
    noise_object: Any
    params: dict[str, Any]
    draw_hashes: list[str] = field(default_factory=list)
    """The hash of each large, non-constant draw, used to detect repeated draws."""

    def sample(self, rng: Generator, size: tuple[int, ...]) -> Array:
        with self.code.activate():
            values = getattr(self.noise_object, "sample", self.noise_object)(rng, size, **self.params)
        draws = validate_returned_array("the noise", values, tuple(size)).copy()
        if draws.size >= _MIN_COMPARABLE_SIZE and np.ptp(draws) > 0:
            self.draw_hashes.append(hash_parts([draws.data]))
        return draws

    def __getattr__(self, name: str) -> Any:
        return getattr(self.noise_object, name)


def build_noise(noise: Code) -> Any:
    if noise.component.is_builtin:
        return noise.function(**noise.arguments)
    if not noise.component.is_class:
        return _PluginNoise(noise, noise.function, noise.arguments)
    with noise.activate():
        return _PluginNoise(noise, noise.function(**noise.arguments), {})


def _call_model(model: Code, distribution: Any, rng: Generator) -> Any:
    if model.component.is_r:
        returned = model.function(**model.arguments)
        if isinstance(returned, dict):  # in R, a NULL entry means an absent one
            return {name: entry for name, entry in returned.items() if entry is not None}
        return returned
    with np.errstate(all="ignore"):
        if model.component.is_class:
            return model.function(**model.arguments).sample(rng, distribution)
        return model.function(rng, distribution, **model.arguments)


def _is_container(value: Any) -> bool:
    """Return whether `value` may have a mask, labels or dimension names."""
    return type(value) is not np.ndarray and np.ndim(value) > 0


def _convert_containers(entries: dict[Any, Any]) -> dict[Any, Any]:
    """Convert the model's time series to plain arrays, with the signal and loadings in the order of X."""
    axes = AxisLabels()
    for name in ("X", "signal", "F"):
        if _is_container(entries.get(name)):
            values, entry_axes = convert_series(entries[name], f"the model's {name}")
            axes = entry_axes if name == "X" else axes
            alignment = compute_alignment(entry_axes, axes if name == "signal" else entry_axes, name, "X")
            entries[name] = alignment.apply_to(values)
    if isinstance(entries["loadings"], tuple | list):
        entries["loadings"] = loadings = list(entries["loadings"])
        for mode, mode_loadings in enumerate(loadings):
            if _is_container(mode_loadings):
                values, entry_axes = convert_array(mode_loadings, "the model's loadings")
                rows = AxisLabels(entry_axes.labels[:1])
                expected_rows = AxisLabels(axes.labels[mode : mode + 1])
                loadings[mode] = compute_alignment(rows, expected_rows, "loadings", "X").apply_to(values.T).T
    return entries


def _normalize_entries(returned: Any) -> dict[Any, Any]:
    """Return the model's result as named entries, with the list `loadings` in place of R and C."""
    if isinstance(returned, TensorSample):
        return {**returned.extras, "X": returned.X, "loadings": returned.loadings, "F": returned.factors}
    returned = convert_named_tuple(returned, "XRFC")
    if isinstance(returned, tuple | list) and len(returned) == 4:
        returned = {**getattr(returned, "extras", {}), **dict(zip("XRFC", returned, strict=True))}
    entries = dict(returned) if isinstance(returned, Mapping) else {}
    if "loadings" not in entries or entries.keys() >= {"R", "C"}:
        entries["loadings"] = [entries.pop("R", None), entries.pop("C", None)]
    return _convert_containers(entries)


def get_signal(sample: Any) -> Array | None:
    """Return the noise-free X if the model returned it. A `signal` of another shape is an ordinary extra."""
    signal = sample.extras.get("signal")
    return signal if np.shape(signal) == sample.X.shape else None


def get_true_loadings(sample: Any) -> list[Array | None]:
    """Return the true loadings of each mode, with None where the model returned none."""
    return sample.mode_loadings if isinstance(sample, PartialResult) else sample.loadings


def get_available_extras(sample: Any) -> dict[str, Any]:
    """Return what a method may request: the true loadings and factors, and all extras but the signal."""
    row_loadings, col_loadings, *_ = *get_true_loadings(sample), None
    truth = zip(TRUTH_NAMES, (row_loadings, col_loadings, getattr(sample, "factors", None)), strict=True)
    signal = get_signal(sample)
    return {name: value for name, value in truth if value is not None} | {
        name: value for name, value in sample.extras.items() if value is not signal
    }


def _validate_sample(returned: Any, model: Component, shape: tuple[int, ...], n_factors: Ranks) -> Any:
    """Validate a model's result. Return a sample, or a `PartialResult` if some of R, F and C are absent."""
    entries, (length, *dims), is_builtin = _normalize_entries(returned), shape, model.is_builtin
    raw_loadings, factors = entries.pop("loadings"), entries.pop("F", None)
    if isinstance(raw_loadings, tuple | list) and all(
        mode_loadings is None for mode_loadings in raw_loadings
    ):
        raw_loadings = [None] * len(dims)
    if "X" not in entries or not isinstance(raw_loadings, tuple | list):
        parts = "R, F and C, or (X, R, F, C)" if len(dims) == 2 else f"F and loadings, a list of {len(dims)}"
        raise ContractError(f"a model must return the entry X with any of signal, {parts}")
    size_keys, rank_keys = "dgp.T and dgp.dims", "dgp.ranks"
    if len(dims) == 2 and "dims" not in model.params:
        size_keys, rank_keys = "dgp.T, dgp.p and dgp.q", "dgp.p0 and dgp.q0"
    if len(raw_loadings) != len(dims):
        study_description = "is of matrices" if len(dims) == 2 else f"has {pluralize(len(dims), 'mode')}"
        remedy = (
            "Set" if model.accepts_parameter("dims") else f"Give {model.name} an argument `dims`, and set"
        )
        raise ContractError(
            f"{model.name} returned {len(raw_loadings)} loadings, but the study {study_description}. "
            f"{remedy} dgp.dims"
        )
    if np.ndim(entries["X"]) > len(shape):
        size_keys = "dgp.T and dgp.dims"
    if is_builtin:  # a break may add factors
        n_factors = factors.shape[1:]

    def validate_entry(name: str, part: Any, expected_shape: tuple[int, ...]) -> Any:
        if part is None:
            return None
        part = restore_singleton_axes(part, expected_shape)
        try:
            return validate_returned_array(f"the model's {name}", part, expected_shape, name == "X")
        except ContractError as error:
            if np.shape(part) == expected_shape:
                raise
            config_keys = size_keys if name in ("X", "signal") else rank_keys
            raise ContractError(f"{error}; the expected shape follows from {config_keys}") from None

    X, expected_shape = validate_entry("X", entries.pop("X"), shape), (length, *n_factors)
    factors = validate_entry(
        "F", None if factors is None else reshape_factors(factors, expected_shape), expected_shape
    )
    names = "RC" if len(dims) == 2 else [f"loadings of mode {mode + 1}" for mode in range(len(dims))]
    loadings = list(map(validate_entry, names, raw_loadings, zip(dims, n_factors, strict=True)))
    signal_size = 0 if is_builtin else np.size(entries.get("signal", 0))
    extras = Extras(entries if is_builtin else partition_entries(entries, keeps_text=True).values)
    is_complete = factors is not None and all(mode_loadings is not None for mode_loadings in loadings)
    if signal_size == X.size or (signal_size > 1 and not is_complete):
        extras["signal"] = validate_entry("signal", entries["signal"], shape)
    if is_complete:
        return make_sample(X, loadings, factors, extras)
    return PartialResult(loadings, X=X, factors=factors, extras=extras)


def compute_residuals(sample: Any) -> Array | None:
    """Return X minus its signal, or None if the model does not provide the signal."""
    signal = get_signal(sample)
    if signal is None and not isinstance(sample, PartialResult):
        signal = expand_cores(sample.factors, *sample.loadings)
    return None if signal is None else sample.X - signal


def _can_contain_noise(sample: Any) -> bool:
    """Return False for noise-free or tiny data, which independent replications may legitimately repeat."""
    if sample.X.size < _MIN_COMPARABLE_SIZE or np.array_equal(sample.X[0], sample.X[-1], equal_nan=True):
        return False
    residuals = compute_residuals(sample)
    return residuals is None or bool((np.abs(residuals) > 1e-9 * np.abs(sample.X).clip(1e-3)).any())


def _draw_and_hash_sample(
    model: Code,
    noise: Code | None = None,
    *,
    seed: np.random.SeedSequence,
    shape: tuple[int, ...],
    n_factors: Ranks,
) -> tuple[AnySample, list[str]]:
    distribution, is_builtin = noise and build_noise(noise), model.component.is_builtin
    returned = _call_model(model, distribution, np.random.default_rng(seed))
    sample = _validate_sample(returned, model.component, shape, n_factors)
    if model.component.traits.has_fixed_noise:
        return sample, []
    digests = []
    if not is_builtin and _can_contain_noise(sample):
        digests.append(f"data {hash_parts([sample.X.data])[:16]}")
    if isinstance(distribution, _PluginNoise) and distribution.draw_hashes:
        digests.append(f"noise {hash_parts(distribution.draw_hashes)[:16]}")
    return sample, digests


def list_sampling_components(model: Component, noise: Component) -> list[Component]:
    """Return the components that draw a sample. A model in R draws its own noise."""
    return [model] if model.is_r else [model, noise]


def draw_sample(
    model: Component,
    noise: Component,
    seed: np.random.SeedSequence,
    global_seed: np.random.SeedSequence,
    shape: tuple[int, ...],
    n_factors: Ranks,
) -> tuple[AnySample, list[str]]:
    """Return a sample, and the hashes of user-defined code's draws, which no other replication may repeat."""
    function = partial(_draw_and_hash_sample, seed=seed, shape=shape, n_factors=n_factors)
    sample, digests = call_component(function, list_sampling_components(model, noise), global_seed)
    for array in (sample.X, getattr(sample, "factors", None), *get_true_loadings(sample)):
        if array is not None:
            array.flags.writeable = False
    return sample, digests


def _count_drawn_factors(
    model: Code, noise: Code | None = None, *, seed: np.random.SeedSequence, dims: tuple[int, ...]
) -> list[int | None]:
    entries = _normalize_entries(
        _call_model(model, noise and build_noise(noise), np.random.default_rng(seed))
    )
    factor_shape = np.shape(entries.get("F", ()))[1:]
    ranks: list[int | None] = [*factor_shape] if len(factor_shape) == len(dims) else [None] * len(dims)
    for mode, (mode_loadings, size) in enumerate(zip(entries["loadings"], dims, strict=False)):
        if mode_loadings is not None and len(mode_loadings) == size:
            ranks[mode] = np.size(mode_loadings) // size
    return ranks


def infer_factor_numbers(
    model: Component,
    noise: Component,
    seed: np.random.SeedSequence,
    global_seed: np.random.SeedSequence,
    shape: tuple[int, ...],
) -> list[int | None]:
    """Draw as `draw_sample` does, and infer each mode's number of factors from the loadings or F."""
    function = partial(_count_drawn_factors, seed=seed, dims=shape[1:])
    return call_component(function, list_sampling_components(model, noise), global_seed)
