"""The subprocess side of the smoke test: recompute some stored runs, and render the custom figures."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from mfm_sim.api.custom_figures import load_figure_functions, render_in_subprocess
from mfm_sim.api.replay import load_stored_component, load_stored_scenario
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.exceptions import InputError
from mfm_sim.export.files import RERUN_HINT, make_absolute_path_error
from mfm_sim.isolation.dispatch import CallOptions, release_code_on_exit
from mfm_sim.isolation.python_server import discard_output
from mfm_sim.isolation.result_comparison import are_results_close
from mfm_sim.planning.planner import plan_study
from mfm_sim.planning.study import Method, ScenarioPlan, Scoring, Study
from mfm_sim.plugins.file_recorder import LOG_VARIABLE
from mfm_sim.reporting.layout.specs import FigureLayout
from mfm_sim.reporting.render.figure import FigureFiles
from mfm_sim.runner.tasks import Task, run_task
from mfm_sim.storage.manifest import Manifest, Project
from mfm_sim.storage.outcome import Outcome
from mfm_sim.storage.provenance import build_manifest, hash_component_files


class SmokeTestSpec(NamedTuple):
    """The runs and figures of one study that the smoke test repeats."""

    manifest: Manifest
    output_directory: Path
    runs: dict[tuple[int, str, int], Outcome]  # the stored outcomes, by scenario, method and replication
    custom_figures: list[tuple[FigureLayout, pd.DataFrame]]


SmokeTestResult = tuple[list[list[Outcome]], dict[str, FigureFiles]]
"""The outcomes of the attempts at each run, and the files of each custom figure."""


def has_same_values(first: Outcome, second: Outcome) -> bool:
    names = (first.metrics.keys() | second.metrics.keys()) - {"seconds"}
    has_same_numbers = all(
        are_results_close(first.metrics.get(name), second.metrics.get(name)) for name in names
    )
    return (
        has_same_numbers and are_results_close(first.periods, second.periods) and first.error == second.error
    )


def _rerun_and_render(study: Study, spec: SmokeTestSpec) -> SmokeTestResult:
    """Recompute each run. If it differs from the stored outcome, retry up to twice in new processes."""
    attempts_by_run: list[list[Outcome]] = []
    for (scenario_index, label, index), stored in spec.runs.items():
        scenario_plan = study.scenario_plans[scenario_index]
        work = ((index, tuple(method for method in scenario_plan.methods if method.label == label)),)
        attempts = []
        for needs_new_process in (False, True, True):
            options = CallOptions(needs_subprocess=True, needs_new_process=needs_new_process, is_quiet=True)
            task = Task(scenario_index, scenario_plan.scenario, study.scoring, work, options)
            attempts.append(run_task(task)[index, label])
            if has_same_values(attempts[-1], stored):
                break
        attempts_by_run.append(attempts)
    return attempts_by_run, {
        layout.name: render_in_subprocess(study, layout, values) for layout, values in spec.custom_figures
    }


def rerun_in_project(spec: SmokeTestSpec) -> SmokeTestResult:
    """Run the smoke test in the author's project."""
    manifest, project = spec.manifest, Project(spec.manifest, spec.output_directory)
    scenario_plans: dict[int, ScenarioPlan] = {}
    for scenario_index, label, _ in spec.runs:
        scenario_record = manifest.scenarios[scenario_index]
        scenario_plan = scenario_plans[scenario_index] = scenario_plans.get(scenario_index) or ScenarioPlan(
            load_stored_scenario(manifest, scenario_record, project), 1
        )
        record = next(method for method in scenario_record.methods if method.label == label)
        rank_selector = load_stored_component(record.chooser, project) if record.chooser else None
        scenario_plan.methods.append(
            Method(record.role, load_stored_component(record, project), label, rank_selector)
        )
    metrics = tuple(load_stored_component(record, project) for record in manifest.plugin_metrics)
    figure_functions = {
        figure_record.name.removeprefix("figures."): load_stored_component(figure_record, project)
        for figure_record in manifest.drawings
    }
    # A scenario without a selected run is never sampled, so any plan can be its placeholder.
    all_plans = [
        scenario_plans.get(scenario_index, scenario_plan) for scenario_index in range(len(manifest.scenarios))
    ]
    study = Study(manifest.config, all_plans, Scoring(metrics, manifest.config.share_work), None, {})
    return _rerun_and_render(replace(study, presentation={"drawings": figure_functions}), spec)


def _build_study_signature(manifest: Manifest) -> list[Any]:
    """Return a value that is equal for identical studies, regardless of the location of their files."""
    runs = [
        (scenario.id, scenario.variants, scenario.noise.name, method.label, method.identity, method.params)
        for scenario, method in manifest.scenario_methods
    ]
    replication_counts = manifest.target or [scenario.replications for scenario in manifest.scenarios]
    metrics = [(metric.name, metric.identity) for metric in manifest.plugin_metrics]
    return [json.loads(json.dumps(runs)), replication_counts, metrics]


def rerun_in_package(spec: SmokeTestSpec, experiment_file: str) -> SmokeTestResult:
    """Plan the study from `experiment_file`, check that it is the stored one, and run the smoke test."""
    study = plan_study(expand_configs({"experiment": [experiment_file]}, Catalog()), Catalog())
    figure_functions = load_figure_functions(study)
    if _build_study_signature(build_manifest(study)) != _build_study_signature(spec.manifest):
        raise InputError(
            "this study cannot be written as one file; put its settings into one experiment file, and "
            f"{RERUN_HINT}"
        )
    for path in (
        path
        for component in [*study.components, *figure_functions.values()]
        for path in hash_component_files(component)
    ):
        if not Path(path).resolve().is_relative_to(Path.cwd()):
            raise make_absolute_path_error(path)
    return _rerun_and_render(replace(study, presentation={"drawings": figure_functions}), spec)


def run_with_file_log(
    function: Callable[[], SmokeTestResult], directory: Path, log_path: Path
) -> SmokeTestResult:
    """Call `function` in `directory`, and log the files that user code opens to `log_path`."""
    os.environ[LOG_VARIABLE] = str(log_path)
    os.chdir(directory)
    with discard_output(), release_code_on_exit():  # The study has already printed its notices.
        return function()
