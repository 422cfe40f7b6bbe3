import json
from pathlib import Path

import pytest

from tests.studies import SMALL, count_computed_runs

pytestmark = pytest.mark.usefixtures("no_figures")
RUN_ARGS = ("run", *SMALL, "estimators=[pe]", "selectors=[]", "replications=2", "out=.")


@pytest.mark.parametrize("name", ["summary.csv", "provenance.json", "tables/estimators.tex"])
def test_user_file_never_overwritten(cli, name):
    Path("tables").mkdir()
    Path(name).write_text("user content")
    result = cli(*RUN_ARGS)
    assert result.code == 2
    assert name in result.err
    assert Path(name).read_text() == "user content"
    assert not Path("report.html").exists()
    assert not list(Path().rglob("*.part"))
    Path(name).unlink()
    assert count_computed_runs(cli(*RUN_ARGS)) == (0 if "/" in name else 2)


def test_edited_file_backed_up(cli):
    cli(*RUN_ARGS)
    Path("tables/estimators.tex").write_text("edited")
    assert "estimators.edited1.tex" in cli(*RUN_ARGS, "-m", "seed=0,1").err
    assert Path("tables/estimators.edited1.tex").read_text() == "edited"
    assert not Path("tables/estimators.md").exists()


def test_report_without_hashes_replaced(cli):
    cli(*RUN_ARGS)
    provenance = json.loads(Path("provenance.json").read_text())
    del provenance["sha256"]
    Path("provenance.json").write_text(json.dumps(provenance))
    original_summary = Path("summary.csv").read_text()
    assert cli(*RUN_ARGS, "seed=1").code == 0
    assert Path("summary.csv").read_text() != original_summary
    assert (
        Path("summary.edited1.csv").read_text() == original_summary
    )  # Without a hash, edits are undetectable.


def test_replay_overwrites_only_samples(cli):
    cli(*RUN_ARGS)
    replay_args = (
        "replay",
        ".",
        json.loads(Path("provenance.json").read_text())["scenarios"][0]["id"],
        "pe",
        0,
    )
    Path("user.npz").write_text("user content")
    exit_codes = [cli(*replay_args, "--save", name).code for name in ("new.npz", "new.npz", "user.npz")]
    assert exit_codes == [0, 0, 2]
    assert Path("user.npz").read_text() == "user content"
