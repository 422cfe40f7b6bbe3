import numpy as np
import pytest

import mfm_sim as m


def draw_sample(seed=0, **settings):
    return m.GeneralModel(**{"p": 10, "q": 8, "T": 40} | settings).sample(
        np.random.default_rng(seed), m.Gaussian()
    )


def test_zero_ranks_give_pure_noise():
    X, R, F, C = draw_sample(p0=0, q0=0, factor_ar=0.5)
    assert (R.shape, F.shape, C.shape) == ((10, 0), (40, 0, 0), (8, 0))
    sample_with_factors = draw_sample(factor_ar=0.5)
    np.testing.assert_allclose(
        X,
        sample_with_factors.X
        - sample_with_factors.row_loadings @ sample_with_factors.factors @ sample_with_factors.col_loadings.T,
        atol=1e-12,
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"level_size": 2},
        {"factor_root": 0.5},
        {"dims": [4, 1, 3]},
        {"dims": [6]},
        {"loadings": "orthonormal"},
    ],
)
def test_zero_ranks_with_other_settings(settings):
    sample = draw_sample(ranks=0, missing=0.1, **settings)
    assert sample.factors.size == 0
    assert np.isfinite(sample.X).any()


def test_noise_rho_divided_by_dimension():
    assert np.array_equal(draw_sample(noise_rho="2/d").X, draw_sample(noise_rho=[0.2, 0.25]).X)
    assert np.array_equal(draw_sample(noise_rho=["0.5/d", 0]).X, draw_sample(noise_rho=[0.05, 0]).X)


@pytest.mark.parametrize(
    "settings",
    [
        {"break_share": 0.25},
        {"break_share": 0.1, "break_size": 0.5, "break_ranks": [4, 2], "break_modes": 1},
        {"break_loadings": "equal", "p": 5, "break_ranks": [4, 3], "break_modes": 1},
        {"break_share": 0.3, "break_ranks": [4, 3], "break_factor_ar": 0, "factor_ar": 0.5},
        {"ranks": 0, "break_ranks": [2, 1]},
        {"break_ranks": 0},
    ],
)
def test_break_truth_reconstructs_data(settings):
    X, R, F, C = sample = draw_sample(break_at=20, noise_scale=0, **settings)
    np.testing.assert_allclose(R @ F @ C.T, X, atol=1e-9)
    for periods, key in ((X[:20], "loadings_before"), (X[20:], "loadings_after")):
        rows = sample.extras[key][0]
        np.testing.assert_allclose(rows @ np.linalg.pinv(rows) @ periods, periods, atol=1e-9)


def test_break_changes_random_rows():
    changed_row_masks = set()
    for seed in range(3):
        extras = draw_sample(
            seed, break_at=20, break_share=0.25, break_modes=1, break_loadings="equal"
        ).extras
        (before, columns), (after, new_columns) = extras["loadings_before"], extras["loadings_after"]
        changed = (before != after).any(axis=1)
        assert changed.sum() == 3
        assert not np.ptp(after[changed], axis=1).any()
        assert np.array_equal(columns, new_columns)
        changed_row_masks.add(tuple(changed))
    assert len(changed_row_masks) == 3


def test_new_factor_rows_and_autoregression():
    sample = draw_sample(
        T=4000, break_at=1, break_share=0.3, break_ranks=[4, 3], factor_ar=0.8, break_factor_ar=0
    )
    assert np.count_nonzero(sample.extras["loadings_after"][0][:, 3]) == 3
    F = sample.factors[1:]
    lagged = (F[1:] * F[:-1]).mean(axis=(0, 2)) / (F**2).mean(axis=(0, 2))
    np.testing.assert_allclose(lagged, [0.8, 0.8, 0.8, 0], atol=0.04)


@pytest.mark.parametrize(
    ("settings", "pattern"),
    [
        ({"p0": 0}, r"p0.*\[0, 3\]"),
        ({"noise_rho": "8/d"}, "noise_rho.*8/d.*d = 8"),
        ({"noise_rho": "2/p"}, "noise_rho.*'2/p'"),
        ({"break_share": 0.5}, "dgp.break_share.*dgp.break_at"),
        ({"break_at": 5, "break_share": 0}, "dgp.break_share.*got 0"),
        ({"break_at": 5, "break_factor_ar": 0}, "dgp.break_factor_ar.*new factors"),
        ({"break_at": 5, "break_ranks": 4, "break_loadings": "equal"}, "dgp.break_loadings.*dgp.break_modes"),
        ({"break_at": 5, "ranks": 0}, "dgp.break_modes.*dgp.break_ranks"),
    ],
)
def test_invalid_settings_rejected(settings, pattern):
    with pytest.raises(m.InputError, match=pattern):
        draw_sample(**settings)
