"""Hypothesis strategies for configs of spy plug-ins, with the arguments that each spy must receive."""

import json
import shutil
from dataclasses import dataclass, field
from pathlib import Path

from hypothesis import strategies as st

from tests.config import spies

# Each list starts with the spy's default, followed by shipped defaults and a non-default value.
VALUES = {
    "dgp": {"p": [30, 20, 12], "q": [10, 20, 12], "phi": [0.5, 0.1, 0.3], "noise_scale": [2.0, 1, 3]},
    "noise": {"df": [5, 3, 7], "alpha": [1.5, 1.8, 1.2]},
    "estimator": {"tol": [0.5, 1e-6, 1e-2], "max_iter": [7, 100, 3]},
    "selector": {"tol": [0.5, 1e-2, 1e-6], "max_iter": [7, 100, 3]},
    "metric": {"level": [0.5, 0.95, 0.9]},
}
SPY_NAMES = {group: f"spy_{'model' if group == 'dgp' else group}" for group in VALUES}
LAYERS = ["base", "file", "variant", "grid", "overrides"]  # in increasing order of precedence


@dataclass
class ConfigCase:
    interface: str  # "cli" or "python"
    is_in_config_dir: bool
    layers: dict = field(default_factory=lambda: {layer: {} for layer in LAYERS})
    option_files: dict = field(default_factory=dict)
    expected: dict = field(default_factory=dict)

    def save(self, directory):
        """Write the files, and return the value of `experiment`."""
        shutil.copy(spies.__file__, directory)
        experiment_directory = Path(directory, "conf") if self.is_in_config_dir else Path(directory)
        files = {Path(directory, "conf", name): settings for name, settings in self.option_files.items()}
        grid = {key: [value] for key, value in self.layers["grid"].items()}
        sweep = {"variants": {"setting": {"A": self.layers["variant"]}}, "grid": grid | {"setting": ["A"]}}
        files[experiment_directory / "custom.yaml"] = (
            nest_dotted_keys(self.layers["file"]) | sweep | {"replications": 1, "n_jobs": 1}
        )
        if self.layers["base"]:
            files[experiment_directory / "custom.yaml"]["defaults"] = ["parent", "_self_"]
            files[experiment_directory / "parent.yaml"] = nest_dotted_keys(self.layers["base"])
        Path(directory, "conf").mkdir()
        for path, settings in files.items():
            path.parent.mkdir(exist_ok=True)
            path.write_text(json.dumps(settings))
        return "custom" if self.is_in_config_dir else "custom.yaml"

    def get_cli_arguments(self):
        return [f"{key}={value}" for key, value in self.layers["overrides"].items()]


def nest_dotted_keys(flat_settings):
    settings = {}
    for key, value in flat_settings.items():
        *path, last = f"{key}.name".split(".") if key in ("dgp", "noise") else key.split(".")
        section = settings
        for part in path:
            section = section.setdefault(part, {})
        section[last] = value
    return settings


def draw_settings(draw, case, group):
    """Draw settings that override all those drawn before."""
    choices = {key: st.sampled_from(values) for key, values in VALUES[group].items()}
    settings = draw(st.fixed_dictionaries({}, optional=choices))
    case.expected |= {f"{group}_{key}": value for key, value in settings.items()}
    return settings


def draw_target(draw, case, group, forms):
    """Draw the spy's target: an option in --config-dir, a `file:name` reference, or a Python object."""
    form, name = draw(st.sampled_from(forms + ["object"] * (case.interface == "python"))), SPY_NAMES[group]
    if form == "name":
        settings = {"_target_": f"spies.py:{name}"} | draw_settings(draw, case, group)
        case.option_files[f"{group}/{name}.yaml"] = settings
    return form, {"name": name, "object": getattr(spies, name)}.get(form, f"spies.py:{name}")


def draw_group(draw, case, group):
    form, target = draw_target(draw, case, group, ["name", "reference", "_target_"])
    candidate_layers = {"object": ["overrides"], "_target_": ["file"]}.get(form, LAYERS[1:])
    case.layers[draw(st.sampled_from(candidate_layers))][
        f"{group}._target_" if form == "_target_" else group
    ] = target
    for layer in LAYERS:
        settings = draw_settings(draw, case, group)
        case.layers[layer] |= {f"{group}.{key}": value for key, value in settings.items()}


def draw_list_entry(draw, case, group):
    form, entry = draw_target(draw, case, group, ["name", "reference"])
    name, wrapper_key = (
        SPY_NAMES[group],
        draw(st.sampled_from([None, "base" if form == "name" else "_target_"])),
    )
    if wrapper_key:
        name = f"my_{group}"
        entry = {"name": name, wrapper_key: entry} | draw_settings(draw, case, group)
    case.layers["overrides" if form == "object" else "file"][f"{group}s"] = [entry]
    for layer in LAYERS if group != "metric" else []:  # the config has no section for a metric
        settings = draw_settings(draw, case, group)
        case.layers[layer] |= {f"{group}.{name}.{key}": value for key, value in settings.items()}


@st.composite
def generate_config_cases(draw, interfaces=("cli", "python")):
    case = ConfigCase(draw(st.sampled_from(interfaces)), draw(st.booleans()))
    for group, settings in VALUES.items():
        case.expected |= {f"{group}_{key}": values[0] for key, values in settings.items()}
        (draw_group if group in ("dgp", "noise") else draw_list_entry)(draw, case, group)
    return case
