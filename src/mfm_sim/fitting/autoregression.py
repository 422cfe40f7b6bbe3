"""The matrix autoregression F_t = sum over lags of A_l F_(t-l) B_l' + U_t, by least squares.

Chen, Xiao and Yang, "Autoregressive Models for Matrix-Valued Time Series".
"""

from dataclasses import dataclass

import numpy as np

from mfm_sim.linalg.arrays import Array, flatten_periods, stack_rows

_TOL, _MAX_ITER = 1e-12, 500


def _solve_left_coefficients(targets: Array, lagged: list[Array], right: Array) -> Array:
    """Return the least-squares A_l, given the B_l in `right`."""
    design = np.concatenate([F @ B.T for F, B in zip(lagged, right, strict=True)], axis=1)
    solution = np.linalg.lstsq(stack_rows(design.mT), stack_rows(targets.mT))[0]
    return solution.reshape(len(lagged), -1, targets.shape[1]).mT


@dataclass(frozen=True)
class MatrixAutoregression:
    left: Array  # (order, p0, p0)
    right: Array  # (order, q0, q0)

    @classmethod
    def from_series(cls, series: Array, order: int, n_presample: int = 0) -> "MatrixAutoregression":
        """Fit without an intercept. The first max(`n_presample`, `order`) periods serve only as lags."""
        n_periods, p0, q0 = series.shape
        start = max(order, n_presample)
        series = series / (np.abs(series).max() or 1.0)
        targets = series[start:]
        lagged = [series[start - lag : n_periods - lag] for lag in range(1, order + 1)]
        if not order:
            return cls(np.zeros((0, p0, p0)), np.zeros((0, q0, q0)))
        # Start from the nearest Kronecker products to the vector autoregression.
        var_coefficients = np.linalg.lstsq(
            np.hstack(list(map(flatten_periods, lagged))), flatten_periods(targets)
        )[0]
        rearranged = var_coefficients.reshape(order, p0, q0, p0, q0).transpose(0, 3, 1, 4, 2)
        rearranged = rearranged.reshape(order, p0 * p0, q0 * q0)
        right = np.linalg.svd(rearranged, full_matrices=False).Vh[:, 0].reshape(order, q0, q0)
        previous_error = np.inf
        for _ in range(_MAX_ITER):
            left = _solve_left_coefficients(targets, lagged, right)
            right = _solve_left_coefficients(targets.mT, [lagged_series.mT for lagged_series in lagged], left)
            model = cls(left, right)
            error = float((model.compute_innovations(series)[start - order :] ** 2).sum())
            if previous_error - error <= _TOL * error:
                break
            previous_error = error
        return model

    @property
    def order(self) -> int:
        return len(self.left)

    def compute_innovations(self, series: Array) -> Array:
        lagged = [series[start : len(series) - self.order + start] for start in range(self.order)]
        return series[self.order :] - self.compute_next_period(lagged, np.zeros_like(series[self.order :]))

    def simulate_path(self, series: Array, innovations: Array) -> Array:
        """Return the periods that follow `series`, one for each of `innovations`."""
        path = list(series[len(series) - self.order :])
        for innovation in innovations:
            path.append(self.compute_next_period(path, innovation))
        return np.array(path[self.order :])

    def compute_next_period(self, history: list[Array], innovation: Array) -> Array:
        """Return the period after `history`, which is in chronological order."""
        return sum(
            (self.left[lag] @ history[-1 - lag] @ self.right[lag].T for lag in range(self.order)), innovation
        )

    def forecast_from_origins(self, series: Array, origins: Array, steps: int) -> Array:
        """Forecast after `series[:origin]` for each of `origins`; the shape is (steps, origins, p0, q0)."""
        recent = series[origins - np.arange(self.order, 0, -1)[:, None]]
        return self.simulate_path(recent, np.zeros((steps, len(origins), *series.shape[1:])))

    def compute_spectral_radius(self) -> float:
        """Return the largest modulus of the roots. Above 1 the model is explosive."""
        if not self.order:
            return 0.0
        top = np.hstack([np.kron(left, right) for left, right in zip(self.left, self.right, strict=True)])
        companion = np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])
        return float(np.abs(np.linalg.eigvals(companion)).max())


def select_ar_order(series: Array, max_order: int) -> int:
    """Select the order from 0 to `max_order` by BIC, on the same periods for every order."""
    n_periods, p0, q0 = series.shape
    n_params, scale = p0 * p0 + q0 * q0 - 1, np.abs(series).max() or 1.0
    # Each order must leave at least five observed values per parameter.
    max_order = max(0, min(max_order, (n_periods - 2) // 3, n_periods * p0 * q0 // (5 * n_params + p0 * q0)))
    scores = []
    for order in range(max_order + 1):
        model = MatrixAutoregression.from_series(series, order, max_order)
        residuals = model.compute_innovations(series / scale)[max_order - order :]
        variances = (residuals**2).mean(axis=0) + 1e-20
        scores.append(len(residuals) * np.log(variances).sum() + order * n_params * np.log(residuals.size))
    return int(np.argmin(scores))


@dataclass(frozen=True)
class SeriesAutoregression:
    """x_t = intercept + slope x_(t-1) for each series, (p, q), by least squares on the observed pairs."""

    intercept: Array
    slope: Array

    @classmethod
    def from_series(cls, values: Array, use_bic: bool = False) -> "SeriesAutoregression":
        """Fit each series. With `use_bic`, set a slope to 0 if the BIC rejects it."""
        is_valid = ~np.isnan(values[1:] + values[:-1])
        counts, scale = is_valid.sum(axis=0).clip(1), np.nanmax(np.abs(values)) or 1.0
        lagged, current = (np.where(is_valid, part / scale, 0) for part in (values[:-1], values[1:]))
        lagged_mean, current_mean = lagged.sum(axis=0) / counts, current.sum(axis=0) / counts
        lagged, current = (lagged - lagged_mean) * is_valid, (current - current_mean) * is_valid
        cross = (lagged * current).sum(axis=0)
        lagged_squares, current_squares = (lagged**2).sum(axis=0), (current**2).sum(axis=0)
        is_estimable = (lagged_squares > 0) & (counts > 2)
        slope = np.divide(cross, lagged_squares, out=np.zeros_like(cross), where=is_estimable).clip(-1, 1)
        if use_bic:
            slope *= slope * cross > current_squares * (1 - counts ** (-1 / counts))
        mean = np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0).clip(1)
        return cls(np.where(slope != 0, (current_mean - slope * lagged_mean) * scale, mean), slope)

    def impute_missing(self, values: Array) -> Array:
        """Return `values` with each missing value predicted from the previous period."""
        imputed, previous = values.copy(), self.intercept / np.where(self.slope < 1, 1 - self.slope, np.inf)
        for matrix in imputed:
            np.copyto(matrix, self.intercept + self.slope * previous, where=np.isnan(matrix))
            previous = matrix
        return imputed

    def forecast_from_origins(self, values: Array, origins: Array, steps: int) -> Array:
        """Forecast after `values[:origin]` for each of `origins`; the shape is (steps, origins, p, q)."""
        return self.forecast_from_last_values(self.impute_missing(values)[origins - 1], steps)

    def forecast_from_last_values(self, last_values: Array, steps: int) -> Array:
        """Forecast after `last_values`, which may hold several origins; the shape is (steps, ...)."""
        path = [last_values]
        for _ in range(steps):
            path.append(self.intercept + self.slope * path[-1])
        return np.array(path[1:])
