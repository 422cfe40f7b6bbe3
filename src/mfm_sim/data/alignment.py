"""Matching the axes of two arrays by their names and labels."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array

Labels = tuple[str, ...]
"""The labels along one axis, as text. They are empty if the axis has none."""

_MAX_LISTED_LABELS = 5


class AxisLabels(NamedTuple):
    """The labels of some axes, and their dimension names if all of them have one."""

    labels: Sequence[Labels] = ()
    names: tuple[str, ...] = ()


class Alignment(NamedTuple):
    """A transposition of the last axes of an array, followed by a permutation along some of them."""

    axis_order: tuple[int, ...] = ()  # negative indices; empty for no transposition
    indices: tuple[tuple[int, list[int]], ...] = ()  # by negative axis index

    @property
    def is_identity(self) -> bool:
        return not (self.axis_order or self.indices)

    def apply_to(self, values: Array) -> Array:
        values = np.moveaxis(values, self.axis_order, sorted(self.axis_order))
        for axis, indices in self.indices:
            values = values.take(indices, axis)
        return values

    def apply_inverse(self, values: Array) -> Array:
        for axis, indices in self.indices:
            values = values.take(np.argsort(indices), axis)
        return np.moveaxis(values, sorted(self.axis_order), self.axis_order)


def _describe_axis(axis: int, axis_count: int) -> str:
    if axis_count > 2:
        return f"entries of mode {axis + 1}"
    return ("rows", "columns")[axis] if axis_count == 2 else "series"


def is_default_numbering(labels: Labels) -> bool:
    """Return whether pandas, xarray or `read_series` may have generated these labels."""
    numberings = [tuple(map(str, range(start, start + len(labels)))) for start in (0, 1)]
    return labels in (*numberings, ("value",))


def _are_comparable(labels: Labels, expected: Labels) -> bool:
    """Return whether to compare the labels. A default numbering is compared only with numeric labels."""
    explicit = [candidate for candidate in (labels, expected) if not is_default_numbering(candidate)]
    return len(explicit) == 2 or any(label.isdecimal() for candidate in explicit for label in candidate)


def _describe_difference(labels: Labels, expected: Labels, name: str, reference_name: str) -> str:
    counts = Counter(labels) | Counter(expected)
    groups = {
        f"only in {name}": sorted(set(labels) - set(expected)),
        f"only in {reference_name}": sorted(set(expected) - set(labels)),
        "repeated": [label for label, count in counts.items() if count > 1],
    }
    parts = []
    for heading, group in groups.items():
        if group:
            suffix = " and others" if len(group) > _MAX_LISTED_LABELS else ""
            parts.append(f"{heading}: {', '.join(map(repr, group[:_MAX_LISTED_LABELS]))}{suffix}")
    return "; ".join(parts)


def compute_alignment(
    actual: AxisLabels, expected: AxisLabels, name: str = "X", reference_name: str = "the fitted data"
) -> Alignment:
    """Return the alignment that puts an array with the `actual` axes into the `expected` order.

    An axis without labels in either array is matched by position. Other differences raise an InputError.
    """
    axis_count = len(actual.labels)
    if axis_count != len(expected.labels):
        return Alignment()
    advice = f"correct them, or pass np.asarray({name.partition('[')[0]}) to match by position"
    axis_order = list(range(axis_count))
    if set(actual.names) == set(expected.names) and actual.names:
        axis_order = [actual.names.index(dimension) for dimension in expected.names]
    elif actual.names and expected.names:
        raise InputError(
            f"{name} has the dimensions {actual.names}, and {reference_name} {expected.names}; {advice}"
        )
    permutations = []
    for axis, expected_labels in enumerate(expected.labels):
        labels = actual.labels[axis_order[axis]]
        if not labels or not expected_labels or labels == expected_labels:
            continue
        index_by_label = {label: index for index, label in enumerate(labels)}
        if len(index_by_label) == len(labels) and sorted(labels) == sorted(expected_labels):
            permutations.append((axis - axis_count, [index_by_label[label] for label in expected_labels]))
        elif _are_comparable(labels, expected_labels):
            difference = _describe_difference(labels, expected_labels, name, reference_name)
            raise InputError(
                f"the labels of the {_describe_axis(axis, axis_count)} of {name} do not match those of "
                f"{reference_name} ({difference}); {advice}"
            )
    is_transposed = axis_order != sorted(axis_order)
    return Alignment(tuple(axis - axis_count for axis in axis_order if is_transposed), tuple(permutations))
