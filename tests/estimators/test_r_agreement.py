from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import mfm_sim as m
from tests.samples import compute_max_distance, get_loadings

R_RESULTS_DIRECTORY = Path(__file__).parents[1] / "fixtures/r_results"
pytestmark = pytest.mark.parametrize("name", ["gaussian", "t3_shifted"])


def load_r_data(name):
    return m.read_series(R_RESULTS_DIRECTORY / f"{name}_data.csv")


def load_r_loadings(name, method):
    rows = pd.read_csv(R_RESULTS_DIRECTORY / f"{name}_loadings.csv").query("method == @method")
    return [
        mode_rows.pivot(index="index", columns="factor", values="loading")
        for _, mode_rows in rows.groupby("side", sort=False)
    ]


@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("alpha_pca_m1", m.AlphaPCA((3, 3), -1)),
        ("alpha_pca_0", m.AlphaPCA((3, 3), 0)),
        ("alpha_pca_1", m.AlphaPCA((3, 3), 1)),
        ("pe_one_step", m.PE((3, 3), max_iter=1)),
        ("mrts", m.MRTS((3, 3))),
    ],
)
def test_loadings_match_r_packages(name, method, model):
    assert (
        compute_max_distance(get_loadings(model.fit(load_r_data(name))), load_r_loadings(name, method)) < 1e-6
    )


def test_ihr_approximates_hdmfa(name):
    ihr_distance, pe_distance = (
        compute_max_distance(
            get_loadings(estimator_class((3, 3)).fit(load_r_data(name))), load_r_loadings(name, "ihr")
        )
        for estimator_class in (m.IHR, m.PE)
    )
    assert ihr_distance < pe_distance / 4


def test_ranks_match_r_packages(name):
    selectors = {
        "alpha_er_m1": partial(m.alpha_er, alpha=-1),
        "alpha_er_0": m.alpha_er,
        "iter_er_yu": m.iter_er_yu,
        "mker": m.mker,
    }
    expected = {
        row.method: (row.p0, row.q0)
        for row in pd.read_csv(R_RESULTS_DIRECTORY / f"{name}_ranks.csv").itertuples()
    }
    assert {
        method: selector(load_r_data(name), 6).n_factors for method, selector in selectors.items()
    } == expected
