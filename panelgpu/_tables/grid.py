"""Give each row of a long table its cell in the N x T grid."""

import os
import sys
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._tables.labels import blanks, count, distinct, show, sort_labels
from panelgpu._tables.timeline import Timeline, order_periods

# Each float64 grid exists as read, as trimmed and as the fit's working copy, beside some masks.
_BYTES_A_CELL = 3 * 8 + 4
# Below this share of cells the fit would be nearly all filling.
_LEAST_FILLED = 0.05
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

Keys = tuple[np.ndarray, pd.Index]  # each row's position among a column's labels, and those


@dataclass(frozen=True)
class Grid:
    """Units in the order of their labels, periods in the order of time."""

    units: pd.Index
    timeline: Timeline
    cell: np.ndarray  # for each row of the table, its position in the flattened grid
    present: np.ndarray  # N x T, true where the table has a row
    in_order: bool  # whether the rows are just the flattened grid

    @property
    def periods(self) -> pd.Index:
        return self.timeline.labels

    def spread(self, values: np.ndarray, absent: Any) -> np.ndarray:
        """Lay one value a row out as N x T."""
        if self.in_order:
            return values.reshape(self.present.shape).copy()
        grid = np.full(self.present.size, absent, dtype=values.dtype)
        grid[self.cell] = values
        return grid.reshape(self.present.shape)

    def check_memory(self, n_grids: int) -> None:
        """Refuse more float arrays of this shape than would fit."""
        shape = f"The outcome and the covariates' indicators make {n_grids:,} grids"
        _check_memory(self.present.size * n_grids, shape, "Merge categories, or leave some out.")

    def name_cell(self, row: int, column: int) -> str:
        return f"unit {show(self.units[row])} in period {show(self.periods[column])}"

    def name_row(self, table_row: int) -> str:
        return self.name_cell(*divmod(int(self.cell[table_row]), len(self.periods)))


def build_grid(
    unit: pd.Series, time: pd.Series, time_format: str | None, n_grids: int, absent: str
) -> Grid:
    """Index the rows, having checked that ``n_grids`` float arrays of that shape would fit."""
    (unit_codes, units), (time_codes, times) = _rectangle(unit, time) or (
        _keys(unit, "unit", time),
        _keys(time, "time", unit),
    )
    _check_size(len(unit), len(units), len(times), n_grids, unit.name, time.name, absent)
    ordered = isinstance(time.dtype, pd.CategoricalDtype) and time.dtype.ordered
    declared = time.dtype.categories if ordered else None
    timeline, columns = order_periods(times, time.name, time_format, declared)

    order = sort_labels(units)
    shape = len(units), len(timeline.labels)
    offsets = np.empty(shape[0], dtype=np.intp)
    offsets[order] = np.arange(shape[0]) * shape[1]
    offsets, columns = offsets[unit_codes], columns[time_codes]
    cell = (offsets + columns).ravel()
    in_order = np.array_equal(columns, np.arange(shape[1])) and np.array_equal(
        offsets, np.arange(shape[0])[:, None] * shape[1]
    )
    present = np.full(shape[0] * shape[1], in_order)
    if not in_order:
        present[cell] = True
    grid = Grid(units.take(order), timeline, cell, present.reshape(shape), in_order)

    n_cells = np.count_nonzero(present)
    if n_cells < len(cell):
        repeated = np.flatnonzero(np.bincount(cell) > 1)
        raise PanelError(
            f"Columns {unit.name!r} and {time.name!r} have duplicate rows for "
            f"{grid.name_cell(*divmod(int(repeated[0]), shape[1]))} "
            f"({count(repeated.size, 'such cell')} in all). Keep one row for each unit and "
            "period: drop or average the others, or check that the unit column is unique."
        )
    return grid


def _rectangle(unit: pd.Series, time: pd.Series) -> tuple[Keys, Keys] | None:
    """The keys of a balanced table that is in blocks, from its first block and each block's head.

    The codes broadcast to the rows. Comparing numbers costs a tenth of looking each one up.
    """
    columns = [unit, time]
    if len(unit) < 2 or not all(
        isinstance(x.dtype, np.dtype) and x.dtype.kind in "iufM" for x in columns
    ):
        return None
    step = 1 if unit.iloc[0] == unit.iloc[1] else -1
    outer, inner = columns[::step]
    heads, within = outer.to_numpy(), inner.to_numpy()
    size = int(np.argmax(heads != heads[0]))
    if not size or len(heads) % size:
        return None
    heads, within = heads.reshape(-1, size), within.reshape(-1, size)
    # NaN and NaT equal nothing, so a table with a missing key is left to `_keys`.
    if not ((heads == heads[:, :1]).all() and (within == within[0]).all()):
        return None
    codes, labels = distinct(outer.iloc[::size])
    keys = (codes[:, None], labels), distinct(inner.iloc[:size])
    return keys if step == 1 else (keys[1], keys[0])


def _keys(column: pd.Series, role: str, other: pd.Series) -> Keys:
    codes, labels = distinct(column)
    blank = blanks(labels)
    if blank.any() or codes.min() < 0:
        rows = np.flatnonzero(np.append(blank, True)[codes])
        raise PanelError(
            f"The {role} column {column.name!r} is missing in {count(rows.size, 'row')}, first in "
            f"row {rows[0] + 1:,}, where {other.name!r} is {show(other.iloc[rows[0]])}. "
            "Fill those rows in or drop them."
        )
    return codes, labels


def _check_memory(n_values: int, shape: str, remedy: str) -> None:
    needed, memory = n_values * _BYTES_A_CELL, _memory()
    if needed > memory:
        raise PanelError(
            f"{shape}, too large for memory: it needs about {needed / 1e9:,.1f} GB of "
            f"{memory / 1e9:,.1f} GB. {remedy}"
        )


def _check_size(
    n_rows: int,
    n_units: int,
    n_periods: int,
    n_grids: int,
    unit: Hashable,
    time: Hashable,
    absent: str,
) -> None:
    n_cells = n_units * n_periods
    shape = (
        f"Columns {unit!r} and {time!r} make a grid of {count(n_units, 'unit')} by "
        f"{count(n_periods, 'period')}"
    )
    remedy = (
        f"Check that {unit!r} names the units and {time!r} the periods that they share; "
        "round timestamps to days or months."
    )
    too_large = f"{remedy} If they do, pass a memory map to panelgpu.staggered."
    _check_memory(n_cells * n_grids, shape, too_large)
    # Zeros need no filling, but periods that hardly any units share are still a wrong column.
    shared = n_rows >= 2 * n_periods
    if n_rows < _LEAST_FILLED * n_cells and not (shared and absent == "zero"):
        zeros = " If a row is absent because its outcome is 0, pass absent='zero'." * shared
        raise PanelError(
            f"{shape}, which is almost all empty: the table has only {n_rows:,} rows. "
            f"{remedy}{zeros}"
        )


def _memory() -> float:
    """The least of the machine's, the container's and the process's memory, in bytes."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        with suppress(ValueError, OSError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for path in _CGROUP_LIMITS:
            with suppress(ValueError, OSError):
                limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
