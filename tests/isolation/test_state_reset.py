"""With default settings, state in user code neither affects results nor accumulates."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.studies import get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


@pytest.fixture(autouse=True, params=["forks", pytest.param("no forks", marks=pytest.mark.slow)])
def project(request, working_directory):
    shutil.copytree(
        Path(__file__).parents[1] / "fixtures/module_state", working_directory, dirs_exist_ok=True
    )
    os.environ["MFM_SIM_FORK"] = "1" if request.param == "forks" else "0"


def count_lines(name):
    return len(Path(name).read_text().splitlines())


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_library_memoizer_is_reset(n_jobs):
    Path("uncached.py").write_text(Path("memoized_start.py").read_text().replace("@toolz.memoize", ""))
    estimators = [
        {"name": name, "base": f"{name}.py:fit_one_step"} for name in ("memoized_start", "uncached")
    ]
    result = run_small_study(estimators=estimators, replications=8, n_jobs=n_jobs, verify=False)
    assert np.array_equal(get_metric_values(result, "memoized_start"), get_metric_values(result, "uncached"))


def test_verification_finds_library_cache(capsys):
    """A cache inside a library cannot be tracked, and replication 0 would rebuild it in verification."""
    Path("mine.py").write_text(
        "import copyreg, numpy as np\n"
        "def cached(X, k): return {'draw': copyreg._extension_cache.setdefault(0, np.random.rand())}\n"
    )
    result = run_small_study(estimators=["mine.py:cached"], replications=3)
    assert "cached seems to keep state" in capsys.readouterr().err
    assert len(set(get_metric_values(result, "cached", "draw"))) == 3


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_working_directory_is_restored(n_jobs):
    assert run_small_study(
        estimators=["working_directory.py:fit_in_subdirectory"], n_jobs=n_jobs
    ).failures.empty


def test_log_handlers_not_duplicated():
    assert run_small_study(estimators=["file_logger.py:fit_logged"], replications=30).failures.empty
    assert count_lines("imports.log") <= 5
    assert 30 <= count_lines("mine.log") <= 32  # Verification repeats two calls.


@pytest.mark.parametrize("counter", ["class attribute", "iterator"])
def test_large_table_import_count(counter):
    """Imports dominate the time and memory here, so `auto` must need few, however many calls there are."""
    source = Path("large_table.py").read_text().replace("5_000_000", "50_000")
    source += "\nimport itertools\nCALLS = itertools.count()\nprint(file=open('imports.log', 'a'))\n"
    if counter == "iterator":
        source = source.replace("Statistics.call_count += 1", "next(CALLS)")
    Path("large_table.py").write_text(source)
    import_counts = {}
    for isolate in ("auto", True):
        Path("imports.log").write_text("")
        run_small_study(
            estimators=["large_table.py:fit_counted"], replications=30, isolate=isolate, verify=False
        )
        import_counts[isolate] = count_lines("imports.log")
    if counter == "class attribute":
        assert import_counts["auto"] <= import_counts[True]
    elif os.environ["MFM_SIM_FORK"] == "1":
        assert import_counts["auto"] <= 6
    else:  # Without forks, only a new import resets an iterator.
        assert import_counts["auto"] <= import_counts[True]


@needs_r
@pytest.mark.slow
@pytest.mark.parametrize(
    "definition",
    [
        "",
        'solver <- setRefClass("Holder", fields = list(cache = "environment"))$new(cache = new.env())',
    ],
    ids=["S4", "RefClass"],
)
def test_r_object_state(definition, capsys):
    source = Path("s4_cache.R").read_text()
    if definition:
        source = f"{source.replace('solver@cache', 'solver$cache')}\n{definition}\n"
    Path("s4_cache.R").write_text(source)
    result = run_small_study(estimators=["s4_cache.R:fit_one_step"], verify=False)
    assert len(set(get_metric_values(result, "fit_one_step", "seen"))) == 4
    assert "fit_one_step changes solver when it is called" in capsys.readouterr().err


@needs_r
@pytest.mark.slow
def test_r_refclass_field():
    Path("mine.R").write_text(
        'Counter <- setRefClass("Counter", fields = list(n = "numeric"),\n'
        "  methods = list(increment = function() { n <<- n + 1; n }))\n"
        "counter <- Counter$new(n = 0)\n"
        "count <- function(X, n_factors) list(calls = counter$increment())\n"
    )
    assert (
        list(get_metric_values(run_small_study(estimators=["mine.R:count"], verify=False), "count", "calls"))
        == [1] * 4
    )
