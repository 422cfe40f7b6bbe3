"""The data for a seed must never change. The checksum is a weighted sum, which tolerates rounding."""

import numpy as np
import pytest

import mfm_sim as m

RELEASED_CHECKSUMS = [
    (m.PaperModel, {"phi": 0.9, "psi": -0.4, "rho": 0.5}, -175.35488260436833),
    (m.WeakFactorModel, {}, 111.90065904412103),
    (m.ContaminatedModel, {"unit": "cell", "contamination": 0.3}, 7991.797691549825),
    (m.ContaminatedModel, {"unit": "observation", "contamination": 0.3}, 4144.328916312156),
    (m.HeteroskedasticModel, {"by": "series"}, 1635.982181003184),
    (m.HeteroskedasticModel, {"by": "row"}, 612.3291900094872),
    (m.HeteroskedasticModel, {"by": "column"}, 2562.991908108066),
    (m.LevelsModel, {}, 274.1019075401915),
    (m.GapsModel, {"pattern": "random"}, -295.4588376292272),
    (m.GapsModel, {"pattern": "blocks"}, 1131.0941504172538),
    (m.GapsModel, {"pattern": "ragged"}, 499.3512050455983),
    (m.EllipticalModel, {"row_cov": 0.3, "col_cov": -0.4, "factor_col_cov": 0.6}, 1174.2708743710627),
]


@pytest.mark.parametrize(("model_class", "settings", "expected"), RELEASED_CHECKSUMS)
def test_seed_reproduces_released_data(model_class, settings, expected):
    X = model_class(p=50, q=40, T=25, **settings).sample(np.random.default_rng(5), m.StudentT(3)).X
    assert np.nansum(X.ravel() * np.cos(np.arange(X.size))) == pytest.approx(expected, rel=1e-10)
