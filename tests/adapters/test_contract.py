"""The arguments and return values of user-defined methods and models."""

import random
import shutil
from pathlib import Path

import numpy as np
import pytest

from mfm_sim import PE, GeneralModel, InputError, run_study
from tests.studies import INVALID_INPUTS, SMALL, get_invalid_target, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
RUN_ARGUMENTS = ("run", *SMALL, "selectors=[]", "replications=3", "n_jobs=1")


def get_target(name, file="contract.py"):
    return f"{INVALID_INPUTS / file}:{name}"


def run_estimators(*estimators, model=None, **settings):
    dgp = {"_target_": model} if model else {}
    return run_small_study(estimators=list(estimators), **settings | {"dgp": dgp | settings.get("dgp", {})})


def get_metric_means(result, method):
    return result.summary[result.summary["method"] == method].set_index("metric")["mean"].to_dict()


def make_fixed_rank_spec(name, ranks):
    return {"name": name, "_target_": get_target("with_ranks"), "ranks": ranks}


def test_auto_n_factors_respected():
    """An instance with the default n_factors receives the true ranks."""
    auto = {"name": "auto", "base": "pe", "n_factors": "auto"}
    result = run_estimators(auto, get_invalid_target("own_rank"), "pe", PE(), noise="t3", replications=8)
    assert result.failures.empty
    assert get_metric_means(result, "auto")["exact"] < 1
    for metric in ("row_distance", "rank_1", "rank_2", "exact"):
        np.testing.assert_allclose(
            get_metric_values(result, "auto", metric), get_metric_values(result, "own_rank", metric)
        )
    np.testing.assert_allclose(get_metric_values(result, "PE"), get_metric_values(result, "pe"))
    assert "exact" not in get_metric_means(result, "pe")


def test_selector_provides_n_factors():
    builtin_selector_spec = {"name": "chosen", "base": "pe", "n_factors": "mer_f"}
    user_selector_spec = {"name": "own", "base": "pe", "n_factors": get_target("two_and_one")}
    zero_rank_spec = {"name": "none", "base": "pe", "n_factors": get_target("nothing")}
    result = run_estimators(
        builtin_selector_spec, user_selector_spec, zero_rank_spec, PE((2, 1)), selectors=["mer_f"], noise="t3"
    )
    np.testing.assert_array_equal(
        get_metric_values(result, "chosen", "rank_1"), get_metric_values(result, "mer_f", "rank_1")
    )
    np.testing.assert_allclose(
        get_metric_values(result, "own", "mse"), get_metric_values(result, "PE", "mse")
    )
    assert (get_metric_means(result, "none")["rank_1"], get_metric_means(result, "none")["row_distance"]) == (
        0,
        1,
    )


def test_report_lists_oracle_inputs(cli):
    estimators = f"estimators=[pe,{{name:auto,base:pe,n_factors:auto}},{get_target('oracle')}]"
    out = cli(*RUN_ARGUMENTS, estimators, f"dgp={get_target('with_covariates')}").out
    assert "pe and oracle were given the true number" in out
    assert "auto was left to choose" in out
    assert "oracle was given the model's covariates and variance." in out


@pytest.mark.parametrize(
    "ranks, expected",
    [
        ([2, 4], {"under": 1, "over": 0, "exact": 0, "under_1": 1, "over_2": 1, "rank_2": 4}),
        ([3, 5], {"under": 0, "over": 1, "exact": 0, "exact_1": 1, "exact_2": 0, "rank_1": 3}),
        ([0, 0], {"under": 1, "rank_1": 0, "row_distance": 1, "col_distance": 1}),
    ],
)
def test_any_column_count_scored(ranks, expected):
    result = run_estimators(
        make_fixed_rank_spec("own", ranks), metrics=["under_1", "exact_1", "exact_2", "over_2"]
    )
    assert result.failures.empty
    assert {name: get_metric_means(result, "own")[name] for name in expected} == expected


def test_zero_factor_mse_equals_power():
    def compute_power(sample, estimate):
        return np.mean(sample.extras["signal"] ** 2)

    result = run_estimators(
        make_fixed_rank_spec("none", [0, 0]), model=get_target("with_covariates"), metrics=[compute_power]
    )
    np.testing.assert_allclose(
        get_metric_values(result, "none", "mse"), get_metric_values(result, "none", "compute_power")
    )


def test_tensor_method_selects_ranks():
    dgp = {"name": "general", "dims": [5, 6, 7], "ranks": [2, 2, 2], "T": 10}
    result = run_study(
        dgp=dgp, estimators=[make_fixed_rank_spec("own", [2, 2, 3])], selectors=[], replications=2, n_jobs=1
    )
    metric_means = get_metric_means(result, "own")
    assert (metric_means["rank_3"], metric_means["over"], metric_means["exact"]) == (3, 1, 0)


def test_extras_passed_by_name():
    """Only parameters without a default receive an extra."""
    result = run_estimators(
        get_target("oracle"), get_target("Oracle"), get_target("modest"), model=get_target("with_covariates")
    )
    for name in ("oracle", "Oracle"):
        assert get_metric_means(result, name)["row_distance"] < 1e-7
        assert get_metric_means(result, name)["variance_seen"] == 2.5
    assert get_metric_means(result, "modest")["given"] == 0


def test_parameter_overrides_extra():
    result = run_estimators(
        {"_target_": get_target("oracle"), "variance": 9}, model=get_target("with_covariates")
    )
    assert get_metric_means(result, "oracle")["variance_seen"] == 9


@pytest.mark.parametrize("name", ["wants_signal", "wants_loadings"])
def test_ground_truth_arguments_rejected(name):
    with pytest.raises(InputError, match=r"extras \(covariates, variance\)"):
        run_estimators(get_target(name), model=get_target("with_covariates"))


def test_fitted_values_are_scored():
    result = run_estimators(get_target("ones"), "pe", model=get_target("constant_signal"))
    assert result.failures.empty
    assert get_metric_means(result, "ones")["fitted_mse"] == pytest.approx(4)
    assert 0 < get_metric_means(result, "pe")["fitted_mse"] < 1
    assert result.summary.dropna(subset="mean")["metric"].unique().tolist() == ["fitted_mse", "seconds"]


def test_tensor_fitted_values_scored():
    dgp = {"_target_": get_target("constant_tensor"), "dims": [4, 5, 6], "ranks": [1, 1, 1], "T": 8}
    result = run_study(dgp=dgp, estimators=[get_target("ones")], selectors=[], replications=2, n_jobs=1)
    assert get_metric_means(result, "ones")["fitted_mse"] == pytest.approx(4)


def test_distances_need_no_factors():
    partial, complete = (
        run_estimators("pe", model=get_target(name), replications=8)
        for name in ("without_factors", "with_covariates")
    )
    assert "mse" not in set(partial.summary.dropna(subset="mean")["metric"])
    assert get_metric_means(partial, "pe")["row_distance"] == pytest.approx(
        get_metric_means(complete, "pe")["row_distance"], rel=0.5
    )


@pytest.mark.slow
def test_center_matches_manual_centering():
    settings = {"dgp": {"name": "levels"}, "metrics": ["fitted_mse"]}
    centred = run_estimators("pe", "adaptive_pe", get_target("largest_median"), center="median", **settings)
    manual = run_estimators(get_target("centred_pe"), "adaptive_pe", **settings)
    assert get_metric_means(centred, "largest_median")["largest"] < 1e-12
    for metric in ("row_distance", "fitted_mse"):
        np.testing.assert_allclose(
            get_metric_values(centred, "pe", metric), get_metric_values(manual, "centred_pe", metric), 1e-5
        )
        np.testing.assert_array_equal(
            *(get_metric_values(result, "adaptive_pe", metric) for result in (centred, manual))
        )


def test_selectors_receive_centered_data():
    settings = {"dgp": {"name": "levels", "p": 20, "q": 20, "T": 60}, "selectors": ["iter_er"]}
    exact = [
        get_metric_means(run_estimators(center=center, **settings), "iter_er")["exact"]
        for center in ("none", "mean")
    ]
    assert exact[0] == 0 < exact[1]


def test_user_metric_names_take_precedence():
    metric_means = get_metric_means(run_estimators(get_target("own_names")), "own_names")
    assert (metric_means["fitted_mse"], metric_means["exact_1"]) == (-7, 42)


def test_model_ignoring_noise_reported(cli):
    arguments = (*RUN_ARGUMENTS, "estimators=[pe]", f"dgp={get_invalid_target('own_noise')}")
    assert "own_noise never draws from `noise`" in cli(*arguments, "noise=t3").out
    swept = cli(*arguments, "-m", "noise=gaussian,t3")
    assert swept.code == 2
    assert "never draws from `noise`" in swept.err


def test_time_last_axis_hint(cli):
    model = run_estimators("pe", model=get_target("time_last_model"))
    method = run_estimators(get_target("time_last_method"))
    assert all("time last" in result.failures["error"][0] for result in (model, method))
    assert "Left out" in cli(*RUN_ARGUMENTS, f"estimators=[{get_target('ones_time_last')}]").out
    assert "time last" in Path("results/run/report.html").read_text("utf-8")


def test_unsupported_language_rejected(cli, tmp_path):
    (tmp_path / "method.m").write_text("function R = method(X)\nend\n")
    finished = cli(*RUN_ARGUMENTS, "plugin=method.m:method")
    assert finished.code == 2
    assert "Python (.py) or R (.R)" in finished.err


def test_unseeded_random_is_reproducible():
    first, second = (run_estimators(get_target("unseeded")) for _ in range(2))
    np.testing.assert_array_equal(
        get_metric_values(first, "unseeded", "draw"), get_metric_values(second, "unseeded", "draw")
    )
    assert len({*get_metric_values(first, "unseeded", "draw")}) == 4
    assert {*get_metric_values(first, "unseeded", "fixed")} == {random.Random(5).random()}


@pytest.mark.slow
def test_fork_unsafe_code_runs():
    result = run_estimators(get_target("est", "numba_parallel.py"), {"base": "alpha_pca", "alpha": 0})
    assert result.failures.empty
    np.testing.assert_allclose(
        get_metric_values(result, "est"), get_metric_values(result, "alpha_pca"), rtol=1e-5
    )


@needs_r
class TestR:
    @pytest.mark.slow
    def test_model_with_documented_signature(self, cli):
        finished = cli(
            "run",
            "estimators=[pe]",
            "selectors=[]",
            "replications=2",
            f"dgp={get_target('model', 'methods.R')}",
        )
        assert finished.code == 0, finished.err
        assert (
            get_metric_means(run_estimators("pe", model=get_target("model", "methods.R")), "pe")[
                "row_distance"
            ]
            < 0.2
        )

    @pytest.mark.slow
    def test_argument_and_return_conversion(self):
        result = run_estimators(
            {"_target_": get_target("first_number", "methods.R"), "n": 7},
            {"_target_": get_target("first_option", "methods.R"), "options": [10, "auto"]},
            get_target("named_vector", "methods.R"),
        )
        assert get_metric_means(result, "first_number")["given"] == 3
        assert get_metric_means(result, "first_option")["is_text"] == 0
        assert get_metric_means(result, "named_vector")["p_value"] == pytest.approx(0.2)

    @pytest.mark.slow
    def test_quit_fails_one_call(self):
        result = run_estimators(get_target("sometimes_quits", "methods.R"), replications=30)
        assert 1 <= len(result.failures) <= 9
        assert result.failures["error"].str.contains("died").all()

    @pytest.mark.slow
    def test_extras_fitted_values_and_ranks(self):
        auto = {"_target_": get_target("sees", "contract.R"), "n_factors": "auto"}
        methods = get_target("oracle", "contract.R"), get_target("with_ranks", "contract.R"), auto
        result = run_estimators(*methods, model=get_target("with_covariates", "contract.R"), replications=2)
        oracle, ranks = get_metric_means(result, "oracle"), get_metric_means(result, "with_ranks")
        assert oracle["row_distance"] < 1e-7
        assert (oracle["variance_seen"], oracle["fitted_mse"]) == pytest.approx((2.5, 4))
        assert (ranks["rank_1"], ranks["rank_2"], ranks["fitted_mse"]) == pytest.approx((2, 0, 9))
        assert get_metric_means(result, "sees")["is_auto"] == 1


def test_wrapped_builtin_keeps_signal():
    def draw_wrapped_sample(rng, noise, p, q, T):
        return GeneralModel(p=p, q=q, T=T, level_size=5, noise_scale=0).sample(rng, noise)

    def return_input(X, n_factors):
        return {"fitted": X}

    assert (
        get_metric_means(run_estimators(return_input, model=draw_wrapped_sample), "return_input")[
            "fitted_mse"
        ]
        < 1e-20
    )
