"""Text stays inside a figure, labels do not overlap, and the plotted values match the results."""

import random
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mfm_sim.reporting.render.figure import Plot, add_shared_legend, escape_mathtext, shorten_labels
from mfm_sim.reporting.render.figure_layout import FigureLayoutAdjuster
from tests.legibility import render_and_inspect
from tests.papers.test_fama_french import SHORT_PERIOD_ARGS, net_returns  # noqa: F401
from tests.samples import draw_paper_sample
from tests.studies import ROOT, run_small_study

TICKS = [
    [0, 0.9, 0.99, 0.999, 1],
    [1e12, 2e12, 3.5e15],
    [1000000.00001, 1000000.00002, 1000000.00003],
    [1, 2, 5],
    ["errors with heavy tails and serial dependence", "errors with heavy tails", "none", "cost in $"],
]
WORDS = ["alternating", "least_squares", "with", "a", "randomly chosen start", "W" * 24, "50%", "$"]
FORMULAS = [r"$\|\hat{R} - R\|_F^2$", r"$\frac{1}{T} \sum_t x_t$ of the rows", r"$\alpha$-PCA"]
SIZES = [None, None, [3.3, 2.4], [2, 1.5], [6.5, 2], [1, 1]]
# real_panels runs the validate experiment on data files that are not distributed.
SHIPPED_EXPERIMENTS = sorted({path.stem for path in ROOT.glob("experiments/*.yaml")} - {"real_panels"})
KEY_PREFIX = "estimator.noisy."


def noisy(X, n_factors, a=0, b=0, x=0):
    z = X[0, 0, 0] + a + b / 3 + len(str(x))
    return {"regular": z, "tiny": 1 + 1e-9 * z, "extreme": z * (1e12 if X[1, 1, 1] > 1 else 1)}


def generate_label(rng, tag):
    text = " ".join(rng.choices(WORDS, k=rng.choice([0, 1, 3, 7])))
    text = f"{text} <{tag}> {text}".strip()
    return {"text": text, "tex": f"{rng.choice(FORMULAS)} <{tag}>"} if rng.random() < 0.3 else text


def generate_layout(rng, kind, grid):
    keys = rng.sample(["a", "b"], 2)
    count = rng.choice([1, 2, 2])
    layout = {"kind": kind, "series": [KEY_PREFIX + key for key in keys[:count]], "size": rng.choice(SIZES)}
    layout["metrics"] = rng.sample(["regular", "tiny", "extreme"], 1 if count == 1 else rng.choice([1, 2]))
    layout["panels"] = [KEY_PREFIX + key for key in keys[count:]] + ["metric"]
    if len(grid[keys[-1]]) > 4 and count == 1:
        layout["where"] = {KEY_PREFIX + keys[-1]: grid[keys[-1]][:4]}
    if kind == "line" or (kind == "box" and rng.random() < 0.5):
        layout["x"] = KEY_PREFIX + "x"
    else:
        layout["where"] = layout.get("where", {}) | {KEY_PREFIX + "x": grid["x"][0]}
    if kind == "histogram":
        layout |= {"bins": rng.choice([None, 3, 30]), "normal": rng.choice([None, True, False])}
    elif kind != "qq" and rng.random() < 0.3:
        layout["log"] = "y"
    return layout | {"ylabel": generate_label(rng, "y") if rng.random() < 0.4 else None}


def assert_plotted_values(layout, figure, rows, ticks):
    """Assert that each series plots the `rows` identified by its label and its panel's title."""
    rows = rows[rows["metric"].isin(layout["metrics"])]
    for key, requested in layout.get("where", {}).items():
        rows = rows[rows[key.removeprefix(KEY_PREFIX)].isin(np.atleast_1d(requested))]
    row_count = 0

    def select_samples(*texts):
        nonlocal row_count
        matches = rows
        for key, value in re.findall(r"<([abm])(\w+)>", "".join(texts).replace("\n", "")):
            matches = (
                matches[matches["metric"] == value] if key == "m" else matches[matches[key] == int(value)]
            )
        row_count += len(matches)
        return [
            matches.loc[matches["x"] == x, "value"].to_numpy() for x in ticks if (matches["x"] == x).any()
        ]

    for axes in figure.axes:
        series = [artist for artist in axes.get_children() if artist.get_gid() == "series"]
        names = [artist.get_label() for artist in series] or [t.get_text() for t in axes.get_xticklabels()]
        samples = [select_samples(axes.get_title(), name) for name in names]
        if layout["kind"] == "box":
            boxes = [patch for patch in axes.patches if patch.get_gid() != "series"]
            drawn = [(box.get_y(), box.get_y() + box.get_height()) for box in boxes]
            quartiles = [
                np.percentile(values, [25, 75]) for series_samples in samples for values in series_samples
            ]
            np.testing.assert_allclose(drawn, quartiles, rtol=1e-12, atol=1e-15 * np.abs(quartiles).max())
            continue
        for artist, series_samples in zip(series, samples, strict=True):
            if layout["kind"] == "line":
                tick_positions = range(len(ticks)) if isinstance(ticks[0], str) else ticks
                np.testing.assert_allclose(
                    artist.get_xydata().T, [tick_positions, np.mean(series_samples, axis=1)], rtol=1e-12
                )
            elif layout["kind"] == "qq":
                normal = stats.norm.ppf((np.arange(len(series_samples[0])) + 0.5) / len(series_samples[0]))
                np.testing.assert_allclose(
                    artist.get_xydata().T, [normal, np.sort(series_samples[0])], rtol=1e-12
                )
            else:
                heights, edges, _ = artist.get_data()
                counts = np.histogram(series_samples[0], edges)[0]
                np.testing.assert_allclose(heights * np.diff(edges) * len(series_samples[0]), counts)
                assert layout["bins"] in (None, len(heights))
                assert counts.any()
    assert row_count == len(rows)


@pytest.fixture
def plots(monkeypatch):
    """Collect the `Plot` objects of reports without rendering them."""
    recorded_plots = []
    monkeypatch.setattr(Plot, "render", lambda plot: recorded_plots.append(plot) or {"png": b""})
    return recorded_plots


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_random_layouts_render_correctly(seed, plots, tmp_path, capsys):
    rng, ticks = random.Random(seed), TICKS[seed % len(TICKS)]
    counts = [(3, 2), (1, 1), (12, 1), (2, 2), (4, 3), (7, 1)][seed % 6]
    grid = {"a": [*range(counts[0])], "b": [*range(counts[1])], "x": ticks}
    names = {
        f"{KEY_PREFIX}{key}={value}": generate_label(rng, f"{key}{value}")
        for key in "ab"
        for value in grid[key]
    }
    names |= {metric: generate_label(rng, f"m{metric}") for metric in ("regular", "tiny", "extreme")}
    names[KEY_PREFIX + "x"] = generate_label(rng, "x")
    layouts = {kind: generate_layout(rng, kind, grid) for kind in ("line", "box", "qq", "histogram")}
    sweep_grid = {KEY_PREFIX + key: values for key, values in grid.items()}
    rows = run_small_study(
        estimators=[noisy], grid=sweep_grid, figures=layouts, names=names, replications=9, out=tmp_path
    ).replications
    for key, values in grid.items():  # Parse the parameters from the method label.
        texts = rows["method"].str.extract(rf"\b{key}=([^,)]*)")[0].fillna(str(values[0]))
        rows[key] = texts.str.strip("'\"") if isinstance(values[0], str) else texts.map(float)
    drawn = {plot.name: plot for plot in plots}
    for name, layout in layouts.items():
        capsys.readouterr()
        figure = render_and_inspect(replace(drawn[name], has_fixed_size=bool(layout["size"])))
        assert not figure.defects, layout
        has_grown = layout["size"] not in (None, [*figure.get_size_inches()])
        assert ("does not fit its `size`" in capsys.readouterr().err) == has_grown
        assert_plotted_values(layout, figure, rows, ticks)
        if name == "box" or isinstance(ticks[0], str):
            is_visible = [label in figure.shown for label in figure.axes[0].get_xticklabels()]
            count = len(ticks) if "x" in layout else len(figure.axes[0].patches)
            assert name not in ("line", "box") or sum(is_visible) == count


def draw_crowded_figure(figure):
    figure.set_size_inches(3.3, 2.4)
    axes = figure.subplots()
    for number in range(4):
        axes.plot([0, 1], [0, number], label=f"mean_test(periods={number}, side=rows)", gid="series")
    axes.set_xticks(TICKS[0], map(str, TICKS[0]))
    axes.set_title(r"A long title with the formula $a + b + c + d + e + f$ in the middle of it all")
    add_shared_legend(figure)


def test_figure_size_preserved(capsys):
    plot = Plot("a", "", draw_crowded_figure, has_fixed_size=True)
    figure = render_and_inspect(plot)
    assert not figure.defects
    assert [*figure.get_size_inches()] == [3.3, 2.4]
    assert not capsys.readouterr().err
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["0", "0.9", "1"]
    assert "\n" in figure.axes[0].get_title()
    assert "$a + b + c + d + e + f$" in figure.axes[0].get_title()


def test_overlap_check_detects_overlap(monkeypatch):
    plot = Plot("a", "", draw_crowded_figure, has_fixed_size=True)
    monkeypatch.setattr(FigureLayoutAdjuster, "needs_adjustment", lambda _: False)
    defects = " ".join(render_and_inspect(plot).defects)
    assert "leaves the figure" in defects
    assert "'0.99' overlaps '0.999'" in defects


def draw_twin_axes(figure):
    axes = figure.subplots()
    axes.bar(["a long name of a category " + letter for letter in "abcdefgh"], range(8))
    axes.twinx().plot([1e9, 2e9])
    axes.text(1, 1, "annotation")
    axes.text(1, 1, "second annotation")


CUSTOM_FIGURES = {
    "empty": lambda figure: None,
    "polar": lambda figure: figure.add_subplot(projection="polar").set_title("a long title " * 12),
    "3d": lambda figure: figure.add_subplot(projection="3d").plot([0, 1], [0, 1], [0, 1]),
    "colour bar": lambda figure: figure.colorbar(figure.subplots().imshow(np.eye(3)), label="a label " * 20),
    "manual axes": lambda figure: figure.add_axes((0.2, 0.2, 0.6, 0.6)).plot([0, 1]),
    "flat image": lambda figure: figure.subplots().imshow(np.ones((1, 40))),
    "dates": lambda figure: figure.subplots(1, 2)[0].plot(pd.date_range("2001", periods=9), range(9)),
    "twin axes": draw_twin_axes,
}


@pytest.mark.parametrize("name", CUSTOM_FIGURES)
def test_custom_figures_adjusted_silently(name, capsys, recwarn):
    figure = render_and_inspect(Plot("a", "", CUSTOM_FIGURES[name], dpi=72))
    assert not capsys.readouterr().err
    assert not recwarn.list
    assert [*figure.get_size_inches()] == [6.4, 4.8]
    assert name in ("3d", "flat image") or not figure.defects


def test_shortened_labels_stay_distinct():
    names = [f"{'a' * 40}{middle}{'z' * 40}" for middle in "12"] + ["$" + "b" * 80]
    assert shorten_labels(names)[:2] == names[:2]
    assert "…" in shorten_labels(names)[2]
    assert escape_mathtext(names[0]) != escape_mathtext(names[1])


@pytest.mark.parametrize(("drawn", "expected_legends"), [(["bd", "abcd"], ["abcd"]), (["", ""], [])])
def test_legend_preserves_series_order(drawn, expected_legends):
    """A figure without series gets no legend."""

    def draw_figure(figure):
        for axes, names in zip(figure.subplots(2), drawn, strict=True):
            for name in names:
                axes.plot([0, 1], label=name, gid="series")
        add_shared_legend(figure)

    legends = render_and_inspect(Plot("a", "", draw_figure, dpi=72)).legends
    assert ["".join(text.get_text() for text in legend.texts) for legend in legends] == expected_legends


def test_one_draw_per_format():
    """A figure that needs no adjustment is drawn once for each file format."""
    draw_events = []

    def draw_figure(figure):
        figure.subplots().plot([0, 1])
        figure.canvas.mpl_connect("draw_event", draw_events.append)

    assert len(Plot("a", "", draw_figure, dpi=72).render()) == len(draw_events) == 2


def write_panel(p, q, name):
    columns = [f"{name}{i}.{name}{j}" for i, j in np.ndindex(p, q)]
    dates = pd.period_range("2001-01-01", periods=40, freq="D", name="date")
    pd.DataFrame(draw_paper_sample(p=p, q=q, T=40).X.reshape(40, -1) + 50, dates, columns).to_csv("x.csv")


def assert_legible(plots):
    assert not {plot.name: defects for plot in plots if (defects := render_and_inspect(plot).defects)}


@pytest.mark.slow
@pytest.mark.usefixtures("net_returns")
@pytest.mark.parametrize("name", SHIPPED_EXPERIMENTS)
def test_shipped_figures_are_legible(name, cli, plots):
    write_panel(9, 8, "S")
    experiment_overrides = {"fama_french": SHORT_PERIOD_ARGS, "validate": ["data.file=x.csv"]}
    experiment_overrides |= dict.fromkeys(["rates", "tensor_benchmark", "cen_lam"], ("replications=2",))
    experiment_overrides["monitoring"] = ["replications=2", "dgp.p=40", "dgp.q=40", "hypothesis=HA1"]
    settings = experiment_overrides.get(name, ["replications=2", "dgp.p=20", "dgp.q=20"])
    result = cli("run", f"experiment={name}", *settings, "n_jobs=1", "out=o")
    assert result.code == 0, result.err
    assert_legible(plots)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "q", "name"), [(9, 8, "S"), (45, 6, "Gross domestic product at market prices ")]
)
def test_fit_figures_are_legible(p, q, name, cli, plots):
    write_panel(p, q, name)
    result = cli("fit", "x.csv", "--out", "o", "--cv", "--intervals", "--forecast", 3, "--method", "pe")
    assert result.code == 0, result.err
    assert_legible(plots)
