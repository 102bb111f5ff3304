"""From a file in any table format to the long data frame that ``estimate`` takes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from panelgpu._errors import PanelError, listing, warn
from panelgpu._files.arrow import read_arrow, read_parquet
from panelgpu._files.delimited import read_delimited
from panelgpu._files.eurostat import EurostatColumns
from panelgpu._files.flags import report_flags
from panelgpu._files.formats import HEAD, refuse_suspected
from panelgpu._files.header import required_names, select_long
from panelgpu._files.labels import as_groups, plain_labels, read_labels, read_units
from panelgpu._files.numbers import is_text, read_numbers
from panelgpu._files.periods import use_calendar
from panelgpu._files.r import read_r
from panelgpu._files.request import Columns, Dialect, FileWarning, RawTable, Select
from panelgpu._files.rows import chosen_rows, drop_stray_rows, drop_sum_row, warn_of_aggregates
from panelgpu._files.source import Source
from panelgpu._files.spss_sas import PACKAGES, read_spss_or_sas
from panelgpu._files.stata import read_stata
from panelgpu._files.wide import WideLayout
from panelgpu._files.workbook import read_workbook

# Under this key, a table's ``attrs`` list the units that were excluded from it.
EXCLUDED = "excluded"
# Formats in which the order of a column's categories is the author's.
_CODED = ("stata", "r", *PACKAGES)


def read_table(source: Source, columns: Columns, dialect: Dialect) -> pd.DataFrame:
    """Read the requested columns, under the names by which they were requested.

    Outcome and weights come back as floats, covariates as floats or categories, and units as
    text. Time, adoption and treatment keep the file's type, or its text, for ``estimate`` to
    interpret.
    """
    wide = WideLayout(columns) if columns.wide else None
    eurostat = EurostatColumns(wide.select if wide else partial(select_long, columns=columns))
    raw = eurostat.split(
        read_raw(source, required_names(columns), eurostat.select, columns, dialect)
    )
    numeric = set(raw.selection.numbers)
    labels = [name for name in raw.frame if name not in numeric]
    frame, file_types = raw.frame.copy(deep=False), raw.frame.dtypes
    for name in labels:
        is_name = name in columns.names
        frame[name] = (
            read_units(frame[name]) if is_name else read_labels(frame[name], dialect.missing)
        )
    keys = [columns.unit] if wide else [columns.unit, columns.time]
    frame = drop_stray_rows(replace(raw, frame=frame), keys)
    if frame.empty:
        raise PanelError(f"{source.path} has a header but no rows.")
    frame, excluded = chosen_rows(frame, columns)
    eurostat.check_one_series(frame, columns.unit)
    warn_of_aggregates(frame[columns.unit].cat.categories.tolist())

    categories: dict[str, pd.Series] = {}
    for name in columns.regressors:
        if name != columns.weights:
            categories |= _categories(
                frame[wide.columns_of(name) if wide else [name]], name, dialect
            )
    rest = tuple(name for name in raw.selection.numbers if name not in categories)
    flags = eurostat.flags(frame)
    raw = replace(raw, frame=frame, selection=replace(raw.selection, numbers=rest))
    numbers, decimal = read_numbers(raw, dialect, flags)
    report_flags(flags)
    cleaned = {
        name: plain_labels(frame[name], decimal) if name != columns.unit else frame[name]
        for name in labels
    }
    for name in columns.groups:
        is_ranked = source.format in _CODED or getattr(file_types[name], "ordered", False)
        coded = is_ranked and isinstance(file_types[name], pd.CategoricalDtype)
        cleaned[name] = as_groups(frame[name], dialect.missing, keep_order=coded)
    frame = pd.DataFrame(cleaned | categories | numbers, index=frame.index, copy=bool(wide))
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


def read_raw(
    source: Source, names: Sequence[str], select: Select, columns: Columns, dialect: Dialect
) -> RawTable:
    """Read what ``select`` picks from the header that holds ``names``."""
    if source.format == "parquet":
        return read_parquet(source, select)
    if source.format == "arrow":
        return read_arrow(source, select)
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
