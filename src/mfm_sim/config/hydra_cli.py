"""The flags that print a config without running it: --cfg job, and those that Hydra handles."""

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.config.catalog import CONF_DIRECTORY, ROLES, Catalog, Settings
from mfm_sim.config.compose import SELECTABLE_GROUPS
from mfm_sim.config.grid import collect_grid_keys, compose_jobs, compose_point
from mfm_sim.config.interpolation import Interpolator, merge_method_defaults
from mfm_sim.config.schema import Config
from mfm_sim.config.yaml_io import check_interpolation_size, coerce_scalars
from mfm_sim.exceptions import InputError
from mfm_sim.plugins.references import resolve_boolean_literals

EffectiveSettingsResolver = Callable[[Config, Catalog, Collection[str]], Settings]
"""A function that returns the settings that a config's components receive, given the grid's keys."""


@contextlib.contextmanager
def _convert_hydra_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        lines = [line for line in (str(error) or str(error.__cause__)).splitlines() if line.strip()]
        raise InputError(" ".join(lines[:2]).partition(" See http")[0]) from error


def format_job_configs(
    axes: dict[str, list[Any]],
    catalog: Catalog,
    package: str | None,
    resolve: bool,
    resolve_settings: EffectiveSettingsResolver,
) -> str:
    """Return a YAML document for each job of the sweep, with its grid not yet expanded."""
    documents, interpolator = [], Interpolator(catalog)
    for base, overrides in compose_jobs(axes, catalog):
        config, group_overrides = compose_point(base, {}, overrides, catalog)
        check_interpolation_size(config if resolve else {})
        job = replace(Config.from_settings(config), written=group_overrides)
        effective = resolve_settings(job, catalog, collect_grid_keys(base, catalog))
        config = merge_method_defaults(config, catalog)
        config |= effective | {role: config[role] | effective[role] for role in ROLES}
        del config["folder"]
        config = resolve_boolean_literals(coerce_scalars(config, config["variants"]), as_text=True)
        with _convert_hydra_errors():
            tree = OmegaConf.create(interpolator.resolve_tree(config) if resolve else config)
            is_root = package in (None, "_global_")
            node = tree if is_root else OmegaConf.select(tree, str(package), default=...)
            if node is ...:
                raise make_unknown_value_error("package", package, config)
            documents.append(OmegaConf.to_yaml(node) if OmegaConf.is_config(node) else f"{node}\n")
    return "---\n".join(documents)


@contextlib.contextmanager
def _create_options_directory(catalog: Catalog) -> Iterator[str]:
    """Yield a temporary directory that contains every option of the catalog, for Hydra to list."""
    files = {"config": (CONF_DIRECTORY / "config.yaml").read_text(encoding="utf-8")}
    for group in (*SELECTABLE_GROUPS, *ROLES):
        header = "# @package _global_\n" if group == "experiment" else ""
        for name in catalog.list_names(group):
            files[f"{group}/{name}"] = (
                "{}" if group in ROLES else header + catalog.read_option_text(group, name)
            )
    with TemporaryDirectory() as directory:
        for name, text in files.items():
            Path(directory, name).parent.mkdir(exist_ok=True)
            Path(directory, f"{name}.yaml").write_text(text, encoding="utf-8")
        yield directory


@contextlib.contextmanager
def _override_attribute(target: object, name: str, value: object) -> Iterator[None]:
    """Set an attribute inside the context, and restore or delete it on exit."""
    with contextlib.ExitStack() as stack:
        if hasattr(target, name):
            stack.callback(setattr, target, name, getattr(target, name))
        else:
            stack.callback(delattr, target, name)
        setattr(target, name, value)
        yield


@contextlib.contextmanager
def _override_environment_variable(name: str, value: str) -> Iterator[None]:
    previous_value = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        if previous_value is None:
            del os.environ[name]
        else:
            os.environ[name] = previous_value


def run_hydra_flags(arguments: list[str], catalog: Catalog) -> None:
    """Delegate --help, --info and --cfg hydra to Hydra."""
    with (
        _convert_hydra_errors(),
        _create_options_directory(catalog) as directory,
        # Hydra reads its arguments only from sys.argv.
        _override_attribute(sys, "argv", ["mfm-sim run", *arguments]),
        # Only this variable makes Hydra raise its errors. Without it, Hydra prints them and exits.
        _override_environment_variable("HYDRA_FULL_ERROR", "1"),
        # From Python 3.14 argparse rejects Hydra 1.3's lazy help text (facebookresearch/hydra#3121).
        # Hydra builds that parser itself, so the check can only be disabled on the class.
        _override_attribute(argparse.ArgumentParser, "_check_help", lambda *_: None),
    ):
        hydra.main(config_path=directory, config_name="config", version_base="1.3")(lambda _: None)()
