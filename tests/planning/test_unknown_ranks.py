"""Default ranks are never reported as the true ranks of a user-defined model."""

import shutil

import numpy as np
import pandas as pd
import pytest

from mfm_sim import InputError, run_study
from tests.studies import USER_PROJECTS

pytestmark = pytest.mark.usefixtures("no_figures")
UNKNOWN_RANKS_MODEL = f"{USER_PROJECTS / 'own.py'}:own_ranks"
RUN_ARGUMENTS = ("run", "estimators=[pe]", "replications=6", "n_jobs=1", "out=out")


def draw_matrices(rng, noise, p, q, T, k=(2, 1)):
    R, C, F = rng.normal(size=(p, k[0])), rng.normal(size=(q, k[1])), rng.normal(size=(T, *k))
    return {"X": R @ F @ C.T + 0.01 * noise.sample(rng, (T, p, q)), "R": R, "C": C, "F": F}


def draw_with_row_loadings(rng, noise, p, q, T):
    return {key: value for key, value in draw_matrices(rng, noise, p, q, T).items() if key in "XR"}


def draw_with_factors(rng, noise, p, q, T):
    return {key: value for key, value in draw_matrices(rng, noise, p, q, T).items() if key in "XF"}


def draw_with_ranks(rng, noise, p, q, T, p0=2, q0=1):
    return {"X": draw_matrices(rng, noise, p, q, T, (p0, q0))["X"]}


def draw_using_kwargs(rng, noise, **sizes):
    return draw_with_ranks(rng, noise, **sizes)


def draw_ignoring_kwargs(rng, noise, p, q, T, **_):
    return draw_with_ranks(rng, noise, p, q, T)


def draw_tensor(rng, noise, dims, T=30, returns_loadings=False):
    loadings = [rng.normal(size=(size, 1)) for size in dims]
    X = np.einsum("t,ia,ja,ka->tijk", rng.normal(size=T), *loadings) + 0.01 * noise.sample(rng, (T, *dims))
    return {"X": X, "loadings": loadings} if returns_loadings else {"X": X}


@pytest.mark.parametrize(
    ("model", "settings", "missing_keys"),
    [
        (draw_matrices, {}, None),
        (draw_with_factors, {}, None),
        (draw_with_ranks, {}, None),
        (draw_using_kwargs, {}, None),
        (draw_ignoring_kwargs, {"p0": 2, "q0": 1}, None),
        (draw_tensor, {"dims": [6, 7, 8], "returns_loadings": True}, None),
        (draw_tensor, {"dims": [6, 7, 8], "ranks": [1, 1, 1]}, None),
        (draw_with_row_loadings, {}, "dgp.q0"),
        (draw_ignoring_kwargs, {"q0": 1}, "dgp.p0"),
        (draw_ignoring_kwargs, {}, "dgp.p0 and dgp.q0"),
        (draw_tensor, {"dims": [6, 7, 8]}, "dgp.ranks"),
    ],
)
def test_ranks_inferred_or_required(model, settings, missing_keys):
    settings = {"dgp": {"_target_": model} | settings, "r_max": 4, "replications": 2, "n_jobs": 1}
    means = run_study(**settings, estimators=[], selectors=["iter_er"]).summary.set_index("metric")["mean"]
    assert means.get("exact") == (None if missing_keys else 1)
    assert "rank_1" in means
    if missing_keys:
        with pytest.raises(InputError, match=f"set {missing_keys},.*estimator.pe.n_factors"):
            run_study(**settings, estimators=["pe"], selectors=[])


@pytest.mark.parametrize("setting", ["leaderboard=exact", "+tables.choice={metrics:[exact]}"])
def test_metric_requires_true_ranks(cli, setting):
    arguments = (
        *RUN_ARGUMENTS,
        f"dgp={UNKNOWN_RANKS_MODEL}",
        "estimators=[]",
        "selectors=[iter_er,mer_f]",
        setting,
    )
    command_result = cli(*arguments)
    assert command_result.code == 2
    assert "dgp.p0 and dgp.q0" in command_result.err
    assert cli(*arguments, "dgp.p0=2", "dgp.q0=2").code == 0


def test_study_without_true_ranks(cli, tmp_path):
    (tmp_path / "plugin.py").write_text("def compute_sum(X, n_factors): return {'sum': X.sum()}")
    methods = (
        "estimators=[pe,plugin.py:compute_sum]",
        "estimator.pe.n_factors=iter_er",
        "selectors=[iter_er,mer_f]",
    )
    command_result = cli(*RUN_ARGUMENTS, f"dgp={UNKNOWN_RANKS_MODEL}", *methods, "target_se=10")
    assert command_result.code == 0, command_result.err
    metrics = set(pd.read_csv(tmp_path / "out" / "summary.csv")["metric"])
    assert {"rank_1", "sum"} <= metrics
    assert not {"exact", "under", "over"} & metrics
    assert "true number" not in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_leaderboard_skips_unknown_ranks():
    result = run_study(
        grid={"dgp": ["paper", UNKNOWN_RANKS_MODEL]},
        estimators=[],
        selectors=["iter_er", "mer_f"],
        leaderboard="exact",
        replications=2,
        n_jobs=1,
    )
    assert list(result.leaderboard["model"]) == ["paper", "paper"]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_model_unknown_ranks(cli, tmp_path):
    (tmp_path / "model.R").write_text(
        "model <- function(p, q, T) list(X = array(rnorm(T * p * q), c(T, p, q)), R = matrix(rnorm(p), p))\n"
        "compute_sum <- function(X, k) list(sum = sum(X))\n"
        "get_first_rank <- function(X, k) list(rank = k[1])\n"
    )
    arguments = (*RUN_ARGUMENTS, "dgp=model.R:model", "selectors=[]")
    command_result = cli(*arguments, "estimators=[model.R:get_first_rank]")
    assert command_result.code == 2
    assert "set dgp.q0," in command_result.err
    assert cli(*arguments, "estimators=[model.R:compute_sum]").code == 0


@pytest.mark.parametrize(
    ("model", "settings", "expected_text"),
    [
        ("cube", [], "cube an argument `dims`"),
        ("no_noise_argument", ["dgp.p=5"], "`noise` in its argument p"),
        ("no_noise_argument", [], "`noise` in its argument p"),
    ],
)
def test_default_error_names_parameter(cli, model, settings, expected_text):
    command_result = cli(*RUN_ARGUMENTS, f"dgp={USER_PROJECTS / 'own.py'}:{model}", "selectors=[]", *settings)
    assert command_result.code != 0
    assert expected_text in command_result.out + command_result.err


def test_shape_mismatch_names_keys():
    with pytest.raises(InputError, match=r"dgp\.T, dgp\.p and dgp\.q"):
        run_study(dgp=lambda rng, noise: {"X": np.ones((9, 5, 4))}, replications=1, n_jobs=1)


def test_user_noise_not_calibrated(cli, tmp_path):
    (tmp_path / "plugin.py").write_text("def draw_noise(rng, size):\n    return rng.normal(size=size)\n")
    command_result = cli(*RUN_ARGUMENTS, "noise=plugin.py:draw_noise", "selectors=[]")
    assert command_result.code == 0
    assert "calibrated" not in command_result.out


def test_run_study_rejects_dry_run(tmp_path):
    (tmp_path / "dry.yaml").write_text("dry_run: true\n")
    with pytest.raises(InputError, match="dry runs"):
        run_study(str(tmp_path / "dry.yaml"))
