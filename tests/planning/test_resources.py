import pytest

from mfm_sim import InputError
from mfm_sim.api.study import prepare_study
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.planning import resources


def test_worker_count_respects_resources(monkeypatch):
    def get_worker_count(n_jobs, available_bytes):
        monkeypatch.setattr(resources, "get_available_bytes", lambda: available_bytes)
        return resources.compute_worker_count(
            prepare_study(expand_configs({"n_jobs": [n_jobs]}, Catalog()), Catalog())
        )

    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    cases = [(-1, 1e12), (-2, 1e12), (3, 1e12), (50, 1e12), (-1, 5e8)]
    assert [get_worker_count(*case) for case in cases] == [8, 7, 3, 8, 2]
    with pytest.raises(InputError, match="memory"):
        get_worker_count(1, 1e8)


def test_run_count_memory_limit(monkeypatch):
    """1 GB suffices for 1 million method runs, but not for 10 million."""
    monkeypatch.setattr(resources, "get_available_bytes", lambda: 1e9)
    prepare_study(expand_configs({"replications": [125_000]}, Catalog()), Catalog())
    with pytest.raises(InputError, match=r"10,000,000 method runs.* 5\.0 GB"):
        prepare_study(expand_configs({"replications": [1_250_000]}, Catalog()), Catalog())


@pytest.mark.parametrize(
    ("membership", "limit_path"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("3:cpu:/x\n4:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("4:memory:/outside/the/container", "memory/memory.limit_in_bytes"),
    ],
)
def test_cgroup_memory_limit_respected(tmp_path, monkeypatch, membership, limit_path):
    (tmp_path / limit_path).parent.mkdir(parents=True)
    (tmp_path / limit_path).write_text("1000\n")
    is_version_2 = limit_path.endswith("max")
    usage_name, prefix = ("memory.current", "") if is_version_2 else ("memory.usage_in_bytes", "total_")
    (tmp_path / limit_path).with_name(usage_name).write_text("700\n")
    (tmp_path / limit_path).with_name("memory.stat").write_text(f"anon 500\n{prefix}inactive_file 200\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_CGROUP_MEMBERSHIP_FILE", tmp_path / "cgroup")
    assert resources.get_available_bytes() == 500
