"""Formatting and printing messages."""

import sys
from collections.abc import Sequence


def pluralize(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def print_notice(message: str) -> None:
    """Print `message` to stderr. It is not a warning, which a warnings filter could turn into an error."""
    print(message, file=sys.stderr, flush=True)


def format_list(names: Sequence[str], max_items: int = sys.maxsize) -> str:
    """Format `names` as "a, b and c". Beyond `max_items`, replace the trailing names by their count."""
    parts = (
        [*names[: max_items - 1], f"{len(names) - max_items + 1:,} others"]
        if len(names) > max_items
        else list(names)
    )
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
