"""Parsing of `key=value` command-line overrides, and assignment of dotted keys in a config.

The grammar is Hydra's, except that numbers are parsed as in YAML files, ranges are exact, and paths are kept
verbatim. `compose.GroupOverrides` handles the keys of `dgp`, `noise` and `backend`.
"""

import contextlib
import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any, Optional, Union

from hydra.core.override_parser import overrides_parser
from hydra.core.override_parser.overrides_visitor import HydraOverrideVisitor
from hydra.core.override_parser.types import ChoiceSweep, Override, Quote, QuotedString
from hydra.errors import HydraException

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.config.catalog import Catalog, Settings
from mfm_sim.config.compose import SELECTABLE_GROUPS
from mfm_sim.config.defaults_list import make_hydra_key_error
from mfm_sim.config.hydra_internals import get_glob, list_sweep_values, parse_with_visitor
from mfm_sim.config.mappings import (
    MAX_GRID_POINTS,
    copy_containers,
    iter_leaves,
    merge_settings,
    nest_under_key,
)
from mfm_sim.config.yaml_io import NumericLiteral, coerce_scalars, make_numeric_literal, parse_yaml
from mfm_sim.exceptions import InputError

# These sections accept any key. It is validated later, against a signature.
_OPEN_SECTIONS = ("estimator", "selector", "grid", "data")
_LAYOUT_SECTIONS = ("tables", "figures", "names", "best")


def assign_key(config: Settings, key: str, value: Any) -> None:
    if isinstance(value, Mapping) and key != "grid" and value:
        for leaf_key, item in iter_leaves(key, value):
            assign_key(config, leaf_key, item)
        return
    if "." in key and key.partition(".")[0] in _LAYOUT_SECTIONS:
        _assign_layout_key(config, key, value)
        return
    *parents, last_part = key.split(".")
    node, is_open = config, bool(parents) and parents[0] in _OPEN_SECTIONS
    for depth, part in enumerate([*parents, last_part]):
        prefix = "".join(f"{parent}." for parent in parents[:depth])
        if not isinstance(node, dict):
            raise InputError(f"unknown key {key!r}: {prefix[:-1]} is a single setting")
        if part not in node and not is_open:
            raise make_unknown_value_error("key", prefix + part, [prefix + name for name in node])
        if depth < len(parents):
            if node.get(part) is None and is_open:
                node[part] = {}
            node = node[part]
    node[last_part] = copy_containers(value)


def _split_layout_key(key: str) -> list[str]:
    """Split the dotted key of a table or figure into path components.

    Filters and names contain config keys, whose dots are kept: tables.x.where.dgp.T has four components.
    """
    path = key.split(".", 1 if key.startswith(("names.", "best.")) else 3)
    name, _, part = path[-1].rpartition(".")
    if path[-2] == "names" and name and part in ("text", "tex"):
        return [*path[:-1], name, part]
    return path


def _assign_layout_key(config: Settings, key: str, value: Any) -> None:
    *parents, last_part = _split_layout_key(key)
    node = config
    for part in parents:
        previous_value = node.get(part)
        if not isinstance(previous_value, dict):
            node[part] = {"text": previous_value} if last_part == "tex" and previous_value is not None else {}
        node = node[part]
    node[last_part] = copy_containers(value)


_Number = Union[int, float]  # noqa: UP007 - Hydra checks arguments against this form only


def _escape_non_ascii(text: str) -> str:
    """Replace each non-ASCII character, such as a Greek letter, by a token that Hydra's grammar accepts."""
    return re.sub(r"[^\x00-\x7f]", lambda match: f"_unicode{ord(match[0]):06x}_", text)


def _unescape_non_ascii(text: str) -> str:
    return re.sub(r"_unicode([0-9a-f]{6})_", lambda match: chr(int(match[1], 16)), text)


class _OverrideVisitor(HydraOverrideVisitor):
    def visitPrimitive(self, ctx: Any) -> Any:
        value, text = super().visitPrimitive(ctx), ctx.getText().strip()
        if isinstance(value, QuotedString):
            return replace(value, text=_unescape_non_ascii(value.text))
        if re.fullmatch(r"[-+]?0\d+(\.\d*)?", text):  # Hydra would read a number with a leading zero as text.
            value = float(text) if "." in text else int(text)
        if isinstance(value, int | float) and not isinstance(value, bool):
            return make_numeric_literal(value, text)
        return _unescape_non_ascii(value) if isinstance(value, str) else value

    def visitDictKey(self, ctx: Any) -> Any:
        key = self.visitPrimitive(ctx)
        return str(key) if isinstance(key, NumericLiteral) else key


def _make_range_sweep(start: _Number, stop: Optional[_Number] = None, step: _Number = 1) -> ChoiceSweep:  # noqa: UP045
    """Compute a range in decimal arithmetic, so that three steps of 0.1 give exactly the literal 0.3."""
    bounds = (0, start, step) if stop is None else (start, stop, step)
    first, last, stride = (Decimal(repr(number)) for number in bounds)
    if not stride:
        raise ValueError("its step must not be 0")
    # One value over the limit is enough to fail the grid size check.
    length = min(math.ceil((last - first) / stride), MAX_GRID_POINTS + 1)
    number_type = int if all(isinstance(number, int) for number in bounds) else float
    return ChoiceSweep(list=[number_type(first + index * stride) for index in range(length)])


def parse_override(text: str) -> Override:
    functions = overrides_parser.create_functions()
    del functions.definitions["range"]
    functions.register("range", _make_range_sweep)
    override = parse_with_visitor(_escape_non_ascii(text), _OverrideVisitor(functions))
    return replace(override, key_or_group=_unescape_non_ascii(override.key_or_group), input_line=text)


_GRAMMAR_CHARACTERS = re.compile(r"""[,()\[\]{}='"\\]""")
_MAX_PATH_LENGTH = 4096


def quote_literal(text: str) -> str:
    """Quote `text` so that Hydra parses it literally."""
    return QuotedString(text, Quote.single).with_quotes()


def _is_existing_path(text: str) -> bool:
    """Return whether `text` is an existing file, a FILE:NAME reference, or a directory with a parent part.

    A bare directory name is excluded, since it may equal a sweep expression such as t3,t1.
    """
    is_file = os.path.isfile(text) or os.path.isfile(re.sub(r":[\w.]+$", "", text))
    return is_file or (bool(os.path.dirname(text)) and os.path.isdir(text))


def quote_existing_paths(value: str) -> str:
    """Quote each existing path, whether it is the whole value or an item of a list, a mapping or a sweep."""
    starts = [0, *(match.end() for match in re.finditer(r"[,\[{:]\s*", value))]
    ends = [len(value), *(match.start() for match in re.finditer(r"[,\]}]", value))]
    for start in starts:
        if value[:start].count("'") % 2 or value[:start].count('"') % 2:
            continue
        for end in sorted((end for end in ends if 0 < end - start < _MAX_PATH_LENGTH), reverse=True):
            if _GRAMMAR_CHARACTERS.search(path := value[start:end]) and _is_existing_path(path):
                return value[:start] + quote_literal(path) + quote_existing_paths(value[end:])
    return value


_UNSPLIT_KEYS = ("grid", "variants")  # Their nested keys may contain dots, so their mappings are not split.
_NETWORK_PATH = re.compile(r"\\\\[^\\]+\\")  # Hydra would read the two backslashes of \\server as one.


def _parse_argument(text: str, multirun: bool = False) -> Override:
    key, equals, value = text.partition("=")
    if equals and re.search(r"\.\d", key):  # Hydra's grammar has no key like estimator.2d2_pca.alpha
        return replace(_parse_argument(f"key={value}"), key_or_group=key.lstrip("+"))
    is_setting = bool(value and re.fullmatch(r"\+*[\w.]+", key))
    is_out = key.lstrip("+") == "out"
    if is_out:  # In res\${name}, OmegaConf would take the backslash for an escape.
        value = re.sub(r"(?<!\\)\\(?=\$\{)", "/", value)
    if is_setting and _NETWORK_PATH.match(value):
        return parse_override(f"{key}={quote_literal(value)}")
    with contextlib.suppress(HydraException):
        override = parse_override(key + equals + quote_existing_paths(value))
        may_be_swept = not is_out or (multirun and not re.search(r"[/\\\s]", value))
        if may_be_swept or not override.is_sweep_override():
            return override
    # Parsing failed. Keep plain text, or a path that does not exist yet, verbatim.
    is_path = is_out or re.match(r"[^\[{]*[/\\]", value)
    if is_setting and value[0] not in "'\"" and (is_path or not re.search(r"[\[\]{}(),]", value)):
        return parse_override(f"{key}={quote_literal(value)}")
    raise InputError(f'cannot read {text!r}: settings are written key=value, lists as "key=[a,b]"')


def _list_override_values(override: Override, multirun: bool, catalog: Catalog) -> list[Any]:
    key = override.key_or_group
    if override.is_delete():
        raise InputError(f"{override.input_line}: settings cannot be deleted; set {key}=null or =[] instead")
    if not override.is_sweep_override():
        return [override.value()]
    if not multirun:
        raise InputError(f'{key} has several values: add -m to sweep them, or write a list as "{key}=[a,b]"')
    if not override.is_discrete_sweep():
        raise InputError(f"{key} must be swept over a list or range(), not an interval")
    if (glob := get_glob(override)) is not None:
        if key not in SELECTABLE_GROUPS:
            raise InputError(
                f"glob() selects among the options of {', '.join(SELECTABLE_GROUPS)}, and {key} has none"
            )
        values = glob.filter(catalog.list_names(key))
    else:
        values = list_sweep_values(override)
    if not values:
        raise InputError(f"{override.input_line} sweeps no value")
    return values


def _split_mapping_override(key: str, values: list[Any]) -> dict[str, list[Any]]:
    """Split a mapping into dotted keys, so that two mappings for one key are merged."""
    is_mapping = len(values) == 1 and isinstance(values[0], dict) and key not in _UNSPLIT_KEYS
    return {name: [value] for name, value in iter_leaves(key, values[0])} if is_mapping else {key: values}


def parse_overrides(arguments: list[str], multirun: bool, catalog: Catalog) -> dict[str, list[Any]]:
    """Return the values of each key, with several if it is swept. A repeated key's last value wins."""
    axes: dict[str, list[Any]] = {}
    for override in (_parse_argument(argument, multirun) for argument in arguments):
        if re.match(r"hydra\b", override.key_or_group):
            raise make_hydra_key_error(str(override.input_line))
        values_by_key = _split_mapping_override(
            override.key_or_group, _list_override_values(override, multirun, catalog)
        )
        for key, values in values_by_key.items():
            axes[key] = _merge_repeated_key(key, axes[key], values) if key in axes else values
    return axes


def _merge_repeated_key(key: str, earlier: list[Any], later: list[Any]) -> list[Any]:
    are_mappings = [isinstance(value, dict) for value in [*earlier, *later]]
    if all(are_mappings):
        return [merge_settings(first, second) for first in earlier for second in later]
    if any(are_mappings) and key not in _UNSPLIT_KEYS:
        raise InputError(f"{key} is set twice, and one would be lost; sweep single keys, as {key}.KEY=1,2")
    return later


def parse_assignments(arguments: list[str]) -> Settings:
    """Parse the KEY=VALUE arguments of --set, with the values as YAML."""
    settings: Settings = {}
    for argument in arguments:
        key, equals, text = argument.partition("=")
        if not key or not equals:
            raise InputError(f"--set takes KEY=VALUE, got {argument}")
        settings = merge_settings(settings, nest_under_key(key, parse_yaml(text or "null", f"--set {key}")))
    return coerce_scalars(settings, is_component=True)
