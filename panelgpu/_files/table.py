"""From a file in any table format to the long table that ``estimate`` takes."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, listing, warn
from panelgpu._files.arrow import read_arrow
from panelgpu._files.coded import Rows
from panelgpu._files.delimited import read_delimited
from panelgpu._files.eurostat import EurostatColumns
from panelgpu._files.flags import report_flags
from panelgpu._files.header import required_names, select_long
from panelgpu._files.labels import as_groups, plain_labels, read_labels, read_units
from panelgpu._files.numbers import is_text, read_numbers
from panelgpu._files.periods import use_calendar
from panelgpu._files.r import read_r
from panelgpu._files.request import Columns, Dialect, FileWarning, RawTable, Request
from panelgpu._files.rows import chosen_rows, drop_stray_rows, drop_sum_row, warn_of_aggregates
from panelgpu._files.source import Source
from panelgpu._files.spss_sas import PACKAGES, read_spss_or_sas
from panelgpu._files.stata import read_stata
from panelgpu._files.wide import WideLayout
from panelgpu._files.workbook import read_workbook

# Under this key, a table's ``attrs`` list the units that were excluded from it.
EXCLUDED = "excluded"
ARROW_FORMATS = ("parquet", "arrow")
# Formats in which the order of a column's categories is the author's.
_CODED = {"stata": read_stata, "r": read_r} | dict.fromkeys(PACKAGES, read_spss_or_sas)
_READERS = _CODED | dict.fromkeys(ARROW_FORMATS, read_arrow) | {"xlsx": read_workbook}


def read_raw(source: Source, request: Request) -> RawTable:
    """The requested columns as the file has them."""
    return _READERS.get(source.format, read_delimited)(source, request)


def read_table(source: Source, columns: Columns, dialect: Dialect) -> pd.DataFrame | Rows:
    """Read the requested columns, under the names by which they were requested.

    Outcome and weights come back as numbers, covariates as numbers or categories, and units as
    text. Time, adoption and treatment keep the file's type, or its text, for ``estimate`` to
    interpret. Only distinct labels are cleaned, so the rows of a long table stay on disk. A wide
    table is stacked in memory.
    """
    wide = WideLayout(columns) if columns.wide else None
    eurostat = EurostatColumns(wide.select if wide else partial(select_long, columns=columns))
    names = wide.names if wide else required_names(columns)
    raw = eurostat.split(read_raw(source, Request(names, eurostat.select, columns, dialect)))
    if wide and source.format in ARROW_FORMATS:
        source.limit.check_cells(len(raw), len(raw.columns))
    raw = wide.upright(raw) if wide else raw
    ranked = {name: _is_ranked(raw[name], source) for name in columns.groups}
    labels = set(raw.columns) - set(raw.numbers)
    for name in labels:
        is_name = name in columns.names
        raw[name] = read_units(raw[name]) if is_name else read_labels(raw[name], dialect.missing)

    raw = drop_stray_rows(raw, [columns.unit] if wide else [columns.unit, columns.time])
    if not len(raw):
        raise PanelError(f"{source.path} has a header but no rows.")
    raw, excluded = chosen_rows(raw, columns)
    eurostat.check_one_series(raw, columns.unit)
    warn_of_aggregates(raw[columns.unit].cat.categories.tolist())

    roles = {role: wide.columns_of(role) if wide else [role] for role in columns.numbers}
    decimal = _read_measured(raw, roles, columns, dialect, eurostat.flags(raw))
    for name in labels - {columns.unit, *ranked}:
        raw[name] = plain_labels(raw[name], decimal)
    for name, keep_order in ranked.items():
        raw[name] = as_groups(raw[name], dialect.missing, keep_order)
    raw = drop_sum_row(raw, columns.unit, roles[columns.outcome]) if wide else raw
    for role, names in roles.items():
        if all(raw.columns[name].is_blank() for name in names):
            hint = " If it holds formulas, open and save it in Excel." * (source.format == "xlsx")
            raise PanelError(f"column {role!r} holds no numbers.{hint}")

    table = wide.stack(raw) if wide else Rows(raw.columns, len(raw))
    if raw.spans:
        use_calendar(table, raw.spans, columns)
    table.attrs[EXCLUDED] = excluded
    return table


def _is_ranked(labels: pd.Series, source: Source) -> bool:
    return labels.dtype == "category" and (source.format in _CODED or labels.cat.ordered)


def _read_measured(
    raw: RawTable,
    roles: dict[str, list[str]],
    columns: Columns,
    dialect: Dialect,
    flags: Counter[str],
) -> str | None:
    """Turn the columns of each role into numbers or categories, and return the decimal mark."""
    categories: set[str] = set()
    for role in columns.regressors:
        if role != columns.weights and _read_categories(raw, roles[role], role, dialect):
            categories.update(roles[role])
    decimal = read_numbers(raw, [x for x in raw.numbers if x not in categories], dialect, flags)
    report_flags(flags)
    return decimal


def _read_categories(raw: RawTable, names: list[str], role: str, dialect: Dialect) -> bool:
    """Make a covariate's columns categories, if the file says that they are or they hold words."""
    if all(raw[name].dtype == "category" for name in names):
        for name in names:
            raw[name] = raw[name].cat.remove_unused_categories()
        return True
    if all(raw.columns[name].numbers is not None for name in names):
        return False
    block = {name: raw.columns[name].labelled() for name in names}
    if not is_text(block.values(), dialect.missing):
        return False
    raw.columns.update(block)
    texts = read_units(pd.Series(np.concatenate([raw[name] for name in names], dtype=object)))
    kept = read_labels(texts, dialect.missing).cat.categories
    if marks := [
        repr(t) for t in texts.cat.categories if t not in kept and t not in dialect.missing
    ]:
        warn(
            f"in the covariate {role!r}, {listing(marks)} counts as missing. If it is a category, "
            "rename it.",
            FileWarning,
        )
    for name in names:
        # Sorted, so that the order of the rows does not choose the base category.
        raw[name] = read_units(raw[name]).cat.set_categories(sorted(kept))
    return True
