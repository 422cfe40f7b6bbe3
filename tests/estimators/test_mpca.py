import pickle
import warnings

import numpy as np
import pytest

import mfm_sim as m
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators.mpca import TieWarning
from mfm_sim.estimators.rank_selection import Selection, iterate_selection
from tests.reference import estimators
from tests.samples import ESTIMATORS, compute_max_distance, draw_paper_sample, get_loadings

parametrize_norms = pytest.mark.parametrize("norm", ["operator", "frobenius"])


@parametrize_norms
def test_period_scale_invariance(norm):
    X = draw_paper_sample().X
    sizes = np.logspace(-200, 200, len(X))[:, None, None]
    assert (
        compute_max_distance(
            get_loadings(m.MPCA((3, 2), norm).fit(X * sizes)), get_loadings(m.MPCA((3, 2), norm).fit(X))
        )
        < 1e-9
    )


@parametrize_norms
def test_zero_observations_ignored(norm):
    X = draw_paper_sample().X
    padded = np.concatenate([X, np.zeros_like(X)])
    assert (
        compute_max_distance(
            get_loadings(m.MPCA("auto", norm).fit(padded)), get_loadings(m.MPCA("auto", norm).fit(X))
        )
        < 1e-9
    )


@pytest.mark.parametrize("q", [6, 14])
def test_rank_one_observation_contribution(q):
    X, rng = draw_paper_sample(q=q).X, np.random.default_rng(0)
    u, v = rng.standard_normal((16, 1)), rng.standard_normal((q, 1))
    rows, cols = estimators.sum_period_projectors(X, 2)
    expected = estimators.compute_leading_bases(
        (rows + 9 * estimators.compute_projector(u), cols + 9 * estimators.compute_projector(v)), (3, 2)
    )
    assert (
        compute_max_distance(get_loadings(m.MPCA((3, 2), "operator").fit([*X, *[u @ v.T] * 9])), expected)
        < 1e-9
    )


def test_shared_cache_preserves_results():
    X = draw_paper_sample().X
    data = Observations(X)
    for selector in (m.mer_f, m.iter_er, m.huber_er):
        assert np.array_equal(selector(data, 6).row_ratios, selector(X, 6).row_ratios)
    for make_estimator in ESTIMATORS.values():
        assert np.array_equal(
            make_estimator((3, 2)).fit(data).row_loadings_, make_estimator((3, 2)).fit(X).row_loadings_
        )


def test_selection_cycle_returns_largest():
    transitions, calls = {(5, 5): (2, 3), (2, 3): (3, 3), (3, 3): (1, 2), (1, 2): (2, 3)}, []

    def select_next_ranks(pair):
        calls.append(pair)
        return Selection(transitions[pair], (np.ones(1), np.ones(1)))

    selection = iterate_selection(select_next_ranks, (5, 5))
    assert (selection.n_factors, selection.converged, len(calls)) == ((3, 3), False, 4)


@pytest.mark.parametrize("name", ["mpca_op", "2d2_pca", "alpha_pca"])
@pytest.mark.parametrize(("level", "scale"), [(0, 1), (1e4, 1), (1, 1e150), (1, 1e-150)])
def test_partial_fit_matches_batch(name, level, scale):
    """The pickled state must not grow with the number of periods."""
    X = (draw_paper_sample(T=200).X + level) * scale
    incremental_model, sizes = ESTIMATORS[name]((3, 2)), []
    for batch in np.split(X, [1, 2, 30, 31, 100]):
        sizes.append(len(pickle.dumps(incremental_model.partial_fit(batch))))
    batch_loadings = get_loadings(ESTIMATORS[name]((3, 2)).fit(X))
    assert compute_max_distance(get_loadings(incremental_model), batch_loadings) < 1e-8
    assert sizes[-1] < sizes[2] + 100
    assert (
        compute_max_distance(
            get_loadings(ESTIMATORS[name]((3, 2)).fit(X[:50]).partial_fit(X[50:])), batch_loadings
        )
        < 1e-8
    )
    assert (
        compute_max_distance(get_loadings(incremental_model.fit(X[:9]).partial_fit(X[9:])), batch_loadings)
        < 1e-8
    )


def test_unsupported_partial_fit_rejected():
    X = draw_paper_sample().X
    assert not hasattr(m.MPCA((3, 2)), "partial_fit")
    with pytest.raises(m.InputError, match="n_factors"):
        m.AlphaPCA().partial_fit(X)
    with pytest.raises(m.InputError, match="shape"):
        m.AlphaPCA((3, 2)).partial_fit(X).partial_fit(X.mT)


def draw_sparse_counts():
    return np.random.default_rng(0).poisson(0.02, (80, 20, 15)).astype(float)


@pytest.mark.parametrize(
    "method", [m.MPCA((2, 2), "operator").fit, m.MPCA((2, 2), "operator").partial_fit, m.mer_op, m.mer_f]
)
def test_tied_singular_values_warn(method):
    """The second call warns too, although it uses cached decompositions."""
    data = Observations(draw_sparse_counts())
    for _ in range(2):
        with pytest.warns(TieWarning, match="tied singular values"):
            method(data)


def test_no_false_tie_warnings():
    rank_one, outlier, tied_within_subspace = np.zeros((3, 20, 15))
    rank_one[0, 0] = 1
    outlier[range(3), range(3)] = 1e10, 2, 1
    tied_within_subspace[range(3), range(3)] = 2, 2, 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        m.MPCA((2, 2), "operator").fit([rank_one, outlier, tied_within_subspace])
    assert not caught


def test_tie_alert_reported_once():
    """`center=False` keeps the ties, which centring would remove."""
    result = m.fit_series(draw_sparse_counts(), method="mpca_op", n_factors=(2, 2), center=False)
    assert sum("tied singular values" in alert for alert in result.alerts) == 1


def test_mer_f_propagates_nonconvergence():
    X = draw_paper_sample().X
    assert m.mer_f(X).converged
    assert not m.mer_f(X, tol=1e-12, max_iter=1).converged
