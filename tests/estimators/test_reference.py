"""Compare each fast path with its reference implementation."""

from functools import partial

import numpy as np
import pytest

import mfm_sim as m
from tests.reference import estimators
from tests.samples import (
    ESTIMATORS,
    NOISES,
    compute_max_distance,
    draw_paper_sample,
    fit_without_acceleration,
    get_loadings,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
REFERENCE_ESTIMATORS = {
    "mpca_op": estimators.mpca_op,
    "mpca_f": estimators.mpca_f,
    "2d2_pca": partial(estimators.alpha_pca, alpha=-1),
    "alpha_pca": partial(estimators.alpha_pca, alpha=0.5),
    "pe": estimators.pe,
    "rmfa": estimators.fit_rmfa,
    "ihr": estimators.fit_ihr,
    "mrts": estimators.fit_mrts,
    "autocov": estimators.fit_autocov,
    "huber_pe": estimators.fit_huber_pe,
    "pairwise_pca": estimators.fit_pairwise_pca,
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("name", REFERENCE_ESTIMATORS)
@pytest.mark.parametrize(("p", "q", "k"), [(20, 15, (3, 2)), (7, 18, (2, 2))])
def test_estimator_matches_reference(name, noise, p, q, k):
    X = draw_paper_sample(noise, p=p, q=q, p0=k[0], q0=k[1], noise_scale=0.7).X
    unaccelerated, expected = (
        fit_without_acceleration(ESTIMATORS[name](k), X),
        REFERENCE_ESTIMATORS[name](X, k),
    )
    assert compute_max_distance(get_loadings(unaccelerated), expected) < 1e-6
    assert (
        compute_max_distance(get_loadings(ESTIMATORS[name](k).fit(X)), expected) < 1e-5
        or not unaccelerated.converged_
    )


def test_pe_converges_despite_cycles():
    cycle_count = 0
    for seed in range(12):
        X = draw_paper_sample("t1", seed, noise_scale=2).X

        def update_loadings(R, C, X=X):
            return estimators.compute_leading_bases(estimators.compute_projected_moments(X, R, C), (3, 2))

        last_iterate = estimators.iterate_to_convergence(update_loadings, *estimators.alpha_pca(X, (3, 2), 0))
        if compute_max_distance(last_iterate, update_loadings(*last_iterate)) > 0.1:
            cycle_count += 1
            loadings = get_loadings(m.PE((3, 2)).fit(X))
            assert compute_max_distance(loadings, update_loadings(*loadings)) < 1e-5
            assert compute_max_distance(loadings, estimators.pe(X, (3, 2))) < 1e-6
    assert cycle_count


def test_bracketed_medians_match_reference():
    """The matrices are large enough for HuberPE to use bracketed medians."""
    X = draw_paper_sample(p=45, q=40, T=30).X
    assert (
        compute_max_distance(get_loadings(m.HuberPE((3, 2)).fit(X)), estimators.fit_huber_pe(X, (3, 2)))
        < 1e-6
    )


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("scale", [0.5, 1.5])
def test_selectors_match_reference(noise, scale):
    X = draw_paper_sample(noise, noise_scale=scale).X
    for name in ("mer_op", "mer_f", "iter_er", "iter_er_yu"):
        assert getattr(m, name)(X, 6).n_factors == getattr(estimators, name)(X, 6), name
    assert m.alpha_er(X, 6, -1).n_factors == estimators.alpha_er(X, 6, -1)
    assert m.mker(X, 6).n_factors == estimators.select_ranks(estimators.compute_kendall_matrices(X), 6)


@pytest.mark.parametrize("length", [25, 90])  # covers both summation algorithms
def test_multi_lag_autocov_matches_reference(length):
    X = draw_paper_sample(p=6, q=5, T=length, phi=0.8).X
    assert (
        compute_max_distance(
            get_loadings(m.AutoCov((3, 2), lags=3).fit(X)), estimators.fit_autocov(X, (3, 2), 3)
        )
        < 1e-8
    )


def test_vector_mpca_matches_normalized_pca():
    X = draw_paper_sample(q=1, q0=1).X
    directions = X[:, :, 0] / np.linalg.norm(X, axis=1)
    for norm in ("operator", "frobenius"):
        assert (
            m.subspace_distance(m.MPCA((3, 1), norm).fit(X).row_loadings_, np.linalg.svd(directions).Vh[:3].T)
            < 1e-8
        )


@pytest.mark.parametrize("size", [1e5, 1e7, 1e9])
def test_mpca_precision_with_outliers(size):
    X = draw_paper_sample().X
    X[np.arange(len(X)), np.arange(len(X)) % 16, np.arange(len(X)) % 14] += size
    assert (
        compute_max_distance(
            get_loadings(m.MPCA((3, 2), "operator").fit(X)), estimators.fit_mpca_op_by_svd(X, (3, 2))
        )
        < 1e-6
    )


def test_alpha_pca_precision_with_outlier():
    X = draw_paper_sample().X
    X[3, 4, 5] = 1e10
    exact = np.linalg.svd(np.hstack(X)).U[:, :3], np.linalg.svd(np.vstack(X)).Vh[:2].T
    assert compute_max_distance(get_loadings(m.AlphaPCA((3, 2)).fit(X)), exact) < 1e-6


@pytest.mark.parametrize("name", ["2d2_pca", "mrts"])
def test_large_level_avoids_cancellation(name):
    X = draw_paper_sample().X
    assert (
        compute_max_distance(
            get_loadings(ESTIMATORS[name]((3, 2)).fit(X + 1e8)), REFERENCE_ESTIMATORS[name](X, (3, 2))
        )
        < 1e-6
    )


@pytest.mark.parametrize("case", ["equal", "close", "two clusters", "huge", "huge and tiny"])
def test_mrts_avoids_cancellation(case):
    X = draw_paper_sample().X
    if case == "equal":
        X[1:6] = X[0]
    elif case == "close":
        X[10:20] = X[0] + 1e-9 * X[10:20]
    elif case == "two clusters":
        X[::2] += 1e9
    else:
        X[:3] *= 1e150
        X[20:] *= 1e-150 if case == "huge and tiny" else 1
    assert compute_max_distance(get_loadings(m.MRTS((3, 2)).fit(X)), estimators.fit_mrts(X, (3, 2))) < 1e-6
