"""Find each unit's adoption period, from a treatment column or an adoption column."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, distinct, show, show_some

_OFF, _ON, _BLANK, _INVALID = range(4)
_STATES: dict[float | str, int] = {
    **dict.fromkeys([0.0, "no", "n", "false", "f"], _OFF),
    **dict.fromkeys([1.0, "yes", "y", "true", "t"], _ON),
    "": _BLANK,
}
_NEVER = {"", np.inf, "never", "none", "null", "na", "n/a", "<na>", "nat", "."}


@dataclass(frozen=True)
class Adoption:
    """When units adopt, counted in the panel's periods."""

    # For never, T + anticipation: still past the end once moved earlier.
    position: np.ndarray
    notes: tuple[str, ...] = ()
    # The user's labels for the positions past the end that lie within the anticipation window.
    later: dict[int, Any] = field(default_factory=dict)


def from_treatment(
    column: pd.Series, grid: Grid, has_outcome: np.ndarray, reversals: str, anticipation: int
) -> Adoption:
    """Adoption is a unit's first treated row."""
    state = grid.spread(_states(column, grid), _BLANK)
    blank = state == _BLANK
    unknown = blank & has_outcome
    if unknown.any():
        raise PanelError(
            f"The treatment column {column.name!r} is missing for "
            f"{grid.name_cell(*np.argwhere(unknown)[0])}, which has an outcome "
            f"({count(int(unknown.sum()), 'such row')} in all). Write 0 or 1, or drop those rows."
        )
    n_units, n_periods = state.shape
    on = state == _ON
    first = on.argmax(axis=1)
    treated = on[np.arange(n_units), first]
    position = np.where(treated, first, n_periods + anticipation)

    notes = []
    off_again = (state == _OFF) & (np.arange(n_periods) > position[:, None])
    reverting = grid.units[off_again.any(axis=1)]
    if len(reverting):
        units = f"{count(len(reverting), 'unit')} ({show_some(reverting)})"
        if reversals == "error":
            raise PanelError(
                f"The treatment column {column.name!r} switches off again for {units}, first for "
                f"{grid.name_cell(*np.argwhere(off_again)[0])}. The method needs treatment that "
                "stays on. Drop those units, or pass reversals='absorb' to count a unit as "
                "exposed from its first treatment on."
            )
        notes.append(
            f"Treatment switches off again for {units}; they count as exposed from their first "
            "treatment on."
        )
    after_gap = np.flatnonzero((first > 0) & blank[np.arange(n_units), first - 1])
    # A unit with no row before the gap entered late, and is reported as always treated.
    after_gap = after_gap[blank[after_gap].argmin(axis=1) < first[after_gap]]
    if after_gap.size:
        notes.append(
            f"The first treated row follows a gap for {count(after_gap.size, 'unit')} "
            f"({show_some(grid.units[after_gap])}); event time counts from that row. An adoption "
            "column can give the exact period."
        )
    return Adoption(position, tuple(notes))


def _states(column: pd.Series, grid: Grid) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
        states = (values == 1).astype(np.int8)
        other = np.flatnonzero(values != states)
        states[other] = np.where(np.isnan(values[other]), _BLANK, _INVALID)
    else:
        codes, labels = distinct(column)
        read = [_STATES.get(_token(label), _INVALID) for label in labels.tolist()]
        states = np.array([*read, _BLANK], dtype=np.int8)[codes]
    invalid = np.flatnonzero(states == _INVALID)
    if invalid.size:
        raise PanelError(
            f"The treatment column {column.name!r} holds {show(column.iloc[invalid[0]])!r} for "
            f"{grid.name_row(invalid[0])} ({count(invalid.size, 'such row')} in all). Treatment "
            "is 0/1, true/false or yes/no: recode fractions and doses, and pass a column of "
            "first treated periods as adoption=."
        )
    return states


def _token(label: Any) -> float | str:
    """One form for a value however it is typed: 0, 0.0 and " 0" agree, as do NaN and ""."""
    try:
        number = float(label)
    except (TypeError, ValueError):
        return show(label).strip().lower()
    return "" if np.isnan(number) else number


def from_adoption(column: pd.Series, grid: Grid, never: Any, anticipation: int) -> Adoption:
    """Adoption is the first period that does not end before the unit's date."""
    if column.dtype.kind == "b":
        raise PanelError(
            f"The adoption column {column.name!r} holds true and false, not periods. "
            "Pass it as treatment=."
        )
    codes, labels = distinct(column)
    n_periods = len(grid.periods)
    is_never = _never(labels, never, grid, column)
    is_always = _matches(labels, {-np.inf}) & ~is_never
    dated = np.flatnonzero(~(is_never | is_always))
    placed = grid.timeline.place(labels.take(dated), column.name, anticipation)
    if (placed.position < 0).any():
        row = int(np.argmax(codes == dated[placed.position.argmin()]))
        raise PanelError(
            f"The adoption column {column.name!r} holds {show(column.iloc[row])!r} for "
            f"{grid.name_row(row)}, which cannot be placed among the periods "
            f"({show(grid.periods[0])} to {show(grid.periods[-1])}). Write it as the time column "
            "is written, or pass it as never= if it means never treated."
        )

    # One entry a label, and a last one for code -1, a missing value.
    position = np.append(np.where(is_always, 0, n_periods + anticipation), n_periods + anticipation)
    instant = np.append(np.where(is_always, -np.inf, np.inf), np.inf)
    between = np.zeros(len(position), dtype=bool)
    position[dated], instant[dated], between[dated] = placed
    of_unit = _one_per_unit(column, grid, codes, instant)

    notes = []
    for marked, text in (
        (between, "falls between two periods for {}, and starts at the later one."),
        (
            (position >= n_periods) & (position < n_periods + anticipation),
            "comes after the last period but within the anticipation window for {}, with later "
            "periods counted at the panel's usual spacing.",
        ),
    ):
        if len(units := grid.units[marked[of_unit]]):
            named = f"{count(len(units), 'unit')} ({show_some(units)})"
            notes.append(f"Adoption {text.format(named)}")
    later = {}
    for place in range(n_periods, n_periods + anticipation):
        if (found := np.flatnonzero(position == place)).size:
            later[place] = labels[found[instant[found].argmax()]]
    return Adoption(position[of_unit], tuple(notes), later)


def _matches(labels: pd.Index, tokens: set[Any]) -> np.ndarray:
    if labels.dtype.kind in "iuf":
        values = labels.to_numpy(dtype=float)
        found = np.isin(values, [token for token in tokens if isinstance(token, float)])
        return found | (np.isnan(values) & ("" in tokens))
    return np.array([_token(label) in tokens for label in labels.tolist()], dtype=bool)


def _never(labels: pd.Index, never: Any, grid: Grid, column: pd.Series) -> np.ndarray:
    """Mark the labels that mean never treated."""
    if never is not None:
        given = list(never) if pd.api.types.is_list_like(never) else [never]
        return _matches(labels, _NEVER | {_token(value) for value in given})
    zero = _matches(labels, {0.0})
    if zero.any() and grid.timeline.spans_zero:
        raise PanelError(
            f"The adoption column {column.name!r} holds 0, which could mean never treated or "
            f"period 0 (the periods run from {show(grid.periods[0])} to "
            f"{show(grid.periods[-1])}). Pass never=0 if it means never, or never=float('inf') "
            "if it is a period."
        )
    return zero | _matches(labels, _NEVER)


def _one_per_unit(
    column: pd.Series, grid: Grid, codes: np.ndarray, instant: np.ndarray
) -> np.ndarray:
    """Return each unit's code, having checked that all its rows name the same date."""
    unit = grid.cell // len(grid.periods)
    of_unit = np.empty(len(grid.units), dtype=codes.dtype)
    of_unit[unit] = codes
    rows = np.flatnonzero(codes != of_unit[unit])
    rows = rows[instant[codes[rows]] != instant[of_unit[unit[rows]]]]
    if rows.size:
        varying = np.unique(unit[rows])
        own = np.flatnonzero(unit == varying[0])
        own = own[np.argsort(grid.cell[own])]
        pair = own[0], own[np.argmax(instant[codes[own]] != instant[codes[own[0]]])]
        first, second = (
            f"{'blank' if codes[row] < 0 else repr(show(column.iloc[row]))} for "
            f"{grid.name_row(row)}"
            for row in pair
        )
        raise PanelError(
            f"The adoption column {column.name!r} varies within {count(varying.size, 'unit')}: it "
            f"is {first} but {second}. Give every row of a unit the same value, or pass a 0/1 "
            "column as treatment=."
        )
    return of_unit
