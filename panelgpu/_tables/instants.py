"""Read time labels as points or spans on a scale: numbers, dates or durations."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._tables.labels import show

UNREAD, NUMBER, DATE, DURATION = range(4)

# Scale, first instant, last instant, offset from UTC. Dates count wall-clock microseconds.
_Moment = tuple[int, float, float, float]
_NOTHING: _Moment = (UNREAD, np.nan, np.nan, np.nan)
DAY = 86_400e6  # microseconds
_EPOCH = datetime(1970, 1, 1)
_MICROSECOND, _WEEK = timedelta(microseconds=1), timedelta(weeks=1)
# A span ends a millisecond before the next begins, which float64 tells apart in any century.
_TICK = 1000.0
# The years that a bare number may begin with.
_FIRST_YEAR, _LAST_YEAR = 1500, 2500

# Not calendar.month_name, which follows the locale.
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES, 1) for n in (3, 4, None)}

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
COUNTER = re.compile(r"([^\W\d_]+)[ _]?(\d+)")
SPLIT_YEAR = re.compile(r"(\d{4})[-/\u2013](\d{2}|\d{4})")
_PIECES = {
    "Y": r"(?P<year>\d{4})",
    "M": r"(?P<month>\d{1,2})",
    "N": r"(?P<name>[a-z]{3,9})",
    "D": r"(?P<day>\d{1,2})(?:st|nd|rd|th)?",
    "Q": r"(?P<quarter>[1-4])",
    "H": r"(?P<half>[12])",
    "W": r"(?P<week>\d{1,2})",
    "C": r"(?:[ t]+(?P<clock>\d{1,2}:\d\d.*))?",
    "-": r"[-/. ]",
    "~": r"[-/.,_: ]*",
}


def _forms(*shapes: str) -> list[re.Pattern[str]]:
    return [re.compile("".join(_PIECES.get(c, c) for c in shape)) for shape in shapes]


_CLEAR = _forms(
    *("Y-M", "M-Y", "Y~mM", "N~Y", "Y~N"),
    *("Y~qQ", "qQ~Y", "Qq~Y", "Y~[hs]H", "[hs]H~Y", "Y~wW", "wW-Y"),
    *("Y-M-DC", "D~N~YC", "N~D,?-YC", "Y~N~DC"),
)
_FORMS = {True: _CLEAR + _forms("D-M-YC"), False: _CLEAR + _forms("M-D-YC")}


@dataclass(frozen=True)
class Style:
    """How to read labels that are ambiguous by themselves, decided from the whole column."""

    day_first: bool = False
    time_format: str | None = None
    prefix: str | None = None  # the "wave" of "wave 3"
    split_years: bool = False  # "2010-11" is a school or fiscal year, not November
    order: pd.Index | None = None  # the categories of an ordered categorical
    quarters: str = "Q-DEC"  # pandas' name for them; "Q-MAR" for fiscal years that end in March


@dataclass(frozen=True)
class Instants:
    """One entry a label. ``end`` equals ``start`` for a point; ``offset`` is NaN with no zone."""

    scale: np.ndarray
    start: np.ndarray
    end: np.ndarray
    offset: np.ndarray

    def take(self, which: np.ndarray) -> "Instants":
        return Instants(self.scale[which], self.start[which], self.end[which], self.offset[which])

    @property
    def instant(self) -> np.ndarray:
        """The start in UTC where the zone is known."""
        return self.start - np.nan_to_num(self.offset)


def read_moments(labels: pd.Index, style: Style) -> Instants:
    """Read distinct labels; those that cannot be read get the scale ``UNREAD``."""
    if style.order is not None:
        places = style.order.get_indexer(labels).astype(float)
        return _points(NUMBER, np.where(places < 0, np.nan, places))
    if labels.dtype.kind in "biuf" and style.time_format is None:
        return _points(NUMBER, labels.to_numpy(dtype=float))
    if isinstance(labels, pd.DatetimeIndex):
        wall = labels.tz_localize(None).as_unit("us").asi8.astype(float)
        offset = np.nan if labels.tz is None else wall - labels.as_unit("us").asi8
        return _points(DATE, wall, offset)
    return _gather([_read_label(label, style) for label in labels.tolist()])


def as_dates(moments: Instants) -> Instants:
    """Read numbers such as 2019, 201903 and 20190305 as that year, month and day."""
    dates = moments.take(np.arange(len(moments.scale)))
    numeric = moments.scale == NUMBER
    values, inverse = np.unique(moments.start[numeric], return_inverse=True)
    read = _gather([_number_as_date(value) for value in values.tolist()]).take(inverse)
    dates.scale[numeric], dates.start[numeric] = read.scale, read.start
    dates.end[numeric] = read.end
    return dates


def code_digits(moments: Instants) -> np.ndarray:
    """Count the digits that follow a year in numbers such as 20193 or 201912; 0 for others."""
    values = np.where(moments.scale == NUMBER, moments.start, 0)
    digits = np.zeros(len(values), dtype=int)
    for n in range(1, 5):
        year = values // 10**n
        digits[(year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (values % 1 == 0)] = n
    return digits


def pad_codes(moments: Instants) -> Instants:
    """Read a year and a one-digit month or week, such as 20193, as 201903."""
    short = code_digits(moments) == 1
    padded = moments.start // 10 * 100 + moments.start % 10
    start, end = (np.where(short, padded, x) for x in (moments.start, moments.end))
    return Instants(moments.scale, start, end, moments.offset)


def formatted(label: Any, time_format: str) -> _Moment | None:
    """Read a label by its format. ``strptime`` ignores a week's number unless it has a weekday."""
    text = show(label).strip()
    try:
        if not re.search("%[UWV]", time_format) or re.search("%[aAwudj]", time_format):
            return _instant(datetime.strptime(text, time_format))
        if "%V" in time_format:
            monday = datetime.strptime(f"{text} 1", f"{time_format.replace('%Y', '%G')} %u")
            return _span(monday, monday + _WEEK)
        year = datetime.strptime(text, time_format).year
        day = datetime.strptime(f"{text} {int('%W' in time_format)}", f"{time_format} %w")
        # These weeks are cut at the new year, whose first days are week 0.
        return _span(max(day, datetime(year, 1, 1)), min(day + _WEEK, datetime(year + 1, 1, 1)))
    except (ValueError, re.error):
        return None


def _points(scale: int, values: np.ndarray, offset: Any = np.nan) -> Instants:
    scales = np.where(np.isfinite(values), scale, UNREAD)
    return Instants(scales, values, values, np.broadcast_to(offset, values.shape))


def _gather(moments: list[_Moment]) -> Instants:
    scale, start, end, offset = np.array(moments, dtype=float).reshape(-1, 4).T
    return Instants(scale.astype(int), start, end, offset)


def _read_label(label: Any, style: Style) -> _Moment:
    if isinstance(label, date | np.datetime64):
        return _instant(label if isinstance(label, datetime) else pd.Timestamp(label))
    if isinstance(label, pd.Period):
        return _span(label.start_time, (label + 1).start_time)
    if isinstance(label, timedelta | np.timedelta64):
        length = pd.Timedelta(label) / _MICROSECOND
        return DURATION, length, length, np.nan
    if style.time_format is not None and (moment := formatted(label, style.time_format)):
        return moment
    if isinstance(label, Real | Decimal):
        return _number(float(label))
    if isinstance(label, str):
        # A form can match and still name no date, as "2019-13" does.
        with suppress(ValueError, KeyError):
            return _read_text(" ".join(label.lower().split()), style)
    return _NOTHING


def _read_text(text: str, style: Style) -> _Moment:
    if _NUMBER.fullmatch(text):
        return _number(float(text))
    if (match := COUNTER.fullmatch(text)) and match[1] == style.prefix:
        return _number(float(match[2]))
    if style.split_years and (match := SPLIT_YEAR.fullmatch(text)):
        return _number(float(match[1]))
    for form in _FORMS[style.day_first]:
        if match := form.fullmatch(text):
            return _from_fields(match.groupdict(), style)
    return _NOTHING


def _from_fields(fields: dict[str, str], style: Style) -> _Moment:
    year = int(fields["year"])
    if "quarter" in fields:
        quarter = pd.Period(year=year, quarter=int(fields["quarter"]), freq=style.quarters)
        first = quarter.asfreq("M", "start")
        return _months(first.year, first.month, 3)
    if "half" in fields:
        return _months(year, 6 * int(fields["half"]) - 5, 6)
    if "week" in fields:
        monday = datetime.fromisocalendar(year, int(fields["week"]), 1)
        return _span(monday, np.datetime64(monday) + np.timedelta64(_WEEK))
    month = MONTHS[fields["name"]] if "name" in fields else int(fields["month"])
    if "day" not in fields:
        return _months(year, month, 1)
    day = datetime(year, month, int(fields["day"]))
    if fields["clock"]:
        return _instant(pd.Timestamp(f"{day.date().isoformat()} {fields['clock'].upper()}"))
    return _instant(day)


def _number_as_date(value: float) -> _Moment:
    digits = str(int(value)) if value.is_integer() and value > 0 else ""
    # 9999 is the usual code for "not yet"; other far years are more likely a count of days.
    if len(digits) not in (4, 6, 8) or not (
        _FIRST_YEAR <= int(digits[:4]) <= _LAST_YEAR or digits == "9999"
    ):
        return _NOTHING
    year, month, day = int(digits[:4]), int(digits[4:6] or 1), int(digits[6:] or 1)
    try:
        if len(digits) == 8:
            return _instant(datetime(year, month, day))
        return _months(year, month, 12 if len(digits) == 4 else 1)
    except ValueError:
        return _NOTHING


def _number(value: float) -> _Moment:
    return (NUMBER, value, value, np.nan) if np.isfinite(value) else _NOTHING


def _instant(moment: datetime) -> _Moment:
    wall = (datetime.combine(moment.date(), moment.time()) - _EPOCH) / _MICROSECOND
    offset = moment.utcoffset()
    return DATE, wall, wall, np.nan if offset is None else offset / _MICROSECOND


def _span(first: datetime | np.datetime64, after: datetime | np.datetime64) -> _Moment:
    start, end = np.array([first, after], "datetime64[us]").astype(float)
    return DATE, start, max(start, end - _TICK), np.nan


def _months(year: int, month: int, length: int) -> _Moment:
    first = np.datetime64(datetime(year, month, 1), "M")
    return _span(first, first + np.timedelta64(length, "M"))
