"""The panels of a figure: the samples in each, their positions and their titles."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mfm_sim.reporting.layout.labels import DisplayNames, is_method_key
from mfm_sim.reporting.layout.selection import get_key_tokens, group_by_keys, is_determined_by
from mfm_sim.reporting.layout.specs import FigureLayout
from mfm_sim.reporting.render.figure import to_figure_text
from mfm_sim.results.samples import MetricSample

_MAX_GRID_COLUMNS = 6
_MAX_AUTOMATIC_COLUMNS = 3


class PanelGrid(NamedTuple):
    column_count: int
    indices: Sequence[int]  # the index of each panel's cell, row by row


def repeat_across_panels(samples: list[MetricSample], panel_keys: list[str]) -> list[MetricSample]:
    """Copy each sample into all the panels that differ only in another method's settings."""
    method_keys = [key for key in panel_keys if is_method_key(key)]
    if not method_keys:
        return samples
    keys_by_method = [
        list(keys) for _, keys in itertools.groupby(sorted(method_keys), lambda key: key.split(".")[:2])
    ]
    copies: dict[MetricSample, list[MetricSample]] = {sample: [sample] for sample in samples}
    for group in group_by_keys(samples, [key for key in panel_keys if key not in method_keys], {}).values():
        for keys in keys_by_method:
            with_keys = [sample for sample in group if keys[0] in sample.keys]
            settings = [
                {key: first.keys.get(key) for key in keys}
                for first, *_ in group_by_keys(with_keys, keys, {}).values()
            ]
            for sample in group:
                if settings and keys[0] not in sample.keys:
                    copies[sample] = [
                        replace(copy, keys=copy.keys | values)
                        for copy in copies[sample]
                        for values in settings
                    ]
    return [copy for sample in samples for copy in copies[sample]]


def arrange_panels(
    layout: FigureLayout, samples: list[MetricSample], panel_keys: list[str]
) -> tuple[list[str], PanelGrid | None]:
    """Return the keys in the order of the panels, and their grid if two crossed keys give one.

    The second key gives the columns. The first, and any key that the layout does not name, give the rows.
    """
    is_explicit = len(layout.panels) == 2 and layout.scenarios is None
    if not is_explicit and (len(panel_keys) != 2 or layout.kind in ("box", "bar")):
        return panel_keys, None
    first_key, column_key, *other_keys = panel_keys
    row_keys = [first_key, *other_keys]
    rows, columns = (list(group_by_keys(samples, keys, layout.where)) for keys in (row_keys, [column_key]))
    max_column_count = _MAX_GRID_COLUMNS if is_explicit else _MAX_AUTOMATIC_COLUMNS
    is_crossed = len(rows) > 1 and not is_determined_by(samples, row_keys, column_key)
    if not is_crossed or len(columns) > max_column_count or len(rows) * len(columns) > layout.most_panels:
        return panel_keys, None
    indices = {
        rows.index(get_key_tokens(sample, row_keys)) * len(columns)
        + columns.index(get_key_tokens(sample, [column_key]))
        for sample in samples
    }
    return [*row_keys, column_key], PanelGrid(len(columns), sorted(indices))


def format_panel_title(names: DisplayNames, keys: list[str], sample: MetricSample) -> str:
    parts = [
        to_figure_text(names.format_heading(key, sample.keys[key]))
        for key in keys
        if sample.keys.get(key) is not None
    ]
    per_line = len(parts) if sum(map(len, parts)) < 36 else math.ceil(len(parts) / 3)
    return "\n".join(
        ", ".join(parts[start : start + per_line]) for start in range(0, len(parts), per_line or 1)
    )
