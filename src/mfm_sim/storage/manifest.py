"""The stored description of a study, from which it can be rendered without its code.

Field defaults apply to keys that earlier formats lack.
"""

import math
import os
import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path, PurePosixPath
from pkgutil import resolve_name
from typing import Any, Self, TypeVar

from mfm_sim._migrations import migrate_target
from mfm_sim._text import print_notice
from mfm_sim.config.catalog import Settings
from mfm_sim.config.schema import Config
from mfm_sim.planning.study import HoldoutPeriods, PrecisionTarget, Replications, Role, SamplingUnit
from mfm_sim.plugins.component import TRUTH_NAMES

_Record = TypeVar("_Record")
# Up to release 0.3.0, `n_factors: cv` ran this selector and did not record it.
_LEGACY_CV_SELECTOR = {
    "name": "cv",
    "target": "mfm_sim.cv_factors",
    "params": {"r_max": None},
    "identity": "cv_factors{}",
}


def _build_record(record_class: type[_Record], stored: Settings, /, **overrides: Any) -> _Record:
    names = {record_field.name for record_field in fields(record_class)}  # type: ignore[arg-type]
    return record_class(**{name: value for name, value in stored.items() if name in names} | overrides)


@dataclass(frozen=True, kw_only=True)
class CodeRecord:
    """The serialized description of a model, noise, method or metric."""

    name: str
    target: str
    params: Settings
    identity: str
    allows_missing: bool = False
    sees_only_past: bool = False
    applies_to: Sequence[str] = ()
    path: str | None = None  # the data file, for a model that reads one
    extras: Sequence[str] = ()  # the model's extras that are passed to the method
    written: Sequence[str] = ()  # the keys of `params` that were set explicitly
    references: Sequence[str] = ()  # the strings in `params` that refer to environment variables

    def __post_init__(self) -> None:
        object.__setattr__(self, "target", migrate_target(self.target))

    @property
    def is_builtin(self) -> bool:
        return not self.identity.startswith("plugin ")


@dataclass(frozen=True, kw_only=True)
class MethodRecord(CodeRecord):
    label: str
    role: Role
    key: str  # the cache key of the method's outcomes in this scenario
    shown_as: str  # the display label in tables and rankings, without scenario-dependent settings
    tied: Settings = field(default_factory=dict)  # other methods' swept settings that vary with this one
    chooser: CodeRecord | None = None

    @property
    def is_oracle(self) -> bool:
        return any(
            name in TRUTH_NAMES for name in [*self.extras, *(self.chooser.extras if self.chooser else ())]
        )

    @classmethod
    def from_dict(cls, stored: Settings) -> Self:
        selector = stored.get("chooser")
        if not selector:
            selector = _LEGACY_CV_SELECTOR if stored["params"].get("n_factors") == "cv" else None
        label = stored.get("shown_as") or stored["label"]
        return _build_record(
            cls, stored, shown_as=label, chooser=selector and _build_record(CodeRecord, selector)
        )


def _compute_builtin_tail_index(noise: CodeRecord) -> float | None:
    """Compute the tail index of a built-in noise, for older manifests that do not store it."""
    return resolve_name(noise.target)(**noise.params).tail_index if noise.is_builtin else None


@dataclass(frozen=True, kw_only=True)
class ScenarioRecord:
    id: str
    identity: str
    seed: int
    shape: Sequence[int]
    n_factors: Sequence[int]
    model: CodeRecord
    noise: CodeRecord
    methods: list[MethodRecord]
    replications: int
    units: SamplingUnit
    tail_index: float  # The noise has finite moments below this order.
    variants: dict[str, str] = field(default_factory=dict)
    has_gaps: bool = False
    center: str = "none"
    uses_noise: bool = True
    assumed: Sequence[int] = ()  # the zero-based modes whose entry in `n_factors` is a placeholder

    @property
    def is_calibrated(self) -> bool:
        """Whether the data are simulated from a fit to a user's file."""
        return self.model.path is not None and self.units.are_independent

    @classmethod
    def from_dict(cls, stored: Settings) -> Self:
        model, noise = (_build_record(CodeRecord, stored[key]) for key in ("model", "noise"))
        methods = [MethodRecord.from_dict(method) for method in stored["methods"]]
        sampling_unit = (
            HoldoutPeriods(stored["folds"], "horizon" in model.params)
            if stored.get("folds")
            else Replications()
        )
        tail_index = stored["tail_index"] if "tail_index" in stored else _compute_builtin_tail_index(noise)
        return _build_record(
            cls,
            stored,
            model=model,
            noise=noise,
            methods=methods,
            units=sampling_unit,
            tail_index=tail_index or math.inf,
        )


@dataclass(frozen=True, kw_only=True)
class Manifest:
    stored: Settings  # the raw JSON document, which includes the results of the Fama-French study
    provenance: Settings
    config: Config
    scenarios: list[ScenarioRecord]  # empty in the Fama-French study
    plugin_metrics: list[CodeRecord]
    target: PrecisionTarget | None
    number: int = 1
    compared_with: int | None = None  # the number of the study from which changes are reported
    metrics: dict[str, list[str]] = field(default_factory=dict)  # by role, as known before the run
    bases: dict[str, dict[str, str]] | None = None  # dependency hashes, by scenario id or method label
    code_parts: dict[str, list[list[str]]] | None = None  # hashes of bundle parts, by value in `bases`
    layouts: Settings = field(default_factory=dict)
    drawings: Sequence[CodeRecord] = ()  # the functions that figures name in `draw`
    published: Settings | None = None
    requested_metrics: Sequence[str] = ()
    swept: Sequence[str] | None = None  # the keys that the grid or the command line varied
    warnings: Sequence[str] = ()  # one for each explicit setting that no code received
    working_folder: str | None = None  # the working directory of the run
    as_file: str | None = None  # the whole study as one experiment file
    files: dict[str, str] = field(default_factory=dict)  # the hash of each user source file and input file

    @classmethod
    def from_dict(cls, stored: Settings) -> Self:
        return _build_record(
            cls,
            stored,
            stored=stored,
            config=Config.from_settings(stored["provenance"]["config"]),
            scenarios=[ScenarioRecord.from_dict(scenario) for scenario in stored.get("scenarios", [])],
            plugin_metrics=[_build_record(CodeRecord, metric) for metric in stored.get("plugin_metrics", [])],
            drawings=[
                _build_record(CodeRecord, custom_figure) for custom_figure in stored.get("drawings", [])
            ],
            target=PrecisionTarget(**stored["target"]) if stored.get("target") else None,
        )

    @property
    def scenario_methods(self) -> list[tuple[ScenarioRecord, MethodRecord]]:
        return [(scenario, method) for scenario in self.scenarios for method in scenario.methods]


def _to_absolute_posix_path(path: str) -> str:
    """Convert an absolute path of any platform to forward slashes, with a leading slash."""
    return "/" + path.replace("\\", "/").lstrip("/")


class Project:
    """The current location of a stored study's files, in a project that may have been moved or copied.

    The store contains absolute paths. Each is resolved relative to the working directory, as in the run.
    """

    def __init__(self, manifest: Manifest, output_directory: Path) -> None:
        self._old_root, self.roots = manifest.working_folder, [Path.cwd()]
        out_parts = PurePosixPath(manifest.config.out.replace("\\", "/")).parts
        parts = output_directory.resolve().parts
        if out_parts and parts[-len(out_parts) :] == out_parts:  # the path still ends in `config.out`
            self.roots.append(Path(*parts[: -len(out_parts)]))
        self._found: dict[str, str] = {}

    @property
    def root(self) -> Path:
        """The directory that corresponds to the run's working directory."""
        for stored_path, path in self._found.items():
            if path != stored_path:
                return next((root for root in self.roots if Path(path).is_relative_to(root)), self.roots[-1])
        has_old_root = self._old_root is not None and os.path.isdir(self._old_root)
        return Path(str(self._old_root)) if has_old_root and self._found else self.roots[-1]

    def _iter_candidate_paths(self, stored_path: str) -> Iterator[Path]:
        """Yield the existing files that may correspond to `stored_path`.

        Earlier releases did not store the working directory, so each ancestor of the file is tried instead.
        """
        path = _to_absolute_posix_path(stored_path)
        old_roots = (
            [_to_absolute_posix_path(self._old_root)] if self._old_root else PurePosixPath(path).parents[::-1]
        )
        for root in self.roots:
            paths = (Path(os.path.normpath(root / posixpath.relpath(path, base))) for base in old_roots)
            yield from [candidate for candidate in paths if candidate.is_file()][:1]

    def resolve_path(self, stored_path: str) -> str:
        """Return the current path of `stored_path`, and print a notice if the project has moved."""
        if stored_path not in self._found:
            candidates = list(self._iter_candidate_paths(stored_path))
            moved_paths = [path for path in candidates if path != Path(stored_path)]
            if moved_paths:
                print_notice(f"Using {moved_paths[0]} instead of the study's {stored_path}.")
            elif not candidates and os.path.isfile(stored_path):
                print_notice(f"Using the stored path {stored_path}, since this project has no such file.")
            self._found[stored_path] = str(moved_paths[0]) if moved_paths else stored_path
        return self._found[stored_path]
