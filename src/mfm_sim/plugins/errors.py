"""Serializable descriptions of exceptions from user code, and whether they are transient."""

import subprocess
import traceback
from collections.abc import Iterator
from types import TracebackType
from typing import NamedTuple

from mfm_sim.exceptions import InputError

_INTERNAL_MODULE_PREFIXES = tuple(
    f"mfm_sim.{package}." for package in ("plugins", "isolation", "adapters", "planning", "runner")
)


class ErrorInfo(NamedTuple):
    """An exception as text, so that it can be sent to another process whatever its class."""

    description: str  # on one line
    details: str
    transient: bool = False  # True if a retry may succeed, as after a crash or a missing file.
    input_error_message: str = ""  # the message of an InputError
    time_limit: float | None = None  # set only if the call timed out
    has_crashed: bool = False

    def to_exception(self) -> "CallError":
        return _InputCallError(self) if self.input_error_message else CallError(self)


class CallError(Exception):
    """A call failed in another process."""

    def __init__(self, error_info: ErrorInfo) -> None:
        super().__init__(error_info.input_error_message or error_info.description)
        self.error_info = error_info


class _InputCallError(CallError, InputError):
    pass


def _iterate_causes(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(20):
        if error is None:
            return
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def _get_subprocess_output(error: BaseException) -> str:
    for cause in _iterate_causes(error):
        if isinstance(cause, subprocess.CalledProcessError | subprocess.TimeoutExpired):
            output = cause.stderr or cause.output or ""
            return (output.decode(errors="replace") if isinstance(output, bytes) else output).strip()
    return ""


def _strip_internal_frames(frames: TracebackType | None) -> TracebackType | None:
    """Remove the leading mfm-sim frames from a traceback, so that it starts in user code."""
    while (
        frames
        and frames.tb_next
        and frames.tb_frame.f_globals.get("__name__", "").startswith(_INTERNAL_MODULE_PREFIXES)
    ):
        frames = frames.tb_next
    return frames


def describe_exception(error: BaseException) -> ErrorInfo:
    if isinstance(error, CallError):
        return error.error_info
    description = f"{type(error).__name__}: {error}"[:500]
    details = "".join(
        traceback.format_exception(type(error), error, _strip_internal_frames(error.__traceback__))
    )
    if output := _get_subprocess_output(error):
        description += f" It wrote: {output[-300:]}"
        details += f"The subprocess wrote:\n{output[-10_000:]}\n"
    return ErrorInfo(
        " ".join(description.split()),
        details[-20_000:],
        transient=any(
            isinstance(cause, ImportError | MemoryError | OSError) for cause in _iterate_causes(error)
        ),
        input_error_message=str(error) if isinstance(error, InputError) else "",
    )


def make_timeout_error(time_limit: float | None) -> ErrorInfo:
    description = f"TimeoutError: the call was ended at time_limit={time_limit:g} s"
    return ErrorInfo(description, f"{description}\n", time_limit=time_limit)


def make_crash_error(cause: object) -> ErrorInfo:
    description = f"the worker process died ({cause}): a crash, or out of memory"
    return ErrorInfo(description, f"{description}\n", transient=True, has_crashed=True)
