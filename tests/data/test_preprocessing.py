import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mfm_sim.data.preprocessing import (
    compute_mean_and_std,
    fill_forward,
    interpolate_missing,
    select_periods,
    standardize_series,
)
from mfm_sim.data.series import MatrixSeries
from mfm_sim.exceptions import InputError

NAN = np.nan
INCOMPLETE_VALUES = np.array([[NAN, 1, NAN, NAN, 7, NAN], [0, 2, 0, 2, 0, 2]]).T.reshape(6, 1, 2)
INCOMPLETE_VALUES.flags.writeable = False


def make_series(*times):
    return MatrixSeries(np.arange(float(len(times))).reshape(-1, 1, 1), times, ("r",), ("c",))


def test_interpolation_linear_with_constant_ends():
    assert_array_equal(
        interpolate_missing(INCOMPLETE_VALUES)[:, 0].T, [[1, 1, 3, 5, 7, 7], [0, 2, 0, 2, 0, 2]]
    )


def test_forward_fill_is_causal():
    assert_array_equal(fill_forward(INCOMPLETE_VALUES)[:, 0].T, [[NAN, 1, 1, 1, 7, 7], [0, 2, 0, 2, 0, 2]])


def test_moments_ignore_missing_values():
    assert_allclose(compute_mean_and_std(INCOMPLETE_VALUES), [[[4, 1]], [[3, 1]]])


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_standardization_scale_invariant(scale):
    assert_allclose(standardize_series(INCOMPLETE_VALUES * scale)[:, 0, 0], [NAN, -1, NAN, NAN, 1, NAN])


def test_constant_series_only_centered():
    """Rounding error in the standard deviation does not cause scaling."""
    assert_allclose(standardize_series(np.array([[[t, 0.1]] for t in range(3)]))[:, 0, 1], 0, atol=1e-15)


@pytest.mark.parametrize("preprocess", [interpolate_missing, standardize_series])
def test_empty_series_stays_empty(preprocess):
    assert_array_equal(preprocess(INCOMPLETE_VALUES * [1, NAN]), preprocess(INCOMPLETE_VALUES) * [1, NAN])


@pytest.mark.parametrize(
    ("times", "start", "end", "expected_indices"),
    [
        (("1963-12", "1964-01", "1964-12", "1965-01"), "1964", 1964, [1, 2]),
        (("1963-12-31", "1964-01-31 16:00:00", "1964-02-01"), None, "196401", [0, 1]),
        (("1963Q4", "1964Q1", "1964Q2"), "1964-01", None, [1, 2]),
        (("1963", "1964", "1965"), "1963-07", "1965-12", [1, 2]),
        (("1963", "1964", "1965"), "1964", "9999", [1, 2]),
        (("2020-W52", "2020-W53", "2021-W01"), None, "2020", [0, 1]),
        (("2020.1", "2020.2", "2020.10"), "2020.2", None, [1, 2]),
        (("8", "9", "10", "11"), "9", "10", [1, 2]),
    ],
)
def test_period_selection_inclusive(times, start, end, expected_indices):
    selected = select_periods(make_series(*times), start, end)
    assert selected.times == tuple(times[t] for t in expected_indices)
    assert_array_equal(selected.values.ravel(), expected_indices)


@pytest.mark.parametrize(("start", "expected"), [("1964-13", "start must be"), ("1970", "no period")])
def test_selection_error_reports_range(start, expected):
    with pytest.raises(InputError, match=f"{expected}.*from 1964-01 to 1964-02"):
        select_periods(make_series("1964-01", "1964-02"), start, None)


@pytest.mark.parametrize("bound", ["01/02/1964", "64-01", "1964.1", "1964Q5"])
def test_ambiguous_bound_rejected(bound):
    with pytest.raises(InputError, match=f"end must be .*{bound}"):
        select_periods(make_series("1964-01", "1964-02"), None, bound)
