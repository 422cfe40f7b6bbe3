"""Varimax rotation."""

from itertools import combinations

import numpy as np

from mfm_sim.linalg.arrays import Array


def compute_varimax_rotation(loadings: Array, tol: float = 1e-10, max_iter: int = 1000) -> Array:
    """Return the orthogonal (k, k) varimax rotation of `loadings` (n, k), without Kaiser normalisation.

    Rotated columns are ordered by the centroid of their squared entries along the n rows, last first, and
    signed so that their sum of cubes is positive. Plane rotations have a closed-form optimal angle, so unlike
    gradient steps they cannot stall at a symmetric initial value.
    """
    size, rank = loadings.shape
    rotation = np.eye(rank)
    for _ in range(max_iter):
        max_angle = 0.0
        for pair in combinations(range(rank), 2):
            squared = (loadings @ rotation[:, pair] @ [1, 1j]) ** 2
            contrast = (squared**2).sum() - squared.sum() ** 2 / size
            angle = np.angle(contrast) / 4 if abs(contrast) > tol * (abs(squared) ** 2).sum() else 0.0
            rotation[:, pair] @= [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
            max_angle = max(max_angle, abs(angle))
        if max_angle < tol:
            break
    rotated = loadings @ rotation
    rotation *= np.where((rotated**3).sum(axis=0) < 0, -1.0, 1.0)
    position = np.arange(size) @ rotated**2 / (rotated**2).sum(axis=0)
    return rotation[:, np.argsort(-position, kind="stable")]
