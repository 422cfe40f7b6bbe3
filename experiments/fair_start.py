"""HuberPE after the few lines that a user would add on seeing unequal or correlated noise."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import sqrtm

from mfm_sim import HuberPE

Array = NDArray[np.float64]


def _fit_between(rows: Array, cols: Array, X: Array, n_factors: tuple[int, int]) -> tuple[Array, Array]:
    """The loadings of X, from a fit to inv(rows) X_t inv(cols)."""
    model = HuberPE(n_factors).fit(np.linalg.inv(rows) @ X @ np.linalg.inv(cols))
    return rows @ model.row_loadings_, cols @ model.col_loadings_


def huber_rescaled(X: Array, n_factors: tuple[int, int]) -> tuple[Array, Array]:
    """Each row, and then each column, is divided by its median size."""
    rows = np.median(np.abs(X), axis=(0, 2))
    cols = np.median(np.abs(X) / rows[:, None], axis=(0, 1))
    return _fit_between(np.diag(rows), np.diag(cols), X, n_factors)


def huber_whitened(X: Array, n_factors: tuple[int, int]) -> tuple[Array, Array]:
    """Whitened by the covariances of first differences, in which persistent factors count little."""
    changes = np.diff(X, axis=0)
    rows, cols = (sqrtm((side @ side.mT).mean(axis=0)).real for side in (changes, changes.mT))
    return _fit_between(rows, cols, X, n_factors)
