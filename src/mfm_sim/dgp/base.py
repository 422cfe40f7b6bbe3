"""Simulated samples with their ground truth, and the parameters that all models have in common."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from mfm_sim._validation import validate_integer, validate_number
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, iter_batches
from mfm_sim.linalg.tensor import expand_cores, solve_cores


class Signal:
    """The noise-free data of a built-in model with levels.

    It is computed lazily for the requested periods, since the full array is as large as the data.
    The factors already include the level's projection on the loading spaces. Those spaces change at a
    break, so `regimes` gives the number of periods and the loadings of each regime.
    """

    def __init__(
        self, factors: Array, loadings: Sequence[Array], level: Array, regimes: list[tuple[int, list[Array]]]
    ) -> None:
        self._factors, self._loadings = factors, loadings
        self._rests = np.stack(
            [
                level - expand_cores(solve_cores(level[None], *matrices), *matrices)[0]
                for _, matrices in regimes
            ]
        )
        self._regime = np.repeat(range(len(regimes)), [length for length, _ in regimes])
        self.shape = (len(factors), *level.shape)

    def __getitem__(self, periods: slice) -> Array:
        return expand_cores(self._factors[periods], *self._loadings) + self._rests[self._regime[periods]]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)


class _SampleFields(NamedTuple):
    X: Array
    row_loadings: Array
    factors: Array
    col_loadings: Array


class Sample(_SampleFields):
    """A simulated data set, X_t = R F_t C' + E_t, with its ground truth.

    Attributes
    ----------
    X : ndarray
        The data, (T, p, q).
    row_loadings, factors, col_loadings : ndarray
        R (p, p0), F (T, p0, q0) and C (q, q0).
    loadings : list of ndarray
        [R, C].
    extras : mapping
        Additional values that the model returns for this sample, such as `break_at`.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> X, R, F, C = sample
    >>> (X - R @ F @ C.T).shape  # the noise
    (60, 20, 20)
    """

    extras: Mapping[str, Any] = MappingProxyType({})

    @property
    def loadings(self) -> list[Array]:
        return [self.row_loadings, self.col_loadings]

    @classmethod
    def over(cls, errors: Array, row: Array, factors: Array, col: Array) -> "Sample":
        """Add the common components to `errors` in place."""
        for block in iter_batches(errors):
            errors[block] += expand_cores(factors[block], row, col)
        return cls(errors, row, factors, col)

    def with_level(self, level: Array) -> "Sample":
        """Add `level` (p, q) to X in place. Its projection on the loading spaces is the factors' mean."""
        self.X[:] += level
        factors = self.factors + solve_cores(level, self.row_loadings, self.col_loadings)
        sample = self._replace(factors=factors)
        signal = Signal(factors, self.loadings, level, [(len(factors), self.loadings)])
        sample.extras = {**self.extras, "signal": signal}
        return sample


class TensorSample(NamedTuple):
    """A sample with one mode, or with more than two: X is (T, d_1, ..., d_K), and F (T, r_1, ..., r_K)."""

    X: Array
    loadings: list[Array]
    factors: Array
    extras: Mapping[str, Any]


AnySample = Sample | TensorSample


def make_sample(X: Array, loadings: Sequence[Array], factors: Array, extras: Mapping[str, Any]) -> AnySample:
    if len(loadings) != 2:
        return TensorSample(X, list(loadings), factors, extras)
    sample = Sample(X, loadings[0], factors, loadings[1])
    sample.extras = extras
    return sample


def compute_default_period_count(p: int, q: int) -> int:
    """Return the paper's T = floor(3 sqrt(pq))."""
    return math.isqrt(9 * p * q)


@dataclass(frozen=True)
class Dimensions:
    p: int = 20
    q: int = 20
    T: int | None = None
    p0: int = 3
    q0: int = 3

    def __post_init__(self) -> None:
        validate_integer("dgp.p", self.p, 1)
        validate_integer("dgp.q", self.q, 1)
        validate_integer("dgp.p0", self.p0, 1, self.p, reason=f"dgp.p = {self.p}")
        validate_integer("dgp.q0", self.q0, 1, self.q, reason=f"dgp.q = {self.q}")
        if self.T is not None:
            validate_integer("dgp.T", self.T, 1, reason="or null for 3 sqrt(pq)")

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.T or compute_default_period_count(self.p, self.q), self.p, self.q


@dataclass(frozen=True)
class Model(Dimensions):
    """The noise is multiplied by `noise_scale` (the paper's s_E) and by `gamma`."""

    noise_scale: float = 1
    gamma: float | str = "paper"

    def __post_init__(self) -> None:
        super().__post_init__()
        validate_number("dgp.noise_scale", self.noise_scale, 0, brackets="[)")
        if isinstance(self.gamma, str) and self.gamma != "paper":
            raise InputError(f"dgp.gamma must be 'paper' or a number > 0, got {self.gamma!r}")
        if self.gamma != "paper":
            validate_number("dgp.gamma", self.gamma, 0)

    def _compute_noise_multiplier(self, tail_index: float = math.inf) -> float:
        """Return `noise_scale` * gamma. The paper's is sqrt(min(p, q)), or (pq)^(-1/2) without a mean."""
        if self.gamma != "paper":
            return self.noise_scale * float(self.gamma)
        return self.noise_scale * (
            (self.p * self.q) ** -0.5 if tail_index <= 1 else min(self.p, self.q) ** 0.5
        )
