"""Intervals for loadings from a circular block bootstrap, which preserves serial dependence."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from numpy.random import Generator
from scipy.special import stdtrit

from mfm_sim._utils import get_convergence_warning_class
from mfm_sim._validation import validate_integer, validate_number
from mfm_sim.estimators._masking import impute_series_means
from mfm_sim.exceptions import InputError, RunError
from mfm_sim.fitting.base import RefitFunction
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import (
    compute_orthonormal_basis,
    expand_cores,
    project_other_modes,
    project_to_cores,
)
from mfm_sim.linalg.threads import disable_chunk_threads, limit_blas_threads
from mfm_sim.metrics.intervals import AnyIntervals, align_loadings, make_symmetric_intervals


def draw_circular_block_indices(
    rng: Generator, n_periods: int, block_length: int, count: int | None = None
) -> Array:
    """Draw `count` indices (default `n_periods`) in consecutive blocks that wrap around the end."""
    count = n_periods if count is None else count
    starts = rng.integers(n_periods, size=-(-count // block_length))
    return (starts[:, None] + np.arange(block_length)).ravel()[:count] % n_periods


ProgressTracker = Callable[[Iterator[Sequence[Array] | str], int], Iterator[Sequence[Array] | str]]

MIN_BOOTSTRAP_PERIODS = 20
_MIN_BLOCKS = 8
_MIN_SECONDS_FOR_PARALLEL = 15.0


class IntervalWarning(UserWarning):
    """The intervals are likely to be too narrow."""


def check_bootstrap_period_count(n_periods: int) -> None:
    if n_periods < MIN_BOOTSTRAP_PERIODS:
        raise InputError(
            f"intervals need at least {MIN_BOOTSTRAP_PERIODS} periods to resample, and the data have "
            f"{n_periods}"
        )


def _estimate_score_autocorrelation(X: Array, loadings: Sequence[Array]) -> float:
    """Estimate the lag-1 autocorrelation of the scores (factors times residuals), robustly from signs."""
    bases, imputed = [compute_orthonormal_basis(matrix) for matrix in loadings], impute_series_means(X)
    imputed = imputed - np.median(imputed, axis=0)
    imputed /= np.abs(imputed).max() or 1.0
    factors, scores = project_to_cores(imputed, *bases), []
    for mode, projected_residuals in enumerate(
        project_other_modes(imputed - expand_cores(factors, *bases), *bases)
    ):
        unfolded = np.moveaxis(factors, mode + 1, 1).reshape(len(X), -1, projected_residuals.shape[1])
        scores.append(np.sign(unfolded @ projected_residuals))
    agreement = max(
        float((signs[1:] * signs[:-1]).mean() - (signs.mean(axis=0) ** 2).mean()) for signs in scores
    )
    return float(np.sin(np.pi / 2 * max(0.0, agreement)))


def _select_block_length(X: Array, loadings: Sequence[Array]) -> int:
    """Return the block length that is optimal for the variance of the mean of an AR(1)."""
    n_periods, rho = len(X), min(_estimate_score_autocorrelation(X, loadings), 0.999)
    optimal_length = round(max((6 * n_periods) ** (1 / 3) * (rho / (1 - rho**2)) ** (2 / 3), n_periods**0.25))
    max_length = n_periods // _MIN_BLOCKS
    if optimal_length > max_length and rho > 0.3:
        message = (
            f"the data are too persistent for their {n_periods} periods, so the intervals may be too narrow"
        )
        warnings.warn(message, IntervalWarning, stacklevel=4)
    return min(optimal_length, max_length)


def _compute_resample_deviations(
    refit: RefitFunction, X: Array, loadings: Sequence[Array], block_length: int, seed: np.random.SeedSequence
) -> Sequence[Array] | str:
    """Return one resample's deviations from `loadings`, or an error message (say, for an all-NaN row)."""
    rng = np.random.default_rng(seed)
    resampled = X[draw_circular_block_indices(rng, len(X), block_length)]
    try:
        with (
            limit_blas_threads(),
            disable_chunk_threads(),
            warnings.catch_warnings(action="ignore", category=get_convergence_warning_class()),
        ):
            refitted = refit(resampled, int(rng.integers(2**31)))
    except Exception as error:  # a plug-in may raise anything
        return str(error) or type(error).__name__
    return [
        align_loadings(estimate, original) - original
        for estimate, original in zip(refitted, loadings, strict=True)
    ]


@dataclass(frozen=True)
class Bootstrap:
    level: float = 0.95
    n_draws: int = 200
    block_length: int | None = None
    random_state: int | None = 0
    n_jobs: int | None = None  # None: all cores, if the timing of the first refits justifies them
    track_progress: ProgressTracker = lambda draws, _: draws

    def __post_init__(self) -> None:
        validate_number("level", self.level, 0, 1, "()")
        validate_integer("n_draws", self.n_draws, 10)
        if self.random_state is not None:
            validate_integer("random_state", self.random_state, 0)
        if self.n_jobs != -1 and self.n_jobs is not None:
            validate_integer("n_jobs", self.n_jobs, 1, reason="or -1 for all cores")

    def _iterate_deviations(
        self, refit: RefitFunction, X: Array, loadings: Sequence[Array], block_length: int
    ) -> Iterator[Sequence[Array] | str]:
        first_seed, second_seed, *other_seeds = np.random.SeedSequence(self.random_state).spawn(self.n_draws)
        yield _compute_resample_deviations(refit, X, loadings, block_length, first_seed)
        start = time.perf_counter()
        yield _compute_resample_deviations(refit, X, loadings, block_length, second_seed)
        remaining_seconds = (time.perf_counter() - start) * len(other_seeds)
        n_jobs = self.n_jobs or (-1 if remaining_seconds > _MIN_SECONDS_FOR_PARALLEL else 1)
        tasks = (
            delayed(_compute_resample_deviations)(refit, X, loadings, block_length, seed)
            for seed in other_seeds
        )
        yield from Parallel(n_jobs, return_as="generator")(tasks)

    def compute_intervals(self, refit: RefitFunction, X: Array, *loadings: Array) -> AnyIntervals:
        n_periods = len(X)
        check_bootstrap_period_count(n_periods)
        if self.block_length is None:
            block_length = _select_block_length(X, loadings)
        else:
            block_length = validate_integer("block_length", self.block_length, 1, n_periods // 2)
        draws = list(
            self.track_progress(self._iterate_deviations(refit, X, loadings, block_length), self.n_draws)
        )
        successes = [draw for draw in draws if not isinstance(draw, str)]
        if failures := [draw for draw in draws if isinstance(draw, str)]:
            message = f"{len(failures)} of {len(draws)} resamples could not be fitted ({failures[0]})"
            if len(failures) > len(successes):
                raise RunError(message)
            warnings.warn(f"{message}, so the intervals may be too narrow", IntervalWarning, stacklevel=3)
        # Centring at the sample mean loses a fraction block_length / n_periods of the variance.
        standard_errors = [
            np.sqrt(np.mean(np.square(deviations), axis=0) / (1 - block_length / n_periods))
            for deviations in zip(*successes, strict=True)
        ]
        # The variance is itself estimated, from a finite number of blocks and resamples.
        df = 1 / (block_length / (1.5 * n_periods) + 1 / len(successes))
        quantile = float(stdtrit(df, (1 + self.level) / 2))
        return make_symmetric_intervals(
            loadings, standard_errors, quantile, self.level, block_length, len(successes)
        )
