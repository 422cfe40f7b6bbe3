"""Calls that hang, crash, or fail for reasons outside their code."""

import os
import signal
import time
from pathlib import Path

import pytest

from tests.studies import SMALL, get_plugin_target, has_exited, run_small_study, start_command, wait_until

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
RUN_ARGUMENTS = ("run", *SMALL, "selectors=[]", "replications=2", "n_jobs=1")
FAILING_REPLICATIONS = [1]  # Those of the first two replications with X[0, 0, 0] > 0.


def list_child_pids():
    return [int(path.stem) for path in Path().glob("*.pid")]


def test_timeout_kills_child_processes(backend_settings):
    with pytest.warns(RuntimeWarning, match="hangs failed in 1 of 2 runs: TimeoutError"):
        result = run_small_study(
            estimators=[get_plugin_target("hangs"), "pe"],
            time_limit=1.5,
            replications=2,
            out="out",
            **backend_settings,
        )
    assert result.failures["replication"].tolist() == FAILING_REPLICATIONS
    assert result.summary.query("method == 'pe'")["n"].eq(2).all()
    wait_until(lambda: len(list_child_pids()) == 1 and has_exited(list_child_pids()[0]), 10)
    with pytest.warns(RuntimeWarning, match="Stored from an earlier run: 1 failure"):
        run_small_study(estimators=[get_plugin_target("hangs")], time_limit=1, replications=2, out="out")


@pytest.mark.parametrize(
    "settings", [{"n_jobs": 2}, pytest.param({"backend": "dask", "n_jobs": 1}, marks=pytest.mark.slow)]
)
def test_crash_recorded_as_failure(settings):
    with pytest.warns(RuntimeWarning, match="worker process died"):
        result = run_small_study(estimators=[get_plugin_target("exits"), "pe"], replications=2, **settings)
    assert result.failures[["method", "replication"]].to_numpy().tolist() == [
        ["exits", *FAILING_REPLICATIONS]
    ]


@pytest.mark.slow
def test_interrupt_reports_stalled_call(working_directory):
    with start_command(
        *RUN_ARGUMENTS, "n_jobs=2", f"estimators=['{get_plugin_target('hangs')}']", cwd=working_directory
    ) as driver:
        wait_until(list_child_pids)
        time.sleep(3.5)
        os.killpg(driver.pid, signal.SIGINT)
        _, stderr = driver.communicate(timeout=60)
    assert driver.returncode == 130
    assert "hangs has run for" in stderr
    assert "replication 1 of scenario" in stderr
    wait_until(lambda: has_exited(list_child_pids()[0]), 10)


def test_only_environment_errors_retried(cli):
    """Other failures are reported as stored."""
    Path("mine.py").write_text(
        "import os, subprocess, sys\n"
        "def needs_memory(X, k):\n"
        "    if not os.path.exists('freed'): raise MemoryError\n"
        "    return X[0, :, :3], X[0, :3].T\n"
        "def runs_subprocess(X, k):\n"
        "    subprocess.run(['sh', '-c', 'echo licence $((1 + 1)) lapsed >&2; exit 1'], check=True, "
        "capture_output=True)\n"
        "def imports_missing(X, k):\n"
        "    return __import__('not' + '_yet').needs_memory(X, k)\n"
    )
    arguments = (
        *RUN_ARGUMENTS,
        "estimators=[mine.py:needs_memory,mine.py:runs_subprocess,mine.py:imports_missing]",
    )
    first_run = cli(*arguments)
    assert "licence 2 lapsed" in first_run.err
    assert "Stored" not in first_run.err
    assert first_run.err.count("failed in all") == 3
    Path("freed").touch()
    Path("not_yet.py").write_text("from mine import needs_memory")
    second_run = cli(*arguments)
    assert "Computed 4 " in second_run.out
    assert second_run.err.count("failed in") == 1
    assert "retry_failed=true" in second_run.err
    assert "wrote:\nlicence 2 lapsed" in Path("results/run/failures.csv").read_text()
