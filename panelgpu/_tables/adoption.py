"""Find each unit's adoption period, from its date in a column, a dict or a Series."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, PanelWarning
from panelgpu._tables.fields import Field, read_by_unit
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import distinct, named, show, token
from panelgpu._tables.layout import as_tuple

_NEVER = {"", np.inf, "never", "none", "null", "na", "n/a", "<na>", "nat", "."}
# As ``adoption``, this says that the table is of a time before any treatment.
NOBODY: dict[Any, Any] = {}


@dataclass(frozen=True)
class Adoption:
    """When units adopt, counted in the panel's periods."""

    # For never, T + anticipation: still past the end once moved earlier.
    position: np.ndarray
    # The user's labels for the positions past the end that lie within the anticipation window.
    later: dict[int, Any] = field(default_factory=dict)
    # N x T, if treatment ends and counts only while it is on; see `time_since_exit`.
    since_exit: np.ndarray | None = None


def from_adoption(grid: Grid) -> Adoption:
    """Adoption is the first period that does not end before the unit's date."""
    layout, n_periods = grid.layout, len(grid.periods)
    never = n_periods + layout.anticipation
    if layout.adoption is NOBODY:
        return Adoption(np.full(len(grid.units), never))
    dates = read_by_unit(grid, "adoption", layout.adoption)
    codes, labels = distinct(dates.values)
    if labels.inferred_type == "boolean":
        remedy = "Pass it as treatment=" if dates.in_table else "Give each first treated period"
        raise PanelError(f"{dates.source} holds true and false, not periods. {remedy}.")
    is_never = _never(labels, dates)
    is_always = _matches(labels, {-np.inf}) & ~is_never
    dated = np.flatnonzero(~(is_never | is_always))
    placed = grid.timeline.place(labels.take(dated), dates.source, layout.anticipation)

    # One entry a label, and a last one for code -1, a missing value.
    position = np.append(np.where(is_always, 0, never), never)
    instant = np.append(np.where(is_always, -np.inf, np.inf), np.inf)
    between = np.zeros(len(position), dtype=bool)
    position[dated], instant[dated], between[dated], _ = placed
    dates.refuse_values(
        (position < 0)[codes],
        f"That cannot be placed among the periods ({grid.timeline.span}). Write it as the time "
        "column is written, or pass it as never= if it means never treated.",
    )
    # Labels of one instant are one date, so the first of them stands for all.
    _, first, same = np.unique(instant, return_index=True, return_inverse=True)
    remedy = "Give every row of a unit the same value, or pass a 0/1 column as treatment=."
    of_unit = dates.per_unit(dates.by_row(first[same].astype(float)[codes]), remedy)
    of_unit = np.nan_to_num(of_unit, nan=-1).astype(int)

    early = dated[placed.last < 0]
    if layout.never is None and np.unique(instant[early]).size == 1:
        _check_code(labels[early[0]], bool((position[of_unit] >= n_periods).any()), dates)
    for marked, text in (
        (between, "falls between two periods for {}, and starts at the later one."),
        (
            (position >= n_periods) & (position < never),
            "comes after the last period but within the anticipation window for {}, with later "
            "periods counted at the panel's usual spacing.",
        ),
        (
            # In a column a late date is a usual code for never. In a list it may be a slip.
            (position >= never) & np.isfinite(instant) & (not dates.in_table),
            "comes after the last period for {}, counted as never treated.",
        ),
    ):
        if len(units := grid.units[marked[of_unit]]):
            grid.note(f"Adoption {text.format(named(units, 'unit'))}")
    # Of several dates in one later period, the last labels it.
    later = {int(position[k]): labels[k] for k in first if n_periods <= position[k] < never}
    return Adoption(position[of_unit], later)


def _check_code(label: Any, has_never: bool, dates: Field) -> None:
    """The only date before the first period may be a code for never, such as -1 or 1900-01-01.

    There are two signs: it is negative, and no unit is never treated. One warns, and both refuse.
    """
    is_negative = show(label).strip().startswith("-")
    if has_never and not is_negative:
        return
    note = (
        f"{dates.source} holds {show(label)}, before the first period, which makes those units "
        f"always treated. If it means never treated, pass never={show(label)!r}; if it is a date, "
        "pass never=float('inf')."
    )
    if is_negative and not has_never:
        raise PanelError(note)
    dates.grid.note(note, PanelWarning)


def _matches(labels: pd.Index, tokens: set[Any]) -> np.ndarray:
    if labels.dtype.kind in "iuf":
        values = labels.to_numpy(dtype=float)
        found = np.isin(values, [x for x in tokens if isinstance(x, float)])
        return found | (np.isnan(values) & ("" in tokens))
    return np.array([token(label) in tokens for label in labels.tolist()], dtype=bool)


def _never(labels: pd.Index, dates: Field) -> np.ndarray:
    """Mark the labels that mean never treated."""
    never, timeline = dates.grid.layout.never, dates.grid.timeline
    if never is None and _matches(labels, {0.0}).any() and timeline.spans_zero:
        raise PanelError(
            f"{dates.source} holds 0, which could mean never treated or period 0 (the periods run "
            f"from {timeline.span}). Pass never=0 if it means never, or never=float('inf') if it "
            "is a period."
        )
    return _matches(labels, _NEVER | set(map(token, as_tuple(0 if never is None else never))))
