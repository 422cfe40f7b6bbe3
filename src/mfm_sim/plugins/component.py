"""Serializable descriptions of models, noises, methods and metrics."""

import contextlib
import copy
import dis
import inspect
import json
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np

from mfm_sim.exceptions import ContractError, InputError
from mfm_sim.plugins.bundle import Bundle
from mfm_sim.plugins.environment_text import find_environment_texts, reveal_environment_texts
from mfm_sim.plugins.fingerprint import DependencyHashes, hash_dependencies, hash_parts
from mfm_sim.plugins.references import get_attribute_name

PYTHON_OBJECT = "<python object>"

REQUIRED, NON_SCALAR = "<required>", "<not a simple value>"
NO_DEFAULT = "<no default>"  # An R function can be called without an argument that has no default.
DEFAULT_SENTINELS = (REQUIRED, NON_SCALAR, NO_DEFAULT)
TRUTH_NAMES = ("true_R", "true_C", "true_F")  # A method that receives one of these is an oracle.
SCALAR_TYPES = (bool, int, float, str, type(None))

Settings = dict[str, Any]


def to_canonical_json(value: Any, keeps_floats: bool = False) -> str:
    """Serialize `value` as JSON with sorted keys. 1.0 is written as 1 unless `keeps_floats` is set."""

    def normalize_item(item: Any) -> Any:
        if isinstance(item, dict):
            return {str(key): normalize_item(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple | np.ndarray):
            return [normalize_item(entry) for entry in item]
        if isinstance(item, bool | np.bool_):
            return bool(item)
        if isinstance(item, numbers.Real):
            is_integer = isinstance(item, numbers.Integral) if keeps_floats else float(item).is_integer()
            return int(item) if is_integer else float(item)  # type: ignore[call-overload]
        return item

    try:
        return json.dumps(normalize_item(value), sort_keys=True)
    except TypeError as error:
        raise InputError(f"settings must be numbers, text, lists or mappings: {error}") from None


class Traits(NamedTuple):
    """Traits that a method or model declares through attributes of these names on its class or function."""

    allows_missing: bool = False
    allows_zero_factors: bool | None = None  # None if the method does not declare it.
    sees_only_past: bool = False  # True for a monitor, whose data and settings must not use later periods.
    has_fixed_noise: bool = False  # True for a model that repeats its noise on purpose.
    fits_levels: bool = False  # True for an estimator that needs no centred data.

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> "Traits":
        return cls(**{name: flag for name in cls._fields if isinstance(flag := attributes.get(name), bool)})


class Interface(NamedTuple):
    """The signature and traits of a callable or estimator, recorded at load time."""

    defaults: Settings  # the scalar default of each named parameter, or one of DEFAULT_SENTINELS
    positional_names: tuple[str, ...]
    has_var_positional: bool
    has_var_keyword: bool
    attribute_names: frozenset[str] | None  # the attribute names of a class; None for a function
    traits: Traits
    applies_to: tuple[str, ...] = ()  # the roles that a metric declares
    fit_params: tuple[tuple[str, str], ...] = ()  # what `fit` takes after the data, with a sentinel each
    ignores_n_factors: bool = False  # True for a function that never reads its second argument.

    @property
    def scalar_defaults(self) -> Settings:
        return {name: default for name, default in self.defaults.items() if default not in DEFAULT_SENTINELS}


def get_parameters(code: Any, follow_wrapped: bool = True) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of a callable, without evaluating its annotations."""
    options: dict[str, Any] = {"follow_wrapped": follow_wrapped}
    if sys.version_info >= (3, 14):  # From this version on, `signature` evaluates the annotations.
        from annotationlib import Format

        options["annotation_format"] = Format.STRING
    return inspect.signature(code, **options).parameters


def _get_default(parameter: inspect.Parameter) -> Any:
    if parameter.default is parameter.empty:
        return REQUIRED
    return parameter.default if type(parameter.default) in (*SCALAR_TYPES, np.float64) else NON_SCALAR


def _is_variadic(parameter: inspect.Parameter) -> bool:
    return parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)


def _find_fit_params(code: Any) -> tuple[tuple[str, str], ...]:
    """Return the parameters of `fit` that a study must supply (REQUIRED) or may supply (NO_DEFAULT)."""
    try:
        parameters = list(get_parameters(code.fit).values())[1 + inspect.isclass(code) :]
    except (AttributeError, TypeError, ValueError):
        return ()
    return tuple(
        (parameter.name, REQUIRED if parameter.default is parameter.empty else NO_DEFAULT)
        for parameter in parameters
        if not _is_variadic(parameter)
        and (parameter.default is parameter.empty or parameter.name in TRUTH_NAMES)
    )


def _is_second_argument_unused(function: Any) -> bool:
    if not inspect.isfunction(function) or function.__code__.co_argcount < 2:
        return False
    name = function.__code__.co_varnames[1]
    for instruction in dis.get_instructions(function):
        operands = instruction.argval if isinstance(instruction.argval, tuple) else [instruction.argval]
        is_read = (
            instruction.opname.startswith(("LOAD_", "STORE_FAST_LOAD")) and "CONST" not in instruction.opname
        )
        if is_read and {name, "locals", "vars", "eval"}.intersection(operands):
            return False
    return True


def inspect_interface(code: Any) -> Interface:
    """Return the interface of a Python function, class or estimator instance."""
    traits = Traits.from_attributes({name: getattr(code, name, None) for name in Traits._fields})
    if not callable(code):
        return Interface({}, (), False, False, frozenset(dir(code)), traits, (), _find_fit_params(code))
    roles = getattr(code, "applies_to", ())
    variadic_flags = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
    has_explicit_signature = inspect.isfunction(code) and not code.__code__.co_flags & variadic_flags
    parameters = get_parameters(code, follow_wrapped=not has_explicit_signature).values()
    named = [parameter for parameter in parameters if not _is_variadic(parameter)]
    return Interface(
        {parameter.name: _get_default(parameter) for parameter in named},
        tuple(parameter.name for parameter in named if parameter.kind is not parameter.KEYWORD_ONLY),
        any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters),
        any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters),
        frozenset(dir(code)) if inspect.isclass(code) else None,
        traits,
        (roles,) if isinstance(roles, str) else tuple(map(str, roles)),
        _find_fit_params(code) if inspect.isclass(code) else (),
        _is_second_argument_unused(code),
    )


class Inputs(NamedTuple):
    """The data that a built-in model reads from a user's file. They are sent to the workers."""

    path: str
    digest: str  # the hash of the data
    arguments: Settings
    dependency_hashes: DependencyHashes


@dataclass(frozen=True)
class Component:
    """A model, noise, method or metric with its settings. It is picklable without user code."""

    name: str
    target: str
    interface: Interface
    params: Settings = field(default_factory=dict)
    """The settings as plain data. An object-valued setting is a label here, and is pickled in the bundle."""
    bundle: Bundle | None = None
    inputs: Inputs | None = None
    extras: Settings = field(default_factory=dict, compare=False)
    """The model's extras that this method takes. Their values are None until a sample is drawn."""
    written: frozenset[str] = field(default=frozenset(), compare=False)
    """The keys of `params` that were set explicitly, as opposed to defaults from the signature."""

    @property
    def is_builtin(self) -> bool:
        return self.bundle is None

    @property
    def traits(self) -> Traits:
        """The declared traits. For built-in code, `allows_zero_factors` defaults to False."""
        traits = self.interface.traits
        if self.is_builtin:
            return traits._replace(allows_zero_factors=bool(traits.allows_zero_factors))
        return traits

    @property
    def is_r(self) -> bool:
        return self.bundle is not None and self.bundle.is_r

    @property
    def is_class(self) -> bool:
        return self.interface.attribute_names is not None

    @property
    def digest(self) -> str:
        """The hash of the user's code and inputs. It is empty for built-in code."""
        return self.bundle.digest if self.bundle else ""

    @property
    def variables(self) -> dict[str, str]:
        """The environment variables that the settings refer to, with their values."""
        texts = find_environment_texts(self.params)
        return {name: value for text in texts for name, value in text.variables.items()}

    def build_arguments(self) -> Settings:
        """Return the keyword arguments for a call.

        Defaults that were not set explicitly are omitted, since the actual defaults of a wrapper may differ
        from those in its signature.
        """
        defaults = self.interface.defaults
        arguments = {
            key: value
            for key, value in reveal_environment_texts(copy.deepcopy(self.params)).items()
            if key in self.written
            or key not in defaults
            or (type(value), value) != (type(defaults[key]), defaults[key])
        }
        arguments |= {name: value for name, value in self.extras.items() if name in defaults}
        return arguments | self.inputs.arguments if self.inputs else arguments

    def accepts_parameter(self, name: str) -> bool:
        return name in self.interface.defaults or self.interface.has_var_keyword

    def with_params(self, params: Settings) -> "Component":
        return replace(self, params=params)

    def with_extras(self, extras: Mapping[str, Any]) -> "Component":
        """Return a copy that holds one sample's values of the extras that this method accepts."""
        if missing_names := [name for name in self.extras if name not in extras]:
            raise ContractError(f"{self.name} takes {missing_names[0]}, which the model did not return")
        return replace(self, extras={name: extras[name] for name in self.extras}) if self.extras else self

    def with_roles(self, roles: Iterable[str]) -> "Component":
        return replace(self, interface=self.interface._replace(applies_to=tuple(roles)))

    @cached_property
    def identity(self) -> str:
        """The name of the code with its settings, independent of the label and of the file's directory."""
        if not self.is_builtin:
            name = self.name if self.target == PYTHON_OBJECT else get_attribute_name(self.target)
            return f"plugin {name}{to_canonical_json(self.params)}"
        # A study passes the true factor numbers, so any explicit n_factors is a non-default value.
        defaults = self.interface.defaults | {"n_factors": None}
        non_defaults = {key: value for key, value in self.params.items() if value != defaults[key]}
        return (
            get_attribute_name(self.target)
            + to_canonical_json(non_defaults)
            + (self.inputs.digest if self.inputs else "")
        )

    @cached_property
    def dependency_hashes(self) -> DependencyHashes:
        """The hashes and versions of all the code that this component runs."""
        if self.bundle is None:
            hashes = hash_dependencies(frozenset([self.target.replace(":", ".")]))
            return hashes | self.inputs.dependency_hashes if self.inputs else hashes
        name = self.identity.partition("{")[0].removeprefix("plugin ")
        plugin_hashes = {
            f"the code or inputs of {name}": self.digest + self.bundle.location_tag,
            f"the settings of {name}": self._exact_settings,
        }
        plugin_hashes |= {f"${name}": hash_parts([value])[:16] for name, value in self.variables.items()}
        return plugin_hashes | hash_dependencies(self.bundle.imports) | self.bundle.versions

    @cached_property
    def _exact_settings(self) -> str:
        """The settings of user code as JSON that distinguishes 1 from 1.0, as that code may do."""
        return "" if self.is_builtin else to_canonical_json(self.params, keeps_floats=True)

    @property
    def fingerprint(self) -> str:
        location_tag = self.bundle.location_tag if self.bundle else ""
        return f"{self.identity} {self._exact_settings} {self.digest}{location_tag}"

    def to_record(self) -> Settings:
        """Return the stored form, from which `load_component(name, target)` reloads the component."""
        record = {
            "name": self.name,
            "target": PYTHON_OBJECT if self.bundle and self.bundle.pickled else self.target,
            "params": json.loads(json.dumps(self.params, default=lambda value: value.tolist())),
            "identity": self.identity,
            "allows_missing": self.traits.allows_missing,
        }
        if self.traits.sees_only_past:
            record["sees_only_past"] = True
        if self.interface.applies_to:
            record["applies_to"] = list(self.interface.applies_to)
        if self.written and not self.is_builtin:
            record["written"] = sorted(self.written)
        if references := sorted(map(str, find_environment_texts(self.params))):
            record["references"] = references
        if self.extras:
            record["extras"] = list(self.extras)
        return record | {"path": self.inputs.path} if self.inputs else record


class Code(NamedTuple):
    """A component together with its loaded function, in the process that calls it."""

    component: Component
    function: Any  # a function, class or estimator instance
    arguments: Settings
    activate: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
    """The context to enter when another component calls this code, as a model calls its noise."""


def resolve_builtin_target(target: str) -> Any:
    """Return the object that `target` names. Without a colon, Python would first try it as a module."""
    return resolve_name(target if ":" in target else ":".join(target.rsplit(".", 1)))


def load_builtin_code(component: Component) -> Code:
    return Code(component, resolve_builtin_target(component.target), component.build_arguments())
