"""Validating a component's settings against the signature of its code."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.exceptions import InputError
from mfm_sim.plugins.component import (
    DEFAULT_SENTINELS,
    NO_DEFAULT,
    REQUIRED,
    TRUTH_NAMES,
    Component,
    Settings,
)
from mfm_sim.plugins.environment_text import reveal_environment_texts
from mfm_sim.plugins.references import parse_boolean, resolve_boolean_literals

_CALL_SIGNATURES = {
    "dgp": "(rng, noise, ...)",
    "noise": "(rng, size, ...)",
    "estimator": "(X, n_factors, ...)",
    "selector": "(X, r_max, ...)",
    "metric": "(sample, estimate, ...)",
}


class UnknownSettingError(InputError):
    """The code does not accept the setting `key`."""

    def __init__(self, config_key: str, key: str, valid_names: Iterable[str], message: str = "") -> None:
        keys = [f"{config_key}.{name}" for name in valid_names]
        super().__init__(message or str(make_unknown_value_error("key", f"{config_key}.{key}", keys)))
        self.key, self.valid_names = key, list(valid_names)


def validate_params(
    group: str,
    config_key: str,
    component: Component,
    supplied_names: tuple[str, ...] = (),
    get_extra_names: Callable[[], Collection[str] | None] = tuple,
) -> Component:
    """Validate the settings against the signature, and return the component with its scalar defaults added.

    A parameter with no default and no setting must be among the model's extras. `get_extra_names` returns
    their names, or None if they are unknown.
    """
    interface, parameters = component.interface, dict(component.interface.defaults)
    if component.is_r:
        if group in ("noise", "metric"):
            raise InputError(f"{config_key} must be written in Python; R supports only methods and models")
        component = component.with_params(_join_dotted_names(component.params, parameters))
    if interface.attribute_names is None:
        positional_count = 0 if component.is_r and group == "dgp" else 2
        if len(interface.positional_names) < positional_count and not interface.has_var_positional:
            raise InputError(f"{config_key} must be a function of {_CALL_SIGNATURES[group]}")
        reserved_names = interface.positional_names[:positional_count]
        parameters = {name: default for name, default in parameters.items() if name not in reserved_names}
        for key, argument_name in zip(reserved_names, _CALL_SIGNATURES[group][1:].split(", "), strict=False):
            if key in component.params and key not in supplied_names:
                message = (
                    f"{component.name} receives `{argument_name}` in its argument {key}, so "
                    f"{config_key}.{key} cannot be set; it must be a function of {_CALL_SIGNATURES[group]}"
                )
                raise UnknownSettingError(config_key, key, parameters, message)
    elif group in ("selector", "metric"):
        raise InputError(f"{config_key} must be a function of {_CALL_SIGNATURES[group]}, not a class")
    elif (method_name := "fit" if group == "estimator" else "sample") not in interface.attribute_names:
        raise InputError(f"{config_key} must have a {method_name} method")
    parameters = {name: default for name, default in parameters.items() if name not in supplied_names}
    for key in component.params:
        if key in supplied_names or (key not in parameters and not interface.has_var_keyword):
            raise UnknownSettingError(config_key, key, parameters)
    unset = {name: default for name, default in parameters.items() if name not in component.params}
    unset |= dict(interface.fit_params) if group == "estimator" else {}
    extras = [
        name for name, default in unset.items() if default in (REQUIRED, NO_DEFAULT) or name in TRUTH_NAMES
    ]
    if extras and (extra_names := get_extra_names()) is not None:
        for name in extras:
            if unset[name] == REQUIRED and name not in extra_names:
                if name in TRUTH_NAMES and group in ("estimator", "selector"):
                    raise InputError(
                        f"{component.name} takes {name}, so it needs simulated data from a model that "
                        f"returns {name.removeprefix('true_')}"
                    )
                other_names = [other for other in extra_names if other not in TRUTH_NAMES]
                hint = (
                    f", or be among the model's extras ({', '.join(other_names) or 'none'})"
                    if get_extra_names is not tuple
                    else ""
                )
                raise InputError(f"{config_key}.{name} has no default, so it must be set{hint}")
        extras = [name for name in extras if name in extra_names]
    defaults = {name: default for name, default in parameters.items() if default not in DEFAULT_SENTINELS}
    if component.is_builtin and "random_state" in defaults:
        defaults["random_state"] = None  # The study then seeds each replication separately.
    params = {
        key: _coerce_boolean_literals(value, parameters.get(key), component.is_builtin)
        for key, value in component.params.items()
    }
    return replace(
        component, params=defaults | params, extras=dict.fromkeys(extras), written=frozenset(params)
    )


def _coerce_boolean_literals(value: Any, default: Any, is_builtin: bool) -> Any:
    """Convert a literal such as `no` to a bool or a str, according to the type of `default`.

    If `default` is neither, the literal is a str only if it was quoted.
    """
    if isinstance(default, bool) or is_builtin:
        flag = parse_boolean(reveal_environment_texts(value))
        return flag if isinstance(flag, bool) else value
    return resolve_boolean_literals(
        value, as_text=isinstance(default, str) and default not in DEFAULT_SENTINELS
    )


def _join_dotted_names(params: Settings, defaults: Settings, prefix: str = "") -> Settings:
    """Join nested settings back into an R name such as max.iter, which the config has split."""
    joined: Settings = {}
    for key, value in params.items():
        is_split = isinstance(value, dict) and any(name.startswith(f"{prefix}{key}.") for name in defaults)
        joined |= (
            _join_dotted_names(value, defaults, f"{prefix}{key}.") if is_split else {prefix + key: value}
        )
    return joined
