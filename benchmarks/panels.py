"""Real panels with at least 10 periods, in their original units. docs/which-method.md lists the sources."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mfm_sim import read_series
from mfm_sim.data.preprocessing import filter_by_coverage
from mfm_sim.data.series import MatrixSeries


class _Panel(NamedTuple):
    relative_path: str
    read_options: dict[str, Any] | None = None
    min_coverage: float = 0


_PANELS = {
    "100 portfolios": _Panel("fama_french/100_Portfolios_10x10.CSV"),
    "25 portfolios": _Panel("panels/25_ME_OP_later.csv.gz"),
    "taxi trips": _Panel("panels/nyc_taxi_tensor.mat"),
    "air quality": _Panel("panels/PRSA_3sites_2013.zip"),
    "share prices": _Panel("panels/yfinance_multi.csv.gz"),
    "macrohistory": _Panel("panels/JSTdatasetR4.dta", min_coverage=0.8),
    "life expectancy": _Panel("panels/eurostat_demo_mlexpec.tsv.gz", {"where": "sex=T"}, 0.5),
    "environmental policy": _Panel("panels/oecd_stat_eps.csv.gz"),
    "GDP per head": _Panel("panels/eurostat_sdg_08_10.tsv.gz"),
    "Grunfeld": _Panel("panels/Grunfeld.rda"),
    "Gapminder": _Panel("panels/gapminder.tsv.gz"),
    "trade": _Panel("panels/fixest_trade.RData", {"aggregate": "sum"}),
}


def load_real_panels(data_directory: Path) -> Iterator[tuple[str, MatrixSeries]]:
    """Yield (name, series). `data_directory` must contain `fama_french/` and `panels/`."""
    for name, (relative_path, read_options, min_coverage) in _PANELS.items():
        yield (
            name,
            filter_by_coverage(
                read_series(data_directory / relative_path, **(read_options or {})), min_coverage
            ),
        )
