"""Validate the report settings of a config before the run, and prepare them for the manifest."""

import json
import os
from pathlib import Path
from typing import NamedTuple

from mfm_sim._utils import hash_file
from mfm_sim._validation import make_unknown_value_error, validate_integer, validate_list
from mfm_sim.config.catalog import Catalog, Settings
from mfm_sim.config.grid import iter_grid_points
from mfm_sim.exceptions import InputError
from mfm_sim.metrics.registry import get_metric
from mfm_sim.planning.study import Study
from mfm_sim.plugins.component import to_canonical_json
from mfm_sim.reporting.layout.labels import to_token
from mfm_sim.reporting.layout.specs import Layouts, parse_filters, parse_layouts
from mfm_sim.reporting.layout.validation import (
    ValuesByKey,
    check_allowed_value,
    check_layouts,
    check_no_mean_filters,
    collect_available_values,
    collect_method_labels,
    find_metric_references,
)
from mfm_sim.reporting.published import verdict
from mfm_sim.reporting.published.reader import (
    check_lines_unambiguous,
    read_published_lines,
    resolve_line_names,
)
from mfm_sim.results.scenarios import Scenarios
from mfm_sim.storage.provenance import build_manifest

_PUBLISHED_KEYS = ("file", "replications", "no_mean")


class ReportSettings(NamedTuple):
    """The validated report settings of a config."""

    manifest_entries: Settings  # the layouts and the published values
    requested_metrics: list[str]  # shown in the report if the study produces them
    required_metrics: dict[str, str]  # maps each metric to the config key that names it


def _resolve_published_path(file: object, experiment_directory: str | None) -> Path:
    if not isinstance(file, str | os.PathLike) or not str(file):
        raise InputError(f"published.file must be the path of a CSV file, got {file!r}")
    path = Path(file).expanduser()
    candidates = [path, Path(experiment_directory, path)] if experiment_directory else [path]
    for candidate in candidates:
        if os.path.exists(candidate):
            return candidate
    raise InputError(f"published.file: there is no {' and no '.join(dict.fromkeys(map(str, candidates)))}")


def _load_published_settings(
    study: Study, scenarios: Scenarios, offered: ValuesByKey, layouts: Layouts, metrics: list[str]
) -> Settings | None:
    settings, runs = study.config.published, scenarios.runs
    for key in settings.keys() - set(_PUBLISHED_KEYS):
        raise InputError(f"published: {make_unknown_value_error('key', key, _PUBLISHED_KEYS)}")
    if settings.get("file") is None:
        return None
    path, replications = (
        _resolve_published_path(settings["file"], study.config.folder),
        settings.get("replications"),
    )
    if replications is not None:
        replications = validate_integer("published.replications", replications, 1)
    records, unprinted = read_published_lines(path, offered, study.config.variants)
    methods = {method.label: method for scenario in scenarios.records for method in scenario.methods}
    records = resolve_line_names(records, runs, list(methods.values()), metrics, layouts)
    for record in records:
        if record["relative_to"]:
            location = f"{path}: line {record['line']}, column relative_to"
            check_allowed_value(location, "method", record["relative_to"], collect_method_labels(runs))
    check_lines_unambiguous(str(path), records, runs, study.metrics)
    no_mean = parse_filters("published.no_mean", settings.get("no_mean") or [])
    check_no_mean_filters(
        "published.no_mean", no_mean, runs, {record["metric"] for record in records}, offered
    )
    return {
        "source": path.name,
        "path": str(path.absolute()),
        "sha256": hash_file(path),
        "replications": replications,
        "no_mean": no_mean,
        "lines": records,
        "unprinted": unprinted,
    }


def validate_report_settings(study: Study, catalog: Catalog, metrics: list[str]) -> ReportSettings:
    """Validate the layouts and the published values against the planned study, without running user code.

    A published record may use another spelling of a name in `metrics`.
    """
    config, published = study.config, None
    settings = {"tables": config.tables, "figures": config.figures, "names": config.names}
    layouts, points = parse_layouts(settings), list(iter_grid_points(config.grid, catalog))
    to_canonical_json(settings)
    for axis, options in config.variants.items():
        if ambiguous_names := [
            name for name in options if [*map(to_token, options)].count(to_token(name)) > 1
        ]:
            raise InputError(
                f"variants.{axis}: a table could not tell {' from '.join(ambiguous_names)}; rename one"
            )
    if layouts.tables or layouts.figures or any(config.published.values()):
        scenarios = Scenarios(build_manifest(study))
        offered = collect_available_values(scenarios.runs, points, config.variants)
        check_layouts(layouts, scenarios.runs, offered, [*config.artefacts, *verdict.COMPARISON_TABLE_NAMES])
        published = _load_published_settings(study, scenarios, offered, layouts, metrics)

    required_metrics, records = find_metric_references(layouts), published["lines"] if published else []
    builtin_metrics = [
        name
        for name in validate_list("metrics", config.metrics)
        if isinstance(name, str) and get_metric(name).is_builtin
    ]
    requested_metrics = dict.fromkeys(
        [*required_metrics, *(record["metric"] for record in records), *builtin_metrics]
    )
    # A part of such a grid may lack the estimators or the selectors that a layout is for.
    if any({"estimators", "selectors"} & point.keys() for point in points):
        required_metrics = {
            metric: config_key
            for metric, config_key in required_metrics.items()
            if not get_metric(metric).is_builtin
        }
    for record in records:
        if not get_metric(record["metric"]).is_builtin:  # a built-in one is reported as an unmatched record
            required_metrics.setdefault(
                record["metric"], f"{config.published['file']}: line {record['line']}, column metric"
            )
    required_metrics |= {metric: "best" for metric in config.best if not get_metric(metric).is_builtin}
    manifest_entries = json.loads(json.dumps({"layouts": settings, "published": published}))
    return ReportSettings(manifest_entries, list(requested_metrics), required_metrics)
