import math
import warnings
from functools import partial

import numpy as np
import pytest
from scipy.stats import chi2

import mfm_sim as m
from mfm_sim.estimators.sequential_test import simulate_acceptance_rate

ACCEPTANCE_THRESHOLD = 0.99 - 300**-0.25


run_published_test = partial(m.sequential_test, robust=False)


def draw_data(seed=0, **settings):
    model = m.GeneralModel(**{"p": 40, "q": 20, "T": 30, "loadings": "uniform"} | settings)
    return model.sample(np.random.default_rng(seed), m.Gaussian()).X


def simulate_reference_rate(rng, damped_eigenvalue, is_first, repeat_count=300):
    draws = math.sqrt(math.expm1(damped_eigenvalue)) * rng.standard_normal(
        (repeat_count, 300 if is_first else 150)
    )
    psi = 0
    for u, weight in zip([-2.4, -0.7, 0.7, 2.4], [0.05, 0.45, 0.45, 0.05], strict=True):
        psi += weight * (2 / math.sqrt(300) * ((draws <= u) - 0.5).sum(axis=1)) ** 2
    return np.mean(psi <= chi2.ppf(0.99, 1))


def select_reference_row_rank(X, variant, rng):
    """Return the rank, the eigenvalues, and the minimum distance of a rate from the threshold."""
    (T, p, q), min_margin = X.shape, 1
    if variant > 1:
        projection_rank, _, min_margin = (
            (8, None, 1) if variant == 2 else select_reference_row_rank(X.mT, 1, rng)
        )
        X = X @ np.linalg.eigh(sum(x.T @ x for x in X))[1][:, -max(1, projection_rank) :]
    values = np.linalg.eigvalsh(sum(x @ x.T for x in X))[::-1]
    values, delta = values / values.mean(), 0.01 + max(0, 1 - math.log(q * T) / (2 * math.log(p)))
    for j in range(8):
        acceptance_rate = simulate_reference_rate(rng, p**-delta * values[j], j == 0)
        min_margin = min(min_margin, abs(acceptance_rate - ACCEPTANCE_THRESHOLD))
        if acceptance_rate < ACCEPTANCE_THRESHOLD:
            return j, values[:8], min_margin
    return 8, values[:8], min_margin


@pytest.mark.parametrize(
    ("damped_eigenvalue", "is_first"), [(3.2, True), (3.6, True), (5, True), (2, False), (2.3, False)]
)
def test_acceptance_rate_matches_reference(damped_eigenvalue, is_first):
    """One multinomial draw replaces the normal draws of the reference."""
    rng = np.random.default_rng(0)
    expected = simulate_reference_rate(rng, damped_eigenvalue, is_first, 9000)
    actual = np.mean([simulate_acceptance_rate(rng, damped_eigenvalue, is_first, 0.01) for _ in range(30)])
    assert 0.05 < expected < 0.99
    assert actual == pytest.approx(expected, abs=4 * math.sqrt(2 * 0.25 / 9000))


@pytest.mark.parametrize("variant", [1, 2, 3])
def test_ranks_match_reference(variant):
    """Cases within 0.12 of the threshold are skipped, because their result is random."""
    selected_ranks, rng = [], np.random.default_rng(0)
    for seed, (p0, q0) in enumerate([(0, 0), (1, 1), (1, 3), (3, 1), (3, 3), (2, 2)] * 2):
        X = draw_data(seed, p0=p0, q0=q0)
        selection = run_published_test(X, 8, variant)
        for mode_data, rank, ratios in zip((X, X.mT), selection.n_factors, selection.ratios, strict=True):
            expected, values, min_margin = select_reference_row_rank(mode_data, variant, rng)
            if min_margin > 0.12:
                np.testing.assert_allclose(ratios, values, rtol=1e-9)
                assert rank == expected
                selected_ranks.append(rank)
    assert len(selected_ranks) >= 15
    assert set(selected_ranks) >= {0, 1, 3}


def test_random_state_controls_borderline_case():
    cases = (draw_data(p0=1, q0=1, noise_scale=scale) for scale in np.geomspace(0.5, 2, 200))
    X = next(X for X in cases if run_published_test(X, variant=1).n_factors[0] == 0)
    selected_ranks = [
        [run_published_test(X, variant=1, random_state=seed).n_factors for seed in range(20)] for _ in "ab"
    ]
    assert selected_ranks[0] == selected_ranks[1]
    assert len(set(selected_ranks[0])) > 1


def test_noiseless_ranks_scale_invariant():
    X = draw_data(p0=2, q0=1, noise_scale=0)
    assert {run_published_test(X * scale).n_factors for scale in (1e-200, 1, 1e200)} == {(2, 1)}


def test_short_mode_ranks():
    assert m.sequential_test(draw_data(q=3, p0=1, q0=1, noise_scale=0.01)).n_factors == (1, 1)
    assert run_published_test(draw_data(q=3, p0=1, q0=1, noise_scale=0.01)).n_factors == (1, 0)
    with warnings.catch_warnings(action="error"):
        assert run_published_test(draw_data(q=1, p0=2, q0=1, T=900, noise_scale=0.1)).n_factors == (2, 1)


@pytest.mark.parametrize(
    ("settings", "pattern"),
    [
        ({"X": np.zeros((9, 9, 9))}, "nonzero"),
        ({"X": np.full((9, 9, 9), np.nan)}, "NaN"),
        ({"X": np.ones((9, 9, 9, 9))}, r"\(T, p, q\).*\(9, 9, 9, 9\)"),
        ({"r_max": 20}, "^r_max.* 20"),
        ({"variant": 4}, "^variant.* 4"),
        ({"alpha": 0}, "^alpha.* 0"),
        ({"random_state": "a"}, "^random_state.*'a'"),
    ],
)
def test_invalid_input_rejected(settings, pattern):
    with pytest.raises(m.InputError, match=pattern):
        run_published_test(**{"X": draw_data()} | settings)
