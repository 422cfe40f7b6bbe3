"""A sharded study, or one merged from several directories, equals a single run."""

import contextlib
import hashlib
import shutil
import sqlite3
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import given, strategies as st

from mfm_sim import InputError, load_study
from mfm_sim.api.study import prepare_study
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.planning import resources
from mfm_sim.planning.resources import partition_study
from mfm_sim.planning.study import ScenarioPlan
from tests.storage.test_store import create_released_store
from tests.studies import SMALL, count_computed_runs, get_plugin_target, load_replications, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
RUN_ARGUMENTS = ("run", *SMALL, "estimators=[pe]", "selectors=[]", "n_jobs=1", "replications=6")
PAPER_STUDY = prepare_study(expand_configs({"experiment": ["paper"]}, Catalog()), Catalog())


def list_shard_files(directory="out"):
    return sorted(Path(directory, "parts").iterdir())


def hash_files(directory):
    return {
        path: hashlib.sha256(path.read_bytes()).digest()
        for path in Path(directory).rglob("*")
        if path.is_file()
    }


@given(
    st.lists(st.tuples(st.sampled_from(PAPER_STUDY.scenario_plans), st.integers(1, 40)), min_size=1),
    st.integers(1, 90),
)
def test_partition_complete_and_balanced(plan_sizes, shard_count):
    plans = [ScenarioPlan(plan.scenario, replications, plan.methods) for plan, replications in plan_sizes]
    shards, costs = (
        partition_study(plans, shard_count),
        [resources.estimate_run_cost(plan.scenario) for plan in plans],
    )
    for plan_index, plan in enumerate(plans):
        assert [index for shard in shards for index in shard[plan_index]] == list(range(plan.replications))
    loads = [
        sum(len(indices) * run_cost for indices, run_cost in zip(shard, costs, strict=True))
        for shard in shards
    ]
    assert max(loads) - min(loads) <= max(costs)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("language", ["python", pytest.param("r", marks=pytest.mark.slow)])
def test_shards_match_single_run(language):
    Path("m.R").write_text("fit_in_r <- function(X, k) list(a = mean(X) + rnorm(1))")
    user_methods = (
        [get_plugin_target("flaky"), get_plugin_target("broken")]
        if language == "python"
        else ["m.R:fit_in_r"]
    )
    if language == "r" and not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    settings = {
        "estimators": ["pe", *user_methods],
        "replications": 14,
        "grid": {"noise": ["gaussian", "t3"]},
    }
    for number in (3, 1, 2):
        run_small_study(**settings, part=f"{number}/3", out="out")
    assert [path.name for path in Path("out").iterdir()] == ["parts"]
    assert len(list_shard_files()) == 3
    merged, unsharded = run_small_study(**settings, out="out"), run_small_study(**settings)
    assert load_replications(merged.replications).equals(load_replications(unsharded.replications))
    assert merged.diagnostics.equals(unsharded.diagnostics)


def test_final_run_completes_shards(cli):
    arguments = (*RUN_ARGUMENTS, "replications=10", "out=out")
    for number in (1, 2, 3, 4):
        assert count_computed_runs(cli(*arguments, f"part={number}/5")) == 2
    _, corrupt, running, unfinished = list_shard_files()
    corrupt.write_bytes(corrupt.read_bytes().replace(b'"mse": ', b'"mse":-'))
    for path in (running, unfinished):
        with contextlib.closing(sqlite3.connect(path)) as database, database:
            database.execute("DELETE FROM outcomes WHERE replication IN (5, 7)")
    assert "1 of 2 method runs are stored" in cli(*arguments, "part=4/5", "--dry-run").out
    original_hashes = hash_files("out/parts")
    with FileLock(running.with_suffix(".lock")):
        final = cli(*arguments)
    assert count_computed_runs(final) == 2 + 1 + 1 + 2
    assert original_hashes.items() <= hash_files("out/parts").items()
    for state in (
        "2 of 5 is damaged",
        "3 of 5 is still running",
        "4 of 5 is unfinished",
        "5 of 5 is missing",
    ):
        assert f"Part {state}" in final.err
    assert f"{corrupt} is damaged" in final.err
    cli(*arguments, "out=whole")
    assert load_replications("out").equals(load_replications("whole"))
    assert count_computed_runs(cli(*arguments, "part=4/5")) == 1
    assert "disagree" not in cli(*arguments).err


def test_invalidated_values_not_remerged(cli):
    Path("plugin.py").write_text("def fit_custom(X, k): return {'a': float(open('a').read())}")
    arguments = (*RUN_ARGUMENTS, "estimators=[plugin.py:fit_custom]", "out=out")
    Path("a").write_text("1")
    cli(*arguments, "part=1/1")
    Path("a").write_text("2")
    assert count_computed_runs(cli(*arguments)) == 6
    rerun = cli(*arguments)
    assert (count_computed_runs(rerun), rerun.err) == (0, "")
    assert set(load_replications("out")["value"]) == {2}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["part=0/3"], "part must be"),
        (["part=4/3"], "part must be"),
        (["part=/200"], "part must be"),
        (["part=2"], "part must be"),
        (["part=1/2", "target_se=0.1"], "target_se"),
        (["part=1/2", "recompute=[pe]"], "recompute"),
    ],
)
def test_invalid_part_rejected(cli, settings, cause):
    result = cli(*RUN_ARGUMENTS, *settings)
    assert result.code == 2
    assert cause in result.err
    assert not Path("results").exists()


def test_part_requires_output_directory():
    with pytest.raises(InputError, match=r"part .*\bout\b"):
        run_small_study(part="1/2")


def test_worker_count_respects_slurm(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert resources.compute_worker_count(PAPER_STUDY) == 3


def test_merge_is_idempotent(cli):
    """Merging also leaves the source directories unchanged."""
    cli(*RUN_ARGUMENTS, "part=1/2", "out=a")
    cli(*RUN_ARGUMENTS, "part=2/2", "out=b")
    cli(*RUN_ARGUMENTS, "estimators=[2d2_pca]", "out=b")
    original_hashes = hash_files("a") | hash_files("b")
    assert "Added 12 method runs and 2 studies" in cli("merge", "all", "a", "b").out
    assert "Added 0 method runs and 0 studies" in cli("merge", "all", "a", "b").out
    assert hash_files("a") | hash_files("b") == original_hashes
    assert load_replications(load_study("all").replications).equals(
        load_replications(run_small_study(replications=6).replications)
    )
    assert count_computed_runs(cli(*RUN_ARGUMENTS, "estimators=[pe,2d2_pca]", "out=all")) == 0
    assert cli("merge", "other", "a", "missing").code == 2
    assert not Path("other").exists()


def test_merge_reports_conflicts(cli):
    """Results of different code are stored under separate keys."""
    for directory, text, extra in (("a", "1", ""), ("b", "2", ""), ("c", "1", " + 5")):
        Path("plugin.py").write_text(f"def fit_custom(X, k): return {{'a': float(open('in').read()){extra}}}")
        Path("in").write_text(text)
        cli(*RUN_ARGUMENTS, "estimators=[plugin.py:fit_custom]", "verify=false", f"out={directory}")
    Path("d").mkdir()
    Path("d/results.sqlite").write_text("junk")
    merged = cli("merge", "all", "a", "d", "b", "c")
    assert merged.code == 1
    assert f"{Path('d/results.sqlite')} is damaged" in merged.err
    assert "disagree beyond rounding on 6 method runs" in merged.err
    assert "Some results of fit_custom come from other code" in merged.err
    assert [set(load_replications(load_study("all", number).replications)["value"]) for number in (1, 2)] == [
        {1},
        {6},
    ]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_merge_released_store_formats(cli, version):
    Path("old").mkdir()
    create_released_store(Path("old"), version)
    cli(*RUN_ARGUMENTS, "out=all")
    original_hashes = hash_files("old")
    assert cli("merge", "all", "old").code == 0
    assert hash_files("old") == original_hashes
    assert load_study("all", 2).replications.equals(load_study("old").replications)
