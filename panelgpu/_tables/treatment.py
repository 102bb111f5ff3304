"""Find each unit's adoption period, from a 0/1 treatment column."""

import numpy as np

from panelgpu._errors import DroppedDataWarning, PanelError, PanelWarning
from panelgpu._tables.adoption import Adoption
from panelgpu._tables.exits import report_hidden_switches, time_since_exit
from panelgpu._tables.fields import Field, read_field
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, distinct, named, show, token
from panelgpu._tables.scratch import blocks, by_rows, find_cells

_OFF, _ON, _BLANK, _INVALID = range(4)
_STATES: dict[float | str, int] = {
    **dict.fromkeys([0.0, "no", "n", "false", "f"], _OFF),
    **dict.fromkeys([1.0, "yes", "y", "true", "t"], _ON),
    "": _BLANK,
}


def from_treatment(grid: Grid, has_outcome: np.ndarray) -> Adoption:
    """Adoption is a unit's first treated row."""
    field, layout = read_field(grid, "treatment", grid.layout.treatment, True), grid.layout
    state = _read_states(field)
    row, column, n_rows = find_cells(lambda x, known: (x == _BLANK) & known, state, has_outcome)
    if n_rows:
        raise PanelError(
            f"{field.source} is missing for {grid.name_cell(row, column)}, which has an outcome "
            f"({count(n_rows, 'such row')} in all). Write 0 or 1, or drop those rows."
        )
    n_units, n_periods = state.shape
    first = by_rows(lambda x: (x == _ON).argmax(axis=1), state)
    treated = state[np.arange(n_units), first] == _ON
    position = np.where(treated, first, n_periods + layout.anticipation)

    # With zeros absent, the controls may just have no row while others are treated.
    if treated.all() or layout.absent != "zero":
        _refuse_mark_of_periods(state, field)
    since_exit = _read_reversals(state, position, field)
    if layout.absent == "zero":
        return Adoption(_date_across_gaps(state, position, grid), since_exit=since_exit)
    after_gap = np.flatnonzero((first > 0) & (state[np.arange(n_units), first - 1] == _BLANK))
    # A unit with no row before the gap entered late, and is reported as always treated.
    after_gap = after_gap[(state[after_gap] == _BLANK).argmin(axis=1) < first[after_gap]]
    if after_gap.size:
        grid.note(
            f"The first treated row follows a gap for {named(grid.units[after_gap], 'unit')}; "
            "event time counts from that row. An adoption column can give the exact period."
        )
    return Adoption(position, since_exit=since_exit)


def _read_states(field: Field) -> np.ndarray:
    """N x T states. A cell with several rows is treated if any of them is."""
    if isinstance(field.values.dtype, np.dtype) and field.values.dtype.kind in "biuf":
        values = field.values.to_numpy()
        states = (values == 1).astype(np.int8)
        other = np.flatnonzero(values != states)
        states[other] = np.where(np.isnan(values[other]), _BLANK, _INVALID)
    else:
        codes, labels = distinct(field.values)
        read = [_STATES.get(token(label), _INVALID) for label in labels.tolist()]
        states = np.array([*read, _BLANK], dtype=np.int8)[codes]
    field.refuse_values(
        states == _INVALID,
        "Treatment is 0/1, true/false or yes/no: recode fractions and doses, and pass a column of "
        "first treated periods as adoption=.",
    )
    grid = field.grid
    state, mixed = grid.spread(field.by_row(states), _BLANK, np.int8)
    if mixed is not None:
        np.copyto(state, _ON, where=mixed)
        # One such cell is just where a unit adopts in the course of a period.
        is_usual = grid.layout.freq is not None and np.count_nonzero(mixed, axis=1).max() == 1
        grid.note(
            f"{field.source} differs between the rows of {count(np.count_nonzero(mixed), 'cell')}, "
            f"first for {grid.name_first(mixed)}. Such a cell counts as treated, so its effect is "
            "diluted by its untreated rows.",
            None if is_usual else PanelWarning,
        )
    return state


def _last_off(state: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
    """Each unit's last untreated period, of all or of those ``before`` one; -1 if it has none."""
    off = state == _OFF
    if before is not None:
        off &= np.arange(off.shape[1]) < before[:, None]
    return np.where(off.any(axis=1), off.shape[1] - 1 - off[:, ::-1].argmax(axis=1), -1)


def _read_reversals(state: np.ndarray, position: np.ndarray, field: Field) -> np.ndarray | None:
    """Report treatment that switches off. Return the times since, if it counts only while on."""
    grid, layout, periods = field.grid, field.grid.layout, np.arange(state.shape[1])
    if not len(reverting := grid.units[by_rows(_last_off, state) > position]):
        return None
    off_again = by_rows(lambda x, y: (x == _OFF) & (periods > y[:, None]), state, position)
    switches = f"switches off again for {named(reverting, 'unit')}"
    if layout.reversals == "error":
        raise PanelError(
            f"{field.source} {switches}, first for {grid.name_first(off_again)}. Pass "
            "reversals='while_on' for the effect while treatment is on, or reversals='absorb' to "
            "count a unit as exposed from its first treatment on."
        )
    if layout.reversals == "absorb":
        grid.note(f"Treatment {switches}; they count as exposed from their first treatment on.")
        return None
    grid.note(f"Treatment {switches}; they are not controls again.")
    if layout.absent == "zero":
        report_hidden_switches(state == _ON, state == _OFF, grid)
    return by_rows(lambda x, y: time_since_exit(x == _ON, y), state, off_again)


def _refuse_mark_of_periods(state: np.ndarray, field: Field) -> None:
    """Refuse a "post" dummy, under which no period has both a treated and an untreated row."""
    seen = [[(x == kind).any(axis=0) for kind in (_ON, _OFF)] for (x,) in blocks(state)]
    on, off = np.any(seen, axis=0)
    if on.any() and off.any() and not (on & off).any():
        raise PanelError(
            f"{field.source} is the same for all units in each period (1 from "
            f"{show(field.grid.periods[on.argmax()])}), like a 'post' dummy, which leaves fewer "
            "than 2 observed untreated units to compare with. Treatment must be 1 only for the "
            "treated units: multiply it by the column that marks the treated group, or name "
            "those units with their dates in adoption=."
        )


def _date_across_gaps(state: np.ndarray, position: np.ndarray, grid: Grid) -> np.ndarray:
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

    if unsure.size:
        grid.note(
            f"Absent rows hide the period of adoption of {named(grid.units[unsure], 'unit')}: "
            f"{joins.sum():,} took a period in the gap at which other units adopt, and "
            f"{(~joins).sum():,} their first treated row. Give the exact periods with adoption=.",
            DroppedDataWarning,
        )
    last = position[treated].max(initial=-1)
    if len(silent := grid.units[~treated & (earliest <= last)]):
        grid.note(
            f"The treatment column cannot show whether {named(silent, 'unit')} adopted, with no "
            f"row from {show(grid.periods[last])} on; they count as never treated. Give the exact "
            "periods with adoption=.",
            DroppedDataWarning,
        )
    return position
