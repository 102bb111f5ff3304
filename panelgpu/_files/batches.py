"""Read a stream of Arrow batches once, and keep only numbers, codes and distinct labels."""

from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from panelgpu._data.progress import progress_bar
from panelgpu._errors import PanelError
from panelgpu._files.coded import BATCH_ROWS, Column, Rows, Spool
from panelgpu._files.limit import Limit
from panelgpu._files.request import Scan

# Arrow hashes the known labels anew in each call, so a call takes this many times their bytes.
_NEW_OVER_KNOWN = 6
_LEAST_A_CALL = 2**25  # bytes
_BYTES_A_LABEL = 300  # once it is cleaned, beside its text


@dataclass(frozen=True)
class Stream:
    """Batches, with the type to read each wanted column as."""

    batches: Iterable[Any]
    types: Mapping[str, Any]
    n_rows: int = 0  # if it is known
    limit: Limit | None = None  # of a file, for its labels


def read_stream(stream: Stream, numbers: Collection[Any], scan: Scan) -> Rows:
    """The columns in ``numbers`` are measurements, unless their type says otherwise."""
    readers: dict[str, _Labels | _Numbers] = {}
    n_rows, numbers = 0, set(numbers)
    with (
        ThreadPoolExecutor(2) as pool,
        progress_bar("reading rows", stream.n_rows, scan.progress) as advance,
    ):

        def reader(name: str, kind: Any) -> _Labels | _Numbers:
            if name in numbers and _is_number(kind):
                return _Numbers(name)
            return _Labels(name, kind, pool, stream.limit)

        for batch in stream.batches:
            for start in range(0, batch.num_rows, BATCH_ROWS):
                for name, kind in stream.types.items():
                    cells = batch.column(name).slice(start, BATCH_ROWS)
                    if isinstance(cells, pa.ChunkedArray):
                        cells = cells.combine_chunks()
                    if name in scan.prepare:
                        cells = cells.cast(kind) if pa.types.is_temporal(kind) else cells
                        cells = pa.Array.from_pandas(scan.prepare[name](to_series(cells, name)))
                        changed = _is_number(cells.type) or pa.types.is_timestamp(cells.type)
                        kind = cells.type if changed else kind
                    if name not in readers:
                        readers[name] = reader(name, kind)
                    readers[name].add(cells)
            n_rows += batch.num_rows
            advance(batch.num_rows)
        columns = {
            name: (readers.get(name) or reader(name, kind)).finish()
            for name, kind in stream.types.items()
        }
    pa.default_memory_pool().release_unused()
    return Rows(columns, n_rows)


def _is_number(kind: Any) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    return any(test(kind) for test in tests)


def to_series(cells: Any, name: str) -> pd.Series:
    """Convert with no Python object for a date, and no rounding of integers beside a null."""
    if pa.types.is_integer(cells.type) and cells.null_count:
        whole = cells.fill_null(0).to_numpy()
        return pd.Series(pd.arrays.IntegerArray(whole, np.asarray(cells.is_null())), name=name)
    return cells.to_pandas(date_as_object=False).rename(name)


class _Numbers:
    def __init__(self, name: str) -> None:
        self._name, self._parts = name, Spool()

    def add(self, cells: Any) -> None:
        if pa.types.is_decimal(cells.type):
            cells = cells.cast(pa.string())  # the direct way to a float may miss the last digit
        if cells.null_count or not _is_number(cells.type):
            cells = cells.cast(pa.float64(), safe=False)
        self._parts.append(cells.to_numpy(zero_copy_only=False))

    def finish(self) -> Column:
        return Column.measured(self._name, self._parts)


class _Labels:
    """Numbers the labels of a column in a thread of its own, while the next batches are read."""

    def __init__(self, name: str, kind: Any, pool: ThreadPoolExecutor, limit: Limit | None) -> None:
        self._name, self._declared, self._pool, self._limit = name, kind, pool, limit
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        kind = getattr(kind, "storage_type", kind)
        if pa.types.is_nested(kind):
            raise PanelError(
                f"Column {name!r} holds lists or other containers. Give it one value a row."
            )
        plain = pa.types.is_null(kind) or pa.types.is_string_view(kind)
        self._labels = pa.array([], pa.large_string() if plain else kind)
        self._codes, self._bytes_waiting = Spool(), 0
        self._waiting: list[tuple[Any, np.ndarray | None]] = []
        self._work: Future[None] | None = None
        self._has_unused = False

    def add(self, cells: Any) -> None:
        indices = None
        if pa.types.is_dictionary(cells.type):
            cells, indices = self._split(cells)
        cells = getattr(cells, "storage", cells).cast(self._labels.type)
        self._waiting.append((cells, indices))
        self._bytes_waiting += cells.nbytes + 4 * len(cells if indices is None else indices)
        enough = max(_LEAST_A_CALL, _NEW_OVER_KNOWN * self._labels.nbytes)
        if self._limit:  # all may be new, and a label takes many times the bytes of its row
            enough = min(enough, self._limit.size / 32)
        if self._bytes_waiting >= enough:
            self._start()

    def _split(self, cells: Any) -> tuple[Any, np.ndarray]:
        """A dictionary's values with a null after them, and each row's position among those."""
        values, indices = cells.dictionary, cells.indices.cast(pa.int32())
        if self._has_unused and len(values) > len(indices):
            # Batches repeat a long dictionary. Its order is known from the first.
            used = indices.dictionary_encode()
            values, indices = values.take(used.dictionary), used.indices
        self._has_unused = True
        if indices.null_count:
            indices = indices.fill_null(len(values))
            values = pa.concat_arrays([values, pa.nulls(1, values.type)])
        return values, indices.to_numpy()

    def _start(self) -> None:
        if self._work is not None:
            self._work.result()
        self._work = self._pool.submit(self._encode, self._waiting)
        self._waiting, self._bytes_waiting = [], 0

    def _encode(self, waiting: list[tuple[Any, np.ndarray | None]]) -> None:
        if not waiting:
            return
        chunks = pa.chunked_array([self._labels, *(cells for cells, _ in waiting)])
        encoded = pc.dictionary_encode(chunks, null_encoding="encode").chunks
        self._labels = encoded[-1].dictionary
        if self._limit:
            self._limit.check(self._labels.nbytes + _BYTES_A_LABEL * len(self._labels))
        narrow = np.min_scalar_type(len(self._labels))
        for (_, indices), chunk in zip(waiting, encoded[-len(waiting) :], strict=True):
            codes = chunk.indices.to_numpy().astype(narrow)
            self._codes.append(codes if indices is None else codes[indices])

    def finish(self) -> Column:
        self._start()
        self._start()  # which waits for the work before it
        labels, declared = self._labels, self._declared
        kind = declared.value_type if pa.types.is_dictionary(declared) else declared
        if isinstance(kind, pa.BaseExtensionType):
            labels = pa.ExtensionArray.from_storage(kind, labels)
        values = to_series(labels, self._name)
        if pa.types.is_dictionary(declared):
            codes, categories = pd.factorize(values)
            categories = pd.Index(np.asarray(categories)) if values.dtype == "Int64" else categories
            values = pd.Series(pd.Categorical.from_codes(codes, categories, declared.ordered))
        column = Column(values.rename(self._name), self._codes)
        return column.without_unused() if self._has_unused else column
