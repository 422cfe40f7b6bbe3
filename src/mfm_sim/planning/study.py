"""The data classes of a planned study."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from mfm_sim.config.schema import Config
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.isolation.dispatch import can_run_in_worker
from mfm_sim.metrics.registry import HELD_OUT_METRICS, list_default_metrics, list_requestable_metrics
from mfm_sim.plugins.component import TRUTH_NAMES, Component, Settings
from mfm_sim.plugins.fingerprint import DependencyHashes, find_library_versions, hash_dependencies, hash_parts
from mfm_sim.plugins.libraries import list_distributions


@dataclass(frozen=True)
class Replications:
    """The sampling unit of a simulation. Each replication is a new data set and one row of results."""

    scoring_module = "mfm_sim.runner.scoring"  # the module that draws a replication and scores a method on it
    noun = "replication"
    are_independent = True
    folds = None
    max_replications = None  # Any number of replications can be drawn.

    def get_row_indices(self, replication: int) -> range:
        return range(replication, replication + 1)

    def list_default_metrics(self, mode_counts: set[int]) -> dict[str, list[str]]:
        """Return the metrics that each role reports, for data with these numbers of modes."""
        return list_default_metrics(mode_counts)

    def list_optional_metrics(self, mode_counts: set[int]) -> dict[str, list[str]]:
        return list_requestable_metrics(max(mode_counts))


@dataclass(frozen=True)
class HoldoutPeriods:
    """The sampling unit of a validation. Each replication holds out one fold, with one row per period."""

    folds: Sequence[Sequence[int]]  # (start, stop) of each fold
    are_forecast: bool

    scoring_module = "mfm_sim.runner.holdout"
    noun = "fold"
    are_independent = False

    @property
    def max_replications(self) -> int:
        return len(self.folds)

    def get_row_indices(self, replication: int) -> range:
        return range(*self.folds[replication])

    def list_default_metrics(self, mode_counts: set[int]) -> dict[str, list[str]]:
        return {
            "estimator": [*HELD_OUT_METRICS["forecast" if self.are_forecast else "hidden"]],
            "selector": [],
        }

    def list_optional_metrics(self, mode_counts: set[int]) -> dict[str, list[str]]:
        return {"estimator": [], "selector": []}


SamplingUnit = Replications | HoldoutPeriods


Role = Literal["estimator", "selector"]

_REPLICATION_MODULE = "mfm_sim.runner.replication"


@dataclass(frozen=True)
class Scenario:
    """One data distribution, with the seed of its replications."""

    model: Component
    noise: Component
    seed: int
    shape: tuple[int, ...]
    n_factors: Ranks
    identity: str
    has_gaps: bool = False
    units: SamplingUnit = field(default_factory=Replications)
    tail_index: float = math.inf  # The noise has moments below this order.
    center: str = "none"  # Centring changes the methods' input, but not the draws.
    uses_noise: bool = True
    common_draws: bool = False
    assumed: tuple[int, ...] = ()  # the modes, from 0, whose entry in `n_factors` is only a placeholder

    @cached_property
    def id(self) -> str:
        centring = [] if self.center == "none" else [self.center]
        common = ["common"] if self.common_draws else []
        return hash_parts([self.identity, str(self.seed), *centring, *common])[:10]

    @cached_property
    def dependency_hashes(self) -> DependencyHashes:
        hashes = (
            hash_dependencies(frozenset([_REPLICATION_MODULE, self.units.scoring_module]))
            | self.model.dependency_hashes
            | self.noise.dependency_hashes
        )
        return hashes | {"the centring": self.center, "the common draws": str(self.common_draws)}

    @property
    def entry_count(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Method:
    role: Role
    component: Component
    label: str
    rank_selector: Component | None = None  # the selector that gives an estimator its factor numbers
    display_label: str = ""  # the label in tables and rankings, without scenario-determined settings
    linked_params: Settings = field(default_factory=dict)  # other methods' swept settings that co-vary

    @property
    def components(self) -> list[Component]:
        return [self.component, self.rank_selector] if self.rank_selector else [self.component]

    @property
    def is_oracle(self) -> bool:
        return any(name in TRUTH_NAMES for component in self.components for name in component.extras)

    @property
    def can_select_ranks(self) -> bool:
        """Whether the method may return factor numbers that it selected itself."""
        has_selector = isinstance(self.component.params.get("n_factors"), str)
        return self.role == "selector" or has_selector or not self.component.is_builtin

    @property
    def can_return_entries(self) -> bool:
        """Whether the method may return additional named values."""
        is_monitor = self.component.traits.sees_only_past
        return self.role == "estimator" and (is_monitor or not self.component.is_builtin)


@dataclass(frozen=True)
class Scoring:
    """The settings for running and scoring methods, other than the methods' own parameters."""

    metrics: tuple[Component, ...] = ()
    share_work: bool = True

    # The module that calls the metrics. It is imported by name, so it is hashed only if there are metrics.
    metrics_module = "mfm_sim.runner.metrics"

    def get_role_metrics(self, role: str) -> list[Component]:
        return [metric for metric in self.metrics if role in (metric.interface.applies_to or ["estimator"])]

    def hash_method_dependencies(self, method: Method) -> DependencyHashes:
        """Return the hashes of everything that a method's results depend on, except the scenario."""
        hashes, metrics = DependencyHashes(), self.get_role_metrics(method.role)
        if method.rank_selector:
            hashes |= method.rank_selector.dependency_hashes | {
                "the selector": method.rank_selector.fingerprint
            }
        for metric in metrics:
            hashes |= hash_dependencies(frozenset([self.metrics_module])) | metric.dependency_hashes
        # The method's own entries come last, since its selector or a metric may have the same name.
        hashes |= method.component.dependency_hashes
        return hashes | {
            "the method's settings": f"{method.role} {method.component.identity}",
            "the metrics": " ".join(f"{metric.name} {metric.fingerprint}" for metric in metrics),
            "share_work": str(self.share_work),
        }

    def compute_cache_key(self, scenario: Scenario, method: Method) -> str:
        """Return the key under which a method's results in a scenario are stored."""
        serialized_hashes = json.dumps(
            [scenario.dependency_hashes, self.hash_method_dependencies(method)], sort_keys=True
        )
        return hash_parts([scenario.identity, str(scenario.seed), serialized_hashes])[:32]


@dataclass
class ScenarioPlan:
    """A scenario with the methods that run on it."""

    scenario: Scenario
    replications: int
    methods: list[Method] = field(default_factory=list)
    variants: dict[str, str] = field(default_factory=dict)
    replication_range: range | None = None  # the replications to compute, if `part` is set

    @property
    def replication_indices(self) -> range:
        return range(self.replications) if self.replication_range is None else self.replication_range


@dataclass(frozen=True)
class PrecisionTarget:
    """Replicate until `metric` has standard error `se` for every method, or `limit` replications are done."""

    se: float
    metric: str
    limit: int


class Shard(NamedTuple):
    """One of `total` shards of a study. `number` starts at 1."""

    number: int
    total: int


@dataclass(frozen=True)
class Study:
    """The validated plan of everything that one command will compute."""

    config: Config
    scenario_plans: list[ScenarioPlan]
    scoring: Scoring
    target: PrecisionTarget | None
    metrics: dict[str, list[str]]
    """The names of the metrics that estimators and selectors each report."""
    shard: Shard | None = None
    presentation: Settings = field(default_factory=dict)
    """The validated layouts and published values, as stored in the manifest."""
    effective_settings: Settings = field(default_factory=dict)
    """The methods of the first point, with the settings that their code receives."""
    swept_keys: list[str] = field(default_factory=list)
    """The keys that the grid or the command line varies."""
    experiment_yaml: str | None = None
    """The whole study as the text of one experiment file, unless it holds a Python object."""
    warnings: list[str] = field(default_factory=list)
    """A message for each explicit setting that no component uses."""

    @property
    def components(self) -> list[Component]:
        components = [*self.scoring.metrics]
        for plan in self.scenario_plans:
            components += [
                plan.scenario.model,
                plan.scenario.noise,
                *(component for method in plan.methods for component in method.components),
            ]
        return components

    @cached_property
    def libraries(self) -> DependencyHashes:
        """The version of each library that mfm_sim uses to compute this study's results."""
        names = [_REPLICATION_MODULE, self.scenario_plans[0].scenario.units.scoring_module]
        names += [component.target.replace(":", ".") for component in self.components if component.is_builtin]
        return find_library_versions(frozenset(names))

    @cached_property
    def distributions(self) -> dict[str, str]:
        """The version of every installed distribution, from which an exported package's pins are taken."""
        return list_distributions()

    @cached_property
    def isolate(self) -> bool | str:
        """The setting `isolate`, with "auto" for false if no code could keep its state between calls."""
        can_keep_state = not self.config.time_limit and any(map(can_run_in_worker, self.components))
        return "auto" if self.config.isolate is False and not can_keep_state else self.config.isolate

    @property
    def output_directory(self) -> Path:
        return Path(self.config.out).expanduser()
