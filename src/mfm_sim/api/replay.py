"""Regenerate the data of a stored replication, or rerun it, with the current code."""

import os
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfm_sim._migrations import migrate_target
from mfm_sim._text import print_notice
from mfm_sim._utils import replace_atomically
from mfm_sim._validation import validate_choice, validate_integer
from mfm_sim.adapters.return_values import PartialResult
from mfm_sim.config.catalog import Catalog, Settings
from mfm_sim.config.environment import resolve_stored_reference
from mfm_sim.config.yaml_io import map_leaves
from mfm_sim.dgp.base import TensorSample
from mfm_sim.exceptions import InputError, MultilineError, RunError
from mfm_sim.isolation.dispatch import CallOptions, call_or_describe_error, release_code_on_exit
from mfm_sim.isolation.loader import load_component
from mfm_sim.metrics.derived import compute_metric_columns
from mfm_sim.planning.resolver import Resolver
from mfm_sim.planning.study import Method, Scenario, Scoring
from mfm_sim.plugins.component import PYTHON_OBJECT, Component
from mfm_sim.plugins.errors import ErrorInfo
from mfm_sim.plugins.references import split_target
from mfm_sim.results.scenarios import Scenarios
from mfm_sim.runner.replication import generate_replication_data
from mfm_sim.runner.tasks import Task, limit_to_one_thread, run_task
from mfm_sim.storage.machine_info import (
    Origin,
    compute_data_checksum,
    explain_data_mismatch,
    has_checksum_mismatch,
)
from mfm_sim.storage.manifest import CodeRecord, Manifest, Project, ScenarioRecord
from mfm_sim.storage.outcome import Outcome
from mfm_sim.storage.store import STORE_FILE_NAME, Store


def load_stored_component(record: CodeRecord, project: Project) -> Component:
    """Load the current version of the code that `record` refers to."""
    if record.target == PYTHON_OBJECT:
        raise InputError(f"{record.name} was given as a Python object, so it can only be run from Python")
    location, attribute = split_target(record.target)
    is_file = "/" in location or "\\" in location
    component = load_component(
        record.name, f"{project.resolve_path(location)}:{attribute}" if is_file else record.target
    )
    params = map_leaves(
        record.params,
        lambda _, value: resolve_stored_reference(value) if value in record.references else value,
    )
    component = component.with_params(params).with_roles(record.applies_to)
    return replace(component, extras=dict.fromkeys(record.extras), written=frozenset(record.written))


def load_stored_scenario(manifest: Manifest, record: ScenarioRecord, project: Project) -> Scenario:
    model = record.model
    if model.path is None:
        components = load_stored_component(model, project), load_stored_component(record.noise, project)
        scenario = Scenario(
            *components, record.seed, tuple(record.shape), tuple(record.n_factors), record.identity
        )
        for component in components:
            recorded_input = manifest.provenance["inputs"].get(component.name, {})
            if component.digest != recorded_input.get("code_sha256", component.digest):
                warnings.warn(
                    f"{component.name} has changed since the study, so the data may differ", stacklevel=4
                )
    else:
        path = project.resolve_path(model.path) if os.path.isabs(model.path) else model.path
        settings: Settings = model.params | {
            "name": model.name,
            "_target_": migrate_target(model.target),
            "file": path,
        }
        settings |= settings.pop("reading")
        scenario = Resolver(Catalog()).file_scenarios.build_scenario(settings, record.seed)
        if scenario.identity != record.identity:
            raise InputError(f"{path} has changed since the study, so that replication cannot be drawn again")
    return replace(scenario, center=record.center, common_draws=manifest.config.common_draws)


def _check_scenario_id(manifests: list[Manifest], scenario_id: str) -> None:
    """Raise an error that lists the valid scenarios if `scenario_id` is unknown."""
    if any(record.id == scenario_id for manifest in manifests for record in manifest.scenarios):
        return
    lines = {
        record.id: f"  {record.id}  {name}"
        for manifest in manifests
        if manifest.scenarios
        for record, name in zip(manifest.scenarios, Scenarios(manifest).format_names(), strict=True)
    }
    raise MultilineError(
        "\n".join([f"unknown scenario {scenario_id!r}; the scenarios are:", *lines.values()])
    )


def _draw_sample(scenario: Scenario, index: int) -> Any:
    with limit_to_one_thread():
        result = call_or_describe_error(generate_replication_data, scenario, index)
    if isinstance(result, ErrorInfo):
        raise RunError(f"{scenario.model.name} failed to draw replication {index}: {result.description}")
    return result[0]


def _validate_replication_index(scenario: Scenario, index: Any) -> int:
    return validate_integer(
        "replication", index, 0, scenario.units.max_replications and scenario.units.max_replications - 1
    )


def _describe_data_mismatch(
    outcome: Outcome | None, checksum: float | None, origins: dict[str, Origin]
) -> str:
    """Return a warning message if `checksum` does not match that of the stored `outcome`, and else ""."""
    if outcome is None or not has_checksum_mismatch(outcome.data_mark, checksum):
        return ""
    return f"these data differ from the stored ones: {explain_data_mismatch(origins.get(outcome.origin))}"


class Samples:
    """Regenerates the data of a study's replications."""

    _folder: Path | None = None  # Release 0.3.0 pickled no output directory.

    def __init__(
        self, manifest: Manifest, output_directory: Path, planned_scenarios: Iterable[Scenario] = ()
    ) -> None:
        """`planned_scenarios` come from a study that has just run, and hold the code that it ran."""
        self._manifest, self._project = manifest, Project(manifest, output_directory)
        self._folder = output_directory.absolute()
        self._planned = {scenario.id: scenario for scenario in planned_scenarios}

    def __getstate__(self) -> dict[str, Any]:
        """Omit the scenarios that hold values of environment variables; `draw_sample` reloads them."""
        planned_scenarios = {
            scenario_id: scenario
            for scenario_id, scenario in self._planned.items()
            if not (scenario.model.variables or scenario.noise.variables)
        }
        return vars(self) | {"_planned": planned_scenarios}

    @release_code_on_exit()
    def draw_sample(self, scenario_id: str, index: int) -> Any:
        _check_scenario_id([self._manifest], scenario_id)
        record = next(record for record in self._manifest.scenarios if record.id == scenario_id)
        scenario = self._planned.get(scenario_id) or load_stored_scenario(
            self._manifest, record, self._project
        )
        sample = _draw_sample(scenario, _validate_replication_index(scenario, index))
        if self._folder and (self._folder / STORE_FILE_NAME).exists():  # A study without `out` has no store.
            with Store(self._folder) as store:
                outcome = store.load_outcomes(record.methods[0].key).get(index)
                if message := _describe_data_mismatch(
                    outcome, compute_data_checksum(sample.X), store.load_origins()
                ):
                    warnings.warn(message, stacklevel=4)
        return sample


def _iter_named_arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield a sample field as (name, array) pairs. A list of arrays yields NAME_1, NAME_2 and so on."""
    if isinstance(value, list | tuple) and all(isinstance(item, np.ndarray) for item in value):
        yield from ((f"{name}_{index}", item) for index, item in enumerate(value, 1))
    elif value is not None:
        yield name, np.asarray(value)


def _save_sample(sample: Any, path: Path) -> None:
    fields: dict[str, Any]
    if isinstance(sample, PartialResult):
        fields = {name: value for name, value in vars(sample).items() if isinstance(value, np.ndarray)}
        fields |= {"loadings": getattr(sample, "loadings", None)} if len(sample.mode_loadings) != 2 else {}
    elif isinstance(sample, TensorSample):
        fields = {"X": sample.X, "factors": sample.factors, "loadings": sample.loadings}
    else:
        fields = sample._asdict()
    fields |= {name: value for name, value in getattr(sample, "extras", {}).items() if name not in fields}
    arrays = {
        f"{key}.npy": array
        for name, value in fields.items()
        for key, array in _iter_named_arrays(name, value)
    }
    if path.exists():
        existing_names = zipfile.ZipFile(path).namelist() if zipfile.is_zipfile(path) else []
        if len(existing_names) < min(2, len(arrays)) or existing_names != list(arrays)[: len(existing_names)]:
            raise InputError(
                f"--save would overwrite {path}, which is not a saved sample; choose another name"
            )
    with replace_atomically(path) as temp_path, zipfile.ZipFile(temp_path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array)


@release_code_on_exit()
def replay_run(
    store: Store,
    run: tuple[str, str, int],
    save: Path | None = None,
    opens_debugger: bool = False,
) -> Outcome | None:
    """Recompute one `run`, given as (scenario id, method label, replication index).

    Return None if the data were saved but the method cannot be run because it is a Python object.
    """
    scenario_id, label, index = run
    manifests = store.load_manifests()
    _check_scenario_id(manifests, scenario_id)
    runs = [
        (manifest, *pair)
        for manifest in manifests
        for pair in manifest.scenario_methods
        if pair[0].id == scenario_id
    ]
    validate_choice("method", label, dict.fromkeys(method.label for _, _, method in runs))
    manifest, scenario_record, method = next(candidate for candidate in runs if candidate[2].label == label)
    project = Project(manifest, store.path.parent)
    with warnings.catch_warnings(record=True) as caught_warnings:
        scenario = load_stored_scenario(manifest, scenario_record, project)
    for warning in caught_warnings:
        print_notice(f"Warning: {warning.message}.")
    _validate_replication_index(scenario, index)

    def warn_if_data_differ(checksum: float | None) -> None:
        if message := _describe_data_mismatch(
            store.load_outcomes(method.key).get(index), checksum, store.load_origins()
        ):
            print_notice(f"Warning: {message}.")

    if save:
        with warnings.catch_warnings(action="ignore"):  # the run below reports them
            sample = _draw_sample(scenario, index)
            _save_sample(sample, save)
        if method.target == PYTHON_OBJECT:
            warn_if_data_differ(compute_data_checksum(sample.X))
            return None
    metrics = tuple(
        load_stored_component(record, project)
        for record in manifest.plugin_metrics
        if record.target != PYTHON_OBJECT
    )
    rank_selector = load_stored_component(method.chooser, project) if method.chooser else None
    work = ((index, (Method(method.role, load_stored_component(method, project), label, rank_selector),)),)
    time_limit = None if opens_debugger else manifest.config.time_limit
    options = CallOptions(time_limit, isolate=False, opens_debugger=opens_debugger)
    outcome = run_task(Task(0, scenario, Scoring(metrics), work, options))[index, label]
    warn_if_data_differ(outcome.data_mark)
    all_metrics = compute_metric_columns(
        pd.DataFrame([outcome.metrics]),
        manifest.config.test_level,
        scenario_record.n_factors,
        (),
        scenario_record.assumed,
    )
    return outcome._replace(metrics={name: float(values[0]) for name, values in all_metrics.items()})
