"""Detecting a label that is a misspelling of another, and would otherwise become a row or column."""

import difflib
import re
from collections.abc import Collection

import numpy as np

from mfm_sim.data.labels import normalize_label

_MIN_SIMILARITY = 0.65
_MAX_CANDIDATES = 100


def find_misspelling(
    labels: tuple[str, ...], values: np.ndarray, is_present: np.ndarray, distinct_labels: Collection[str]
) -> tuple[int, int] | None:
    """Return the index of a rare label and that of a similar label whose missing records it supplies.

    The first axis of `values` and `is_present` runs over `labels`. `distinct_labels` are never misspelt.
    """
    counts = is_present.sum(axis=(1, 2))
    indices = {label: index for index, label in enumerate(labels)}
    confirmed = set(map(normalize_label, distinct_labels))
    rare_count = min(_MAX_CANDIDATES, np.count_nonzero(counts <= is_present[0].size / 2))
    for rare in np.argsort(counts)[:rare_count]:
        label = labels[rare]
        if confirmed & {normalize_label(part) for part in [label, *label.split(" | ")]}:
            continue
        for similar_label in difflib.get_close_matches(label, labels, 4, _MIN_SIMILARITY)[1:]:
            common = indices[similar_label]
            if (
                (counts[rare], rare) < (counts[common], common)
                and _is_spelling_variant(label, similar_label)
                and _is_fragment(values, is_present, rare, common, label)
            ):
                return int(rare), common
    return None


def _is_spelling_variant(label: str, other: str) -> bool:
    """Return False for labels that differ only in their digits, or in a whole part of a joined label."""
    parts = zip(label.split(" | "), other.split(" | "), strict=False)
    are_similar = all(difflib.SequenceMatcher(None, *pair).ratio() >= _MIN_SIMILARITY for pair in parts)
    return are_similar and re.sub(r"\d", "", other) != re.sub(r"\d", "", label)


def _is_fragment(values: np.ndarray, is_present: np.ndarray, rare: int, common: int, label: str) -> bool:
    """Return whether `rare` has only records that `common` lacks and should have, or repeats one record."""
    mask = is_present[rare]
    is_disjoint = not (mask & is_present[common]).any()
    if len(label) <= 3 and label.isupper():  # Most short codes are similar to another code.
        return is_disjoint and np.count_nonzero(mask.any(axis=1)) == 1
    is_repeat = mask.sum() == 1 and values[rare][mask] == values[common][mask]
    has_same_series = is_present[common].any(axis=0)[mask.any(axis=0)].all()
    others = np.delete(is_present[:, mask], [rare, common], axis=0)
    is_expected = others.size == 0 or others.mean() > 0.5
    return bool((is_disjoint or is_repeat) and (has_same_series or is_expected))
