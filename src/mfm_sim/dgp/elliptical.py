"""The matrix elliptical factor model: the paper's equation 2.1."""

from dataclasses import dataclass
from typing import Any

from numpy.random import Generator

from mfm_sim.dgp.base import Model, Sample
from mfm_sim.dgp.components.covariance import Covariance, apply_covariance_roots, compute_covariance_root
from mfm_sim.dgp.components.loadings import draw_loadings
from mfm_sim.dgp.components.scales import scale_periods
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array


def _apply_covariance_and_scales(
    draws: Array, row_root: Array | None, col_root: Array | None, scales: Array
) -> Array:
    # A root is symmetric only up to rounding, and seeded data are defined as row_root @ Z_t @ col_root.
    return scale_periods(
        apply_covariance_roots(draws, [row_root, None if col_root is None else col_root.T]), scales
    )


@dataclass(frozen=True)
class EllipticalModel(Model):
    """Independent observations in which F_t and E_t have a common radius; R'R = p I and C'C = q I.

    The noise sets the radial distribution: Gaussian gives the matrix normal, t the matrix t.

    Parameters
    ----------
    p, q, T, p0, q0, noise_scale, gamma
        As in `PaperModel`, but the paper's gamma is always sqrt(min(p, q)).
    row_cov, col_cov, factor_row_cov, factor_col_cov : float or array-like, default 0
        Covariances of the noise and of the factors: a number c for entries c^|i - j|, a list of
        variances, or a matrix.

    Attributes
    ----------
    shape : (int, int, int)
        (T, p, q).

    References
    ----------
    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model. Equation 2.1.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import EllipticalModel, StudentT
    >>> model = EllipticalModel(p=10, q=8, T=50, row_cov=0.3)
    >>> model.sample(np.random.default_rng(0), StudentT(df=3)).X.shape
    (50, 10, 8)
    """

    row_cov: Covariance = 0
    col_cov: Covariance = 0
    factor_row_cov: Covariance = 0
    factor_col_cov: Covariance = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._compute_covariance_roots()

    def _compute_covariance_roots(self) -> list[Array | None]:
        sizes = {"row_cov": self.p, "col_cov": self.q, "factor_row_cov": self.p0, "factor_col_cov": self.q0}
        return [
            compute_covariance_root(f"dgp.{name}", getattr(self, name), size) for name, size in sizes.items()
        ]

    def check_noise(self, noise: object) -> None:
        if not hasattr(noise, "shared_scales"):
            raise InputError("dgp=elliptical needs an elliptical noise: gaussian, t, t1 or t3")

    def sample(self, rng: Generator, noise: Any) -> Sample:
        self.check_noise(noise)
        row = draw_loadings(rng, "orthonormal", self.p, [1] * self.p0)
        col = draw_loadings(rng, "orthonormal", self.q, [1] * self.q0)
        n_periods = self.shape[0]
        scales = noise.shared_scales(rng, n_periods)  # r_t / |Z_t|
        row_root, col_root, factor_row_root, factor_col_root = self._compute_covariance_roots()
        factors = _apply_covariance_and_scales(
            rng.standard_normal((n_periods, self.p0, self.q0)), factor_row_root, factor_col_root, scales
        )
        errors = _apply_covariance_and_scales(
            rng.standard_normal(self.shape), row_root, col_root, scales * self._compute_noise_multiplier()
        )
        return Sample.over(errors, row, factors, col)
