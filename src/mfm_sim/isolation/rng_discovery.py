"""Finding the random generators reachable from loaded user code, so that each call can seed them."""

import gc
import random
from collections import deque
from collections.abc import Callable, Iterator
from types import CellType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from mfm_sim._utils import get_loaded_class

GENERATOR_TYPES = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
_GLOBAL_GENERATORS = (np.random.mtrand._rand, random.random.__self__)  # type: ignore[attr-defined]
_CONTAINER_TYPES = (dict, list, set, deque, tuple, frozenset, CellType, np.ndarray)
_ATOMIC_TYPES = {str, bytes, int, float, bool, type(None)}
# A generator may be nested in a library object, such as a frozen SciPy distribution.
_MAX_LIBRARY_DEPTH = 4


def is_generator(value: object) -> bool:
    return issubclass(type(value), GENERATOR_TYPES) and type(value) is not random.SystemRandom


def _is_library_container(value_type: type) -> bool:
    """Return whether instances of this library class hold user-supplied values."""
    return issubclass(value_type, (get_loaded_class("sklearn.base", "BaseEstimator"), SimpleNamespace))


def _get_referents(value: Any, is_user_defined: Callable[[Any], bool]) -> list[Any]:
    """Return the objects referenced by `value` through which a user's generator may be reachable."""
    value_type = type(value)
    if value_type is FunctionType:
        user_referents = [value.__globals__] if is_user_defined(value) else []
        return [*user_referents, value.__defaults__, value.__kwdefaults__, value.__closure__, vars(value)]
    if issubclass(value_type, type):
        return [*vars(value).values(), *value.__bases__] if is_user_defined(value) else []
    if issubclass(value_type, ModuleType):
        return [vars(value)] if is_user_defined(value) else []
    if value_type is dict:
        return [part for key, part in value.items() if key not in ("__builtins__", "__loader__", "__spec__")]
    user_referents = (
        [getattr(value, "__dict__", None), value_type]
        if is_user_defined(value_type) or _is_library_container(value_type)
        else []
    )
    return [*user_referents, *gc.get_referents(value)]


def _find_generators(
    root: Any, is_user_defined: Callable[[Any], bool], seen: dict[int, Any]
) -> Iterator[Any]:
    """Yield each generator that can be reached from `root`, in a fixed order."""
    pending = deque([(root, 0)])
    while pending:
        value, depth = pending.popleft()
        if id(value) in seen or any(value is generator for generator in _GLOBAL_GENERATORS):
            continue
        seen[id(value)] = value
        if is_user_defined(value) or is_user_defined(type(value)) or _is_library_container(type(value)):
            depth = 0
        elif depth or not issubclass(type(value), _CONTAINER_TYPES):
            depth += 1
        if is_generator(value):
            yield value
        elif depth <= _MAX_LIBRARY_DEPTH:
            pending += (
                (referent, depth)
                for referent in _get_referents(value, is_user_defined)
                if type(referent) not in _ATOMIC_TYPES
            )


class GeneratorRegistry:
    """The random generators found in loaded user code."""

    def __init__(self, is_user_defined: Callable[[Any], bool]) -> None:
        self.is_user_defined = is_user_defined
        self.by_name: dict[str, Any] = {}
        """The names are identical in every process, and the seeds are derived from them."""
        self._seen: dict[int, Any] = {}
        self._roots: list[Any] = []

    def register_generators(self, name: str, root: Any, is_watched: bool = True) -> dict[str, Any]:
        """Record the generators of a module or an object that was just loaded, and return them."""
        generators = {
            f"{name} {index}": generator
            for index, generator in enumerate(_find_generators(root, self.is_user_defined, self._seen))
        }
        if is_watched:
            self._roots.append(root)
        self.by_name |= generators
        return generators

    def find_new_generators(self) -> dict[str, Any]:
        new_generators = [
            generator
            for generator in _find_generators(self._roots, self.is_user_defined, {})
            if id(generator) not in self._seen
        ]
        return {f"new {index}": generator for index, generator in enumerate(new_generators)}
