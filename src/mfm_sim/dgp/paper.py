"""The data-generating process of the paper's Section 5, and variants with features of real panels."""

import math
from dataclasses import dataclass

from numpy.random import Generator

from mfm_sim._validation import validate_choice, validate_integer, validate_number
from mfm_sim.dgp.base import Model, Sample
from mfm_sim.dgp.components.autoregression import apply_autoregression
from mfm_sim.dgp.components.covariance import apply_equicorrelation
from mfm_sim.dgp.components.loadings import draw_loadings
from mfm_sim.dgp.components.missingness import MISSING_PATTERNS, mask_entries
from mfm_sim.dgp.components.scales import OUTLIER_UNITS, add_outliers, apply_random_scales
from mfm_sim.dgp.noise import Noise
from mfm_sim.linalg.arrays import Array


@dataclass(frozen=True)
class PaperModel(Model):
    """Normal loadings, AR(1) normal factors, and AR(1) noise with equicorrelated rows and columns.

    Parameters
    ----------
    p, q : int, default 20
        The size of each matrix.
    T : int, optional
        The number of periods; by default 3 sqrt(pq), rounded down.
    p0, q0 : int, default 3
        The numbers of factors.
    noise_scale, gamma : float, default 1 and "paper"
        Both multiply the noise. The paper's gamma is sqrt(min(p, q)), or 1 / sqrt(pq) for noise with no
        mean.
    phi, psi : float, default 0.1
        The autocorrelations of the factors and of the noise.
    rho : float, optional
        The noise's correlation between rows and between columns; by default 1 / p and 1 / q.

    Attributes
    ----------
    shape : (int, int, int)
        (T, p, q).

    References
    ----------
    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model. Section 5.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import PaperModel, StudentT
    >>> model = PaperModel(p=10, q=8, T=50)
    >>> model.sample(np.random.default_rng(0), StudentT(df=3)).X.shape
    (50, 10, 8)
    """

    phi: float = 0.1
    psi: float = 0.1
    rho: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        validate_number("dgp.phi", self.phi, -1, 1)
        validate_number("dgp.psi", self.psi, -1, 1)
        if self.rho is not None:
            validate_number("dgp.rho", self.rho, 0, 1, "[)")

    def sample(self, rng: Generator, noise: Noise) -> Sample:
        row, col = self._draw_loadings(rng, self.p, self.p0), self._draw_loadings(rng, self.q, self.q0)
        factors = apply_autoregression(rng.standard_normal((self.shape[0], self.p0, self.q0)), [self.phi])
        return Sample.over(self._draw_errors(rng, noise), row, factors, col)

    def _draw_loadings(self, rng: Generator, size: int, rank: int) -> Array:
        return draw_loadings(rng, "normal", size, [1] * rank)

    def _draw_errors(self, rng: Generator, noise: Noise) -> Array:
        multiplier = self._compute_noise_multiplier(getattr(noise, "tail_index", math.inf))
        errors = apply_equicorrelation(noise.sample(rng, self.shape), [self.rho, self.rho], multiplier)
        return apply_autoregression(errors, [self.psi])


@dataclass(frozen=True)
class WeakFactorModel(PaperModel):
    """Loadings shrunk so that R'R grows like p^strength and C'C like q^strength.

    Parameters
    ----------
    p, q, T, p0, q0, noise_scale, gamma, phi, psi, rho
        As in `PaperModel`.
    strength : float, default 0.8
        Above 0; 1 gives the paper's model.

    Attributes
    ----------
    shape : (int, int, int)
        (T, p, q).

    References
    ----------
    A variant of the paper's design; see docs/settings.md.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import StudentT, WeakFactorModel
    >>> model = WeakFactorModel(p=10, q=8, T=50, strength=0.6)
    >>> model.sample(np.random.default_rng(0), StudentT(df=3)).X.shape
    (50, 10, 8)
    """

    strength: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        validate_number("dgp.strength", self.strength, 0, 1, "(]")

    def _draw_loadings(self, rng: Generator, size: int, rank: int) -> Array:
        return draw_loadings(rng, "normal", size, [self.strength] * rank)


@dataclass(frozen=True)
class ContaminatedModel(PaperModel):
    """With probability `contamination`, the noise of an entry or observation is scaled by `outlier_size`.

    Parameters
    ----------
    p, q, T, p0, q0, noise_scale, gamma, phi, psi, rho
        As in `PaperModel`.
    contamination, outlier_size : float, default 0.05 and 10
        The probability of an outlier, and the multiplier of its noise.
    unit : {"cell", "observation"}, default "cell"
        Whether an outlier affects one entry or a whole observation.

    Attributes
    ----------
    shape : (int, int, int)
        (T, p, q).

    References
    ----------
    A variant of the paper's design; see docs/settings.md.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import ContaminatedModel, StudentT
    >>> model = ContaminatedModel(p=10, q=8, T=50, contamination=0.1)
    >>> model.sample(np.random.default_rng(0), StudentT(df=3)).X.shape
    (50, 10, 8)
    """

    contamination: float = 0.05
    outlier_size: float = 10
    unit: str = "cell"

    def __post_init__(self) -> None:
        super().__post_init__()
        validate_number("dgp.contamination", self.contamination, 0, 1, "[]")
        validate_number("dgp.outlier_size", self.outlier_size, 0)
        validate_choice("dgp.unit", self.unit, OUTLIER_UNITS)

    def _draw_errors(self, rng: Generator, noise: Noise) -> Array:
        return add_outliers(
            rng, super()._draw_errors(rng, noise), self.contamination, self.outlier_size, self.unit
        )


@dataclass(frozen=True)
class HeteroskedasticModel(PaperModel):
    """The noise of each row, column or series is multiplied by exp(`spread` z), with z standard normal.

    Parameters
    ----------
    p, q, T, p0, q0, noise_scale, gamma, phi, psi, rho
        As in `PaperModel`.
    spread : float, default 0.7
        The standard deviation of the scales' logarithms.
    by : {"series", "row", "column"}, default "series"
        The unit for which one scale is drawn.

    Attributes
    ----------
    shape : (int, int, int)
        (T, p, q).

    References
    ----------
    A variant of the paper's design; see docs/settings.md.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import HeteroskedasticModel, StudentT
    >>> model = HeteroskedasticModel(p=10, q=8, T=50, by="row")
    >>> model.sample(np.random.default_rng(0), StudentT(df=3)).X.shape
    (50, 10, 8)
    """

    spread: float = 0.7
    by: str = "series"

    def __post_init__(self) -> None:
        super().__post_init__()
        validate_number("dgp.spread", self.spread, 0, 10, "[]")
        validate_choice("dgp.by", self.by, ["series", "row", "column"])

    def _draw_errors(self, rng: Generator, noise: Noise) -> Array:
        return apply_random_scales(rng, super()._draw_errors(rng, noise), self.by, "lognormal", self.spread)


@dataclass(frozen=True)
class LevelsModel(PaperModel):
    """Each series has a normal level with standard deviation `level_size`.

    Parameters
    ----------
    p, q, T, p0, q0, noise_scale, gamma, phi, psi, rho
        As in `PaperModel`.
    level_size : float, default 5
        The standard deviation of the levels.

    Attributes
    ----------
    shape : (int, int, int)
        (T, p, q).

    References
    ----------
    A variant of the paper's design; see docs/settings.md.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import LevelsModel, StudentT
    >>> model = LevelsModel(p=10, q=8, T=50, level_size=20)
    >>> model.sample(np.random.default_rng(0), StudentT(df=3)).X.shape
    (50, 10, 8)
    """

    level_size: float = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        validate_number("dgp.level_size", self.level_size, 0, brackets="[)")

    def sample(self, rng: Generator, noise: Noise) -> Sample:
        return super().sample(rng, noise).with_level(self.level_size * rng.standard_normal((self.p, self.q)))


@dataclass(frozen=True)
class GapsModel(PaperModel):
    """A fraction `missing` of the entries is NaN: at random, in blocks, or at the start of each series.

    Parameters
    ----------
    p, q, T, p0, q0, noise_scale, gamma, phi, psi, rho
        As in `PaperModel`.
    missing : float, default 0.2
        The expected fraction of missing entries.
    pattern : {"random", "blocks", "ragged"}, default "random"
        Single entries, blocks of consecutive periods, or series that start late.
    block_length : int, default 10
        The number of periods in a block.

    Attributes
    ----------
    shape : (int, int, int)
        (T, p, q).

    References
    ----------
    A variant of the paper's design; see docs/settings.md.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import GapsModel, StudentT
    >>> model = GapsModel(p=10, q=8, T=50, pattern="ragged")
    >>> model.sample(np.random.default_rng(0), StudentT(df=3)).X.shape
    (50, 10, 8)
    """

    missing: float = 0.2
    pattern: str = "random"
    block_length: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        validate_number("dgp.missing", self.missing, 0, 1, "[)")
        validate_choice("dgp.pattern", self.pattern, MISSING_PATTERNS)
        validate_integer("dgp.block_length", self.block_length, 1)

    def sample(self, rng: Generator, noise: Noise) -> Sample:
        sample = super().sample(rng, noise)
        mask_entries(rng, sample.X, self.missing, self.pattern, self.block_length)
        return sample
