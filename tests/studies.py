"""Small studies, and ways to compare their results."""

import contextlib
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

from mfm_sim import run_study

ROOT = Path(__file__).parents[1]
PLUGINS = ROOT / "tests/fixtures/user_code.py"
INVALID_INPUTS = ROOT / "tests/fixtures/invalid_inputs"
FEATURE_COMBINATIONS = ROOT / "tests/fixtures/feature_combinations"
USER_PROJECTS = ROOT / "tests/fixtures/user_projects"
SMALL = ("dgp.p=10", "dgp.q=10", "dgp.T=20")
WORKERS = [1, pytest.param(2, marks=pytest.mark.slow)]
COMMAND = (sys.executable, "-m", "mfm_sim")


def get_plugin_target(name):
    return f"{PLUGINS}:{name}"


def get_invalid_target(name):
    return f"{INVALID_INPUTS / 'methods.py'}:{name}"


def run_small_study(**settings):
    defaults = {"estimators": ["pe"], "selectors": [], "replications": 4, "n_jobs": 1}
    return run_study(**defaults | settings | {"dgp": {"p": 10, "q": 10, "T": 20} | settings.get("dgp", {})})


def load_replications(frame):
    """Replications without their timings, from a frame or an output directory."""
    if not isinstance(frame, pd.DataFrame):
        frame = pd.read_csv(Path(frame, "replications.csv"), float_precision="round_trip")
    return frame[frame["metric"] != "seconds"].reset_index(drop=True)


def count_computed_runs(finished):
    assert finished.code == 0, finished.err
    return int(re.search(r"Computed (\d+)", finished.out)[1])


def get_metric_values(result, method, metric="row_distance"):
    rows = result.replications
    return rows.loc[(rows["method"] == method) & (rows["metric"] == metric), "value"].to_numpy()


def start_command(*arguments, cwd, **options):
    """The command as a real process, in a session of its own as under a terminal."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ | {"MARKS": str(cwd)}
    return subprocess.Popen(
        [*COMMAND, *arguments], cwd=cwd, env=environment, start_new_session=True, **pipes, **options
    )


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.03)
    return found


def has_exited(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True
