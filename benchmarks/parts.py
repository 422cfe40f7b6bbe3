"""The paper's study as 200 shards (`part=`): load balance, and the cost of merging and reporting."""

import random
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

from benchmarks.growth import measure_run
from benchmarks.timing import Row, make_ratio_row
from mfm_sim.api.study import prepare_study
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.planning.resources import partition_study
from mfm_sim.planning.study import Shard, Study
from mfm_sim.runner.shards import get_shard_path
from mfm_sim.storage.outcome import Outcome
from mfm_sim.storage.provenance import build_manifest
from mfm_sim.storage.store import Store

_SHARD_COUNT, _MEASURED_REPLICATIONS = 200, 4

StudyOutcomes = list[list[list[Outcome]]]  # indexed by scenario, method and replication


def _prepare_paper_study(replications: int, output_directory: str) -> Study:
    overrides = {"experiment": ["paper"], "replications": [replications], "out": [output_directory]}
    return prepare_study(expand_configs(overrides, Catalog()), Catalog())


def _compute_cache_keys(study: Study) -> list[list[str]]:
    return [
        [study.scoring.compute_cache_key(plan.scenario, method) for method in plan.methods]
        for plan in study.scenario_plans
    ]


def _write_shards(study: Study, measured_outcomes: StudyOutcomes) -> None:
    """Fill the store of each shard with copies of `measured_outcomes`, with jitter in the error metrics."""
    manifest, cache_keys, rng = build_manifest(study), _compute_cache_keys(study), random.Random(0)

    def add_jitter(outcome: Outcome) -> Outcome:
        factor = rng.uniform(0.9, 1)
        metrics = {
            name: value if "rank" in name else value * factor for name, value in outcome.metrics.items()
        }
        return outcome._replace(metrics=metrics)

    for shard_number, replication_ranges in enumerate(partition_study(study.scenario_plans, _SHARD_COUNT), 1):
        path = get_shard_path(study, Shard(shard_number, _SHARD_COUNT))
        with Store(path.parent, create=True, name=path.name) as store:
            store.set_current_study(manifest)
            store.add_outcomes(
                (key, index, add_jitter(outcomes[index % _MEASURED_REPLICATIONS]))
                for scenario_keys, scenario_outcomes, indices in zip(
                    cache_keys, measured_outcomes, replication_ranges, strict=True
                )
                for key, outcomes in zip(scenario_keys, scenario_outcomes, strict=True)
                for index in indices
            )


def _measure_merge(replications: int, measured_outcomes: StudyOutcomes) -> tuple[float, float]:
    """Return the seconds and the peak MB of a run that only merges the shards and writes the report."""
    with tempfile.TemporaryDirectory() as output_directory:
        _write_shards(_prepare_paper_study(replications, output_directory), measured_outcomes)
        return measure_run(
            "experiment=paper", f"replications={replications}", output_directory=output_directory
        )


def measure_sharding(_rounds: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as output_directory:
        measure_run(
            "experiment=paper", f"replications={_MEASURED_REPLICATIONS}", output_directory=output_directory
        )
        with Store(Path(output_directory)) as store:
            measured_outcomes = [
                [list(store.load_outcomes(key).values()) for key in keys]
                for keys in _compute_cache_keys(
                    _prepare_paper_study(_MEASURED_REPLICATIONS, output_directory)
                )
            ]
    scenario_costs = [
        sum(mean(outcome.cost for outcome in outcomes) for outcomes in scenario_outcomes)
        for scenario_outcomes in measured_outcomes
    ]
    for replications in (100, 5000):
        shards = partition_study(_prepare_paper_study(replications, "unused").scenario_plans, _SHARD_COUNT)
        shard_costs = [
            sum(len(indices) * cost for indices, cost in zip(shard, scenario_costs, strict=True))
            for shard in shards
        ]
        yield make_ratio_row(
            f"the largest shard of {replications:,} replications",
            max(shard_costs),
            "the mean",
            mean(shard_costs),
            1.1,
        )
    small_seconds, small_megabytes = _measure_merge(278, measured_outcomes)
    large_seconds, large_megabytes = _measure_merge(2780, measured_outcomes)
    yield make_ratio_row(
        "merging and reporting 1,000,800 method runs", large_seconds, "100,080:", small_seconds, 12
    )
    yield make_ratio_row("memory for 1,000,800 method runs", large_megabytes, "limit", 1000, 1, "MB")
    yield make_ratio_row("memory for 100,080 method runs", small_megabytes, "limit", 1000, 1, "MB")
