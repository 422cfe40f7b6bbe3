"""Display names of keys, values, methods and metrics, and parsing of setting values from text."""

import contextlib
import json
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.config.catalog import GROUPS, ROLES
from mfm_sim.config.schema import Config
from mfm_sim.exceptions import InputError
from mfm_sim.planning.labels import find_varying_keys
from mfm_sim.plugins.component import SCALAR_TYPES, to_canonical_json
from mfm_sim.reporting.render.latex_text import to_tex
from mfm_sim.reporting.render.table import Cell
from mfm_sim.results.scenarios import MethodInScenario, find_varying_params_by_name
from mfm_sim.storage.manifest import MethodRecord

_NUMBER_PATTERN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
ORACLE_MARK = "*"
_LITERALS = {"": None, "null": None, "true": True, "false": False}


def collect_setting_keys(runs: Iterable[MethodInScenario]) -> list[str]:
    return list(dict.fromkeys(key for run in runs for key in run.settings))


def is_method_key(key: str) -> bool:
    return key.partition(".")[0] in ROLES and "." in key


def check_key(config_key: str, key: str, allowed: Collection[str]) -> None:
    if key in allowed:
        return
    # summary.csv has short names, such as p for dgp.p.
    if suggestions := [other for other in allowed if other.endswith(f".{key}")]:
        raise InputError(f"{config_key}: unknown key {key!r} (did you mean {suggestions[0]}?)")
    raise InputError(f"{config_key}: {make_unknown_value_error('key', key, allowed)}")


def parse_setting_value(text: str) -> Any:
    """Parse `text` as a number, a boolean, a list or None, or else return it unchanged."""
    if text.lower() in _LITERALS:
        return _LITERALS[text.lower()]
    if _NUMBER_PATTERN.fullmatch(text):
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    if text.startswith(("[", "(")):
        with contextlib.suppress(ValueError):
            return json.loads(text.replace("(", "[").replace(")", "]"))
    return text


def to_token(value: Any) -> str:
    """Return the canonical text by which setting values are compared.

    The values 1, 1.0 and "1" have the same token, but the name "1.10" differs from 1.1.
    """
    return _format_scalar_token(value) if isinstance(value, SCALAR_TYPES) else _format_token(value)


def _format_token(value: Any) -> str:
    if (
        isinstance(value, str)
        and _NUMBER_PATTERN.fullmatch(value)
        and str(parse_setting_value(value)) != value
    ):
        return value
    value = parse_setting_value(value) if isinstance(value, str) else value
    if value is None:
        return ""
    return value if isinstance(value, str) else to_canonical_json(value)


_format_scalar_token = lru_cache(maxsize=4096, typed=True)(_format_token)
_CONFIG_KEYS = {key.name for key in fields(Config)}


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_setting_key(key: str) -> bool:
    """Return whether `key` holds a setting. Other keys name a model, noise, variant, method or metric."""
    return "." in key or (key in _CONFIG_KEYS and key not in GROUPS)


def _format_value(value: Any) -> str:
    if value is None:
        return "–"  # A blank would be read as a repeat of the value above.
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_format_value, value))})"
    return value if isinstance(value, str) else to_token(value)


def _get_method_setting(method: MethodRecord, setting: str) -> Any:
    """Return a method's setting. For n_factors, return "true" if the label has n_factors=true."""
    uses_true_ranks = setting == "n_factors" and "n_factors=true" in method.label
    return "true" if uses_true_ranks else method.params.get(setting)


def join_cells(names: list[Cell], separator: str) -> Cell:
    tex = separator.join(map(to_tex, names)) if any(name.tex for name in names) else None
    return Cell(separator.join(name.text for name in names), tex)


def parse_display_name(config_key: str, key: str, value: Any) -> Cell:
    if isinstance(value, str) or is_number(value):
        return Cell(str(value))
    has_valid_keys = isinstance(value, Mapping) and value and set(value) <= {"text", "tex"}
    if not has_valid_keys or not all(isinstance(part, str) or is_number(part) for part in value.values()):
        raise InputError(f"{config_key} must be text, or {{text: ..., tex: ...}}; got {value!r}")
    text = str(value.get("text", re.sub(r"^(.*=|dgp\.|noise\.)", "", key)))
    return Cell(text, str(value["tex"]) if "tex" in value else None)


@dataclass(frozen=True)
class DisplayNames:
    """The display names that a config sets for a key, for a value, or for KEY=VALUE."""

    overrides: dict[str, Cell] = field(default_factory=dict)

    @classmethod
    def from_settings(cls, config_key: str, settings: Any) -> "DisplayNames":
        if not isinstance(settings, Mapping):
            raise InputError(f"{config_key} must map names to display names, got {settings!r}")
        entries = {str(key): value for key, value in settings.items() if value is not None}
        return cls(
            {key: parse_display_name(f"{config_key}.{key}", key, value) for key, value in entries.items()}
        )

    def __or__(self, other: "DisplayNames") -> "DisplayNames":
        return DisplayNames(self.overrides | other.overrides)

    def _format_method_version(
        self, method: MethodRecord, settings: list[str], has_display_name: bool = False
    ) -> Cell | None:
        """Name `method` with `settings`, or return None if no part of that has a display name."""
        method_name = self.format_value("method", method.name)
        has_display_name = has_display_name or method_name != Cell(method.name)
        texts, tex_parts = [], []
        for setting in settings:
            value, column = _get_method_setting(method, setting), f"{method.name}.{setting}"
            # The key has a different form in a config, a CSV file and a label.
            keys = [f"{method.role}.{column}", column, setting]
            name = next((self.overrides[key] for key in keys if key in self.overrides), None)
            value_name = next(filter(None, (self.find_value_name(key, value) for key in keys)), None)
            has_display_name |= bool(name or value_name)
            name = name or Cell(setting)
            texts.append(value_name.text if value_name else f"{name.text}={_format_value(value)}")
            tex_parts.append(
                to_tex(value_name) if value_name else f"{to_tex(name)}={to_tex(Cell(_format_value(value)))}"
            )
        text = f"{method_name.text}({', '.join(texts)})"
        tex = f"{to_tex(method_name)}({', '.join(tex_parts)})"
        return Cell(text, None if tex == to_tex(Cell(text)) else tex) if has_display_name and texts else None

    def add_version_names(self, methods: list[MethodRecord]) -> "DisplayNames":
        """Return a copy with names for labels such as pe(max_iter=1), built from the names of their parts."""
        swept, labels = find_varying_params_by_name(methods), {}
        for method in methods:
            dependent_keys = find_varying_keys(
                [other.params for other in methods if other.shown_as == method.shown_as]
            )
            displayed_keys = [key for key in swept[method.name] if key not in dependent_keys]
            for label, settings in ((method.label, swept[method.name]), (method.shown_as, displayed_keys)):
                if not self.find_value_name("method", label) and (
                    name := self._format_method_version(method, settings)
                ):
                    labels[f"method={label}"] = name
        return self | DisplayNames(labels)

    def mark_oracles(self, methods: Iterable[MethodRecord]) -> "DisplayNames":
        """Return a copy in which ORACLE_MARK follows the name of each oracle."""
        names = {
            f"method={label}": join_cells([self.format_value("method", label), Cell(ORACLE_MARK)], "")
            for method in methods
            if method.is_oracle
            for label in (method.label, method.shown_as, method.name)
        }
        return self | DisplayNames(names)

    def add_difference_names(self, methods: Mapping[str, MethodRecord]) -> "DisplayNames":
        """Return a copy that names `methods`, keyed by label, only by the settings in which they differ."""
        differing, labels = find_varying_params_by_name(list(methods.values())), {}
        for label, method in methods.items():
            if label == method.name or self.find_value_name("method", label):
                continue
            keys = {
                f"{method.role}.{method.name}.{key}": key
                for key in differing[method.name]
                if f"{key}=" in label
            }
            if len(differing) == 1 and keys:
                headings = [
                    self.format_heading(key, _get_method_setting(method, setting))
                    for key, setting in keys.items()
                ]
                name = join_cells(headings, ", ")
            else:
                version = self._format_method_version(method, list(keys.values()), has_display_name=True)
                name = version or self.format_value("method", method.name)
            labels[f"method={label}"] = name
        # Names collide if settings differ only as 1 and 1.0 do; the labels distinguish those.
        return self | DisplayNames(labels) if len(set(labels.values())) == len(labels) else self

    def format_key(self, key: str) -> Cell:
        return self.overrides.get(key, Cell("level" if key == "test_level" else key.rpartition(".")[2]))

    def format_value(self, key: str, value: Any) -> Cell:
        return self.find_value_name(key, value) or Cell(_format_value(value))

    def find_value_name(self, key: str, value: Any) -> Cell | None:
        """Return the display name that is set for `value`, or None."""
        candidates = [f"{key}={to_token(value)}", _format_value(value)]
        if is_number(value):  # The config may format the number differently, as in 0.50.
            candidates += [
                name
                for name in self.overrides
                if is_number(parse_setting_value(name)) and parse_setting_value(name) == value
            ]
        return next(
            (self.overrides[candidate] for candidate in candidates if candidate in self.overrides), None
        )

    def format_heading(self, key: str, value: Any) -> Cell:
        """Return the heading for `value`: a name such as t3 alone, or a setting with its key."""
        value_name, is_name = (
            self.format_value(key, value),
            isinstance(value, str) and not _is_setting_key(key) and not _NUMBER_PATTERN.fullmatch(value),
        )
        if value is None or is_name or key == "value" or self.find_value_name(key, value):
            return value_name
        name = self.format_key(key)
        return Cell(f"{name.text} = {value_name.text}", name.tex and f"{name.tex} = {to_tex(value_name)}")
