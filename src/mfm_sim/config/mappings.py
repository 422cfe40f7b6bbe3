"""Operations on settings as nested mappings and as flat mappings with dotted keys."""

from collections.abc import Iterator, Mapping
from typing import Any

from mfm_sim.config.catalog import Settings
from mfm_sim.exceptions import InputError

MAX_GRID_POINTS = 100_000


def check_grid_size(point_count: int) -> None:
    if point_count > MAX_GRID_POINTS:
        raise InputError(f"a sweep and its grid must have at most {MAX_GRID_POINTS:,} points together")


def copy_containers(value: Any) -> Any:
    """Recursively copy mappings and sequences, without copying user-defined objects."""
    if isinstance(value, Mapping):
        return {key: copy_containers(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        check_grid_size(len(value) if isinstance(value, range) else 0)
        return [copy_containers(item) for item in value]
    return value.tolist() if type(value).__module__ == "numpy" and hasattr(value, "tolist") else value


def flatten_settings(settings: Mapping[str, Any], prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in settings.items():
        flat |= (
            flatten_settings(value, f"{prefix}{key}.")
            if isinstance(value, Mapping)
            else {f"{prefix}{key}": value}
        )
    return flat


def iter_leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and value of each leaf. An empty mapping is a leaf."""
    if isinstance(value, Mapping) and value:
        for subkey, item in value.items():
            yield from iter_leaves(f"{key}.{subkey}", item)
    else:
        yield key, value


def nest_under_key(key: str, value: Any) -> Any:
    """Nest `value` under a dotted key. An empty key returns `value` itself."""
    for part in reversed(key.split(".") if key else []):
        value = {part: value}
    return value


def merge_settings(first: Any, second: Any) -> Any:
    """Merge two mappings recursively. If either argument is not a mapping, return `second`."""
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return second
    return first | {key: merge_settings(first.get(key), value) for key, value in second.items()}


def override_settings(settings: Settings, changes: Settings) -> Settings:
    """Merge `changes` into `settings`. Unlike in `merge_settings`, an empty mapping replaces the value."""
    result = dict(settings)
    for key, value in changes.items():
        are_mappings = isinstance(result.get(key), dict) and isinstance(value, dict) and value
        result[key] = override_settings(result[key], value) if are_mappings else value
    return result
