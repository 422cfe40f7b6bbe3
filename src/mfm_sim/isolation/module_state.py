"""Detecting and undoing changes to the globals of user modules, so that calls are independent.

Mutable objects are restored in place, which is much cheaper than reimporting a module.
"""

import contextlib
import gc
import inspect
import io
import pickle
import re
import weakref
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from types import CellType, FunctionType, GeneratorType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from mfm_sim.isolation.pickling import CACHED_FUNCTION
from mfm_sim.isolation.rng_discovery import GeneratorRegistry, is_generator

LARGE_ARRAY_BYTES = 65_536
_UNSET = object()


def _restore_mapping(mapping: dict[Any, Any], items: list[tuple[Any, Any]]) -> None:
    mapping.clear()
    for key, item in items:
        mapping[key] = item


def _restore_collection(collection: Any, items: list[Any]) -> None:
    collection.clear()
    add_items = collection.update if isinstance(collection, set) else collection.extend
    add_items(items)


def _restore_class(owner: type, attributes: dict[str, Any]) -> None:
    for name in vars(owner).keys() - attributes.keys():
        delattr(owner, name)
    for name, value in attributes.items():
        if vars(owner).get(name, _UNSET) is not value:
            setattr(owner, name, value)


def _restore_attributes(owner: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        if value is not _UNSET:
            object.__setattr__(owner, name, value)
            continue
        with contextlib.suppress(AttributeError):
            object.__delattr__(owner, name)


def _get_slots(value: Any) -> dict[str, Any]:
    members = (
        item for base in type(value).__mro__ if "__slots__" in vars(base) for item in vars(base).items()
    )
    names = [name for name, member in members if type(member) is MemberDescriptorType]
    return {name: getattr(value, name, _UNSET) for name in names}


def make_restorer(value: Any, is_user_defined: Callable[[Any], bool]) -> Callable[[], object] | None:
    """Return a function that restores `value` but not its members, or None if that is unsupported."""
    value_type = type(value)
    if issubclass(value_type, dict):
        return partial(_restore_mapping, value, list(value.items()))
    if issubclass(value_type, list | set | deque | bytearray):
        return partial(_restore_collection, value, list(value))
    if issubclass(value_type, np.ndarray):
        is_small = value.nbytes <= LARGE_ARRAY_BYTES and value.flags.writeable
        return partial(np.copyto, value, np.array(value)) if is_small else None
    if value_type is CACHED_FUNCTION:
        return value.cache_clear
    if value_type is CellType:
        with contextlib.suppress(ValueError):  # The cell is empty.
            return partial(_restore_attributes, value, {"cell_contents": value.cell_contents})
    if issubclass(value_type, type):
        return partial(_restore_class, value, dict(vars(value))) if is_user_defined(value) else None
    return partial(_restore_attributes, value, _get_slots(value)) if is_user_defined(value_type) else None


def _get_variables(namespace: Any) -> dict[str, Any]:
    """Return the entries of a module or class namespace, without submodules and dunder metadata."""
    package = namespace.get("__name__")
    return {
        name: value
        for name, value in namespace.items()
        if (not str(name).endswith("__") or type(value) is FunctionType)
        and not (type(value) is ModuleType and value.__name__ == f"{package}.{name}")
    }


class _NamespaceSnapshot(NamedTuple):
    """The post-import state of a namespace."""

    namespace: dict[str, Any]
    fingerprint: bytes
    variable_fingerprints: dict[str, bytes]  # by variable
    values: dict[str, Any]
    restorers: dict[str, list[Callable[[], object]]]  # by variable, for the mutable objects in its value


class _FingerprintPickler(pickle.Pickler):
    """A pickler whose output is only compared. It changes when any nested value changes."""

    state: "ModuleState"

    def reducer_override(self, value: Any) -> Any:
        return NotImplemented if value is tuple else (tuple, (), self.state.extract_state(value))


class ModuleState:
    """The globals of user modules, with the functions, classes and caches reachable from them."""

    def __init__(self, generators: GeneratorRegistry, reads_large_arrays: bool) -> None:
        """Initialize with no watched namespace.

        Unless `reads_large_arrays` is set, only a subsample of a large array is compared, and
        `lock_large_arrays` protects it against writes.
        """
        self._generators, self._reads_large_arrays = generators, reads_large_arrays
        self._snapshots: dict[int, _NamespaceSnapshot | None] = {}
        self._large_arrays: dict[int, np.ndarray] = {}
        self._is_recording = False

    def watch_namespace(self, namespace: dict[str, Any]) -> None:
        """Take a snapshot of the namespace, unless one exists."""
        if id(namespace) in self._snapshots:
            return
        self._snapshots[id(namespace)] = None  # This placeholder stops the recursion.
        was_recording, self._is_recording = self._is_recording, True
        values = _get_variables(namespace)
        fingerprints, restorers = {}, {}
        for name, value in values.items():
            members: list[Any] = []
            fingerprints[name] = self._compute_fingerprint(value, members)
            candidates = (make_restorer(member, self._generators.is_user_defined) for member in members)
            restorers[name] = [restorer for restorer in candidates if restorer]
        self._snapshots[id(namespace)] = _NamespaceSnapshot(
            namespace, self._compute_fingerprint(values), fingerprints, values, restorers
        )
        self._is_recording = was_recording

    def _compute_fingerprint(self, value: Any, members: list[Any] | None = None) -> bytes:
        """Return the fingerprint of a value. `members` receives every object that the fingerprint covers."""
        buffer = io.BytesIO()
        pickler = _FingerprintPickler(buffer, protocol=5)
        pickler.state = self
        with contextlib.suppress(RecursionError):
            pickler.dump(value)
        if members is not None:
            members += [member for _, member in pickler.memo.copy().values()]
        return buffer.getvalue()

    def _is_user_code_wrapper(self, function: FunctionType) -> bool:
        enclosed = gc.get_referents(*function.__closure__ or ())
        return any(map(self._generators.is_user_defined, [inspect.unwrap(function), *enclosed]))

    def _extract_array_state(self, array: np.ndarray) -> list[Any]:
        entries = np.asarray(array)
        if entries.nbytes > LARGE_ARRAY_BYTES and not self._reads_large_arrays:
            if self._is_recording:
                self._large_arrays[id(array)] = array
            entries = entries.flat[:: entries.size // 200 + 1]
        content = entries.tolist() if entries.dtype.hasobject else zlib.crc32(entries.tobytes())
        return [array.shape, array.dtype.str, content, getattr(array, "__dict__", None)]

    def extract_state(self, value: Any) -> list[Any]:
        """Return the state of an object. Random generators are reseeded, so only their names are included."""
        value_type, is_user_defined = type(value), self._generators.is_user_defined
        if value_type is FunctionType and is_user_defined(value):
            self.watch_namespace(value.__globals__)
            cells = value.__closure__
            return [hash(value.__code__), value.__defaults__, value.__kwdefaults__, cells, vars(value)]
        if value_type is FunctionType and self._is_user_code_wrapper(value):  # Its closure may hold a cache.
            return [value.__closure__, vars(value)]
        if value_type is CellType:
            return gc.get_referents(value)
        if issubclass(value_type, type):
            class_state = [_get_variables(vars(value)), value.__bases__] if is_user_defined(value) else []
            return [value.__name__, *class_state]
        if issubclass(value_type, ModuleType):
            if is_user_defined(value):
                self.watch_namespace(vars(value))
            return [vars(value).get("__name__")]
        if issubclass(value_type, np.ndarray | np.generic):
            return self._extract_array_state(value)
        if is_generator(value):
            return [name for name, generator in self._generators.by_name.items() if generator is value]
        if is_user_defined(value_type):
            return [getattr(value, "__dict__", None), *gc.get_referents(value)]
        if value_type is CACHED_FUNCTION:  # A hit changes only the order of the entries.
            referents = gc.get_referents(value)
            referents = sorted(referents, key=id) if value.cache_info().maxsize else referents
            # Its dictionaries are copied, since a restorer would corrupt them.
            copies = [dict(part) if type(part) is dict else part for part in referents]
            return [value.cache_info().misses, copies]
        if issubclass(value_type, weakref.WeakKeyDictionary | weakref.WeakValueDictionary):
            return []
        # Ignore the internal state of other library wrappers, such as Numba's compiled code.
        if value_type is FunctionType or "__wrapped__" in getattr(value, "__dict__", ()):
            return [getattr(value, "__qualname__", ""), vars(value).get("__wrapped__")]
        with contextlib.suppress(Exception):
            reduced = value.__reduce_ex__(4)
            if isinstance(reduced, str):
                return [reduced]
            return [*reduced[:3], *map(list, filter(None, reduced[3:5]))]
        frame = value.gi_frame if value_type is GeneratorType else None
        progress = frame and [frame.f_lasti, dict(frame.f_locals)]
        return [re.sub(r"0x\w+", "", repr(value)), getattr(value, "__dict__", None), progress]

    def _iterate_changes(self) -> Iterator[tuple[_NamespaceSnapshot, str]]:
        for snapshot in filter(None, list(self._snapshots.values())):
            values = _get_variables(snapshot.namespace)
            if self._compute_fingerprint(values) != snapshot.fingerprint:
                for name in values | snapshot.variable_fingerprints:
                    if name not in values or self._compute_fingerprint(
                        values[name]
                    ) != snapshot.variable_fingerprints.get(name):
                        yield snapshot, name

    def find_changed_variables(self) -> list[str]:
        """Return the names of the variables that differ from their snapshots."""
        return [name for _, name in self._iterate_changes()]

    @property
    def fingerprints(self) -> list[bytes]:
        return [snapshot.fingerprint for snapshot in self._snapshots.values() if snapshot]

    def restore_variables(self) -> bool:
        """Undo changes in place where possible, and return whether the state matches the snapshots."""
        for snapshot, name in list(self._iterate_changes()):
            if name not in snapshot.values:
                del snapshot.namespace[name]
                continue
            snapshot.namespace[name] = snapshot.values[name]
            for restore_member in snapshot.restorers[name]:
                with contextlib.suppress(Exception):  # The comparison below detects a failure.
                    restore_member()
        return not self.find_changed_variables()

    @contextlib.contextmanager
    def lock_large_arrays(self) -> Iterator[None]:
        """Make the large arrays read-only, so that a write raises and no full comparison is needed."""
        arrays = [array for array in self._large_arrays.values() if array.flags.writeable]
        for array in arrays:
            array.flags.writeable = False
        try:
            yield
        finally:
            for array in sorted(arrays, key=lambda array: isinstance(array.base, np.ndarray)):  # views last
                with contextlib.suppress(ValueError):
                    array.flags.writeable = True
