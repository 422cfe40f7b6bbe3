"""One replication on observed data: a fold, and each method's errors on its held-out periods."""

import numpy as np

from mfm_sim.estimators._input import Observations
from mfm_sim.fitting.holdout import Split
from mfm_sim.fitting.validation import BASELINES
from mfm_sim.planning.study import Method, Scenario
from mfm_sim.plugins.component import Component, load_builtin_code
from mfm_sim.runner.fitting import Seeds, fit_method, resolve_n_factors
from mfm_sim.runner.scoring import Score


def generate_data(scenario: Scenario, fold: int, seeds: Seeds) -> tuple[Split, list[str]]:
    """Return the split of `fold` and an empty list of hashes, since no user code is involved."""
    model = load_builtin_code(scenario.model)
    with np.errstate(all="ignore"):
        return model.function(**model.arguments).split(fold, np.random.default_rng(seeds.data)), []


def _can_impute(method: Component) -> bool:
    can_reconstruct = {"transform", "inverse_transform"} <= (method.interface.attribute_names or set())
    return method.traits.allows_missing and can_reconstruct


def score_method(scenario: Scenario, method: Method, split: Split, data: Observations, seeds: Seeds) -> Score:
    if method.component.target in BASELINES.values():
        baseline, converged = load_builtin_code(method.component).function, True
        predicted, seconds = data.time_call(lambda: baseline(split, split.n_factors))
    else:
        can_impute = not split.horizon and _can_impute(method.component)
        visible = Observations(split.masked_test) if can_impute else None
        fit = fit_method(
            method, data, resolve_n_factors(method, data, split.n_factors, seeds), seeds, visible
        )
        loadings, seconds, converged = fit.validate_loadings(), fit.seconds, fit.converged
        predicted = (
            split.predict_from_loadings(*loadings) if fit.factors is None else fit.compute_fitted_values()
        )
    periods = {name: errors.tolist() for name, errors in split.compute_errors(predicted).items()}
    return Score({"seconds": seconds}, converged, periods=periods)
