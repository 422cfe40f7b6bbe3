"""Parsing and validation of the `tables`, `figures` and `names` sections of a config."""

import itertools
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, TypeVar

from mfm_sim._validation import (
    make_unknown_value_error,
    validate_boolean,
    validate_choice,
    validate_integer,
    validate_number,
)
from mfm_sim.config.catalog import Settings
from mfm_sim.config.mappings import flatten_settings
from mfm_sim.exceptions import InputError
from mfm_sim.metrics.registry import Optimum, validate_optimum
from mfm_sim.metrics.statistics import parse_quantile_level
from mfm_sim.reporting.layout.labels import DisplayNames, is_number, parse_display_name
from mfm_sim.reporting.render.table import Cell
from mfm_sim.results.samples import RATIO_OF_MEANS

CELL_KINDS = (
    "mean",
    "mean_sd",
    "mean_se",
    "median",
    "sd",
    "rmse",
    "quartiles",
    "frequencies",
    RATIO_OF_MEANS,
)
FIGURE_KINDS = ("box", "line", "qq", "histogram")
_CUSTOM_FIGURE_FIELDS = {
    "draw",
    "metric",
    "metrics",
    "methods",
    "where",
    "relative_to",
    "test_level",
    "caption",
    "size",
}


@dataclass(frozen=True, kw_only=True)
class Layout:
    name: str
    methods: list[str] = field(default_factory=list)
    where: Settings = field(default_factory=dict)
    relative_to: str | None = None
    caption: Cell | None = None  # Its text is empty if only its TeX is given.
    test_level: float | list[float] | None = None
    names: DisplayNames = field(default_factory=DisplayNames)
    scenarios: Collection[int] | None = None  # Only a default layout is limited to some scenarios.


@dataclass(frozen=True, kw_only=True)
class TableLayout(Layout):
    rows: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    metrics: list[str] = field(default_factory=list)
    cell: list[str] = field(default_factory=lambda: ["mean_se"])
    brackets: list[str] = field(default_factory=list)
    digits: int | None = None
    scale: float = 1.0
    best: Optimum | dict[str, Optimum] = field(default_factory=dict)
    no_mean: list[Settings] = field(default_factory=list)
    title: str | None = None
    notes: list[Cell] = field(default_factory=list)
    bare: bool = False
    filed: list[str] = field(default_factory=list)  # metrics that appear only in the CSV file
    repeats: bool = False  # whether group keys are repeated in every row
    is_for_print: bool = True  # False for default tables, which keep their digits


@dataclass(frozen=True, kw_only=True)
class FigureLayout(Layout):
    kind: str = "box"
    metric: str = ""
    metrics: list[str] = field(default_factory=list)  # contains `metric` if that is set instead
    draw: str | None = None  # a reference to the user's own function
    x: str | None = None
    series: list[str] = field(default_factory=list)
    panels: list[str] = field(default_factory=list)
    limits: list[float] | None = None
    log: list[str] = field(default_factory=list)
    statistic: str = "mean"  # what a line shows
    standardize: bool = False
    bins: int | None = None
    normal: bool | None = None
    size: list[float] | None = None  # in inches
    ylabel: Cell | None = None
    most_panels: int = 36
    dpi: int = 300

    def __post_init__(self) -> None:
        if self.metric and not self.metrics:
            self.metrics.append(self.metric)


@dataclass(frozen=True)
class Layouts:
    tables: list[TableLayout]
    figures: list[FigureLayout]
    names: DisplayNames


def _parse_text(config_key: str, value: Any) -> str:
    if not (isinstance(value, str) or is_number(value)):
        raise InputError(f"{config_key} must be text, got {value!r}")
    return str(value)


def _parse_text_list(config_key: str, value: Any) -> list[str]:
    texts = [
        _parse_text(f"each of {config_key}", entry)
        for entry in (value if isinstance(value, list) else [value])
    ]
    if duplicates := [text for text in texts if texts.count(text) > 1]:
        raise InputError(f"{config_key} has {duplicates[0]} twice")
    return texts


def _parse_filter(config_key: str, value: Any) -> Settings:
    if not isinstance(value, Mapping):
        raise InputError(f"{config_key} must map keys to values, as in {{noise: [t3, t1]}}; got {value!r}")
    return flatten_settings(value)


def parse_filters(config_key: str, value: Any) -> list[Settings]:
    return [_parse_filter(config_key, entry) for entry in (value if isinstance(value, list) else [value])]


def _parse_best(config_key: str, value: Any) -> Optimum | dict[str, Optimum]:
    if isinstance(value, Mapping):
        return {
            str(metric): validate_optimum(f"{config_key}.{metric}", direction)
            for metric, direction in value.items()
        }
    return validate_optimum(config_key, value)


def _parse_cell_kinds(config_key: str, value: Any) -> list[str]:
    kinds = _parse_text_list(config_key, value) or [""]
    for kind in kinds:
        if kind not in CELL_KINDS and not parse_quantile_level(kind):
            raise make_unknown_value_error(config_key, kind, [*CELL_KINDS, "q25 or any qNN"])
    return kinds


def _parse_limits(config_key: str, value: Any) -> list[float]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{config_key} must be [lowest, highest], got {value!r}")
    low = validate_number(config_key, value[0])
    return [low, validate_number(f"the upper limit of {config_key}", value[1], low)]


def _parse_size(config_key: str, value: Any) -> list[float]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{config_key} must be [width, height] in inches, got {value!r}")
    return [
        validate_number(f"each of {config_key}, in inches,", length, 1, 30, brackets="[]") for length in value
    ]


def _parse_log_axes(config_key: str, value: Any) -> list[str]:
    return [validate_choice(config_key, axis, "xy") for axis in _parse_text_list(config_key, value)]


def _parse_notes(config_key: str, value: Any) -> list[Cell]:
    notes = (
        parse_display_name(f"each of {config_key}", "", note)
        for note in (value if isinstance(value, list) else [value])
    )
    return [Cell(note.text or note.tex or "", note.tex) for note in notes]


def _parse_test_levels(config_key: str, value: Any) -> float | list[float]:
    if not isinstance(value, list) or not value:
        return validate_number(config_key, value, 0, 1)
    return list(dict.fromkeys(validate_number(f"each of {config_key}", level, 0, 1) for level in value))


# The parser of each field that a config can set.
_FIELD_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(
        ("rows", "columns", "panels", "methods", "metrics", "brackets", "series"), _parse_text_list
    ),
    **dict.fromkeys(("relative_to", "metric", "x", "draw", "title"), _parse_text),
    **dict.fromkeys(("standardize", "normal", "bare"), validate_boolean),
    **dict.fromkeys(
        ("caption", "ylabel"), lambda config_key, value: parse_display_name(config_key, "", value)
    ),
    "notes": _parse_notes,
    "test_level": _parse_test_levels,
    "bins": partial(validate_integer, low=1, high=1000),
    "where": _parse_filter,
    "no_mean": parse_filters,
    "names": DisplayNames.from_settings,
    "cell": _parse_cell_kinds,
    "kind": partial(validate_choice, allowed=FIGURE_KINDS),
    "statistic": partial(validate_choice, allowed=("mean", "median")),
    "digits": partial(validate_integer, low=0, high=12),
    "scale": partial(validate_number, low=0),
    "best": _parse_best,
    "limits": _parse_limits,
    "log": _parse_log_axes,
    "size": _parse_size,
}

_LayoutT = TypeVar("_LayoutT", bound=Layout)


def _parse_layout(layout_class: type[_LayoutT], config_key: str, name: str, settings: Any) -> _LayoutT:
    if not re.fullmatch(r"\w[\w-]{0,99}", name):
        raise InputError(
            f"{config_key}: the name is used as a file name, so use only letters, digits, _ and -"
        )
    allowed = [spec_field.name for spec_field in fields(layout_class) if spec_field.name in _FIELD_PARSERS]
    if not isinstance(settings, Mapping):
        raise InputError(
            f"{config_key} must be a mapping with some of {', '.join(allowed)}; got {settings!r}"
        )
    values = {}
    for key, value in settings.items():
        if key not in allowed:
            raise InputError(f"{config_key}: {make_unknown_value_error('key', key, allowed)}")
        if value is not None:
            values[key] = _FIELD_PARSERS[key](f"{config_key}.{key}", value)
    return layout_class(name=name, **values)


def _parse_table(name: str, settings: Any) -> TableLayout:
    config_key = f"tables.{name}"
    table = _parse_layout(TableLayout, config_key, name, settings)
    if not table.metrics:
        raise InputError(f"{config_key}.metrics must name at least one metric, as in [row_distance]")
    if shared_keys := [key for key in table.rows if key in table.columns]:
        raise InputError(f"{config_key} has {shared_keys[0]} in both rows and columns")
    if table.brackets and {"mean_sd", "mean_se", "quartiles", "frequencies", RATIO_OF_MEANS} & set(
        table.cell
    ):
        raise InputError(
            f"{config_key}.brackets needs a cell without brackets of its own, such as mean or median"
        )
    if "frequencies" in table.cell and (table.relative_to or table.scale != 1 or len(table.cell) > 1):
        raise InputError(
            f"{config_key}: frequencies count untransformed values; remove relative_to, scale and other cells"
        )
    if RATIO_OF_MEANS in table.cell and not table.relative_to:
        raise InputError(f"{config_key}.cell={RATIO_OF_MEANS} needs relative_to, the method to divide by")
    return table


def _parse_figure(name: str, settings: Any) -> FigureLayout:
    config_key = f"figures.{name}"
    figure = _parse_layout(FigureLayout, config_key, name, settings)
    is_distribution_plot = figure.kind in ("qq", "histogram")
    provided_keys = {key for key, value in settings.items() if value is not None}
    if {"metric", "metrics"} <= provided_keys:
        raise InputError(f"{config_key} has both metric and metrics; keep one of the two")
    if figure.draw:
        if unused := sorted(provided_keys - _CUSTOM_FIGURE_FIELDS):
            raise InputError(f"{config_key}.{unused[0]} has no effect with draw; apply it in your function")
        return figure
    if not figure.metrics:
        raise InputError(f"{config_key}.metric must name a metric, such as row_distance")
    if figure.kind == "line" and (figure.x is None or (figure.x == "method" and not figure.series)):
        raise InputError(f"{config_key}.x must name the key along which the lines run, such as dgp.T")
    if is_distribution_plot and (figure.x or figure.log):
        raise InputError(
            f"{config_key}: a {figure.kind} figure takes neither x nor log; put keys in series or panels"
        )
    if figure.kind != "histogram" and (unused := sorted(provided_keys & {"bins", "normal"})):
        raise InputError(f"{config_key}.{unused[0]} is for the kind histogram, got kind={figure.kind}")
    if figure.kind != "line" and "statistic" in provided_keys:
        raise InputError(f"{config_key}.statistic is for the kind line, got kind={figure.kind}")
    if figure.standardize and not is_distribution_plot:
        raise InputError(
            f"{config_key}.standardize is for the kinds qq and histogram, got kind={figure.kind}"
        )
    if figure.kind == "box" and "x" in figure.log:
        raise InputError(
            f"{config_key}.log: the x axis of a box figure is categorical, so only y can have a log scale"
        )
    roles = {"x": [figure.x or ""], "series": figure.series, "panels": figure.panels}
    for first, second in itertools.combinations(roles, 2):
        if shared_keys := [key for key in roles[first] if key in roles[second]]:
            raise InputError(f"{config_key} has {shared_keys[0]} in both {first} and {second}")
    return figure


def _list_section_entries(settings: Mapping[str, Any], section: str) -> list[tuple[str, Any]]:
    """Return the (name, spec) pairs of `section`, skipping specs that are null."""
    return [(str(name), spec) for name, spec in settings.get(section, {}).items() if spec is not None]


def parse_layouts(settings: Mapping[str, Any]) -> Layouts:
    return Layouts(
        [_parse_table(*entry) for entry in _list_section_entries(settings, "tables")],
        [_parse_figure(*entry) for entry in _list_section_entries(settings, "figures")],
        DisplayNames.from_settings("names", settings.get("names", {})),
    )
