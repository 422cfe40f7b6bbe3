"""A user-defined model, estimator and metric: as plug-ins, and in an equivalent serial loop."""

import sys
from typing import Any

import numpy as np

from mfm_sim import PE, Gaussian


def generate_sample(rng: np.random.Generator, noise: Any, p: int, q: int, T: int, p0: int, q0: int) -> Any:
    R, C, F = rng.normal(size=(p, p0)), rng.normal(size=(q, q0)), rng.normal(size=(T, p0, q0))
    return R @ F @ C.T + 4 * noise.sample(rng, (T, p, q)), R, F, C


def fit_clipped_pca(X: np.ndarray, n_factors: tuple[int, int]) -> Any:
    bound = np.quantile(np.abs(X), 0.98)
    Y = np.clip(X, -bound, bound)
    row_vectors, col_vectors = (np.linalg.eigh((Z @ Z.mT).sum(axis=0)).eigenvectors for Z in (Y, Y.mT))
    return row_vectors[:, -n_factors[0] :], col_vectors[:, -n_factors[1] :]


def compute_max_error(sample: Any, estimate: Any) -> float:
    true, fitted = (model.row_loadings @ model.factors @ model.col_loadings.T for model in (sample, estimate))
    return np.abs(fitted - true).max()


def run_serial_loop(replications: int) -> None:
    """Print the means of the metrics that a study reports."""
    rows = []
    for replication in range(replications):
        X, R, F, C = generate_sample(np.random.default_rng(replication), Gaussian(), 20, 20, 60, 3, 3)
        common_components, pe = R @ F @ C.T, PE((3, 3)).fit(X)
        for loadings in (fit_clipped_pca(X, (3, 3)), pe.loadings_):
            row_projector, col_projector, true_row_projector, true_col_projector = (
                A @ np.linalg.pinv(A) for A in (*loadings, R, C)
            )
            error = row_projector @ X @ col_projector - common_components
            overlaps = (
                np.trace(row_projector @ true_row_projector),
                np.trace(col_projector @ true_col_projector),
            )
            opmax = np.linalg.norm(error, 2, axis=(1, 2)).max() / 20
            rows.append([*np.sqrt(1 - np.divide(overlaps, 3)), np.mean(error**2), opmax, np.abs(error).max()])
    print(np.reshape(rows, (replications, 2, -1)).mean(axis=0))


if __name__ == "__main__":
    run_serial_loop(int(sys.argv[1]))
