"""Writing an output directory's report, and merging other directories into it. Nothing is simulated."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from mfm_sim.exceptions import InputError
from mfm_sim.papers.manifold_pca import add_artefacts
from mfm_sim.reporting.custom_figures import FigureRenderer
from mfm_sim.reporting.render.html import Report
from mfm_sim.reporting.render.writer import check_no_foreign_files, write_report
from mfm_sim.reporting.study_report import (
    STUDY_REPORT_FILES,
    ReportContents,
    build_requested_contents,
    build_study_report,
)
from mfm_sim.results.changes import compute_changes
from mfm_sim.results.results import Results
from mfm_sim.runner.shards import list_shard_files
from mfm_sim.storage.manifest import Manifest
from mfm_sim.storage.merge import MergeSummary, merge_stores
from mfm_sim.storage.store import STORE_FILE_NAME, Store, lock_output_directory
from mfm_sim.storage.studies import activate_study, select_study


@contextlib.contextmanager
def open_store_for_writing(directory: Path) -> Iterator[Store]:
    if not (directory / STORE_FILE_NAME).exists():
        check_no_foreign_files(directory, STUDY_REPORT_FILES)
    with lock_output_directory(directory), Store(directory, create=True) as store:
        yield store


def build_report_with_artefacts(results: Results, contents: ReportContents) -> Report:
    add_artefacts(contents, results)
    return build_study_report(results, contents)


def build_report(results: Results, draw: FigureRenderer | None = None) -> Report:
    return build_report_with_artefacts(results, build_requested_contents(results, draw))


def write_stored_report(store: Store, manifest: Manifest) -> Report:
    if manifest.scenarios:
        results = Results(store, manifest)
        contents = replace(build_requested_contents(results), changes=compute_changes(store, results))
        report = build_report_with_artefacts(results, contents)
    else:
        from mfm_sim.papers.fama_french_report import build_fama_french_report  # loads scikit-learn

        report = build_fama_french_report(manifest)
    write_report(report, store.path.parent)
    return report


def merge_directories(directory: Path, sources: list[Path]) -> MergeSummary:
    """Merge the results and studies of `sources`, including their shards, into `directory`."""
    files = []
    for source in sources:
        store_paths = [
            path for path in (source, source / STORE_FILE_NAME, *list_shard_files(source)) if path.is_file()
        ]
        if not store_paths:
            raise InputError(
                f"{source} holds no {STORE_FILE_NAME} and no parts; give the output directory of a run"
            )
        files += store_paths
    with open_store_for_writing(directory) as store:
        return merge_stores(store, files)


def regenerate_report(directory: Path, study_number: int | None, against: int | None = None) -> Report:
    """Write the report of a stored study. From now on, its changes are those from the study `against`."""
    with Store(directory) as store, lock_output_directory(directory):
        manifest = select_study(store, study_number)
        if against is not None:
            if select_study(store, against, "--against").number == manifest.number:
                raise InputError(f"--against must be another study than the reported one, got {against}")
            manifest = replace(manifest, compared_with=against)
        if study_number is not None or against is not None:
            stored = manifest.stored | {"compared_with": manifest.compared_with}
            manifest = activate_study(store, replace(manifest, stored=stored))
        report = write_stored_report(store, manifest)
        if against is not None and not report.changes:
            report.changes.append(f"No method that is in both studies differs from study {against}.")
        return report
