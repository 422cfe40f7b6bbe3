"""A study of user code with the default isolation settings, compared with a serial loop on one core."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.first_result import compile_source, import_libraries
from benchmarks.timing import Row, measure_median_times, summarize_ratios

_PLUGIN_PATH = Path(__file__).with_name("own_code.py")
_SHORT_REPLICATIONS, _LONG_REPLICATIONS = 10, 1000
PLATFORMS = {"with fork": {}, "without fork": {"MFM_SIM_FORK": "0"}}


def _run_python(environment: dict[str, str], *arguments: object) -> None:
    with tempfile.TemporaryDirectory() as working_directory:
        command = [sys.executable, *map(str, arguments)]
        subprocess.run(
            command, cwd=working_directory, env=os.environ | environment, capture_output=True, check=True
        )


def _run_serial_loop(_round: int) -> None:
    _run_python({"OPENBLAS_NUM_THREADS": "1"}, _PLUGIN_PATH, _LONG_REPLICATIONS)


def _run_study(environment: dict[str, str], replications: int, _round: int) -> None:
    overrides = [
        f"dgp={_PLUGIN_PATH}:generate_sample",
        f"estimators=['{_PLUGIN_PATH}:fit_clipped_pca',pe]",
        f"metrics=['{_PLUGIN_PATH}:compute_max_error']",
    ]
    _run_python(
        environment, "-m", "mfm_sim", "run", *overrides, "selectors=[]", f"replications={replications}"
    )


def measure_isolation_overhead(rounds: int) -> Iterator[Row]:
    compile_source()
    for platform, environment in PLATFORMS.items():
        for replications, baseline, max_ratio in (
            (_SHORT_REPLICATIONS, {"imports": import_libraries}, 3 if environment else 2),
            (_LONG_REPLICATIONS, {"serial loop": _run_serial_loop}, 1.6),
        ):
            functions = {"measured": partial(_run_study, environment, replications), **baseline}
            cases = [measure_median_times(functions, 1) for _ in range(rounds)]
            yield summarize_ratios(
                f"{replications:,} replications of user code, {platform}", cases, max_ratio
            )
