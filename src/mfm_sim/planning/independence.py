"""Detection of a model or noise that generates the same noise in every replication."""

from typing import Any

import numpy as np

from mfm_sim.adapters.dgp import compute_residuals
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, flatten_periods
from mfm_sim.planning.probing import draw_probe
from mfm_sim.planning.study import ScenarioPlan

_MIN_ENTRY_COUNT = 64  # Fewer draws from a discrete distribution may coincide by chance.
_MAX_BLOCK_SIZE = 300
_TOLERANCE = 1e-9


def make_reseeding_error(name: str) -> InputError:
    return InputError(
        f"{name} gives the same noise in different replications, so the standard errors would be wrong. The "
        "usual cause is reseeding, as by np.random.seed or set.seed, or a generator with a fixed seed. Draw "
        "the noise from the argument rng, or in R before any set.seed. If the noise is fixed on purpose, set "
        "the model's attribute has_fixed_noise to true"
    )


def _select_complete_block(*series: Array) -> list[Array]:
    """Return a block of periods by series that has no missing value in any of these arrays."""
    matrices = [flatten_periods(values[:_MAX_BLOCK_SIZE]) for values in series]
    is_complete = ~np.any([np.isnan(matrix).any(axis=0) for matrix in matrices], axis=0)
    return [matrix[:, np.flatnonzero(is_complete)[:_MAX_BLOCK_SIZE]] for matrix in matrices]


def _are_residuals_proportional(first: Array, second: Array, scale: float) -> bool:
    """Compare the residuals by their first differences over time, since series' levels may be fixed."""
    changes = np.array([np.diff(residuals, axis=0).ravel() for residuals in (first, second)])
    changes = changes[:, np.isfinite(changes).all(axis=0)]
    if np.count_nonzero(np.abs(changes) > _TOLERANCE * scale, axis=1).min() < _MIN_ENTRY_COUNT:
        return False
    directions = changes / np.abs(changes).max(axis=1, keepdims=True)
    return bool(np.allclose(directions[0], directions[1], rtol=0, atol=1e-7))


def _is_noise_cancelled(first: Array, second: Array) -> bool:
    """Return whether full-rank data have a low-rank difference, as happens if their noise is identical."""
    first, second = _select_complete_block(first, second)
    if first.size < _MIN_ENTRY_COUNT:
        return False
    tolerance = _TOLERANCE * np.median(np.abs(first))
    data_rank, difference_rank = (
        np.linalg.matrix_rank(block, tolerance) for block in (first, first - second)
    )
    return bool(data_rank == min(first.shape) and difference_rank < 0.9 * data_rank)


def _has_same_noise(first: Any, second: Any) -> bool:
    residuals, other_residuals = compute_residuals(first), compute_residuals(second)
    if residuals is None or other_residuals is None:
        return _is_noise_cancelled(first.X, second.X)
    return _are_residuals_proportional(residuals, other_residuals, float(np.nanmedian(np.abs(first.X))))


def check_independent_noise(plans: list[ScenarioPlan], time_limit: float | None) -> None:
    """Compare two draws in the smallest scenario of each model and noise pair with user-defined code."""
    scenarios = sorted((plan.scenario for plan in plans), key=lambda scenario: -scenario.entry_count)
    for scenario in {(scenario.model.name, scenario.noise.name): scenario for scenario in scenarios}.values():
        names = [component.name for component in (scenario.model, scenario.noise) if not component.is_builtin]
        if not names or scenario.model.traits.has_fixed_noise:
            continue
        first, second = (draw_probe(scenario, seed, time_limit) for seed in range(2))
        if first is not None and second is not None and _has_same_noise(first, second):
            raise make_reseeding_error(" with ".join(names))
