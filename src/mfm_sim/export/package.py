"""Write the replication package of one or more stored studies."""

import contextlib
import json
import math
import re
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from mfm_sim._text import format_list, pluralize, print_notice
from mfm_sim._utils import create_temporary_directory, hash_file, make_output_directory, write_file
from mfm_sim.api.directory import build_report
from mfm_sim.config.catalog import Settings
from mfm_sim.config.serialize import dump_yaml
from mfm_sim.config.yaml_io import map_leaves, parse_yaml
from mfm_sim.exceptions import InputError
from mfm_sim.export.expected import render_expected_files
from mfm_sim.export.files import (
    RERUN_HINT,
    PackageFiles,
    check_files_declared,
    make_python_object_error,
    merge_package_files,
)
from mfm_sim.export.requirements import build_wheel, pin_requirements
from mfm_sim.export.smoke_test import MATCHES_STORED, SmokeTest, classify_rerun, select_smoke_test_runs
from mfm_sim.export.smoke_test_process import SmokeTestSpec
from mfm_sim.isolation.dispatch import release_code_on_exit
from mfm_sim.reporting.layout.specs import FigureLayout
from mfm_sim.reporting.render.figure import Plot
from mfm_sim.reporting.render.html import CustomFigure
from mfm_sim.reporting.render.table import Table, escape_markdown
from mfm_sim.reporting.render.writer import collect_items_by_stem
from mfm_sim.results.results import Results
from mfm_sim.storage.manifest import Manifest
from mfm_sim.storage.outcome import Outcome
from mfm_sim.storage.store import Store
from mfm_sim.storage.studies import select_study

_RESERVED_NAMES = ("README.md", "requirements.txt", "reproduce.py", "reproduce.json", "expected", ".venv")


def _relocate_settings(settings: Settings, files: PackageFiles) -> Settings:
    """Return `settings` with each file path replaced by its package path."""

    def relocate_axis(joined_keys: str, values: Any) -> Any:
        """Relocate the values of one axis of a grid, which may join several keys with commas."""
        if len(keys := joined_keys.split(",")) == 1:
            return map_leaves(values, files.relocate_value, joined_keys)
        return [
            [map_leaves(item, files.relocate_value, key) for key, item in zip(keys, row, strict=True)]
            for row in values
        ]

    def relocate_grid(node: Any) -> Any:
        if isinstance(node, dict):
            return {joined_keys: relocate_axis(joined_keys, values) for joined_keys, values in node.items()}
        return [relocate_grid(item) for item in node] if isinstance(node, list) else node

    return {
        key: relocate_grid(value) if key == "grid" else map_leaves(value, files.relocate_value, key)
        for key, value in settings.items()
    }


def _format_duration(seconds: float) -> str:
    if seconds < 90:
        return pluralize(math.ceil(seconds), "second")
    return pluralize(round(seconds / 60), "minute") if seconds < 5400 else f"{seconds / 3600:.1f} hours"


def _copy_file(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)


def _render_experiment_file(manifest: Manifest, files: PackageFiles, file_name: str) -> str:
    assert manifest.as_file is not None
    settings = parse_yaml(manifest.as_file, "the stored study")
    text = dump_yaml(_relocate_settings(settings, files))
    return f"# Run it with: python -m mfm_sim run experiment={file_name}\n{text}"


class _ExportedStudy:
    """A stored study that is being exported. Raises InputError if it cannot be reproduced."""

    def __init__(self, directory: Path, study_number: int | None) -> None:
        with Store(directory) as store:
            self.manifest = manifest = select_study(store, study_number)
            if not manifest.scenarios:
                raise InputError("the Fama-French study ships with mfm-sim, so it needs no package")
            if not {"as_file", "distributions"} <= manifest.stored.keys():
                raise InputError(f"{directory} holds a study of a release before 0.4.0; {RERUN_HINT}")
            self.results = results = Results(store, manifest)
            self.spec = SmokeTestSpec(
                manifest, directory.absolute(), select_smoke_test_runs(store, results), []
            )
            stored_inputs = [
                outcome.input_files
                for scenario, method in manifest.scenario_methods
                for index, outcome in store.load_outcomes(method.key).items()
                if outcome.input_files and index < scenario.replications
            ]
        if pending := results.diagnostics.loc[~results.diagnostics["stopped"], "not_run"].sum():
            raise InputError(
                f"{directory} is incomplete, with {pluralize(pending, 'method run')} to go; {RERUN_HINT}"
            )
        if not self.spec.runs:
            raise InputError(f"no run in {directory} succeeded, so there is nothing to reproduce")
        if manifest.as_file is None:
            raise make_python_object_error("a method or a setting")
        self.files = PackageFiles(manifest, directory, stored_inputs)
        self.result_counts = Counter[str]()
        self.report = build_report(results, draw=self._defer_custom_figure)
        self.figures = collect_items_by_stem(self.report, Plot)
        self.paths = {"name": manifest.config.name, "file": "study.yaml"}
        self.paths |= {"expected": "expected", "out": "results/rerun"}

    def _defer_custom_figure(self, layout: FigureLayout, values: pd.DataFrame) -> dict[str, bytes]:
        self.spec.custom_figures.append((layout, values))
        return {}

    def run_smoke_test(
        self, smoke_test: SmokeTest, project_attempts: list[list[Outcome]] | None
    ) -> Iterator[tuple[str, str | bytes]]:
        """Run the smoke test in the staging directory, then yield the study's expected files."""
        package_attempts, custom_figures = smoke_test.run_in_package(
            self.spec, self.paths["file"], self.files
        )
        runs = zip(
            self.spec.runs.items(), project_attempts or package_attempts, package_attempts, strict=True
        )
        for ((_, label, _), stored), in_project, in_package in runs:
            self.result_counts[classify_rerun(self.results, label, stored, in_project, in_package[-1])] += 1
        yield from render_expected_files(self.results, self.report)
        for stem, plot in self.figures.items():
            files = (
                custom_figures[plot.name]
                if isinstance(plot, CustomFigure)
                else replace(plot, name=stem).render()
            )
            yield from ((f"figures/{stem}.{suffix}", content) for suffix, content in files.items())


def _assign_unique_paths(studies: list[_ExportedStudy]) -> None:
    """Give each study its own paths. Duplicate names are replaced by the directory's name, or numbered."""
    name_counts, used_names = Counter(study.paths["name"].casefold() for study in studies), set[str]()
    for study in studies:
        is_unique = name_counts[study.paths["name"].casefold()] == 1
        base_name = study.paths["name"] if is_unique else study.spec.output_directory.resolve().name
        stem = re.sub(r"[^\w-]", "_", base_name)
        candidates = [stem, *(f"{stem}_{index + 2}" for index in range(len(studies)))]
        name = next(name for name in candidates if name.casefold() not in used_names)
        used_names.add(name.casefold())
        study.paths = {"name": name, "file": f"{name}.yaml"}
        study.paths |= {"expected": f"expected/{name}", "out": f"results/{name}"}


def _render_support_files(
    studies: list[_ExportedStudy], wheel: str, imported: set[str]
) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of reproduce.json, reproduce.py, requirements.txt and README.md."""
    manifests, all_files = [study.manifest for study in studies], [study.files for study in studies]
    pins, r_versions = pin_requirements(manifests, imported), dict[str, str]()
    for name, version in (item for manifest in manifests for item in manifest.provenance["packages"].items()):
        if (
            re.fullmatch("R|R package .*", name)
            and r_versions.setdefault(name.split()[-1], version) != version
        ):
            raise InputError(f"the studies ran with two versions of {name}; run them again, and then export")
    local_r_packages = [name for name, version in r_versions.items() if "(build" in version]
    r_versions = {name: version.split()[0] for name, version in r_versions.items()}
    variables = {name for files in all_files for bundle in files.bundles for name in bundle.variables}
    required_variables = {
        name for manifest in manifests for name in re.findall(r"\$\{oc\.env:(\w+)\}", manifest.as_file or "")
    }
    config = {
        "python": manifests[0].provenance["python"],
        "wheel": wheel,
        "studies": [study.paths for study in studies],
        "r": {"version": r_versions.pop("R"), "packages": r_versions} if r_versions else None,
        "variables": sorted(variables),
        "required_variables": sorted(required_variables),
        "observed": {name: hash_file(path) for files in all_files for name, path in files.observed.items()},
    }
    yield "reproduce.json", json.dumps(config, indent=2) + "\n"
    yield "reproduce.py", Path(__file__).with_name("reproduce.py").read_text("utf-8")
    yield "requirements.txt", "".join(f"{line}\n" for line in pins.lines)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mfm_sim.export", "."), trim_blocks=True, keep_trailing_newline=True
    )
    templates.filters |= {"text": escape_markdown, "duration": _format_duration, "count": pluralize}
    templates.filters["tables"] = lambda report: collect_items_by_stem(report, Table)
    copied = {path for files in all_files for path in files.copied} - set(config["observed"])
    readme = templates.get_template("README.md.jinja")
    context = {
        "local_libraries": pins.local_versions,
        "local_r_packages": local_r_packages,
        "files": sorted(copied),
    }
    yield "README.md", readme.render(config | context, studies=studies)


@release_code_on_exit()
def export_package(
    output_directories: list[Path],
    package: Path,
    study_number: int | None = None,
    excluded: Sequence[Path] = (),
) -> None:
    """Write the package of each directory's current study, or of `study_number`. Write nothing on an error.

    The files at or under the paths in `excluded` are listed with their hashes, and are not copied.
    """
    if package.exists() and (not package.is_dir() or any(package.iterdir())):
        raise InputError(f"{package} exists and is not empty; name a new directory")
    studies = [_ExportedStudy(directory, study_number) for directory in output_directories]
    if len(studies) > 1:
        _assign_unique_paths(studies)
    wheel_name, wheel = build_wheel()
    contents: dict[str, str | bytes] = {f"wheels/{wheel_name}": wheel}
    reserved_names = [
        *_RESERVED_NAMES,
        *contents,
        *(study.paths[key] for study in studies for key in ("file", "out")),
    ]
    with contextlib.ExitStack() as stack:
        temp_directory = stack.enter_context(create_temporary_directory())
        smoke_test = SmokeTest(temp_directory, wheel, any(study.files.bundles for study in studies), stack)
        project_attempts = [smoke_test.run_in_project(study.spec, study.files) for study in studies]
        check_files_declared([study.files for study in studies], list(excluded))
        sources = merge_package_files([study.files for study in studies], reserved_names)
        for package_path, source in sources.items():
            _copy_file(source, smoke_test.staging_directory / package_path)
        for study in studies:
            file = study.paths["file"]
            contents[file] = _render_experiment_file(study.manifest, study.files, file)
            write_file(smoke_test.staging_directory / file, contents[file])
        for study, attempts in zip(studies, project_attempts, strict=True):
            contents |= {
                f"{study.paths['expected']}/{name}": content
                for name, content in study.run_smoke_test(smoke_test, attempts)
            }
    contents |= _render_support_files(studies, f"wheels/{wheel_name}", smoke_test.imported_modules)
    make_output_directory(package, "PACKAGE")
    observed = {path for study in studies for path in study.files.observed}
    for package_path in sources.keys() - observed:
        _copy_file(sources[package_path], package / package_path)
    for name, content in contents.items():
        write_file(package / name, content)
    for study in studies:
        if study.files.discovered:
            print_notice(
                f"Also copied, since {study.paths['name']} imports them: "
                f"{format_list(study.files.discovered)}."
            )
        for result in study.result_counts.keys() - {MATCHES_STORED}:
            print_notice(
                f"Warning: the smoke test of {study.paths['name']} gave {result}. README.md says so."
            )
