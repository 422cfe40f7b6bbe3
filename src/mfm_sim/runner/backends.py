"""Running tasks through `joblib.Parallel`, and retrying them after a worker crash."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from functools import partial
from typing import Any, NamedTuple

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from mfm_sim._text import print_notice
from mfm_sim.exceptions import RunError
from mfm_sim.runner.tasks import RunningCall, Task, TaskOutcomes, get_running_calls, run_task

_MAX_CONSECUTIVE_CRASHES = 3
_TASKS_PER_WORKER_AND_BATCH = 4

IndexedOutcomes = Generator[tuple[int, TaskOutcomes], None, None]


def run_indexed_task(index: int, task: Task) -> tuple[int, TaskOutcomes]:
    return index, run_task(task)


def _make_jobs(tasks: Iterable[tuple[int, Task]]) -> list[Any]:
    # Without `partial`, Dask would search each task for keys.
    return [delayed(partial(run_indexed_task, index, task))() for index, task in tasks]


def dispatch_tasks(tasks: dict[int, Task], n_jobs: int, **backend_options: Any) -> IndexedOutcomes:
    """Dispatch the first tasks, and return a generator of all results in the order of their completion."""
    parallel = Parallel(
        n_jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None, **backend_options
    )
    return parallel(_make_jobs(tasks.items()))


def _run_in_batches(tasks: dict[int, Task], n_jobs: int) -> IndexedOutcomes:
    """Run `tasks` on a backend without generator support. Each batch is stored before the next starts."""
    items, batch_size = list(tasks.items()), _TASKS_PER_WORKER_AND_BATCH * effective_n_jobs(n_jobs)
    with Parallel(n_jobs, batch_size=1, max_nbytes=None) as parallel:
        for start in range(0, len(items), batch_size):
            yield from parallel(_make_jobs(items[start : start + batch_size]))


class Backend(NamedTuple):
    """An execution backend. By default, tasks run in this process and user code in its subprocess."""

    execute: Callable[[dict[int, Task]], IndexedOutcomes] = partial(
        dispatch_tasks, n_jobs=1, backend="sequential"
    )
    list_running_calls: Callable[[], list[RunningCall]] = get_running_calls
    crash_error: type[BaseException] = BrokenExecutor  # `execute` raises this if a worker dies.
    has_dedicated_workers: bool = False  # User code may run in the worker process itself.

    def run_tasks(self, tasks: Sequence[Task]) -> Generator[tuple[Task, TaskOutcomes], None, None]:
        """Yield each task with its outcomes, in order of completion.

        User code may be the cause of a worker crash, so after a crash it runs in a subprocess.
        """
        pending, crash_count = dict(enumerate(tasks)), 0
        while pending:
            try:
                with contextlib.closing(self.execute(dict(pending))) as results:
                    for index, outcomes in results:
                        crash_count = 0
                        yield pending.pop(index), outcomes
            except self.crash_error as error:
                crash_count += 1
                if crash_count == _MAX_CONSECUTIVE_CRASHES:
                    raise RunError(
                        f"worker processes crashed {crash_count} times without completing a task, possibly "
                        "out of memory; reduce n_jobs and rerun to resume"
                    ) from error
                if any(task.may_crash_worker for task in pending.values()):
                    print_notice(
                        "A worker died, so your code now runs in a subprocess, where a crash costs one run."
                    )
                pending = {index: task.require_subprocess() for index, task in pending.items()}


def get_configured_backend(n_jobs: int) -> Backend | None:
    """Return the backend of an enclosing `joblib.parallel_config`, or None if none was chosen."""
    backend, configured_n_jobs = get_active_backend(prefer="threads")
    if type(backend) is not type(get_active_backend(prefer="processes")[0]):
        return None  # Only a backend that was chosen explicitly ignores the preference.
    if n_jobs == -1 and configured_n_jobs:
        n_jobs = configured_n_jobs
    execute = dispatch_tasks if backend.supports_return_generator else _run_in_batches
    return Backend(partial(execute, n_jobs=n_jobs))
