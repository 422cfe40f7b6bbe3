"""Corruption, old formats, study history and locking of the result store."""

import contextlib
import errno
import os
import shlex
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from mfm_sim import InputError, load_study
from tests.studies import COMMAND, SMALL, count_computed_runs, load_replications, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
RUN_ARGUMENTS = ("run", *SMALL, "estimators=[pe]", "selectors=[]", "replications=2")


def create_released_store(directory, version):
    """Restore the SQL dump of a store of format `version`, which every later release must read."""
    with contextlib.closing(sqlite3.connect(directory / "results.sqlite")) as database:
        database.executescript(
            (Path(__file__).parents[1] / f"migrations/fixtures/format_{version}.sql").read_text()
        )


@pytest.mark.parametrize("corruption", ["newer", "junk", "truncated", "edited", "foreign"])
def test_invalid_store_left_unchanged(cli, tmp_path, corruption):
    run_small_study(out=tmp_path / "out", replications=30)
    path = tmp_path / "out" / "results.sqlite"
    content = path.read_bytes()
    if corruption in ("newer", "foreign"):
        database = sqlite3.connect(path)
        database.execute("PRAGMA user_version = 99" if corruption == "newer" else "PRAGMA application_id = 1")
        database.close()
    else:
        path.write_bytes(
            {
                "junk": b"junk" * 500,
                "truncated": content[: len(content) // 2],
                "edited": content.replace(b'"mse": ', b'"mse":-'),
            }[corruption]
        )
    before = path.read_bytes()
    for command in (["run", *SMALL, "out=out"], ["report", "out"]):
        code, _, err = cli(*command)
        assert code == 2
        assert ("format 99" if corruption == "newer" else "damaged") in err
        assert err.count("\n") == 1
    assert path.read_bytes() == before


def test_format_1_store_preserved(cli, tmp_path):
    create_released_store(tmp_path, 1)
    old_study = load_study(tmp_path)
    assert old_study.summary.query("metric in ('row_distance', 'exact')")["n"].tolist() == [2, 2]
    assert len(old_study.comparison) == 6
    result = cli("run", "replications=2", "out=.")
    assert count_computed_runs(result) == 16
    assert "earlier version of mfm-sim" in result.err
    assert load_study(tmp_path, 1).replications.equals(old_study.replications)
    assert (tmp_path / "results.sqlite").read_bytes()[60:64] == (3).to_bytes(4)


def test_format_2_store_preserved(cli, tmp_path):
    create_released_store(tmp_path, 2)
    old_study = load_study(tmp_path)
    assert old_study.summary.query("metric == 'mse'")[["method", "n"]].to_numpy().tolist() == [
        ["pe", 2],
        ["mine", 2],
    ]
    assert cli("report", ".").code == 0
    assert count_computed_runs(cli(*RUN_ARGUMENTS, "out=.")) == 2
    assert load_study(tmp_path, 1).replications.equals(old_study.replications)


def test_format_3_store_loads(cli, tmp_path):
    """Its table layouts and published values load too."""
    create_released_store(tmp_path, 3)
    assert load_study(tmp_path).comparison[["theirs", "verdict"]].to_numpy().tolist() == [[1.3, "agrees"]]
    assert "mine ranks 2 of 2" in cli("report", ".").out
    assert "| 6.4271 (0.4463) |" in Path("tables/own.md").read_text()


def test_replaced_study_restored(cli):
    assert cli(*RUN_ARGUMENTS, "-m", "noise=t1,t3").err == ""
    sweep, tables = load_replications("results/run"), sorted(Path("results/run/tables").iterdir())
    notice = cli(*RUN_ARGUMENTS).err
    assert "earlier study 1" in notice
    assert "2 scenarios" in notice
    assert cli(*RUN_ARGUMENTS).err == ""
    assert load_study("results/run").studies[["study", "current"]].to_numpy().tolist() == [
        [1, False],
        [2, True],
    ]
    assert load_replications(load_study("results/run", study=1).replications)["value"].equals(sweep["value"])
    assert [line[:4] for line in cli("report", "results/run", "--list").out.splitlines()] == ["   1", "*  2"]
    assert "--study 2" in cli(*shlex.split(notice.partition("back: mfm-sim ")[2])).err
    assert load_replications("results/run").equals(sweep)
    assert sorted(Path("results/run/tables").iterdir()) == tables
    assert count_computed_runs(cli(*RUN_ARGUMENTS)) == 0
    assert len(load_study("results/run").studies) == 2
    with pytest.raises(InputError, match="from 1 to 2"):
        load_study("results/run", 3)


def test_interrupted_run_preserves_study(cli, monkeypatch):
    cli(*RUN_ARGUMENTS)
    before = load_replications("results/run")

    def raise_interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("mfm_sim.runner.orchestration._run_and_verify_replications", raise_interrupt)
        result = cli(*RUN_ARGUMENTS, "seed=1")
    assert result.code == 130
    assert "--study 1" in result.err
    assert cli("report", "results/run", "--study", 1).code == 0
    assert load_replications("results/run").equals(before)


def test_unsupported_locks_reported(cli, monkeypatch):
    def raise_no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", raise_no_locks)
    result = cli(*RUN_ARGUMENTS)
    assert result.code == 2
    assert "file locks" in result.err
    assert "local disk" in result.err


def test_busy_store_reported(cli, monkeypatch):
    cli(*RUN_ARGUMENTS)
    monkeypatch.setattr("mfm_sim.storage.store._BUSY_TIMEOUT_SECONDS", 0.05)
    with contextlib.closing(sqlite3.connect("results/run/results.sqlite")) as reader:
        reader.execute("BEGIN").execute("SELECT * FROM outcomes").fetchone()
        result = cli(*RUN_ARGUMENTS)
    assert result.code == 1
    assert "other program" in result.err
    assert "space" not in result.err


def test_cleanup_preserves_user_files(cli):
    user_files = [Path("out/notes/.data.2024.csv.part"), Path("out/.summary.csv.12.part")]
    temp_file = Path("out/tables/.mse.tex.12.mfm-sim-temp")
    for path in [*user_files, temp_file]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("text")
    assert cli(*RUN_ARGUMENTS, "out=out").code == 0
    assert [path.read_text() for path in user_files] == ["text", "text"]
    assert not temp_file.exists()


@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs LD_PRELOAD and a compiler"
)
@pytest.mark.parametrize("settings", [[], ["part=1/2"]])
def test_unimplemented_locks_reported(tmp_path, settings):
    """Both flock and fcntl locks fail with ENOSYS, as on Lustre without the flock mount option."""
    (tmp_path / "no_locks.c").write_text(
        "#define _GNU_SOURCE\n#include <dlfcn.h>\n#include <errno.h>\n"
        "int flock(int file, int operation) { errno = ENOSYS; return -1; }\n"
        "int fcntl64(int file, int command, void *argument) {\n"
        "  if (command >= 5 && command <= 7) { errno = ENOSYS; return -1; }\n"
        '  return ((int (*)(int, int, ...)) dlsym(RTLD_NEXT, "fcntl64"))(file, command, argument);\n}\n'
    )
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "no_locks.so", "no_locks.c"], cwd=tmp_path, check=True)
    environment = os.environ | {"LD_PRELOAD": str(tmp_path / "no_locks.so")}
    result = subprocess.run(
        [*COMMAND, *RUN_ARGUMENTS, *settings], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert "file locks" in line
