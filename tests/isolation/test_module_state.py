"""Under isolate=auto, state is tracked: results equal those of isolate=true, and a notice names the state."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings, strategies as st

from mfm_sim import load_study
from tests.studies import (
    SMALL,
    USER_PROJECTS,
    count_computed_runs,
    get_metric_values,
    load_replications,
    run_small_study,
)

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")

# For each kind of state: the code that defines S, a statement that modifies it, an expression that reads it.
STATE_KINDS = {
    "a global": ("S = 0", "globals()['S'] += 1", "S"),
    "a new global": ("", "globals()['S'] = 1", "globals().get('S', 0)"),
    "a list": ("S = []", "S.append(1)", "len(S)"),
    "a nested dictionary": ("S = {'a': [{}]}", "S['a'][0]['b'] = 1", "len(S['a'][0])"),
    "a set": ("S = set()", "S.add(X.sum())", "len(S)"),
    "a deque": ("S = collections.deque(maxlen=2)", "S.append(1)", "len(S)"),
    "a small array": ("S = np.zeros(5)", "S[3] += 1", "S.sum()"),
    "one entry of a large array": ("S = np.zeros(99_999)", "S[77_777] = 1 - S[77_777]", "S[77_777]"),
    "a view of a large array": ("S = np.zeros((300, 300))[::2]", "S[7, 7] += 1", "S[7, 7]"),
    "a DataFrame": ("import pandas\nS = pandas.DataFrame({'a': [0.0]})", "S.loc[0, 'a'] += 1", "S['a'][0]"),
    "a function's attribute": ("def S(): pass\nS.calls = 0", "S.calls += 1", "S.calls"),
    "a default": ("def S(seen=[]): return seen", "S().append(1)", "len(S())"),
    "a closure": ("S = (lambda seen: lambda: seen)([])", "S().append(1)", "len(S())"),
    "a class attribute": ("class S: calls = 0", "S.calls += 1", "S.calls"),
    "a slot": ("class K: __slots__ = ['n']\nS = K()\nS.n = 0", "S.n += 1", "S.n"),
    "a cache": ("@functools.cache\ndef S(): return [0]", "S()[0] += 1", "S()[0]"),
    "a cached draw": ("@functools.lru_cache(2)\ndef S(): return np.random.rand()", "S()", "S()"),
    "a counter": ("S = itertools.count()", "next(S)", "next(S)"),
    "a generator function": ("S = (n for n in range(999))", "next(S)", "next(S)"),
    "a stored random generator": (
        "S = []",
        "S or S.append(np.random.default_rng(1))",
        "S[0].random() if S else 0",
    ),
    "a helper's global": ("import helper", "helper.S.append(1)", "len(helper.S)"),
    "a helper imported late": ("", "__import__('helper').S.append(1)", "len(__import__('helper').S)"),
    "a library's attribute": ("", "np.S = 1", "getattr(np, 'S', 0)"),
    "an environment variable": ("", "os.environ['S'] = '1'", "len(os.environ.get('S', ''))"),
}
# These are restored but not reported, since they are not variables of the plug-in.
UNREPORTED_KINDS = ("a library's attribute", "an environment variable")
TEMPLATE = """
import collections, functools, itertools, os
import numpy as np
{0}
def method(X, k):
    observed = {2} if X[0, 0, 0] > {3} else -1
    if X[0, 0, 1] > {4}:
        {1}
    return {{"observed": observed}}
"""


def write_stateful_methods(kinds, read_threshold, write_threshold):
    Path("helper.py").write_text("S = []")
    for index, kind in enumerate(kinds):
        Path(f"m{index}.py").write_text(TEMPLATE.format(*STATE_KINDS[kind], read_threshold, write_threshold))
    return [{"name": f"m{index}", "base": f"m{index}.py:method"} for index in range(len(kinds))]


def assert_matches_isolated(kinds, read_threshold, write_threshold, seed, monkeypatch, use_fork):
    study_settings = {
        "estimators": write_stateful_methods(kinds, read_threshold, write_threshold),
        "seed": seed,
        "verify": False,
    }
    isolated = run_small_study(**study_settings, replications=16, isolate=True)
    with monkeypatch.context() as patch:
        patch.setenv("MFM_SIM_FORK", str(int(use_fork)))
        tracked = run_small_study(**study_settings, replications=16)
    assert isolated.failures.empty
    assert load_replications(tracked.replications).equals(load_replications(isolated.replications))


@pytest.mark.parametrize("use_fork", [True, pytest.param(False, marks=pytest.mark.slow)])
@settings(
    max_examples=4, phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    kinds=st.lists(st.sampled_from(list(STATE_KINDS)), min_size=3, max_size=5, unique=True),
    read_threshold=st.sampled_from([2.5, 4, 0]),
    write_threshold=st.sampled_from([0, 3, -999]),
    seed=st.integers(0, 99),
)
@pytest.mark.slow
def test_random_state_kinds_isolated(kinds, read_threshold, write_threshold, seed, monkeypatch, use_fork):
    """State that is read or modified only in a rare branch affects no result."""
    assert_matches_isolated(kinds, read_threshold, write_threshold, seed, monkeypatch, use_fork)


@pytest.mark.slow
def test_state_kinds_reported_and_restored(monkeypatch, capsys):
    unisolated = run_small_study(
        estimators=write_stateful_methods(STATE_KINDS, 0, 0), replications=16, isolate=False, verify=False
    )
    tracked = run_small_study(
        estimators=write_stateful_methods(STATE_KINDS, 0, 0), replications=16, verify=False
    )
    stderr = capsys.readouterr().err
    for index, kind in enumerate(STATE_KINDS):
        is_same = np.array_equal(
            *(get_metric_values(result, f"m{index}", "observed") for result in (unisolated, tracked))
        )
        assert is_same == (kind == "an environment variable"), kind
        assert (f"m{index} changes S when it is called. That is undone" in stderr) != (
            kind in UNREPORTED_KINDS
        ), kind
    isolated = run_small_study(
        estimators=write_stateful_methods(STATE_KINDS, 0, 0), replications=16, verify=False, isolate=True
    )
    assert load_replications(tracked.replications).equals(load_replications(isolated.replications))


def test_stateless_code_loaded_once(capsys):
    Path("stateless.py").write_text(
        "import abc, dataclasses, enum, functools, logging, re, threading\n"
        "import numpy as np, pandas as pd, scipy.stats\n"
        "from mfm_sim import PE\n"
        "with open('loads', 'a') as log: log.write('.')\n"
        "TABLE, FRAME, DISTRIBUTION = np.ones((500, 500)), pd.DataFrame({'a': [1.0]}), scipy.stats.t(3)\n"
        "LOG, LOCK, PATTERN = logging.getLogger('x'), threading.Lock(), re.compile('a')\n"
        "RNG = np.random.default_rng()\n"
        "Mode = enum.Enum('Mode', 'row column')\n"
        "@dataclasses.dataclass\nclass Base(abc.ABC):\n    n: int = 1\n"
        "    @property\n    def twice(self): return 2 * self.n\n"
        "@functools.singledispatch\ndef size(X): return X.size\n"
        "def method(X, k):\n"
        "    with LOCK: LOG.info(PATTERN.match('a'))\n"
        "    PE(k, max_iter=999).fit(X)\n"
        "    drawn = DISTRIBUTION.rvs() + RNG.random()\n"
        "    return {'a': TABLE.sum() + FRAME['a'].mean() + drawn + size(X) + Base().twice}\n"
    )
    assert run_small_study(estimators=["stateless.py:method"], replications=8, verify=False).failures.empty
    assert len(Path("loads").read_text()) == 2  # Once for planning, once for the run.
    assert capsys.readouterr().err == ""


def test_cache_needs_no_reload():
    Path("cached.py").write_text(
        "import functools, os\nwith open('loads', 'a') as log: log.write('.')\nSEEN = {}\n"
        "@functools.cache\ndef half(n): return n / 2\n"
        "def method(X, k): return {'pid': os.getpid(), 'half': SEEN.setdefault(0, half(len(X)))}\n"
    )
    result = run_small_study(estimators=["cached.py:method"], replications=20, verify=False)
    assert len(set(get_metric_values(result, "method", "pid"))) == 1
    assert len(Path("loads").read_text()) == 3


@pytest.mark.parametrize(
    "change",
    [
        "np.linalg.eigh = broken",
        "setattr(np.linalg, 'eigh', broken)",
        "from unittest import mock; mock.patch('numpy.linalg.eigh', broken).start()",
        "import scipy.optimize as so; so.brentq = np.linalg.eigh = broken",
        "import mfm_sim; mfm_sim.PE.fit = np.linalg.eigh = broken",
    ],
)
@pytest.mark.parametrize("when", ["on import", "in the call"])
def test_library_patch_stays_local(change, when):
    on_import, in_call = (change, "pass") if when == "on import" else ("", change)
    Path("a.py").write_text(
        f"import numpy as np\ndef broken(*_): raise ValueError\n{on_import}\n"
        f"def patching_method(X, k):\n    {in_call}\n    return {{'is_patched': np.linalg.eigh is broken}}\n"
    )
    Path("b.py").write_text(
        "def other(X, k):\n    import numpy, scipy.optimize\n"
        "    return {'a': numpy.linalg.eigh(X[0])[0][0] + scipy.optimize.brentq(lambda x: x, -1, 2)}\n"
    )
    result = run_small_study(
        estimators=["a.py:patching_method", "b.py:other", "pe"], replications=3, verify=False
    )
    assert result.failures.empty
    assert list(get_metric_values(result, "patching_method", "is_patched")) == [1, 1, 1]


def test_verification_detects_untracked_patch(capsys):
    Path("a.py").write_text(
        "from mfm_sim import PE\ndef patching_method(X, k):\n"
        "    PE._estimate.__code__ = (lambda *_: 1 / 0).__code__\n    return {'a': 1}\n"
    )
    result = run_small_study(estimators=["pe", "a.py:patching_method"], n_jobs=2)
    assert "Your code seems to keep state" in capsys.readouterr().err
    assert np.array_equal(get_metric_values(result, "pe"), get_metric_values(run_small_study(), "pe"))


def test_library_import_effects_persist():
    Path("late.py").write_text(
        "import sklearn.impute\ndef method(X, k):\n"
        "    from sklearn.experimental import enable_iterative_imputer\n"
        "    return {'a': sklearn.impute.IterativeImputer().max_iter}\n"
    )
    assert (
        list(get_metric_values(run_small_study(estimators=["late.py:method"], verify=False), "method", "a"))
        == [10] * 4
    )


def test_stateful_results_not_reused(cli):
    """Results computed under isolate=false with modified state are invalid under isolate=auto."""
    method = f"estimators=['{USER_PROJECTS / 'state.py'}:falls_back']"
    arguments = (
        "run",
        *SMALL,
        method,
        "selectors=[]",
        "replications=12",
        "n_jobs=1",
        "verify=false",
        "out=out",
    )
    unisolated = cli(*arguments, "isolate=false")
    assert (
        "falls_back changes LAST when it is called. Under isolate=false later calls see that"
        in unisolated.err
    )
    stateful_values = get_metric_values(load_study("out"), "falls_back")
    assert count_computed_runs(default := cli(*arguments)) == 12
    assert default.err.count("changes LAST") == 1
    assert not np.array_equal(get_metric_values(load_study("out"), "falls_back"), stateful_values)
    assert count_computed_runs(reused := cli(*arguments, "isolate=true")) == 0
    assert "changes LAST" in reused.err
    assert "changes LAST" in Path("out/report.html").read_text()


@pytest.mark.parametrize("isolate", ["auto", True])
def test_stateful_model_gets_hint(isolate, capsys):
    model_settings = {"dgp.name": f"{USER_PROJECTS / 'state.py'}:fixed_loadings"}
    result = run_small_study(
        **model_settings,
        metrics=[f"{USER_PROJECTS / 'state.py'}:first_loading"],
        isolate=isolate,
        verify=False,
    )
    (line,) = capsys.readouterr().err.splitlines()
    assert "fixed_loadings changes _loadings" in line
    assert "draw it at the top of the file" in line
    assert len(set(get_metric_values(result, "pe", "first_loading"))) == 4


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.parametrize("isolate", ["auto", pytest.param(True, marks=pytest.mark.slow)])
def test_r_state_reported_and_restored(isolate, capsys):
    Path("mine.R").write_text(
        "total <- 0\ncounter <- local({ n <- 0; function() n <<- n + 1 })\nboxes <- list(new.env())\n"
        "f <- function(X, k) {\n  total <<- total + 1; made <<- exists('made')\n"
        "  options(seen = c(getOption('seen'), 1))\n"
        "  assign('a', exists('a', boxes[[1]], inherits = FALSE), boxes[[1]])\n"
        "  list(sum = total + counter() + made + boxes[[1]]$a + length(getOption('seen')))\n}\n"
    )
    assert (
        list(
            get_metric_values(
                run_small_study(estimators=["mine.R:f"], isolate=isolate, verify=False), "f", "sum"
            )
        )
        == [3] * 4
    )
    reported_names = capsys.readouterr().err.partition("f changes ")[2].partition(" when")[0]
    assert set(reported_names.replace(" and", ",").split(", ")) == {"total", "made", "counter", "boxes"}


def test_debugger_exit_interrupts_command(cli):
    """From Python 3.14 on, pdb may quit by sys.exit."""
    Path("mine.py").write_text("def stops(X, k):\n    exec('raise SystemExit(1)', {'__name__': 'pdb'})\n")
    arguments = (
        "run",
        *SMALL,
        "estimators=[mine.py:stops]",
        "selectors=[]",
        "n_jobs=1",
        "isolate=false",
        "out=out",
    )
    assert cli(*arguments).code == 130
    assert load_study("out").failures.empty
