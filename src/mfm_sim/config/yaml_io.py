"""YAML 1.2 parsing of settings: 020 is twenty, and 10:12 and `no` are strings.

The expansion of aliases and ${...} interpolations is limited, and checked before they are resolved. Numeric
literals keep their source text until it is known whether they are names, since 1.10 and 1.1 are different
names.
"""

import copy
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode

from mfm_sim.exceptions import InputError
from mfm_sim.plugins.references import BOOLEAN_LITERALS, BooleanLiteral, parse_boolean

MAX_EXPANSION_CHARACTERS = 500_000  # characters
_INTERPOLATION = re.compile(r"\$\{\s*(?:[\w.]+:)?\.*([^${},\s]+)")


def _check_expansion_limit(source_name: str, cause: str, character_count: float) -> None:
    if character_count > MAX_EXPANSION_CHARACTERS:
        raise InputError(
            f"{source_name}: {cause} may add at most {MAX_EXPANSION_CHARACTERS:,} characters to a config"
        )


def _iter_leaf_strings(value: Any, path: str = ".") -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping | list):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _iter_leaf_strings(item, f"{path}{key}.")
    else:
        yield path, value if isinstance(value, str) else "0"


def check_interpolation_size(config: Mapping[str, Any]) -> None:
    """Reject a config whose interpolations would add more than `MAX_EXPANSION_CHARACTERS`.

    An interpolation is counted with every key that it could match, so relative ones need no special case.
    """
    texts, sizes = dict(_iter_leaf_strings(config)), dict[str, int]()

    def count_added_characters(path: str) -> int:
        return sum(
            compute_target_size(re.sub(r"\[(\w+)\]", r".\1", target))
            for target in _INTERPOLATION.findall(texts[path])
        )

    def compute_target_size(target: str) -> int:
        if target not in sizes:
            sizes[target] = 0  # a cycle is reported when it is resolved
            paths = [path for path in texts if f".{target}." in path]
            sizes[target] = sum(len(texts[path]) + 1 + count_added_characters(path) for path in paths)
        return sizes[target]

    total = 0
    try:
        for path in texts:
            total += count_added_characters(path)
            _check_expansion_limit(path.strip("."), "references", total)
    except RecursionError:
        raise InputError(f"{path.strip('.')}: its references are nested too deeply") from None


# Names and paths, which stay strings even if they parse as numbers, as 2024_01 does.
_STRING_KEY_PATTERN = r"(.*\.)?name|out|data\.(portfolios|factors|file)|(dgp|published)\.file"
_DISPLAY_NAME_PATTERN = r"((tables|figures)\.[^.]+\.)?names\..*"
_FILTER_KEY_PATTERN = r"(?:grid|.*\.where|.*\.no_mean)\.(.*)"
# These contain component settings, where the signature determines whether `no` is a boolean.
_COMPONENT_SECTIONS = (
    "dgp",
    "noise",
    "estimator",
    "selector",
    "estimators",
    "selectors",
    "plugin",
    "metrics",
    "grid",
    "variants",
)


class NumericLiteral:
    source_text: str

    def __str__(self) -> str:
        return self.source_text


class _IntLiteral(NumericLiteral, int): ...


class _FloatLiteral(NumericLiteral, float): ...


def make_numeric_literal(number: float, source_text: str) -> Any:
    if str(number) == source_text:
        return number
    literal = _IntLiteral(number) if isinstance(number, int) else _FloatLiteral(number)
    literal.source_text = source_text
    return literal


def map_leaves(value: Any, function: Callable[[str, Any], Any], key: str = "") -> Any:
    """Apply `function` to each leaf's dotted key and value. List items have the key of their list."""
    if isinstance(value, Mapping):
        return {name: map_leaves(item, function, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
    return (
        [map_leaves(item, function, key) for item in value]
        if isinstance(value, list)
        else function(key, value)
    )


def _is_name_key(key: str, axes: Collection[str]) -> bool:
    filter_match = re.fullmatch(_FILTER_KEY_PATTERN, key)
    return bool(
        re.fullmatch(f"{_STRING_KEY_PATTERN}|{_DISPLAY_NAME_PATTERN}", key)
        or (filter_match and filter_match[1] in axes)
    )


def coerce_scalars(
    settings: Any, axes: Collection[str] = (), boolean_keys: Collection[str] = (), is_component: bool = False
) -> Any:
    """Convert numeric literals to strings if they are names, and otherwise to plain numbers.

    `axes` are the variant axes, and `boolean_keys` the keys whose values are true or false.
    """

    def coerce_scalar(key: str, value: Any) -> Any:
        if key in boolean_keys:
            return parse_boolean(value)
        if not isinstance(value, BooleanLiteral | int | float) or isinstance(value, bool):
            return value
        if _is_name_key(key, axes):
            return str(value)
        if isinstance(value, BooleanLiteral):
            return (
                value
                if is_component or key.partition(".")[0] in _COMPONENT_SECTIONS
                else parse_boolean(value)
            )
        if isinstance(value, NumericLiteral):
            return int(value) if isinstance(value, int) else float(value)
        return value

    return map_leaves(settings, coerce_scalar)


_TAG_PREFIX = "tag:yaml.org,2002:"


class _Constructor(SafeConstructor):
    def construct_number(self, node: ScalarNode) -> Any:
        construct = self.construct_yaml_int if node.tag == f"{_TAG_PREFIX}int" else self.construct_yaml_float
        return make_numeric_literal(construct(node), node.value)

    def construct_string(self, node: ScalarNode) -> str:
        return (
            BooleanLiteral(node.value)
            if not node.style and node.value.lower() in BOOLEAN_LITERALS
            else node.value
        )

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        """Parse a key as a number only if it round-trips, so that 1.1 and 1.10 are distinct keys."""
        for index, (key, value) in enumerate(node.value):
            is_plain = isinstance(key, ScalarNode) and key.tag != f"{_TAG_PREFIX}merge"
            if is_plain and type(self.construct_object(key)) not in (int, float):
                string_node = ScalarNode(
                    f"{_TAG_PREFIX}str", key.value, key.start_mark, key.end_mark, style='"'
                )
                node.value[index] = string_node, value
        return super().construct_mapping(node, deep)


for _kind in ("int", "float"):
    _Constructor.add_constructor(_TAG_PREFIX + _kind, _Constructor.construct_number)
for _kind in ("str", "timestamp", "value"):
    _Constructor.add_constructor(_TAG_PREFIX + _kind, _Constructor.construct_string)


def _compute_expanded_size(node: Node, sizes: dict[int, float]) -> float:
    if id(node) not in sizes:
        sizes[id(node)] = float("inf")  # read back only if the node contains itself
        if isinstance(node, ScalarNode):
            sizes[id(node)] = len(node.value) + 1
        else:
            children = node.value
            if isinstance(node, MappingNode):
                children = [child for pair in node.value for child in pair]
            sizes[id(node)] = 1 + sum(_compute_expanded_size(child, sizes) for child in children)
    return sizes[id(node)]


@cache
def _parse_yaml_cached(text: str, source_name: str) -> Any:
    reader = YAML(typ="safe", pure=True)
    reader.Constructor = _Constructor
    if (root := reader.compose(text)) is None:
        return {}
    _check_expansion_limit(source_name, "aliases", _compute_expanded_size(root, {}) - len(text))
    return reader.constructor.construct_document(root)


def parse_yaml(text: str, source_name: str) -> Any:
    try:
        return copy.deepcopy(_parse_yaml_cached(text, source_name))
    except InputError:
        raise
    except Exception as error:  # The parser raises many exception types, including built-in ones.
        cause = str(error).partition("To suppress")[0].replace('in "<unicode string>", ', "")
        raise InputError(f"cannot read {source_name}: {' '.join(cause.split())}") from error


def read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from error


def read_yaml(path: Path) -> dict[str, Any]:
    """Read the settings of a YAML file. Numeric literals keep their source text."""
    content = parse_yaml(read_text(path), str(path))
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold `key: value` settings")
    return content
