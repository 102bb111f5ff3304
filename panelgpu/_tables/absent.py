"""Cells for which the table has no row: unknown, or left out because the outcome is 0."""

import numpy as np

from panelgpu._errors import DroppedDataWarning, PanelError
from panelgpu._tables.fields import Field
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count
from panelgpu._tables.scratch import blocks, by_rows


def read_absent(grid: Grid, outcome: np.ndarray, has_outcome: np.ndarray) -> None:
    """Fill the absent cells in if they are zeros, and warn if they look like unrecorded ones."""
    layout, n_absent = grid.layout, grid.present.size - np.count_nonzero(grid.present)
    rows = f"{count(n_absent, 'absent row')} ({100 * n_absent / grid.present.size:.3g}% of cells)"
    if n_absent and layout.absent == "zero":
        grid.note(f"Read {rows} as an outcome of 0.")
        for values, known, present in blocks(outcome, has_outcome, grid.present):
            values[~present], known[~present] = 0.0, True
    # No rows are no sign of a mean of 0.
    elif n_absent and layout.aggregate != "mean" and np.nanmin(outcome) > 0:
        grid.note(
            f"The table has {rows}, and {layout.outcome!r} is never 0. An absent row counts as "
            "unknown. If rows are absent because the outcome was 0, the estimate is biased: pass "
            "absent='zero'.",
            DroppedDataWarning,
        )


def extend_to_absent(values: np.ndarray, field: Field) -> np.ndarray:
    """Give absent zeros their unit's or their period's value, and refuse if it depends on both.

    To count such a cell as missing would leave out just the zeros.
    """
    grid, present = field.grid, field.grid.present
    if grid.layout.absent != "zero" or present.all():
        return values
    of_period = values[[column.argmax() for column in present.T], np.arange(present.shape[1])]
    of_unit = values[np.arange(len(values)), present.argmax(axis=1)][:, None]
    for first in (of_unit, np.broadcast_to(of_period, values.shape)):
        if all(
            ((x == y) | (np.isnan(x) & np.isnan(y)) | ~there).all()
            for there, x, y in blocks(present, values, first)
        ):
            return by_rows(np.where, present, values, first)
    raise PanelError(
        f"{field.source} varies over both units and periods, so absent='zero' cannot tell its "
        f"value for {grid.name_first(by_rows(np.logical_not, present))}, which has no row. Add the "
        "absent rows to the table, with that value and an outcome of 0, or do without it."
    )
