"""dgp=calibrated: a data-generating process calibrated to a user's data.

Released stores and configs name this module in their targets, so `CalibratedModel` stays here.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from numpy.random import Generator

from mfm_sim._validation import validate_integer, validate_number
from mfm_sim.dgp.base import Sample
from mfm_sim.exceptions import InputError
from mfm_sim.fitting.autoregression import MatrixAutoregression
from mfm_sim.fitting.base import Fit
from mfm_sim.fitting.bootstrap import draw_circular_block_indices
from mfm_sim.linalg.arrays import Array

_MAX_SPECTRAL_RADIUS = 0.99


class Calibration(NamedTuple):
    row: Array
    col: Array
    level: Array
    factors: Array  # with mean zero
    dynamics: MatrixAutoregression
    residuals: Array  # NaN where the data are missing

    @classmethod
    def from_fit(cls, values: Array, fit: Fit) -> "Calibration":
        if len(values) < 4:
            raise InputError(f"dgp=calibrated needs at least 4 periods, and the file has {len(values)}")
        (row, col), factors = fit.estimate.loadings, fit.estimate.factors
        mean = factors.mean(axis=0)
        dynamics = MatrixAutoregression.from_series(factors - mean, 1)
        dynamics = replace(
            dynamics,
            left=dynamics.left
            * _MAX_SPECTRAL_RADIUS
            / max(_MAX_SPECTRAL_RADIUS, dynamics.compute_spectral_radius()),
        )
        level = row @ mean @ col.T + fit.offset
        return cls(row, col, level, factors - mean, dynamics, values - fit.compute_fitted_values())


@dataclass(frozen=True)
class CalibratedModel:
    """The fitted loadings and levels, factors from a first-order autoregression, and resampled residuals.

    `file`, `reading` and `method` record where the calibration came from.
    """

    calibration: Any = None
    file: str = ""
    reading: Any = None
    method: str = ""
    T: int | None = None
    p0: int | None = None
    q0: int | None = None
    noise_scale: float = 1
    block_length: int | None = None

    def __post_init__(self) -> None:
        validate_integer("dgp.T", self.T, 1)
        validate_number("dgp.noise_scale", self.noise_scale, 0, brackets="[)")
        validate_integer("dgp.block_length", self.block_length, 1, len(self.calibration.residuals))

    def sample(self, rng: Generator, _noise: object) -> Sample:
        row, col, level, factors, dynamics, residuals = self.calibration

        def resample(series: Array) -> Array:
            return series[draw_circular_block_indices(rng, len(series), self.block_length or 1, self.T)]

        start = factors[[rng.integers(len(factors))]]
        path = dynamics.simulate_path(start, resample(dynamics.compute_innovations(factors)))
        return Sample.over(self.noise_scale * resample(residuals), row, path, col).with_level(level)
