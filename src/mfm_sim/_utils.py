"""Utilities for atomic file writes, temporary directories, class lookup without imports, shell quoting."""

import contextlib
import hashlib
import itertools
import os
import re
import shlex
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mfm_sim.exceptions import InputError, RunError

TEMPORARY_SUFFIX = ".mfm-sim-temp"  # Distinct from the suffix of any user file.
_PROBE_BYTES = 65_536

_temporary_root: str | None = None


@contextlib.contextmanager
def report_write_errors(path: Path) -> Iterator[None]:
    """Convert an OSError to a RunError that names `path` and, where possible, suggests a fix."""
    try:
        yield
    except OSError as error:
        hint = ""
        if isinstance(error, PermissionError) and os.path.isfile(path):
            hint = "; if it is open in a program such as Excel, close it there and run the command again"
        raise RunError(f"cannot write {path}: {error.strerror or error}{hint}") from error


@contextlib.contextmanager
def replace_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds, so no reader sees a partial file."""
    temp_path = path.with_name(f".{path.name}.{os.getpid()}{TEMPORARY_SUFFIX}")
    try:
        with report_write_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temp_path
            os.replace(temp_path, path)
    finally:
        with contextlib.suppress(OSError):
            temp_path.unlink()


def rename_to_unused_path(path: Path, label: str) -> Path:
    """Rename `path` to the first unused name of the form table1.LABEL1.tex, and return the new path."""
    candidates = (path.with_suffix(f".{label}{index}{path.suffix}") for index in itertools.count(1))
    return path.rename(next(candidate for candidate in candidates if not candidate.exists()))


def write_file(path: Path, content: str | bytes) -> None:
    with replace_atomically(path) as temp_path:
        temp_path.write_bytes(content.encode() if isinstance(content, str) else content)


def make_output_directory(path: Path, setting: str = "out") -> None:
    """Create the directory `path` and check that it is writable, before any computation starts."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"{setting} must be a writable directory, got {path}: {error.strerror}") from error


def make_relative_path(path: str, base: str) -> str:
    """Return `path` relative to `base`, with forward slashes. A path on another drive stays absolute."""
    try:
        return Path(os.path.relpath(path, base)).as_posix()
    except ValueError:
        return path


def hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def report_temporary_errors() -> Iterator[None]:
    """Convert an OSError from writing a temporary file to an error that names the temporary directory."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write to the temporary directory {tempfile.gettempdir()}: {error.strerror or error}; "
            "free some space there, or set the environment variable TMPDIR to another directory"
        ) from error


def check_temporary_directory() -> None:
    with report_temporary_errors(), tempfile.TemporaryFile() as probe:
        probe.write(bytes(_PROBE_BYTES))


def get_temporary_root() -> str:
    return _temporary_root or tempfile.gettempdir()


def set_temporary_root(directory: str) -> None:
    """Create this process's temporary directories in one that its parent deletes, even after a kill."""
    global _temporary_root
    _temporary_root = directory


@contextlib.contextmanager
def create_temporary_directory() -> Iterator[Path]:
    check_temporary_directory()
    with report_temporary_errors():
        directory = tempfile.TemporaryDirectory(
            prefix="mfm-sim-", dir=_temporary_root, ignore_cleanup_errors=True
        )
    with directory as path:
        yield Path(path).resolve()


class _UnloadedClass(Warning):
    """A placeholder class that has no instances."""


def get_loaded_class(module: str, name: str) -> Any:
    """Return the class `name` of `module` for isinstance checks, without triggering a slow import.

    If `module` is not imported, no instance can exist, so return a placeholder class.
    """
    return getattr(sys.modules.get(module), name, _UnloadedClass)


def get_convergence_warning_class() -> type[Warning]:
    return get_loaded_class("sklearn.exceptions", "ConvergenceWarning")


def format_command(arguments: Iterable[str]) -> str:
    """Quote and join `arguments` into a command line for this platform's shell."""
    return (
        " ".join(map(_quote_windows_argument, arguments))
        if sys.platform == "win32"
        else shlex.join(arguments)
    )


def _quote_windows_argument(argument: str) -> str:
    """Double-quote `argument` for both cmd.exe and PowerShell, doubling backslashes before a quote."""
    if re.fullmatch(r"[\w+=:./\\-]+", argument):
        return argument
    escaped = re.sub(r'(\\+)(?="|$)', r"\1\1", argument).replace('"', '\\"')
    return f'"{escaped}"'


def strip_single_quotes(arguments: list[str]) -> list[str]:
    """Parse 'a b' and key='a b' as a POSIX shell does. cmd.exe keeps the quotes and splits at the space."""
    parsed, start = [], 0
    while start < len(arguments):
        closing_indices = (end for end in range(start, len(arguments)) if arguments[end].endswith("'"))
        end = next(closing_indices, start)
        text = " ".join(arguments[start : end + 1])
        match = re.fullmatch(r"([^'=\s]+=)?'([^']+)'", text)
        # If key='a' arrived as one argument, its quotes are Hydra syntax for a string value.
        if match and (end > start or not match[1]) and not os.path.exists(text):
            parsed.append((match[1] or "") + match[2])
            start = end + 1
        else:
            parsed.append(arguments[start])
            start += 1
    return parsed
