"""A worked plug-in. Try it with: mfm-sim run experiment=benchmark plugin=my_method.py:MyMethod"""

import numpy as np


class MyMethod:
    """Two-way PCA after clipping the largest entries."""

    def __init__(self, n_factors: tuple[int, int], quantile: float = 0.98) -> None:
        self.n_factors = n_factors
        self.quantile = quantile

    def fit(self, X: np.ndarray) -> "MyMethod":
        bound = np.quantile(np.abs(X), self.quantile)
        self.row_loadings_, self.col_loadings_ = two_way_pca(np.clip(X, -bound, bound), self.n_factors)
        return self


def two_way_pca(X: np.ndarray, n_factors: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """A plain function is a plug-in too: X is (T, p, q), and the result is (p, p0) and (q, q0)."""
    p0, q0 = n_factors
    rows = np.linalg.eigh((X @ X.mT).sum(axis=0)).eigenvectors
    cols = np.linalg.eigh((X.mT @ X).sum(axis=0)).eigenvectors
    return rows[:, -p0:], cols[:, -q0:]
