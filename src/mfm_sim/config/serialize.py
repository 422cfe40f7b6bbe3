"""Serialization of a study as one experiment file, with all overrides applied and its sweeps as a grid."""

import io
import itertools
import os
from collections.abc import Container, Iterator
from dataclasses import replace
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.representer import RepresenterError, SafeRepresenter

from mfm_sim.config.catalog import ROLES, Catalog, Settings, get_shipped_catalog
from mfm_sim.config.compose import compose_config
from mfm_sim.config.defaults_list import load_option
from mfm_sim.config.grid import collect_grid_keys, compose_point
from mfm_sim.config.interpolation import format_resolver_result, substitute_resolver_results
from mfm_sim.config.mappings import copy_containers, iter_leaves, override_settings
from mfm_sim.config.overrides import assign_key
from mfm_sim.config.schema import Config
from mfm_sim.config.yaml_io import NumericLiteral
from mfm_sim.plugins.references import BOOLEAN_LITERALS, BooleanLiteral

_DATA_GROUPS = ("dgp", "noise")
# These keys control where and how a command runs. They do not define the study.
_EXECUTION_KEYS = (
    "out",
    "n_jobs",
    "part",
    "backend",
    "recompute",
    "retry_failed",
    "dry_run",
    "folder",
    "experiment",
)


def _is_user_option(catalog: Catalog, group: str, name: Any) -> bool:
    """Return whether `name` refers to a file in --config-dir, which the study's recipient will not have."""
    return isinstance(name, str) and catalog.find_file(group, name) not in (
        None,
        get_shipped_catalog().find_file(group, name),
    )


def diff_settings(settings: Settings, defaults: Settings) -> Settings:
    """Return the settings of the study that differ from the defaults."""
    changed = {}
    for key, value in settings.items():
        if key not in _EXECUTION_KEYS and value != defaults.get(key, ...):
            if isinstance(value, dict) and isinstance(defaults.get(key), dict) and defaults[key]:
                value = {name: item for name, item in value.items() if item != defaults[key].get(name, ...)}
            changed[key] = value
    return changed


def _inline_metric_files(entry: Any, catalog: Catalog) -> Any:
    if isinstance(entry, list):
        return [_inline_metric_files(item, catalog) for item in entry]
    name = entry.get("base", entry.get("name")) if isinstance(entry, dict) else entry
    inline = {key: value for key, value in entry.items() if key != "base"} if isinstance(entry, dict) else {}
    has_user_base = _is_user_option(catalog, "metric", name) and "_target_" not in inline
    return load_option(catalog, "metric", name) | inline if has_user_base else entry


def _inline_method_files(settings: Settings, catalog: Catalog) -> Settings:
    """Copy each method's file from --config-dir into the section `estimator.NAME` or `selector.NAME`."""
    for role, quoted_name in list(catalog.option_cache):
        name = quoted_name.strip("'\"")
        if role in ROLES and _is_user_option(catalog, role, name):
            file_settings = load_option(catalog, role, name)
            for entry in settings[f"{role}s"] if isinstance(settings[f"{role}s"], list) else ():
                if isinstance(entry, dict) and entry.get("name") == name:  # a section would override it
                    file_settings = {key: value for key, value in file_settings.items() if key not in entry}
            file_settings.pop("name", None)
            settings[role][name] = override_settings(file_settings, settings[role].get(name, {}))
    return settings | {"metrics": _inline_metric_files(settings["metrics"], catalog)}


def _split_point_settings(
    config: Config, catalog: Catalog, swept_keys: set[str]
) -> tuple[Settings, Settings]:
    """Split one scenario's settings into top-level settings and dotted keys for the grid."""
    base, point, top_level = config.base, dict(config.point), Settings()
    settings = copy_containers({key: value for key, value in base.items() if key not in ("grid", "backend")})
    for key, value in config.pinned.items():
        group = key.partition(".")[0]
        if (
            key in swept_keys or group in swept_keys or key in base["variants"]
        ):  # only the grid overrides a variant
            point[key] = value
        elif key not in point and group not in (*_EXECUTION_KEYS, *_DATA_GROUPS, "grid"):
            assign_key(settings, key, value)
    for group in _DATA_GROUPS:
        top_level_overrides = {key: value for key, value in config.pinned.items() if key not in point}
        overrides = settings.pop(group).apply_dotted_keys(top_level_overrides, catalog, is_from_cli=True)
        if any(_is_user_option(catalog, group, name) for name in catalog.list_names(group)):
            is_user_choice = _is_user_option(catalog, group, config.written[group].choice)
            if is_user_choice or _is_user_option(catalog, group, overrides.choice):
                point = {key: value for key, value in point.items() if key.partition(".")[0] != group}
                top_level[group] = config.written[group].merge_with_defaults(catalog)
                continue
        top_level[group] = ({"name": overrides.choice} if overrides.is_chosen else {}) | overrides.settings
    settings["name"] = config.name
    top_level |= diff_settings(_inline_method_files(settings, catalog), compose_config(get_shipped_catalog()))
    point = {key: value for key, value in point.items() if key.partition(".")[0] not in _EXECUTION_KEYS}
    return {key: value for key, value in top_level.items() if value != {}}, point


def _deduplicate_rows(rows: list[Settings]) -> list[Settings]:
    return list({repr(row): row for row in rows}.values())


def _factorize_grid(points: list[Settings], keys: list[str]) -> Settings:
    """Express points with identical keys as a grid. Keys that are not fully crossed vary together."""

    def list_combinations(key_subset: list[str]) -> list[Settings]:
        return _deduplicate_rows([{key: point[key] for key in key_subset} for point in points])

    for split in range(1, len(keys)):
        outer, inner = list_combinations(keys[:split]), list_combinations(keys[split:])
        if len(outer) * len(inner) == len(points) and [a | b for a in outer for b in inner] == points:
            return _factorize_grid(outer, keys[:split]) | _factorize_grid(inner, keys[split:])
    rows = [point[keys[0]] if len(keys) == 1 else [point[key] for key in keys] for point in points]
    return {",".join(keys): rows}


def _build_grid(points: list[Settings]) -> Settings | list[Settings]:
    subgrids = []
    for keys, group in itertools.groupby(_deduplicate_rows(points), key=list):
        group_points = list(group)
        change_counts = {
            key: sum(a[key] != b[key] for a, b in itertools.pairwise(group_points)) for key in keys
        }
        subgrids.append(
            _factorize_grid(group_points, sorted(keys, key=change_counts.__getitem__)) if keys else {}
        )
    return subgrids[0] if len(subgrids) == 1 else subgrids


def _drop_group_keys(variants: Settings, groups: set[str]) -> Settings:
    return {
        axis: {
            name: {
                key: value for key, value in variant_settings.items() if key.partition(".")[0] not in groups
            }
            for name, variant_settings in options.items()
        }
        for axis, options in variants.items()
    }


def _iter_dotted_items(settings: Settings) -> Iterator[tuple[str, Any]]:
    return (leaf for key, value in settings.items() for leaf in iter_leaves(key, value))


def _find_resolver_settings(expressions: set[str], config: Config, catalog: Catalog) -> Settings:
    """Return the settings that contain one of the resolver `expressions`, with their values at this point."""
    settings, _ = compose_point(config.base, config.point, config.pinned, catalog)
    settings |= {"variants": {}, "grid": {}}
    return {
        key: substitute_resolver_results(value, config.answers)
        for key, value in _iter_dotted_items(settings)
        if key.partition(".")[0] not in _EXECUTION_KEYS
        and any(repr(expression) in repr(value) for expression in expressions)
    }


def build_experiment_settings(
    configs: list[Config], catalog: Catalog, public_references: Container[str] = ()
) -> Settings:
    """Return the settings of one experiment file that defines the same study as `configs`.

    Resolver results are written as literals, in the grid if they differ between points. Text that a component
    takes from an environment variable stays an interpolation, unless it is in `public_references`.
    """
    configs = [
        replace(config, answers=format_resolver_result(config.answers, public_references))
        for config in configs
    ]
    bases = {id(config.base): config.base for config in configs}
    keys_by_base = {base_id: collect_grid_keys(base, catalog) for base_id, base in bases.items()}
    parts = [_split_point_settings(config, catalog, keys_by_base[id(config.base)]) for config in configs]
    resolver_results = {
        expression: value for config in configs for expression, value in config.answers.items()
    }
    varying = {
        expression
        for config in configs
        for expression, value in config.answers.items()
        if value != resolver_results[expression]
    }
    for config, (_, point) in zip(configs, parts, strict=True) if varying else ():
        point |= _find_resolver_settings(varying, config, catalog)
    settings, variants = dict(parts[0][0]), Settings()
    for top_level, _ in parts:
        variants |= top_level.pop("variants", {})
    # Top-level settings that differ between points, as between two experiments, move into the grid.
    differing_keys = [
        key
        for key in dict.fromkeys(key for top_level, _ in parts for key in top_level)
        if key != "name" and any(top_level.get(key) != settings.get(key) for top_level, _ in parts)
    ]
    points = [
        dict(_iter_dotted_items({key: top_level[key] for key in differing_keys if key in top_level})) | point
        for top_level, point in parts
    ]
    inlined_groups = {
        group
        for group in _DATA_GROUPS
        if any(_is_user_option(catalog, group, config.written[group].choice) for config in configs)
    }
    settings = {key: value for key, value in settings.items() if key not in (*differing_keys, "variants")}
    sweeps = {"variants": _drop_group_keys(variants, inlined_groups), "grid": _build_grid(points)}
    settings = substitute_resolver_results(
        settings | {key: value for key, value in sweeps.items() if value}, resolver_results
    )
    trailing_keys = ["variants", "grid", "names", "tables", "figures", "published"]
    key_order = {key: index for index, key in enumerate(trailing_keys)}
    return dict(sorted(settings.items(), key=lambda item: (item[0] != "name", key_order.get(item[0], -1))))


class _TopLevelMapping(dict[str, Any]):
    """The top level of a file, which is written with one key on each line."""


class _Representer(SafeRepresenter):
    """A YAML representer whose output `yaml_io.parse_yaml` reads back with the original literals."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_data(self, data: Any) -> Any:
        if isinstance(data, _TopLevelMapping):
            return self.represent_mapping("tag:yaml.org,2002:map", data, flow_style=False)
        if isinstance(data, NumericLiteral):
            node = super().represent_data(int(str(data), 10) if str(data).isdecimal() else float(data))  # type: ignore[arg-type]
            node.value = str(data)
            return node
        if isinstance(data, str | os.PathLike):
            text = os.fspath(data)
            is_text = text.lower() in BOOLEAN_LITERALS and not isinstance(data, BooleanLiteral)
            return self.represent_scalar("tag:yaml.org,2002:str", str(text), style="'" if is_text else None)
        return super().represent_data(data)


def dump_yaml(settings: Settings) -> str | None:
    """Return the text of an experiment file, or None if the settings hold a Python object."""
    writer, stream = YAML(typ="safe", pure=True), io.StringIO()
    writer.Representer, writer.width, writer.sort_base_mapping_type_on_output = _Representer, 110, False  # type: ignore[assignment]
    writer.default_flow_style = None
    try:
        writer.dump(_TopLevelMapping(copy_containers(settings)), stream)
    except RepresenterError:
        return None
    return stream.getvalue()
