"""Confining monkey patches of libraries, such as a replaced NumPy function, to the plug-in that made them."""

import builtins
import contextlib
import os
import random
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, ModuleType
from typing import Any

import numpy as np

_ABSENT = object()
_PATCHED_BY_SEEDING = (random.Random, np.random.bit_generator)
_KEPT_ALIVE: list[Any] = []  # A replacement for sys.stdout would close the stream if it were collected.


def _set_or_delete_attribute(target: Any, name: str, value: Any) -> None:
    if value is _ABSENT:
        delattr(target, name)
    else:
        setattr(target, name, value)


@contextlib.contextmanager
def isolate_environment(changes: dict[Any, Any], records_changes: bool) -> Iterator[None]:
    """Apply `changes` to the environment (None deletes a variable), and undo all changes on exit.

    With `records_changes`, the changes made in the block are added to `changes`.
    """
    encoded = vars(os.environ)["_data"]  # Decoding every variable would add 10% to a short call.
    original = encoded.copy()

    def update_environment(values: dict[Any, Any]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(os.fsdecode(name), None)
            else:
                os.environ[os.fsdecode(name)] = os.fsdecode(value)

    update_environment(changes)
    try:
        yield
    finally:
        names = {name for name, _ in original.items() ^ encoded.items()} if original != encoded else ()
        changes |= {name: encoded.get(name) for name in names if records_changes}
        update_environment({name: original.get(name) for name in names})


class LibraryPatches:
    """The attributes that user code sets on the library modules and classes that it references."""

    def __init__(self, is_user_defined: Callable[[Any], bool]) -> None:
        self._is_user_defined = is_user_defined
        self._referenced_names: set[str] = set()
        self._string_constants: set[str] = set()
        self._targets: dict[int, Any] = {}
        self._namespace_snapshots: list[tuple[Any, dict[str, Any]]] = []
        self._changes: list[tuple[Any, str, Any, Any]] = []  # (target, name, old value, new value)
        self._persistent_changes = self._changes

    def _collect_names(self, constant: Any) -> None:
        if isinstance(constant, CodeType):
            self._referenced_names.update(part for name in constant.co_names for part in name.split("."))
            self._collect_names(constant.co_consts)
        elif isinstance(constant, tuple | frozenset):
            for item in constant:
                self._collect_names(item)
        elif isinstance(constant, str) and re.fullmatch(r"[\w.]+", constant):  # as for setattr or mock.patch
            (self._referenced_names if "." in constant else self._string_constants).update(
                constant.split(".")
            )

    def watch_libraries(self, code: Iterable[CodeType], values: Iterable[Any] = ()) -> None:
        """Start watching the libraries that `code` references, and those among `values`."""
        self._record_changes()
        self._collect_names(tuple(code))
        self._find_targets(values)

    def _find_targets(self, values: Iterable[Any] = ()) -> None:
        pending = [*values, *self._targets.values(), *map(sys.modules.get, self._referenced_names)]
        self._targets = {}
        while pending:
            target = pending.pop()
            is_library = issubclass(type(target), ModuleType | type) and not self._is_user_defined(target)
            if is_library and id(target) not in self._targets and target not in _PATCHED_BY_SEEDING:
                self._targets[id(target)] = target
                for name in self._referenced_names.intersection(dir(target)):
                    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                        pending.append(getattr(target, name))
        self._copy_namespaces()

    def _copy_namespaces(self) -> None:
        self._namespace_snapshots = [(target, vars(target).copy()) for target in self._targets.values()]

    def _record_changes(self) -> None:
        for target, snapshot in self._namespace_snapshots:
            with contextlib.suppress(Exception):  # An array that has replaced another cannot be compared.
                if vars(target) == snapshot:
                    continue
            for name in {*vars(target), *snapshot}:
                old, new = snapshot.get(name, _ABSENT), vars(target).get(name, _ABSENT)
                is_intentional = (
                    name in self._referenced_names
                    or name in self._string_constants
                    or self._is_user_defined(new)
                )
                if new is not old and is_intentional and not (old is _ABSENT and isinstance(new, ModuleType)):
                    self._changes.append((target, name, old, new))
        self._namespace_snapshots = []

    def _wrap_import(self, original: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap `__import__`, so that changes made by a library's import are not attributed to user code."""

        def import_untracked(
            name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
        ) -> Any:
            module = sys.modules.get(name)
            is_loaded = module and all(hasattr(module, member) for member in fromlist or ())
            if is_loaded or level or not self._namespace_snapshots:
                return original(name, globals, locals, fromlist, level)
            self._record_changes()
            try:
                return original(name, globals, locals, fromlist, level)
            finally:
                self._find_targets()

        return import_untracked

    def record_module_changes(self) -> None:
        """Record the changes made by a user module that has just finished executing."""
        self._record_changes()
        self._copy_namespaces()

    @contextlib.contextmanager
    def apply_changes(self, records_changes: bool) -> Iterator[None]:
        """Apply the recorded changes in this block, and undo all changes on exit."""
        original, self._changes = builtins.__import__, []
        builtins.__import__ = self._wrap_import(original)
        self._copy_namespaces()
        for target, name, _, new in self._persistent_changes:
            _set_or_delete_attribute(target, name, new)
        try:
            yield
        finally:
            self._record_changes()
            builtins.__import__ = original
            for target, name, old, _ in reversed(self._changes):
                _set_or_delete_attribute(target, name, old)
            if records_changes:
                self._persistent_changes = self._changes
                _KEPT_ALIVE.extend(new for target, _, _, new in self._changes if target is sys)
