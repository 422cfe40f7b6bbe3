"""Snapshots of user code and of the inputs that it declares in `depends_on`.

A bundle is created when a study starts and is sent to the workers, which do not need the source files.
"""

import os
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from mfm_sim._utils import hash_file
from mfm_sim.exceptions import InputError
from mfm_sim.plugins.fingerprint import DependencyHashes, hash_parts


class Declaration(NamedTuple):
    entry: str
    directory: str  # the directory of the code that declares the entry


class DeclaredInputs(NamedTuple):
    files: DependencyHashes
    variables: dict[str, str | None]
    digest: str


def parse_declarations(depends_on: Any, directory: str) -> list[Declaration]:
    entries = depends_on if isinstance(depends_on, list | tuple | set) else [depends_on]
    for entry in entries:
        if not isinstance(entry, str | os.PathLike):
            raise InputError(f"depends_on must list paths and $VARIABLES, got {entry!r}")
    return [Declaration(str(entry), directory) for entry in entries]


def _list_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return [file for file in sorted(path.rglob("*")) if file.is_file() and file.suffix != ".pyc"]


def hash_path(path: str) -> str | None:
    """Return the hash of a file or of all files in a directory, or None if `path` is unreadable."""
    try:
        return hash_parts(
            f"{file.relative_to(path).as_posix()} {hash_file(file)}" for file in _list_files(Path(path))
        )
    except OSError:
        return None


def read_declared_inputs(declarations: Iterable[Declaration]) -> DeclaredInputs:
    files: DependencyHashes = {}
    variables: dict[str, str | None] = {}
    contents = set()
    for entry, directory in declarations:
        if entry.startswith("$"):
            variables[entry[1:]] = os.environ.get(entry[1:])
            contents.add(f"{entry} {variables[entry[1:]]!r}")
            continue
        paths = (str(Path(base, os.path.expanduser(entry)).absolute()) for base in (".", directory))
        digests = {path: digest for path in paths if (digest := hash_path(path))}
        if not digests:
            raise InputError(
                f"depends_on lists {entry}, which is in neither the working directory "
                f"nor the directory of the code ({directory})"
            )
        files |= digests
        contents.add(f"{entry} {' '.join(digests.values())}")
    return DeclaredInputs(files, variables, hash_parts(sorted(contents)))


def find_changed_files(files: DependencyHashes) -> list[str]:
    return [path for path, digest in files.items() if hash_path(path) != digest]


class FileWatcher:
    """Detects writes to files from their metadata, even if the original content was restored."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._file_stats = {
            file: self._get_file_stats(file) for path in paths for file in _list_files(Path(path))
        }

    @staticmethod
    def _get_file_stats(file: Path) -> tuple[int, ...]:
        try:
            status = file.stat()
        except OSError:
            return ()
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def find_modified_files(self) -> list[str]:
        return [str(file) for file, stats in self._file_stats.items() if self._get_file_stats(file) != stats]


class Source(NamedTuple):
    path: str
    text: str
    locations: tuple[str, ...] | None = None  # the submodule search locations of a package


@dataclass(frozen=True)
class Bundle:
    """The sources, library versions and declared inputs of one plug-in."""

    main: str = ""  # the module or R file that defines the code; empty for a Python object
    sources: dict[str, Source] = field(default_factory=dict)
    pickled: bytes = b""  # a Python object, and the settings that are objects
    folder: str = ""  # the directory of the main file
    cwd: str = field(default_factory=os.getcwd)
    digest: str = ""  # the hash of the user code and inputs
    imports: frozenset[str] = frozenset()  # names imported from libraries and from this package
    installed: tuple[str, ...] = ()  # installed packages that are treated as user code
    versions: DependencyHashes = field(default_factory=dict)
    # The hashes of the declared files. The files themselves are not sent to workers.
    files: DependencyHashes = field(default_factory=dict)
    variables: dict[str, str | None] = field(default_factory=dict)
    part_digests: tuple[tuple[str, str], ...] = ()  # each file and variable in `digest`, with its own hash
    location_tag: str = ""  # distinguishes identical copies of code that uses `__file__`
    # A unique token prevents a later study from reusing the code loaded by this one.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def is_r(self) -> bool:
        return self.main.endswith((".R", ".r")) and os.sep in self.main

    @property
    def source_directory(self) -> str:
        """The directory of the first source that uses `__file__`, or an empty string if none does."""
        paths = [source.path for _, source in sorted(self.sources.items()) if "__file__" in source.text]
        return os.path.dirname(paths[0]) if paths else ""

    @property
    def load_key(self) -> tuple[object, ...]:
        """A value that is equal for two bundles if they can share their loaded code."""
        return (
            self.main,
            self.folder,
            self.source_directory,
            self.digest,
            self.pickled,
            *self.variables.items(),
        )

    def with_digest(
        self, sources: Sequence[tuple[str, list[str]]], declarations: Iterable[Declaration]
    ) -> "Bundle":
        """Return a copy with the current declared inputs, and a hash of those inputs and the code.

        `sources` holds, for each source, its path (not hashed) and the strings that identify its content.
        """
        inputs = read_declared_inputs(declarations)
        digest = hash_parts([self.digest, *(text for _, texts in sources for text in texts), inputs.digest])
        parts = [(os.path.basename(path), texts[-1]) for path, texts in sources]
        parts += [(os.path.basename(path), content) for path, content in inputs.files.items()]
        parts += [(f"${name}", repr(value)) for name, value in inputs.variables.items()]
        part_digests = tuple((name, hash_parts([content])[:16]) for name, content in parts)
        return replace(
            self, files=inputs.files, variables=inputs.variables, digest=digest, part_digests=part_digests
        )
