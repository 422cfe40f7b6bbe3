from dataclasses import replace

import numpy as np
import pytest

import mfm_sim as m
from mfm_sim.data.calendars import generate_future_times
from tests.samples import draw_persistent_sample

N_FACTORS = (2, 3)


def test_explosive_growth_limited():
    X = draw_persistent_sample(T=60).X + 1.1 ** np.arange(60)[:, None, None]
    assert m.forecast(m.PE((1, 1)), X, steps=2)[-1].mean() > 1.1 * X[-1].mean()
    assert m.forecast(m.PE((1, 1)), X, steps=50).max() < 2 * X.max()
    result = m.fit_series(X, method="pe", n_factors=(1, 1), forecast=50, plain_forecast=True)
    assert result.forecast["value"].max() < 2 * X.max()
    assert any("explosive" in finding for finding in result.findings)


def test_forecast_counts_skipped_periods():
    X = draw_persistent_sample(T=60).X + np.arange(60)[:, None, None]
    retained_indices = np.r_[:45, 56:60]
    series = replace(m.read_series(X[retained_indices]), times=tuple(map(str, 1950 + retained_indices)))
    errors = [
        np.abs(m.forecast(m.PE((1, 1)), data, order=1) - m.forecast(m.PE((1, 1)), X, order=1)).mean()
        for data in (series, series.values)
    ]
    assert errors[0] < errors[1] / 2


def test_scaling_and_transforms_inverted():
    growth = 0.01 * draw_persistent_sample(T=80).X + 0.02
    series = m.read_series(levels := 100 * np.exp(growth.cumsum(axis=0)))
    series = replace(series, times=tuple(map(str, range(1941, 2021))))
    result = m.fit_series(
        series,
        method="pe",
        n_factors=N_FACTORS,
        transform="logdiff",
        standardize=True,
        forecast=3,
        plain_forecast=True,
    )
    mean, sd = growth[1:].mean(axis=0), result.scaling["sd"].to_numpy().reshape(16, 14)
    expected = levels[-1] * np.exp(
        (m.forecast(m.PE(N_FACTORS), (growth[1:] - mean) / sd, 3) * sd + mean).cumsum(axis=0)
    )
    table = result.forecast
    np.testing.assert_allclose(table["value"], expected.ravel(), rtol=1e-6)
    assert list(table.index.unique("time")) == ["2021", "2022", "2023"]
    assert ((table["lower"] < table["value"]) & (table["value"] < table["upper"])).all()


def draw_random_walks(length=44, seed=0):
    return 50 + np.random.default_rng(seed).normal(0.3, 1, (length, 6, 5)).cumsum(axis=0)


def fit_with_forecast(X, **options):
    return m.fit_series(X, **{"method": "pe", "n_factors": (1, 1), "center": True, "forecast": 4} | options)


def compute_rmse(result, actual):
    return np.sqrt(((result.forecast["value"] - actual.ravel()) ** 2).mean())


def compute_coverage(result, actual):
    return ((result.forecast["lower"] < actual.ravel()) & (actual.ravel() < result.forecast["upper"])).mean()


def get_forecast_arrays(result):
    """Return the columns `value`, `lower` and `upper`, each with shape (steps, p, q)."""
    return result.forecast.to_numpy().T.reshape(3, -1, *result.series.shape[1:])


def test_combination_accuracy_and_coverage():
    errors, coverages = np.zeros(2), []
    for seed in range(4):
        X = draw_persistent_sample(seed, T=104).X
        combined, plain = (
            fit_with_forecast(X[:100], n_factors=N_FACTORS, plain_forecast=flag) for flag in (False, True)
        )
        errors += compute_rmse(combined, X[100:]), compute_rmse(plain, X[100:])
        coverages.append(compute_coverage(combined, X[100:]))
    assert errors[0] < 1.05 * errors[1]
    assert 0.9 < np.mean(coverages) < 0.99


@pytest.mark.parametrize("transform", [None, "logdiff"])
def test_trend_forecast_beats_last_value(transform):
    X = draw_random_walks()
    result = fit_with_forecast(X[:40], transform=transform)
    assert compute_rmse(result, X[40:]) < np.sqrt(((X[40:] - X[39]) ** 2).mean())
    assert compute_coverage(result, X[40:]) > 0.88


def test_summary_names_selected_forecaster():
    """The choice of forecaster changes neither the factors nor the loadings."""
    combined, plain = (
        fit_with_forecast(draw_random_walks()),
        fit_with_forecast(draw_random_walks(), plain_forecast=True),
    )
    assert "the factor model of differences" in str(combined)
    assert "earlier errors only covered" in str(combined)
    assert "Without --plain-forecast" in str(plain)
    assert combined.factors.equals(plain.factors)
    assert combined.row_loadings.equals(plain.row_loadings)


@pytest.mark.parametrize("flag", ["plain_forecast", "residual_ar"])
def test_flags_match_forecast_function(flag):
    X = draw_persistent_sample(T=40, psi=0.8).X
    expected = m.forecast(m.PE(N_FACTORS), X, 4, residual_ar=flag == "residual_ar")
    np.testing.assert_allclose(
        get_forecast_arrays(fit_with_forecast(X, n_factors=N_FACTORS, center=False, **{flag: True}))[0],
        expected,
    )
    with pytest.raises(m.InputError, match="--forecast STEPS"):
        m.fit_series(X, **{flag: True})


def test_reported_coverage_out_of_sample():
    X = np.random.default_rng(0).standard_normal((40, 6, 5))
    X[34:] *= 10.0 ** np.arange(1, 7)[:, None, None]
    assert fit_with_forecast(X, forecast=1).forecast_comparison.loc[1, "share inside its band"] < 0.8


def test_late_shock_forecast_bounded():
    X = draw_random_walks()
    X[-3:] += np.array([3, 12, 40])[:, None, None]
    assert get_forecast_arrays(fit_with_forecast(X, forecast=8))[0].max() < 2 * X.max()


def test_five_periods_give_bands():
    result = fit_with_forecast(draw_random_walks(5))
    value, lower, upper = get_forecast_arrays(result)
    assert (lower < value).all()
    assert (value < upper).all()
    assert "extrapolated" in result.alerts[-1]


def test_missing_and_constant_series():
    """Trailing missing values widen the band, and a constant series stays constant."""
    X = draw_random_walks()
    X[:, 0, 1], X[:, 1, 1], X[:, 2, 2] = X[:, 0, 0], 3, np.nan
    X[-6:, 0, 0] = np.nan
    result = fit_with_forecast(X, method="huber_pe")
    value, lower, upper = values = get_forecast_arrays(result)
    assert abs(value[0, 0, 0] - X[-7, 0, 0]) < 5
    assert (upper - lower)[0, 0, 0] > 2 * (upper - lower)[0, 0, 1]
    np.testing.assert_allclose(values[..., 1, 1], 3)
    assert np.isnan(values).sum() == values[..., 2, 2].size
    assert "No forecast for 3 / 3" in result.alerts[-1]


def test_unavailable_backtest_reported():
    X = draw_random_walks(8)
    X[3:] = np.nan
    result = fit_with_forecast(X, method="huber_pe")
    assert result.forecast_comparison.empty
    assert "could not be backtested" in str(result)
    assert np.isfinite(get_forecast_arrays(result)).all()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("2000 2005 2010", "2015 2020"),
        ("2023Q2 2023Q3", "2023Q4 2024Q1"),
        ("2023-10 2023-11", "2023-12 2024-01"),
        ("2023-11-30 2023-12-31", "2024-01-31 2024-02-29"),
        ("2023-01-01 2023-04-01", "2023-07-01 2023-10-01"),
        (
            "2024-01-03 2024-01-04 2024-01-05 2024-01-08 2024-01-09 2024-01-10 2024-01-11",
            "2024-01-12 2024-01-15",
        ),
        ("2024-01-01_22:00:00 2024-01-01_23:00:00", "2024-01-02_00:00:00 2024-01-02_01:00:00"),
        ("2020-W51 2020-W52", "2020-W53 2021-W01"),
        ("1999.5 1999.75", "2000 2000.25"),
        ("t8 t9", "t10 t11"),
        ("spring autumn", "autumn_+1 autumn_+2"),
    ],
)
def test_time_labels_continue(times, expected):
    times, expected = ([word.replace("_", " ") for word in text.split()] for text in (times, expected))
    assert generate_future_times(times, 2) == expected
