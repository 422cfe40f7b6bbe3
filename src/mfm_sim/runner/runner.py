"""Running the pending tasks of a study, and storing their outcomes as they arrive."""

import contextlib
import datetime
import uuid
import warnings
from collections.abc import Callable, Iterator

from mfm_sim._text import print_notice
from mfm_sim.exceptions import RunError
from mfm_sim.isolation.dispatch import CallOptions, can_run_in_worker, release_code
from mfm_sim.isolation.startup import get_start_method
from mfm_sim.planning.resources import compute_worker_count, find_largest_scenario
from mfm_sim.planning.study import Study
from mfm_sim.plugins.bundle import FileWatcher, find_changed_files
from mfm_sim.runner.backends import Backend, get_configured_backend
from mfm_sim.runner.dask_executor import open_dask_backend
from mfm_sim.runner.local_workers import open_local_backend
from mfm_sim.runner.redaction import Redactor
from mfm_sim.runner.scheduler import PILOT_REPLICATIONS, OutcomeStore, SlowCallMonitor, TaskScheduler
from mfm_sim.runner.tasks import Task, TaskOutcomes, estimate_task_weight
from mfm_sim.storage.machine_info import compute_origin_id
from mfm_sim.storage.outcome import Outcome

_SMALL_STUDY_WEIGHT = 20_000_000  # With built-in methods, this takes about as long as starting workers.
_SLOW_CALL_NOTICE_SECONDS = 10
_FLUSH_INTERVAL_SECONDS = 0.5  # Commits wait for the disk, so this much computing time is buffered.

ProgressCallback = Callable[[float, float, str], None]
"""A callback that receives the completed work, the total work, and a message about any slow call."""


def has_local_backend(study: Study) -> bool:
    return study.config.backend["name"] == "local" and not get_configured_backend(study.config.n_jobs)


def _open_backend(study: Study, total_weight: float) -> contextlib.AbstractContextManager[Backend]:
    settings = study.config.backend
    if not has_local_backend(study):
        release_code()  # The workers load the code themselves.
    if settings["name"] == "dask":
        max_workers = 1 if settings.get("address") else compute_worker_count(study)
        return open_dask_backend(settings, max_workers, find_largest_scenario(study))
    if backend := get_configured_backend(study.config.n_jobs):
        return contextlib.nullcontext(backend)
    max_workers = compute_worker_count(study)
    if max_workers == 1:
        return contextlib.nullcontext(Backend())
    has_python_plugin = any(map(can_run_in_worker, study.components))
    max_weight = _SMALL_STUDY_WEIGHT
    if has_python_plugin:
        # A fork server is already running. Otherwise, user code is likely slower than built-in code.
        max_weight = 0 if get_start_method() == "forkserver" else _SMALL_STUDY_WEIGHT // 5
    defers_start = study.config.n_jobs < 0 and total_weight < max_weight
    return open_local_backend(max_workers, defers_start, has_python_plugin and study.config.verify)


class Runner(contextlib.ExitStack):
    """The executor of one study.

    It opens a backend for the first task, and closes it at the end of the `with` block.
    """

    def __init__(self, study: Study, store: OutcomeStore, progress: ProgressCallback) -> None:
        super().__init__()
        self.study, self.store, self._on_progress = study, store, progress
        self.scheduler = TaskScheduler(study, store)
        self._completed_weight = self._total_weight = 0.0
        self._buffer, self._buffered_seconds = list[tuple[str, int, Outcome]](), 0.0
        self.backend: Backend | None = None
        self._slow_call_monitor = SlowCallMonitor([plan.scenario.id for plan in study.scenario_plans])
        self._reported_names: set[str] = set()
        bundles = [component.bundle for component in study.components if component.bundle]
        files = {path: digest for bundle in bundles for path, digest in bundle.files.items()}
        self.origins, self.redactor = store.load_origins(), Redactor(study.components)
        self._command_info = {
            "command": uuid.uuid4().hex[:8],
            "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "part": study.shard and "{}/{}".format(*study.shard),
            "libraries": study.libraries
            | {name: version for bundle in bundles for name, version in bundle.versions.items()},
        }
        self._input_watcher = FileWatcher(files)
        self._check_inputs_unchanged(find_changed_files(files))

    @staticmethod
    def _check_inputs_unchanged(changed_paths: list[str]) -> None:
        if changed_paths:
            raise RunError(
                f"{changed_paths[0]} changed during the run; what is stored came from before that, so rerun"
            )

    def _report_progress(self) -> None:
        slow_calls = self._slow_call_monitor.slow_calls
        for name, seconds, message in slow_calls:
            if seconds > _SLOW_CALL_NOTICE_SECONDS and name not in self._reported_names:
                self._reported_names.add(name)
                print_notice(f"Still waiting: {message}.")
        self._on_progress(self._completed_weight, self._total_weight, slow_calls[0][2] if slow_calls else "")

    def make_call_options(self) -> CallOptions:
        """Return call options with a new run id, which makes user code reload."""
        return CallOptions(self.study.config.time_limit, self.study.isolate, run_id=uuid.uuid4().hex)

    def run_tasks(self, tasks: list[Task]) -> Iterator[tuple[Task, TaskOutcomes]]:
        if not tasks:
            return
        if self.backend is None:
            # joblib warns of cancelled tasks after Ctrl-C, and of each worker that it replaces.
            self.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", module="joblib")
            self.backend = self.enter_context(_open_backend(self.study, self._total_weight))
            self.enter_context(self._slow_call_monitor.watch_backend(self.backend, self._report_progress))
            self.callback(setattr, self, "backend", None)
        for finished in self.enter_context(contextlib.closing(self.backend.run_tasks(tasks))):
            self._check_inputs_unchanged(self._input_watcher.find_modified_files())
            yield finished

    def _register_origin(self, outcomes: TaskOutcomes) -> str:
        """Return the id of the origin of `outcomes`, and store the origin if it is new."""
        origin = outcomes.machine_info | self._command_info
        origin_key = compute_origin_id(origin)
        if origin_key not in self.origins:
            self.origins[origin_key] = origin
            self.store.add_origin(origin_key, origin)
        return origin_key

    def _flush_outcomes(self) -> None:
        rows, self._buffer, self._buffered_seconds = self._buffer, [], 0.0
        self.store.add_outcomes(rows)

    def _record_outcomes(self, task: Task, outcomes: TaskOutcomes) -> None:
        keys = self.scheduler.cache_keys[task.scenario_index]
        cost = round(outcomes.seconds / len(outcomes), 5)
        origin = self._register_origin(outcomes)
        for (index, label), outcome in outcomes.items():
            carries_state = task.options.keeps_state and bool(outcome.changed)
            redacted = self.redactor.redact_outcome(outcome)
            record = redacted._replace(cost=cost, origin=origin, carries_state=carries_state)
            self._buffer.append((keys[label], index, record))
        self._buffered_seconds += outcomes.seconds
        if self._buffered_seconds > _FLUSH_INTERVAL_SECONDS:
            self._flush_outcomes()
        self.scheduler.mark_computed(task.scenario_index, outcomes)
        self._slow_call_monitor.record_durations(task.scenario_index, outcomes)
        self._completed_weight += estimate_task_weight(task)
        self._report_progress()

    def run_pending_tasks(self, on_growth: Callable[[], object], needs_new_process: bool = False) -> None:
        """Compute all missing outcomes. Call `on_growth` whenever `target_se` adds replications."""
        options = self.make_call_options()._replace(needs_new_process=needs_new_process)
        while True:
            while tasks := self.scheduler.build_tasks(options):
                self._total_weight = self._completed_weight + sum(map(estimate_task_weight, tasks))
                self._report_progress()
                is_pilot = any(
                    task.work_items[0][0]
                    in self.study.scenario_plans[task.scenario_index].replication_indices[:PILOT_REPLICATIONS]
                    for task in tasks
                )
                try:
                    for task, outcomes in self.run_tasks(
                        self.scheduler.build_tasks(options, PILOT_REPLICATIONS) if is_pilot else tasks
                    ):
                        self._record_outcomes(task, outcomes)
                finally:
                    self._flush_outcomes()
            if not self.scheduler.increase_replications():
                return
            on_growth()
