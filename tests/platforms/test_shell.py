"""Windows shell quoting, console encodings and open files. These tests run on every platform."""

import io
import os
import sys

import pytest

from mfm_sim import _utils
from mfm_sim.cli.main import main
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.overrides import parse_overrides
from tests.studies import SMALL

RUN_ARGUMENTS = ("run", *SMALL, "selectors=[]", "replications=3", "n_jobs=1", "out=out")
PLUGIN_SOURCE = "import numpy as np\ndef fit_custom(X, k):\n    return np.eye(10, k[0]), np.eye(10, k[1])\n"
DIRECTORY_NAMES = ["Dropbox (Personal)", "Smith, Jones", "O'Brien [2] {a=b}", "Česko"]

pytestmark = pytest.mark.usefixtures("no_figures")


def parse_arguments(*arguments, multirun=False):
    return parse_overrides(list(arguments), multirun, Catalog())


@pytest.mark.parametrize("encoding", ["gbk", "cp1252", "ascii"])
def test_unencodable_character_tolerated(monkeypatch, tmp_path, encoding):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO(), encoding))
    assert (
        main([*RUN_ARGUMENTS, "noise=t3", "replications=20", "estimators=[pe,mpca_f]", "names.pe=α-Česko"])
        == 0
    )
    stdout.flush()
    assert b"esko" in stdout.buffer.getvalue()
    assert b"Computed 40" in stdout.buffer.getvalue()


def test_non_ascii_overrides_parsed():
    arguments = ["estimators=[{name:α-PCA,base:pe,σ:'é ü'}]", "dgp.φ=0.1,0.2", "name=Česko,中国"]
    assert parse_arguments(*arguments, multirun=True) == {
        "estimators": [[{"name": "α-PCA", "base": "pe", "σ": "é ü"}]],
        "dgp.φ": [0.1, 0.2],
        "name": ["Česko", "中国"],
    }


@pytest.mark.parametrize(
    ("command_line", "expected"),
    [
        ("'selectors=[]' a=1", ["selectors=[]", "a=1"]),
        ("'estimators=[pe, mpca_f]' 'b=[1]'", ["estimators=[pe, mpca_f]", "b=[1]"]),
        ("out='my results' a=1", ["out=my results", "a=1"]),
        ("name='007' 'b=[1]'", ["name='007'", "b=[1]"]),
        ("out=O'Brien 'b=[1]'", ["out=O'Brien", "b=[1]"]),
    ],
)
def test_cmd_single_quotes_stripped(command_line, expected):
    assert _utils.strip_single_quotes(command_line.split()) == expected


def test_single_quoted_command_runs(cli):
    assert "Computed 6 " in cli(*RUN_ARGUMENTS, "'estimators=[pe,", "mpca_f]'").out


def test_command_quoting_per_platform(monkeypatch):
    arguments = ["fit", "C:\\data\\a.csv", "My Data\\", "sex!=", 'a "b"']
    monkeypatch.setattr(sys, "platform", "win32")
    assert _utils.format_command(arguments) == 'fit C:\\data\\a.csv "My Data\\\\" "sex!=" "a \\"b\\""'
    monkeypatch.setattr(sys, "platform", "darwin")
    assert _utils.format_command(["fit", "my data.csv"]) == "fit 'my data.csv'"


@pytest.mark.parametrize("name", DIRECTORY_NAMES)
def test_special_paths_parsed_literally(cli, tmp_path, name):
    (directory := tmp_path / name).mkdir()
    (directory / "plugin.py").write_text(PLUGIN_SOURCE)
    (directory / "study.yaml").write_text("estimators: [pe]\n")
    target = f"{directory / 'plugin.py'}:fit_custom"
    result = cli(
        *RUN_ARGUMENTS,
        f"experiment={directory / 'study.yaml'}",
        f"plugin={target}",
        f"out={directory / 'new'}",
    )
    assert "Computed 6 " in result.out
    assert (directory / "new" / "summary.csv").exists()
    assert parse_arguments(f"estimators=[pe,{target},mpca_f]") == {"estimators": [["pe", target, "mpca_f"]]}
    assert parse_arguments(f"plugin={target},{target}", multirun=True) == {"plugin": [target, target]}


@pytest.mark.parametrize("path", ["\\\\server\\share\\res", "C:\\(old)\\res\\", "a,b", "res (2)", "[new]/a"])
def test_new_directory_parsed_literally(path):
    assert parse_arguments(f"out={path}") == {"out": [path]}


def test_hydra_path_syntax_supported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t3,t1").mkdir()
    assert parse_arguments("out=a\\,b") == parse_arguments("out='a,b'") == {"out": ["a,b"]}
    assert parse_arguments("noise=t3,t1", multirun=True) == {"noise": ["t3", "t1"]}
    assert parse_arguments("out=res\\${name}") == {"out": ["res/${name}"]}


def test_missing_plugin_path_reported(cli):
    result = cli(*RUN_ARGUMENTS, "plugin=Dropbox (Personal)/missing.py:fit_custom")
    assert result.code == 2
    assert "missing.py" in result.err
    assert "key=value" not in result.err


def test_fit_rejects_directory(cli, tmp_path):
    result = cli("fit", str(tmp_path))
    assert result.code == 2
    assert "is a directory" in result.err


def test_open_output_file_reported(cli, tmp_path, monkeypatch):
    """The failed writes leave no backup copies."""

    def replace_unless_open(source, target, replace=os.replace):
        if os.path.basename(target) == "summary.csv":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    assert cli(*RUN_ARGUMENTS).code == 0
    with (tmp_path / "out" / "summary.csv").open(), monkeypatch.context() as patch:
        if sys.platform != "win32":  # On Windows, replacing an open file fails without a mock.
            patch.setattr(os, "replace", replace_unless_open)
        for replications in (4, 5):
            result = cli(*RUN_ARGUMENTS, f"replications={replications}")
            assert result.code == 1
            assert "summary.csv" in result.err
            assert "Excel" in result.err
    result = cli(*RUN_ARGUMENTS, "replications=6")
    assert result.code == 0
    assert "edited" not in result.err
    assert not list(tmp_path.rglob("*.edited*"))
