"""Every public estimator, selector and function gives the same result for every container of the data."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mfm_sim as m

PUBLIC_OBJECTS = {name: getattr(m, name) for name in m.__all__}
ESTIMATORS = [name for name, value in PUBLIC_OBJECTS.items() if hasattr(value, "fit_transform")]
FUNCTIONS = [
    name
    for name, value in PUBLIC_OBJECTS.items()
    if inspect.isfunction(value) and next(iter(inspect.signature(value).parameters)) == "X"
]
ROWS, COLUMNS = [f"row {letter}" for letter in "abcdefg"], [f"column {letter}" for letter in "uvwxyz"]
PERIOD_COUNT = 36


def draw_data(rng, has_missing):
    X = m.GeneralModel(p=7, q=6, p0=2, q0=1, T=PERIOD_COUNT, factor_ar=0.7).sample(rng, m.Gaussian()).X
    return np.where(rng.random(X.shape) < 0.03 * has_missing, np.nan, X)


def make_data_array(X, rng):
    """Return a DataArray with a moved time axis and shuffled periods. Rows still precede columns."""
    dates = pd.date_range("2001-01-01", periods=len(X), freq="MS")
    times = [dates, dates.to_period("M"), dates.strftime("%b %Y"), np.arange(len(X))][rng.integers(4)]
    array = xr.DataArray(X, {"month": times, "site": ROWS, "gas": COLUMNS}, ["month", "site", "gas"])
    dimensions = ["site", "gas"]
    dimensions.insert(rng.integers(1, 3), "month")
    return array.isel(month=rng.permutation(len(X))).transpose(*dimensions)


def make_containers(X, rng):
    masked = np.ma.masked_array(np.nan_to_num(X, nan=-9999), np.isnan(X))
    frames = [pd.DataFrame(matrix, ROWS, COLUMNS) for matrix in X]
    frames[1:] = [frame.iloc[rng.permutation(7), rng.permutation(6)] for frame in frames[1:]]
    slices = [xr.DataArray(frame, dims=["site", "gas"]) for frame in frames]
    return {
        "masked array": masked,
        "list of masked arrays": list(masked),
        "list of DataFrames": frames,
        "list of nullable DataFrames": [frame.astype("Float64") for frame in frames],
        "list of transposed DataArrays": [slices[0], *(matrix.T for matrix in slices[1:])],
        "DataArray": make_data_array(X, rng),
        "MatrixSeries": m.MatrixSeries(masked, tuple(map(str, range(len(X)))), tuple(ROWS), tuple(COLUMNS)),
    }


def permute_axes_and_labels(X, rng):
    array = make_data_array(X, rng).isel(site=rng.permutation(7), gas=rng.permutation(6))
    return array.transpose(*sorted(array.dims))  # gas, month, site


def call_function(name, X):
    if name == "monitor":
        return m.monitor(X, 2, window=10).signal
    if name == "forecast":
        return m.forecast(m.PairwisePCA((2, 1)), X, 2)
    if name == "loading_intervals":
        return m.loading_intervals(m.PairwisePCA((2, 1)), X, n_draws=10, n_jobs=1).row_se
    if name == "fit_series":
        return m.fit_series(X, method="pairwise_pca", n_factors=(2, 1)).row_loadings.to_numpy()
    if name in ESTIMATORS:
        return PUBLIC_OBJECTS[name]((2, 1)).fit_transform(X)
    return np.concatenate(PUBLIC_OBJECTS[name](X, 3).ratios)


def get_result_or_error(name, X):
    with warnings.catch_warnings(action="ignore"):
        try:
            return call_function(name, X)
        except m.InputError:
            return None


@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("name", [*ESTIMATORS, *FUNCTIONS, "forecast", "loading_intervals", "fit_series"])
def test_container_equals_array(name, has_missing):
    rng = np.random.default_rng([has_missing, *name.encode()])
    X = draw_data(rng, has_missing)
    expected = get_result_or_error(name, X)
    assert has_missing or expected is not None
    for kind, container in make_containers(X, rng).items():
        actual = get_result_or_error(name, container)
        if expected is None or (name == "fit_series" and kind.startswith("list")):
            assert actual is None, kind
        else:
            assert_allclose(actual, expected, atol=1e-9, err_msg=kind)


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_fitted_model_aligns_dimensions(name):
    rng = np.random.default_rng(list(name.encode()))
    X = draw_data(rng, has_missing=False)
    model, permuted = (
        PUBLIC_OBJECTS[name]((2, 1)).fit(make_data_array(X, rng)),
        permute_axes_and_labels(X, rng),
    )
    assert_allclose(model.transform(permuted), model.transform(X))
    assert model.score(permuted) == model.score(X)
    expected = xr.DataArray(m.forecast(model, X), {"site": ROWS, "gas": COLUMNS}, ["step", "site", "gas"])
    expected = expected.sel(site=permuted["site"], gas=permuted["gas"]).transpose("step", "gas", "site")
    assert_allclose(m.forecast(model, permuted), expected)
    if hasattr(model, "partial_fit") and name == "AlphaPCA":
        assert_allclose(model.partial_fit(permuted).row_loadings_, m.AlphaPCA((2, 1)).fit(X).row_loadings_)


def test_vector_series_is_sorted():
    X = draw_data(np.random.default_rng(0), has_missing=False)[:, :, 0]
    frame = pd.DataFrame(X, pd.date_range("2001-01-01", periods=len(X)))
    assert_allclose(m.AutoCov((1,)).fit_transform(frame[::-1]), m.AutoCov((1,)).fit_transform(X))


@pytest.mark.parametrize(
    ("dimensions", "coordinates"),
    [
        (["year", "month", "site"], {}),
        (["sample", "station", "gas"], {"station": range(1001, 1008)}),
        (["time", "site", "gas"], {"time": [1, 0] * (PERIOD_COUNT // 2)}),
    ],
)
def test_ambiguous_time_axis_rejected(dimensions, coordinates):
    array = xr.DataArray(draw_data(np.random.default_rng(0), False), coordinates, dimensions)
    with pytest.raises(m.InputError, match=r"np\.asarray\(X\)"):
        m.PE((1, 1)).fit(array)


def test_period_labels_differ():
    frames = [pd.DataFrame(matrix, ROWS, COLUMNS) for matrix in draw_data(np.random.default_rng(0), False)]
    frames[9] = frames[9].rename(index=str.upper)
    with pytest.raises(m.InputError, match=r"X\[9\].*'ROW A'.*np\.asarray\(X\)"):
        m.PE((1, 1)).fit(frames)


def test_subspace_distance_matches_rows():
    loadings = pd.DataFrame(np.random.default_rng(0).normal(size=(7, 2)), ROWS)
    assert m.subspace_distance(loadings, loadings[::-1]) < 1e-7
    with pytest.raises(m.InputError, match="ROW A"):
        m.subspace_distance(loadings, loadings.rename(index=str.upper))


@pytest.mark.parametrize("model", [m.AlphaPCA((2, 1)), m.MPCA((2, 1), norm="operator")])
def test_partial_fit_rejects_new_ranks(model):
    X = draw_data(np.random.default_rng(0), has_missing=False)
    with pytest.raises(m.InputError, match="n_factors"):
        model.partial_fit(X).set_params(n_factors=(1, 1)).partial_fit(X)
