"""The README's first command, run in an empty directory with the source byte-compiled as after an install."""

import compileall
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import mfm_sim
from benchmarks.timing import Row

_COMMAND = ("run", "noise=t3", "selectors=[]", "replications=20")


def compile_source() -> None:
    compileall.compile_dir(Path(mfm_sim.__file__).parent, quiet=1)


def _run_python(*arguments: str) -> bytes:
    with tempfile.TemporaryDirectory() as working_directory:
        return subprocess.run(
            [sys.executable, *arguments], cwd=working_directory, check=True, capture_output=True
        ).stdout


def import_libraries(_round: int) -> None:
    _run_python("-c", "import sklearn, pandas, matplotlib, hydra")


def profile_first_result(rounds: int) -> Iterator[Row]:
    compile_source()
    script = str(Path(__file__).with_name("timed_command.py"))
    runs = [json.loads(_run_python("-P", script, *_COMMAND).splitlines()[-1]) for _ in range(rounds)]
    for stage in runs[0]:
        seconds = median(run[stage] for run in runs)
        fractions = [run[stage] / sum(run.values()) for run in runs]
        fraction_text = f"{median(fractions):.0%} ({min(fractions):.0%} to {max(fractions):.0%})"
        yield Row(f"the first result: {stage}", f"{seconds:.3f} s", "", fraction_text, "", None)
