"""Parsing a date in any supported format, and formatting it canonically."""

import calendar
import datetime as dt
import functools
import re
from typing import NamedTuple

from dateutil import parser as date_parser
from dateutil.relativedelta import relativedelta

from mfm_sim.data.read_options import DATE_ORDERS

TIME_NAME = re.compile(
    r"(obs(ervation)?|time|ref)?[ _.]?(t|dates?|times?|datetime|timestamp|period|year|quarter|month|week|day)"
    r"|datum|yr|yyyymm(dd)?|year[ _.]?(mon(th)?|week|quarter)",
    re.IGNORECASE,
)
ISO_WEEK = re.compile(r"([12]\d{3})[-_ ]?W(\d\d?)", re.IGNORECASE)
_HALF_YEAR_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>[12]\d{3})[-/ ]?[HS](?P<half>[12])",
        r"[HS](?P<half>[12])[-/ ](?P<year>[12]\d{3})",
        r"(?P<half>[12])[HS][-/ ]?(?P<year>[12]\d{3})",
    )
]
_INTERVAL = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_MONTHS_PER_UNIT = {"year": 12, "quarter": 3, "month": 1}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
_FOREIGN_QUARTER_LETTER = re.compile(r"(?<![a-z])[tk](?![a-z])")  # trimestre, kvartal
_DATE_AND_TIME = re.compile(r"(.+?),?[t ](\d\d?:\d\d[\d:.]*(?: ?[ap]m)?(?: ?(?:z|utc|[-+]\d\d(?::?\d\d)?))?)")
_PERIOD_PATTERN = r"(?:1[5-9]|2[01])\d\d(?:[-_. ]?[QTKMW]\d\d?|[-_./]\d\d(?:[-_./]\d\d)?|\d\d|\d{4})?"
_TIME_IN_LABEL = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<name>.*?)[\W_]*(?<!\d)(?P<time>{_PERIOD_PATTERN})\)?",
        rf"(?P<time>{_PERIOD_PATTERN})[\W_]+(?P<name>.+)",
    )
]

# A format has Y for four digits, n for one or two, b for a month's name, and q or m for those letters.
# Its value names the date field of each token; "?" means that the `order` argument determines the fields.
_FIELDS_BY_FORMAT = {
    "Y": "y", "Yqn": "y-q", "qnY": "-qy", "nqY": "q-y", "qnn": "-qy", "nqn": "q-y",
    "Yn": "ym", "Ymn": "y-m", "nY": "my", "Yb": "ym", "bY": "my", "bn": "my",
    "Ynn": "ymd", "Ybn": "ymd", "nbY": "dmy", "bnY": "mdy", "nbn": "dmy", "bnn": "mdy",
    "nnY": "?", "nnn": "?",
}  # fmt: skip


class ParsedDate(NamedTuple):
    year: int
    month: int
    day: int
    time_of_day: dt.time
    unit: str  # "year", "quarter", "month" or "day"

    @property
    def timestamp(self) -> dt.datetime:
        # Adding days keeps 29 February of year "00" valid in any century.
        day = dt.date(self.year, self.month, 1) + dt.timedelta(self.day - 1)
        return dt.datetime.combine(day, self.time_of_day)


def infer_time_unit(text: str) -> str:
    """Return "year", "half-year", "quarter", "month", "week" or "day", or "" if `text` is not a time."""
    for order in DATE_ORDERS:
        if date := parse_date(text, order):
            return date.unit
    if parse_half_year(text):
        return "half-year"
    return "week" if ISO_WEEK.fullmatch(text) or parse_interval(text) else ""


def is_time(text: str) -> bool:
    return bool(infer_time_unit(text))


def is_date(text: str) -> bool:
    return infer_time_unit(text) not in ("", "week", "half-year")


def parse_half_year(text: str) -> tuple[int, int] | None:
    """Return the year and the half, 1 or 2, of a label such as 2020H1, 2020-S1 or H1 2020."""
    for pattern in _HALF_YEAR_PATTERNS:
        if match := pattern.fullmatch(text):
            return int(match["year"]), int(match["half"])
    return None


def parse_interval(text: str) -> tuple[dt.date, dt.date] | None:
    """Return the first and last day of a label such as 2022-01-03/2022-01-09, as pandas writes a week."""
    if not (match := _INTERVAL.fullmatch(text)):
        return None
    try:
        return dt.date.fromisoformat(match[1]), dt.date.fromisoformat(match[2])
    except ValueError:
        return None


def parse_week_start(text: str) -> dt.date | None:
    """Return the Monday of an ISO week such as 2020-W05."""
    if not (week := ISO_WEEK.fullmatch(text)):
        return None
    return dt.date.fromisocalendar(int(week[1]), 1, 1) + dt.timedelta(weeks=int(week[2]) - 1)


def parse_day_range(text: str) -> tuple[int, int] | None:
    """Return the ordinals of the first and last day of a period. For a week, both are its middle day."""
    if monday := parse_week_start(text):
        thursday = monday.toordinal() + 3  # always in the ISO year of the week
        return thursday, thursday
    if interval := parse_interval(text):
        midpoint = (interval[0].toordinal() + interval[1].toordinal()) // 2
        return midpoint, midpoint
    if half_year := parse_half_year(text):
        start = dt.date(half_year[0], 6 * half_year[1] - 5, 1)
        return start.toordinal(), (start + relativedelta(months=6)).toordinal() - 1
    if not re.fullmatch(r"\d{4}(-?[Qq]\d|(-?\d\d){0,2})", text):
        return None
    if not (date := parse_date(text.replace("-", ""), "ymd", range(1, 10_000))):
        return None
    first = last = date.timestamp
    if date.unit != "day":
        last += relativedelta(months=_MONTHS_PER_UNIT[date.unit] - 1, day=31)
    return first.toordinal(), last.toordinal()


def format_date(timestamp: dt.datetime, unit: str, length: int | None) -> str:
    """Format a quarter as 1964Q1, and other units as the first `length` characters of 1964-01-31 09:30:00."""
    if unit == "quarter":
        return f"{timestamp.year}Q{(timestamp.month + 2) // 3}"
    return timestamp.isoformat(" ")[:length]


def _classify_token(token: str) -> str:
    if token.isdigit():
        return {1: "n", 2: "n", 4: "Y"}.get(len(token), "!")
    if token in _MONTH_NUMBERS:
        return "b"
    return token if token in ("q", "m") else "!"


@functools.lru_cache(maxsize=1024)
def parse_date(text: str, order: str, years: range = range(1000, 3000)) -> ParsedDate | None:
    """Parse a date, or return None. A four-digit year must be in `years`; a two-digit one is not expanded."""
    text = _WEEKDAY.sub("", text.strip().lower())
    time_of_day: dt.time | None = dt.time()
    if time_match := _DATE_AND_TIME.fullmatch(text):
        text, time_of_day = time_match[1], _parse_time_of_day(time_match[2])
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        text = "-".join(filter(None, compact.groups()))
    if time_of_day is None or not re.fullmatch(r"[0-9a-z][0-9a-z ,./:'\u2013-]{2,30}", text):
        return None
    text = _FOREIGN_QUARTER_LETTER.sub("q", text) if re.search(r"\d{4}", text) else text
    tokens = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    date_format = "".join(map(_classify_token, tokens))
    fields = _FIELDS_BY_FORMAT.get(date_format)
    if fields == "?":
        fields = None if (order == "ymd" and date_format == "nnY") or ":" in text else order
    if fields is None or len(tokens[fields.index("y")]) < 2:
        return None
    values = {
        field: _MONTH_NUMBERS.get(token) or int(token)
        for field, token in zip(fields, tokens, strict=True)
        if field != "-"
    }
    year, day = values["y"], values.get("d", 1)
    month = 3 * values["q"] - 2 if "q" in values else values.get("m", 1)
    if "Y" in date_format and year not in years:
        return None
    if not (1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]):
        return None
    unit = next(unit for unit in ("day", "month", "quarter", "year") if unit[0] in values)
    return ParsedDate(year, month, day, time_of_day, unit)


@functools.lru_cache(maxsize=4096)
def _parse_time_of_day(text: str) -> dt.time | None:
    try:
        parsed = date_parser.parse(text.upper())
        offset = parsed.utcoffset()
    except (ValueError, OverflowError):
        return None
    return parsed.time().replace(tzinfo=None if offset is None else dt.timezone(offset))


def split_time_label(label: str) -> tuple[str, str] | None:
    """Split a label such as 2001Q1, 2001 [YR2001] or gdp_2001 into the time and the remaining text."""
    label = re.sub(r"\s*\[.*\]$", "", label)
    if len(label) > 3 and is_time(label):
        return label, ""
    for match in filter(None, (pattern.fullmatch(label) for pattern in _TIME_IN_LABEL)):
        if is_time(time := match["time"].replace("_", "-")):
            return time, match["name"]
    return None
