"""Cost estimates for a study, and the preflight check, which runs user code to discover its metrics."""

import math
import time
from collections.abc import Collection, Container, Iterator, Mapping
from dataclasses import replace

from mfm_sim._text import print_notice
from mfm_sim._validation import make_unknown_value_error, validate_choice
from mfm_sim.adapters.estimator import ENTRY_NAMES
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.dispatch import CallOptions
from mfm_sim.metrics.losses import FITTED_MSE_STORED_NAME
from mfm_sim.metrics.registry import (
    REJECTS,
    SECONDS,
    UNRANKED,
    get_metric,
    get_rejection_metric_name,
    list_rank_dependent_metrics,
)
from mfm_sim.planning.dimensions import make_unknown_ranks_error
from mfm_sim.planning.resources import estimate_worker_bytes
from mfm_sim.planning.study import Method, Scenario, Study
from mfm_sim.runner.scheduler import OutcomeStore, TaskScheduler, find_pending_replications
from mfm_sim.runner.tasks import Task, run_task
from mfm_sim.storage.outcome import Outcome

_MAX_TIMING_ENTRIES = 1_000_000


def _time_replication(study: Study, scenario: Scenario, methods: tuple[Method, ...]) -> float:
    """Return the seconds of one replication. A large scenario is extrapolated from a shorter series."""
    length, *dims = scenario.shape
    timed_length = min(length, max(20, _MAX_TIMING_ENTRIES // math.prod(dims)))
    if "T" not in scenario.model.params or scenario.model.params.get("break_at"):
        timed_length = length
    if timed_length < length:
        model = scenario.model.with_params(scenario.model.params | {"T": timed_length})
        scenario = replace(scenario, model=model, shape=(timed_length, *dims))
    task = Task(0, scenario, study.scoring, ((0, methods),), CallOptions(study.config.time_limit))
    if task.options.time_limit or not all(component.is_builtin for component in study.components):
        # Warm up, so that the timing excludes the start of the subprocess.
        run_task(task)
    start = time.perf_counter()
    run_task(task)
    return (time.perf_counter() - start) * length / timed_length


def estimate_remaining_costs(
    study: Study, store: OutcomeStore | None, outdated_keys: Container[str]
) -> Iterator[dict[str, float]]:
    """Yield each scenario's estimated cost, without writing. Scenarios of one shape reuse one timing."""
    timings: dict[object, float] = {}
    scheduler = TaskScheduler(study, store)
    for scenario_index, plan in enumerate(study.scenario_plans):
        seconds, keys = 0.0, scheduler.cache_keys[scenario_index]
        reusable = {
            label: {} if keys[label] in outdated_keys else stored
            for label, stored in scheduler.load_reusable_outcomes(scenario_index).items()
        }
        for _, methods in find_pending_replications(plan, reusable):
            timing_key = (plan.scenario.shape, tuple(method.label for method in methods))
            if timing_key not in timings:
                timings[timing_key] = _time_replication(study, plan.scenario, methods)
            seconds += timings[timing_key]
        yield {
            "runs": len(plan.replication_indices) * len(plan.methods),
            "stored": sum(
                index in plan.replication_indices for outcomes in reusable.values() for index in outcomes
            ),
            "seconds": seconds,
            "megabytes": estimate_worker_bytes(plan.scenario) / 1e6,
        }


_PREFLIGHT_TIMEOUT_SECONDS = 15


def _iter_preflight_outcomes(study: Study) -> Iterator[list[Outcome]]:
    """Run user code and monitors one replication at a time, and yield the outcomes without storing them."""
    options = CallOptions(study.config.time_limit, is_quiet=True)
    has_user_metric = any(not metric.is_builtin for metric in study.scoring.metrics)
    for replication in range(max(plan.replications for plan in study.scenario_plans)):
        for scenario_index, plan in enumerate(study.scenario_plans):
            methods = tuple(method for method in plan.methods if has_user_metric or method.can_return_entries)
            if methods and replication < plan.replications:
                outcomes = run_task(
                    Task(scenario_index, plan.scenario, study.scoring, ((replication, methods),), options)
                )
                yield list(outcomes.values())


def _list_outcome_metrics(runs: list[Outcome]) -> list[str]:
    names = [name for run in runs for name in [*run.metrics, *(run.undefined or ())]]
    return [*names, *filter(None, map(get_rejection_metric_name, names))]


def _discover_metrics(study: Study, requested: Collection[str]) -> tuple[list[str], list[Outcome]]:
    """Return the metrics that the study can report, and the outcomes of the preflight runs.

    User code runs until it has produced every name in `requested`. A metric may occur in only a few
    replications, so names that are still unseen at the timeout are accepted.
    """
    roles = {method.role for plan in study.scenario_plans for method in plan.methods}
    names = [name for role, defaults in study.metrics.items() if role in roles for name in defaults]
    requestable = study.scenario_plans[0].scenario.units.list_optional_metrics(
        {len(plan.scenario.n_factors) for plan in study.scenario_plans}
    )
    if "estimator" in roles:
        names += requestable["estimator"]
    if any(method.can_select_ranks for plan in study.scenario_plans for method in plan.methods):
        names += requestable["selector"]
    names += [SECONDS.name, *filter(None, map(get_rejection_metric_name, names))]
    required_names = set(requested) - set(ENTRY_NAMES)
    batches, deadline = _iter_preflight_outcomes(study), time.monotonic() + _PREFLIGHT_TIMEOUT_SECONDS
    outcomes: list[Outcome] = []
    while unseen := sorted(required_names - set(names)):
        if time.monotonic() > deadline:
            print_notice(
                f"No run has given {', '.join(unseen)} so far, so check the spelling. The study goes on."
            )
            names += unseen
            break
        batch = next(batches, None)
        if batch is None:
            break
        names += _list_outcome_metrics(batch)
        outcomes += batch
    return [name for name in dict.fromkeys(names) if name != FITTED_MSE_STORED_NAME], outcomes


def list_first_run_metrics(study: Study) -> list[str]:
    """Return the default metrics, and those that each method produces in its first run."""
    pending_labels = {method.display_label for plan in study.scenario_plans for method in plan.methods}
    plans = []
    for plan in study.scenario_plans:
        if methods := [method for method in plan.methods if method.display_label in pending_labels]:
            plans.append(replace(plan, methods=methods, replications=1))
            pending_labels -= {method.display_label for method in methods}
    runs = [
        run for outcomes in _iter_preflight_outcomes(replace(study, scenario_plans=plans)) for run in outcomes
    ]
    return [*_discover_metrics(study, [])[0], REJECTS.name, *_list_outcome_metrics(runs)]


def _is_user_defined_metric(study: Study, name: str) -> bool:
    """Return whether a user-defined value shadows the built-in metric `name`."""
    for metric in study.scoring.metrics:
        if metric.name == name:
            return not metric.is_builtin
    if get_metric(name).is_reserved:
        return False
    deadline = time.monotonic() + _PREFLIGHT_TIMEOUT_SECONDS
    for outcomes in _iter_preflight_outcomes(study):
        if any(name in (run.from_alarm or ()) for run in outcomes):
            return False
        if any(name in run.metrics for run in outcomes):
            return True
        if name in _list_outcome_metrics(outcomes) and name.startswith(REJECTS.name):
            return False
        if time.monotonic() > deadline:
            break
    return False


def _check_ranking_direction(study: Study) -> None:
    """Raise InputError if the leaderboard metric has no direction in which it is better."""
    name = study.config.leaderboard
    if not name:
        return
    direction, reason = study.config.best.get(name), get_metric(name).unranked_reason
    if direction == UNRANKED:
        reason = f"best.{name} is {UNRANKED}"
    elif direction is not None or not reason or _is_user_defined_metric(study, name):
        return
    raise InputError(
        f"cannot rank by {name}, because {reason}; to rank by it anyway, set best.{name} to lowest, highest "
        "or the number to be near"
    )


def _check_preflight_failures(missing_names: list[str], outcomes: list[Outcome]) -> None:
    """Raise InputError with the first cause if `missing_names` is not empty and every run failed."""
    if not missing_names or not outcomes:
        return
    causes = [outcome.error or next(iter((outcome.undefined or {}).values()), "") for outcome in outcomes]
    if all(causes):
        raise InputError(
            f"no run gives the metric {missing_names[0]}, since every preflight run failed: {causes[0]}"
        )


def run_preflight_check(study: Study, requested: Collection[str], required: Mapping[str, str]) -> list[str]:
    """Run the preflight check, and return the `requested` metrics that the study produces.

    Raise InputError if the study lacks its leaderboard metric, its target metric or a metric in `required`,
    which maps each metric to the config key that names it.
    """
    _check_ranking_direction(study)
    objectives = {"leaderboard": study.config.leaderboard}
    objectives["target_metric"] = study.target.metric if study.target else None
    required_names = [*required, *(str(objective) for objective in objectives.values() if objective)]
    for name in required_names:
        is_unscored = all(
            name in list_rank_dependent_metrics(plan.scenario.assumed) for plan in study.scenario_plans
        )
        if is_unscored and not _is_user_defined_metric(study, name):
            raise make_unknown_ranks_error(study.scenario_plans[0].scenario, f"the metric {name} needs")
    available, outcomes = _discover_metrics(study, [*requested, *required_names])
    _check_preflight_failures([name for name in required_names if name not in available], outcomes)
    for key, metric in objectives.items():
        if metric is not None:
            validate_choice(key, metric, available)
    for metric, config_key in required.items():
        if metric not in available:
            raise InputError(f"{config_key}: {make_unknown_value_error('metric', metric, available)}")
    return [metric for metric in requested if metric in available]
