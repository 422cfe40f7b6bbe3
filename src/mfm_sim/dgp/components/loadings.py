"""Drawing loadings of given strengths, and adding common components and levels to the noise."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from mfm_sim._validation import validate_number
from mfm_sim.dgp.components.validation import broadcast_setting, is_list
from mfm_sim.linalg.arrays import Array, iter_batches
from mfm_sim.linalg.tensor import multiply_modes


def add_common_components(X: Array, factors: Array, loadings: Sequence[Array]) -> None:
    for block in iter_batches(X):
        X[block] += multiply_modes(factors[block], loadings)


def add_regime_signal(X: Array, factors: Array, loadings: Sequence[Array], level: Array | None) -> Array:
    """Add the signal to X in place, and return the true factors: those for which `loadings` have columns.

    As in `Sample.with_level`, the projection of `level` on the loading spaces is the factors' mean.
    """
    factors = factors[:, *(slice(matrix.shape[1]) for matrix in loadings)]
    add_common_components(X, factors, loadings)
    if level is None:
        return factors
    X += level
    return factors + multiply_modes(level[None], [np.linalg.pinv(matrix) for matrix in loadings])


def change_factor_basis(factors: Array, loadings: Sequence[Array], bases: Sequence[Array]) -> Array:
    """Return the factors that give the same common component with `bases`, which span `loadings`."""
    transforms = [np.linalg.pinv(basis) @ matrix for basis, matrix in zip(bases, loadings, strict=True)]
    return multiply_modes(factors, transforms)


LOADING_DISTRIBUTIONS = ["normal", "uniform", "orthonormal"]


def validate_strengths(name: str, value: Any, ranks: Sequence[int]) -> list[list[float]]:
    """Return the strengths by mode and factor. A flat list is indexed by factor, a nested one by mode."""
    is_by_mode = is_list(value) and any(is_list(entry) for entry in value)
    by_mode = broadcast_setting(name, value, len(ranks)) if is_by_mode else [value] * len(ranks)
    strengths = []
    for mode, (mode_strengths, rank) in enumerate(zip(by_mode, ranks, strict=True), 1):
        by_factor = broadcast_setting(name, mode_strengths, rank, f"factor of mode {mode}")
        strengths.append([validate_number(name, strength, 0, 1, "(]") for strength in by_factor])
    return strengths


def draw_loadings(rng: Generator, distribution: str, size: int, strengths: Sequence[float]) -> Array:
    """Draw one column for each of `strengths`, whose squared norm grows like size^strength."""
    shape = (size, len(strengths))
    loadings = rng.uniform(-1, 1, shape) if distribution == "uniform" else rng.standard_normal(shape)
    if distribution == "orthonormal":
        loadings = np.linalg.qr(loadings)[0] * math.sqrt(size)
    return loadings * [size ** ((strength - 1) / 2) for strength in strengths]


def draw_mode_loadings(
    rng: Generator, distribution: str, size: int, strengths: Sequence[float], sparsity: float = 0
) -> Array:
    """Draw loadings, each 0 with probability `sparsity`. A size-1 mode gets 1: p x 1 data are vectors."""
    if size == 1:
        return np.ones((1, len(strengths)))
    loadings = draw_loadings(rng, distribution, size, strengths)
    if sparsity:
        loadings[rng.random(loadings.shape) < sparsity] = 0
    return loadings
