"""A fit to observed data, as labelled tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mfm_sim.data.series import MatrixSeries
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators.rank_selection import Selection
from mfm_sim.fitting.base import Fit
from mfm_sim.fitting.diagnostics import ExplainedVariation
from mfm_sim.fitting.forecast_result import Forecast
from mfm_sim.fitting.summary import (
    ALERTS_TITLE,
    FINDINGS_TITLE,
    INPUT_TITLE,
    STEPS_TITLE,
    CaptionedTable,
    SummarySections,
    format_sections,
)
from mfm_sim.linalg.arrays import Array, flatten_periods
from mfm_sim.metrics.intervals import LoadingIntervals


@dataclass(frozen=True, eq=False)
class FitResult:
    """A fitted model. Each table, with its index, has the columns of the CSV file of its name.

    Attributes
    ----------
    row_loadings, col_loadings, factors, common_components : DataFrame
        R, C, the F_t and the fitted values.
    filled : DataFrame
        The data in the file's units with missing values imputed, laid out like `common_components`.
    levels, scaling : DataFrame
        Each series' fitted level; the means and standard deviations that were removed on request.
    explained_by_factor, explained_by_series : DataFrame
        Fractions of the variation around the series' means.
    row_intervals, col_intervals, forecast, forecast_comparison : DataFrame
        Empty unless requested.
    n_factors, converged, selection
        The numbers of factors, whether the fit converged, and the selector's result.
    explained_variation, hidden_error : float
        The explained fraction of the variation; the held-out error relative to that of the series' means.
    account, findings, alerts : list of str
        The log of the steps, the summary of the results, and the warnings.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, fit_series
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> result = fit_series(sample.X, method="pe", n_factors=(3, 3), forecast=2)
    >>> list(result.forecast.columns)
    ['value', 'lower', 'upper']
    """

    series: MatrixSeries
    method: str
    selection: Selection | None
    account: list[str]
    """The log of the input and of the processing steps."""
    findings: list[str]
    alerts: list[str]
    hidden_error: float | None
    _analysis: Fit
    _explained: ExplainedVariation
    _scaling: dict[str, Array]
    _undoes_scaling: bool  # true if the scaling was automatic, not requested
    _n_read: int  # the number of leading lines of `account` that describe the input
    _fill: Callable[[], MatrixSeries]
    intervals: LoadingIntervals | None = None
    _forecast: Forecast | None = None

    @property
    def n_factors(self) -> Ranks:
        return self._analysis.n_factors

    @property
    def converged(self) -> bool:
        return self._analysis.converged

    @property
    def explained(self) -> float:
        return self._explained.of_squares

    @property
    def explained_variation(self) -> float:
        return self._explained.of_variation

    @property
    def explains_little(self) -> bool:
        if self.hidden_error is None:
            return not self.explained_variation > 0.05
        return self.hidden_error > 0.99 or (self.hidden_error > 0.9 and not self.explained_variation > 0.05)

    @property
    def row_loadings(self) -> pd.DataFrame:
        return _make_loading_table("row", self._analysis.estimate.loadings[0], self.series.row_labels)

    @property
    def col_loadings(self) -> pd.DataFrame:
        return _make_loading_table("column", self._analysis.estimate.loadings[1], self.series.col_labels)

    @property
    def factors(self) -> pd.DataFrame:
        times = pd.Index(self.series.times, name="time")
        return pd.DataFrame(flatten_periods(self._analysis.estimate.factors), times, self._factor_names)

    @property
    def common_components(self) -> pd.DataFrame:
        mean, scale = self._restored_mean_and_scale
        values = self._analysis.compute_fitted_values() * scale + mean
        return pd.DataFrame({"value": values.ravel()}, self._make_entry_index(self.series.times), copy=False)

    @property
    def filled(self) -> pd.DataFrame:
        filled = self._fill()
        return pd.DataFrame({"value": filled.values.ravel()}, self._make_entry_index(filled.times))

    @property
    def scaling(self) -> pd.DataFrame:
        return (
            self._make_series_table(self._scaling)
            if self._scaling and not self._undoes_scaling
            else pd.DataFrame()
        )

    @property
    def levels(self) -> pd.DataFrame:
        """A fitted value is `level` plus `unit` times the entry of R F_t C'."""
        if self._analysis.level is None and not self._undoes_scaling:
            return pd.DataFrame()
        mean, scale = self._restored_mean_and_scale
        columns = {"level": mean + scale * self._analysis.offset, "unit": scale}
        if self._analysis.noise_scales is not None:
            columns["noise_scale"] = self._analysis.noise_scales * scale
        return self._make_series_table(columns)

    @property
    def explained_by_factor(self) -> pd.DataFrame:
        return pd.DataFrame(
            {"share": self._explained.by_factor.ravel()}, pd.Index(self._factor_names, name="factor")
        )

    @property
    def explained_by_series(self) -> pd.DataFrame:
        return self._make_series_table({"share": self._explained.by_series})

    @property
    def row_intervals(self) -> pd.DataFrame:
        return self._make_interval_table("row", self.row_loadings)

    @property
    def col_intervals(self) -> pd.DataFrame:
        return self._make_interval_table("col", self.col_loadings)

    @property
    def forecast(self) -> pd.DataFrame:
        if self._forecast is None:
            return pd.DataFrame()
        values = np.moveaxis(self._forecast.values, 1, -1).reshape(-1, 3)
        return pd.DataFrame(values, self._make_entry_index(self._forecast.times), ["value", "lower", "upper"])

    @property
    def forecast_comparison(self) -> pd.DataFrame:
        return pd.DataFrame() if self._forecast is None else self._forecast.comparison

    def _make_interval_table(self, mode: str, loadings: pd.DataFrame) -> pd.DataFrame:
        if self.intervals is None:
            return pd.DataFrame()
        index = pd.MultiIndex.from_product([loadings.index, loadings.columns.rename("factor")])
        columns = {
            name: getattr(self.intervals, f"{mode}_{name}").ravel() for name in ("lower", "upper", "se")
        }
        return pd.DataFrame({"loading": loadings.to_numpy().ravel()} | columns, index)

    @property
    def _factor_names(self) -> list[str]:
        return [f"F_{i + 1}_{j + 1}" for i, j in np.ndindex(self.n_factors)]

    @property
    def _restored_mean_and_scale(self) -> tuple[Array, Array]:
        if self._undoes_scaling:
            return self._scaling["mean"], self._scaling["sd"]
        return np.zeros(self.series.shape[1:]), np.ones(self.series.shape[1:])

    def _make_series_table(self, columns: dict[str, Array]) -> pd.DataFrame:
        labels = [self.series.row_labels, self.series.col_labels]
        index = pd.MultiIndex.from_product(labels, names=["row", "column"])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def _make_entry_index(self, times: Sequence[str]) -> pd.MultiIndex:
        labels = [times, self.series.row_labels, self.series.col_labels]
        return pd.MultiIndex.from_product(labels, names=["time", "row", "column"])

    @property
    def _summary_sections(self) -> SummarySections:
        sections: SummarySections = {
            INPUT_TITLE: [*self.account[: self._n_read]],
            STEPS_TITLE: [*self.account[self._n_read :]],
            FINDINGS_TITLE: [*self.findings[1:]] if self.explains_little else [*self.findings],
            ALERTS_TITLE: [*self.alerts],
        }
        if self._forecast and len(comparison := self._forecast.comparison):
            first_and_last = comparison.iloc[sorted({0, len(comparison) - 1})]
            table = first_and_last.rename(index="step {}".format).rename_axis(None).T
            sections[FINDINGS_TITLE].append(CaptionedTable(self._forecast.comparison_caption, table))
        return {title: items for title, items in sections.items() if items}

    def __repr__(self) -> str:
        if self.explains_little:  # the first finding is that warning, so print it at the top
            return f"{self.findings[0]}\n\n{format_sections(self._summary_sections)}"
        return format_sections(self._summary_sections)


def _make_loading_table(mode_name: str, loadings: Array, labels: Sequence[str]) -> pd.DataFrame:
    names = [f"factor_{index + 1}" for index in range(loadings.shape[1])]
    return pd.DataFrame(loadings, pd.Index(labels, name=mode_name), names)
