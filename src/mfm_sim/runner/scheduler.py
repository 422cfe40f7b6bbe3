"""Scheduling the pending replications as tasks, and detecting unusually slow calls."""

import contextlib
import math
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from statistics import median
from typing import Protocol

import numpy as np

from mfm_sim.isolation.dispatch import CallOptions
from mfm_sim.planning.study import Method, ScenarioPlan, Study
from mfm_sim.runner.backends import Backend
from mfm_sim.runner.precision import estimate_required_replications
from mfm_sim.runner.tasks import Task, TaskOutcomes
from mfm_sim.storage.machine_info import Origin
from mfm_sim.storage.outcome import Outcome, has_alarm_metrics

# A method that fails in all of these first replications is skipped for the rest of the scenario.
PILOT_REPLICATIONS = 10
_TARGET_TASK_SECONDS = 1.0
_MAX_TASK_SIZE = 50

ScenarioOutcomes = dict[str, dict[int, Outcome]]
"""The outcomes of one scenario, by method and replication."""


class OutcomeStore(Protocol):
    """The subset of the `Store` interface that a run needs."""

    def load_outcomes(self, key: str) -> dict[int, Outcome]: ...

    def add_outcomes(self, rows: Iterable[tuple[str, int, Outcome]]) -> None: ...

    def load_origins(self) -> dict[str, Origin]: ...

    def add_origin(self, origin_key: str, origin: Origin) -> None: ...


def has_failed_pilot(outcomes: Mapping[int, Outcome]) -> bool:
    return all(index in outcomes and outcomes[index].error for index in range(PILOT_REPLICATIONS))


def find_pending_replications(
    plan: ScenarioPlan, stored: ScenarioOutcomes, limit: int | None = None
) -> list[tuple[int, tuple[Method, ...]]]:
    methods = [method for method in plan.methods if not has_failed_pilot(stored[method.label])]
    pending = (
        (index, tuple(method for method in methods if index not in stored[method.label]))
        for index in plan.replication_indices[:limit]
    )
    return [(index, pending_methods) for index, pending_methods in pending if pending_methods]


def _choose_task_size(plan: ScenarioPlan, stored: ScenarioOutcomes, pending_count: int) -> int:
    """Return the number of replications per task, from the mean times of the unfinished methods."""
    unfinished = (outcomes for outcomes in stored.values() if len(outcomes) < len(plan.replication_indices))
    times = (
        [outcome.metrics["seconds"] for outcome in outcomes.values() if not outcome.error]
        for outcomes in unfinished
    )
    seconds = sum(float(np.mean(values)) for values in times if values) + 5e-8 * plan.scenario.entry_count
    return max(1, min(_MAX_TASK_SIZE, int(_TARGET_TASK_SECONDS / seconds), pending_count // 4))


class TaskScheduler:
    """The builder of tasks for the outcomes that are missing from the store."""

    def __init__(self, study: Study, store: OutcomeStore | None) -> None:
        self.study, self.store = study, store
        self.cache_keys = [
            {method.label: study.scoring.compute_cache_key(plan.scenario, method) for method in plan.methods}
            for plan in study.scenario_plans
        ]
        self.newly_computed: set[tuple[str, int]] = set()
        """The (key, replication) of each outcome that this command has computed."""

    def mark_computed(self, scenario_index: int, outcomes: TaskOutcomes) -> None:
        self.newly_computed.update(
            (self.cache_keys[scenario_index][label], index) for index, label in outcomes
        )

    def _should_retry(self, outcome: Outcome) -> bool:
        config = self.study.config
        has_longer_limit = (
            outcome.time_limit is not None and (config.time_limit or math.inf) > outcome.time_limit
        )
        return (
            outcome.transient
            or has_longer_limit
            or (outcome.carries_state and self.study.isolate is not False)
            or (config.retry_failed and bool(outcome.error or outcome.undefined))
        )

    def load_reusable_outcomes(self, scenario_index: int) -> ScenarioOutcomes:
        return {
            label: {
                index: outcome
                for index, outcome in (self.store.load_outcomes(key) if self.store else {}).items()
                if (key, index) in self.newly_computed or not self._should_retry(outcome)
            }
            for label, key in self.cache_keys[scenario_index].items()
        }

    def build_tasks(self, options: CallOptions, limit: int | None = None) -> list[Task]:
        """Return the pending tasks.

        Scenarios are interleaved, so that the throughput so far predicts the remaining time.
        """
        prioritized = []
        for scenario_index, plan in enumerate(self.study.scenario_plans):
            stored = self.load_reusable_outcomes(scenario_index)
            work = find_pending_replications(plan, stored, limit)
            task_size = 1 if limit else _choose_task_size(plan, stored, len(work))
            for start in range(0, len(work), task_size):
                chunk = tuple(work[start : start + task_size])
                task = Task(
                    scenario_index, plan.scenario, self.study.scoring, chunk, options, self.study.libraries
                )
                prioritized.append((start / len(work), task))
        return [task for _, task in sorted(prioritized, key=lambda entry: entry[0])]

    def increase_replications(self) -> bool:
        """Increase the replication counts where `target_se` is not met, and return whether any changed.

        Only the replications requested so far are used, so a resumed run takes the same steps.
        """
        if not self.study.target:
            return False
        previous_counts = [plan.replications for plan in self.study.scenario_plans]
        monitor_labels = {
            label
            for scenario_index in range(len(self.study.scenario_plans))
            for label, outcomes in self._load_requested_outcomes(scenario_index).items()
            if has_alarm_metrics(outcomes.values())
        }
        for scenario_index, plan in enumerate(self.study.scenario_plans):
            plan.replications = estimate_required_replications(
                self.study, plan, self._load_requested_outcomes(scenario_index), monitor_labels
            )
        return previous_counts != [plan.replications for plan in self.study.scenario_plans]

    def _load_requested_outcomes(self, scenario_index: int) -> ScenarioOutcomes:
        """Return a scenario's stored outcomes, limited to the replications requested so far."""
        replication_count = self.study.scenario_plans[scenario_index].replications
        return {
            label: {index: outcome for index, outcome in outcomes.items() if index < replication_count}
            for label, outcomes in self.load_reusable_outcomes(scenario_index).items()
        }


_SLOW_CALL_FACTOR = 10
_MIN_SLOW_CALL_SECONDS = 2


class SlowCallMonitor:
    def __init__(self, scenario_ids: list[str]) -> None:
        self.scenario_ids = scenario_ids
        self.slow_calls: list[tuple[str, float, str]] = []
        """The (name, elapsed seconds, message) of each slow call, slowest first."""
        self._recent_seconds: dict[tuple[int, str], deque[float]] = defaultdict(lambda: deque(maxlen=20))

    def record_durations(self, scenario_index: int, outcomes: TaskOutcomes) -> None:
        for (_, label), outcome in outcomes.items():
            if not outcome.error:
                self._recent_seconds[scenario_index, label].append(outcome.metrics["seconds"])

    def _update_slow_calls(self, backend: Backend) -> None:
        slow_calls = []
        for scenario_index, name, replication, seconds in backend.list_running_calls():
            times = list(self._recent_seconds.get((scenario_index, name), ()))
            is_in_study = scenario_index < len(self.scenario_ids)  # a cluster may be shared
            if is_in_study and seconds > max(
                _MIN_SLOW_CALL_SECONDS, _SLOW_CALL_FACTOR * median(times or [0])
            ):
                location = f"replication {replication} of scenario {self.scenario_ids[scenario_index]}"
                median_text = f" (usually {median(times):.2g} s)" if times else ""
                slow_calls.append(
                    (name, seconds, f"{name} has run for {seconds:.0f} s on {location}{median_text}")
                )
        self.slow_calls = sorted(slow_calls, key=lambda entry: -entry[1])

    @contextlib.contextmanager
    def watch_backend(self, backend: Backend, on_update: Callable[[], None]) -> Iterator[None]:
        finished = threading.Event()

        def poll_backend() -> None:
            while not finished.wait(0.5):
                self._update_slow_calls(backend)
                on_update()

        threading.Thread(target=poll_backend, daemon=True).start()
        try:
            yield
        except KeyboardInterrupt as interrupt:
            for _, _, message in self.slow_calls[:3]:
                interrupt.add_note(f"{message}; time_limit=SECONDS ends such calls.")
            raise
        finally:
            finished.set()
