"""Give each row of a long table its cell in the N x T grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._files.coded import Column, Parts, Spool, find
from panelgpu._tables.columns import Table
from panelgpu._tables.frequency import in_periods
from panelgpu._tables.labels import blanks, count, distinct, show, sort_labels
from panelgpu._tables.layout import Layout
from panelgpu._tables.scratch import find_cells, free_memory, full, is_on_disk, scatter
from panelgpu._tables.timeline import Timeline, order_periods

# The peak of a fit and its summary, as measured: bytes for each cell of the outcome (twice that
# with holes or several rows a cell) and of each further grid, each row in memory, and each unit.
_BYTES_A_CELL, _BYTES_A_FURTHER_CELL, _BYTES_A_ROW, _BYTES_A_UNIT = 24, 20, 16, 300
# Below this share of cells the fit would be nearly all filling.
_LEAST_FILLED = 0.05

Keys = tuple[np.ndarray, pd.Index]  # each value's position among a column's labels, and those


@dataclass(frozen=True)
class Grid:
    """Units in the order of their labels, periods in the order of time."""

    table: Table
    layout: Layout
    units: pd.Index
    timeline: Timeline
    cell: Parts  # for each row of the table, its position in the flattened grid
    present: np.ndarray  # N x T, true where the table has a row
    in_order: bool  # whether the rows are one part, which is just the flattened grid
    notes: list[str]  # all that has been dropped, filled or assumed in reading the table
    # If a cell may have several rows, how much each counts in a mean over them.
    shares: Parts | None = None

    @property
    def periods(self) -> pd.Index:
        return self.timeline.labels

    def note(self, text: str, category: type[PanelWarning] | None = None) -> None:
        """Put something on record, and warn of it too if it has a ``category``."""
        self.notes.append(text)
        if category is not None:
            warn(text, category)

    def full(self, value: Any, dtype: Any) -> np.ndarray:
        return full(self.present.shape, value, dtype, is_on_disk(self.present))

    def each(self, *columns: Parts) -> Iterator[tuple[Any, ...]]:
        """Each batch's cells, and its part of each column."""
        return zip(self.cell, *columns, strict=True)

    def spread(
        self, parts: Parts, blank: Any = np.nan, dtype: Any = np.float64
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Lay one value a row out as N x T. A cell with several rows takes one that is given.

        Also marks the cells whose rows give different values; None if there are none.
        """
        if self.in_order:
            return next(iter(parts)).astype(dtype).reshape(self.present.shape), None

        def given() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for cell, values in self.each(parts):
                known = ~np.isnan(values) if np.isnan(blank) else values != blank
                yield cell[known], values[known]

        grid, differ = self.full(blank, dtype), None
        scatter(grid, self.each(parts) if self.shares is None else given())
        for cell, values in () if self.shares is None else given():
            if (other := cell[values != grid.reshape(-1)[cell]]).size:
                differ = self.full(False, bool) if differ is None else differ
                differ.reshape(-1)[other] = True
        return grid, differ

    def total(self, term: Callable[..., Any], *columns: Parts) -> np.ndarray:
        """N x T: the sum over each cell's rows of a function of some columns; NaN adds nothing."""
        sums = self.full(0.0, np.float64)
        for cell, *parts in self.each(*columns):
            values = np.asarray(term(*parts), np.float64)
            np.add.at(sums.reshape(-1), cell, np.where(np.isnan(values), 0.0, values))
        return sums

    def check_memory(self, n_grids: int) -> None:
        """Refuse more float arrays of this shape than would fit."""
        if not is_on_disk(self.present):
            shape = f"The outcome and the covariates' indicators make {n_grids:,} grids"
            needed = self.present.size * (_BYTES_A_CELL + n_grids * _BYTES_A_FURTHER_CELL)
            _check_memory(needed, shape, "Merge categories, leave some out, or pass memory_limit=.")

    def name_cell(self, row: int, column: int | None) -> str:
        period = "" if column is None else f" in period {show(self.periods[column])}"
        return f"unit {show(self.units[row])}{period}"

    def name_first(self, marked: np.ndarray) -> str:
        return self.name_cell(*divmod(int(marked.argmax()), len(self.periods)))


def build_grid(table: Table, layout: Layout, outcome: Column) -> Grid:
    """Index the rows, having checked that float arrays of that shape would fit."""
    unit, time = (table.column(role, getattr(layout, role)).labelled() for role in ("unit", "time"))
    in_memory = unit.codes is None
    (unit_codes, units), (time_codes, times) = (
        in_memory and _rectangle(unit.values, time.values)
    ) or (_keys(unit, "unit", time), _keys(time, "time", unit))
    dtype = time.values.dtype
    declared = (
        dtype.categories if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None
    )
    if layout.freq is not None:
        merged, times = pd.factorize(in_periods(times, time.name, layout.freq, layout.time_format))
        time_codes, declared = merged[time_codes], None
    on_disk = _check_size(len(table), len(units), len(times), outcome, layout)
    timeline, columns = order_periods(times, time.name, layout.time_format, declared)

    order = sort_labels(units)
    shape = len(units), len(timeline.labels)
    offsets = np.empty(shape[0], dtype=np.intp)
    offsets[order] = np.arange(shape[0]) * shape[1]
    offsets, columns = offsets[unit_codes], columns[time_codes]
    cell: Parts
    if in_memory:
        cell = [(offsets + columns).ravel()]
    else:
        narrow = np.min_scalar_type(-shape[0] * shape[1])
        pairs = zip(unit.by_row(offsets.astype(narrow)), time.by_row(columns), strict=True)
        cell = Spool(np.add(*pair, dtype=narrow, casting="unsafe") for pair in pairs)
    in_order = (
        not on_disk
        and np.array_equal(columns, np.arange(shape[1]))
        and np.array_equal(offsets, np.arange(shape[0])[:, None] * shape[1])
    )
    present = full(shape, in_order, bool, on_disk)
    if not in_order:
        scatter(present, ((part, True) for part in cell))
    notes = list(timeline.notes)
    grid = Grid(table, layout, units.take(order), timeline, cell, present, in_order, notes)
    if layout.aggregate is None and np.count_nonzero(present) < len(table):
        row, column, n_cells = find_cells(lambda n: n > 1, grid.total(lambda: 1))
        raise PanelError(
            f"Columns {unit.name!r} and {time.name!r} have duplicate rows for "
            f"{grid.name_cell(row, column)} ({count(n_cells, 'such cell')} in all). If the rows "
            "are orders or respondents, pass aggregate='sum', 'mean' or 'count'. Otherwise keep "
            "one row for each unit and period, and check that the unit column is unique."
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


def _keys(column: Column, role: str, other: Column) -> Keys:
    codes, labels = distinct(column.values)
    blank = blanks(labels)
    if blank.any() or codes.min() < 0:
        row, n_rows = find(column.by_row(np.append(blank, True)[codes]))
        raise PanelError(
            f"The {role} column {column.name!r} is missing in {count(n_rows, 'row')}, first in "
            f"row {row + 1:,}, where {other.name!r} is {show(other.at(row))}. "
            "Fill those rows in or drop them."
        )
    return codes, labels


def _check_memory(needed: int, shape: str, remedy: str) -> None:
    memory = free_memory()
    if needed > memory:
        raise PanelError(
            f"{shape}, too large for memory: it needs about {needed / 1e9:,.1f} GB, and "
            f"{memory / 1e9:,.1f} GB are free. {remedy}"
        )


def _check_size(n_rows: int, n_units: int, n_periods: int, outcome: Column, layout: Layout) -> bool:
    """Refuse a grid that is too large or too empty, and say whether it belongs on disk."""
    n_cells, unit, time = n_units * n_periods, layout.unit, layout.time
    in_memory = outcome.codes is None and outcome.numbers is None
    has_blanks = any(pd.isna(part).any() for part in outcome.numbers or [outcome.values])
    untidy = has_blanks or layout.aggregate or (n_rows < n_cells and layout.absent != "zero")
    further = (
        len(layout.covariates) + (layout.weights is not None) + (layout.reversals == "while_on")
    )
    needed = n_cells * (_BYTES_A_CELL * (2 if untidy else 1) + _BYTES_A_FURTHER_CELL * further)
    needed += _BYTES_A_ROW * n_rows * in_memory + _BYTES_A_UNIT * n_units
    shape = (
        f"Columns {unit!r} and {time!r} make a grid of {count(n_units, 'unit')} by "
        f"{count(n_periods, 'period')}"
    )
    remedy = (
        f"Check that {unit!r} names the units and {time!r} the periods that they share; "
        "put time stamps in periods with freq='D' or freq='M'."
    )
    limit = layout.memory_limit
    on_disk = limit is not None and needed > min(limit, free_memory())
    if not on_disk:
        too_large = f"{remedy} If they do, pass memory_limit='1GB' to keep the grid on disk."
        _check_memory(needed, shape, too_large)
    # Zeros need no filling, but periods that hardly any units share are still a wrong column.
    shared = n_rows >= 2 * n_periods
    if n_rows < _LEAST_FILLED * n_cells and not (shared and layout.absent == "zero"):
        zeros = " If a row is absent because its outcome is 0, pass absent='zero'." * shared
        raise PanelError(
            f"{shape}, which is almost all empty: the table has only {n_rows:,} rows. "
            f"{remedy}{zeros}"
        )
    return on_disk
