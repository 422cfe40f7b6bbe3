"""Fit times and results of the working tree compared with an earlier release, each in its own process."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import mfm_sim as m
from benchmarks import any_release
from benchmarks.speed import NOISES, RANKS, draw_small_samples, list_paper_scenarios
from benchmarks.timing import Row, measure_median_times, summarize_speedups
from mfm_sim.runner.replication import generate_replication_data

RELEASE_COMMIT = "6cb5341"
ROOT = Path(__file__).parents[1]
_ESTIMATORS = ("PE", "RMFA", "MPCA", "IHR", "HuberPE", "AdaptivePE")
_SELECTORS = ("iter_er", "mer_f", "huber_er")
_DISTANCE_TOLERANCE, _MIN_AGREEMENT = 1e-5, 0.995


def _create_executor(source_directory: Path) -> Executor:
    return ProcessPoolExecutor(
        1, get_context("spawn"), any_release.activate_release, (str(source_directory),)
    )


@contextmanager
def extract_release(commit: str) -> Iterator[Path]:
    """Yield a temporary directory with the files of `commit`."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"this benchmark requires a git clone that contains commit {commit}")
    with tempfile.TemporaryDirectory() as release_directory:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(release_directory, filter="data")
        yield Path(release_directory)


@contextmanager
def _start_executors() -> Iterator[dict[str, Executor]]:
    """Yield one executor for the working tree ("measured") and one for the release ("baseline")."""
    with (
        extract_release(RELEASE_COMMIT) as release_directory,
        _create_executor(ROOT / "src") as current,
        _create_executor(release_directory / "src") as release,
    ):
        yield {"measured": current, "baseline": release}


def _fit_in_executor(executor: Executor, estimator_name: str, samples: list[np.ndarray], _round: int) -> None:
    executor.submit(any_release.fit_samples, estimator_name, samples, RANKS).result()


def compare_fit_times(rounds: int) -> Iterator[Row]:
    """Each case consists of ten samples from one noise distribution."""
    batches = [draw_small_samples(noise) for noise in NOISES]
    with _start_executors() as executors:
        for name in ("IHR", "AdaptivePE", "HuberPE", "MPCA", "PE"):
            cases = []
            for samples in batches:
                functions = {
                    key: partial(_fit_in_executor, executor, name, samples)
                    for key, executor in executors.items()
                }
                batch_times = measure_median_times(functions, rounds)
                cases.append({key: seconds / len(samples) for key, seconds in batch_times.items()})
            yield summarize_speedups(f"{name}, 60 x 20 x 20", cases, RELEASE_COMMIT, None)


def _make_agreement_row(workload: str, matches: list[bool], baseline: str) -> Row:
    agreement = float(np.mean(matches))
    return Row(
        workload,
        f"{sum(matches)} of {len(matches)}",
        baseline,
        f"{agreement:.2%}",
        f"{_MIN_AGREEMENT:.1%}",
        agreement >= _MIN_AGREEMENT,
    )


def compare_results(replications: int) -> Iterator[Row]:
    """Compare loadings and selected ranks over the paper's grid at seed=1.

    A fit is skipped if it did not converge in the release, and has distance 1 if it converged only there.
    """
    distances: dict[str, list[float]] = {name: [] for name in _ESTIMATORS}
    rank_matches: dict[str, list[bool]] = {name: [] for name in _SELECTORS}
    with _start_executors() as executors:
        for scenario in list_paper_scenarios():
            for replication in range(replications):
                X = generate_replication_data(replace(scenario, seed=1), replication)[0].X
                task: Any = partial(any_release.run_methods, X, RANKS, _ESTIMATORS, _SELECTORS)
                futures = [executor.submit(task) for executor in executors.values()]
                current, release = [future.result() for future in futures]
                for name in _SELECTORS:
                    rank_matches[name].append(current[name] == release[name])
                for name in _ESTIMATORS:
                    loadings, converged = current[name]
                    release_loadings, release_converged = release[name]
                    if release_converged:
                        distances[name].append(
                            max(map(m.subspace_distance, loadings, release_loadings)) if converged else 1.0
                        )
    for name, values in (distances | {"all": np.concatenate(list(distances.values())).tolist()}).items():
        yield _make_agreement_row(
            f"{name}: fits within {_DISTANCE_TOLERANCE:g}",
            [distance < _DISTANCE_TOLERANCE for distance in values],
            f"{RELEASE_COMMIT}; maximum distance {max(values):.0e}",
        )
    for name in _SELECTORS:
        yield _make_agreement_row(f"{name}: same ranks", rank_matches[name], RELEASE_COMMIT)
