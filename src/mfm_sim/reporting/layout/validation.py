"""Validation of layouts against a study before it runs."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.config.catalog import Settings
from mfm_sim.exceptions import InputError
from mfm_sim.reporting.layout.labels import check_key, to_token
from mfm_sim.reporting.layout.selection import EXTREME_SELECTORS, list_allowed_values
from mfm_sim.reporting.layout.specs import Layout, Layouts, TableLayout
from mfm_sim.results.scenarios import MethodInScenario

ValuesByKey = dict[str, list[Any]]


def collect_available_values(
    runs: list[MethodInScenario], points: list[Settings], variants: Settings
) -> ValuesByKey:
    """Return the values that a filter may name for each key.

    They include the values of the grid points and variants that this command does not run.
    """
    valid_values: ValuesByKey = defaultdict(list, {axis: list(options) for axis, options in variants.items()})
    for run in runs:
        for key, value in run.settings.items():
            valid_values[key].append(value)
    for settings in [*points, *(variant for options in variants.values() for variant in options.values())]:
        for key, value in settings.items():
            if (key in valid_values or key.startswith(("dgp.", "noise."))) and not callable(value):
                valid_values[key].append(value)
    return {
        key: list({to_token(value): value for value in values}.values())
        for key, values in valid_values.items()
    }


def find_metric_references(layouts: Layouts) -> dict[str, str]:
    """Return each metric that the layouts use, with the first config key that names it."""
    config_keys: dict[str, str] = {}
    for table in layouts.tables:
        for metric in table.metrics:
            config_keys.setdefault(metric, f"tables.{table.name}.metrics")
        for metric in table.brackets:
            config_keys.setdefault(metric, f"tables.{table.name}.brackets")
    for figure in layouts.figures:
        for metric in figure.metrics:
            config_keys.setdefault(metric, f"figures.{figure.name}.metric{'' if figure.metric else 's'}")
    return config_keys


def collect_method_labels(runs: list[MethodInScenario]) -> dict[str, None]:
    """Return the labels that identify a single method within a scenario."""
    return dict.fromkeys(label for run in runs for label in run.aliases[:2])


def check_allowed_value(config_key: str, kind: str, value: str, allowed: Collection[str]) -> None:
    if value not in allowed:
        raise InputError(f"{config_key}: {make_unknown_value_error(kind, value, allowed)}")


def check_filter(config_key: str, conditions: Settings, valid_values: ValuesByKey) -> None:
    for key, requested in conditions.items():
        check_key(config_key, key, valid_values)
        if requested == []:
            raise InputError(f"{config_key}.{key} must list at least one value")
        if not (isinstance(requested, str) and requested in EXTREME_SELECTORS):
            for value in list_allowed_values(requested, valid_values[key]):
                check_allowed_value(
                    f"{config_key}.{key}", "value", to_token(value), list(map(to_token, valid_values[key]))
                )


def check_no_mean_filters(
    config_key: str,
    filters: Iterable[Settings],
    runs: list[MethodInScenario],
    metrics: Iterable[str],
    valid_values: ValuesByKey,
) -> None:
    """Check the filters of a `no_mean` key, which may name a method, a metric or any setting."""
    choices: ValuesByKey = valid_values | {
        "method": list(collect_method_labels(runs)),
        "metric": list(metrics),
    }
    for conditions in filters:
        check_filter(config_key, conditions, choices)


def _check_common_fields(
    config_key: str, layout: Layout, runs: list[MethodInScenario], valid_values: ValuesByKey
) -> None:
    labels = collect_method_labels(runs)
    for method in layout.methods:
        check_allowed_value(
            f"{config_key}.methods", "method", method, labels | dict.fromkeys(run.name for run in runs)
        )
    if layout.relative_to:
        check_allowed_value(f"{config_key}.relative_to", "method", layout.relative_to, labels)
    for key in layout.where.keys() & {"method", "metric"}:
        raise InputError(f"{config_key}.where takes keys of the config; set the layout's {key}s instead")
    check_filter(f"{config_key}.where", layout.where, valid_values)


def _list_assignable_keys(layout: Layout, valid_values: ValuesByKey) -> list[str]:
    return ["method", "metric", *(["test_level"] if layout.test_level else []), *valid_values]


def _check_table(table: TableLayout, runs: list[MethodInScenario], valid_values: ValuesByKey) -> None:
    config_key = f"tables.{table.name}"
    allowed = ["statistic", *_list_assignable_keys(table, valid_values)]
    if "frequencies" in table.cell:
        allowed.append("value")
    for field_name, keys in (("rows", table.rows), ("columns", table.columns)):
        for key in keys:
            check_key(f"{config_key}.{field_name}", key, allowed)
    _check_common_fields(config_key, table, runs, valid_values)
    for metric in table.best if isinstance(table.best, dict) else []:
        check_allowed_value(f"{config_key}.best", "metric", metric, table.metrics)
    check_no_mean_filters(f"{config_key}.no_mean", table.no_mean, runs, table.metrics, valid_values)


def _check_file_names(section: str, layouts: Iterable[Layout], reserved_names: Collection[str]) -> None:
    seen = set(reserved_names)
    for layout in layouts:
        name = layout.name.casefold()  # as some file systems do
        if name in seen or name.startswith(("leaderboard", "selector_leaderboard")):
            raise InputError(f"{section}.{layout.name}: the report has another file of that name; rename it")
        seen.add(name)


def check_layouts(
    layouts: Layouts, runs: list[MethodInScenario], valid_values: ValuesByKey, reserved_names: Collection[str]
) -> None:
    """Raise InputError if a layout does not match the study or uses one of the `reserved_names`."""
    _check_file_names("tables", layouts.tables, reserved_names)
    _check_file_names("figures", layouts.figures, reserved_names)
    for table in layouts.tables:
        _check_table(table, runs, valid_values)
    for figure in layouts.figures:
        config_key = f"figures.{figure.name}"
        for role, keys in (
            ("x", filter(None, [figure.x])),
            ("series", figure.series),
            ("panels", figure.panels),
        ):
            for key in keys:
                check_key(f"{config_key}.{role}", key, _list_assignable_keys(figure, valid_values))
        _check_common_fields(config_key, figure, runs, valid_values)
