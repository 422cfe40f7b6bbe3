"""Validation of a sweep's configs, and their merging into one study."""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

from mfm_sim._validation import (
    validate_boolean,
    validate_choice,
    validate_integer,
    validate_list,
    validate_number,
)
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.mappings import iter_leaves
from mfm_sim.config.schema import Config
from mfm_sim.config.serialize import build_experiment_settings, dump_yaml
from mfm_sim.exceptions import InputError, MultilineError
from mfm_sim.metrics.registry import (
    EXACT,
    REJECTS,
    ROW_DISTANCE,
    SECONDS,
    get_metric,
    list_rank_dependent_metrics,
    validate_optimum,
)
from mfm_sim.planning.dimensions import check_true_ranks_known
from mfm_sim.planning.independence import check_independent_noise
from mfm_sim.planning.labels import add_linked_params, label_methods
from mfm_sim.planning.observed_data import convert_validation_config
from mfm_sim.planning.probing import mark_unused_noise, probe_extras
from mfm_sim.planning.resolved_config import resolve_method_settings
from mfm_sim.planning.resolver import Resolver
from mfm_sim.planning.resources import check_study_memory, parse_shard, partition_study
from mfm_sim.planning.study import Method, PrecisionTarget, Role, ScenarioPlan, Scoring, Study
from mfm_sim.plugins.references import parse_boolean

INITIAL_TARGET_REPLICATIONS = 20
_STUDY_WIDE_KEYS = (
    *("study", "out", "n_jobs", "backend", "metrics", "share_work", "retry_failed", "dry_run", "target_se"),
    *("target_metric", "max_replications", "leaderboard", "time_limit", "recompute", "verify", "test_level"),
    *("tables", "figures", "names", "published", "best", "common_draws", "isolate", "part", "baseline"),
)


def validate_output_directory(out: object) -> str:
    if not isinstance(out, str | int | os.PathLike) or out == "":
        raise InputError(f"out must be the path of a directory, got {out!r}")
    return str(out)


def _validate_study_settings(configs: list[Config]) -> Config:
    """Validate the study-wide settings, and return the first config with their normalised values."""
    config = configs[0]
    for key in _STUDY_WIDE_KEYS:
        if any(getattr(other, key) != getattr(config, key) for other in configs):
            raise InputError(f"{key} must have one value for the whole sweep; set {key}=...")
    for key in ("share_work", "retry_failed", "dry_run", "verify", "common_draws"):
        validate_boolean(key, getattr(config, key))
    if config.time_limit is not None:
        validate_number("time_limit", config.time_limit, 0)
    validate_number("test_level", config.test_level, 0, 1)
    if isinstance(config.n_jobs, bool) or not isinstance(config.n_jobs, int) or config.n_jobs == 0:
        raise InputError(f"n_jobs must be a number of workers, or -1 for all cores, got {config.n_jobs!r}")
    if validate_choice("backend", config.backend.get("name"), ["local", "dask"]) == "dask":
        validate_number("backend.timeout", config.backend.get("timeout"), 0)
    artefacts = [str(name) for point in configs for name in validate_list("artefacts", point.artefacts)]
    recompute = [str(name) for name in validate_list("recompute", config.recompute)]
    best = {
        str(name): validate_optimum(f"best.{name}", goal)
        for name, goal in config.best.items()
        if goal is not None
    }
    out, isolate = validate_output_directory(config.out), parse_boolean(config.isolate)
    if not isinstance(isolate, bool) and isolate != "auto":
        raise InputError(f"isolate must be auto, true or false, got {config.isolate!r}")
    config = replace(config, isolate=isolate)
    return replace(config, out=out, best=best, recompute=recompute, artefacts=list(dict.fromkeys(artefacts)))


def _build_precision_target(config: Config, default_metric: str) -> PrecisionTarget | None:
    if config.target_se is None:
        return None
    return PrecisionTarget(
        validate_number("target_se", config.target_se, 0),
        str(config.target_metric or default_metric),
        validate_integer("max_replications", config.max_replications, 2),
    )


@contextlib.contextmanager
def _add_point_to_errors(config: Config, is_sweep: bool) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not is_sweep or not config.point or isinstance(error, MultilineError):
            raise
        point = " ".join(f"{key}={value}" for key, value in config.point.items())
        message = f"{str(error).rstrip('.')}. That is at {point}"
        if any(f"unknown key {key!r}" in message for key in config.point):
            message += (
                ". For a key that only some points take, list the parts of a grid, as in "
                '"grid=[{noise:[gaussian]},{noise:[t],noise.df:[3,5]}]"'
            )
        raise InputError(message) from error


def _build_scenario_plans(configs: list[Config], resolver: Resolver) -> list[ScenarioPlan]:
    plans: dict[tuple[object, ...], ScenarioPlan] = {}
    points: dict[tuple[object, ...], list[list[Method]]] = defaultdict(list)
    for point in map(convert_validation_config, configs):
        with _add_point_to_errors(point, len(configs) > 1):
            scenario = resolver.resolve_scenario(point)
            extras = cache(partial(probe_extras, scenario, point.time_limit))
            methods = resolver.resolve_methods(point, scenario.shape, scenario.n_factors, extras)
            check_true_ranks_known(scenario, methods, point.time_limit)
        key: tuple[object, ...] = scenario.id, *sorted(point.chosen.items())
        plan = plans.setdefault(key, ScenarioPlan(scenario, 0, variants=point.chosen))
        if plan.scenario.dependency_hashes != scenario.dependency_hashes:
            raise InputError(f"two different models or noises share a name ({scenario.identity}); rename one")
        replication_count = scenario.units.max_replications or validate_integer(
            "replications", point.replications, 1, 10**7
        )
        plan.replications = max(plan.replications, replication_count)
        points[key].append(methods)
    for key, plan in plans.items():
        # Methods are grouped by name and position, so that the versions of a swept method are adjacent.
        slots = defaultdict(list)
        for methods in add_linked_params(points[key]):
            for index, method in enumerate(methods):
                slots[method.label, index].append(method)
        plan.methods = [method for versions in slots.values() for method in versions]
    check_independent_noise(list(plans.values()), configs[0].time_limit)
    mark_unused_noise(list(plans.values()), configs[0].time_limit)
    uses_true_ranks = all(plan.scenario.units.are_independent for plan in plans.values())
    labelled = label_methods([plan.methods for plan in plans.values()], uses_true_ranks)
    return [replace(plan, methods=methods) for plan, methods in zip(plans.values(), labelled, strict=True)]


def _list_reported_metrics(
    config: Config, plans: list[ScenarioPlan], scoring: Scoring
) -> dict[str, list[str]]:
    """Return the metrics of each role that are known before any user-defined code has run."""
    sampling_unit, orders = plans[0].scenario.units, {len(plan.scenario.n_factors) for plan in plans}
    reported = sampling_unit.list_default_metrics(orders)
    requestable, added_metrics = (
        sampling_unit.list_optional_metrics(orders),
        [metric.name for metric in scoring.metrics],
    )
    default_names = [*reported["estimator"], *reported["selector"], REJECTS.name, SECONDS.name]
    requested = [*validate_list("metrics", config.metrics), config.leaderboard, config.target_metric]
    for name in dict.fromkeys(entry for entry in requested if isinstance(entry, str)):
        if get_metric(name).is_builtin and name not in (*default_names, *added_metrics):
            validate_choice(
                "metric", name, [*default_names, *requestable["estimator"], *requestable["selector"]]
            )
            reported["estimator" if name in requestable["estimator"] else "selector"].append(name)
    unscored = set.intersection(*(list_rank_dependent_metrics(plan.scenario.assumed) for plan in plans))
    reported = {role: [name for name in names if name not in unscored] for role, names in reported.items()}
    for role, names in reported.items():
        names += [metric.name for metric in scoring.get_role_metrics(role)]
    return reported


def _find_baseline_methods(baseline: object, methods: list[Method]) -> list[Method]:
    """Validate the setting `baseline`, and return the versions of the method that it names."""
    if baseline is None:
        return []
    names = dict.fromkeys(
        name for method in methods for name in (method.component.name, method.display_label)
    )
    validate_choice("baseline", baseline, names)
    versions = [method for method in methods if baseline in (method.component.name, method.display_label)]
    if any(method.is_oracle for method in versions):
        raise InputError(
            f"baseline must not be an oracle, got {baseline}; for ratios to it, use a table's relative_to"
        )
    return versions


def _resolve_ranking_metric(requested: str | None, methods: list[Method]) -> str | None:
    if requested == ROW_DISTANCE.name and all(method.role == "selector" for method in methods):
        return EXACT.name
    return requested


def _list_swept_keys(configs: list[Config]) -> list[str]:
    """Return the keys that the points of a sweep set, in the form that tables use."""
    keys: dict[str, None] = {}
    for config in configs:
        point_keys = [leaf for key, value in config.point.items() for leaf, _ in iter_leaves(key, value)]
        if "experiment" in config.point:
            point_keys += [
                "seed",
                "center",
                *config.written["dgp"].list_explicit_keys(),
                *config.written["noise"].list_explicit_keys(),
            ]
        if config.study == "validate":  # A validation's settings are stored as those of its model.
            point_keys = [
                key if key in ("seed", *config.variants) else f"dgp.{key.split('.', 1)[-1]}"
                for key in point_keys
            ]
        keys |= dict.fromkeys(re.sub(r"^(dgp|noise)\.(name|_target_)$", r"\1", key) for key in point_keys)
    return list(keys)


def plan_study(configs: list[Config], catalog: Catalog) -> Study:
    """Validate `configs` and merge them into one study. Only metric names are validated later."""
    config = _validate_study_settings(configs)
    shard = parse_shard(config)
    resolver = Resolver(catalog, config.folder)
    config = replace(config, part=None)
    plans = _build_scenario_plans(configs, resolver)
    if shard:
        for plan, replication_range in zip(
            plans, partition_study(plans, shard.total)[shard.number - 1], strict=False
        ):
            plan.replication_range = replication_range
    methods = [method for plan in plans for method in plan.methods]
    default_role: Role = "estimator" if any(method.role == "estimator" for method in methods) else "selector"
    scoring = Scoring(resolver.resolve_metrics(config, default_role), config.share_work)
    reported = _list_reported_metrics(config, plans, scoring)
    baseline_methods = _find_baseline_methods(config.baseline, methods)
    main_metric = reported[baseline_methods[0].role if baseline_methods else default_role][0]
    if target := _build_precision_target(config, main_metric):
        for plan in plans:
            plan.replications = min(INITIAL_TARGET_REPLICATIONS, target.limit)
    ranking = config.leaderboard
    if ranking is None and any(point.plugin for point in configs):
        ranking = reported["estimator"][0]
    elif ranking is None and baseline_methods:
        ranking = main_metric
    config = replace(config, leaderboard=_resolve_ranking_metric(ranking, methods))
    study = Study(
        config,
        plans,
        scoring,
        target,
        reported,
        shard,
        effective_settings=resolve_method_settings(config, resolver),
        swept_keys=_list_swept_keys(configs),
        experiment_yaml=dump_yaml(build_experiment_settings(configs, catalog, resolver.public_references)),
        warnings=list(resolver.warnings),
    )
    names = [component.name for component in study.components] + [method.label for method in methods]
    for name in config.recompute:
        validate_choice("name in recompute", name, dict.fromkeys(names))
    check_study_memory(study)
    return study
