"""A model fitted to labelled data aligns new data by label."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone

from mfm_sim import (
    MPCA,
    PE,
    AdaptivePE,
    AlphaPCA,
    InputError,
    MatrixSeries,
    forecast,
    loading_intervals,
    monitor,
    read_series,
)

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(4, 1)) @ RNG.normal(size=(30, 1, 1)) @ RNG.normal(size=(1, 3))
X += 0.1 * RNG.normal(size=X.shape)
ROWS, COLUMNS = np.array([*"ABCD"]), np.array(["gdp", "cpi", "jobs"])
ROW_ORDER, COLUMN_ORDER = [1, 2, 3, 0], [2, 0, 1]  # Neither is its own inverse.
PERMUTED_X = X[:, ROW_ORDER][:, :, COLUMN_ORDER]


def make_series(values=X, rows=ROWS, columns=COLUMNS):
    return MatrixSeries(values, tuple(map(str, range(len(values)))), tuple(rows), tuple(columns))


def make_frames(values=X, rows=ROWS, columns=COLUMNS):
    return [pd.DataFrame(matrix, rows, columns) for matrix in values]


def make_data_array(values=X, rows=ROWS, columns=COLUMNS):
    return xr.DataArray(values, {"row": rows, "column": columns}, ["time", "row", "column"])


def make_data_arrays(*arguments):
    return list(make_data_array(*arguments))


def make_permuted(make_container=make_series):
    return make_container(PERMUTED_X, ROWS[ROW_ORDER], COLUMNS[COLUMN_ORDER])


@pytest.mark.parametrize("make_new_data", [make_series, make_frames, make_data_array, make_data_arrays])
@pytest.mark.parametrize("make_training_data", [make_series, make_frames, make_data_array])
def test_labels_align_across_containers(make_training_data, make_new_data):
    model = PE((1, 1)).fit(make_training_data())
    assert model.axis_labels_ == [tuple(ROWS), tuple(COLUMNS)]
    assert_allclose(model.transform(make_permuted(make_new_data)), model.transform(X))
    assert model.score(make_permuted(make_new_data)) == model.score(X)


def test_vectors_and_tensors_aligned():
    table = pd.DataFrame(X[:, 0], columns=COLUMNS)
    model = PE((1,)).fit(table)
    assert_allclose(model.transform(table.iloc[:, COLUMN_ORDER]), model.transform(X[:, 0]))
    tensor = xr.DataArray(np.stack([X, X**2, -X], -1), {"c": [*"xyz"]}, ["time", "a", "b", "c"])
    model = PE((1, 1, 1)).fit(tensor)
    assert_allclose(model.transform(tensor.isel(c=COLUMN_ORDER)), model.transform(tensor.values))


@pytest.mark.parametrize("model", [AlphaPCA((1, 1)), MPCA((1, 1), norm="operator")])
@pytest.mark.parametrize("training_input", [X, make_series()], ids=["unlabelled", "labelled"])
def test_partial_fit_aligns_batches(model, training_input):
    incremental_model = (
        clone(model).partial_fit(training_input).partial_fit(make_series()).partial_fit(make_permuted())
    )
    batch_model = clone(model).fit(np.concatenate([X] * 3))
    assert_allclose(incremental_model.col_loadings_, batch_model.col_loadings_)


@pytest.mark.parametrize("estimator", [PE, AdaptivePE])
def test_forecast_follows_input_order(estimator):
    model = estimator((1, 1)).fit(make_series())
    assert_allclose(
        forecast(model, make_permuted(), 2), forecast(model, X, 2)[:, ROW_ORDER][:, :, COLUMN_ORDER]
    )


def test_intervals_follow_loading_order():
    model = PE((1, 1)).fit(make_series())
    intervals = [loading_intervals(model, data, n_draws=50, n_jobs=1) for data in (make_permuted(), X)]
    assert_allclose(intervals[0].col_loadings, model.col_loadings_)
    assert_allclose(intervals[0].col_lower, intervals[1].col_lower)


@pytest.mark.filterwarnings("ignore:.*(window|alarm)")
def test_monitor_aligns_data_arrays():
    mixed = make_data_arrays()[:15] + make_permuted(make_data_arrays)[15:]
    assert_allclose(
        monitor(mixed, 1, window=5, robust=False).signal, monitor(X, 1, window=5, robust=False).signal
    )


@pytest.mark.parametrize("method", [PE.transform, PE.score, forecast])
@pytest.mark.parametrize(
    ("training_input", "new_input", "pattern"),
    [
        (COLUMNS, ["cpi", "gdp", "rate"], "X: 'rate'.*fitted data: 'jobs'"),
        (["a", "a", "b"], ["a", "b", "a"], "repeated: 'a'"),
        (["1", "2", "3"], ["2", "3", "4"], "X: '4'"),
    ],
)
def test_different_labels_raise(method, training_input, new_input, pattern):
    model = PE((1, 1)).fit(make_series(columns=training_input))
    with pytest.raises(InputError, match=rf"columns of X.*{pattern}.*np\.asarray\(X\)"):
        method(model, make_series(columns=new_input))
    assert_allclose(method(model, np.asarray(make_series(columns=new_input))), method(model, X))


def test_missing_label_reported():
    with pytest.raises(InputError, match="fitted data: 'jobs'"):
        PE((1, 1)).fit(make_series()).transform(make_series(X[:, :, :2], columns=COLUMNS[:2]))


def test_uninformative_labels_align_positionally():
    """No warning is emitted: this module turns warnings into errors."""
    expected = PE((1, 1)).fit_transform(X)
    unlabelled = [X, read_series(X), make_frames(X, None, None), xr.DataArray(X)]
    for training_input in unlabelled:
        for new_input in [*unlabelled, make_series()]:
            assert_allclose(PE((1, 1)).fit(training_input).transform(new_input), expected)
            assert_allclose(PE((1, 1)).fit(new_input).transform(training_input), expected)
    duplicate_labelled = make_series(columns=["a", "a", "b"])
    assert_allclose(PE((1, 1)).fit_transform(duplicate_labelled), expected)


def test_permuted_numeric_labels_aligned():
    model = PE((1, 1)).fit(make_series(columns=["1", "2", "3"]))
    new_input = make_frames(X[:, :, COLUMN_ORDER], columns=[3.0, 1.0, 2.0])
    assert_allclose(model.transform(new_input), model.transform(X))


def test_absent_labels_align_positionally():
    """A refit to unlabelled data clears the labels, and a legacy pickle has none."""
    refitted, legacy_model = (
        PE((1, 1)).fit(make_series()).fit(X),
        pickle.loads(pickle.dumps(PE((1, 1)).fit(make_series()))),
    )
    assert_allclose(legacy_model.transform(make_permuted()), legacy_model.transform(X))
    del legacy_model.axis_labels_
    for model in (refitted, legacy_model):
        assert_allclose(model.transform(make_permuted()), model.transform(PERMUTED_X))
