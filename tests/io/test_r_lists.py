"""Named R lists with one matrix for each country."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from mfm_sim import read_series

R_SCRIPT = """
make_matrix <- function(length, base) outer(seq_len(length), base, "+")
make_quarterly <- function(values, year) ts(values, start = c(year, 1), frequency = 4)
us <- make_matrix(12, c(y = 100, p = 200)); de <- make_matrix(16, c(r = 600, y = 400))
saveRDS(list(US = make_quarterly(us, 2001), DE = make_quarterly(de, 2000)), "series.rds")
saveRDS(list(US = us, DE = de), "undated.rds")
make_year_matrix <- function(year) year + rbind(US = c(y = 10, p = 20), DE = 1:2)
saveRDS(lapply(setNames(1:6, 2001:2006), make_year_matrix), "years.rds")
X <- array(rnorm(90), c(10, 3, 3)); truth <- list(R = diag(3), C = diag(3))
save(X, truth, file = "simulated.rda")
"""


@pytest.fixture(scope="module")
def data_directory(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    data_directory = tmp_path_factory.mktemp("lists")
    subprocess.run(["Rscript", "-e", R_SCRIPT], cwd=data_directory, check=True)
    return data_directory


def test_matrices_aligned_by_labels(data_directory):
    """Columns are matched by name, and periods by date."""
    series = read_series(data_directory / "series.rds")
    assert (series.times[4], series.row_labels, series.col_labels) == (
        "2001Q1",
        ("US", "DE"),
        ("y", "p", "r"),
    )
    np.testing.assert_array_equal(series.values[4], [[101, 201, np.nan], [405, np.nan, 605]])
    assert np.isnan(series.values[:4, 0]).all()


def test_list_indexed_by_period(data_directory):
    series = read_series(data_directory / "years.rds")
    assert series.times[-1] == "2006"
    assert series.values[-1].tolist() == [[16, 26], [7, 8]]


def test_incompatible_matrices_not_stacked(data_directory, get_read_error):
    assert "1 (US); 2 (DE)" in get_read_error(data_directory / "undated.rds")
    assert read_series(data_directory / "simulated.rda").shape == (10, 3, 3)


def test_list_beside_array_ambiguous(get_read_error):
    path = Path(__file__).parents[1] / "fixtures" / "exports" / "by_country_and_weights.rda"
    assert get_read_error(path).endswith("26 (weights); 27 (panel)")
