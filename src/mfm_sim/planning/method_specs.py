"""Resolution of `estimators`, `selectors` and `metrics` entries, and validation of their settings."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from mfm_sim.adapters.parameters import check_estimator, check_selector
from mfm_sim.config.catalog import Catalog, Settings
from mfm_sim.config.defaults_list import load_option
from mfm_sim.config.mappings import override_settings
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators._tags import check_matrix_shape
from mfm_sim.estimators.rank_selection import (
    R_MAX,
    compute_r_max_bound,
    resolve_max_ranks,
    validate_factor_numbers,
)
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.loader import get_instance_settings, get_object_name, is_estimator_instance
from mfm_sim.planning.study import Role
from mfm_sim.plugins.component import (
    NO_DEFAULT,
    TRUTH_NAMES,
    Component,
    resolve_builtin_target,
    to_canonical_json,
)
from mfm_sim.plugins.fingerprint import PACKAGE
from mfm_sim.plugins.references import get_attribute_name
from mfm_sim.plugins.signatures import validate_params


def make_misplaced_selector_error(name: str) -> InputError:
    return InputError(f'{name} is a selector, which takes (X, r_max); list it as "selectors=[...]"')


def check_centering_window(method: Component) -> None:
    """Reject centring for a monitor without a `window`, the number of periods before its first test."""
    if method.traits.sees_only_past and "window" not in method.params:
        raise InputError(
            f"center cannot be used for {method.name}, which sees only the past: give it an argument "
            "`window`, the number of first periods from which the centre is estimated"
        )


def can_receive_extras(method: Component) -> bool:
    positional_names, defaults = method.interface.positional_names[:2], method.interface.defaults
    has_required_argument = any(
        default == NO_DEFAULT for name, default in defaults.items() if name not in positional_names
    )
    declares_truth = any(name in TRUTH_NAMES for name in [*defaults, *dict(method.interface.fit_params)])
    return bool(method.extras) or has_required_argument or declares_truth


class DataSpec(NamedTuple):
    """The sizes and extras of the data that a method is validated against."""

    shape: tuple[int, ...]
    n_factors: Ranks
    r_max: int | None = None
    extras: Callable[[], Collection[str] | None] = tuple

    @property
    def selector_r_max(self) -> int | None:
        """The upper bound for selecting an estimator's factor numbers.

        It is None if the data are too small for the default bound, so that the selector sets its own.
        """
        return None if self.r_max == R_MAX and compute_r_max_bound(*self.shape[1:]) < R_MAX else self.r_max


def _iter_builtin_methods(role: Role) -> Iterator[tuple[str, Any]]:
    """Yield the config name and the object of each built-in method of `role`."""
    catalog = Catalog()
    for name in catalog.list_names(role):
        if (target := catalog.load_settings(role, name)["_target_"]).startswith(f"{PACKAGE}."):
            yield name, resolve_builtin_target(target)


def _validate_estimator(config_key: str, located: Component, data_spec: DataSpec) -> Component:
    if not located.is_class and located.interface.positional_names[1:2] == ("r_max",):
        raise make_misplaced_selector_error(located.name)
    supplied_keys = ("n_factors", "r_max") if located.is_builtin else ("n_factors",)
    params = dict(located.params)
    setting, ranks = params.pop("n_factors", None), data_spec.n_factors
    component = validate_params(
        "estimator", config_key, located.with_params(params), supplied_keys, data_spec.extras
    )
    params = dict(component.params)
    traits = located.traits
    if setting is None and 0 in ranks and traits.allows_zero_factors is False:
        raise InputError(
            f"the model has no factors, so {located.name} cannot use the true numbers; set "
            f"{config_key}.n_factors to numbers, auto or a selector, "
            'or run only selectors with "estimators=[]"'
        )
    if isinstance(setting, str) and setting != "auto":  # the name of a rank selector
        if traits.sees_only_past:
            raise InputError(
                f"{config_key}.n_factors must be a number, "
                "since a selector would see the periods after the break"
            )
        params["n_factors"], ranks = setting, tuple(max(1, rank) for rank in ranks)
    elif setting == "auto" or (setting is not None and traits.sees_only_past):
        params["n_factors"] = ranks = setting  # A monitor of one mode takes a single number.
    elif setting is not None:
        try:
            min_rank = 0 if traits.allows_zero_factors else 1
            ranks = validate_factor_numbers(setting, *data_spec.shape[1:], minimum=min_rank)
        except InputError as error:
            raise InputError(f"{config_key}: {error}") from None
        params["n_factors"] = list(ranks)
    is_limit_set = data_spec.selector_r_max == data_spec.r_max
    if setting == "auto" and located.is_builtin and located.accepts_parameter("r_max") and is_limit_set:
        params["r_max"] = data_spec.r_max
    component = component.with_params(params)
    check_estimator(config_key, component, data_spec.shape, ranks)
    return component


def _validate_selector(config_key: str, located: Component, data_spec: DataSpec) -> Component:
    params = dict(located.params)
    r_max = params.pop("r_max", data_spec.r_max)
    limits = resolve_max_ranks(r_max, *data_spec.shape[1:])
    component = validate_params(
        "selector", config_key, located.with_params(params), get_extra_names=data_spec.extras
    )
    check_selector(config_key, component, data_spec.shape)
    r_max = min(limits) if r_max is None and not component.is_builtin else r_max
    return component.with_params(component.params | {"r_max": r_max})


def validate_method(role: Role, config_key: str, located: Component, data_spec: DataSpec) -> Component:
    """Validate a method's settings, and return the component with its effective settings."""
    if located.is_builtin and not getattr(resolve_builtin_target(located.target), "takes_tensors", False):
        check_matrix_shape(located.name, data_spec.shape, _iter_builtin_methods(role))
    component = (_validate_selector if role == "selector" else _validate_estimator)(
        config_key, located, data_spec
    )
    to_canonical_json(component.params)
    return component


@dataclass(frozen=True)
class ComponentSpec:
    """The settings of one component. A section is the config under a key such as `estimator.NAME`."""

    settings: Settings
    inherited_keys: frozenset[str] = frozenset()  # keys that keep the value from the option file
    sections: tuple[str, ...] = ()  # the applied sections, with those of its bases first
    section_by_key: dict[str, str] = field(default_factory=dict)  # the section that set each key
    warn_only_keys: frozenset[str] = frozenset()  # keys that only warn if the code rejects them

    @property
    def name(self) -> Any:
        return self.settings["name"]

    def apply_inline_settings(self, inline: Settings) -> "ComponentSpec":
        section_by_key = {key: section for key, section in self.section_by_key.items() if key not in inline}
        return ComponentSpec(
            self.settings | inline,
            self.inherited_keys - inline.keys(),
            self.sections,
            section_by_key,
            self.warn_only_keys,
        )

    def apply_section(self, section: Settings) -> "ComponentSpec":
        """Apply the section named after this spec. A different `_target_` drops the inherited settings."""
        changes, settings = {key: value for key, value in section.items() if key != "base"}, self.settings
        if changes.get("_target_", settings.get("_target_")) != settings.get("_target_"):
            settings = {
                key: value for key, value in settings.items() if key not in self.inherited_keys - {"name"}
            }
        return ComponentSpec(
            override_settings(settings, changes),
            self.inherited_keys - changes.keys(),
            (*self.sections, self.name),
            self.section_by_key | dict.fromkeys(changes, self.name),
            self.warn_only_keys,
        )


class ComponentSpecParser:
    """Parses the entries of one study's lists of methods and metrics."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self._instances: dict[int, Settings] = {}

    def parse_entry(self, group: str, entry: Any, sections: Settings) -> ComponentSpec:
        """Parse one entry: a name, a reference, a mapping with `base` or `_target_`, or a Python object.

        `sections` is the config's `estimator` or `selector`, which takes precedence over the entry's
        settings.
        """
        if isinstance(entry, Mapping):
            return self._parse_mapping(group, dict(entry), sections)
        if isinstance(entry, str):
            section = sections.get(entry)
            defining_keys = {"base"} if entry in self.catalog.list_names(group) else {"base", "_target_"}
            if isinstance(section, dict) and defining_keys & section.keys():
                spec = self._parse_mapping(group, {"name": entry} | section, sections | {entry: None})
                return replace(spec.apply_section(section), sections=(*spec.sections, entry))
            is_selector = entry in self.catalog.list_names(
                "selector"
            ) and entry not in self.catalog.list_names(group)
            if group == "estimator" and is_selector:
                raise make_misplaced_selector_error(entry)
            settings = load_option(self.catalog, group, entry)
            spec = ComponentSpec(settings, inherited_keys=frozenset(settings))
        elif is_estimator_instance(entry):
            if id(entry) not in self._instances:
                self._instances[id(entry)] = get_instance_settings(entry)
            spec = ComponentSpec(self._instances[id(entry)])
        else:
            spec = ComponentSpec({"name": get_object_name(entry), "_target_": entry})
        return spec.apply_section(_get_section(group, spec.name, sections))

    def _parse_mapping(self, group: str, inline: Settings, sections: Settings) -> ComponentSpec:
        base = inline.pop("base", None if "_target_" in inline else inline.get("name"))
        if "name" in inline and base != inline["name"]:
            base = _get_section(group, inline["name"], sections).get("base", base)
        if base is not None:
            base_spec = self.parse_entry(group, base, sections)
        elif "_target_" in inline:
            target = inline["_target_"]
            base_spec = ComponentSpec(
                {"name": get_attribute_name(target) if isinstance(target, str) else get_object_name(target)}
            )
        else:
            raise InputError(f"each {group} needs a name, a base or a _target_, got {inline}")
        spec = base_spec.apply_inline_settings(inline)
        return spec.apply_section(_get_section(group, spec.name, sections))

    def iter_unused_setting_warnings(
        self, role: str, sections: Settings, specs: list[ComponentSpec]
    ) -> Iterator[str]:
        """Yield a warning for each setting under `role` that no method uses.

        Raise `InputError` instead if the setting would change a method that is not listed.
        """
        unused_names = []
        for name, section in sections.items():
            if any(name in spec.sections for spec in specs):
                used_keys = {
                    key for spec in specs for key, source in spec.section_by_key.items() if source == name
                }
                for key in [key for key in section or () if key not in {*used_keys, "name", "base"}]:
                    yield f"{role}.{name}.{key} is not used: every method based on {name} sets its own."
                continue
            file_settings = (
                load_option(self.catalog, role, name) if name in self.catalog.list_names(role) else {}
            )
            if not isinstance(section, dict) or file_settings | section != file_settings:
                names = ", ".join(str(spec.name) for spec in specs)
                raise InputError(f"{role}.{name} is set, but {role}s holds only: {names or 'none'}")
            unused_names += [name] if section else []
        if unused_names:
            suffix = f" and {len(unused_names) - 1} more" if len(unused_names) > 1 else ""
            first_key = f"{role}.{unused_names[0]}"
            yield f"The settings of {first_key}{suffix} are not used, since {role}s leaves it out."


def _get_section(group: str, name: Any, sections: Settings) -> Settings:
    section = sections.get(str(name)) or {}
    if not isinstance(section, dict):
        raise InputError(f"{group}.{name} must be a mapping of settings, got {section!r}")
    return section
