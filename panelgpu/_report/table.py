"""The report on a table: its labels and columns, turned into the fit's positions."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import DroppedDataWarning, PanelError, warn
from panelgpu._fit import Fit
from panelgpu._grouping import KEYS
from panelgpu._report.report import Report
from panelgpu._report.request import Entry, Window, read_ends
from panelgpu._tables.labels import count, show
from panelgpu._tables.panel import Panel

_KEYS = "'event', 'period', 'cohort', 'unit'"
_MOST_JOINT = 4_000  # averages; their covariance and its factors then take under 1 GB


class TableReport(Report):
    def __init__(self, fit: Fit, panel: Panel) -> None:
        self._panel = panel
        super().__init__(fit, panel.weights, panel.layout.anticipation)

    def _read_weights(self, weights: Any) -> np.ndarray | None:
        return self._panel.read_weights(weights)

    def _while_on(self, weights: np.ndarray | None) -> np.ndarray | None:
        return self._panel.while_on(weights)

    def _read_by(self, by: Any, joint: bool, weights: Any, *windows: Window | None) -> list[Entry]:
        """Keys come before columns of the same name."""
        panel = self._panel
        is_list = isinstance(by, list) or (isinstance(by, tuple) and not panel.table.has(by))
        names = list(by) if is_list else [] if by is None else [by]
        entries = [_entry(panel, name, not joint and len(names) == 1) for name in names]
        if len({entry.name for entry in entries}) < len(entries):
            raise PanelError(f"by={by!r} names the same column twice. Give each once.")
        subgroups = [entry for entry in entries if not isinstance(entry.groups, str)]
        if joint and subgroups:
            _check_joint(panel, entries, *windows)
        for entry in subgroups:
            _report_unlabelled(panel, entry, weights, *windows)
        return entries

    def _read_periods(self, periods: Any) -> Window:
        panel = self._panel
        (start, end), timeline = read_ends("periods", periods), panel.grid.timeline
        first = 0 if start is None else timeline.cover(start, "periods=")[0]
        last = len(timeline.labels) - 1 if end is None else timeline.cover(end, "periods=")[1]
        earliest = panel.adoption.min()
        columns = np.flatnonzero((panel.columns >= first) & (panel.columns <= last))
        if not columns.size or columns[-1] < earliest:
            span = f"{show(panel.periods[earliest])} to {show(panel.periods[-1])}"
            raise PanelError(
                f"periods={periods!r} holds no treated period; those run from {span}. Give the "
                "first and the last, in that order, as the time column writes them."
            )
        return int(columns[0]), int(columns[-1])


def cohorts(panel: Panel) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Each cohort's adoption among the table's periods, its first column in the fit, and label."""
    dates = np.unique(panel.cohort[panel.treated_rows])
    columns = np.searchsorted(panel.columns, dates - panel.layout.anticipation)
    return dates, columns, panel.cohort_labels(dates)


def _entry(panel: Panel, name: Any, alone: bool) -> Entry:
    if not isinstance(name, Hashable):
        raise PanelError(
            f"by= takes {_KEYS}, a column's name or a list of these, not a "
            f"{type(name).__name__}. Put the labels in a column of the table."
        )
    layout = panel.layout
    key = name if name in KEYS else {layout.unit: "unit", layout.time: "period"}.get(name)
    if key == "event":
        return Entry(name, key, pd.Index(np.arange(len(panel.grid.periods)) - layout.anticipation))
    if key == "period":
        return Entry(name, key, panel.periods)
    if key == "cohort":
        dates, columns, labels = cohorts(panel)
        if np.diff(columns).all():
            return Entry(name, key, labels, columns)
        # A cohort that adopts in a dropped period shares its first column with the next one.
        return _subgroups(panel, name, np.searchsorted(dates, panel.cohort), labels)
    if key == "unit" and alone:
        return Entry(name, key, panel.units)
    if key == "unit":
        return _subgroups(panel, name, np.arange(len(panel.rows)), panel.units)
    try:
        return _subgroups(panel, name, *panel.read_groups(name))
    except PanelError as error:
        if not panel.table.has(name):
            error.args = (f"{error} by= also takes {_KEYS}.",)
        raise


def _subgroups(panel: Panel, name: Hashable, codes: np.ndarray, labels: pd.Index) -> Entry:
    """Subgroups of units or of cells. Controls keep their labels, where the treated have them."""
    treated = panel.treated if codes.ndim == 2 else panel.adoption < len(panel.columns)
    known = treated & (codes >= 0)
    if not known.any():
        raise PanelError(f"Column {name!r} (by=) is missing in every treated cell.")
    return Entry(name, np.where(np.isin(codes, codes[known]), codes, np.nan), labels)


def _within(panel: Panel, starts: np.ndarray, *windows: Window | None) -> np.ndarray:
    """A row for each of these first affected periods: its treated columns within both windows."""
    times = panel.columns - starts[:, None], np.arange(len(panel.columns))
    inside = np.ones(times[0].shape, bool)
    for time, window in zip(times, windows, strict=True):
        first, last = window or (None, None)
        inside &= (time >= (first or 0)) & (time <= (np.inf if last is None else last))
    return inside


def _check_joint(panel: Panel, entries: list[Entry], *windows: Window | None) -> None:
    """Refuse a covariance that would exhaust the memory: each subgroup has a row for every key."""
    starts, groups = np.unique(panel.start[panel.treated_rows]), [x.groups for x in entries]
    cohort, period = np.nonzero(_within(panel, starts, *windows))
    of_cells = {"cohort": cohort, "period": period, "event": panel.columns[period] - starts[cohort]}
    keys = [of_cells[x] for x in groups if isinstance(x, str)]
    codes = [x.reshape(len(x), -1) for x in groups if not isinstance(x, str)]
    size = _n_distinct(codes) * (_n_distinct(keys) if keys else 1)
    if size > _MOST_JOINT:
        raise PanelError(
            f"by= makes {size:,} averages, and a joint covariance is kept for at most "
            f"{_MOST_JOINT:,}. Group more coarsely, narrow the window, or ask for plain averages."
        )


def _n_distinct(codes: list[np.ndarray]) -> int:
    columns = dict(enumerate(x.ravel() for x in np.broadcast_arrays(*codes)))
    return len(pd.DataFrame(columns).dropna().drop_duplicates())


def _report_unlabelled(panel: Panel, entry: Entry, weights: Any, *windows: Window | None) -> None:
    """Warn of the cells that the overall average would count and the groups do not."""
    lost = panel.counted(weights) & np.isnan(entry.groups).reshape(len(panel.rows), -1)
    rows = np.flatnonzero(lost.any(axis=1))
    lost = lost[rows] & _within(panel, panel.start[rows], *windows)
    if lost.any():
        warn(
            f"Left out of the averages {count(int(lost.sum()), 'treated cell')} of "
            f"{count(int(lost.any(axis=1).sum()), 'unit')} with no value in column "
            f"{entry.name!r}. To keep them, give them a label of their own.",
            DroppedDataWarning,
        )
