"""Starting joblib workers and plug-in subprocesses so that none outlives its parent.

Importing this module does not import NumPy.
"""

import contextlib
import gc
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from multiprocessing import forkserver, resource_tracker
from multiprocessing.connection import Connection, wait
from typing import NamedTuple, Self

import psutil

from mfm_sim._utils import check_temporary_directory, set_temporary_root

# Waits for the end of standard input, then kills its process group. A shell can do this while compiled code
# holds the GIL. The delay lets the watchdog thread first find descendants that have left the group.
KILL_GROUP_ON_EOF = "exec 3<&0; { read _ <&3; sleep 0.3; kill -9 0; } >/dev/null 2>&1 &"


def kill_descendants(process: psutil.Process) -> None:
    with contextlib.suppress(psutil.Error):
        for child in process.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                child.kill()


def kill_process_tree(process: psutil.Process) -> None:
    """Kill a process, its descendants and, on POSIX, the process group that it leads."""
    with contextlib.suppress(psutil.Error):
        process.suspend()  # Otherwise it could start another child meanwhile.
        kill_descendants(process)
        process.kill()
    if os.name == "posix":
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)


def exit_with_parent(parent_sentinel: Connection) -> None:
    """Ignore Ctrl-C, and exit with all descendants when `parent_sentinel` reaches EOF.

    `parent_sentinel` is the read end of a pipe whose write end only the parent holds. The operating system
    closes the write end when the parent exits for any reason.
    """

    def wait_and_exit() -> None:
        wait([parent_sentinel])
        kill_descendants(psutil.Process())
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        os.setsid()
        subprocess.run(["/bin/sh", "-c", KILL_GROUP_ON_EOF], stdin=parent_sentinel.fileno(), check=True)
    threading.Thread(target=wait_and_exit, daemon=True).start()


CHILD_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "JE_ARROW_MALLOC_CONF": "background_thread:false",  # This thread, from pandas, would prevent forks.
    "PYTHONBREAKPOINT": "0",  # A child has no terminal to read from.
    "PYTHONFAULTHANDLER": "",  # Without this variable, loky prints a dump when a worker crashes.
    "PYTHONHASHSEED": "0",  # Sets of strings then have the same order in every process.
}
_MAX_SOCKET_DIRECTORY_LENGTH = 70  # The path of the fork server's socket is limited to 107 bytes.

_forkserver_owner_pid: int | None = None
_is_dedicated = False


def is_fork_supported() -> bool:
    """Return whether forks are enabled. Windows has none, and macOS system libraries are not fork-safe."""
    return sys.platform == "linux" and os.environ.get("MFM_SIM_FORK") != "0"


def allow_forkserver() -> None:
    """Let this process start its children from multiprocessing's fork server, which preloads mfm-sim.

    Such a child imports `__main__` again, so only a program with a main guard may call this.
    """
    global _forkserver_owner_pid
    _forkserver_owner_pid = os.getpid()
    multiprocessing.set_forkserver_preload([f"{__package__}.preload"])


def get_start_method() -> str:
    uses_forkserver = (
        _forkserver_owner_pid == os.getpid()
        and is_fork_supported()
        and len(os.fsencode(tempfile.gettempdir())) <= _MAX_SOCKET_DIRECTORY_LENGTH
    )
    return "forkserver" if uses_forkserver else "loky"


def configure_loky() -> None:
    """Select the start method of joblib's workers. A user's script keeps its own setting."""
    from joblib.externals.loky.backend.context import set_start_method

    if _forkserver_owner_pid == os.getpid():
        set_start_method(get_start_method(), force=True)


@contextlib.contextmanager
def override_environment(variables: Mapping[str, str]) -> Iterator[None]:
    previous = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in previous.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def _block_interrupts() -> Iterator[None]:
    """Defer Ctrl-C. Children inherit the mask, and so print no traceback while they import."""
    if os.name != "posix":
        yield
        return
    from joblib.externals.loky.backend import resource_tracker as loky_resource_tracker

    # Starting a tracker clears the mask. After a kill, it would warn of the semaphores that it removes.
    with override_environment({"PYTHONWARNINGS": "ignore"}):
        resource_tracker.ensure_running()
        loky_resource_tracker.ensure_running()
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


@contextlib.contextmanager
def apply_start_settings() -> Iterator[None]:
    """Apply the interpreter start-up settings to the processes that start in this block."""
    # With PYTHONSAFEPATH, a file such as random.py in the working directory shadows no library.
    with override_environment(CHILD_ENVIRONMENT | {"PYTHONSAFEPATH": "1"}), _block_interrupts():
        yield


def start_forkserver() -> None:
    """Start the fork server without waiting for its imports."""
    check_temporary_directory()
    with apply_start_settings():
        forkserver.ensure_running()


class ProcessSettings(NamedTuple):
    """The settings that a child inherits. A fork server has only the values from its own start."""

    environment: dict[str, str]
    import_path: list[str]
    working_directory: str

    @classmethod
    def capture(cls) -> Self:
        return cls(dict(os.environ), list(sys.path), os.getcwd())


def initialize_child(settings: ProcessSettings, parent_sentinel: Connection, temp_directory: str) -> None:
    """Prepare a new process to run user code. The parent deletes `temp_directory`."""
    global _is_dedicated
    exit_with_parent(parent_sentinel)
    set_temporary_root(temp_directory)
    os.environ.clear()
    # Numba's own cache directory misses an edit to any file but the function's own.
    os.environ.update(settings.environment | CHILD_ENVIRONMENT | {"NUMBA_CACHE_DIR": temp_directory})
    os.chdir(settings.working_directory)
    sys.path[:] = settings.import_path
    importlib.invalidate_caches()
    multiprocessing.set_start_method(None, force=True)  # User code gets the platform's default.
    gc.freeze()
    # loky may replace a worker outside `apply_start_settings`, and so without the fixed hash seed.
    _is_dedicated = not sys.flags.hash_randomization


def is_dedicated_process() -> bool:
    """Return whether mfm-sim started this process, so that user code may run in it and crash it."""
    return _is_dedicated
