"""Collect the user's files that a stored study depends on, and assign their paths in the package."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any

from mfm_sim._text import format_list, print_notice
from mfm_sim._utils import hash_file, make_relative_path
from mfm_sim.api.replay import load_stored_component, load_stored_scenario
from mfm_sim.config.catalog import EXPERIMENTS_DIRECTORY
from mfm_sim.exceptions import InputError
from mfm_sim.plugins.bundle import Bundle
from mfm_sim.plugins.component import PYTHON_OBJECT, Component
from mfm_sim.plugins.input_files import InputFiles, hash_input_file
from mfm_sim.plugins.references import split_target
from mfm_sim.storage.manifest import CodeRecord, Manifest, Project
from mfm_sim.storage.provenance import hash_component_files

RERUN_HINT = "run the study's command again, and then export"
_REFERENCE_KEY_PATTERN = r"(_target_|base|estimators|selectors|plugin|metrics|dgp|noise|name|draw)$"
DEPENDS_ON_HINT = f"If your code needs a file, keep it in the project and list it in depends_on; {RERUN_HINT}"


def collect_user_code_records(manifest: Manifest) -> list[CodeRecord]:
    """Return one record for each user-defined component of the study."""
    records = [*manifest.plugin_metrics, *manifest.drawings]
    for scenario, method in manifest.scenario_methods:
        records += filter(None, [scenario.model, scenario.noise, method, method.chooser])
    return list(
        {(record.name, record.target): record for record in records if not record.is_builtin}.values()
    )


def _make_changed_error(description: str) -> InputError:
    return InputError(f"{description} has changed since the run; {RERUN_HINT}")


class PackageFiles:
    """The files that a study's results depend on. Raises InputError if one has changed since the run."""

    def __init__(
        self, manifest: Manifest, output_directory: Path, stored_inputs: Iterable[InputFiles]
    ) -> None:
        self._manifest, self._project = manifest, Project(manifest, output_directory)
        self.copied: dict[str, Path] = {}
        """The files to copy, keyed by package path."""
        self.observed: dict[str, Path] = {}
        """Observed data and excluded files, keyed by the path at which to save them. They are not copied."""
        self.published_path = ""
        self.bundles = [self._load_unchanged_bundle(record) for record in collect_user_code_records(manifest)]
        published, observed = self._find_published_file(), self._find_observed_files()
        self.root = self._project.root
        self._main_files: dict[Path, str] = {}
        self.discovered: list[str] = []
        """The package paths of the modules whose import was detected only by the smoke test."""
        self.opened: set[Path] = set()
        """The files that the user's code has read, in the study or in the smoke test."""
        self._code_directories: dict[Path, str] = {}
        for bundle in self.bundles:
            self._add_bundle(bundle)
        if published:
            self.published_path = self._add_file(
                self.copied, self._get_project_relative_path(published) or published.name, published
            )
        for path in observed:
            self._add_file(self.observed, self._get_project_relative_path(path) or f"data/{path.name}", path)
        for input_files in stored_inputs:
            self._add_stored_inputs(input_files)

    def _add_stored_inputs(self, input_files: InputFiles) -> None:
        for relative_path, digest in input_files.get("", {}).items():
            # A path with a masked variable is checked by the smoke test.
            if digest is None or "${oc.env:" in relative_path:
                continue
            path = Path(os.path.normpath(self.root / relative_path))
            if path not in self.opened and hash_input_file(str(path)) != digest:
                raise _make_changed_error(relative_path)
            self.opened.add(path)

    def _find_observed_files(self) -> list[Path]:
        """Return the paths of the observed data. Reread each, and raise if it has changed."""
        records_by_path = {
            record.model.path: record for record in self._manifest.scenarios if record.model.path
        }
        models = [
            load_stored_scenario(self._manifest, record, self._project).model
            for record in records_by_path.values()
        ]
        return [Path(os.path.normpath(model.inputs.path)) for model in models if model.inputs]

    def _load_unchanged_bundle(self, record: CodeRecord) -> Bundle:
        if record.target == PYTHON_OBJECT:
            raise make_python_object_error(record.name)
        component = load_stored_component(record, self._project)
        assert component.bundle is not None
        if component.digest != self._manifest.provenance["inputs"][record.name]["code_sha256"]:
            raise _make_changed_error(self._describe_change(record, component, component.bundle))
        return component.bundle

    def _describe_change(self, record: CodeRecord, component: Component, bundle: Bundle) -> str:
        """Name the files that changed since the run or, if none did, the other inputs of the cache key."""
        digests, stored_digests = hash_component_files(component), set(self._manifest.files.values())
        if changed_paths := [path for path, digest in digests.items() if digest not in stored_digests]:
            return format_list(changed_paths)
        variables = [f"the environment variable {name}" for name in bundle.variables]
        return " or ".join(variables or list(digests) or [component.name])

    def _find_published_file(self) -> Path | None:
        if not (published := self._manifest.published):
            return None
        configured_path = str(self._manifest.config.published["file"])
        candidates = [Path(self._project.resolve_path(published["path"]))]
        candidates += [root / configured_path for root in (*self._project.roots, EXPERIMENTS_DIRECTORY)]
        for path in (candidate for candidate in candidates if candidate.is_file()):
            if hash_file(path) == published["sha256"]:
                return path.absolute()
            raise _make_changed_error(str(path))
        raise InputError(f"cannot find the published numbers, {configured_path}; {RERUN_HINT}")

    def _get_project_relative_path(self, path: Path) -> str | None:
        """Return `path` relative to the project root, or None if it is outside the project."""
        return path.relative_to(self.root).as_posix() if path.is_relative_to(self.root) else None

    def _add_file(self, files: dict[str, Path], package_path: str, path: Path) -> str:
        package_path = PurePosixPath(os.path.normpath(package_path).replace(os.sep, "/")).as_posix()
        if package_path.startswith("..") or package_path == ".":
            raise InputError(f"{path} is not inside the project directory; move it there, and {RERUN_HINT}")
        if path.is_dir():
            for child in sorted(path.iterdir()):
                if child.suffix != ".pyc":
                    self._add_file(files, f"{package_path}/{child.name}", child)
        elif files.setdefault(package_path, path) != path:
            raise _make_name_conflict_error(package_path, path)
        return package_path

    def _find_package_path(self, path: Path) -> str | None:
        """Return the package path of a file in the project or next to external code, and else None."""
        directories = {self.root: "."} | {
            main.parent: f"{main_package_path}/.." for main, main_package_path in self._main_files.items()
        }
        for directory, package_path in directories.items():
            if path.is_relative_to(directory):
                return f"{package_path}/{path.relative_to(directory)}"
        return None

    def add_imported_module(self, path: Path) -> None:
        if (package_path := self._find_package_path(path)) and path not in self.copied.values():
            self.discovered.append(self._add_file(self.copied, package_path, path))

    def exclude_path(self, excluded: Path) -> int:
        """Mark the files at or under `excluded` as listed but not copied, and return their count."""
        for package_path, path in list(self.copied.items()):
            if path.is_relative_to(excluded):
                self.observed[package_path] = self.copied.pop(package_path)
        for path in sorted(self.opened - set(self.observed.values())):
            if path.is_relative_to(excluded):
                self._add_file(self.observed, self._find_package_path(path) or "..", path)
        return sum(path.is_relative_to(excluded) for path in self.observed.values())

    def list_undeclared_files(self) -> list[str]:
        undeclared = self.opened - {*self.copied.values(), *self.observed.values()}
        return [make_relative_path(str(path), os.getcwd()) for path in undeclared]

    def _add_bundle(self, bundle: Bundle) -> None:
        """Add a bundle's files at their project-relative paths. External code goes under code/."""
        code_directory = ""
        for main in _list_main_files(bundle):
            # The name of an external directory may reveal the user name.
            external_directory = self._code_directories.setdefault(main.parent, f"code/{bundle.digest[:8]}")
            code_directory = self._get_project_relative_path(main.parent) or external_directory
            self._main_files[main] = self._add_file(self.copied, f"{code_directory}/{main.name}", main)
        for name, source in bundle.sources.items():
            if (path := Path(source.path)) in self._main_files or not path.is_file():
                continue
            if bundle.is_r:
                self._add_relative_to_bundle(path, bundle, code_directory)
                continue
            import_root = path.parents[name.count(".") + bool(source.locations)]
            package_path = f"{code_directory}/{path.relative_to(import_root).as_posix()}".lstrip("/")
            # A module found only through this machine's sys.path must be next to the code that imports it.
            is_on_sys_path = import_root in map(Path.absolute, map(Path, sys.path))
            self._add_file(
                self.copied,
                package_path if is_on_sys_path else self._get_project_relative_path(path) or package_path,
                path,
            )
        for declared in bundle.files:
            self._add_relative_to_bundle(Path(os.path.normpath(declared)), bundle, code_directory)

    def _add_relative_to_bundle(self, path: Path, bundle: Bundle, code_directory: str) -> None:
        self._add_file(
            self.copied,
            self._get_project_relative_path(path)
            or f"{code_directory}/{os.path.relpath(path, bundle.folder or '.')}",
            path,
        )

    def _find_code_package_path(self, reference_path: str) -> str | None:
        """Return the package path of the code file that `reference_path` refers to."""
        parts = [part for part in re.split(r"[\\/]", reference_path) if part not in ("", ".", "..", "~")]
        for suffix_length in range(len(parts), 0, -1):  # the project may have moved since the run
            matches = [
                main
                for main in self._main_files
                if list(main.parts[-suffix_length:]) == parts[-suffix_length:]
            ]
            if matches:
                return self._main_files[
                    min(matches, key=lambda main: (main != self.root / reference_path, len(main.parts)))
                ]
        return None

    def relocate_value(self, key: str, value: Any) -> Any:
        """Return a setting's `value`, with any file path replaced by its package path."""
        if not isinstance(value, str):
            return value
        location, attribute = split_target(value)
        if location.endswith((".py", ".R", ".r")):
            return f"{self._find_code_package_path(location) or PurePosixPath(location).name}:{attribute}"
        if key == "published.file":
            return self.published_path
        if re.search(r"(^|\.)(data|dgp)\.folder$", key) and self.observed:
            return "."
        if re.search(r"(^|\.)(data|dgp)\.file$", key):
            return next(
                (target for target, path in self.observed.items() if path.name == Path(value).name), value
            )
        if re.search(_REFERENCE_KEY_PATTERN, key) and (
            package_path := self._find_module_package_path(location)
        ):
            return f"{package_path}:{attribute}"
        if _is_local_path(value):
            raise InputError(
                f"{key} holds the path {value}; give it relative to the project directory, and {RERUN_HINT}"
            )
        path = self.root / value
        if (
            path.suffix
            and os.path.isfile(path)
            and path not in (*self.copied.values(), *self.observed.values())
        ):
            print_notice(
                f"Warning: {key} names the file {value}, which is not copied. List it in depends_on."
            )
        return value

    def _find_module_package_path(self, module: str) -> str | None:
        """Return the package path of `module` if it is in a subdirectory of the package.

        A reference such as my_method.MyMethod cannot be imported from there, and must name the file instead.
        """
        matches = [path for main, path in self._main_files.items() if main.stem == module and "/" in path]
        return matches[0] if matches else None


def _is_local_path(text: str) -> bool:
    """Return whether `text` is an absolute path on this machine. The file itself need not exist."""
    return os.path.isabs(text) and any(map(os.path.exists, [Path(text), *Path(text).parents][:-1]))


def check_files_declared(studies: list[PackageFiles], excluded: list[Path]) -> None:
    """Apply `--exclude`, and raise an error that names every file that is neither declared nor excluded."""
    for path in excluded:
        if not sum(files.exclude_path(Path(os.path.abspath(path))) for files in studies):
            raise InputError(f"--exclude {path} matches no file that the study needs")
    undeclared = sorted({name for files in studies for name in files.list_undeclared_files()})
    if undeclared:
        raise InputError(
            f"your code reads {format_list(undeclared)}, which depends_on does not list. To publish a file, "
            f"keep it in the project, list it in depends_on, {RERUN_HINT}. To name it in the package without "
            "copying it, add --exclude PATH"
        )


def _make_name_conflict_error(package_path: str, path: Path) -> InputError:
    return InputError(
        f"the package needs the name {package_path} for another file; rename {path}, and {RERUN_HINT}"
    )


def merge_package_files(studies: list[PackageFiles], reserved_names: list[str]) -> dict[str, Path]:
    """Return the files of all studies, including observed data, keyed by package path.

    Raise InputError if a path conflicts with another or with `reserved_names`, ignoring case.
    """
    sources: dict[str, Path] = {}
    used_paths = {PurePosixPath(name.casefold()) for name in reserved_names}
    used_directories = {parent for name in used_paths for parent in name.parents}
    for package_path, path in (item for files in studies for item in (files.copied | files.observed).items()):
        name = PurePosixPath(package_path.casefold())
        if package_path in sources and hash_file(sources[package_path]) == hash_file(path):
            continue
        if name in used_directories or any(candidate in used_paths for candidate in (name, *name.parents)):
            raise _make_name_conflict_error(package_path, path)
        sources[package_path] = path
        used_paths.add(name)
        used_directories.update(name.parents)
    return sources


def make_absolute_path_error(path: Path | str) -> InputError:
    return InputError(
        f"your code finds {path} by a path of this machine; keep the file in the project, give a relative "
        f"path, list it in depends_on, and {RERUN_HINT}"
    )


def make_python_object_error(name: str) -> InputError:
    return InputError(
        f"{name} was passed as a Python object, which a package cannot hold; save it in a file, name it as "
        f"file.py:name, {RERUN_HINT}"
    )


def _list_main_files(bundle: Bundle) -> list[Path]:
    """Return the bundle's main file as a one-element list, or an empty list for an installed package."""
    return [Path(bundle.sources[bundle.main].path)] if bundle.folder else []
