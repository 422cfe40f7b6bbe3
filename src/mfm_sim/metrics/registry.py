"""The properties of each metric, looked up by name. No stored value is computed here."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache, partial

from mfm_sim._validation import validate_choice, validate_number
from mfm_sim.metrics.losses import RELATIVE_MSE_NAMES, get_distance_metric_name

LOWEST, HIGHEST, UNRANKED = "lowest", "highest", "none"
Optimum = str | float
"""LOWEST, HIGHEST, UNRANKED, or a target value."""
_ROUNDING_TOLERANCE = 1e-12  # of a distance, or of an error in data of order one


class Visibility(IntEnum):
    """Where a study without layouts shows a metric. Each level includes the lower ones."""

    IN_FILES = 0
    IN_TABLES = 1
    IN_FIGURES = 2
    IN_TERMINAL = 3


@dataclass(frozen=True)
class Metric:
    """The properties of a metric. The defaults are those of a user-defined metric."""

    name: str
    label: str = ""  # the display name in messages and default figures
    best: Optimum = UNRANKED
    lower_bound: float = -math.inf
    upper_bound: float = math.inf
    noise_exponent: int = 0  # the metric grows as this power of the noise scale
    digits: int = 4
    visibility: Visibility = Visibility.IN_TERMINAL
    is_proportion: bool = False
    is_count: bool = False
    is_builtin: bool = False  # computed without a separate metric call
    is_reserved: bool = False  # no user-defined metric can override this name
    is_on_request: bool = False  # always stored, but reported only if requested by name
    is_conditional: bool = False  # defined only for runs with an event, such as an alarm
    unranked_reason: str = ""  # why the lowest value is not the best

    def compute_moment_limit(self, tail_index: float) -> float:
        """Return the lowest order at which the metric may lack a moment, given the noise's tail index."""
        return tail_index / self.noise_exponent if self.noise_exponent else math.inf

    @property
    def resolution(self) -> float:
        """The magnitude below which a built-in error metric is rounding error."""
        return _ROUNDING_TOLERANCE ** max(self.noise_exponent, 1) if self.is_builtin else 0.0

    def compute_loss(self, value: float) -> float:
        """Convert `value` to a loss, for which lower is better."""
        if isinstance(self.best, str):
            return -value if self.best == HIGHEST else value
        return abs(value - self.best)

    @property
    def optimum_description(self) -> str:
        return f"{self.best} is best" if isinstance(self.best, str) else f"nearest to {self.best:g} is best"

    def infer_proportion(self, values: Iterable[float]) -> "Metric":
        """Return the metric, marked as a proportion if it is user-defined and `values` are just 0 and 1."""
        if not self.is_builtin and set(values) == {0, 1}:
            return replace(self, is_proportion=True, lower_bound=0, upper_bound=1)
        return self


_make_error_metric = partial(Metric, best=LOWEST, lower_bound=0, is_builtin=True, is_reserved=True)
_make_distance_metric = partial(_make_error_metric, upper_bound=1)
_make_proportion_metric = partial(
    Metric, lower_bound=0, upper_bound=1, digits=2, is_proportion=True, is_builtin=True, is_reserved=True
)
_make_mode_proportion_metric = partial(
    _make_proportion_metric, visibility=Visibility.IN_FILES, is_on_request=True, is_reserved=False
)

_SIZE_OR_POWER_REASON = "it should be low where there is nothing to find, and high elsewhere"

ROW_DISTANCE = _make_distance_metric("row_distance", "row distance", visibility=Visibility.IN_FIGURES)
EXACT = _make_proportion_metric(
    "exact", "proportion of exact choices", HIGHEST, visibility=Visibility.IN_FIGURES
)
P_VALUE = Metric("p_value", visibility=Visibility.IN_TABLES)
REJECTS = _make_proportion_metric(
    "rejects", "proportion of rejections", digits=3, unranked_reason=_SIZE_OR_POWER_REASON
)
COVERAGE = Metric("coverage", unranked_reason="it should be near its level")
INTERVAL_WIDTH = Metric("interval_width", best=LOWEST)
SECONDS = _make_error_metric("seconds", visibility=Visibility.IN_TABLES)
FITTED_MSE = _make_error_metric("fitted_mse", noise_exponent=2, is_on_request=True, is_reserved=False)
ALARM = _make_proportion_metric(
    "alarm", "proportion with an alarm", digits=3, is_reserved=False, unranked_reason=_SIZE_OR_POWER_REASON
)
ALARM_AT = Metric("alarm_at", digits=1, is_conditional=True, unranked_reason="a false alarm has the lowest")
DELAY = replace(ALARM_AT, name="delay", is_builtin=True)
HELD_OUT_METRICS = {"hidden": ["hidden_mse", "hidden_mae"], "forecast": ["forecast_mse", "forecast_mae"]}
_MATRIX_METRICS = [
    _make_error_metric("opmax", noise_exponent=1, visibility=Visibility.IN_TABLES),
    _make_error_metric("mse_scaled", noise_exponent=2, visibility=Visibility.IN_FILES),
    _make_error_metric("opmax_scaled", noise_exponent=1, visibility=Visibility.IN_FILES),
]
_SELECTOR_METRICS = [
    EXACT,
    _make_proportion_metric("under", visibility=Visibility.IN_TABLES),
    _make_proportion_metric("over", visibility=Visibility.IN_TABLES),
]
_METRICS = [
    *(ROW_DISTANCE, P_VALUE, REJECTS, COVERAGE, INTERVAL_WIDTH, SECONDS, FITTED_MSE, ALARM, ALARM_AT, DELAY),
    *_MATRIX_METRICS,
    *_SELECTOR_METRICS,
    _make_distance_metric("col_distance", visibility=Visibility.IN_TABLES),
    _make_error_metric("mse", noise_exponent=2, visibility=Visibility.IN_FIGURES),
    *(_make_error_metric(name, noise_exponent=2, is_on_request=True) for name in RELATIVE_MSE_NAMES),
    *(
        Metric(name, best=LOWEST, visibility=Visibility.IN_FIGURES)
        for names in HELD_OUT_METRICS.values()
        for name in names
    ),
    # Per-mode metrics: the braces stand for the 1-based mode number.
    _make_distance_metric("distance_{}", visibility=Visibility.IN_FIGURES),
    _make_distance_metric("spectral_distance_{}", is_on_request=True),
    Metric(
        "rank_{}",
        lower_bound=0,
        digits=2,
        visibility=Visibility.IN_TABLES,
        is_count=True,
        is_builtin=True,
        is_reserved=True,
    ),
    _make_mode_proportion_metric("exact_{}", best=HIGHEST),
    _make_mode_proportion_metric("under_{}"),
    _make_mode_proportion_metric("over_{}"),
]
_METRICS_BY_NAME = {metric.name: metric for metric in _METRICS}


def validate_optimum(config_key: str, value: object) -> Optimum:
    if isinstance(value, str) or value is False:
        return validate_choice(config_key, value or UNRANKED, [LOWEST, HIGHEST, UNRANKED])
    return validate_number(f"{config_key}, unless it is lowest or highest,", value)


def get_rejection_metric_name(name: str) -> str | None:
    """Return the name of the metric derived from a p-value: `rejects`, or rejects_NAME for p_value_NAME."""
    match = re.fullmatch(rf"{P_VALUE.name}(_.+)?", name)
    return match and REJECTS.name + (match[1] or "")


@cache
def get_metric(name: str) -> Metric:
    if name.startswith(f"{REJECTS.name}_") and ":" not in name:
        label = f"{REJECTS.label} by {name.removeprefix(f'{REJECTS.name}_')}"
        return replace(REJECTS, name=name, label=label, is_builtin=False, is_reserved=False)
    if get_rejection_metric_name(name):
        return replace(P_VALUE, name=name, label=name)
    template = _METRICS_BY_NAME.get(re.sub(r"_[1-9]\d*$", "_{}", name), Metric(name))
    return replace(template, name=name, label=template.label or name)


def list_default_metrics(orders: set[int]) -> dict[str, list[str]]:
    """Return the metrics that each role reports in a simulation with these numbers of modes."""
    modes = range(max(orders))
    errors = [*map(get_distance_metric_name, modes), "mse"]
    if 2 in orders:
        errors += [metric.name for metric in _MATRIX_METRICS]
    selector_metrics = [
        name for name in list_selector_metrics(max(orders)) if not get_metric(name).is_on_request
    ]
    return {"estimator": errors, "selector": selector_metrics}


def list_selector_metrics(n_modes: int) -> list[str]:
    """Return the names of the metrics that score the selected ranks."""
    overall, modes = [metric.name for metric in _SELECTOR_METRICS], range(1, n_modes + 1)
    return overall + [f"{kind}_{mode}" for kind in ("rank", *overall) for mode in modes]


def list_rank_dependent_metrics(modes: Iterable[int]) -> set[str]:
    """Return the names of the metrics that depend on the true ranks of `modes` (0-based)."""
    kinds = [metric.name for metric in _SELECTOR_METRICS]
    return {name for mode in modes for kind in kinds for name in (kind, f"{kind}_{mode + 1}")}


def list_requestable_metrics(n_modes: int) -> dict[str, list[str]]:
    """Return, for each role, the metrics that it reports only on request."""
    errors = [
        *(f"spectral_distance_{mode + 1}" for mode in range(n_modes)),
        *RELATIVE_MSE_NAMES,
        FITTED_MSE.name,
    ]
    return {"estimator": [*errors, ALARM.name, DELAY.name], "selector": list_selector_metrics(n_modes)}
