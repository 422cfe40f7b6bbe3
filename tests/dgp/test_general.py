"""Check each setting of `GeneralModel` against its specification."""

import tracemalloc
from dataclasses import asdict
from functools import reduce

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import mfm_sim as m
from mfm_sim.config.yaml_io import read_yaml
from mfm_sim.dgp.components.autoregression import apply_autoregression
from tests.samples import NOISES
from tests.studies import ROOT

AR5 = [0.7, 0.3, -0.4, 0.2, -0.1]
COMBINED_SETTINGS = {
    "loadings": "uniform",
    "strength": [1, 0.7],
    "factor_ar": AR5,
    "factor_mean": 1,
    "factor_innovations": "noise",
    "noise_ar": [0.5, 0.2],
    "noise_cov": 0.4,
    "noise_ranks": 2,
    "noise_factor_ar": -0.5,
    "noise_sparsity": 0.5,
    "scales_by": "cell",
    "shared_radius": True,
    "contamination": 0.1,
    "level_size": 2,
    "missing": 0.2,
    "missing_pattern": "blocks",
    "missing_tilt": 0.1,
    "missing_corner": 0.3,
    "break_at": 0.5,
}


def draw_sample(noise="gaussian", seed=0, **settings):
    settings = {"dims": [6, 5], "ranks": 2, "T": 40} | settings
    return m.GeneralModel(**settings).sample(np.random.default_rng(seed), NOISES[noise])


def flatten_periods(stack):
    return stack.reshape(len(stack), -1)


def compute_common_components(sample):
    return (flatten_periods(sample.factors) @ reduce(np.kron, sample.loadings).T).reshape(sample.X.shape)


def draw_noise(*noise, **settings):
    sample = draw_sample(*noise, **settings)
    return sample.X - compute_common_components(sample)


def test_config_matches_model_defaults():
    config = read_yaml(ROOT / "conf" / "dgp" / "general.yaml")
    assert config == asdict(m.GeneralModel()) | {"_target_": "mfm_sim.GeneralModel"}


@pytest.mark.parametrize(
    ("settings", "shape", "ranks"),
    [
        ({"q": 100, "q0": 2}, m.PaperModel(20, 100).shape, (3, 2)),
        ({"dims": [80]}, (240, 80), (3,)),
        ({"dims": [10, 10, 10]}, (30, 10, 10, 10), (3, 3, 3)),
        ({"q": 1, "T": 9}, (9, 20, 1), (3, 1)),
        ({"p": 2, "p0": 7, "dims": [4, 4], "ranks": [1, 2]}, (12, 4, 4), (1, 2)),
    ],
)
def test_shape_and_ranks(settings, shape, ranks):
    model = m.GeneralModel(**settings)
    assert (model.shape, model.n_factors, model.has_gaps) == (shape, ranks, False)


@pytest.mark.parametrize("dims", [[9], [9, 8], [7, 6, 5], [5, 3, 4, 2]])
def test_all_settings_combine(dims):
    sample = draw_sample("t3", dims=dims, **COMBINED_SETTINGS)
    assert sample.X.shape == (40, *dims)
    assert 0.1 < np.isnan(sample.X).mean() < 0.5
    assert isinstance(sample, m.Sample) == (len(dims) == 2)
    np.testing.assert_array_equal(sample.X, draw_sample("t3", dims=dims, **COMBINED_SETTINGS).X)
    noiseless = draw_sample("t3", dims=dims, **COMBINED_SETTINGS | {"noise_scale": 0, "level_size": 0})
    assert np.nanmax(np.abs(noiseless.X - compute_common_components(noiseless))) < 1e-9


def test_single_column_matches_vector():
    settings = {"factor_ar": AR5, "noise_ranks": 2, "noise_sparsity": 0.5, "missing_corner": 0.5}
    np.testing.assert_allclose(
        draw_sample(dims=[30, 1], **settings).X[:, :, 0], draw_sample(dims=[30], **settings).X
    )


def test_loading_distributions_and_strength():
    for distribution, expected in [("normal", stats.norm()), ("uniform", stats.uniform(-1, 2))]:
        assert (
            stats.kstest(
                draw_sample(dims=[2000], T=1, loadings=distribution).loadings[0].ravel(), expected.cdf
            )[1]
            > 0.01
        )
    R, C = draw_sample(loadings="orthonormal", strength=[[1, 0.5], 0.8]).loadings
    np.testing.assert_allclose(R.T @ R, np.diag([6, 6**0.5]), atol=1e-12)
    np.testing.assert_allclose(C.T @ C, 5**0.8 * np.eye(2), atol=1e-12)


def test_loadings_seed_fixes_only_loadings():
    first, second = (draw_sample(seed=seed, loadings_seed=0, break_at=9) for seed in (1, 2))
    np.testing.assert_array_equal(first.row_loadings, second.row_loadings)
    assert not np.allclose(first.factors, second.factors)
    assert not np.allclose(draw_sample(seed=1).row_loadings, draw_sample(seed=2).row_loadings)


def test_autoregression_starts_stationary():
    response = lfilter([1], [1, *-np.array(AR5)], np.eye(500)[0])
    covariances = np.correlate(response, response, "full")[499:511]
    root = apply_autoregression(np.eye(12), AR5)
    np.testing.assert_allclose(root @ root.T, toeplitz(covariances / covariances[0]), atol=1e-12)


@pytest.mark.parametrize(
    ("key", "draw_component"),
    [("factor_ar", lambda **keys: draw_sample(**keys).factors), ("noise_ar", draw_noise)],
)
def test_zero_start_matches_lfilter(key, draw_component):
    expected = lfilter([1], [1, *-np.array(AR5)], draw_component(), axis=0)
    np.testing.assert_allclose(
        draw_component(**{key: AR5}, ar_start="zero", ar_scaling="none"), expected, atol=1e-9
    )
    expected /= np.sqrt((expected**2).mean(axis=0))
    np.testing.assert_allclose(
        draw_component(**{key: AR5}, ar_start="zero", ar_scaling="sample"), expected, atol=1e-9
    )


def test_matrix_autoregression_transitions():
    sample = draw_sample(ranks=[3, 2], factor_root=0.8, ar_start="zero", ar_scaling="none")
    F, (A, B) = sample.factors, sample.extras["transitions"]
    assert np.abs(np.linalg.eigvals(np.kron(A, B))).max() == pytest.approx(0.8)
    np.testing.assert_allclose(F[1:] - A @ F[:-1] @ B.T, draw_sample(ranks=[3, 2]).factors[1:], atol=1e-12)
    np.testing.assert_allclose(
        np.cov(flatten_periods(draw_sample(T=4000, factor_root=0.6).factors).T), np.eye(4), atol=0.1
    )


def test_factor_mean_and_distribution():
    for innovations, expected in [("normal", stats.norm(2)), ("noise", stats.t(1, 2))]:
        factors = draw_sample("t1", T=500, factor_mean=2, factor_innovations=innovations).factors
        assert stats.kstest(factors.ravel(), expected.cdf)[1] > 0.01


@pytest.mark.parametrize(
    ("settings", "covariances"),
    [
        ({"noise_cov": [0.5, [1, 2], 0]}, [toeplitz([1, 0.5, 0.25]), np.diag([1, 2]), np.eye(2)]),
        ({"noise_rho": ["1/d", 0, 0.6]}, [toeplitz([1, 1 / 3, 1 / 3]), np.eye(2), toeplitz([1, 0.6])]),
    ],
)
def test_noise_covariance_per_mode(settings, covariances):
    noise = flatten_periods(draw_noise(dims=[3, 2, 2], T=20_000, noise_scale=3, **settings)) / 3
    np.testing.assert_allclose(np.cov(noise.T), reduce(np.kron, covariances), atol=0.07)


def test_noise_factor_component():
    factor_noise = draw_noise(T=2000, noise_ranks=[2, 1], noise_factor_ar=0.7) - draw_noise(T=2000)
    assert [np.linalg.matrix_rank(stack(factor_noise), 1e-8) for stack in (np.hstack, np.vstack)] == [2, 1]
    assert np.corrcoef(factor_noise[1:, 0, 0], factor_noise[:-1, 0, 0])[0, 1] == pytest.approx(0.7, abs=0.05)
    sparse = draw_noise(dims=[2000], noise_ranks=1, noise_sparsity=0.9) - draw_noise(dims=[2000])
    assert (np.abs(sparse[0]) < 1e-12).mean() == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(
    ("by", "varying_axes"), [("series", [1, 2]), ("row", [1]), ("column", [2]), ("cell", [0, 1, 2])]
)
def test_scales_by_selects_axes(by, varying_axes):
    scales = draw_noise(scales_by=by) / draw_noise()
    assert [axis for axis in range(3) if np.ptp(scales, axis).max() > 1e-6] == varying_axes


def test_noise_scale_distributions():
    cases = [({"scales_spread": 0.4}, stats.lognorm(0.4)), ({"scales_law": "half_normal"}, stats.halfnorm())]
    for settings, expected in cases:
        assert (
            stats.kstest((draw_noise(scales_by="cell", **settings) / draw_noise()).ravel(), expected.cdf)[1]
            > 0.01
        )


def test_shared_elliptical_radius():
    settings = {"T": 1000, "shared_radius": True, "factor_innovations": "noise"}
    radii = draw_noise("t3", **settings) / draw_noise(**settings)
    assert np.ptp(flatten_periods(radii), axis=1).max() < 1e-6
    assert stats.kstest(3 / radii[:, 0, 0] ** 2, stats.chi2(3).cdf)[1] > 0.01
    np.testing.assert_allclose(
        draw_sample("t3", **settings).factors / draw_sample(**settings).factors, radii[:, :2, :2]
    )
    with pytest.raises(m.InputError, match=r"dgp\.shared_radius"):
        draw_sample("stable", **settings)


@pytest.mark.parametrize("unit", ["cell", "observation"])
def test_outlier_size_and_fraction(unit):
    multipliers = (
        draw_noise(T=2000, contamination=0.2, outlier_size=7, outlier_unit=unit) / draw_noise(T=2000)
    ).round(4)
    assert set(np.unique(multipliers)) == {1, 7}
    assert (multipliers == 7).mean() == pytest.approx(0.2, abs=0.03)
    assert np.ptp(flatten_periods(multipliers), axis=1).any() == (unit == "cell")


def test_levels_projected_onto_loadings():
    sample = draw_sample(dims=[40, 30], level_size=3)
    levels = sample.X - draw_sample(dims=[40, 30]).X
    assert np.ptp(levels, axis=0).max() < 1e-9
    assert levels.std() == pytest.approx(3, rel=0.1)
    residual_levels = sample.X - compute_common_components(sample) - draw_noise(dims=[40, 30])
    np.testing.assert_allclose(sample.row_loadings.T @ residual_levels @ sample.col_loadings, 0, atol=1e-8)


@pytest.mark.parametrize(
    ("pattern", "transition_rate"), [("random", 0.41), ("blocks", 0.041), ("ragged", 1 / 39)]
)
def test_missingness_depends_on_loadings(pattern, transition_rate):
    sample = draw_sample(dims=[20, 10, 10], missing=0.35, missing_tilt=0.15, missing_pattern=pattern)
    missing_mask, positive = np.isnan(sample.X), sample.loadings[0][:, 0] >= 0
    assert [missing_mask[:, positive].mean(), missing_mask[:, ~positive].mean()] == pytest.approx(
        [0.2, 0.5], abs=0.03
    )
    assert np.diff(missing_mask, axis=0).mean() == pytest.approx(transition_rate, rel=0.15)


def test_missing_corner_mask():
    t, i, j = np.indices((40, 6, 5)) + 1
    np.testing.assert_array_equal(
        np.isnan(draw_sample(missing_corner=0.5).X), (t >= 20) & (i <= 3) & (j <= 2.5)
    )
    assert m.GeneralModel(missing_corner=0.5).has_gaps


@pytest.mark.parametrize("size", [0.3, 1])
@pytest.mark.parametrize(
    ("settings", "joint_ranks", "ranks_after"),
    [
        ({}, (4, 4), (2, 2)),
        ({"break_modes": 2}, (2, 4), (2, 2)),
        ({"break_ranks": [3, 1]}, (3, 2), (3, 1)),
        ({"break_ranks": [2, 4], "break_modes": [2]}, (2, 5), (2, 4)),
    ],
)
def test_break_ranks_and_loadings(settings, joint_ranks, ranks_after, size):
    sample = draw_sample(break_at=0.25, break_size=size, noise_scale=0, **settings)
    assert sample.extras["break_at"] == 10
    assert sample.factors.shape == (40, *joint_ranks)
    np.testing.assert_allclose(compute_common_components(sample), sample.X, atol=1e-9)
    for key, X in [("loadings_before", sample.X[:10]), ("loadings_after", sample.X[10:])]:
        R, C = sample.extras[key]
        np.testing.assert_allclose(R @ np.linalg.pinv(R) @ X @ C @ np.linalg.pinv(C), X, atol=1e-9)
    if size == 1:
        assert tuple(loadings.shape[1] for loadings in sample.extras["loadings_after"]) == ranks_after


def test_break_size_interpolates_loadings():
    np.testing.assert_array_equal(draw_sample(break_at=10, break_size=0, break_ranks=3).X, draw_sample().X)
    np.testing.assert_allclose(draw_sample(break_at=10, break_size=1e-9).X, draw_sample().X, atol=1e-6)
    extras = draw_sample(dims=[5000], T=2, break_at=1, break_size=0.6).extras
    before, after = extras["loadings_before"][0].ravel(), extras["loadings_after"][0].ravel()
    np.testing.assert_allclose(np.cov(before, after), [[1, 0.8], [0.8, 1]], atol=0.05)


def test_sampling_peak_memory_bounded():
    tracemalloc.start()
    X = draw_sample(dims=[20, 20, 20], T=100, **COMBINED_SETTINGS).X
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * X.nbytes


@pytest.mark.parametrize("key", asdict(m.GeneralModel()))
@pytest.mark.parametrize("value", ["nonsense", float("nan"), [[None]], {"a": 1}])
def test_every_key_validated(key, value):
    with pytest.raises(m.InputError, match=rf"dgp\.{key}\b"):
        m.GeneralModel(**{"break_at": 5, key: value})


@pytest.mark.parametrize(
    "settings",
    [
        {"dims": []},
        {"p0": 21},
        {"ranks": [2, 2, 2]},
        {"strength": [1, 0.5]},
        {"factor_ar": [0.7, 0.3]},
        {"noise_ar": [0.2, 0.5, 0.6]},
        {"factor_root": 0.5, "factor_ar": 0.5},
        {"ar_start": "zero"},
        {"noise_rho": 0.1, "noise_cov": 0.1},
        {"noise_sparsity": 0.5},
        {"scales_by": "column", "dims": [9]},
        {"scales_spread": 1, "scales_by": "row", "scales_law": "half_normal"},
        {"outlier_size": 5},
        {"missing_pattern": "blocks"},
        {"block_length": 3, "missing": 0.1},
        {"missing_tilt": 0.2, "missing": 0.1},
        {"break_at": 60},
        {"break_at": 0.001},
        {"break_size": 0.5},
        {"break_ranks": 3, "break_at": 5},
        {"break_modes": 2, "break_at": 5, "q": 1},
    ],
)
def test_invalid_settings_rejected(settings):
    with pytest.raises(m.InputError, match=rf"dgp\.{next(iter(settings))}\b"):
        m.GeneralModel(**settings)


@pytest.mark.parametrize("break_settings", [{}, {"break_at": 7}, {"break_at": 7, "break_size": 0}])
def test_signal_equals_noiseless_data(break_settings):
    settings = {"dims": [5, 4, 6], "level_size": 3} | break_settings
    np.testing.assert_allclose(
        draw_sample(**settings).extras["signal"], draw_sample(noise_scale=0, **settings).X, atol=1e-9
    )
