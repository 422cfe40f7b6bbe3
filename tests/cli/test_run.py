import argparse
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.studies import ROOT, SMALL, get_plugin_target, load_replications

pytestmark = pytest.mark.usefixtures("no_figures")
QUICK_SETTINGS = ("replications=2", "n_jobs=1", "estimators=[pe]", "selectors=[]")


def read_scenarios(directory, *keys):
    return pd.read_csv(Path(directory, "summary.csv"))[list(keys)].drop_duplicates().to_numpy().tolist()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("noise=t4", "unknown noise 't4'"),
        ("experiment=table12", "allowed: benchmark"),
        ("estimators=[mpca]", "unknown estimator 'mpca' (did you mean mpca_f?)"),
        ("replicatons=3", "did you mean replications?"),
        ("dgp.pp=3", "unknown key 'dgp.pp'"),
        ("noise.df=3", "unknown key 'noise.df'"),
        ("estimator.pe.sweeps=3", "estimator.pe.max_iter"),
        ("estimator.ihr.clip=3", "estimator.ihr is set"),
        ("estimator.pe.max_iter=0", "estimator.pe: max_iter must be an integer of at least 1"),
        ("selector.2d2_er.alpha=-2", "alpha must be a finite number >= -1"),
        ("dgp.p0=21", "dgp.p0 must be an integer from 1 to 20"),
        ("dgp.p=6", "r_max must be an integer from 1 to 5"),
        ("dgp.p=wide", "dgp.p must be an integer"),
        ("dgp.T=0", "dgp.T"),
        ("noise=t noise.df=0", "noise.df must be a finite number > 0"),
        ("noise=skewed_t noise.df=2", "> 2"),
        ("noise=stable noise.alpha=2.5", "noise.alpha must be a number in (0, 2]"),
        ("dgp.phi=-1", "dgp.phi must be a number in (-1, 1)"),
        ("dgp.noise_scale=nan", "dgp.noise_scale"),
        ("dgp.gamma=big", "dgp.gamma must be 'paper'"),
        ("dgp=elliptical noise=stable", "dgp=elliptical needs"),
        ("dgp=elliptical dgp.row_cov=[1,2]", "20 positive variances"),
        ("dgp.p=100000 dgp.q=100000", "GB of memory"),
        ("replications=0", "replications must be"),
        ("seed=-1", "seed must be"),
        ("n_jobs=0", "n_jobs must be"),
        ("estimators=[] selectors=[]", "at least one method"),
        ("target_se=0.1 target_metric=speed", "unknown target_metric"),
        ("artefacts=[table4]", "unknown artefact"),
        ("estimator=pe", "'estimators=[a,b]'"),
        ("grid.dgp.p=[9,10] dgp.p=9", "both set and in the grid"),
        ("grid=3", "grid must"),
        ("dgp.p=20,30", "add -m"),
        ("-m out=a,b", "out must have one value"),
        ("dgp.q=${dgp.r}", "cannot resolve dgp.q"),
        ("paper", "key=value"),
        ("-m seed=range(1000) dgp.p=range(10,1010)", "at most 100,000 points"),
        ("-m seed=range(10000000000)", "at most 100,000 points"),
        ("-m experiment=paper seed=range(3000)", "at most 100,000 points"),
        ("experiment=paper replications=10000000", "lower replications"),
        ("-m dgp.p=glob(*)", "dgp.p has none"),
        ("--cfg job -p nois", "did you mean noise?"),
        ("--fast", "unrecognized"),
        ("--config-dir nowhere", "--config-dir must be a directory"),
        ("out=existing_file/inside", "out must be a writable directory"),
        ("plugin=absent.py:Mine", "cannot load absent.py"),
        ("plugin=existing_file", "unknown estimator"),
        ("plugin=bad.py", "'bad.py' must name"),
        ("plugin=bad.py:Mine", "ZeroDivisionError"),
        (f"plugin={get_plugin_target('PCA')}", "unknown name"),
        (f"plugin={get_plugin_target('Path')}", "must have a fit method"),
        ("experiment=fama_french", "mfm-sim download"),
    ],
)
def test_invalid_input_rejected_early(cli, tmp_path, settings, message):
    (tmp_path / "existing_file").write_text("")
    (tmp_path / "bad.py").write_text("1 / 0")
    code, out, err = cli("run", *settings.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not (tmp_path / "results").exists()


def test_sweep_merges_summary(cli):
    result = cli(
        "run",
        "-m",
        *QUICK_SETTINGS,
        "noise=t",
        "noise.df=2,5",
        "dgp.p=range(10,13,2)",
        "dgp.q=${dgp.p}",
        "out=é x",
    )
    assert result.code == 0, result.err
    assert read_scenarios("é x", "df", "p", "q") == [[2, 10, 10], [2, 12, 12], [5, 10, 10], [5, 12, 12]]
    assert [path.name for path in Path().iterdir()] == ["é x"]


def test_sweep_groups_seeds_and_settings(cli):
    assert (
        cli(
            "run", "-m", *QUICK_SETTINGS, *SMALL, "dgp=paper,weak", "seed=0,1", "estimator.pe.max_iter=1,50"
        ).code
        == 0
    )
    assert len(read_scenarios("results/run", "model", "seed", "pe.max_iter", "method")) == 8
    assert cli("run", *QUICK_SETTINGS, *SMALL, "estimators=[pe,{name:one_step,base:pe,max_iter:1}]").code == 0
    assert read_scenarios("results/run", "method") == [["pe"], ["one_step"]]


def test_overrides_narrow_experiment_grid(cli):
    assert (
        cli("run", "experiment=paper", *QUICK_SETTINGS, "noise=t1", "dgp.p=20", "dgp.noise_scale=2").code == 0
    )
    assert read_scenarios("results/paper", "noise", "p", "q", "T", "noise_scale") == [
        ["t1", 20, 20, 60, 2],
        ["t1", 20, 100, 134, 2],
    ]


def test_vector_case_runs(cli):
    assert cli("run", "replications=2", "dgp.q=1", "dgp.q0=1").code == 0
    assert pd.read_csv("results/run/summary.csv")["n"].eq(2).all()


@pytest.mark.parametrize("directory", ["conf", "conf/experiment", "conf/experiments"])
def test_user_experiment_loaded(cli, directory):
    Path(directory).mkdir(parents=True)
    text = (
        "# @package _global_\ndefaults:\n  - override /noise: t\ndgp: {p: 10, q: 10}\ngrid:\n  noise.df: "
        "[2, 4]\n  dgp: {T: [9, 12]}\n"
    )
    Path(directory, "mine.yaml").write_text(text)
    result = cli("run", "--config-dir", "conf", "experiment=mine", *QUICK_SETTINGS)
    assert (result.code, result.err) == (0, "")
    assert read_scenarios("results/mine", "p", "df", "T") == [
        [10, 2, 9],
        [10, 2, 12],
        [10, 4, 9],
        [10, 4, 12],
    ]
    Path(directory, "mine.yaml").write_text(text + "replicates: 5\n")
    assert "unknown key 'replicates'" in cli("run", "--config-dir", "conf", "experiment=mine").err


def test_dry_run_writes_nothing(cli, tmp_path):
    assert "0 of 2 method runs" in cli("run", "--dry-run", *QUICK_SETTINGS, *SMALL).out
    assert not list(tmp_path.iterdir())
    cli("run", *QUICK_SETTINGS, *SMALL)
    before = Path("results/run/results.sqlite").read_bytes()
    out = cli("run", "-m", *QUICK_SETTINGS, *SMALL, "noise=gaussian,t3", "dry_run=true").out
    assert "2 of 4 method runs" in out
    assert "t3" in out
    assert "MB" in out
    assert "takes about" in out
    assert Path("results/run/results.sqlite").read_bytes() == before


def test_report_renders_from_store(cli, monkeypatch):
    cli("run", *QUICK_SETTINGS)
    before, page = load_replications("results/run"), Path("results/run/report.html").read_text()
    for name in ("replications.csv", "report.html"):
        Path("results/run", name).unlink()
    monkeypatch.delattr("mfm_sim.runner.tasks.run_replication")
    assert cli("report", "results/run").code == 0
    assert load_replications("results/run").equals(before)
    assert Path("results/run/report.html").read_text() == page
    assert cli("report", "nowhere").code == 2


def test_provenance_omits_local_paths(cli, tmp_path):
    cli(
        "run",
        *QUICK_SETTINGS,
        *SMALL,
        "seed=7",
        f"plugin={get_plugin_target('pca')}",
        f"out={tmp_path / 'out'}",
    )
    text = (tmp_path / "out" / "provenance.json").read_text()
    record = json.loads(text)
    assert (record["seed"], record["config"]["dgp"]["p"]) == (7, 10)
    assert record["blas"]
    assert "numpy" in record["packages"]
    assert len(record["inputs"]["pca"]["code_sha256"]) == 64
    assert str(ROOT) not in text
    assert str(tmp_path) not in text


def test_hydra_flags_supported(cli):
    result = cli("run", "experiment=table3", "noise=t3", "dgp.p=33", "--cfg", "job")
    assert result.code in (0, None)
    assert "p: 33" in result.out
    assert "name: table3" in result.out
    assert "table11" in cli("run", "--help").out
    assert cli("run", "replicatons=1", "--cfg", "job").err.count("\n") == 1
    assert (
        cli("run", "noise=t1", "--cfg", "job", "-p", "noise").out
        == "name: t1\n_target_: mfm_sim.StudentT\ndf: 1\n"
    )
    assert cli("run", "--cfg", "job", "-m", "dgp.p=10,20", "-p", "dgp.p").out == "10\n---\n20\n"
    listing = cli("list").out
    for name in ("fama_french", "elliptical", "skewed_t3", "huber_pe", "mker"):
        assert name in listing


def test_python_3_14_help_check(cli, monkeypatch):
    """Hydra's parser passes the validation of help strings that argparse added in Python 3.14."""
    add_argument = argparse.ArgumentParser.add_argument

    def add_checked_argument(parser, *names, **options):
        action = add_argument(parser, *names, **options)
        parser._check_help(action)
        return action

    monkeypatch.setattr(
        argparse.ArgumentParser, "_check_help", lambda _, action: "%" in (action.help or ""), raising=False
    )
    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", add_checked_argument)
    assert "replications" in cli("run", "--help").out


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["list"], ["run", "--help"]])
def test_help_avoids_numerical_libraries(arguments):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mfm_sim", *arguments], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0
    assert "argparse" in imported
    assert not imported & {"numpy", "scipy", "pandas", "sklearn", "matplotlib"}


def test_closed_pipe_preserves_files(cli, no_figures, monkeypatch):
    """The findings are printed before the report files are written."""

    def raise_closed_pipe(report):
        assert report.terminal_tables
        assert not Path("results/run/report.html").exists()
        raise OSError("closed")

    monkeypatch.setattr("mfm_sim.cli.console.print_findings", raise_closed_pipe)
    result = cli("run", *SMALL, "replications=2", "n_jobs=1")
    assert "closed" in result.err
    assert Path("results/run/report.html").exists()


def test_interrupt_inside_exec_exit_code(tmp_path):
    """An import can be interrupted inside the `exec` that defines a dataclass."""
    script = "from mfm_sim.cli import main\n"
    script += "main._dispatch_command = lambda _: exec('raise KeyboardInterrupt')\n"
    (tmp_path / "interrupted.py").write_text(script + "raise SystemExit(main.main([]))", "utf-8")
    result = subprocess.run([sys.executable, "-m", "interrupted"], cwd=tmp_path, capture_output=True)
    assert result.returncode == 130
