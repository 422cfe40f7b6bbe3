"""Resolution of settings into validated scenarios, methods and metrics."""

import difflib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from mfm_sim._text import print_notice
from mfm_sim._utils import make_relative_path
from mfm_sim._validation import validate_choice, validate_integer, validate_list
from mfm_sim.adapters.parameters import validate_noise
from mfm_sim.config.catalog import Catalog, Settings
from mfm_sim.config.compose import NOISE_FAMILIES
from mfm_sim.config.defaults_list import load_option
from mfm_sim.config.schema import Config
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators.rank_selection import R_MAX
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.loader import load_component, select_object_params
from mfm_sim.metrics.registry import get_metric
from mfm_sim.planning.dimensions import build_sized_scenario, iter_overridden_size_warnings
from mfm_sim.planning.method_specs import (
    ComponentSpec,
    ComponentSpecParser,
    DataSpec,
    can_receive_extras,
    check_centering_window,
    validate_method,
)
from mfm_sim.planning.observed_data import CALIBRATED_TARGET, HELD_OUT_TARGET, FileScenarioBuilder
from mfm_sim.planning.study import Method, Role, Scenario
from mfm_sim.plugins.component import Component, to_canonical_json
from mfm_sim.plugins.environment_text import find_environment_texts, reveal_environment_texts
from mfm_sim.plugins.fingerprint import hash_parts
from mfm_sim.plugins.references import resolve_boolean_literals, resolve_relative_target
from mfm_sim.plugins.signatures import UnknownSettingError, validate_params

BuildResult = TypeVar("BuildResult")


class Resolver:
    """Builds a study's components. Each user file is read once, so the study sees one version of it."""

    def __init__(self, catalog: Catalog, experiment_directory: str | None = None) -> None:
        """Code that is not in the working directory is searched for in `experiment_directory`."""
        self.catalog, self.experiment_directory = catalog, experiment_directory
        self._component_cache: dict[Any, Component] = {}
        self._source_directories: dict[str, str] = {}  # the first directory seen for each digest
        self._revealed_references: set[str] = set()
        self._secret_references: set[str] = set()
        self.spec_parser = ComponentSpecParser(catalog)
        self.warnings: dict[str, None] = {}
        """A message for each explicit setting that no component uses."""
        self.file_scenarios = FileScenarioBuilder(self.resolve_estimator)
        self._method_cache: dict[tuple[Any, ...], Method] = {}

    def locate_component(self, config_key: str, settings: Settings) -> Component:
        if "_target_" not in settings:
            raise InputError(f"{config_key} needs a _target_, such as my_method.py:MyMethod")
        target = resolve_relative_target(self.experiment_directory, settings["_target_"])
        params = {key: value for key, value in settings.items() if key not in ("name", "_target_")}
        objects = select_object_params(params)
        key = (
            target if isinstance(target, str) else id(target),
            *((name, id(value)) for name, value in objects.items()),
        )
        if key not in self._component_cache:
            self._component_cache[key] = self._tag_if_copy(
                load_component(str(settings["name"]), target, objects)
            )
        located = self._component_cache[key]
        if located.is_builtin:
            params = self._reveal_environment(params)
        else:
            self._secret_references.update(find_environment_texts(params))
        return replace(located, name=str(settings["name"]), params=params | located.params)

    def _reveal_environment(self, settings: Any) -> Any:
        self._revealed_references.update(find_environment_texts(settings))
        return reveal_environment_texts(settings)

    @property
    def public_references(self) -> set[str]:
        """The references to environment variables that only built-in code has received."""
        return self._revealed_references - self._secret_references

    def _tag_if_copy(self, component: Component) -> Component:
        """Give a copy of code that uses `__file__` its own cache key, since its sibling files may differ."""
        bundle = component.bundle
        if not (bundle and bundle.source_directory):
            return component
        directory = self._source_directories.setdefault(bundle.digest, bundle.source_directory)
        if directory == bundle.source_directory:
            return component
        tag = make_relative_path(bundle.source_directory, directory)
        return replace(component, bundle=replace(bundle, location_tag=hash_parts([tag])[:16]))

    def _add_warnings(self, *messages: str) -> None:
        self.warnings |= dict.fromkeys(messages)

    def print_warnings(self) -> None:
        for message in self.warnings:
            print_notice(f"Warning: {message}")

    def build_with_accepted_keys(
        self, config_key: str, spec: ComponentSpec, build: Callable[[Settings], BuildResult]
    ) -> BuildResult:
        """Call `build` on `spec.settings`, dropping with a warning each rejected key in `warn_only_keys`."""
        settings = dict(spec.settings)
        while True:
            try:
                return build(settings)
            except UnknownSettingError as error:
                key = error.key if error.key in settings else error.key.partition(".")[0]
                if key not in spec.warn_only_keys or key not in settings:
                    raise
                del settings[key]
                close_matches = difflib.get_close_matches(error.key, error.valid_names, n=1, cutoff=0.75)
                hint = f" Did you mean {close_matches[0]}?" if close_matches else ""
                self._add_warnings(
                    f"{config_key}.{error.key} is not used by {spec.name}, which has no such setting.{hint}"
                )

    def build_group_spec(self, config: Config, group: str) -> ComponentSpec:
        """Return the `ComponentSpec` of the model or the noise."""
        overrides = config.written[group]
        self._add_warnings(*overrides.warnings)
        return ComponentSpec(getattr(config, group), warn_only_keys=overrides.superseded_keys)

    def _resolve_noise(self, settings: Settings) -> Component:
        noise = validate_params("noise", "noise", self.locate_component("noise", settings))
        if noise.name in NOISE_FAMILIES:  # a name such as t3 would mislead if df is overridden
            is_changed = settings.get("df") != load_option(self.catalog, "noise", noise.name).get("df")
            return replace(noise, name=NOISE_FAMILIES[noise.name]) if is_changed else noise
        return noise

    def _build_simulated_scenario(
        self, noise: Component, seed: int, time_limit: float | None, settings: Settings
    ) -> Scenario:
        model = self.locate_component("dgp", settings)
        if model.is_r:
            if noise.identity != "Gaussian{}":
                raise InputError(
                    f"{model.name} is written in R and draws its own noise, so noise cannot be set"
                )
            noise = replace(noise, name="own")
        tail_index = validate_noise(noise)
        return replace(build_sized_scenario(model, noise, seed, time_limit), tail_index=tail_index)

    def _build_observed_scenario(self, seed: int, settings: Settings) -> Scenario:
        # A mapping may define a user's method, which reveals its own settings if it is built in.
        settings = {
            key: value if isinstance(value, dict) else self._reveal_environment(value)
            for key, value in settings.items()
        }
        return self.file_scenarios.build_scenario(resolve_boolean_literals(settings, as_text=False), seed)

    def _warn_group_unused(self, config: Config, group: str, reason: str) -> None:
        self._add_warnings(
            *(f"{key} is not used, since {reason}." for key in config.written[group].list_explicit_keys())
        )

    def resolve_scenario(self, config: Config) -> Scenario:
        seed = validate_integer("seed", config.seed, 0)
        center = validate_choice("center", config.center or "none", ["none", "mean", "median"])
        target = config.dgp.get("_target_")
        if target == HELD_OUT_TARGET:
            scenario = self._build_observed_scenario(seed, config.dgp)
            for group in ("dgp", "noise"):
                self._warn_group_unused(config, group, "a validation takes its data from data.file")
        elif target == CALIBRATED_TARGET:
            model = self.build_group_spec(config, "dgp")
            scenario = self.build_with_accepted_keys(
                "dgp", model, partial(self._build_observed_scenario, seed)
            )
            self._warn_group_unused(config, "noise", f"{model.name} resamples the residuals of its file")
        else:
            noise = self.build_with_accepted_keys(
                "noise", self.build_group_spec(config, "noise"), self._resolve_noise
            )
            model = self.build_group_spec(config, "dgp")
            build = partial(self._build_simulated_scenario, noise, seed, config.time_limit)
            scenario = self.build_with_accepted_keys("dgp", model, build)
            explicit_settings = {key: config.dgp[key] for key in config.written["dgp"].settings}
            self._add_warnings(*iter_overridden_size_warnings(explicit_settings, scenario))
        return replace(scenario, center=center, common_draws=config.common_draws)

    def resolve_methods(
        self,
        config: Config,
        shape: tuple[int, ...],
        n_factors: Ranks,
        extras: Callable[[], Collection[str] | None] = tuple,
    ) -> list[Method]:
        """Return the validated methods of one config. `extras` returns the names of the model's extras."""
        data_spec = DataSpec(shape, n_factors, config.r_max, extras)
        entries = validate_list("estimators", config.estimators) + validate_list("plugin", config.plugin)
        estimators = [self.spec_parser.parse_entry("estimator", entry, config.estimator) for entry in entries]
        self._add_warnings(
            *self.spec_parser.iter_unused_setting_warnings("estimator", config.estimator, estimators)
        )
        rank_selectors = [self._find_rank_selector(estimator, config) for estimator in estimators]
        entries = validate_list("selectors", config.selectors)
        selectors = [self.spec_parser.parse_entry("selector", entry, config.selector) for entry in entries]
        self._add_warnings(
            *self.spec_parser.iter_unused_setting_warnings(
                "selector", config.selector, [*selectors, *filter(None, rank_selectors)]
            )
        )
        methods = [
            self._resolve_with_selector(*pair, data_spec)
            for pair in zip(estimators, rank_selectors, strict=True)
        ]
        for method in methods if config.center not in (None, "none") else ():
            check_centering_window(method.component)
        methods += [self._resolve_method("selector", selector, data_spec) for selector in selectors]
        if not methods:
            raise InputError("estimators and selectors are both empty; name at least one method")
        return methods

    def _find_rank_selector(self, estimator: ComponentSpec, config: Config) -> ComponentSpec | None:
        """Return the selector that an estimator's `n_factors` names, if it names one."""
        name = estimator.settings.get("n_factors")
        if not isinstance(name, str) or name == "auto":
            return None
        entries = [
            entry
            for entry in validate_list("selectors", config.selectors)
            if not isinstance(entry, str) or ":" in entry
        ]
        for selector in (
            self.spec_parser.parse_entry("selector", entry, config.selector) for entry in entries
        ):
            if selector.name == name:
                return selector
        try:
            return self.spec_parser.parse_entry("selector", name, config.selector)
        except InputError as error:
            config_key = f"estimator.{estimator.name}.n_factors"
            raise InputError(f"{config_key} must be numbers, auto or a selector: {error}") from None

    def _resolve_with_selector(
        self, estimator: ComponentSpec, selector_spec: ComponentSpec | None, data_spec: DataSpec
    ) -> Method:
        if selector_spec is None:
            return self._resolve_method("estimator", estimator, data_spec)
        selector = self._resolve_method(
            "selector", selector_spec, data_spec._replace(r_max=data_spec.selector_r_max)
        ).component
        # Estimators whose selectors differ in their settings must differ in `n_factors`.
        name, selector_names = selector_spec.name, self.catalog.list_names("selector")
        defaults = selector.interface.defaults | (
            load_option(self.catalog, "selector", name) if name in selector_names else {}
        )
        has_default_limit = data_spec.r_max == R_MAX and "r_max" not in selector_spec.settings
        defaults |= {"r_max": selector.params["r_max"] if has_default_limit else R_MAX, "random_state": None}
        changes = {key: value for key, value in selector.params.items() if value != defaults.get(key)}
        settings = ", ".join(f"{key}={to_canonical_json(value)}" for key, value in sorted(changes.items()))
        estimator_spec = estimator.apply_inline_settings(
            {"n_factors": f"{name}({settings})" if changes else name}
        )
        return replace(self._resolve_method("estimator", estimator_spec, data_spec), rank_selector=selector)

    def resolve_estimator(
        self, entry: Any, overrides: Mapping[str, Any], shape: tuple[int, ...], n_factors: Ranks
    ) -> Component:
        """Return an estimator for observed data, for which `n_factors=auto` is equivalent to no setting."""
        settings = self.spec_parser.parse_entry("estimator", entry, {}).settings | dict(overrides)
        if isinstance(keyword := settings.get("n_factors"), str):
            validate_choice("word for n_factors", keyword, ["auto", "cv"])
            settings["n_factors"] = None if keyword == "auto" else keyword
        if self.locate_component("estimator", settings).traits.sees_only_past:
            raise InputError(
                f"{settings['name']} monitors for a break and returns no loadings; on your own data, call "
                "mfm_sim.monitor in Python"
            )
        return self._resolve_method(
            "estimator", ComponentSpec(settings), DataSpec(shape, n_factors)
        ).component

    def _resolve_method(self, role: Role, spec: ComponentSpec, data_spec: DataSpec) -> Method:
        config_key = f"{role}.{spec.name}"
        located = self.locate_component(config_key, spec.settings)
        key = role, located.name, located.target, located.digest, repr(located.params), repr(data_spec[:3])
        method = self._method_cache.get(key)
        if method is None or can_receive_extras(method.component):  # The extras may differ between scenarios.
            component = validate_method(role, config_key, located, data_spec)
            method = self._method_cache[key] = Method(role, component, component.name)
        return method

    def resolve_metrics(self, config: Config, default_role: Role) -> tuple[Component, ...]:
        """Return the metrics that need a separate call. One without a role applies to `default_role`."""
        metrics: dict[str, Component] = {}
        for entry in validate_list("metrics", config.metrics):
            is_configured = not isinstance(entry, str) or entry in self.catalog.list_names("metric")
            if not is_configured and get_metric(entry).is_builtin:
                continue
            settings = self.spec_parser.parse_entry("metric", entry, {}).settings
            name, config_key = settings["name"], f"metric.{settings['name']}"
            if name in metrics or get_metric(name).is_reserved:
                raise InputError(f"metrics already has one called {name}; give yours another name")
            metric = validate_params("metric", config_key, self.locate_component(config_key, settings))
            for role in metric.interface.applies_to:
                validate_choice(f"role in {name}.applies_to", role, ["estimator", "selector"])
            needs_default_role = (
                not metric.interface.applies_to and not metric.is_builtin and default_role == "selector"
            )
            metrics[name] = metric.with_roles([default_role]) if needs_default_role else metric
        return tuple(metrics.values())
