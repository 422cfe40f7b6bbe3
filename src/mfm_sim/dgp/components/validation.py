"""Validation of settings that take a scalar, or a list with one value for each mode or factor."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfm_sim._validation import validate_integer
from mfm_sim.exceptions import InputError


def is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str)


def broadcast_setting(name: str, value: Any, count: int, item_name: str = "mode") -> list[Any]:
    if not is_list(value):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} must have one entry for each {item_name} ({count} in total), got {value!r}")
    return list(value)


def validate_mode_ranks(name: str, value: Any, dims: Sequence[int]) -> tuple[int, ...]:
    """Return one rank per mode. A scalar `value` applies to all modes, capped at 1 for a mode of size 1."""
    if not is_list(value):
        validate_integer(name, value, 0)
        value = [value if size > 1 else min(value, 1) for size in dims]
    ranks = tuple(
        validate_integer(name, rank, 0, size, reason=f"mode {mode} has size {size}")
        for mode, (rank, size) in enumerate(
            zip(broadcast_setting(name, value, len(dims)), dims, strict=True), 1
        )
    )
    if any(ranks) and not all(ranks):
        raise InputError(
            f"{name} must be 0 on every mode or on none, got {list(ranks)}; for factors on one mode only, "
            "give the other mode as many factors as its size"
        )
    return ranks
