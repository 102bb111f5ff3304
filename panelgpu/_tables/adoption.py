"""Find each unit's adoption period, from its date in a column, a dict or a Series."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._tables.labels import count, distinct, show, show_some, token
from panelgpu._tables.units import Entries

_NEVER = {"", np.inf, "never", "none", "null", "na", "n/a", "<na>", "nat", "."}


@dataclass(frozen=True)
class Adoption:
    """When units adopt, counted in the panel's periods."""

    # For never, T + anticipation: still past the end once moved earlier.
    position: np.ndarray
    notes: tuple[str, ...] = ()
    # The user's labels for the positions past the end that lie within the anticipation window.
    later: dict[int, Any] = field(default_factory=dict)
    # N x T, if treatment ends and counts only while it is on; see `time_since_exit`.
    since_exit: np.ndarray | None = None


def from_adoption(entries: Entries, never: Any, anticipation: int) -> Adoption:
    """Adoption is the first period that does not end before the unit's date."""
    column, grid = entries.values, entries.grid
    codes, labels = distinct(column)
    if labels.inferred_type == "boolean":
        remedy = "Pass it as treatment=" if entries.in_table else "Give each first treated period"
        raise PanelError(f"{entries.source} holds true and false, not periods. {remedy}.")
    n_periods = len(grid.periods)
    is_never = _never(labels, never, entries)
    is_always = _matches(labels, {-np.inf}) & ~is_never
    dated = np.flatnonzero(~(is_never | is_always))
    placed = grid.timeline.place(labels.take(dated), entries.source, anticipation)
    if (placed.position < 0).any():
        row = int(np.argmax(codes == dated[placed.position.argmin()]))
        raise PanelError(
            f"{entries.source} holds {show(column.iloc[row])!r} for "
            f"{entries.where(row)}, which cannot be placed among the periods "
            f"({show(grid.periods[0])} to {show(grid.periods[-1])}). Write it as the time column "
            "is written, or pass it as never= if it means never treated."
        )

    # One entry a label, and a last one for code -1, a missing value.
    position = np.append(np.where(is_always, 0, n_periods + anticipation), n_periods + anticipation)
    instant = np.append(np.where(is_always, -np.inf, np.inf), np.inf)
    between = np.zeros(len(position), dtype=bool)
    position[dated], instant[dated], between[dated], _ = placed
    remedy = "Give every row of a unit the same value, or pass a 0/1 column as treatment=."
    of_unit = entries.one_per_unit(codes, remedy, instant)
    # In a column a late date is a usual code for never. In a list of adopters it may be a slip.
    too_late = (
        (position >= n_periods + anticipation) & np.isfinite(instant) & (not entries.in_table)
    )

    notes = []
    early = dated[placed.last < 0]
    if never is None and np.unique(instant[early]).size == 1:
        has_never = bool((position[of_unit] >= n_periods).any())
        notes += _check_code(labels[early[0]], has_never, entries.source)
    for marked, text in (
        (between, "falls between two periods for {}, and starts at the later one."),
        (
            (position >= n_periods) & (position < n_periods + anticipation),
            "comes after the last period but within the anticipation window for {}, with later "
            "periods counted at the panel's usual spacing.",
        ),
        (too_late, "comes after the last period for {}, counted as never treated."),
    ):
        if len(units := grid.units[marked[of_unit]]):
            named = f"{count(len(units), 'unit')} ({show_some(units)})"
            notes.append(f"Adoption {text.format(named)}")
    later = {}
    for place in range(n_periods, n_periods + anticipation):
        if (found := np.flatnonzero(position == place)).size:
            later[place] = labels[found[instant[found].argmax()]]
    return Adoption(position[of_unit], tuple(notes), later)


def _check_code(label: Any, has_never: bool, source: str) -> list[str]:
    """The only date before the first period may be a code for never, such as -1 or 1900-01-01.

    There are two signs: it is negative, and no unit is never treated. One warns, and both refuse.
    """
    is_negative = show(label).strip().startswith("-")
    if has_never and not is_negative:
        return []
    note = (
        f"{source} holds {show(label)}, before the first period, which makes those units always "
        f"treated. If it means never treated, pass never={show(label)!r}; if it is a date, pass "
        "never=float('inf')."
    )
    if is_negative and not has_never:
        raise PanelError(note)
    warn(note, PanelWarning)
    return [note]


def _matches(labels: pd.Index, tokens: set[Any]) -> np.ndarray:
    if labels.dtype.kind in "iuf":
        values = labels.to_numpy(dtype=float)
        found = np.isin(values, [x for x in tokens if isinstance(x, float)])
        return found | (np.isnan(values) & ("" in tokens))
    return np.array([token(label) in tokens for label in labels.tolist()], dtype=bool)


def _never(labels: pd.Index, never: Any, entries: Entries) -> np.ndarray:
    """Mark the labels that mean never treated."""
    if never is not None:
        given = list(never) if pd.api.types.is_list_like(never) else [never]
        return _matches(labels, _NEVER | {token(value) for value in given})
    grid, zero = entries.grid, _matches(labels, {0.0})
    if zero.any() and grid.timeline.spans_zero:
        raise PanelError(
            f"{entries.source} holds 0, which could mean never treated or "
            f"period 0 (the periods run from {show(grid.periods[0])} to "
            f"{show(grid.periods[-1])}). Pass never=0 if it means never, or never=float('inf') "
            "if it is a period."
        )
    return zero | _matches(labels, _NEVER)
