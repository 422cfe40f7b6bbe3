"""Metrics that compare an estimate with the ground truth, and their summary statistics."""

# Configs, released stores and pickles import these names from this package.
from mfm_sim.metrics.intervals import (
    LoadingIntervals as LoadingIntervals,
    coverage as coverage,
    interval_width as interval_width,
)
from mfm_sim.metrics.losses import Estimate as Estimate
