"""The means and standard deviations of series, and whether their scales differ widely."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mfm_sim.data.preprocessing import compute_mean_and_std
from mfm_sim.linalg.arrays import Array

# Above this ratio of standard deviations, the series with the largest ones dominate the fit.
_MAX_SCALE_RATIO = 10


class SeriesMoments(NamedTuple):
    """The mean and the standard deviation of each series, both (p, q)."""

    mean: Array
    sd: Array

    @classmethod
    def from_values(cls, values: Array) -> "SeriesMoments":
        return cls(*compute_mean_and_std(values))

    @property
    def is_varying(self) -> Array:
        return self.sd > 0

    @property
    def scale(self) -> Array:
        """The standard deviation, or 1 for a constant series."""
        return np.where(self.is_varying, self.sd, 1.0)

    def center_and_scale(self, values: Array, standardize: bool) -> Array:
        centred = values - self.mean
        return centred / self.scale if standardize else centred


def compute_scale_ratio(values: Array) -> float:
    """Return the largest ratio between the median standard deviations of two rows or of two columns."""
    sds = pd.DataFrame(SeriesMoments.from_values(values).sd).where(lambda sd: sd > 0)
    ratios = [medians.max() / medians.min() for medians in (sds.median(), sds.median(axis=1))]
    return float(np.nan_to_num(max(ratios)))


def has_unequal_scales(values: Array) -> bool:
    return compute_scale_ratio(values) > _MAX_SCALE_RATIO
