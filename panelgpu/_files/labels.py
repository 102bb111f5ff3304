"""Columns that name things: units, periods, adoption dates and treatment states.

They have few distinct values, so each is cleaned once and the column stays categorical.
"""

import datetime
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._files.header import trim
from panelgpu._files.numbers import MISSING, plain, possible_marks


def as_text(value: Any) -> str:
    """A typed cell as a person would write it: 1001 for 1001.0, and a date without midnight."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def read_units(cells: pd.Series) -> pd.Series:
    """Names as text. Only an empty cell is missing: NA is Namibia."""
    spellings: dict[str, str] = {}

    def clean(value: Any) -> str | None:
        name = trim(as_text(value))
        # The two ways of storing an accent look alike and are one name.
        return spellings.setdefault(unicodedata.normalize("NFC", name), name) or None

    return recode(cells, clean)


def as_groups(names: pd.Series, missing: Collection[str], keep_order: bool = False) -> pd.Series:
    """Sort the categories from `read_units`: as numbers if they all are, and otherwise as text.

    Among numbers, NA is missing. Among words it may be North America, and stays unless it is in
    ``missing``.
    """
    texts = [
        text for text in names.cat.remove_unused_categories().cat.categories if text not in missing
    ]
    known = [text for text in texts if text not in MISSING]
    numbers = pd.to_numeric(pd.Series(known, dtype=object), errors="coerce")
    if not known or numbers.isna().any():
        return names.cat.set_categories(texts if keep_order else sorted(texts))
    order = np.argsort(numbers.to_numpy(), kind="stable")
    names, numbers = names.cat.set_categories([known[i] for i in order]), numbers.iloc[order]
    # A code such as 007 keeps its spelling.
    same = list(map(as_text, numbers.tolist())) == list(names.cat.categories)
    return names.cat.rename_categories(numbers.tolist()) if same else names


def read_labels(cells: pd.Series, missing: Collection[str]) -> pd.Series:
    """Trim text and blank out the marks for missing. Typed columns stay as they are."""
    values = cells.cat.categories if isinstance(cells.dtype, pd.CategoricalDtype) else cells
    if pd.api.types.infer_dtype(values) not in ("string", "empty"):
        return cells

    def clean(value: str) -> str | None:
        text = trim(value)
        return None if text in MISSING or text in missing else text

    return recode(cells, clean)


def plain_labels(cells: pd.Series, decimal: str | None) -> pd.Series:
    """Undo a spreadsheet's number format, such as 2,019 for a year or 1,00 for treated."""
    if not isinstance(cells.dtype, pd.CategoricalDtype):
        return cells
    texts = list(cells.cat.categories)
    if not all(isinstance(text, str) for text in texts):
        return cells
    marks = possible_marks(texts)
    if not marks:
        return cells
    mark = decimal if decimal in marks else marks[0]
    return recode(cells, lambda text: plain(text, mark))


def recode(cells: pd.Series, clean: Callable[[Any], str | None]) -> pd.Series:
    """Apply ``clean`` to each distinct value; None is missing, and equal results merge."""
    coded = cells.array if isinstance(cells.dtype, pd.CategoricalDtype) else None
    codes, distinct = pd.factorize(cells) if coded is None else (coded.codes, coded.categories)
    cleaned = np.array([*map(clean, distinct.tolist()), None], dtype=object)
    merged, names = pd.factorize(cleaned)
    ordered = coded is not None and coded.ordered
    categories = pd.Categorical.from_codes(merged[codes], names, ordered=ordered)
    return pd.Series(categories, index=cells.index, name=cells.name)
