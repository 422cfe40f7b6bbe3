"""Variational updates of AdaptivePE. docs/own-methods.md states the model and the objective.

X_t = M + R F_t C' + E_t, with Student-t noise and a spherical Student-t distribution for F_t. The factors and
the levels have a normal posterior, whose variance is added to each squared residual to correct for leverage.
Each step of an iteration minimises the objective in its own parameters.

The noise precision is a product of multipliers for the row, the column, the series and the period. Each group
of multipliers has a gamma distribution with mean 1 and an estimated shape. A large shape holds the
multipliers at 1, so homoskedastic noise loses almost no efficiency. Every update of a group lowers its
penalty plus the weighted squares.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import digamma, gammaln, zeta

from mfm_sim.linalg.arrays import Array, compute_squared_norms, flatten_periods, iter_batches, stack_rows
from mfm_sim.linalg.least_squares import (
    compute_inverse_cholesky,
    compute_outer_rows,
    solve_with_ridge,
    to_paired_layout,
    to_square_layout,
)
from mfm_sim.linalg.tensor import expand_cores, multiply_mode

_SHAPE_BOUNDS = (0.3, 1e4)
_SHAPE_STEPS = np.array([1 / 8, 1 / 1.5, 1, 1.5, 4, 30])


@dataclass(frozen=True)
class Multipliers:
    values: Array
    counts: Array  # number of entries that each multiplier scales
    shape: float = 3.0

    def replace_values(self, values: Array) -> "Multipliers":
        return Multipliers(values, self.counts, self.shape)

    def compute_penalty(self) -> float:
        posterior, values = self.shape + self.counts / 2, self.values
        terms = self.shape * values - posterior * (np.log(values / posterior) + 1) - gammaln(posterior)
        return float(terms.sum()) + terms.size * (math.lgamma(self.shape) - self.shape * math.log(self.shape))

    def compute_optimal_values(self, squares: Array, batch: slice = slice(None)) -> Array:
        """Return the optimal multipliers, given the weighted squares that exclude them."""
        return (self.shape + self.counts[batch] / 2) / (self.shape + squares / 2)

    def refit_shape(self, squares: Array) -> "Multipliers":
        """Refit with the shape, on a grid around the current one, that minimises penalty plus squares."""
        shapes = np.minimum(np.maximum(self.shape * _SHAPE_STEPS, _SHAPE_BOUNDS[0]), _SHAPE_BOUNDS[1])
        posteriors, rates = np.add.outer(shapes, self.counts / 2), np.add.outer(shapes, squares / 2)
        costs = flatten_periods(posteriors * np.log(rates) - gammaln(posteriors)).sum(axis=1)
        best = (costs + squares.size * (gammaln(shapes) - shapes * np.log(shapes))).argmin()
        return Multipliers(posteriors[best] / rates[best], self.counts, float(shapes[best]))


DF_BOUNDS = (1.0, 200.0)
_MULTIPLIER_BOUNDS = (math.exp(-10), math.exp(10))
_MIN_CURVATURE = 1e-12
# On the log scale. The error after a Newton step is about the square of its length.
_MAX_ITER, _MAX_STEP, _TOL = 100, 2.0, 1e-4


def compute_student_loss(df: float, n_entries: float, log_sum: float) -> float:
    """Return the negative log-likelihood at unit precision, from the sum of log(1 + square / df)."""
    constant = math.lgamma(df / 2) - math.lgamma((df + 1) / 2) + math.log(df) / 2
    return (df + 1) / 2 * log_sum + n_entries * constant


def bin_squares(squares: Array) -> tuple[Array, Array]:
    """Return the means and the proportions of bins of width 0.1 on the log scale."""
    bins = ((np.log(squares).clip(-30, 200) + 30) * 10).astype(int)
    counts = np.bincount(bins)
    nonempty = counts > 0
    return np.bincount(bins, squares)[nonempty] / counts[nonempty], counts[nonempty] / len(squares)


class _TailParameters(NamedTuple):
    df: float
    multiplier: float
    log_mean: float  # mean of log(1 + multiplier square / df)

    @classmethod
    def from_clipped(
        cls, df: float, multiplier: float, means: Array, proportions: Array
    ) -> "_TailParameters":
        df, multiplier = (
            min(max(df, DF_BOUNDS[0]), DF_BOUNDS[1]),
            min(max(multiplier, _MULTIPLIER_BOUNDS[0]), _MULTIPLIER_BOUNDS[1]),
        )
        return cls(df, multiplier, float(proportions @ np.log1p(means * (multiplier / df))))

    @property
    def loss(self) -> float:
        return compute_student_loss(self.df, 1, self.log_mean) - math.log(self.multiplier) / 2


def _is_bound_active(value: float, gradient: float, bounds: tuple[float, float]) -> bool:
    return math.isclose(value, bounds[0 if gradient > 0 else 1])


def _compute_newton_step(point: _TailParameters, means: Array, proportions: Array) -> tuple[float, float]:
    """Return a descent step in the logarithms of the degrees of freedom and of the precision multiplier."""
    df, multiplier, log_mean = point
    ratios = means / (means + df / multiplier)
    mean_ratio = float(proportions @ ratios)
    curvature = (df + 1) * float(proportions @ (ratios - ratios * ratios)) + _MIN_CURVATURE
    log_term = log_mean + float(digamma(df / 2) - digamma((df + 1) / 2))
    gradient = (df + 1) * mean_ratio - 1
    df_gradient, mixed = df * log_term - gradient, df * mean_ratio - curvature
    trigamma_term = df**2 / 2 * float(zeta(2, df / 2) - zeta(2, (df + 1) / 2))
    df_curvature = df * (log_term - 2 * mean_ratio) + trigamma_term + curvature
    is_multiplier_free = not _is_bound_active(multiplier, gradient, _MULTIPLIER_BOUNDS)
    if is_multiplier_free:  # profile out the multiplier
        df_gradient -= mixed * gradient / curvature
        df_curvature -= mixed**2 / curvature
    df_step = 0.0
    if df_gradient and not _is_bound_active(df, df_gradient, DF_BOUNDS):
        df_step = -df_gradient / max(df_curvature, abs(df_gradient) / _MAX_STEP)
        df_step = min(max(df_step, math.log(DF_BOUNDS[0] / df)), math.log(DF_BOUNDS[1] / df))
    return df_step, -(gradient + mixed * df_step) / curvature if is_multiplier_free else 0.0


def fit_tail_parameters(squares: Array, df: float) -> tuple[float, float]:
    """Return the maximum-likelihood degrees of freedom and precision multiplier of standardised squares.

    Uses Newton's method from `df`: a general optimiser's overhead would be a quarter of a small fit.
    """
    bins = bin_squares(squares)
    point = _TailParameters.from_clipped(df, 1.0, *bins)
    for _ in range(_MAX_ITER):
        df_step, multiplier_step = _compute_newton_step(point, *bins)
        step_norm = max(abs(df_step), abs(multiplier_step))
        step_size = _MAX_STEP / max(step_norm, _MAX_STEP)
        while True:
            new_df = point.df * math.exp(step_size * df_step)
            new_multiplier = point.multiplier * math.exp(step_size * multiplier_step)
            candidate = _TailParameters.from_clipped(new_df, new_multiplier, *bins)
            if not step_size * step_norm >= _TOL:
                return candidate.df, candidate.multiplier
            if candidate.loss < point.loss:
                break
            step_size /= 2
        point = candidate
    return point.df, point.multiplier


FACTOR_DF = 4.0
_TAIL_SAMPLE_SIZE = 50_000
_MULTIPLIER_FIELDS = ("by_row", "by_col", "by_series", "by_period")


def _compute_factor_weights(squares: Array, size: int) -> Array:
    return (FACTOR_DF + size) / (FACTOR_DF + squares)


class StandardizedData(NamedTuple):
    """Standardised data, with missing values replaced by zero."""

    values: Array
    observed: Array | None  # None if no value is missing
    floors: Array  # (p, q): added to each squared residual

    def count_observed(self, axis: int | tuple[int, int]) -> Array:
        return (np.broadcast_to(True, self.values.shape) if self.observed is None else self.observed).sum(
            axis=axis
        )


@dataclass(frozen=True)
class VariationalFit:
    row: Array
    col: Array
    level: Array
    level_variances: Array
    factors: Array
    covariances: Array  # of each F_t, as (p0 p0, q0 q0)
    entropy: float  # of the factors
    df: float
    precision: float
    by_row: Multipliers
    by_col: Multipliers
    by_series: Multipliers
    by_period: Multipliers

    @cached_property
    def precisions(self) -> Array:
        return (self.precision * self.by_row.values)[:, None] * self.by_col.values * self.by_series.values

    @cached_property
    def factor_squares(self) -> Array:
        _, p0, q0 = self.factors.shape
        return compute_squared_norms(self.factors) + self.covariances[:, :: p0 + 1, :: q0 + 1].sum(
            axis=(1, 2)
        )

    @property
    def factor_weights(self) -> Array:
        return _compute_factor_weights(self.factor_squares, self.factors[0].size)


class Weights(NamedTuple):
    objective: float
    by_entry: Array  # (T, p, q)
    by_period: Array  # the period multipliers included in `by_entry`
    series_squares: Array  # weighted sums over time
    period_squares: Array  # weighted sums over the entries, without the period's multiplier
    sample: Array  # of standardised squares


def _sum_logs(values: Array) -> float:
    """Sum the logarithms of values >= 1. For speed, take logarithms of products unless these overflow."""
    flat = values.ravel()
    remainder = len(flat) % 8
    with np.errstate(over="ignore"):
        total = np.log(flat[remainder:].reshape(8, -1).prod(axis=0)).sum() + np.log(flat[:remainder]).sum()
    return float(total if np.isfinite(total) else np.log(flat).sum())


def compute_weights(
    data: StandardizedData, fit: VariationalFit, out: Array, with_objective: bool = True
) -> Weights:
    """Return the objective of `fit`, and each entry's weight after updating the period multipliers."""
    precisions, added_variances = fit.precisions, data.floors + fit.level_variances
    rows, cols, scaled = compute_outer_rows(fit.row), compute_outer_rows(fit.col), precisions / fit.df
    multipliers, period_squares = fit.by_period.values.copy(), np.empty(len(out))
    series_squares, log_sum, samples = np.zeros(precisions.size), 0.0, []
    stride = 1 + 2 * (out.size // (2 * _TAIL_SAMPLE_SIZE))
    for batch in iter_batches(out):
        squares = expand_cores(fit.factors[batch], fit.row, fit.col)
        squares += fit.level
        squares -= data.values[batch]
        squares *= squares
        squares += expand_cores(fit.covariances[batch], rows, cols)
        squares += added_variances
        squares *= scaled
        squares *= multipliers[batch, None, None]
        if data.observed is not None:
            squares *= data.observed[batch]
        inverse = np.add(squares, 1, out=out[batch])
        if with_objective:
            log_sum += _sum_logs(inverse)
            samples.append(squares.ravel()[batch.start % stride :: stride] * fit.df)
        np.divide(1.0, inverse, out=inverse)
        squares *= inverse
        scaling = (fit.df + 1) / multipliers[batch]
        period_squares[batch] = flatten_periods(squares).sum(axis=1) * scaling
        multipliers[batch] = fit.by_period.compute_optimal_values(period_squares[batch], batch)
        series_squares += (multipliers[batch] * scaling) @ flatten_periods(squares)
        inverse *= precisions
        inverse *= multipliers[batch, None, None] * (1 + 1 / fit.df)
        if data.observed is not None:
            inverse *= data.observed[batch]
    sample = np.concatenate(samples) if samples else np.ones(0)
    objective = _compute_objective(fit, log_sum) if with_objective else np.nan
    return Weights(
        objective,
        out,
        multipliers,
        series_squares.reshape(precisions.shape),
        period_squares,
        sample[sample > 0],
    )


def _compute_objective(fit: VariationalFit, log_sum: float) -> float:
    n_entries = fit.by_period.counts.sum()
    noise = compute_student_loss(fit.df, n_entries, log_sum) - n_entries / 2 * np.log(fit.precision)
    noise += sum(group.compute_penalty() for group in (fit.by_row, fit.by_col, fit.by_series, fit.by_period))
    factor_log_sum = np.log1p(fit.factor_squares / FACTOR_DF).sum()
    factors = (FACTOR_DF + fit.factors[0].size) / 2 * factor_log_sum - fit.entropy
    level_entropy = np.log(fit.level_variances[fit.level_variances > 0]).sum() / 2
    return float((noise + factors - level_entropy) / n_entries)


def _update_noise(fit: VariationalFit, weights: Weights) -> tuple[VariationalFit, Array]:
    """Update the noise precisions. Also return the ratio of each series' new precision to its old one."""
    unweighted = weights.series_squares / fit.precisions
    series, precision = fit.by_series.values, fit.precision
    by_row = fit.by_row.refit_shape(precision * (unweighted * series) @ fit.by_col.values)
    by_col = fit.by_col.refit_shape(precision * by_row.values @ (unweighted * series))
    pattern = np.outer(by_row.values, by_col.values)
    by_series = fit.by_series.refit_shape(precision * pattern * unweighted)
    precision = fit.by_period.counts.sum() / np.vdot(pattern * by_series.values, unweighted)
    by_period = fit.by_period.replace_values(weights.by_period)
    new = replace(
        fit, precision=precision, by_row=by_row, by_col=by_col, by_series=by_series, by_period=by_period
    )
    return new, new.precisions / fit.precisions


def _project_weighted(
    weights: Array, values: Array, level: Array, loadings: Array, along_rows: bool = False
) -> tuple[Array, Array]:
    """Return W_t times the outer rows of C, and the weighted, centred X_t times C, both transposed.

    With `along_rows`, `loadings` is R and multiplies the row mode.
    """
    outer, size = compute_outer_rows(loadings).T, len(level.T if along_rows else level)
    grams = np.empty((len(weights), len(outer), size))
    rhs = np.empty((len(weights), loadings.shape[1], size))
    for batch in iter_batches(weights):
        weighted = values[batch] - level
        weighted *= weights[batch]
        np.matmul(outer, weights[batch] if along_rows else weights[batch].mT, out=grams[batch])
        np.matmul(loadings.T, weighted if along_rows else weighted.mT, out=rhs[batch])
    return grams, rhs


def update_factors(
    data: StandardizedData, fit: VariationalFit, weights: Array, priors: Array
) -> tuple[VariationalFit, tuple[Array, Array]]:
    """Update the posterior of the factors. Also return the projections that the update of R needs."""
    _, p0, q0 = fit.factors.shape
    grams, rhs = _project_weighted(weights, data.values, fit.level, fit.col)
    precisions = to_square_layout(multiply_mode(grams, compute_outer_rows(fit.row).T, 1).mT, p0, q0)
    diagonals = np.einsum("tii->ti", precisions)
    diagonals += np.maximum(priors, 1e-13 * diagonals.max(axis=1))[:, None]
    roots = compute_inverse_cholesky(precisions)
    covariances, entropy = roots.mT @ roots, np.log(roots.diagonal(0, 1, 2)).sum()
    factors = (covariances @ flatten_periods(multiply_mode(rhs, fit.row.T, 1).mT)[:, :, None]).reshape(
        -1, p0, q0
    )
    fit = replace(fit, factors=factors, covariances=to_paired_layout(covariances, p0, q0), entropy=entropy)
    return fit, (grams, rhs)


def _compute_second_moments(factors: Array, covariances: Array) -> Array:
    """Return the second moments of each F_t, in the layout of its covariance."""
    products = factors[:, :, None, :, None] * factors[:, None, :, None, :]
    return covariances + products.reshape(covariances.shape)


def _update_loadings(
    loadings: Array, projections: tuple[Array, Array], factors: Array, second_moments: Array
) -> Array:
    """Return updated loadings. The last axis of `factors` and `second_moments` belongs to their mode."""
    rank, (grams, rhs) = loadings.shape[1], projections
    gram = (stack_rows(grams).T @ stack_rows(second_moments)).reshape(-1, rank, rank)
    total_rhs = stack_rows(rhs).T @ stack_rows(factors)
    return loadings + solve_with_ridge(gram, total_rhs - (gram @ loadings[:, :, None])[:, :, 0])


def _estimate_level(
    data: StandardizedData, factors: Array, row: Array, col: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the posterior means and variances of the levels."""
    totals = weights.sum(axis=0)
    summed = (flatten_periods(weights).T @ flatten_periods(factors)).reshape(
        *totals.shape, *factors.shape[1:]
    )
    common = np.einsum("ijab,ia,jb->ij", summed, row, col)
    variances = 1 / np.where(totals > 0, totals, np.inf)
    return (np.einsum("tij,tij->ij", weights, data.values) - common) * variances, variances


def _compute_matrix_roots(covariance: Array) -> tuple[Array, Array, float]:
    """Return the symmetric square root, its inverse and its log-determinant."""
    values, vectors, _ = lapack.dsyev(covariance)
    roots = np.sqrt(np.maximum(values, 1e-12 * values[-1]))
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T, float(np.log(roots).sum())


def _whiten_factors(fit: VariationalFit) -> VariationalFit:
    """Absorb the row covariance of the factors into R, then their column covariance into C."""
    n_periods = len(fit.factors)
    loadings, factors, covariances, entropy = [], fit.factors, fit.covariances, fit.entropy
    for mode_loadings in (fit.row, fit.col):
        _, rank, other_rank = factors.shape
        second_moments = flatten_periods(factors @ factors.mT) + covariances[:, :, :: other_rank + 1].sum(
            axis=2
        )
        traces = second_moments[:, :: rank + 1].sum(axis=1)
        weights = _compute_factor_weights(traces, rank * other_rank) / (n_periods * other_rank)
        root, inverse, log_det = _compute_matrix_roots((weights @ second_moments).reshape(rank, rank))
        loadings.append(mode_loadings @ root)
        kronecker = (inverse[:, None, :, None] * inverse[:, None]).reshape(rank * rank, -1)
        factors = multiply_mode(factors.mT, inverse, 1)
        covariances = multiply_mode(covariances.mT, kronecker, 1)
        entropy -= n_periods * other_rank * log_det
    row, col = loadings
    return replace(fit, row=row, col=col, factors=factors, covariances=covariances, entropy=entropy)


def _normalize_parameters(fit: VariationalFit) -> VariationalFit:
    """Reparametrise, keeping the fitted values and precisions. The other updates converge slowly in this."""
    weights = fit.factor_weights
    mean = (weights @ flatten_periods(fit.factors) / weights.sum()).reshape(fit.factors.shape[1:])
    changes: dict[str, Any] = {"factors": fit.factors - mean, "level": fit.level + fit.row @ mean @ fit.col.T}
    precision = fit.precision
    for name in _MULTIPLIER_FIELDS:
        group = getattr(fit, name)
        group_mean = group.values.sum() / group.values.size
        changes[name], precision = group.replace_values(group.values / group_mean), precision * group_mean
    return _whiten_factors(replace(fit, precision=precision, **changes))


def update_fit(data: StandardizedData, fit: VariationalFit, weights: Weights) -> VariationalFit:
    """Run one iteration, which does not increase the objective. `weights` is modified in place."""
    priors = fit.factor_weights
    fit, ratios = _update_noise(fit, weights)
    entry_weights = np.multiply(weights.by_entry, ratios, out=weights.by_entry)
    fit, projections = update_factors(data, fit, entry_weights, priors)
    second_moments = _compute_second_moments(fit.factors, fit.covariances)
    row = _update_loadings(fit.row, projections, fit.factors.mT, second_moments.mT)
    projections = _project_weighted(entry_weights, data.values, fit.level, row, along_rows=True)
    col = _update_loadings(fit.col, projections, fit.factors, second_moments)
    level, variances = _estimate_level(data, fit.factors, row, col, entry_weights)
    return _normalize_parameters(replace(fit, row=row, col=col, level=level, level_variances=variances))


def _apply_momentum(new: VariationalFit, old: VariationalFit, momentum: float) -> VariationalFit:
    """Extrapolate in the direction of the last iteration."""
    if not momentum:
        return new
    changes = {
        name: getattr(new, name) + momentum * (getattr(new, name) - getattr(old, name))
        for name in ("row", "col", "level", "factors")
    }
    for name in _MULTIPLIER_FIELDS:
        new_group, old_group = getattr(new, name), getattr(old, name)
        changes[name] = new_group.replace_values(
            new_group.values * (new_group.values / old_group.values) ** momentum
        )
    return replace(new, precision=new.precision * (new.precision / old.precision) ** momentum, **changes)


def minimize_objective(
    data: StandardizedData, fit: VariationalFit, tol: float, max_iter: int
) -> tuple[VariationalFit, list[float], bool]:
    """Return the fit, its objective at the start and after each iteration, and whether it converged.

    After each iteration, a candidate with momentum and maximum-likelihood tail parameters is evaluated, and
    accepted unless the objective increases. Iteration stops about 1e-3 from the fixed point, so any further
    acceleration would change the result.
    """
    buffer = np.empty_like(data.values)
    weights, previous, streak = compute_weights(data, fit, buffer), fit, 0
    history = [weights.objective]
    while len(history) <= max_iter:
        df, multiplier = fit_tail_parameters(weights.sample, fit.df)
        updated = update_fit(data, fit, weights)
        candidate = _apply_momentum(updated, previous, max(0, streak - 2) / (streak + 1))
        shape = candidate.by_period.refit_shape(weights.period_squares).shape
        precision = fit.precision * multiplier if abs(np.log(df / fit.df)) > 0.1 else candidate.precision
        by_period = replace(candidate.by_period, shape=shape)
        candidate = replace(candidate, df=df, precision=precision, by_period=by_period)
        weights = compute_weights(data, candidate, buffer)
        fit, previous, streak = candidate, updated, streak + 1
        if not weights.objective <= history[-1]:
            weights, fit, streak = compute_weights(data, updated, buffer), updated, 0
        history.append(weights.objective)
        if history[-2] - history[-1] < tol:
            return fit, history, True
    return fit, history, False
