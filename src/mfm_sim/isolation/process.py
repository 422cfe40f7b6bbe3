"""The requests, responses and failure handling that the Python and R subprocesses share."""

import contextlib
import math
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import psutil

from mfm_sim._utils import create_temporary_directory
from mfm_sim.exceptions import InputError, RunError
from mfm_sim.isolation.startup import is_fork_supported
from mfm_sim.plugins.bundle import Bundle, find_changed_files
from mfm_sim.plugins.component import Component
from mfm_sim.plugins.errors import ErrorInfo, describe_exception, make_crash_error, make_timeout_error
from mfm_sim.plugins.fingerprint import DependencyHashes
from mfm_sim.plugins.input_files import InputFiles

POLL_SECONDS = 0.2
_IMPORTABLE_WARNING_PACKAGES = ("builtins", "mfm_sim", "sklearn")  # available in every process


class ProcessDiedError(OSError):
    pass


def describe_exit(exit_code: int | None) -> str:
    if exit_code is None:
        return "exited without a response"
    return f"killed by signal {-exit_code}" if exit_code < 0 else f"exit status {exit_code}"


def compute_deadline(time_limit: float | None) -> float:
    return time.monotonic() + (time_limit or math.inf)


def get_tokens(bundles: Sequence[Bundle]) -> tuple[str, ...]:
    return tuple(bundle.token for bundle in bundles)


class Request(NamedTuple):
    """One call of some components."""

    function: Callable[..., Any]
    """Takes the `Code` of each component. It and its result must be picklable without user code."""
    components: Sequence[Component]
    seed: np.random.SeedSequence
    time_limit: float | None = None
    is_quiet: bool = False
    opens_debugger: bool = False
    carries_state: bool = False  # The call sees the state left by earlier calls, as in a script.
    locks_arrays: bool = False  # Large arrays are read-only during the call, so that a write raises.

    @property
    def bundles(self) -> list[Bundle]:
        return [component.bundle for component in self.components if component.bundle]

    @property
    def tokens(self) -> tuple[str, ...]:
        return get_tokens(self.bundles)


class Response(NamedTuple):
    """The result or the error of a call, with its warnings and side effects."""

    value: Any = None
    error_info: ErrorInfo | None = None
    warning_records: Sequence[tuple[str, type[Warning], str]] = ()  # (class name, importable base, message)
    changed_variables: Sequence[Sequence[str]] = ()  # for each bundle, relative to its post-import state
    input_files: InputFiles | None = None
    is_unrestorable: bool = False  # Undoing the changes of a call required a reimport.

    @classmethod
    def from_call(cls, function: Callable[[], Any]) -> "Response":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                value = function()
            except (Exception, SystemExit) as error:
                return cls(error_info=describe_exception(error))
        records = {
            (warning.category.__name__, _find_importable_base(warning.category), str(warning.message)): 0
            for warning in caught
        }
        return cls(value, warning_records=list(records))

    @property
    def has_crashed(self) -> bool:
        return self.error_info is not None and self.error_info.has_crashed

    def get_result(self) -> Any:
        """Reissue the call's warnings in this process, then return its value or raise its error."""
        for name, base, message in self.warning_records:
            warnings.warn(message, base if name == base.__name__ else type(name, (base,), {}), stacklevel=2)
        if self.error_info:
            raise self.error_info.to_exception()
        return self.value


def _find_importable_base(category: type[Warning]) -> type[Warning]:
    return next(
        base for base in category.__mro__ if base.__module__.partition(".")[0] in _IMPORTABLE_WARNING_PACKAGES
    )


def check_library_versions(
    driver_versions: DependencyHashes, local_versions: Mapping[str, str | None]
) -> None:
    """Raise RunError if a library version differs between this process and the driver."""
    for name, version in driver_versions.items():
        if (local_versions.get(name) or "").partition("(build")[0] != version.partition("(build")[0]:
            raise RunError(
                f"a worker has {name} {local_versions.get(name) or 'missing'} where the driver has "
                f"{version}; install one version everywhere and rerun"
            )


def check_bundles_match_driver(
    bundles: Sequence[Bundle], get_local_versions: Callable[[Bundle], DependencyHashes]
) -> None:
    """Raise if a library or declared file of the bundles differs from the driver's."""
    for bundle in bundles:
        check_library_versions(bundle.versions, get_local_versions(bundle))
        if changed_paths := find_changed_files(bundle.files):
            raise InputError(
                f"{changed_paths[0]} changed during the run, "
                "or differs between the driver and a worker; rerun"
            )


class PluginProcess(ABC):
    """A subprocess that loads user code and serves calls to it."""

    process: psutil.Process
    idle_thread_count: ClassVar[int] = 1

    def __init__(self) -> None:
        self.is_open = True
        self.call_count = self.unforked_call_count = 0
        self._cleanup = contextlib.ExitStack()
        try:
            self.temp_directory = str(self._cleanup.enter_context(create_temporary_directory()))
            with self._close_on_failure(None):
                self._start()
        except BaseException:
            self.close()
            raise

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _handle_request(self, request: Request, forks: bool) -> Response: ...

    @abstractmethod
    def _get_exit_code(self) -> int | None: ...

    @abstractmethod
    def prepare_request(self, request: Request) -> None:
        """Load the request's code or restore its state, if that is required before `send_request`."""

    @property
    def can_fork(self) -> bool:
        """Whether forking is safe. A fork keeps only one thread, so user threads could deadlock it."""
        with contextlib.suppress(psutil.Error):
            return is_fork_supported() and self.process.num_threads() == self.idle_thread_count
        return False

    def send_request(self, request: Request, forks: bool) -> Response:
        """Send a request and return its response. With `forks`, the state of the process is unchanged."""
        self.call_count += 1
        self.unforked_call_count += not forks
        return self._handle_request(request, forks)

    @contextlib.contextmanager
    def _close_on_failure(self, time_limit: float | None) -> Iterator[None]:
        """Close the process if an exchange with it ends in a timeout, a crash or Ctrl-C."""
        try:
            yield
        except TimeoutError:
            self.close()
            raise make_timeout_error(time_limit).to_exception() from None
        except ProcessDiedError:
            cause = describe_exit(self._get_exit_code())
            self.close()
            raise make_crash_error(cause).to_exception() from None
        except KeyboardInterrupt:
            self.close()
            raise

    def close(self) -> None:
        self.is_open = False
        self._cleanup.close()
