"""Merging the outcomes and studies of other stores into one. Source stores are copied, never modified."""

import contextlib
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mfm_sim._text import format_list, pluralize
from mfm_sim._utils import create_temporary_directory, report_temporary_errors
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.result_comparison import are_results_close
from mfm_sim.storage.manifest import Manifest
from mfm_sim.storage.store import Store
from mfm_sim.storage.studies import compute_study_signature


@dataclass
class MergeSummary:
    """The counts and problems of one merge."""

    run_count: int = 0
    study_count: int = 0
    conflict_count: int = 0
    mismatched_labels: dict[str, None] = field(default_factory=dict)  # methods with other cache keys
    read_errors: dict[Path, str] = field(default_factory=dict)  # the error message for each unreadable store

    def iter_messages(self) -> Iterator[str]:
        if self.mismatched_labels:
            yield (
                f"Some results of {format_list(list(self.mismatched_labels), 6)} come from other code, "
                "settings or library versions. They are stored under separate keys."
            )
        if self.conflict_count:
            yield (
                f"The stores disagree beyond rounding on {pluralize(self.conflict_count, 'method run')}. "
                "The first value of each is kept."
            )


def _copy_file_to_directory(source: Path, directory: Path) -> None:
    with (
        source.open("rb") as reader,
        report_temporary_errors(),
        (directory / source.name).open("wb") as writer,
    ):
        shutil.copyfileobj(reader, writer)


@contextlib.contextmanager
def _open_store_copy(path: Path) -> Iterator[Store]:
    """Open a temporary copy of a store, since SQLite may modify a file by repairing it on opening."""
    with create_temporary_directory() as directory:
        try:
            _copy_file_to_directory(path, directory)
            with contextlib.suppress(FileNotFoundError):
                _copy_file_to_directory(Path(f"{path}-journal"), directory)
            store = Store(directory, name=path.name)
        except (OSError, InputError) as error:
            message = str(error).replace(str(directory), str(path.parent))
            raise InputError(message.partition("; move")[0]) from error
        with store:
            yield store


def merge_stores(store: Store, sources: Iterable[Path]) -> MergeSummary:
    """Add the missing outcomes and studies from `sources`. Invalidated outcomes are not imported again."""
    summary, studies = MergeSummary(), store.load_manifests()
    signatures = [compute_study_signature(study) for study in studies]
    keys = {
        (scenario.id, method.label): method.key
        for study in studies[::-1]
        for scenario, method in study.scenario_methods
    }
    invalidated_keys = {
        method.key for study in studies for _, method in study.scenario_methods if "@" in method.key
    }
    for path in sources:
        try:
            with _open_store_copy(path) as source:
                added_count, conflicts = store.import_outcomes(source.path, invalidated_keys)
                source_studies = source.load_manifests()
        except InputError as error:
            summary.read_errors[path] = str(error)
            continue
        # Overwrite transient failures, such as running out of memory.
        store.add_outcomes(
            (key, index, incoming) for key, index, existing, incoming in conflicts if existing.transient
        )
        summary.run_count += added_count
        for _, _, existing, incoming in conflicts:
            if existing.transient or incoming.transient:
                continue
            if not are_results_close(
                [existing.metrics, existing.periods], [incoming.metrics, incoming.periods]
            ):
                summary.conflict_count += 1
        for study in source_studies:
            if compute_study_signature(study) in signatures:
                continue
            signatures.append(compute_study_signature(study))
            numbers = {"number": len(signatures), "compared_with": None}  # The source has other numbers.
            store.add_study(Manifest.from_dict(study.stored | numbers), len(signatures) == 1)
            summary.study_count += 1
            for scenario, method in study.scenario_methods:
                if keys.setdefault((scenario.id, method.label), method.key)[:32] != method.key[:32]:
                    summary.mismatched_labels[method.label] = None
    return summary
