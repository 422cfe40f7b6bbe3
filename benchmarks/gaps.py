"""Imputation error of the default fit on randomly held-out entries of the real panels."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.panels import load_real_panels
from benchmarks.timing import Row
from mfm_sim import fit_series
from mfm_sim.data.preprocessing import compute_mean_and_std, interpolate_missing
from mfm_sim.data.series import MatrixSeries

_HOLDOUT_FRACTION, _SEEDS, _MAX_RATIO = 0.1, range(5), 1.05


def _compute_error_ratios(series: MatrixSeries, seed: int) -> list[float]:
    """Return the RMSE relative to linear interpolation, to the common components, and to the better one.

    Each series is scaled by its standard deviation. A fourth ratio repeats the third without scaling.
    """
    actual = series.values
    holdout_mask = ~np.isnan(actual) & (np.random.default_rng(seed).random(actual.shape) < _HOLDOUT_FRACTION)
    training = np.where(holdout_mask, np.nan, actual)
    result = fit_series(replace(series, values=training))
    score_mask = holdout_mask & (compute_mean_and_std(training)[1] > 0)
    std = compute_mean_and_std(actual)[1]
    imputed, common_components = (
        frame["value"].to_numpy().reshape(actual.shape) for frame in (result.filled, result.common_components)
    )

    def compute_ratios(scale: np.ndarray | float) -> list[float]:
        error, *baseline_errors = (
            np.linalg.norm(((estimate - actual) / scale)[score_mask])
            for estimate in (imputed, interpolate_missing(training), common_components)
        )
        return [float(error / baseline) for baseline in (*baseline_errors, min(baseline_errors))]

    return [*compute_ratios(np.where(std > 0, std, 1)), compute_ratios(1.0)[-1]]


def evaluate_imputation(data_directory: Path) -> Iterator[Row]:
    for name, series in load_real_panels(data_directory):
        ratios = np.array([_compute_error_ratios(series, seed) for seed in _SEEDS])
        interpolation_ratio, common_ratio, best_baseline_ratio, unscaled_ratio = np.median(ratios, axis=0)
        yield Row(
            name,
            f"{unscaled_ratio:.2f} in the file's units",
            f"{interpolation_ratio:.2f} of linear interpolation, {common_ratio:.2f} of the common components",
            f"{best_baseline_ratio:.2f} ({ratios[:, 2].min():.2f} to {ratios[:, 2].max():.2f})",
            f"within {_MAX_RATIO}",
            bool(best_baseline_ratio <= _MAX_RATIO),
        )
