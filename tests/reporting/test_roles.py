"""Any key can take any role in a figure, and linked keys are treated as one."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import yaml
from matplotlib.patches import StepPatch

from mfm_sim import InputError, run_study
from tests.studies import USER_PROJECTS, run_small_study

PERIODS_KEY, SIDE_KEY = "estimator.mean_test.periods", "estimator.mean_test.side"


@pytest.fixture
def run_project(tmp_path, monkeypatch, drawn_axes):
    """Return a function that runs an experiment in `USER_PROJECTS` with overrides."""
    monkeypatch.chdir(USER_PROJECTS)

    def run_project(name, **overrides):
        settings = yaml.safe_load((USER_PROJECTS / f"{name}.yaml").read_text()) | {
            "n_jobs": 1,
            "verify": False,
        }
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(settings | overrides, sort_keys=False))
        return run_study(str(tmp_path / "study.yaml"), out=tmp_path / "out")

    return run_project


def get_series(axes):
    return {artist.get_label(): artist for artist in axes.get_children() if artist.get_gid() == "series"}


def read_table(directory, name):
    lines = (directory / "out" / "tables" / f"{name}.md").read_text().splitlines()
    header, _, *rows = ([cell.strip(" *") for cell in line.split("|")[1:-1]] for line in lines if "|" in line)
    return header, rows


def read_captions(directory):
    return html.unescape(
        " ".join(re.findall("<figcaption>(.*)<", (directory / "out/report.html").read_text()))
    )


KEYS = ["estimator.by_rows.k", "estimator.by_periods.k"]
LINK_SETTINGS = {
    "joined_key": {},
    "interpolation": {
        "grid": {KEYS[0]: [1, 2, 3, 4, 5]},
        "estimator": {"by_periods": {"k": f"${{{KEYS[0]}}}"}},
    },
    "variants": {
        "variants": {"tuning": {f"k{k}": dict.fromkeys(KEYS, k) for k in range(1, 6)}},
        "grid": {"tuning": [f"k{k}" for k in range(1, 6)]},
    },
}


@pytest.mark.parametrize("link_type", LINK_SETTINGS)
def test_linked_parameters_share_axis(run_project, drawn_axes, tmp_path, link_type):
    summary = run_project("shared_tuning", replications=3, **LINK_SETTINGS[link_type]).summary.query(
        "metric == 'explained'"
    )
    (axes,) = drawn_axes["explained"]
    assert list(get_series(axes)) == ["by_rows", "by_periods"]
    for name, line in get_series(axes).items():
        means = summary.loc[summary["method"].str.startswith(name), "mean"]
        np.testing.assert_allclose(line.get_xydata().T, [[1, 2, 3, 4, 5], means])
    header, rows = read_table(tmp_path, "explained")
    assert header == ["k", "by_rows", "by_periods"]
    assert [row[0] for row in rows] == list("12345")
    assert all(all(row) for row in rows)


def test_crossed_parameters_not_linked(run_project, drawn_axes):
    run_project("shared_tuning", replications=2, grid={KEYS[0]: [1, 2], KEYS[1]: [1, 2]})
    (axes,) = drawn_axes["explained"]
    assert list(get_series(axes)) == ["by_rows", "by_periods(k=1)", "by_periods(k=2)"]
    assert len({line.get_marker() for line in get_series(axes).values()}) == 3


def test_axis_labels_linked_keys(tmp_path, drawn_axes):
    figures = {"f": {"kind": "line", "metric": "mse", "x": "dgp.phi"}}
    run_small_study(grid={"dgp.phi,dgp.psi": [[0.1, 0.5], [0.2, 0.7]]}, figures=figures, out=tmp_path)
    (axes,) = drawn_axes["f"]
    assert axes.get_xlabel() == "phi, psi"
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0.1, 0.5", "0.2, 0.7"]


def test_power_curves_and_table(run_project, drawn_axes, tmp_path):
    line = {"kind": "line", "x": "dgp.factor_mean"}
    tests, levels = ["rejects", "rejects_signs"], [0.01, 0.05, 0.1]
    figures = {
        "power": line | {"metric": "rejects", "series": PERIODS_KEY, "panels": [SIDE_KEY]},
        "rows_only": line | {"metric": "rejects", "where": {SIDE_KEY: "rows"}},
        "both": line | {"metrics": tests, "series": ["metric", PERIODS_KEY], "test_level": 0.3},
    }
    fields = {
        "metrics": tests,
        "test_level": levels,
        "rows": ["dgp.factor_mean", SIDE_KEY, PERIODS_KEY],
        "cell": "mean",
    }
    grid = {"dgp.factor_mean": [0, 1], PERIODS_KEY: [10, 20, 40], SIDE_KEY: ["rows", "columns"]}
    runs = run_project(
        "power", replications=8, grid=grid, figures=figures, tables={"size": fields}
    ).replications

    def compute_rejection_rate(test, level, mean, side, periods):
        label = f"mean_test(periods={periods}, side={side})"
        selected_runs = runs[(runs["method"] == label) & (runs["factor_mean"] == mean)]
        return (
            selected_runs.loc[selected_runs["metric"] == test.replace("rejects", "p_value"), "value"] <= level
        ).mean()

    for axes in [*drawn_axes["power"], *drawn_axes["rows_only"]]:
        assert list(get_series(axes)) == ["periods = 10", "periods = 20", "periods = 40"]
    assert [axes.get_title() for axes in drawn_axes["power"]] == ["side = rows", "side = columns"]
    lines = get_series(drawn_axes["both"][1])
    expected = [compute_rejection_rate("rejects_signs", 0.3, mean, "columns", 20) for mean in (0, 1)]
    assert list(lines["rejects_signs, periods = 20"].get_ydata()) == expected
    assert [
        len({get_style(line) for line in lines.values()}) for get_style in (_get_color, _get_line_style)
    ] == [2, 3]
    size_table = pd.read_csv(tmp_path / "out/tables/size.csv")
    assert len(size_table) == 12 * 6
    for row in size_table.to_dict("records"):
        row_key = row["factor_mean"], row["mean_test.side"], row["mean_test.periods"]
        assert row["mean"] == pytest.approx(
            compute_rejection_rate(row["metric"], row["test_level"], *row_key)
        )
    header, rows = read_table(tmp_path, "size")
    assert len(header) == 3 + 6
    expected = [compute_rejection_rate(test, level, 0, "rows", 10) for test in tests for level in levels]
    assert list(map(float, rows[0][3:])) == pytest.approx(expected, abs=1e-3)


def _get_color(line):
    return line.get_color()


def _get_line_style(line):
    return line.get_linestyle()


def test_custom_rejects_metric_preserved():
    def custom(X, k):
        return {"p_value_a": 0.5, "rejects_a": 7, "p_value_count": 3}

    means = run_small_study(estimators=[custom], leaderboard="rejects_a").summary.set_index("metric")["mean"]
    assert means["rejects_a"] == 7
    assert "rejects_count" not in means


def test_histogram_bins_visible_range(run_project, drawn_axes, tmp_path):
    figures = {
        "errors": {"kind": "histogram", "metric": "error", "series": "dgp.T", "bins": 9},
        "limited": {"kind": "histogram", "metric": "z", "limits": [-4, 4], "where": {"dgp.T": 20}},
        "outliers": {"kind": "histogram", "metric": "z", "where": {"dgp.T": 20}},
        "qq": {"kind": "qq", "metric": "z", "where": {"dgp.T": 20}},
    }
    z = run_project("histograms", figures=figures).replications.query("metric == 'z' and T == 20")["value"]
    (errors,), outlier_count = drawn_axes["errors"], (z > 100).sum()
    assert outlier_count
    assert not errors.lines
    assert list(get_series(errors)) == ["T = 20", "T = 40"]
    assert 0.0085 < min(errors.get_xlim()) < max(errors.get_xlim()) < 0.0115
    assert len(errors.patches[0].get_data().values) == 9
    for name in ("limited", "outliers"):
        ((steps,), (_,)) = drawn_axes[name][0].patches, drawn_axes[name][0].lines
        assert isinstance(steps, StepPatch)
        assert drawn_axes[name][0].figure.legends[0].texts[-1].get_text() == "N(0, 1)"
        heights, edges, _ = steps.get_data()
        assert np.abs(edges).max() < 10
        assert (heights > 0).sum() > 5
        assert heights @ np.diff(edges) == pytest.approx(z.between(edges[0], edges[-1]).mean())
    assert max(drawn_axes["qq"][0].get_ylim()) < 10
    assert read_captions(tmp_path).count(f"{outlier_count} of the 300 values lie outside") >= 2


def test_method_style_consistent(tmp_path, drawn_axes):
    line = {"kind": "line", "metric": "mse", "x": "dgp.phi"}
    figures = {"all": line, "subset": line | {"methods": ["2d2_pca"]}}
    run_small_study(estimators=["pe", "2d2_pca"], grid={"dgp.phi": [0, 0.5]}, figures=figures, out=tmp_path)
    first, second = (get_series(drawn_axes[name][0])["2d2_pca"] for name in figures)
    assert (first.get_color(), first.get_marker()) == (second.get_color(), second.get_marker())


def test_metric_panels_independent_axes(tmp_path, drawn_axes):
    run_small_study(figures={"f": {"metrics": ["mse", "row_distance"]}}, out=tmp_path)
    assert [axes.get_ylabel() for axes in drawn_axes["f"]] == ["mse", "row_distance"]
    assert drawn_axes["f"][0].get_ylim() != drawn_axes["f"][1].get_ylim()


@pytest.mark.parametrize(
    ("fields", "pattern"),
    [
        ({"metric": "mse", "metrics": ["mse"]}, r"figures\.f .*metric and metrics"),
        ({"metric": "mse", "series": "dgp.T", "panels": "dgp.T"}, r"dgp\.T .*series and panels"),
        ({"metric": "mse", "series": "T"}, r"'T'.*dgp\.T"),
        ({"metric": "mse", "bins": 3}, r"figures\.f\.bins .*histogram"),
        ({"metric": "mse", "test_level": [0.1, 5]}, "test_level"),
    ],
)
def test_invalid_figure_layout_rejected(fields, pattern):
    with pytest.raises(InputError, match=pattern):
        run_small_study(figures={"f": fields})


@pytest.mark.usefixtures("no_figures")
def test_tex_captions_and_bare_table(tmp_path):
    caption = {"text": "Errors, 5% & {n}", "tex": r"Errors $\sqrt{n}$ over {n} runs at $T={dgp.T}$"}
    fields = {"metrics": ["mse"], "caption": caption, "notes": ["a_b $", {"tex": r"$\alpha$"}]}
    run_small_study(tables={"full": fields, "bare": fields | {"bare": True}}, out=tmp_path)
    full_tex, bare_tex, text = (
        (tmp_path / "tables" / name).read_text() for name in ("full.tex", "bare.tex", "full.md")
    )
    assert r"\caption{Errors $\sqrt{n}$ over 4 runs at $T=20$}" in full_tex
    assert r"{a\_b \$}" in full_tex
    assert r"{$\alpha$}" in full_tex
    assert text.startswith(r"Errors, 5% \& 4")
    assert bare_tex.startswith(r"\begin{tabular}")
    assert bare_tex.endswith("\\end{tabular}\n")
    assert bare_tex.count("begin") == 1
