"""Recording the files that users' code opens, through an audit hook. server.R records the same for R.

Each access has one of these kinds:

- "written": opened for writing;
- "imported": the source file of a module;
- "named": a path that the user's code itself passed;
- "missing": like "named", but the file does not exist;
- "read": a file that a library chose.

During an export, every Python process also loads this module as `sitecustomize`, and appends lines
"KIND PATH" to a log. It may therefore import only the standard library.
"""

import contextlib
import os
import re
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

LOG_VARIABLE = "MFM_SIM_OPENED"
LIBRARIES_VARIABLE = "MFM_SIM_LIBRARIES"

FileAccesses = dict[str, str]
"""The kind of access to each file, by absolute path."""

_recordings: list[tuple[FileAccesses, tuple[str, ...]]] = []


def find_library_directories() -> list[Path]:
    """Return the entries of the import path that hold installed distributions."""
    entries = [Path(entry).absolute() for entry in sys.path]
    return [entry for entry in entries if entry.name.endswith("-packages") or any(entry.glob("*.dist-info"))]


def _get_opened_path(event: str, target: Any) -> str:
    path = os.fsdecode(target)
    if event == "sqlite3.connect" and path.startswith("file:"):
        path = re.sub(r"^/(?=[A-Za-z]:)", "", unquote(urlsplit(path).path))
    # Map a .pyc file to its source file.
    return re.sub(r"__pycache__.([^.]+)\..*pyc$", r"\1.py", os.path.abspath(path))


def _classify_access(path: str, is_write: bool, library_prefixes: tuple[str, ...]) -> str | None:
    """Return the access kind, or None if no user code is on the call stack."""
    arguments: list[Any] = [path]
    is_import = False
    for frame, _ in traceback.walk_stack(sys._getframe(2)):
        if frame.f_code.co_filename.startswith(("<", *library_prefixes)):
            arguments = list(frame.f_locals.values())
            is_import |= frame.f_code.co_filename.startswith(("<frozen importlib", "<frozen runpy"))
            continue
        if is_write:
            return "written"
        if is_import and path.endswith(".py"):
            return "imported"
        # `arguments` now holds the local variables of the library function that the user code called.
        names = [Path(value).name for value in arguments if isinstance(value, str | Path)]
        if Path(path).name in names:
            return "named" if os.path.exists(path) else "missing"
        return "read"
    return None


def _handle_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" and event != "sqlite3.connect":
        return
    log_path = os.environ.get(LOG_VARIABLE) if __name__ == "sitecustomize" else None
    if not (_recordings or log_path) or isinstance(arguments[0], int) or arguments[0] == log_path:
        return
    path = _get_opened_path(event, arguments[0])
    is_write = event == "open" and bool(arguments[2] & os.O_CREAT)
    for accesses, library_prefixes in _recordings:
        if not path.startswith(library_prefixes) and accesses.get(path) not in (
            "written",
            "named",
            "imported",
        ):
            accesses[path] = _classify_access(path, is_write, library_prefixes) or "read"
    if log_path:
        kind = _classify_access(path, is_write, tuple(os.environ[LIBRARIES_VARIABLE].split(os.pathsep)))
        if kind:
            with open(log_path, "a", encoding="utf-8", errors="replace") as log:
                log.write(f"{kind} {path}\n")


@cache
def _install_hook() -> None:
    sys.addaudithook(_handle_audit_event)


@cache
def _get_library_prefixes(_import_path: tuple[str, ...]) -> tuple[str, ...]:
    directories = [*find_library_directories(), sysconfig.get_path("stdlib"), Path(__file__).parents[1]]
    return tuple(f"{directory}{os.sep}" for directory in directories)


@contextlib.contextmanager
def record_file_accesses() -> Iterator[FileAccesses]:
    """Yield a mapping that receives each file outside the libraries that is opened in this block."""
    _install_hook()
    accesses: FileAccesses = {}
    _recordings.append((accesses, _get_library_prefixes(tuple(sys.path))))
    try:
        yield accesses
    finally:
        _recordings.pop()


if __name__ == "sitecustomize":
    _install_hook()
