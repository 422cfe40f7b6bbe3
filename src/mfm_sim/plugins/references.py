"""Parsing code references (file.py:Name, file.R:name, package.module.Name) and boolean literals.

The literals yes, no, on and off are strings in YAML 1.2, and become booleans where a boolean is expected.
"""

import os
import re
from typing import Any

BOOLEAN_LITERALS = {"yes": True, "on": True, "no": False, "off": False}


class BooleanLiteral(str):
    """An unquoted yes, no, on or off from a config file, which may be a string or a boolean."""


def parse_boolean(value: Any) -> Any:
    return BOOLEAN_LITERALS.get(value.lower(), value) if isinstance(value, str) else value


def resolve_boolean_literals(value: Any, as_text: bool) -> Any:
    """Convert each `BooleanLiteral` in `value` to a str if `as_text` is set, and otherwise to a bool."""
    if isinstance(value, BooleanLiteral):
        return str(value) if as_text else parse_boolean(value)
    if type(value) is dict:
        return {key: resolve_boolean_literals(item, as_text) for key, item in value.items()}
    return [resolve_boolean_literals(item, as_text) for item in value] if type(value) is list else value


def is_reference(name: str) -> bool:
    return ":" in name or "." in name


def split_target(target: str) -> tuple[str, str]:
    """Split a reference into its file or module, and the attribute name."""
    location, _, attribute = target.rpartition(":" if ":" in target else ".")
    return location, attribute


def get_attribute_name(reference: str) -> str:
    """Return the attribute name of a reference. An R name may contain dots."""
    return re.split(":" if re.search(r"\.[Rr]:", reference) else "[:.]", reference)[-1]


def resolve_relative_target(directory: str | None, target: Any) -> Any:
    """Resolve the file of `target` against `directory`, if it is there and not in the working directory."""
    if directory and isinstance(target, str):
        location, attribute = split_target(target)
        if not os.path.exists(location) and os.path.isfile(path := os.path.join(directory, location)):
            return f"{path}:{attribute}"
    return target
