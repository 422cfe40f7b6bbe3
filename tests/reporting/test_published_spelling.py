"""Names in a published file are case-insensitive, and may be display labels."""

import pytest

from mfm_sim.reporting.layout.specs import parse_layouts
from mfm_sim.reporting.published.reader import resolve_line_names
from mfm_sim.results.scenarios import MethodInScenario
from tests.studies import run_small_study

RUNS = [
    MethodInScenario(0, method, method, "estimator", {"noise": noise}, (method, method))
    for method in ("pe", "mpca_f", "user", "User")
    for noise in ("gaussian", "t3")
]
NAMES = {"mpca_f": {"text": "MPCA-F", "tex": "MPCA$_F$"}, "t3": "t(3)", "user": "pe", "mse": "Error"}
TABLE = {"rows": ["method"], "metrics": ["mse"], "names": {"gaussian": "Normal"}}


@pytest.mark.parametrize(
    ("column", "input_name", "expected"),
    [
        ("method", "MPCA_F", "mpca_f"),
        ("method", "mpca-f", "mpca_f"),
        ("relative_to", "MPCA$_F$", "mpca_f"),
        ("method", "pe", "pe"),  # A method name takes precedence over a display label.
        ("method", "User", "User"),
        ("method", "USER", "USER"),  # Ambiguous: two methods match.
        ("method", "", ""),
        ("noise", "Gaussian", "gaussian"),
        ("noise", "T(3)", "t3"),
        ("noise", "normal", "gaussian"),
        ("noise", "t5", "t5"),
        ("noise", None, None),
        ("metric", "MSE", "mse"),
        ("metric", "error", "mse"),
        ("metric", "Row distance", "row_distance"),
    ],
)
def test_published_name_resolution(column, input_name, expected):
    line = {"method": "pe", "metric": "mse", "relative_to": "", "noise": "t3"} | {column: input_name}
    line["keys"] = {"noise": line.pop("noise")}
    layouts = parse_layouts({"names": NAMES, "tables": {"errors": TABLE}})
    (resolved,) = resolve_line_names([line], RUNS, [], ["mse", "row_distance"], layouts)
    assert (resolved | resolved["keys"])[column] == expected


@pytest.mark.usefixtures("no_figures")
def test_comparison_preserves_metric_case(tmp_path):
    (tmp_path / "custom.py").write_text(
        "def custom(X, n_factors):\n    return {'MSE': X.var(), 'Bias': X.mean()}\n"
    )
    lines = ["Gaussian,PE,Row distance", "GAUSSIAN,Proposed,MSE", "gaussian,CUSTOM,bias", "gaussian,PE,Error"]
    (tmp_path / "published.csv").write_text(
        "noise,method,metric,value\n" + "".join(f"{line},0.5\n" for line in lines)
    )
    result = run_small_study(
        estimators=["pe", f"{tmp_path / 'custom.py'}:custom"],
        names={"custom": "Proposed", "mse": "Error"},
        published={"file": str(tmp_path / "published.csv")},
    )
    assert list(result.comparison["metric"]) == ["row_distance", "MSE", "Bias", "mse"]
    assert list(result.comparison["n"]) == [4] * 4
