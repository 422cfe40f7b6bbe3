"""Running tasks on a Dask cluster, through Dask's own executor.

joblib's Dask backend waits for ever once the scheduler is lost, and runs tasks in the driver while the
cluster has only one worker.
"""

import contextlib
import itertools
import logging
import textwrap
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from functools import partial
from typing import Any

from mfm_sim.config.catalog import Settings
from mfm_sim.exceptions import InputError, RunError
from mfm_sim.isolation.dispatch import release_code
from mfm_sim.planning.resources import check_memory
from mfm_sim.planning.study import Scenario
from mfm_sim.runner.backends import Backend, IndexedOutcomes, run_indexed_task
from mfm_sim.runner.tasks import Task, TaskOutcomes, get_running_calls


def _connect_client(stack: contextlib.ExitStack, settings: Settings, max_workers: int) -> Any:
    import distributed

    address, timeout = settings["address"] and str(settings["address"]), settings["timeout"]
    if address is None:
        cluster = distributed.LocalCluster(
            n_workers=max_workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # None still takes port 8787, and warns if it is in use
            silence_logs=logging.CRITICAL,
        )
        address = stack.enter_context(cluster)
    try:
        client = stack.enter_context(distributed.Client(address, timeout=timeout))
    except (OSError, ValueError) as error:
        raise RunError(f"no Dask scheduler answers at backend.address={address}: {error}") from error
    try:
        client.wait_for_workers(1, timeout=timeout)
    except TimeoutError:
        raise RunError(
            f"the scheduler at {address} has no worker after backend.timeout={timeout} s"
        ) from None
    return client


def _make_liveness_check(client: Any, timeout: float) -> Callable[[], None]:
    """Return a check that raises if the scheduler is lost or a local cluster has no worker for `timeout`."""
    last_worker_seen_at = time.monotonic()

    def check_cluster() -> None:
        nonlocal last_worker_seen_at
        if client.status in ("closing", "closed"):
            raise ConnectionError("the scheduler is gone")
        if client.cluster is None or client.cluster.scheduler.workers:
            last_worker_seen_at = time.monotonic()
        elif time.monotonic() > last_worker_seen_at + timeout:
            raise ConnectionError("no worker is left")

    return check_cluster


def _run_on_workers(client: Any, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Call `function` on every worker. Return an empty list if they do not respond promptly."""
    with contextlib.suppress(Exception):
        if client.status == "running":
            return list(client.run(function, *arguments, callback_timeout=5).values())
    return []


def _execute_tasks(
    executor: Executor, max_submitted: int, check_cluster: Callable[[], None], tasks: dict[int, Task]
) -> IndexedOutcomes:
    pending, submitted = iter(tasks.items()), set[Future[tuple[int, TaskOutcomes]]]()
    try:
        while True:
            for index, task in itertools.islice(pending, max_submitted - len(submitted)):
                # Without `partial`, Dask would search the task for keys.
                submitted.add(executor.submit(partial(run_indexed_task, index, task)))
            if not submitted:
                return
            finished, submitted = wait(submitted, 0.5, FIRST_COMPLETED)
            yield from (future.result() for future in finished)
            check_cluster()
    finally:
        for future in submitted:
            future.cancel()


@contextlib.contextmanager
def open_dask_backend(settings: Settings, max_workers: int, scenario: Scenario) -> Iterator[Backend]:
    try:
        from distributed import KilledWorker
    except ImportError:
        raise InputError("backend=dask needs the dask extra: pip install '.[dask]' in the checkout") from None
    with contextlib.ExitStack() as stack:
        # These loggers print tracebacks for errors that are reported below in one line.
        for logger in map(logging.getLogger, ("distributed.client", "distributed.batched")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        client = _connect_client(stack, settings, max_workers)
        memory_limits = [
            worker["memory_limit"] or float("inf") for worker in client.scheduler_info()["workers"].values()
        ]
        check_memory(scenario, max(memory_limits, default=float("inf")))
        stack.callback(_run_on_workers, client, release_code)
        executor = client.get_executor(pure=False)
        max_submitted = max(512, 4 * sum(client.nthreads().values()))  # Workers that join later find tasks.
        try:
            yield Backend(
                partial(
                    _execute_tasks, executor, max_submitted, _make_liveness_check(client, settings["timeout"])
                ),
                lambda: [call for calls in _run_on_workers(client, get_running_calls) for call in calls],
                KilledWorker,
            )
        except (CancelledError, OSError, ImportError) as error:
            cause = textwrap.shorten(str(error), 160)
            raise RunError(
                f"the Dask cluster failed ({type(error).__name__}: {cause}); rerun to resume"
            ) from error
