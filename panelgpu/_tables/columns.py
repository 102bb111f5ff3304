"""Columns out of any data frame, and numbers out of a column."""

import difflib
import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from importlib.util import find_spec
from os import PathLike
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, listing
from panelgpu._tables.labels import count, distinct, show


class Table:
    """A pandas, polars or pyarrow table, or a dict of columns, read as pandas Series.

    Of a lazy frame only the ``wanted`` columns are collected, and together: a second query could
    return the rows in another order.
    """

    def __init__(self, data: Any, wanted: Sequence[tuple[str, Hashable]]) -> None:
        self._frame = _snapshot(data)
        self._query = None
        self._collected: dict[Hashable, Table] = {}
        if isinstance(self._frame, pd.DataFrame):
            columns = list(self._frame.columns)
            levels = [n for n in self._frame.index.names if n is not None and n not in columns]
            self._names = columns + levels
        else:
            self._names = self._frame.collect_schema().names()
        for role, name in wanted:
            self._require(role, name)
        shared = isinstance(data, pd.DataFrame) and not _copies_on_write()
        self._checksums = {name: _checksum(x) for name, x in data.items()} if shared else {}
        if isinstance(self._frame, nw.LazyFrame):
            self._query = self._frame.to_native()
            self._names = list(dict.fromkeys(name for _, name in wanted))
            self._frame = self._frame.select(self._names).collect()
        if len(self._frame) == 0:
            raise PanelError("The table has no rows. Give one row for each unit and period.")

    def __getstate__(self) -> dict[str, Any]:
        # A query may hold a connection, and a checksum of objects holds their addresses.
        return vars(self) | {"_query": None, "_checksums": {}}

    def has(self, name: Hashable) -> bool:
        """Whether there is such a column. Of a lazy frame, only the collected ones count."""
        return name in self._names or name in self._collected

    def column(self, role: str, name: Hashable, n_rows: int | None = None) -> pd.Series:
        """One column, or its first ``n_rows``."""
        self._require(role, name)
        frame = self._frame if n_rows is None else self._frame.head(n_rows)
        if not isinstance(frame, pd.DataFrame):
            return _to_pandas(frame.get_column(name)).rename(name)
        if name in frame.columns:
            return frame[name]
        return pd.Series(frame.index.get_level_values(name), name=name)

    def collect_with(
        self, role: str, name: Hashable, keys: Sequence[tuple[str, Hashable]]
    ) -> "Table | None":
        """Collect a further column of a lazy frame, once, beside ``keys``; None if not needed."""
        if self._query is None or name in self._names:
            return None
        if not (isinstance(name, Hashable) and name in self._collected):
            self._collected[name] = Table(self._query, [*keys, (role, name)])
        return self._collected[name]

    def check_unchanged(self, role: str, name: Hashable) -> None:
        """Refuse a column that the caller has written to, where their frame shares it with ours."""
        column = self.column(role, name)
        if name in self._checksums and self._checksums[name] != _checksum(column):
            raise PanelError(
                f"Column {name!r} ({role}=) was changed in place after the fit. Fit again."
            )

    def _require(self, role: str, name: Any) -> None:
        if not isinstance(name, Hashable):
            raise PanelError(f"{role}= takes the name of one column, not a {type(name).__name__}.")
        found = self._names.count(name)
        if found > 1:
            raise PanelError(f"{found} columns are called {name!r} ({role}=). Rename all but one.")
        if found == 0:
            folded = {str(n).strip().casefold(): n for n in self._names}
            near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
            hint = (
                f"Did you mean {folded[near[0]]!r}?"
                if near
                else f"Its columns are {listing([repr(n) for n in self._names])}."
            )
            raise PanelError(f"The table has no column {name!r} ({role}=). {hint}")


def _snapshot(data: Any) -> Any:
    """Take a view that keeps its rows when the caller later sorts or filters in place."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            raise PanelError(f"The dict does not hold columns of one length: {error}") from error
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame.clone()
    if isinstance(frame, nw.LazyFrame):
        return frame
    remedy = (
        "Read the file first, with pandas.read_csv for example, or run `panelgpu fit` on it."
        if isinstance(data, str | PathLike)
        else "For an N x T array use panelgpu.staggered."
    )
    raise PanelError(
        f"data must be a pandas, polars or pyarrow table, not a {type(data).__name__}. {remedy}"
    )


def _copies_on_write() -> bool:
    """Whether pandas keeps a shallow copy as it is when the original is written to."""
    return int(pd.__version__.split(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True


def _checksum(column: pd.Series) -> int:
    """Tell a later change without keeping a copy. Python objects count by their address."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.codes
    elif not isinstance(column.dtype, np.dtype):
        try:
            column = pd.util.hash_pandas_object(column, index=False)
        except (TypeError, ValueError, NotImplementedError):
            return 0  # containers, which no role can read
    return zlib.crc32(column.to_numpy().tobytes())


def _to_pandas(column: Any) -> pd.Series:
    if column.dtype == nw.Date:
        # Arrow would hand over one Python object a row.
        column = column.cast(nw.Datetime("ms"))
    if column.dtype != nw.Categorical:
        return _convert(column)
    # Any other way out of an Arrow dictionary turns its nulls into one of its values.
    arrow = column.implementation.is_pyarrow()
    labels = column.to_native().to_pandas() if arrow else _convert(column).astype("category")
    if labels.cat.ordered:
        return labels
    # The categories lie in the order in which they were first met, which no one chose.
    return labels.cat.reorder_categories(labels.cat.categories.sort_values())


def _convert(column: Any) -> pd.Series:
    if find_spec("pyarrow") is not None:
        return column.to_pandas()
    # polars converts to pandas through pyarrow, which is optional.
    if column.dtype == nw.Enum:
        order = list(column.dtype.categories)
        return pd.Series(pd.Categorical(column.to_list(), order, ordered=True))
    zoned = getattr(column.dtype, "time_zone", None) is not None
    return pd.Series(column.to_list() if zoned else column.to_numpy())


def numbers(column: pd.Series, role: str, where: Callable[[int], str]) -> np.ndarray:
    """Read a column as float64, NaN where blank. ``where`` names a row's unit and period."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    elif column.dtype.kind in "mMc":
        raise PanelError(
            f"The {role} column {column.name!r} has type {column.dtype}. Convert it to numbers."
        )
    else:
        values = _parse_numbers(column, role, where)
    infinite = np.flatnonzero(np.isinf(values))
    if infinite.size:
        raise PanelError(
            f"The {role} column {column.name!r} is infinite for {where(infinite[0])} "
            f"({count(infinite.size, 'row')} in all). Correct the value, or make it blank."
        )
    return values


def _parse_numbers(column: pd.Series, role: str, where: Callable[[int], str]) -> np.ndarray:
    codes, labels = distinct(column)
    # The extra last entry serves code -1, a missing value.
    values = np.full(len(labels) + 1, np.nan)
    unread = np.zeros(len(labels) + 1, dtype=bool)
    for position, label in enumerate(labels.tolist()):
        try:
            values[position] = float(label)
        except (TypeError, ValueError, OverflowError):
            unread[position] = not isinstance(label, str) or bool(label.strip())
    if unread.any():
        rows = np.flatnonzero(unread[codes])
        indicators = ", or make the column categorical" if "covariate" in role else ""
        raise PanelError(
            f"The {role} column {column.name!r} holds the text {show(column.iloc[rows[0]])!r} "
            f"for {where(rows[0])} ({count(rows.size, 'such row')} in all). "
            f"Write a number, or a missing value as a blank{indicators}."
        )
    return values[codes]
