"""The default backend: joblib's loky workers, started for one study."""

import contextlib
import multiprocessing
import os
import pickle
import statistics
import threading
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path

from joblib.externals.loky import get_reusable_executor

from mfm_sim._utils import create_temporary_directory
from mfm_sim.isolation.dispatch import prestart_subprocesses
from mfm_sim.isolation.startup import (
    ProcessSettings,
    apply_start_settings,
    configure_loky,
    initialize_child,
)
from mfm_sim.runner.backends import Backend, IndexedOutcomes, dispatch_tasks
from mfm_sim.runner.tasks import RunningCall, Task, estimate_task_weight, get_running_calls

_STATUS_INTERVAL_SECONDS = 0.5
_BREAK_EVEN_SECONDS = 3  # Two workers spend about half of this on imports.


def _write_status_forever(path: Path) -> None:
    while True:
        time.sleep(_STATUS_INTERVAL_SECONDS)
        with contextlib.suppress(OSError):
            path.write_bytes(pickle.dumps(get_running_calls()))


def _initialize_worker(settings: ProcessSettings, parent_sentinel: Connection, temp_directory: Path) -> None:
    initialize_child(settings, parent_sentinel, str(temp_directory))
    status_path = temp_directory / f"{os.getpid()}.status"
    threading.Thread(target=_write_status_forever, args=[status_path], daemon=True).start()


class _LocalWorkers:
    def __init__(
        self, n_jobs: int, initargs: tuple[ProcessSettings, Connection, Path], prepares_verification: bool
    ) -> None:
        self._worker_count, self._initargs, self._prepares_verification = (
            n_jobs,
            initargs,
            prepares_verification,
        )
        self._has_started = False
        self._seconds_per_weight: list[float] = []  # of each task that has run in the driver

    def execute(self, tasks: dict[int, Task]) -> IndexedOutcomes:
        if self._prepares_verification and not self._has_started:
            prestart_subprocesses(1)
        self._has_started = True
        configure_loky()
        with apply_start_settings():
            return dispatch_tasks(
                tasks,
                self._worker_count,
                backend="loky",
                initializer=_initialize_worker,
                initargs=self._initargs,
            )

    def _is_start_worthwhile(self, tasks: dict[int, Task]) -> bool:
        rate = statistics.median(self._seconds_per_weight or [0.0])
        return (
            self._has_started or rate * sum(map(estimate_task_weight, tasks.values())) > _BREAK_EVEN_SECONDS
        )

    def execute_deferred(self, tasks: dict[int, Task]) -> IndexedOutcomes:
        """Run tasks in the driver until the estimated remaining time justifies starting the workers."""
        if not self._is_start_worthwhile(tasks):
            for index, outcomes in Backend().execute(dict(tasks)):
                seconds = outcomes.seconds
                if not self._seconds_per_weight:  # The first task's time includes imports.
                    seconds = sum(
                        run.metrics.get("seconds", run.time_limit or 0) for run in outcomes.values()
                    )
                self._seconds_per_weight.append(seconds / estimate_task_weight(tasks.pop(index)))
                yield index, outcomes
                if self._is_start_worthwhile(tasks):
                    break
        if tasks:
            yield from self.execute(tasks)

    def list_running_calls(self) -> list[RunningCall]:
        calls, temp_directory = get_running_calls(), self._initargs[2]
        for worker in multiprocessing.active_children():
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):  # missing or incomplete
                calls += pickle.loads((temp_directory / f"{worker.pid}.status").read_bytes())
        return calls

    def close(self) -> None:
        if self._has_started:
            get_reusable_executor(reuse=True).shutdown(kill_workers=True)


@contextlib.contextmanager
def open_local_backend(
    worker_count: int, defers_start: bool, prepares_verification: bool
) -> Iterator[Backend]:
    """Yield a backend whose workers stop at the end of the block.

    With `prepares_verification`, the subprocess for verification starts with them.
    """
    parent_sentinel, sentinel_writer = multiprocessing.Pipe(duplex=False)
    with create_temporary_directory() as temp_directory, parent_sentinel, sentinel_writer:
        # joblib reuses workers only for equal arguments, so no worker serves two studies.
        initargs = ProcessSettings.capture(), parent_sentinel, temp_directory
        with contextlib.closing(_LocalWorkers(worker_count, initargs, prepares_verification)) as workers:
            execute = workers.execute_deferred if defers_start else workers.execute
            yield Backend(execute, workers.list_running_calls, has_dedicated_workers=True)
