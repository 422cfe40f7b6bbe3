"""Errors, warnings and exit statuses of reproduce.py, with its subprocesses mocked."""

import ast
import json
import platform
import shutil
import sys
from pathlib import Path

import pytest

from mfm_sim.export import reproduce

STUDIES = [{"name": name, "file": f"{name}.yaml", "expected": name, "out": name} for name in "ab"]
CONFIG = {"wheel": "wheels/a.whl", "studies": STUDIES, "r": None, "observed": {}}
CONFIG |= {"variables": [], "required_variables": []}


@pytest.fixture
def run_script(tmp_path, monkeypatch, capsys):
    """Return a function that runs the script with mocked exit statuses for each command type."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reproduce, "__file__", str(tmp_path / "reproduce.py"))
    for name in ("wheels/a.whl", "requirements.txt"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()

    def run_main(config=(), **statuses):
        Path("reproduce.json").write_text(
            json.dumps(CONFIG | {"python": platform.python_version()} | dict(config))
        )
        steps = []

        def run_command(*command):
            steps.append(
                next(argument for argument in command if argument in ("venv", "pip", "run", "compare"))
            )
            if steps[-1] == "venv":
                Path(reproduce.VENV_PYTHON).parent.mkdir()
                Path(reproduce.VENV_PYTHON).touch()
            if (status := (statuses.get(steps[-1]) or [0]).pop(0)) == 130:
                raise KeyboardInterrupt
            return status

        monkeypatch.setattr(reproduce, "run_command", run_command)
        return reproduce.main(), steps, capsys.readouterr().out

    return run_main


def test_script_needs_only_stdlib():
    """The script must also parse with Python 3.7."""
    nodes = list(ast.walk(ast.parse(Path(reproduce.__file__).read_text("utf-8"), feature_version=(3, 7))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {node.names[0].name for node in nodes if isinstance(node, ast.Import)}
    assert modules <= sys.stdlib_module_names


@pytest.mark.parametrize(
    ("statuses", "status", "summary"),
    [
        ({"run": [3, 0]}, 0, "Reproduced."),
        ({"run": [3, 0], "compare": [1, 0]}, 1, "The results of a differ."),
        ({"run": [1, 0]}, 2, "why a could not be run"),
        ({"run": [2, 0], "compare": [1]}, 1, "The results of b differ."),
        ({"compare": [0, 2]}, 2, "why b could not be run or compared"),
        ({"pip": [1]}, 2, "The installation failed"),
    ],
)
def test_exit_status_and_summary(run_script, statuses, status, summary):
    actual_status, _, stdout = run_script(**statuses)
    assert actual_status == status
    assert summary in stdout.splitlines()[-1]


def test_complete_installation_reused(run_script):
    """An interrupted installation or a changed requirements.txt causes a reinstallation."""
    assert run_script(pip=[130])[:2] == (130, ["venv", "pip"])
    assert run_script(run=[130])[:2] == (130, ["venv", "pip", "run"])
    assert run_script()[:2] == (0, ["run", "compare"] * 2)
    Path("requirements.txt").write_text("numpy")
    assert run_script()[1][:2] == ["venv", "pip"]


@pytest.mark.parametrize("kind", ["directory", "link", "link to a marked directory"])
def test_foreign_environment_preserved(run_script, kind):
    directory = Path(".venv" if kind == "directory" else "readers")
    directory.mkdir()
    (directory / "library.py").touch()
    if kind != "directory":
        Path(".venv").symlink_to(directory)
    if kind == "link to a marked directory":
        reproduce.MARKER_FILE.touch()
    status, steps, stdout = run_script()
    assert (status, steps) == (2, [])
    assert "did not create .venv" in stdout
    assert (directory / "library.py").exists()


def test_required_variable_unset(run_script):
    status, steps, stdout = run_script({"required_variables": ["NOT_SET"]})
    assert (status, steps) == (2, [])
    assert "NOT_SET" in stdout


def test_nonfatal_mismatches_only_warn(run_script):
    status, _, stdout = run_script({"python": "3.99.0", "variables": ["NOT_SET"]})
    assert status == 0
    assert "3.99.0" in stdout
    assert "NOT_SET" in stdout


def test_prerequisites_checked_before_installation(run_script, monkeypatch):
    monkeypatch.setenv("PATH", "")
    observed = {"absent.csv": "0", "requirements.txt": "0"}
    status, steps, stdout = run_script({"r": {"version": "4.2.2", "packages": {}}, "observed": observed})
    assert (status, steps) == (2, [])
    assert "R is missing" in stdout
    assert "absent.csv is missing" in stdout
    assert "txt is not the authors'" in stdout


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_missing_r_package_fatal(run_script):
    """A version mismatch only prints a note."""
    status, _, stdout = run_script({"r": {"version": "1.0", "packages": {"stats": "1.0", "absent": "2.0"}}})
    assert status == 2
    assert "Note: This is R " in stdout
    assert "Note: This is stats " in stdout
    assert stdout.splitlines()[-1].count("missing") == 1
    assert "absent 2.0 is missing" in stdout
