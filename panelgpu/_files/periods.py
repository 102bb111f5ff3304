"""Periods that statistical packages store as numbers with a display format.

A month is written as a month, never as its first day: a unit that adopts on 3 October is treated
in October, and would otherwise be from November on.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.coded import Rows
from panelgpu._files.labels import as_text, recode
from panelgpu._files.request import Columns

# Stata's letters for the periods, with how many make a year and how one is written.
_SPANS = {
    "y": (1, "{}"),
    "h": (2, "{}H{}"),
    "q": (4, "{}Q{}"),
    "m": (12, "{}-{:02}"),
    "w": (52, "{}w{:02}"),
}
# Stata's days and clock times, in milliseconds.
_TICKS = {"d": 86_400_000, "c": 1}
_EPOCH = 1960
_FIRST, _LAST = 1000, 9999  # the years of four digits; codes for never lie beyond
_DAY = re.compile(r"\d{4}-\d\d-\d\d( .*)?")
_OTHER_DATE = re.compile(r"(?!\d{4}w\d\d?$).*\d{4}.+|.+\d{4}", re.IGNORECASE)
# Marks a table whose periods are Stata's weeks.
STATA_WEEKS = "stata_weeks"


def periods_of(dates: pd.Series, span: str) -> pd.Series:
    """Write each date as the year, half, quarter, month or Stata week that holds it."""
    return recode(dates, lambda date: _period_of(date, span))


def from_counts(counts: pd.Series, span: str) -> pd.Series:
    """Stata counts days, weeks, months, quarters and halves from 1960; years are as they are."""
    if span == "y":
        return counts
    if span in _TICKS:
        epoch = np.datetime64(str(_EPOCH), "ms")
        bounds = [
            (np.datetime64(str(year), "ms") - epoch).astype(float) for year in (_FIRST, _LAST)
        ]
        ticks = np.clip(counts.to_numpy(float) * _TICKS[span], *bounds)
        return pd.Series(epoch + ticks.astype("timedelta64[ms]"), counts.index)
    a_year, form = _SPANS[span]

    def write(count: float) -> str:
        years, part = divmod(int(count // 1), a_year)
        return form.format(min(max(_EPOCH + years, _FIRST), _LAST), part + 1)

    return recode(counts, write)


def start_dates(counts: pd.Series, span: str) -> pd.Series:
    """As ``from_counts``, but a week is its first day, since other weeks begin on Mondays."""
    if span != "w":
        return from_counts(counts, span)
    years, weeks = np.divmod(counts.to_numpy(float), 52)
    new_year = (years + _EPOCH - 1970).astype("datetime64[Y]") - np.datetime64(f"{_EPOCH}-01-01")
    return from_counts(pd.Series(new_year / np.timedelta64(1, "D") + 7 * weeks, counts.index), "d")


def use_calendar(frame: pd.DataFrame | Rows, spans: dict[str, str], columns: Columns) -> None:
    """Put a Stata file's time and adoption on the calendar, given the ``spans`` of its formats."""
    time, adoption = columns.time, columns.adoption
    span = spans.get(time)
    if adoption is not None and frame[adoption].dtype.kind in "iuf":
        starts = frame[adoption]
        counts = pd.to_numeric(pd.Series(frame[time].unique().tolist()), errors="coerce")
        own = spans.get(adoption)
        if not (span and own) and starts.between(counts.min(), counts.max()).any():
            # A variable made from another has its scale, but not its format.
            span = own = span or (None if columns.wide else own)
        zero_is_period = (starts == 0).any() and counts.min() <= 0
        if zero_is_period and own == span:
            # Only the counts let --never settle what zero means.
            return
        if own not in (None, "y"):
            if zero_is_period and columns.never is None:
                raise PanelError(
                    f"column {adoption!r} holds 0, which could mean never treated or the start of "
                    "1960. Pass --never 0 if it means never, or --never inf if it is a date."
                )
            never = starts == pd.to_numeric(columns.never or "", errors="coerce")
            never |= (starts == 0) & (not zero_is_period)
            frame[adoption] = (from_counts if own == span else start_dates)(starts.mask(never), own)
    if span is not None:
        frame[time] = from_counts(frame[time], span)
    if span == "w":
        frame.attrs[STATA_WEEKS] = True
        if adoption is not None:
            frame[adoption] = in_stata_weeks(frame[adoption], columns.never)


def in_stata_weeks(dates: pd.Series, never: str | None) -> pd.Series:
    """Stata's weeks begin on 1 January, so dates are placed here and not by the ISO calendar."""

    def week(date: Any) -> str:
        text = as_text(date)
        if text == never:
            return text
        if _DAY.fullmatch(text) or re.fullmatch(r"\d{4}(-\d\d|[QH]\d)?", text):
            half = text.replace("H1", "Q1").replace("H2", "Q3")
            if (day := pd.to_datetime(half, errors="coerce")) is not pd.NaT:
                return _period_of(day, "w")
        if _OTHER_DATE.fullmatch(text):
            raise PanelError(
                f"the periods are Stata's weeks, among which the date {text!r} cannot be placed. "
                "Write it like 2019w10 or 2019-03-05."
            )
        return text

    return recode(dates, week)


def _period_of(date: Any, span: str) -> str:
    a_year, form = _SPANS[span]
    if span == "w":
        # The last week takes the year's one or two spare days.
        return form.format(date.year, min((date.timetuple().tm_yday - 1) // 7 + 1, a_year))
    return form.format(date.year, (date.month - 1) * a_year // 12 + 1)
