"""Models and methods for the cases of the reference study. Each depends only on its arguments."""

import numpy as np


def expand_core(core, loadings):
    for mode_loadings in loadings:
        core = np.tensordot(core, mode_loadings, (1, 1))
    return core


def compute_leading_vectors(X, n_factors):
    ranks = [1 + (X.flat[1] > 0)] * (X.ndim - 1) if isinstance(n_factors, str) else n_factors
    unfolded = (np.moveaxis(X, mode, 0).reshape(X.shape[mode], -1) for mode in range(1, X.ndim))
    return [np.linalg.eigh(Y @ Y.T)[1][:, ::-1][:, :rank] for Y, rank in zip(unfolded, ranks, strict=True)]


def draw_model(rng, noise, dims, ranks, T, truth, noise_scale, level_size=0, missing=0, break_at=None):
    loadings = [rng.normal(size=shape) for shape in zip(dims, ranks, strict=True)]
    core = factors = rng.normal(size=(T, *ranks))
    if truth == "cp":
        factors, core = rng.normal(size=(T, ranks[0])), np.zeros_like(core)
        core[:, *[np.arange(ranks[0])] * len(dims)] = factors
    signal = expand_core(core, loadings) + level_size * rng.normal(size=dims)
    X = np.where(
        rng.random(signal.shape) < missing, np.nan, signal + noise_scale * noise.sample(rng, signal.shape)
    )
    full_truth = {"loadings": loadings, "F": factors}
    entries_by_truth = {
        "none": {},
        "loadings": {"loadings": loadings},
        "signal": {"signal": signal},
        "cp": full_truth,
    }
    return (
        {"X": X}
        | entries_by_truth.get(truth, full_truth | {"signal": signal})
        | ({"break_at": break_at} if break_at else {})
    )


def draw_standard_ranks(rng, noise, p, q, T, p0, q0, truth, noise_scale):
    return draw_model(rng, noise, [p, q], [p0, q0], T, truth, noise_scale)


def draw_custom_ranks(rng, noise, p, q, T, truth, noise_scale, k1=2, k2=2):
    """The ranks are named `k1` and `k2` instead of `p0` and `q0`, so they are unknown to the study."""
    return draw_model(rng, noise, [p, q], [k1, k2], T, truth, noise_scale)


def select_by_corner(X, r_max):
    return [int(np.digitize(value, [-0.7, 0.3])) for value in X.flat[: X.ndim - 1]]


def fit_loadings(X, n_factors):
    return {"loadings": [3 * mode_loadings for mode_loadings in compute_leading_vectors(X, n_factors)]}


def fit_nonzero_ranks(X, n_factors):
    if not isinstance(n_factors, str) and 0 in n_factors:
        raise ValueError(f"n_factors must be positive, got {n_factors}")
    return fit_loadings(X, n_factors)


def fit_first_mode(X, n_factors):
    return {"loadings": [compute_leading_vectors(X, n_factors)[0], *[None] * (X.ndim - 2)]}


def fit_oracle(X, n_factors, true_R):
    projected = np.einsum("ij,tj...->ti...", true_R @ np.linalg.pinv(true_R), X)
    return fit_loadings(projected + X / 10, n_factors)


def fit_shrunk(X, n_factors, offset=0):
    loadings = compute_leading_vectors(X + offset, n_factors)
    core = expand_core(X, [mode_loadings.T for mode_loadings in loadings])
    return {
        "loadings": [2 * mode_loadings for mode_loadings in loadings],
        "F": 0.9 * core / 2 ** len(loadings),
    }


def fit_diagonal(X, n_factors):
    estimate = fit_shrunk(X, n_factors)
    if len(ranks := set(estimate["F"].shape[1:])) == 1:
        estimate["F"] = estimate["F"][:, *[np.arange(ranks.pop())] * (X.ndim - 1)]
    return estimate


def fit_moving_average(X, n_factors):
    return {"fitted": (X + np.roll(X, 1, axis=0)) / 2, "error": X.mean()}


def return_scalars(X, n_factors):
    has_factors = isinstance(n_factors, str) or min(n_factors) > 0
    return {"p_value": 0.01 if has_factors and X.flat[2] > -0.5 else 0.9, "error": float(X.flat[3] > 0)}


def fit_unreliably(X, n_factors):
    """Depending on `X`, raise, omit `error`, return None for it, or return all entries."""
    if X.flat[4] > 1.5:
        raise ValueError("simulated failure: X.flat[4] > 1.5")
    if X.flat[5] > 0.5:
        return {"size": X.std()} | ({"error": None} if X.flat[6] > 0 else {})
    return fit_loadings(X, n_factors) | {"size": X.std(), "error": np.round(X.flat[7])}


def detect_exceedance(X, n_factors, window=8):
    alarm_indices = window + np.flatnonzero(np.abs(X[window:].reshape(len(X) - window, -1)[:, 0]) > 2.5)
    no_alarm_entries = [{"alarm_at": value} for value in (None, -1, np.inf)] + [{}]
    return {"size": X.std()} | (
        {"alarm_at": alarm_indices[0]}
        if len(alarm_indices)
        else no_alarm_entries[int(abs(X.flat[0]) * 99) % 4]
    )


detect_exceedance.sees_only_past = detect_exceedance.allows_zero_factors = True


class LevelEstimator:
    allows_missing = True

    def __init__(self, n_factors):
        self.n_factors = n_factors

    def fit(self, X):
        self.level_ = np.nanmedian(X, axis=0)
        estimate = fit_shrunk(np.nan_to_num(X - self.level_), self.n_factors)
        self.loadings_, self.extras_ = estimate["loadings"], {"F": estimate["F"]}
        return self
