"""A column in its role, or a dict or Series by unit: values that know their place in the grid."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.coded import Column, Mapped, Parts, find, pick, within_calendar
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, distinct, levels, named, show
from panelgpu._tables.layout import is_by_unit
from panelgpu._tables.units import match_units


@dataclass(frozen=True, kw_only=True)
class Field(Column):
    """Each entry of a dict or Series counts as a row, in its unit's first cell."""

    source: str  # what a message calls it
    grid: Grid
    cell: Parts  # each row's position in the flattened grid

    @property
    def in_table(self) -> bool:
        return self.cell is self.grid.cell

    def where(self, row: int) -> str:
        unit, period = divmod(int(pick(self.cell, np.array([row]))[0]), len(self.grid.periods))
        return self.grid.name_cell(unit, period if self.in_table else None)

    def refuse(self, marks: Parts, problem: str, remedy: str) -> None:
        """Raise if some row is marked, and say where the first is."""
        row, n_rows = find(marks)
        if n_rows:
            raise PanelError(
                f"{self.source} {problem} for {self.where(row)} "
                f"({count(n_rows, 'such row')} in all). {remedy}"
            )

    def refuse_values(self, wrong: np.ndarray, remedy: str, kind: str = "") -> None:
        """Raise if some of ``values`` are marked, and show the first."""
        if wrong.any():
            value = show(self.at(find(self.by_row(wrong))[0]))
            self.refuse(self.by_row(wrong), f"holds {kind}{value!r}", remedy)

    def as_numbers(self, other_remedy: str = "") -> Parts:
        """The rows as numbers, NaN where blank."""
        if self.numbers is not None:
            parts = self.numbers
        elif self.values.dtype.kind in "biuf":
            parts = self.by_row(self.values.to_numpy(dtype=np.float64, na_value=np.nan))
        elif self.values.dtype.kind in "mMc":
            raise PanelError(f"{self.source} has type {self.values.dtype}. Convert it to numbers.")
        else:
            codes, labels = distinct(self.values)
            # The extra last entry serves code -1, a missing value.
            values = [*map(_to_number, labels.tolist()), np.nan]
            remedy = f"Write a number, or a missing value as a blank{other_remedy}."
            self.refuse_values(np.array([x is None for x in values])[codes], remedy, "the text ")
            parts = self.by_row(np.array(values, np.float64)[codes])
        self.refuse(Mapped(np.isinf, parts), "is infinite", "Correct the value, or make it blank.")
        return parts

    def as_levels(self) -> tuple[Parts, pd.Index]:
        """The rows as positions among the sorted labels, NaN where blank; and those labels."""
        codes, labels = levels(self.values)
        return self.by_row(np.where(codes < 0, np.nan, codes)), labels

    def refuse_if_blank(self, parts: Parts) -> None:
        if all(np.isnan(part).all() for part in parts):
            raise PanelError(f"{self.source} is missing in every row. Check the table.")

    def per_unit(self, numbers: Parts, remedy: str, rows: np.ndarray | None = None) -> np.ndarray:
        """The one number that each unit's rows have, apart from NaN.

        With ``rows``, only those units of the grid are returned, and each must have a number.
        """
        units, n_periods = self.grid.units, len(self.grid.periods)
        least, most = np.full((2, len(units)), np.nan)
        for cell, values in zip(self.cell, numbers, strict=True):
            np.fmin.at(least, unit := cell // n_periods, values := values.astype(float, copy=False))
            np.fmax.at(most, unit, values)
        wanted = np.arange(len(units)) if rows is None else rows
        if len(varying := wanted[(least < most)[wanted]]):

            def first_row(but: float) -> int:
                pairs = zip(self.cell, numbers, strict=True)
                own = (np.where(cell // n_periods == varying[0], x, np.nan) for cell, x in pairs)
                return find(~np.isnan(x) & (x != but) for x in own)[0]

            first = first_row(np.nan)
            one, other = (
                f"{'blank' if pd.isna(x := self.at(row)) else repr(show(x))} for {self.where(row)}"
                for row in (first, first_row(pick(numbers, np.array([first]))[0]))
            )
            raise PanelError(
                f"{self.source} varies within {count(len(varying), 'unit')}: it is {one} but "
                f"{other}. {remedy if self.in_table else 'Keep one entry a unit.'}"
            )
        if rows is not None and len(lacking := units[rows[np.isnan(most[rows])]]):
            raise PanelError(
                f"{self.source} is missing for {named(lacking, 'unit')}. Give each unit a value, "
                "or drop those units."
            )
        return most[wanted]


def _to_number(label: Any) -> float | None:
    """NaN for blank text, and None for anything else that is no number."""
    try:
        return float(label)
    except (TypeError, ValueError, OverflowError):
        return np.nan if isinstance(label, str) and not label.strip() else None


def as_field(column: Column, role: str, grid: Grid) -> Field:
    source = f"Column {column.name!r}" if role == "by" else f"The {role} column {column.name!r}"
    return Field(**vars(column), source=source, grid=grid, cell=grid.cell)


def read_field(grid: Grid, role: str, name: Hashable, labelled: bool = False) -> Field:
    """A column of the grid's table. If ``labelled``, its ``values`` hold measurements too."""
    column = grid.table.column(role, name)
    return as_field(column.labelled() if labelled else column, role, grid)


def read_by_unit(grid: Grid, role: str, given: Any, skip_unknown: bool = False) -> Field:
    """Read the argument ``role``, which is a column's name, or a dict or Series by unit.

    A key that names no unit is an error, unless ``skip_unknown``.
    """
    if not is_by_unit(given):
        field = read_field(grid, role, given, labelled=True)
        return replace(field, values=within_calendar(field.values))
    values, rows = match_units(given, role, grid, skip_unknown)
    cell = [rows * len(grid.periods)]
    return Field(within_calendar(values), source=f"{role}=", grid=grid, cell=cell)
