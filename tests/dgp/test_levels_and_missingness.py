import numpy as np
import pytest

import mfm_sim as m
from tests.studies import get_metric_values, run_small_study


def draw_sample(model_class, **settings):
    return model_class(p=30, q=30, T=200, **settings).sample(np.random.default_rng(0), m.Gaussian())


def compute_residuals(sample):
    return sample.X - sample.row_loadings @ sample.factors @ sample.col_loadings.T


@pytest.mark.parametrize(("by", "spreads"), [("series", (0.7, 0.7)), ("row", (0.7, 0)), ("column", (0, 0.7))])
def test_noise_scale_spread(by, spreads):
    log_scales = np.log(compute_residuals(draw_sample(m.HeteroskedasticModel, by=by)).std(axis=0))
    assert (log_scales.std(axis=0).mean(), log_scales.std(axis=1).mean()) == pytest.approx(spreads, abs=0.2)


def test_series_level_spread():
    assert compute_residuals(draw_sample(m.LevelsModel, level_size=20)).mean(axis=0).std() == pytest.approx(
        20, rel=0.1
    )


@pytest.mark.parametrize(("pattern", "run_length"), [("random", 1.25), ("blocks", 12), ("ragged", 40)])
def test_missing_fraction_and_run_length(pattern, run_length):
    missing_mask = np.isnan(draw_sample(m.GapsModel, pattern=pattern).X)
    run_count = missing_mask[0].sum() + (missing_mask[1:] & ~missing_mask[:-1]).sum()
    assert (missing_mask.mean(), missing_mask.sum() / run_count) == pytest.approx((0.2, run_length), rel=0.1)


def test_mean_imputation_fallback():
    """A method that rejects missing values receives data imputed with the series means."""
    result = run_small_study(
        dgp={"name": "gaps", "noise_scale": 0.01}, estimators=["pe", "adaptive_pe"], replications=2
    )
    assert (get_metric_values(result, "adaptive_pe") < get_metric_values(result, "pe") / 3).all()
