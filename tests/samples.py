"""Data and estimators that several test files use."""

from unittest import mock

import numpy as np

import mfm_sim as m
from mfm_sim.estimators._iteration import StoppingCriterion

NOISES = {
    "gaussian": m.Gaussian(),
    "t3": m.StudentT(3),
    "t1": m.StudentT(1),
    "stable": m.Stable(),
    "skewed_t3": m.SkewedT(),
}
ESTIMATORS = {
    "mpca_op": lambda k, **more: m.MPCA(k, "operator", **more),
    "mpca_f": m.MPCA,
    "2d2_pca": lambda k, **more: m.AlphaPCA(k, -1, **more),
    "alpha_pca": lambda k, **more: m.AlphaPCA(k, 0.5, **more),
    "pe": m.PE,
    "rmfa": m.RMFA,
    "ihr": m.IHR,
    "mrts": m.MRTS,
    "autocov": m.AutoCov,
    "itopup": lambda k, **more: m.AutoCov(k, iterate=True, **more),
    "itipup": lambda k, **more: m.AutoCov(k, method="tipup", iterate=True, **more),
    "huber_pe": m.HuberPE,
    "pairwise_pca": m.PairwisePCA,
}


def draw_paper_sample(noise="t3", seed=0, **settings):
    settings = {"p": 16, "q": 14, "T": 30, "p0": 3, "q0": 2, "noise_scale": 0.4} | settings
    return m.PaperModel(**settings).sample(np.random.default_rng(seed), NOISES[noise])


def fit_without_acceleration(model, X):
    """Fit without acceleration, so that the model stops at the same iteration as its reference version."""
    with mock.patch.object(StoppingCriterion, "allows_acceleration", False):
        return model.fit(X)


def get_loadings(model):
    return model.row_loadings_, model.col_loadings_


def compute_max_distance(first, second):
    """The larger distance between two pairs of loadings."""
    return max(m.subspace_distance(a, b) for a, b in zip(first, second, strict=True))


def draw_persistent_sample(seed=0, **settings):
    """Factors of shape (2, 3) that are worth forecasting."""
    return draw_paper_sample(
        "gaussian",
        seed,
        **{"T": 201, "p0": 2, "q0": 3, "phi": 0.8, "psi": 0, "noise_scale": 1, "gamma": 1} | settings,
    )


def draw_tensor_sample(dims, ranks, T=30, noise_scale=0.5, phi=0.7, seed=0):
    """X and its loadings: normal loadings, autoregressive normal factors and t3 noise."""
    rng = np.random.default_rng(seed)
    truth = [rng.standard_normal(shape) for shape in zip(dims, ranks, strict=True)]
    X = rng.standard_normal((T, *ranks))
    for t in range(1, T):
        X[t] = phi * X[t - 1] + np.sqrt(1 - phi**2) * X[t]
    for loadings in truth:
        X = np.tensordot(X, loadings, (1, 1))
    return X + noise_scale * rng.standard_t(3, X.shape), truth
