"""What differs between the manifests of two studies."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from mfm_sim._text import format_list
from mfm_sim.planning.labels import format_setting_value
from mfm_sim.storage.manifest import CodeRecord, Manifest

_MAX_LISTED_VALUES = 4


def get_code_digest(manifest: Manifest, record: CodeRecord) -> str:
    """Return the hash of a user's code and its declared inputs. It is empty for built-in code."""
    return (
        "" if record.is_builtin else manifest.provenance["inputs"].get(record.name, {}).get("code_sha256", "")
    )


def _group_code_records(manifest: Manifest) -> dict[str, list[CodeRecord]]:
    """Return the study's models, noises, methods and metrics by name. Only methods have no prefix."""
    records: dict[str, list[CodeRecord]] = defaultdict(list)
    for scenario in manifest.scenarios:
        records[f"dgp {scenario.model.name}"].append(scenario.model)
        records[f"noise {scenario.noise.name}"].append(scenario.noise)
        for method in scenario.methods:
            records[method.name].append(method)
    return records | {f"metric {metric.name}": [metric] for metric in manifest.plugin_metrics}


def _describe_values(key: str, old_values: Iterable[object], new_values: Iterable[object]) -> Iterator[str]:
    old_texts, new_texts = (
        list(dict.fromkeys(map(format_setting_value, values))) for values in (old_values, new_values)
    )
    if set(old_texts) != set(new_texts):
        old_text, new_text = (format_list(texts, _MAX_LISTED_VALUES) for texts in (old_texts, new_texts))
        yield f"{key} from {old_text} to {new_text}"


def _iter_differences(old: Manifest, new: Manifest) -> Iterator[str]:
    old_records, new_records = _group_code_records(old), _group_code_records(new)
    for name, records in new_records.items():
        if previous := old_records.get(name):
            if get_code_digest(old, previous[0]) != get_code_digest(new, records[0]):
                yield f"edits {name}"
            prefix = name.split()[0] if name.startswith(("dgp ", "noise ")) else name
            for key in dict.fromkeys(key for record in [*records, *previous] for key in record.params):
                values = ([record.params.get(key) for record in group] for group in (previous, records))
                yield from _describe_values(f"{prefix}.{key}", *values)
    for verb, names, others in (("adds", new_records, old_records), ("drops", old_records, new_records)):
        if differing_names := [name for name in names if name not in others]:
            yield f"{verb} {format_list(differing_names, _MAX_LISTED_VALUES)}"
    for key in ("replications", "seed", "center"):
        values = ([getattr(scenario, key) for scenario in study.scenarios] for study in (old, new))
        yield from _describe_values(key, *values)
    for key in ("name", "leaderboard", "baseline", "target_se", "common_draws", "share_work", "artefacts"):
        yield from _describe_values(key, [getattr(old.config, key)], [getattr(new.config, key)])


def describe_study_differences(old: Manifest, new: Manifest) -> list[str]:
    """Return a phrase for each piece of code and each setting that differs."""
    if not old.scenarios or not new.scenarios:
        return []
    return list(_iter_differences(old, new)) or ["only the combinations, an input file or a library"]
