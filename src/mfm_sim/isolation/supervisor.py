"""Starting, reusing and restarting one plug-in process."""

import contextlib
from collections.abc import Callable, Iterator

from mfm_sim.exceptions import RunError
from mfm_sim.isolation.process import PluginProcess, Request, Response
from mfm_sim.isolation.result_comparison import are_results_close
from mfm_sim.plugins.errors import describe_exception


class LoadError(RunError):
    """Code that loaded during planning cannot be loaded now. This aborts the run, not one replication."""


@contextlib.contextmanager
def raise_as_load_error(request: Request) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        error_info, name = describe_exception(error), request.components[0].name
        cause = error_info.input_error_message or error_info.description.removeprefix("RunError: ")
        raise LoadError(f"a worker cannot load {name}: {cause}") from error


class Supervisor:
    def __init__(self, start_process: Callable[[], PluginProcess]) -> None:
        self._start_process = start_process
        self.process: PluginProcess | None = None
        self._fork_unsafe_code: set[tuple[str, ...]] = set()
        self._fork_checked_code: set[tuple[str, ...]] = set()
        self._closes_after_task = False

    def ensure_running(self) -> PluginProcess:
        if not (self.process and self.process.is_open):
            self.process = self._start_process()
        return self.process

    def _prepare_process(self, request: Request) -> PluginProcess:
        with raise_as_load_error(request):
            process = self.ensure_running()
            process.prepare_request(request)
        return process

    def _can_fork(self, request: Request) -> bool:
        return request.tokens not in self._fork_unsafe_code and self._prepare_process(request).can_fork

    def call_shared(self, request: Request) -> Response:
        """Make the call in the process itself. After a crash, retry once in a new process."""
        response = self._prepare_process(request).send_request(request, forks=False)
        if response.has_crashed:
            return self._prepare_process(request).send_request(request, forks=False)
        return response

    def _call_with_fork_fallback(self, request: Request) -> Response:
        forks = self._can_fork(request)
        response = self._prepare_process(request).send_request(request, forks)
        if response.has_crashed:  # Some code crashes only in a fork.
            response = self._prepare_process(request).send_request(request, forks=False)
            if not response.has_crashed:
                self._fork_unsafe_code.add(request.tokens)
        return response

    def call_in_new_process(self, request: Request) -> Response:
        """Make the call in a process that has made no other call: a fork if possible, else a new start."""
        if self.process and self.process.unforked_call_count:
            self.close()
        return self._call_with_fork_fallback(request)

    def call_in_fork(self, request: Request) -> Response:
        """Make the call in a fork. If that is impossible, the calls of one task share the process."""
        if not self._can_fork(request):
            self._closes_after_task = True
            return self.call_shared(request._replace(locks_arrays=True))
        response = self._call_with_fork_fallback(request)
        if request.tokens in self._fork_checked_code or response.error_info:
            return response
        # A generator that cannot be seeded, such as PyTorch's, would repeat its draws in every fork.
        self._fork_checked_code.add(request.tokens)
        with contextlib.closing(Supervisor(self._start_process)) as supervisor:
            reference = supervisor.call_in_new_process(request._replace(is_quiet=True))
            if are_results_close(response.value, reference.value):
                return response
        self._fork_unsafe_code.add(request.tokens)
        return self.call_in_fork(request)

    def end_task(self) -> None:
        if self._closes_after_task:
            self._closes_after_task = False
            self.close()

    def close(self) -> None:
        if self.process:
            self.process.close()
