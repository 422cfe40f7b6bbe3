"""A stored result is reused only while the files that its code opened are unchanged."""

import contextlib
import errno
import os
import shutil
import sqlite3
from pathlib import Path

import pytest

from mfm_sim import load_study
from tests.studies import ROOT, SMALL, count_computed_runs, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
RUN_ARGUMENTS = ("run", *SMALL, "selectors=[]", "replications=3", "n_jobs=1", "verify=false", "out=out")
HEADER = "import os, sqlite3, subprocess, sys, numpy as np\nfrom pathlib import Path\n"
READERS = {
    "in call": "def read(X, k): return {'value': float(Path('value.txt').read_text())}",
    "on import": "VALUE = np.loadtxt('value.txt')\ndef read(X, k): return {'value': VALUE}",
    "one replication": "def read(X, k): return {'value': np.loadtxt('value.txt') if X[0, 0, 0] > 0 else 0}",
    "beside code": "def read(X, k): return {'value': np.loadtxt(Path(__file__).with_name('value.txt'))}",
}


def list_reuse_notices(finished):
    return [line for line in finished.err.splitlines() if "not reused" in line]


def get_largest_value(method="read"):
    return get_metric_values(load_study("out"), method, "value").max()


def assert_tracks_file(cli, method, write_value, name):
    write_value(1)
    assert count_computed_runs(cli(*RUN_ARGUMENTS, f"estimators=[pe,{method}]")) == 6
    write_value(1)
    assert count_computed_runs(cli(*RUN_ARGUMENTS, f"estimators=[pe,{method}]")) == 0
    write_value(2)
    finished = cli(*RUN_ARGUMENTS, f"estimators=[pe,{method}]")
    assert count_computed_runs(finished) == 3
    assert list_reuse_notices(finished) == [f"Stored values are not reused for read, since {name} changed."]
    assert get_largest_value() == 2


def write_text_value(value):
    Path("value.txt").write_text(f"{value}\n")


@pytest.mark.parametrize("reader", READERS)
def test_text_file_is_tracked(cli, reader):
    Path("mine.py").write_text(HEADER + READERS[reader])
    assert_tracks_file(cli, "mine.py:read", write_text_value, "value.txt")


@pytest.mark.parametrize("target", ["'values.db'", "'file:values.db?mode=ro', uri=True"])
def test_sqlite_database_is_tracked(cli, target):
    def write_value(value):
        Path("values.db").unlink(missing_ok=True)
        with contextlib.closing(sqlite3.connect("values.db")) as database:
            database.executescript(f"CREATE TABLE t AS SELECT {value} AS value")

    query = f"sqlite3.connect({target}).execute('SELECT * FROM t').fetchone()[0]"
    Path("mine.py").write_text(f"{HEADER}def read(X, k): return {{'value': {query}}}")
    assert_tracks_file(cli, "mine.py:read", write_value, "values.db")


@needs_r
@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        'read <- function(X, k) list(value = read.csv("value.txt", header = FALSE)[1, 1])',
        'value <- scan("value.txt", quiet = TRUE)\nread <- function(X, k) list(value = value)',
    ],
)
def test_r_input_file_tracked(cli, source):
    Path("mine.R").write_text(source)
    assert_tracks_file(cli, "mine.R:read", write_text_value, "value.txt")


@pytest.mark.parametrize("use_fork", ["1", pytest.param("0", marks=pytest.mark.slow)])
@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_selector_input_file_tracked(capsys, use_fork, n_jobs):
    os.environ["MFM_SIM_FORK"] = use_fork
    shutil.copytree(ROOT / "tests/fixtures/module_state", ".", dirs_exist_ok=True)
    settings = {"estimators": [], "selectors": ["undeclared_input.py:select_by_threshold"], "n_jobs": n_jobs}

    def get_ranks(**overrides):
        return list(
            get_metric_values(
                run_small_study(**settings, **overrides, replications=12), "select_by_threshold", "rank_1"
            )
        )

    before = get_ranks(out="out")
    Path("threshold.txt").write_text("1.8")
    after = get_ranks(out="out")
    assert after != before
    assert after == get_ranks()
    assert capsys.readouterr().err.count("threshold.txt") == 1


def test_missing_file_appears(cli):
    Path("mine.py").write_text(
        "def read(X, k):\n    try: return {'value': float(open('value.txt').read())}\n"
        "    except OSError: return {'value': 0}\n"
    )
    cli(*RUN_ARGUMENTS, "estimators=[mine.py:read]")
    assert count_computed_runs(cli(*RUN_ARGUMENTS, "estimators=[mine.py:read]")) == 0
    write_text_value(2)
    assert count_computed_runs(cli(*RUN_ARGUMENTS, "estimators=[mine.py:read]")) == 3


def test_file_edited_during_run(cli):
    Path("mine.py").write_text(
        f"{HEADER}def read(X, k):\n"
        "    print('.', end='', file=open('calls', 'a'))\n"
        "    if os.path.getsize('calls') == 2: Path('value.txt').write_text('2')\n"
        "    return {'value': np.loadtxt('value.txt')}\n"
    )
    write_text_value(1)
    assert cli(*RUN_ARGUMENTS, "estimators=[mine.py:read]").err.startswith("value.txt changed during the run")
    assert list(get_metric_values(load_study("out"), "read", "value")) == [2, 2, 2]


def test_outputs_are_not_inputs(cli):
    Path("mine.py").write_text(
        f"{HEADER}def read(X, k):\n"
        "    print('call', file=open('calls.log', 'a'))\n"
        '    program = f\'print({X.sum()}, file=open("sum.txt", "w"))\'\n'
        "    subprocess.run([sys.executable, '-S', '-c', program])\n"
        "    return {'value': np.loadtxt('sum.txt')}\n"
    )
    assert cli(*RUN_ARGUMENTS, "estimators=[mine.py:read]").err == ""
    Path("calls.log").unlink()
    assert count_computed_runs(cli(*RUN_ARGUMENTS, "estimators=[mine.py:read]")) == 0


def test_project_copy_reuses_results(cli, working_directory):
    Path("project").mkdir()
    os.chdir("project")
    Path("mine.py").write_text(HEADER + READERS["beside code"])
    write_text_value(1)
    cli(*RUN_ARGUMENTS, "estimators=[mine.py:read]")
    os.chdir(shutil.copytree(".", working_directory / "copy"))
    assert count_computed_runs(cli(*RUN_ARGUMENTS, "estimators=[mine.py:read]")) == 0
    write_text_value(2)
    assert count_computed_runs(cli(*RUN_ARGUMENTS, "estimators=[mine.py:read]")) == 3


def test_identical_code_different_inputs(cli):
    for value in (1, 2):
        Path(f"v{value}").mkdir()
        Path(f"v{value}/mine.py").write_text(HEADER + READERS["beside code"])
        Path(f"v{value}/value.txt").write_text(str(value))
    for value in (1, 2):
        cli(*RUN_ARGUMENTS, f"estimators=[v{value}/mine.py:read]")
        assert get_largest_value() == value
    both_estimators = "estimators=[{name:first,base:'v1/mine.py:read'},{name:second,base:'v2/mine.py:read'}]"
    assert cli(*RUN_ARGUMENTS, both_estimators).code == 0
    assert [get_largest_value("first"), get_largest_value("second")] == [1, 2]


def test_new_metric_message(cli):
    Path("mine.py").write_text("def total(sample, estimate): return sample.X.sum()")
    cli(*RUN_ARGUMENTS, "estimators=[pe]")
    assert list_reuse_notices(cli(*RUN_ARGUMENTS, "estimators=[pe]", "metrics=[mine.py:total]")) == [
        "Stored values are not reused for pe, since the metrics changed."
    ]


def test_model_edit_message(cli):
    Path("model.py").write_text(
        "from helper import SCALE\n"
        "def draw(rng, noise, p, q, T, p0, q0): return {'X': SCALE * noise.sample(rng, (T, p, q))}\n"
    )
    for scale in (1, 2):
        Path("helper.py").write_text(f"SCALE = {scale}")
        finished = cli(*RUN_ARGUMENTS, "estimators=[]", "selectors=[alpha_er,iter_er]", "dgp=model.py:draw")
    assert list_reuse_notices(finished) == [
        "Stored values are not reused for the data of draw, since helper.py changed."
    ]


@pytest.mark.parametrize(
    ("command", "failing_function"), [("merge", "shutil.copyfileobj"), ("plug-in", "tempfile.TemporaryFile")]
)
def test_full_temporary_directory(cli, monkeypatch, working_directory, command, failing_function):
    def raise_disk_full(*_, dir=None):
        if dir is not None:  # the probe of the output directory
            return open(os.devnull, "wb")
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("mine.py").write_text("def read(X, k): return {'value': 1}")
    arguments = (
        *RUN_ARGUMENTS,
        "verify=true",
        f"estimators=[{'pe' if command == 'merge' else 'mine.py:read'}]",
    )
    cli(*arguments, "part=1/2")
    (working_directory / "temp").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(working_directory / "temp"))
    monkeypatch.setattr(failing_function, raise_disk_full)
    finished = cli(*arguments)
    assert finished.code == 1
    (line,) = finished.err.splitlines()
    assert f"temporary directory {working_directory / 'temp'}" in line
