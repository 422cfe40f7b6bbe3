"""The iteration loop and stopping criterion of the iterative estimators."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

from mfm_sim._validation import validate_integer, validate_number
from mfm_sim.linalg.arrays import Array, stack_rows
from mfm_sim.linalg.eigen import compute_singular_pairs, decompose_gram
from mfm_sim.linalg.tensor import compute_basis_distance

TOL = 1e-6
MAX_ITER = 100
SELECTOR_TOL = 1e-2
"""Tolerance of a selector's fits, which only have to identify the largest eigenvalue ratio."""
# Gauss-Seidel updates start once the subspace change, and its ratio to the previous one, are below these.
_MERGED_CHANGE, _CONTRACTION_RATIO = 0.1, 0.9
_FLOAT32_FINAL_TOL = 1e-3  # with at least this tol, a fit may end in float32
_FLOAT32_MIN_CHANGE, _FLOAT32_MAX_ITER = 1e-6, 25

RankPair = tuple[int, int]
Ranks = tuple[int, ...]
"""The number of factors of each mode."""


class StoppingCriterion(NamedTuple):
    """Stop when every loading space changes by less than `tol`, or after `max_iter` iterations."""

    tol: float = TOL
    max_iter: int = MAX_ITER

    @property
    def allows_acceleration(self) -> bool:
        """False if a lowered `max_iter` or a `tol` of 0 requests a specific iterate, not the fixed point."""
        return self.max_iter >= MAX_ITER and self.tol > 0

    def validate_fields(self) -> "StoppingCriterion":
        return StoppingCriterion(
            validate_number("tol", self.tol, 0, brackets="[)"), validate_integer("max_iter", self.max_iter, 1)
        )


class SubspaceEstimate(NamedTuple):
    """An orthonormal basis (d_k, r_k) for each mode, with the iteration count and convergence status."""

    bases: Sequence[Array]
    n_iter: int = 1
    converged: bool = True

    @classmethod
    def from_grams(cls, grams: Iterable[Array], n_factors: Ranks) -> "SubspaceEstimate":
        return cls([decompose_gram(gram, rank).vectors for gram, rank in zip(grams, n_factors, strict=True)])


def compute_leading_bases(data_matrices: Iterable[Array], n_factors: Ranks) -> list[Array]:
    """Return the leading right singular vectors of each mode's data matrix, (..., d_k)."""
    return [
        compute_singular_pairs(stack_rows(data_matrix), rank).vectors
        for data_matrix, rank in zip(data_matrices, n_factors, strict=True)
    ]


def compute_max_subspace_change(old: Sequence[Array], new: Sequence[Array]) -> float:
    return max(map(compute_basis_distance, old, new))


class UpdateOptions(NamedTuple):
    """Acceleration options for one iteration. They change the iterates, but not the fixed point."""

    gauss_seidel: bool = False
    """Project each mode on the newest bases of the others.

    Updating both modes at once interleaves two chains, R -> C -> R and C -> R -> C. Once they have merged
    and contract, following one of them reaches the same fixed point in half the iterations.
    """
    use_float32: bool = False
    """Work in single precision."""


class UpdateFunction(Protocol):
    def __call__(self, options: UpdateOptions, /, *bases: Array) -> Sequence[Array]:
        """Return the bases after one iteration."""


def _choose_next_options(
    options: UpdateOptions, stopping: StoppingCriterion, iteration: int, change: float, previous_change: float
) -> UpdateOptions:
    expected_change = change * min(1.0, change / previous_change) if previous_change else change
    # A fit with a loose tol may share its first iterations with a tight one, so both leave float32 together.
    min_change = (
        _FLOAT32_MIN_CHANGE if stopping.tol >= _FLOAT32_FINAL_TOL else max(stopping.tol, _FLOAT32_MIN_CHANGE)
    )
    return UpdateOptions(
        gauss_seidel=options.gauss_seidel
        or change < min(_MERGED_CHANGE, _CONTRACTION_RATIO * previous_change),
        use_float32=options.use_float32 and expected_change >= min_change and iteration < _FLOAT32_MAX_ITER,
    )


def run_iterations(
    update: UpdateFunction,
    start: SubspaceEstimate,
    stopping: StoppingCriterion,
    can_stop: Callable[[], bool] = lambda: True,
    *,
    use_float32: bool = False,
    extrapolate: Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]] | None = None,
    min_change_ratio: float = 0,
) -> SubspaceEstimate:
    """Apply `update` from `start` until `stopping` is met.

    With `use_float32`, the iterations before the one that is expected to be the last use single precision.
    `extrapolate` maps the bases before and after an iteration to the next input. With `min_change_ratio`, it
    is first applied once `can_stop()` holds and the change exceeds that fraction of the previous change.
    """
    bases, previous_change = start.bases, 0.0
    options, is_extrapolating = UpdateOptions(use_float32=use_float32), not min_change_ratio
    for iteration in range(1, stopping.max_iter + 1):
        old, bases = bases, update(options, *bases)
        change = compute_max_subspace_change(old, bases)
        if (
            change < stopping.tol
            and (stopping.tol >= _FLOAT32_FINAL_TOL or not options.use_float32)
            and can_stop()
        ):
            return SubspaceEstimate(bases, iteration, True)
        if stopping.allows_acceleration and iteration < stopping.max_iter:
            if not is_extrapolating:
                is_extrapolating = 0 < min_change_ratio * previous_change < change and can_stop()
            if extrapolate and is_extrapolating:
                bases = extrapolate(old, bases)
            options = _choose_next_options(options, stopping, iteration, change, previous_change)
            previous_change = change
    return SubspaceEstimate(bases, stopping.max_iter, False)
