"""Put a panel's periods in order, and place other dates among them."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from datetime import date, datetime
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._tables.instants import (
    COUNTER,
    DATE,
    DAY,
    MONTHS,
    NUMBER,
    SPLIT_YEAR,
    UNREAD,
    Instants,
    Style,
    as_dates,
    code_digits,
    formatted,
    pad_codes,
    read_moments,
)
from panelgpu._tables.labels import show, show_some, token
from panelgpu._tables.placement import Placement, place_dates, rounding_of
from panelgpu._tables.spacing import check_spacing

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_RANKS = MONTHS | {name[:n]: i for i, name in enumerate(_WEEKDAYS) for n in (3, None)}
_REMEDY = (
    "Give time_format= (such as '%d/%m/%Y'), or write time as numbers, as dates like "
    "2019-03-31, or as an ordered categorical."
)


@dataclass(frozen=True)
class Timeline:
    """The periods in order, with every reading of their labels that gives this order."""

    labels: pd.Index
    readings: tuple[tuple[Style, Instants], ...]
    notes: tuple[str, ...] = ()

    @property
    def span(self) -> str:
        return f"{show(self.labels[0])} to {show(self.labels[-1])}"

    @property
    def spans_zero(self) -> bool:
        """Whether 0 could be one of the periods."""
        style, periods = self.readings[0]
        if style.order is not None:
            return any(show(label) == "0" for label in style.order)
        if periods.scale[0] == DATE:  # "00" is a year under the format %y
            return 0.0 in map(token, self.labels.tolist())
        return bool(periods.start[0] <= 0 <= periods.start[-1])

    def place(self, dates: pd.Index, source: str, horizon: int = 0) -> Placement:
        """Place the dates from ``source``, counting ``horizon`` periods past the last."""
        rounding = max(rounding_of(self.labels), rounding_of(dates))
        if isinstance(self.labels[0], pd.Period) or self.readings[0][0].order is not None:
            # As it prints, a period names itself. So may a category, on a command line.
            own = {show(period): period for period in self.labels}
            dates = pd.Index([own.get(show(x), x) for x in dates], object, tupleize_cols=False)
        placements = [
            place_dates(periods, _read_dates(dates, style, source), horizon, rounding)
            for style, periods in self.readings
        ]
        whole = [p for p in placements if (p.position >= 0).all()]
        if not whole:
            return max(placements, key=lambda p: int((p.position >= 0).sum()))
        differ = whole[0].position != whole[-1].position
        if differ.any():
            raise PanelError(
                f"{source} holds dates ({show_some(dates[differ])}) that fall in another "
                f"period when dates are read day first than month first. {_REMEDY}"
            )
        return whole[0]

    def cover(self, label: Any, source: str) -> tuple[int, int]:
        """The first and the last period that a date touches: "2019" covers its twelve months.

        Between two periods, the first is the later one.
        """
        text = label.strip() if isinstance(label, str) else None
        label = text or label
        placed = self.place(pd.Index([label], dtype=object, tupleize_cols=False), source)
        if placed.position[0] < 0:
            raise PanelError(
                f"{source} holds {show(label)!r}, which cannot be placed among the periods "
                f"({self.span}). Write it as the time column is written."
            )
        first, last = int(placed.position[0]), int(placed.last[0])
        periods = self.readings[0][1]
        has_clock = (
            ":" in text if text else isinstance(label, datetime) or not isinstance(label, date)
        )
        if periods.scale[0] == DATE and not has_clock:  # a day covers its hours
            day = placed.instant[0] // DAY
            last = int(np.flatnonzero(periods.start // DAY == day).max(initial=last))
        return first, last


def _read_dates(dates: pd.Index, style: Style, source: str) -> Instants:
    """Among years such as 2011-12, a date takes the number of the year that holds it.

    Such years begin between April and October. Only from April to June is it open which one a
    date is meant to start: the fiscal year that has begun, or the school year that is ending.
    """
    read = read_moments(dates, style)
    if not style.split_years:
        return read
    days = as_dates(read)
    dated = (days.scale == DATE) & (days.end - days.start < 360 * DAY)
    months = np.where(dated, days.start, 0).astype("datetime64[us]").astype("datetime64[M]")
    year, month = np.divmod(months.astype(int) - 3, 12)
    if (unsure := dated & (month < 3)).any():
        warn(
            f"{source} holds dates ({show_some(dates[unsure])}) among years whose first month is "
            "unknown, and is taken to be April. If it is later, write the year itself, as the "
            "time column does.",
            PanelWarning,
        )
    start = np.where(dated, year + 1970, read.start)
    return Instants(np.where(dated, NUMBER, read.scale), start, start, read.offset)


def order_periods(
    labels: pd.Index, name: Hashable, time_format: str | None, declared: pd.Index | None
) -> tuple[Timeline, np.ndarray]:
    """Order distinct time labels; also return each one's position among the periods.

    ``declared`` is the order of an ordered categorical. Labels that name the same moment, such
    as "2006" and "2006.0", are one period.
    """
    try:
        readings, notes = _pad(_readings(labels, name, time_format), labels, name)
    except PanelError:
        if declared is None or time_format is not None:
            raise
        style = Style(order=declared)
        readings, notes = [(style, read_moments(labels, style))], _check_alphabet(declared, name)
    positions = np.unique(readings[0][1].instant, return_inverse=True)[1]
    if declared is not None:
        _check_declared(labels, name, declared, readings[0][1])
    # Of several spellings keep the first in the alphabet, so that row order has no say.
    several = positions.max() + 1 < len(labels)
    by_text = np.argsort([repr(x) for x in labels]) if several else np.arange(len(labels))
    first = by_text[np.unique(positions[by_text], return_index=True)[1]]
    timeline = Timeline(labels.take(first), tuple((s, m.take(first)) for s, m in readings))
    _check_overlap(timeline, name)
    notes += check_spacing(timeline.labels, timeline.readings[0][1], name)
    return replace(timeline, notes=notes), positions


def _readings(
    labels: pd.Index, name: Hashable, time_format: str | None
) -> list[tuple[Style, Instants]]:
    texts = [x.strip().lower() for x in labels.tolist() if isinstance(x, str)]
    prefix, split_years = _shared_prefix(texts), _are_split_years(texts)
    split_years &= time_format is None or formatted(texts[0] if texts else "", time_format) is None
    styles = [Style(first, time_format, prefix, split_years) for first in (False, True)]
    if isinstance(labels[0], pd.Period) and labels[0].freqstr.startswith("Q"):
        styles = [replace(style, quarters=labels[0].freqstr) for style in styles]
    tried = [(style, read_moments(labels, style)) for style in styles]
    if time_format is not None:
        _check_format(labels, name, time_format, tried[0][1])
    else:
        _check_digits([show(x) for x in labels] if labels.dtype.kind in "iu" else texts, name)
    readings = [(s, m) for s, m in tried if m.scale[0] != UNREAD and (m.scale == m.scale[0]).all()]
    if not readings:
        scale = max((m.scale for _, m in tried), key=np.count_nonzero)
        if scale.all():
            kinds = labels.take(np.unique(scale, return_index=True)[1])
            cause = f"it mixes kinds of time ({show_some(kinds)})"
        else:
            cause = f"{show_some(labels[scale == UNREAD])} cannot be read as a number or a date"
        raise _unclear(name, cause)
    orders = [np.unique(m.instant, return_inverse=True)[1] for _, m in readings]
    differ = orders[0] != orders[-1]
    if differ.any():
        raise _unclear(name, f"{show_some(labels[differ])} could be day first or month first")
    return readings


def _pad(
    readings: list[tuple[Style, Instants]], labels: pd.Index, name: Hashable
) -> tuple[list[tuple[Style, Instants]], tuple[str, ...]]:
    """Mend a year pasted to an unpadded month or week, which puts 201910 after 20209."""
    read = readings[0][1]
    digits = code_digits(read)
    if not digits.all() or digits.min() == digits.max():
        return readings, ()
    short, long = (
        min(show(x).strip() for x in labels[digits == n]) for n in (digits.min(), digits.max())
    )
    if digits.max() == 2:
        note = (
            f"Read {name!r} as a year followed by an unpadded month or week: {short} is "
            f"{short[:4]}, number {short[4:5]}."
        )
        return [(style, pad_codes(moments)) for style, moments in readings], (note,)
    # 2019111 is a day of January or of November, unless the days of one year count evenly.
    year, rest = np.divmod(read.start, 10.0**digits)
    if np.ptp(year) > 0 or np.ptp(np.diff(np.unique(rest))) > 0:
        raise _unclear(name, f"{short} and {long} look like dates written without leading zeros")
    return readings, ()


def _unclear(name: Hashable, cause: str) -> PanelError:
    return PanelError(f"The order of the time column {name!r} is unclear: {cause}. {_REMEDY}")


def _shared_prefix(texts: list[str]) -> str | None:
    """The word before the number in "wave 1", "wave 2", ..., if every label has the same."""
    prefixes = {match[1] if (match := COUNTER.fullmatch(text)) else None for text in texts}
    return prefixes.pop() if len(prefixes) == 1 else None


def _are_split_years(texts: list[str]) -> bool:
    matches = [SPLIT_YEAR.fullmatch(text) for text in texts]
    return bool(texts) and all(m and str(int(m[1]) + 1).endswith(m[2]) for m in matches)


def _check_digits(texts: list[str], name: Hashable) -> None:
    """Refuse text that reads as numbers, but in the wrong order."""
    if not texts:
        return
    if all(re.fullmatch(r"\d{4}\.([1-9]|1[012])", text) for text in texts):
        if len({len(text) for text in texts}) > 1:
            raise _unclear(name, f"{max(texts, key=len)} could be a decimal or a year and month")
    elif all(re.fullmatch(r"\d{4}\.([1-9]|[1-5]\d)", text) for text in texts):
        # No one writes the decimals 2019.9 and 2019.10 side by side.
        if len({len(text) for text in texts}) > 1 and (tens := [x for x in texts if x[-1] == "0"]):
            raise _unclear(name, f"{min(tens)} could be a decimal or a year and week")
    elif all(re.fullmatch(r"\d{1,2}\.(19|20)\d\d", text) for text in texts):
        raise _unclear(name, f"{min(texts)} could be a decimal or a month and year")
    elif all(re.fullmatch(r"(0?[1-9]|[123]\d)(\d\d)?(19|20)\d\d", text) for text in texts):
        last = [text for text in texts if not re.fullmatch(r"(19|20)\d\d\d\d(\d\d)?", text)]
        if len({text[:-4] for text in last}) > 1 and len({text[-4:] for text in texts}) > 1:
            raise _unclear(name, f"{min(last)} could be a number or a date with its year last")


def _check_format(labels: pd.Index, name: Hashable, time_format: str, read: Instants) -> None:
    misfit = np.array([formatted(label, time_format) is None for label in labels.tolist()])
    # The format may be meant for the adoption column, beside times that are clear without it.
    if misfit.any() and not (misfit.all() and (as_dates(read).scale == DATE).all()):
        raise PanelError(
            f"The time column {name!r} holds {show_some(labels[misfit])}, which time_format="
            f"{time_format!r} does not match. Correct the format or the values."
        )
    seen: dict[float, Any] = {}
    for label, start in zip(labels[~misfit], read.start[~misfit], strict=True):
        other = seen.setdefault(start, label)
        if other is not label and _numbers(other) != _numbers(label):
            raise PanelError(
                f"time_format={time_format!r} reads {show(other)} and {show(label)} in the time "
                f"column {name!r} as one period. Correct the format."
            )


def _numbers(label: Any) -> str:
    return re.sub(r"[\D0]", "", show(label))


def _check_alphabet(declared: pd.Index, name: Hashable) -> tuple[str, ...]:
    """Categories in alphabetical order may have been sorted by pandas, and not by time."""
    texts = [str(label) for label in declared]
    if texts != sorted(texts):
        return ()
    by_words = False
    for pair in pairwise(texts):
        parts = zip(*(re.findall(r"\d+|[^\W\d_]+", text.lower()) for text in pair), strict=False)
        differing = next((both for both in parts if both[0] != both[1]), ("0", "0"))
        one, other = (int(x) if x.isdecimal() else _RANKS.get(x) for x in differing)
        if one is None or other is None:
            by_words = True
        elif one > other:
            raise PanelError(
                f"The categories of the time column {name!r} are in alphabetical order, which puts "
                f"{pair[0]} before {pair[1]}. List them in the order of time, or write dates."
            )
    note = f"The periods follow the categories of {name!r}, which are in alphabetical order"
    return (f"{note} ({show_some(texts)}).",) if by_words else ()


def _check_declared(labels: pd.Index, name: Hashable, declared: pd.Index, read: Instants) -> None:
    """Refuse categories such as Q3 < Q4 < Q1, where either order could be the one meant."""
    ranked = np.argsort(declared.get_indexer(labels))
    if (np.diff(read.instant[ranked]) >= 0).all():
        return
    texts = [str(label) for label in labels.take(ranked)]
    # Alphabetical categories are pandas' default, not a choice; a calendar needs no second view.
    if texts != sorted(texts) and not (as_dates(read).scale == DATE).all():
        raise PanelError(
            f"The categories of the time column {name!r} are ordered {show_some(texts)}, against "
            "the order of their numbers. Number the periods in the order of time."
        )


def _check_overlap(timeline: Timeline, name: Hashable) -> None:
    periods = timeline.readings[0][1]
    inside = np.flatnonzero(np.diff(periods.instant) <= (periods.end - periods.start)[:-1])
    if inside.size:
        outer, inner = (show(timeline.labels[inside[0] + step]) for step in (0, 1))
        raise PanelError(
            f"The time column {name!r} holds {outer} and {inner}, which overlap. "
            "Keep periods of one length."
        )
