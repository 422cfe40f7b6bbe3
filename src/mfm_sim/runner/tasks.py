"""Tasks, the units of work that are sent to workers, and the call that is running in this process."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from mfm_sim.exceptions import RunError
from mfm_sim.isolation.dispatch import CallOptions, can_run_in_worker, use_call_options
from mfm_sim.isolation.process import check_library_versions
from mfm_sim.linalg.threads import disable_chunk_threads, limit_blas_threads
from mfm_sim.planning.resources import estimate_run_cost
from mfm_sim.planning.study import Method, Scenario, Scoring
from mfm_sim.plugins.fingerprint import DependencyHashes, hash_package_sources
from mfm_sim.plugins.libraries import get_library_version
from mfm_sim.runner.replication import run_replication
from mfm_sim.storage.machine_info import Origin, get_machine_info
from mfm_sim.storage.outcome import Outcome


class TaskOutcomes(dict[tuple[int, str], Outcome]):
    """The outcomes of one task, by replication and method."""

    seconds = 0.0
    machine_info: Origin


WorkItems = tuple[tuple[int, tuple[Method, ...]], ...]
"""Pairs of a replication index and the methods to run on it."""

# Warning filters and BLAS limits are process-wide, so only one thread may run a task at a time.
_PROCESS_LOCK = threading.RLock()
_RUNNING_CALLS: list[tuple[int, str, int, float]] = []


class Task(NamedTuple):
    scenario_index: int
    scenario: Scenario
    scoring: Scoring
    work_items: WorkItems
    options: CallOptions
    libraries: DependencyHashes | None = None  # the driver's versions, which the worker must match
    driver_code_hash: str = hash_package_sources()

    @property
    def may_crash_worker(self) -> bool:
        """Whether user code may run in the worker process itself."""
        components = [self.scenario.model, self.scenario.noise, *self.scoring.metrics]
        for _, methods in self.work_items:
            components += [component for method in methods for component in method.components]
        return not self.options.requires_subprocess and any(map(can_run_in_worker, components))

    def require_subprocess(self) -> "Task":
        return self._replace(options=self.options._replace(needs_subprocess=True))


def estimate_task_weight(task: Task) -> float:
    return sum(len(methods) for _, methods in task.work_items) * estimate_run_cost(task.scenario)


class RunningCall(NamedTuple):
    scenario_index: int
    name: str
    replication: int
    elapsed_seconds: float


def get_running_calls() -> list[RunningCall]:
    return [
        RunningCall(scenario_index, name, replication, time.monotonic() - start)
        for scenario_index, name, replication, start in _RUNNING_CALLS[:]
    ]


@contextlib.contextmanager
def limit_to_one_thread() -> Iterator[None]:
    with _PROCESS_LOCK, limit_blas_threads(), disable_chunk_threads():
        yield


def run_task(task: Task) -> TaskOutcomes:
    def record_call_start(name: str, replication: int) -> None:
        _RUNNING_CALLS[:] = [(task.scenario_index, name, replication, time.monotonic())]

    if task.driver_code_hash != hash_package_sources():
        raise RunError(
            "a worker has other mfm-sim code than the driver; install one version everywhere and rerun"
        )
    check_library_versions(
        task.libraries or {}, {name: get_library_version(name) for name in task.libraries or ()}
    )
    outcomes, start = TaskOutcomes(), time.perf_counter()
    with limit_to_one_thread(), use_call_options(task.options):
        try:
            for index, methods in task.work_items:
                keys = [(index, method.label) for method in methods]
                results = run_replication(task.scenario, index, methods, task.scoring, record_call_start)
                outcomes.update(zip(keys, results, strict=True))
        finally:
            _RUNNING_CALLS.clear()
    outcomes.seconds, outcomes.machine_info = time.perf_counter() - start, get_machine_info()
    return outcomes
