"""Building components from references, Python objects and estimator instances."""

import contextlib
import importlib
import inspect
import os
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

import numpy as np

from mfm_sim._migrations import migrate_target
from mfm_sim._text import print_notice
from mfm_sim.exceptions import InputError, RunError
from mfm_sim.isolation.dispatch import inspect_code
from mfm_sim.isolation.pickling import take_snapshot
from mfm_sim.isolation.r_process import read_r_file
from mfm_sim.isolation.source_files import find_spec_on_disk, read_source
from mfm_sim.plugins.bundle import Bundle
from mfm_sim.plugins.component import (
    PYTHON_OBJECT,
    SCALAR_TYPES,
    Component,
    Settings,
    get_parameters,
    inspect_interface,
)
from mfm_sim.plugins.environment_text import EnvironmentText
from mfm_sim.plugins.errors import describe_exception
from mfm_sim.plugins.fingerprint import PACKAGE
from mfm_sim.plugins.libraries import is_library
from mfm_sim.plugins.references import BooleanLiteral, split_target

_SOURCE_SUFFIXES = (".py", ".R", ".r")


def is_plain_data(value: Any) -> bool:
    if type(value) in (list, tuple, dict):
        return all(map(is_plain_data, [*value, *value.values()] if type(value) is dict else value))
    return type(value) in SCALAR_TYPES or isinstance(
        value, BooleanLiteral | EnvironmentText | np.integer | np.floating | np.bool_ | np.str_
    )


def select_object_params(params: Settings) -> Settings:
    return {key: value for key, value in params.items() if not is_plain_data(value)}


def get_object_name(code: Any) -> str:
    return getattr(code, "__name__", type(code).__name__).strip("<>")


def _inspect_component(name: str, target: str, bundle: Bundle) -> Component:
    """Load the code in a subprocess to determine its signature and dependencies."""
    interface, bundle = inspect_code(bundle, split_target(target)[1])
    return Component(name, target, interface, bundle=bundle)


def _load_python_component(name: str, target: str, bundle: Bundle, code: Any, objects: Settings) -> Component:
    bundle = replace(bundle, imports=frozenset([bundle.main] if bundle.main else []))
    if objects or code is not None:
        snapshot = take_snapshot({"": code} | objects, name)
        digest = take_snapshot({"": code}, name).digest if objects else snapshot.digest
        imports = bundle.imports | snapshot.imports
        bundle = replace(bundle, pickled=snapshot.pickled, imports=imports, digest=digest)
    return _inspect_component(name, target, bundle)


def _find_source_file(location: str) -> str | None:
    """Return the file that `location` refers to, or None for a package or a library."""
    if location.endswith(_SOURCE_SUFFIXES):
        return os.path.abspath(os.path.expanduser(location))
    if "." in location:
        return None
    spec = find_spec_on_disk(location, None, None)
    if spec and (spec.submodule_search_locations is not None or is_library(location, spec.origin)):
        return None
    path = str(spec.origin) if spec else f"{location}.py"
    return os.path.abspath(path) if path.endswith(".py") and os.path.isfile(path) else None


def _load_reference(name: str, target: str, objects: Settings) -> Component:
    location, attribute = split_target(target)
    for file in (location, target):
        if os.path.splitext(file)[1] not in ("", *_SOURCE_SUFFIXES) and os.path.isfile(
            os.path.expanduser(file)
        ):
            raise InputError(
                f"cannot run {file}: plug-ins are written in Python (.py) or R (.R); "
                "call other code from one of those"
            )
    if not location or not attribute or (target.endswith(_SOURCE_SUFFIXES) and ":" not in target):
        raise InputError(f"{target!r} must name a class or function, as in my_method.py:MyMethod")
    if location.partition(".")[0] == PACKAGE:
        return Component(name, migrate_target(target), inspect_interface(resolve_name(target)))
    if (path := _find_source_file(location)) is None:
        return _load_python_component(name, target, Bundle(location), None, objects)
    target, directory = f"{path}:{attribute}", os.path.dirname(path)
    if not path.endswith(".py"):
        return _inspect_component(name, target, Bundle(path, {path: read_r_file(path)}, folder=directory))
    # The main file gets a private name, so that a plug-in called random.py shadows nothing.
    bundle = Bundle("_plugin", {"_plugin": read_source(path)}, folder=directory)
    return _load_python_component(name, target, bundle, None, objects)


def _convert_builtin_to_reference(code: Any) -> Any:
    """Replace an mfm-sim object by its reference. A wrapper that only copies its name is not replaced."""
    with contextlib.suppress(AttributeError, ImportError, ValueError):
        reference = f"{code.__module__}:{code.__qualname__}"
        if reference.partition(".")[0] == PACKAGE and resolve_name(reference) is code:
            return reference
    return code


def _load_target(name: str, target: Any, objects: Settings) -> Component:
    importlib.invalidate_caches()
    label = target if isinstance(target, str) else name
    try:
        if isinstance(target, str):
            return _load_reference(name, target, objects)
        return _load_python_component(name, PYTHON_OBJECT, Bundle(), target, objects)
    except (InputError, RunError):
        raise
    except OSError as error:
        raise InputError(f"cannot load {label}: {error.strerror}: {error.filename}") from error
    except Exception as error:
        raise InputError(f"cannot load {label}: {describe_exception(error).description}") from error


def load_component(name: str, target: Any, objects: Settings | None = None) -> Component:
    """Load a component from file.py:Name, file.R:name, package.module.Name or a Python object.

    `objects` are the settings that are not plain data. The returned component has a label for each.
    """
    target, objects = _convert_builtin_to_reference(target), objects or {}
    if not (isinstance(target, str) or callable(target) or hasattr(target, "fit")):
        raise InputError(f"{name} must be a name, a class, a function or an estimator, got {target!r}")
    component = _load_target(name, target, objects)
    if objects and not (component.bundle and component.bundle.pickled):
        raise InputError(
            f"the settings of {name} must be numbers, text, lists or mappings, "
            f"got objects for {', '.join(objects)}"
        )
    digests = {key: take_snapshot({key: value}, key).digest for key, value in objects.items()}
    return component.with_params(
        {key: f"{get_object_name(value)}#{digests[key][:12]}" for key, value in objects.items()}
    )


def is_estimator_instance(entry: Any) -> bool:
    return not inspect.isclass(entry) and (hasattr(entry, "get_params") or hasattr(entry, "fit"))


def is_fitted(instance: Any) -> bool:
    return any(getattr(instance, name, None) is not None for name in ("row_loadings_", "loadings_"))


def _get_plain_settings(instance: Any) -> Settings:
    return {
        name: value
        for name, value in getattr(instance, "__dict__", {}).items()
        if name == name.strip("_") and is_plain_data(value)
    }


def _clone_instance(instance: Any) -> Any:
    """Clone the instance from its constructor parameters. Return None if the settings would differ."""
    with contextlib.suppress(Exception):
        if hasattr(instance, "get_params"):
            from sklearn.base import clone  # slow to import, and most plug-ins are not instances

            new_instance = clone(instance)
        else:
            names = get_parameters(type(instance))
            new_instance = type(instance)(**{name: getattr(instance, name) for name in names})
        if _get_plain_settings(instance).items() <= _get_plain_settings(new_instance).items():
            return new_instance
    return None


def ensure_unfitted(instance: Any) -> Any:
    """Return an unfitted version of the instance, so that no fit is warm-started from other data."""
    if not is_fitted(instance):
        return instance
    if (new_instance := _clone_instance(instance)) is not None:
        return new_instance
    raise InputError(
        f"{type(instance).__name__} is fitted and cannot be cloned from its attributes, so each fit "
        "might be warm-started from the existing one; pass it unfitted"
    )


def _to_python_value(n_factors: Any) -> Any:
    return np.asarray(n_factors).tolist()


def get_instance_settings(instance: Any) -> Settings:
    """Return the `_target_` and the parameters of an instance.

    If its `n_factors` is "auto" or the default, it receives the study's factor numbers instead.
    """
    name, parameter = type(instance).__name__, get_parameters(type(instance)).get("n_factors")
    if hasattr(instance, "get_params"):
        params = instance.get_params(deep=False)
        n_factors = _to_python_value(params.pop("n_factors", None))
        settings = {"name": name, "_target_": type(instance)}
        settings |= {key: value for key, value in params.items() if key != "r_max" or value is not None}
    elif callable(instance):
        return {"name": name, "_target_": instance}
    else:
        n_factors = _to_python_value(getattr(instance, "n_factors", None))
        settings = {"name": name, "_target_": ensure_unfitted(instance)}
    if n_factors in (None, "auto") or (parameter and n_factors == _to_python_value(parameter.default)):
        if isinstance(n_factors, list):
            print_notice(f"{name} has its default n_factors, so it is given the study's numbers.")
        return settings
    return settings | {"n_factors": n_factors}
