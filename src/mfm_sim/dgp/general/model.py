"""Sampling from the general model, component by component."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from mfm_sim.dgp.base import Sample, Signal, TensorSample, make_sample
from mfm_sim.dgp.components.autoregression import apply_autoregression, apply_matrix_autoregression
from mfm_sim.dgp.components.breaks import StructuralBreak
from mfm_sim.dgp.components.covariance import apply_covariance_roots, apply_equicorrelation
from mfm_sim.dgp.components.loadings import (
    add_common_components,
    add_regime_signal,
    change_factor_basis,
    draw_mode_loadings,
)
from mfm_sim.dgp.components.missingness import compute_missing_rates, mask_corner, mask_entries
from mfm_sim.dgp.components.scales import add_outliers, apply_random_scales, scale_periods
from mfm_sim.dgp.components.validation import validate_mode_ranks
from mfm_sim.dgp.general.parameters import GeneralParameters
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array

NoiseSampler = Callable[[Generator, tuple[int, ...]], Array]


class _RandomStreams(NamedTuple):
    """One generator per feature, so that for a fixed seed a change to one feature affects no other.

    Seeded data depend on the order of the fields: append new ones at the end.
    """

    loadings: Generator
    new_loadings: Generator
    noise_loadings: Generator
    factors: Generator
    noise: Generator
    noise_factors: Generator
    radii: Generator
    scales: Generator
    outliers: Generator
    levels: Generator
    missingness: Generator

    @classmethod
    def from_generator(cls, rng: Generator, loadings_seed: int | None) -> "_RandomStreams":
        # Seeded by draws: `spawn` would ignore the generator's state, and change its seed sequence.
        seeds = rng.integers(2**63, size=(len(cls._fields), 2))
        if loadings_seed is not None:
            seeds[:3] = np.random.default_rng(loadings_seed).integers(2**63, size=(3, 2))
        return cls(*(np.random.default_rng(seed) for seed in seeds))


@dataclass(frozen=True)
class GeneralModel(GeneralParameters):
    """A factor model for vectors, matrices or tensors, whose features can all be combined.

    By default the loadings, factors and noise are independent draws. docs/models.md defines every key.

    Parameters
    ----------
    p, q, T, p0, q0 : int
        As in `PaperModel`, but p0 and q0 may both be 0.
        By default T is 3 times the geometric mean of the sizes, rounded down.
    dims, ranks : list of int, optional
        The size and the number of factors of each mode. They override p, q, p0 and q0.
    loadings, strength, loadings_seed
        The loadings' distribution; a strength for all factors or for each; a seed that fixes the loadings.
    factor_ar, factor_root, factor_mean, factor_innovations
        Each entry's autoregression, or the largest root of a matrix autoregression; the factors' mean;
        "normal" innovations, or those of the "noise".
    ar_start, ar_scaling
        How every autoregression starts, and how it is scaled.
    noise_scale, noise_ar, noise_cov, noise_rho
        The noise's scale, its autoregression, and its covariance or equicorrelation on each mode.
    noise_ranks, noise_factor_ar, noise_sparsity
        A factor component of the noise: its ranks, its autoregression and its fraction of zero loadings.
    scales_by, scales_law, scales_spread
        The unit for which a random noise scale is drawn, and the distribution of those scales.
    shared_radius : bool, default False
        Whether the noise's distribution is elliptical, with one radius for a whole period.
    contamination, outlier_size, outlier_unit
        The probability of an outlier, the multiplier of its noise, and the unit that it affects.
    level_size : float, default 0
        The standard deviation of the series' levels.
    missing, missing_pattern, block_length, missing_tilt, missing_corner
        The fraction of missing entries, their pattern and dependence on the loadings; a missing corner.
    break_at, break_size, break_modes, break_ranks
        The first period after a break; its size from 0 to 1; the modes that change; the new ranks.
    break_share, break_loadings, break_factor_ar
        The fraction of each mode's indices that the break affects; "independent" new loadings, or "equal"
        ones within an index; the autoregression of the new factors.

    Attributes
    ----------
    shape : tuple of int
        (T, d_1, ..., d_K).
    n_factors : tuple of int
        The numbers of factors, before any break.
    has_gaps : bool
        Whether samples may hold NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import GeneralModel, StudentT
    >>> model = GeneralModel(dims=[10, 8, 6], T=50, factor_ar=[0.5, 0.2], missing=0.1, break_at=0.5)
    >>> sample = model.sample(np.random.default_rng(0), StudentT(df=3))
    >>> sample.X.shape, sample.extras["break_at"]
    ((50, 10, 8, 6), 25)
    """

    def check_noise(self, noise: object) -> None:
        if self.shared_radius and not hasattr(noise, "shared_scales"):
            raise InputError("dgp.shared_radius needs an elliptical noise: gaussian, t, t1 or t3")

    def sample(self, rng: Generator, noise: Any) -> Sample | TensorSample:
        self.check_noise(noise)
        streams = _RandomStreams.from_generator(rng, self.loadings_seed)
        sampler = self._make_noise_sampler(streams.radii, noise)
        break_spec = self._build_break()
        loadings = [
            draw_mode_loadings(streams.loadings, self.loadings, size, strengths[:rank])
            for size, rank, strengths in zip(
                self.shape[1:], self.n_factors, self._validate_strengths(), strict=True
            )
        ]
        X = self._draw_errors(streams, sampler)
        level = self.level_size * streams.levels.standard_normal(X.shape[1:]) if self.level_size else None

        if break_spec is None or break_spec.size == 0:
            after, bases = loadings, loadings
            factors, extras = self._draw_factors(streams.factors, sampler, self.n_factors)
            factors = add_regime_signal(X, factors, loadings, level)
        else:
            after, bases = self._draw_post_break_loadings(streams.new_loadings, break_spec, loadings)
            ranks = tuple(map(max, self.n_factors, break_spec.ranks))
            factors, extras = self._draw_factors(streams.factors, sampler, ranks)
            regimes = []
            for periods, matrices in [
                (slice(break_spec.period), loadings),
                (slice(break_spec.period, None), after),
            ]:
                regimes.append(
                    change_factor_basis(
                        add_regime_signal(X[periods], factors[periods], matrices, level), matrices, bases
                    )
                )
            factors = np.concatenate(regimes)
        if break_spec is not None:
            extras |= {"break_at": break_spec.period, "loadings_before": loadings, "loadings_after": after}
        if level is not None:  # the signal then does not follow from the loadings and factors
            start = break_spec.period if break_spec else 0
            extras["signal"] = Signal(factors, bases, level, [(start, loadings), (len(X) - start, after)])

        self._mask_entries(streams.missingness, X, loadings)
        return make_sample(X, bases, factors, extras)

    def _make_noise_sampler(self, rng: Generator, noise: Any) -> NoiseSampler:
        """Return a sampler of `noise`. With `shared_radius`, all its draws use the same radius per period."""
        if not self.shared_radius:
            return noise.sample
        radii = noise.shared_scales(rng, self.shape[0])
        return lambda stream, shape: scale_periods(stream.standard_normal(shape), radii)

    def _apply_autoregression(self, innovations: Array, key: str) -> Array:
        return apply_autoregression(
            innovations, self._validate_ar_coefficients(key), self.ar_start, self.ar_scaling
        )

    def _draw_factors(
        self, rng: Generator, draw: NoiseSampler, ranks: tuple[int, ...]
    ) -> tuple[Array, dict[str, Any]]:
        """Return the factors, and the related entries of the sample's `extras`."""
        shape = (self.shape[0], *ranks)
        innovations = draw(rng, shape) if self.factor_innovations == "noise" else rng.standard_normal(shape)
        if self.break_factor_ar is not None:
            factors = self._apply_autoregression(innovations.copy(), "break_factor_ar")
            old_factor_index = (slice(None), *map(slice, self.n_factors))
            factors[old_factor_index] = self._apply_autoregression(innovations[old_factor_index], "factor_ar")
            return factors + self.factor_mean, {}
        if self.factor_root is None or not innovations.size:
            return self._apply_autoregression(innovations, "factor_ar") + self.factor_mean, {}
        factors, transitions = apply_matrix_autoregression(
            rng, innovations, self.factor_root, self.ar_start, self.ar_scaling
        )
        return factors + self.factor_mean, {"transitions": transitions}

    def _draw_errors(self, streams: _RandomStreams, sampler: NoiseSampler) -> Array:
        errors = apply_covariance_roots(
            sampler(streams.noise, self.shape), self._compute_noise_covariance_roots()
        )
        correlations = self._validate_noise_correlations()
        if any(correlations):
            apply_equicorrelation(errors, correlations)
        self._apply_autoregression(errors, "noise_ar")
        if self.scales_by is not None:
            apply_random_scales(streams.scales, errors, self.scales_by, self.scales_law, self.scales_spread)
        if self.noise_ranks is not None:
            self._add_noise_factors(streams, sampler, errors)
        if self.contamination:
            add_outliers(streams.outliers, errors, self.contamination, self.outlier_size, self.outlier_unit)
        errors *= self.noise_scale
        return errors

    def _add_noise_factors(self, streams: _RandomStreams, sampler: NoiseSampler, errors: Array) -> None:
        n_periods, *dims = self.shape
        ranks = validate_mode_ranks("dgp.noise_ranks", self.noise_ranks, dims)
        loadings = [
            draw_mode_loadings(streams.noise_loadings, "normal", size, [1] * rank, self.noise_sparsity)
            for size, rank in zip(dims, ranks, strict=True)
        ]
        factors = self._apply_autoregression(
            sampler(streams.noise_factors, (n_periods, *ranks)), "noise_factor_ar"
        )
        add_common_components(errors, factors, loadings)

    def _draw_post_break_loadings(
        self, rng: Generator, break_spec: StructuralBreak, loadings: list[Array]
    ) -> tuple[list[Array], list[Array]]:
        """Return the new loadings, and those of the equivalent model with more factors and no break."""
        new_loadings, bases = [], []
        for mode, strengths in enumerate(self._validate_strengths()):
            matrix, basis = break_spec.draw_new_loadings(rng, mode, loadings[mode], self.loadings, strengths)
            new_loadings.append(matrix)
            bases.append(basis)
        return new_loadings, bases

    def _mask_entries(self, rng: Generator, X: Array, loadings: list[Array]) -> None:
        if self.missing:
            missing_rates = compute_missing_rates(self.missing, self.missing_tilt, loadings)
            mask_entries(rng, X, missing_rates, self.missing_pattern, self.block_length)
        if self.missing_corner:
            mask_corner(X, self.missing_corner)
