"""Comparing, ordering and numbering labels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np


def make_numeric_labels(count: int) -> tuple[str, ...]:
    return tuple(str(number) for number in range(1, count + 1))


def normalize_label(label: str) -> str:
    """Normalise the Unicode form, case and whitespace of a label, for comparison."""
    return " ".join(unicodedata.normalize("NFC", label).casefold().split())


def factorize_labels(labels: Iterable[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the distinct labels in natural order (S2 before S10), and the index of each input label."""
    cleaned = [" ".join(unicodedata.normalize("NFC", label).split()) for label in labels]
    counts = Counter(cleaned)
    # The most frequent spelling is inserted last, so it overwrites the others.
    spellings = {
        normalize_label(label): label
        for label in sorted(sorted(counts, reverse=True), key=counts.__getitem__)
    }
    if all(re.fullmatch(r"[-+]?\d+(\.\d+)?", key) for key in spellings):
        keys = sorted(sorted(spellings), key=float)
    else:
        keys = sorted(spellings, key=make_natural_sort_key)
    indices = {key: index for index, key in enumerate(keys)}
    return tuple(spellings[key] for key in keys), np.array(
        [indices[normalize_label(label)] for label in cleaned]
    )


def make_natural_sort_key(label: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label
