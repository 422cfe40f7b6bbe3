"""Dispatching one seeded call of a component, to this process or to its subprocess."""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from mfm_sim.isolation import in_process
from mfm_sim.isolation.process import Request, Response, get_tokens
from mfm_sim.isolation.python_process import PythonProcess
from mfm_sim.isolation.r_process import RProcess
from mfm_sim.isolation.startup import ProcessSettings, is_dedicated_process, is_fork_supported
from mfm_sim.isolation.supervisor import LoadError, Supervisor, raise_as_load_error
from mfm_sim.plugins.bundle import Bundle
from mfm_sim.plugins.component import Component, Interface, load_builtin_code
from mfm_sim.plugins.errors import describe_exception
from mfm_sim.plugins.input_files import InputFiles, merge_input_files

Result = TypeVar("Result")

_IDLE_TIMEOUT_SECONDS = 2  # A worker keeps its subprocesses this long after a task, for reuse by the next.


def call_or_describe_error(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the result of `function(*arguments)`, or the `ErrorInfo` of the exception that it raises."""
    try:
        return function(*arguments)
    except LoadError:
        raise
    except (Exception, SystemExit) as error:
        return describe_exception(error)


class CallOptions(NamedTuple):
    """The options for all calls of one task."""

    time_limit: float | None = None
    isolate: bool | str = "auto"  # the value of the `isolate` setting
    needs_subprocess: bool = False  # The code has crashed a worker, or is being verified.
    needs_new_process: bool = False  # Each call gets a process that has made no other call.
    is_quiet: bool = False  # The output of the call is discarded.
    opens_debugger: bool = False  # An exception from an in-process call opens the debugger.
    run_id: str = ""  # Code is reloaded when this id changes.

    @property
    def requires_subprocess(self) -> bool:
        return bool(
            self.time_limit or self.needs_subprocess or self.needs_new_process or self.isolate is True
        )

    @property
    def allows_in_process(self) -> bool:
        """Whether user Python code may run in the calling process.

        In a process that mfm-sim did not start, a crash could terminate the command or another program, and
        other threads could draw from the seeded generators.
        """
        return not self.requires_subprocess and (self.isolate is False or is_dedicated_process())

    @property
    def keeps_state(self) -> bool:
        return self.isolate is False and self.allows_in_process


class SideEffects(NamedTuple):
    changed_variables: dict[str, list[str]]  # by component name
    input_files: InputFiles


_OPTIONS: ContextVar[CallOptions | None] = ContextVar("call_options", default=None)


class _CodeRegistry:
    """The subprocesses and loaded code of this process, released when no `hold` block is active."""

    def __init__(self) -> None:
        self.supervisors: dict[tuple[str, ...], Supervisor] = {}  # The key for Python is ().
        self.standby_processes: list[PythonProcess] = []
        self.call_counts = Counter[tuple[str, ...]]()
        self.unrestorable_code: set[tuple[str, ...]] = set()
        self.side_effects = SideEffects({}, {})
        self.run_id = ""
        self._holder_count = 0
        self._lock = threading.RLock()
        self._idle_timer: threading.Timer | None = None

    def release(self, keeps_unused: bool = False) -> None:
        for key, supervisor in list(self.supervisors.items()):
            if not (keeps_unused and supervisor.process and not supervisor.process.call_count):
                self.supervisors.pop(key, supervisor).close()
        while self.standby_processes and not keeps_unused:
            self.standby_processes.pop().close()
        in_process.close_sessions()
        self.call_counts.clear()
        self.unrestorable_code.clear()

    def _release_unless_held(self) -> None:
        with self._lock:
            if not self._holder_count:
                self.release()

    @contextlib.contextmanager
    def hold(self, idle_timeout: float) -> Iterator[None]:
        with self._lock:
            self._holder_count += 1
            if self._idle_timer:
                self._idle_timer.cancel()
        try:
            yield
        finally:
            with self._lock:
                self._holder_count -= 1
                if not idle_timeout:
                    self._release_unless_held()
                elif self.supervisors and not self._holder_count:
                    self._idle_timer = threading.Timer(idle_timeout, self._release_unless_held)
                    self._idle_timer.daemon = True
                    self._idle_timer.start()


_REGISTRY = _CodeRegistry()


def release_code() -> None:
    """Stop the subprocesses, and any call that is running in one."""
    _REGISTRY.release()


@contextlib.contextmanager
def release_code_on_exit() -> Iterator[None]:
    """Stop the subprocesses when the block exits. This also works as a decorator."""
    with _REGISTRY.hold(idle_timeout=0):
        yield


@contextlib.contextmanager
def use_call_options(options: CallOptions) -> Iterator[None]:
    """Apply `options` to the calls in this block, which form one task."""
    with _REGISTRY.hold(_IDLE_TIMEOUT_SECONDS):
        # A study's run may continue in the subprocess of its planning, whose calls have no run id.
        if _REGISTRY.run_id != options.run_id and (_REGISTRY.run_id or options.requires_subprocess):
            _REGISTRY.release(keeps_unused=True)
        _REGISTRY.run_id = options.run_id
        pop_side_effects()
        token = _OPTIONS.set(options)
        try:
            yield
        finally:
            _OPTIONS.reset(token)
            for supervisor in list(_REGISTRY.supervisors.values()):
                supervisor.end_task()


def _get_supervisor(bundles: Sequence[Bundle]) -> Supervisor:
    if bundles and bundles[0].is_r:
        return _REGISTRY.supervisors.setdefault(
            get_tokens(bundles), Supervisor(partial(RProcess, bundles[0]))
        )
    return _REGISTRY.supervisors.setdefault((), Supervisor(_start_python_process))


def _start_python_process() -> PythonProcess:
    return _REGISTRY.standby_processes.pop(0) if _REGISTRY.standby_processes else PythonProcess()


def prestart_subprocesses(count: int, preloads: bool = True) -> None:
    """Start Python subprocesses until `count` are unused, so that their imports overlap with other work."""
    process = _get_supervisor([]).process
    unused_count = len(_REGISTRY.standby_processes) + bool(
        process and process.is_open and not process.call_count
    )
    _REGISTRY.standby_processes += [PythonProcess(preloads=preloads) for _ in range(unused_count, count)]


def inspect_code(bundle: Bundle, attribute: str) -> tuple[Interface, Bundle]:
    """Load the code in a subprocess. Return the interface of `attribute`, and the completed bundle."""
    if bundle.is_r:
        with contextlib.closing(RProcess(bundle)) as process:
            return process.inspect_function(attribute)
    with _REGISTRY.hold(_IDLE_TIMEOUT_SECONDS):
        supervisor = _get_supervisor([])
        current_process = supervisor.process
        if (
            isinstance(current_process, PythonProcess)
            and current_process.settings != ProcessSettings.capture()
        ):
            supervisor.close()
        python_process = cast(PythonProcess, supervisor.ensure_running())
        return python_process.run_function(partial(in_process.inspect_bundle, bundle, attribute)).get_result()


def can_run_in_worker(component: Component) -> bool:
    """Return whether the component is user Python code that needs no subprocess."""
    bundle = component.bundle
    return bundle is not None and not bundle.is_r and not in_process.may_start_processes(bundle)


def count_earlier_calls(*components: Component) -> int:
    """Count the calls of these components that have shared a process with their next call."""
    return _REGISTRY.call_counts[
        get_tokens([component.bundle for component in components if component.bundle])
    ]


def pop_side_effects() -> SideEffects:
    """Return and clear the variables changed and files read by the calls so far."""
    side_effects, _REGISTRY.side_effects = _REGISTRY.side_effects, SideEffects({}, {})
    return side_effects


def _call_in_process(request: Request) -> Response:
    with raise_as_load_error(request):
        in_process.prepare_session(request.bundles, request.carries_state)
    return in_process.handle_request(request)


def _dispatch_request(
    request: Request, options: CallOptions, user_components: Sequence[Component]
) -> Response:
    # If only a reimport can reset the state, discarding a fork is cheaper.
    forks = request.tokens in _REGISTRY.unrestorable_code or (
        options.isolate is True and bool(user_components)
    )
    if user_components and options.needs_new_process:
        return _get_supervisor(request.bundles).call_in_new_process(request)
    if forks:
        return _get_supervisor(request.bundles).call_in_fork(request)
    _REGISTRY.call_counts[request.tokens] += bool(user_components)
    # Quiet calls leave large arrays writable, so verification detects code that catches the read-only error.
    request = request._replace(locks_arrays=not options.is_quiet)
    if not (options.allows_in_process and all(map(can_run_in_worker, user_components))):
        response = _get_supervisor(request.bundles).call_shared(request)
    elif options.keeps_state:
        response = _call_in_process(request._replace(carries_state=True, locks_arrays=False))
    else:
        response = _call_in_process(request)
    if response.is_unrestorable and is_fork_supported():
        _REGISTRY.unrestorable_code.add(request.tokens)
        in_process.close_session(request.tokens)
    return response


def call_component(
    function: Callable[..., Result], components: Sequence[Component], seed: np.random.SeedSequence
) -> Result:
    """Run `function` with seeded generators, in the process that the current options require.

    `function` takes the `Code` of each component. It calls the first, which may call the others.
    """
    options = _OPTIONS.get() or CallOptions()
    user_components = [component for component in components if not component.is_builtin]
    if not user_components and not options.time_limit:
        return function(*map(load_builtin_code, components))
    request = Request(
        function, components, seed, options.time_limit, options.is_quiet, options.opens_debugger
    )
    with _REGISTRY.hold(_IDLE_TIMEOUT_SECONDS):
        response = _dispatch_request(request, options, user_components)
    changed_variables, input_files = _REGISTRY.side_effects
    for component, names in zip(user_components, response.changed_variables, strict=False):
        if names:
            changed_variables[component.name] = [name or component.name for name in names]
    input_files |= merge_input_files(input_files, response.input_files or {})
    return response.get_result()
