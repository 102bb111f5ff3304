"""Read a file of adoption dates, in which each row has a unit and its date."""

import csv
import io
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.delimited import SEPARATORS
from panelgpu._files.encoding import bare, open_text, undecodable_line
from panelgpu._files.formats import HEAD, refuse_suspected
from panelgpu._files.header import fold, trim
from panelgpu._files.labels import as_text, plain_labels, read_labels
from panelgpu._files.periods import STATA_WEEKS, in_stata_weeks, start_dates
from panelgpu._files.request import Columns, Dialect, Request, Selection
from panelgpu._files.source import Source, open_source
from panelgpu._files.table import EXCLUDED, read_raw
from panelgpu._files.wide import PERIOD

_LAYOUT = "It needs a unit and a date a row, such as: California,1989"


def read_adoption(path: Path, table: pd.DataFrame, columns: Columns, dialect: Dialect) -> pd.Series:
    """Each listed unit's date as text, for ``estimate`` to match with the units of ``table``."""
    source = open_source(path)
    excluded = table.attrs[EXCLUDED]
    units = {_key(unit): unit for unit in (*table[columns.unit].cat.categories, *excluded)}
    try:
        if source.format == "text":
            rows = _text_rows(source, units, dialect.encoding)
        else:
            rows = _typed_rows(source, columns)
        dates = _dates(rows, units, columns.unit)
    except PanelError as error:
        raise PanelError(f"in the adoption file {path}: {error}") from error
    listed = pd.Series(dates, dtype=object).drop(excluded, errors="ignore")
    listed = plain_labels(read_labels(listed, dialect.missing), dialect.decimal)
    if table.attrs.get(STATA_WEEKS):
        listed = in_stata_weeks(listed, columns.never)
    return listed.astype(object)


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", trim(name))


def _text_rows(source: Source, units: Collection[str], encoding: str | None) -> list[list[str]]:
    """Split the lines by the separator that gives the most rows with a unit and another field."""
    refuse_suspected(source.path, source.read(HEAD))
    # --encoding describes the panel, and this file is often typed afterwards, in UTF-8.
    with open_text(source, encoding if undecodable_line(source, "utf-8") else None) as file:
        text = bare(file.read())

    def split(separator: str) -> list[list[str]]:
        return list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))

    def score(rows: list[list[str]]) -> tuple[int, int]:
        named = sum(len(row) > 1 and any(_key(cell) in units for cell in row) for row in rows)
        return named, sum(len(row) == 2 for row in rows)

    try:
        # Blanks also split names, so they separate only where nothing else does.
        rows = max((split(mark) for mark in SEPARATORS if mark != " "), key=score)
        return rows if any(len(row) > 1 for row in rows) else split(" ")
    except csv.Error:
        raise PanelError(f"a quote is not closed. {_LAYOUT}") from None


def _typed_rows(source: Source, columns: Columns) -> list[list[str]]:
    if source.format in ("npy", "zarr"):
        raise PanelError(f"it is an array. {_LAYOUT}")
    header: list[str] = []

    def select(cells: Sequence[str]) -> Selection:
        header.extend(cells)
        found = [p for p, cell in enumerate(cells) if fold(cell) == fold(columns.unit)]
        unit = found[0] if found else 0
        return Selection({"unit" if p == unit else str(p): p for p in range(len(cells))}, ())

    raw = read_raw(source, Request([], select, Columns("", "unit", "")))
    source.limit.check_cells(len(raw), len(raw.columns))
    for name, span in raw.spans.items():
        raw[name] = start_dates(raw[name].mask(raw[name] == 0), span)
    cells = raw.frame().to_numpy(object, na_value=None)
    # A sheet may have no header. Other formats do, whatever it looks like.
    if source.format != "xlsx":
        header = [columns.unit if name == "unit" else "date" for name in raw.columns]
    return [header, *([as_text(cell) for cell in row] for row in cells)]


def _dates(rows: list[list[str]], units: dict[str, str], unit_name: str) -> dict[str, str]:
    rows = [[trim(cell) for cell in row] for row in rows]
    rows = [r for r in rows if any(r) and not (r[0].startswith("#") and _key(r[0]) not in units)]
    # Titles and a header name no unit, and have no digit where a date would be.
    header: list[str] = []
    while rows and not _is_entry(rows[0], units, unit_name):
        header = rows.pop(0)
    if not rows:
        raise PanelError(f"no row names a unit and a date. {_LAYOUT}")
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    names = [fold(cell) for cell in header[:width]]
    # pandas and R write row numbers first, under no name.
    skipped = int(
        width > 2
        and names[:1] == [""]
        and bool(any(names[2:]))
        and all(r[0].isdigit() for r in rows)
    )
    unit = names.index(fold(unit_name)) if fold(unit_name) in names else skipped
    # The dates may come first. Where units are numbered, a date could pass for one.
    if width == 2 and unit == 0 and all(_key(r[1]) in units and not r[1].isdigit() for r in rows):
        unit = 1
    others = [p for p in range(skipped, width) if p != unit and any(row[p] for row in rows)]
    if len(others) > 1:
        if not header:
            raise PanelError(f"a row has over two fields. {_LAYOUT} (quote a name with a comma)")
        others = [p for p in others if any(PERIOD.fullmatch(row[p]) for row in rows)]
    if len(others) != 1:
        raise PanelError(
            f"{'several columns' if others else 'no column'} could hold the dates. {_LAYOUT}"
        )
    dates: dict[str, str] = {}
    for row in rows:
        name, date = units.get(_key(row[unit]), row[unit]), row[others[0]]
        if not name:
            raise PanelError(f"the date {date!r} has no unit.")
        if dates.setdefault(name, date) != date:
            raise PanelError(f"{name!r} has two dates, {dates[name]!r} and {date!r}. Keep one.")
    return dates


def _is_entry(row: list[str], units: Collection[str], unit_name: str) -> bool:
    if any(_key(cell) in units for cell in row[:2]) and row[0]:
        return True
    if not row[0] or fold(unit_name) in map(fold, row):
        return False
    return any(letter.isdigit() for cell in row[1:] for letter in cell)
