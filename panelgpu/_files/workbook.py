"""Excel workbooks."""

import datetime
import io
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, listing
from panelgpu._files.header import HEADER_ROWS, find_header, fold
from panelgpu._files.labels import as_text
from panelgpu._files.request import RawTable, Selection
from panelgpu._files.source import Source, damage_reported, require

_PADDED = re.compile("00+")


def read_workbook(
    source: Source,
    names: Sequence[str],
    select: Callable[[Sequence[str]], Selection],
    sheet: str | None,
) -> RawTable:
    """Read ``sheet``, or else the one sheet that has the columns."""
    openpyxl = require("openpyxl", "excel", "reading an xlsx workbook")
    with damage_reported(source.path, "a workbook"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        load = partial(openpyxl.load_workbook, io.BytesIO(source.read()), read_only=True)
        with closing(load(data_only=True)) as book:
            page, at, header = _find_table(book.worksheets, names, sheet)
            selection = select(header)
            frame, blanks = _read_rows(page, at + 2, selection)
        if blanks:
            with closing(load(data_only=False)) as book:
                _refuse_formulas(book[page.title], blanks)
        return RawTable(frame, selection)


def _find_table(
    pages: list[Any], names: Sequence[str], sheet: str | None
) -> tuple[Any, int, list[str]]:
    if sheet is None:
        chosen = [page for page in pages if page.sheet_state == "visible"]
    elif not (chosen := [page for page in pages if fold(page.title) == fold(sheet)]):
        titles = listing([repr(page.title) for page in pages])
        raise PanelError(f"there is no sheet {sheet!r} among {titles}.")
    found = []
    for page in chosen:
        # Some programs record a wrong size, which would cut the table short.
        page.reset_dimensions()
        head = page.iter_rows(max_row=HEADER_ROWS, values_only=True)
        rows = [[as_text(value) for value in row] for row in head] or [[]]
        at, score = find_header(rows, names)
        found.append((score, page, at, rows[at]))
    complete = [repr(page.title) for score, page, _, _ in found if score[0] == len(names)]
    if len(complete) > 1:
        raise PanelError(
            f"the sheets {listing(complete)} all have these columns. Choose one with --sheet."
        )
    return max(found, key=lambda table: table[0])[1:]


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
    frame = pd.DataFrame(columns, dtype=object)
    return frame.set_axis(np.arange(first, first + len(frame))), blanks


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
