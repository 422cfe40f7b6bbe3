"""Plug-ins that return the arguments they received."""

import numpy as np

TOLERANCES, ITERATION_LIMITS = [1e-6, 1e-2, 0.5], [100, 7, 3]


def spy_noise(rng, size, df=5, alpha=1.5):
    return np.resize([df, alpha], size).astype(float)


def spy_model(rng, noise, p=30, q=10, T=8, phi=0.5, noise_scale=2.0):
    received = [p, q, phi, noise_scale, *noise.sample(rng, (2,))]
    return {"X": rng.normal(size=(T, p, q)), "received": np.array(received)}


def spy_estimator(X, n_factors, received, tol=0.5, max_iter=7):
    names = ["dgp_p", "dgp_q", "dgp_phi", "dgp_noise_scale", "noise_df", "noise_alpha"]
    return dict(zip(names, received, strict=True)) | {"estimator_tol": tol, "estimator_max_iter": max_iter}


def spy_selector(X, r_max, tol=0.5, max_iter=7):
    """Encode `tol` and `max_iter` as 1-based indices, since a selector returns only factor numbers."""
    return 1 + TOLERANCES.index(tol), 1 + ITERATION_LIMITS.index(max_iter)


def spy_metric(sample, estimate, level=0.5):
    return level
