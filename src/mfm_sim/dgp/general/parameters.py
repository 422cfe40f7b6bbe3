"""The parameters of the general model: defaults, validation, and expansion to per-mode values."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfm_sim._validation import validate_boolean, validate_choice, validate_integer, validate_number
from mfm_sim.dgp.components.autoregression import AR_SCALINGS, AR_STARTS, validate_ar_coefficients
from mfm_sim.dgp.components.breaks import StructuralBreak
from mfm_sim.dgp.components.covariance import Covariance, compute_covariance_root, validate_correlation
from mfm_sim.dgp.components.loadings import LOADING_DISTRIBUTIONS, validate_strengths
from mfm_sim.dgp.components.missingness import MISSING_PATTERNS
from mfm_sim.dgp.components.scales import OUTLIER_UNITS, SCALE_DISTRIBUTIONS, SCALE_UNITS
from mfm_sim.dgp.components.validation import broadcast_setting, is_list, validate_mode_ranks
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array

Coefficients = float | Sequence[float]
Integers = int | Sequence[int]


@dataclass(frozen=True)
class GeneralParameters:
    p: int = 20
    q: int = 20
    T: int | None = None
    p0: int = 3
    q0: int = 3
    dims: Sequence[int] | None = None
    ranks: Integers | None = None

    loadings: str = "normal"
    strength: float | Sequence[Any] = 1
    loadings_seed: int | None = None

    factor_ar: Coefficients = 0
    factor_root: float | None = None
    factor_mean: float = 0
    factor_innovations: str = "normal"
    ar_start: str = "stationary"
    ar_scaling: str = "variance"

    noise_scale: float = 1
    noise_ar: Coefficients = 0
    noise_cov: float | Sequence[Covariance] = 0
    noise_rho: float | str | Sequence[float | str] = 0
    noise_ranks: Integers | None = None
    noise_factor_ar: Coefficients = 0
    noise_sparsity: float = 0
    scales_by: str | None = None
    scales_law: str = "lognormal"
    scales_spread: float = 0.7
    shared_radius: bool = False
    contamination: float = 0
    outlier_size: float = 10
    outlier_unit: str = "cell"

    level_size: float = 0
    missing: float = 0
    missing_pattern: str = "random"
    block_length: int = 10
    missing_tilt: float = 0
    missing_corner: float = 0

    break_at: float | None = None
    break_size: float = 1
    break_modes: Integers | None = None
    break_ranks: Integers | None = None
    break_share: float = 1
    break_loadings: str = "independent"
    break_factor_ar: Coefficients | None = None

    def __post_init__(self) -> None:
        self._check_sizes()
        self._check_loadings()
        self._check_dynamics()
        self._check_noise_structure()
        self._check_noise_scales()
        validate_number("dgp.level_size", self.level_size, 0, brackets="[)")
        self._check_missingness()
        self._build_break()

    @property
    def shape(self) -> tuple[int, ...]:
        dims = (self.p, self.q) if self.dims is None else tuple(int(size) for size in self.dims)
        geometric_mean = math.prod(dims) ** (1 / len(dims))
        return (self.T or math.floor(round(3 * geometric_mean, 9)), *dims)

    @property
    def n_factors(self) -> tuple[int, ...]:
        dims = self.shape[1:]
        if self.ranks is not None:
            return validate_mode_ranks("dgp.ranks", self.ranks, dims)
        ranks = [min(self.q0 if mode else self.p0, size) for mode, size in enumerate(dims)]
        return validate_mode_ranks("dgp.p0 and dgp.q0", ranks, dims)

    @property
    def has_gaps(self) -> bool:
        return bool(self.missing or self.missing_corner)

    def _validate_strengths(self) -> list[list[float]]:
        """Return the strengths by mode and factor. At rank 0, one strength serves any that a break adds."""
        return validate_strengths("dgp.strength", self.strength, [max(1, rank) for rank in self.n_factors])

    def _validate_ar_coefficients(self, key: str) -> list[float]:
        return validate_ar_coefficients(f"dgp.{key}", getattr(self, key))

    def _compute_noise_covariance_roots(self) -> list[Array | None]:
        dims = self.shape[1:]
        covariances = broadcast_setting("dgp.noise_cov", self.noise_cov, len(dims))
        return [
            compute_covariance_root("dgp.noise_cov", *pair) for pair in zip(covariances, dims, strict=True)
        ]

    def _validate_noise_correlations(self) -> list[float]:
        dims = self.shape[1:]
        correlations = broadcast_setting("dgp.noise_rho", self.noise_rho, len(dims))
        return [validate_correlation("dgp.noise_rho", *pair) for pair in zip(correlations, dims, strict=True)]

    def _build_break(self) -> StructuralBreak | None:
        if self.break_at is None:
            self._check_defaults_unchanged(
                "dgp.break_at",
                "break_size",
                "break_modes",
                "break_ranks",
                "break_share",
                "break_loadings",
                "break_factor_ar",
            )
            return None
        ranks = self.n_factors
        if self.break_ranks is not None:
            ranks = validate_mode_ranks("dgp.break_ranks", self.break_ranks, self.shape[1:])
        modes = self._validate_break_modes()
        if not modes and ranks == self.n_factors:
            raise InputError(
                f"the break changes nothing: give dgp.break_modes, or dgp.break_ranks other than {ranks}"
            )
        size = validate_number("dgp.break_size", self.break_size, 0, 1, "[]")
        affected_fraction = validate_number("dgp.break_share", self.break_share, 0, 1, "(]")
        validate_choice("dgp.break_loadings", self.break_loadings, ["independent", "equal"])
        has_equal_loadings = self.break_loadings == "equal"
        if not modes:
            self._check_defaults_unchanged("dgp.break_modes", "break_loadings")
        if self.factor_root is not None or max(np.subtract(ranks, self.n_factors)) <= 0:
            self._check_defaults_unchanged(
                "new factors in dgp.break_ranks, and no dgp.factor_root", "break_factor_ar"
            )
        elif self.break_factor_ar is not None:
            self._validate_ar_coefficients("break_factor_ar")
        return StructuralBreak(
            self._validate_break_period(), size, modes, ranks, affected_fraction, has_equal_loadings
        )

    def _validate_break_period(self) -> int:
        n_periods, period = self.shape[0], self.break_at
        if isinstance(period, float) and 0 < period < 1:
            period = math.floor(round(period * n_periods, 9))
        if (
            isinstance(period, bool)
            or not isinstance(period, numbers.Integral)
            or not 0 < int(period) < n_periods
        ):
            raise InputError(
                f"dgp.break_at must be an integer from 1 to {n_periods - 1}, or a fraction of "
                f"T = {n_periods} that leaves periods on both sides, got {self.break_at!r}"
            )
        return int(period)

    def _validate_break_modes(self) -> list[int]:
        dims = self.shape[1:]
        eligible_modes = [mode for mode, size in enumerate(dims) if size > 1 and self.n_factors[mode]]
        if self.break_modes is None:
            return eligible_modes if self.break_ranks is None else []
        requested_modes: Any = self.break_modes if is_list(self.break_modes) else [self.break_modes]
        modes = [validate_integer("dgp.break_modes", mode, 1, len(dims)) - 1 for mode in requested_modes]
        if not set(modes) <= set(eligible_modes):
            raise InputError(
                "dgp.break_modes must not name a mode without factors, or of size 1, whose loading is "
                f"always 1, got {self.break_modes!r}"
            )
        return modes

    def _check_defaults_unchanged(self, prerequisite: str, *keys: str) -> None:
        """Raise InputError if one of `keys`, which have no effect without `prerequisite`, is set."""
        for key in keys:
            value = getattr(self, key)
            if is_list(value) or value != getattr(GeneralParameters, key):
                raise InputError(f"dgp.{key} has no effect without {prerequisite}")

    def _check_sizes(self) -> None:
        for key, minimum in (("p", 1), ("q", 1), ("p0", 0), ("q0", 0)):
            validate_integer(f"dgp.{key}", getattr(self, key), minimum)
        if self.T is not None:
            validate_integer("dgp.T", self.T, 1, reason="or null for 3 times the geometric mean of the sizes")
        if self.dims is not None:
            if not is_list(self.dims) or len(self.dims) == 0:
                raise InputError(f"dgp.dims must be a list with the size of each mode, got {self.dims!r}")
            for size in self.dims:
                validate_integer("each of dgp.dims", size, 1)
        dims = self.shape[1:]
        if self.ranks is None:
            # Only a default rank is clipped to the size of its mode.
            for mode, size in enumerate(dims):
                key = "q0" if mode else "p0"
                if getattr(self, key) != getattr(GeneralParameters, key):
                    validate_integer(
                        f"dgp.{key}", getattr(self, key), 0, size, f"the size of mode {mode + 1}"
                    )

    def _check_loadings(self) -> None:
        validate_choice("dgp.loadings", self.loadings, LOADING_DISTRIBUTIONS)
        self._validate_strengths()
        if self.loadings_seed is not None:
            validate_integer("dgp.loadings_seed", self.loadings_seed, 0)

    def _check_dynamics(self) -> None:
        coefficients = {
            key: self._validate_ar_coefficients(key) for key in ("factor_ar", "noise_ar", "noise_factor_ar")
        }
        validate_number("dgp.factor_mean", self.factor_mean)
        validate_choice("dgp.factor_innovations", self.factor_innovations, ["normal", "noise"])
        validate_choice("dgp.ar_start", self.ar_start, AR_STARTS)
        validate_choice("dgp.ar_scaling", self.ar_scaling, AR_SCALINGS)
        if self.factor_root is not None:
            validate_number("dgp.factor_root", self.factor_root, 0, 1, "[)")
            if coefficients["factor_ar"]:
                raise InputError("dgp.factor_ar and dgp.factor_root both set the factors' dynamics; give one")
        elif not any(coefficients.values()):
            prerequisite = "an autoregression, such as dgp.factor_ar"
            self._check_defaults_unchanged(prerequisite, "ar_start")
            if self.ar_scaling != "sample":
                self._check_defaults_unchanged(prerequisite, "ar_scaling")

    def _check_noise_structure(self) -> None:
        has_covariance = any(root is not None for root in self._compute_noise_covariance_roots())
        if any(self._validate_noise_correlations()) and has_covariance:
            raise InputError("dgp.noise_cov and dgp.noise_rho both set the noise's covariance; give one")
        validate_number("dgp.noise_sparsity", self.noise_sparsity, 0, 1, "[)")
        if self.noise_ranks is None:
            self._check_defaults_unchanged("dgp.noise_ranks", "noise_factor_ar", "noise_sparsity")
        else:
            validate_mode_ranks("dgp.noise_ranks", self.noise_ranks, self.shape[1:])

    def _check_noise_scales(self) -> None:
        validate_number("dgp.noise_scale", self.noise_scale, 0, brackets="[)")
        validate_boolean("dgp.shared_radius", self.shared_radius)
        validate_choice("dgp.scales_law", self.scales_law, SCALE_DISTRIBUTIONS)
        validate_number("dgp.scales_spread", self.scales_spread, 0, 10, "[]")
        if self.scales_by is None:
            self._check_defaults_unchanged("dgp.scales_by", "scales_law", "scales_spread")
        elif (
            validate_choice("dgp.scales_by", self.scales_by, SCALE_UNITS) == "column" and len(self.shape) < 3
        ):
            raise InputError("dgp.scales_by=column needs a second mode in dgp.dims")
        if self.scales_law != "lognormal":
            self._check_defaults_unchanged("dgp.scales_law=lognormal", "scales_spread")
        validate_number("dgp.outlier_size", self.outlier_size, 0)
        validate_choice("dgp.outlier_unit", self.outlier_unit, OUTLIER_UNITS)
        if not validate_number("dgp.contamination", self.contamination, 0, 1, "[]"):
            self._check_defaults_unchanged("dgp.contamination", "outlier_size", "outlier_unit")

    def _check_missingness(self) -> None:
        validate_choice("dgp.missing_pattern", self.missing_pattern, MISSING_PATTERNS)
        validate_integer("dgp.block_length", self.block_length, 1)
        validate_number("dgp.missing_corner", self.missing_corner, 0, 1, "[)")
        if not any(self.n_factors):
            self._check_defaults_unchanged("factors", "missing_tilt")
        if not validate_number("dgp.missing", self.missing, 0, 1, "[)"):
            self._check_defaults_unchanged("dgp.missing", "missing_pattern", "missing_tilt")
        if self.missing_pattern != "blocks":
            self._check_defaults_unchanged("dgp.missing_pattern=blocks", "block_length")
        max_tilt = round(min(self.missing, 1 - self.missing), 12)
        if self.missing_tilt != 0:
            validate_number("dgp.missing_tilt", self.missing_tilt, -max_tilt, max_tilt, "[]")
