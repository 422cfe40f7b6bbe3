"""Pickling Python objects by value, with all the user code that they reference."""

import contextlib
import dis
import functools
import io
import pickle
import sys
import weakref
from collections.abc import Iterable, Iterator
from importlib import import_module
from importlib.util import resolve_name
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, TypeVar

import cloudpickle

from mfm_sim.exceptions import InputError
from mfm_sim.isolation.rng_discovery import is_generator
from mfm_sim.isolation.source_files import check_source_unchanged, find_user_modules, is_extension_module
from mfm_sim.plugins.fingerprint import PACKAGE, hash_parts, normalize_bytecode
from mfm_sim.plugins.libraries import get_module_path

_LOCATION_ATTRIBUTES = ("__name__", "__package__", "__path__", "__file__")
_UNHASHED_ATTRIBUTES = {
    "__doc__",
    "__firstlineno__",
    "__slotnames__",
    "__module__",
    "_cloudpickle_submodules",
}
_UNCOPIED_ATTRIBUTES = {
    "__builtins__",
    "__loader__",
    "__spec__",
    "__cached__",
    "__warningregistry__",
    *_LOCATION_ATTRIBUTES,
}
CACHED_FUNCTION = type(functools.cache(len))
UNPICKLED_CODE: list[Any] = []  # the copied functions and classes of the running call, in a fixed order


class Snapshot(NamedTuple):
    pickled: bytes
    digest: str
    imports: frozenset[str]
    """The names that the objects import from modules that were not copied."""


@contextlib.contextmanager
def pickle_by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    """Make cloudpickle, and therefore joblib, pickle these modules by value instead of by reference."""
    registered = cloudpickle.list_registry_pickle_by_value()
    imported = (module for module in modules if module.__name__ in sys.modules)
    added = {module.__name__: module for module in imported if module.__name__ not in registered}
    for module in added.values():
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added.values():
            cloudpickle.unregister_pickle_by_value(module)


def _iterate_code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _iterate_code_objects(constant)


def _find_local_imports(function: FunctionType) -> Iterator[str]:
    for code in _iterate_code_objects(function.__code__):
        instructions = [op for op in dis.get_instructions(code) if op.opname != "EXTENDED_ARG"]
        for level, fromlist, op in zip(instructions, instructions[1:], instructions[2:], strict=False):
            if op.opname == "IMPORT_NAME":
                module = resolve_name("." * level.argval + op.argval, function.__globals__.get("__package__"))
                yield from [f"{module}.{member}" for member in fromlist.argval or ()] or [module]


# Snapshots in stored results name the next five functions, so `_migrations` lists them.
def _create_module(location_attributes: dict[str, Any]) -> ModuleType:
    module = ModuleType(location_attributes.get("__name__", "__main__"))
    vars(module).update(location_attributes)
    return module


def _return_unchanged(value: Any) -> Any:
    return value


def _populate_module(module: ModuleType, content: dict[str, Any]) -> None:
    vars(module).update(content)


def _wrap_in_cache(function: Any, settings: dict[str, Any]) -> Any:
    return functools.lru_cache(**settings)(function)


def _import_attribute(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


class _DeferredCall(NamedTuple):
    """A value that unpickles as the result of a call, which is evaluated once for all references to it."""

    function: Any
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class _ByValuePickler(cloudpickle.Pickler):
    """A pickler that serializes user functions, classes and modules by value, and libraries by reference."""

    def __init__(
        self, file: io.BytesIO, user_modules: dict[str, ModuleType], reimported: dict[int, tuple[str, str]]
    ) -> None:
        super().__init__(file)
        self.user_modules, self.reimported = user_modules, reimported
        self.imports: set[str] = set()
        self.copied_module_names: set[str] = set()  # modules with at least one copied function or class
        self.fully_copied_modules: dict[str, None] = {}  # an ordered set
        self._referenced_names: set[str] = set()
        self._module_stubs: dict[int, _DeferredCall] = {}

    def _get_module_stub(self, namespace: dict[str, Any]) -> _DeferredCall:
        """Return the stub module for a namespace, so that its copied functions share their globals."""
        if id(namespace) not in self._module_stubs:
            self.copied_module_names.add(namespace.get("__name__", "__main__"))
            location = {key: namespace[key] for key in _LOCATION_ATTRIBUTES if key in namespace}
            if "__path__" in namespace:
                location["__path__"] = list(namespace["__path__"])
            self._module_stubs[id(namespace)] = _DeferredCall(
                _create_module, (self.filter_attributes(location, _LOCATION_ATTRIBUTES),)
            )
        return self._module_stubs[id(namespace)]

    def filter_attributes(
        self, content: dict[str, Any], _excluded: Iterable[str] = _UNHASHED_ATTRIBUTES
    ) -> dict[str, Any]:
        return content

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self.reimported:
            return _import_attribute, self.reimported[id(value)]
        if isinstance(value, TypeVar):  # cloudpickle would add a random tracking id.
            return TypeVar, (value.__name__,)
        if isinstance(value, ModuleType):
            return self._reduce_module(value)
        if isinstance(value, weakref.WeakKeyDictionary | weakref.WeakValueDictionary):
            return type(value), ()  # a cache, such as that of singledispatch
        module = getattr(value, "__module__", None) if callable(value) else None
        if type(value) is CACHED_FUNCTION and module in ("__main__", *self.user_modules):
            return _wrap_in_cache, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, type) and is_extension_module(
            get_module_path(getattr(sys.modules.get(str(module)), "__dict__", {}))
        ):
            self.imports.add(str(module))
            return NotImplemented
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or len(reduced) < 6:
            if isinstance(module, str) and module not in self.user_modules:
                self.imports.add(f"{module}.{getattr(value, '__name__', '')}".rstrip("."))
            return reduced
        constructor, arguments, (content, slots), _, _, set_state = reduced
        if isinstance(value, type):
            # Without the tracking id, unpickling creates a new class and does not modify the original.
            self.copied_module_names.add(value.__module__)
            arguments = (*arguments[:-2], None, arguments[-1])
        else:
            self.imports |= set(_find_local_imports(value))
            self._referenced_names |= {
                name for code in _iterate_code_objects(value.__code__) for name in code.co_names
            }
            arguments = (
                arguments[0],
                _DeferredCall(vars, (self._get_module_stub(value.__globals__),)),
                *arguments[2:],
            )
            slots["__globals__"] = dict(sorted(slots["__globals__"].items()))
        return (
            constructor,
            arguments,
            (self.filter_attributes(content), self.filter_attributes(slots)),
            None,
            None,
            set_state,
        )

    def _reduce_module(self, module: ModuleType) -> Any:
        if (
            self.user_modules.get(module.__name__) is not module
            and sys.modules.get(module.__name__) is module
        ):
            self.imports.add(module.__name__)
            return import_module, (module.__name__,)
        self.fully_copied_modules[module.__name__] = None
        content = {key: value for key, value in vars(module).items() if key not in _UNCOPIED_ATTRIBUTES}
        return (
            _return_unchanged,
            (self._get_module_stub(vars(module)),),
            self.filter_attributes(content),
            None,
            None,
            _populate_module,
        )

    def dump_with_imports(self, objects: dict[str, Any]) -> None:
        """Pickle the objects, and then each user module that their functions import."""
        self.dump(objects)
        dumped: set[str] = set()
        while True:
            imported = {name.rsplit(".", n)[0] for name in self.imports for n in range(name.count(".") + 1)}
            pending = sorted(
                (imported | self.fully_copied_modules.keys()) & self.user_modules.keys() - dumped
            )
            if not pending:
                break
            self.dump({name: self.user_modules[name] for name in pending})
            dumped.update(pending)
        if PACKAGE in self.imports:
            self.imports |= {f"{PACKAGE}.{name}" for name in self._referenced_names}


class _HashingPickler(_ByValuePickler):
    """A pickler whose output is only hashed. It changes only if the behaviour of the code changes."""

    def filter_attributes(
        self, content: dict[str, Any], _excluded: Iterable[str] = _UNHASHED_ATTRIBUTES
    ) -> dict[str, Any]:
        return {key: value for key, value in content.items() if key not in _excluded}

    def persistent_id(self, value: Any) -> Any:
        if type(value) is str:  # pickle would distinguish equal strings by identity.
            return b"'" + value.encode(errors="surrogatepass")
        if type(value) in (set, frozenset):
            return sorted(value, key=repr)
        if type(value) is CodeType:
            return normalize_bytecode(value)
        return [b"seeded for each call", type(value).__name__] if is_generator(value) else None


def _find_unpicklable_globals(user_modules: dict[str, ModuleType]) -> dict[int, tuple[str, str]]:
    """Find the module-level values, such as locks and open files, that a worker must get by importing."""
    locations = {}
    for module_name, module in user_modules.items():
        for name, value in list(vars(module).items()):
            try:
                if name not in _UNCOPIED_ATTRIBUTES:
                    cloudpickle.dumps(value)
            except Exception:
                locations[id(value)] = module_name, name
    return locations


def take_snapshot(objects: dict[str, Any], name: str) -> Snapshot:
    user_modules, copied_modules = find_user_modules(), set[str]()

    def pickle_objects(reimported: dict[int, tuple[str, str]]) -> Snapshot:
        payload, hash_input = io.BytesIO(), io.BytesIO()
        with pickle_by_value(user_modules.values()):
            pickler = _ByValuePickler(payload, user_modules, reimported)
            pickler.dump_with_imports(objects)
            pickler.dump(pickler.copied_module_names)
            _HashingPickler(hash_input, user_modules, reimported).dump_with_imports(objects)
        copied_modules.update(pickler.copied_module_names)
        imports = {name for name in pickler.imports if name.partition(".")[0] != "__main__"}
        return Snapshot(payload.getvalue(), hash_parts([hash_input.getvalue()]), frozenset(imports))

    try:
        try:
            snapshot = pickle_objects({})
        except (TypeError, ValueError, pickle.PicklingError):
            snapshot = pickle_objects(_find_unpicklable_globals(user_modules))
    except Exception as error:
        raise InputError(f"{name} cannot be sent to a worker: {error}") from error
    for module in copied_modules & user_modules.keys():
        check_source_unchanged(user_modules[module])
    return snapshot


def load_snapshot(pickled: bytes) -> tuple[dict[str, Any], dict[str, ModuleType], set[str], list[Any]]:
    """Unpickle a snapshot. Return its objects, modules, copied module names, and functions and classes."""
    unpickler = pickle.Unpickler(io.BytesIO(pickled))
    records = [unpickler.load()]
    while not isinstance(records[-1], set):
        records.append(unpickler.load())
    objects, *modules, names = records
    memoized: list[Any] = [value for _, value in sorted(unpickler.memo.copy().items())]
    code = [
        value for value in memoized if isinstance(value, FunctionType | type) and value.__module__ in names
    ]
    return objects, {name: module for batch in modules for name, module in batch.items()}, names, code


def _get_unpickled_code(index: int) -> Any:
    return UNPICKLED_CODE[index]


def reduce_by_index(value: Any) -> Any:
    """Reduce a copied function or class to its index for multiprocessing, since it cannot be imported."""
    for index, code in enumerate(UNPICKLED_CODE):
        if code is value:
            return _get_unpickled_code, (index,)
    return NotImplemented
