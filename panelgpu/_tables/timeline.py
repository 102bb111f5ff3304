"""Put a panel's periods in order, and place other dates among them."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._tables.instants import (
    COUNTER,
    DATE,
    NUMBER,
    SPLIT_YEAR,
    UNREAD,
    Moments,
    Style,
    as_dates,
    formatted,
    read_moments,
)
from panelgpu._tables.labels import show, show_some

_REMEDY = (
    "Give time_format= (such as '%d/%m/%Y'), or write time as numbers, as dates like "
    "2019-03-31, or as an ordered categorical."
)


class Placement(NamedTuple):
    """Where some dates fall among the periods."""

    position: np.ndarray  # the first period that does not end before the date; -1 if unread
    instant: np.ndarray  # equal for one date however it is written
    between: np.ndarray  # the date lies in a gap between two periods


@dataclass(frozen=True)
class Timeline:
    """The periods in order, with every reading of their labels that gives this order."""

    labels: pd.Index
    readings: tuple[tuple[Style, Moments], ...]

    @property
    def spans_zero(self) -> bool:
        """Whether 0 could be one of the periods."""
        style, periods = self.readings[0]
        if style.order is not None:
            return any(show(label) == "0" for label in style.order)
        return bool(periods.scale[0] != DATE and periods.start[0] <= 0 <= periods.start[-1])

    @property
    def gaps(self) -> np.ndarray:
        """The positions of the periods after which, at the usual spacing, some are skipped."""
        periods = self.readings[0][1]
        if periods.scale[0] == NUMBER and (dates := as_dates(periods)).scale.all():
            periods = dates
        steps = np.diff(periods.instant)
        # Months differ in length, but not by half.
        return np.flatnonzero(steps > 1.5 * _usual(steps)) if steps.size else np.arange(0)

    def place(self, dates: pd.Index, source: str, horizon: int = 0) -> Placement:
        """Place the dates from ``source``, counting ``horizon`` periods past the last."""
        rounding = max(_rounding(self.labels), _rounding(dates))
        placements = [
            _place(periods, read_moments(dates, style), horizon, rounding)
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


def order_periods(
    labels: pd.Index, name: Hashable, time_format: str | None, declared: pd.Index | None
) -> tuple[Timeline, np.ndarray]:
    """Order distinct time labels; also return each one's position among the periods.

    ``declared`` is the order of an ordered categorical. Labels that name the same moment, such
    as "2006" and "2006.0", are one period.
    """
    try:
        readings = _readings(labels, name, time_format)
    except PanelError:
        if declared is None or time_format is not None:
            raise
        style = Style(order=declared)
        readings = [(style, read_moments(labels, style))]
    positions = np.unique(readings[0][1].instant, return_inverse=True)[1]
    if declared is not None:
        _check_declared(labels, name, declared, readings[0][1])
    # Of several spellings keep the first in the alphabet, so that row order has no say.
    several = positions.max() + 1 < len(labels)
    by_text = np.argsort([repr(x) for x in labels]) if several else np.arange(len(labels))
    first = by_text[np.unique(positions[by_text], return_index=True)[1]]
    timeline = Timeline(labels.take(first), tuple((s, m.take(first)) for s, m in readings))
    _check_overlap(timeline, name)
    return timeline, positions


def _readings(
    labels: pd.Index, name: Hashable, time_format: str | None
) -> list[tuple[Style, Moments]]:
    texts = [x.strip().lower() for x in labels.tolist() if isinstance(x, str)]
    prefix, split_years = _shared_prefix(texts), _are_split_years(texts)
    styles = [Style(first, time_format, prefix, split_years) for first in (False, True)]
    tried = [(style, read_moments(labels, style)) for style in styles]
    if time_format is not None:
        _check_format(labels, name, time_format, tried[0][1])
    else:
        _check_digits(texts, name)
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
    elif all(re.fullmatch(r"\d{1,2}\.(19|20)\d\d", text) for text in texts):
        raise _unclear(name, f"{min(texts)} could be a decimal or a month and year")
    elif all(re.fullmatch(r"(0?[1-9]|[123]\d)(\d\d)?(19|20)\d\d", text) for text in texts):
        last = [text for text in texts if not re.fullmatch(r"(19|20)\d\d\d\d(\d\d)?", text)]
        if len({text[:-4] for text in last}) > 1 and len({text[-4:] for text in texts}) > 1:
            raise _unclear(name, f"{min(last)} could be a number or a date with its year last")


def _check_format(labels: pd.Index, name: Hashable, time_format: str, read: Moments) -> None:
    misfit = np.array([formatted(label, time_format) is None for label in labels.tolist()])
    # The format may be meant for the adoption column, beside times that are clear without it.
    if misfit.any() and not (misfit.all() and (as_dates(read).scale == DATE).all()):
        raise PanelError(
            f"The time column {name!r} holds {show_some(labels[misfit])}, which time_format="
            f"{time_format!r} does not match. Correct the format or the values."
        )


def _check_declared(labels: pd.Index, name: Hashable, declared: pd.Index, read: Moments) -> None:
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


def _rounding(labels: pd.Index) -> float:
    return float(np.finfo(labels.dtype if labels.dtype.kind == "f" else float).eps)


def _place(periods: Moments, dates: Moments, horizon: int, rounding: float) -> Placement:
    if periods.scale[0] == DATE:
        dates = as_dates(dates)
    elif periods.scale[0] == NUMBER and _need_calendar(periods, dates, horizon):
        periods, dates = as_dates(periods), as_dates(dates)
    starts, ends, when = periods.start, periods.end, dates.start
    if not (np.isnan(periods.offset).any() or np.isnan(dates.offset).any()):
        starts, ends, when = periods.instant, ends - periods.offset, dates.instant
    # A wall clock steps back when summer time ends.
    ends = np.maximum.accumulate(ends)
    slack = 0.0
    if periods.scale[0] == NUMBER and len(ends) > 1:
        # 0.1 * 3 is the period 0.3, and a float32 2019.1 is the period 2019.1.
        slack = min(4 * rounding * np.abs(ends).max(), np.diff(ends).min() / 100)
    later = _later_ends(ends, horizon, periods.scale[0] == DATE)
    position = np.searchsorted(np.concatenate([ends, later]), when - slack)
    inside = (position > 0) & (position < len(ends))
    between = inside & (when + slack < starts[np.minimum(position, len(ends) - 1)])
    return Placement(np.where(dates.scale == periods.scale[0], position, -1), when, between)


def _need_calendar(periods: Moments, dates: Moments, horizon: int) -> bool:
    """Whether periods such as 2019 or 201903 must be read as dates to compare with these."""
    if not as_dates(periods).scale.all():
        return False
    readable = as_dates(dates).scale == DATE
    numeric = dates.start[readable & (dates.scale == NUMBER)]
    # As numbers, 20030601 comes after the year 2019, and 202001 does not follow 201912.
    other_length = np.floor(np.log10(numeric)) != np.floor(np.log10(periods.start[0]))
    return bool((dates.scale == DATE).any() or other_length.any() or (horizon and readable.all()))


def _later_ends(ends: np.ndarray, horizon: int, dated: bool) -> np.ndarray:
    """Continue the periods past the panel's end at their usual spacing."""
    if horizon == 0 or len(ends) < 2:
        return np.full(horizon, ends[-1])
    steps = np.arange(1, horizon + 1)
    if dated:
        days = pd.DatetimeIndex(ends.astype(np.int64).astype("datetime64[us]"))
        months = np.diff(days.year * 12 + days.month)
        month_ends = bool(days.is_month_end.all())
        if months.all() and (month_ends or days.day.nunique() == 1):
            later = [days[-1] + pd.DateOffset(months=int(n)) for n in steps * _usual(months)]
            if month_ends:
                later = [day + pd.offsets.MonthEnd(0) for day in later]
            return pd.DatetimeIndex(later).as_unit("us").asi8.astype(float)
    return ends[-1] + steps * _usual(np.diff(ends))


def _usual(gaps: np.ndarray) -> float:
    return float(np.quantile(gaps, 0.5, method="lower"))
