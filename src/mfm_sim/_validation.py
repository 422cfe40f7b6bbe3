"""Parameter validation."""

import difflib
import math
import numbers
import secrets
from collections.abc import Iterable
from typing import Any

from mfm_sim.exceptions import InputError


def format_shape_hint(shape: tuple[int, ...]) -> str:
    """Return a hint for an array whose `shape` is not that of a matrix time series."""
    if len(shape) == 2:
        return "for vectors pass X[:, :, None]"
    return "for tensors use the estimators in Python, as in mfm_sim.PE().fit(X)"


def validate_integer(name: str, value: object, low: int, high: int | None = None, reason: str = "") -> int:
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    number = int(value) if is_integer else None  # type: ignore[call-overload]
    if number is None or number < low or (high is not None and number > high):
        allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
        if reason:
            allowed += f" ({reason})"
        raise InputError(f"{name} must be an integer {allowed}, got {value!r}")
    return number


def validate_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, brackets: str = "()"
) -> float:
    """Return `value` as a finite float between `low` and `high`, with `brackets` such as "(]"."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        is_above_low = number >= low if brackets[0] == "[" else number > low
        is_below_high = number <= high if brackets[1] == "]" else number < high
        if is_above_low and is_below_high and math.isfinite(number):
            return number
    if high < math.inf:
        allowed = f"a number in {brackets[0]}{low:g}, {high:g}{brackets[1]}"
    elif low > -math.inf:
        allowed = f"a finite number {'>=' if brackets[0] == '[' else '>'} {low:g}"
    else:
        allowed = "a finite number"
    raise InputError(f"{name} must be {allowed}, got {value!r}")


def validate_seed(random_state: object) -> int:
    """Return `random_state` as an integer, or a new random seed if it is None."""
    return secrets.randbits(64) if random_state is None else validate_integer("random_state", random_state, 0)


def validate_boolean(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return value


def validate_list(name: str, value: Any) -> list[Any]:
    """Return `value` as a list. It may be a list, a single item or None."""
    if isinstance(value, bool | int | float):
        raise InputError(f"{name} must be a list of names, got {value!r}")
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def validate_choice(name: str, value: object, allowed: Iterable[str]) -> str:
    choices = list(allowed)
    if not isinstance(value, str) or value not in choices:
        raise make_unknown_value_error(name, value, choices)
    return value


def make_unknown_value_error(kind: str, value: object, allowed: Iterable[str]) -> InputError:
    choices = list(allowed)
    close_matches = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" (did you mean {close_matches[0]}?)" if close_matches else ""
    return InputError(f"unknown {kind} {value!r}{hint}; allowed: {', '.join(choices) or 'none'}")
