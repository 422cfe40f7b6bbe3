import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mfm_sim import InputError, load_study, run_study
from mfm_sim.reporting.published.reader import read_published_lines
from tests.studies import INVALID_INPUTS, SMALL, get_invalid_target, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
CSV_TEXT = "noise,dgp.phi,metric,value,sd\nt3,0.5,mse,0.020,0.25\nt3,,mse,120e-4,\n"


def parse_published_csv(directory, content):
    (directory / "n.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_published_lines(directory / "n.csv", ["noise", "dgp.phi"])[0]


@pytest.mark.parametrize(
    "content",
    [
        CSV_TEXT,
        "\ufeff" + CSV_TEXT.replace("\n", "\r\n").replace(",", " , ").replace("noise", "Noise"),
        CSV_TEXT.replace(",", ";").replace("0.", "0,").encode("utf-16"),
    ],
)
def test_csv_dialects_preserve_decimals(tmp_path, content):
    lines = [
        (line["keys"]["dgp.phi"], line["value"], line["decimals"], line["sd"])
        for line in parse_published_csv(tmp_path, content)
    ]
    assert lines == [(0.5, 0.02, 3, 0.25), (None, 0.012, 4, None)]


@pytest.mark.parametrize(
    ("old", "new", "pattern"),
    [
        ("dgp.phi", "phi", "line 1, column 2: .*'phi'"),
        ("value", "sd", "line 1, column 5: .* sd"),
        ("0.020", "<0.01", "line 2, column value .*'<0.01'"),
        ("120e-4", "0,12", "line 3 .*6 cells"),
        ("120e-4", '"0,12"', "'0,12'.*decimal mark"),
        ("0.020,0.25", '"1,234",', "line 2, column value .*'1,234'.*thousands"),
        ("mse,120e-4", "exact,95", "line 3, column value .*'95'.*exact.*proportion"),
        ("0.020,", "0.020 (0.1),", "line 2 .*sd.*brackets"),
    ],
)
def test_parse_error_reports_location(tmp_path, old, new, pattern):
    with pytest.raises(InputError, match=pattern):
        parse_published_csv(tmp_path, CSV_TEXT.replace(old, new))


def test_custom_published_file_comparison(cli):
    run_args = ("run", *SMALL, "estimators=[pe]", "selectors=[]", "replications=5", "n_jobs=1", "out=out")
    run_args += (
        "grid=[{noise:[gaussian]},{noise:[t3]}]",
        "published.file=n.csv",
        "published.replications=20",
    )
    Path("n.csv").write_text("metric,value\nmse,1\n")
    result = cli(*run_args)
    assert result.code == 2
    assert re.search(r"n\.csv: line 2 .*2 cells.*noise", result.err)
    assert not Path("out").exists()

    lines = ["1,,pe,row_distance,0", "1,3,pe,row_distance,9.00", "2,4,pe,mse,1", "2,3,mer_f,exact,1"]
    Path("n.csv").write_text("\n".join(["table,noise.df,method,metric,value", *lines]))
    out = cli(*run_args).out
    assert "0 of 2 comparable cells agree with n.csv, 1 differs, and 1 is inconclusive" in out
    assert "lines 4, 5" in Path("out/report.html").read_text("utf-8")
    Path("n.csv").unlink()
    assert "0 of 2 comparable" in cli("report", "out").out
    cells = load_study("out").comparison
    assert cells["verdict"].tolist() == ["agrees", "differs", "matches no cell", "matches no cell"]
    assert cells["conclusive"].tolist() == [False, True, False, False]
    assert len(pd.read_csv("out/comparison.csv")) == 4
    assert "<small>9</small>" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("0.012 (0.007),,", (0.012, 0.007, None)),
        ("59.5%,(3.5),", (0.595, 0.035, None)),
        ("59.5% (3.5),,1", (0.595, 0.035, 0.01)),
        ("2,--,0.1", (2, None, 0.1)),
    ],
)
def test_dispersion_notations_parsed(tmp_path, line, expected):
    (parsed,) = parse_published_csv(tmp_path, f"metric,value,sd,se\ncustom,{line}\n")
    assert (parsed["value"], parsed["sd"], parsed["se"]) == expected


def test_implausible_values_always_differ():
    cells = run_small_study(
        noise="t1", replications=30, published={"file": INVALID_INPUTS / "absurd.csv"}
    ).comparison
    assert cells[["verdict", "conclusive"]].to_numpy().tolist() == [["differs", False], ["differs", True]]


def test_custom_proportion_in_percent(cli):
    run_args = (
        "run",
        *SMALL,
        f"estimators=['{get_invalid_target('covers')}']",
        "selectors=[]",
        "replications=30",
        "n_jobs=1",
    )
    run_args += ("published.replications=200", "verify=false")
    assert "1 differs" in cli(*run_args, f"published.file={INVALID_INPUTS / 'percent.csv'}").out
    Path("n.csv").write_text("metric,value\ncovered,96.7\n")
    result = cli(*run_args, "published.file=n.csv")
    assert result.code == 2
    assert re.search(r"line 2, column value .*96\.7", result.err)
    assert "95%" in result.err
    Path("n.csv").write_text("metric,value\ncovered,96.7%\ncovered,--\ncovered,0.95\n")
    out = cli(*run_args, "published.file=n.csv").out
    assert "Computed 0" in out
    assert "0 differ" in out
    assert "not printed: line 3" in out
    assert "The counts include 1 repeat." in out


def test_alternative_statistics_compared(tmp_path):
    """Statistics from another seed agree, and differ when multiplied by 2.5."""
    settings = {"estimators": ["pe", "mpca_op"], "replications": 100}
    reference = run_small_study(**settings, seed=1)
    pe, mpca_op = get_metric_values(reference, "pe", "mse"), get_metric_values(reference, "mpca_op", "mse")
    expected = {
        "median,": np.median(mpca_op),
        "q25,": np.quantile(mpca_op, 0.25),
        "sd,": mpca_op.std(),
        "rmse,": np.sqrt(np.mean(mpca_op**2)),
        "mean,pe": np.mean(mpca_op / pe),
        ",pe": mpca_op.mean() / pe.mean(),
        "rmse,pe": np.sqrt(np.mean(mpca_op**2) / np.mean(pe**2)),
    }
    lines = [
        f"mpca_op,mse,{kind},{factor * value:.4f}" for factor in (1, 2.5) for kind, value in expected.items()
    ]
    (tmp_path / "n.csv").write_text("\n".join(["method,metric,statistic,relative_to,value", *lines]))
    cells = run_small_study(**settings, published={"file": tmp_path / "n.csv"}).comparison
    assert cells["verdict"].tolist() == ["agrees"] * 7 + ["differs"] * 7
    np.testing.assert_allclose(cells["ours"][:7], list(expected.values()), rtol=0.3)


@pytest.mark.parametrize(("factor", "expected_result"), [(1, "agrees"), (1.06, "differs")])
@pytest.mark.slow
def test_group_test_detects_bias(tmp_path, factor, expected_result):
    settings = {"estimators": ["alpha_pca"], "replications": 20, "grid": {"dgp.T": list(range(20, 60))}}
    settings |= {"selectors": [], "dgp": {"p": 10, "q": 10}, "n_jobs": 1}
    reference = run_study(**settings, seed=1).summary.query("metric == 'mse'")
    published_columns = {
        "dgp.T": reference["T"],
        "metric": "mse",
        "value": (factor * reference["mean"]).round(4),
    }
    pd.DataFrame(published_columns).to_csv(tmp_path / "n.csv", index=False)
    result = run_study(**settings, published={"file": tmp_path / "n.csv"})
    (group,) = result.comparison_groups.itertuples()
    assert (group.cells, group.verdict) == (40, expected_result)
    assert group.ratio == pytest.approx(1 / factor, abs=0.03)
    assert (result.comparison["verdict"] == "agrees").sum() >= 38
