"""Comparing two results up to rounding error, ignoring timings."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mfm_sim.linalg.arrays import Array

_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-7, 1e-12


def _iterate_arrays(value: Any) -> Iterator[Array]:
    if dataclasses.is_dataclass(value):
        value = vars(value)
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        value = [part for name, part in value.items() if name != "seconds"]
    if isinstance(value, list | tuple):
        for part in value:
            yield from _iterate_arrays(part)
    elif isinstance(value, np.ndarray | numbers.Real):
        yield np.asarray(value, float)


def _are_arrays_close(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    magnitudes = np.abs(first[np.isfinite(first)])
    # Scale by the median, so that one outlier in heavy-tailed data does not inflate the tolerance.
    tolerance = _RELATIVE_TOLERANCE * np.median(magnitudes) if magnitudes.size else 0
    return bool(
        np.allclose(first, second, _RELATIVE_TOLERANCE, tolerance + _ABSOLUTE_TOLERANCE, equal_nan=True)
    )


def are_results_close(first: Any, second: Any) -> bool:
    first_arrays, second_arrays = list(_iterate_arrays(first)), list(_iterate_arrays(second))
    return len(first_arrays) == len(second_arrays) and all(
        map(_are_arrays_close, first_arrays, second_arrays)
    )
