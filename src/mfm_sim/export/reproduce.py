"""Reproduce the studies of this package: python reproduce.py

This script installs into .venv, runs each study, and compares its results with the authors'. If it is
interrupted, the same command resumes. The exit status is 0 if all studies agree, 1 if one differs, and 2 if
one could not be run.
"""

from __future__ import annotations  # Lets an old Python reach the version check.

import hashlib
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

EXIT_AGREES, EXIT_DIFFERS, EXIT_NOT_RUN, EXIT_METHOD_FAILED, EXIT_INTERRUPTED = 0, 1, 2, 3, 130
MIN_PYTHON_VERSION = (3, 11)
VENV_PYTHON = os.path.join(".venv", "Scripts/python.exe" if os.name == "nt" else "bin/python")
MARKER_FILE = Path(".venv", "created-by-reproduce.txt")
R_VERSION_SCRIPT = """cat("\\nfound R", format(getRversion()), "\\n")
for (name in commandArgs(TRUE)) if (requireNamespace(name, quietly = TRUE))
  cat("\\nfound", name, format(packageVersion(name)), "\\n")
"""


def compute_sha256(path: str | Path) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def query_r_versions(packages: list[str]) -> dict[str, str]:
    """Return the versions of R and of the `packages` that it can load."""
    rscript = shutil.which("Rscript")
    if rscript is None:
        return {}
    with tempfile.TemporaryDirectory() as temp_directory:
        script = Path(temp_directory, "versions.R")  # Windows would garble the quotes in an argument.
        script.write_text(R_VERSION_SCRIPT, "utf-8")
        output = subprocess.run([rscript, str(script), *packages], stdout=subprocess.PIPE).stdout
    rows = [line.split() for line in output.decode(errors="replace").splitlines()]
    return {row[1]: row[2] for row in rows if len(row) == 3 and row[0] == "found"}


def is_managed_environment() -> bool:
    """Return whether .venv may be cleared. A symlink or junction may point to the user's own environment."""
    is_link = Path(".venv").resolve() != Path().resolve() / ".venv"
    return not is_link and os.path.isdir(".venv") and (MARKER_FILE.is_file() or not os.listdir(".venv"))


def clear_environment() -> None:
    """Delete everything in .venv except the marker file, which thus survives an interruption."""
    MARKER_FILE.parent.mkdir(exist_ok=True)
    MARKER_FILE.write_text("reproduce.py created this directory, and may clear it.\n", "utf-8")
    for path in set(MARKER_FILE.parent.iterdir()) - {MARKER_FILE}:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def inspect_environment(config: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Return the errors that prevent a rerun, and notes on other differences from the authors' machine."""
    errors, notes = [], []
    if platform.python_version() != config["python"]:
        notes.append(f"This is Python {platform.python_version()}, and the authors used {config['python']}.")
    if sys.version_info < MIN_PYTHON_VERSION:
        errors.append(f"This Python is too old. Run this script with Python {config['python']}.")
    if config["r"]:
        installed_versions = query_r_versions(list(config["r"]["packages"]))
        expected_versions = (
            {"R": config["r"]["version"], **config["r"]["packages"]} if installed_versions else {}
        )
        if "R" not in installed_versions:
            errors.append(f"R is missing. Install R {config['r']['version']}, and put Rscript on the PATH.")
        for name, version in expected_versions.items():
            if name not in installed_versions:
                errors.append(f"The R package {name} {version} is missing. README.md says how to install it.")
            elif installed_versions[name] != version.partition(" ")[0].replace("-", "."):
                notes.append(f"This is {name} {installed_versions[name]}, and the authors used {version}.")
    if os.path.lexists(".venv") and not is_managed_environment():
        errors.append("This script did not create .venv, and so will not change it. Move it away.")
    for name in config["required_variables"]:
        if name not in os.environ:
            errors.append(f"The settings need the environment variable {name}, which is not set.")
    for name in config["variables"]:
        if name not in os.environ:
            notes.append(f"The code reads the environment variable {name}, which is not set.")
    for path, digest in config["observed"].items():
        if not os.path.isfile(path):
            errors.append(
                f"The data file {path} is missing. Get it from its source or the authors, and save it there."
            )
        elif compute_sha256(path) != digest:
            errors.append(f"The data file {path} is not the authors', whose SHA-256 is {digest}.")
    return errors, notes


def run_command(*command: str) -> int:
    """Run `command` without PYTHONPATH and PYTHONHOME, and return its exit status."""
    environment = {name: os.environ[name] for name in os.environ if name not in ("PYTHONPATH", "PYTHONHOME")}
    process = subprocess.Popen(command, env=environment)
    try:
        process.wait()
    finally:
        process.wait()  # After Ctrl-C, the command needs time to store its results.
    if process.returncode == EXIT_INTERRUPTED:
        raise KeyboardInterrupt
    return process.returncode


def install_environment(config: dict[str, Any]) -> bool:
    """Create .venv, unless a complete installation has the same fingerprint. Return whether it is usable."""
    wheels = sorted({Path(config["wheel"]), *Path("wheels").glob("*.whl")})
    fingerprint = json.dumps(
        [sys.version, sys.base_prefix, *map(compute_sha256, [Path("requirements.txt"), *wheels])]
    )
    fingerprint_path = Path(".venv", "finished.json")
    if (
        fingerprint_path.is_file()
        and fingerprint_path.read_text("utf-8") == fingerprint
        and os.path.isfile(VENV_PYTHON)
    ):
        return True
    print("Installing mfm-sim and its libraries into .venv.")
    fingerprint_path.unlink(missing_ok=True)
    clear_environment()
    pip = [os.path.abspath(VENV_PYTHON), "-I", "-m", "pip", "install", "--disable-pip-version-check"]
    if run_command(sys.executable, "-I", "-m", "venv", ".venv"):
        return False
    if run_command(*pip, "--progress-bar=off", "-r", "requirements.txt", *map(str, wheels)):
        return False
    fingerprint_path.write_text(fingerprint, "utf-8")
    return True


def rerun_study(study: dict[str, str]) -> int:
    print(f"Running {study['name']}.")
    program = [os.path.abspath(VENV_PYTHON), "-m", "mfm_sim"]
    settings = [f'experiment="{study["file"]}"', f'out="{study["out"]}"']  # A name may hold a comma.
    # A method may have failed for the authors too, which the comparison detects.
    if run_command(*program, "run", *settings) not in (0, EXIT_METHOD_FAILED):
        return EXIT_NOT_RUN
    status = run_command(*program, "compare", study["out"], study["expected"], "--statistical")
    return status if status in (EXIT_AGREES, EXIT_DIFFERS) else EXIT_NOT_RUN


def reproduce_studies() -> tuple[int, str]:
    """Return the exit status and the summary message."""
    config = json.loads(Path("reproduce.json").read_text("utf-8"))
    errors, notes = inspect_environment(config)
    for note in notes:
        print("Note:", note)
    if errors:
        return EXIT_NOT_RUN, " ".join(["Not run.", *errors])
    if not install_environment(config):
        advice = f"If a library is not available for this Python, use Python {config['python']}."
        return EXIT_NOT_RUN, f"Not run. The installation failed, as the lines above explain. {advice}"
    statuses = [(study["name"], rerun_study(study)) for study in config["studies"]]
    differing = ", ".join(name for name, status in statuses if status == EXIT_DIFFERS)
    unfinished = ", ".join(name for name, status in statuses if status == EXIT_NOT_RUN)
    failure = [f"The lines above say why {unfinished} could not be run or compared."] if unfinished else []
    if differing:
        return EXIT_DIFFERS, " ".join(
            [f"Not reproduced. The results of {differing} differ.", *failure, *notes]
        )
    if unfinished:
        return EXIT_NOT_RUN, " ".join(["Not finished.", *failure, *notes])
    return (
        EXIT_AGREES,
        "Reproduced. Every study agrees with the authors' results, as the comparisons above say.",
    )


def main() -> int:
    sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)  # type: ignore[union-attr]
    os.chdir(Path(__file__).absolute().parent)
    try:
        status, message = reproduce_studies()
    except KeyboardInterrupt:
        status, message = EXIT_INTERRUPTED, "Interrupted. The same command resumes."
    except (OSError, json.JSONDecodeError) as error:
        status, message = EXIT_NOT_RUN, f"Not run. A file of the package cannot be used: {error}"
    print(message)
    return status


if __name__ == "__main__":
    sys.exit(main())
