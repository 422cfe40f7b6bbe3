"""Distributions of the noise entries.

The samplers are exact transformations of uniform draws. They compute sines and cosines from the
tangent, because NumPy vectorises only the tangent.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from mfm_sim._validation import validate_number
from mfm_sim.linalg.arrays import Array

# Seeded data depend on this value: another size would consume the uniform draws in another order.
_CHUNK_SIZE = 8192


class Noise(Protocol):
    def sample(self, rng: Generator, size: tuple[int, ...]) -> Array: ...


class _ChunkedNoise(ABC):
    """A noise that is drawn in chunks, so that temporary arrays stay in the CPU cache."""

    @abstractmethod
    def _draw_chunk(self, rng: Generator, count: int) -> Array: ...

    def sample(self, rng: Generator, size: tuple[int, ...]) -> Array:
        draws = np.empty(size)
        flat = draws.reshape(-1)
        for start in range(0, flat.size, _CHUNK_SIZE):
            flat[start : start + _CHUNK_SIZE] = self._draw_chunk(rng, min(_CHUNK_SIZE, flat.size - start))
        return draws


def _draw_angles(rng: Generator, count: int) -> Array:
    return (rng.random(count) - 0.5) * np.pi


def _compute_sine(angle: Array) -> Array:
    half_tangent = np.tan(angle * 0.5)
    return (half_tangent + half_tangent) / (1 + half_tangent * half_tangent)


def _compute_log_secant(angle: Array) -> Array:
    return 0.5 * np.log(1 + np.tan(angle) ** 2)


def _draw_student_t(rng: Generator, count: int, df: float) -> Array:
    """Draw one coordinate of a spherical bivariate t, whose radius has a closed-form quantile."""
    angle = _draw_angles(rng, count)
    if df == 1:
        return np.tan(angle)
    return _compute_sine(angle) * np.sqrt(df * np.expm1(np.log(1 - rng.random(count)) * (-2 / df)))


@dataclass(frozen=True)
class Gaussian:
    """Standard normal.

    Attributes
    ----------
    tail_index : float
        Moments exist below this order.

    References
    ----------
    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model. Section 5.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian
    >>> Gaussian().sample(np.random.default_rng(0), (5, 4, 3)).shape
    (5, 4, 3)
    """

    tail_index = math.inf

    def sample(self, rng: Generator, size: tuple[int, ...]) -> Array:
        return rng.standard_normal(size)

    def shared_scales(self, rng: Generator, count: int) -> Array:
        return np.ones(count)


@dataclass(frozen=True)
class StudentT(_ChunkedNoise):
    """Student's t, not standardised.

    Parameters
    ----------
    df : float, default 3
        The degrees of freedom, above 0.

    Attributes
    ----------
    tail_index : float
        Moments exist below this order.

    References
    ----------
    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model. Section 5.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import StudentT
    >>> StudentT(df=1).sample(np.random.default_rng(0), (5, 4, 3)).shape
    (5, 4, 3)
    """

    df: float = 3

    def __post_init__(self) -> None:
        validate_number("noise.df", self.df, 0)

    @property
    def tail_index(self) -> float:
        return self.df

    def _draw_chunk(self, rng: Generator, count: int) -> Array:
        return _draw_student_t(rng, count, self.df)

    def shared_scales(self, rng: Generator, count: int) -> Array:
        """Draw multipliers that turn normal vectors into multivariate t vectors."""
        return np.sqrt(self.df / rng.chisquare(self.df, count))


@dataclass(frozen=True)
class Stable(_ChunkedNoise):
    """SciPy's `levy_stable(alpha, beta)` in its default S1 form, by Chambers, Mallows and Stuck.

    Parameters
    ----------
    alpha : float, default 1.8
        The stability index, above 0 and at most 2.
    beta : float, default 0
        The skewness, from -1 to 1.

    Attributes
    ----------
    tail_index : float
        Moments exist below this order.

    References
    ----------
    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model. Section 5.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Stable
    >>> Stable(alpha=1.5).sample(np.random.default_rng(0), (5, 4, 3)).shape
    (5, 4, 3)
    """

    alpha: float = 1.8
    beta: float = 0

    def __post_init__(self) -> None:
        validate_number("noise.alpha", self.alpha, 0, 2, "(]")
        validate_number("noise.beta", self.beta, -1, 1, "[]")

    @property
    def tail_index(self) -> float:
        return self.alpha if self.alpha < 2 else math.inf  # alpha = 2 is the normal distribution

    def _draw_chunk(self, rng: Generator, count: int) -> Array:
        alpha, beta = self.alpha, self.beta
        angle, log_w = _draw_angles(rng, count), np.log(rng.standard_exponential(count))
        if alpha == 1:
            weight = 1 + beta * angle * (2 / np.pi)
            return weight * np.tan(angle) - beta * (2 / np.pi) * (
                log_w - _compute_log_secant(angle) - np.log(weight)
            )
        skew = beta * math.tan(math.pi * alpha / 2)
        shifted = alpha * angle + math.atan(skew)
        log_size = _compute_log_secant(angle) + (alpha - 1) * (_compute_log_secant(angle - shifted) + log_w)
        return _compute_sine(shifted) * np.exp((log_size + 0.5 * math.log1p(skew**2)) / alpha)


@dataclass(frozen=True)
class SkewedT(_ChunkedNoise):
    """`sstudentt.SST(mu=0, sigma, nu, tau=df)`: mean 0, standard deviation sigma, skewness nu.

    Parameters
    ----------
    df : float, default 3
        The degrees of freedom, above 2.
    nu : float, default 2
        The skewness parameter; above 1 the distribution is right-skewed.
    sigma : float, default sqrt(3)
        The standard deviation.

    Attributes
    ----------
    tail_index : float
        Moments exist below this order.

    References
    ----------
    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model. Section 5.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import SkewedT
    >>> SkewedT(df=5).sample(np.random.default_rng(0), (5, 4, 3)).shape
    (5, 4, 3)
    """

    df: float = 3
    nu: float = 2
    sigma: float = math.sqrt(3)

    def __post_init__(self) -> None:
        validate_number("noise.df (the skewed t is scaled by its variance)", self.df, 2)
        validate_number("noise.nu", self.nu, 0)
        validate_number("noise.sigma", self.sigma, 0)

    @property
    def tail_index(self) -> float:
        return self.df

    def _draw_chunk(self, rng: Generator, count: int) -> Array:
        """Draw a two-piece t: a half t, divided by nu on the left and multiplied by nu on the right."""
        is_left = rng.random(count) < 1 / (1 + self.nu**2)
        return np.abs(_draw_student_t(rng, count, self.df)) * (self.nu - (self.nu + 1 / self.nu) * is_left)

    def sample(self, rng: Generator, size: tuple[int, ...]) -> Array:
        from sstudentt import SST  # Deferred: it imports scipy.stats, which takes a second.

        distribution = SST(mu=0, sigma=self.sigma, nu=self.nu, tau=self.df)
        draws = super().sample(rng, size)
        draws -= distribution.m  # m and s2 are the mean and the variance of the two-piece t.
        draws *= self.sigma / math.sqrt(distribution.s2)
        return draws
