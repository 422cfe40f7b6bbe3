"""Under isolate=false user code runs in the worker process, with otherwise identical behaviour."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.fixtures import user_code
from tests.studies import (
    COMMAND,
    SMALL,
    count_computed_runs,
    get_metric_values,
    load_replications,
    run_small_study,
)

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
PLUGIN_SOURCE = """
import os, random
import numpy as np
RNG = np.random.default_rng(1)
def model(rng, noise, p, q, T): return {"X": noise.sample(rng, (T, p, q)) + np.random.rand(), "z": np.ones(3)}
def mutates_arguments(X, k, z):
    values = {"draws": RNG.random() + random.random() + np.random.rand(), "seen": X.sum() + z.sum()}
    X[:], z[:] = 0, 0
    return values
def reads(X, k, z): return {"seen": X.sum() + z.sum()}
def fails(X, k):
    if X[0, 0, 0] > 0.5: raise ValueError("too high")
    return {"seen": 0}
def mutating_metric(sample, estimate):
    sample.extras["z"] += 1
    return sample.extras["z"].sum()
def get_pid(X, k): return {"pid": os.getpid()}
def crashes(X, k):
    if X[0, 0, 0] > 0: os._exit(3)
    return {"seen": 0}
def stops(X, k):
    breakpoint()
    return {"seen": 0}
"""
RUN_ARGUMENTS = ("run", *SMALL, "selectors=[]", "n_jobs=1", "replications=4")


@pytest.fixture(autouse=True)
def plugin_files(working_directory):
    Path("mine.py").write_text(PLUGIN_SOURCE)


@pytest.mark.filterwarnings("ignore:fails failed")
def test_results_match_isolated_calls():
    """Seeds, argument copies and failures agree, even with verify=False."""
    settings = {"estimators": [f"mine.py:{name}" for name in ("mutates_arguments", "reads", "fails")]}
    settings |= {"dgp.name": "mine.py:model", "metrics": ["mine.py:mutating_metric"], "replications": 6}
    isolated, in_process = (
        run_small_study(**settings, verify=False, isolate=isolate) for isolate in (True, False)
    )
    assert load_replications(isolated.replications).equals(load_replications(in_process.replications))
    assert len(isolated.failures)
    columns = ["replication", "error"]
    assert isolated.failures[columns].equals(in_process.failures[columns])


@pytest.mark.filterwarnings("ignore:on_import failed")
def test_seterr_does_not_leak():
    division_source = "return {'seen': np.arctan(X[0, 0, 0] / 0)}"
    Path("strict.py").write_text(
        f"import numpy as np\nnp.seterr(all='raise')\ndef on_import(X, k): {division_source}\n"
    )
    seterr_source = "def in_call(X, k): return {'seen': len(np.seterr(all='raise'))}"
    Path("lax.py").write_text(f"import numpy as np\n{seterr_source}\ndef divides(X, k): {division_source}\n")
    before, methods = np.geterr(), ["strict.py:on_import", "lax.py:in_call", "lax.py:divides"]
    result = run_small_study(estimators=methods, isolate=False, verify=False)
    assert list(result.failures["method"]) == ["on_import"] * 4
    assert np.geterr() == before


def test_isolate_not_in_cache_key(cli):
    assert set(
        get_metric_values(
            run_small_study(estimators=["mine.py:get_pid"], isolate=False, verify=False), "get_pid", "pid"
        )
    ) == {os.getpid()}
    arguments = (*RUN_ARGUMENTS, "estimators=[mine.py:reads]", "dgp=mine.py:model")
    assert count_computed_runs(cli(*arguments, "isolate=false")) == 4
    assert count_computed_runs(cli(*arguments, "isolate=true")) == 0
    assert "auto, true or false" in cli(*arguments, "isolate=maybe").err


def test_caller_modules_left_unchanged():
    assert (
        len(
            get_metric_values(
                run_small_study(estimators=[lambda X, k: user_code.pca(X, k)], isolate=False), "lambda"
            )
        )
        == 4
    )
    assert sys.modules["tests.fixtures.user_code"] is user_code


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:crashes failed")
def test_crash_contained_without_fork():
    isolated = run_small_study(estimators=["mine.py:crashes", "pe"], replications=3, isolate=True)
    os.environ["MFM_SIM_FORK"] = "0"
    default = run_small_study(estimators=["mine.py:crashes", "pe"], replications=3)
    assert 0 < len(default.failures) < 3
    assert load_replications(default.replications).equals(load_replications(isolated.replications))


@pytest.mark.slow
def test_breakpoint_stops_in_plugin():
    """The debugger session causes no recomputation."""
    command = [*COMMAND, *RUN_ARGUMENTS, "estimators=[mine.py:stops]", "isolate=false", "replications=2"]
    finished = subprocess.run(command, input="p X.shape\nc\nc\n", capture_output=True, text=True)
    assert finished.returncode == 0
    assert "(20, 10, 10)" in finished.stdout
    assert "again" not in finished.stderr
