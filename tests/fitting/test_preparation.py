from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mfm_sim import InputError, MatrixSeries, fit_series

PANEL_DIRECTORY = Path(__file__).parents[1] / "fixtures" / "panels"
GROWTH = np.random.default_rng(0).normal(0.05, 0.02, (30, 4, 3))
LEVELS = np.exp(GROWTH.cumsum(axis=0))


def fit_panel(values, **options):
    series = MatrixSeries(values, tuple(map(str, range(1990, 2020))), tuple("ABCD"), ("cpi", "gdp", "rate"))
    return fit_series(series, n_factors=(1, 1), **options)


def test_transforms_applied_and_reported():
    assert_allclose(fit_panel(LEVELS, transform="logdiff").series.values, GROWTH[1:])
    mixed = fit_panel(LEVELS, transform=["rate=none", "log", "gdp=diff"])
    expected = [np.log(LEVELS[1:, :, 0]), np.diff(LEVELS[:, :, 1], axis=0), LEVELS[1:, :, 2]]
    assert_allclose(mixed.series.values, np.stack(expected, axis=2))
    assert mixed.series.times[0] == "1991"
    assert "differences of gdp" in repr(mixed)
    assert "1990, is lost" in repr(mixed)


def test_log_of_nonpositive_rejected():
    values = LEVELS.copy()
    values[5, 1, 2] = 0
    with pytest.raises(InputError, match=r"log of B / rate.* 0 in 1995.*rate=diff"):
        fit_panel(values, transform="logdiff")
    assert fit_panel(values, transform={"": "logdiff", "rate": "diff"}).converged
    with pytest.raises(InputError, match="did you mean gdp"):
        fit_panel(values, transform="gpd=log")


def test_trends_suggest_transform():
    summary = repr(fit_panel(LEVELS))
    assert "trends" in summary
    assert "--transform logdiff" in summary
    assert "--transform diff" in repr(fit_panel(LEVELS - 2))
    assert "trends" not in repr(fit_panel(GROWTH)) + repr(fit_panel(LEVELS, transform="logdiff"))


def test_sparse_rows_and_columns_dropped():
    values = GROWTH.copy()
    values[:, 1], values[3:, :, 0] = np.nan, np.nan
    assert "Dropped 1 row with no values: B." in repr(fit_panel(values))
    result = fit_panel(values, min_coverage=0.8, method="pe")
    assert (result.series.row_labels, result.series.col_labels) == (("A", "C", "D"), ("gdp", "rate"))
    assert "1 column with under 80% of their values: cpi." in repr(result)


def test_empty_diagonal_depends_on_method():
    assert (
        fit_series(PANEL_DIRECTORY / "empty_diagonal.csv", standardize=True)
        .common_components.notna()
        .all(axis=None)
    )
    with pytest.raises(InputError, match=r"A / A, B / B, C / C.* pe .*--method"):
        fit_series(PANEL_DIRECTORY / "empty_diagonal.csv", method="pe", interpolate=True)


def test_constant_series_centered_and_reported():
    result = fit_series(PANEL_DIRECTORY / "constant_series.csv", standardize=True)
    assert "constant: A / tax." in repr(result)
    assert result.scaling.loc["A", "tax"].tolist() == [0, 1]


def test_mixed_units_standardized_by_default():
    result = fit_series(PANEL_DIRECTORY / "mixed_units.csv")
    assert result.explained > 0.5
    assert "--no-standardize" in repr(result)
    assert fit_series(PANEL_DIRECTORY / "mixed_units.csv", standardize=False).scaling.empty
    assert fit_series(PANEL_DIRECTORY / "mixed_units.csv", method="huber_pe").scaling.empty
