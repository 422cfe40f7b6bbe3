"""The stores of a study's shards (the setting `part`), and merging them into the main store."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from mfm_sim._text import format_list, pluralize, print_notice
from mfm_sim._utils import make_output_directory
from mfm_sim.exceptions import InputError
from mfm_sim.planning.resources import partition_study
from mfm_sim.planning.study import Shard, Study
from mfm_sim.plugins.fingerprint import hash_parts
from mfm_sim.runner.scheduler import TaskScheduler, find_pending_replications
from mfm_sim.storage.merge import merge_stores
from mfm_sim.storage.store import SHARD_DIRECTORY_NAME, Store, acquire_lock

_LOCK_TIMEOUT_SECONDS = 3  # The final run briefly acquires a shard's lock to test it.


def _compute_study_prefix(study: Study) -> str:
    """Return a hash of the study, so that the shards of several studies can use one directory."""
    return hash_parts(
        study.scoring.compute_cache_key(plan.scenario, method)
        for plan in study.scenario_plans
        for method in plan.methods
    )[:8]


def _build_shard_path(output_directory: Path, prefix: str, shard: Shard) -> Path:
    return output_directory / SHARD_DIRECTORY_NAME / f"{prefix}-{shard.number}-of-{shard.total}.sqlite"


def get_shard_path(study: Study, shard: Shard) -> Path:
    return _build_shard_path(study.output_directory, _compute_study_prefix(study), shard)


def list_shard_files(output_directory: Path) -> list[Path]:
    return sorted((output_directory / SHARD_DIRECTORY_NAME).glob("*.sqlite"))


@contextlib.contextmanager
def open_shard_store(study: Study, shard: Shard) -> Iterator[Store]:
    """Open the store of `shard`. Its lock signals to the final run that the shard is still running."""
    path = get_shard_path(study, shard)
    make_output_directory(path.parent)
    try:
        lock = acquire_lock(path.with_suffix(".lock"), _LOCK_TIMEOUT_SECONDS)
    except Timeout as error:
        raise InputError(
            f"part {shard.number}/{shard.total} is already running. If it is not, delete {error.lock_file}"
        ) from None
    try:
        with Store(path.parent, create=True, name=path.name) as store:
            yield store
    finally:
        lock.release()
        with contextlib.suppress(OSError):
            path.with_suffix(".lock").unlink()


def _is_running(path: Path) -> bool:
    if not path.with_suffix(".lock").exists():
        return False
    with contextlib.suppress(Timeout), FileLock(path.with_suffix(".lock"), blocking=False):
        return False
    return True


def _group_incomplete_shards(
    study: Study, store: Store, shard_count: int, read_errors: dict[Path, str]
) -> dict[str, list[str]]:
    """Return the numbers of the incomplete shards among `shard_count`, grouped by state."""
    scheduler, states, prefix = TaskScheduler(study, store), defaultdict(list), _compute_study_prefix(study)
    pending = [
        {
            index
            for index, _ in find_pending_replications(plan, scheduler.load_reusable_outcomes(scenario_index))
        }
        for scenario_index, plan in enumerate(study.scenario_plans)
    ]
    for shard_number, replication_ranges in enumerate(partition_study(study.scenario_plans, shard_count), 1):
        path = _build_shard_path(study.output_directory, prefix, Shard(shard_number, shard_count))
        if all(map(set.isdisjoint, pending, replication_ranges)):
            continue
        if _is_running(path):
            state = "still running"
        elif not path.exists():
            state = "missing"
        else:
            state = "damaged" if path in read_errors else "unfinished"
        states[state].append(str(shard_number))
    return states


def merge_shards(study: Study, store: Store) -> None:
    """Merge all shards in the output directory into `store`, and report this study's incomplete shards."""
    files = list_shard_files(study.output_directory)
    if not files:
        return
    summary = merge_stores(store, files)
    if summary.run_count:
        print_notice(
            f"Merged {pluralize(summary.run_count, 'method run')} from {pluralize(len(files), 'part')}."
        )
    errors = [f"{error}." for path, error in summary.read_errors.items() if not _is_running(path)]
    for message in [*errors, *summary.iter_messages()]:
        print_notice(message)
    pattern = rf"{_compute_study_prefix(study)}-\d+-of-(\d+)"
    matches = [re.fullmatch(pattern, path.stem) for path in files]
    for shard_count in sorted({int(match[1]) for match in matches if match}):
        for state, shard_numbers in _group_incomplete_shards(
            study, store, shard_count, summary.read_errors
        ).items():
            template = "Part {} of {} is" if len(shard_numbers) == 1 else "Parts {} of {} are"
            subject = template.format(format_list(shard_numbers, 20), shard_count)
            print_notice(f"{subject} {state}. The missing runs are computed here.")
