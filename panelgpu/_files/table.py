"""From a file in any table format to the long table that ``estimate`` takes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, listing, warn
from panelgpu._files.coded import BATCH_ROWS, Column, Mapped, Rows
from panelgpu._files.delimited import read_delimited
from panelgpu._files.eurostat import EurostatColumns
from panelgpu._files.flags import report_flags
from panelgpu._files.formats import HEAD, refuse_suspected
from panelgpu._files.header import required_names, select_long
from panelgpu._files.labels import as_groups, plain_labels, read_labels, read_units
from panelgpu._files.numbers import is_text, read_numbers, without_marked
from panelgpu._files.periods import use_calendar
from panelgpu._files.r import read_r
from panelgpu._files.request import Columns, Dialect, FileWarning, RawTable, Select, Streamed
from panelgpu._files.rows import (
    chosen_rows,
    drop_stray_rows,
    drop_sum_row,
    find_stray_rows,
    warn_of_aggregates,
    without,
)
from panelgpu._files.source import Source, has_arrow, require
from panelgpu._files.spss_sas import PACKAGES, read_spss_or_sas
from panelgpu._files.stata import read_stata
from panelgpu._files.wide import WideLayout
from panelgpu._files.workbook import read_workbook

# Under this key, a table's ``attrs`` list the units that were excluded from it.
EXCLUDED = "excluded"
ARROW_FORMATS = ("parquet", "arrow")
# Formats in which the order of a column's categories is the author's.
_CODED = ("stata", "r", *PACKAGES)


def read_table(source: Source, columns: Columns, dialect: Dialect) -> pd.DataFrame | Rows:
    """Read the requested columns, under the names by which they were requested.

    Outcome and weights come back as floats, covariates as floats or categories, and units as
    text. Time, adoption and treatment keep the file's type, or its text, for ``estimate`` to
    interpret. A large long table in Parquet, Arrow or CSV stays on disk.
    """
    wide = WideLayout(columns) if columns.wide else None
    eurostat = EurostatColumns(wide.select if wide else partial(select_long, columns=columns))
    names = wide.names if wide else required_names(columns)
    streamed = read_streamed(source, names, eurostat.select, columns, dialect)
    if streamed is None:
        raw = _read_whole(source, names, eurostat.select, columns, dialect)
        for name in set(columns.scan.prepare) & set(raw.frame):
            raw.frame[name] = columns.scan.prepare[name](raw.frame[name])
    elif (rows := _clean_rows(source, streamed, columns, dialect)) is not None:
        return rows
    else:
        raw = _in_memory(source, streamed)
    raw = eurostat.split(raw)
    raw = wide.upright(raw) if wide else raw
    keys = [columns.unit] if wide else [columns.unit, columns.time]
    frame = drop_stray_rows(_with_clean_labels(raw, columns, dialect), keys)
    if frame.empty:
        raise PanelError(f"{source.path} has a header but no rows.")
    frame, excluded = chosen_rows(frame, columns)
    eurostat.check_one_series(frame, columns.unit)
    frame = _typed(source, raw, frame, columns, dialect, wide, eurostat.flags(frame))
    if wide:
        frame = wide.stack(drop_sum_row(frame, columns.unit, wide.outcomes, raw.row_word))
    for name in columns.numbers:
        if frame[name].isna().all():
            hint = " If it holds formulas, open and save it in Excel." * (source.format == "xlsx")
            raise PanelError(f"column {name!r} holds no numbers.{hint}")
    frame = frame.reset_index(drop=True)
    if raw.spans:
        use_calendar(frame, raw.spans, columns)
    frame.attrs[EXCLUDED] = excluded
    return frame


def _clean_rows(
    source: Source, streamed: Streamed, columns: Columns, dialect: Dialect
) -> Rows | None:
    """Clean a table through the rows that show its labels. None if all rows must be in memory.

    They must for what is judged by its place or its count: notes, totals, flags, numbers as text.
    """
    rows, plain = streamed.rows, set(streamed.selection.positions) == set(required_names(columns))
    if columns.wide or not plain or len(rows) <= BATCH_ROWS:
        return None
    frame, relabel = rows.examples()
    worded = tuple(name for name in columns.numbers if name in frame)
    for name in worded:
        words = frame[name].dtype == "category" or is_text(frame[name], dialect.missing)
        if not (words and columns.is_covariate(name)):
            return None
    raw = replace(streamed.as_raw(frame), selection=replace(streamed.selection, numbers=worded))
    cleaned = _with_clean_labels(raw, columns, dialect)
    if find_stray_rows(cleaned, [columns.unit, columns.time])[0].any():
        return None
    frame = cleaned.frame
    excluded: list[str] = []
    if columns.where or columns.exclude:
        rows, excluded = chosen_rows(relabel(frame), columns)
        frame, relabel = rows.examples()
        frame = without(frame, np.zeros(len(frame), bool))
    rows = relabel(_typed(source, raw, frame, columns, dialect, None, Counter()))
    unmarked = partial(without_marked, missing=dialect.missing, mark=streamed.decimal or ".")
    for name, column in rows.columns.items():
        if column.numbers is not None and dialect.missing:
            rows.columns[name] = Column(column.values, numbers=Mapped(unmarked, column.numbers))
    return replace(rows, attrs={EXCLUDED: excluded})


def _with_clean_labels(raw: RawTable, columns: Columns, dialect: Dialect) -> RawTable:
    frame = raw.frame.copy(deep=False)
    for name in set(frame) - set(raw.selection.numbers):
        is_name = name in columns.names
        frame[name] = (
            read_units(frame[name]) if is_name else read_labels(frame[name], dialect.missing)
        )
    return replace(raw, frame=frame)


def _typed(
    source: Source,
    raw: RawTable,
    frame: pd.DataFrame,
    columns: Columns,
    dialect: Dialect,
    wide: WideLayout | None,
    flags: Counter[str],
) -> pd.DataFrame:
    """Turn the chosen rows of ``raw``, with clean labels, into numbers, categories and groups."""
    warn_of_aggregates(frame[columns.unit].cat.categories.tolist())
    categories: dict[str, pd.Series] = {}
    for name in columns.regressors:
        if name != columns.weights and (wide or name in frame):
            categories |= _categories(
                frame[wide.columns_of(name) if wide else [name]], name, dialect
            )
    numeric, file_types = set(raw.selection.numbers), raw.frame.dtypes
    rest = tuple(name for name in raw.selection.numbers if name not in categories)
    raw = replace(raw, frame=frame, selection=replace(raw.selection, numbers=rest))
    numbers, decimal = read_numbers(raw, dialect, flags)
    report_flags(flags)
    cleaned = {
        name: plain_labels(frame[name], decimal) if name != columns.unit else frame[name]
        for name in frame
        if name not in numeric
    }
    for name in columns.groups:
        is_ranked = source.format in _CODED or getattr(file_types[name], "ordered", False)
        coded = is_ranked and isinstance(file_types[name], pd.CategoricalDtype)
        cleaned[name] = as_groups(frame[name], dialect.missing, keep_order=coded)
    return pd.DataFrame(cleaned | categories | numbers, index=frame.index, copy=bool(wide))


def read_raw(
    source: Source, names: Sequence[str], select: Select, columns: Columns, dialect: Dialect
) -> RawTable:
    """Read into memory what ``select`` picks from the header that holds ``names``."""
    if streamed := read_streamed(source, names, select, columns, dialect):
        return _in_memory(source, streamed)
    return _read_whole(source, names, select, columns, dialect)


def _in_memory(source: Source, streamed: Streamed) -> RawTable:
    source.limit.check_cells(len(streamed.rows), len(streamed.rows.columns))
    return streamed.as_raw(streamed.rows.frame())


def read_streamed(
    source: Source, names: Sequence[str], select: Select, columns: Columns, dialect: Dialect
) -> Streamed | None:
    """Read in batches, if Arrow can. Its modules are imported here, as it is optional."""
    if source.format in ARROW_FORMATS:
        kind = "Parquet" if source.format == "parquet" else "Feather or Arrow"
        for module in ("pyarrow", "pyarrow.parquet"):
            require(module, "parquet", f"reading {kind}")
        from panelgpu._files.arrow import read_typed

        return read_typed(source, select, columns.scan)
    if source.format == "text" and not columns.wide and has_arrow():
        from panelgpu._files.large_text import stream_delimited

        return stream_delimited(source, names, select, columns, dialect)
    return None


def _read_whole(
    source: Source, names: Sequence[str], select: Select, columns: Columns, dialect: Dialect
) -> RawTable:
    if source.format == "stata":
        return read_stata(source, select, columns)
    if source.format in PACKAGES:
        return read_spss_or_sas(source, select, columns)
    if source.format == "r":
        return read_r(source, names, select, columns, dialect.sheet)
    if source.format == "xlsx":
        return read_workbook(source, names, select, dialect.sheet)
    content = source.read()
    try:
        return read_delimited(content, names, select, dialect)
    except PanelError:
        refuse_suspected(source.path, content[:HEAD])
        raise


def _categories(block: pd.DataFrame, role: str, dialect: Dialect) -> dict[str, pd.Series]:
    """A covariate's columns as categories, if the file says that they are or they hold words."""
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in block.dtypes):
        return {name: cells.cat.remove_unused_categories() for name, cells in block.items()}
    if all(dtype.kind != "O" for dtype in block.dtypes):
        return {}
    cells = pd.Series(block.to_numpy(object).ravel(), dtype=object)
    if not is_text(cells, dialect.missing):
        return {}
    texts = read_units(cells)
    kept = read_labels(texts, dialect.missing).cat.categories
    if marks := [
        repr(t) for t in texts.cat.categories if t not in kept and t not in dialect.missing
    ]:
        warn(
            f"in the covariate {role!r}, {listing(marks)} counts as missing. If it is a category, "
            "rename it.",
            FileWarning,
        )
    # Sorted, so that the order of the rows does not choose the base category.
    return {n: read_units(column).cat.set_categories(sorted(kept)) for n, column in block.items()}
