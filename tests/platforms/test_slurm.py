"""The two recipes of docs/cluster.md on a real Slurm. `make check-slurm` runs these where sbatch works."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.studies import COMMAND, ROOT, load_replications, wait_until

pytestmark = pytest.mark.slurm
PLUGIN_SOURCE = """
import time
def slow(X, n_factors, seconds=0.0):
    time.sleep(seconds)
    if X[0, 0, 0] > 5:
        raise ValueError("too high")
    return {"mean": X.mean()}
"""
STUDY_TEMPLATE = """
replications: {}
estimators: [pe, {{base: 'slow.py:slow', seconds: {}}}]
selectors: []
dgp: {{p: 8, q: 8}}
grid: {{noise: [gaussian, t3]}}
"""


def run_command(*arguments):
    process = subprocess.run(arguments, capture_output=True, text=True, timeout=400)
    assert process.returncode == 0, process.stderr
    return process.stdout + process.stderr


def assert_equals_single_run(output_directory):
    """Compare with a single run with seconds=0, since the sleep does not affect the results."""
    run_command(*COMMAND, "run", "experiment=study.yaml", "+estimator.slow.seconds=0", "out=one")
    pd.testing.assert_frame_equal(
        load_replications(output_directory), load_replications("one"), check_exact=True
    )


def test_cancelled_array_job_recovered(working_directory):
    Path("slow.py").write_text(PLUGIN_SOURCE)
    Path("study.yaml").write_text(STUDY_TEMPLATE.format(80, 1.0))
    command = [*COMMAND, "run", "experiment=study.yaml", "out=out"]
    job_id = run_command(
        "sbatch", "--parsable", "--array=1-8", "--wrap", f"{shlex.join(command)} part=$SLURM_ARRAY_TASK_ID/8"
    ).strip()

    def has_stored_outcomes():
        return any(
            path.read_bytes().count(b'"seconds": ') > 10
            for path in working_directory.glob("out/parts/*-3-of-8.sqlite")
        )

    wait_until(has_stored_outcomes, 300)
    run_command("scancel", f"{job_id}_3")
    wait_until(lambda: not run_command("squeue", "--noheader", "--jobs", job_id).strip(), 300)
    output = run_command(*command)
    assert "Part 3 of 8 is unfinished" in output
    assert output.count("The missing runs are computed here") == 1
    assert 0 < int(re.search(r"Computed (\d+)", output)[1]) < 40
    assert_equals_single_run("out")


def test_dask_recipe_survives_walltime(working_directory):
    pytest.importorskip("dask_jobqueue")
    Path("slow.py").write_text(PLUGIN_SOURCE)
    Path("study.yaml").write_text(STUDY_TEMPLATE.format(400, 0.3))
    (recipe,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/cluster.md").read_text(), re.DOTALL)
    loopback = 'scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}, '
    replacements = {
        "SLURMCluster(": f"SLURMCluster({loopback}",
        "01:00:00": "00:01:00",
        '"55m"': '"40s"',
        '"4m"': '"5s", "--host", "127.0.0.1", "--no-dashboard"',
        "jobs=64": "jobs=2",
        '"paper"': '"study.yaml"',
        "results/paper": "out",
    }
    for old, new in replacements.items():
        assert old in recipe
        recipe = recipe.replace(old, new)
    run_command(sys.executable, "-c", recipe)
    assert len(list(working_directory.glob("slurm-*.out"))) >= 5  # Each job has a log, and two ran at a time.
    assert_equals_single_run("out")
