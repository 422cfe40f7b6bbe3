"""Verifying the stored outcomes of user code against a new process.

A cache key covers only the detectable inputs, whereas a recomputed outcome depends on all of them.
"""

from collections import defaultdict
from collections.abc import Container
from typing import Any, NamedTuple

from mfm_sim.isolation.dispatch import can_run_in_worker
from mfm_sim.isolation.result_comparison import are_results_close
from mfm_sim.planning.study import Method, Study
from mfm_sim.plugins.component import Component
from mfm_sim.runner.backends import Backend
from mfm_sim.runner.runner import Runner, has_local_backend
from mfm_sim.runner.tasks import Task
from mfm_sim.storage.machine_info import compute_origin_id, format_machine_name, has_checksum_mismatch
from mfm_sim.storage.outcome import SAMPLING_STAGE, Outcome


class _StoredRun(NamedTuple):
    scenario_index: int
    replication: int
    method: Method
    outcome: Outcome


def _get_user_code_names(*components: Component) -> set[str]:
    return {component.name for component in components if not component.is_builtin}


def _select_runs_to_verify(runner: Runner, skipped_keys: Container[str], only_new: bool) -> list[_StoredRun]:
    """Select the stored runs to verify.

    These are a method's first run overall and its last in each scenario, to detect a change during the study.
    If calls shared a process, the run with the most earlier calls is also selected, even if it failed.
    """
    study, scheduler = runner.study, runner.scheduler
    runs, seen = [], set()
    has_shared_workers = (
        runner.backend is not None
        and runner.backend.has_dedicated_workers
        and not runner.make_call_options().requires_subprocess
        and any(map(can_run_in_worker, study.components))
    )
    for scenario_index, plan in enumerate(study.scenario_plans):
        for method in plan.methods:
            key = scheduler.cache_keys[scenario_index][method.label]
            generators = plan.scenario.model, plan.scenario.noise
            names = _get_user_code_names(
                *generators, *method.components, *study.scoring.get_role_metrics(method.role)
            )
            # Each built-in method is verified once, since user code in its worker may modify a library.
            may_be_affected = only_new and has_shared_workers and (method.label,) not in seen
            if not (names or may_be_affected) or key in skipped_keys:
                continue
            stored = runner.store.load_outcomes(key)
            if any((key, index) in scheduler.newly_computed for index in stored) != only_new:
                continue
            successes = sorted(
                index for index, outcome in stored.items() if not outcome.error and index < plan.replications
            )
            indices = (
                {*successes[-1:]} if (method.label, *names) in seen else {*successes[:1], *successes[-1:]}
            )
            # A stored failure was verified when it was new, and is retried only on request.
            eligible = successes
            if only_new:
                eligible = [index for index, outcome in stored.items() if not outcome.time_limit]
            latest = max(eligible, key=lambda index: (stored[index].earlier_calls, index), default=None)
            if latest is not None and (stored[latest].earlier_calls or not names):
                indices = {*indices, latest} if names else {latest}
            seen.add((method.label, *names))
            nondeterministic = sorted(
                {name for outcome in stored.values() for name in outcome.unrepeatable or ()}
            )
            for index in indices:
                outcome = stored[index]._replace(unrepeatable=nondeterministic)
                runs.append(_StoredRun(scenario_index, index, method, outcome))
    return runs


def _recompute_runs(runner: Runner, runs: list[_StoredRun], needs_new_process: bool) -> list[Outcome]:
    """Recompute `runs`, with user code in a subprocess that has served no call yet.

    Runs with the most earlier calls go first, since a method's first run would rebuild the same state.
    """
    study, methods = runner.study, defaultdict(list)
    options = runner.make_call_options()._replace(
        isolate="auto", needs_subprocess=True, needs_new_process=needs_new_process, is_quiet=True
    )
    for run in sorted(runs, key=lambda run: (-run.outcome.earlier_calls, -run.replication)):
        methods[run.scenario_index, run.replication, run.outcome.earlier_calls].append(run.method)
    tasks = [
        Task(
            index,
            study.scenario_plans[index].scenario,
            study.scoring,
            ((replication, tuple(group)),),
            options,
        )
        for (index, replication, _), group in methods.items()
    ]
    recomputed: dict[tuple[int, int, str], Outcome] = {}
    run_tasks = Backend().run_tasks if has_local_backend(study) else runner.run_tasks
    for task, outcomes in run_tasks(tasks):
        origin = compute_origin_id(outcomes.machine_info)
        runner.origins[origin] = outcomes.machine_info
        recomputed |= {
            (task.scenario_index, *key): outcome._replace(origin=origin) for key, outcome in outcomes.items()
        }
    return [recomputed[run.scenario_index, run.replication, run.method.label] for run in runs]


def _filter_mismatched_runs(runner: Runner, runs: list[_StoredRun]) -> list[_StoredRun]:
    """Return the runs that need full verification, which starts a new process for each call.

    All `runs` are first recomputed with the code loaded once. Only those that then differ are returned.
    """
    if not runs:
        return []
    pairs = zip(runs, _recompute_runs(runner, runs, needs_new_process=False), strict=True)
    return [run for run, new in pairs if _find_mismatched_components(runner, run, run.outcome, new)]


def _update_stored_outcome(runner: Runner, run: _StoredRun, **fields: Any) -> None:
    """Store the verification results in `fields` with the outcome of `run`."""
    key = runner.scheduler.cache_keys[run.scenario_index][run.method.label]
    runner.store.add_outcomes([(key, run.replication, run.outcome._replace(**fields))])


def _find_mismatched_components(runner: Runner, run: _StoredRun, old: Outcome, new: Outcome) -> set[str]:
    """Return the components that explain a difference of `old` and `new`, except nondeterministic ones.

    Correct code may differ between processor types, so such a difference is only recorded in the store.
    """
    machines = sorted(
        {
            format_machine_name(runner.origins[key])
            for key in (old.origin, new.origin)
            if key in runner.origins
        }
    )
    is_cross_machine = len(machines) > 1
    # The last bits of the data differ between processors.
    data_differ = (
        has_checksum_mismatch(old.data_mark, new.data_mark) if is_cross_machine else old.drawn != new.drawn
    )
    names = _attribute_mismatch(runner.study, run, old, new, data_differ) - {
        *(run.outcome.unrepeatable or ())
    }
    if not (names and is_cross_machine):
        return names
    _update_stored_outcome(
        runner, run, machine_bound=dict.fromkeys(sorted(names), " than on ".join(machines))
    )
    return set()


def _attribute_mismatch(
    study: Study, run: _StoredRun, old: Outcome, new: Outcome, data_differ: bool
) -> set[str]:
    """Return the components that may have made `old` and `new` differ, or an empty set if they agree."""
    scenario, metrics = (
        study.scenario_plans[run.scenario_index].scenario,
        study.scoring.get_role_metrics(run.method.role),
    )
    model_names, method_names = (
        _get_user_code_names(scenario.model, scenario.noise),
        _get_user_code_names(*run.method.components),
    )
    if new.time_limit or old.time_limit or (old.error and (new.error or old.transient)):
        return set()
    data_differ = data_differ or new.error.startswith(SAMPLING_STAGE)
    candidates = model_names if data_differ else method_names or model_names or _get_user_code_names(*metrics)
    candidates = candidates or {run.method.component.name}
    # Different data are a mismatch in themselves only for selectors, where no distance would show it.
    if data_differ and run.method.role == "selector":
        return candidates
    source_metrics = (old.given_by or {}) | (new.given_by or {})
    # A metric that the old outcome lacks because of a transient error is not a mismatch.
    names = old.metrics.keys() if old.transient else old.metrics.keys() | new.metrics.keys()
    differing = {
        source_metrics.get(name, name)
        for name in names - {"seconds"}
        if not are_results_close(old.metrics.get(name), new.metrics.get(name))
    }
    if (
        differing - _get_user_code_names(*metrics)
        or bool(old.error) != bool(new.error)
        or not are_results_close(old.periods, new.periods)
    ):
        return candidates
    return differing


def verify_stored_results(
    runner: Runner, skipped_keys: Container[str] = (), only_new: bool = False, is_final: bool = False
) -> list[str]:
    """Return the components whose stored outcomes differ from the results of two new processes.

    If the new processes disagree with each other, or if `is_final` is true, the component is instead recorded
    in the store as nondeterministic.
    """
    if not runner.study.config.verify:
        return []
    runs = _filter_mismatched_runs(runner, _select_runs_to_verify(runner, skipped_keys, only_new))
    mismatches = []
    for run, first in zip(runs, _recompute_runs(runner, runs, needs_new_process=True), strict=True):
        if names := _find_mismatched_components(runner, run, run.outcome, first):
            mismatches.append((run, first, names))
    stale: set[str] = set()
    second_outcomes = _recompute_runs(runner, [run for run, _, _ in mismatches], needs_new_process=True)
    for (run, first, names), second in zip(mismatches, second_outcomes, strict=True):
        nondeterministic = (
            names if is_final else names & _find_mismatched_components(runner, run, first, second)
        )
        if run.outcome.earlier_calls and run.outcome.error and not first.error:  # deterministic or not
            nondeterministic = set()
        if nondeterministic:
            _update_stored_outcome(
                runner, run, unrepeatable=sorted({*nondeterministic, *(run.outcome.unrepeatable or ())})
            )
        stale |= names - nondeterministic
    return sorted(stale)
