"""Figures and tables of swept settings."""

import numpy as np
import pytest

from mfm_sim import InputError, run_study

SETTINGS = {"dgp": {"p": 6, "q": 6}, "selectors": [], "n_jobs": 1, "verify": False, "replications": 6}
SWEEP = {"estimator.pe.max_iter": [1, 2, 3], "estimator.pe.tol": [0.001, 0.01]}


def get_grid_position(axes):
    return axes.get_subplotspec().rowspan.start, axes.get_subplotspec().colspan.start


def test_baseline_flat_in_every_panel(drawn_axes, tmp_path):
    figures = {"f": {"kind": "line", "metric": "mse", "x": "estimator.pe.max_iter"}}
    run_study(estimators=["pe", "mpca_f"], grid=SWEEP, figures=figures, out=tmp_path, **SETTINGS)
    assert [axes.get_title() for axes in drawn_axes["f"]] == ["tol = 0.001", "tol = 0.01"]
    for axes in drawn_axes["f"]:
        (line,) = (line for line in axes.lines if line.get_label() == "mpca_f")
        assert np.ptp(line.get_ydata()) == 0


def test_two_settings_get_heat_map(drawn_axes, tmp_path):
    result = run_study(estimators=["pe"], grid=SWEEP, out=tmp_path, **SETTINGS)
    (axes,) = drawn_axes["row_distance_of_pe"]
    assert (axes.get_ylabel(), axes.get_xlabel()) == ("tol", "max_iter")
    means = result.summary.query("metric == 'row_distance'").set_index(["pe.max_iter", "pe.tol"])["mean"]
    texts = {text.get_position(): text.get_text() for text in axes.texts}
    assert texts[2, 1] == f"{means[3, 0.01]:.4f}"
    assert len(texts) == 6


def test_panel_keys_make_rows_and_columns(drawn_axes, tmp_path):
    variants = {"k0": {"1": {"dgp.p0": 1}, "2": {"dgp.p0": 2}, "3": {"dgp.p0": 3}}}
    grid = [{"k0": ["1", "3"], "dgp.T": [8, 9]}, {"k0": ["2"], "dgp.T": [9]}]
    figures = {"f": {"metric": "mse", "panels": ["k0", "dgp.T"]}}
    run_study(estimators=["pe"], variants=variants, grid=grid, figures=figures, out=tmp_path, **SETTINGS)
    assert {axes.get_title(): get_grid_position(axes) for axes in drawn_axes["f"]} == {
        "k0 = 1, T = 8": (0, 0),
        "k0 = 1, T = 9": (0, 1),
        "k0 = 3, T = 8": (1, 0),
        "k0 = 3, T = 9": (1, 1),
        "k0 = 2, T = 9": (2, 1),
    }


def return_two_scales(X, n_factors, random_state=None):
    score = np.random.default_rng(random_state).normal()
    return {"score": score, "large": 1000 + score}


def test_histograms_have_own_ranges(drawn_axes, tmp_path):
    figures = {"f": {"kind": "histogram", "metrics": ["score", "large"]}}
    run_study(
        estimators=[return_two_scales], figures=figures, out=tmp_path, **SETTINGS | {"replications": 30}
    )
    score_axes, large_axes = drawn_axes["f"]
    assert score_axes.get_xlim()[1] < 10
    assert large_axes.get_xlim()[0] > 990


@pytest.mark.usefixtures("no_figures")
def test_caption_names_ratio(tmp_path):
    tables = {
        cell: {"metrics": ["mse"], "relative_to": "pe", "cell": cell} for cell in ("ratio_of_means", "mean")
    }
    run_study(estimators=["pe", "mpca_f"], tables=tables, out=tmp_path, **SETTINGS)
    assert "the ratio_of_means" not in (tmp_path / "report.html").read_text("utf-8")
    assert "mean of the ratios" in (tmp_path / "tables/mean.md").read_text("utf-8")
    assert "ratio of the means" in (tmp_path / "tables/ratio_of_means.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("layout", "key"),
    [
        ({"tables": {"t": {"metrics": ["mse"], "cell": "ratio_of_means"}}}, "relative_to"),
        ({"figures": {"f": {"metric": "mse", "statistic": "median"}}}, "statistic"),
    ],
)
def test_inapplicable_statistic_rejected(layout, key):
    with pytest.raises(InputError, match=key):
        run_study(**layout, **SETTINGS)
