import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from mfm_sim.metrics.derived import compute_metric_columns
from mfm_sim.metrics.losses import (
    Estimate,
    compute_common_component_errors,
    compute_loading_errors,
    make_rank_metrics,
)
from tests.reference import estimators
from tests.samples import NOISES, draw_paper_sample, get_loadings


@pytest.mark.parametrize("angle", [1e-13, 1e-8, 0.3, np.pi / 2])
def test_distance_accurate_near_zero(angle):
    rotated = np.array([[1, 0], [0, np.cos(angle)], [0, np.sin(angle)]])
    assert m.subspace_distance(np.eye(3, 2), rotated) == pytest.approx(
        np.sin(angle) / np.sqrt(2), rel=1e-3, abs=0
    )


def test_distance_scaling_and_rank_deficiency():
    A = np.random.default_rng(0).standard_normal((9, 3))
    assert m.subspace_distance(A, A * [1e-150, 1, 1e150]) < 1e-14
    assert m.subspace_distance(A, A[:, [0, 1, 1]]) == pytest.approx(3**-0.5)
    for invalid_loadings in (A[:5], 0 * A, A * np.nan):
        with pytest.raises(m.InputError):
            m.subspace_distance(A, invalid_loadings)


@pytest.mark.parametrize("noise", NOISES)
def test_errors_match_dense_definitions(noise):
    truth = draw_paper_sample(noise)
    model = m.MPCA((3, 2)).fit(truth.X)
    R, C = get_loadings(model)
    mse, opmax = estimators.errors(truth.X, truth.row_loadings @ truth.factors @ truth.col_loadings.T, R, C)
    expected = {"mse": mse, "opmax": opmax, "mse_scaled": mse / 224**0.5, "opmax_scaled": opmax / 224**0.5}
    expected |= {
        "row_distance": estimators.distance(R, truth.row_loadings),
        "col_distance": estimators.distance(C, truth.col_loadings),
    }
    true_common, common = (
        truth.row_loadings @ truth.factors @ truth.col_loadings.T,
        R @ model.transform(truth.X) @ C.T,
    )
    missing_mask = np.random.default_rng(0).random(truth.X.shape) < 0.3
    for name, entry_mask in (
        ("all", missing_mask | True),
        ("observed", ~missing_mask),
        ("missing", missing_mask),
    ):
        expected[f"relative_mse_{name}"] = ((common - true_common)[entry_mask] ** 2).sum() / (
            true_common[entry_mask] ** 2
        ).sum()
    for mode, (actual, true) in enumerate(zip((R, C), truth.loadings, strict=True)):
        difference = actual @ np.linalg.pinv(actual) - true @ np.linalg.pinv(true)
        expected[f"spectral_distance_{mode + 1}"] = np.linalg.norm(difference, 2)
    incomplete_sample = truth._replace(X=np.where(missing_mask, np.nan, truth.X))
    actual = compute_common_component_errors(
        incomplete_sample, Estimate(R, model.transform(truth.X), C), has_gaps=True
    )
    assert actual | compute_loading_errors(truth.loadings, [R, C]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("pair", "outcome"), [((3, 2), "exact"), ((2, 2), "under"), ((5, 1), "under"), ((3, 3), "over")]
)
def test_rank_selection_outcomes(pair, outcome):
    columns = compute_metric_columns(pd.DataFrame([make_rank_metrics(pair)]), 0.05, (3, 2), ())
    actual = {name: value for name, (value,) in columns.items()}
    assert {name for name in ("exact", "under", "over") if actual[name]} == {outcome}
    assert [actual[f"{kind}_2"] for kind in ("under", "exact", "over")] == [
        pair[1] < 2,
        pair[1] == 2,
        pair[1] > 2,
    ]
