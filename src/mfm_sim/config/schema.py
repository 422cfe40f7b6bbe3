"""The type of a composed config. conf/config.yaml has the defaults and documents each key."""

from dataclasses import dataclass, field, fields
from typing import Any, Self

from mfm_sim.config.catalog import Settings
from mfm_sim.config.compose import GroupOverrides


@dataclass(frozen=True, kw_only=True)
class Config:
    """The settings at one point of a sweep. The defaults apply to stores and study kinds that lack a key."""

    name: str
    study: str
    out: str
    estimators: Any
    selectors: Any
    estimator: Settings
    selector: Settings
    plugin: Any
    r_max: int | None
    seed: int
    n_jobs: int
    backend: Settings
    share_work: bool
    retry_failed: bool
    dry_run: bool
    target_metric: str | None
    max_replications: int
    dgp: Settings = field(default_factory=dict)
    noise: Settings = field(default_factory=dict)
    metrics: Any = None
    test_level: float = 0.05
    center: str = "none"
    common_draws: bool = False
    variants: Settings = field(default_factory=dict)
    grid: Any = None
    replications: int = 0
    target_se: float | None = None
    time_limit: float | None = None
    recompute: list[str] = field(default_factory=list)
    verify: bool = True
    part: Any = None
    isolate: bool | str = "auto"
    leaderboard: str | None = None
    baseline: str | None = None
    best: Settings = field(default_factory=dict)
    artefacts: list[str] = field(default_factory=list)
    tables: Settings = field(default_factory=dict)
    figures: Settings = field(default_factory=dict)
    names: Settings = field(default_factory=dict)
    published: Settings = field(default_factory=dict)
    # Only the studies of observed data have these keys.
    data: Settings = field(default_factory=dict)
    validate: Settings = field(default_factory=dict)
    preprocess: Settings = field(default_factory=dict)
    rolling: Settings = field(default_factory=dict)
    n_factors: Any = None
    # Internal fields, which the user does not set.
    folder: str | None = None  # the directory of the experiment file
    chosen: dict[str, str] = field(default_factory=dict)  # the variant on each axis
    point: Settings = field(default_factory=dict)  # the settings from the sweep and the grid
    written: dict[str, GroupOverrides] = field(default_factory=dict)  # for `dgp`, `noise` and `backend`
    base: Settings = field(default_factory=dict)  # the composed experiment, before the grid and overrides
    pinned: Settings = field(default_factory=dict)  # the overrides from the command line or `run_study`
    answers: Settings = field(default_factory=dict)  # the result of each expression that calls a resolver
    keys: tuple[str, ...] = ()  # the composed keys, in order

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        field_names = {key.name for key in fields(cls)}
        field_values = {key: value for key, value in settings.items() if key in field_names}
        return cls(**field_values, keys=tuple(field_values))

    def to_settings(self) -> Settings:
        return {key: getattr(self, key) for key in self.keys}
