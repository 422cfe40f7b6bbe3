# ruff: noqa: E501
"""Notebook cells that run a study, edit each of its dependencies, and rerun it.

`run_cells` runs the cells in a notebook-like namespace; a real Jupyter kernel runs them under `make check-guides`.
Each method returns period Q of the data as its loadings, so its results show which Q it ran with.
"""

SETUP = '''
import functools, importlib, os, random, sys, warnings
from pathlib import Path

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.linear_model import Ridge

import mfm_sim as m

SELECT_SOURCE = "\\ndef select_rows(X, k):\\n    return X[Q, :, :3], X[Q, :3].T\\n"


def write_file(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def write_files(q):
    for version, period in (("v1", q), ("v2", q + 1)):
        write_file(f"{version}/common/__init__.py", "from .inner import select_rows\\n")
        write_file(f"{version}/common/inner.py", f"Q = {period}" + SELECT_SOURCE)
        write_file(f"{version}/utils.py", f"Q = {period}" + SELECT_SOURCE)
    write_file("path/reloaded.py", f"Q = {q}" + SELECT_SOURCE)
    write_file("path/on_path.py", f"Q = {q}" + SELECT_SOURCE)
    write_file("elsewhere/inserted.py", f"Q = {q}" + SELECT_SOURCE)
    write_file("v1/hidden.py", f"Q = {q}" + SELECT_SOURCE)
    write_file("q.txt", str(q))
    os.environ["MFM_TEST_Q"] = str(q)


for version in ("v1", "v2"):
    write_file(f"{version}/m.py", "import common\\ndef packaged(X, k): return common.select_rows(X, k)\\n")
    write_file(f"{version}/lazy.py", "def lazy(X, k):\\n    import utils\\n    return utils.select_rows(X, k)\\n")
write_file("v1/far.py", "from on_path import select_rows as on_path\\n")
write_file("v1/near.py", f"import sys\\nsys.path.insert(0, {os.path.abspath('elsewhere')!r})\\nfrom inserted import select_rows\\n")
write_file("v1/dynamic.py", "import importlib\\ndef dynamic(X, k): return importlib.import_module('hid' + 'den').select_rows(X, k)")
write_file("v1/inputs.py", """import os
os.chdir(os.path.dirname(__file__))
def from_file(X, k):
    Q = int(open("../q.txt").read())
    return X[Q, :, :3], X[Q, :3].T
def from_variable(X, k):
    Q = int(os.environ["MFM_TEST_Q"])
    return X[Q, :, :3], X[Q, :3].T
from_file.depends_on, from_variable.depends_on = ["q.txt"], ["$MFM_TEST_Q"]
""")
write_file("v1/stateful.py", """from joblib import Parallel, delayed
CALLS, Q = [], 0
def get_rows(X, Q): return X[Q, :, :3], X[Q, :3].T
def stateful(X, k):
    global Q
    CALLS.append(1)
    Q += 1
    return Parallel(2)(delayed(get_rows)(X, len(CALLS) + Q - 2) for _ in "ab")[0]
""")
write_file("path/assigned.py", "import threading\\nLOCK, Q = threading.Lock(), 0" + SELECT_SOURCE)
write_file("path/rng_package/__init__.py", "")
write_file("path/rng_package/holder.py", "import numpy as np\\nclass Holder:\\n    rng = np.random.default_rng(0)\\n")
write_file("v1/noises.py", "def packaged(rng, size):\\n    from rng_package.holder import Holder\\n    return Holder.rng.normal(size=size)\\n")
write_files(0)
sys.path.append(os.path.abspath("path"))
import assigned, reloaded

Q, RNG, LAZY_RNG, DISTRIBUTION = 0, np.random.default_rng(0), None, stats.t(3)
DISTRIBUTION.random_state = np.random.default_rng(1)


class Global:
    def fit(self, X):
        self.row_loadings_, self.col_loadings_ = X[Q, :, :3], X[Q, :3].T
        return self


class Nested(BaseEstimator):
    def __init__(self, n_factors="auto", inner=None, function=None, weights=None):
        self.n_factors, self.inner, self.function, self.weights = n_factors, inner, function, weights

    def fit(self, X):
        assert not hasattr(self.inner, "coef_")
        assert self.weights.dtype == int
        self.inner.fit(X[0], X[1, 0])
        Q = self.function(int(self.inner.alpha) + self.weights[-1])
        self.row_loadings_, self.col_loadings_ = X[Q, :, :3], X[Q, :3].T


def calls_reloaded(X, k): return reloaded.select_rows(X, k)
def calls_assigned(X, k): return assigned.select_rows(X, k)
def fit_reference(X, k, q=0): return X[q, :, :3], X[q, :3].T
def draw_loadings(X, k): return RNG.normal(size=(10, 3)), DISTRIBUTION.rvs((10, 3))
def global_rng_noise(rng, size): return RNG.normal(size=size)


def lazy_rng_noise(rng, size):
    global LAZY_RNG
    LAZY_RNG = LAZY_RNG or np.random.default_rng(0)
    return LAZY_RNG.normal(size=size)


@functools.wraps(m.mer_f)
def wrapped(X, r_max): return 1, 1


def run_study(**settings):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        return m.run_study(dgp={"p": 10, "q": 10, "T": 20}, **{"selectors": [], "replications": 2} | settings | BACKEND_SETTINGS)


def detect_q_values():
    """Return the Q that each method ran with."""
    estimators = [Global, calls_reloaded, calls_assigned, "v1/far.py:on_path", "v1/near.py:select_rows"]
    estimators += ["v1/dynamic.py:dynamic", "v1/inputs.py:from_file", "v1/inputs.py:from_variable"]
    estimators += ["v1/stateful.py:stateful", Nested(inner=Ridge(alpha=Q + 0.5), function=lambda q: q, weights=np.zeros(2000, int))]
    for version in ("v1", "v2"):
        estimators += [{"name": f"{version} {name}", "base": f"{version}/{file}.py:{name}"} for file, name in (("m", "packaged"), ("lazy", "lazy"))]
    estimators += [{"name": str(q), "_target_": fit_reference, "q": q} for q in range(4)]
    rows = run_study(estimators=estimators, selectors=[wrapped], out="out").replications
    errors = rows[rows["metric"] == "row_distance"].groupby("method")["value"].agg(tuple)
    q_values = {name: int(q) for name in errors.index for q in "0123" if errors[name] == errors[q]}
    return q_values | {"wrapper": rows.loc[rows["metric"] == "under", "value"].tolist()}
'''

EDITS = """
fit_before = Global.fit
first = detect_q_values()
Q = assigned.Q = 2
write_files(2)
os.utime("path/reloaded.py", (0, 0))  # Invalidate the .pyc file.
importlib.reload(reloaded)
second = detect_q_values()
X = np.arange(2000.0).reshape(20, 10, 10)
is_unmodified = Global.fit is fit_before and Global().fit(X).row_loadings_[0, 0] == 200
"""

RNG_STUDIES = """
state_before = RNG.bit_generator.state
settings = {"estimators": ["pe", draw_loadings], "grid": {"noise": [global_rng_noise, lazy_rng_noise, "v1/noises.py:packaged"]}, "out": "draws"}
run_study(**settings)
resumed = run_study(**settings, replications=4).replications.query("metric == 'col_distance'")["value"].tolist()
BACKEND_SETTINGS = {"n_jobs": 1}
uninterrupted = run_study(**settings | {"out": None}, replications=4).replications.query("metric == 'col_distance'")["value"].tolist()
is_unmodified = RNG.bit_generator.state == state_before and LAZY_RNG is None
"""

EDIT_CHECKS = """
edited_methods = ["Global", "calls_reloaded", "calls_assigned", "on_path", "select_rows", "dynamic", "from_file"]
edited_methods += ["from_variable", "Nested", "v1 packaged", "v1 lazy"]
for q, q_values in ((0, first), (2, second)):
    expected = dict.fromkeys(edited_methods, q) | {"v2 packaged": q + 1, "v2 lazy": q + 1, "stateful": 0}
    expected |= {"wrapper": [1, 1], "0": 0, "1": 1, "2": 2, "3": 3}
    assert q_values == expected, {name: q_values.get(name) for name in expected if q_values.get(name) != expected[name]}
assert is_unmodified
assert Path("out/summary.csv").exists()
"""

RNG_CHECKS = """
assert resumed == uninterrupted
assert len(set(resumed)) == 24
assert is_unmodified
"""


def run_cells(backend_settings, *cells):
    namespace = {"__name__": "__main__", "BACKEND_SETTINGS": backend_settings}
    for cell in (SETUP, *cells):
        exec(cell, namespace)
    return namespace
