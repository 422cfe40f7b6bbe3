"""The monitor, as a function for one data set and as a method of a study."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from mfm_sim._validation import (
    validate_boolean,
    validate_choice,
    validate_integer,
    validate_number,
    validate_seed,
)
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._tags import check_matrix_shape
from mfm_sim.estimators.base import Data
from mfm_sim.estimators.monitoring.boundaries import MIN_HORIZON, RULES, SIGNIFICANCE_LEVELS, detect_crossings
from mfm_sim.estimators.monitoring.robust_signal import compute_robust_signal
from mfm_sim.estimators.monitoring.signal import PROJECTION_RANK, compute_window_signal
from mfm_sim.estimators.rank_selection import check_nonzero_data
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.threads import limit_blas_threads

_MIN_DEFAULT_WINDOW = 20  # as in the authors' package OLCPM
_MIN_ROBUST_WINDOW = 6  # Each half of the first window is centred.


@dataclass(frozen=True)
class Monitoring:
    """The result of `monitor`."""

    alarm_at: int | None  # the index in X of the first alarm
    signal: Array  # entry j is of the window that ends at X[window + j]


@dataclass
class Monitor:
    """The settings of `monitor`. A study calls `fit`, and scores the entries that it leaves in `extras_`."""

    n_factors: Any
    window: int | None = None
    rule: str = "ps25"
    projected: bool = True
    random_state: int | None = 0
    horizon: int | None = None
    alpha: float = 0.05
    robust: bool = False

    allows_zero_factors: ClassVar[bool] = True
    sees_only_past: ClassVar[bool] = True

    def _check_settings(self, shape: tuple[int, ...]) -> tuple[int, int, int]:
        """Validate the settings for `shape`, and return the number of row factors, window and horizon."""
        check_matrix_shape("monitor", shape, [])
        n_periods, p, q = shape
        validate_choice("rule", self.rule, RULES)
        validate_boolean("projected", self.projected)
        if validate_number("alpha", self.alpha) not in SIGNIFICANCE_LEVELS:
            raise InputError(f"alpha must be 0.01, 0.05 or 0.10, got {self.alpha!r}")
        validate_seed(self.random_state)
        validate_boolean("robust", self.robust)
        if self.window is None:
            window = max(q, _MIN_DEFAULT_WINDOW) if self.robust else q
        else:
            window = validate_integer("window", self.window, _MIN_ROBUST_WINDOW if self.robust else 1)
        min_periods = window + (MIN_HORIZON if self.horizon is None else 1)
        if n_periods < min_periods:
            raise InputError(
                f"a window of {window} needs at least {min_periods} periods, and X has {n_periods}"
            )
        horizon = n_periods - window if self.horizon is None else self.horizon
        is_pair = isinstance(self.n_factors, tuple | list) and len(self.n_factors) == 2
        n_factors = self.n_factors[0] if is_pair else self.n_factors
        max_rank = min(p, window * (min(q, PROJECTION_RANK) if self.projected else q))
        reason = "the row factors before a break; a window must have one more eigenvalue"
        n_factors = validate_integer("n_factors", n_factors, 0, max_rank - 1, reason)
        return n_factors, window, validate_integer("horizon", horizon, MIN_HORIZON)

    def _compute_robust_signal(self, data: Observations, window_count: int) -> Array:
        n_factors, window, horizon = self._check_settings(data.shape)
        periods = data.raw[1 : window + window_count]
        signal, max_signal = compute_robust_signal(periods, n_factors, window, self.projected)
        if not detect_crossings(np.array([max_signal]), "wc", horizon, self.alpha).any():
            raise InputError(
                f"no break could raise an alarm with {data.shape[1]} rows, n_factors={n_factors} and "
                f"window={window}, because the first window's eigenvalues vary too much or leave no room for "
                "another factor; use a longer window, or more rows for each factor"
            )
        return signal

    def detect_break(self, X: Data) -> Monitoring:
        """Monitor X for a change in its row loadings."""
        data = Observations.from_data(X)
        n_factors, window, horizon = self._check_settings(data.shape)
        check_nonzero_data(data)
        if window + horizon < data.shape[0]:
            message = f"the horizon ends at X[{window + horizon - 1}], so later periods are not monitored"
            warnings.warn(message, stacklevel=4)
        window_count = min(horizon, data.shape[0] - window)
        if self.robust:
            signal = self._compute_robust_signal(data, window_count)
        else:
            signal = compute_window_signal(data, n_factors, window, window_count, self.projected).copy()
        draws = np.random.default_rng(self.random_state).standard_normal(window_count)
        alarms = np.flatnonzero(detect_crossings(signal + draws, self.rule, horizon, self.alpha))
        return Monitoring(window + int(alarms[0]) if len(alarms) else None, signal)

    def fit(self, X: Data) -> Self:
        result = self.detect_break(X)
        self.extras_ = {"alarm_at": result.alarm_at, "signal": result.signal}
        return self


@limit_blas_threads()
def monitor(
    X: Data,
    n_factors: int | tuple[int, int],
    window: int | None = None,
    rule: str = "ps25",
    projected: bool = True,
    random_state: int | None = 0,
    *,
    horizon: int | None = None,
    alpha: float = 0.05,
    robust: bool = True,
) -> Monitoring:
    """Monitor a moving window for a new direction in the row loadings, using only the past.

    A factor that vanishes is not detected, and in small matrices many breaks are missed. To monitor the
    columns, pass `X.mT`.

    Parameters
    ----------
    X : array-like of shape (T, p, q)
        The observations so far. The first `window` + 1 must have no break. A list of DataFrames is
        matched by its labels.
    n_factors : int or (int, int)
        The number of row factors before a break, which may be 0. Of a pair, the first counts.
    window : int, optional
        The periods in a window; by default q, and at least 20 if `robust`. The first window ends
        at `X[window]`.
    rule : {"ps25", "ps50", "ps75", "wc"}, default "ps25"
        A boundary for the partial sums that grows with the power 0.25, 0.5 or 0.75, or one for the
        worst case among the windows.
    projected : bool, default True
        Whether each window is first projected on the 8 leading eigenvectors of its columns.
    random_state : int or None, default 0
        The seed of the normal draw that is added to each window's signal.
    horizon : int, optional
        The number of windows over which the level holds; by default `len(X) - window`. With this and the
        seed fixed, a call with more periods never changes an earlier decision.
    alpha : {0.01, 0.05, 0.10}, default 0.05
        The probability of a false alarm within the horizon, in large samples.
    robust : bool, default True
        Centre, scale and clip the data, and calibrate the signal on the first window. False is the published
        procedure, in which levels, unequal scales, heavy tails and correlated noise give false alarms.

    Returns
    -------
    Monitoring
        `alarm_at` is the index in X of the first alarm, or None. `signal` has one number for each window,
        before the random draws.

    Raises
    ------
    InputError
        With `robust`, if the first window already looks like a break, or if no break could raise an alarm.

    References
    ----------
    He, Kong, Trapani and Yu (2024). Online change-point detection for matrix-valued time series with
    latent two-way factor structure. Annals of Statistics 52, 1646-1670.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, GeneralModel, monitor
    >>> model = GeneralModel(p=40, q=40, T=200, break_at=100)
    >>> X = model.sample(np.random.default_rng(0), Gaussian()).X
    >>> 100 <= monitor(X, n_factors=3).alarm_at < 110
    True
    >>> monitor(X[:100], n_factors=3, horizon=160).alarm_at is None
    True
    """
    return Monitor(n_factors, window, rule, projected, random_state, horizon, alpha, robust).detect_break(X)
