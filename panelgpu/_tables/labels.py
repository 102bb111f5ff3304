"""The distinct labels of a column, and how to write one in a message or in JSON."""

import math
from collections.abc import Sequence
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, listing


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the distinct labels (-1 if missing), and the labels."""
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise PanelError(
            f"Column {column.name!r} holds lists or other containers. Give it one value a row."
        ) from error
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories.take(labels.codes)
    if labels.dtype.kind in "biuf" and not isinstance(labels.dtype, np.dtype):
        labels = pd.Index(np.asarray(labels.tolist(), getattr(labels.dtype, "numpy_dtype", None)))
    return codes, labels


def sort_labels(labels: pd.Index) -> np.ndarray:
    """The positions that put distinct labels of any type in order."""
    if labels.inferred_type == "string" and labels.str.isdecimal().all():
        order = labels.argsort()  # by length first, so that "9" comes before "10"
        return order[np.argsort(labels.str.len().to_numpy()[order], kind="stable")]
    try:
        return labels.argsort()
    except TypeError:
        # Any fixed order serves for labels that do not compare, such as numbers beside text.
        keys = [(type(label).__name__, str(label)) for label in labels]
        return np.array(sorted(range(len(keys)), key=keys.__getitem__))


def levels(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Like `distinct`, with the labels sorted, or in a categorical's order.

    Blank text is missing, and labels that differ only in padding or type are one.
    """
    codes, labels = distinct(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = np.argsort(column.dtype.categories.get_indexer(labels))
    else:
        order = sort_labels(labels)
    order = order[~blanks(labels)[order]]
    level = np.arange(len(order))
    if labels.dtype.kind in "OU":
        texts = [show(label).strip() for label in labels.take(order).tolist()]
        level = pd.factorize(np.array(texts, dtype=object))[0]
    # The extra last entry serves code -1.
    recode = np.full(len(labels) + 1, -1)
    recode[order] = level
    return recode[codes], labels.take(order[np.unique(level, return_index=True)[1]])


def blanks(labels: pd.Index) -> np.ndarray:
    """Mark the labels that are empty text or NaN."""
    if isinstance(labels.dtype, pd.StringDtype):
        return np.asarray(labels.str.strip() == "", dtype=bool)
    if labels.dtype.kind in "OU":
        return np.array([isinstance(x, str) and not x.strip() for x in labels.tolist()], bool)
    return np.asarray(labels.isna())


def show(label: Any) -> str:
    """Write a label as a person would: 2006 for 2006.0, and a date without its midnight."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, datetime) and label is not pd.NaT and label.time() == time():
        return label.date().isoformat()
    return str(label)


def token(label: Any) -> float | str:
    """One form for a value however it is typed: 0, 0.0 and " 0" agree, as do NaN and ""."""
    try:
        number = float(label)
    except (TypeError, ValueError, OverflowError):
        return show(label).strip().lower()
    return "" if np.isnan(number) else number


def show_some(labels: Sequence[Any] | pd.Index) -> str:
    """Join the first few labels and count the rest."""
    return listing([show(label) for label in labels[:10]], len(labels))


def count(number: int | np.integer, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def named(labels: Sequence[Any] | pd.Index, noun: str) -> str:
    """Count some labels and show the first few: "2 units (Ohio, Utah)"."""
    return f"{count(len(labels), noun)} ({show_some(labels)})"


def jsonable(value: Any) -> Any:
    """Turn nested values into what strict JSON holds; NaN and infinities become None."""
    if isinstance(value, dict):
        return {show(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, np.bool_ | np.number):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else show(value)


class Shown:
    """Labels written on demand, as a message needs five out of a million."""

    def __init__(self, labels: pd.Index) -> None:
        self._labels = labels

    def __len__(self) -> int:
        return len(self._labels)

    def __getitem__(self, position: int) -> str:
        return show(self._labels[position])
