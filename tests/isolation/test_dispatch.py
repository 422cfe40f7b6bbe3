"""Results come from the current version of the user's code, and replications are independent."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

import mfm_sim as m
from tests.fixtures.user_code import pca
from tests.isolation import notebook
from tests.studies import SMALL, count_computed_runs, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")


@pytest.mark.slow
def test_notebook_edits_invalidate_results(backend_settings):
    assert notebook.run_cells(backend_settings, notebook.EDITS, notebook.EDIT_CHECKS)["second"]["Global"] == 2


@pytest.mark.slow
def test_notebook_generators_are_seeded(backend_settings):
    assert (
        len(notebook.run_cells(backend_settings, notebook.RNG_STUDIES, notebook.RNG_CHECKS)["resumed"]) == 24
    )


@pytest.mark.guides
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("cells", [("EDITS", "EDIT_CHECKS"), ("RNG_STUDIES", "RNG_CHECKS")])
def test_cells_in_jupyter_kernel(n_jobs, cells):
    from jupyter_client.manager import run_kernel

    with run_kernel() as kernel:
        for cell in [
            f"BACKEND_SETTINGS = {{'n_jobs': {n_jobs}}}",
            *(getattr(notebook, name) for name in ("SETUP", *cells)),
        ]:
            response = kernel.execute_interactive(cell, timeout=300)["content"]
            assert response["status"] == "ok", response["evalue"]


def test_cache_ignores_comments_and_location(capsys):
    def run_cell(text, file):
        namespace = {
            "__name__": "__main__",
            "np": np,
            "RNG": np.random.default_rng(),
            "KINDS": {"a", "b", "c"},
        }
        exec(
            compile(
                text + "        return X[0, :, :3] + RNG.random() * len(KINDS), X[0, :3].T", file, "exec"
            ),
            namespace,
        )
        return get_metric_values(
            run_small_study(estimators=[namespace["UserEstimator"]()], out="out"), "UserEstimator", "seconds"
        )

    first = run_cell("class UserEstimator:\n    def __call__(self, X, k):\n", "cell 1")
    second = run_cell(
        '# mine\n\nclass UserEstimator:\n    "Doc."\n    def __call__(self, X, k):\n        "Rows."\n',
        "cell 7",
    )
    assert np.array_equal(first, second)
    assert capsys.readouterr().err == ""


def test_stale_imported_module_rejected(working_directory):
    Path("edited_module.py").write_text("def rows(X, k):\n    return X[0, :, :3], X[0, :3].T\n")
    sys.path.append(str(working_directory))
    edited_module = importlib.import_module("edited_module")
    before = get_metric_values(run_small_study(estimators=[edited_module.rows]), "rows")
    Path("edited_module.py").write_text("def rows(X, k):\n    return X[10, :, :3], X[10, :3].T\n")
    with pytest.raises(m.InputError, match=r"importlib.reload\(edited_module\)"):
        run_small_study(estimators=[edited_module.rows])
    assert not np.isin(
        get_metric_values(run_small_study(estimators=[importlib.reload(edited_module).rows]), "rows"), before
    ).any()


def test_library_upgrade_invalidates_results(cli, working_directory):
    def install_and_run(version):
        for dist_info in Path("site").glob("*.dist-info"):
            dist_info.rename(f"site/lib_{version}")
        Path(f"site/third_party-{version}.dist-info").mkdir(parents=True)
        Path(f"site/third_party-{version}.dist-info/RECORD").write_text("third_party.py,,\n")
        Path("site/third_party.py").write_text("Q = 0\n")
        sys.modules.pop("third_party", None)
        return cli("run", *SMALL, "estimators=[mine.py:mine]", "selectors=[]", "replications=2", "n_jobs=1")

    Path("mine.py").write_text(
        "def mine(X, k):\n    from third_party import Q\n    return X[Q, :, :3], X[Q, :3].T\n"
    )
    sys.path.append(str(working_directory / "site"))
    assert count_computed_runs(install_and_run("1.0")) == 2
    upgraded = install_and_run("1.1")
    assert "third_party has changed" in upgraded.err or "since third_party changed" in upgraded.err


@pytest.mark.parametrize("kind", ["noise", "data"])
def test_identical_replication_draws_rejected(kind):
    def draw_reseeded_noise(rng, size):
        return np.random.default_rng(0).normal(size=size)

    def draw_reseeded_sample(rng, noise, p, q, T):
        return m.PaperModel(p, q, T).sample(np.random.default_rng(0), noise)

    with pytest.raises(m.InputError, match="reseeding"):
        run_small_study(
            **{"noise": draw_reseeded_noise} if kind == "noise" else {"dgp.name": draw_reseeded_sample}
        )


@pytest.mark.filterwarnings("error")
def test_zero_noise_is_accepted():
    assert get_metric_values(run_small_study(noise=lambda rng, size: np.zeros(size)), "pe").max() < 1e-6


def test_recompute_invalidates_all_scenarios(cli):
    """The previous study stays loadable."""
    Path("mine.py").write_text(
        "def mine(X, k):\n    Q = int(open('q').read())\n    return X[Q, :, :3], X[Q, :3].T\n"
    )
    arguments = ("run", *SMALL, "estimators=[pe,mine.py:mine]", "selectors=[]", "n_jobs=1")
    Path("q").write_text("0")
    assert count_computed_runs(cli(*arguments, "-m", "seed=0,1", "replications=4")) == 16
    old_replications = m.load_study("results/run").replications
    Path("q").write_text("1")
    finished = cli(*arguments, "replications=2", "recompute=[mine]")
    assert count_computed_runs(finished) == 2
    assert "for mine, since recompute asks" in finished.err
    assert count_computed_runs(cli(*arguments, "-m", "seed=0,1", "replications=4")) == 6
    assert not np.isin(
        get_metric_values(m.load_study("results/run"), "mine"), old_replications["value"]
    ).any()
    assert m.load_study("results/run", 1).replications.equals(old_replications)
    assert "did you mean mine?" in cli(*arguments, "recompute=[mien]").err


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_explicit_n_factors_respected(n_jobs):
    rank_one_spec = {"name": "small", "_target_": pca, "n_factors": (1, 1)}
    result = run_small_study(estimators=[m.PE(n_factors=(1, 1)), m.PE(), "pe", rank_one_spec], n_jobs=n_jobs)
    assert np.array_equal(get_metric_values(result, "PE(n_factors=true)"), get_metric_values(result, "pe"))
    for label in ("PE(n_factors=[1, 1])", "small"):  # Rank 1 of 3 implies a distance >= sqrt(2 / 3).
        assert (
            get_metric_values(result, label).min() >= np.sqrt(2 / 3) > get_metric_values(result, "pe").max()
        )
    with pytest.raises(m.InputError, match="from 1 to 10"):
        run_small_study(estimators=[m.PE(n_factors=(11, 1))])
