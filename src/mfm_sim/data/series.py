"""A matrix time series with its labels and a record of how it was read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray

from mfm_sim.data.containers import fill_masked_entries


@dataclass(frozen=True, eq=False)
class MatrixSeries:
    """Observations of a p x q matrix, oldest first. Estimators accept it in place of an array.

    Attributes
    ----------
    values : ndarray
        Of shape (T, p, q); NaN marks a missing value.
    times : tuple of str
        "1964", "1964Q1", "1964-01", "1964-01-31" or "1964-01-31 09:30:00"; the file's own labels, or "1"
        to "T", where it has no dates.
    row_labels, col_labels : tuple of str
        The names of the rows and of the columns.
    source, table : str
        The file's name, with the zip member if any; which of its tables was read, if it has several.
    notes : tuple of str
        Every decision that the reader made automatically.
    is_ordered : bool
        False if the time labels imply no order, and `time_order` gave none.

    Examples
    --------
    >>> import pandas as pd
    >>> from mfm_sim import read_series
    >>> table = pd.DataFrame({"year": [2001, 2001, 2002, 2002], "country": ["FR", "IT", "FR", "IT"]})
    >>> series = read_series(table.assign(gdp=[1.5, 1.2, 1.6, 1.3], cpi=[2.1, 2.7, 1.9, None]))
    >>> series.shape, series.n_missing
    ((2, 2, 2), 1)
    """

    values: NDArray[np.float64]
    times: tuple[str, ...]
    row_labels: tuple[str, ...]
    col_labels: tuple[str, ...]
    source: str = ""
    table: str = ""
    notes: tuple[str, ...] = ()
    is_ordered: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", fill_masked_entries(self.values))

    @property
    def shape(self) -> tuple[int, int, int]:
        n_times, p, q = self.values.shape
        return n_times, p, q

    @property
    def n_missing(self) -> int:
        return int(np.isnan(self.values).sum())

    def to_frame(self) -> pd.DataFrame:
        """Return a long table `time`, `row`, `column`, `value` with one record per entry, NaN if missing."""
        labels = [
            pd.CategoricalIndex(labels, labels, ordered=True)
            for labels in (self.times, self.row_labels, self.col_labels)
        ]
        keys = pd.MultiIndex.from_product(labels, names=["time", "row", "column"])
        return pd.DataFrame({"value": self.values.ravel()}, keys).reset_index()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)
