"""Removing secrets and this machine's paths from the texts of an outcome, before it is stored."""

import os
import re
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mfm_sim.plugins.component import Component
from mfm_sim.plugins.environment_text import find_environment_texts
from mfm_sim.plugins.input_files import InputFiles
from mfm_sim.storage.outcome import Outcome

_TEXT_FIELDS = ("warning", "error", "traceback", "undefined", "left_out", "more_warnings", "model_warnings")
_MIN_SUBSTRING_LENGTH = 6  # A shorter secret is replaced only as a whole word.
_PATH_START = r"(?<![\w.:/\\~-])"
_PATH_END = r"(?![\w-]|\.\w)"
# A worker on another machine has its own libraries, so these are recognised by the name of their directory.
_INSTALLED_LIBRARY = re.compile(
    rf"""(?:(?<=File ")[^"\n]*|{_PATH_START}(?:[A-Za-z]:)?(?:[/\\][^\s"']*)?)"""
    r"[/\\](?:site|dist)-packages[/\\]+"
)


def _list_representations(text: str) -> set[str]:
    """Return the forms in which `text` may appear in a message: verbatim, escaped, or on one line."""
    return {text, repr(text)[1:-1], " ".join(text.split())} - {""}


def _iter_strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _iter_strings(item)


def _collect_secrets(components: Iterable[Component]) -> dict[str, str]:
    """Return the reference that replaces each secret text."""
    secrets: dict[str, str] = {}
    for component in components:
        for reference in find_environment_texts(component.params):
            if not isinstance(reference.value, str):  # a decoded list or mapping
                secrets |= dict.fromkeys(_iter_strings(reference.value), str(reference))
        variables = (component.bundle.variables if component.bundle else {}) | component.variables
        secrets |= {value: f"${{oc.env:{name}}}" for name, value in variables.items() if value}
    return secrets


def _collect_directories(components: Iterable[Component]) -> dict[str, str]:
    """Return the relative path that replaces each directory. Later entries take precedence."""
    project, directories = Path.cwd(), {Path.home(): "~"}
    bundles = [component.bundle for component in components if component.bundle]
    for source in (source for bundle in bundles for source in bundle.sources.values()):
        if not Path(source.path).is_relative_to(project):
            directories[Path(source.path).parent] = "."
    directories |= {Path(sysconfig.get_path("stdlib")): ".", Path(__file__).parents[1]: "mfm_sim"}
    directories |= {directory: os.path.relpath(directory) for directory in [project, *project.parents]}
    return {
        text: replacement
        for directory, replacement in directories.items()
        if directory.is_absolute() and directory.name
        for path in (directory, directory.resolve())
        for text in (*_list_representations(str(path)), path.as_posix())
    }


def _join_alternatives(texts: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)"


class Redactor:
    def __init__(self, components: Iterable[Component]) -> None:
        components = list(components)
        self._references = _collect_secrets(components)
        self._secrets = {
            text: reference
            for secret, reference in self._references.items()
            for text in _list_representations(secret)
        }
        long_secrets = [secret for secret in self._secrets if len(secret) >= _MIN_SUBSTRING_LENGTH]
        self._secret_pattern = re.compile(
            rf"{_join_alternatives(long_secrets)}|(?<!\w)(?:{_join_alternatives(self._secrets)})(?!\w)"
        )
        self._directories = _collect_directories(components)
        self._directory_pattern = re.compile(
            rf"{_PATH_START}({_join_alternatives(self._directories)}){_PATH_END}([/\\]*)"
        )

    def _replace_directory(self, match: re.Match[str]) -> str:
        replacement, separator = self._directories[match[1]], match[2]
        return "" if replacement == "." and separator else replacement + separator

    def _mask_truncated_secret(self, text: str) -> str:
        """Mask a partial secret at the end of `text`, since long messages are truncated."""
        for secret, reference in self._secrets.items():
            for length in range(len(secret) - 1, _MIN_SUBSTRING_LENGTH - 1, -1):
                if text.endswith(secret[:length]):
                    return text[:-length] + reference
        return text

    def _redact(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._redact(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(self._redact, value))
        text = self._secret_pattern.sub(lambda match: self._secrets[match[0]], value)
        text = _INSTALLED_LIBRARY.sub("", self._mask_truncated_secret(text))
        return self._directory_pattern.sub(self._replace_directory, text)

    def _mask_path(self, path: str) -> str:
        """Mask the secrets in `path`, if the masking is reversible."""
        masked = self._secret_pattern.sub(lambda match: self._secrets[match[0]], path)
        return masked if self._unmask_path(masked) == path else path

    def _unmask_path(self, path: str) -> str:
        for secret, reference in self._references.items():
            path = path.replace(reference, secret)
        return path

    def redact_outcome(self, outcome: Outcome) -> Outcome:
        fields = {name: self._redact(text) for name in _TEXT_FIELDS if (text := getattr(outcome, name))}
        if outcome.input_files and self._secrets:
            fields["input_files"] = {
                base: {self._mask_path(path): digest for path, digest in files.items()}
                for base, files in outcome.input_files.items()
            }
        return outcome._replace(**fields) if fields else outcome

    def unmask_input_files(self, input_files: InputFiles) -> InputFiles:
        return {
            base: {self._unmask_path(path): digest for path, digest in files.items()}
            for base, files in input_files.items()
        }
