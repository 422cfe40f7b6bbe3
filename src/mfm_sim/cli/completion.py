"""Shell completion of commands, flags, config keys and names."""

import argparse
import glob
import os
import re
from collections.abc import Iterator

import argcomplete

from mfm_sim._validation import validate_choice
from mfm_sim.cli.parser import build_main_parser, build_run_parser
from mfm_sim.config.catalog import CONF_DIRECTORY, GROUPS, ROLES, Catalog
from mfm_sim.config.mappings import flatten_settings
from mfm_sim.config.yaml_io import read_yaml
from mfm_sim.exceptions import InputError

_UNINSTALL_COMMANDS = {
    "bash": "complete -r mfm-sim",
    "zsh": "compdef -d mfm-sim",
    "fish": "complete --erase --command mfm-sim",
    "powershell": "Register-ArgumentCompleter -Native -CommandName mfm-sim -ScriptBlock $null",
}
_GROUP_BY_KEY = {
    **{group: group for group in (*GROUPS, "experiment")},
    **{f"{group}s": group for group in (*ROLES, "metric")},
    **dict.fromkeys(("plugin", "baseline"), "estimator"),
}
_LIST_KEYS = ("estimators", "selectors", "metrics")
_METRIC_KEYS = ("leaderboard", "target_metric")


def format_completion_script(request: list[str]) -> str:
    """Return the shell code for `request`, which is [install=SHELL] or [uninstall=SHELL]."""
    action, _, shell = " ".join(request).partition("=")
    if action not in ("install", "uninstall"):
        raise InputError(
            f"-sc must be followed by install=SHELL or uninstall=SHELL, got {' '.join(request)!r}"
        )
    validate_choice("shell", shell, _UNINSTALL_COMMANDS)
    if action == "uninstall":
        return _UNINSTALL_COMMANDS[shell]
    return argcomplete.shellcode(["mfm-sim"], shell=shell)


def _iter_keys(catalog: Catalog, prefix: str, chosen: dict[str, str]) -> Iterator[str]:
    """Yield the top-level keys and, once `prefix` names a group, the keys inside that group."""
    config = read_yaml(CONF_DIRECTORY / "config.yaml")
    defaults = {group: name for entry in config.pop("defaults")[1:] for group, name in entry.items()}
    del config["hydra"]
    yield from (f"{key}=" for key in [*defaults, *flatten_settings(config), *config] if key not in ROLES)
    yield from (f"{group}." for group in (*GROUPS, *ROLES))
    group, separator, rest = prefix.partition(".")
    names = catalog.list_names(group) if separator else []
    if group in ROLES:
        yield from (f"{group}.{name}." for name in names)
        name = rest.partition(".")[0]
    else:
        name = chosen.get(group, defaults.get(group, ""))
    if name in names and group in (*GROUPS, *ROLES):
        section = f"{group}.{name}" if group in ROLES else group
        keys = flatten_settings(catalog.load_settings(group, name)).keys() - {"name", "_target_", "defaults"}
        yield from (f"{section}.{key}=" for key in keys)


def _list_values(catalog: Catalog, key: str, prefix: str) -> list[str]:
    """Return the names that `key` takes, and the files that start with `prefix` if it takes code."""
    if key in _METRIC_KEYS:
        from mfm_sim.metrics.registry import list_default_metrics  # loads NumPy

        return [name for names in list_default_metrics({2}).values() for name in names] + catalog.list_names(
            "metric"
        )
    suffixes = (".yaml", ".yml") if key == "experiment" else (".py", ".R")
    paths = [path for path in glob.glob(f"{glob.escape(prefix)}*") if prefix and key in _GROUP_BY_KEY]
    files = [
        f"{path}/" if os.path.isdir(path) else path
        for path in paths
        if os.path.isdir(path) or path.endswith(suffixes)
    ]
    return catalog.list_names(_GROUP_BY_KEY.get(key, "")) + files


def _complete_run_argument(prefix: str, parsed_args: argparse.Namespace, **_: object) -> list[str]:
    parser = build_run_parser()
    if prefix.startswith("-"):
        return re.findall(r"--[\w-]+", parser.format_usage())
    try:
        options, _unknown = parser.parse_known_intermixed_args(parsed_args.words or [], parsed_args)
        catalog = Catalog(options.config_dir)
        key, separator, values = prefix.partition("=")
        if not separator:
            chosen = dict(override.partition("=")[::2] for override in options.overrides)
            return sorted(
                {candidate for candidate in _iter_keys(catalog, prefix, chosen) if candidate != prefix}
            )
        last_value = values.rpartition(",")[2].lstrip("[")
        head = prefix.removesuffix(last_value) + "[" * (key in _LIST_KEYS and values == last_value)
        return [head + value for value in _list_values(catalog, key, last_value)]
    except InputError:  # A completion has nowhere to print an error.
        return []


def complete_command_line() -> None:
    """Print the completions that the shell requests through argcomplete's variables, and exit."""
    parser = build_main_parser(_complete_run_argument)
    argcomplete.autocomplete(parser, always_complete_options=False, append_space=False)
