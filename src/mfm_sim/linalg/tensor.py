"""Mode products, projections, bases and subspace distances.

A stack has shape (T, d_1, ..., d_K). Modes are numbered from 0 and exclude the time axis.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from mfm_sim.linalg.arrays import Array, iter_batches, stack_rows
from mfm_sim.linalg.threads import apply_in_chunks, is_blas_packing, map_chunks


def reshape_around_mode(stack: Array, mode: int) -> Array:
    """Reshape to (T, product of the earlier sizes, d_mode, product of the later sizes)."""
    n_periods, *dims = stack.shape
    return stack.reshape(n_periods, math.prod(dims[:mode]), dims[mode], math.prod(dims[mode + 1 :]))


def drop_mode(sizes: Sequence[int], mode: int) -> tuple[int, ...]:
    return (*sizes[:mode], *sizes[mode + 1 :])


def unfold_mode(stack: Array, mode: int) -> Array:
    """Return the transposed unfoldings, (T, product of the other sizes, d_mode). A middle mode is copied."""
    n_periods, *dims = stack.shape
    axes = (*drop_mode(range(stack.ndim), mode + 1), mode + 1)
    return stack.transpose(axes).reshape(n_periods, math.prod(drop_mode(dims, mode)), dims[mode])


def fold_mode(unfolded: Array, dims: Sequence[int], mode: int) -> Array:
    """Invert `unfold_mode`."""
    axes = (*range(mode + 1), len(dims), *range(mode + 1, len(dims)))
    return unfolded.reshape(len(unfolded), *drop_mode(dims, mode), dims[mode]).transpose(axes)


def compute_unfolding_ranks(ranks: Sequence[int]) -> tuple[int, ...]:
    """Return the maximum rank of each unfolding of a tensor of this shape: min(p, q) twice for a matrix."""
    return tuple(min(rank, math.prod(drop_mode(ranks, mode))) for mode, rank in enumerate(ranks))


def multiply_mode(stack: Array, matrix: Array, mode: int) -> Array:
    """Multiply every fibre along `mode` by `matrix`."""
    shape = list(stack.shape)
    shape[mode + 1] = len(matrix)
    if not stack.size:  # no factors
        return np.zeros(shape)
    if mode == stack.ndim - 2:
        return (stack_rows(stack) @ matrix.T).reshape(shape)
    return (matrix @ reshape_around_mode(stack, mode)).reshape(shape)


def multiply_modes(stack: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each mode by its matrix: A_1 X_t A_2' for a stack of matrices."""
    for mode in reversed(range(len(matrices))):
        stack = multiply_mode(stack, matrices[mode], mode)
    return stack


# In smaller batches the products are so short that threads mostly wait for the GIL.
_PROJECTION_BATCH_SIZE = 160_000

_Product = Callable[[Array, Array], Array]


def compute_orthonormal_basis(matrix: Array) -> Array:
    """Return a basis (n, rank) of the column space, independent of the scales of the columns."""
    scales = np.abs(matrix).max(axis=0)
    left, values, _ = np.linalg.svd(matrix / np.where(scales > 0, scales, 1.0), full_matrices=False)
    return left[:, values > max(matrix.shape) * np.finfo(float).eps * values[0]]


def compute_basis_distance(first: Array, second: Array) -> float:
    """Return sqrt(1 - tr(P1 P2) / max(k1, k2)) for orthonormal bases, from the residual: accurate near 0."""
    small, large = (first, second) if first.shape[1] <= second.shape[1] else (second, first)
    residual = small - large.dot(large.T.dot(small))
    extra_rank = large.shape[1] - small.shape[1]
    return min(1.0, math.sqrt((float(np.vdot(residual, residual)) + extra_rank) / large.shape[1]))


def normalize_signs(basis: Array) -> Array:
    """Make the entry of largest magnitude in each column positive."""
    largest = basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])]
    return basis * np.where(largest < 0, -1.0, 1.0)


def get_ranks(bases: Sequence[Array]) -> tuple[int, ...]:
    return tuple(basis.shape[1] for basis in bases)


def _multiply_thin(thin: Array, stack: Array) -> Array:
    """Return thin @ X_t for each t, where `thin` has few rows."""
    thin = np.ascontiguousarray(thin, np.promote_types(stack.dtype, np.float32))
    n_periods, size, width = stack.shape
    if size * width < 1000 and stack.mT.flags.c_contiguous:  # One product serves all periods.
        return (thin @ stack.mT.reshape(-1, size).T).reshape(len(thin), n_periods, width).swapaxes(0, 1)
    if len(thin) > 4 or size * width < 1000 or not is_blas_packing():
        return thin @ stack
    return (thin[:, None] @ stack[:, None])[:, :, 0]


def _multiply_threaded(thin: Array, stack: Array) -> Array:
    return apply_in_chunks(partial(_multiply_thin, thin), stack)


def _project_first_mode(stack: Array, basis: Array, product: _Product) -> Array:
    """Project the first mode and merge it into axis 0: (n, d_1, ..., d_K) -> (n r_1, d_2, ..., d_K)."""
    n_periods, size, *later = stack.shape
    return product(basis.T, stack.reshape(n_periods, size, math.prod(later))).reshape(-1, *later)


def _project_later_modes(stack: Array, bases: Sequence[Array], product: _Product) -> Array:
    """Project (n, d_1, ..., d_K) to n blocks of (r_2, ..., r_K, d_1). Each product moves its mode first."""
    for basis in reversed(bases):
        stack = product(basis.T, stack.reshape(len(stack), -1, len(basis)).mT)
    return stack


def iter_projections(
    stack: Array, bases: Sequence[Array], product: _Product = _multiply_threaded
) -> Iterator[Array]:
    """Yield the results of `project_other_modes` lazily, so the caller may update `bases` between modes.

    For any tensor order, only two products read the whole stack.
    """
    n_periods, *dims = stack.shape
    for mode, size in enumerate(dims):
        if mode:
            stack = _project_first_mode(stack, bases[mode - 1], product)
        yield _project_later_modes(stack, bases[mode + 1 :], product).reshape(n_periods, -1, size)


def project_other_modes(stack: Array, *bases: Array) -> list[Array]:
    """Return each mode's fibres after projecting on the other bases: (T, product of their ranks, d_k).

    For matrices they are (X_t C)' and R' X_t. All are computed in one pass.
    """
    if stack.size <= _PROJECTION_BATCH_SIZE:
        return list(iter_projections(stack, bases, _multiply_thin))
    ranks = get_ranks(bases)
    outputs = [
        np.empty((len(stack), math.prod(drop_mode(ranks, mode)), len(basis)), stack.dtype)
        for mode, basis in enumerate(bases)
    ]

    def project_chunk(chunk: slice) -> None:
        for batch in iter_batches(stack[chunk], _PROJECTION_BATCH_SIZE):
            projections = iter_projections(stack[chunk][batch], bases, _multiply_thin)
            for output, projection in zip(outputs, projections, strict=True):
                output[chunk][batch] = projection

    map_chunks(project_chunk, stack)
    return outputs


def project_to_cores(stack: Array, *loadings: Array) -> Array:
    """Multiply each mode by its transposed loadings, as in R' X_t C: (..., r_1, ..., r_K)."""
    leading, ranks = stack.shape[: -len(loadings)], get_ranks(loadings)
    if 0 in ranks:
        return np.zeros((*leading, *ranks))
    stack = stack.reshape(-1, *stack.shape[len(leading) :])
    for matrix in loadings[:-1]:
        stack = _project_first_mode(stack, matrix, _multiply_threaded)
    projected_data = stack.reshape(-1, math.prod(ranks[:-1]), stack.shape[-1])
    return (projected_data @ loadings[-1]).reshape(*leading, *ranks)


def solve_cores(values: Array, *loadings: Array) -> Array:
    """Return the least-squares F_t for loadings of any normalisation."""
    return project_to_cores(values, *(np.linalg.pinv(matrix).T for matrix in loadings))


def expand_cores(cores: Array, *loadings: Array) -> Array:
    """Multiply each mode by its loadings, as in R F_t C': (..., r_1, ..., r_K) -> (..., d_1, ..., d_K)."""
    leading, ranks = cores.shape[: -len(loadings)], cores.shape[-len(loadings) :]
    stack = cores.reshape(math.prod(leading), *ranks)
    return multiply_modes(stack, loadings).reshape(*leading, *map(len, loadings))
