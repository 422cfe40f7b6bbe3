"""Functions for a worker process that runs any release of mfm_sim.

They use only the public API, and import the package only after `activate_release` has set its path.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any


def activate_release(source_directory: str) -> None:
    sys.path.insert(0, source_directory)
    warnings.simplefilter("ignore")
    assert str(import_module("mfm_sim").__file__).startswith(source_directory)


def _get_public_object(name: str) -> Any:
    return getattr(import_module("mfm_sim"), name)


def fit_samples(
    estimator_name: str, samples: Sequence[Any], n_factors: tuple[int, int]
) -> list[tuple[Any, bool]]:
    """Return the loadings and the convergence flag for each sample."""
    models = [_get_public_object(estimator_name)(n_factors).fit(X) for X in samples]
    return [((model.row_loadings_, model.col_loadings_), model.converged_) for model in models]


def run_methods(
    X: Any, n_factors: tuple[int, int], estimators: Sequence[str], selectors: Sequence[str]
) -> dict[str, Any]:
    selected_ranks = {name: _get_public_object(name)(X, 8).n_factors for name in selectors}
    return selected_ranks | {name: fit_samples(name, [X], n_factors)[0] for name in estimators}
