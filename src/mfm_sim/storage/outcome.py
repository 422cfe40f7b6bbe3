"""The stored result of one method on one replication.

A monitor may omit `alarm_at` if it detects no break. Such a run counts as having no alarm.
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mfm_sim.metrics.registry import ALARM, P_VALUE, REJECTS, get_metric
from mfm_sim.plugins.errors import ErrorInfo
from mfm_sim.plugins.input_files import InputFiles

SAMPLING_STAGE = "drawing the data"
NOT_APPLICABLE_PREFIX = "nothing gave it "
# R adds the name of a named number after a dot, as in p_value.t.
_P_VALUE_ALIAS_PATTERN = re.compile(r"p[-._ ]?val(ue)?(\..+)?", re.IGNORECASE)


class Outcome(NamedTuple):
    """The metric values of one method in one replication, or its error."""

    metrics: dict[str, float]
    converged: bool = True
    warning: str = ""
    error: str = ""
    traceback: str = ""
    undefined: dict[str, str] | None = None  # the reason, by user metric or entry without a value
    transient: bool = False  # the error came from the environment, so the next run retries
    time_limit: float | None = None  # set if a call timed out
    drawn: list[str] | None = None  # hashes of the arrays that user code generated
    periods: dict[str, list[float]] | None = None  # on observed data: each metric in each held-out period
    unrepeatable: list[str] | None = None  # the names of nondeterministic user code
    left_out: dict[str, str] | None = None  # the reason, by returned entry that is ignored
    given_by: dict[str, str] | None = None  # the source metric of each value that is named differently
    has_gaps: bool = False
    has_own_fit: bool = False  # the method returned fitted values, or a user model its signal
    more_warnings: list[str] | None = None  # the distinct warnings after the first
    model_warnings: list[str] | None = None  # raised during data generation
    from_alarm: list[str] | None = None  # the metrics derived from the method's `alarm_at`
    has_copied_p_value: bool = False  # `p_value` was copied from an alias such as `p.value`
    changed: dict[str, list[str]] | None = None  # by user code: the variables that its call modified
    carries_state: bool = False  # those modifications were visible to the next call
    origin: str = ""  # the id of the machine and the command that computed it
    data_mark: float | None = None  # a checksum of the data, to compare them between machines
    # By user code whose results depend on the CPU: the two processor types on which they differ.
    machine_bound: dict[str, str] | None = None
    earlier_calls: int = 0  # the number of previous calls of the same user code in the process
    input_files: InputFiles | None = None  # the undeclared files that user code read
    cost: float = 0.0  # the task's seconds per outcome, including data generation and scoring

    @property
    def warnings(self) -> list[str]:
        return [self.warning, *(self.more_warnings or ())] if self.warning else []

    @classmethod
    def from_error(cls, error: ErrorInfo, prefix: str = "") -> "Outcome":
        message = prefix + error.description
        return cls(
            {}, error=message, traceback=error.details, transient=error.transient, time_limit=error.time_limit
        )

    def record_undefined_metric(self, name: str, error: ErrorInfo) -> "Outcome":
        """Record that the metric `name` gave no value. The method's other values are kept."""
        outcome = self._drop_copied_p_value(name)
        return outcome._replace(
            undefined=(outcome.undefined or {}) | {name: error.description},
            transient=self.transient or error.transient,
            time_limit=self.time_limit or error.time_limit,
        )

    def record_ignored_entries(self, reasons: Mapping[str, str]) -> "Outcome":
        return self._replace(left_out={**(self.left_out or {}), **reasons} or None)

    def add_metrics(self, values: Mapping[str, float], source_metric: str = "") -> "Outcome":
        """Return a copy with `values` added. They come from `source_metric` if set, else from the method."""
        outcome = self
        for name, value in values.items():
            outcome = outcome._drop_copied_p_value(name)
            if get_metric(name).is_reserved or name in outcome.metrics:
                outcome = outcome.record_ignored_entries({name: "another number has that name"})
            elif not math.isfinite(value):
                outcome = outcome.record_undefined_metric(name, ErrorInfo(f"it returned {value}", ""))
            elif name == P_VALUE.name and not 0 <= value <= 1:
                outcome = outcome.record_undefined_metric(name, ErrorInfo("it lies outside [0, 1]", ""))
            else:
                outcome = outcome._replace(metrics=outcome.metrics | {name: value})
                if source_metric not in ("", name):
                    outcome = outcome._replace(given_by=(outcome.given_by or {}) | {name: source_metric})
        return outcome._copy_p_value_alias(values, source_metric)

    def _copy_p_value_alias(self, values: Mapping[str, float], source_metric: str) -> "Outcome":
        """Copy an alias such as `p.value` to `p_value`, unless `p_value` exists."""
        aliases = [name for name in values if _P_VALUE_ALIAS_PATTERN.fullmatch(name)]
        if not aliases or P_VALUE.name in [*self.metrics, *(self.undefined or ())]:
            return self
        if len(aliases) > 1:
            reason = f"each of {', '.join(aliases)} could be the p-value; call one of them p_value"
            return self.record_ignored_entries({REJECTS.name: reason})
        outcome = self.add_metrics({P_VALUE.name: values[aliases[0]]}, source_metric)
        return outcome._replace(has_copied_p_value=True)

    def _drop_copied_p_value(self, name: str) -> "Outcome":
        """Drop a p-value that was copied from an alias, if `name` is `p_value` itself."""
        if name != P_VALUE.name or not self.has_copied_p_value:
            return self
        metrics = {key: value for key, value in self.metrics.items() if key != name}
        undefined = {key: reason for key, reason in (self.undefined or {}).items() if key != name}
        return self._replace(metrics=metrics, undefined=undefined or None, has_copied_p_value=False)


def has_alarm_metrics(outcomes: Iterable[Outcome]) -> bool:
    """Return whether the method returned `alarm_at` in any of `outcomes`."""
    return any(ALARM.name in (outcome.from_alarm or ()) for outcome in outcomes)


def find_invalid_alarms(outcomes: Mapping[int, Outcome]) -> list[int]:
    """Return the replications in which the method returned an invalid `alarm_at`."""
    return [index for index, outcome in outcomes.items() if ALARM.name in (outcome.undefined or ())]
