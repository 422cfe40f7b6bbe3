"""In-place rescaling of the noise: random scales, a radius for each period, and outliers."""

import numpy as np
from numpy.random import Generator

from mfm_sim.linalg.arrays import Array, iter_batches

SCALE_UNITS = ["series", "row", "column", "cell"]
SCALE_DISTRIBUTIONS = ["lognormal", "half_normal"]
OUTLIER_UNITS = ["cell", "observation"]


def apply_random_scales(rng: Generator, errors: Array, unit: str, distribution: str, spread: float) -> Array:
    """Multiply each `unit` by exp(`spread` z) or by |z|. Rows and columns are the first two modes."""

    def draw_scales(shape: tuple[int, ...]) -> Array:
        normal = rng.standard_normal(shape)
        return np.exp(spread * normal) if distribution == "lognormal" else np.abs(normal)

    dims = errors.shape[1:]
    if unit == "cell":
        for block in iter_batches(errors):
            errors[block] *= draw_scales(errors[block].shape)
    elif unit == "series":
        errors *= draw_scales(dims)
    else:
        scaled_mode = 0 if unit == "row" else 1
        errors *= draw_scales(tuple(size if mode == scaled_mode else 1 for mode, size in enumerate(dims)))
    return errors


def scale_periods(draws: Array, scales: Array) -> Array:
    draws *= scales.reshape(-1, *[1] * (draws.ndim - 1))
    return draws


def add_outliers(rng: Generator, errors: Array, probability: float, multiplier: float, unit: str) -> Array:
    for periods in iter_batches(errors):
        block = errors[periods]
        block[rng.random(block.shape if unit == "cell" else len(block)) < probability] *= multiplier
    return errors
