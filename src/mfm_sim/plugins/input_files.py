"""Hashing the undeclared input files of a call, and detecting later changes to them."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from mfm_sim._utils import hash_file, make_relative_path
from mfm_sim.plugins.bundle import Bundle
from mfm_sim.plugins.file_recorder import FileAccesses
from mfm_sim.plugins.fingerprint import hash_parts

InputFiles = dict[str, dict[str, str | None]]
"""The digest of each file, or None for a missing one, by base directory and then by relative path.

The base "" is the working directory. Code that uses `__file__` may open paths relative to its source, so
its files are also listed under its digest, relative to that directory. A copied project checks its own files.
"""

_CLOCK_TOLERANCE_SECONDS = 0.02  # Modification times come from a coarser clock than `time.time`.
_VIRTUAL_DIRECTORIES = ("/proc/", "/sys/", "/dev/")


def hash_input_file(path: str) -> str | None:
    """Hash a file, with its write-ahead log if it is an SQLite database that has one."""
    if not os.path.isfile(path):
        return None
    wal_path = Path(f"{path}-wal")
    try:
        files = [Path(path), wal_path] if wal_path.is_file() and wal_path.stat().st_size else [Path(path)]
        return hash_parts(map(hash_file, files))[:16]
    except OSError:
        return None


@lru_cache(maxsize=4096)
def _hash_file_version(path: str, _size: int, _modified_ns: int) -> str | None:
    return hash_input_file(path)


def is_project_file(path: Path, root: Path) -> bool:
    """Return whether `path` is under `root`. A home directory is excluded, as libraries store files there."""
    return path.is_relative_to(root) and not Path.home().is_relative_to(root)


def _get_base_directories(bundles: Sequence[Bundle]) -> dict[str, str]:
    bases = {bundle.digest[:16]: bundle.source_directory for bundle in bundles if bundle.source_directory}
    return {"": bundles[0].cwd} | bases


def _is_undeclared_input(path: Path, kind: str, bundles: Sequence[Bundle]) -> bool:
    if kind == "written" or str(path).startswith(_VIRTUAL_DIRECTORIES):
        return False
    for bundle in bundles:
        is_source = any(path == Path(source.path) for source in bundle.sources.values())
        if is_source or any(path.is_relative_to(os.path.normpath(declared)) for declared in bundle.files):
            return False
    roots = [Path(root) for bundle in bundles for root in (bundle.cwd, bundle.folder) if root]
    return kind in ("named", "imported") or any(is_project_file(path, root) for root in roots)


def hash_inputs(accesses: FileAccesses, bundles: Sequence[Bundle], start_time: float) -> InputFiles:
    """Hash the inputs of a call that began at `start_time` and has just ended.

    A file that was modified or deleted meanwhile is an output, such as that of an external program.
    """
    digests: dict[str, str | None] = {}
    for path, kind in accesses.items():
        if not bundles or not _is_undeclared_input(Path(path), kind, bundles):
            continue
        if os.path.isfile(path):
            status = os.stat(path)
            end_time = time.time() + _CLOCK_TOLERANCE_SECONDS
            if not start_time - _CLOCK_TOLERANCE_SECONDS <= status.st_mtime <= end_time:
                digests[path] = _hash_file_version(path, status.st_size, status.st_mtime_ns)
        elif kind == "missing":
            digests[path] = None
    if not digests:
        return {}
    return {
        name: {make_relative_path(path, base): digest for path, digest in digests.items()}
        for name, base in _get_base_directories(bundles).items()
    }


def merge_input_files(first: InputFiles, second: InputFiles) -> InputFiles:
    return {base: first.get(base, {}) | second.get(base, {}) for base in first | second}


def find_changed_inputs(
    input_files: InputFiles, bundles: Sequence[Bundle], hash_file: Callable[[str], str | None]
) -> Iterator[str]:
    """Yield each file that no longer has its recorded digest, relative to the working directory."""
    for name, base in _get_base_directories(bundles).items():
        for relative_path, digest in input_files.get(name, {}).items():
            path = os.path.normpath(os.path.join(base, relative_path))
            if hash_file(path) != digest:
                yield make_relative_path(path, bundles[0].cwd)
