from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from tests.fixtures.user_code import pca
from tests.studies import ROOT

DATA_FILE = ROOT / "tests/fixtures/r_results" / "t3_shifted_data.csv"


@pytest.mark.usefixtures("no_figures")
def test_api_tables_match_cli(cli):
    result = m.fit_series(m.read_series(DATA_FILE), n_factors=(2, 3), standardize=True, varimax=True)
    assert not list(Path().iterdir())
    command_result = cli("fit", DATA_FILE, "--factors", 2, 3, "--standardize", "--varimax", "--out", "out")
    assert command_result.out.startswith(repr(result))
    for name in ("row_loadings", "col_loadings", "factors", "common_components", "scaling"):
        table, csv_table = getattr(result, name), pd.read_csv(f"out/{name}.csv")
        assert list(table.reset_index()) == list(csv_table)
        np.testing.assert_allclose(table, csv_table[table.columns], atol=1e-12)


def test_method_accepts_multiple_forms():
    """`method` accepts a name, an instance or a function."""
    methods = [{"method": "alpha_pca", "settings": {"alpha": 0}}, {"method": m.AlphaPCA()}, {"method": pca}]
    explained = [m.fit_series(DATA_FILE, n_factors=(2, 2), **method).explained for method in methods]
    assert explained == pytest.approx([explained[0]] * 3)
    assert 0 < explained[0] < 1
