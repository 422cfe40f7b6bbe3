"""Results record their machine, and timings from different processor types are not compared."""

import json
import os
import platform
import re
import subprocess
from pathlib import Path

import pytest

from mfm_sim import RunError, load_study
from mfm_sim.storage.machine_info import get_machine_info, parse_processor_name
from tests.studies import COMMAND, SMALL, USER_PROJECTS, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
RUN_ARGUMENTS = ("run", *SMALL, "selectors=[]", "n_jobs=1", "out=out")


def test_processor_name_includes_family():
    cpuinfo = "processor\t: 0\ncpu family\t: {}\nmodel\t\t: 2\nmodel name\t: AMD EPYC\nstepping\t: 1\n\n"
    assert parse_processor_name(cpuinfo.format(25) * 2) == "AMD EPYC (family 25, model 2)"
    assert parse_processor_name(cpuinfo.format(26) * 2) == "AMD EPYC (family 26, model 2)"
    assert parse_processor_name("processor\t: 0\nCPU part\t: 0xd0c\n") == (
        platform.processor() or platform.machine()
    )


def test_processor_name_without_family():
    assert parse_processor_name("model name\t: ARMv8 Processor rev 1\n") == "ARMv8 Processor rev 1"


def test_unreadable_cpuinfo_fallback(monkeypatch):
    def raise_permission_error(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "read_text", raise_permission_error)
    assert get_machine_info.__wrapped__()["processor"] == (platform.processor() or platform.machine())


def test_mixed_processor_timings_unranked(cli, monkeypatch):
    arguments = (*RUN_ARGUMENTS, "replications=6", "leaderboard=seconds")
    cli(*arguments, "estimators=[pe]")
    assert "ranks 1 of 2 on seconds" in cli(*arguments, "estimators=[pe,2d2_pca]").out
    table = Path("out/tables/estimators.md").read_text()
    assert "not measured together, but by different commands" in table
    faster_machine = get_machine_info() | {"processor": "Faster"}
    monkeypatch.setattr("mfm_sim.runner.tasks.get_machine_info", lambda: faster_machine)
    mixed = cli(*arguments, "estimators=[pe,mpca_op]", "+tables.times={metrics:[seconds]}")
    table = Path("out/tables/times.md").read_text()
    assert "2 kinds of processor" in table
    assert "another \\`out\\`" in table
    assert "**" not in table
    assert "Nothing is ranked by seconds" in mixed.err
    assert "lowest mean seconds" not in mixed.out
    origins = json.loads(Path("out/provenance.json").read_text())["origins"]
    assert [(origin["processor"] == "Faster", origin["runs"]) for origin in origins] == [
        (False, 6),
        (True, 6),
    ]
    assert platform.node() not in json.dumps(origins)
    assert os.getcwd() not in json.dumps(origins)


def test_shard_timings_are_comparable(cli):
    arguments = (*RUN_ARGUMENTS, "estimators=[pe,2d2_pca]", "replications=4")
    cli(*arguments, "part=1/2")
    cli(*arguments)
    assert "together" not in Path("out/tables/estimators.md").read_text()


def test_worker_version_mismatch_rejected(monkeypatch):
    monkeypatch.setattr("mfm_sim.runner.tasks.get_library_version", lambda name: "0.1")
    with pytest.raises(RunError, match=r"worker has \w+ 0\.1 "):
        run_small_study()


def test_irreproducible_data_warns(cli):
    Path("plugin.py").write_text(
        "def model(rng, noise, p, q, T, p0, q0):\n"
        "    with open('a') as file: text = file.read()\n"
        "    return {'X': noise.sample(rng, (T, p, q)) * (1 + 1e-14 * len(text)) + int(text)}"
    )
    Path("a").write_text("0")
    scenario = run_small_study(**{"dgp.name": "plugin.py:model"}, out="out", replications=2).summary[
        "scenario"
    ][0]
    Path("a").write_text("000")  # The data then differ only by rounding.
    assert cli("replay", "out", scenario, "pe", "1").err == ""
    Path("a").write_text("1")
    assert "data differ" in cli("replay", "out", scenario, "pe", "1").err
    with pytest.warns(UserWarning, match="data differ"):
        load_study("out").sample(scenario, 1)


@pytest.mark.slow
@pytest.mark.skipif(
    not re.search("Haswell|Sky|Zen|lake|Rapids", get_machine_info()["blas_kernel"]),
    reason="needs OpenBLAS with AVX2",
)
def test_kernel_dependent_model_reported():
    """The stored results are reused, and the notice names both BLAS kernels."""

    def run_with_kernel(kernel, *command_arguments):
        environment = os.environ | {"OPENBLAS_CORETYPE": kernel}
        process = subprocess.run(
            [*COMMAND, *command_arguments], env=environment, capture_output=True, text=True, check=True
        )
        return process.stdout + process.stderr

    arguments = ("run", f"dgp={USER_PROJECTS / 'own.py'}:correlated", "selectors=[]", "n_jobs=1", "out=out")
    run_with_kernel("Haswell", *arguments, "estimators=[pe]", "replications=3")
    output = run_with_kernel("Nehalem", *arguments, "estimators=[pe,2d2_pca]", "replications=4")
    assert "Computed 5 method runs and reused 3" in output
    assert "does not repeat" not in output
    assert "correlated gives other numbers on" in output
    assert "Haswell" in output
    assert "Nehalem" in output
    assert "In 3 replications the methods saw different data" in output
    output = run_with_kernel("Nehalem", "replay", "out", load_study("out").summary["scenario"][0], "pe", "0")
    assert "data differ" in output
    assert "Haswell" in output
