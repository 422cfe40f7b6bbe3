"""Guards shared by all file formats: the size limit, and conversion of library errors to `InputError`."""

import contextlib
import warnings
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from mfm_sim.exceptions import InputError

MAX_BYTES = 500_000_000


def import_optional_module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"this format needs {name.partition('.')[0]}, which comes with the extra `formats`: run "
            "pip install '.[formats]' in the checkout"
        ) from None


def check_size(size: int, subject: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{subject} is over the limit of {MAX_BYTES / 1e6:g} MB; keep only the part you need"
        )


@contextlib.contextmanager
def wrap_parser_errors(format_name: str) -> Iterator[None]:
    """Convert to `InputError` whatever a library's parser raises on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # the panic of a Rust parser is not an Exception
        cause = str(error)[:100] or type(error).__name__
        raise InputError(f"cannot read it as {format_name} ({cause}); save or download it again") from error
