"""Values that belong to units: in a column, or in a dict or Series under the units' names."""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.coded import Column, within_calendar
from panelgpu._tables.columns import Table
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, distinct, show, show_some
from panelgpu._tables.layout import is_by_unit

_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0*)?")


@dataclass(frozen=True)
class Entries:
    """Values of which each unit should have one, though it may be written many times."""

    values: pd.Series
    unit: np.ndarray  # each entry's row in the grid
    grid: Grid
    source: str  # what a message calls them
    cell: np.ndarray | None = None  # each entry's position in the flattened grid, if it has one

    @property
    def in_table(self) -> bool:
        return self.cell is not None

    def where(self, entry: int) -> str:
        if self.cell is not None:
            return self.grid.name_cell(*divmod(int(self.cell[entry]), len(self.grid.periods)))
        return f"unit {show(self.grid.units[self.unit[entry]])}"

    def one_per_unit(
        self,
        codes: np.ndarray,
        remedy: str,
        meaning: np.ndarray | None = None,
        read: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return each unit's code, or -1, having checked that all its entries agree.

        Two codes agree if they are equal, or have the same entry in ``meaning``. If given,
        ``read`` marks the only entries to look at.
        """
        unit = self.unit
        chosen = slice(None) if read is None else read
        of_unit = np.full(len(self.grid.units), -1, dtype=codes.dtype)
        of_unit[unit[chosen]] = codes[chosen]
        looked_at = True if read is None else read
        differ = np.flatnonzero((codes != of_unit[unit]) & looked_at)
        if meaning is not None:
            differ = differ[meaning[codes[differ]] != meaning[of_unit[unit[differ]]]]
        if not differ.size:
            return of_unit
        varying = np.unique(unit[differ])
        own = np.flatnonzero((unit == varying[0]) & looked_at)
        if self.cell is not None:
            own = own[np.argsort(self.cell[own])]
        said = codes[own] if meaning is None else meaning[codes[own]]
        first, second = (
            f"{'blank' if codes[entry] < 0 else repr(show(self.values.iloc[entry]))} for "
            f"{self.where(entry)}"
            for entry in (own[0], own[np.argmax(said != said[0])])
        )
        if not self.in_table:
            remedy = "Keep one entry a unit."
        raise PanelError(
            f"{self.source} varies within {count(varying.size, 'unit')}: it is {first} but "
            f"{second}. {remedy}"
        )

    def of_units(self, codes: np.ndarray, rows: np.ndarray, remedy: str) -> np.ndarray:
        """Return the code of each of the grid's ``rows``, which some entry must give."""
        needed = np.zeros(len(self.grid.units), dtype=bool)
        needed[rows] = True
        of_unit = self.one_per_unit(codes, remedy, read=needed[self.unit] & (codes >= 0))[rows]
        if len(lacking := self.grid.units[rows[of_unit < 0]]):
            raise PanelError(
                f"{self.source} is missing for {count(len(lacking), 'unit')} "
                f"({show_some(lacking)}). Give each unit a value, or drop those units."
            )
        return of_unit


def read_entries(
    given: Any, role: str, table: Table, grid: Grid, skip_unknown: bool = False
) -> Entries:
    """Read the argument ``role``, which is a column's name, or a dict or Series by unit.

    A key that names no unit is an error, unless ``skip_unknown``.
    """
    if is_by_unit(given):
        values, unit = _keyed(given, role, grid, skip_unknown)
        return Entries(within_calendar(values), unit, grid, f"{role}=")
    values, cell = _distinct_entries(table.column(role, given).labelled(), grid)
    source = f"The {role} column {given!r}"
    return Entries(within_calendar(values), cell // len(grid.periods), grid, source, cell)


def _distinct_entries(column: Column, grid: Grid) -> tuple[pd.Series, np.ndarray]:
    """Values and their cells. Of a table on disk, about one for each value that a unit has."""
    if column.codes is None:
        return column.values, next(iter(grid.cell))
    latest, found = np.full(len(grid.units), -1), []
    for cell, codes in grid.each(column.codes):
        unit = cell // len(grid.periods)
        other = np.flatnonzero(latest[unit] != codes)
        pairs = unit[other].astype(np.int64) * len(column.values) + codes[other]
        other = other[np.unique(pairs, return_index=True)[1]]
        latest[unit[other]] = codes[other]
        found.append((cell[other], codes[other]))
    cell, codes = map(np.concatenate, zip(*found, strict=True))
    return column.take(codes), cell


def _keyed(given: Any, role: str, grid: Grid, skip_unknown: bool) -> tuple[pd.Series, np.ndarray]:
    """Return the values of a dict or Series, and the grid row of the unit that each is under."""
    if isinstance(given, pd.Series):
        keys, values = pd.Series(given.index.to_flat_index()), given.reset_index(drop=True)
    else:
        keys = pd.Series(list(given), dtype=object)
        values = pd.Series(list(given.values()), dtype=object).infer_objects()
    if values.dtype == object and any(isinstance(x, list | set | np.ndarray) for x in values):
        raise PanelError(f"{role}= holds a list. Give one value under the name of each unit.")
    if keys.empty:
        raise PanelError(f"{role}= is empty. Give its values under the names of the units.")
    codes, names = distinct(keys.rename(role))
    if codes.min() < 0:
        raise PanelError(
            f"{role}= holds {show(values.iloc[codes.argmin()])} under a blank name. "
            "Name the unit, or remove that entry."
        )
    rows = find_labels(names, grid.units)
    if rows.min() < 0:
        if len(keys) == grid.n_rows and keys.dtype.kind == "i":
            raise PanelError(f"{role}= has one entry a row. Pass the name of its column instead.")
        if not skip_unknown or rows.max() < 0:
            raise _unknown(names[rows < 0], role, grid.units)
    known = rows[codes] >= 0
    return values[known].rename(role), rows[codes][known]


def find_labels(names: pd.Index, units: pd.Index) -> np.ndarray:
    """Each name's position among the units, or -1. A file gives 6 as "6", "06" or "6.0"."""
    rows = _plain(units).get_indexer(_plain(names))
    for spell in (_as_text, _as_number):
        if (lost := np.flatnonzero(rows < 0)).size:
            rows[lost] = _find_spelt(names.take(lost), units, spell)
    return rows


def _plain(labels: pd.Index) -> pd.Index:
    """Keep pandas from parsing text to compare it with dates, or rounding long ids to floats."""
    return labels.astype(object)


def _find_spelt(names: pd.Index, units: pd.Index, spell: Callable[[Any], str]) -> list[int]:
    rows: dict[str, int] = {}
    for row, text in enumerate(map(spell, units.tolist())):
        rows[text] = -1 if text in rows else row  # a spelling that two units share names neither
    return [rows.get(spell(name), -1) for name in names.tolist()]


def _as_text(label: Any) -> str:
    return show(label).strip()


def _as_number(label: Any) -> str:
    text = _as_text(label)
    return match[1] if (match := _WHOLE_NUMBER.fullmatch(text)) else text


def _unknown(names: pd.Index, role: str, units: pd.Index) -> PanelError:
    name = _as_text(names[0])
    folded = {_as_text(unit).casefold(): show(unit) for unit in units.tolist()}
    # "Korea" is nearer to "Korea, Rep." than its share of the letters suggests.
    longer = [text for text in folded if len(name) > 2 and name.casefold() in text]
    near = difflib.get_close_matches(name.casefold(), longer or folded, n=1, cutoff=0)
    others = (
        f" No unit matches {count(len(names) - 1, 'other name')} either ({show_some(names[1:])})."
        if len(names) > 1
        else ""
    )
    return PanelError(
        f"{role}= names {name!r}, which is not a unit of the table. The nearest is "
        f"{folded[near[0]]!r}.{others} Write each name as the unit column does, or remove it."
    )
