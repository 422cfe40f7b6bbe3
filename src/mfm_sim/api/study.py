"""Plan, run and load studies. The command line uses the same functions."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from mfm_sim._text import print_notice
from mfm_sim._utils import create_temporary_directory
from mfm_sim._validation import validate_choice
from mfm_sim.api.custom_figures import load_figure_functions, render_in_subprocess
from mfm_sim.api.directory import build_report_with_artefacts, open_store_for_writing, write_stored_report
from mfm_sim.api.study_result import StudyResult, build_study_result
from mfm_sim.config.catalog import GROUPS, Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.config.mappings import flatten_settings
from mfm_sim.config.schema import Config
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.dispatch import prestart_subprocesses, release_code_on_exit
from mfm_sim.isolation.startup import get_start_method
from mfm_sim.papers.fama_french import PortfolioInputs, run_fama_french
from mfm_sim.papers.manifold_pca import list_artefacts
from mfm_sim.planning.independence import make_reseeding_error
from mfm_sim.planning.planner import plan_study
from mfm_sim.planning.study import Shard, Study
from mfm_sim.plugins.fingerprint import PACKAGE
from mfm_sim.reporting.changes import describe_rerun
from mfm_sim.reporting.notes import build_alerts, describe_state_changes
from mfm_sim.reporting.presentation import validate_report_settings
from mfm_sim.reporting.published.verdict import check_no_percentages
from mfm_sim.reporting.render.html import Report
from mfm_sim.reporting.render.writer import write_report
from mfm_sim.reporting.study_report import (
    build_requested_contents,
)
from mfm_sim.results.changes import Changes, compute_changes
from mfm_sim.results.results import Results
from mfm_sim.results.scenarios import Scenarios
from mfm_sim.runner.orchestration import execute_study, find_dependent_keys
from mfm_sim.runner.preflight import estimate_remaining_costs, list_first_run_metrics, run_preflight_check
from mfm_sim.runner.runner import ProgressCallback
from mfm_sim.runner.shards import get_shard_path, merge_shards, open_shard_store
from mfm_sim.runner.tasks import limit_to_one_thread
from mfm_sim.storage.provenance import build_manifest
from mfm_sim.storage.store import STORE_FILE_NAME, Store
from mfm_sim.storage.studies import activate_study, list_studies, select_study


def _check_artefacts(study: Study) -> None:
    for name in study.config.artefacts:
        validate_choice("artefact", name, list_artefacts())
        if any(len(scenario_plan.scenario.n_factors) != 2 for scenario_plan in study.scenario_plans):
            raise InputError(f"the artefact {name} is for matrices; for other orders use tables and figures")


def prepare_study(configs: list[Config], catalog: Catalog) -> Study:
    """Merge the configs into one study, validate its report settings and run the preflight check."""
    study = plan_study(configs, catalog)
    _check_artefacts(study)
    figure_functions = load_figure_functions(study)
    metrics = list_first_run_metrics(study) if study.config.published.get("file") else []
    presentation = validate_report_settings(study, catalog, metrics)
    available_metrics = run_preflight_check(
        study, presentation.requested_metrics, presentation.required_metrics
    )
    return replace(
        study,
        presentation=presentation.manifest_entries
        | {"requested_metrics": available_metrics, "drawings": figure_functions},
    )


def estimate_costs(study: Study) -> pd.DataFrame:
    """Tabulate each scenario's total and `stored` runs, and the `seconds` and `megabytes` for the rest."""
    path = get_shard_path(study, study.shard) if study.shard else study.output_directory / STORE_FILE_NAME
    with Store(path.parent, name=path.name) if path.exists() else contextlib.nullcontext() as store:
        manifest = build_manifest(study)
        outdated = find_dependent_keys(store, manifest, study.config.recompute) if store else set()
        return Scenarios(manifest).table.join(pd.DataFrame(estimate_remaining_costs(study, store, outdated)))


class SimulationOutput(NamedTuple):
    results: Results
    alerts: list[str]
    computed_run_count: int
    changes: Changes
    change_messages: list[str] | None = None  # for the terminal, in place of the report's


def simulate_study(
    study: Study, progress: ProgressCallback, publish: Callable[[Report, SimulationOutput], None] | None
) -> SimulationOutput:
    """Run a planned study. `publish` prints and writes the report while the output directory is locked."""
    with open_store_for_writing(study.output_directory) as store:
        merge_shards(study, store)
        last_manifest = next(iter(store.load_manifests()), None)
        newly_computed = execute_study(study, store, progress)
        results = Results(store, select_study(store, None))
        for scenario_index in results.duplicate_draws:
            raise make_reseeding_error(results.manifest.scenarios[scenario_index].model.name)
        for message in describe_state_changes(results):
            print_notice(message)
        contents = build_requested_contents(
            results, partial(render_in_subprocess, study) if publish else lambda *_: {}
        )
        contents.changes = compute_changes(store, results)
        if contents.comparison:
            check_no_percentages(contents.comparison)
        alerts = [*build_alerts(results, newly_computed), *contents.alerts]
        messages = None
        if last_manifest and last_manifest.number == results.manifest.number and not newly_computed:
            messages = describe_rerun(last_manifest, results.manifest)
        output = SimulationOutput(results, alerts, len(newly_computed), contents.changes, messages)
        if publish:
            publish(build_report_with_artefacts(results, contents), output)
        return output


def simulate_shard(study: Study, shard: Shard, progress: ProgressCallback) -> SimulationOutput:
    """Compute one shard of a study into its own store, and return the results of that shard."""
    with open_shard_store(study, shard) as store:
        newly_computed = execute_study(study, store, progress)
        return SimulationOutput(Results(store, select_study(store, None)), [], len(newly_computed), Changes())


def run_and_report_fama_french(inputs: PortfolioInputs, directory: Path) -> Report:
    with open_store_for_writing(directory) as store, limit_to_one_thread():
        activate_study(store, run_fama_french(inputs))
        return write_stored_report(store, select_study(store, None))


def _publish_report(report: Report, output: SimulationOutput) -> None:
    write_report(report, output.results.output_directory)


def _contains_python_plugin(value: Any) -> bool:
    """Return whether a setting holds a user's Python code, as an object or as file.py:name."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(_contains_python_plugin, value.values() if isinstance(value, Mapping) else value))
    if callable(value) or hasattr(value, "fit"):
        return str(getattr(value, "__module__", "")).partition(".")[0] != PACKAGE
    return isinstance(value, str) and ".py:" in value


@release_code_on_exit()
def run_study(
    experiment: str | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    grid: Mapping[str, Any] | list[Any] | str | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> StudyResult:
    """Run a simulation study, as `mfm-sim run` does.

    Parameters
    ----------
    experiment : str, optional
        A name such as "paper" or "benchmark".
    out : path, optional
        The directory in which the study is stored, resumed and rendered. Without it nothing is left on disk.
    grid : mapping, list or str, optional
        The parameter grid, such as `{"dgp.p": [20, 50]}`.
    config_dir : path, optional
        A directory of user-defined configs.
    **settings
        The keys of `mfm-sim run`. A group takes a name or a mapping: `noise="t3"`, `dgp={"p": 50}`.
        `estimators`, `selectors` and `metrics` take names, classes, functions and estimator instances.
        `tables`, `figures`, `names` and `published` take mappings, as in docs/tables.md.

    Returns
    -------
    StudyResult
        The tables. A failed method or an unused setting also emits a RuntimeWarning.

    References
    ----------
    See docs/settings.md and docs/sweeps.md.

    Examples
    --------
    >>> from mfm_sim import run_study
    >>> settings = dict(noise="t3", estimators=["pe"], selectors=[], replications=3, n_jobs=1)
    >>> run_study(**settings).summary["n"].unique().tolist()
    [3]
    """
    catalog = Catalog(None if config_dir is None else Path(config_dir))
    variants = {"variants": settings.pop("variants")} if "variants" in settings else {}  # names may hold dots
    overrides = variants | flatten_settings(settings)
    for group in GROUPS:  # `name` selects the group's option, unless it labels a `_target_`
        if f"{group}.name" in overrides and f"{group}._target_" not in overrides:
            overrides[group] = overrides.pop(f"{group}.name")
    overrides |= {"experiment": experiment or None} | ({} if grid is None else {"grid": grid})
    with contextlib.ExitStack() as stack:
        overrides["out"] = str(stack.enter_context(create_temporary_directory())) if out is None else out
        configs = expand_configs({key: [value] for key, value in overrides.items()}, catalog)
        if configs[0].study == "fama_french" or any(config.dry_run for config in configs):
            raise InputError(
                "run_study runs simulations and validations; use `mfm-sim run` for the Fama-French study and "
                "for dry runs"
            )
        if get_start_method() != "forkserver" and _contains_python_plugin(configs[0].to_settings()):
            # Planning and verification each need a new interpreter, and those can start together.
            prestart_subprocesses(2 if configs[0].verify is True else 1, preloads=False)
        study = prepare_study(configs, catalog)
        for message in study.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        if study.shard and out is None:
            raise InputError("part needs an out directory, from which the final run reads its results")
        if study.shard:
            results = simulate_shard(study, study.shard, lambda *_: None).results
            return build_study_result(results, Changes(), pd.DataFrame())
        results, alert_messages, _, changes, _ = simulate_study(
            study, lambda *_: None, None if out is None else _publish_report
        )
        with Store(results.output_directory) as store:
            studies = list_studies(store)
    for alert in alert_messages:
        warnings.warn(alert.partition(" Replay:")[0] if out is None else alert, RuntimeWarning, stacklevel=3)
    return build_study_result(
        results, changes, studies, [scenario_plan.scenario for scenario_plan in study.scenario_plans]
    )


def load_study(folder: str | os.PathLike[str], study: int | None = None) -> StudyResult:
    """Read a study from its output directory. Nothing is computed or written.

    Parameters
    ----------
    folder : path
        The `out` of an earlier run.
    study : int, optional
        A number from the result's `studies`; by default the directory's current study.

    Returns
    -------
    StudyResult
        The same tables that the run returned.

    References
    ----------
    See docs/output.md.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from mfm_sim import load_study, run_study
    >>> settings = dict(noise="t3", estimators=["pe"], selectors=[], replications=3, n_jobs=1)
    >>> with TemporaryDirectory() as directory:
    ...     run_study(out=directory, **settings).summary.equals(load_study(directory).summary)
    True
    """
    with Store(Path(folder).expanduser()) as store:
        manifest = select_study(store, study)
        if not manifest.scenarios:
            raise InputError(
                f"study {manifest.number} in {folder} is the Fama-French study, whose numbers are in the "
                "tables directory; `mfm-sim report DIR --list` lists the others"
            )
        results = Results(store, manifest)
        return build_study_result(results, compute_changes(store, results), list_studies(store))
