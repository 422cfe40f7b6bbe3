"""The leading singular triplets of every matrix in a stack.

Singular vectors are returned as rows, (T, rank, n), so that stacking them needs no copy. Vectors beyond the
rank of a matrix are rows of zeros.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import lapack

from mfm_sim.linalg.arrays import Array, compute_squared_norms, iter_batches
from mfm_sim.linalg.eigen import MIN_GRAM_RATIO, compute_leading_eigenvalues, compute_triangular_root
from mfm_sim.linalg.tensor import unfold_mode

# Up to this size, one batched full decomposition is faster than four LAPACK calls per matrix.
_MAX_BATCHED_SIZE = 12
# With more rows than this, the determinant is too weak a bound for the smallest singular value.
_MAX_GRAM_SCHMIDT_ROWS = 4
_DEFAULT_VALUE_COUNT = 9  # the number of singular values that a selector needs by default


def compute_rank_tolerance(stack: Array, norms: Array, precision: DTypeLike = float) -> Array:
    """Return the threshold below which a singular value of each matrix or unfolding is rounding error."""
    dims = stack.shape[1:]
    max_dimension = max(*dims, math.prod(dims) // min(dims))
    return 2 * max_dimension * float(np.finfo(precision).eps) * norms


def _compute_exact_vectors(stack: Array, rank: int, tolerance: Array) -> tuple[Array, Array]:
    left, values, right = np.linalg.svd(stack, full_matrices=False)
    is_nonzero = (values[:, :rank] > tolerance[:, None])[:, :, None]
    return left.mT[:, :rank] * is_nonzero, right[:, :rank] * is_nonzero


def _iter_exact_vectors(
    ill_conditioned: Array, stack: Array, rank: int, tolerance: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the indices of ill-conditioned matrices in batches, with their vectors from a direct SVD."""
    if not ill_conditioned.any():
        return
    for batch in iter_batches(stack):
        indices = batch.start + np.flatnonzero(ill_conditioned[batch])
        if len(indices):
            yield indices, *_compute_exact_vectors(stack[indices], rank, tolerance[indices])


def _complete_triplets(short: Array, stack: Array, squares: Array, tolerance: Array) -> tuple[Array, Array]:
    """Complete the triplets from the Gram matrix's eigenpairs."""
    ill_conditioned = squares[:, -1] <= np.maximum(MIN_GRAM_RATIO * squares[:, 0], tolerance**2)
    long = (short / np.sqrt(np.where(ill_conditioned[:, None], 1.0, squares))[:, :, None]) @ stack
    for indices, left, right in _iter_exact_vectors(ill_conditioned, stack, short.shape[1], tolerance):
        short[indices], long[indices] = left, right
    return short, long


def _orthonormalize_rows(thin: Array, tolerance: Array) -> Array:
    """Apply Gram-Schmidt to all matrices at once."""
    bases, sizes = thin.copy(), compute_squared_norms(thin)
    smallest = sizes.copy()  # becomes a lower bound for the smallest squared singular value
    for index in range(thin.shape[1]):
        row = bases[:, index : index + 1]
        if index:
            row -= (row @ bases[:, :index].mT) @ bases[:, :index]
        squares = compute_squared_norms(row)
        row /= np.sqrt(np.where(squares > 0, squares, 1.0))[:, None, None]
        smallest *= squares / np.where(sizes > 0, sizes, 1.0)
    ill_conditioned = smallest <= np.maximum(MIN_GRAM_RATIO * sizes, tolerance**2)
    for indices, _, right in _iter_exact_vectors(ill_conditioned, thin, thin.shape[1], tolerance):
        bases[indices] = right
    return bases


def compute_right_vectors(thin: Array, rank: int, tolerance: Array) -> Array:
    """Return an orthonormal basis of each leading right singular space: (T, k, n) -> (T, rank, n)."""
    if rank == thin.shape[1] <= _MAX_GRAM_SCHMIDT_ROWS:
        return _orthonormalize_rows(thin, tolerance)
    squares, vectors = np.linalg.eigh(thin @ thin.mT)
    short = vectors.mT[:, ::-1][:, :rank].copy()
    return _complete_triplets(short, thin, squares[:, ::-1][:, :rank], tolerance)[1]


class StackSVD:
    """The leading singular values and vectors of each matrix, on demand.

    The smaller Gram matrix of each is reduced to tridiagonal form once. Eigenvalues come from that
    form, and a few eigenvectors then cost little more: inverse iteration and the stored reflectors.
    """

    def __init__(self, stack: Array, tolerance: Array) -> None:
        self._is_tall = stack.shape[1] > stack.shape[2]
        self._wide = stack.mT if self._is_tall else stack
        self._tolerance = tolerance
        n_periods, size, _ = self._wide.shape
        if size <= _MAX_BATCHED_SIZE:
            squares, self._vectors = np.linalg.eigh(self._wide @ self._wide.mT)
            self._leading_squares = squares[:, ::-1]
            return
        self._diagonals, self._off_diagonals = np.empty((n_periods, size)), np.empty((n_periods, size - 1))
        self._taus, self._packed = (
            np.empty_like(self._off_diagonals),
            np.empty((n_periods, size * (size - 1) // 2)),
        )
        for t, matrix in enumerate(self._wide):
            # Panels of 8 columns: LAPACK's default of 32 is slower at these sizes.
            reflectors, self._diagonals[t], self._off_diagonals[t], self._taus[t], _ = lapack.dsytrd(
                (matrix @ matrix.T).T, lower=1, lwork=8 * size, overwrite_a=1
            )
            self._packed[t] = lapack.dtrttp(reflectors[1:, :-1], uplo="L")[0]
        self._leading_squares = compute_leading_eigenvalues(
            self._diagonals, self._off_diagonals, _DEFAULT_VALUE_COUNT
        )

    def _compute_eigenvalues(self, count: int) -> Array:
        """Return the squared singular values. Zeros mark a matrix that needs a direct SVD."""
        count = min(count, self._wide.shape[1])
        if count <= self._leading_squares.shape[1]:
            return self._leading_squares[:, :count].copy()
        return compute_leading_eigenvalues(self._diagonals, self._off_diagonals, count)

    def compute_values(self, count: int) -> Array:
        """Return the singular values (T, count), in descending order."""
        squares = self._compute_eigenvalues(count)
        values = np.sqrt(squares.clip(0))
        for t in np.flatnonzero(squares[:, -1] <= MIN_GRAM_RATIO * squares[:, 0]):
            values[t] = np.linalg.svd(self._wide[t], compute_uv=False)[:count]
        return values

    def compute_vectors(self, rank: int) -> tuple[Array, Array]:
        """Return the left (T, rank, p) and right (T, rank, q) singular vectors."""
        squares = self._compute_eigenvalues(rank)
        if self._wide.shape[1] <= _MAX_BATCHED_SIZE:
            short = self._vectors.mT[:, ::-1][:, :rank].copy()
        else:
            short = self._run_inverse_iteration(squares)
        short, long = _complete_triplets(short, self._wide, squares, self._tolerance)
        return (long, short) if self._is_tall else (short, long)

    def _run_inverse_iteration(self, squares: Array) -> Array:
        """Return the eigenvectors for `squares`, which is zeroed for a matrix where they do not converge."""
        n_periods, rank = squares.shape
        size = self._wide.shape[1]
        one_block, block_end = np.ones(size, np.int32), np.full(size, size, np.int32)
        short = np.zeros((n_periods, rank, size))
        for t in np.flatnonzero(squares[:, -1] > MIN_GRAM_RATIO * squares[:, 0]):
            top = squares[t, 0]  # dstein's convergence test assumes entries of order one
            vectors, info = lapack.dstein(
                self._diagonals[t] / top,
                self._off_diagonals[t] / top,
                squares[t, ::-1] / top,
                one_block,
                block_end,
            )
            if info:
                squares[t] = 0
                continue
            reflectors = lapack.dtpttr(size - 1, self._packed[t], uplo="L")[0]
            vectors[1:] = lapack.dormqr("L", "N", reflectors, self._taus[t], vectors[1:], rank)[0]
            short[t] = vectors.T[::-1]
        return short


def _compute_fibre_roots(stack: Array, mode: int) -> Array:
    """Return at most d_k rows per period, with the singular values and right vectors of all its fibres."""
    return np.concatenate(
        [compute_triangular_root(unfold_mode(stack[batch], mode)) for batch in iter_batches(stack)]
    )


class UnfoldingSVD:
    """`StackSVD` for every unfolding of a stack of tensors. The modes of a matrix share one SVD."""

    def __init__(self, stack: Array, tolerance: Array) -> None:
        if stack.ndim == 3:
            self._by_mode = [StackSVD(stack, tolerance)] * 2
        else:
            self._by_mode = [
                StackSVD(_compute_fibre_roots(stack, mode), tolerance) for mode in range(stack.ndim - 1)
            ]

    def compute_values(self, mode: int, count: int) -> Array:
        """Return the singular values (T, count) of `mode`, in descending order."""
        return self._by_mode[mode].compute_values(count)

    def compute_vectors(self, ranks: Sequence[int]) -> list[Array]:
        """Return singular vectors (T, rank, d_k) for each mode. The two ranks of a matrix must be equal."""
        if len(ranks) == 2:
            return list(self._by_mode[0].compute_vectors(ranks[0]))
        return [svd.compute_vectors(rank)[1] for svd, rank in zip(self._by_mode, ranks, strict=True)]
