"""Confidence intervals for loadings, with their coverage and width."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfm_sim.dgp.base import AnySample
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import compute_orthonormal_basis
from mfm_sim.metrics.losses import AnyEstimate


@dataclass(frozen=True, eq=False)
class LoadingIntervals:
    """Bounds for each entry of the true loadings, rotated to the estimate by least squares.

    Attributes
    ----------
    row_loadings, row_lower, row_upper, row_se : ndarray
        The estimate, its bounds and its standard errors; each (p, p0).
    col_loadings, col_lower, col_upper, col_se : ndarray
        The same for the columns; each (q, q0).
    loadings, lower, upper, se : list of ndarray
        The same with one entry for each mode. Intervals for vectors and tensors have only these.
    level : float
        The nominal coverage of each interval.
    block_length, n_draws : int
        The number of periods in a block, and of resamples that were fitted successfully.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import PE, Gaussian, PaperModel, loading_intervals
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> bands = loading_intervals(PE((3, 3)).fit(sample.X), sample.X, n_draws=50)
    >>> bool((bands.row_lower < bands.row_loadings).all())
    True
    """

    row_loadings: Array
    row_lower: Array
    row_upper: Array
    row_se: Array
    col_loadings: Array
    col_lower: Array
    col_upper: Array
    col_se: Array
    level: float
    block_length: int | None = None
    n_draws: int = 0

    @property
    def loadings(self) -> list[Array]:
        return [self.row_loadings, self.col_loadings]

    @property
    def lower(self) -> list[Array]:
        return [self.row_lower, self.col_lower]

    @property
    def upper(self) -> list[Array]:
        return [self.row_upper, self.col_upper]

    @property
    def se(self) -> list[Array]:
        return [self.row_se, self.col_se]


@dataclass(frozen=True, eq=False)
class TensorIntervals:
    """`LoadingIntervals` for one mode, or for more than two."""

    loadings: list[Array]
    lower: list[Array]
    upper: list[Array]
    se: list[Array]
    level: float
    block_length: int | None = None
    n_draws: int = 0


AnyIntervals = LoadingIntervals | TensorIntervals


def make_intervals(modes: Sequence[Sequence[Array]], level: float, *fields: int) -> AnyIntervals:
    """Build intervals from each mode's loadings, lower bounds, upper bounds and standard errors."""
    if len(modes) == 2:
        return LoadingIntervals(*modes[0], *modes[1], level, *fields)  # type: ignore[call-arg, arg-type]
    loadings, lower, upper, se = map(list, zip(*modes, strict=True))
    return TensorIntervals(loadings, lower, upper, se, level, *fields)


def make_symmetric_intervals(
    loadings: Sequence[Array], standard_errors: Sequence[Array], quantile: float, level: float, *fields: int
) -> AnyIntervals:
    pairs = zip(loadings, standard_errors, strict=True)
    return make_intervals(
        [(matrix, matrix - quantile * se, matrix + quantile * se, se) for matrix, se in pairs], level, *fields
    )


def align_loadings(loadings: Array, estimate: Array) -> Array:
    """Return `loadings` times the matrix that minimises the least-squares distance to `estimate`."""
    basis = compute_orthonormal_basis(loadings)
    return basis @ (basis.T @ estimate)


def coverage(sample: AnySample, estimate: AnyEstimate, level: float = 0.95, draws: int = 200) -> float:
    """Return the fraction of the entries of all true loadings that lie in their intervals."""
    intervals, is_covered = estimate.intervals(level, draws), []
    for truth, loadings, lower, upper in zip(
        sample.loadings, intervals.loadings, intervals.lower, intervals.upper, strict=True
    ):
        target, tolerance = align_loadings(truth, loadings), 1e-12 * np.abs(loadings).max()
        is_covered += [*((lower - tolerance <= target) & (target <= upper + tolerance)).flat]
    return float(np.mean(is_covered))


def interval_width(sample: AnySample, estimate: AnyEstimate, level: float = 0.95, draws: int = 200) -> float:
    """Return the mean interval width, with each column of the loadings scaled to a mean square of 1."""
    intervals = estimate.intervals(level, draws)
    widths = [
        ((upper - lower) / np.sqrt((loadings**2).mean(axis=0))).ravel()
        for loadings, lower, upper in zip(intervals.loadings, intervals.lower, intervals.upper, strict=True)
    ]
    return float(np.concatenate(widths).mean())
