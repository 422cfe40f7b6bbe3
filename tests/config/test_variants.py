import re
from pathlib import Path

import pandas as pd
import pytest

from tests.studies import count_computed_runs, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
EXPERIMENT_YAML = """
dgp: {name: levels, T: 20}
estimators: [pe]
selectors: []
replications: 2
variants:
  setting:
    small: {dgp: {p: 6, q: 6}}
    wide: {dgp.p: 6, dgp.q: 12, noise: t3}
grid:
  - {setting: [small, wide], dgp.level_size: [0, 2]}
"""


@pytest.fixture
def run_experiment(cli):
    Path("project").mkdir()
    Path("project/custom.yaml").write_text(EXPERIMENT_YAML)
    return lambda *arguments: cli("run", "experiment=project/custom.yaml", "n_jobs=1", *arguments)


def read_scenarios():
    columns = ["setting", "noise", "q", "level_size"]
    return pd.read_csv("results/custom/summary.csv")[columns].drop_duplicates().to_numpy().tolist()


def test_variants_crossed_and_selected(run_experiment):
    assert count_computed_runs(run_experiment()) == 8
    wide = [["wide", "t3", 12, 0], ["wide", "t3", 12, 2]]
    assert read_scenarios() == [["small", "gaussian", 6, 0], ["small", "gaussian", 6, 2], *wide]
    assert count_computed_runs(run_experiment("setting=wide")) == 0
    assert read_scenarios() == wide
    assert count_computed_runs(run_experiment("setting=wide", "dgp.q=9")) == 4
    assert read_scenarios()[0][2] == 9


def test_plugin_relative_to_experiment(run_experiment):
    Path("project/rows.py").write_text("def rows(X, k): return X[0, :, :3], X[0, :3].T")
    assert (
        count_computed_runs(run_experiment("setting=small", "estimators=[rows.py:rows]", "verify=false")) == 4
    )


@pytest.mark.parametrize(
    ("setting", "pattern"),
    [
        ("setting=huge", "variants .*setting=huge"),
        ("variants.seed.a.noise=t3", r"variants\.seed .*name"),
        ("variants.setting.small.dgp.pp=3", "dgp.pp"),
        ("hydra.verbose=true", r"hydra\.verbose"),
        ("hydra/launcher=joblib", "launcher.*n_jobs"),
        ("experiment=absent.yaml", r"read absent\.yaml"),
    ],
)
def test_invalid_settings_rejected(run_experiment, setting, pattern):
    result = run_experiment(setting)
    assert result.code == 2
    assert re.search(pattern, result.err)


def test_variants_from_python():
    variants = {"tails": {"light": {"noise": "gaussian"}, "heavy": {"noise": "t1"}}}
    summary = run_small_study(variants=variants, grid={"tails": ["heavy", "light"]}).summary
    assert summary[["tails", "noise"]].drop_duplicates().to_numpy().tolist() == [
        ["heavy", "t1"],
        ["light", "gaussian"],
    ]
