"""An exported package is self-contained and reproduces the original results."""

import json
import os
import shutil
import sqlite3
from pathlib import Path
from types import SimpleNamespace

import pytest

from mfm_sim import PE, InputError
from mfm_sim.export.files import merge_package_files
from mfm_sim.storage.store import Store
from tests.api.test_replay import remove_manifest_keys
from tests.studies import ROOT, SMALL, load_replications, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
PROJECT_FILES = {
    "sims/plugin.py": (
        "import os\nimport numpy as np\nfrom helpers.pca import compute_basis\n"
        "depends_on = ['weights.txt', '$SECRET']\n"
        "def fit_custom(X, k, power=1):\n"
        "    Y = np.sign(X) * abs(X) ** power * np.loadtxt('weights.txt')\n"
        "    return compute_basis(Y, k[0]), compute_basis(Y.mT, k[1])\n"
    ),
    "sims/helpers/pca.py": (
        "from numpy import *\ndef compute_basis(Y, k): return linalg.svd(hstack(Y))[0][:, :k]\n"
    ),
    "weights.txt": "2",
    "sims/printed.csv": "noise,method,metric,value\nt3,pe,mse,1.5\n",
    "sims/first.yaml": (
        "estimators: [pe, single_iteration, 'plugin.py:fit_custom']\npublished: {file: printed.csv}\n"
    ),
    "conf/estimator/single_iteration.yaml": "defaults: [pe, _self_]\nmax_iter: 1\n",
    "unrelated.txt": "",
}
FAST_SETTINGS = (*SMALL, "selectors=[]", "replications=2", "n_jobs=1", "verify=false")
RUN_ARGUMENTS = (
    "run",
    "--config-dir",
    "conf",
    "experiment=sims/first.yaml",
    *FAST_SETTINGS,
    "-m",
    "noise=gaussian,t3",
)


@pytest.fixture
def project(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "secret-value")
    for name, text in PROJECT_FILES.items():
        (path := tmp_path / "author" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.chdir(tmp_path / "author")
    return tmp_path / "author"


@pytest.fixture
def user_project(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/fixtures/user_projects", tmp_path / "author"))
    return tmp_path / "author"


def add_dependency(source, name):
    with open(source, "a") as stream:
        stream.write(
            f"\ndepends_on = [{name!r}]\n" if source.endswith(".py") else f"\ndepends_on <- {name!r}\n"
        )


def get_export_error(cli):
    result = cli("export", "out", "../package")
    assert result.code == 2, result.err
    assert not Path("../package").exists(), result.err
    return result.err


def filter_user_files(files):
    generated_prefixes = ("expected/", "wheels/", "README.md", "study.yaml", "requirements.txt", "reproduce.")
    return {name for name in files if not name.startswith(generated_prefixes)}


def export_package(cli, *arguments):
    result = cli("export", *arguments, "../package")
    assert result.code == 0, result.err
    return {path.relative_to("../package").as_posix(): path for path in Path("../package").rglob("*.*")}


def assert_package_reproduces(cli, project, output_directory):
    original = load_replications(output_directory)
    os.chdir(project.parent / "package")
    shutil.rmtree(project)
    result = cli("run", "experiment=study.yaml", "n_jobs=1", "out=results/rerun")
    assert result.code == 0, result.err
    assert load_replications("results/rerun").equals(original)
    assert cli("compare", "results/rerun", "expected").code == 0


@pytest.mark.slow
def test_sweep_with_user_code(cli, project):
    assert cli(*RUN_ARGUMENTS, "estimator.fit_custom.power=0.5,1").code == 0
    files = export_package(cli, "results/first")
    assert filter_user_files(files) == {
        "weights.txt",
        "sims/plugin.py",
        "sims/helpers/pca.py",
        "sims/printed.csv",
    }
    package_text = "".join(path.read_text("utf-8", "replace") for path in files.values())
    assert str(project.parent) not in package_text
    assert "secret-value" not in package_text
    assert "SECRET" in package_text
    settings = files["study.yaml"].read_text()
    assert "noise: [gaussian, t3]" in settings
    assert "phi" not in settings
    assert "n_jobs" not in settings
    assert "\nnumpy==" in files["requirements.txt"].read_text()
    assert_package_reproduces(cli, project, "results/first")
    cli("run", "experiment=study.yaml", "n_jobs=1", "seed=1", "out=other")
    comparison = cli("compare", "other", "expected")
    assert comparison.code == 1
    assert "do not agree" in comparison.out


@pytest.mark.slow
def test_external_code_earlier_study(cli, project):
    Path("work").mkdir()
    os.chdir("work")
    Path("weights.txt").write_text("3")
    cli("run", *FAST_SETTINGS, f"estimators=['{project}/sims/plugin.py:fit_custom']", "out=out")
    shutil.copytree("out", "first")
    cli("run", *FAST_SETTINGS, "estimators=[pe]", "out=out")
    assert cli("export", "out", "../../package", "--study", 1).code == 0
    assert_package_reproduces(cli, project, "first")


@pytest.mark.slow
def test_observed_data_not_copied(cli, project):
    data = ROOT / "tests/fixtures/r_results/t3_shifted_data.csv"
    cli("run", "experiment=validate", f"data.file={data}", "estimators=[pe]", "n_factors=[2,2]", "n_jobs=1")
    files = export_package(cli, "results/validate")
    assert f"data/{data.name}" in files["README.md"].read_text("utf-8")
    assert not Path("../package/data").exists()
    Path("../package/data").mkdir()
    shutil.copy(data, "../package/data")
    assert_package_reproduces(cli, project, "results/validate")


def test_invalid_exports_write_nothing(cli, project, monkeypatch):
    def get_error(output_directory="results/first"):
        result = cli("export", output_directory, "package")
        assert result.code == 2
        assert not Path("package").exists()
        return result.err

    cli(*RUN_ARGUMENTS)
    for name in ("sims/helpers/pca.py", "weights.txt", "sims/printed.csv"):
        Path(name).write_text(PROJECT_FILES[name] + "\n[1]" * name.endswith("py") + "\n")
        assert f"{Path(name).name} has changed" in get_error()
        Path(name).write_text(PROJECT_FILES[name])
    with monkeypatch.context() as patch:
        patch.setenv("SECRET", "other")
        assert "SECRET" in get_error()
    result = cli("export", "results/first", "sims")
    assert result.code == 2
    assert "not empty" in result.err
    with sqlite3.connect("results/first/results.sqlite") as database:
        database.execute("DELETE FROM outcomes WHERE replication = 1")
    database.close()
    assert "incomplete" in get_error()
    for method in (PE(max_iter=1), lambda X, k: (X[0, :, :3], X[0, :3].T)):
        run_small_study(estimators=[method], out="objects", verify=False)
        assert "Python object" in get_error("objects")


@pytest.mark.slow
def test_copied_project_dunder_file(cli, project):
    Path("sims/plugin.py").write_text(PROJECT_FILES["sims/plugin.py"] + "HERE = __file__\n")
    cli("run", *FAST_SETTINGS, "estimators=[sims/plugin.py:fit_custom]", "out=out")
    os.chdir(shutil.copytree(project, project.with_name("copy")))
    assert cli("export", "out", "package").code == 0


@pytest.mark.slow
def test_legacy_study_export_rejected(cli, project):
    """A manifest from before 0.4.0 lacks the keys that export needs."""
    for out, arguments in (("swept", ["-m", "dgp.phi=0,0.5"]), ("plain", ["grid={dgp.phi:[0,0.5]}"])):
        cli(
            "run",
            *FAST_SETTINGS,
            "estimators=[sims/plugin.py:fit_custom]",
            "noise=t3",
            f"out={out}",
            *arguments,
        )
        remove_manifest_keys(f"{out}/results.sqlite", "as_file", "files", "working_folder")
        result = cli("export", out, "../package")
        assert result.code == 2
        assert "release before 0.4.0" in result.err
        assert not Path("../package").exists()


def test_all_runs_failed_rejected(cli, project):
    Path("broken.py").write_text("def raise_error(X, k): return 1 / 0")
    cli("run", *FAST_SETTINGS, "estimators=[broken.py:raise_error]", "out=out")
    assert "no run in out" in get_export_error(cli)


@pytest.mark.slow
def test_dynamic_dependencies_copied(cli, user_project):
    """Files opened or imported by name are copied for every swept setting."""
    Path("rules/soft.py").write_text("def apply(X): return X / 2")
    methods = "estimators=[hidden_files.py:reads_table,hidden_files.py:imports_by_name]"
    cli("run", *FAST_SETTINGS, methods, "out=out", "-m", "estimator.imports_by_name.rule=hard,soft")
    message = get_export_error(cli)
    assert "reads critical.txt" in message
    assert "depends_on" in message
    add_dependency("hidden_files.py", "critical.txt")
    cli("run", *FAST_SETTINGS, methods, "out=out", "-m", "estimator.imports_by_name.rule=hard,soft")
    assert filter_user_files(export_package(cli, "out")) == {
        "hidden_files.py",
        "critical.txt",
        "rules/hard.py",
        "rules/soft.py",
    }
    assert "3 runs gave the stored values" in Path("../package/README.md").read_text("utf-8")
    assert_package_reproduces(cli, user_project, "out")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r_dependencies_copied(cli, user_project):
    """Files that R sources or reads are copied, and absolute paths are rejected."""
    for path, out in (("critical.txt", "relative"), ((user_project / "critical.txt").as_posix(), "out")):
        Path(f"{out}.R").write_text(
            f'read_value <- function(X, k) list(value = scan("{path}", quiet = TRUE))'
        )
        add_dependency(f"{out}.R", "critical.txt")
        cli("run", *FAST_SETTINGS, f"estimators=[own.R:sources_by_name,{out}.R:read_value]", f"out={out}")
    assert "critical.txt by a path" in get_export_error(cli)
    assert filter_user_files(export_package(cli, "relative")) == {
        "own.R",
        "relative.R",
        "rules/hard.R",
        "critical.txt",
    }
    assert_package_reproduces(cli, user_project, "relative")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("np.loadtxt({project} + '/critical.txt')", "critical.txt by a path"),
        ("np.loadtxt({project} + '/../external.txt')", "external.txt, which depends_on"),
        ("np.loadtxt('../external.txt')", "external.txt, which depends_on"),
        (
            "sys.path.append({project} + '/rules') or __import__('ha' + 'rd').apply(X).std()",
            "hard.py by a path",
        ),
        ("float(os.path.exists('critical.txt'))", "other numbers in a copy"),
    ],
)
def test_unportable_dependency_rejected(cli, user_project, expression, cause):
    Path("../external.txt").write_text("2")
    value = expression.format(project=repr(str(user_project)))
    Path("external.py").write_text(
        f"import os, sys, numpy as np\ndef read_external(X, k): return dict(value={value})"
    )
    if "np.loadtxt" in expression and "critical.txt" in expression:
        add_dependency("external.py", "critical.txt")
    assert cli("run", *FAST_SETTINGS, "estimators=[external.py:read_external]", "out=out").code == 0
    message = get_export_error(cli)
    assert cause in message
    assert "depends_on" in message


@pytest.mark.slow
def test_smoke_test_value_mismatch(cli, user_project, monkeypatch):
    """A mismatch is an error unless the processor or unseeded draws explain it."""
    Path("environment_reader.py").write_text(
        "import os\ndef reads_table(X, k): return dict(value=float(os.environ['Q']))"
    )
    monkeypatch.setenv("Q", "1")
    cli("run", *FAST_SETTINGS, "estimators=[environment_reader.py:reads_table]", "out=out")
    monkeypatch.setenv("Q", "2")
    assert "reads_table no longer" in get_export_error(cli)
    with Store(Path("out"), create=True) as store:
        for name, origin in store.load_origins().items():
            store.add_origin(name, origin | {"processor": "OtherProcessor"})
    Path("unseeded.py").write_text(
        "import os\ndef fit_unseeded(X, k): return dict(value=int.from_bytes(os.urandom(4)))"
    )
    cli("run", *FAST_SETTINGS, "estimators=[unseeded.py:fit_unseeded]", "out=unseeded")
    readme = export_package(cli, "out", "unseeded")["README.md"].read_text("utf-8")
    assert "OtherProcessor" in readme
    assert "kind of processor" in readme
    assert "does not repeat" in readme
    assert "gave the stored values" not in readme


@pytest.mark.slow
def test_studies_with_same_name(cli, user_project):
    """The studies share their source files, and each keeps its figures."""
    Path("curve.py").write_text(
        "def draw_line(figure, values): figure.subplots().plot(eval(open('line.txt').read()))"
    )
    Path("line.txt").write_text("[1, 2]")
    add_dependency("curve.py", "line.txt")
    add_dependency("hidden_files.py", "critical.txt")
    method = "estimators=[hidden_files.py:reads_table]"
    cli("run", *FAST_SETTINGS, method, "out=one", "figures={curve:{draw:'curve.py:draw_line',metric:large}}")
    cli("run", *FAST_SETTINGS, method, "out=other/One", "seed=1")
    files = export_package(cli, "one", "other/One")
    assert filter_user_files(files) == {
        "one.yaml",
        "One_2.yaml",
        "hidden_files.py",
        "critical.txt",
        "curve.py",
        "line.txt",
    }
    assert files["expected/one/figures/curve.png"].read_bytes() == Path("one/figures/curve.png").read_bytes()
    os.chdir("../package")
    shutil.rmtree(user_project)
    for study in json.loads(Path("reproduce.json").read_text())["studies"]:
        assert cli("run", f"experiment={study['file']}", f"out={study['out']}", "n_jobs=1").code == 0
        assert cli("compare", study["out"], study["expected"]).code == 0


@pytest.mark.parametrize(
    "package_path", ["Readme.md", "Expected/a.txt", "RESULTS", "A.txt", "a.txt", "a.TXT/b"]
)
def test_case_insensitive_name_collision(tmp_path, package_path):
    def make_study_files(package_path, text):
        (tmp_path / text).write_text(text)
        return SimpleNamespace(copied={package_path: tmp_path / text}, observed={})

    reserved_names = ["README.md", "expected", "results/rerun"]
    first = make_study_files("a.txt", "first")
    assert set(merge_package_files([first, first, make_study_files("results/b", "b")], reserved_names)) == {
        "a.txt",
        "results/b",
    }
    with pytest.raises(InputError, match=f"name {package_path} "):
        merge_package_files([first, make_study_files(package_path, "second")], reserved_names)
