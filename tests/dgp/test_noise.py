import numpy as np
import pytest
from scipy import stats
from sstudentt import SST

import mfm_sim as m

DISTRIBUTIONS = [
    (m.Gaussian(), stats.norm.cdf),
    *((m.StudentT(df), stats.t(df).cdf) for df in (0.5, 1, 3, 1e6)),
    *(
        (m.Stable(*pair), stats.levy_stable(*pair).cdf)
        for pair in [(1.8, 0), (1.5, -0.7), (1, 0), (0.6, 1), (2, 0.5)]
    ),
    *((m.SkewedT(df, nu, sigma), SST(0, sigma, nu, df).p) for df, nu, sigma in [(3, 2, 3**0.5), (7, 0.5, 1)]),
]


@pytest.mark.parametrize(
    ("distribution", "cdf"), DISTRIBUTIONS, ids=[repr(distribution) for distribution, _ in DISTRIBUTIONS]
)
def test_quantiles_match_reference_cdf(distribution, cdf):
    draws = distribution.sample(np.random.default_rng(0), (200_000,))
    probabilities = np.array([0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])
    errors = (cdf(np.quantile(draws, probabilities)) - probabilities) / np.sqrt(
        probabilities * (1 - probabilities) / draws.size
    )
    assert np.abs(errors).max() < 4.5


def test_skewed_cauchy_matches_scipy():
    """Compare with SciPy's sampler, because its CDF is exactly 0 or 1 in the far tails."""
    draws = m.Stable(1, 0.6).sample(np.random.default_rng(0), (200_000,))
    assert stats.ks_2samp(draws, stats.levy_stable.rvs(1, 0.6, size=200_000, random_state=1)).pvalue > 0.001


@pytest.mark.parametrize("distribution", [m.StudentT(), m.Stable(), m.SkewedT()])
def test_sampling_uses_only_generator(distribution):
    global_state = np.random.get_state()[1].copy()
    first, second = (distribution.sample(np.random.default_rng(1), (3, 50, 70)) for _ in range(2))
    assert np.array_equal(first, second)
    assert len(np.unique(first)) == first.size
    assert np.array_equal(np.random.get_state()[1], global_state)
