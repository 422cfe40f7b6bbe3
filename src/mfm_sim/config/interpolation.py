"""Resolution of ${...} interpolations, and recording of the results of resolvers such as ${now:...}."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Container, Iterator
from typing import Any

from hydra.core.utils import setup_globals
from omegaconf import OmegaConf
from omegaconf.errors import InterpolationKeyError, OmegaConfBaseException

from mfm_sim.config.catalog import ROLES, Catalog, Settings
from mfm_sim.config.defaults_list import load_option
from mfm_sim.config.environment import conceal_environment, escape_interpolations
from mfm_sim.config.mappings import copy_containers, flatten_settings
from mfm_sim.config.yaml_io import check_interpolation_size, map_leaves
from mfm_sim.exceptions import InputError
from mfm_sim.plugins.environment_text import EnvironmentText
from mfm_sim.plugins.references import resolve_relative_target


def merge_method_defaults(config: Settings, catalog: Catalog) -> Settings:
    """Return a copy of `config` in which each method's section includes the defaults from its file."""
    expanded = copy_containers(config)
    for role in ROLES:
        for name in catalog.list_names(role):
            changes = config[role].get(name, {})
            with contextlib.suppress(InputError):  # an invalid file is reported when its method is used
                defaults = load_option(catalog, role, name)
                target = defaults.get("_target_")
                if isinstance(changes, dict) and changes.get("_target_", target) == target:
                    expanded[role][name] = changes if "base" in changes else defaults | changes
    return expanded


def _restrict_to_keys(template: Any, values: Any) -> Any:
    """Return the entries of `values` whose keys are in `template`, recursively."""
    if isinstance(template, dict):
        return {key: _restrict_to_keys(subtemplate, values[key]) for key, subtemplate in template.items()}
    return values


class Interpolator:
    """Resolves the interpolations of all configs of one command, so that ${now:...} is the same in each."""

    def __init__(self, catalog: Catalog) -> None:
        setup_globals()
        self._catalog = catalog
        # OmegaConf caches the values of resolvers such as `now` here.
        self._resolver_cache: Settings = defaultdict(dict)
        self._signature_defaults: dict[Any, Settings] = {}

    def resolve_tree(self, config: Settings) -> Settings:
        tree = OmegaConf.create(config, flags={"allow_objects": True})
        OmegaConf.set_cache(tree, self._resolver_cache)
        values: Any = OmegaConf.to_container(tree, resolve=True)
        self._resolver_cache = OmegaConf.get_cache(tree)
        return values

    def _load_model_defaults(self, config: Settings) -> Settings:
        """Return the signature defaults of a user-defined model, over the default `Dimensions`."""
        # Imported lazily because they load NumPy, which many commands do not need.
        from mfm_sim.dgp.base import Dimensions
        from mfm_sim.isolation.dispatch import release_code_on_exit
        from mfm_sim.isolation.loader import load_component

        target = resolve_relative_target(config["folder"], config["dgp"].get("_target_"))
        if target not in self._signature_defaults:
            with release_code_on_exit():
                self._signature_defaults[target] = load_component("dgp", target).interface.scalar_defaults
        return vars(Dimensions()) | self._signature_defaults[target]

    def resolve_config(self, config: Settings) -> Settings:
        """Return `config` with its interpolations resolved. Python objects and the grid are unchanged."""
        without_grid = config | {"grid": None}
        pending_keys = [key for key, value in flatten_settings(without_grid).items() if "${" in repr(value)]
        if pending_keys == ["out"] and isinstance(config["out"], str):  # fast path without OmegaConf
            config["out"] = config["out"].replace("${name}", str(config["name"]))
            if "${" not in config["out"]:
                return config
        if not pending_keys:
            return config
        check_interpolation_size(without_grid)
        expanded = merge_method_defaults(without_grid, self._catalog)
        try:
            try:
                values = self.resolve_tree(expanded)
            except InterpolationKeyError:
                expanded |= {"dgp": self._load_model_defaults(config) | expanded["dgp"]}
                values = self.resolve_tree(expanded)
        except OmegaConfBaseException as error:
            raise InputError(f"cannot resolve {error.full_key}: {str(error).splitlines()[0]}") from error
        values = conceal_environment(expanded, values, self._resolver_cache)
        return _restrict_to_keys(config, values | {"grid": config["grid"]})


# OmegaConf's own resolvers, apart from oc.env, read nothing but the config.
_RESOLVER_CALL = re.compile(r"(?<!\\)\$\{\s*(?!oc\.(?!env\b))[\w.-]+\s*:")


def _is_resolver_call(value: Any) -> bool:
    return isinstance(value, str) and bool(_RESOLVER_CALL.search(value))


def _iter_resolver_results(unresolved: Any, value: Any) -> Iterator[tuple[str, Any]]:
    if _is_resolver_call(unresolved):
        yield unresolved, value
    elif isinstance(unresolved, dict | list):
        for key in unresolved if isinstance(unresolved, dict) else range(len(unresolved)):
            yield from _iter_resolver_results(unresolved[key], value[key])


def format_resolver_result(value: Any, public_references: Container[str]) -> Any:
    """Escape a resolver's result for a config file. A variable stays an interpolation unless it is public."""

    def format_leaf(_key: str, leaf: Any) -> Any:
        if isinstance(leaf, EnvironmentText):
            return format_resolver_result(leaf.value, ()) if leaf in public_references else str(leaf)
        return escape_interpolations(leaf) if isinstance(leaf, str) else leaf

    return map_leaves(value, format_leaf)


def collect_resolver_results(unresolved: Settings, resolved: Settings) -> Settings:
    """Map each expression that calls a resolver to its value at one point of a study.

    Unselected variants, and the sections of methods that no setting names, are skipped.
    """
    empty_sweeps: Settings = {"variants": {}, "grid": {}}
    mentions = repr(
        [value for part in (unresolved, resolved) for value in flatten_settings(part | empty_sweeps).values()]
    )
    used_settings = unresolved | empty_sweeps
    for role in ROLES:
        used_names = [
            name
            for name in used_settings[role]
            if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", mentions)
        ]
        used_settings[role] = {name: used_settings[role][name] for name in used_names}
    # If an expression is used both by a component and elsewhere, its `EnvironmentText` takes precedence.
    return dict(
        sorted(
            _iter_resolver_results(used_settings, resolved),
            key=lambda pair: isinstance(pair[1], EnvironmentText),
        )
    )


def substitute_resolver_results(settings: Any, resolver_results: Settings) -> Any:
    """Replace each expression that calls a resolver by its result, or by None if the study did not use it."""
    return map_leaves(
        settings, lambda _, value: resolver_results.get(value) if _is_resolver_call(value) else value
    )
