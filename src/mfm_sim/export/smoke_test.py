"""Smoke-test a package before it is written.

Some stored runs are recomputed in the author's project, to record which files they open. The package's wheel
then recomputes them in a temporary copy of the package, where they must open no other file of the author's.
"""

import contextlib
import io
import os
import shutil
import sys
import sysconfig
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mfm_sim
from mfm_sim._utils import report_temporary_errors
from mfm_sim.exceptions import InputError, RunError
from mfm_sim.export.files import DEPENDS_ON_HINT, RERUN_HINT, PackageFiles, make_absolute_path_error
from mfm_sim.export.smoke_test_process import (
    SmokeTestResult,
    SmokeTestSpec,
    has_same_values,
    rerun_in_package,
    rerun_in_project,
    run_with_file_log,
)
from mfm_sim.isolation.process import Response
from mfm_sim.isolation.python_process import PythonProcess
from mfm_sim.isolation.startup import ProcessSettings, override_environment
from mfm_sim.plugins import file_recorder
from mfm_sim.plugins.input_files import is_project_file
from mfm_sim.results.results import Results
from mfm_sim.storage.machine_info import format_machine_name, get_machine_info
from mfm_sim.storage.outcome import Outcome
from mfm_sim.storage.store import Store

MATCHES_STORED = "the stored values"
_TIME_BUDGET_SECONDS, _LOADING_SECONDS = 1.0, 0.05


def select_smoke_test_runs(store: Store, results: Results) -> dict[tuple[int, str, int], Outcome]:
    """Select cheap, successful stored runs for the smoke test to repeat.

    Together they call every component, and user code with each value of its settings. A file name may also
    depend on the data's shape, so user code runs in further scenarios within `_TIME_BUDGET_SECONDS`.
    """
    candidates, metrics = [], results.manifest.plugin_metrics
    for scenario_index, scenario in enumerate(results.manifest.scenarios):
        for method in scenario.methods:
            outcomes = sorted(store.load_outcomes(method.key).items())
            successful = [(i, run) for i, run in outcomes if not run.error and i < scenario.replications]
            if not successful:
                continue
            index, run = min(
                successful, key=lambda pair: (not pair[1].converged, len(pair[1].undefined or ()))
            )
            records = [scenario.model, scenario.noise, method, *filter(None, [method.chooser]), *metrics]
            candidates.append((run.cost, (scenario_index, method.label, index), run, records))
    selected, covered, total_seconds = {}, set[str](), 0.0
    for cost, run_key, run, records in sorted(candidates, key=lambda candidate: candidate[:2]):
        user_records = [record for record in records if not record.is_builtin]
        features = {f"{record.name} {item}" for record in user_records for item in record.params.items()}
        features |= {f"{record.name} {record.target} {record.path}" for record in records}
        if user_records:
            total_seconds += cost + _LOADING_SECONDS
        if features - covered or (user_records and total_seconds < _TIME_BUDGET_SECONDS):
            selected[run_key], covered = run, covered | features
    return dict(sorted(selected.items()))


def classify_rerun(
    results: Results, label: str, stored: Outcome, project_attempts: list[Outcome], actual: Outcome
) -> str:
    """Describe how the package's `actual` outcome compares with the `stored` one, or raise InputError."""
    if has_same_values(actual, stored):
        return MATCHES_STORED
    undefined_causes = [cause for name, cause in (actual.undefined or {}).items() if name in stored.metrics]
    if actual.error or (undefined_causes and actual.transient):
        raise InputError(
            f"{label} fails in a copy of the package ({actual.error or undefined_causes[0]}). "
            f"{DEPENDS_ON_HINT}"
        )
    method = results.methods[label]
    method_names = {method.name, getattr(method.chooser, "name", "")}
    other_names = {other.name for other in results.methods.values()} - method_names
    is_nondeterministic = results.nondeterministic_names - other_names or stored.carries_state
    if is_nondeterministic or not has_same_values(project_attempts[-1], project_attempts[-2:][0]):
        return "other values, from code that does not repeat its results"
    if not has_same_values(actual, project_attempts[-1]):
        raise InputError(
            f"{label} gives other numbers in a copy of the package than in your project. {DEPENDS_ON_HINT}"
        )
    origin = results.origins.origins_by_id.get(stored.origin)
    if not origin or format_machine_name(origin) != format_machine_name(get_machine_info()):
        return "other values than those stored on another or an unknown kind of processor"
    raise InputError(
        f"{label} no longer gives the stored numbers, so a file that it reads or a library has changed; "
        f"with recompute=[{method.name}], {RERUN_HINT}"
    )


class SmokeTest:
    """The two processes of a smoke test. They import their libraries concurrently, and close with `stack`."""

    def __init__(
        self, temp_directory: Path, wheel: bytes, has_user_code: bool, stack: contextlib.ExitStack
    ) -> None:
        self._temp_directory = temp_directory
        self.staging_directory = temp_directory / "package"
        self.imported_modules = set[str]()
        hook, wheel_root = temp_directory / "hook", temp_directory / "site-packages"
        with report_temporary_errors():
            zipfile.ZipFile(io.BytesIO(wheel)).extractall(wheel_root)
        for directory in (hook, self.staging_directory):
            directory.mkdir()
        shutil.copyfile(file_recorder.__file__, hook / "sitecustomize.py")
        sys_path = [Path(entry).absolute() for entry in sys.path]
        self._library_directories = file_recorder.find_library_directories()
        self._internal_directories = [
            hook,
            wheel_root,
            Path(mfm_sim.__file__).parent,
            Path(sysconfig.get_path("stdlib")),
        ]
        ignored_prefixes = os.pathsep.join(
            f"{directory}{os.sep}" for directory in (*self._library_directories, *self._internal_directories)
        )
        search_path = os.pathsep.join(filter(None, [str(hook), os.environ.get("PYTHONPATH")]))
        paths = {"package": [wheel_root, self.staging_directory, *sys_path]}
        if has_user_code:
            paths["project"] = sys_path
        environment = {"PYTHONPATH": search_path, file_recorder.LIBRARIES_VARIABLE: ignored_prefixes}
        self._processes: dict[str, PythonProcess] = {}
        for name, entries in paths.items():
            with override_environment(environment):
                settings = ProcessSettings(
                    dict(os.environ), list(map(str, entries)), str(self.staging_directory)
                )
                # A new interpreter loads the hook, and imports mfm-sim from the first entry that has it.
                process = PythonProcess(settings, start_method="loky", preloads=True)
            self._processes[name] = stack.enter_context(contextlib.closing(process))

    def _call_in_process(
        self, name: str, function: Callable[[], SmokeTestResult], directory: Path
    ) -> tuple[Response, dict[Path, str]]:
        """Return the response, and the access type of each non-library file that user code opened."""
        log = self._temp_directory / "opened.txt"
        log.write_text("")
        response = self._processes[name].run_function(partial(run_with_file_log, function, directory, log))
        if not self._processes[name].is_open:
            raise RunError(f"the smoke test process for the {name} has crashed")
        opened: dict[Path, str] = {}
        for line in dict.fromkeys(log.read_text("utf-8", "replace").splitlines()):
            kind, path = line.partition(" ")[0], Path(os.path.normpath(line.partition(" ")[2]))
            if parent_libraries := [
                library for library in self._library_directories if path.is_relative_to(library)
            ]:
                self.imported_modules.add(path.relative_to(parent_libraries[-1]).parts[0].removesuffix(".py"))
            elif os.path.isfile(path) and not any(map(path.is_relative_to, self._internal_directories)):
                opened.setdefault(path, kind)
        return response, opened

    def run_in_project(self, spec: SmokeTestSpec, files: PackageFiles) -> list[list[Outcome]] | None:
        """Return the attempts at each run in the author's project, and record the opened files in `files`."""
        if not files.bundles:
            return None
        response, opened = self._call_in_process("project", partial(rerun_in_project, spec), files.root)
        if response.error_info:
            raise InputError(
                f"the smoke test of {spec.output_directory} failed: {response.error_info.to_exception()}"
            )
        for path, kind in opened.items():
            if kind == "imported":
                files.add_imported_module(path)
            elif kind == "named" or (kind == "read" and is_project_file(path, files.root)):
                files.opened.add(path)
        return response.value[0]

    def run_in_package(
        self, spec: SmokeTestSpec, experiment_file: str, files: PackageFiles
    ) -> SmokeTestResult:
        response, opened = self._call_in_process(
            "package", partial(rerun_in_package, spec, experiment_file), self.staging_directory
        )
        for path, kind in opened.items():
            if not path.is_relative_to(self.staging_directory) and (
                kind in ("named", "imported") or is_project_file(path, files.root)
            ):
                raise make_absolute_path_error(path)
        if response.error_info:
            message = str(response.error_info.to_exception()).replace(f"{self.staging_directory}{os.sep}", "")
            hint = "" if message.endswith(RERUN_HINT) else f", in a copy of the package. {DEPENDS_ON_HINT}"
            raise InputError(message.rstrip(".") + hint)
        return response.value
