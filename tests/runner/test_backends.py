"""Every joblib backend matches a sequential run and recovers from a crash in user code."""

import contextlib
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import joblib
import pandas as pd
import psutil
import pytest

from tests.studies import (
    SMALL,
    get_metric_values,
    get_plugin_target,
    has_exited,
    load_replications,
    run_small_study,
    start_command,
    wait_until,
)

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
SETTINGS = {
    "estimators": ["pe", get_plugin_target("random_estimator"), get_plugin_target("exits")],
    "replications": 6,
}


class CountingBackend(joblib.ParallelBackendBase):
    """A minimal third-party backend, which can return only complete lists."""

    def __init__(self, executor):
        super().__init__()
        self.executor = executor
        self.submit_count = 0

    def effective_n_jobs(self, n_jobs):
        return 2

    def submit(self, func, callback=None):
        self.submit_count += 1
        future = self.executor.submit(func)
        future.add_done_callback(callback)
        return future

    def retrieve_result(self, out, timeout=None):
        return out.result(timeout)


def assert_equals_sequential(result):
    expected = run_small_study(**SETTINGS)
    assert 0 < len(expected.failures) < 6
    pd.testing.assert_frame_equal(
        load_replications(result.replications), load_replications(expected.replications), check_exact=True
    )


@pytest.mark.filterwarnings("ignore:exits failed")
def test_custom_joblib_backend():
    with ThreadPoolExecutor(2) as executor, joblib.parallel_config(backend := CountingBackend(executor)):
        result = run_small_study(**SETTINGS, n_jobs=-1)
    assert backend.submit_count >= 6
    assert_equals_sequential(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:exits failed")
@pytest.mark.parametrize("name", ["threading", "loky", "multiprocessing", "dask"])
def test_named_joblib_backend(name):
    with contextlib.ExitStack() as stack:
        if name == "dask":
            from distributed import Client

            options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            stack.enter_context(Client(n_workers=2, threads_per_worker=2, **options))
        stack.enter_context(joblib.parallel_config(name, n_jobs=2))
        result = run_small_study(**SETTINGS, n_jobs=-1)
    assert_equals_sequential(result)


def test_default_workers_are_loky():
    Path("plugin.py").write_text(
        "import os, sys, traceback\n"
        "def inspect_stack(X, n_factors):\n"
        "    files = [frame.filename for frame in traceback.extract_stack()]\n"
        "    return {'in_worker': any(file.endswith('process_executor.py') for file in files)}\n"
    )
    result = run_small_study(estimators=["plugin.py:inspect_stack"], n_jobs=2, verify=False)
    assert get_metric_values(result, "inspect_stack", "in_worker").all()


@pytest.mark.slow
@pytest.mark.skipif(joblib.cpu_count() < 2, reason="no workers start on a single core")
@pytest.mark.parametrize(("seconds", "process_count"), [(0, 1), (0.5, 3)])
def test_workers_require_slow_study(seconds, process_count):
    os.environ["MFM_SIM_FORK"] = "0"
    Path("plugin.py").write_text(
        f"import os, time\ndef wait(X, n_factors): return time.sleep({seconds}) or {{'pid': os.getpid()}}"
    )
    with mock.patch("joblib.cpu_count", lambda: 2):
        result = run_small_study(estimators=["plugin.py:wait"], replications=10, n_jobs=-1, verify=False)
    assert len(set(get_metric_values(result, "wait", "pid"))) == process_count


@pytest.mark.slow
def test_script_without_main_guard():
    Path("script.py").write_text(
        "import mfm_sim\n"
        "print('started')\n"
        "def get_first_element(X, n_factors): return {'first': ord(next(iter(set('abcdefgh'))))}\n"
        "for n_jobs in (1, 2):\n"
        "    result = mfm_sim.run_study(estimators=[get_first_element], selectors=[], replications=4,\n"
        "                               n_jobs=n_jobs)\n"
        "    print(set(result.replications.query('metric == \"first\"')['value']))\n"
    )
    process = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=120)
    assert process.stderr == ""
    started, sequential, parallel = process.stdout.splitlines()
    assert started == "started"
    assert sequential == parallel


@pytest.mark.slow
@pytest.mark.parametrize("use_fork", ["1", "0"])
def test_segfault_prints_no_dump(working_directory, use_fork):
    os.environ["MFM_SIM_FORK"] = use_fork
    Path("random.py").write_text("raise SystemExit('this file shadows the standard library')")
    Path("plugin.py").write_text(
        "import ctypes\n"
        "def crash(X, n_factors): return {'value': len(ctypes.string_at(0)) if X[0, 0, 0] > 0 else 1}\n"
    )
    command = [Path(sys.executable).with_name("mfm-sim"), "run", *SMALL, "selectors=[]", "replications=2"]
    process = subprocess.run(
        [*command, "estimators=[plugin.py:crash]", "n_jobs=2"], capture_output=True, text=True, timeout=120
    )
    assert process.returncode == 0
    assert "crash failed in 1 of 2 runs" in process.stderr
    assert "signal 11" in process.stderr
    assert len(process.stderr.splitlines()) == 2


@pytest.mark.slow
@pytest.mark.parametrize("use_fork", ["1", "0"])
@pytest.mark.parametrize("setting", ["n_jobs=1", "n_jobs=2", "isolate=true"])
def test_kill_leaves_no_orphan(working_directory, use_fork, setting):
    """The call holds the GIL, so no thread in its process can detect that the driver died."""
    os.environ["MFM_SIM_FORK"] = use_fork
    Path("plugin.py").write_text(
        "import itertools, pathlib\n"
        "def spin(X, n_factors):\n"
        "    pathlib.Path('started').touch()\n"
        "    sum(itertools.repeat(0))\n"
    )
    with start_command(
        "run", *SMALL, "selectors=[]", "estimators=[plugin.py:spin]", setting, cwd=working_directory
    ) as driver:
        wait_until(Path("started").exists)
        descendants = psutil.Process(driver.pid).children(recursive=True)
        os.kill(driver.pid, signal.SIGKILL)
        assert driver.communicate(timeout=30)[1] == ""
    wait_until(lambda: all(has_exited(process.pid) for process in descendants), 10)
