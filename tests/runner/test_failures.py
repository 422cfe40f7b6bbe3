"""Fault injection with real processes. Each run must end with the results of an uninterrupted run."""

import contextlib
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from filelock import FileLock

from mfm_sim import RunError
from mfm_sim._utils import replace_atomically
from tests.studies import (
    PLUGINS,
    SMALL,
    get_plugin_target,
    has_exited,
    load_replications,
    run_small_study,
    start_command,
    wait_until,
)

REPLICATION_COUNT = 80
RUN_ARGUMENTS = (
    "run",
    *SMALL,
    "estimators=[pe]",
    "selectors=[]",
    f"replications={REPLICATION_COUNT}",
    "n_jobs=2",
    "out=out",
)
SLOW_PLUGIN = f"plugin={get_plugin_target('slow')}"


@pytest.fixture(scope="module")
def expected():
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as marker_directory:
        patch.setenv("MARKS", marker_directory)
        return load_replications(
            run_small_study(plugin=get_plugin_target("slow"), replications=REPLICATION_COUNT).replications
        )["value"]


def count_stored_outcomes(directory):
    path = directory / "out" / "results.sqlite"
    if not path.exists():
        return 0
    with contextlib.closing(sqlite3.connect(path, timeout=30)) as database:
        return database.execute("SELECT COUNT(*) FROM outcomes WHERE key NOT LIKE 'origin %'").fetchone()[0]


def list_caller_pids(directory):
    return [int(path.stem) for path in directory.glob("*.pid")]


@contextlib.contextmanager
def start_driver(directory, *arguments):
    with start_command(*RUN_ARGUMENTS, *arguments, cwd=directory) as driver:
        try:
            wait_until(lambda: count_stored_outcomes(directory) >= 10 or driver.poll() is not None)
            assert driver.poll() is None, driver.communicate()
            yield driver
        finally:
            driver.kill()


def assert_resumes(cli, directory, expected):
    stored_count = count_stored_outcomes(directory)
    result = cli(*RUN_ARGUMENTS, SLOW_PLUGIN, "n_jobs=1")
    assert 0 < stored_count < 2 * REPLICATION_COUNT
    assert f"reused {stored_count} " in result.out
    pd.testing.assert_series_equal(load_replications(directory / "out")["value"], expected, check_exact=True)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
@pytest.mark.parametrize("stop_method", ["ctrl-c", "sigkill"])
def test_stopped_driver_resumes(cli, tmp_path, expected, stop_method):
    with start_driver(tmp_path, SLOW_PLUGIN) as driver:
        if stop_method == "ctrl-c":
            os.killpg(driver.pid, signal.SIGINT)
            _, stderr = driver.communicate(timeout=60)
            assert driver.returncode == 130
            assert stderr.count("\n") == 1
            assert "resumes" in stderr
        else:
            os.kill(driver.pid, signal.SIGSTOP)  # Keeps the driver from finishing during the second command.
            result = cli(*RUN_ARGUMENTS, SLOW_PLUGIN)
            assert result.code == 2
            assert "another mfm-sim command" in result.err
    wait_until(lambda: all(map(has_exited, list_caller_pids(tmp_path))))
    assert "incomplete" in cli("report", "out").err
    assert_resumes(cli, tmp_path, expected)


@pytest.mark.slow
def test_interrupt_during_worker_startup(tmp_path):
    def has_worker():
        with contextlib.suppress(psutil.Error):
            children = psutil.Process(driver.pid).children()
            return any("forkserver" in " ".join(child.cmdline()) for child in children)

    with start_command(*RUN_ARGUMENTS, SLOW_PLUGIN, cwd=tmp_path) as driver:
        wait_until(has_worker)
        time.sleep(0.1)  # The worker is now importing its libraries.
        os.killpg(driver.pid, signal.SIGINT)
        _, stderr = driver.communicate(timeout=60)
    assert driver.returncode == 130
    assert stderr.count("\n") == 1


def test_lock_conflict_names_file(cli, tmp_path):
    (tmp_path / "out").mkdir()
    with FileLock(tmp_path / "out" / ".lock"):
        result = cli(*RUN_ARGUMENTS)
    assert result.code == 2
    assert result.err.endswith(f"delete {Path('out', '.lock')}\n")


@pytest.mark.slow
@pytest.mark.parametrize("target", ["worker", "fork server"])
def test_killed_worker_replaced(tmp_path, expected, target):
    with start_driver(tmp_path, SLOW_PLUGIN) as driver:
        worker = psutil.Process(next(pid for pid in list_caller_pids(tmp_path) if not has_exited(pid)))
        (worker if target == "worker" else worker.parent()).kill()
        _, stderr = driver.communicate(timeout=120)
    assert driver.returncode == 0
    assert [line[:13] for line in stderr.splitlines()] == ["A worker died"]
    pd.testing.assert_series_equal(load_replications(tmp_path / "out")["value"], expected, check_exact=True)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
@pytest.mark.skipif(not psutil.LINUX, reason="only Linux can set RLIMIT_FSIZE of a running process")
def test_resume_after_full_disk(cli, tmp_path, expected):
    with start_driver(tmp_path, SLOW_PLUGIN, "n_jobs=1") as driver:
        size_limit = (tmp_path / "out" / "results.sqlite").stat().st_size
        psutil.Process(driver.pid).rlimit(psutil.RLIMIT_FSIZE, (size_limit, size_limit))
        _, stderr = driver.communicate(timeout=120)
    assert driver.returncode == 1
    assert "cannot write" in stderr
    assert stderr.count("\n") == 1
    assert_resumes(cli, tmp_path, expected)


def test_failed_write_preserves_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(RunError, match="No space"), replace_atomically(tmp_path / "a.csv") as temp_path:
        temp_path.write_text("half")
        raise OSError(28, "No space left on device")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "old")]


@contextlib.contextmanager
def start_dask_cluster(directory, worker_count):
    """Start a `dask scheduler` and `worker_count` `dask worker` processes on loopback."""
    distributed = pytest.importorskip("distributed")
    directory.mkdir()
    options = {"cwd": directory, "env": os.environ | {"MARKS": str(directory)}, "stderr": subprocess.DEVNULL}
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    scheduler_file = directory / "scheduler.json"
    with contextlib.ExitStack() as stack:

        def start_process(*arguments):
            command = [
                Path(sys.executable).with_name("dask"),
                *arguments,
                *loopback,
                "--scheduler-file",
                scheduler_file,
            ]
            process = stack.enter_context(subprocess.Popen(command, **options))
            stack.callback(process.kill)
            return process

        scheduler = start_process("scheduler", "--port", "0")
        workers = [start_process("worker", "--nthreads", "1", "--no-nanny") for _ in range(worker_count)]
        wait_until(lambda: scheduler_file.exists() and scheduler_file.read_text().endswith("}"))
        address = json.loads(scheduler_file.read_text())["address"]
        with distributed.Client(address) as client:
            client.wait_for_workers(worker_count, timeout=90)
        yield address, scheduler, workers


@pytest.mark.slow
def test_dask_worker_killed(tmp_path, expected):
    """The workers have no access to the plug-in file."""
    remote = tmp_path / "remote"
    shutil.copy(PLUGINS, tmp_path / "plugin.py")
    with start_dask_cluster(remote, 2) as (address, _, workers), contextlib.ExitStack() as stack:
        driver = stack.enter_context(
            start_command(
                *RUN_ARGUMENTS,
                "plugin=plugin.py:slow",
                "backend=dask",
                f"backend.address={address}",
                cwd=tmp_path,
            )
        )
        stack.callback(driver.kill)
        wait_until((tmp_path / "out" / "results.sqlite").exists)
        (tmp_path / "plugin.py").unlink()  # The driver has read it; workers must not need it.
        wait_until(lambda: count_stored_outcomes(tmp_path) >= 30)
        workers[0].kill()
        assert count_stored_outcomes(tmp_path) < 2 * REPLICATION_COUNT
        _, stderr = driver.communicate(timeout=120)
    assert driver.returncode == 0, stderr
    pd.testing.assert_series_equal(load_replications(tmp_path / "out")["value"], expected, check_exact=True)


@pytest.mark.slow
def test_lost_scheduler_aborts_run(tmp_path):
    with (
        start_dask_cluster(tmp_path / "remote", 1) as (address, scheduler, _),
        start_driver(
            tmp_path,
            SLOW_PLUGIN,
            "replications=900",
            "backend=dask",
            f"backend.address={address}",
            "backend.timeout=2",
        ) as driver,
    ):
        scheduler.kill()
        _, stderr = driver.communicate(timeout=60)
    assert driver.returncode == 1
    assert "Dask cluster failed" in stderr
    assert "Traceback" not in stderr


@pytest.mark.slow
def test_local_dask_cluster():
    pd.testing.assert_frame_equal(
        load_replications(run_small_study(backend="dask").replications),
        load_replications(run_small_study().replications),
        check_exact=True,
    )
