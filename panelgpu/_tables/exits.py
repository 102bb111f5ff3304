"""Treatment that ends: which later cells are off, and for how long they have been."""

import numpy as np

from panelgpu._errors import DroppedDataWarning, PanelError
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, named
from panelgpu._tables.scratch import crop


def _latest(marked: np.ndarray) -> np.ndarray:
    """N x T: the last marked period up to each cell, or -1."""
    periods = np.arange(marked.shape[1], dtype=np.int32)
    return np.maximum.accumulate(np.where(marked, periods, -1), axis=1)


def time_since_exit(on: np.ndarray, off_again: np.ndarray) -> np.ndarray:
    """N x T: 0 in the first period of each off spell after adoption, and -1 outside such spells.

    A cell that is marked neither way keeps the state of the one before it.
    """
    off = _latest(off_again) > _latest(on)
    periods = np.arange(on.shape[1], dtype=np.int32)
    return np.where(off, periods - _latest(~off) - 1, -1)


def report_hidden_switches(on: np.ndarray, off: np.ndarray, grid: Grid) -> None:
    """Warn of absent rows, read as outcomes of 0, in which treatment may have been on or off."""
    was_on = _latest(on) > _latest(off)
    will_be_on, will_be_off = (_latest(x[:, ::-1])[:, ::-1] for x in (on, off))
    unsure = ~grid.present & (_latest(on) >= 0) & (was_on != (will_be_on > will_be_off))
    if n_cells := np.count_nonzero(unsure):
        grid.note(
            f"Absent rows hide whether treatment is on in {count(n_cells, 'cell')} of "
            f"{named(grid.units[unsure.any(axis=1)], 'unit')}; they keep the state of the row "
            "before. Add those rows, with an outcome of 0.",
            DroppedDataWarning,
        )


def describe_exits(
    off: np.ndarray, treated: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> str:
    """Say what the ATT is over. ``treated`` marks the grid's usable cells from adoption on."""
    on = treated & ~off
    n_on, n_off = (np.count_nonzero(crop(x, rows, columns)) for x in (on, treated & off))
    if not n_on:
        raise PanelError(
            "No unit in the fit has an outcome while its treatment is on. Check the outcome for "
            "missing values, or pass reversals='absorb' to average the later cells too."
        )
    note = (
        f"The ATT is over the {count(int(n_on), 'cell')} in which treatment is on. It leaves out "
        f"{count(int(n_off), 'later cell')} in which it is off, reported apart as carry-over"
    )
    if lost := int(np.count_nonzero(on) - n_on):
        note += f", and {count(lost, 'treated cell')} of the units and periods set aside"
    return f"{note}."
