"""Find each unit's adoption period, from a 0/1 treatment column."""

import numpy as np

from panelgpu._errors import DroppedDataWarning, PanelError, PanelWarning, warn
from panelgpu._files.coded import Column, Parts, find
from panelgpu._tables.adoption import Adoption
from panelgpu._tables.exits import report_hidden_switches, time_since_exit
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, distinct, show, show_some, token
from panelgpu._tables.layout import Layout
from panelgpu._tables.scratch import blocks, by_rows, first_cell

_OFF, _ON, _BLANK, _INVALID = range(4)
_STATES: dict[float | str, int] = {
    **dict.fromkeys([0.0, "no", "n", "false", "f"], _OFF),
    **dict.fromkeys([1.0, "yes", "y", "true", "t"], _ON),
    "": _BLANK,
}


def from_treatment(column: Column, grid: Grid, has_outcome: np.ndarray, layout: Layout) -> Adoption:
    """Adoption is a unit's first treated row."""
    state, notes = _cell_states(column, grid, layout)
    if any(((x == _BLANK) & known).any() for x, known in blocks(state, has_outcome)):
        unknown = by_rows(lambda x, known: (x == _BLANK) & known, state, has_outcome)
        raise PanelError(
            f"The treatment column {column.name!r} is missing for "
            f"{grid.name_cell(*first_cell(unknown))}, which has an outcome "
            f"({count(np.count_nonzero(unknown), 'such row')} in all). Write 0 or 1, or drop those "
            "rows."
        )
    n_units, n_periods = state.shape
    first = by_rows(lambda x: (x == _ON).argmax(axis=1), state)
    treated = state[np.arange(n_units), first] == _ON
    position = np.where(treated, first, n_periods + layout.anticipation)

    # With zeros absent, the controls may just have no row while others are treated.
    if treated.all() or layout.absent != "zero":
        seen = [[(x == kind).any(axis=0) for kind in (_ON, _OFF)] for (x,) in blocks(state)]
        _refuse_mark_of_periods(np.any(seen, axis=0), grid, column)

    since_exit = None
    reverting = grid.units[by_rows(_last_off, state) > position]
    if len(reverting):
        periods = np.arange(n_periods)
        off_again = by_rows(lambda x, y: (x == _OFF) & (periods > y[:, None]), state, position)
        units = f"{count(len(reverting), 'unit')} ({show_some(reverting)})"
        if layout.reversals == "error":
            raise PanelError(
                f"The treatment column {column.name!r} switches off again for {units}, first for "
                f"{grid.name_cell(*first_cell(off_again))}. Pass reversals='while_on' for the "
                "effect while treatment is on, or reversals='absorb' to count a unit as exposed "
                "from its first treatment on."
            )
        if layout.reversals == "absorb":
            rule = "they count as exposed from their first treatment on"
        else:
            rule = "they are not controls again"
            since_exit = by_rows(lambda x, y: time_since_exit(x == _ON, y), state, off_again)
        notes.append(f"Treatment switches off again for {units}; {rule}.")
        if since_exit is not None and layout.absent == "zero":
            notes += report_hidden_switches(state == _ON, state == _OFF, grid)
    if layout.absent == "zero":
        position, guesses = _date_across_gaps(state, position, grid)
        return Adoption(position, (*notes, *guesses), since_exit=since_exit)
    after_gap = np.flatnonzero((first > 0) & (state[np.arange(n_units), first - 1] == _BLANK))
    # A unit with no row before the gap entered late, and is reported as always treated.
    after_gap = after_gap[(state[after_gap] == _BLANK).argmin(axis=1) < first[after_gap]]
    if after_gap.size:
        notes.append(
            f"The first treated row follows a gap for {count(after_gap.size, 'unit')} "
            f"({show_some(grid.units[after_gap])}); event time counts from that row. An adoption "
            "column can give the exact period."
        )
    return Adoption(position, tuple(notes), since_exit=since_exit)


def _last_off(state: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
    """Each unit's last untreated period, of all or of those ``before`` one; -1 if it has none."""
    off = state == _OFF
    if before is not None:
        off &= np.arange(off.shape[1]) < before[:, None]
    return np.where(off.any(axis=1), off.shape[1] - 1 - off[:, ::-1].argmax(axis=1), -1)


def _cell_states(column: Column, grid: Grid, layout: Layout) -> tuple[np.ndarray, list[str]]:
    """N x T states. A cell with several rows is treated if any of them is."""
    states = _states(column, grid)
    state = grid.spread(states, _BLANK, np.int8)
    if (mixed := grid.differing(states, state, _BLANK)) is None:
        return state, []
    for x, marked in blocks(state, mixed):
        x[marked] = _ON
    note = (
        f"The treatment column {column.name!r} differs between the rows of "
        f"{count(np.count_nonzero(mixed), 'cell')}, first for {grid.name_cell(*first_cell(mixed))}."
        " Such a cell counts as treated, so its effect is diluted by its untreated rows."
    )
    # One such cell is just where a unit adopts in the course of a period.
    if layout.freq is None or np.count_nonzero(mixed, axis=1).max() > 1:
        warn(note, PanelWarning)
    return state, [note]


def _refuse_mark_of_periods(found: np.ndarray, grid: Grid, column: Column) -> None:
    """Refuse a "post" dummy. ``found`` marks the periods with a treated and an untreated row."""
    on, off = found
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
    earliest = by_rows(_last_off, state, position) + 1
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


def _states(column: Column, grid: Grid) -> Parts:
    if isinstance(column.values.dtype, np.dtype) and column.values.dtype.kind in "biuf":
        values = column.values.to_numpy()
        states = (values == 1).astype(np.int8)
        other = np.flatnonzero(values != states)
        states[other] = np.where(np.isnan(values[other]), _BLANK, _INVALID)
    else:
        codes, labels = distinct(column.values)
        read = [_STATES.get(token(label), _INVALID) for label in labels.tolist()]
        states = np.array([*read, _BLANK], dtype=np.int8)[codes]
    if (invalid := states == _INVALID).any():
        row, n_rows = find(column.by_row(invalid))
        raise PanelError(
            f"The treatment column {column.name!r} holds {show(column.at(row))!r} for "
            f"{grid.name_row(row)} ({count(n_rows, 'such row')} in all). Treatment "
            "is 0/1, true/false or yes/no: recode fractions and doses, and pass a column of "
            "first treated periods as adoption=."
        )
    return column.by_row(states)
