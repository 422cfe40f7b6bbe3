"""Labels for a study's methods. A method is identified by its code, settings and rank selector."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import Any

from mfm_sim.exceptions import InputError
from mfm_sim.planning.study import Method
from mfm_sim.plugins.component import Component, Settings, to_canonical_json


def format_setting_value(value: Any, keeps_floats: bool = False) -> str:
    return value if isinstance(value, str) else to_canonical_json(value, keeps_floats)


def find_varying_keys(settings: list[Settings], keeps_floats: bool = False) -> list[str]:
    """Return the keys on which the mappings differ."""
    keys = dict.fromkeys(key for point in settings for key in point)
    return [
        key
        for key in keys
        if len({to_canonical_json(point.get(key), keeps_floats) for point in settings}) > 1
    ]


def _get_code_identity(component: Component) -> tuple[str, str]:
    return component.identity.partition("{")[0], component.digest


def _check_unique_name(kind: str, name: str, versions: Iterable[object]) -> None:
    if len(set(versions)) > 1:
        raise InputError(
            f"two different {kind} are called {name}; rename one, as in {{name: other, base: ...}}"
        )


class _MethodLabeler:
    """Assigns labels to the methods that share one name, given their versions in each scenario."""

    def __init__(self, name: str, by_scenario: list[list[Method]], unset_label: str) -> None:
        methods = [method for group in by_scenario for method in group]
        _check_unique_name(
            "methods", name, ((method.role, _get_code_identity(method.component)) for method in methods)
        )
        distinct = {method.component.fingerprint: method.component for method in methods}.values()
        self._name, self._unset_label = name, unset_label
        # Versions may differ only in a value's type, as 1 does from 1.0.
        self._keeps_floats = len({component.identity for component in distinct}) < len(distinct)
        self._varying_keys = find_varying_keys(
            [component.params for component in distinct], self._keeps_floats
        )
        self._display_keys = self._find_display_keys(by_scenario)

    def _find_display_keys(self, by_scenario: list[list[Method]]) -> list[str]:
        """Return the varying keys, except those determined by the scenario, which define no new version."""

        def count_labels(methods: Iterable[Method], keys: list[str]) -> int:
            return len({self._format_label(method, keys) for method in methods})

        def count_labels_by_scope(keys: list[str]) -> tuple[list[int], int]:
            within = [count_labels(group, keys) for group in by_scenario]
            return within, count_labels(chain(*by_scenario), keys)

        keys = [key for key in self._varying_keys if max(count_labels_by_scope([key])[0]) > 1]
        for key in keys.copy():
            other_keys = [other for other in keys if other != key]
            within, overall = count_labels_by_scope(keys)
            within_without, overall_without = count_labels_by_scope(other_keys)
            if within_without == within and overall_without < overall:
                keys = other_keys
        return keys

    def _format_label(self, method: Method, keys: list[str]) -> str:
        params = {"n_factors": self._unset_label} | method.component.params
        settings = ", ".join(
            f"{key}={format_setting_value(params.get(key), self._keeps_floats)}" for key in keys
        )
        return f"{self._name}({settings})" if keys else self._name

    def assign_labels(self, method: Method) -> Method:
        label, display_label = (
            self._format_label(method, self._varying_keys),
            self._format_label(method, self._display_keys),
        )
        return replace(method, label=label, display_label=display_label)


def label_methods(groups: list[list[Method]], uses_true_ranks: bool = False) -> list[list[Method]]:
    """Deduplicate each scenario's methods, and distinguish methods of one name by their settings.

    `uses_true_ranks` means that an estimator without an `n_factors` setting receives the true factor numbers.
    """
    by_name: dict[str, dict[int, list[Method]]] = defaultdict(lambda: defaultdict(list))
    for scenario_index, group in enumerate(groups):
        for method in group:
            by_name[method.component.name][scenario_index].append(method)
    unset_label = "true" if uses_true_ranks else "null"
    labelers = {
        name: _MethodLabeler(name, list(by_scenario.values()), unset_label)
        for name, by_scenario in by_name.items()
    }
    groups = [[labelers[method.component.name].assign_labels(method) for method in group] for group in groups]
    # A label names its selector, so each label must map to a single selector.
    selector_versions: dict[object, list[object]] = defaultdict(list)
    for scenario_index, group in enumerate(groups):
        for method in group:
            if rank_selector := method.rank_selector:
                for scope, version in (
                    (None, _get_code_identity(rank_selector)),
                    (scenario_index, rank_selector.fingerprint),
                ):
                    selector_versions[scope, method.label].append(version)
                    _check_unique_name(
                        "selectors", rank_selector.name, selector_versions[scope, method.label][-2:]
                    )
    return [list({method.label: method for method in group}.values()) for group in groups]


def add_linked_params(points: list[list[Method]]) -> list[list[Method]]:
    """Set each method's `linked_params`: other methods' swept settings that are constant where it runs.

    `points` has the methods of each sweep point that shares one scenario.
    """
    settings = [
        {
            f"{method.role}.{method.component.name}.{key}": value
            for method in methods
            if sum(other.component.name == method.component.name for other in methods) == 1
            for key, value in method.component.params.items()
        }
        for methods in points
    ]
    swept_keys, points_by_version = find_varying_keys(settings), defaultdict(list)
    for methods, point in zip(points, settings, strict=True):
        for method in methods:
            points_by_version[method.component.name, method.component.fingerprint].append(point)

    version_counts, linked_params = (
        Counter(name for name, _ in points_by_version),
        defaultdict[tuple[str, str], Settings](dict),
    )
    for (name, fingerprint), version_points in points_by_version.items():
        other_keys = [key for key in swept_keys if key.split(".")[1] != name and version_counts[name] > 1]
        values = [{key: point[key] for key in other_keys if key in point} for point in version_points]
        varying_keys = find_varying_keys(values)
        linked_params[name, fingerprint] = {
            key: value for key, value in values[0].items() if key not in varying_keys
        }
    return [
        [
            replace(method, linked_params=linked_params[method.component.name, method.component.fingerprint])
            for method in methods
        ]
        for methods in points
    ]
