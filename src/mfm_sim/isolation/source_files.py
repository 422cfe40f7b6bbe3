"""Finding and reading user modules."""

import linecache
import marshal
import os
import sys
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from tokenize import open as open_source
from types import CodeType, ModuleType

import psutil

from mfm_sim.exceptions import InputError
from mfm_sim.plugins.bundle import Source
from mfm_sim.plugins.fingerprint import hash_source, normalize_bytecode
from mfm_sim.plugins.libraries import get_module_path, is_library

_KNOWN_LIBRARIES = {"__main__"}  # The running script is not copied as a module.
_IMPORTED_DIGESTS: dict[str, tuple[object, str]] = {}


def read_source(path: str, locations: Sequence[str] | None = None) -> Source:
    with open_source(path) as stream:
        return Source(path, stream.read(), None if locations is None else tuple(locations))


def compile_source(source: Source) -> CodeType:
    """Compile the source text. A .pyc file is never used, as its timestamp has a resolution of 1 s."""
    linecache.cache[source.path] = (
        len(source.text),
        None,
        source.text.splitlines(keepends=True),
        source.path,
    )
    return compile(source.text, source.path, "exec", dont_inherit=True)


def is_extension_module(module_path: str | None) -> bool:
    return module_path is not None and module_path.endswith(tuple(EXTENSION_SUFFIXES))


def find_spec_on_disk(name: str, path: Sequence[str] | None, excluded_finder: object) -> ModuleSpec | None:
    """Find the spec of a module through `sys.meta_path`, ignoring `sys.modules`."""
    for finder in sys.meta_path:
        if finder is excluded_finder or not hasattr(finder, "find_spec"):
            continue
        try:
            if spec := finder.find_spec(name, path):
                return spec
        except KeyError:  # a directory without __init__.py, in a package that is not imported yet
            if finder is PathFinder:
                spec = ModuleSpec(name, None, is_package=True)
                spec.submodule_search_locations = [
                    str(Path(directory, name.rpartition(".")[2])) for directory in path or ()
                ]
                return spec
    return None


def find_user_modules() -> dict[str, ModuleType]:
    """Return the imported modules that are neither library modules nor extension modules."""
    modules = {}
    for name in sorted(sys.modules.keys() - _KNOWN_LIBRARIES):
        package = name.partition(".")[0]
        module_path = get_module_path(getattr(sys.modules.get(name), "__dict__", {}))
        if (package != name and package in _KNOWN_LIBRARIES and package in sys.modules) or is_library(
            package, module_path
        ):
            _KNOWN_LIBRARIES.add(name)
        elif not is_extension_module(module_path):
            modules[name] = sys.modules[name]
    return modules


def _is_loaded_from_source(module: ModuleType, text: str) -> bool:
    """Return False if the module's .pyc file shows that it was not imported from `text`."""
    is_recent = os.path.getmtime(str(module.__file__)) > psutil.Process().create_time() - 1
    if (
        sys.dont_write_bytecode
        or not is_recent
        or type(vars(module).get("__loader__")) is not SourceFileLoader
    ):
        return True
    try:
        loaded = marshal.loads(Path(vars(module)["__cached__"]).read_bytes()[16:])
        return normalize_bytecode(loaded) == normalize_bytecode(compile(text, "", "exec", dont_inherit=True))
    except SyntaxError:
        return False
    except (OSError, KeyError, TypeError, ValueError, EOFError):
        return True


def check_source_unchanged(module: ModuleType) -> None:
    """Raise InputError if the module's file was edited after import, as the intended version is ambiguous."""
    name, path, spec = module.__name__, vars(module).get("__file__") or "", vars(module).get("__spec__")
    if not (spec and path.endswith(".py") and os.path.isfile(path)):
        return
    text = read_source(path).text
    if _IMPORTED_DIGESTS.get(name, [None])[0] is not spec:  # a reload makes a new spec
        _IMPORTED_DIGESTS[name] = spec, hash_source(text) if _is_loaded_from_source(module, text) else ""
    if _IMPORTED_DIGESTS[name][1] != hash_source(text):
        raise InputError(
            f"{path} was edited after Python imported it; save it again and run importlib.reload({name}), "
            "or restart Python"
        )
