"""Anderson acceleration of fixed-point iterations on orthonormal bases and their core tensors."""

from collections.abc import Sequence

import numpy as np

from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import expand_cores, get_ranks

_HISTORY_LENGTH = 5
# Below this step size the iteration is nearly linear and the squared step is negligible. Extrapolating a
# larger step could lead to another fixed point.
_MAX_STEP = 1e-2


def _concatenate_flat(arrays: Sequence[Array]) -> Array:
    return np.concatenate([array.ravel() for array in arrays])


def _split_like(flat: Array, templates: Sequence[Array]) -> list[Array]:
    arrays = []
    for template in templates:
        arrays.append(flat[: template.size].reshape(template.shape))
        flat = flat[template.size :]
    return arrays


def _reorthonormalize_basis(basis: Array) -> Array:
    """Apply one Newton-Schulz step, which squares the deviation from orthonormality."""
    return 1.5 * basis - 0.5 * basis @ (basis.T @ basis)


class AndersonAccelerator:
    """Combines the most recent iterates, with the weights that minimise the norm of their combined step."""

    def __init__(self) -> None:
        self._steps: list[Array] = []
        self._iterates: list[Array] = []

    def __call__(self, old: Sequence[Array], new: Sequence[Array], cores: Array) -> Sequence[Array]:
        """Return the extrapolated bases and cores, after an iteration from `old` to `new` with `cores`."""
        # An iteration may rotate a basis within its span, so align the result with `old`.
        rotations = [basis.T @ old_basis for basis, old_basis in zip(new, old, strict=True)]
        aligned = [
            _reorthonormalize_basis(basis @ rotation) for basis, rotation in zip(new, rotations, strict=True)
        ]
        step = _concatenate_flat(aligned) - _concatenate_flat(old)
        is_small = step @ step < _MAX_STEP**2 * sum(get_ranks(new))
        if not is_small or (self._steps and step @ step > self._steps[-1] @ self._steps[-1]):
            self._steps, self._iterates = [], []
        if not is_small:
            return (*new, cores)
        iterate = (
            *aligned,
            expand_cores(cores, *(_reorthonormalize_basis(rotation).T for rotation in rotations)),
        )
        self._steps = [*self._steps[1 - _HISTORY_LENGTH :], step]
        self._iterates = [*self._iterates[1 - _HISTORY_LENGTH :], _concatenate_flat(iterate)]
        correction = self._compute_correction()
        # Extrapolating against the step leads at best to an unstable fixed point.
        if correction[: len(step)] @ step <= 0:
            return iterate
        *bases, cores = _split_like(self._iterates[-1] + correction, iterate)
        return (*map(_reorthonormalize_basis, bases), cores)

    def _compute_correction(self) -> Array:
        """Return the weighted combination of the iterates minus the last iterate."""
        steps, iterates = np.array(self._steps), np.array(self._iterates)
        weights = np.linalg.lstsq((steps[-1] - steps[:-1]).T, steps[-1], rcond=1e-6)[0]
        return weights @ (iterates[:-1] - iterates[-1])
