"""The metrics of a monitor's alarm."""

import numbers
from typing import Any

import numpy as np

from mfm_sim.exceptions import ContractError


def compute_alarm_metrics(alarm_at: Any, n_periods: int, break_at: Any) -> dict[str, float]:
    """Return `alarm`, and after an alarm also `alarm_at` and `delay`, which is 1 right after the break.

    An `alarm_at` that is not an index below `n_periods` (NaN, infinity, -1, False) means no alarm.
    """
    if np.size(alarm_at) > 1 or alarm_at is True:
        raise ContractError("alarm_at must be one number, the index of the first alarm")
    if alarm_at is False or not np.size(alarm_at):
        return {"alarm": 0.0}
    alarm_period = float(np.ravel(alarm_at)[0])
    if not 0 <= alarm_period < n_periods:
        return {"alarm": 0.0}
    delay = {"delay": alarm_period + 1 - float(break_at)} if isinstance(break_at, numbers.Real) else {}
    return {"alarm": 1.0, **delay, "alarm_at": alarm_period}
