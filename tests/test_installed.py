"""Tests of the package installed from a wheel, run outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mfm_sim
from tests.guides import read_code_blocks
from tests.latex import assert_tables_fit_page
from tests.studies import ROOT, load_replications

EXPORTED_STUDY_BY_GUIDE = {
    "tutorial-benchmark": "results/root",
    "tutorial-study": "results/breaks",
    "tutorial-ranks": "results/assisted",
}


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """Build and install the wheel, and return the environment variables that select it."""
    install_directory = tmp_path_factory.mktemp("installed")
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", install_directory, ROOT],
        check=True,
        capture_output=True,
    )
    pip_arguments = [
        "install",
        "--no-deps",
        "--no-index",
        "--disable-pip-version-check",
        "--target",
        install_directory / "site",
        *install_directory.glob("*.whl"),
    ]
    subprocess.run([sys.executable, "-m", "pip", *pip_arguments], check=True, capture_output=True)
    path = os.pathsep.join(
        [str(install_directory / "site" / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]]
    )
    return os.environ | {"PYTHONPATH": str(install_directory / "site"), "PATH": path}


def run_shell(script, working_directory, environment):
    process = subprocess.run(
        ["bash", "-ec", script], cwd=working_directory, env=environment, capture_output=True, text=True
    )
    assert process.returncode == 0, f"{script}\n{process.stderr}"
    return process.stdout


@pytest.mark.slow
def test_wheel_runs_experiment(environment, tmp_path):
    assert environment["PYTHONPATH"] in run_shell(
        "python -c 'from mfm_sim.config import catalog; print(catalog.CONF_DIRECTORY)'", tmp_path, environment
    )
    run_shell("mfm-sim run experiment=table1 replications=2 dgp.p=20 dgp.q=20", tmp_path, environment)
    assert r"\toprule" in (tmp_path / "results" / "table1" / "tables" / "table1.tex").read_text()


def assert_round_trip(project_directory, output_directory, environment, export_directory):
    """Export a study, delete `project_directory`, and run the commands in the exported README."""
    run_shell(f"mfm-sim export {output_directory} {export_directory}", project_directory, environment)
    expected = load_replications(project_directory / output_directory)
    shutil.rmtree(project_directory)
    commands = re.findall(
        r"(?m)^ +(python -m mfm_sim .*)", (export_directory / "README.md").read_text("utf-8")
    )
    assert "The results agree" in run_shell("\n".join(commands), export_directory, environment)
    (rerun_directory,) = (export_directory / "results").iterdir()
    assert load_replications(rerun_directory).equals(expected)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r_sweep_export_reproduces(environment, tmp_path_factory):
    """The sweep is defined on the command line, and the R plug-in sources a second file."""
    project_directory = tmp_path_factory.mktemp("project")
    (project_directory / "lib").mkdir()
    (project_directory / "lib/loadings.R").write_text(
        "fit_mode <- function(X, m, k) svd(apply(X, m, c))$v[, 1:k]\n"
    )
    (project_directory / "method.R").write_text(
        'source("lib/loadings.R")\n'
        "fit_svd <- function(X, k) list(R = fit_mode(X, 2, k[1]), C = fit_mode(X, 3, k[2]))\n"
    )
    sweep = "-m noise=t noise.df=3,5 dgp.p=10,12 plugin=method.R:fit_svd 'estimators=[pe]' 'selectors=[]'"
    run_shell(f"mfm-sim run {sweep} replications=3 n_jobs=1", project_directory, environment)
    assert_round_trip(project_directory, "results/run", environment, tmp_path_factory.mktemp("export"))


def test_public_names_importable():
    assert all(getattr(mfm_sim, name).__name__ == name for name in mfm_sim.__all__)


@pytest.mark.guides
@pytest.mark.parametrize(
    "guide",
    [
        "tutorial-benchmark",
        "tutorial-study",
        "tutorial-ranks",
        "models",
        "tensors",
        "tutorial-fit",
        "sweeps",
        "plugins",
        "methods",
        "intervals",
        "own-methods",
        "tables",
        "gallery",
        "sequential-test",
        "monitoring",
    ],
)
def test_guide_code_blocks_run(environment, tmp_path, tmp_path_factory, guide):
    """A code block preceded by `FILE_NAME:` is written to that file; all other blocks are executed."""
    blocks = read_code_blocks(ROOT / "docs" / f"{guide}.md")
    assert blocks
    for file_name, language, code in blocks:
        if language != "sh":
            path = tmp_path / (file_name or "snippet.py")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(code)
        requires_missing_pdflatex = code.startswith("pdflatex") and not shutil.which("pdflatex")
        if (language == "sh" or not file_name) and not requires_missing_pdflatex:
            run_shell(code if language == "sh" else "python snippet.py", tmp_path, environment)
    if shutil.which("pdflatex") and (tables := list(tmp_path.glob("**/tables/*.tex"))):
        assert_tables_fit_page(tables, tmp_path)
    if guide in EXPORTED_STUDY_BY_GUIDE:
        assert_round_trip(
            tmp_path, EXPORTED_STUDY_BY_GUIDE[guide], environment, tmp_path_factory.mktemp("export")
        )
