"""Resolution of the `defaults` lists through which one config file extends others.

Hydra determines the included files, their order and their packages. This module reads their settings.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mfm_sim._text import print_notice
from mfm_sim.config.catalog import CONF_DIRECTORY, ENTRY_POINT_GROUPS, GROUPS, Catalog, Settings
from mfm_sim.config.hydra_internals import resolve_defaults_list
from mfm_sim.config.mappings import copy_containers, merge_settings, nest_under_key
from mfm_sim.config.yaml_io import coerce_scalars, map_leaves, read_text, read_yaml
from mfm_sim.exceptions import InputError

_ROOT_CONFIG, _SELECTED_OPTION, _GLOBAL_PACKAGE = "config", "_chosen_", "_global_"
_OPTION_GROUPS = (*ENTRY_POINT_GROUPS, *GROUPS)


def make_hydra_key_error(config_key: str) -> InputError:
    return InputError(
        f"{config_key} does not apply: Hydra only composes the config here, and its sweepers, launchers, "
        "logs and job directories are not used. Use n_jobs or backend=dask for workers, grid or -m to sweep, "
        "out for the output directory, and --cfg job to see the config"
    )


def _read_package_directive(path: Path) -> str | None:
    """Return the package in a file's `# @package` directive, or None if it has no directive."""
    match = re.search(r"(?m)^# *@package\b(.*)", read_text(path))
    return match and match[1].partition("#")[0].strip()


def _check_package(path: Path, group: str) -> None:
    """Reject a `# @package` directive that names a package other than the one that the file configures."""
    valid_packages = [_GLOBAL_PACKAGE]
    if group != "experiment":
        valid_packages = [group, "_group_"]
        if group not in GROUPS:
            valid_packages += [f"{group}.{path.stem}", "_group_._name_"]
    package = _read_package_directive(path)
    if package is not None and package.removeprefix(f"{_GLOBAL_PACKAGE}.") not in valid_packages:
        content = "a whole study" if group == "experiment" else f"one {group} alone"
        raise InputError(
            f"{path}: `# @package {package}` cannot be honoured, since this file holds the settings of "
            f"{content}; remove the line, and write the settings as those of {content}"
        )


class Layer(NamedTuple):
    """One of the files from which a config is composed."""

    package: str  # the key under which `settings` are merged; empty for the config root
    settings: Settings
    option: tuple[str, str] | None = None  # its group and name, if the catalog lists it
    declared_package: str | None = None  # from the file's `# @package` directive


class _CatalogConfigSource(ConfigSource):
    """A Hydra config source that locates extended files and exposes only their `defaults` lists."""

    def __init__(self, catalog: Catalog, group: str, name: str | None) -> None:
        super().__init__("mfm-sim", f"{self.scheme()}://")
        self.catalog, self.group, self.name = catalog, group, name
        self.file = catalog.find_file(group, name) if name else None
        self._layers: dict[str, Layer | None] = {}

    @staticmethod
    def scheme() -> str:
        return "mfm"

    def _load_root_layer(self) -> Layer:
        selection = {self.group: _SELECTED_OPTION if self.name else None}
        if self.group != "experiment":
            return Layer("", {"defaults": [selection]})
        settings = read_yaml(CONF_DIRECTORY / "config.yaml")
        del settings["hydra"]
        defaults = [selection if entry == {"experiment": None} else entry for entry in settings["defaults"]]
        return Layer("", settings | {"defaults": defaults})

    def _is_other_file(self, path: Path | None) -> bool:
        return path is not None and path.is_file() and not (self.file and path.samefile(self.file))

    def _find_sibling_file(self, name: str) -> Path | None:
        """Find the file `name` in the directory of an experiment that was specified by path."""
        if self.file is None or self.name in self.catalog.list_names("experiment"):
            return None
        paths = (self.file.parent / f"{name}{suffix}" for suffix in (".yaml", ".yml"))
        return next(filter(self._is_other_file, paths), None)

    def _load_layer(self, config_path: str) -> Layer | None:
        stem = re.sub(r"\.ya?ml$", "", config_path)
        group, _, name = stem.partition("/")
        if config_path == _ROOT_CONFIG:
            return self._load_root_layer()
        if name == _SELECTED_OPTION and self.file:
            return _read_file_layer(self.file, _GLOBAL_PACKAGE if group == "experiment" else None)
        catalog = self.catalog
        if (
            self.file and catalog.find_file(group, name) == self.file
        ):  # it extends the shipped file it shadows
            catalog = Catalog()
        if group in _OPTION_GROUPS and name in catalog.list_names(group):
            if self.group == "experiment":  # an option's `defaults` are resolved when it is loaded
                return Layer("", {}, (group, name))
            if path := catalog.find_file(group, name):
                _check_package(path, group)
            return Layer("", catalog.load_settings(group, name))
        if group == "experiment" and (path := catalog.find_file(group, name)):
            if sibling_path := self._find_sibling_file(name):
                print_notice(
                    f"{self.file} extends {sibling_path}, in its own directory, "
                    f"and not the experiment {name}."
                )
            return _read_file_layer(
                sibling_path or path, _read_package_directive(sibling_path or path) or _GLOBAL_PACKAGE
            )
        if catalog.config_dir and (other_path := catalog.config_dir / f"{stem}.yaml").is_file():
            return _read_file_layer(other_path, _read_package_directive(other_path))
        if group == "experiment" and (path := self._find_sibling_file(name)):
            return _read_file_layer(path, _read_package_directive(path) or _GLOBAL_PACKAGE)
        return None

    def get_layer(self, config_path: str) -> Layer | None:
        if config_path not in self._layers:
            self._layers[config_path] = self._load_layer(config_path)
        return self._layers[config_path]

    def load_config(self, config_path: str) -> ConfigResult:
        layer = self.get_layer(config_path)
        assert layer is not None
        defaults = map_leaves(layer.settings.get("defaults", []), lambda _, entry: entry and str(entry))
        config = OmegaConf.create({"defaults": defaults})
        return ConfigResult(self.provider, self.path, config, {"package": layer.declared_package})

    def is_config(self, config_path: str) -> bool:
        return self.get_layer(config_path) is not None

    def is_group(self, config_path: str) -> bool:
        directory = self.catalog.config_dir
        is_directory = directory is not None and (directory / config_path).is_dir()
        return is_directory or config_path in (*_OPTION_GROUPS, "experiment")

    def available(self) -> bool:
        return True

    def list(self, config_path: str, results_filter: Any) -> list[str]:
        return self.catalog.list_names(config_path)


def _read_file_layer(path: Path, declared_package: str | None) -> Layer:
    settings = read_yaml(path)
    if not settings:
        raise InputError(f"{path} holds no settings; save the file, or leave it out to run the default study")
    if "hydra" in settings:
        keys: list[str] = []
        map_leaves(settings["hydra"], lambda key, _: keys.append(key), "hydra")
        raise make_hydra_key_error(next(iter(keys), "hydra"))
    return Layer("", settings, declared_package=declared_package)


def resolve_layers(catalog: Catalog, group: str, name: str | None) -> list[Layer]:
    """Return the layers of an experiment or an option, in increasing order of precedence."""
    source = _CatalogConfigSource(catalog, group, name)
    if source.file:
        _check_package(source.file, group)
    try:
        entries = resolve_defaults_list(source, _ROOT_CONFIG)
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{source.file}: the files in its `defaults` extend each other in a cycle") from None
    except MissingConfigException as error:
        kind, _, missing = str(error.missing_cfg_file).partition("/")
        alternatives = (
            f", nor among: {', '.join(catalog.list_names(kind))}" if catalog.list_names(kind) else ""
        )
        raise InputError(
            f"{source.file}: its `defaults` refer to {missing or kind}, "
            f"which is not in its directory{alternatives}"
        ) from error
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        cause = str(error).partition("\n")[0].replace(_SELECTED_OPTION, str(name))
        raise InputError(f"{source.file}: cannot resolve its `defaults`: {cause}") from error
    resolved = ((source.get_layer(str(entry.config_path)), entry.package or "") for entry in entries)
    return [layer._replace(package=package) for layer, package in resolved if layer]


def drop_defaults_list(settings: Settings) -> Settings:
    return {key: value for key, value in settings.items() if key != "defaults"}


def _read_option(catalog: Catalog, group: str, name: Any) -> Settings:
    file_settings = catalog.load_settings(group, name)
    if path := catalog.find_file(group, name):
        _check_package(path, group)
    if "defaults" not in file_settings:
        return file_settings
    config: Settings = {group: {"name": file_settings["name"]}}
    for layer in resolve_layers(catalog, group, name):
        config = merge_settings(config, nest_under_key(layer.package, drop_defaults_list(layer.settings)))
    if other_keys := [key for key in config if key != group]:
        raise InputError(
            f"{path} holds the settings of one {group}, but its `defaults` also set {other_keys[0]}; "
            "set that in an experiment"
        )
    return coerce_scalars(config[group] | {"name": file_settings["name"]}, is_component=True)


def load_option(catalog: Catalog, group: str, name: Any) -> Settings:
    """Return the settings of a model, noise, method or metric, merged with the files that it extends."""
    if (group, repr(name)) not in catalog.option_cache:
        catalog.option_cache[group, repr(name)] = _read_option(catalog, group, name)
    return copy_containers(catalog.option_cache[group, repr(name)])
