"""The CLI and the Python API compose the same config."""

from pathlib import Path

import hydra
import pytest

from mfm_sim import run_study
from tests.studies import SMALL, get_metric_values, get_plugin_target, load_replications, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
QUICK_ARGS = ("replications=2", "n_jobs=1", "selectors=[]", "estimators=[pe]")
CONFIG_DIRECTORY = "Ann's conf"


@pytest.fixture
def run_cli_and_api(cli):
    files = {
        "noise/t3.yaml": "_target_: mfm_sim.StudentT\ndf: 30\n",
        "noise/light.yaml": "defaults: [t, _self_]\ndf: 30\n",
        "estimator/pe.yaml": "# @package estimator.pe\n_target_: mfm_sim.PE\nmax_iter: 1\n",
        "dgp/paper.yaml": "_target_: mfm_sim.PaperModel\np: 10\nq: 10\nT: 20\nphi: 0.5\n",
        "experiment/parent.yaml": "# @package _global_\ndefaults:\n  - override /noise: t3\nseed: 0\n",
        "child.yaml": "defaults: [parent, _self_]\nname: 2024_01\n",
    }
    for name, text in files.items():
        Path(CONFIG_DIRECTORY, name).parent.mkdir(parents=True, exist_ok=True)
        Path(CONFIG_DIRECTORY, name).write_text(text)

    def run_both(argument, **settings):
        cli_result = cli("run", "--config-dir", CONFIG_DIRECTORY, *QUICK_ARGS, argument, "out=out")
        assert cli_result.code == 0, cli_result.err
        result = run_study(
            config_dir=CONFIG_DIRECTORY, replications=2, selectors=[], estimators=["pe"], **settings
        )
        return load_replications("out")["value"].tolist(), load_replications(result.replications)[
            "value"
        ].tolist()

    return run_both


@pytest.mark.parametrize(
    ("argument", "settings"),
    [
        ("noise=t3", {"noise": "t3"}),
        ("noise=light", {"noise": "light"}),
        ("grid={noise:[t3]}", {"grid": {"noise": ["t3"]}}),
        ("grid={noise:[light]}", {"grid": {"noise": ["light"]}}),
        ("experiment=child", {"experiment": "child"}),
    ],
)
def test_user_config_takes_precedence(run_cli_and_api, argument, settings):
    expected = run_small_study(
        noise={"name": "t", "df": 30}, dgp={"phi": 0.5}, estimator={"pe": {"max_iter": 1}}, replications=2
    )
    cli_values, api_values = run_cli_and_api(argument, **settings)
    assert cli_values == api_values == load_replications(expected.replications)["value"].tolist()


@pytest.mark.usefixtures("run_cli_and_api")
def test_numeric_names_stay_strings(cli):
    assert cli("run", *QUICK_ARGS, *SMALL, "out=2024_01").code == 0
    assert cli("run", "--config-dir", CONFIG_DIRECTORY, "experiment=child", *QUICK_ARGS).code == 0
    assert Path("2024_01/summary.csv").exists()
    assert Path("results/2024_01/summary.csv").exists()


def test_glob_sweeps_config_group(cli):
    assert cli("run", "-m", *QUICK_ARGS, *SMALL, "noise=glob(t*)").code == 0
    assert set(load_replications("results/run")["noise"]) == {"t", "t1"}  # t and t3 are the same distribution


def test_method_parameter_interpolation(cli):
    printed_config = cli("run", "r_max=${estimator.pe.max_iter}", "--cfg", "job", "--resolve").out
    assert "r_max: 100" in printed_config
    assert cli("run", *QUICK_ARGS, *SMALL, "replications=${estimator.huber_pe.clip}").code == 0


def test_unsupported_experiment_parameter_warns():
    with pytest.warns(RuntimeWarning, match="dgp.noise_scale .*spiked"):
        result = run_small_study(experiment="table6", grid=[], **{"dgp.name": get_plugin_target("spiked")})
    assert result.failures.empty
    assert result.summary["noise_scale"].isna().all()
    assert set(
        run_small_study(experiment="table6", grid=[], **{"dgp.name": "weak"}).summary["noise_scale"]
    ) == {1.5}


def test_plugin_shadows_builtin_name(cli):
    Path("plugin.py").write_text("def ihr(X, k):\n    raise ValueError('plugin error')\n")
    assert "plugin error" in cli("run", *QUICK_ARGS, *SMALL, "plugin=plugin.py:ihr").err


def test_run_study_inside_hydra(tmp_path):
    (tmp_path / "app.yaml").write_text("app_key: 1\n")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert len(get_metric_values(run_small_study(config_dir=tmp_path), "pe")) == 4
        assert hydra.compose("app") == {"app_key": 1}
