"""Prepare the input of a custom figure, and render it or reuse the last run's files if they are current."""

import contextlib
from collections.abc import Callable

import pandas as pd

from mfm_sim.exceptions import InputError
from mfm_sim.plugins.fingerprint import hash_parts
from mfm_sim.plugins.references import get_attribute_name
from mfm_sim.reporting.layout.selection import (
    collect_caveats,
    format_caption,
    format_replication_counts,
    select_samples,
)
from mfm_sim.reporting.layout.specs import FigureLayout
from mfm_sim.reporting.render.figure import FigureFiles
from mfm_sim.reporting.render.html import CustomFigure
from mfm_sim.reporting.render.table import to_csv
from mfm_sim.reporting.render.writer import read_provenance
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample

FigureRenderer = Callable[[FigureLayout, pd.DataFrame], FigureFiles]
_FILE_FORMATS = ("png", "pdf")


def _build_value_frame(results: Results, samples: list[MetricSample]) -> pd.DataFrame:
    """Return the samples' values as rows of replications.csv, in the same run order and including NaNs."""
    frames, positions = [], {run: position for position, run in enumerate(results.values)}
    for sample in samples:
        scenario_index, label, metric = sample.key
        values = sample.values.reindex(results.values[scenario_index, label].index)
        columns = {"scenario": scenario_index, "method": label, "replication": values.index.to_numpy(int)}
        columns |= {"metric": metric, "value": values.to_numpy(), "run": positions[scenario_index, label]}
        if "test_level" in sample.keys:
            columns["test_level"] = sample.keys["test_level"]
        frames.append(pd.DataFrame(columns))
    return results.expand_scenarios_with_ids(
        pd.concat(frames).sort_values(["run", "replication"]).drop(columns="run")
    )


def build_custom_figure(results: Results, layout: FigureLayout, draw: FigureRenderer | None) -> CustomFigure:
    """Render the figure with `draw` or, if it is None, reuse the last run's files or raise InputError."""
    metrics = layout.metrics or list(dict.fromkeys(metric for _, _, metric in results.samples))
    samples = select_samples(results, layout, metrics, [])
    if not (nonempty_samples := [sample for sample in samples if len(sample.values)]):
        raise InputError("the study has no value for it")
    values, manifest, function_name = (
        _build_value_frame(results, samples),
        results.manifest,
        get_attribute_name(str(layout.draw)),
    )
    caption = format_caption(
        layout.caption,
        f"Drawn by the function {function_name}.",
        nonempty_samples,
        {"n": format_replication_counts(nonempty_samples)},
    )
    code_digest = manifest.provenance["inputs"][f"figures.{layout.name}"]["code_sha256"]
    hash_inputs = [repr((manifest.number, function_name, code_digest, layout.size)), to_csv(values)]

    def make_figure(files: FigureFiles) -> CustomFigure:
        checksum = hash_parts([*hash_inputs, *(files.get(suffix, b"") for suffix in _FILE_FORMATS)])
        return CustomFigure(
            layout.name,
            " ".join([caption.text, *collect_caveats(nonempty_samples)]),
            files=files,
            checksum=checksum,
        )

    if draw:
        return make_figure(draw(layout, values))
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        cached_figure = make_figure(
            {
                suffix: (results.output_directory / f"figures/{layout.name}.{suffix}").read_bytes()
                for suffix in _FILE_FORMATS
            }
        )
        if cached_figure.checksum == read_provenance(results.output_directory)["drawings"][layout.name]:
            return cached_figure
    raise InputError(
        "the output directory has no figure of these values, and only `mfm-sim run` calls your function"
    )
