"""Aggregating the origins and the distinct warnings of a study's outcomes."""

from collections import Counter, defaultdict
from collections.abc import Mapping

import pandas as pd

from mfm_sim.storage.machine_info import Origin, format_machine_name, has_checksum_mismatch
from mfm_sim.storage.outcome import Outcome

_TIMING_HINT = "To measure them together, run the whole study on one machine with another `out`."


class ResultOrigins:
    def __init__(self, origins_by_id: dict[str, Origin]) -> None:
        self.origins_by_id, self._run_counts = origins_by_id, Counter[str]()
        self.cpu_dependent: dict[str, str] = {}
        """By user code whose results depend on the CPU: the two processor types on which they differ."""
        self.unpaired_replications: set[tuple[int, int]] = set()
        """The (scenario index, replication) pairs in which the methods received different data."""
        self._has_comparable_timings = True
        self._first_origins: dict[int, dict[int, tuple[str, float | None]]] = defaultdict(dict)

    def add_outcomes(self, scenario_index: int, outcomes: Mapping[int, Outcome]) -> None:
        """Count one method's outcomes."""
        first_origins = self._first_origins[scenario_index]
        for index, outcome in outcomes.items():
            self._run_counts[outcome.origin] += 1
            if outcome.machine_bound:
                self.cpu_dependent |= outcome.machine_bound
            if not outcome.error:
                origin, checksum = first_origins.setdefault(index, (outcome.origin, outcome.data_mark))
                self._has_comparable_timings &= origin == outcome.origin
                if origin != outcome.origin and has_checksum_mismatch(checksum, outcome.data_mark):
                    self.unpaired_replications.add((scenario_index, index))

    def get_data_checksums(self, scenario_index: int) -> dict[int, float | None]:
        """Return the checksum of the data in each replication in which a method succeeded."""
        return {index: checksum for index, (_, checksum) in self._first_origins[scenario_index].items()}

    @property
    def with_run_counts(self) -> list[Origin]:
        """Each origin with its number of method runs. Outcomes of earlier releases have no origin."""
        return [
            self.origins_by_id[key] | {"runs": count}
            for key, count in self._run_counts.items()
            if key in self.origins_by_id
        ]

    @property
    def run_counts_by_machine(self) -> Counter[str]:
        """The number of method runs on each processor type."""
        run_counts = Counter[str]()
        for origin in self.with_run_counts:
            run_counts[format_machine_name(origin)] += origin["runs"]
        return run_counts

    @property
    def timing_warning(self) -> str:
        """The warning for a table of timings, or an empty string."""
        if len(self.run_counts_by_machine) > 1:
            cpu_types = f"{len(self.run_counts_by_machine)} kinds of processor"
            return (
                f"The times were not measured together, but on {cpu_types}, so none is best. {_TIMING_HINT}"
            )
        if not self._has_comparable_timings:
            return f"The times were not measured together, but by different commands. {_TIMING_HINT}"
        return ""


MAX_DISTINCT_WARNINGS = 10  # per method or model
OTHER_WARNINGS_LABEL = "(other warnings)"


class WarningLog:
    def __init__(self) -> None:
        # source -> text -> (scenario index, replication) -> a method that ran there
        self._runs: dict[str, dict[str, dict[tuple[int, int], str]]] = defaultdict(dict)

    def add_outcomes(
        self, scenario_index: int, model: str, method: str, outcomes: Mapping[int, Outcome]
    ) -> None:
        for index, outcome in outcomes.items():
            if not outcome.warning and not outcome.model_warnings:
                continue
            for source, texts in ((method, outcome.warnings), (f"the model {model}", outcome.model_warnings)):
                for text in texts or ():
                    runs_by_text = self._runs[source]
                    key = (
                        text
                        if text in runs_by_text or len(runs_by_text) < MAX_DISTINCT_WARNINGS
                        else OTHER_WARNINGS_LABEL
                    )
                    runs_by_text.setdefault(key, {}).setdefault((scenario_index, index), method)

    def to_frame(self) -> pd.DataFrame:
        """Return one row per source and text, with its run count and its first run."""
        rows = []
        for source, texts in self._runs.items():
            for text, runs in texts.items():
                (scenario_index, replication), method = next(iter(runs.items()))
                rows.append((scenario_index, source, text, len(runs), replication, method))
        return pd.DataFrame(rows, columns=["scenario", "source", "warning", "runs", "replication", "method"])
