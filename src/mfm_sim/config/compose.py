"""Composition of conf/config.yaml with an experiment and the files that it extends.

The user's overrides of `dgp`, `noise` and `backend` are tracked separately from the options' defaults.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.config.catalog import EXPERIMENTS_DIRECTORY, GROUPS, ROLES, Catalog, Settings
from mfm_sim.config.defaults_list import Layer, drop_defaults_list, load_option, resolve_layers
from mfm_sim.config.mappings import copy_containers, merge_settings, nest_under_key, override_settings
from mfm_sim.exceptions import InputError
from mfm_sim.plugins.references import get_attribute_name

NOISE_FAMILIES = {"t1": "t", "t3": "t", "skewed_t3": "skewed_t"}
"""Maps each noise whose name fixes its degrees of freedom to the name of its distribution family."""

_IDENTITY_KEYS = ("name", "_target_")
_NO_CHOICE = object()


def _get_target_name(target: Any) -> str:
    if isinstance(target, str):
        return get_attribute_name(target)
    return getattr(target, "__name__", type(target).__name__)


@dataclass(frozen=True)
class GroupOverrides:
    """The last option selected for a config group, and the settings that the user set at any level."""

    group: str
    choice: Any = None  # a name in the catalog, a reference to code, or a Python object
    is_chosen: bool = False  # false while `choice` is only the default
    settings: Settings = field(default_factory=dict)  # may include a `_target_`, and a `name` as a label
    # Keys that were set in a file or together with `choice`.
    current_choice_keys: frozenset[str] = frozenset()
    # Keys that were set for an option that was later replaced. If the code rejects them, they only warn.
    superseded_keys: frozenset[str] = frozenset()
    warnings: tuple[str, ...] = ()

    def _load_defaults(self, catalog: Catalog) -> Settings:
        if callable(self.choice):
            return {"name": _get_target_name(self.choice), "_target_": self.choice}
        return load_option(catalog, self.group, self.choice) if self.is_chosen or self.choice else {}

    def _has_custom_target(self, defaults: Settings) -> bool:
        return self.settings.get("_target_", defaults.get("_target_")) != defaults.get("_target_")

    def merge_with_defaults(self, catalog: Catalog) -> Settings:
        """Merge the user's settings into the option's defaults. A different `_target_` inherits none."""
        defaults = self._load_defaults(catalog)
        if self._has_custom_target(defaults):
            defaults = {"name": _get_target_name(self.settings["_target_"])}
        settings = copy_containers(self.settings)
        if self.group == "backend":  # A backend has no signature that lists its valid keys.
            unused_keys = self.superseded_keys - defaults.keys()
            settings = {key: settings[key] for key in settings.keys() - unused_keys}
        return override_settings(defaults, settings)

    def _select_option(self, choice: Any, catalog: Catalog, is_from_cli: bool) -> "GroupOverrides":
        """Return a copy with `choice` selected. Earlier settings persist, except `name` and `_target_`."""
        has_custom_target = self._has_custom_target(self._load_defaults(catalog))
        if choice == self.choice and not has_custom_target:
            return replace(self, is_chosen=True)
        settings = {key: value for key, value in self.settings.items() if key not in _IDENTITY_KEYS}
        warnings, superseded_keys, names = (
            self.warnings,
            self.current_choice_keys,
            catalog.list_names(self.group),
        )
        if (
            self.group == "noise"
            and isinstance(choice, str)
            and choice in NOISE_FAMILIES
            and "df" in settings
        ):
            df = settings.pop("df")
            warnings += (f"noise.df={df} is not used for {choice}, whose name fixes its df.",)
        if is_from_cli and isinstance(choice, str) and self.choice in names and not has_custom_target:
            # A key that no option accepts is misspelt, so it must remain an error.
            superseded_keys &= {key for name in names for key in catalog.load_settings(self.group, name)}
        return GroupOverrides(
            self.group,
            choice,
            True,
            settings,
            frozenset(),
            self.superseded_keys | superseded_keys,
            warnings,
        )

    def _is_option(self, name: Any, catalog: Catalog) -> bool:
        return callable(name) or name in catalog.list_names(self.group) or ":" in str(name)

    def _check_label(self, label: Any, catalog: Catalog) -> None:
        """Reject a `name` that is not an option, unless it labels user-defined code."""
        if "_target_" not in self.settings and self.choice in catalog.list_names(self.group):
            raise make_unknown_value_error(f"{self.group}.name", label, catalog.list_names(self.group))

    def _apply_section(
        self, choice: Any, section: Settings, catalog: Catalog, is_file: bool, is_from_cli: bool
    ) -> "GroupOverrides":
        section, overrides = copy_containers(section), self
        if "name" in section and self._is_option(section["name"], catalog):
            choice = section.pop("name")
        if choice is not _NO_CHOICE:
            choice = str(choice) if isinstance(choice, str | int | float) else choice
            overrides = self._select_option(choice, catalog, is_from_cli)
        keys = frozenset(section)
        is_for_choice = is_file or choice is not _NO_CHOICE
        overrides = replace(
            overrides,
            settings=override_settings(overrides.settings, section),
            current_choice_keys=overrides.current_choice_keys | keys
            if is_for_choice
            else overrides.current_choice_keys - keys,
            superseded_keys=overrides.superseded_keys - keys,
        )
        if "name" in section:
            overrides._check_label(section["name"], catalog)
        return overrides

    def apply_file_section(self, section: Any, catalog: Catalog) -> "GroupOverrides":
        """Return a copy updated with a file's value for this group: an option name or a mapping."""
        if isinstance(section, Mapping):
            return self._apply_section(_NO_CHOICE, dict(section), catalog, is_file=True, is_from_cli=False)
        return self._apply_section(section, {}, catalog, is_file=True, is_from_cli=False)

    def apply_dotted_keys(
        self, dotted_settings: Settings, catalog: Catalog, is_from_cli: bool = False
    ) -> "GroupOverrides":
        """Return a copy updated with this group's keys from a variant, a grid point or the command line."""
        choice, section = _NO_CHOICE, Settings()
        for key, value in dotted_settings.items():
            group, _, subkey = key.partition(".")
            if key == self.group and not isinstance(value, Mapping):
                choice = value
            elif group == self.group:
                section = merge_settings(section, nest_under_key(subkey, copy_containers(value)))
        if choice is _NO_CHOICE and not section:
            return self
        overrides = self._apply_section(choice, section, catalog, False, is_from_cli)
        if self.group == "backend":  # A backend has no signature to validate its keys against later.
            defaults = overrides._load_defaults(catalog)
            for key in section.keys() - defaults.keys():
                raise make_unknown_value_error(
                    "key", f"backend.{key}", [f"backend.{name}" for name in defaults]
                )
        return overrides

    def list_explicit_keys(self) -> list[str]:
        """Return every key of the group that the user set."""
        return [self.group] * self.is_chosen + [f"{self.group}.{key}" for key in self.settings]


SELECTABLE_GROUPS = (*GROUPS, "experiment")


def _find_option_overrides(layer: Layer) -> dict[str, str]:
    """Return the options that a file selects in its `defaults`, as in `- override /noise: t3`."""
    entries = [entry for entry in layer.settings.get("defaults", []) if isinstance(entry, dict)]
    return {
        group: str(name)
        for entry in entries
        for key, name in entry.items()
        for group in GROUPS
        if key.split() == ["override", f"/{group}"]
    }


def _load_layer_settings(layer: Layer, catalog: Catalog) -> Settings:
    """Return the settings of a layer, nested under its package."""
    if layer.option is None:
        return nest_under_key(layer.package, drop_defaults_list(layer.settings))
    group, name = layer.option
    if layer.package == group and group in ROLES:
        raise InputError(f"`defaults` cannot choose the {group} {name}; list it under {group}s")
    settings = load_option(catalog, group, name)
    return nest_under_key(layer.package, {key: value for key, value in settings.items() if key != "name"})


def _compose_uncached(catalog: Catalog, experiment: str | None) -> Settings:
    config: Settings = {}
    overrides = {group: GroupOverrides(group) for group in GROUPS}
    for layer in resolve_layers(catalog, "experiment", experiment):
        if layer.option and layer.package == layer.option[0] and layer.package in GROUPS:
            group, name = layer.option
            is_first = overrides[group] == GroupOverrides(group)
            overrides[group] = (
                GroupOverrides(group, name)
                if is_first
                else overrides[group].apply_file_section(name, catalog)
            )
            continue
        for group, name in _find_option_overrides(layer).items():
            if name in catalog.list_names(group):
                overrides[group] = overrides[group].apply_file_section(name, catalog)
        settings = _load_layer_settings(layer, catalog)
        for group in settings.keys() & GROUPS:
            overrides[group] = overrides[group].apply_file_section(settings.pop(group), catalog)
        config = merge_settings(config, settings)
    return config | overrides


_compose_cached = cache(_compose_uncached)


def compose_config(catalog: Catalog, experiment: str | None = None) -> Settings:
    """Return the config of an experiment. Its `dgp`, `noise` and `backend` are `GroupOverrides`."""
    name = experiment and catalog.load_settings("experiment", experiment)["name"]
    file = catalog.find_file("experiment", experiment or "")
    may_be_edited = catalog.config_dir or (file and file.parent != EXPERIMENTS_DIRECTORY)
    compose_function = _compose_uncached if may_be_edited else _compose_cached
    config = copy.deepcopy(compose_function(catalog, experiment))
    config["folder"] = file and str(file.parent.absolute())
    if experiment:
        config["name"] = name  # The experiment keeps its own name, whichever files it extends.
    return config
