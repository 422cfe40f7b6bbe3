"""Leading eigenvalues, singular pairs and operator norms, from the Gram matrix where that is accurate."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mfm_sim.linalg.arrays import Array, compute_squared_norms
from mfm_sim.linalg.precision import compute_max_magnitudes, compute_scale_exponent, is_norm_safe, scale_down

# A Gram matrix resolves eigenvalues to 1e-16 of the largest. Above this ratio, nine digits are accurate.
MIN_GRAM_RATIO = 1e-7
_MAX_FULL_SIZE = 8  # Up to this size, plus two for each vector, computing all eigenvectors is faster.


class SingularPairs(NamedTuple):
    """Leading singular values (k,), largest first, with their orthonormal vectors (n, k)."""

    values: Array
    vectors: Array


def decompose_gram(gram: Array, count: int) -> SingularPairs:
    """Return the `count` leading singular pairs of any data matrix with this Gram matrix."""
    size = len(gram)
    is_solved = False
    if size > _MAX_FULL_SIZE + 2 * count:
        values, vectors, n_found, _, info = lapack.dsyevr(
            gram, range="I", il=size - count + 1, iu=size, lower=1
        )
        is_solved = not info and n_found == count  # the subset driver can fail on exactly tied eigenvalues
    if not is_solved:
        values, vectors = np.linalg.eigh(gram)
        values, vectors = values[-count:], vectors[:, -count:]
    return SingularPairs(np.sqrt(np.maximum(values[:count][::-1], 0)), np.ascontiguousarray(vectors[:, ::-1]))


def compute_kth_eigenvalue(gram: Array, k: int) -> float:
    """Return the k-th largest eigenvalue, counting from 1."""
    index = len(gram) - k + 1
    values, _, n_found, _, info = lapack.dsyevr(gram, compute_v=0, range="I", il=index, iu=index, lower=1)
    return max(0.0, np.linalg.eigvalsh(gram)[-k] if info or n_found != 1 else values[0])


def compute_singular_pairs(data_matrix: Array, count: int) -> SingularPairs:
    """Return the `count` leading singular values and right singular vectors of `data_matrix` (m, n)."""
    if not is_norm_safe(data_matrix):
        exponent = compute_scale_exponent(max(data_matrix.max(), -data_matrix.min()))
        if exponent:
            values, vectors = compute_singular_pairs(scale_down(data_matrix, exponent), count)
            return SingularPairs(np.ldexp(values, exponent), vectors)
    n_rows, n_columns = data_matrix.shape
    if 2 * n_rows >= n_columns:
        values, vectors = decompose_gram(data_matrix.T @ data_matrix, count)
        if values[-1] ** 2 > MIN_GRAM_RATIO * values[0] ** 2:
            return SingularPairs(values, vectors)
    root = merge_roots([data_matrix, np.zeros((max(0, count - n_rows), n_columns))])
    _, values, right = np.linalg.svd(root, full_matrices=False)
    return SingularPairs(values[:count], np.ascontiguousarray(right[:count].T))


def compute_triangular_root(data_matrix: Array) -> Array:
    """Return the factor R of the QR decomposition."""
    return np.asarray(np.linalg.qr(data_matrix, mode="r"))


def merge_roots(data_matrices: Iterable[Array]) -> Array:
    """Return at most n rows with the Gram matrix of all `data_matrices` (each (m, n)), without squaring."""
    root = None
    for data_matrix in data_matrices:
        root = data_matrix if root is None else np.vstack([root, data_matrix])
        if len(root) > root.shape[1]:
            root = compute_triangular_root(root)
    assert root is not None
    return root


def compute_gram_root(
    gram: Array, magnitude: float, count: int, get_matrices: Callable[[], Iterable[Array]]
) -> Array:
    """Return a root like `merge_roots(get_matrices())`, but from `gram` if it resolves `count` eigenvalues.

    `magnitude` is the size of the terms that were summed, or cancelled, to form `gram`.
    """
    values, vectors = np.linalg.eigh(gram)
    if values[-count] > MIN_GRAM_RATIO * magnitude:
        return (vectors * np.sqrt(values.clip(0))).T
    return merge_roots(get_matrices())


def compute_max_operator_norm(stack: Array) -> float:
    """Return max_t |X_t|_op. Only matrices whose Frobenius norm exceeds a lower bound are decomposed."""
    exponent = compute_scale_exponent(compute_max_magnitudes(stack).max())
    stack = scale_down(stack, exponent)
    norms = np.sqrt(compute_squared_norms(stack))
    lower_bound = np.linalg.norm(stack[norms.argmax()], 2)
    singular_values = np.linalg.svd(stack[norms > lower_bound], compute_uv=False)
    return float(np.ldexp(singular_values.max(initial=lower_bound), exponent))


_TOL = 2e-14  # relative to the largest eigenvalue
_SUBMATRIX_ROWS = 1.4  # per eigenvalue, times size^(1/3); sufficient at the edge of a noise spectrum
_MAX_SUBMATRIX_FRACTION = 0.8


def _solve_tridiagonal(diagonals: Array, off_diagonals: Array, count: int) -> Array:
    values = np.zeros((len(diagonals), count))
    for diagonal, off_diagonal, matrix_values in zip(diagonals, off_diagonals, values, strict=True):
        eigenvalues, info = lapack.dsterf(diagonal, off_diagonal)
        if not info:
            matrix_values[:] = eigenvalues[::-1][:count]
    return values


def _count_eigenvalues_above(diagonals: Array, off_diagonals: Array, bounds: Array) -> Array:
    """Return the Sturm count of each matrix's eigenvalues above each bound. A breakdown overcounts."""
    couplings = np.hstack([np.zeros((len(off_diagonals), 1)), off_diagonals**2])
    pivots, below = np.ones(bounds.T.shape), np.zeros(bounds.T.shape, int)
    shifts = np.ascontiguousarray(bounds.T)
    with np.errstate(all="ignore"):
        for diagonal, coupling in zip(diagonals.T, couplings.T, strict=True):
            pivots = diagonal - shifts - coupling / pivots
            below += pivots < 0
    return diagonals.shape[1] - below.T


def compute_leading_eigenvalues(diagonals: Array, off_diagonals: Array, count: int) -> Array:
    """Return the largest eigenvalues of positive semidefinite tridiagonal matrices, in descending order.

    Shapes are (T, n) and (T, n - 1) -> (T, count), with zeros where LAPACK fails. Householder reduction is
    equivalent to the Lanczos process, so a small leading submatrix already has the largest eigenvalues. They
    are computed from it, and verified by a Sturm count on the full matrix.
    """
    size = diagonals.shape[1]
    submatrix_size = int(_SUBMATRIX_ROWS * count * size ** (1 / 3))
    if submatrix_size > _MAX_SUBMATRIX_FRACTION * size:
        return _solve_tridiagonal(diagonals, off_diagonals, count)
    values = _solve_tridiagonal(diagonals[:, :submatrix_size], off_diagonals[:, : submatrix_size - 1], count)
    # The eigenvalues of a leading submatrix are lower bounds for those of the full matrix.
    counts = _count_eigenvalues_above(diagonals, off_diagonals, values + _TOL * values[:, :1])
    inexact = (counts > np.arange(count)).any(axis=1)
    values[inexact] = _solve_tridiagonal(diagonals[inexact], off_diagonals[inexact], count)
    return values
