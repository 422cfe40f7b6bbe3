"""Sums over pairs of matrices, sum_{s,t} K_st X_s X_t', without a product per pair."""

from collections.abc import Iterator

import numpy as np

from mfm_sim.linalg.arrays import Array, compute_squared_norms, flatten_periods, iter_batches, stack_rows
from mfm_sim.linalg.precision import normalize_matrices
from mfm_sim.linalg.threads import map_chunks

# |a|^2 + |b|^2 - 2 a.b is accurate to eleven digits while it is at least this fraction of |a|^2 + |b|^2.
_MIN_RELATIVE_DISTANCE = 1e-5
_UNDERFLOW = 1e-280
_CENTRE_SAMPLE_SIZE = 9


def _compute_mode_moment(first: Array, second: Array, mode: int) -> Array:
    if mode == first.ndim - 2:
        return stack_rows(first).T @ stack_rows(second)
    size = first.shape[mode + 1]
    total = np.zeros((size, size))
    for batch in iter_batches(first, max(40_000, 4 * total.size)):
        left = first[batch].swapaxes(0, mode + 1).reshape(size, -1)
        # Given one array twice, NumPy computes only half of the product.
        right = left if second is first else second[batch].swapaxes(0, mode + 1).reshape(size, -1)
        total += left @ right.T
    return total


def compute_cross_moments(first: Array, second: Array) -> list[Array]:
    """Return, for each mode, the sum over t of A_t B_t' between the unfoldings, (d_k, d_k)."""

    def compute_chunk(chunk: slice) -> list[Array]:
        left = first[chunk]
        right = left if second is first else second[chunk]
        return [_compute_mode_moment(left, right, mode) for mode in range(first.ndim - 1)]

    return [np.sum(moments, axis=0) for moments in zip(*map_chunks(compute_chunk, first), strict=True)]


def _add_moments(totals: list[Array], first: Array, second: Array) -> None:
    for total, moment in zip(totals, compute_cross_moments(first, second), strict=True):
        total += moment


def _iter_time_chunks(stack: Array) -> Iterator[slice]:
    """Yield slices of periods: long enough for fast matrix products, but with bounded kernel size."""
    n_periods = len(stack)
    step = max(1, min(-(-n_periods // 8), 512, 2_000_000 // n_periods))
    return (slice(start, min(start + step, n_periods)) for start in range(0, n_periods, step))


def _symmetrize_matrix(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def compute_direction_moments(stack: Array, scaled: Array) -> tuple[Array, Array]:
    """Sum D D' / |D|^2 and D' D / |D|^2 over s < t, with D = X_s - X_t. Equal pairs contribute nothing.

    With weights 1 / |D|^2 on the pairs, the kernel is their graph Laplacian. Pairs too close for inner
    products to resolve are summed directly. `scaled` is `stack`, rescaled to be safe to square.
    """
    n_periods, p, q = stack.shape
    # The sums are invariant to the centre; one within the data avoids cancellation from a common level.
    centred = flatten_periods(scaled - np.median(scaled[:: max(1, n_periods // _CENTRE_SAMPLE_SIZE)], axis=0))
    norms = compute_squared_norms(centred)
    rows, cols = np.zeros((p, p)), np.zeros((q, q))
    degrees = np.zeros(n_periods)
    for chunk in _iter_time_chunks(stack):
        later = slice(chunk.start, n_periods)
        norm_sums = norms[chunk, None] + norms[later]
        distances = norm_sums - 2 * centred[chunk] @ centred[later].T
        upper = np.triu(np.ones(distances.shape, bool), 1)
        close = upper & (distances <= _MIN_RELATIVE_DISTANCE * norm_sums + _UNDERFLOW)
        weights = np.divide(1.0, distances, out=np.zeros_like(distances), where=upper & ~close)
        degrees[chunk] += weights.sum(axis=1)
        degrees[later] += weights.sum(axis=0)
        # The upper triangle counts twice, since the result is symmetrised.
        weights *= -2
        np.fill_diagonal(weights, degrees[chunk])
        row, col = compute_cross_moments(
            centred[chunk].reshape(-1, p, q), (weights @ centred[later]).reshape(-1, p, q)
        )
        rows += row
        cols += col
        for s in np.flatnonzero(close.any(axis=1)):
            row, col = _sum_moments_directly(stack, chunk.start + s, chunk.start + np.flatnonzero(close[s]))
            rows += row
            cols += col
    return _symmetrize_matrix(rows), _symmetrize_matrix(cols)


def _sum_moments_directly(stack: Array, origin: int, indices: Array) -> tuple[Array, Array]:
    _, p, q = stack.shape
    rows, cols = np.zeros((p, p)), np.zeros((q, q))
    for batch in iter_batches(stack[: len(indices)]):
        directions = normalize_matrices(stack[indices[batch]] - stack[origin])
        row, col = compute_cross_moments(directions, directions)
        rows += row
        cols += col
    return rows, cols


def compute_inner_product_moments(stack: Array, Z: Array) -> list[Array]:
    """Return, for each mode's unfoldings, the sum over s and t of <Z_s, Z_t> X_s X_t'."""
    n_periods, *dims = stack.shape
    flat, flat_Z = flatten_periods(stack), flatten_periods(Z)
    n_entries, totals = flat.shape[1], [np.zeros((size, size)) for size in dims]
    if n_periods > 2 * n_entries:  # long series: slices of Z'X are cheaper than the T x T kernel
        step = max(1, n_entries // 8)
        for start in range(0, n_entries, step):
            mixed = (flat_Z[:, start : start + step].T @ flat).reshape(-1, *dims)
            _add_moments(totals, mixed, mixed)
        return totals
    for chunk in _iter_time_chunks(stack):
        later = slice(chunk.start, n_periods)
        kernel = flat_Z[chunk] @ flat_Z[later].T
        kernel[:, chunk.stop - chunk.start :] *= 2
        _add_moments(totals, stack[chunk], (kernel @ flat[later]).reshape(-1, *dims))
    return [_symmetrize_matrix(total) for total in totals]
