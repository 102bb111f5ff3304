"""Check that a panel's ordered periods are evenly spaced."""

import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from panelgpu._errors import PanelWarning, warn
from panelgpu._tables.instants import DATE, DAY, Instants, as_dates
from panelgpu._tables.labels import count, show
from panelgpu._tables.placement import usual_step

_SLACK = 1.5  # months differ in length, but not by half
# Cycles, each with its last label: months, hours, weeks, two-digit years and days of the year.
_CYCLES = {12: 12, 24: 23, 52: 52, 53: 53, 100: 99, 365: 365, 366: 366}
_YEAR_AND_PART = re.compile(r"((?:1[5-9]|2\d)\d\d)[.w]?(\d{1,3})")


def check_spacing(labels: pd.Index, periods: Instants, name: Hashable) -> tuple[str, ...]:
    """A note on where the steps between periods are uneven, with a warning if they wrap around."""
    if len(labels) < 3:
        return ()
    scales = list(_scales(labels, periods))
    uneven = min((_uneven(np.diff(times)) for times, _ in scales), key=len)
    if not uneven.size:
        return ()
    for times, cycles in scales:
        if any(_wraps(times, cycle) for cycle in cycles):
            at = int(np.diff(times).argmax())
            note = (
                f"The time column {name!r} may be in the wrong order: it jumps from "
                f"{show(labels[at])} to {show(labels[at + 1])}, and the jump would close if "
                f"{show(labels[0])} belonged to the next year, day or century. If so, the estimate "
                "is wrong: write time as full dates, or weeks with their ISO year (%G-W%V)."
            )
            warn(note, PanelWarning)
            return (note,)
    before, after = (show(labels[uneven[0] + step]) for step in (0, 1))
    return (
        f"The periods of {name!r} are not evenly spaced. No unit has a row between {before} and "
        f"{after} ({count(uneven.size, 'uneven step')} in all). No period is added: event time "
        "counts only those in the table. To count one more, give it a row.",
    )


def _scales(labels: pd.Index, periods: Instants) -> Iterator[tuple[np.ndarray, Sequence[float]]]:
    """Each way to count the time between periods, with the cycles that it could wrap around."""
    times = periods.instant
    if periods.scale[0] != DATE:
        yield times, [cycle for cycle, last in _CYCLES.items() if 0 <= times[0] < times[-1] <= last]
    codes = list(takewhile(bool, (_YEAR_AND_PART.fullmatch(show(label)) for label in labels)))
    if len(codes) == len(labels):  # 20194 and 20201 are neighbours, and so are 201952 and 202001
        year, part = np.array([code.groups() for code in codes if code], float).T
        a_year = min(part.max(), 52 if part.max() < 54 else 365)
        spare = np.r_[0, np.cumsum(part > a_year)[:-1]]  # 53rd weeks and 366th days so far
        yield year * a_year + part + spare, [52] if a_year == 52 else []
    if ((dates := as_dates(periods)).scale == DATE).all():
        days = dates.instant / DAY
        yield days, [36_525, 364, 371][: 3 if usual_step(np.diff(days)) == 7 else 1]
        whole = (dates.start // DAY).astype("datetime64[D]")
        if np.diff(whole).all():  # a weekday that never occurs, such as Sunday, is not skipped
            weekdays = np.bincount((whole.astype(int) + 3) % 7, minlength=7) > 0
            if len(whole) > 2 * weekdays.sum():
                yield np.busday_count(whole[0], whole, weekmask=weekdays.tolist()), []


def _uneven(steps: np.ndarray) -> np.ndarray:
    usual = usual_step(steps)
    return np.flatnonzero((steps > _SLACK * usual) | (steps * _SLACK < usual))


def _wraps(times: np.ndarray, cycle: float) -> bool:
    """Whether the longest step closes once the periods before it are moved on by one cycle."""
    steps = np.diff(times)
    at, usual = int(steps.argmax()), usual_step(steps)
    moved = np.diff(np.sort(np.r_[times[: at + 1] + cycle, times[at + 1 :]]))
    longest = max(_SLACK * usual, np.delete(steps, at).max())
    reorders = times[at] + cycle > times[at + 1]
    # One skipped period is too common to be a sign of anything.
    is_long = steps[at] > max(2.5 * usual, longest)
    return bool(reorders and is_long and usual / 2 < moved.min() and moved.max() <= longest)
