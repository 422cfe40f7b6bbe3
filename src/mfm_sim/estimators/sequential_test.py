"""A sequence of randomised tests for the number of factors, which may be none.

He, Kong, Trapani and Yu (2023), Journal of Econometrics 235, 1981-2004.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import chdtri, ndtr

from mfm_sim._text import pluralize
from mfm_sim._validation import validate_boolean, validate_integer, validate_number, validate_seed
from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._scaling import (
    CLIP_LIMIT,
    compute_robust_scales,
    compute_series_medians,
    estimate_noise_scales,
    limit_period_scales,
)
from mfm_sim.estimators._tags import check_matrix_shape, iter_public_objects
from mfm_sim.estimators.base import Data
from mfm_sim.estimators.rank_selection import Selection, compute_damping, validate_selector_input
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, stack_rows
from mfm_sim.linalg.eigen import decompose_gram
from mfm_sim.linalg.moments import compute_cross_moments
from mfm_sim.linalg.threads import limit_blas_threads

_DRAW_COUNT = 300  # the paper's M
_REPEAT_COUNT = 300  # its S
_ACCEPTANCE_MARGIN = _REPEAT_COUNT**-0.25
_QUADRATURE_NODES = np.array([-2.4, -0.7, 0.7, 2.4])
_QUADRATURE_WEIGHTS = np.array([0.05, 0.45, 0.45, 0.05])
_MIN_FACTOR_RATIO = 3.0  # An eigenvalue above the mean, and this many times the next, is a factor's.
_NOISE_MARGIN = 1.25  # by which a first factor must exceed the largest eigenvalue of independent noise
_MODE_NAMES = ("row", "column")


@cache_per_sample
def _compute_grams(data: Observations) -> list[Array]:
    return compute_cross_moments(data.jointly_scaled, data.jointly_scaled)


def _compute_relative_spectrum(gram: Array) -> Array:
    """Return the eigenvalues divided by their mean, in descending order."""
    values = np.linalg.eigvalsh(gram)[::-1].clip(0)
    return values / values.mean()


@cache_per_sample
def _compute_mode_spectrum(data: Observations, mode: int, n_vectors: int | None) -> Array:
    """Return the relative spectrum of `mode`, after projecting on `n_vectors` eigenvectors of the other."""
    if n_vectors is None:
        return _compute_relative_spectrum(_compute_grams(data)[mode])
    basis = decompose_gram(_compute_grams(data)[1 - mode], n_vectors).vectors
    data_matrix = stack_rows(basis.T @ (data.jointly_scaled if mode else data.jointly_scaled.mT))
    return _compute_relative_spectrum(data_matrix.T @ data_matrix)


def simulate_acceptance_rate(rng: Generator, damped: float, is_first: bool, alpha: float) -> float:
    """Return the fraction of repeated tests that accept a damped eigenvalue as that of a factor."""
    # As in the authors' package, later tests draw half as many normals and keep the first test's scale.
    draw_count = _DRAW_COUNT if is_first else _DRAW_COUNT // 2
    with np.errstate(over="ignore", divide="ignore"):
        probabilities = np.diff(ndtr(_QUADRATURE_NODES / np.sqrt(np.expm1(damped))), prepend=0, append=1)
    below = rng.multinomial(draw_count, probabilities, _REPEAT_COUNT)[:, :-1].cumsum(axis=1)
    nu = 2 / math.sqrt(_DRAW_COUNT) * (below - draw_count / 2)
    return float(np.mean(nu**2 @ _QUADRATURE_WEIGHTS <= chdtri(1, alpha)))


def _prepare_robustly(data: Observations) -> Observations:
    """Centre, clip and standardise each series, then give the noise one scale in all rows and columns."""
    deviations = data.raw - compute_series_medians(data.raw)
    scales = compute_robust_scales(deviations)
    if not scales.any():
        raise InputError("every series of X is constant, so there is nothing to test")
    with np.errstate(over="ignore"):
        X = limit_period_scales(deviations / np.where(scales > 0, scales, 1)).clip(-CLIP_LIMIT, CLIP_LIMIT)
    X -= X.mean(axis=0)
    X /= np.where(scales > 0, X.std(axis=0), 1)
    # Standardising has shrunk the series with large loadings. Scales for whole rows and columns undo that.
    row_scales, column_scales = (
        estimate_noise_scales(gram, X.size / len(gram)) for gram in compute_cross_moments(X, X)
    )
    return Observations(X / np.outer(row_scales, column_scales))


class _SequentialTester(NamedTuple):
    data: Observations
    max_ranks: tuple[int, ...]
    alpha: float
    seed: int
    robust: bool

    def is_factor_accepted(self, mode: int, k: int, ratio: float) -> bool:
        """Return whether an eigenvalue ratio is accepted as that of the mode's k-th factor, from 1."""
        size = self.data.shape[mode + 1]
        damped = compute_damping(size, self.data.raw.size // size, 0.01) * ratio
        rng = np.random.default_rng([self.seed, mode, k])
        return (
            simulate_acceptance_rate(rng, damped, k == 1, self.alpha) >= 1 - self.alpha - _ACCEPTANCE_MARGIN
        )

    def count_factors(self, mode: int, n_vectors: int | None) -> int:
        """Test up to `max_ranks[mode]` eigenvalues. If `robust`, a larger result means more factors."""
        ratios = _compute_mode_spectrum(self.data, mode, n_vectors)
        if self.robust:  # Constant rows must not lower the mean eigenvalue.
            ratios = ratios * np.mean(_compute_grams(self.data)[mode].diagonal() > 0)
        max_rank = self.max_ranks[mode] + self.robust
        factor_count = 0
        while factor_count < min(max_rank, len(ratios)):
            if not self.is_factor_accepted(mode, factor_count + 1, ratios[factor_count]):
                break
            factor_count += 1
        if not self.robust:
            return factor_count
        n_periods, *sizes = self.data.shape
        sample_count = (n_periods - 1) * (n_vectors or sizes[1 - mode])
        noise_edge = (1 + math.sqrt(sizes[mode] / sample_count)) ** 2  # of the Marchenko-Pastur distribution
        if ratios[0] < _NOISE_MARGIN * noise_edge:
            return 0
        # Each of k factors has a ratio of at most size / k, which fails the test in small matrices.
        values = ratios[: sample_count // 2]
        eigengaps = np.flatnonzero((values[:-1] > 1) & (values[:-1] > _MIN_FACTOR_RATIO * values[1:]))
        return max(factor_count, int(eigengaps.max(initial=-1)) + 1)

    def choose_projection_rank(self, mode: int, variant: int) -> int | None:
        """Return how many of the other mode's eigenvectors this mode is projected on."""
        if variant == 3:
            return max(1, min(self.count_factors(1 - mode, None), self.max_ranks[1 - mode]))
        return self.max_ranks[1 - mode] if variant == 2 else None


@limit_blas_threads()
def sequential_test(
    X: Data,
    r_max: int | None = None,
    variant: int = 2,
    alpha: float = 0.01,
    random_state: int | None = 0,
    *,
    robust: bool = True,
) -> Selection:
    """Test whether each eigenvalue in turn belongs to a factor, and stop at the first that does not.

    Weak factors are missed, and noise that is strongly correlated counts as a factor.

    Parameters
    ----------
    X : array-like of shape (T, p, q)
        The observations. A list of DataFrames is matched by its labels.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for small matrices.
    variant : {1, 2, 3}, default 2
        What each mode is first projected on: nothing (1), the other mode's `r_max` leading eigenvectors
        (2), or as many of those as variant 1 finds, and at least one (3).
    alpha : float, default 0.01
        The level of each randomised test, at most 0.5. The null is that the factor exists.
    random_state : int or None, default 0
        The seed of the tests' draws.
    robust : bool, default True
        Centre, clip and scale the series first. False is the published procedure, in which levels, unequal
        scales and heavy tails are mistaken for factors.

    Returns
    -------
    Selection
        `n_factors` may hold 0. `row_ratios` and `col_ratios` are the leading eigenvalues over their mean.

    Raises
    ------
    InputError
        With `robust`, if X has more factors than the default `r_max`.

    References
    ----------
    He, Kong, Trapani and Yu (2023). One-way or two-way factor model for matrix sequences? Journal of
    Econometrics 235, 1981-2004.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, GeneralModel, sequential_test
    >>> rng = np.random.default_rng(0)
    >>> sequential_test(GeneralModel(p=40, q=40, p0=2, q0=1).sample(rng, Gaussian()).X).n_factors
    (2, 1)
    >>> sequential_test(rng.standard_normal((100, 40, 40))).n_factors
    (0, 0)
    """
    data = Observations.from_data(X)
    check_matrix_shape("sequential_test", data.shape, iter_public_objects(classes=False))
    _, max_ranks = validate_selector_input(data, r_max)
    validate_integer("variant", variant, 1, 3)
    level, seed = validate_number("alpha", alpha, 0, 0.5, "(]"), validate_seed(random_state)
    if validate_boolean("robust", robust):
        data = _prepare_robustly(data)
    tester = _SequentialTester(data, max_ranks, level, seed, robust)
    counts, ratios = [], []
    for mode, max_rank in enumerate(max_ranks):
        n_vectors = tester.choose_projection_rank(mode, variant)
        factor_count = tester.count_factors(mode, n_vectors)
        if factor_count > max_rank and r_max is None:
            limit_text = pluralize(max_rank, _MODE_NAMES[mode] + " factor")
            raise InputError(f"X has more than {limit_text}, the default limit; set r_max")
        counts.append(min(factor_count, max_rank))
        ratios.append(_compute_mode_spectrum(data, mode, n_vectors)[:max_rank].copy())
    for mode, size in enumerate(data.shape[1:]):
        if size == 1:  # For vectors, this mode has its one factor if the other mode has any.
            counts[mode] = min(1, counts[1 - mode])
    return Selection(tuple(counts), tuple(ratios))
