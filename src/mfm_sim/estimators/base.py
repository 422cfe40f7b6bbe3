"""Base classes of the estimators: input validation, loading normalisation, factors and common components."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from mfm_sim.data.alignment import AxisLabels, compute_alignment
from mfm_sim.data.containers import convert_series
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import MAX_ITER, TOL, Ranks, StoppingCriterion, SubspaceEstimate
from mfm_sim.estimators._masking import HOLDOUT_FRACTION, generate_holdout_masks, predict_common_components
from mfm_sim.estimators._tags import check_matrix_shape, iter_public_objects
from mfm_sim.estimators.cross_validation import cv_factors
from mfm_sim.estimators.rank_selection import (
    Selection,
    check_nonzero_data,
    resolve_max_ranks,
    validate_factor_numbers,
)
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import expand_cores, get_ranks, normalize_signs, project_to_cores
from mfm_sim.linalg.threads import limit_blas_threads

_REFIT_TOL = 1e-4  # far below the sampling error that a refit measures

NFactors = Ranks | Literal["auto", "cv"]
Data = ArrayLike | Observations


def _format_sizes(sizes: Sequence[int]) -> str:
    return ", ".join(map(str, sizes))


def get_fitted_axes(model: Any) -> AxisLabels:
    """Return the axis labels and names. User-defined estimators and released pickles may lack either."""
    return AxisLabels(getattr(model, "axis_labels_", ()), getattr(model, "axis_names_", ()))


class FactorModel(TransformerMixin, BaseEstimator, ABC, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """An estimator of X_t = R F_t C' + E_t, or of its form with a loading matrix A_k for each of K modes.

    After `fit`: `loadings_` with A_k'A_k = d_k I, `n_factors_`, `n_iter_` and `converged_`; for matrices
    also `row_loadings_` and `col_loadings_`. The largest entry of each loading column is positive.
    `axis_labels_` and `axis_names_` hold the data's labels and dimension names, by which later data are
    aligned.
    """

    allows_missing: ClassVar[bool] = False
    takes_tensors: ClassVar[bool] = False

    def __init__(self, n_factors: NFactors = "auto", *, r_max: int | None = None) -> None:
        self.n_factors = n_factors
        self.r_max = r_max

    @property
    def loadings_(self) -> list[Array]:
        """The loading matrices, one of shape (d_k, r_k) for each mode."""
        # Matrix loadings are stored as two attributes, which released pickles hold and subclasses may set.
        if hasattr(self, "row_loadings_"):
            return [self.row_loadings_, self.col_loadings_]
        if not hasattr(self, "_loadings"):
            raise AttributeError(f"{type(self).__name__} has no loadings_ before it is fitted")
        return self._loadings

    @loadings_.setter
    def loadings_(self, loadings: list[Array]) -> None:
        for name in ("row_loadings_", "col_loadings_", "_loadings"):
            self.__dict__.pop(name, None)
        if len(loadings) == 2:
            self.row_loadings_: Array = loadings[0]
            self.col_loadings_: Array = loadings[1]
        else:
            self._loadings: list[Array] = loadings

    @abstractmethod
    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate: ...

    @abstractmethod
    def _select(self, data: Observations) -> Selection: ...

    def _check_settings(self, shape: tuple[int, ...]) -> None:
        """Raise if the parameters are invalid for data of this shape."""
        if not self.takes_tensors:
            check_matrix_shape(type(self).__name__, shape, iter_public_objects(classes=True))
        if self._should_select_ranks() and self.n_factors == "cv":
            check_matrix_shape("n_factors='cv'", shape, iter_public_objects(classes=False))
        if self._should_select_ranks():
            resolve_max_ranks(self.r_max, *shape[1:])
        else:
            validate_factor_numbers(self.n_factors, *shape[1:])

    def _should_select_ranks(self) -> bool:
        return isinstance(self.n_factors, str) and self.n_factors in ("auto", "cv")

    @limit_blas_threads()
    def fit(self, X: Data, y: None = None) -> Self:
        """Estimate the loadings from X, (T, d_1, ..., d_K)."""
        data = Observations.from_data(X, self.allows_missing)
        self._check_settings(data.shape)
        check_nonzero_data(data)
        if self._should_select_ranks():
            selection = cv_factors(data, self.r_max) if self.n_factors == "cv" else self._select(data)
            n_factors = selection.n_factors
            if not selection.converged:
                message = f"the selection of n_factors did not converge; using {n_factors}"
                warnings.warn(message, ConvergenceWarning, 3)
        else:
            n_factors = validate_factor_numbers(self.n_factors, *data.shape[1:])
        self._store_estimate(self._estimate(data, n_factors))
        self.axis_labels_, self.axis_names_ = data.axes
        if not self.converged_:
            message = (
                f"{type(self).__name__} did not converge in {self.n_iter_} iterations; raise max_iter or tol"
            )
            warnings.warn(message, ConvergenceWarning, 3)
        return self

    def _get_refit_params(self) -> dict[str, Any]:
        """Return the parameters for a fit to resampled data. They fix the choices of the original fit."""
        return {"n_factors": self.n_factors_}

    def _refitted(self, X: Array) -> list[Array]:
        """Fit the model to resampled data, and return the bases.

        The original fit is the warm start only if it converged, since otherwise it depends on its own initial
        value.
        """
        model = clone(self).set_params(**self._get_refit_params())
        start = SubspaceEstimate(self._compute_bases()) if self.converged_ else None
        return list(model._estimate(Observations(X, start), self.n_factors_).bases)

    def _compute_bases(self) -> list[Array]:
        return [matrix / np.sqrt(len(matrix)) for matrix in self.loadings_]

    def _store_estimate(self, estimate: SubspaceEstimate) -> None:
        self.loadings_ = [normalize_signs(basis) * np.sqrt(len(basis)) for basis in estimate.bases]
        self.n_factors_ = get_ranks(estimate.bases)
        self.n_iter_, self.converged_ = estimate.n_iter, estimate.converged

    def _validate_against_fit(self, X: Data, allow_missing: bool = False) -> Observations:
        check_is_fitted(self, "loadings_")
        data = Observations.from_data(X, allow_missing or self.allows_missing)
        alignment = compute_alignment(data.axes, get_fitted_axes(self))
        if not alignment.is_identity:
            data = Observations(alignment.apply_to(data.raw))
        dims = tuple(map(len, self.loadings_))
        if data.shape[1:] != dims:
            raise InputError(
                f"X must have shape (T, {_format_sizes(dims)}) like the fitted data, got {data.shape}"
            )
        return data

    def _validate_batch(self, X: Data) -> tuple[Observations, Ranks]:
        """Validate a batch for `partial_fit`, and return it with the factor numbers."""
        if hasattr(self, "n_factors_"):
            batch = Observations.from_data(X, self.allows_missing)
            data = self._validate_against_fit(batch)
            if not self._should_select_ranks():
                requested = validate_factor_numbers(self.n_factors, *data.shape[1:])
                if requested != self.n_factors_:
                    raise InputError(
                        f"n_factors is {requested}, but earlier batches were fitted with {self.n_factors_}; "
                        "call fit or use a new estimator to start again"
                    )
            labels, names = get_fitted_axes(self)
            if labels and batch.axes.names in ((), names or batch.axes.names):
                # A mode that has no labels yet takes those of this batch.
                self.axis_labels_ = [old or new for old, new in zip(labels, batch.axes.labels, strict=True)]
                self.axis_names_ = names or batch.axes.names
            return data, self.n_factors_
        if self._should_select_ranks():
            raise InputError("partial_fit needs numbers in n_factors, or an earlier fit that chose them")
        data = Observations.from_data(X)
        self._check_settings(data.shape)
        self.axis_labels_, self.axis_names_ = data.axes
        return data, validate_factor_numbers(self.n_factors, *data.shape[1:])

    @limit_blas_threads()
    def transform(self, X: Data) -> Array:
        """Return the factors F_t, as an array (T, r_1, ..., r_K)."""
        data = self._validate_against_fit(X)
        return self._compute_cores(data, *self._compute_bases()) / np.sqrt(math.prod(data.shape[1:]))

    def _compute_cores(self, data: Observations, *bases: Array) -> Array:
        return project_to_cores(data.raw, *bases)

    def inverse_transform(self, factors: ArrayLike) -> Array:
        """Return the common components (T, d_1, ..., d_K), in the fitted order: R F_t C' for matrices."""
        check_is_fitted(self, "loadings_")
        values = convert_series(factors, "factors").values
        if values.shape[1:] != self.n_factors_:
            raise InputError(
                f"factors must have shape (T, {_format_sizes(self.n_factors_)}), got {values.shape}"
            )
        return expand_cores(values, *self.loadings_)

    @limit_blas_threads()
    def score(self, X: Data, y: None = None) -> float:
        """Return the negative mean absolute error on held-out entries of X.

        Each entry is predicted from the rest of its period. Higher is better, and more factors do not
        automatically score higher. The same entries are held out in every call.
        """
        values = self._validate_against_fit(X, allow_missing=True).raw
        masks = list(generate_holdout_masks(~np.isnan(values), HOLDOUT_FRACTION, np.random.default_rng(0)))
        errors = np.concatenate(
            [(values - self._predict_entries(np.where(mask, np.nan, values)))[mask] for mask in masks]
        )
        if not len(errors):
            raise InputError(
                "score needs a period of X with two values: one to hold out, and one to predict it from"
            )
        return -float(np.abs(errors).mean())

    def _predict_entries(self, X: Array) -> Array:
        if self.allows_missing:
            return self.inverse_transform(self.transform(X))
        return predict_common_components(X, *self.loadings_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = self.takes_tensors
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = self.allows_missing
        return tags


class IterativeFactorModel(FactorModel):
    """An estimator that iterates until every loading space changes by less than `tol`, up to `max_iter`."""

    def __init__(
        self,
        n_factors: NFactors = "auto",
        *,
        r_max: int | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__(n_factors, r_max=r_max)
        self.tol = tol
        self.max_iter = max_iter

    def _get_refit_params(self) -> dict[str, Any]:
        return super()._get_refit_params() | {"tol": max(self.tol, _REFIT_TOL)}

    def _get_stopping(self) -> StoppingCriterion:
        return StoppingCriterion(self.tol, self.max_iter).validate_fields()

    def _check_settings(self, shape: tuple[int, ...]) -> None:
        super()._check_settings(shape)
        self._get_stopping()
