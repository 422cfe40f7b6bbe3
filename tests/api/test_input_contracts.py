"""Return values of user code are parsed by field name and mask. Invalid values raise errors."""

import shutil
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mfm_sim as m
from tests.studies import SMALL, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
RUN_ARGUMENTS = ("run", *SMALL, "estimators=[pe]", "selectors=[]", "replications=3", "n_jobs=1")


@pytest.fixture(autouse=True)
def project(working_directory):
    shutil.copytree(
        Path(__file__).parents[1] / "fixtures/input_contracts", working_directory, dirs_exist_ok=True
    )


def draw_components(rng, p, q, T):
    R, C, F = rng.normal(size=(p, 2)), rng.normal(size=(q, 2)), rng.normal(size=(T, 2, 2))
    return {"X": R @ F @ C.T + rng.normal(size=(T, p, q)), "R": R, "F": F, "C": C}


def test_named_estimator_fields():
    result = run_small_study(
        estimators=["named_fields.py:fit_named_tuple", "named_fields.py:fit_dictionary", "pe"]
    )
    np.testing.assert_array_equal(
        get_metric_values(result, "fit_named_tuple"), get_metric_values(result, "fit_dictionary")
    )
    np.testing.assert_allclose(get_metric_values(result, "fit_named_tuple"), get_metric_values(result, "pe"))


@pytest.mark.parametrize("fields", ["col_loadings row_loadings", "C_hat R_hat", "first second"])
def test_estimator_field_aliases(fields):
    def fit(X, n_factors):
        loadings = m.PE(n_factors).fit(X).loadings_
        return namedtuple("Result", fields)(*(loadings if "first" in fields else loadings[::-1]))

    result = run_small_study(estimators=[fit, "pe"], verify=False)
    np.testing.assert_allclose(get_metric_values(result, "fit"), get_metric_values(result, "pe"))


@pytest.mark.parametrize(
    "source",
    [
        "collections.namedtuple('Ranks', 'q0 p0')(1, 2)",
        "collections.namedtuple('Ranks', 'k r')(2, 1)",
        "{'n_cols': 1, 'n_rows': 2, 'iterations': 7}",
        pytest.param("c(q0 = 1, p0 = 2)", marks=needs_r),
        pytest.param("list(k2 = 1, k1 = 2)", marks=needs_r),
        pytest.param("c(a = 2, b = 1)", marks=needs_r),
    ],
)
def test_named_selector_fields(source):
    Path("plugin.py").write_text(f"import collections\ndef select(X, r_max): return {source}")
    Path("plugin.R").write_text(f"select <- function(X, r_max) {source}")
    suffix = "R" if source.startswith(("c(", "list(")) else "py"
    result = run_small_study(
        estimators=[], selectors=[f"plugin.{suffix}:select"], replications=1, verify=False
    )
    assert [
        *get_metric_values(result, "select", "rank_1"),
        *get_metric_values(result, "select", "rank_2"),
    ] == [2, 1]


def test_contradictory_selector_name():
    with pytest.warns(RuntimeWarning, match="p0 and q0"):
        result = run_small_study(
            estimators=[], selectors=[lambda X, r_max: {"q0": 1, "other": 2}], verify=False
        )
    assert len(result.failures) == 4


@pytest.mark.parametrize("kind", ["named tuple", "labelled"])
def test_model_return_containers(kind):
    def draw_dict(rng, noise, p, q, T):
        return draw_components(rng, p, q, T)

    def draw_wrapped(rng, noise, p, q, T):
        components = draw_components(rng, p, q, T)
        if kind == "named tuple":
            return namedtuple("Parts", "C F R X")(**components)
        rows = [f"site {index}" for index in range(p)]
        X = xr.DataArray(components["X"], {"site": rows}, ["time", "site", "gas"])
        return components | {
            "X": X.transpose("site", "gas", "time"),
            "R": pd.DataFrame(components["R"], rows)[::-1],
        }

    dict_result, wrapped_result = (
        run_small_study(dgp={"_target_": draw_sample}, common_draws=True)
        for draw_sample in (draw_dict, draw_wrapped)
    )
    np.testing.assert_array_equal(
        get_metric_values(wrapped_result, "pe"), get_metric_values(dict_result, "pe")
    )


def test_masked_model_matches_nan():
    masked, with_nan = (
        run_small_study(
            dgp={"name": f"masked_model.py:{name}"}, estimators=["pairwise_pca"], common_draws=True
        )
        for name in ("draw_masked", "draw_with_nan")
    )
    np.testing.assert_array_equal(
        get_metric_values(masked, "pairwise_pca"), get_metric_values(with_nan, "pairwise_pca")
    )


def test_masked_estimator_results():
    def fit(X, n_factors):
        return {"unmasked": 1.0, "masked": np.ma.masked}

    def fit_masked_loadings(X, n_factors):
        return [np.ma.masked_less(loadings, 0) for loadings in m.PE(n_factors).fit(X).loadings_]

    with pytest.warns(RuntimeWarning):
        result = run_small_study(estimators=[fit, fit_masked_loadings], verify=False)
    assert np.isnan(get_metric_values(result, "fit", "masked")).all()
    assert list(result.failures["method"]) == ["fit_masked_loadings"] * 4


@pytest.mark.parametrize(
    ("setting", "expected_text"),
    [
        ("dgp=unknown_ranks.py:draw_five_factors", "dgp.p0 and dgp.q0"),
        ("noise.name=stabel", "did you mean stable"),
        ("experiment=empty.yaml", "empty.yaml"),
        ("dgp=reseeded_model.py:draw_reseeded", "reseeding"),
    ],
)
def test_invalid_study_rejected(cli, setting, expected_text):
    Path("empty.yaml").touch()
    command_result = cli(*RUN_ARGUMENTS, setting)
    assert command_result.code == 2
    assert expected_text in command_result.err
    assert not Path("results").exists()


def test_misspelt_method_key(cli):
    command_result = cli("run", "experiment=misspelt_key.yaml")
    assert command_result.code == 2
    assert "estimator.short.max_iter" in command_result.err


def test_overridden_noise_setting(cli):
    Path("heavy.yaml").write_text("noise: {name: t, df: 5}")
    assert cli(*RUN_ARGUMENTS, "experiment=heavy.yaml", "noise=gaussian").code == 0


def test_fixed_loadings_are_allowed(cli):
    assert cli(*RUN_ARGUMENTS, "dgp=reseeded_model.py:draw_independent").code == 0


@pytest.mark.parametrize("noise_scale", [0, 1e-3])
def test_fixed_signal_is_allowed(noise_scale):
    def draw_sample(rng, noise, p, q, T):
        components = draw_components(np.random.default_rng(0), p, q, T)
        signal = components["R"] @ components["F"] @ components["C"].T
        return components | {"X": signal + noise_scale * noise.sample(rng, (T, p, q))}

    assert run_small_study(dgp={"_target_": draw_sample}).failures.empty


def test_reseeding_without_truth():
    def draw_sample(rng, noise, p, q, T, p0=2, q0=2):
        components = draw_components(rng, p, q, T)
        fixed_noise = np.random.default_rng(0).normal(size=(T, p, q))
        return {"X": components["R"] @ components["F"] @ components["C"].T + fixed_noise}

    settings = {"dgp": {"_target_": draw_sample}, "estimators": [], "selectors": ["alpha_er"]}
    with pytest.raises(m.InputError, match="has_fixed_noise"):
        run_small_study(**settings)
    draw_sample.has_fixed_noise = True
    assert run_small_study(**settings).failures.empty


def test_seeds_from_small_range():
    """Two samples are likely to differ, so only the completed study reveals the duplicates."""

    def draw_sample(rng, noise, p, q, T):
        return draw_components(np.random.default_rng(rng.integers(20)), p, q, T)

    with pytest.raises(m.InputError, match="reseeding"):
        run_small_study(dgp={"_target_": draw_sample}, replications=21)


@needs_r
def test_reseeding_in_r():
    Path("plugin.R").write_text(
        "draw <- function(p, q, T, p0, q0) { set.seed(1); list(X = array(rnorm(T * p * q), c(T, p, q))) }"
    )
    with pytest.raises(m.InputError, match="reseeding"):
        run_small_study(dgp={"name": "plugin.R:draw"})


def test_model_error_precedes_unknown_metric(cli):
    plugin_arguments = "dgp=model_error.py:draw_short_sample", "metrics=[model_error.py:compute_scores]"
    command_result = cli(*RUN_ARGUMENTS, *plugin_arguments, "tables.t={metrics:[score]}")
    assert command_result.code == 2
    assert "(19, 10, 10)" in command_result.err
    assert "unknown metric" not in command_result.err


def test_home_directory_is_expanded(cli, monkeypatch, working_directory):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(working_directory / "home"))
    assert run_small_study(out="~/x").summary.equals(m.load_study("~/x").summary)
    assert cli("report", "~/x").code == 0
    assert not Path("~").exists()


def test_caption_stays_text(cli):
    assert cli(*RUN_ARGUMENTS, "tables.t={metrics:[mse],caption:'s_E over sqrt(pq)'}").code == 0
    assert r"\caption{s\_E over sqrt(pq)}" in Path("results/run/tables/t.tex").read_text()
