"""Weighted least squares for the cores F_t of R F_t C', with one weight per entry."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from mfm_sim.linalg.arrays import Array, compute_squared_norms, flatten_periods, iter_batches
from mfm_sim.linalg.tensor import multiply_modes


def compute_outer_rows(matrix: Array) -> Array:
    """Return the outer product of each row with itself: (n, k) -> (n, k k)."""
    return flatten_periods(matrix[:, :, None] * matrix[:, None, :])


def to_square_layout(paired: Array, p0: int, q0: int) -> Array:
    """Rearrange (T, p0 p0, q0 q0) to (T, p0 q0, p0 q0), whose last two axes index the entries of a core."""
    return paired.reshape(-1, p0, p0, q0, q0).swapaxes(2, 3).reshape(-1, p0 * q0, p0 * q0)


def to_paired_layout(square: Array, p0: int, q0: int) -> Array:
    """Invert `to_square_layout`."""
    return square.reshape(-1, p0, q0, p0, q0).swapaxes(2, 3).reshape(-1, p0 * p0, q0 * q0)


def build_normal_equations(weights: Array, values: Array, row: Array, col: Array) -> tuple[Array, Array]:
    """Return the Gram matrices (T, p0 q0, p0 q0) and right-hand sides (T, p0 q0), for NaN-free `values`."""
    grams = to_square_layout(
        compute_outer_rows(row).T @ (weights @ compute_outer_rows(col)), row.shape[1], col.shape[1]
    )
    return grams, flatten_periods(row.T @ ((weights * values) @ col))


def add_ridge(grams: Array) -> Array:
    """Add a small ridge, so that an underdetermined system gives nearly its minimum-norm solution."""
    size = grams.shape[-1]
    ridge = grams.trace(axis1=1, axis2=2) * (1e-9 / size) + 1e-300
    return grams + ridge[:, None, None] * np.eye(size)


def solve_with_ridge(grams: Array, rhs: Array) -> Array:
    return np.linalg.solve(add_ridge(grams), rhs[:, :, None])[:, :, 0]


def solve_min_norm(grams: Array, rhs: Array) -> Array:
    """Solve by pseudo-inverse. Unlike `solve_with_ridge`, this does not damp weak but nonzero directions."""
    values, vectors = np.linalg.eigh(grams)
    coordinates = (rhs[:, None] @ vectors)[:, 0]
    coordinates /= np.where(values > 1e-15 * values[:, -1:], values, np.inf)
    return (vectors @ coordinates[:, :, None])[:, :, 0]


def _compute_noise_penalty(grams: Array, rhs: Array, squares: Array, counts: Array) -> Array:
    """Return each period's ratio of noise variance to factor variance, as a ridge for its Gram matrix."""
    size = grams.shape[-1]
    explained = np.vecdot(solve_with_ridge(grams, rhs), rhs) / np.where(squares > 0, squares, 1)
    # One pseudo-observation of pure noise keeps the estimate positive when few entries fit exactly.
    noise = ((1 - explained).clip(0) + 1 / counts.clip(1)) / ((counts - size).clip(0) + 1)
    return (noise * np.trace(grams, axis1=1, axis2=2))[:, None, None] * np.eye(size)


def solve_observed_cores(values: Array, bases: Sequence[Array], regularize: bool = False) -> Array:
    """Estimate each F_t by least squares on the entries that are not NaN, for any number of modes.

    With `regularize`, ridge regression shrinks F_t towards 0 where the entries barely determine it.
    """
    ranks = [basis.shape[1] for basis in bases]
    size = math.prod(ranks)
    transposed, pairs = [basis.T for basis in bases], [compute_outer_rows(basis).T for basis in bases]
    # The Gram matrices have shape (T, r_1, r_1, r_2, r_2, ...); split each pair into a row and a column axis.
    order = [0, *range(1, 2 * len(ranks), 2), *range(2, 2 * len(ranks) + 1, 2)]
    cores = np.empty((len(values), size))
    for batch in iter_batches(values):
        observed = ~np.isnan(values[batch])
        filled = np.where(observed, values[batch], 0.0)
        paired = multiply_modes(observed.astype(float), pairs).reshape(-1, *np.repeat(ranks, 2))
        grams = paired.transpose(order).reshape(-1, size, size)
        rhs = flatten_periods(multiply_modes(filled, transposed))
        if regularize:
            grams = grams + _compute_noise_penalty(
                grams, rhs, compute_squared_norms(filled), flatten_periods(observed).sum(axis=1)
            )
        cores[batch] = solve_with_ridge(grams, rhs)
    return cores.reshape(-1, *ranks)


def compute_inverse_cholesky(stack: Array) -> Array:
    """Return the inverses of the lower Cholesky factors of positive definite matrices."""
    roots = np.ascontiguousarray(np.linalg.cholesky(stack))  # LAPACK then works in place
    for root in roots.mT:
        lapack.dtrtri(root, 0, 0, 1)  # upper, general diagonal, overwrite
    return roots
