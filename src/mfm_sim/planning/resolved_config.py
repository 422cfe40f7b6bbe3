"""The effective settings that components receive, as shown by `--cfg job` and in the provenance."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

from mfm_sim._validation import validate_list
from mfm_sim.config.catalog import Catalog, Settings
from mfm_sim.config.schema import Config
from mfm_sim.dgp.base import Dimensions
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.dispatch import release_code_on_exit
from mfm_sim.planning.method_specs import ComponentSpec
from mfm_sim.planning.resolver import Resolver
from mfm_sim.plugins.environment_text import reveal_environment_texts
from mfm_sim.plugins.signatures import validate_params

_ROLE_BY_LIST_KEY = {"estimators": "estimator", "plugin": "estimator", "selectors": "selector"}
# The framework handles these keys, so they need not be in the component's signature.
_FRAMEWORK_KEYS = {"dgp": list(vars(Dimensions())), "estimator": ["n_factors"], "selector": ["r_max"]}


def _resolve_component_settings(
    resolver: Resolver, group: str, config_key: str, spec: ComponentSpec, swept_keys: Collection[str]
) -> Settings:
    """Return the settings that a component receives, including the defaults of user-defined code.

    Settings that fail validation are returned unchanged. Running the study reports the error.
    """
    framework_keys = _FRAMEWORK_KEYS.get(group, [])

    def validate_settings(settings: Settings) -> Settings:
        component = resolver.locate_component(config_key, settings)
        component_params = {
            key: value for key, value in component.params.items() if key not in framework_keys
        }
        params = validate_params(
            group, config_key, component.with_params(component_params), get_extra_names=lambda: None
        ).params
        if component.is_builtin:
            return reveal_environment_texts(settings)
        if group == "dgp":
            params = {
                key: size for key, size in vars(Dimensions()).items() if component.accepts_parameter(key)
            } | params
        elif group != "noise":
            params = {key: value for key, value in params.items() if key not in framework_keys}
        displayed = {
            key: value
            for key, value in params.items()
            if key in component_params or f"{config_key}.{key}" not in swept_keys
        }
        retained = {
            key: value for key, value in settings.items() if key in ("name", "_target_", *framework_keys)
        }
        return retained | {key: value for key, value in displayed.items() if key not in retained}

    with contextlib.suppress(InputError):
        return resolver.build_with_accepted_keys(config_key, spec, validate_settings)
    return spec.settings


def _update_inline_entry(raw_entry: Any, effective: Settings) -> Any:
    """Return an entry of a method list, with overridden values replaced by the effective ones."""
    if not isinstance(raw_entry, Mapping):
        return raw_entry
    return {key: effective.get(key, value) for key, value in raw_entry.items()}


def resolve_method_settings(config: Config, resolver: Resolver, swept_keys: Collection[str] = ()) -> Settings:
    """Return the method lists and, under `estimator.NAME`, the settings common to methods of that name."""
    sections: Settings = {"estimator": {}, "selector": {}}
    for key, role in _ROLE_BY_LIST_KEY.items():
        raw_entries, updated_entries = getattr(config, key), []
        for raw_entry in validate_list(key, raw_entries):
            spec = resolver.spec_parser.parse_entry(role, raw_entry, getattr(config, role))
            effective = _resolve_component_settings(resolver, role, f"{role}.{spec.name}", spec, swept_keys)
            updated_entries.append(_update_inline_entry(raw_entry, effective))
            common = sections[role].get(spec.name, effective)
            sections[role][spec.name] = {
                name: setting for name, setting in common.items() if effective.get(name, ...) == setting
            }
        sections[key] = (
            updated_entries if isinstance(raw_entries, list) else next(iter(updated_entries), None)
        )
    return sections | {role: getattr(config, role) | sections[role] for role in ("estimator", "selector")}


@release_code_on_exit()
def resolve_effective_settings(config: Config, catalog: Catalog, swept_keys: Collection[str]) -> Settings:
    """Return the effective settings of a job's model, noise and methods. Swept keys show no default."""
    resolver = Resolver(catalog, config.folder)
    sections = {"estimator": config.estimator, "selector": config.selector}
    for group in ("dgp", "noise"):
        sections[group] = _resolve_component_settings(
            resolver, group, group, resolver.build_group_spec(config, group), swept_keys
        )
    with contextlib.suppress(InputError):
        sections |= resolve_method_settings(config, resolver, swept_keys)
    if not {"dgp", "noise", "dgp.name", "noise.name"} & set(swept_keys):  # else a grid point may use them
        resolver.print_warnings()
    return sections
