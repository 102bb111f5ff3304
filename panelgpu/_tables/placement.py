"""Place dates among a panel's periods."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelgpu._tables.instants import (
    DATE,
    NUMBER,
    UNREAD,
    Instants,
    as_dates,
    code_digits,
    pad_codes,
)


class Placement(NamedTuple):
    """Where some dates fall among the periods."""

    position: np.ndarray  # the first period that does not end before the date; -1 if unread
    instant: np.ndarray  # equal for one date however it is written
    between: np.ndarray  # the date lies in a gap between two periods
    last: np.ndarray  # the last period that does not begin after the date's end; -1 if none


def rounding_of(labels: pd.Index) -> float:
    return float(np.finfo(labels.dtype if labels.dtype.kind == "f" else float).eps)


def place_dates(periods: Instants, dates: Instants, horizon: int, rounding: float) -> Placement:
    """Place ``dates``, which are exact to the share ``rounding``, up to ``horizon`` periods on."""
    periods, dates = _pad_alike(periods, dates)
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
    until = when + (dates.end - dates.start) + slack
    last = np.searchsorted(np.maximum.accumulate(starts), until, "right") - 1
    return Placement(np.where(dates.scale == periods.scale[0], position, -1), when, between, last)


def _pad_alike(periods: Instants, dates: Instants) -> tuple[Instants, Instants]:
    """Write periods and dates such as 20193 and 201911 with as many digits, to compare them."""
    digits = code_digits(periods)
    if (digits == 2).all():
        return periods, pad_codes(dates)
    # Five digits alone may as well count days, so a longer date must look like a month or week.
    part = dates.start % 100
    longer = (code_digits(dates) == 2) & (part >= 1) & (part <= 53)
    if (digits == 1).all() and longer.any():
        year, number = np.divmod(periods.start, 10)
        if number.max() <= 4 and np.ptp(year) > 0:
            # Quarters or halves, with which a month's number does not compare.
            return periods, replace(dates, scale=np.where(longer, UNREAD, dates.scale))
        if number.all():
            return pad_codes(periods), pad_codes(dates)
    return periods, dates


def _need_calendar(periods: Instants, dates: Instants, horizon: int) -> bool:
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
            later = [days[-1] + pd.DateOffset(months=int(n)) for n in steps * usual_step(months)]
            if month_ends:
                later = [day + pd.offsets.MonthEnd(0) for day in later]
            return pd.DatetimeIndex(later).as_unit("us").asi8.astype(float)
    return ends[-1] + steps * usual_step(np.diff(ends))


def usual_step(gaps: np.ndarray) -> float:
    return float(np.quantile(gaps, 0.5, method="lower"))
