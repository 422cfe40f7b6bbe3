"""Separable covariances: one covariance matrix for each mode."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import toeplitz

from mfm_sim._validation import validate_number
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, iter_batches
from mfm_sim.linalg.tensor import multiply_mode

Covariance = float | list[Any]
"""A number c for entries c^|i - j|, a list of variances, or a full matrix."""


def compute_covariance_root(name: str, value: Covariance, size: int) -> Array | None:
    """Return the symmetric square root of the covariance `value`, or None for the identity."""
    if np.isscalar(value):
        decay = validate_number(name, value, -1, 1)
        if decay == 0:
            return None
        matrix = toeplitz(decay ** np.arange(size))
    else:
        try:
            matrix = np.array(value, dtype=float)
        except (TypeError, ValueError):
            matrix = np.zeros(0)
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape == (size, size) and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, atol=0):
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        if eigenvalues[0] > 0:
            return (eigenvectors * np.sqrt(eigenvalues)) @ eigenvectors.T
    raise InputError(
        f"{name} must be a number in (-1, 1), {size} positive variances, "
        f"or a symmetric positive definite {size} x {size} matrix"
    )


def apply_covariance_roots(draws: Array, roots: Sequence[Array | None]) -> Array:
    """Multiply each mode of `draws` by its covariance root, in place."""
    for mode, root in enumerate(roots):
        if root is not None:
            for block in iter_batches(draws):
                draws[block] = multiply_mode(draws[block], root, mode)
    return draws


def validate_correlation(name: str, value: Any, size: int) -> float:
    """Return `value` as a correlation. It is a number, or a string such as 2/d, where d is `size`."""
    if not isinstance(value, str):
        return validate_number(name, value, 0, 1, "[)")
    if not (match := re.fullmatch(r"(\d+\.?\d*|\.\d+)/d", value)):
        raise InputError(f"{name} must be a number in [0, 1), or a string such as 1/d or 2/d, got {value!r}")
    if 1 < size <= float(match[1]):
        raise InputError(f"{name} must be below 1, got {value} for a mode of size d = {size}")
    return float(match[1]) / size


def _compute_equicorrelation_root(size: int, rho: float | None) -> tuple[float, float]:
    """Return (a, b) such that (a (I + b 11'))^2 has a unit diagonal and `rho`, or 1 / `size`, off it."""
    if size == 1:
        return 1.0, 0.0
    rho = 1 / size if rho is None else rho
    a = math.sqrt(1 - rho)
    return a, (math.sqrt(1 - rho + size * rho) / a - 1) / size


def apply_equicorrelation(draws: Array, rhos: Sequence[float | None], multiplier: float = 1) -> Array:
    """Apply one equicorrelation per mode and `multiplier` in place, using sums instead of dense roots."""
    sum_operators = []
    for size, rho in zip(draws.shape[1:], rhos, strict=True):
        a, b = _compute_equicorrelation_root(size, rho)
        multiplier *= a
        sum_operators.append(np.full((1, size), b))
    for periods in iter_batches(draws):
        block = draws[periods]
        for mode, sum_operator in enumerate(sum_operators):
            block += multiply_mode(block, sum_operator, mode)
        block *= multiplier
    return draws
