"""A package and a report contain only declared files and values."""

import json
import os
import pickle
import random
import shutil
import zipfile
from pathlib import Path

import pytest

from mfm_sim import load_study, run_study
from mfm_sim._utils import hash_file
from tests.studies import SMALL, count_computed_runs, get_metric_values, load_replications

pytestmark = pytest.mark.usefixtures("no_figures")
FAST_SETTINGS = (*SMALL, "selectors=[]", "n_jobs=1", "verify=false")
LEAKY_CODE = """
import json, warnings
from pathlib import Path
import numpy as np

def fit_leaky(X, n_factors, token="", options=None):
    weight = len(Path("private/notes.txt").read_text())
    warnings.warn(f"token {token!r} and {options} in {Path.cwd()} for {__file__}, with {np.__file__}")
    if X[0, 0, 0] > 0.5:
        np.load(Path("..", "absent.npy").resolve())
    if X[0, 0, 0] < -1:
        json.loads(token + Path(token).name)
    if X[0, 0, 1] > 0.3:
        raise ValueError("." * 480 + token)
    return {"length": weight + len(token)}

def draw_leaky(rng, noise, p, q, T, p0, q0, token=""):
    warnings.warn(f"the model has {token}")
    return {"X": noise.sample(rng, (T, p, q))}
"""


def find_files_with(marker, directory):
    names = []
    for path in filter(Path.is_file, Path(directory).rglob("*")):
        contents = [str(path.relative_to(directory)).encode(), path.read_bytes()]
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                contents += map(archive.read, archive.namelist())
        if any(marker.encode() in content for content in contents):
            names.append(path.name)
    return names


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_marker_is_never_published(cli, tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    path_marker, file_marker, token_marker = (f"m{rng.getrandbits(48):x}" for _ in range(3))
    project = tmp_path / rng.choice([path_marker, f"{path_marker}/my project", f"a b/{path_marker}"])
    code_directory = rng.choice([project, project / "code", tmp_path / f"{path_marker}_library"])
    for directory in (project / "private", code_directory):
        directory.mkdir(parents=True, exist_ok=True)
    monkeypatch.chdir(project)
    monkeypatch.setenv("TOKEN", rng.choice(["{}", "{}\\x", "{} 'x'", "{}${{x}}"]).format(token_marker))
    Path("private/notes.txt").write_text(file_marker)
    (source := code_directory / "leaky.py").write_text(LEAKY_CODE)
    reference = "${oc.env:TOKEN}"
    token = rng.choice([reference, f"Bearer {reference}", "${dgp.token}"])
    method = {"base": f"{source}:fit_leaky", "token": token, "options": {"keys": [reference]}}
    settings = {"dgp": {"name": f"{source}:draw_leaky", "token": reference}, "estimators": [method]}
    if rng.random() < 0.5:
        settings["grid"] = {"estimator.fit_leaky.token": [reference, "public"]}
    Path("study.yaml").write_text(json.dumps(settings))
    output_directory = rng.choice([Path("out"), project / "out", project.parent / "out"])
    command_result = cli(
        "run",
        f"experiment='{project / 'study.yaml'}'",
        *FAST_SETTINGS,
        "replications=30",
        f"out='{output_directory}'",
    )
    assert command_result.code == 0, command_result.err
    result = load_study(output_directory)
    assert result.failures["error"].str.partition(":")[0].nunique() == 3
    assert result.warnings["source"].nunique() >= 2
    command_result = cli("export", output_directory, tmp_path / "package", "--exclude", "private")
    assert command_result.code == 0, command_result.err
    for marker in (path_marker, file_marker, token_marker[:7]):
        assert find_files_with(marker, tmp_path / "package") == []
        assert find_files_with(marker, output_directory) == (
            ["results.sqlite"] if marker == path_marker else []
        )
    assert find_files_with("site-packages", output_directory) == []
    assert "TOKEN" in (tmp_path / "package/README.md").read_text("utf-8")


@pytest.mark.slow
def test_undeclared_files_not_copied(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("fixtures"), tmp_path / "author"))
    monkeypatch.setenv("DEMO_TOKEN", "made-up-token")
    monkeypatch.setenv("PWD", os.getcwd())
    cli("run", "experiment=private_inputs.yaml", "n_jobs=1", "out=out")
    command_result = cli("export", "out", "../package")
    assert command_result.code == 2
    assert "private/credentials.txt and private/patients.csv" in command_result.err
    assert "matches no file" in cli("export", "out", "../package", "--exclude", "privat").err
    assert not Path("../package").exists()

    with open("private_inputs.py", "a") as source:
        source.write("depends_on = ['private/patients.csv']\n")
    cli("run", "experiment=private_inputs.yaml", "n_jobs=1", "out=out")
    assert cli("export", "out", "../package", "--exclude", "private/credentials.txt").code == 0
    digest = hash_file(Path("private/credentials.txt"))
    monkeypatch.chdir("../package")
    assert os.listdir("private") == ["patients.csv"]
    assert digest in Path("README.md").read_text("utf-8")
    assert json.loads(Path("reproduce.json").read_text())["observed"] == {"private/credentials.txt": digest}

    shutil.copy("../author/private/credentials.txt", "private")
    monkeypatch.setenv("DEMO_TOKEN", "the reader's token")
    assert cli("run", "experiment=study.yaml", "n_jobs=1", "out=rerun").code == 0
    assert load_replications("rerun").equals(load_replications("../author/out"))
    assert cli("compare", "rerun", "expected").code == 0


def test_environment_variable_updates_key(cli, monkeypatch):
    Path("plugin.py").write_text(
        "def fit_custom(X, k, text='', count=0, flag=True): return {'value': len(text) + count + 1000 * flag}"
    )
    Path("study.yaml").write_text(
        "estimators: [plugin.py:fit_custom, autocov]\n"
        "estimator:\n"
        "  fit_custom: {text: '${oc.env:TEXT}', count: '${oc.decode:${oc.env:COUNT}}', "
        "flag: '${oc.env:FLAG}'}\n"
        "  autocov: {method: '${oc.env:METHOD}'}\n"
    )
    for name, value in {"COUNT": "100", "FLAG": "no", "METHOD": "tipup"}.items():
        monkeypatch.setenv(name, value)
    arguments = ("run", "experiment=study.yaml", *FAST_SETTINGS, "replications=2", "out=out")
    for text, run_count in (("first text", 4), ("first text", 0), ("another text", 2)):
        monkeypatch.setenv("TEXT", text)
        command_result = cli(*arguments)
        assert count_computed_runs(command_result) == run_count
        assert list(get_metric_values(load_study("out"), "fit_custom", "value")) == [100 + len(text)] * 2
    assert "since $TEXT changed" in command_result.err
    methods = json.loads(Path("out/provenance.json").read_text())["methods"]
    assert methods["fit_custom"] == {"text": "${oc.env:TEXT}", "count": 100, "flag": False}
    assert methods["autocov"]["method"] == "tipup"
    scenario = load_study("out").summary["scenario"][0]
    assert "value: 112.0" in cli("replay", "out", scenario, "fit_custom", 0).out


def test_pickled_result_omits_secret(working_directory):
    os.environ["TOKEN"] = "made-up-token"
    Path("plugin.py").write_text(
        "import numpy as np\n"
        "def draw(rng, noise, p, q, T, p0, q0, token):\n"
        "    return {'X': np.full((T, p, q), len(token)) + rng.random()}"
    )
    dgp = {"name": "plugin.py:draw", "token": "${oc.env:TOKEN}"}
    result = run_study(dgp=dgp, estimators=[], selectors=["alpha_er"], replications=1, n_jobs=1)
    assert b"made-up-token" not in (pickled := pickle.dumps(result))
    assert int(pickle.loads(pickled).sample(result.summary["scenario"][0], 0).X[0, 0, 0]) == 13
