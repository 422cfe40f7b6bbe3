"""Every explicit setting is passed to its component, or is reported to the user."""

import contextlib
import json
import os
import re
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import pytest
import yaml
from hypothesis import HealthCheck, given, settings

from mfm_sim import load_study, run_study
from mfm_sim.api.study import prepare_study
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.isolation.dispatch import release_code_on_exit
from mfm_sim.storage.provenance import build_manifest
from mfm_sim.storage.store import Store
from tests.config import spies
from tests.config.strategies import generate_config_cases
from tests.studies import FEATURE_COMBINATIONS, SMALL, load_replications

pytestmark = pytest.mark.usefixtures("no_figures")
QUICK_ARGS = ("replications=2", "n_jobs=1", "selectors=[]", "out=out")
MAX_EXAMPLES = int(os.environ.get("EXAMPLES", 12))


def get_received_arguments(result):
    values = load_replications(result.replications).groupby("metric")["value"].first().to_dict()
    return values | {
        "selector_tol": spies.TOLERANCES[int(values["rank_1"]) - 1],
        "selector_max_iter": spies.ITERATION_LIMITS[int(values["rank_2"]) - 1],
        "metric_level": values.get("my_metric", values.get("spy_metric")),
    }


def get_planned_keys(manifest):
    return [
        (scenario.id, scenario.variants, method.label, method.key)
        for scenario, method in manifest.scenario_methods
    ]


def assert_export_preserves_plan(cli):
    # A real smoke test would take seconds in each example.
    with mock.patch("mfm_sim.export.package.SmokeTest") as smoke_test:
        smoke_test().staging_directory, smoke_test().run_in_project.return_value = Path("staging"), None
        smoke_test().run_in_package = lambda spec, *_: ([[run] for run in spec.runs.values()], {})
        cli_result = cli("export", "out", "package")
    assert cli_result.code == 0, cli_result.err
    with Store(Path("out")) as store, contextlib.chdir("package"), release_code_on_exit():
        study = prepare_study(expand_configs({"experiment": ["study.yaml"]}, Catalog()), Catalog())
        assert get_planned_keys(build_manifest(study)) == get_planned_keys(store.load_manifests()[0])


@settings(max_examples=MAX_EXAMPLES, suppress_health_check=list(HealthCheck))
@given(case=generate_config_cases())
@pytest.mark.filterwarnings("ignore:.*every method based on")
def test_highest_precedence_value_received(cli, case):
    """A parameter that no layer sets keeps the spy's default."""
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        experiment = case.save(directory)
        if case.interface == "python":
            result = run_study(experiment, config_dir="conf", verify=False, **case.layers["overrides"])
        else:
            arguments = [f"experiment={experiment}", *case.get_cli_arguments(), "verify=false", "out=out"]
            cli_result = cli("run", "--config-dir", "conf", *arguments)
            assert cli_result.code == 0, cli_result.err
            result = load_study("out")
            assert_export_preserves_plan(cli)
    received = get_received_arguments(result)
    assert {key: received[key] for key in case.expected} == case.expected


@pytest.fixture
def run_experiment(cli):
    shutil.copytree(FEATURE_COMBINATIONS, ".", dirs_exist_ok=True)
    return lambda name, *arguments: cli("run", f"experiment={name}.yaml", "n_jobs=1", "out=out", *arguments)


def test_inline_method_sweep_provenance(run_experiment):
    assert run_experiment("own_model", "-m", "+estimator.echo.ridge=1,2").code == 0
    means = load_study("out").summary.groupby(["metric", "method"])["mean"].unique().map(list)
    assert means["got_ridge"].to_dict() == {"echo(ridge=1)": [1], "echo(ridge=2)": [2]}
    assert [means[f"got_{key}"].iloc[0] for key in ("p", "scale", "phi")] == [[20], [1], [0.1, 0.3]]
    model = json.loads(Path("out/provenance.json").read_text())["config"]["dgp"]
    assert [model[key] for key in ("p", "q", "phi", "noise_scale")] == [20, 10, 0.1, 1]
    assert "psi" not in model


def test_printed_config_matches_arguments(run_experiment):
    printed_config = yaml.safe_load(run_experiment("own_model", "--cfg", "job", "estimator.echo.ridge=2").out)
    assert (
        printed_config["dgp"]["p"],
        printed_config["dgp"]["q"],
        printed_config["estimator"]["echo"]["ridge"],
    ) == (20, 10, 2)
    assert not {"phi", "psi"} & printed_config["dgp"].keys()


def test_unknown_parameter_rejected(run_experiment):
    result = run_experiment("own_model", "dgp.phii=0.2", "--dry-run")
    assert result.code == 2
    assert "dgp.phii" in result.err
    result = run_experiment("own_model", "+estimator.echo.rigde=1", "--dry-run")
    assert result.code == 2
    assert "estimator.echo.ridge" in result.err


def test_report_shows_varying_settings(run_experiment, drawn_axes):
    assert run_experiment("union_grid", "replications=2").code == 0
    heading = Path("out/tables/t.csv").read_text().splitlines()[0]
    assert "missing" in heading
    assert "T" in heading
    (axes,) = drawn_axes["f"]
    assert axes.get_xlabel() == "T, missing"
    assert [" ".join(label.get_text().split()) for label in axes.get_xticklabels()] == ["40, 0", "80, 0.5"]


def test_legend_labels_true_ranks(cli, drawn_axes):
    arguments = ["-m", "estimators=[pe,mpca_op]", "estimator.pe.n_factors=null,mer_op", "dgp.T=20,30"]
    arguments += ["dgp.p=10", "dgp.q=10", "+figures.f={kind:line,metric:mse,x:dgp.T}"]
    assert cli("run", *QUICK_ARGS, *arguments).code == 0
    names = {line.get_label() for axes in drawn_axes["f"] for line in axes.lines}
    assert {"pe(n_factors=true)", "pe(n_factors=mer_op)"} <= names


def test_panel_title_key_prefix(cli, drawn_axes):
    """A plain string value is shown with its key, and a component name without it."""
    arguments = ["-m", "center=none,mean", "noise=gaussian,t3", "estimators=[pe]", "+figures.f={metric:mse}"]
    assert cli("run", *QUICK_ARGS, *SMALL, *arguments).code == 0
    titles = {frozenset(axes.get_title().split(", ")) for axes in drawn_axes["f"]}
    assert len(titles) == 4
    assert {"t3", "center = mean"} in titles


def test_linked_sizes_share_axis(cli, drawn_axes):
    arguments = ["-m", "dgp.p=10,12", "dgp.q=${dgp.p}", "estimators=[pe]"]
    assert cli("run", *QUICK_ARGS, *arguments, "+figures.f={kind:line,metric:mse,x:dgp.p}").code == 0
    (axes,) = drawn_axes["f"]
    assert "q" in axes.get_xlabel() + axes.figure.get_supxlabel()
    assert len(axes.lines[0].get_xdata()) == 2


def test_now_resolved_once(cli):
    cli_result = cli(
        "run", "-m", *QUICK_ARGS, *SMALL, "seed=range(5)", "out=r/${now:%H-%M-%S-%f}", "--dry-run"
    )
    assert cli_result.code == 0, cli_result.err


def write_files(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def test_defaults_list_extends_files(cli):
    write_files(
        {
            "conf/estimator/once.yaml": "defaults: [pe, _self_]\nmax_iter: 1\n",
            "common.yaml": "seed: 7\n",
            "work/base.yaml": "defaults: [../common, _self_]\nestimators: [once]\ndgp: {p: 11}\n",
            "work/child.yaml": "defaults: [base, _self_]\ndgp: {q: 12}\n",
        }
    )
    printed_config = yaml.safe_load(
        cli("run", "--config-dir", "conf", "experiment=work/child.yaml", "--cfg", "job").out
    )
    assert (printed_config["seed"], printed_config["dgp"]["p"], printed_config["dgp"]["q"]) == (7, 11, 12)
    once = printed_config["estimator"]["once"]
    assert (once["_target_"], once["max_iter"], once["tol"]) == ("mfm_sim.PE", 1, 1e-6)


@pytest.mark.parametrize(
    ("files", "pattern"),
    [
        (
            {"a.yaml": "defaults: [b]\n", "b.yaml": "defaults: [c]\n", "c.yaml": "defaults: [b]\n"},
            r"a\.yaml: .*cycle",
        ),
        ({"a.yaml": "defaults: [absent]\n"}, r"a\.yaml: .*defaults.* absent"),
        ({"a.yaml": "# @package dgp\np: 10\n"}, r"a\.yaml: .*@package dgp"),
        (
            {"a.yaml": "noise: x\n", "conf/noise/x.yaml": "# @package _global_\nseed: 1\n"},
            r"x\.yaml: .*@package _global_",
        ),
    ],
)
def test_invalid_config_file_rejected(cli, files, pattern):
    write_files(files | {"conf/unused.txt": ""})
    cli_result = cli("run", "--config-dir", "conf", "experiment=a.yaml", *QUICK_ARGS, *SMALL)
    assert cli_result.code == 2
    assert re.search(pattern, cli_result.err)
