"""Floating-point range and precision.

Exact rescaling by powers of two keeps squares from overflowing or underflowing. A float32 copy, where it is
accurate enough, halves the memory that an iteration reads.
"""

from collections.abc import Sequence

import numpy as np

from mfm_sim.linalg.arrays import Array, compute_squared_norms, flatten_periods, stack_rows
from mfm_sim.linalg.tensor import project_to_cores, unfold_mode
from mfm_sim.linalg.threads import apply_in_chunks, map_chunks

# Sums of fourth powers of magnitudes within 2^-100 .. 2^100 stay in the range of float64.
_SAFE_EXPONENT = 100


def compute_max_magnitudes(stack: Array) -> Array:
    """Return the largest absolute value of each matrix; NaN for a matrix that contains NaN."""
    return apply_in_chunks(
        lambda flat: np.maximum(flat.max(axis=1), -flat.min(axis=1)), flatten_periods(stack)
    )


def compute_unchecked_squares(stack: Array) -> Array:
    """Return the squared norm of each matrix, ignoring overflow and underflow."""

    def compute_chunk(chunk: Array) -> Array:
        with np.errstate(all="ignore"):
            return compute_squared_norms(chunk)

    return apply_in_chunks(compute_chunk, stack)


def are_norms_safe(squares: Array) -> bool:
    """Return whether matrices with these squared norms are all finite, nonzero and safe without rescaling."""
    return bool(((squares > 2.0**-_SAFE_EXPONENT) & (squares < 2.0**_SAFE_EXPONENT)).all())


def is_norm_safe(values: Array) -> bool:
    """Apply the test of `are_norms_safe` to one array, which is faster than finding its largest entry."""
    return bool(2.0**-_SAFE_EXPONENT < np.vdot(values, values) < 2.0**_SAFE_EXPONENT)


def compute_scale_exponent(magnitude: Array | float) -> Array:
    """Return the exponent of the power of two to divide by; 0 for a magnitude that needs no rescaling."""
    exponent = np.frexp(magnitude)[1]
    return np.where(np.abs(exponent) > _SAFE_EXPONENT, exponent, 0)


def scale_down(values: Array, exponent: Array) -> Array:
    """Return values / 2^exponent, without a copy if all exponents are 0."""
    return np.ldexp(values, -exponent) if exponent.any() else values


def normalize_matrices(stack: Array) -> Array:
    """Divide each matrix by its Frobenius norm; zero matrices stay zero."""
    scaled = scale_down(stack, compute_scale_exponent(compute_max_magnitudes(stack))[:, None, None])
    norms = np.linalg.norm(flatten_periods(scaled), axis=1)
    return scaled / np.where(norms > 0, norms, 1.0)[:, None, None]


# Smaller stacks fit in the CPU cache, where interpreter overhead dominates.
_MIN_FLOAT32_SIZE = 200_000
# Squares within 2^-80 .. 2^80, their sums and their components stay in the range of float32.
_FLOAT32_SAFE_EXPONENT = 80
# Minimum ratio of the smallest to the largest singular value: pooled over periods, and within one period.
_MIN_POOLED_RATIO, _MIN_PERIOD_RATIO = 1e-2, 1e-3
_SAMPLED_PERIODS = 16


def copy_as_float32(stack: Array, squares: Array) -> Array | None:
    """Return a float32 copy, or None if `stack` is small or its squared norms `squares` are out of range."""
    if stack.size < _MIN_FLOAT32_SIZE or np.abs(np.frexp(squares)[1]).max() > _FLOAT32_SAFE_EXPONENT:
        return None
    copy = np.empty(stack.shape, np.float32)
    map_chunks(lambda chunk: np.copyto(copy[chunk], stack[chunk], "same_kind"), stack)
    return copy


def is_float32_sufficient(stack: Array, squares: Array, bases: Sequence[Array]) -> bool:
    """Return whether all singular values of the F_t on `bases` are far above float32 rounding error.

    This must hold in most periods, for methods that decompose each period, and in the pooled sum, which the
    largest periods dominate.
    """
    sampled = project_to_cores(stack[:: max(1, len(stack) // _SAMPLED_PERIODS)], *bases)
    largest = project_to_cores(stack[squares.argsort()[-_SAMPLED_PERIODS:]], *bases)
    for mode in range(len(bases)):
        values = np.linalg.svdvals(unfold_mode(sampled, mode))
        pooled = np.linalg.svdvals(stack_rows(unfold_mode(np.concatenate([sampled, largest]), mode)))
        if (
            np.mean(values[:, -1] > _MIN_PERIOD_RATIO * values[:, 0]) < 0.75
            or pooled[-1] <= _MIN_POOLED_RATIO * pooled[0]
        ):
            return False
    return True
