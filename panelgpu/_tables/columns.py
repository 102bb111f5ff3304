"""Columns out of any table."""

import zlib
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.batches import to_series
from panelgpu._files.coded import Column, Rows, within_calendar
from panelgpu._files.request import Scan
from panelgpu._tables.sources import Roles, load, require_column


class Table:
    """Any table that `estimate` takes, read a column at a time."""

    def __init__(self, data: Any, wanted: Roles, scan: Scan | None = None) -> None:
        self._wanted, self._scan = list(wanted), scan or Scan()
        self._frame, self._query = load(data, wanted, self._scan)
        self._collected: dict[Hashable, Table] = {}
        self._used: set[Hashable] = set()
        self._is_whole = self._query is None and not isinstance(self._frame, Rows)
        self._names = list(self._frame.columns)
        if isinstance(self._frame, pd.DataFrame):
            levels = self._frame.index.names
            self._names += [n for n in levels if n is not None and n not in self._names]
        for role, name in wanted:
            require_column(self._names, role, name)
        shared = isinstance(data, pd.DataFrame) and not _copies_on_write()
        self._checksums = {name: _checksum(x) for name, x in data.items()} if shared else {}
        if len(self._frame) == 0:
            raise PanelError("The table has no rows. Give one row for each unit and period.")

    def __getstate__(self) -> dict[str, Any]:
        """Keep only the columns that were used: the others may be large, or private."""
        names = [name for name in self._names if name in self._used]
        frame = self._frame
        if not isinstance(frame, Rows):
            frame = pd.DataFrame({name: self._series(name).array for name in names})
        # A query may hold a connection, and a checksum of objects holds their addresses.
        dropped: dict[str, Any] = {"_query": None, "_checksums": {}, "_is_whole": False}
        return vars(self) | dropped | {"_frame": frame, "_names": names}

    def __len__(self) -> int:
        return len(self._frame)

    def has(self, name: Hashable) -> bool:
        """Whether there is such a column. Of a file or a query, only those that were read count."""
        return name in self._names or name in self._collected

    def column(self, role: str, name: Hashable) -> Column:
        try:
            require_column(self._names, role, name)
        except PanelError as error:
            if not self._is_whole:
                error.args = (
                    f"{error} A stream or a pickle keeps only the columns that were used.",
                )
            raise
        self._used.add(name)
        if not isinstance(self._frame, Rows):
            prepare = self._scan.prepare.get(name, lambda values: values)
            return Column(prepare(self._series(name)))
        column = self._frame.columns[name]
        values = within_calendar(column.values)
        # A file's categories are in their author's order.
        from_file = self._frame.attrs or isinstance(self._query, Path)
        return replace(column, values=values if from_file else _sorted_categories(values))

    def _series(self, name: Hashable) -> pd.Series:
        if not isinstance(self._frame, pd.DataFrame):
            return _sorted_categories(_to_pandas(self._frame.get_column(name)))
        if name in self._frame.columns:
            return self._frame[name]
        return pd.Series(self._frame.index.get_level_values(name), name=name)

    def collect_with(self, role: str, name: Hashable) -> "Table | None":
        """Read a further column of a file or a query beside the others; None if not needed."""
        if isinstance(name, Hashable) and name in self._collected:
            return self._collected[name]
        if self._query is None or name in self._names:
            return None
        again = Table(self._query, [*self._wanted, (role, name)], self._scan)
        return self._collected.setdefault(name, again)

    def check_unchanged(self, role: str, name: Hashable) -> None:
        """Refuse a column that the caller has written to, where their frame shares it with ours."""
        if name in self._checksums and self._checksums[name] != _checksum(self._series(name)):
            raise PanelError(
                f"Column {name!r} ({role}=) was changed in place after the fit. Fit again."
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
    if column.implementation.is_pyarrow():
        return to_series(column.to_native(), column.name)
    # Older versions of Arrow cannot convert the unsigned codes of polars' categories.
    is_coded = column.dtype in (nw.Categorical, nw.Enum)
    return column.to_pandas() if is_coded else to_series(column.to_arrow(), column.name)


def _sorted_categories(labels: pd.Series) -> pd.Series:
    """Arrow's and polars' lie in the order in which they were first met, which no one chose."""
    if labels.dtype != "category" or labels.cat.ordered:
        return labels
    return labels.cat.reorder_categories(labels.cat.categories.sort_values())
