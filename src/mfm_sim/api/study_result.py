"""The tables of a study, as `run_study` and `load_study` return them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any

import pandas as pd

from mfm_sim.api.replay import Samples
from mfm_sim.exceptions import InputError
from mfm_sim.papers.manifold_pca import compare_with_paper
from mfm_sim.planning.study import Scenario
from mfm_sim.reporting.study_report import build_published_comparison
from mfm_sim.results.changes import Changes
from mfm_sim.results.leaderboard import build_leaderboards
from mfm_sim.results.results import Results


@dataclass(frozen=True, repr=False)
class StudyResult:
    """The tables of a study. Each has the columns of the CSV file of its name.

    Attributes
    ----------
    summary, replications : DataFrame
        Each metric's mean and standard error, and its value in each replication.
    comparison : DataFrame
        The values of `published.file`, or else the paper's cells that the study covers, with our estimates.
    comparison_groups : DataFrame
        The joint test of all cells of each method and metric.
    diagnostics, failures : DataFrame
        Counts of runs that did not converge or failed, and each failure's cause.
    warnings : DataFrame
        Each distinct warning of a method or a model, with its count and one run that shows it.
    leaderboard, standings : DataFrame
        Each method against its best competitor in each scenario, and the totals with one row per method. Both
        are empty unless the study has a leaderboard.
    changes : DataFrame
        Each edited method against its version in the directory's previous study, for every metric.
    studies : DataFrame
        Every study in the output directory, with the numbers that `load_study` takes.

    Examples
    --------
    >>> from mfm_sim import run_study
    >>> settings = dict(noise="t3", estimators=["pe"], selectors=[], replications=3, n_jobs=1)
    >>> len(run_study(**settings).failures)
    0
    """

    summary: pd.DataFrame
    replications: pd.DataFrame
    comparison: pd.DataFrame
    diagnostics: pd.DataFrame
    failures: pd.DataFrame
    leaderboard: pd.DataFrame
    standings: pd.DataFrame
    studies: pd.DataFrame = field(default_factory=pd.DataFrame)
    comparison_groups: pd.DataFrame = field(default_factory=pd.DataFrame)
    warnings: pd.DataFrame = field(default_factory=pd.DataFrame)
    changes: pd.DataFrame = field(default_factory=pd.DataFrame)
    _samples = None  # Not a dataclass field, so that every field is a DataFrame.

    def sample(self, scenario: str, replication: int) -> Any:
        """Regenerate the data of one replication.

        Parameters
        ----------
        scenario : str
            A value of the column `scenario`.
        replication : int
            A value of the column `replication`.

        Returns
        -------
        Sample
            The data `X` with their ground truth and `extras`, as a metric receives them.
        """
        if self._samples is None:
            raise InputError("this result was made by an earlier release; get it again with load_study")
        return self._samples.draw_sample(scenario, replication)

    def __getattr__(self, name: str) -> pd.DataFrame:
        """Build a table on its first use. A table that an earlier release did not have is empty."""
        if name not in self.__dataclass_fields__:
            raise AttributeError(
                f"{type(self).__name__!r} object has no attribute {name!r}", name=name, obj=self
            )
        build_table = vars(self).get("_table_builders", {}).get(name, pd.DataFrame)
        return vars(self).setdefault(name, build_table())

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.__dataclass_fields__})

    def __getstate__(self) -> dict[str, Any]:
        return self._collect_tables() | {"_samples": self._samples}

    def _collect_tables(self) -> dict[str, pd.DataFrame]:
        return {table.name: getattr(self, table.name) for table in fields(self)}

    def __repr__(self) -> str:
        sizes = (f"{name}: {len(frame)} rows" for name, frame in self._collect_tables().items())
        return f"StudyResult({', '.join(sizes)})"


def build_study_result(
    results: Results, changes: Changes, studies: pd.DataFrame, planned_scenarios: Iterable[Scenario] = ()
) -> StudyResult:
    get_board = cache(lambda: build_leaderboards(results).get("leaderboard"))
    get_comparison = cache(lambda: build_published_comparison(results) or compare_with_paper(results))

    def build_leaderboard_table() -> pd.DataFrame:
        board = get_board()
        return results.expand_scenario_columns(board.comparisons) if board else pd.DataFrame()

    def get_standings() -> pd.DataFrame:
        board = get_board()
        return board.standings if board else pd.DataFrame()

    table_builders: dict[str, Callable[[], pd.DataFrame]] = {
        "summary": lambda: results.expand_scenarios_with_ids(results.summary),
        "replications": results.build_replications_table,
        "comparison": lambda: get_comparison().public_frame,
        "comparison_groups": lambda: get_comparison().groups,
        "diagnostics": lambda: results.expand_scenarios_with_ids(results.diagnostics),
        "failures": lambda: results.expand_scenario_columns(results.failures),
        "leaderboard": build_leaderboard_table,
        "standings": get_standings,
        "warnings": lambda: results.expand_scenario_columns(results.distinct_warnings),
        "changes": lambda: changes.to_frame(results),
    }
    result = object.__new__(StudyResult)  # without its tables
    samples = Samples(results.manifest, results.output_directory, planned_scenarios)
    vars(result).update(studies=studies, _samples=samples, _table_builders=table_builders)
    return result
