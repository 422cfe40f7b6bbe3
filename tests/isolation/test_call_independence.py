"""No state persists between calls, wherever it is stored."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import mfm_sim as m
from tests.fixtures.user_code import pca
from tests.studies import SMALL, WORKERS, get_metric_values, load_replications, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
parametrize_isolate = pytest.mark.parametrize(
    "isolate", ["auto", False, pytest.param(True, marks=pytest.mark.slow)]
)
parametrize_n_jobs = pytest.mark.parametrize("n_jobs", WORKERS)

PYTHON_SOURCE = """
import dataclasses, functools, os
import numpy as np

def fit_stateless(X, k): return X[0, :, :3], X[0, :3].T

@dataclasses.dataclass(slots=True)
class Sum:
    total: object = 0
SUM = Sum()
def slots(X, k):
    SUM.total = SUM.total + X
    return fit_stateless(SUM.total, k)

@functools.cache
def zeros(shape):
    return np.zeros(shape)
def edits_cache(X, k):
    total = zeros(X.shape)
    total += X
    return fit_stateless(total, k)

def sets_variable(X, k):
    X = X + float(os.environ.get("LAST", 0))
    os.environ["LAST"] = "5"
    return fit_stateless(X, k)

RNG = np.random.default_rng(0)
@functools.cache
def loadings(p): return RNG.normal(size=(p, 3))
def model(rng, noise, p, q, T):
    R, F = loadings(p), rng.normal(size=(T, 3, 3))
    return R @ F @ R.T + noise.sample(rng, (T, p, q)), R, F, R

class Unseeded:
    state = int.from_bytes(os.urandom(8))  # As in PyTorch: drawn on import, and not seedable.
def unseeded(X, k):
    Unseeded.state += 1
    return np.random.default_rng(Unseeded.state).normal(size=(10, 3)), np.eye(10, 3)
def first_entry(sample, estimate): return estimate.row_loadings[0, 0] / estimate.row_loadings[1, 0]
def nondeterministic(X, k):
    SUM.total += 1
    assert SUM.total == 1
    return fit_stateless(X + int.from_bytes(os.urandom(4)) / 2**32, k)
"""
R_SOURCE = """
closeAllConnections()
rm <- function(...) stop("mine")
send <- c <- NULL
fit_stateless <- function(X, k) list(R = X[1, , 1:3], C = t(X[1, 1:3, ]))
memory <- new.env()
memory$total <- 0
in_environment <- function(X, k) fit_stateless(memory$total <- memory$total + X, k)
in_closure <- local({ total <- 0; function(X, k) fit_stateless(total <<- total + X, k) })
sets_option <- function(X, k) { options(shift = 5); closeAllConnections(); fit_stateless(X, k) }
reads_option <- function(X, k) fit_stateless(X + getOption("shift", 0), k)
"""


@pytest.fixture(autouse=True)
def plugin_files(working_directory):
    Path("mine.py").write_text(PYTHON_SOURCE)
    Path("mine.R").write_text(R_SOURCE)


def assert_matches_stateless(file, names, **settings):
    result = run_small_study(estimators=[f"{file}:{name}" for name in ["fit_stateless", *names]], **settings)
    assert len(get_metric_values(result, "fit_stateless")) == settings.get("replications", 4)
    for name in names:
        assert np.array_equal(get_metric_values(result, name), get_metric_values(result, "fit_stateless")), (
            name
        )


@parametrize_n_jobs
@parametrize_isolate
def test_python_state_isolated(n_jobs, isolate, capsys):
    names = ["slots", "edits_cache"]
    assert_matches_stateless("mine.py", names, n_jobs=n_jobs, replications=7, isolate=isolate)
    assert ("edits_cache, slots seems to keep state" in capsys.readouterr().err) == (isolate is False)
    assert_matches_stateless("mine.py", ["sets_variable"], n_jobs=n_jobs, replications=7, isolate=isolate)


@needs_r
@parametrize_n_jobs
@pytest.mark.slow
def test_r_state_isolated(n_jobs):
    names = ["in_environment", "in_closure", "sets_option", "reads_option"]
    assert_matches_stateless("mine.R", names, n_jobs=n_jobs, isolate="auto" if n_jobs == 1 else False)


@parametrize_isolate
def test_cached_model_loadings_reproducible(isolate):
    settings = {"dgp.name": "mine.py:model", "replications": 6, "isolate": isolate}
    run_small_study(**settings | {"replications": 2}, out="out")
    resumed = run_small_study(**settings, estimators=["pe", "alpha_pca"], out="out")
    uninterrupted = run_small_study(**settings, estimators=["pe", "alpha_pca"], n_jobs=2)
    assert load_replications(resumed.replications).equals(load_replications(uninterrupted.replications))


@parametrize_n_jobs
@parametrize_isolate
@pytest.mark.slow
def test_nondeterministic_code_runs_with_warning(n_jobs, isolate):
    settings = {
        "estimators": ["mine.py:unseeded", "mine.py:nondeterministic"],
        "metrics": ["mine.py:first_entry"],
    }
    runs = []
    for _ in range(2):
        with pytest.warns(RuntimeWarning) as caught:
            runs.append(
                run_small_study(**settings, replications=8, n_jobs=n_jobs, out="out", isolate=isolate)
            )
        assert [str(warning.message).split(":")[0] for warning in caught] == [
            "nondeterministic does not repeat",
            "unseeded does not repeat",
        ]
    assert runs[0].failures.empty
    assert runs[0].replications.equals(runs[1].replications)
    assert len(set(get_metric_values(runs[0], "unseeded", "first_entry"))) == 8


@pytest.mark.slow
@parametrize_n_jobs
@pytest.mark.parametrize(
    ("file", "name"), [("mine.py", "slots"), pytest.param("mine.R", "in_closure", marks=needs_r)]
)
def test_state_isolated_without_fork(file, name, n_jobs):
    os.environ["MFM_SIM_FORK"] = "0"
    assert_matches_stateless(
        file, [name], n_jobs=n_jobs, replications=5, isolate=True if n_jobs == 1 else "auto"
    )


@pytest.mark.slow
def test_stateless_code_reuses_process():
    """Without fork, the calls of one task share a process."""
    os.environ["MFM_SIM_FORK"] = "0"
    Path("counted.py").write_text(
        "from mine import fit_stateless\nwith open('loads', 'a') as log: log.write('.')"
    )
    result = run_small_study(
        estimators=["counted.py:fit_stateless"], replications=200, verify=False, isolate=True
    )
    assert len(get_metric_values(result, "fit_stateless")) == 200
    assert len(Path("loads").read_text()) < 25


def test_replay_runs_in_process(cli):
    Path("pid_error.py").write_text("import os\ndef raise_pid(X, k): raise ValueError(os.getpid())")
    failed_run = cli(
        "run", *SMALL, "estimators=[pid_error.py:raise_pid]", "selectors=[]", "replications=1", "n_jobs=1"
    )
    assert "ValueError" in failed_run.err
    assert f"ValueError: {os.getpid()}" not in failed_run.err
    assert f"ValueError: {os.getpid()}" in cli(*failed_run.err.partition("Replay: mfm-sim ")[2].split()).err


class WarmStartEstimator:
    """Updates the moments of its previous fit with weight 0.1."""

    def __init__(self, n_factors=(3, 3)):
        self.n_factors, self._last = n_factors, None

    def fit(self, X):
        moments = np.hstack(X) @ np.hstack(X).T
        self._last = moments if self._last is None else 0.9 * self._last + 0.1 * moments
        self.row_loadings_ = np.linalg.eigh(self._last)[1][:, ::-1][:, : self.n_factors[0]]
        self.col_loadings_ = pca(X, self.n_factors)[1]
        return self


@parametrize_n_jobs
def test_intervals_ignore_warm_start(n_jobs):
    X = m.PaperModel(8, 8, 40, noise_scale=0.3).sample(np.random.default_rng(0), m.Gaussian()).X
    cold_intervals = m.loading_intervals(m.AlphaPCA((3, 3)), X, n_draws=12)
    for model in (WarmStartEstimator(), WarmStartEstimator().fit(X)):
        intervals = m.loading_intervals(model, X, n_draws=12, n_jobs=n_jobs)
        np.testing.assert_allclose(intervals.row_se * np.sqrt(8), cold_intervals.row_se, rtol=1e-6)


def test_uncloneable_fitted_instance_rejected():
    X = m.PaperModel(8, 8, 40).sample(np.random.default_rng(0), m.Gaussian()).X
    model = WarmStartEstimator().fit(X)
    model.added_later = 1
    with pytest.raises(m.InputError, match=r"WarmStartEstimator .*unfitted"):
        m.loading_intervals(model, X, n_draws=10)


@parametrize_n_jobs
@parametrize_isolate
def test_instance_without_get_params(n_jobs, isolate):
    model = WarmStartEstimator().fit(np.random.default_rng(0).normal(size=(20, 10, 10)))
    result = run_small_study(estimators=[model, "alpha_pca"], n_jobs=n_jobs, isolate=isolate)
    np.testing.assert_allclose(
        get_metric_values(result, "WarmStartEstimator"), get_metric_values(result, "alpha_pca")
    )
