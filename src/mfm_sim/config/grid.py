"""Expansion of sweeps, grids and variants into one config per point.

A variant is a named set of settings, such as a paper's "Setting Ia". Each variant axis acts as a config key.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from mfm_sim._text import print_notice
from mfm_sim._validation import make_unknown_value_error, validate_choice
from mfm_sim.config.catalog import GROUPS, Catalog, Settings, get_shipped_catalog
from mfm_sim.config.compose import GroupOverrides, compose_config
from mfm_sim.config.interpolation import Interpolator, collect_resolver_results
from mfm_sim.config.mappings import (
    MAX_GRID_POINTS,
    check_grid_size,
    copy_containers,
    flatten_settings,
    iter_leaves,
    merge_settings,
)
from mfm_sim.config.overrides import assign_key
from mfm_sim.config.schema import Config
from mfm_sim.config.yaml_io import coerce_scalars
from mfm_sim.exceptions import InputError

# The columns that the tables of a study already have.
_KEY_COLUMNS = {"p", "q", "T", "noise_scale", "model", "scenario", "method", "metric", "replication", "table"}
_RESERVED_AXIS_NAMES = {*_KEY_COLUMNS, "value", "n", "mean", "sd", "mcse", "median", "failures"}


def _validate_variants(variants: Any) -> dict[str, dict[str, Settings]]:
    """Validate `variants` and return their settings with dotted keys, by axis and name."""
    if not isinstance(variants, Mapping):
        raise InputError(f"variants must be a mapping of settings, got {variants!r}")
    for axis, options in variants.items():
        if not isinstance(options, Mapping) or not all(
            isinstance(settings, Mapping) for settings in options.values()
        ):
            raise InputError(
                f"variants.{axis} must map each name to its settings, as in small: {{dgp.p: 10}}"
            )
    return {
        str(axis): {
            str(name): flatten_settings(variant_settings) for name, variant_settings in options.items()
        }
        for axis, options in variants.items()
    }


def merge_variant_overrides(base: Settings, overrides: Settings) -> tuple[Settings, Settings]:
    """Move the `variants.AXIS.NAME.KEY` overrides into the config, and validate all variants."""
    variants = merge_settings(
        _validate_variants(base["variants"]), _validate_variants(overrides.get("variants") or {})
    )
    variant_overrides = {key: value for key, value in overrides.items() if key.startswith("variants.")}
    for key, value in variant_overrides.items():
        if key.count(".") < 3:
            raise InputError(f"{key} is incomplete: write variants.AXIS.NAME.KEY=VALUE")
        _, axis, name, setting = key.split(".", 3)
        variants.setdefault(axis, {}).setdefault(name, {})[setting] = value
    for axis in variants:
        if axis in base or axis in _RESERVED_AXIS_NAMES or "." in axis:
            raise InputError(
                f"variants.{axis} needs another name, with no dot, that no setting or column has"
            )
    other_overrides = {key: value for key, value in overrides.items() if key.partition(".")[0] != "variants"}
    return base | {"variants": variants}, other_overrides


def is_point_selected(point: Settings, overrides: Settings, variants: Settings) -> bool:
    """Return whether a grid point matches every variant that `overrides` names."""
    return all(
        str(point[axis]) == str(overrides[axis]) for axis in variants if axis in point and axis in overrides
    )


def select_variants(settings: Settings, variants: Settings) -> tuple[Settings, dict[str, str]]:
    """Return the merged settings of the variants that `settings` selects, and the name on each axis."""
    selected_names: dict[str, str] = {}
    variant_settings: Settings = {}
    for axis, options in variants.items():
        if axis in settings:
            selected_names[axis] = validate_choice(axis, str(settings[axis]), options)
            variant_settings |= options[selected_names[axis]]
    return variant_settings, selected_names


def check_variants_distinct(points: list[tuple[Settings, Settings, Settings]]) -> None:
    """Check that overrides do not make two variants identical.

    Each item of `points` is (variants, grid settings, command-line overrides).
    """
    first_seen: dict[str, tuple[str, Settings]] = {}
    notices = dict[str, None]()
    for variants, point, overrides in points:
        settings = point | overrides
        for axis in variants.keys() & settings.keys():
            name = str(settings[axis])
            variant_settings = variants[axis][name]
            effective_settings = sorted(
                (key, repr(value)) for key, value in (variant_settings | settings).items() if key != axis
            )
            first_name, first_settings = first_seen.setdefault(
                repr([axis, effective_settings]), (name, variant_settings)
            )
            differing_keys = [
                key
                for key in first_settings | variant_settings
                if first_settings.get(key) != variant_settings.get(key)
            ]
            if first_name == name or not differing_keys:
                continue
            prefix = (
                f"{axis}={first_name} and {axis}={name} differ only in {', '.join(differing_keys)}, which"
            )
            if not overrides.keys() & differing_keys:
                raise InputError(f"{prefix} the grid sets too; remove it from the grid or from the variants")
            notices[f"{prefix} is set for both, so they have the same data."] = None
    for notice in notices:
        print_notice(notice)


def _validate_study_kind(config: Settings) -> str:
    return validate_choice("study", config.get("study"), ["simulation", "validate", "fama_french"])


def _compose_defaults(kind: str) -> Settings:
    return compose_config(get_shipped_catalog(), None if kind == "simulation" else kind)


@cache
def _find_boolean_keys(kind: str) -> set[str]:
    return {
        key for key, default in flatten_settings(_compose_defaults(kind)).items() if isinstance(default, bool)
    }


def _check_keys(config: Settings) -> None:
    """Reject unknown top-level keys of an experiment file, and sections that are not mappings."""
    defaults = _compose_defaults(_validate_study_kind(config))
    for key, value in config.items():
        if key not in defaults:
            raise make_unknown_value_error("key", key, defaults)
        if isinstance(defaults[key], dict) and not isinstance(value, dict):
            raise InputError(f"{key} must be a mapping of settings, got {value!r}")


def iter_grid_points(grid: Any, catalog: Catalog, depth: int = 0) -> Iterator[Settings]:
    """Yield the points of a grid.

    A mapping is a Cartesian product, a list is a union, and a string names an experiment whose grid is used.
    """
    if isinstance(grid, str) and depth < 10:
        yield from iter_grid_points(compose_config(catalog, grid)["grid"], catalog, depth + 1)
    elif not grid:
        yield {}
    elif isinstance(grid, list):
        for subgrid in grid:
            yield from iter_grid_points(subgrid, catalog, depth + 1)
    elif isinstance(grid, Mapping):
        axes = [_expand_axis(key, values) for key, values in flatten_settings(grid).items()]
        check_grid_size(math.prod(map(len, axes)))
        for steps in itertools.product(*axes):
            yield {key: value for step in steps for key, value in step.items()}
    else:
        raise InputError(f"grid must map keys to lists of values, or name an experiment; got {grid!r}")


def _expand_axis(joined_keys: str, values: Any) -> list[Settings]:
    """Return the steps of one grid entry. Comma-separated keys vary together."""
    keys = [key.strip() for key in joined_keys.split(",")]
    values = values if isinstance(values, list) else [values]
    rows = [[value] for value in values] if len(keys) == 1 else values
    if not rows or any(not isinstance(row, list) or len(row) != len(keys) for row in rows):
        expected = "at least one value" if len(keys) == 1 else f"lists of {len(keys)} values"
        raise InputError(f"grid entry {joined_keys} must list {expected}, got {values!r}")
    return [dict(zip(keys, row, strict=True)) for row in rows]


def collect_grid_keys(base: Settings, catalog: Catalog) -> set[str]:
    """Return the keys that the grid sets, directly or through its variants."""
    keys = set()
    for point in itertools.islice(iter_grid_points(base["grid"], catalog), MAX_GRID_POINTS):
        settings = select_variants(point, base["variants"])[0] | point
        keys |= {leaf for key, value in settings.items() for leaf, _ in iter_leaves(key, value)}
    return keys


def _apply_grid_overrides(base: Settings, overrides: Settings) -> Settings:
    base = copy_containers(base)
    override_axes = flatten_settings(overrides["grid"]) if isinstance(overrides.get("grid"), Mapping) else {}
    for key, value in overrides.items():
        if key in override_axes or f"grid.{key}" in overrides:
            raise InputError(f"{key} is both set and in the grid; keep one of the two")
        if key.startswith("grid.") and isinstance(base["grid"], dict):
            base["grid"] = flatten_settings(base["grid"]) | {
                key.removeprefix("grid."): copy_containers(value)
            }
        elif key.partition(".")[0] == "grid":
            assign_key(base, key, value)
    return base


def compose_point(
    base: Settings, point: Settings, overrides: Settings, catalog: Catalog
) -> tuple[Settings, dict[str, GroupOverrides]]:
    """Return the config at a grid point, and the `GroupOverrides` of `dgp`, `noise` and `backend`.

    In increasing order of precedence: files, variants, the grid, and `overrides` (from the command line or
    `run_study`).
    """
    variants = base["variants"]
    variant_settings, selected_names = select_variants(point | overrides, variants)
    config = copy_containers(base | {"grid": None, "variants": {}})
    group_overrides: dict[str, GroupOverrides] = {group: base[group] for group in GROUPS}
    if "experiment" in variant_settings | point:
        raise InputError("a grid or a variant cannot choose the experiment; sweep it with -m experiment=A,B")
    for layer in (variant_settings, point, overrides):
        for group in GROUPS:
            group_overrides[group] = group_overrides[group].apply_dotted_keys(
                layer, catalog, is_from_cli=layer is overrides
            )
        for key, value in layer.items():
            if key not in variants and key.partition(".")[0] not in ("experiment", "grid", *GROUPS):
                assign_key(config, key, value)
    config |= {group: group_overrides[group].merge_with_defaults(catalog) for group in GROUPS}
    for key, section in base.items():
        if key != "grid" and isinstance(section, dict) and not isinstance(config[key], dict):
            message = f"{key} is a group of settings: write {key}.KEY=VALUE"
            if f"{key}s" in base:
                message += f", or '{key}s=[a,b]' to choose methods"
            raise InputError(message)
    config = coerce_scalars(config, variants, _find_boolean_keys(_validate_study_kind(config)))
    config |= {"grid": base["grid"], "variants": variants}
    return config | ({"chosen": selected_names} if selected_names else {}), group_overrides


def compose_jobs(axes: Mapping[str, list[Any]], catalog: Catalog) -> Iterator[tuple[Settings, Settings]]:
    """Yield the composed config and its overrides for each combination of swept values.

    Each experiment is composed once, and the overrides are applied to copies. This keeps a sweep of hundreds
    of jobs fast, and gives the overrides precedence over the experiment's grid.
    """
    check_grid_size(math.prod(map(len, axes.values())))
    bases: dict[str | None, Settings] = {}
    for values in itertools.product(*axes.values()):
        overrides = dict(zip(axes, values, strict=True))
        experiment = None if overrides.get("experiment") is None else str(overrides["experiment"])
        if experiment not in bases:
            bases[experiment] = compose_config(catalog, experiment)
            _check_keys(bases[experiment])
        base, overrides = merge_variant_overrides(bases[experiment], overrides)
        yield _apply_grid_overrides(base, overrides), overrides


def expand_configs(axes: Mapping[str, list[Any]], catalog: Catalog) -> list[Config]:
    """Return one config for each point of the sweep and of its grid."""
    points = (
        (base, point, overrides)
        for base, overrides in compose_jobs(axes, catalog)
        for point in iter_grid_points(base["grid"], catalog)
        if is_point_selected(point, overrides, base["variants"])
    )
    selected_points = list(itertools.islice(points, MAX_GRID_POINTS + 1))
    check_grid_size(len(selected_points))
    if not selected_points:
        arguments = " ".join(
            f"{key}={value}" for key, values in axes.items() for value in values if key != "out"
        )
        raise InputError(f"the grid has no scenario with the variants in {arguments}")
    swept_keys = [key for key, values in axes.items() if len(values) > 1]
    configs = []
    sweeps: dict[int, Settings] = {}  # shared by the points of a job, since a grid may be long
    interpolator = Interpolator(catalog)
    for base, point, overrides in selected_points:
        if id(base) not in sweeps:
            sweeps[id(base)] = coerce_scalars(
                {"grid": base["grid"], "variants": base["variants"]}, base["variants"]
            )
        settings, group_overrides = compose_point(base, point, overrides, catalog)
        resolved = interpolator.resolve_config(settings)
        config = Config.from_settings(resolved)
        if resolved is not settings:
            config = replace(config, answers=collect_resolver_results(settings, resolved))
        point_settings = point | {key: overrides[key] for key in [*point, *swept_keys] if key in overrides}
        configs.append(
            replace(
                config,
                point=point_settings,
                written=group_overrides,
                base=base,
                pinned=overrides,
                **sweeps[id(base)],
            )
        )
    check_variants_distinct(
        [(base["variants"], point, overrides) for base, point, overrides in selected_points]
    )
    return configs
