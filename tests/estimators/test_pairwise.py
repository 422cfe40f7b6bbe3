from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from mfm_sim.estimators.pairwise_pca import compute_pairwise_moment
from mfm_sim.linalg.least_squares import solve_observed_cores
from tests.reference import estimators
from tests.samples import compute_max_distance, get_loadings

R_RESULTS_DIRECTORY = Path(__file__).parents[1] / "fixtures/r_results"


def draw_sample(**settings):
    settings = {"T": 30, "ranks": 2, "missing": 0.3} | settings
    return m.GeneralModel(**settings).sample(np.random.default_rng(0), m.Gaussian())


def load_r_array(name):
    table = pd.read_csv(R_RESULTS_DIRECTORY / f"gaps2_{name}.csv").sort_values(["time", "i1", "i2"])
    return table["value"].to_numpy().reshape(-1, 12, 10)


def test_fit_matches_tensormiss():
    X, table = load_r_array("data"), pd.read_csv(R_RESULTS_DIRECTORY / "gaps2_loadings.csv")
    expected = [
        mode.pivot(index="index", columns="factor", values="value") for _, mode in table.groupby("mode")
    ]
    model = m.PairwisePCA((2, 3)).fit(X)
    assert compute_max_distance(get_loadings(model), expected) < 1e-6
    assert np.abs(model.inverse_transform(model.transform(X))[[0, -1]] - load_r_array("common")).max() < 1e-6
    assert m.pairwise_er(X, rescale=False).n_factors == (1, 2)


@pytest.mark.parametrize("dims", [[7], [7, 5], [5, 4, 3], [4, 3, 1, 2]])
def test_moments_and_cores_match_reference(dims):
    sample = draw_sample(dims=dims, missing=0.1)
    X = sample.X
    X[:15, 0] = X[15:, 1] = np.nan  # never observed in the same period
    for mode in range(len(dims)):
        np.testing.assert_allclose(
            compute_pairwise_moment(X, mode), estimators.compute_pairwise_moment(X, mode), atol=1e-10
        )
    assert compute_pairwise_moment(X, 0)[0, 1] == 0
    design, cores = reduce(np.kron, sample.loadings), solve_observed_cores(X, sample.loadings)
    for x, core in zip(X.reshape(30, -1), cores, strict=True):
        observed = ~np.isnan(x)
        np.testing.assert_allclose(core.ravel(), np.linalg.lstsq(design[observed], x[observed])[0], atol=1e-3)


def test_single_column_matches_vector():
    X = draw_sample(dims=[30], T=80).X
    model, selection = m.PairwisePCA((2, 1)).fit(X[:, :, None]), m.pairwise_er(X[:, :, None], rescale=False)
    assert (
        m.subspace_distance(
            model.row_loadings_,
            estimators.compute_top_eigenvectors(estimators.compute_pairwise_moment(X, 0), 2),
        )
        < 1e-9
    )
    np.testing.assert_allclose(selection.row_ratios, estimators.compute_pairwise_ratios(X, 0))
    assert selection.n_factors == (2, 1)


def test_selector_searches_half_dimension():
    X = draw_sample(dims=[24, 7], ranks=[10, 2], loadings="orthonormal").X
    selection = m.pairwise_er(X, rescale=False)
    np.testing.assert_allclose(selection.row_ratios, estimators.compute_pairwise_ratios(X, 0))
    np.testing.assert_allclose(selection.col_ratios, estimators.compute_pairwise_ratios(X, 1))
    assert selection.n_factors == (10, 2)
    assert len(m.pairwise_er(X, 4).row_ratios) == 4


@pytest.mark.filterwarnings("error")
def test_empty_periods_and_extreme_scales():
    X = draw_sample().X
    X[3] = X[:, 2] = np.nan
    factors = m.PairwisePCA((2, 2)).fit_transform(X)
    assert np.isfinite(factors).all()
    assert not factors[3].any()
    assert m.pairwise_er(X * 1e300, rescale=False).n_factors == (2, 2)
    assert m.pairwise_er(X * 1e-300, rescale=False).n_factors == (1, 1)


@pytest.mark.parametrize("scale", [1e-300, 0.01, 1e300])
def test_selection_is_scale_invariant(scale):
    X = draw_sample(dims=[20, 20], ranks=[3, 3], missing=0.1).X
    np.testing.assert_allclose(m.pairwise_er(X * scale).row_ratios, m.pairwise_er(X).row_ratios)
    assert m.PairwisePCA().fit(X * scale).n_factors_ == (3, 3)


def test_rescaling_approximates_published_rule():
    """The two rules are close when the noise has unit variance."""
    X = draw_sample(dims=[20, 20], ranks=[3, 3], T=100).X
    np.testing.assert_allclose(
        m.pairwise_er(X).row_ratios, estimators.compute_pairwise_ratios(X, 0), rtol=0.05
    )
