"""Run `mfm-sim`, then print as JSON the seconds that its main thread spent in each stage."""

import builtins
import json
import pkgutil
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from functools import wraps
from typing import Any

from mfm_sim.cli import main

STAGE_LABELS = {
    "mfm_sim.reporting.render.figure.Plot.render": "figures",
    "mfm_sim.runner.runner.Runner.run_pending_tasks": "the simulation",
    "mfm_sim.plugins.fingerprint._compute_import_closure": "hashing the source for cache keys",
}


class StageTimer:
    """Accumulates exclusive time: with nested stages, only the innermost one is charged."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._stage = "other"
        self._started_at = time.perf_counter()

    def switch_stage(self, stage: str) -> str:
        """Start `stage`, and return the previous stage."""
        now, previous_stage = time.perf_counter(), self._stage
        self.seconds[previous_stage] += now - self._started_at
        self._stage, self._started_at = stage, now
        return previous_stage

    def wrap_function(self, function: Callable[..., Any], stage: str) -> Callable[..., Any]:
        @wraps(function)
        def call_with_timer(*args: Any, **kwargs: Any) -> Any:
            if threading.current_thread() is not threading.main_thread():
                return function(*args, **kwargs)
            outer_stage = self.switch_stage(stage)
            try:
                return function(*args, **kwargs)
            finally:
                self.switch_stage(outer_stage)

        return call_with_timer


def _run_timed_command() -> None:
    timer, dispatch_command = StageTimer(), main._dispatch_command

    def dispatch_with_timers(arguments: list[str]) -> int:
        """Patch the stages inside `main.program`, so that their imports run with its GC thresholds."""
        for target, stage in STAGE_LABELS.items():
            owner_name, _, attribute = target.rpartition(".")
            owner = timer.wrap_function(pkgutil.resolve_name, "imports")(owner_name)
            setattr(owner, attribute, timer.wrap_function(getattr(owner, attribute), stage))
        return dispatch_command(arguments)

    builtins.__import__ = timer.wrap_function(builtins.__import__, "imports")
    main._dispatch_command = dispatch_with_timers
    if exit_code := main.program():
        raise SystemExit(exit_code)
    timer.switch_stage("done")
    print(json.dumps(timer.seconds))


if __name__ == "__main__":
    _run_timed_command()
