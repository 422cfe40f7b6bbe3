"""Selecting the stored and derived metrics that a study reports for each method."""

from collections.abc import Container, Mapping

import numpy as np
import pandas as pd

from mfm_sim.metrics.derived import compute_metric_columns
from mfm_sim.metrics.registry import FITTED_MSE, get_metric, list_selector_metrics
from mfm_sim.storage.manifest import Manifest, MethodRecord

MetricFrames = dict[tuple[int, str], pd.DataFrame]
"""The stored metric values of all replications, by scenario index and method label."""


class ColumnSelector:
    def __init__(
        self,
        manifest: Manifest,
        frames: MetricFrames,
        has_custom_fits: bool,
        alarm_metrics: Mapping[str, set[str]],
    ) -> None:
        self._manifest, self._has_custom_fits = manifest, has_custom_fits
        self._methods = {method.label: method for _, method in manifest.scenario_methods}
        names = {
            name
            for (_, label), frame in frames.items()
            if manifest.plugin_metrics or not self._methods[label].is_builtin
            for name in frame
            if name not in alarm_metrics[label]
        }
        self.user_metric_names = {name for name in names if not get_metric(name).is_reserved}
        """The names of user-defined values. They shadow built-in metrics of the same name."""
        self.rank_selecting_labels = {
            key[1] for key, frame in frames.items() if self._has_rank_selection(*key, frame)
        }
        """The estimators that selected their factor numbers, or returned others than they were given."""
        self.metrics_by_role = {role: [*names] for role, names in manifest.metrics.items()}
        """Each role's metrics: those in the manifest, and those that `select_columns` has found so far."""

    def _has_rank_selection(self, scenario_index: int, label: str, stored: pd.DataFrame) -> bool:
        method = self._methods[label]
        if method.role != "estimator":
            return False
        n_factors = method.params.get("n_factors", self._manifest.scenarios[scenario_index].n_factors)
        if isinstance(n_factors, str):
            return True
        if method.sees_only_past or not isinstance(n_factors, list | tuple):
            return False
        returned = ((stored.get(f"rank_{mode}"), rank) for mode, rank in enumerate(n_factors, 1))
        return any(ranks is not None and (abs(ranks.to_numpy() - rank) > 0).any() for ranks, rank in returned)

    def _is_reported(self, name: str, method: MethodRecord, rank_metrics: Container[str]) -> bool:
        if name in self.user_metric_names:
            return True
        is_requested = name in self._manifest.requested_metrics
        if name in rank_metrics and method.role == "estimator":
            # A user method that always selects the true ranks is indistinguishable from one that selects
            # none. It is scored if the metric was requested and no other method selects ranks.
            has_selectors = self.rank_selecting_labels or any(
                other.role == "selector" for other in self._methods.values()
            )
            is_assumed = is_requested and not method.is_builtin and not has_selectors
            return method.label in self.rank_selecting_labels or is_assumed
        if is_requested or name in self._manifest.metrics[method.role]:
            return True
        return not get_metric(name).is_on_request or (name == FITTED_MSE.name and self._has_custom_fits)

    def select_columns(self, scenario_index: int, label: str, stored: pd.DataFrame) -> pd.DataFrame:
        """Return the reported columns of a method in one scenario, and add new names to `metrics_by_role`."""
        method, scenario = self._methods[label], self._manifest.scenarios[scenario_index]
        if stored.columns.empty:  # no run has succeeded
            return stored.reindex(columns=self._manifest.metrics[method.role])
        columns = compute_metric_columns(
            stored,
            self._manifest.config.test_level,
            scenario.n_factors,
            self.user_metric_names,
            scenario.assumed,
        )
        role_metrics, rank_metrics = (
            self.metrics_by_role[method.role],
            list_selector_metrics(len(scenario.n_factors)),
        )
        reported = [name for name in columns if self._is_reported(name, method, rank_metrics)]
        for name in sorted(
            reported, key=lambda name: rank_metrics.index(name) if name in rank_metrics else -1
        ):
            if name not in role_metrics:
                role_metrics.insert(-1, name)  # the seconds stay last
        names = [name for name in role_metrics if name in reported]
        values = np.reshape([columns[name] for name in names], (len(names), len(stored)))
        return pd.DataFrame(values.T, stored.index, names)
