"""The estimator protocol of this package, and the result of one fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators.rank_selection import Selection
from mfm_sim.exceptions import ContractError
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import expand_cores, get_ranks, normalize_signs
from mfm_sim.linalg.varimax import compute_varimax_rotation
from mfm_sim.metrics.losses import AnyEstimate, make_estimate

if TYPE_CHECKING:
    from mfm_sim.estimators.base import FactorModel

RefitFunction = Callable[[Array, int], Sequence[Array]]
"""Maps resampled data and a seed to loadings."""


class Estimator(Protocol):
    """A built-in or user-defined method with its settings."""

    @property
    def name(self) -> str: ...

    @property
    def allows_missing(self) -> bool: ...

    def select_ranks(self, data: Observations, r_max: int | None) -> Selection | None: ...

    def fit(self, data: Observations, n_factors: Ranks, test: Observations) -> "Fit": ...


@dataclass(frozen=True)
class Fit:
    """The result of fitting an estimator to one data set, simulated or observed."""

    loadings: Sequence[Array | None]  # None for a mode that the method does not estimate
    factors: Array | None = None  # of the `test` data
    converged: bool = True
    level: Array | None = None  # if the method fits levels; the factors then describe the data minus these
    noise_scales: Array | None = None
    model: "FactorModel | None" = None  # if it is built in
    entries: Mapping[str, Any] = field(default_factory=dict)  # other returned scalars and arrays
    left_out: Mapping[str, str] = field(default_factory=dict)  # ignored return values, with the reasons
    seconds: float = 0.0
    fitted: Array | None = None  # fitted values, including any level, if the method returned them
    refit: RefitFunction | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Migrate released pickles, which hold an `estimate` instead of `loadings` and `factors`."""
        if estimate := state.pop("estimate", None):
            state = vars(Fit(estimate.loadings, estimate.factors, **state))
        vars(self).update(state)

    @property
    def has_loadings(self) -> bool:
        return all(matrix is not None for matrix in self.loadings)

    @property
    def has_any_loadings(self) -> bool:
        return any(matrix is not None for matrix in self.loadings)

    def validate_loadings(self) -> list[Array]:
        if not self.has_loadings:
            raise ContractError("loadings are required for every mode, but the method does not return all")
        return [matrix for matrix in self.loadings if matrix is not None]

    @property
    def estimate(self) -> AnyEstimate:
        """The loadings and the factors, in the form that metrics receive."""
        assert self.factors is not None
        return make_estimate(self.validate_loadings(), self.factors)

    @property
    def n_factors(self) -> Ranks:
        return get_ranks(self.validate_loadings())

    @property
    def offset(self) -> Array | float:
        """The levels, or 0 for a method that fits none."""
        return 0 if self.level is None else self.level

    def compute_fitted_values(self) -> Array:
        """Return the common components plus any levels."""
        return expand_cores(self.estimate.factors, *self.estimate.loadings) + self.offset

    def rotate_varimax(self) -> "Fit":
        """Return the equivalent fit after a varimax rotation of each mode."""
        rotations = [compute_varimax_rotation(matrix) for matrix in self.estimate.loadings]
        loadings = list(map(np.matmul, self.estimate.loadings, rotations))
        factors = expand_cores(self.estimate.factors, *(rotation.T for rotation in rotations))
        return replace(self, loadings=loadings, factors=factors)

    def normalize_loadings(self) -> "Fit":
        """Return the equivalent fit with A'A = d I for each mode of size d."""
        loadings, mixings = zip(*map(_factorize_loadings, self.estimate.loadings), strict=True)
        return replace(self, loadings=loadings, factors=expand_cores(self.estimate.factors, *mixings))


def _factorize_loadings(loadings: Array) -> tuple[Array, Array]:
    """Return B and M with B'B = n I and `loadings` = B M."""
    basis = normalize_signs(np.linalg.qr(loadings)[0]) * np.sqrt(len(loadings))
    return basis, basis.T @ loadings / len(loadings)


def fit_and_normalize(
    method: Estimator, data: Observations, n_factors: Ranks, test: Observations | None = None
) -> Fit:
    """Return the normalised fit to `data`, with the factors of `test` if that is given."""
    return method.fit(data, n_factors, test or data).normalize_loadings()
