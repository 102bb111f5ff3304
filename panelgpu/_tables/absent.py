"""Cells for which the table has no row: unknown, or left out because the outcome is 0."""

from collections.abc import Hashable

import numpy as np

from panelgpu._errors import DroppedDataWarning, PanelError, warn
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count
from panelgpu._tables.scratch import blocks, by_rows, first_cell


def describe_absent(grid: Grid, outcome: np.ndarray, name: Hashable, absent: str) -> list[str]:
    """Say what became of the absent rows, with a warning if they look like unrecorded zeros."""
    n_absent = grid.present.size - np.count_nonzero(grid.present)
    rows = f"{count(n_absent, 'absent row')} ({100 * n_absent / grid.present.size:.3g}% of cells)"
    notes = []
    if absent == "zero":
        if n_absent:
            notes.append(f"Read {rows} as an outcome of 0.")
    elif n_absent and np.nanmin(outcome) > 0:
        notes.append(
            f"The table has {rows}, and {name!r} is never 0. An absent row counts as unknown. "
            "If rows are absent because the outcome was 0, the estimate is biased: pass "
            "absent='zero'."
        )
        warn(notes[0], DroppedDataWarning)
    return notes


def extend_to_absent(values: np.ndarray, grid: Grid, source: str) -> np.ndarray:
    """Give absent cells their unit's or their period's value, and refuse if it depends on both.

    To count such a cell as missing would leave out just the zeros.
    """
    present = grid.present
    if present.all():
        return values
    of_period = values[[column.argmax() for column in present.T], np.arange(present.shape[1])]
    of_unit = values[np.arange(len(values)), present.argmax(axis=1)][:, None]
    for first in (of_unit, np.broadcast_to(of_period, values.shape)):
        if all(
            ((x == y) | (np.isnan(x) & np.isnan(y)) | ~there).all()
            for there, x, y in blocks(present, values, first)
        ):
            return by_rows(np.where, present, values, first)
    absent = by_rows(np.logical_not, present)
    raise PanelError(
        f"{source} varies over both units and periods, so absent='zero' cannot tell its value "
        f"for {grid.name_cell(*first_cell(absent))}, which has no row. Add the absent rows "
        "to the table, with that value and an outcome of 0, or do without it."
    )
