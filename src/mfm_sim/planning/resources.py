"""Memory estimates, the worker count, and the deterministic partitioning of a study into balanced shards."""

import contextlib
import heapq
import os
import re
from collections.abc import Iterator
from pathlib import Path

import joblib
import psutil

from mfm_sim.config.schema import Config
from mfm_sim.exceptions import InputError
from mfm_sim.planning.study import Scenario, ScenarioPlan, Shard, Study

_IDLE_WORKER_BYTES = 200e6
DRIVER_BYTES = 500e6  # the driver and its idle helper processes
_RUN_BYTES = 500  # total memory per method run, when merging and reporting a million of them
_CGROUP_ROOT, _CGROUP_MEMBERSHIP_FILE = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def estimate_worker_bytes(scenario: Scenario) -> float:
    """Estimate a worker's memory: its libraries, four times the data, and a few Gram matrices."""
    return _IDLE_WORKER_BYTES + 8 * (4.0 * scenario.entry_count + 4.0 * max(scenario.shape[1:]) ** 2)


def estimate_run_cost(scenario: Scenario) -> float:
    """Return a rough, machine-independent measure of the duration of one method run."""
    return scenario.entry_count + 50_000.0


def _iter_cgroup_limit_files() -> Iterator[Path]:
    """Yield the memory limit files of this process's control groups, which batch schedulers set."""
    if not _CGROUP_MEMBERSHIP_FILE.exists():
        return
    for line in _CGROUP_MEMBERSHIP_FILE.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        for group in (own_group := Path(path.lstrip("/")), *own_group.parents):
            if not controllers:
                yield _CGROUP_ROOT / group / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUP_ROOT / "memory" / group / "memory.limit_in_bytes"


def _read_used_bytes(limit_file: Path) -> float:
    """Return the memory that all processes of a control group use, without its reclaimable file cache."""
    is_version_2 = limit_file.name == "memory.max"
    usage_name, prefix = ("memory.current", "") if is_version_2 else ("memory.usage_in_bytes", "total_")
    statistics = dict(line.split() for line in limit_file.with_name("memory.stat").read_text().splitlines())
    cache = sum(float(statistics.get(f"{prefix}{name}", 0)) for name in ("active_file", "inactive_file"))
    return float(limit_file.with_name(usage_name).read_text()) - cache


def get_available_bytes() -> float:
    limits = [float(psutil.virtual_memory().available)]
    for file in _iter_cgroup_limit_files():
        with contextlib.suppress(OSError, ValueError):
            limits.append(float(file.read_text()) - _read_used_bytes(file))
    return max(0.0, min(limits))


def _get_address_space_limit() -> float:
    """Return the memory that one process may map, as `ulimit -v` sets it."""
    limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else -1
    return limit if limit > 0 else float("inf")


def find_largest_scenario(study: Study) -> Scenario:
    return max((plan.scenario for plan in study.scenario_plans), key=estimate_worker_bytes)


def check_memory(scenario: Scenario, available: float) -> None:
    if estimate_worker_bytes(scenario) > available:
        length, *dims = scenario.shape
        sizes = f"dgp.p={dims[0]} dgp.q={dims[1]}" if len(dims) == 2 else f"dgp.dims={dims}"
        raise InputError(
            f"dgp.T={length} {sizes} needs about {estimate_worker_bytes(scenario) / 1e9:,.1f} GB of memory "
            f"per worker, but {available / 1e9:,.1f} GB is available; choose smaller sizes"
        )


def compute_worker_count(study: Study) -> int:
    """Return `n_jobs`, lowered to what the cores and the memory allow."""
    largest, available = find_largest_scenario(study), get_available_bytes()
    check_memory(largest, min(available, _get_address_space_limit()))
    n_jobs, cores = study.config.n_jobs, joblib.cpu_count()
    # Not every Slurm binds a job to its cores, so the system may show all those of the node.
    slurm_cpus = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""
    requested_count = (
        n_jobs
        if n_jobs > 0
        else min(cores, int(slurm_cpus) if slurm_cpus.isdecimal() else cores) + 1 + n_jobs
    )
    return max(1, min(requested_count, cores, int(available // estimate_worker_bytes(largest))))


def check_study_memory(study: Study) -> None:
    run_count = sum(len(plan.replication_indices) * len(plan.methods) for plan in study.scenario_plans)
    if run_count * _RUN_BYTES > (available := min(get_available_bytes(), _get_address_space_limit())):
        raise InputError(
            f"{run_count:,} method runs need about {run_count * _RUN_BYTES / 1e9:,.1f} GB of memory to "
            f"summarise, but {available / 1e9:,.1f} GB is available; lower replications, "
            "or use a larger machine"
        )
    if study.config.backend.get("address") is None:
        compute_worker_count(study)


_MAX_SHARDS = 10_000


def parse_shard(config: Config) -> Shard | None:
    if config.part is None:
        return None
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", str(config.part).strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]) <= _MAX_SHARDS:
        raise InputError(
            f"part must be K/N, as in part=3/200, with 1 <= K <= N <= {_MAX_SHARDS:,}; got {config.part!r}"
        )
    if config.target_se is not None:
        raise InputError(
            "part cannot be used with target_se, which needs all results so far to decide on more; set "
            "replications for the parts, and add target_se in the final run"
        )
    if config.recompute:
        raise InputError(
            "part cannot be used with recompute, since a part sees no other results; choose another out"
        )
    return Shard(int(match[1]), int(match[2]))


def partition_study(plans: list[ScenarioPlan], shard_count: int) -> list[list[range]]:
    """Return each shard's replication range in each scenario. A replication's methods share a shard.

    Scenarios are assigned in order of decreasing cost. Remainders go to the least loaded shards.
    """
    costs = [len(plan.methods) * estimate_run_cost(plan.scenario) for plan in plans]
    loads, ranges = [0.0] * shard_count, [[range(0)] * len(plans) for _ in range(shard_count)]
    for scenario_index in sorted(range(len(plans)), key=lambda scenario_index: -costs[scenario_index]):
        quotient, remainder = divmod(plans[scenario_index].replications, shard_count)
        least_loaded, start = set(heapq.nsmallest(remainder, range(shard_count), key=loads.__getitem__)), 0
        for shard_index in range(shard_count):
            stop = start + quotient + (shard_index in least_loaded)
            ranges[shard_index][scenario_index] = range(start, stop)
            start = stop
            loads[shard_index] += costs[scenario_index] * (shard_index in least_loaded)
    return ranges
