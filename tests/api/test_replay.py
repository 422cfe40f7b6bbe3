"""Replaying a row of the results: its sample, its warnings and post-mortem debugging."""

import io
import json
import pickle
import shutil
import sqlite3
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mfm_sim import InputError, load_study
from tests.studies import SMALL, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
PLUGIN_SOURCE = """
import warnings
def draw_sample(rng, noise, p, q, T, p0, q0, scale=1.0):
    R, C, F = rng.normal(size=(p, p0)), rng.normal(size=(q, q0)), rng.normal(size=(T, p0, q0))
    X = R @ F @ C.T + scale * noise.sample(rng, (T, p, q))
    return {"X": X, "R": R, "F": F, "C": C, "z": rng.random(2)}
def get_corner(X, k):
    warnings.warn("plugin warning")
    return {"corner": X[0, 0, 0]}
def raise_error(X, k):
    local_name = 41
    raise ValueError("bad")
"""
RUN_ARGUMENTS = (
    "run",
    *SMALL,
    "selectors=[]",
    "n_jobs=1",
    "replications=2",
    "verify=false",
    "dgp=code/plugin.py:draw_sample",
)


@pytest.fixture(autouse=True)
def plugin_file(cli):
    Path("code").mkdir()
    Path("code/plugin.py").write_text(PLUGIN_SOURCE)


def run_corner_study(**settings):
    return run_small_study(
        estimators=["code/plugin.py:get_corner"],
        verify=False,
        **{"dgp.name": "code/plugin.py:draw_sample"} | settings,
    )


def test_row_identifies_its_sample():
    result = run_corner_study(grid={"dgp.scale": [1, 9]}, out="out")
    for name in ("replications", "summary", "diagnostics"):
        assert pd.read_csv(f"out/{name}.csv").columns[-1] == "scenario"
    max_row = result.replications.query("metric == 'corner'").sort_values("value").iloc[-1]
    for source in (result, pickle.loads(pickle.dumps(result)), load_study("out")):
        sample = source.sample(max_row.scenario, max_row.replication)
        assert sample.X[0, 0, 0] == max_row.value
        assert sample.extras["z"].shape == (2,)
    with pytest.raises(InputError, match=f"{max_row.scenario}  scale={max_row.scale}"):
        result.sample("unknown", 0)
    Path("code/plugin.py").write_text(PLUGIN_SOURCE.replace("scale *", "2 * scale *"))
    assert result.sample(max_row.scenario, max_row.replication).X[0, 0, 0] == max_row.value
    with pytest.warns(UserWarning, match="draw_sample has changed"):
        load_study("out").sample(max_row.scenario, 0)


def test_new_parameter_changes_samples():
    """A new model parameter changes the samples, unless `common_draws` is true."""
    before = [
        get_metric_values(run_corner_study(common_draws=flag), "get_corner", "corner")
        for flag in (False, True)
    ]
    Path("code/plugin.py").write_text(PLUGIN_SOURCE.replace("scale=1.0", "scale=1.0, new=0"))
    after = [
        get_metric_values(run_corner_study(common_draws=flag), "get_corner", "corner")
        for flag in (False, True)
    ]
    assert list(map(np.array_equal, before, after)) == [False, True]


def test_replay_warnings_save_and_pdb(cli, monkeypatch):
    cli(*RUN_ARGUMENTS, "estimators=[code/plugin.py:get_corner,code/plugin.py:raise_error]")
    replay_arguments = ("replay", "results/run", load_study("results/run").summary["scenario"][0])
    assert "UserWarning: plugin warning" in cli(*replay_arguments, "get_corner", 0, "--save", "s.npz").err
    assert list(np.load("s.npz")) == ["X", "row_loadings", "factors", "col_loadings", "z"]
    monkeypatch.setattr("sys.stdin", io.StringIO("p local_name + 1\nq\n"))
    debugged = cli(*replay_arguments, "raise_error", 1, "--pdb")
    assert debugged.code == 3
    assert "(Pdb) 42" in debugged.out


def remove_manifest_keys(store, *keys):
    """Remove `keys` from the manifest, to simulate the store of an earlier release."""
    with sqlite3.connect(store) as database:
        manifest = json.loads(database.execute("SELECT body FROM documents").fetchone()[0])
        body = json.dumps({key: value for key, value in manifest.items() if key not in keys})
        database.execute("UPDATE documents SET body = ?, checksum = ?", (body, zlib.crc32(body.encode())))
    database.close()


@pytest.mark.parametrize("is_old_store", [False, True])
def test_replay_uses_copied_project(cli, tmp_path_factory, monkeypatch, is_old_store):
    cli(*RUN_ARGUMENTS, "estimators=[code/plugin.py:get_corner]")
    if is_old_store:
        remove_manifest_keys("results/run/results.sqlite", "working_folder")
    run_key = (load_study("results/run").summary["scenario"][0], "get_corner", 0)
    assert "stored path" not in cli("replay", "results/run", *run_key).err
    project_copy = shutil.copytree(".", tmp_path_factory.mktemp("other_directory") / "copy")
    (project_copy / "code/plugin.py").write_text(PLUGIN_SOURCE.replace("X[0, 0, 0]", "77"))
    for directory in (project_copy, project_copy.parent):
        monkeypatch.chdir(directory)
        assert "corner: 77.0" in cli("replay", project_copy / "results/run", *run_key).out
    (project_copy / "code/plugin.py").unlink()
    command_result = cli("replay", project_copy / "results/run", *run_key)
    assert command_result.code == 0
    assert "stored path" in command_result.err
