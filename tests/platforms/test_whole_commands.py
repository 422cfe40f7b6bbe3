"""End-to-end commands in subprocesses: the smoke test for a new platform."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.studies import COMMAND, ROOT, SMALL, load_replications

RUN_ARGUMENTS = ("run", *SMALL, "estimators=[pe]", "selectors=[]", "replications=4", "n_jobs=1")
PLUGIN_SOURCE = """
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import NDArray


def fit_custom(X: ANNOTATION, n_factors):
    X = X + 0.01 * np.random.standard_normal(X.shape)
    grams = (X @ X.mT).sum(axis=0), (X.mT @ X).sum(axis=0)
    return [np.linalg.eigh(gram)[1][:, -rank:] for gram, rank in zip(grams, n_factors)]
""".replace("ANNOTATION", "NDArray" if sys.version_info >= (3, 14) else '"NDArray"')

pytestmark = pytest.mark.slow


def run_command(directory, *arguments):
    process = subprocess.run([*COMMAND, *arguments], cwd=directory, capture_output=True, timeout=900)
    assert process.returncode == 0, process.stderr.decode(errors="replace")
    return process.stdout.decode(errors="replace")


@pytest.fixture
def project(tmp_path):
    (directory := tmp_path / "Dropbox (Personal)").mkdir()
    (directory / "plugin.py").write_text(PLUGIN_SOURCE)
    return directory


def test_resume_with_two_workers(project):
    run_command(project, *RUN_ARGUMENTS, "out=parts")
    assert "Computed 4 method runs and reused 4" in run_command(
        project, *RUN_ARGUMENTS, "out=parts", "replications=8", "n_jobs=2"
    )
    run_command(project, *RUN_ARGUMENTS, "out=whole", "replications=8")
    pd.testing.assert_frame_equal(load_replications(project / "parts"), load_replications(project / "whole"))


def test_results_independent_of_isolate(project):
    for isolate in ("auto", "true", "false"):
        run_command(
            project,
            *RUN_ARGUMENTS,
            f"plugin={project / 'plugin.py'}:fit_custom",
            f"isolate={isolate}",
            f"out=isolate_{isolate}",
        )
        actual = load_replications(project / f"isolate_{isolate}")
        assert actual.groupby("method")["replication"].nunique().to_dict() == {"fit_custom": 4, "pe": 4}
        pd.testing.assert_frame_equal(actual, load_replications(project / "isolate_auto"))


def test_exported_study_runs_standalone(project, tmp_path):
    shutil.copytree(
        ROOT / "tests/fixtures/user_projects" / "rules", project / "rules", copy_function=shutil.copy
    )
    shutil.copy(ROOT / "tests/fixtures/user_projects" / "hidden_files.py", project)
    methods = "estimators=[pe,plugin.py:fit_custom,hidden_files.py:imports_by_name]"
    run_command(
        project,
        *(argument for argument in RUN_ARGUMENTS if "estimators" not in argument),
        methods,
        "out=out",
        "-m",
        "noise=gaussian,t3",
    )
    run_command(project, "export", "out", str(package := tmp_path / "package"))
    expected = load_replications(project / "out")
    shutil.rmtree(project)
    run_command(package, "run", "experiment=study.yaml", "out=rerun")
    pd.testing.assert_frame_equal(load_replications(package / "rerun"), expected)


def test_fit_writes_loadings(project):
    data = ROOT / "tests/fixtures/r_results" / "t3_shifted_data.csv"
    run_command(project, "fit", str(data), "--out", "fit")
    loadings = pd.read_csv(project / "fit" / "row_loadings.csv").select_dtypes("number")
    assert loadings.size
    assert np.isfinite(loadings.to_numpy()).all()
