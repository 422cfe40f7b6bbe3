"""Autoregressive processes generated from innovations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from mfm_sim._validation import validate_number
from mfm_sim.dgp.components.validation import is_list
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import multiply_modes

AR_STARTS = ["stationary", "zero"]
AR_SCALINGS = ["variance", "sample", "none"]


def validate_ar_coefficients(name: str, value: Any) -> list[float]:
    """Return the coefficients of lags 1, 2, ... without trailing zeros. They must be stationary."""
    coefficients = [validate_number(name, entry) for entry in (value if is_list(value) else [value])]
    while coefficients and coefficients[-1] == 0:
        coefficients.pop()
    reduced = coefficients
    while reduced:
        if abs(reduced[-1]) >= 1 - 1e-12:  # rounding can hide a unit root
            raise InputError(f"{name} must be a stationary autoregression, but {value!r} has a root >= 1")
        reduced = _reduce_order(reduced)
    return coefficients


def _reduce_order(coefficients: Sequence[Any]) -> list[Any]:
    """Return the best linear predictor with one lag fewer, by a backward step of Levinson's recursion."""
    *leading, last = coefficients
    return [
        (coefficient + last * reflected) / (1 - last**2)
        for coefficient, reflected in zip(leading, leading[::-1], strict=True)
    ]


def _compute_predictors(coefficients: Sequence[Any]) -> list[tuple[Sequence[Any], Any]]:
    """Return the best predictor and its error's sd for 0, 1, ... lags of a series of variance 1."""
    coefficients_by_order = [coefficients]
    while coefficients_by_order[0]:
        coefficients_by_order.insert(0, _reduce_order(coefficients_by_order[0]))
    predictors, variance = [(coefficients_by_order[0], 1.0)], 1.0
    for lag_weights in coefficients_by_order[1:]:
        variance = variance * (1 - lag_weights[-1] ** 2)
        predictors.append((lag_weights, np.sqrt(variance)))
    return predictors


def apply_autoregression(
    series: Array, coefficients: Sequence[Any], start: str = "stationary", scaling: str = "variance"
) -> Array:
    """Filter the innovations `series` in place. A coefficient is a scalar or has one value per entry.

    Until all lags exist, the lower-order predictors give the stationary covariances with no burn-in.
    """
    predictors = _compute_predictors(coefficients)
    if start == "zero":
        predictors = predictors[-1:]
    if any(np.any(coefficient) for coefficient in coefficients):
        for t, current in enumerate(series):
            weights, innovation_weight = predictors[min(t, len(predictors) - 1)]
            current *= innovation_weight
            for lag, weight in enumerate(weights[:t], 1):
                current += weight * series[t - lag]
    if scaling == "none":
        series /= predictors[-1][1]
    elif scaling == "sample":
        rms = np.sqrt(np.einsum("t...,t...->...", series, series) / len(series))
        series /= np.where(rms > 0, rms, 1.0)
    return series


def apply_matrix_autoregression(
    rng: Generator, series: Array, largest_root: float, start: str, scaling: str
) -> tuple[Array, list[Array]]:
    """Return F and the A_k of F_t = A_1 F_(t-1) A_2' + U_t, with a random symmetric A_k for each mode.

    In the eigenbases each entry is an AR(1), whose coefficient is a product of eigenvalues.
    """
    ranks = series.shape[1:]
    eigenbases, transitions, roots = [], [], np.ones(())
    for rank in ranks:
        eigenvectors = np.linalg.qr(rng.standard_normal((rank, rank)))[0]
        eigenvalues = largest_root ** (1 / len(ranks)) * np.append(1, rng.uniform(-1, 1, rank - 1))
        eigenbases.append(eigenvectors)
        transitions.append((eigenvectors * eigenvalues) @ eigenvectors.T)
        roots = np.multiply.outer(roots, eigenvalues)
    rotated = multiply_modes(series, [eigenvectors.T for eigenvectors in eigenbases])
    return multiply_modes(apply_autoregression(rotated, [roots], start, scaling), eigenbases), transitions
