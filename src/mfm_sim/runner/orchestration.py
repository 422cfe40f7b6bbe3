"""Updating a store for a study: verify the stored outcomes, compute the missing ones, and verify those."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import cache

from mfm_sim._text import format_list, print_notice
from mfm_sim.planning.study import Study
from mfm_sim.plugins.input_files import find_changed_inputs, hash_input_file
from mfm_sim.runner.runner import ProgressCallback, Runner
from mfm_sim.runner.verification import verify_stored_results
from mfm_sim.storage.manifest import Manifest, ScenarioRecord
from mfm_sim.storage.provenance import build_manifest
from mfm_sim.storage.store import Store
from mfm_sim.storage.studies import activate_study, select_study


def find_dependent_keys(store: Store, manifest: Manifest, names: Collection[str]) -> set[str]:
    """Return the keys of stored outcomes that depend on the methods, models, noises or metrics in `names`.

    All studies in the store are searched, since a later run could otherwise reuse their outcomes.
    """
    if not names:
        return set()
    keys = set()
    for study in [manifest, *store.load_manifests()]:
        for scenario, method in study.scenario_methods:
            metrics = [
                metric
                for metric in study.plugin_metrics
                if method.role in (metric.applies_to or ["estimator"])
            ]
            used_names = {
                record.name
                for record in (method, scenario.model, scenario.noise, method.chooser, *metrics)
                if record
            }
            if not {method.label, *used_names}.isdisjoint(names):
                keys.add(method.key)
    return {key for key in keys if "@" not in key and store.has_outcomes(key)}


def print_recompute_reasons(store: Store, manifest: Manifest, outdated: dict[str, str]) -> None:
    """Print one notice that lists the stored outcomes that cannot be reused, with the reasons."""
    previous_studies = {
        (scenario.id, method.label): study
        for study in reversed(store.load_manifests())
        for scenario, method in study.scenario_methods
        if store.has_outcomes(method.key)
    }
    reasons: dict[str, dict[str, None]] = defaultdict(dict)
    for scenario, method in manifest.scenario_methods:
        previous = previous_studies.get((scenario.id, method.label))
        if method.key in outdated:
            reasons[outdated[method.key]][method.label] = None
        elif previous and not store.has_outcomes(method.key):
            subject, reason = _explain_key_change(previous, manifest, scenario, method.label)
            reasons[reason][subject] = None
    clauses = [f"{', '.join(subjects)}, since {reason}" for reason, subjects in reasons.items()]
    if clauses:
        print_notice(f"Stored values are not reused for {'; for '.join(clauses)}.")


def _list_changed_dependencies(old: Manifest, new: Manifest, subject: str) -> list[str]:
    """Return the files, settings and libraries that changed for `subject`, a scenario id or method label."""
    assert old.bases is not None and new.bases is not None
    old_hashes, new_hashes = old.bases[subject], new.bases[subject]
    # An entry in only one manifest results from another change, such as a new import or metric.
    names = {name for name in old_hashes.keys() & new_hashes.keys() if old_hashes[name] != new_hashes[name]}
    changed: set[str] = set()
    for name in names or old_hashes.keys() ^ new_hashes.keys():
        old_parts = (old.code_parts or {}).get(old_hashes.get(name, ""))
        new_parts = (new.code_parts or {}).get(new_hashes.get(name, ""))
        differing = set(map(tuple, old_parts)) ^ set(map(tuple, new_parts)) if old_parts and new_parts else ()
        changed |= {part_name for part_name, _ in differing} or {name}
    # These two entries duplicate code hashes that have more specific entries.
    return sorted(changed - {"the metrics", "the selector"} or changed)


def _explain_key_change(
    old: Manifest, new: Manifest, scenario: ScenarioRecord, label: str
) -> tuple[str, str]:
    """Return the affected subject (the method, or all runs on the model) and the reason."""
    if old.bases is None or new.bases is None:
        return label, "an earlier version of mfm-sim computed them"
    scenario_changes = _list_changed_dependencies(old, new, scenario.id)
    changes = sorted({*scenario_changes, *_list_changed_dependencies(old, new, label)})
    if not changes:
        return label, "they were invalidated as outdated"
    package_modules = [name for name in changes if name.startswith("mfm_sim.")]
    if len(package_modules) > 1:
        changes = ["mfm-sim", *(name for name in changes if name not in package_modules)]
    subject = f"the data of {scenario.model.name}" if scenario_changes else label
    return subject, f"{format_list(changes, 6)} changed"


_MISMATCH_REASON = "a fresh process gives other numbers for {}"


def _describe_changed_inputs(runner: Runner) -> dict[str, str]:
    """Return the reason for each key whose outcomes have read a file that has since changed."""
    study, hash_file, reasons = runner.study, cache(hash_input_file), {}
    for plan, keys in zip(study.scenario_plans, runner.scheduler.cache_keys, strict=True):
        for method in plan.methods:
            model, noise = plan.scenario.model, plan.scenario.noise
            components = [model, noise, *method.components, *study.scoring.metrics]
            bundles = [component.bundle for component in components if component.bundle]
            if not bundles:
                continue
            outcomes = runner.store.load_outcomes(keys[method.label]).values()
            distinct_inputs = {repr(outcome.input_files): outcome.input_files or {} for outcome in outcomes}
            paths = {
                path
                for input_files in distinct_inputs.values()
                for path in find_changed_inputs(
                    runner.redactor.unmask_input_files(input_files), bundles, hash_file
                )
            }
            if paths:
                reasons[keys[method.label]] = f"{format_list(sorted(paths), 4)} changed"
    return reasons


def _invalidate_outdated_outcomes(runner: Runner, store: Store, manifest: Manifest) -> None:
    outdated = _describe_changed_inputs(runner)
    requested_keys = find_dependent_keys(store, manifest, runner.study.config.recompute)
    outdated |= dict.fromkeys(requested_keys, "recompute asks for that")
    stale_components = verify_stored_results(runner, skipped_keys=outdated)
    stale_keys = find_dependent_keys(store, manifest, stale_components)
    outdated = dict.fromkeys(stale_keys, _MISMATCH_REASON.format(", ".join(stale_components))) | outdated
    print_recompute_reasons(store, manifest, outdated)
    store.invalidate_outcomes(outdated)


def _run_pending_replications(runner: Runner, store: Store, needs_new_process: bool = False) -> None:
    runner.run_pending_tasks(lambda: activate_study(store, build_manifest(runner.study)), needs_new_process)


def _discard_new_outcomes(runner: Runner, store: Store, keys: Iterable[str]) -> None:
    runner.close()  # Its workers may retain modified state or outdated files.
    current = select_study(store, None)
    store.invalidate_outcomes(keys)
    store.set_current_study(current)


def _run_and_verify_replications(runner: Runner, store: Store) -> None:
    """Compute and verify the missing outcomes. Recompute those that fail verification in new processes."""
    study = runner.study
    _run_pending_replications(runner, store)
    if reasons := _describe_changed_inputs(runner):
        print_notice(
            f"{next(iter(reasons.values()))} during the run, so the values that used it are computed again."
        )
        _discard_new_outcomes(runner, store, reasons)
        _run_pending_replications(runner, store)
    stale_components = verify_stored_results(runner, only_new=True)
    if not stale_components:
        return
    names = ", ".join(stale_components)
    reason = _MISMATCH_REASON.format(names)
    if study.isolate is True:
        print_notice(f"The values just computed are invalidated and recomputed, since {reason}.")
    else:
        has_stale_builtin = any(
            component.is_builtin and component.name in stale_components for component in study.components
        )
        subject = "Your code" if has_stale_builtin else names
        print_notice(
            f"{subject} seems to keep state between calls, since {reason}. Those "
            "values are computed again with isolated calls, which isolate=true does from the start."
        )
    _discard_new_outcomes(
        runner, store, find_dependent_keys(store, select_study(store, None), stale_components)
    )
    _run_pending_replications(runner, store, needs_new_process=True)
    verify_stored_results(runner, only_new=True, is_final=True)


def execute_study(study: Study, store: Store, progress: ProgressCallback) -> set[tuple[str, int]]:
    """Activate and complete the study. Return the (key, replication) of each newly computed outcome."""
    with Runner(study, store, progress) as runner:
        manifest = build_manifest(study)
        _invalidate_outdated_outcomes(runner, store, manifest)
        activate_study(store, manifest)
        _run_and_verify_replications(runner, store)
    return runner.scheduler.newly_computed
