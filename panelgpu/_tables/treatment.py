"""Find each unit's adoption period, from a 0/1 treatment column."""

import numpy as np
import pandas as pd

from panelgpu._errors import DroppedDataWarning, PanelError, warn
from panelgpu._tables.adoption import Adoption
from panelgpu._tables.exits import report_hidden_switches, time_since_exit
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, distinct, show, show_some, token
from panelgpu._tables.layout import Layout

_OFF, _ON, _BLANK, _INVALID = range(4)
_STATES: dict[float | str, int] = {
    **dict.fromkeys([0.0, "no", "n", "false", "f"], _OFF),
    **dict.fromkeys([1.0, "yes", "y", "true", "t"], _ON),
    "": _BLANK,
}


def from_treatment(
    column: pd.Series, grid: Grid, has_outcome: np.ndarray, layout: Layout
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
    position = np.where(treated, first, n_periods + layout.anticipation)

    off = state == _OFF
    # With zeros absent, the controls may just have no row while others are treated.
    if treated.all() or layout.absent != "zero":
        _refuse_mark_of_periods(on.any(axis=0), off.any(axis=0), grid, column)

    notes, since_exit = [], None
    off_again = off & (np.arange(n_periods) > position[:, None])
    reverting = grid.units[off_again.any(axis=1)]
    if len(reverting):
        units = f"{count(len(reverting), 'unit')} ({show_some(reverting)})"
        if layout.reversals == "error":
            raise PanelError(
                f"The treatment column {column.name!r} switches off again for {units}, first for "
                f"{grid.name_cell(*np.argwhere(off_again)[0])}. Pass reversals='while_on' for the "
                "effect while treatment is on, or reversals='absorb' to count a unit as exposed "
                "from its first treatment on."
            )
        if layout.reversals == "absorb":
            rule = "they count as exposed from their first treatment on"
        else:
            rule, since_exit = "they are not controls again", time_since_exit(on, off_again)
        notes.append(f"Treatment switches off again for {units}; {rule}.")
        if since_exit is not None and layout.absent == "zero":
            notes += report_hidden_switches(on, off, grid)
    if layout.absent == "zero":
        position, guesses = _date_across_gaps(state, position, grid)
        return Adoption(position, (*notes, *guesses), since_exit=since_exit)
    after_gap = np.flatnonzero((first > 0) & blank[np.arange(n_units), first - 1])
    # A unit with no row before the gap entered late, and is reported as always treated.
    after_gap = after_gap[blank[after_gap].argmin(axis=1) < first[after_gap]]
    if after_gap.size:
        notes.append(
            f"The first treated row follows a gap for {count(after_gap.size, 'unit')} "
            f"({show_some(grid.units[after_gap])}); event time counts from that row. An adoption "
            "column can give the exact period."
        )
    return Adoption(position, tuple(notes), since_exit=since_exit)


def _refuse_mark_of_periods(on: np.ndarray, off: np.ndarray, grid: Grid, column: pd.Series) -> None:
    """Refuse a "post" dummy. ``on`` and ``off`` mark the periods that have such a row."""
    if on.any() and off.any() and not (on & off).any():
        raise PanelError(
            f"The treatment column {column.name!r} is the same for all units in each period (1 "
            f"from {show(grid.periods[on.argmax()])}), like a 'post' dummy, which leaves fewer "
            "than 2 observed untreated units to compare with. Treatment must be 1 only for the "
            "treated units: multiply it by the column that marks the treated group, or name "
            "those units with their dates in adoption=."
        )


def _date_across_gaps(
    state: np.ndarray, position: np.ndarray, grid: Grid
) -> tuple[np.ndarray, list[str]]:
    """Date adoption where rows are absent because their outcome is 0, with a warning.

    A unit adopts after its last untreated row, and no later than its first treated one. Always
    taking the latter would count its first treated zeros as untreated, and overstate the effect.
    So it joins the largest of the exactly dated cohorts within those bounds, if there is one.
    """
    n_periods = state.shape[1]
    periods = np.arange(n_periods)
    off = (state == _OFF) & (periods < position[:, None])
    earliest = np.where(off.any(axis=1), n_periods - off[:, ::-1].argmax(axis=1), 0)
    treated = position < n_periods
    cohort_sizes = np.bincount(position[treated & (earliest == position)], minlength=n_periods)
    unsure = np.flatnonzero(treated & (earliest < position))
    possible = (periods >= earliest[unsure, None]) & (periods <= position[unsure, None])
    sizes = np.where(possible, cohort_sizes, 0)
    joins = sizes.any(axis=1)
    alone = np.where(earliest[unsure] > 0, position[unsure], 0)
    position = position.copy()
    position[unsure] = np.where(joins, n_periods - 1 - sizes[:, ::-1].argmax(axis=1), alone)

    notes = []
    if unsure.size:
        notes.append(
            f"Absent rows hide the period of adoption of {count(unsure.size, 'unit')} "
            f"({show_some(grid.units[unsure])}): {int(joins.sum()):,} took a period in the gap at "
            f"which other units adopt, and {int((~joins).sum()):,} their first treated row. "
            "Give the exact periods with adoption=."
        )
    last = position[treated].max(initial=-1)
    if len(silent := grid.units[~treated & (earliest <= last)]):
        notes.append(
            f"The treatment column cannot show whether {count(len(silent), 'unit')} "
            f"({show_some(silent)}) adopted, with no row from {show(grid.periods[last])} on; they "
            "count as never treated. Give the exact periods with adoption=."
        )
    for note in notes:
        warn(note, DroppedDataWarning)
    return position, notes


def _states(column: pd.Series, grid: Grid) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
        states = (values == 1).astype(np.int8)
        other = np.flatnonzero(values != states)
        states[other] = np.where(np.isnan(values[other]), _BLANK, _INVALID)
    else:
        codes, labels = distinct(column)
        read = [_STATES.get(token(label), _INVALID) for label in labels.tolist()]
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
