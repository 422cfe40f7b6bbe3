"""Distinguishing installed libraries, which are identified by version, from user code."""

import contextlib
import hashlib
import importlib.metadata
import re
import sys
import sysconfig
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from packaging.utils import canonicalize_name

from mfm_sim._utils import hash_file
from mfm_sim.exceptions import InputError

# Never import these twice, whatever their path: this package, the numerical stack and debuggers.
_LIBRARY_NAME_PATTERN = re.compile(r"mfm_sim|numpy|scipy|sklearn|pandas|debugpy|_*pydev.*|__mp_main__")
_LOADED_VERSIONS: dict[str, str] = {}


def _is_local_build(dist_info: Path) -> bool:
    """Return whether a distribution was installed from a local path or a VCS URL, not from a registry.

    Conda packages also record a local build directory, but come from a registry.
    """
    installer = dist_info / "INSTALLER"
    is_from_conda = installer.is_file() and installer.read_text("utf-8").strip() == "conda"
    return (dist_info / "direct_url.json").exists() and not is_from_conda


def list_distributions() -> dict[str, str]:
    """Return the version of every installed distribution, with the suffix " (build)" for local builds.

    Only directory names are parsed, since parsing the metadata would slow the start of every study.
    """
    versions: dict[str, str] = {}
    for directory in sys.path:
        for dist_info in sorted(Path(directory).glob("*-*.*-info")):
            name, version, *_ = dist_info.stem.split("-")
            versions.setdefault(canonicalize_name(name), version + " (build)" * _is_local_build(dist_info))
    return versions


@cache
def _read_installed_versions(root: Path, _modified_ns: int) -> dict[str, str]:
    """Return the version of each package that pip installed in `root`, by top-level name.

    A local build can change without a new version number, so its files are hashed too.
    """
    versions: dict[str, str] = {}
    for record in sorted(root.glob("*.dist-info/RECORD")):
        lines = [
            line for line in record.read_text("utf-8").splitlines() if re.search(r"\.(py|so|pyd),", line)
        ]
        version = record.parent.stem.rpartition("-")[2]
        if _is_local_build(record.parent):
            version += f" (build {hashlib.sha256(''.join(sorted(lines)).encode()).hexdigest()[:8]})"
        for top_level_name in {line.partition("/")[0].partition(".")[0] for line in lines}:
            versions[top_level_name] = f"{versions.get(top_level_name, '')} {version}".strip()
    return versions


def _find_recorded_version(top_level_name: str, module_path: Path) -> str | None:
    with contextlib.suppress(OSError, StopIteration):
        root = next(
            path.parent
            for path in (module_path, *module_path.parents)
            if path.name.partition(".")[0] == top_level_name
        )
        return _read_installed_versions(root, root.stat().st_mtime_ns).get(top_level_name)
    return None


def is_library(top_level_name: str, module_path: str | None) -> bool:
    """Return whether a module belongs to a library. `module_path` is its file or directory, if any."""
    if module_path is None or top_level_name in sys.stdlib_module_names:
        return True
    if _LIBRARY_NAME_PATTERN.fullmatch(top_level_name):
        return True
    path = Path(module_path).absolute()
    return (
        bool({"site-packages", "dist-packages"} & set(path.parts))
        or path.is_relative_to(sysconfig.get_path("stdlib"))
        or _find_recorded_version(top_level_name, path) is not None
    )


def get_module_path(namespace: dict[str, object]) -> str | None:
    """Return the file of a module, or the directory of a namespace package."""
    path = namespace.get("__file__")
    with contextlib.suppress(Exception):  # Some libraries set `__path__` to a non-iterable object.
        path = path or next(iter(namespace["__path__"]))  # type: ignore[call-overload]
    return path if isinstance(path, str) else None


def get_library_version(name: str) -> str | None:
    """Return a library's installed version, or None if it is absent or in the standard library."""
    try:
        spec = None if name in sys.stdlib_module_names else find_spec(name)
    except (ImportError, ValueError):
        return None
    module_path = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
    if not module_path or not is_library(name, module_path):
        return None
    version = _find_recorded_version(name, Path(module_path))
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        version = version or importlib.metadata.version(name)
    with contextlib.suppress(OSError):
        version = version or f"(build {hashlib.sha256(Path(module_path).read_bytes()).hexdigest()[:8]})"
    # Python cannot reload a library, so the imported version must match the installed one.
    if version and name in sys.modules and _LOADED_VERSIONS.setdefault(name, version) != version:
        raise InputError(f"{name} has changed since this Python process loaded it; restart Python")
    return version


def hash_package_files(name: str) -> str:
    """Hash the source files of an installed user package, which may be edited in place."""
    spec = find_spec(name)
    assert spec is not None
    files = [Path(spec.origin or "")]
    if spec.submodule_search_locations:
        files = sorted(
            file for directory in spec.submodule_search_locations for file in Path(directory).rglob("*.py")
        )
    return hashlib.sha256("".join(map(hash_file, files)).encode()).hexdigest()
