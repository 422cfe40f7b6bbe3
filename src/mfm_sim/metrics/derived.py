"""Metrics derived from stored ones on reading, with no new simulation."""

from collections.abc import Container, Iterable, Sequence

import numpy as np
import pandas as pd

from mfm_sim.linalg.arrays import Array
from mfm_sim.metrics.losses import FITTED_MSE_STORED_NAME
from mfm_sim.metrics.registry import (
    ALARM,
    FITTED_MSE,
    SECONDS,
    get_rejection_metric_name,
    list_rank_dependent_metrics,
)


def _make_indicator(condition: Array, source: Array) -> Array:
    """Return `condition` as 0 or 1, with NaN where `source` is NaN."""
    return np.where(np.isnan(source), np.nan, condition)


def _score_rank_selection(stored: dict[str, Array], true_ranks: Sequence[int]) -> dict[str, Array]:
    """Score the selected ranks as exact, under or over, for each mode and overall.

    In each run, exactly one of the three is 1. Overall it is `under` if any rank is too small.
    """
    signs = {
        f"_{mode}": np.sign(stored[f"rank_{mode}"] - true_rank)
        for mode, true_rank in enumerate(true_ranks, 1)
        if f"rank_{mode}" in stored
    }
    if len(signs) == len(true_ranks):
        by_mode = np.array([*signs.values()])
        lowest, highest = by_mode.min(axis=0), by_mode.max(axis=0)
        signs[""] = np.where(lowest < 0, lowest, highest)
    return {
        kind + suffix: _make_indicator(sign == expected_sign, sign)
        for kind, expected_sign in (("exact", 0), ("under", -1), ("over", 1))
        for suffix, sign in signs.items()
    }


def compute_metric_columns(
    runs: pd.DataFrame,
    test_level: float,
    true_ranks: Sequence[int],
    user_metric_names: Container[str],
    unknown_modes: Iterable[int] = (),
) -> dict[str, Array]:
    """Return the columns of `runs` and the metrics derived from them, except for `user_metric_names`.

    The entries of `true_ranks` at `unknown_modes` are placeholders, against which no rank is scored.
    """
    stored = dict(zip(runs.columns.tolist(), runs.to_numpy(float).T, strict=True))
    unscored = list_rank_dependent_metrics(unknown_modes)
    derived = {
        name: values
        for name, values in _score_rank_selection(stored, true_ranks).items()
        if name not in unscored
    }
    for name, values in stored.items():
        if (rejection_name := get_rejection_metric_name(name)) and not ((values < 0) | (values > 1)).any():
            derived[rejection_name] = _make_indicator(values <= test_level, values)
    if FITTED_MSE_STORED_NAME in stored:
        derived[FITTED_MSE.name] = stored.pop(FITTED_MSE_STORED_NAME)
    added = {
        name: values
        for name, values in derived.items()
        if name not in stored and name not in user_metric_names
    }
    return stored | added


def fill_missing_alarms(runs: pd.DataFrame, invalid_replications: list[int]) -> None:
    """Set the alarm column to 0, in place, where a monitor succeeded without returning `alarm_at`."""
    if SECONDS.name in runs:
        is_valid = runs[SECONDS.name].notna() & ~runs.index.isin(invalid_replications)
        alarms = runs.get(ALARM.name, pd.Series(np.nan, runs.index))
        runs[ALARM.name] = alarms.mask(is_valid & alarms.isna(), 0.0)
