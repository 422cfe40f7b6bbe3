"""The settings of a study's scenarios: by config key, as CSV columns, and as scenario names.

This module also determines the settings that a table or a figure must show to distinguish its scenarios.
"""

import numbers
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from pathlib import PurePath
from typing import Any, NamedTuple

import pandas as pd

from mfm_sim.config.catalog import Settings
from mfm_sim.dgp.base import compute_default_period_count
from mfm_sim.planning.labels import find_varying_keys, format_setting_value
from mfm_sim.plugins.component import to_canonical_json
from mfm_sim.results.samples import SUMMARY_COLUMNS
from mfm_sim.storage.manifest import CodeRecord, Manifest, ScenarioRecord

_GROUPS = ("dgp", "noise")
_CONTAINING_LIST_KEYS = {
    "dgp.p": "dgp.dims",
    "dgp.q": "dgp.dims",
    "dgp.p0": "dgp.ranks",
    "dgp.q0": "dgp.ranks",
}


def has_default_length(scenario: ScenarioRecord) -> bool:
    length, *sizes = scenario.shape
    return len(sizes) == 2 and length == compute_default_period_count(*sizes)


class SettingDifferences:
    """The settings that differ among some scenarios."""

    def __init__(self, records: list[ScenarioRecord], settings: list[Settings]) -> None:
        self._records, self._axes = records, {axis for record in records for axis in record.variants}
        keys = dict.fromkeys(key for scenario in settings for key in scenario)
        if all(map(has_default_length, records)):  # T then follows from the sizes
            keys.pop("dgp.T", None)
        values = {key: [to_canonical_json(scenario.get(key)) for scenario in settings] for key in keys}
        self._values = {key: column for key, column in values.items() if len(set(column)) > 1}

    @property
    def keys(self) -> list[str]:
        return list(self._values)

    def _is_determined_by(self, names: list[str], key: str) -> bool:
        if not names:
            return False
        columns = [self._values[name] for name in names]
        return len({*zip(*columns, self._values[key], strict=True)}) == len({*zip(*columns, strict=True)})

    def _is_inferable_from(self, shown_keys: Collection[str], key: str) -> bool:
        """Return whether the value of `key` can be inferred from `shown_keys`."""
        if key in shown_keys or _CONTAINING_LIST_KEYS.get(key) in shown_keys:
            return True
        if key in self._axes:
            names = [name for name in self.keys if name in shown_keys and name in (*_GROUPS, *self._axes)]
            child_keys = [
                other
                for other in self.keys
                if other not in self._axes and not self._is_determined_by(names, other)
            ]
        elif key in _GROUPS:
            if len({(record.model if key == "dgp" else record.noise).target for record in self._records}) > 1:
                return False
            child_keys = [other for other in self.keys if other.startswith(f"{key}.")]
        elif key in _CONTAINING_LIST_KEYS.values() and all(
            len(record.n_factors) == 2 for record in self._records
        ):
            child_keys = [other for other in self.keys if _CONTAINING_LIST_KEYS.get(other) == key]
        else:
            return False
        return all(self._is_inferable_from(shown_keys, child_key) for child_key in child_keys)

    def find_additional_keys(self, shown_keys: Collection[str], swept_keys: Collection[str]) -> list[str]:
        """Return the keys that must be shown in addition to `shown_keys`.

        Keys that were not swept are omitted, since swept keys determine them, as a variant does its settings.
        """
        candidate_keys = [
            key
            for key in self.keys
            if key in (*swept_keys, *self._axes)
            or key.endswith("._target_")
            or (key not in _GROUPS and any(swept_key.startswith(f"{key}.") for swept_key in swept_keys))
        ]
        added_keys: list[str] = []
        # Group and variant names come last, since a name is redundant if all its settings are shown.
        for key in sorted(candidate_keys, key=lambda key: (key in self._axes, key in _GROUPS)):
            if not self._is_inferable_from([*shown_keys, *added_keys], key):
                added_keys.append(key)
        return [key for key in self.keys if key in added_keys]


_STANDARD_COLUMNS = ["p", "q", "T", "noise_scale"]
_RESERVED_COLUMNS = {
    *_STANDARD_COLUMNS,
    *SUMMARY_COLUMNS,
    "model",
    "seed",
    "scenario",
    "method",
    "metric",
    "replication",
    "value",
}
_MATRIX_SIZE_KEYS = ["dgp.p", "dgp.q", "dgp.p0", "dgp.q0"]


def to_csv_value(value: Any) -> Any:
    return (
        value
        if isinstance(value, numbers.Real) and not isinstance(value, bool)
        else format_setting_value(value)
    )


def find_varying_params_by_name(records: Sequence[CodeRecord]) -> dict[str, list[str]]:
    """Return, for each name, the parameters that differ among the records of that name."""
    by_name = defaultdict(list)
    for record in records:
        by_name[record.name].append(record.params)
    return {name: find_varying_keys(params) for name, params in by_name.items()}


def _flatten_settings(scenario: ScenarioRecord) -> Settings:
    settings: Settings = {**scenario.variants, "seed": scenario.seed, "center": scenario.center}
    for group, record in (("dgp", scenario.model), ("noise", scenario.noise)):
        settings[group] = record.name
        settings |= {f"{group}.{key}": value for key, value in record.params.items()}
    if scenario.model.path:  # how its file was read
        settings |= {f"dgp.{key}": value for key, value in scenario.model.params["reading"].items()}
    elif len(scenario.n_factors) == 2:  # a model need not have its sizes among its settings
        settings |= dict(zip(_MATRIX_SIZE_KEYS, [*scenario.shape[1:], *scenario.n_factors], strict=True))
    else:
        settings |= {"dgp.dims": list(scenario.shape[1:]), "dgp.ranks": list(scenario.n_factors)}
    return settings | {"dgp.T": scenario.shape[0]}


def _add_target_keys(records: list[ScenarioRecord], settings: list[Settings]) -> None:
    """Add a `_target_` key to `settings` where different models or noises have the same name."""
    models, noises = [record.model for record in records], [record.noise for record in records]
    for group, components in (("dgp", models), ("noise", noises)):
        names = {component.name for component in components}
        if len({(component.name, component.target) for component in components}) > len(names):
            for component, scenario_settings in zip(components, settings, strict=True):
                scenario_settings[f"{group}._target_"] = "/".join(PurePath(component.target).parts[-2:])


class MethodInScenario(NamedTuple):
    """One method in one scenario."""

    scenario_index: int
    label: str
    name: str
    role: str
    settings: Settings  # including the method's parameters, under keys such as estimator.pe.max_iter
    aliases: tuple[str, ...]  # the names by which a layout or a published row may refer to the method
    linked_params: Settings | None = None  # other methods' swept settings that vary with this one


class Scenarios:
    def __init__(self, manifest: Manifest) -> None:
        self.records = records = manifest.scenarios
        self._stored_swept_keys = manifest.swept
        self.settings = [_flatten_settings(record) for record in records]
        """Each scenario's settings by config key, such as dgp.p."""
        _add_target_keys(records, self.settings)
        self._axes = list(dict.fromkeys(axis for record in records for axis in record.variants))
        self._has_only_matrices = all(len(record.n_factors) == 2 for record in records)

    def __len__(self) -> int:
        return len(self.records)

    @cached_property
    def runs(self) -> list[MethodInScenario]:
        runs, empty_settings = [], dict.fromkeys(key for settings in self.settings for key in settings)
        for index, scenario in enumerate(self.records):
            for method in scenario.methods:
                role, label, name = method.role, method.label, method.name
                params = {f"{role}.{name}.{key}": value for key, value in method.params.items()}
                settings = empty_settings | self.settings[index] | params
                runs.append(
                    MethodInScenario(
                        index, label, name, role, settings, (label, method.shown_as, name), method.tied
                    )
                )
        return runs

    @cached_property
    def scenario_dependent_params(self) -> list[Settings]:
        """Each scenario's values of the scenario-dependent method parameters, by config key."""
        params_by_label = defaultdict(list)
        for method in (method for scenario in self.records for method in scenario.methods):
            params_by_label[method.shown_as].append(method.params)
        keys = {label: find_varying_keys(params) for label, params in params_by_label.items()}
        return [
            {
                f"{method.role}.{method.name}.{key}": method.params.get(key)
                for method in scenario.methods
                if method.shown_as != method.label
                for key in keys[method.shown_as]
            }
            for scenario in self.records
        ]

    def compare_settings(self, indices: Collection[int]) -> SettingDifferences:
        return SettingDifferences(
            [self.records[index] for index in indices], [self.settings[index] for index in indices]
        )

    @cached_property
    def swept_keys(self) -> Sequence[str]:
        """The keys that the grid or the command line varied. They are inferred for older manifests."""
        if self._stored_swept_keys is None:
            return [self.columns[column] for column in self._independent_columns]
        return self._stored_swept_keys

    def _iter_varying_params(self, records: list[CodeRecord]) -> Iterator[str]:
        swept = {key for keys in find_varying_params_by_name(records).values() for key in keys}
        yield from dict.fromkeys(key for record in records for key in record.params if key in swept)

    @cached_property
    def columns(self) -> dict[str, str]:
        """The config key of each column: the standard columns first, then all others that vary."""
        models = [record.model for record in self.records]
        standard, redundant = ["dims", "ranks", "T", "noise_scale"], ["dims", "ranks", "p0", "q0"]
        if self._has_only_matrices:
            has_both = all("p0" in model.params for model in models if "ranks" in model.params)
            standard, redundant = _STANDARD_COLUMNS, ["dims", "ranks"] if has_both else []
        columns = {key: key for key in [*self._axes, "noise"]} | {key: f"dgp.{key}" for key in standard}
        for column, key in (("model", "dgp"), ("seed", "seed"), ("center", "center")):
            if len({settings[key] for settings in self.settings}) > 1:
                columns[column] = key
        for key in self._iter_varying_params(models):
            if key not in (*_STANDARD_COLUMNS, *redundant):
                columns[f"model_{key}" if key in {*_RESERVED_COLUMNS, *columns} else key] = f"dgp.{key}"
        for key in self._iter_varying_params([record.noise for record in self.records]):
            columns[f"noise_{key}" if key in {*_RESERVED_COLUMNS, *columns} else key] = f"noise.{key}"
        if self._stored_swept_keys:  # such as a key of one model, which another model lacks
            for key in self.compare_settings(range(len(self))).find_additional_keys(
                [*columns.values()], self._stored_swept_keys
            ):
                group, _, name = key.partition(".")
                prefix = "model_" if group == "dgp" else "noise_"
                columns[prefix + name if name in {*_RESERVED_COLUMNS, *columns} else name] = key
        return columns

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each scenario; blank where a column does not apply."""
        rows = []
        for record, settings in zip(self.records, self.settings, strict=True):
            sizes: Settings = {"dgp.dims": record.shape[1:], "dgp.ranks": record.n_factors}
            if self._has_only_matrices:
                sizes = {"dgp.p": record.shape[1], "dgp.q": record.shape[2]}
            values = settings | sizes  # a model need not have its sizes among its settings
            rows.append(
                [to_csv_value(values[key]) if key in values else None for key in self.columns.values()]
            )
        return pd.DataFrame(rows, columns=list(self.columns), dtype=object).infer_objects()

    @cached_property
    def _varying_columns(self) -> list[str]:
        """The columns that vary, slowest first."""
        texts = self.table.map(repr)
        changes = (texts != texts.shift()).sum().sort_values(kind="stable")
        return list(changes.index[changes > 1])

    @cached_property
    def distinguishing_columns(self) -> list[str]:
        """The columns that vary, slowest first, except those that the others determine."""
        shown_keys = [self.columns[column] for column in self._independent_columns]
        shown_keys += self.compare_settings(range(len(self))).find_additional_keys(
            shown_keys, self.swept_keys
        )
        return [column for column in self._varying_columns if self.columns[column] in shown_keys]

    @cached_property
    def _independent_columns(self) -> list[str]:
        """The columns that vary, except those that a variant, a file or the sizes appear to determine."""
        texts, columns = self.table.map(repr), self._varying_columns
        implied = []
        if self._axes:  # a variant implies all of its settings
            distinct_counts = texts.groupby(self._axes).nunique().max()
            implied = list(distinct_counts.index[distinct_counts <= 1])
        elif "file" in columns:  # A file fixes the sizes.
            implied = ["p", "q", "reading", "p0", "q0", "block_length"]
            if not self.table.duplicated("file").any():
                implied.append("T")
        elif columns != ["T"] and all(map(has_default_length, self.records)):
            implied = ["T"]
        return [column for column in columns if column not in implied]

    @property
    def name_columns(self) -> list[str]:
        """The columns that make up a scenario's name, even if there is only one scenario."""
        return self.distinguishing_columns or [
            column for column in ("noise", "p", "q", "dims") if column in self.columns
        ]

    def format_names(self, columns: list[str] | None = None) -> list[str]:
        """Format each scenario's name from `columns`, or else from `name_columns` without a default T."""
        rows = self.table.to_dict("records")
        if columns is None:
            columns = self.name_columns
            for row, record in zip(rows, self.records, strict=True):
                if columns != ["T"] and has_default_length(record):
                    row["T"] = None
        columns = sorted(columns, key=lambda column: (column != "model", list(self.columns).index(column)))
        return [
            ", ".join(_format_setting(key, row[key]) for key in columns if pd.notna(row[key])) for row in rows
        ]


def _format_setting(column: str, value: Any) -> str:
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return text if column in ("noise", "model", "file") else f"{column}={text}"
