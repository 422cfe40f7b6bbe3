"""A structural break in the loadings or in the number of factors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mfm_sim.dgp.components.loadings import draw_loadings
from mfm_sim.linalg.arrays import Array


def _drop_dependent_columns(matrix: Array) -> Array:
    """Return `matrix` without the columns that lie in the span of earlier columns."""
    retained_columns: list[int] = []
    for index in range(matrix.shape[1]):
        if np.linalg.matrix_rank(matrix[:, [*retained_columns, index]]) > len(retained_columns):
            retained_columns.append(index)
    return matrix[:, retained_columns]


class StructuralBreak(NamedTuple):
    """From `period` on, the loadings of `modes` (0-based) change, and there are `ranks` factors."""

    period: int
    size: float
    modes: list[int]
    ranks: tuple[int, ...]
    affected_fraction: float  # of each mode's indices; the loadings of the other indices do not change
    has_equal_loadings: bool  # an affected index gets the same new value for all its loadings

    def _draw_affected_mask(self, rng: Generator, mode_size: int) -> Array:
        """Draw a boolean column that is true at the indices whose loadings change."""
        if self.affected_fraction == 1:
            return np.ones((mode_size, 1), bool)
        return rng.permutation(mode_size)[:, None] < math.ceil(round(self.affected_fraction * mode_size, 9))

    def draw_new_loadings(
        self, rng: Generator, mode: int, before: Array, distribution: str, strengths: Sequence[float]
    ) -> tuple[Array, Array]:
        """Return the loadings of `mode` after the break, and a joint basis for those before and after."""
        size, old_rank = before.shape
        new_rank = self.ranks[mode]
        min_rank, affected = min(old_rank, new_rank), self._draw_affected_mask(rng, size)
        after, basis = before.copy(), before
        if mode in self.modes:
            drawn = draw_loadings(rng, distribution, size, strengths[:min_rank])
            if self.has_equal_loadings:
                drawn[:] = drawn[:, :1]
            mixed = math.sqrt(1 - self.size**2) * before[:, :min_rank] + self.size * drawn
            after[:, :min_rank] = np.where(affected, mixed, before[:, :min_rank])
            basis = np.hstack([basis, drawn if affected.all() else affected * (mixed - before[:, :min_rank])])
        if new_rank > old_rank:
            added = affected * draw_loadings(rng, distribution, size, [strengths[-1]] * (new_rank - old_rank))
            after, basis = np.hstack([after, self.size * added]), np.hstack([basis, added])
        elif self.size == 1 and affected.all():
            after = after[:, :new_rank]
        else:
            after[:, new_rank:] *= 1 - self.size * affected
            if not affected.all():
                basis = np.hstack([basis, after[:, new_rank:]])
        return after, _drop_dependent_columns(basis)
