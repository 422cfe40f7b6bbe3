"""The child side of the Python subprocess: call each function received from the parent."""

import atexit
import contextlib
import gc
import multiprocessing
import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any

import psutil

from mfm_sim._utils import get_temporary_root, write_file
from mfm_sim.exceptions import RunError
from mfm_sim.isolation import in_process
from mfm_sim.isolation.pickling import reduce_by_index
from mfm_sim.isolation.process import (
    POLL_SECONDS,
    ProcessDiedError,
    Request,
    Response,
    compute_deadline,
    describe_exit,
)
from mfm_sim.isolation.session import Session
from mfm_sim.isolation.startup import ProcessSettings, initialize_child, kill_descendants
from mfm_sim.linalg.threads import disable_chunk_threads
from mfm_sim.plugins.component import load_builtin_code
from mfm_sim.plugins.errors import describe_exception, make_crash_error
from mfm_sim.plugins.fingerprint import hash_package_sources

_LAUNCHER_SOURCE = f"from {__name__} import load_in_spawned_child\n\nload_in_spawned_child(__file__)\n"
_PROCESS_CONTEXTS = contextlib.ExitStack()
_LAUNCHERS: dict[tuple[str, ...], str] = {}


def _configure_process() -> None:
    _PROCESS_CONTEXTS.enter_context(disable_chunk_threads())
    ForkingPickler.reducer_override = staticmethod(reduce_by_index)  # type: ignore[assignment]


def load_in_spawned_child(launcher: str) -> None:
    """Load the user code in a process that this code has spawned through multiprocessing.

    Such a process first runs its parent's main script, which is replaced by one that calls this function.
    """
    atexit.register(_PROCESS_CONTEXTS.close)
    _configure_process()
    bundles = pickle.loads(Path(launcher).with_suffix(".pickle").read_bytes())
    _PROCESS_CONTEXTS.enter_context(Session(bundles).activate())


def prepare_request(request: Request) -> None:
    """Import and load all that the request needs, so that this does not count against its time limit."""
    in_process.prepare_session(request.bundles)
    for component in request.components:
        if component.is_builtin:
            load_builtin_code(component)
    if request.tokens not in _LAUNCHERS and any(map(in_process.may_start_processes, request.bundles)):
        launcher = Path(get_temporary_root(), f"launcher_{len(_LAUNCHERS)}.py")
        write_file(launcher, _LAUNCHER_SOURCE)
        write_file(launcher.with_suffix(".pickle"), pickle.dumps(request.bundles))
        _LAUNCHERS[request.tokens] = str(launcher)


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()


@contextlib.contextmanager
def discard_output() -> Iterator[None]:
    saved_descriptors = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    with open(os.devnull, "wb") as null_device:
        for descriptor in saved_descriptors:
            os.dup2(null_device.fileno(), descriptor)
    try:
        yield
    finally:
        _flush_output()
        for descriptor, saved in saved_descriptors.items():
            os.dup2(saved, descriptor)
            os.close(saved)


def handle_request(request: Request) -> Response:
    vars(sys.modules["__main__"]).update(__file__=_LAUNCHERS.get(request.tokens), __spec__=None)
    with discard_output() if request.is_quiet else contextlib.nullcontext():
        return in_process.handle_request(request)


def receive_response(connection: Connection, child: BaseProcess, time_limit: float | None = None) -> Response:
    """Wait for a child's response. Its own children may keep the pipe open, so its status is polled too."""
    deadline = compute_deadline(time_limit)
    try:
        while not connection.poll(min(POLL_SECONDS, max(deadline - time.monotonic(), 0))):
            if not child.is_alive() and not connection.poll():
                raise EOFError
            if time.monotonic() > deadline:
                break
        else:
            return pickle.loads(connection.recv_bytes())
    except (EOFError, OSError) as error:
        raise ProcessDiedError from error
    raise TimeoutError


def _send_response(connection: Connection, response: Response) -> None:
    _flush_output()
    connection.send_bytes(pickle.dumps(response, protocol=5))


def _respond_from_fork(connection: Connection, function: Callable[[], Any]) -> None:
    response = Response.from_call(function)
    with contextlib.suppress(ChildProcessError):
        os.waitpid(-1, os.WNOHANG)  # This raises if the call has left no children.
        gc.collect()  # so that a pool releases its semaphores
        kill_descendants(psutil.Process())
    _send_response(connection, response)
    os._exit(0)


def run_in_fork(function: Callable[[], Any]) -> Response:
    """Call a function in a fork. Its exit takes as long as a small call, and so is not awaited."""
    gc.freeze()  # Otherwise a collection in the fork would copy every page.
    reader, writer = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=_respond_from_fork, args=(writer, function))
    with writer, warnings.catch_warnings(action="ignore"):  # The watchdog thread holds no lock.
        child.start()
    with reader, contextlib.suppress(ProcessDiedError):
        return receive_response(reader, child)
    child.join(1)
    return Response(error_info=make_crash_error(describe_exit(child.exitcode)))


def _call_pickled(message: bytes) -> Any:
    return pickle.loads(message)()


def serve_requests(
    connection: Connection,
    settings: ProcessSettings,
    parent_sentinel: Connection,
    temp_directory: str,
    parent_digest: str,
    preloads: bool,
) -> None:
    initialize_child(settings, parent_sentinel, temp_directory)
    multiprocessing.current_process().daemon = False  # User code may start processes.
    _configure_process()
    if preloads:
        import_module("mfm_sim.isolation.preload")
    outdated_error = RunError("mfm-sim has changed since this Python process loaded it; restart Python")
    with contextlib.suppress(EOFError, OSError):  # The parent has closed the pipe.
        while True:
            message = connection.recv_bytes()
            response = Response(error_info=describe_exception(outdated_error))
            if parent_digest == hash_package_sources():
                response = Response.from_call(partial(_call_pickled, message))
            _send_response(connection, response)
