"""Importing a bundle of Python code from the sources recorded when the study started.

While an importer is active, `sys.modules` holds its modules and those of no other importer. A model and its
noise, which share a process, may therefore each have a module `utils`.
"""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from functools import cached_property
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from joblib import parallel_config

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.isolation.library_patches import LibraryPatches
from mfm_sim.isolation.module_state import ModuleState
from mfm_sim.isolation.pickling import load_snapshot, pickle_by_value
from mfm_sim.isolation.rng_discovery import GeneratorRegistry, is_generator
from mfm_sim.isolation.source_files import compile_source, find_spec_on_disk, read_source
from mfm_sim.plugins.bundle import Bundle, Declaration, Source, parse_declarations
from mfm_sim.plugins.fingerprint import PACKAGE, find_imported_names
from mfm_sim.plugins.libraries import is_library
from mfm_sim.plugins.seeding import ReseedFunction, seed_global_generators

_ACTIVE_IMPORTERS: list["PluginImporter"] = []


class _PluginLoader(SourceFileLoader):
    def __init__(self, name: str, source: Source, importer: "PluginImporter") -> None:
        super().__init__(name, source.path)
        self.source, self.importer = source, importer

    def __reduce__(self) -> tuple[Any, ...]:
        return SourceFileLoader, (self.name, self.path)

    def exec_module(self, module: ModuleType) -> None:
        self.importer.execute_module(compile_source(self.source), module)


class PluginImporter:
    """The modules, import path and working directory of one bundle, and their meta path finder."""

    def __init__(self, bundle: Bundle, reads_large_arrays: bool = False) -> None:
        self.bundle, self.sources, self.cwd = bundle, dict(bundle.sources), bundle.cwd
        self.modules: dict[str, ModuleType] = {}
        self.import_path = [bundle.folder, *sys.path] if bundle.folder else list(sys.path)
        self.objects: dict[str, Any] = {}
        self.unpickled_code: list[Any] = []
        self.reseed: ReseedFunction | None = None
        self.generators, self._executed_modules = GeneratorRegistry(self._is_user_defined), list[ModuleType]()
        self._user_module_names = {"__main__", *self.sources}
        self.patches, self.state = (
            LibraryPatches(self._is_user_defined),
            ModuleState(self.generators, reads_large_arrays),
        )
        self._initial_module_count: int | None = None
        with self.activate(), self.patches.apply_changes(records_changes=True):
            self.main_module = import_module(bundle.main) if bundle.main else None
            self.ordered_generators = [
                value
                for module in self._executed_modules
                for value in vars(module).values()
                if is_generator(value)
            ]
            copies = self._unpickle_objects() if bundle.pickled else {}
            for name in sorted(name for name in sys.modules if name.partition(".")[0] in bundle.installed):
                self._user_module_names.add(name)
                self.generators.register_generators(name, sys.modules[name], is_watched=False)
                self._user_module_names.remove(name)
        # The copies shadow this process's modules only while the importer is active.
        self.modules = copies | self.modules
        self._initial_module_count = len(self._executed_modules)
        self._initial_paths = list(self.import_path), self.cwd
        for namespace in [*map(vars, [*self._executed_modules, *copies.values()]), self.objects]:
            self.state.watch_namespace(namespace)

    def restore_paths(self) -> None:
        """Reset the import path and the working directory to their post-import values."""
        self.import_path[:], self.cwd = self._initial_paths

    def restore_state(self) -> bool:
        """Try to restore the post-import state without reloading, and return whether that succeeded."""
        # A module that a call has imported may rely on the changes that it made to other modules.
        return len(self._executed_modules) == self._initial_module_count and self.state.restore_variables()

    def _unpickle_objects(self) -> dict[str, ModuleType]:
        self.objects, modules, names, self.unpickled_code = load_snapshot(self.bundle.pickled)
        functions = [code for code in self.unpickled_code if isinstance(code, FunctionType)]
        self._user_module_names |= names
        self.generators.register_generators("objects", [self.objects, *modules.values()])
        referenced_globals = [value for function in functions for value in function.__globals__.values()]
        self.patches.watch_libraries((function.__code__ for function in functions), referenced_globals)
        return modules

    def _is_user_defined(self, value: Any) -> bool:
        if type(value) is FunctionType:
            return value.__globals__.get("__name__", "__main__") in self._user_module_names
        if issubclass(type(value), type):
            return vars(value).get("__module__") in self._user_module_names
        return type(value) is ModuleType and vars(value).get("__name__") in self._user_module_names - {
            "__main__"
        }

    def execute_module(self, code: CodeType, module: ModuleType) -> None:
        """Execute a user module, and record its generators and its state."""
        self._user_module_names.add(module.__name__)
        with seed_global_generators(np.random.SeedSequence(0)):  # Import-time draws are equal in all workers.
            self.patches.watch_libraries([code])
            exec(code, vars(module))
            self.patches.record_module_changes()
        self._executed_modules.append(module)
        generators = self.generators.register_generators(module.__name__, module)
        if self.reseed:
            self.reseed(generators)
        if self._initial_module_count is not None:
            self.state.watch_namespace(vars(module))

    def _find_source(self, name: str, path: Sequence[str] | None) -> Source | None:
        """Return the source of a user Python module, or None for any other module."""
        top_level_name = name.partition(".")[0]
        if name in self.sources or (top_level_name != name and top_level_name not in self.sources):
            return self.sources.get(name)
        spec = self._find_library_spec(name) or find_spec_on_disk(name, path, self)
        locations = spec.submodule_search_locations if spec else None
        module_path = spec and (spec.origin or next(iter(locations or ()), None))
        if not spec or not module_path or is_library(top_level_name, module_path):
            return None
        if module_path.endswith(".py"):
            self.sources[name] = read_source(os.path.abspath(module_path), locations)
        elif not spec.origin:
            self.sources[name] = Source(module_path, "", tuple(locations or ()))
        return self.sources.get(name)

    def _find_library_spec(self, name: str) -> ModuleSpec | None:
        """Return the spec of the library `name`, if user files must not shadow it.

        No file in the plug-in's directory shadows the standard library, and the main file shadows nothing.
        """
        main = self.sources.get(self.bundle.main)
        if name in sys.stdlib_module_names or name == PACKAGE or (main and name == Path(main.path).stem):
            spec = PathFinder.find_spec(name, [entry for entry in sys.path if entry != self.bundle.folder])
            return spec if spec and is_library(name, spec.origin) else None
        return None

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        if (source := self._find_source(name, path)) is None:
            return self._find_library_spec(name)
        spec = ModuleSpec(name, _PluginLoader(name, source, self), origin=source.path)
        spec.has_location = source.path.endswith(".py")
        spec.submodule_search_locations = None if source.locations is None else list(source.locations)
        return spec

    def _read_import(self, name: str) -> bool:
        """Add the user sources along a dotted name, and return whether the name refers to user code."""
        parts, path = name.split("."), None
        for depth in range(1, len(parts) + 1):
            source = self._find_source(".".join(parts[:depth]), path)
            if source is None or not source.locations:
                return source is not None or depth > 1
            path = source.locations
        return True

    def read_imports(self) -> frozenset[str]:
        """Add the user modules that are imported only inside functions, and return the external imports."""
        pending, external_names, visited = set(self.bundle.imports), set[str](), set[str]()
        while True:
            external_names |= {name for name in pending if not self._read_import(name)}
            unvisited, pending = self.sources.keys() - visited, set()
            if not unvisited:
                return frozenset(external_names)
            for name in unvisited:
                source = self.sources[name]
                pending |= find_imported_names(
                    source.text, name if source.locations else name.rpartition(".")[0]
                )
            visited |= unvisited

    def collect_declarations(self, code: Any) -> list[Declaration]:
        """Collect `depends_on` from `code` and from each loaded user module."""
        defining_module = self.main_module or sys.modules.get(getattr(code, "__module__", ""))
        declarations = parse_declarations(getattr(code, "depends_on", None) or [], self.bundle.folder or ".")
        for module in filter(None, [defining_module, *self._executed_modules, *self.modules.values()]):
            depends_on = vars(module).get("depends_on") or []
            directory = os.path.dirname(vars(module).get("__file__") or "") or "."
            declarations += parse_declarations(depends_on, directory)
        return declarations

    def _get_module_names(self) -> set[str]:
        return {*self.sources, *self.modules}

    @cached_property
    def _sibling_modules(self) -> set[str]:
        """The modules that the main file imports from its own directory."""
        main = self.sources.get(self.bundle.main)
        top_level_names = {name.partition(".")[0] for name in find_imported_names(main.text if main else "")}
        return {
            name
            for name in top_level_names - sys.stdlib_module_names
            if Path(self.bundle.folder, f"{name}.py").is_file() and not self._find_library_spec(name)
        }

    def _find_shadowed_libraries(self) -> list[str]:
        """Return the imported libraries that have the same name as one of the plug-in's modules."""
        conflicts = {name for name in (*self._sibling_modules, *self.sources) if name in sys.modules}
        return [name for name in sys.modules if name.partition(".")[0] in conflicts] if conflicts else []

    @contextlib.contextmanager
    def activate(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if _ACTIVE_IMPORTERS[-1:] != [self]:
                self._install_import_state(stack)
            yield

    def _install_import_state(self, stack: contextlib.ExitStack) -> None:
        reserved_names = self._get_module_names().union(
            self._find_shadowed_libraries(), *(importer._get_module_names() for importer in _ACTIVE_IMPORTERS)
        )
        shadowed_modules = {name: sys.modules.pop(name) for name in reserved_names if name in sys.modules}
        path, finders, cwd = sys.path, sys.meta_path, os.getcwd()

        @stack.callback
        def restore_import_state() -> None:
            _ACTIVE_IMPORTERS.pop()
            self.modules = {
                name: sys.modules.pop(name) for name in self._get_module_names() if name in sys.modules
            }
            self.import_path, self.cwd = sys.path, os.getcwd()
            sys.modules.update(shadowed_modules)
            new_finders = [finder for finder in sys.meta_path if finder is not self and finder not in finders]
            sys.path, sys.meta_path = path, finders + new_finders
            os.chdir(cwd)

        _ACTIVE_IMPORTERS.append(self)
        sys.modules.update(self.modules)
        sys.path = self.import_path
        sys.meta_path = [
            self,
            *(finder for finder in sys.meta_path if not isinstance(finder, PluginImporter)),
        ]
        with contextlib.suppress(OSError):  # The directory may not exist on a remote worker.
            os.chdir(self.cwd)
        # Replications already run in parallel. A sequential joblib backend keeps the plug-in's draws seeded
        # and its timings comparable.
        stack.enter_context(parallel_config("sequential"))
        stack.enter_context(pickle_by_value(self.modules.values()))

    def resolve_attribute(self, attribute: str) -> Any:
        if self.main_module is None:
            return self.objects[""]
        value = self.main_module
        for part in attribute.split("."):
            with self.activate():
                if not hasattr(value, part):
                    callable_names = [
                        name for name in dir(value) if name[0] != "_" and callable(getattr(value, name))
                    ]
                    location = self.sources[self.bundle.main].path if self.bundle.folder else self.bundle.main
                    raise make_unknown_value_error(f"name in {Path(location).name}:", part, callable_names)
                value = getattr(value, part)
        return value
