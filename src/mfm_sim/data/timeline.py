"""Parsing and sorting a column of dates or other time labels."""

import datetime as dt
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mfm_sim.data.dates import (
    ISO_WEEK,
    ParsedDate,
    format_date,
    is_date,
    is_time,
    parse_date,
    parse_day_range,
    parse_half_year,
    parse_interval,
)
from mfm_sim.data.labels import make_natural_sort_key
from mfm_sim.data.read_options import DATE_ORDERS
from mfm_sim.exceptions import InputError

_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Timeline:
    labels: tuple[str, ...]  # distinct, oldest first
    period_indices: np.ndarray  # the index in `labels` of each input label
    is_ordered: bool = True  # False if the labels imply no order, and are in input order


def parse_timeline(
    texts: Sequence[str], date_order: str | None, describe_location: Callable[[int], str], notes: list[str]
) -> Timeline:
    """Parse and sort time labels. `describe_location` maps an index in `texts` to a file location."""
    texts = [" ".join(text.split()) for text in texts]
    if "" in texts:
        raise InputError(f"{describe_location(texts.index(''))} has no time; fill it in or remove the line")
    if all(re.fullmatch(r"\d+([.,]0+)?", text) for text in texts):
        texts = [re.split("[.,]", text)[0] for text in texts]  # 196401.0, once stored as a float
    if all(
        re.fullmatch(r"\d{1,3}([,. ]\d{3})+", text) and is_date(re.sub(r"\D", "", text)) for text in texts
    ):
        texts = [re.sub(r"\D", "", text) for text in texts]  # 196,401, as a spreadsheet formats it

    def locate(text_index: int) -> str:
        return f"{describe_location(text_index)} holds {texts[text_index][:40]!r}"

    numeric_mask = [bool(_NUMBER.fullmatch(text)) for text in texts]
    if parsed := _parse_dates(texts, all(numeric_mask), date_order, locate, notes):
        return _build_date_timeline(*parsed, notes)
    if all(numeric_mask):
        numbers = [float(text.replace(",", ".")) for text in texts]
        values, first_indices, index = np.unique(numbers, return_index=True, return_inverse=True)
        labels = tuple(texts[text_index] for text_index in first_indices)
        if all(value.is_integer() for value in values):
            _note_skipped_periods(values, labels, notes)
        return Timeline(labels, index)
    for match_mask in (numeric_mask, list(map(is_time, texts))):
        if len(texts) / 2 < sum(match_mask) < len(texts):
            raise InputError(
                f"{locate(match_mask.index(False))}, unlike the other times; correct it or remove the line"
            )
    return _build_label_timeline(texts, notes)


def _parse_dates(
    texts: list[str],
    all_numeric: bool,
    date_order: str | None,
    locate: Callable[[int], str],
    notes: list[str],
) -> tuple[list[dt.datetime], str] | None:
    """Return the timestamps and their unit, or None if the texts are not dates."""
    if all(re.fullmatch(r"\d\d?\.\d\d?\.\d{2,4}( .*)?", text) for text in texts):
        date_order = date_order or "dmy"  # dotted dates never have the month first
    is_ambiguous = any(re.match(r"\D*\d\d?\W+\d\d?\W+\d", text) for text in texts)
    possible_orders = DATE_ORDERS if is_ambiguous else DATE_ORDERS[:1]
    orders = [date_order] if date_order else possible_orders
    parses = {order: [parse_date(text, order) for text in texts] for order in orders}
    best = min(parses.values(), key=lambda dates: dates.count(None))
    if all_numeric and not _are_numeric_dates(texts, best):
        return None
    if best.count(None) > len(texts) / 2 and not (is_ambiguous and date_order):
        return None
    if None in best:
        advice = (
            f"or check --date-order {date_order}" if is_ambiguous and date_order else "or remove the line"
        )
        raise InputError(
            f"{locate(best.index(None))}, which is not a date like the others; correct it {advice}"
        )
    dates = {order: list(filter(None, parsed)) for order, parsed in parses.items() if None not in parsed}
    times = {order: _to_timestamps(parsed, locate) for order, parsed in dates.items()}
    order = _choose_date_order(times, locate)
    if is_ambiguous:
        notes.append(f"read dates in the order {order}: {texts[-1]!r} is {times[order][-1].date()}")
    if any(date.year < 100 for date in dates[order]):
        notes.append(f"read two-digit years as {min(times[order]).year} to {max(times[order]).year}")
    return times[order], dates[order][0].unit


def _are_numeric_dates(texts: list[str], dates: list[ParsedDate | None]) -> bool:
    """Distinguish 1964, 196401 and 1964.01 from a counter, and from fractional years such as 1964.5."""
    if all(text.isdigit() for text in texts):
        compact_count = sum(date is not None and date.unit != "year" for date in dates)
        return None not in dates or compact_count > len(texts) / 2
    months = {text[5:] for text in texts}
    return None not in dates and "" not in months and bool(months & {"01", "10", "11", "12"})


def _to_timestamps(dates: list[ParsedDate], locate: Callable[[int], str]) -> list[dt.datetime]:
    kinds = [(date.unit, date.time_of_day.tzinfo is None) for date in dates]
    modal = max(dict.fromkeys(kinds), key=kinds.count)
    for index, kind in enumerate(kinds):
        if kind != modal:
            mismatch = (
                f"a {kind[0]} among {modal[0]}s" if kind[0] != modal[0] else "unlike the rest in time zone"
            )
            raise InputError(f"{locate(index)}, which is {mismatch}; write every date in the same way")
    years = _expand_two_digit_years({date.year for date in dates if date.year < 100})
    timestamps = [date._replace(year=years.get(date.year, date.year)).timestamp for date in dates]
    if years and modal[0] == "month" and sorted(timestamps) not in (timestamps, timestamps[::-1]):
        raise InputError(f"{locate(0)}, which may end in a day or a year; write years with four digits")
    return timestamps


def _expand_two_digit_years(years: set[int]) -> dict[int, int]:
    """Map two-digit years to the shortest range that ends within 15 years: 64, 99, 19 give 1964 to 2019."""
    if not years:
        return {}
    ascending = sorted(years)
    last, _ = max(itertools.pairwise([*ascending, ascending[0] + 100]), key=lambda pair: pair[1] - pair[0])
    max_year = dt.date.today().year + 15
    last_full_year = max_year - (max_year - last) % 100
    return {year: last_full_year - (last - year) % 100 for year in years}


def _choose_date_order(times: dict[str, list[dt.datetime]], locate: Callable[[int], str]) -> str:
    first, *others = times
    other_order = next((order for order in others if times[order] != times[first]), None)
    if other_order is None:
        return first
    # Parsed in the wrong order, the first days of months become twelve days of each January.
    steps = {order: np.diff(sorted({m.toordinal() for m in parsed})) for order, parsed in times.items()}
    regular = [order for order, step in steps.items() if len(step) > 12 and step.max() <= 15 * step.min()]
    if len(regular) == 1:
        return regular[0]
    index = next(n for n, time in enumerate(times[first]) if time != times[other_order][n])
    choices = " or ".join(f"--date-order {order} for {times[order][index].date()}" for order in times)
    raise InputError(f"{locate(index)}, which is ambiguous; pass {choices}")


def _build_date_timeline(timestamps: list[dt.datetime], unit: str, notes: list[str]) -> Timeline:
    distinct = sorted(set(timestamps))
    has_time_of_day = any(timestamp.time() != dt.time() for timestamp in distinct)
    length = None if has_time_of_day else {"year": 4, "month": 7}.get(unit, 10)
    labels = tuple(format_date(timestamp, unit, length) for timestamp in distinct)
    months = np.array([12 * timestamp.year + timestamp.month for timestamp in distinct])
    days = np.array([timestamp.toordinal() for timestamp in distinct])
    if np.diff(months).all():
        _note_skipped_periods(months, labels, notes)
    else:
        _note_skipped_periods(days, labels, notes, max_step=4)  # days, to allow a long weekend
    index_by_timestamp = {timestamp: index for index, timestamp in enumerate(distinct)}
    return Timeline(labels, np.array([index_by_timestamp[timestamp] for timestamp in timestamps]))


def _build_label_timeline(texts: list[str], notes: list[str]) -> Timeline:
    labels = list(dict.fromkeys(texts))
    if all(map(parse_half_year, labels)) or all(map(parse_interval, labels)):
        starts = [min(parse_day_range(label) or ()) for label in texts]
        _, first_indices, index = np.unique(starts, return_index=True, return_inverse=True)
        return Timeline(tuple(texts[first] for first in first_indices), index)
    # The numbers determine the order in t1, t2... and in 2020-W01, but not in "wave 2 of 2020".
    is_ordered = len({re.sub(r"\d+", "0", label.lower()) for label in labels}) == 1 and all(
        re.fullmatch(r"\D*\d+\D*|\D*\d{4}\D.*", label) for label in labels
    )
    if is_ordered:
        labels.sort(key=lambda label: make_natural_sort_key(label.lower()))
    order = "ordered them by their numbers" if is_ordered else "kept the file's order"
    notes.append(f"the times are {'weeks' if ISO_WEEK.fullmatch(labels[0]) else 'not dates'}: {order}")
    index_by_label = {label: label_index for label_index, label in enumerate(labels)}
    return Timeline(tuple(labels), np.array([index_by_label[text] for text in texts]), is_ordered)


def _note_skipped_periods(
    ticks: np.ndarray, labels: tuple[str, ...], notes: list[str], max_step: int = 0
) -> None:
    steps = np.diff(ticks)
    if len(steps) and (skip_mask := steps > max(1.5 * np.percentile(steps, 25), max_step)).any():
        widest = int(np.argmax(steps))
        summary = "a gap," if skip_mask.sum() == 1 else f"{skip_mask.sum()} gaps, the widest"
        notes.append(f"the times have {summary} from {labels[widest]} to {labels[widest + 1]}")
