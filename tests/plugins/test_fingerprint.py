import sys

import pytest

from mfm_sim.api.study import prepare_study
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.isolation.dispatch import CallOptions, release_code_on_exit, use_call_options
from mfm_sim.plugins import fingerprint
from mfm_sim.runner.replication import run_replication
from mfm_sim.storage.store import Store
from tests.studies import (
    FEATURE_COMBINATIONS,
    ROOT,
    SMALL,
    count_computed_runs,
    get_plugin_target,
    run_small_study,
)

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def edit_module(monkeypatch):
    """A function that appends to a module's source in the cache that the fingerprints read."""

    def append_source(module, addition, is_new=False):
        sources = fingerprint._read_package_sources()
        assert (f"mfm_sim.{module}" not in sources) == is_new, module
        monkeypatch.setitem(sources, f"mfm_sim.{module}", sources.get(f"mfm_sim.{module}", "") + addition)
        fingerprint._compute_import_closure.cache_clear()

    yield append_source
    fingerprint._compute_import_closure.cache_clear()


@pytest.mark.slow
def test_only_dependencies_invalidate_results(cli, edit_module, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import mfm_sim as m\ndef mine(X, k):\n    fit = m.PE(k).fit(X)\n"
        "    return fit.row_loadings_, fit.col_loadings_\n"
    )

    def run_and_count():
        methods = ("estimators=[pe,mrts]", "selectors=[]", "plugin=mine.py:mine")
        finished = cli("run", *SMALL, *methods, "replications=1", "n_jobs=1")
        return count_computed_runs(finished), [
            line for line in finished.err.splitlines() if "not reused" in line
        ]

    assert run_and_count() == (3, [])
    edit_module("estimators.pe", '# a comment\n"""A docstring."""\n')
    edit_module("estimators.huber_pe", "CHANGED = 1\n")
    edit_module("estimators.novel", "class Novel: ...\n", is_new=True)
    edit_module("__init__", "from .estimators.novel import Novel as Novel\n")
    for module in (
        "reporting.render.table",
        "metrics.registry",
        "metrics.statistics",
        "estimators._tags",
        "isolation.dispatch",
        "runner.metrics",
        "fitting.bootstrap",
        "data.preprocessing",
    ):
        edit_module(module, "CHANGED = 1\n")
    assert run_and_count() == (0, [])
    edit_module("estimators.pe", "CHANGED = 1\n")
    assert run_and_count() == (
        2,
        ["Stored values are not reused for pe, mine, since mfm_sim.estimators.pe changed."],
    )
    for module in ("dgp.noise", "dgp.paper", "metrics.losses", "plugins.seeding", "metrics.alarms"):
        edit_module(module, "CHANGED = 1\n")
        assert run_and_count()[0] == 3


@pytest.mark.parametrize(
    "line", ["from .helper import f", "from . import helper", "from ..estimators import helper"]
)
def test_relative_imports_are_followed(edit_module, line):
    edit_module("estimators.helper", "def f(): return 1\n", is_new=True)
    edit_module("estimators.pe", f"{line}\n")
    before = fingerprint.hash_dependencies(frozenset(["mfm_sim.PE"]))
    edit_module("estimators.helper", "def f(): return 2\n")
    changed = before.items() - fingerprint.hash_dependencies(frozenset(["mfm_sim.PE"])).items()
    assert [name for name, _ in changed] == ["mfm_sim.estimators.helper"]


def test_key_lists_only_numerical_libraries(tmp_path):
    run_small_study(out=tmp_path)
    with Store(tmp_path) as store:
        dependency_names = {name for hashes in store.load_manifests()[0].bases.values() for name in hashes}
    libraries = {name for name in dependency_names if name.isidentifier()} - {"share_work"}
    assert (
        {"numpy", "scipy", "sklearn"} <= libraries <= {"numpy", "scipy", "sklearn", "sstudentt", "dateutil"}
    )


def test_private_imports_are_hashed():
    hashes = fingerprint.hash_dependencies(frozenset(["mfm_sim.estimators.adaptive_pe.AdaptivePE"]))
    assert "mfm_sim.estimators._variational" in hashes


def test_libraries_hashed_by_version():
    import scipy

    assert fingerprint.hash_dependencies(frozenset(["mfm_sim.PE"]))["scipy"] == scipy.__version__


# These run in a replication, but only validate settings or dispatch calls and their results.
# The list is independent of `fingerprint._UNHASHED_MODULES`, and narrower.
ALLOWED_UNHASHED_MODULES = (
    *("exceptions", "_validation", "_text", "_utils", "_migrations", "linalg.threads", "estimators._tags"),
    *("metrics.registry", "planning", "storage.machine_info"),
    *(f"plugins.{name}" for name in ("component", "errors", "references", "environment_text", "bundle")),
    *(f"plugins.{name}" for name in ("file_recorder", "fingerprint", "input_files", "libraries")),
    *(f"isolation.{name}" for name in ("dispatch", "importer", "in_process", "library_patches", "pickling")),
    *(f"isolation.{name}" for name in ("log_handlers", "module_state", "preload", "process", "session")),
    *(f"isolation.{name}" for name in ("python_process", "python_server", "result_comparison", "startup")),
    *(f"isolation.{name}" for name in ("rng_discovery", "source_files", "supervisor")),
)
GENERAL_MODEL_SETTINGS = {"dgp": "general", "dgp.p": 10, "dgp.q": 10, "dgp.T": 30}


@pytest.mark.parametrize(
    "settings",
    [
        {"estimators": Catalog().list_names("estimator"), "selectors": Catalog().list_names("selector")}
        | GENERAL_MODEL_SETTINGS
        | {"dgp.break_at": 20, "dgp.missing": 0.1, "dgp.level_size": 1, "center": "mean", "r_max": 3},
        {
            "estimators": ["pe"],
            "estimator.pe.n_factors": "cv",
            "noise": "skewed_t3",
            "dgp.p": 10,
            "dgp.q": 10,
        },
        {"estimators": ["pe"], "metrics": [{"base": "coverage", "draws": 40}]} | GENERAL_MODEL_SETTINGS,
        {
            "estimators": [f"{FEATURE_COMBINATIONS / 'own.py'}:on_time"],
            "dgp": get_plugin_target("spiked"),
            "selectors": [],
        },
        {"experiment": "validate", "data.file": str(ROOT / "tests/fixtures/r_results/t3_shifted_data.csv")},
    ],
)
@release_code_on_exit()
def test_executed_modules_are_hashed(settings):
    """Every module that computes a stored number is in its cache key."""
    study = prepare_study(
        expand_configs({key: [value] for key, value in settings.items()}, Catalog()), Catalog()
    )
    plan, called_modules = study.scenario_plans[0], set()

    def record_call(frame, *_):
        if frame.f_code.co_flags & 1:  # CO_OPTIMIZED: a function, not a module or class body.
            called_modules.add(frame.f_globals.get("__name__", ""))

    for method in plan.methods:
        outcomes = run_replication(plan.scenario, 0, [method], study.scoring, lambda *_: None)
        with use_call_options(CallOptions(isolate=False)):
            called_modules.clear()
            sys.settrace(record_call)
            try:
                (outcome,) = outcomes
            finally:
                sys.settrace(None)
        assert not outcome.error
        hashed_modules = plan.scenario.dependency_hashes | study.scoring.hash_method_dependencies(method)
        unhashed_modules = {
            name.removeprefix("mfm_sim.")
            for name in called_modules - hashed_modules.keys()
            if name.startswith("mfm_sim.")
        }
        assert not {name for name in unhashed_modules if not name.startswith(ALLOWED_UNHASHED_MODULES)}, (
            method.label
        )
