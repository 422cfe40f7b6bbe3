"""Each figure kind plots the values in the study's results."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from mfm_sim import run_study
from mfm_sim.reporting.render.figure import draw_boxplots
from mfm_sim.reporting.render.styles import SeriesStyle
from tests.studies import run_small_study

PHIS = [0, 0.3, 0.6]


def select_values(result, method, metric="mse", **settings):
    rows = result.replications
    for column, value in (settings | {"method": method, "metric": metric}).items():
        rows = rows[rows[column] == value]
    return rows["value"].to_numpy()


def get_line(axes, label):
    (line,) = (line for line in axes.lines if line.get_label() == label)
    return line


def get_band_limits(collection, x):
    heights = [height for position, height in collection.get_paths()[0].vertices if position == x]
    return min(heights), max(heights)


@pytest.fixture
def draw_figure(tmp_path, drawn_axes):
    def run_and_draw(name, **settings):
        result = run_small_study(
            **{"estimators": ["pe", "mpca_op"], "replications": 8} | settings, out=tmp_path
        )
        return result, drawn_axes[name]

    return run_and_draw


@pytest.mark.parametrize("figures", [{}, {"mse_by_phi": {"kind": "line", "metric": "mse", "x": "dgp.phi"}}])
def test_line_means_and_bands(draw_figure, figures):
    result, (axes,) = draw_figure("mse_by_phi", grid={"dgp.phi": PHIS[::-1]}, figures=figures)
    for method, band in zip(("pe", "mpca_op"), axes.collections, strict=True):
        samples = [select_values(result, method, phi=phi) for phi in PHIS]
        np.testing.assert_allclose(get_line(axes, method).get_xydata().T, [PHIS, np.mean(samples, axis=1)])
        for phi, values in zip(PHIS, samples, strict=True):
            assert get_band_limits(band, phi) == pytest.approx(
                values.mean() + stats.t.ppf(0.975, 7) * stats.sem(values) * np.array([-1, 1])
            )


def test_unswept_method_constant_line(draw_figure):
    result, (axes,) = draw_figure("mse_by_pe_max_iter", grid={"estimator.pe.max_iter": [1, 20, 90]})
    means = [select_values(result, f"pe(max_iter={max_iter})").mean() for max_iter in (1, 20, 90)]
    np.testing.assert_allclose(get_line(axes, "pe").get_xydata().T, [[1, 20, 90], means])
    np.testing.assert_allclose(get_line(axes, "mpca_op").get_ydata(), select_values(result, "mpca_op").mean())


@pytest.mark.parametrize("figures", [{}, {"mse": {"kind": "box", "metric": "mse"}}])
def test_boxes_span_quartiles(draw_figure, figures):
    result, panels = draw_figure("mse", grid={"noise": ["gaussian", "t3"]}, figures=figures)
    for axes, noise in zip(panels, ("gaussian", "t3"), strict=True):
        for box, tick in zip(axes.patches, axes.get_xticklabels(), strict=True):
            (left, low), (right, high) = box.get_bbox().get_points()
            assert (left + right) / 2 == pytest.approx(tick.get_position()[0])
            assert [low, high] == pytest.approx(
                np.percentile(select_values(result, tick.get_text(), noise=noise), [25, 75])
            )


def test_bars_show_proportions(draw_figure):
    result, (axes,) = draw_figure(
        "exact", estimators=[], selectors=["mer_f", "2d2_er"], dgp={"noise_scale": 0.7}
    )
    proportions = [select_values(result, name, "exact").mean() for name in ("mer_f", "2d2_er")]
    assert [bar.get_height() for bar in axes.patches] == proportions
    assert proportions[0] != proportions[1]


def test_qq_plot_normal_quantiles(draw_figure):
    result, (axes,) = draw_figure("f", figures={"f": {"kind": "qq", "metric": "mse", "standardize": True}})
    expected = (
        stats.norm.ppf((np.arange(8) + 0.5) / 8),
        np.sort(stats.zscore(select_values(result, "pe"), ddof=1)),
    )
    np.testing.assert_allclose(get_line(axes, "pe").get_xydata().T, expected)


def test_histogram_shows_density(draw_figure):
    result, (axes,) = draw_figure("f", figures={"f": {"kind": "histogram", "metric": "mse"}})
    heights, edges, _ = axes.patches[1].get_data()
    np.testing.assert_allclose(
        heights * np.diff(edges) * 8, np.histogram(select_values(result, "mpca_op"), edges)[0]
    )
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_rates_show_mean_squares(tmp_path, drawn_axes):
    settings = {"estimators": ["pe"], "selectors": [], "replications": 4, "artefacts": ["rates"], "n_jobs": 1}
    result = run_study(dgp={"q": 10, "T": 20}, grid={"dgp.p": [8, 12, 16]}, out=tmp_path, **settings)
    (axes,) = drawn_axes["rates_row_distance"]
    squares = [np.mean(select_values(result, "pe", "row_distance", p=p) ** 2) for p in (8, 12, 16)]
    np.testing.assert_allclose(get_line(axes, "pe").get_xydata().T, [[8, 12, 16], squares])


def test_leaderboard_ratios_to_best(draw_figure):
    result, (axes,) = draw_figure("leaderboard", leaderboard="mse")
    means = {
        tick.get_text(): select_values(result, tick.get_text()).mean() for tick in axes.get_xticklabels()
    }
    assert [text.get_text() for text in axes.texts] == [
        f"{mean / min(means.values()):.2f}" for mean in means.values()
    ]


def test_unreliable_band_marked(draw_figure):
    result, (axes,) = draw_figure("mse_by_df", estimators=["pe"], noise="t", grid={"noise.df": [3, 30]})
    assert get_line(axes, "band not to be trusted").get_xydata().tolist() == [
        [3, select_values(result, "pe", df=3).mean()]
    ]


def test_boxplot_matches_matplotlib():
    values = [np.random.default_rng(0).standard_t(2, 60)]
    actual_axes, reference_axes = Figure().subplots(2)
    draw_boxplots(actual_axes, values, SeriesStyle(0), [1], 0.5)
    reference_axes.boxplot(values, positions=[1], widths=0.5, patch_artist=True)
    points = [
        {height for line in axes.lines for height in line.get_ydata() if np.isfinite(height)}
        for axes in (actual_axes, reference_axes)
    ]
    assert points[0] == points[1]
    assert actual_axes.get_ylim() == reference_axes.get_ylim()
