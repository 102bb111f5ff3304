"""From a file in any table format to the long data frame that ``estimate`` takes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, listing, warn
from panelgpu._files.delimited import read_delimited
from panelgpu._files.header import required_names, select_long
from panelgpu._files.labels import plain_labels, read_labels, read_units
from panelgpu._files.numbers import read_numbers
from panelgpu._files.request import Columns, Dialect, FileWarning, RawTable, Selection
from panelgpu._files.source import Source
from panelgpu._files.typed import read_parquet, read_stata
from panelgpu._files.wide import WideLayout
from panelgpu._files.workbook import read_workbook

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|insgesamt|totale|totaal):?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"\W{0,2}\d")


def read_table(source: Source, columns: Columns, dialect: Dialect) -> pd.DataFrame:
    """Read the requested columns, under the names by which they were requested.

    Outcome, covariates and weights come back as floats and units as text. Time, adoption and
    treatment keep the file's type, or its text, for ``estimate`` to interpret.
    """
    wide = WideLayout(columns) if columns.wide else None
    select = wide.select if wide else partial(select_long, columns=columns)
    raw = _read_raw(source, columns, select, dialect)
    labels = [name for name in raw.frame if name not in raw.selection.numbers]
    frame = raw.frame.copy(deep=False)
    for name in labels:
        cells = frame[name]
        frame[name] = (
            read_units(cells) if name == columns.unit else read_labels(cells, dialect.missing)
        )
    keys = [columns.unit] if wide else [columns.unit, columns.time]
    frame = _drop_stray_rows(replace(raw, frame=frame), keys)
    if frame.empty:
        raise PanelError(f"{source.path} has a header but no rows.")

    numbers, decimal = read_numbers(replace(raw, frame=frame), dialect)
    cleaned = {
        name: plain_labels(frame[name], decimal) if name != columns.unit else frame[name]
        for name in labels
    }
    frame = pd.DataFrame(cleaned | numbers, index=frame.index, copy=False)
    if wide:
        frame = wide.stack(_drop_sum_row(frame, columns.unit, wide.outcomes, raw.row_word))
    for name in columns.numbers:
        if frame[name].isna().all():
            hint = " If it holds formulas, open and save it in Excel." * (source.format == "xlsx")
            raise PanelError(f"column {name!r} holds no numbers.{hint}")
    return frame.reset_index(drop=True)


def _read_raw(
    source: Source, columns: Columns, select: Callable[[Sequence[str]], Selection], dialect: Dialect
) -> RawTable:
    if source.format == "parquet":
        return read_parquet(source, select)
    if source.format == "stata":
        return read_stata(source, select, columns)
    if source.format == "xlsx":
        return read_workbook(source, required_names(columns), select, dialect.sheet)
    return read_delimited(source.read(), required_names(columns), select, dialect)


def _drop_stray_rows(raw: RawTable, keys: list[str]) -> pd.DataFrame:
    """Drop empty rows, and notes or totals around the table. Other rows need their keys."""
    frame = raw.frame
    stray = frame[keys].isna().any(axis="columns").to_numpy(copy=True)
    if len(keys) > 1 and not stray.all():
        # A spreadsheet's row of totals sums the years too. A unit would have more than one row.
        last = len(stray) - 1 - np.argmin(stray[::-1])
        units = frame[keys[0]]
        stray[last] = (
            bool(_TOTAL.fullmatch(units.iloc[last])) and (units == units.iloc[last]).sum() == 1
        )
    if not stray.any():
        return frame
    texts = frame[stray].astype(object).fillna("").map(lambda cell: str(cell).strip())
    texts = texts[(texts != "").any(axis="columns")]
    inner = frame.index[~stray]
    for row, cells in texts.iterrows():
        outside = len(inner) and not inner[0] < row < inner[-1]
        is_total = any(_TOTAL.fullmatch(cell) for cell in cells)
        is_note = not any(_STARTS_AS_NUMBER.match(cell) for cell in cells)
        if not (outside and (is_total or is_note)):
            blank = next((key for key in keys if not cells[key]), keys[-1])
            raise PanelError(
                f"{raw.row_word} {row} has no value in column {blank!r}. Every row needs one: "
                "fill it in, or remove the row."
            )
    if len(texts):
        rows = f"{raw.row_word}{'s' * (len(texts) > 1)} {listing(texts.index.to_numpy())}"
        warn(f"skipped as notes or totals: {rows}.", FileWarning)
    return _without(frame, stray)


def _drop_sum_row(
    frame: pd.DataFrame, unit: str, outcomes: list[str], row_word: str
) -> pd.DataFrame:
    """In a wide file a row of totals looks like a unit, and would serve as a control."""
    names = [name for name in frame[unit].cat.categories if _TOTAL.fullmatch(name)]
    named = frame[unit].isin(names).to_numpy()
    if named.sum() != 1:
        return frame
    values = frame[outcomes].to_numpy()
    where = f"{row_word} {frame.index[named][0]}"
    # Published totals are sums of figures that were rounded afterwards.
    if np.allclose(np.nansum(values[~named], axis=0), np.nan_to_num(values[named][0]), rtol=0.01):
        warn(f"skipped as the sum of the other rows: {where}.", FileWarning)
        return _without(frame, named)
    warn(f"{where} is named {names[0]!r} but is not a sum, so it counts as a unit.", FileWarning)
    return frame


def _without(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    frame = frame[~rows].copy(deep=False)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    return frame
