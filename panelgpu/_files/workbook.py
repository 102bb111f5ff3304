"""Excel workbooks."""

import datetime
import io
import re
import warnings
from contextlib import closing
from functools import partial
from typing import Any

import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.header import HEADER_ROWS, find_table
from panelgpu._files.labels import as_text
from panelgpu._files.request import RawTable, Request, Selection
from panelgpu._files.source import Source, damage_reported, require

_PADDED = re.compile("00+")


def read_workbook(source: Source, request: Request) -> RawTable:
    """Read the sheet that is asked for, or else the one visible sheet that has the columns."""
    openpyxl = require("openpyxl", "excel", "reading an xlsx workbook")
    with damage_reported(source.path, "a workbook"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        load = partial(openpyxl.load_workbook, io.BytesIO(source.read()), read_only=True)
        with closing(load(data_only=True)) as book:
            named = request.dialect.sheet is not None
            titles = [x.title for x in book.worksheets if named or x.sheet_state == "visible"]
            title, at = find_table(titles, lambda x: _first_rows(book[x]), request, "sheet")
            selection = request.select(_first_rows(book[title])[at])
            frame, blanks = _read_rows(book[title], at + 2, selection)
        if blanks:
            with closing(load(data_only=False)) as book:
                _refuse_formulas(book[title], blanks)
    scan = request.columns.scan
    return RawTable.of(frame, selection.numbers, scan, row_number=lambda row: row + at + 2)


def _first_rows(page: Any) -> list[list[str]]:
    # Some programs record a wrong size, which would cut the table short.
    page.reset_dimensions()
    head = page.iter_rows(max_row=HEADER_ROWS, values_only=True)
    return [[as_text(value) for value in row] for row in head] or [[]]


def _read_rows(page: Any, first: int, selection: Selection) -> tuple[pd.DataFrame, set[str]]:
    """The selected columns, and the addresses of their cells that are stored without a value."""
    blanks = set()
    columns: dict[str, list[Any]] = {name: [] for name in selection.positions}
    numbers = set(selection.numbers)
    width = max(selection.positions.values()) + 1
    for row in page.iter_rows(min_row=first, max_col=width):
        for name, p in selection.positions.items():
            columns[name].append(_number(row[p]) if name in numbers else _label(row[p]))
            # A formula whose value is "" has the type of text; an absent cell has no address.
            if row[p].value is None and row[p].data_type == "n" and hasattr(row[p], "coordinate"):
                blanks.add(row[p].coordinate)
    return pd.DataFrame(columns, dtype=object), blanks


def _refuse_formulas(page: Any, blanks: set[str]) -> None:
    """Refuse formulas among the blank cells: a script that writes them stores no value."""
    page.reset_dimensions()
    for cell in (cell for row in page.iter_rows() for cell in row):
        if cell.data_type == "f" and cell.coordinate in blanks:
            raise PanelError(
                f"cell {cell.coordinate} holds a formula with no stored value. Open and save the "
                "workbook in Excel or LibreOffice, which computes its formulas."
            )


def _number(cell: Any) -> Any:
    value = cell.value
    return as_text(value) if isinstance(value, datetime.date) else value


def _label(cell: Any) -> str:
    """The cell as text. Excel keeps the code 007 as the number 7 with the format 000."""
    text = as_text(cell.value)
    if text.isdigit() and _PADDED.fullmatch(cell.number_format or ""):
        return text.zfill(len(cell.number_format))
    return text
