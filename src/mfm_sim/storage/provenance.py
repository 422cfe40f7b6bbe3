"""Building the manifest of a study and the provenance of a report."""

import datetime
import json
import math
import os
import platform
import re
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

from mfm_sim.config.catalog import Settings
from mfm_sim.metrics.registry import SECONDS
from mfm_sim.planning.study import ScenarioPlan, Scoring, Study
from mfm_sim.plugins.component import Component, to_canonical_json
from mfm_sim.plugins.fingerprint import hash_package_sources, hash_parts
from mfm_sim.storage.manifest import Manifest

_PACKAGES = (
    "mfm-sim",
    "numpy",
    "scipy",
    "scikit-learn",
    "pandas",
    "statsmodels",
    "joblib",
    "hydra-core",
    "matplotlib",
    "sstudentt",
)


def _make_path_portable(text: str) -> str:
    if not (os.path.isabs(text) or text.startswith("..")):
        return text
    path = Path(os.path.abspath(text))
    if path.is_relative_to(Path.cwd()) and Path.cwd().name:
        return path.relative_to(Path.cwd()).as_posix()
    # A directory above the project may contain the user name.
    return os.path.relpath(path) if path in Path.cwd().parents else path.name


def _to_portable_json(value: Any) -> Any:
    """Convert `value` to JSON-serializable types.

    Provenance is published, so paths in the project become relative and other paths keep only their base
    name.
    """
    if isinstance(value, dict):
        return {str(key): _to_portable_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_portable_json(item) for item in value]
    if isinstance(value, str | os.PathLike):
        return _make_path_portable(str(value))
    if value is None or isinstance(value, bool | int | float):
        return value
    return re.sub(r" at 0x\w+", "", repr(value))


def describe_code_inputs(components: Iterable[Component]) -> Settings:
    return {
        component.name: {"code_sha256": component.digest, "versions": component.bundle.versions}
        for component in components
        if component.bundle
    }


def hash_component_files(component: Component) -> dict[str, str]:
    """Return the hash of each user file that `component` depends on, by path."""
    bundle = component.bundle
    if not bundle:
        return {}
    texts = {source.path: source.text for source in bundle.sources.values() if os.path.isfile(source.path)}
    return {path: hash_parts([text.encode(errors="replace")]) for path, text in texts.items()} | bundle.files


def build_provenance(config: Settings, inputs: Settings) -> Settings:
    fields = ("internal_api", "version", "architecture")
    blas = {
        json.dumps({key: pool.get(key) for key in fields})
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "seed": config["seed"],
        "code_sha256": hash_package_sources(),
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        "packages": {name: version(name) for name in _PACKAGES}
        | {name: release for code in inputs.values() for name, release in code.get("versions", {}).items()},
        "blas": [json.loads(entry) for entry in sorted(blas)],
        "inputs": inputs,
        "config": _to_portable_json({key: value for key, value in config.items() if key != "folder"}),
    }


def _serialize_scenario(plan: ScenarioPlan, scoring: Scoring) -> Settings:
    scenario = plan.scenario
    return {
        "id": scenario.id,
        "identity": scenario.identity,
        "seed": scenario.seed,
        "variants": plan.variants,
        "shape": scenario.shape,
        "n_factors": scenario.n_factors,
        "model": scenario.model.to_record(),
        "noise": scenario.noise.to_record(),
        "replications": plan.replications,
        "folds": scenario.units.folds,
        "has_gaps": scenario.has_gaps,
        "tail_index": scenario.tail_index if math.isfinite(scenario.tail_index) else None,
        "center": scenario.center,
        "uses_noise": scenario.uses_noise,
        "assumed": scenario.assumed,
        "methods": [
            {"label": method.label, "role": method.role, "key": scoring.compute_cache_key(scenario, method)}
            | {"shown_as": method.display_label, "tied": json.loads(to_canonical_json(method.linked_params))}
            | method.component.to_record()
            | ({"chooser": method.rank_selector.to_record()} if method.rank_selector else {})
            for method in plan.methods
        ],
    }


def _build_first_scenario_config(study: Study) -> Settings:
    """Return the config of the first scenario, with the parameters that its code receives."""
    config, scenario = study.config.to_settings() | study.effective_settings, study.scenario_plans[0].scenario
    for group, component in (("dgp", scenario.model), ("noise", scenario.noise)):
        target = component.target if scenario.model.inputs else config[group]["_target_"]
        config[group] = {"name": component.name, "_target_": target} | component.to_record()["params"]
    return config


def build_manifest(study: Study) -> Manifest:
    scenarios = [_serialize_scenario(plan, study.scoring) for plan in study.scenario_plans]
    custom_figures = study.presentation.get("drawings", {}).values()  # These are in no cache key.
    components = [*study.components, *custom_figures]
    inputs = describe_code_inputs(components)
    inputs |= {
        component.params["file"]: {"data_sha256": component.inputs.digest}
        for component in study.components
        if component.inputs
    }
    if published := study.presentation.get("published"):
        inputs[published["source"]] = {"data_sha256": published["sha256"]}
    settings = [
        {key: scenario[key] for key in ("id", "seed", "replications")}
        | {key: {"name": scenario[key]["name"]} | scenario[key]["params"] for key in ("model", "noise")}
        for scenario in scenarios
    ]
    methods = {method["label"]: method["params"] for scenario in scenarios for method in scenario["methods"]}
    metrics = {metric.name: metric.to_record()["params"] for metric in study.scoring.metrics}
    hashes = {plan.scenario.id: plan.scenario.dependency_hashes for plan in study.scenario_plans}
    hashes |= {
        method.label: study.scoring.hash_method_dependencies(method)
        for plan in study.scenario_plans
        for method in plan.methods
    }
    document = {
        "study": "simulation",
        "scenarios": scenarios,
        "metrics": {role: [*names, SECONDS.name] for role, names in study.metrics.items()},
        "plugin_metrics": [metric.to_record() for metric in study.scoring.metrics],
        "bases": hashes,
        "code_parts": {
            component.digest + component.bundle.location_tag: component.bundle.part_digests
            for component in study.components
            if component.bundle
        },
        **study.presentation,
        "drawings": [figure.to_record() for figure in custom_figures],
        "swept": study.swept_keys,
        "warnings": study.warnings,
        "working_folder": os.getcwd(),
        "as_file": study.experiment_yaml,
        "distributions": study.distributions,
        "files": {
            path: digest
            for component in components
            for path, digest in hash_component_files(component).items()
        },
        "target": vars(study.target) if study.target else None,
        "provenance": build_provenance(_build_first_scenario_config(study), inputs)
        | _to_portable_json({"methods": methods, "metrics": metrics, "scenarios": settings}),
    }
    return Manifest.from_dict(document)
