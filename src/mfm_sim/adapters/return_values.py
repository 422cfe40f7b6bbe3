"""Validation and conversion of the return values of methods, models and metrics.

Named tuples, mappings and R's named lists are read by field name.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfm_sim.data.containers import fill_masked_entries
from mfm_sim.exceptions import ContractError
from mfm_sim.isolation.r_connection import UnsupportedRValue
from mfm_sim.linalg.arrays import Array

TIME_LAST_HINT = (
    "; the code seems to put time last, and here it comes first: wrap it with np.moveaxis, or with aperm in R"
)


def restore_singleton_axes(value: Any, shape: tuple[int, ...]) -> Any:
    """Reshape `value` to `shape` if it lacks only axes of length 1, which R drops."""
    has_same_squeezed_shape = np.squeeze(value).shape == tuple(size for size in shape if size != 1)
    return (
        np.reshape(np.asarray(value), shape)
        if has_same_squeezed_shape and np.ndim(value) < len(shape)
        else value
    )


def reshape_factors(value: Any, shape: tuple[int, ...]) -> Any:
    """Reshape factors to `shape`. With r factors on every mode, a (T, r) array is a CP model's diagonal."""
    length, *ranks = shape
    if len(ranks) < 2 or len(set(ranks)) > 1 or np.shape(value) != (length, ranks[0]):
        return restore_singleton_axes(value, shape)
    diagonal = np.asarray(value)
    factors = np.zeros(shape, diagonal.dtype)
    for index in range(ranks[0]):
        factors.T[(index,) * len(ranks)] = diagonal[:, index]
    return factors


def coerce_to_real(value: Any) -> Any:
    """Replace masked entries by NaN, and drop a zero imaginary part, as general eigensolvers return one."""
    value = fill_masked_entries(value)
    return np.real(value) if np.iscomplexobj(value) and not np.any(np.imag(value)) else value


def format_time_axis_hint(actual_shape: tuple[int, ...], expected_shape: tuple[int, ...]) -> str:
    return (
        TIME_LAST_HINT
        if actual_shape != expected_shape
        and len(expected_shape) > 2
        and actual_shape == (*expected_shape[1:], expected_shape[0])
        else ""
    )


def validate_returned_array(
    name: str, value: Any, shape: tuple[int, ...], allow_missing: bool = False
) -> Array:
    array = np.asarray(coerce_to_real(value))
    if array.shape != shape or array.dtype.kind not in "fiu":
        actual = f"{array.dtype} with shape {array.shape}{format_time_axis_hint(array.shape, shape)}"
        raise ContractError(f"{name} must be real with shape {shape}, got {actual}")
    minimum, maximum = (np.fmin, np.fmax) if allow_missing else (np.minimum, np.maximum)
    if array.size and not (
        np.isfinite(minimum.reduce(array, axis=None)) and np.isfinite(maximum.reduce(array, axis=None))
    ):
        raise ContractError(f"{name} must be finite, but some entries are NaN or infinite")
    return np.asarray(array, dtype=float, order="C")


_ENTRY_PATTERNS = {
    "X": "x",
    "R": "r|rows?|row_?loadings",
    "C": "c|col(umn)?s?|col(umn)?_?loadings",
    "F": "f|factors",
}
_MATRIX_RANK_PATTERNS = ("r|p0?|(n_?)?rows?(_.*)?", "c|q0?|(n_?)?col(umn)?s?(_.*)?")


def _matches_name(pattern: str, name: object) -> bool:
    return bool(re.fullmatch(f"({pattern})([._]?hat)?", str(name), re.IGNORECASE))


def get_named_fields(returned: Any) -> dict[Any, Any] | None:
    """Return the entries of a named tuple, a mapping or a pandas Series, and None for anything else."""
    if isinstance(returned, tuple) and hasattr(returned, "_fields"):
        return dict(zip(returned._fields, returned, strict=True))
    return dict(returned.items()) if hasattr(returned, "items") else None


def convert_named_tuple(returned: Any, positional_names: Sequence[str]) -> Any:
    """Convert a named tuple to a dictionary, with the canonical name for each recognised field.

    It stays a tuple if it holds the arrays that a plain tuple would, and no field name contradicts that.
    """
    if not isinstance(returned, tuple) or (fields := get_named_fields(returned)) is None:
        return returned
    names = [
        next((entry for entry, pattern in _ENTRY_PATTERNS.items() if _matches_name(pattern, name)), name)
        for name in fields
    ]
    if len(set(names)) < len(names):  # such as R for the loadings, beside r for their number
        names = list(fields)
    is_positional = len(names) == len(positional_names) and all(
        np.ndim(value) > 0 and (name == expected or name not in (*_ENTRY_PATTERNS, "loadings", "fitted"))
        for name, expected, value in zip(names, positional_names, returned, strict=True)
    )
    return returned if is_positional else dict(zip(names, returned, strict=True))


def _find_mode(name: object, mode_count: int) -> int | None:
    for mode in range(mode_count):
        patterns = [rf"([kmr]|rank|mode|n_factors)[._]?{mode + 1}"]
        patterns += _MATRIX_RANK_PATTERNS[mode : mode + 1] if mode_count == 2 else []
        if _matches_name("|".join(patterns), name):
            return mode
    return None


def order_factor_numbers(fields: Mapping[Any, Any], mode_count: int) -> list[Any]:
    """Return a selector's named numbers in the order of the modes. Unrecognised names keep their order."""
    if "n_factors" in fields:
        return [fields["n_factors"]]
    modes = {name: _find_mode(name, mode_count) for name in fields}
    recognised = {name: mode for name, mode in modes.items() if mode is not None}
    if sorted(recognised.values()) == list(range(mode_count)):
        return [fields[name] for name in sorted(recognised, key=recognised.__getitem__)]
    # Some papers write k and r for the numbers of row and column factors.
    if any(mode not in (None, index) and name != "r" for index, (name, mode) in enumerate(modes.items())):
        expected = "p0 and q0" if mode_count == 2 else f"rank_1 to rank_{mode_count}"
        raise ContractError(f"a selector's named numbers must be called {expected}, got {list(fields)}")
    return list(fields.values())


class NotProvidedError(KeyError, AttributeError):
    """A metric requested a value that this method or model does not provide, so it does not apply."""


class Extras(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise NotProvidedError(name)


class AccessTrackingExtras(Extras):
    """A method's entries as passed to one metric, with a record of the names that the metric accessed."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        super().__init__(entries)
        self.accessed_names: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.accessed_names.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.accessed_names.add(name)
        return super().get(name, default)

    def __iter__(self) -> Iterator[str]:
        self.accessed_names.update(self.keys())
        return super().__iter__()

    def values(self) -> Any:
        self.accessed_names.update(self.keys())
        return super().values()

    def items(self) -> Any:
        self.accessed_names.update(self.keys())
        return super().items()


class PartialResult:
    """The object that a metric receives instead of a sample or estimate if some of R, F and C are absent."""

    def __init__(self, mode_loadings: Sequence[Any] = (), **attributes: Any) -> None:
        """Store `attributes`. `mode_loadings` has the loadings of each mode, or None for a mode without."""
        self.mode_loadings = list(mode_loadings)
        if len(mode_loadings) == 2:
            attributes |= {"row_loadings": mode_loadings[0], "col_loadings": mode_loadings[1]}
        if mode_loadings and all(loadings is not None for loadings in mode_loadings):
            attributes["loadings"] = self.mode_loadings
        vars(self).update({name: value for name, value in attributes.items() if value is not None})

    def __getattr__(self, name: str) -> Any:
        raise NotProvidedError(name)

    def __iter__(self) -> Any:
        raise NotProvidedError("loadings")


class ReturnedEntries(NamedTuple):
    values: dict[str, Any]  # numbers and arrays
    ignored_entries: dict[str, str]  # maps each name to the reason


def _coerce_numeric(value: Any) -> Any:
    """Return `value` as a real number or array, or None if it is neither. A `value` of None becomes NaN."""
    if value is None:
        return float("nan")
    if isinstance(value, UnsupportedRValue):
        return None
    try:
        array = np.asarray(coerce_to_real(value))
    except (TypeError, ValueError, RuntimeError):
        return None
    if array.dtype.kind not in "fiub":
        return None
    return array.item() if array.ndim == 0 else np.array(array)


def partition_entries(returned: Mapping[Any, Any], keeps_text: bool = False) -> ReturnedEntries:
    """Partition the returned entries into usable numbers and arrays, and ignored entries."""
    entries = ReturnedEntries({}, {})
    for name, value in returned.items():
        if (numeric := _coerce_numeric(value)) is not None:
            entries.values[str(name)] = numeric
        elif keeps_text and isinstance(value, str):
            entries.values[str(name)] = str(value)
        else:
            kind = value.kind if isinstance(value, UnsupportedRValue) else type(value).__name__
            entries.ignored_entries[str(name)] = (
                f"it is of type {kind}, not a real number or an array of those"
            )
    return entries


def extract_scalars(values: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(np.ravel(value)[0]) for name, value in values.items() if np.size(value) == 1}
