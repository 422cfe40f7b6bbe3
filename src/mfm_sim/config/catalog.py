"""Lookup of named options in shipped YAML files, the user's config directory and entry points."""

import json
import re
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.config.yaml_io import coerce_scalars, read_yaml
from mfm_sim.exceptions import InputError
from mfm_sim.plugins.references import get_attribute_name, is_reference

Settings = dict[str, Any]

GROUPS = ("dgp", "noise", "backend")
ROLES = ("estimator", "selector")

_PACKAGE_DIRECTORY = Path(__file__).resolve().parents[1]
# A wheel has conf/ and experiments/ inside the package; a checkout has them at the repository root.
_SHIPPED_DIRECTORY = (
    _PACKAGE_DIRECTORY / "_shipped"
    if (_PACKAGE_DIRECTORY / "_shipped").is_dir()
    else _PACKAGE_DIRECTORY.parents[1]
)
CONF_DIRECTORY = _SHIPPED_DIRECTORY / "conf"
EXPERIMENTS_DIRECTORY = _SHIPPED_DIRECTORY / "experiments"

ENTRY_POINT_GROUPS = {
    "dgp": "mfm_sim.models",
    "noise": "mfm_sim.noises",
    "estimator": "mfm_sim.estimators",
    "selector": "mfm_sim.selectors",
    "metric": "mfm_sim.metrics",
}


@dataclass(frozen=True)
class Catalog:
    """The named experiments, models, noises, methods and metrics that a command can use."""

    config_dir: Path | None = None

    def __post_init__(self) -> None:
        if self.config_dir is not None and not self.config_dir.is_dir():
            raise InputError(f"--config-dir must be a directory, got {self.config_dir}")

    @cached_property
    def _option_paths(self) -> dict[str, dict[str, Path]]:
        paths = {}
        for group in (*ENTRY_POINT_GROUPS, "backend", "experiment"):
            directories = [EXPERIMENTS_DIRECTORY if group == "experiment" else CONF_DIRECTORY / group]
            if self.config_dir:
                directories += [self.config_dir / f"{group}s", self.config_dir / group]
                if group == "experiment":
                    directories.append(self.config_dir)
            paths[group] = {
                path.stem: path for directory in directories for path in sorted(directory.glob("*.yaml"))
            }
        return paths

    @cached_property
    def _entry_points(self) -> dict[str, dict[str, str]]:
        installed = entry_points()
        return {
            group: {entry_point.name: entry_point.value for entry_point in installed.select(group=key)}
            for group, key in ENTRY_POINT_GROUPS.items()
        }

    @cached_property
    def option_cache(self) -> dict[tuple[str, str], Settings]:
        """The options that this command has loaded, keyed by group and `repr` of the name."""
        return {}

    def list_names(self, group: str) -> list[str]:
        return list(self._option_paths.get(group, {}) | self._entry_points.get(group, {}))

    def find_file(self, group: str, name: str) -> Path | None:
        """Return the file of a named option, if it has one. An experiment may also be named by its path."""
        if group == "experiment" and name.lower().endswith((".yaml", ".yml")):
            return Path(name).expanduser()
        return self._option_paths.get(group, {}).get(name)

    def load_settings(self, group: str, name: object) -> Settings:
        """Return the settings for an option name or a code reference."""
        if isinstance(name, str):
            if path := self.find_file(group, name):
                settings = {"name": path.stem} | read_yaml(path)
                # Which of an experiment's numeric literals are names is known only after composition.
                return settings if group == "experiment" else coerce_scalars(settings, is_component=True)
            if name in self._entry_points.get(group, {}):
                return {"name": name, "_target_": self._entry_points[group][name]}
            if group in ENTRY_POINT_GROUPS and is_reference(name):
                return {"name": get_attribute_name(name), "_target_": name}
        valid_names = self.list_names(group)
        if group in ENTRY_POINT_GROUPS:
            valid_names.append("FILE.py:NAME")
        elif group == "experiment":
            valid_names.append("FILE.yaml")
        raise make_unknown_value_error(group, name, valid_names)

    def read_option_text(self, group: str, name: str) -> str:
        """Return the YAML text of an option. For code without a file, generate a comment and a `_target_`."""
        if path := self.find_file(group, name):
            text = path.read_text(encoding="utf-8-sig", errors="replace")
            return re.sub(r"(?m)^# *@package\b.*\n", "", text)  # the directory determines the package
        target = self.load_settings(group, name)["_target_"]
        return f"# from {target}\n_target_: {json.dumps(target, ensure_ascii=False)}\n"

    def read_description(self, group: str, name: str) -> str:
        """Return the comment on the first line of an option's file."""
        first_line = self.read_option_text(group, name).partition("\n")[0]
        return first_line[1:].strip() if first_line.startswith("#") else ""


@cache
def get_shipped_catalog() -> Catalog:
    """Return one catalog of the shipped options, which do not change while the process runs."""
    return Catalog()
