"""Build the requirements.txt of a package, and a wheel of the running mfm-sim from its installed files."""

import re
import tempfile
from collections.abc import Collection
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from wheel.wheelfile import WheelFile

from mfm_sim.config.catalog import CONF_DIRECTORY, EXPERIMENTS_DIRECTORY
from mfm_sim.exceptions import InputError
from mfm_sim.plugins.libraries import list_distributions
from mfm_sim.storage.manifest import Manifest

_DISTRIBUTION_NAME = "mfm-sim"
_EXTRA_MARKER_PATTERN = r'extra == "[^"]*"'
_ALWAYS_TRUE_MARKER = 'python_version >= "3"'

# Maps each library to the environment markers along every requirement chain that leads to it.
_Dependencies = dict[str, set[frozenset[str]]]


class PinnedRequirements(NamedTuple):
    lines: list[str]
    local_versions: dict[str, str]  # libraries that no package index provides


def _add_dependencies(
    dependencies: _Dependencies, name: str, extra: str = "", markers: frozenset[str] = frozenset()
) -> None:
    """Add a library or one of its extras, and its transitive requirements on this machine."""
    chains = dependencies.setdefault(f"{name}[{extra}]" if extra else name, set())
    if any(chain <= markers for chain in chains):
        return
    chains -= {chain for chain in chains if markers < chain}
    chains.add(markers)
    for installed in list(metadata.distributions(name=name))[:1]:
        for requirement in map(Requirement, installed.requires or ()):
            if requirement.marker is None or requirement.marker.evaluate({"extra": extra}):
                # The marker `extra` is undefined in requirements.txt, so an always-true marker replaces it.
                added = {
                    re.sub(
                        _EXTRA_MARKER_PATTERN,
                        _ALWAYS_TRUE_MARKER,
                        str(requirement.marker or _ALWAYS_TRUE_MARKER),
                    )
                } - {_ALWAYS_TRUE_MARKER}
                for required_extra in ("", *requirement.extras):
                    _add_dependencies(
                        dependencies, canonicalize_name(requirement.name), required_extra, markers | added
                    )


def _collect_dependencies(name: str) -> _Dependencies:
    dependencies: _Dependencies = {}
    _add_dependencies(dependencies, name)
    return dependencies


def _format_marker(chains: set[frozenset[str]]) -> str:
    expression = " or ".join(
        sorted(" and ".join(f"({marker})" for marker in sorted(chain)) for chain in chains)
    )
    return f"; {expression}" if expression else ""


def _get_recorded_versions(
    manifest: Manifest, providers: dict[str, list[str]], installed_versions: dict[str, str]
) -> dict[str, str]:
    """Return the versions in a study's provenance, keyed by distribution name."""
    versions: dict[str, str] = {}
    for module, version in manifest.provenance["packages"].items():
        if module != "R" and not module.startswith("R package "):
            names = [canonicalize_name(name) for name in providers.get(module, [module])]
            # A module has one version for each distribution that provides it.
            module_versions = re.split(r" (?=\d)", version)
            module_versions = (
                module_versions
                if len(module_versions) == len(names)
                else [installed_versions.get(name, "") for name in names]
            )
            for name, distribution_version in zip(names, module_versions, strict=True):
                # The name of an uninstalled module may belong to another library in a package index.
                versions[name] = (
                    distribution_version if name in installed_versions else f"{distribution_version} (build)"
                )
    return versions


def pin_requirements(manifests: list[Manifest], imported: Collection[str] = ()) -> PinnedRequirements:
    """Pin the versions that the studies ran with, including the providers of `imported`."""
    providers = {module: sorted(set(names)) for module, names in metadata.packages_distributions().items()}
    installed_versions, dependencies, versions_by_study = (
        list_distributions(),
        _collect_dependencies(_DISTRIBUTION_NAME),
        [],
    )
    for manifest in manifests:
        recorded = _get_recorded_versions(manifest, providers, installed_versions)
        for name in recorded:
            _add_dependencies(dependencies, name)
        if any(scenario.model.path for scenario in manifest.scenarios):
            _add_dependencies(dependencies, _DISTRIBUTION_NAME, "formats")
        versions_by_study.append(recorded | manifest.stored["distributions"])
    # Add the largest dependency trees first, so that a platform-specific dependency keeps its marker.
    imported_distributions = sorted(
        {canonicalize_name(name) for module in imported for name in providers.get(module, ())}
    )
    for name in sorted(imported_distributions, key=lambda name: -len(_collect_dependencies(name))):
        if name not in dependencies:
            _add_dependencies(dependencies, name)
    pins = PinnedRequirements([], {})
    for name in sorted(dependencies.keys() - {_DISTRIBUTION_NAME}):
        versions = sorted(
            {study_versions[name] for study_versions in versions_by_study if name in study_versions}
        ) or [installed_versions.get(name, "")]
        if len(versions) > 1:
            raise InputError(
                f"the studies ran with {name} {' and '.join(versions)}, and a package holds one version; "
                "run their commands again in one environment, and then export"
            )
        version, is_local, _ = versions[0].partition("(build")
        if is_local:
            pins.local_versions[name] = version.strip()
        elif version:  # A package index has no local version labels such as +cpu.
            pins.lines.append(f"{name}=={version.partition('+')[0]}{_format_marker(dependencies[name])}")
    return pins


_WHEEL_DIRECTORIES = {
    "mfm_sim": Path(__file__).resolve().parents[1],
    "mfm_sim/_shipped/conf": CONF_DIRECTORY,
    "mfm_sim/_shipped/experiments": EXPERIMENTS_DIRECTORY,
}
_WHEEL_METADATA = "Wheel-Version: 1.0\nGenerator: mfm-sim\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def build_wheel() -> tuple[str, bytes]:
    """Build the wheel, and return its file name and its content."""
    installed = metadata.distribution("mfm-sim")
    stem = f"mfm_sim-{installed.version}"
    contents: dict[str, str | bytes] = {
        f"{prefix}/{path.relative_to(directory).as_posix()}": path.read_bytes()
        for prefix, directory in _WHEEL_DIRECTORIES.items()
        for path in sorted(directory.rglob("*"))
        if path.is_file() and path.parent.name != "__pycache__"
    }
    for name in ("METADATA", "entry_points.txt", "licenses/LICENSE"):
        if (text := installed.read_text(name)) is None:
            raise InputError(f"this installation of mfm-sim lacks its file {name}; install mfm-sim again")
        contents[f"{stem}.dist-info/{name}"] = text
    contents[f"{stem}.dist-info/WHEEL"] = _WHEEL_METADATA
    with tempfile.TemporaryDirectory() as temp_directory:
        path = Path(temp_directory, f"{stem}-py3-none-any.whl")
        with WheelFile(path, "w") as wheel:
            for name, content in contents.items():
                wheel.writestr(name, content)
        return path.name, path.read_bytes()
