"""Selection of factor numbers by the largest ratio of consecutive eigenvalues.

Also the damping that He, Kong, Trapani and Yu apply to an eigenvalue before testing it.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfm_sim._text import pluralize
from mfm_sim._validation import validate_integer
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks, SubspaceEstimate
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, stack_rows
from mfm_sim.linalg.eigen import compute_singular_pairs, decompose_gram


def compute_damping(size: int, n_fibres: int, margin: float) -> float:
    """Return size^(-delta), with delta = margin + max(0, 1 - log(n_fibres) / (2 log size)).

    As the sizes grow, a damped noise eigenvalue of `n_fibres` vectors tends to 0, and a factor's to infinity.
    """
    return size**-margin * min(1.0, math.sqrt(n_fibres) / size)


R_MAX = 8
MAX_ROUNDS = 10
# Singular values below this fraction of the largest are rounding error, and all count as equal.
SVD_RESOLUTION = 1e-13
GRAM_RESOLUTION = 1e-7


@dataclass(frozen=True)
class Selection:
    """Factor numbers, with each mode's eigenvalue ratios for 1, 2, ... factors that chose them."""

    n_factors: Ranks
    ratios: tuple[Array, ...]
    converged: bool = True

    @property
    def row_ratios(self) -> Array:
        return self._get_matrix_ratios(0)

    @property
    def col_ratios(self) -> Array:
        return self._get_matrix_ratios(1)

    def _get_matrix_ratios(self, mode: int) -> Array:
        if len(self.ratios) != 2:
            raise AttributeError("only matrices have row_ratios and col_ratios; use ratios")
        return self.ratios[mode]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "ratios" not in state:  # a released pickle
            state["ratios"] = state.pop("row_ratios"), state.pop("col_ratios")
        vars(self).update(state)


def validate_factor_numbers(n_factors: Any, *dims: int, name: str = "n_factors", minimum: int = 1) -> Ranks:
    n_factors = n_factors.tolist() if isinstance(n_factors, np.ndarray) else n_factors
    if len(dims) == 2:
        expected, symbols = "a pair (p0, q0), 'auto' or 'cv'", [("p0", "p"), ("q0", "q")]
    else:
        expected = (
            f"'auto' or a tuple of {pluralize(len(dims), 'number')} for data of shape (T, "
            f"{', '.join(map(str, dims))})"
        )
        symbols = [(f"r_{mode}", f"d_{mode}") for mode in range(1, len(dims) + 1)]
    if not isinstance(n_factors, tuple | list) or len(n_factors) != len(dims):
        raise InputError(f"n_factors must be {expected}, got {n_factors!r}")
    return tuple(
        validate_integer(f"{rank} in {name}", value, minimum, size, reason=f"{dim} = {size}")
        for value, size, (rank, dim) in zip(n_factors, dims, symbols, strict=True)
    )


def compute_r_max_bound(*dims: int) -> int:
    return min((size for size in dims if size > 1), default=2) - 1


def resolve_max_ranks(r_max: int | None, *dims: int) -> Ranks:
    """Return the maximum number of factors of each mode. A ratio needs one more eigenvalue than that."""
    if r_max is None:
        # The last eigenvalue is often near zero by chance, so by default it stays out of the ratios.
        return tuple(min(R_MAX, size - 2 if size > 3 else max(1, size - 1)) for size in dims)
    shape = " x ".join(map(str, dims))
    kind = {1: "series", 2: "matrices"}.get(len(dims), "tensors")
    max_rank = validate_integer("r_max", r_max, 1, compute_r_max_bound(*dims), reason=f"for {shape} {kind}")
    return tuple(min(max_rank, size) for size in dims)


def count_needed_values(max_rank: int, size: int) -> int:
    """Return how many of the `size` eigenvalues are needed for the ratios up to `max_rank`."""
    return min(max_rank + 1, size)


def compute_eigenvalue_ratios(singular_values: Array, resolution: float = SVD_RESOLUTION) -> Array:
    """Return each eigenvalue over the next, along the last axis. A single value has the ratio 1."""
    if singular_values.shape[-1] == 1:
        return np.ones_like(singular_values)
    floor = np.maximum(resolution * singular_values[..., :1], np.finfo(float).tiny)
    floored = np.maximum(singular_values, floor)
    return (floored[..., :-1] / floored[..., 1:]) ** 2


def select_from_spectra(spectra: Iterable[Array], resolution: float = SVD_RESOLUTION) -> Selection:
    """Choose each mode's factor number by the largest eigenvalue ratio, given its leading singular values."""
    ratios = tuple(compute_eigenvalue_ratios(values, resolution) for values in spectra)
    return Selection(tuple(int(mode_ratios.argmax()) + 1 for mode_ratios in ratios), ratios)


def compute_spectrum(data_matrix: Array, max_rank: int) -> Array:
    """Return the singular values of `data_matrix` (..., n) that the ratios up to `max_rank` need."""
    return compute_singular_pairs(
        stack_rows(data_matrix), count_needed_values(max_rank, data_matrix.shape[-1])
    ).values


def select_from_data_matrices(data_matrices: Iterable[Array], max_ranks: Ranks) -> Selection:
    return select_from_spectra(map(compute_spectrum, data_matrices, max_ranks))


def select_from_grams(grams: Iterable[Array], max_ranks: Ranks) -> Selection:
    spectra = [
        decompose_gram(gram, count_needed_values(max_rank, len(gram))).values
        for gram, max_rank in zip(grams, max_ranks, strict=True)
    ]
    return select_from_spectra(spectra, GRAM_RESOLUTION)


def propagate_convergence(fit: SubspaceEstimate, selection: Selection) -> Selection:
    """Return the selection, marked as not converged if the fit behind it did not converge."""
    return replace(selection, converged=fit.converged)


def iterate_selection(select_at: Callable[[Ranks], Selection], start: Ranks) -> Selection:
    """Repeat `select_at` until the factor numbers are stable. The result converged only if every step did.

    A cycle returns its largest core, since overestimating the factor numbers is safer than underestimating.
    """
    visited, selections = [start], []
    for _ in range(MAX_ROUNDS):
        selections.append(select_at(visited[-1]))
        ranks = selections[-1].n_factors
        if ranks in visited:
            cycle = selections[visited.index(ranks) :]
            largest = max(cycle, key=lambda selection: (math.prod(selection.n_factors), selection.n_factors))
            converged = len(cycle) == 1 and all(selection.converged for selection in selections)
            return replace(largest, converged=converged)
        visited.append(ranks)
    return replace(selections[-1], converged=False)


def validate_selector_input(
    X: ArrayLike | Observations, r_max: int | None, allow_missing: bool = False
) -> tuple[Observations, Ranks]:
    """Validate the arguments common to all selectors, and return the data and each mode's maximum rank."""
    data = Observations.from_data(X, allow_missing)
    check_nonzero_data(data)
    return data, resolve_max_ranks(r_max, *data.shape[1:])


def check_nonzero_data(data: Observations) -> None:
    if data.is_zero:
        raise InputError("X must hold at least one nonzero value")
