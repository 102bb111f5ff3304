"""A table as it is read: each column's distinct labels, and its rows in batches."""

import tempfile
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import IO, Any, Self

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError

BATCH_ROWS = 2**18
_KEPT_IN_MEMORY = 2**23  # bytes of a column

# One array for each batch of rows. It can be gone through many times.
Parts = Iterable[np.ndarray]


@contextmanager
def disk_reported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PanelError(
            f"The temporary folder {tempfile.gettempdir()} cannot hold the table "
            f"({error.strerror or error}). Free some space there, or name a folder on another "
            "disk in the environment variable TMPDIR."
        ) from error


class Spool:
    """Parts in a temporary file. It has no name, so even a killed process leaves nothing."""

    def __init__(self, parts: Parts = ()) -> None:
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY)  # noqa: SIM115
        self._sizes: list[tuple[int, np.dtype]] = []
        self._lock = Lock()
        weakref.finalize(self, _close, self._file)
        for part in parts:
            self.append(part)

    def append(self, part: np.ndarray) -> None:
        with disk_reported():
            self._file.write(np.ascontiguousarray(part).view(np.uint8).data)
            self._file.flush()
        self._sizes.append((part.nbytes, part.dtype))

    def __iter__(self) -> Iterator[np.ndarray]:
        start = 0
        for size, dtype in self._sizes:
            with self._lock:
                self._file.seek(start)
                content = self._file.read(size)
            yield np.frombuffer(content, dtype)
            start += size

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # a full disk has been reported already
        file.close()


@dataclass(frozen=True)
class Mapped:
    """Parts that are computed from others as they are read."""

    function: Callable[[np.ndarray], np.ndarray]
    parts: Parts

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.function, self.parts)


def pick(parts: Parts, rows: np.ndarray) -> np.ndarray:
    """The entries in some rows, whose numbers rise."""
    found, start = [], 0
    for part in parts:
        first, last = np.searchsorted(rows, [start, start + len(part)])
        found.append(part[rows[first:last] - start])
        start += len(part)
        if last == len(rows):
            break
    return np.concatenate(found)


def find(marks: Parts) -> tuple[int, int]:
    """The first marked row, and how many there are."""
    first = total = start = 0
    for marked in marks:
        if not total and marked.any():
            first = start + int(marked.argmax())
        total, start = total + int(np.count_nonzero(marked)), start + len(marked)
    return first, total


def within_calendar(values: pd.Series) -> pd.Series:
    """Bring dates such as DuckDB's infinity to the first or the last year that Python can write."""
    if not isinstance(values.array, pd.arrays.DatetimeArray) or values.dt.unit == "ns":
        return values
    ends = np.array(["0001-01-02", "9999-12-31"], f"M8[{values.dt.unit}]")
    stamps = values.to_numpy(ends.dtype)  # in UTC
    if not ((stamps < ends[0]) | (stamps > ends[1])).any():
        return values
    clipped = pd.Series(stamps.clip(*ends), values.index, name=values.name)
    zone = values.dt.tz
    return clipped if zone is None else clipped.dt.tz_localize("UTC").dt.tz_convert(zone)


@dataclass(frozen=True)
class Column:
    """A column whose ``values`` are its rows, or else the labels that its ``codes`` point to.

    So whatever reads values one by one, as a parser does, serves both kinds. Measurements have
    too many distinct values for that: they are in ``numbers``, and ``values`` is empty.
    """

    values: pd.Series
    codes: Parts | None = None
    numbers: Parts | None = None

    @classmethod
    def of(cls, cells: pd.Series, measured: bool = False) -> "Column":
        """A column that is in memory, as one batch."""
        if measured and cells.dtype.kind in "biuf":
            return cls.measured(cells.name, [cells.to_numpy(np.float64, na_value=np.nan)])
        codes, labels = pd.factorize(cells, use_na_sentinel=False)
        return cls(pd.Series(labels, name=cells.name), [codes])

    @classmethod
    def measured(cls, name: Hashable, numbers: Parts) -> "Column":
        return cls(pd.Series(np.empty(0), name=name), numbers=numbers)

    @property
    def name(self) -> Hashable:
        return self.values.name

    def by_row(self, of_values: np.ndarray) -> Parts:
        """Give each row the entry that belongs to its value."""
        return [of_values] if self.codes is None else Mapped(of_values.take, self.codes)

    def at(self, row: int) -> Any:
        return self.values.iloc[row if self.codes is None else pick(self.codes, np.array([row]))[0]]

    def labelled(self) -> "Column":
        """The column with measurements taken for labels."""
        if self.numbers is None:
            return self
        labels = pd.Index(np.concatenate([pd.unique(part) for part in self.numbers])).unique()
        return Column(pd.Series(labels, name=self.name), Mapped(labels.get_indexer, self.numbers))

    def take(self, codes: np.ndarray) -> pd.Series:
        """The labels of some rows. Those of text share one copy of it, however long it is."""
        is_text = isinstance(self.values.dtype, pd.StringDtype)
        return (
            (self.values.astype(object) if is_text else self.values)
            .take(codes)
            .reset_index(drop=True)
        )

    def whole(self) -> pd.Series:
        """All rows, in memory."""
        if self.numbers is not None:
            return pd.Series(np.concatenate([np.empty(0), *self.numbers]), copy=False)
        return self.take(np.concatenate([np.arange(0), *(self.codes or ())]))

    def is_blank(self) -> bool:
        """Whether no row has a value."""
        return all(pd.isna(part).all() for part in self.numbers or [self.values])

    def counts(self) -> np.ndarray:
        """How many rows have each label."""
        counts = np.zeros(len(self.values), int)
        for codes in self.codes or ():
            np.add.at(counts, codes, 1)
        return counts

    def without_unused(self) -> "Column":
        """Drop the labels that no row has, such as a dictionary may list."""
        used = self.counts() > 0
        return self if used.all() else Column(self.values[used], self.by_row(used.cumsum() - 1))

    def keep(self, marks: Parts) -> "Column":
        """The marked rows, and only their labels."""
        parts = zip(self.codes or self.numbers or (), marks, strict=True)
        kept = Spool(part[marked] for part, marked in parts)
        if self.numbers is not None:
            return Column(self.values, numbers=kept)
        column = Column(self.values, kept).without_unused()
        if column.values.dtype != "category":
            return column
        return replace(column, values=column.values.cat.remove_unused_categories())


@dataclass(frozen=True)
class Rows:
    """Columns that are cut into the same batches."""

    columns: dict[Any, Column]
    n_rows: int
    attrs: dict[Any, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.n_rows

    def __getitem__(self, name: Hashable) -> pd.Series:
        """The labels of a column."""
        return self.columns[name].values

    def __setitem__(self, name: Hashable, labels: pd.Series) -> None:
        self.columns[name] = replace(self.columns[name], values=labels)

    def frame(self) -> pd.DataFrame:
        """All rows, in memory."""
        return pd.DataFrame({name: x.whole() for name, x in self.columns.items()}, copy=False)

    def keep(self, marks: Parts) -> Self:
        """The rows that are marked, in parts that are cut as the columns are."""
        columns = {name: column.keep(marks) for name, column in self.columns.items()}
        return replace(self, columns=columns, n_rows=find(marks)[1])

    def in_parts(self, of_rows: np.ndarray) -> Parts:
        """Cut an array with an entry for each row as the columns are."""
        column = next(iter(self.columns.values()))
        ends = np.cumsum([len(part) for part in column.codes or column.numbers or ()])
        return np.split(of_rows, ends)[:-1]
