"""Studies, plug-ins and intervals at orders other than 2."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from mfm_sim.dgp.base import make_sample
from mfm_sim.metrics.losses import compute_common_component_errors, make_estimate
from tests.studies import get_metric_values, load_replications

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
TENSOR_MODEL = {"name": "general", "T": 24, "dims": [6, 5, 4], "ranks": [2, 1, 2]}
RUN_ARGUMENTS = (
    "run",
    "dgp=general",
    "dgp.dims=[6,5,4]",
    "dgp.ranks=[2,1,2]",
    "dgp.T=24",
    "replications=2",
    "n_jobs=1",
)

PYTHON_SOURCE = """
import numpy as np

def fit_hosvd(X, k):
    unfoldings = (np.moveaxis(X, mode + 1, 0).reshape(X.shape[mode + 1], -1) for mode in range(len(k)))
    return [np.linalg.svd(unfolding, full_matrices=False).U[:, :r] for unfolding, r in zip(unfoldings, k)]

class Hosvd:
    def fit(self, X): self.loadings_ = fit_hosvd(X, self.n_factors)

def fit_two_modes(X, k): return fit_hosvd(X, k)[:2]
def select_ones(X, r_max): return [1] * (X.ndim - 1)
def core_size(sample, estimate): return estimate.factors[0].size + len(sample.loadings)

def draw_sample(rng, noise, T, dims, ranks):
    loadings, F = [rng.normal(size=size) for size in zip(dims, ranks)], rng.normal(size=(T, *ranks))
    return {"X": np.einsum("tabc,ia,jb,kc->tijk", F, *loadings), "loadings": loadings, "F": F}
"""
R_SOURCE = """
fit_hosvd_r <- function(X, k) lapply(seq_along(k), function(j) svd(t(apply(X, j + 1, c)), nu = k[j])$u)
fit_named <- function(X, k) list(loadings = fit_hosvd_r(X, k), order = length(dim(X)) - 1)
"""


@pytest.fixture(autouse=True)
def plugin_files(working_directory):
    Path("plugin.py").write_text(PYTHON_SOURCE)
    Path("plugin.R").write_text(R_SOURCE)


def run_tensor_study(**settings):
    defaults = {"dgp": TENSOR_MODEL, "selectors": [], "replications": 2, "n_jobs": 1, "verify": False}
    return m.run_study(**defaults | settings)


def test_errors_match_dense_definitions():
    rng = np.random.default_rng(0)
    true_loadings, estimated_loadings = ([rng.normal(size=(size, 2)) for size in (4, 3, 5)] for _ in range(2))
    factors = rng.normal(size=(2, 6, 2, 2, 2))
    S, S_hat = (
        np.einsum("tabc,ia,jb,kc->tijk", F, *loadings)
        for F, loadings in zip(factors, (true_loadings, estimated_loadings), strict=True)
    )
    missing_mask = rng.random(S.shape) < 0.3
    sample = make_sample(np.where(missing_mask, np.nan, S), true_loadings, factors[0], {})
    expected = {"mse": ((S_hat - S) ** 2).mean()}
    for name, mask in (("all", missing_mask | True), ("observed", ~missing_mask), ("missing", missing_mask)):
        expected[f"relative_mse_{name}"] = ((S_hat - S)[mask] ** 2).sum() / (S[mask] ** 2).sum()
    assert compute_common_component_errors(
        sample, make_estimate(estimated_loadings, factors[1]), has_gaps=True
    ) == pytest.approx(expected)


def test_plugins_return_per_mode_loadings():
    equivalent_methods = ["plugin.py:fit_hosvd", "plugin.py:Hosvd"]
    if shutil.which("Rscript"):
        equivalent_methods += ["plugin.R:fit_hosvd_r", "plugin.R:fit_named"]
    with pytest.warns(RuntimeWarning, match="3 modes.*got 2"):
        result = run_tensor_study(
            estimators=["alpha_pca", *equivalent_methods, "plugin.py:fit_two_modes"],
            selectors=["plugin.py:select_ones"],
            metrics=["plugin.py:core_size"],
            r_max=2,
        )
    for method in (reference.partition(":")[2] for reference in equivalent_methods):
        for metric in ("row_distance", "col_distance", "distance_3", "mse"):
            np.testing.assert_allclose(
                get_metric_values(result, method, metric), get_metric_values(result, "alpha_pca", metric)
            )
        assert (get_metric_values(result, method, "core_size") == 7).all()
    assert get_metric_values(result, "select_ones", "rank_3").tolist() == [1, 1]
    assert get_metric_values(result, "select_ones", "under").tolist() == [1, 1]


def test_user_defined_tensor_model():
    result = run_tensor_study(dgp=TENSOR_MODEL | {"name": "plugin.py:draw_sample"}, estimators=["pe"])
    assert get_metric_values(result, "pe", "distance_3").max() < 1e-6
    assert set(result.summary["dims"]) == {"[6, 5, 4]"}


def test_tensor_order_sweep_columns(tmp_path):
    """A grid may sweep the order, and matrix scenarios keep the columns `p` and `q`."""
    grid = {"dgp.dims,dgp.ranks": [[[8], [2]], [[6, 5], [2, 1]], [[4, 3, 4, 3], [1, 2, 1, 1]]]}
    settings = {
        "dgp": {"name": "general", "T": 24},
        "estimators": ["pe"],
        "selectors": ["alpha_er"],
        "r_max": 2,
    }
    summary = run_tensor_study(**settings, grid=grid, out=tmp_path).summary
    metrics = summary.groupby("dims", sort=False)["metric"].agg(set).tolist()
    assert ["col_distance" in names for names in metrics] == [False, True, True]
    assert ["opmax" in names for names in metrics] == [False, True, False]
    assert {"distance_4", "rank_4"} < metrics[2]
    by_dims = run_tensor_study(**settings, grid={"dgp.dims": [[6, 5], [6, 6]]}).replications
    assert load_replications(by_dims).equals(
        load_replications(run_tensor_study(**settings, grid={"dgp.p": [6], "dgp.q": [5, 6]}).replications)
    )
    assert list(by_dims)[:6] == ["noise", "p", "q", "T", "noise_scale", "method"]


def test_dry_run_and_replay(cli):
    arguments = (*RUN_ARGUMENTS, "estimators=[pe]", "selectors=[]")
    assert "[6, 5, 4]" in cli(*arguments, "--dry-run").out
    assert cli(*arguments).code == 0
    scenario = pd.read_json("results/run/provenance.json", typ="series")["scenarios"][0]["id"]
    replayed = cli(*shlex.split(f"replay results/run {scenario} pe 1 --save one.npz"))
    stored = load_replications("results/run").query("metric == 'distance_3'")["value"].tolist()[1]
    assert f"distance_3: {stored!r}" in replayed.out
    assert np.load("one.npz")["loadings_3"].shape == (4, 2)


@pytest.mark.parametrize(
    ("settings", "expected_text"),
    [
        (
            ("estimators=[adaptive_pe]", "selectors=[]"),
            "2d2_pca, alpha_pca, autocov, huber_pe, itipup",
        ),
        (("artefacts=[rates]", "selectors=[]"), "artefact rates"),
        (("estimators=[]", "selectors=[mker]", "r_max=2"), "huber_er"),
        (("dgp.dims=[3000,3000,3000]", "selectors=[]"), "dgp.dims=[3000, 3000, 3000]"),
        (("dgp.p=9", "selectors=[]"), "dgp.p=9"),
    ],
)
def test_invalid_tensor_settings_rejected(cli, settings, expected_text):
    command_result = cli(*RUN_ARGUMENTS, *settings)
    assert command_result.code == 2
    assert expected_text in command_result.err
    assert not Path("results").exists()


def test_intervals_cover_every_mode():
    result = run_tensor_study(
        dgp=TENSOR_MODEL | {"T": 60},
        estimators=["pe"],
        metrics=[{"name": "coverage", "draws": 30}],
        replications=12,
    )
    assert 0.9 < get_metric_values(result, "pe", "coverage").mean() < 0.99
    X = m.GeneralModel(T=30, dims=[6, 5, 4], ranks=[2, 1, 2]).sample(np.random.default_rng(0), m.Gaussian()).X
    intervals = m.loading_intervals(m.AlphaPCA((2, 1, 2)), X, n_draws=10, varimax=True)
    function_intervals = m.loading_intervals(
        "plugin.py:fit_hosvd", X, n_factors=(2, 1, 2), n_draws=10, varimax=True
    )
    for mode, shape in enumerate([(6, 2), (5, 1), (4, 2)]):
        assert intervals.lower[mode].shape == shape
        np.testing.assert_allclose(function_intervals.upper[mode], intervals.upper[mode], atol=1e-6)


def test_fit_and_forecast_reject_tensors(cli):
    np.save("cube.npy", X := np.ones((30, 3, 3, 3)))
    command_result = cli("fit", "cube.npy")
    assert command_result.code == 2
    assert "mfm_sim.PE().fit(X)" in command_result.err
    with pytest.raises(m.InputError, match=r"mfm_sim\.PE\(\)\.fit\(X\)"):
        m.forecast(m.PE(), X)
