"""Validated, read-only observations with a cache of the decompositions that methods share."""

import time
from collections.abc import Callable, Hashable
from functools import cached_property, wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mfm_sim.data.containers import convert_series
from mfm_sim.estimators._iteration import SubspaceEstimate
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, compute_squared_norms, flatten_periods, reshape_per_period
from mfm_sim.linalg.precision import (
    are_norms_safe,
    compute_max_magnitudes,
    compute_scale_exponent,
    compute_unchecked_squares,
    scale_down,
)

P = ParamSpec("P")
R = TypeVar("R")


class _CacheEntry(NamedTuple):
    value: Any
    seconds: float  # excluding the time of its dependencies
    dependencies: frozenset[Hashable]


class Observations:
    """Vectors, matrices or tensors X_1..X_T, and a cache of results computed from them.

    The cache belongs to this object, which lives for one `fit` or one replication, so it can neither outlive
    its data nor be queried for other data.
    """

    def __init__(self, X: ArrayLike, warm_start: SubspaceEstimate | None = None) -> None:
        """Validate X. `warm_start` is a fit to similar data, which may initialise an iterative method."""
        self.warm_start = warm_start
        values, self.axes = convert_series(X)
        if values.ndim < 2 or values.size == 0:
            raise InputError(
                f"X must have shape (T, p, q) or (T, d_1, ..., d_K), each at least 1, got {values.shape}"
            )
        self.raw = np.ascontiguousarray(values).view()
        self.raw.flags.writeable = False
        self.shape: tuple[int, ...] = values.shape
        self._raw_squares = compute_unchecked_squares(self.raw)
        self.has_missing = bool(np.isnan(self._raw_squares).any())
        magnitudes = np.ones(len(values)) if are_norms_safe(self._raw_squares) else self.max_magnitudes
        if np.isinf(magnitudes).any():
            raise InputError(
                f"X must be finite, but X{self._find_first_index(np.isinf(self.raw))} is infinite"
            )
        self.is_zero = not magnitudes.any()
        self.exponent = compute_scale_exponent(magnitudes.max())
        self.exponents = reshape_per_period(compute_scale_exponent(magnitudes), values)
        self._cache: dict[Hashable, _CacheEntry] = {}
        self._used_keys: set[Hashable] = set()
        self._compute_seconds = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the observations without their cache."""
        return Observations, (self.raw, self.warm_start)

    @classmethod
    def from_data(cls, X: "ArrayLike | Observations", allow_missing: bool = False) -> "Observations":
        data = X if isinstance(X, Observations) else cls(X)
        if data.has_missing and not allow_missing:
            methods = "AdaptivePE or HuberPE" if len(data.shape) == 3 else "HuberPE or PairwisePCA"
            raise InputError(
                f"X must not hold NaN, but X{cls._find_first_index(np.isnan(data.raw))} does; "
                f"impute the missing values or use {methods}, which accept them"
            )
        return data

    @staticmethod
    def _find_first_index(mask: Array) -> list[int]:
        return [int(index) for index in np.unravel_index(mask.argmax(), mask.shape)]

    @cached_property
    def max_magnitudes(self) -> Array:
        """The largest magnitude in each observation."""
        if self.has_missing:
            return np.fmax.reduce(np.abs(flatten_periods(self.raw)), axis=1, initial=0.0)
        return compute_max_magnitudes(self.raw)

    @cached_property
    def squared_norms(self) -> Array:
        """The squared norm of each observation in `separately_scaled`."""
        return compute_squared_norms(self.separately_scaled) if self.exponents.any() else self._raw_squares

    @cached_property
    def jointly_scaled(self) -> Array:
        """The data divided by 2^exponent. They are safe to square, and keep their relative sizes."""
        return scale_down(self.raw, self.exponent)

    @cached_property
    def separately_scaled(self) -> Array:
        """Each X_t divided by its own 2^exponents[t], for methods that ignore the size of an observation."""
        return scale_down(self.raw, self.exponents)

    def get_or_compute(self, key: Hashable, compute: Callable[[], R]) -> R:
        if key not in self._cache:
            outer_keys, self._used_keys = self._used_keys, set()
            start, seconds_before = time.perf_counter(), self._compute_seconds
            try:
                value = compute()
                own_seconds = time.perf_counter() - start - (self._compute_seconds - seconds_before)
                self._compute_seconds += own_seconds
                self._cache[key] = _CacheEntry(value, own_seconds, frozenset(self._used_keys))
            finally:
                self._used_keys = outer_keys
        self._used_keys |= {key, *self._cache[key].dependencies}
        return self._cache[key].value

    def time_call(self, function: Callable[[], R]) -> tuple[R, float]:
        """Call `function` and time it. The time includes the original cost of any cached result it used."""
        self._used_keys, cached_keys = set(), set(self._cache)
        start = time.perf_counter()
        result = function()
        elapsed = time.perf_counter() - start
        return result, elapsed + sum(self._cache[key].seconds for key in self._used_keys & cached_keys)


def cache_per_sample(
    function: Callable[Concatenate[Observations, P], R],
) -> Callable[Concatenate[Observations, P], R]:
    """Compute `function(data, ...)` once per sample. Callers must not mutate the result."""

    @wraps(function)
    def get_cached(data: Observations, /, *args: P.args, **kwargs: P.kwargs) -> R:
        values = (argument.tobytes() if isinstance(argument, np.ndarray) else argument for argument in args)
        key = (function, tuple(values), tuple(kwargs.items()))
        return data.get_or_compute(key, lambda: function(data, *args, **kwargs))

    return get_cached
