"""The iteration shared by PE, RMFA and MPCA_F: project the data, then take leading singular vectors."""

from collections.abc import Sequence

from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import StoppingCriterion, UpdateOptions, compute_leading_bases
from mfm_sim.linalg.arrays import Array, stack_rows
from mfm_sim.linalg.eigen import compute_singular_pairs
from mfm_sim.linalg.precision import copy_as_float32, is_float32_sufficient
from mfm_sim.linalg.tensor import get_ranks, iter_projections, project_other_modes


@cache_per_sample
def get_float32_data(data: Observations) -> Array | None:
    """Return the data in float32, or None if that is not beneficial. Such data need no rescaling."""
    return None if data.exponents.any() else copy_as_float32(data.raw, data.squared_norms)


@cache_per_sample
def _is_float32_accurate(data: Observations, *bases: Array) -> bool:
    X_float32 = get_float32_data(data)
    return X_float32 is not None and is_float32_sufficient(X_float32, data.squared_norms, bases)


def can_use_float32(data: Observations, bases: Sequence[Array], stopping: StoppingCriterion) -> bool:
    """Return whether a fit from `bases` may begin in single precision."""
    return stopping.allows_acceleration and _is_float32_accurate(data, *bases)


class Projector:
    """A method's transformation of the projected data. The default, for PE, is the identity."""

    def get_scaled_data(self, data: Observations) -> Array:
        return data.jointly_scaled

    def build_data_matrix(
        self, data: Observations, projected_data: Array, bases: Sequence[Array], mode: int
    ) -> Array:
        """Return the matrix whose leading right singular vectors are the next basis of `mode`."""
        return projected_data

    def build_data_matrices(
        self, data: Observations, bases: Sequence[Array], use_float32: bool = False
    ) -> list[Array]:
        projections = project_other_modes(_select_input_data(data, self, use_float32), *bases)
        return [
            self.build_data_matrix(data, projection, bases, mode)
            for mode, projection in enumerate(projections)
        ]


def _select_input_data(data: Observations, projector: Projector, use_float32: bool) -> Array:
    X_float32 = get_float32_data(data) if use_float32 else None
    return projector.get_scaled_data(data) if X_float32 is None else X_float32


@cache_per_sample
def update_bases(
    data: Observations, projector: Projector, options: UpdateOptions, *old: Array
) -> list[Array]:
    """Run one iteration. It is cached, so fits with different stopping criteria share their iterates."""
    if not options.gauss_seidel:
        return compute_leading_bases(
            projector.build_data_matrices(data, old, options.use_float32), get_ranks(old)
        )
    bases = list(old)
    for mode, projected_data in enumerate(
        iter_projections(_select_input_data(data, projector, options.use_float32), bases)
    ):
        data_matrix = projector.build_data_matrix(data, projected_data, bases, mode)
        bases[mode] = compute_singular_pairs(stack_rows(data_matrix), old[mode].shape[1]).vectors
    return bases
