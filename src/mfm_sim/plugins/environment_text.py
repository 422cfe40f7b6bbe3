"""Settings whose text comes from an environment variable, and so may be secret."""

from collections.abc import Iterator
from typing import Any


class EnvironmentText(str):
    """A reference such as "${oc.env:TOKEN}", which replaces its value in labels, files and messages.

    The value is revealed only in the arguments of a call.
    """

    value: Any
    variables: dict[str, str]  # the environment variables that the value was resolved from


def find_environment_texts(settings: Any) -> Iterator[EnvironmentText]:
    if isinstance(settings, EnvironmentText):
        yield settings
    elif type(settings) in (dict, list):
        for item in settings.values() if isinstance(settings, dict) else settings:
            yield from find_environment_texts(item)


def reveal_environment_texts(settings: Any) -> Any:
    """Replace each `EnvironmentText` in the settings by its value."""
    if isinstance(settings, EnvironmentText):
        return settings.value
    if type(settings) is dict:
        return {key: reveal_environment_texts(item) for key, item in settings.items()}
    return list(map(reveal_environment_texts, settings)) if type(settings) is list else settings
