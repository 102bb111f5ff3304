"""Rows that are no part of the panel: notes, totals, other series and excluded units."""

import difflib
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, listing, warn
from panelgpu._files.coded import Spool
from panelgpu._files.header import fold
from panelgpu._files.labels import read_units
from panelgpu._files.request import Columns, FileWarning, RawTable

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|insgesamt|totale|totaal):?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"\W{0,2}\d")
# The commonest groups of countries in files of the World Bank, Eurostat and Our World in Data.
_AGGREGATE = re.compile(
    r"World|WLD|OWID_WRL|EU(15|25|27|28)(_\d{4})?|EA(19|20|21)"
    r"|Euro area.*|European Union.*|OECD members"
    r"|(High|Low|(Lower|Upper)[- ]middle)[- ]income( countries)?"
)


def drop_stray_rows(raw: RawTable, keys: list[str]) -> RawTable:
    """Drop empty rows, and notes or totals around the table. Other rows need their keys."""
    labels, totals = [raw.columns[key].labelled() for key in keys], _totals(raw[keys[0]])
    if not (totals or any(column.values.isna().any() for column in labels)):
        return raw
    stray = np.logical_or.reduce([column.whole().isna() for column in labels])
    if len(keys) == 1:
        stray[_footer_start(raw.frame(), stray) :] = True
    elif not stray.all():
        # A spreadsheet's row of totals sums the years too. A unit would have more than one row.
        last, units = len(stray) - 1 - np.argmin(stray[::-1]), labels[0].whole()
        stray[last] = units[last] in totals and (units == units[last]).sum() == 1
    frame = raw.keep(raw.in_parts(stray)).frame().set_axis(np.flatnonzero(stray))
    inner, notes = np.flatnonzero(~stray), []
    for row, cells in frame[(frame.notna() & (frame != "")).any(axis="columns")].iterrows():
        texts = {name: text for name, cell in cells.dropna().items() if (text := str(cell).strip())}
        if not texts:
            continue
        outside = len(inner) and not inner[0] < row < inner[-1]
        is_total = any(map(_TOTAL.fullmatch, texts.values()))
        is_note = not any(map(_STARTS_AS_NUMBER.match, texts.values()))
        if not (outside and (is_total or is_note)):
            blank = next((key for key in keys if key not in texts), keys[-1])
            raise PanelError(
                f"{raw.place(row)} has no value in column {blank!r}. Every row needs one: "
                "fill it in, or remove the row."
            )
        notes.append(row)
    if notes:
        rows = f"{raw.row_word}{'s' * (len(notes) > 1)} {listing(raw.row_number(np.array(notes)))}"
        warn(f"skipped as notes or totals: {rows}.", FileWarning)
    return raw.keep(raw.in_parts(~stray))


def _totals(units: pd.Series) -> list[str]:
    return list(filter(_TOTAL.fullmatch, units.cat.categories.tolist()))


def _footer_start(frame: pd.DataFrame, nameless: np.ndarray) -> int:
    """A wide file's notes fill the column of units: they follow a gap, and hold no number."""
    after_gap = 1 + np.flatnonzero(nameless[:-1])
    start = len(frame)
    for first in after_gap[::-1]:
        cells = frame.iloc[first:start].to_numpy(object).flat
        if any(_STARTS_AS_NUMBER.match(str(cell).strip()) for cell in cells):
            break
        start = first
    return start


def chosen_rows(table: RawTable, columns: Columns) -> tuple[RawTable, list[str]]:
    """Apply ``where`` and ``exclude``; also return the units that were excluded."""
    if not (columns.exclude or columns.where):
        return table, []
    units = table[columns.unit].cat.categories.tolist()
    excluded = list(dict.fromkeys(u for name in columns.exclude for u in _excluded(name, units)))
    wanted = {columns.unit: ~table[columns.unit].isin(excluded).to_numpy()}
    for name in columns.filters:
        cells = read_units(table[name])
        values = cells.cat.categories.tolist()
        asked = [value for column, value in columns.where if column == name]
        for value in asked:
            if not _named(value, values):
                raise _no_match(f"--where: column {name!r} has no value", value, values)
        named = cells.isin([v for value in asked for v in _named(value, values)]).to_numpy()
        wanted[name] = named & wanted.get(name, True)
    marks = [table.columns[name].by_row(of_labels) for name, of_labels in wanted.items()]
    table = table.keep(Spool(np.logical_and.reduce(parts) for parts in zip(*marks, strict=True)))
    if not len(table):
        raise PanelError("--where and --exclude leave no row.")
    if excluded:
        warn(f"excluded: {listing([repr(unit) for unit in excluded])}.", FileWarning)
    return table, excluded


def warn_of_aggregates(units: Sequence[str]) -> None:
    if groups := [repr(unit) for unit in units if _AGGREGATE.fullmatch(unit)]:
        warn(
            f"groups of countries count as units: {listing(groups)}. A group that holds a treated "
            "country is no control; leave groups out with --exclude.",
            FileWarning,
        )


def _excluded(name: str, units: list[str]) -> list[str]:
    """A unit's name, a pattern such as EU*, or several of these with commas between them."""

    def matches(text: str) -> list[str]:
        return _named(text, units) or [unit for unit in units if fnmatchcase(unit, text.strip())]

    parts = [name] if matches(name) else name.split(",")
    for part in parts:
        if not matches(part):
            whole = difflib.get_close_matches(name, units, n=1, cutoff=0.8)
            raise _no_match("--exclude: there is no unit", name if whole else part, units)
    return [unit for part in parts for unit in matches(part)]


def _named(name: str, values: list[str]) -> list[str]:
    """Letter case counts only where it tells values apart."""
    if name in values:
        return [name]
    folded = fold(name)
    alike = [value for value in values if fold(value) == folded]
    return alike if len(alike) == 1 else []


def _no_match(problem: str, name: str, values: list[str]) -> PanelError:
    folded = {fold(value): value for value in values}
    near = difflib.get_close_matches(fold(name), folded, n=1)
    hint = f"Did you mean {folded[near[0]]!r}?" if near else f"There are {listing(values)}."
    return PanelError(f"{problem} {name!r}. {hint}")


def drop_sum_row(raw: RawTable, unit: str, outcomes: list[str]) -> RawTable:
    """In a wide file a row of totals looks like a unit, and would serve as a control."""
    names = _totals(raw[unit])
    named = raw.columns[unit].whole().isin(names).to_numpy()
    if named.sum() != 1:
        return raw
    values = np.column_stack([raw.columns[name].whole() for name in outcomes])
    where = raw.place(named.argmax())
    # Published totals are sums of figures that were rounded afterwards.
    if np.allclose(np.nansum(values[~named], axis=0), np.nan_to_num(values[named][0]), rtol=0.01):
        warn(f"skipped as the sum of the other rows: {where}.", FileWarning)
        return raw.keep(raw.in_parts(~named))
    warn(f"{where} is named {names[0]!r} but is not a sum, so it counts as a unit.", FileWarning)
    return raw
