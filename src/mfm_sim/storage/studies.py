"""The numbered studies of a store: identifying, listing, selecting and activating them."""

import json

import pandas as pd

from mfm_sim._text import pluralize, print_notice
from mfm_sim._utils import format_command
from mfm_sim._validation import validate_integer
from mfm_sim.exceptions import InputError
from mfm_sim.storage.differences import describe_study_differences
from mfm_sim.storage.manifest import Manifest
from mfm_sim.storage.store import Store


def compute_study_signature(manifest: Manifest) -> object:
    """Return a value that identifies a study. It is stable on resuming, and changes if the report would."""
    if not manifest.scenarios:
        excluded = ("number", "compared_with", "provenance")
        return json.dumps({key: value for key, value in manifest.stored.items() if key not in excluded})
    runs = [
        (manifest.target or scenario.replications, method.label, method.key)
        for scenario, method in manifest.scenario_methods
    ]
    config = manifest.config
    return runs, config.name, config.artefacts, config.leaderboard, config.baseline


def _summarize_study(manifest: Manifest) -> str:
    if not manifest.scenarios:
        return "the Fama-French study"
    labels = dict.fromkeys(method.label for _, method in manifest.scenario_methods)
    replication_count = max(scenario.replications for scenario in manifest.scenarios)
    scenarios = pluralize(len(manifest.scenarios), "scenario")
    return f"{scenarios}, {pluralize(replication_count, 'replication')}: {' '.join(labels)}"


def list_studies(store: Store) -> pd.DataFrame:
    """Return a row for each study. `differences` are those from the study with the previous number."""
    studies = store.load_manifests()
    by_number = {study.number: study for study in studies}
    rows = []
    for number, study in sorted(by_number.items()):
        previous = by_number.get(number - 1)
        differences = "; ".join(describe_study_differences(previous, study)) if previous else ""
        created, name = study.provenance["created"], study.config.name
        rows.append((number, study is studies[0], created, name, _summarize_study(study), differences))
    return pd.DataFrame(rows, columns=["study", "current", "created", "name", "content", "differences"])


def select_study(store: Store, number: int | None, parameter: str = "study") -> Manifest:
    """Return the study with `number`, or the current study if `number` is None."""
    manifests = store.load_manifests()
    if not manifests:
        raise InputError(f"{store.path} holds no study yet")
    if number is None:
        return manifests[0]
    number = validate_integer(
        parameter, number, 1, len(manifests), reason=f"the studies in {store.path.parent}"
    )
    return next(study for study in manifests if study.number == number)


def activate_study(store: Store, manifest: Manifest) -> Manifest:
    """Number the study and store it as the current one. Print a notice if it replaces another.

    Unless `manifest` is a stored one, its changes are reported from the study that it replaces.
    """
    manifests, signature = store.load_manifests(), compute_study_signature(manifest)
    number = next(
        (study.number for study in manifests if compute_study_signature(study) == signature),
        len(manifests) + 1,
    )
    compared_with = manifests[0].compared_with if manifests else None
    if manifests and manifests[0].number != number:
        previous = manifests[0]
        compared_with = previous.number
        directory = format_command([str(store.path.parent)])
        print_notice(
            f"This replaces the earlier study {previous.number} in {directory} "
            f"({_summarize_study(previous)}), which "
            f"stays in the store. To get it back: mfm-sim report {directory} --study {previous.number}"
        )
    manifest = Manifest.from_dict({"compared_with": compared_with} | manifest.stored | {"number": number})
    store.set_current_study(manifest)
    return manifest
