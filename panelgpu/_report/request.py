"""What `Result.att` is asked for, turned from the table's labels into the fit's positions."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._grouping import KEYS, Coded
from panelgpu._options import is_integer
from panelgpu._tables.labels import show, show_some
from panelgpu._tables.units import find_labels

if TYPE_CHECKING:
    from panelgpu._tables.panel import Panel

Span = tuple[int | None, int | None]

_KEYS = "'event', 'period', 'cohort', 'unit'"
_MOST_JOINT = 4_000  # averages; their covariance and its factors then take under 1 GB


@dataclass(frozen=True, eq=False)
class Entry:
    """One entry of ``by``."""

    name: Hashable
    groups: Any  # as `Fit.att` takes them: a key, or codes with NaN for none
    codes: np.ndarray  # what the fit calls each label, in rising order
    labels: pd.Index

    @property
    def for_fit(self) -> Any:
        """The groups, with their labels for the fit's messages."""
        if isinstance(self.groups, str):
            return self.groups
        return Coded(self.groups, lambda code: f"{self.name}={show(self.labels[int(code)])}")

    def label(self, codes: np.ndarray) -> pd.Index:
        return self.labels.take(np.searchsorted(self.codes, codes))

    def code(self, label: Any) -> int:
        """The code of the group that ``versus`` names."""
        if isinstance(label, Hashable):
            wanted = pd.Index([label], dtype=object, tupleize_cols=False)
            if (found := find_labels(wanted, self.labels)[0]) >= 0:
                return int(self.codes[found])
        raise PanelError(
            f"versus={label!r} is not one of the groups of {self.name!r} "
            f"({show_some(self.labels)}). Write it as the table does."
        )


def read_by(panel: Panel, by: Any, joint: bool) -> list[Entry]:
    """Keys come before columns of the same name. ``joint`` is whether a covariance is needed."""
    is_list = isinstance(by, list) or (isinstance(by, tuple) and not panel.table.has(by))
    names = list(by) if is_list else [] if by is None else [by]
    entries = [_entry(panel, name, not joint and len(names) == 1) for name in names]
    if len({entry.name for entry in entries}) < len(entries):
        raise PanelError(f"by={by!r} names the same column twice. Give each once.")
    return entries


def _entry(panel: Panel, name: Any, alone: bool) -> Entry:
    if not isinstance(name, Hashable):
        raise PanelError(
            f"by= takes {_KEYS}, a column's name or a list of these, not a "
            f"{type(name).__name__}. Put the labels in a column of the table."
        )
    layout = panel.layout
    key = name if name in KEYS else {layout.unit: "unit", layout.time: "period"}.get(name)
    if key == "event":
        events = np.arange(len(panel.grid.periods))
        return Entry(name, key, events, pd.Index(events - layout.anticipation))
    if key == "period":
        return Entry(name, key, np.arange(len(panel.columns)), panel.periods)
    if key == "cohort":
        return _cohorts(panel)
    if key == "unit":
        rows = np.arange(len(panel.rows))
        if alone:
            return Entry(name, key, rows, panel.units)
        return coded(panel, name, rows, panel.units)
    try:
        return coded(panel, name, *panel.read_groups(name))
    except PanelError as error:
        if not panel.table.has(name):
            error.args = (f"{error} by= also takes {_KEYS}.",)
        raise


def coded(panel: Panel, name: Hashable, codes: np.ndarray, labels: pd.Index) -> Entry:
    """Subgroups of units or of cells. Controls keep their labels, where the treated have them."""
    treated = panel.treated if codes.ndim == 2 else panel.adoption < len(panel.columns)
    known = treated & (codes >= 0)
    if not known.any():
        raise PanelError(f"Column {name!r} (by=) is missing in every treated cell.")
    known = np.isin(codes, codes[known])
    return Entry(name, np.where(known, codes, np.nan), np.arange(len(labels)), labels)


def _cohorts(panel: Panel) -> Entry:
    cohorts = np.unique(panel.cohort[panel.treated_rows])
    columns = np.searchsorted(panel.columns, cohorts - panel.layout.anticipation)
    labels = panel.cohort_labels(cohorts)
    if np.diff(columns).all():
        return Entry("cohort", "cohort", columns, labels)
    # A cohort that adopts in a dropped period shares its first column with the next one.
    return coded(panel, "cohort", np.searchsorted(cohorts, panel.cohort), labels)


def within(
    panel: Panel, starts: np.ndarray, events: Span | None, periods: Span | None
) -> np.ndarray:
    """A row for each of these first affected periods: its treated columns within both windows."""
    times = panel.columns - starts[:, None], np.arange(len(panel.columns))
    inside = np.ones(times[0].shape, bool)
    for time, span in zip(times, (events, periods), strict=True):
        first, last = span or (None, None)
        inside &= (time >= (first or 0)) & (time <= (np.inf if last is None else last))
    return inside


def check_joint(
    panel: Panel, entries: list[Entry], events: Span | None, periods: Span | None
) -> None:
    """Refuse a covariance that would exhaust the memory: each subgroup has a row for every key."""
    codes = [
        x.groups.reshape(len(panel.rows), -1) for x in entries if not isinstance(x.groups, str)
    ]
    if not codes:
        return
    starts = np.unique(panel.start[panel.treated_rows])
    cohort, period = np.nonzero(within(panel, starts, events, periods))
    of_cells = {"cohort": cohort, "period": period, "event": panel.columns[period] - starts[cohort]}
    keys = [of_cells[x.groups] for x in entries if isinstance(x.groups, str)]
    size = _n_distinct(codes) * (_n_distinct(keys) if keys else 1)
    if size > _MOST_JOINT:
        raise PanelError(
            f"by= makes {size:,} averages, and a joint covariance is kept for at most "
            f"{_MOST_JOINT:,}. Group more coarsely, narrow the window, or ask for plain averages."
        )


def _n_distinct(codes: list[np.ndarray]) -> int:
    columns = dict(enumerate(x.ravel() for x in np.broadcast_arrays(*codes)))
    return len(pd.DataFrame(columns).dropna().drop_duplicates())


def _ends(name: str, window: Any) -> list[Any]:
    ends = list(window) if isinstance(window, tuple | list | np.ndarray | pd.Index) else []
    if len(ends) != 2:
        raise PanelError(
            f"{name}= is a pair (first, last), not {window!r}. Both ends are included, and None "
            "leaves one open."
        )
    return ends


def read_events(panel: Panel, events: Any) -> Span | None:
    """The fit counts event time from the first affected period, and the table from adoption."""
    if events is None:
        return None
    ends, lead = _ends("events", events), panel.layout.anticipation
    given = [end for end in ends if end is not None]
    if not all(map(is_integer, given)) or given != sorted(given):
        raise PanelError(f"events= takes two whole numbers in rising order, not {events!r}.")
    if given and given[0] < -lead:
        raise PanelError(
            f"events={events!r} begins before the first treated cell, at event time {-lead}. "
            "For the periods before it, see pretrend() and pre_fit()."
        )
    first, last = (None if end is None else int(end) + lead for end in ends)
    return first, last


def read_periods(panel: Panel, periods: Any) -> Span | None:
    """The first and the last column of the fit that lie within two dates."""
    if periods is None:
        return None
    (start, end), timeline = _ends("periods", periods), panel.grid.timeline
    first = 0 if start is None else timeline.cover(start, "periods=")[0]
    last = len(timeline.labels) - 1 if end is None else timeline.cover(end, "periods=")[1]
    earliest = panel.adoption.min()
    columns = np.flatnonzero((panel.columns >= first) & (panel.columns <= last))
    if not columns.size or columns[-1] < earliest:
        span = f"{show(panel.periods[earliest])} to {show(panel.periods[-1])}"
        raise PanelError(
            f"periods={periods!r} holds no treated period; those run from {span}. Give the first "
            "and the last, in that order, as the time column writes them."
        )
    return int(columns[0]), int(columns[-1])
