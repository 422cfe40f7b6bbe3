"""Vectors and tensors: reference implementations, R packages, and matrix-only methods."""

import pickle
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from tests.reference import tensor_estimators
from tests.reference.estimators import compute_pairwise_ratios, fit_pairwise_pca
from tests.samples import ESTIMATORS, compute_max_distance, draw_tensor_sample, fit_without_acceleration

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
R_RESULTS_DIRECTORY = Path(__file__).parents[1] / "fixtures/r_results"
parametrize_orders = pytest.mark.parametrize(
    ("dims", "ranks"), [((12,), (3,)), ((7, 5, 6), (3, 1, 2)), ((5, 4, 6, 4), (2, 2, 1, 3))]
)
MODELS = ESTIMATORS | {
    "pe_one_step": partial(m.PE, max_iter=1),
    "tipup": partial(m.AutoCov, method="tipup", lags=2),
}
REFERENCE_ESTIMATORS = {
    "mpca_op": tensor_estimators.fit_mpca_op,
    "mpca_f": tensor_estimators.fit_mpca_f,
    "2d2_pca": partial(tensor_estimators.fit_alpha_pca, alpha=-1),
    "alpha_pca": partial(tensor_estimators.fit_alpha_pca, alpha=0.5),
    "pe": tensor_estimators.fit_pe,
    "pe_one_step": tensor_estimators.fit_pe_one_step,
    "rmfa": tensor_estimators.fit_rmfa,
    "autocov": tensor_estimators.fit_autocov,
    "tipup": partial(tensor_estimators.fit_autocov, method="tipup", lags=2),
    "itopup": partial(tensor_estimators.fit_autocov, iterate=True),
    "itipup": partial(tensor_estimators.fit_autocov, method="tipup", iterate=True),
    "huber_pe": tensor_estimators.fit_huber_pe,
    "pairwise_pca": fit_pairwise_pca,
}
K = (2, 3, 2)
MODELS_BY_R_METHOD = {
    "topup": m.AutoCov(K),
    "tipup": m.AutoCov(K, method="tipup"),
    "itopup_converged": m.AutoCov(K, iterate=True),
    "itipup_converged": m.AutoCov(K, method="tipup", iterate=True),
    "rtfa_ie": m.AlphaPCA(K),
    "rtfa_pe": m.PE(K, max_iter=1),
    "rtfa_ipe_converged": m.PE(K),
    "rtfa_huber_converged": m.RMFA(K),
}


@parametrize_orders
@pytest.mark.parametrize("name", REFERENCE_ESTIMATORS)
def test_estimator_matches_reference(name, dims, ranks):
    X, _ = draw_tensor_sample(dims, ranks)
    model, expected = MODELS[name](ranks).fit(X), REFERENCE_ESTIMATORS[name](X, ranks)
    unaccelerated = fit_without_acceleration(MODELS[name](ranks), X)
    assert compute_max_distance(unaccelerated.loadings_, expected) < 1e-6
    assert compute_max_distance(model.loadings_, expected) < 1e-5 or not unaccelerated.converged_
    assert model.n_factors_ == ranks
    assert not hasattr(model, "row_loadings_")
    for loadings in model.loadings_:
        np.testing.assert_allclose(
            loadings.T @ loadings, len(loadings) * np.eye(loadings.shape[1]), atol=1e-9
        )
    if name != "huber_pe":
        bases = [loadings / np.sqrt(len(loadings)) for loadings in model.loadings_]
        np.testing.assert_allclose(
            model.inverse_transform(model.transform(X)), tensor_estimators.project_data(X, bases), atol=1e-9
        )


@parametrize_orders
@pytest.mark.parametrize("name", ["huber_pe", "pairwise_pca"])
def test_missing_values_match_reference(name, dims, ranks):
    X, _ = draw_tensor_sample(dims, ranks)
    X[np.random.default_rng(1).random(X.shape) < 0.15] = np.nan
    model, expected = MODELS[name](ranks).fit(X), REFERENCE_ESTIMATORS[name](X, ranks)
    unaccelerated = fit_without_acceleration(MODELS[name](ranks), X)
    assert compute_max_distance(unaccelerated.loadings_, expected) < 1e-6
    assert compute_max_distance(model.loadings_, expected) < 1e-5 or not unaccelerated.converged_
    assert np.isfinite(model.transform(X)).all()


@parametrize_orders
def test_selectors_match_reference(dims, ranks):
    X, _ = draw_tensor_sample(dims, ranks)
    for name in ("alpha_er", "autocov_er", "huber_er", "iter_er", "iter_er_yu", "mer_f", "mer_op"):
        assert getattr(m, name)(X, 3).n_factors == getattr(tensor_estimators, name)(X, 3), name
    for mode, ratios in enumerate(m.pairwise_er(X, rescale=False).ratios):
        np.testing.assert_allclose(ratios, compute_pairwise_ratios(X, mode))
    expected_ranks = tensor_estimators.select_ranks_by_refitting(
        X,
        3,
        tensor_estimators.fit_rmfa,
        tensor_estimators.compute_rmfa_matrix,
        tensor_estimators.alpha_er(X, 3),
    )
    assert m.RMFA(r_max=3).fit(X).n_factors_ == expected_ranks


def load_r_array(name):
    table = pd.read_csv(R_RESULTS_DIRECTORY / f"{name}.csv").sort_values(["time", "i1", "i2", "i3"])
    return table["value"].to_numpy().reshape(-1, 8, 7, 6)


def pivot_loadings(rows):
    return [mode.pivot(index="index", columns="factor", values="value") for _, mode in rows.groupby("mode")]


def test_loadings_match_tensorts_and_rtfa():
    X = load_r_array("tensor_data")
    for method, rows in pd.read_csv(R_RESULTS_DIRECTORY / "tensor_loadings.csv").groupby("method"):
        assert (
            compute_max_distance(MODELS_BY_R_METHOD[method].fit(X).loadings_, pivot_loadings(rows)) < 1e-5
        ), method


def test_pairwise_pca_matches_tensormiss():
    X = load_r_array("gaps3_data")
    model = m.PairwisePCA((2, 2, 2)).fit(X)
    assert (
        compute_max_distance(
            model.loadings_, pivot_loadings(pd.read_csv(R_RESULTS_DIRECTORY / "gaps3_loadings.csv"))
        )
        < 1e-6
    )
    common = model.inverse_transform(model.transform(X))
    assert np.abs(common[[0, -1]] - load_r_array("gaps3_common")).max() < 1e-6
    assert m.pairwise_er(X, rescale=False).n_factors == (1, 1, 1)


@pytest.mark.parametrize("name", REFERENCE_ESTIMATORS)
def test_vector_matches_single_column(name):
    X, _ = draw_tensor_sample((12,), (3,))
    column = fit_without_acceleration(MODELS[name]((3, 1)), X[:, :, None])
    assert (
        compute_max_distance(
            fit_without_acceleration(MODELS[name]((3,)), X).loadings_, [column.row_loadings_]
        )
        < 1e-5
    )


@pytest.mark.parametrize("name", ["mpca_op", "alpha_pca"])
def test_pickled_partial_fit_matches_batch(name):
    X, _ = draw_tensor_sample((7, 5, 6), K)
    incremental_model = pickle.loads(pickle.dumps(MODELS[name](K).partial_fit(X[:7])))
    assert (
        compute_max_distance(incremental_model.partial_fit(X[7:]).loadings_, MODELS[name](K).fit(X).loadings_)
        < 1e-8
    )


def test_refit_clears_stale_loadings():
    X, _ = draw_tensor_sample((7, 5, 6), K)
    model = m.PE().fit(X[..., 0]).fit(X)
    assert len(model.loadings_) == 3
    assert not hasattr(model, "col_loadings_")
    assert model.score(X) > m.PE((1, 1, 1)).fit(X).score(X)
    assert model.fit(X[..., 0]).loadings_[1] is model.col_loadings_


@pytest.mark.parametrize("shape", [(9, 4), (9, 4, 3, 2)])
def test_matrix_methods_suggest_alternatives(shape):
    X = np.ones(shape)
    for method in (m.AdaptivePE().fit, m.IHR().fit, m.MRTS().fit, m.PE("cv").fit, m.mker, m.cv_factors):
        with pytest.raises(m.InputError, match=r"\(T, p, q\).*(HuberPE|huber_er)") as error_info:
            method(X)
        assert ("X[:, :, None]" in str(error_info.value)) == (len(shape) == 2)


def test_alternatives_follow_tensor_tag(monkeypatch):
    monkeypatch.setattr(m.MRTS, "takes_tensors", True)
    with pytest.raises(
        m.InputError, match=r"[^,] AlphaPCA, AutoCov, HuberPE, MPCA, MRTS, PE, PairwisePCA, RMFA$"
    ):
        m.IHR().fit(np.ones((9, 4, 3, 2)))


def test_invalid_input_rejected():
    X, _ = draw_tensor_sample((7, 5, 6), K)
    with pytest.raises(m.InputError, match=r"n_factors.* 3 numbers.*\(T, 7, 5, 6\)"):
        m.PE((2, 2)).fit(X)
    with pytest.raises(m.InputError, match=r"r_2 in n_factors.* 1 to 5.* 6"):
        m.PE((2, 6, 2)).fit(X)
    X[:, :, 4] = np.nan
    with pytest.raises(m.InputError, match=r"index 4.*axis 2"):
        m.HuberPE(K).fit(X)


@pytest.mark.parametrize("name", ["pe", "mpca_f", "itopup", "huber_pe"])
def test_peak_memory_bounded(name):
    X, _ = draw_tensor_sample((10, 12, 8, 9), (2, 2, 2, 2), T=40)
    tracemalloc.start()
    MODELS[name]((2, 2, 2, 2), max_iter=2).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert X.nbytes + peak < 3 * X.nbytes
