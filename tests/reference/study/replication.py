"""Reference implementation of one replication: sample, center, select ranks, fit and score."""

import numpy as np

import mfm_sim
from mfm_sim.plugins.seeding import make_seed_sequence
from tests.reference.study import duplicate_plugins, plugins
from tests.reference.study.cases import WINDOW
from tests.reference.study.planning import MONITORS, ORACLE, get_name, get_ranks
from tests.reference.study.plugins import expand_core

BUILT_IN = {"pe": mfm_sim.PE, "adaptive_pe": mfm_sim.AdaptivePE, "pairwise_pca": mfm_sim.PairwisePCA}
MISSING_VALUE_METHODS = ("adaptive_pe", "pairwise_pca", "LevelEstimator")
DISTANCES = ["row_distance", "col_distance", "distance_3"]


def draw_sample(model, rng):
    """Return the data and the available ground truth, under the keys that a plug-in uses."""
    settings = {key: value for key, value in model.items() if key not in ("name", "p0", "q0")}
    if model["name"] == "plugins.py:draw_standard_ranks":
        settings["p0"], settings["q0"] = get_ranks(model)
    if model["name"] != "general":
        truth = getattr(plugins, get_name(model["name"]))(rng, mfm_sim.Gaussian(), **settings)
    else:
        sample = mfm_sim.GeneralModel(**settings).sample(rng, mfm_sim.Gaussian())
        truth = {"X": sample.X, "loadings": sample.loadings, "F": sample.factors, **sample.extras}
    if "F" in truth:
        truth["common"] = compute_common_component(truth["F"], truth["loadings"])
    return truth


def compute_common_component(F, loadings):
    if F.ndim == 2:  # the diagonal of a CP model
        return np.einsum("tr,ir,jr->tij" if len(loadings) == 2 else "tr,ir,jr,kr->tijk", F, *loadings)
    return expand_core(F, loadings)


def compute_projector(loadings):
    return loadings @ np.linalg.pinv(loadings)


def compute_level(X, center):
    observed_values = np.where(np.isnan(X).all(axis=0), 0, X)
    return {
        "none": 0.0,
        "mean": np.nanmean(observed_values, axis=0),
        "median": np.nanmedian(observed_values, axis=0),
    }[center]


def impute_means(X, from_past=False):
    means = (
        [compute_level(X[: t + 1], "mean") for t in range(len(X))] if from_past else compute_level(X, "mean")
    )
    return np.where(np.isnan(X), means, X)


def select_ranks(case, selector, X, random_state):
    r_max = case["r_max"]
    if selector == "cv":
        return mfm_sim.cv_factors(X, r_max, **case.get("selector", {}).get("cv", {})).n_factors
    if selector == "stp2":
        return mfm_sim.sequential_test(
            impute_means(X), r_max, random_state=random_state, robust=False
        ).n_factors
    if selector == "iter_er":
        return mfm_sim.iter_er(impute_means(X), r_max).n_factors
    module = plugins if selector.startswith("plugins.py") else duplicate_plugins
    return tuple(module.select_by_corner(impute_means(X), r_max))


def call_method(case, method, X, n_factors, random_state, truth):
    """Return the output of `method` as a dictionary."""
    name = method.name
    X = X if name in MISSING_VALUE_METHODS else impute_means(X, from_past=name in MONITORS)
    if name == "proj_wc":
        return {
            "alarm_at": mfm_sim.monitor(
                X, n_factors, WINDOW, "wc", random_state=random_state, robust=False
            ).alarm_at
        }
    if name in BUILT_IN:
        settings = {"max_iter": method.max_iter} if method.max_iter else {}
        model = BUILT_IN[name](n_factors, r_max=case["r_max"], **settings).fit(X)
        return {"loadings": model.loadings_, "F": model.transform(X), "level": getattr(model, "level_", None)}
    if name == "LevelEstimator":
        model = plugins.LevelEstimator(n_factors).fit(X)
        return {"loadings": model.loadings_, "level": model.level_, **model.extras_}
    estimate = getattr(plugins, name)(X, n_factors, *([truth["loadings"][0]] if name == ORACLE else []))
    if "F" not in estimate and all(A is not None for A in estimate.get("loadings", [None])):
        estimate["F"] = expand_core(X, [np.linalg.pinv(A) for A in estimate["loadings"]])
    return estimate


def fit_method(case, method, X, n_factors, random_state, truth):
    """Fit `method` to centered data, or to raw data if it estimates its own level."""
    name = method.name
    level = compute_level(X[:WINDOW] if name in MONITORS else X, case["center"])
    if method.rank_selector and 0 in n_factors and name in (*BUILT_IN, "fit_nonzero_ranks"):
        empty_loadings = [np.empty((size, 0)) for size in X.shape[1:]]
        return {
            "loadings": empty_loadings,
            "F": np.empty((len(X), *[0] * len(empty_loadings))),
            "level": level,
        }
    if name in ("adaptive_pe", "LevelEstimator"):
        return call_method(case, method, X, n_factors, random_state, truth)
    estimate = call_method(case, method, X - level, n_factors, random_state, truth) | {"level": level}
    return estimate | ({"fitted": estimate["fitted"] + level} if "fitted" in estimate else {})


def compute_rank_metrics(ranks, true_ranks):
    metrics = {f"rank_{mode}": rank for mode, rank in enumerate(ranks, 1) if rank is not None}
    if None not in ranks:
        under, exact = any(np.less(ranks, true_ranks)), tuple(ranks) == tuple(true_ranks)
        metrics |= {"exact": exact, "under": under, "over": not exact and not under}
    return metrics


def compute_mode_rank_metrics(ranks, true_ranks):
    metrics = compute_rank_metrics(ranks, true_ranks)
    for mode, (rank, true_rank) in enumerate(zip(ranks, true_ranks, strict=True), 1):
        if rank is not None:
            metrics |= {
                f"exact_{mode}": rank == true_rank,
                f"under_{mode}": rank < true_rank,
                f"over_{mode}": rank > true_rank,
            }
    return metrics


def compute_errors(estimate, truth):
    metrics, loadings, shape = {}, estimate.get("loadings", []), truth["X"].shape
    for name, A, B in zip(DISTANCES, loadings, truth.get("loadings", []), strict=False):
        if A is not None:
            k = max(np.linalg.matrix_rank(matrix) if matrix.size else 0 for matrix in (A, B))
            metrics[name] = (
                np.sqrt(max(0, 1 - np.trace(compute_projector(A) @ compute_projector(B)) / k)) if k else 0
            )
    fitted = estimate.get("fitted")
    if "F" in estimate:
        level = np.broadcast_to(0.0 if estimate["level"] is None else estimate["level"], (1, *shape[1:]))
        fitted = compute_common_component(estimate["F"], loadings) + level
        if "common" in truth:
            error = fitted - level + expand_core(level, map(compute_projector, loadings)) - truth["common"]
            metrics["mse"] = np.mean(error**2)
            if len(shape) == 3:
                metrics["opmax"] = np.linalg.norm(error, 2, axis=(1, 2)).max() / np.sqrt(error[0].size)
    if fitted is not None and (signal := truth.get("signal", truth.get("common"))) is not None:
        metrics["fitted_mse"] = np.mean((fitted - np.asarray(signal)) ** 2)
    return metrics


def extract_returned_metrics(name, estimate, truth):
    metrics = {key: estimate[key] for key in ("error", "size", "p_value") if estimate.get(key) is not None}
    if "p_value" in metrics:
        metrics["rejects"] = metrics["p_value"] <= 0.05
    if name in MONITORS:
        metrics["alarm"] = estimate.get("alarm_at") not in (None, -1, np.inf)
        if metrics["alarm"]:
            metrics["alarm_at"] = estimate["alarm_at"]
            if "break_at" in truth:
                metrics["delay"] = estimate["alarm_at"] + 1 - truth["break_at"]
    return metrics


def score_method(case, method, truth, random_state):
    """Return the metrics of `method`, or None if it failed."""
    X, true_ranks = truth["X"], get_ranks(case["dgp"])
    if method.rank_selector:
        n_factors = select_ranks(
            case, method.rank_selector, X - compute_level(X, case["center"]), random_state
        )
    else:
        n_factors = method.n_factors or true_ranks
    if method.is_selector:
        return compute_rank_metrics(n_factors, true_ranks)
    try:
        estimate = fit_method(case, method, X, n_factors, random_state, truth)
    except ValueError:
        return None
    metrics = compute_errors(estimate, truth) | extract_returned_metrics(method.name, estimate, truth)
    if method.rank_selector:
        metrics |= compute_mode_rank_metrics(n_factors, true_ranks)
    elif n_factors == "auto" and "loadings" in estimate:
        ranks = [None if A is None else A.shape[1] for A in estimate["loadings"]]
        metrics |= compute_mode_rank_metrics(ranks, true_ranks)
    return metrics


def run_replication(case, scenario, methods, identity, index):
    """Map each method to its metrics in replication `index`, or to None if it failed."""
    source = "common" if case["common_draws"] else identity
    rng = np.random.default_rng(make_seed_sequence(case["seed"], source, index, 0))
    truth = draw_sample(case["dgp"] | scenario._asdict(), rng)
    random_state = int(make_seed_sequence(case["seed"], source, index, 2).generate_state(1)[0] >> 1)
    return {method: score_method(case, method, truth, random_state) for method in methods}
