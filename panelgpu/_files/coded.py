"""A table that was read in batches: each column's distinct labels, and its rows on disk."""

import tempfile
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import IO, Any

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

    def first_rows(self) -> np.ndarray:
        """The row in which each label first occurs. One that never does takes row 0."""
        first, start = np.full(len(self.values), -1), 0
        unseen, n_unseen = np.ones(len(first), bool), len(first)
        for codes in self.codes or ():
            new = np.flatnonzero(unseen.take(codes))
            found, at = np.unique(codes[new], return_index=True)
            first[found], unseen[found] = start + new[at], False
            start, n_unseen = start + len(codes), n_unseen - len(found)
            if not n_unseen:
                break
        return np.maximum(first, 0)

    def without_unused(self) -> "Column":
        """Overwrite the labels that no row has, such as a dictionary may list, with one in use."""
        first = self.first_rows()
        used = pick(self.codes or (), np.arange(1))[0]
        return replace(self, values=self.values.take(np.where(first, np.arange(len(first)), used)))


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
        whole = {
            name: np.concatenate([np.empty(0), *column.numbers])
            if column.numbers is not None
            else column.take(np.concatenate([np.arange(0), *(column.codes or ())]))
            for name, column in self.columns.items()
        }
        return pd.DataFrame(whole, copy=False)

    def examples(self) -> tuple[pd.DataFrame, Callable[[pd.DataFrame], "Rows"]]:
        """The label columns in the rows where some label first occurs, indexed by row from 0.

        Also returns a function that gives the whole table the labels of a changed such frame. So
        labels are cleaned by the code that cleans a whole frame, and each of them about once.
        """
        first = {n: x.first_rows() for n, x in self.columns.items() if x.codes is not None}
        rows = np.unique(np.concatenate(list(first.values())))
        shown = {n: x.take(pick(x.codes, rows)) for n, x in self.columns.items() if x.codes}

        def relabel(frame: pd.DataFrame) -> Rows:
            labels = {n: frame[n].take(np.searchsorted(rows, at)) for n, at in first.items()}
            changed = {n: replace(self.columns[n], values=x) for n, x in labels.items()}
            return replace(self, columns=self.columns | changed)

        return pd.DataFrame(shown).set_axis(rows), relabel

    def keep(self, wanted: Mapping[str, np.ndarray]) -> "Rows":
        """The rows whose label is marked as ``wanted`` in each of some columns."""
        marks = [self.columns[name].by_row(marked) for name, marked in wanted.items()]
        kept = Spool(np.logical_and.reduce(parts) for parts in zip(*marks, strict=True))

        def thinned(parts: Parts | None) -> Spool | None:
            if parts is None:
                return None
            return Spool(part[keep] for part, keep in zip(parts, kept, strict=True))

        columns = {
            name: Column(x.values, thinned(x.codes), thinned(x.numbers))
            for name, x in self.columns.items()
        }
        return replace(self, columns=columns, n_rows=find(kept)[1])
