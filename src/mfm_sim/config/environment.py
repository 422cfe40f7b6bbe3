"""Detection of component settings whose text came from ${oc.env:...}.

The config is resolved a second time, with a placeholder for each variable. This also detects text that passes
through another interpolation or is part of a longer string.
"""

import os
import re
from contextvars import ContextVar
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from omegaconf.resolvers import oc

from mfm_sim.config.catalog import Settings
from mfm_sim.config.yaml_io import map_leaves
from mfm_sim.exceptions import InputError
from mfm_sim.plugins.environment_text import EnvironmentText

_CODE_SECTIONS = ("dgp", "noise", "estimator", "selector", "estimators", "selectors", "plugin", "metrics")
_FRAMEWORK_KEYS = ("name", "_target_", "base", "n_factors")  # read by the framework, not the component
_PLACEHOLDER = re.compile(r"mfmsimvariable([0-9a-f]+)x")
_VARIABLES_READ: ContextVar[dict[str, str]] = ContextVar("variables_read")


def _make_placeholder(name: str, *default: Any) -> Any:
    if name not in os.environ:
        return oc.env(name, *default)
    _VARIABLES_READ.get()[name] = os.environ[name]
    return f"mfmsimvariable{name.encode().hex()}x"


OmegaConf.register_new_resolver("mfm_sim.placeholder", _make_placeholder, replace=True)


def escape_interpolations(text: str) -> str:
    """Escape `text` so that OmegaConf reads it literally."""
    return re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + r"\${", text)


def _contains_string(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_contains_string, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str)


def _make_reference(template: Any, value: Any, unresolved: str) -> str:
    """Return an interpolation that names only environment variables, or else `unresolved`."""

    def decode_name(match: re.Match[str]) -> str:
        return bytes.fromhex(match[1]).decode()

    if not isinstance(template, str):
        return unresolved
    if _PLACEHOLDER.sub(lambda match: os.environ[decode_name(match)], template) != value:
        return unresolved
    # A backslash before a reference would escape it, unless it is doubled.
    text = re.sub(r"\\+(?=mfmsimvariable)", lambda match: match[0] * 2, escape_interpolations(template))
    return _PLACEHOLDER.sub(lambda match: f"${{oc.env:{decode_name(match)}}}", text)


def _conceal_value(parent: Any, key: Any, unresolved: Any, value: Any) -> Any:
    """Wrap environment-derived text in `EnvironmentText`. `parent[key]` is its placeholder-tree node."""
    if isinstance(unresolved, dict):
        return {
            name: item
            if name in _FRAMEWORK_KEYS
            else _conceal_value(parent[key], name, unresolved[name], item)
            for name, item in value.items()
        }
    if isinstance(unresolved, list):
        return [
            _conceal_value(parent[key], index, unresolved[index], item) for index, item in enumerate(value)
        ]
    if not (isinstance(unresolved, str) and "${" in unresolved and _contains_string(value)):
        return value
    variables: dict[str, str] = {}
    _VARIABLES_READ.set(variables)
    try:
        template = parent[key]
        if OmegaConf.is_config(template):
            template = OmegaConf.to_container(template, resolve=True)
    except OmegaConfBaseException:  # The variable's value was needed, as in a key.
        template = None
    if not variables:
        return value
    text = EnvironmentText(_make_reference(template, value, unresolved))
    text.value, text.variables = value, variables
    return text


def _create_placeholder_tree(config: Settings) -> Any:
    def replace_resolver(_key: str, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return re.sub(r"(\$\{\s*)oc\.env(?=\s*:)", r"\1mfm_sim.placeholder", value)

    return OmegaConf.create(map_leaves(config, replace_resolver), flags={"allow_objects": True})


def conceal_environment(unresolved: Settings, resolved: Settings, resolver_cache: Settings) -> Settings:
    """Return `resolved`, with an `EnvironmentText` for each environment-derived component setting."""
    if "oc.env" not in repr(unresolved):
        return resolved
    tree, concealed = _create_placeholder_tree(unresolved), dict(resolved)
    OmegaConf.set_cache(tree, resolver_cache)
    for section in (name for name in _CODE_SECTIONS if name in unresolved):
        entries = unresolved[section]
        if isinstance(entries, dict):
            concealed[section] = _conceal_value(tree, section, entries, resolved[section])
        elif isinstance(entries, list):  # A string entry is a name or a code reference.
            concealed[section] = [
                _conceal_value(tree[section], index, entry, value) if isinstance(entry, dict) else value
                for index, (entry, value) in enumerate(zip(entries, resolved[section], strict=True))
            ]
    return concealed


def resolve_stored_reference(reference: str) -> Any:
    """Resolve a stored `EnvironmentText` with the current environment variables."""
    unresolved = {"value": reference}
    try:
        resolved: Any = OmegaConf.to_container(OmegaConf.create(unresolved), resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(f"cannot resolve {reference}: {str(error).splitlines()[0]}") from error
    return _conceal_value(_create_placeholder_tree(unresolved), "value", reference, resolved["value"])
