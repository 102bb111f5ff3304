"""The same passes over a Dask array: each task treats its chunk as a small local panel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from operator import call, methodcaller
from typing import Any
from uuid import uuid4

import numpy as np

from .array import Native
from .backend import Host, backend_of, is_lazy, is_stored, to_host, unmasked
from .gaps import with_checked_reads, zarr_behind
from .progress import is_watched, progress_bar
from .sizing import slab_cells
from .slab import OUTCOME, Reading
from .slabs import Compute, Slabs
from .storage import check_map, read_block

Run = Callable[[Slabs], Any]

_FAN_IN = 8  # partial results combined by one task
_RECHUNK_BYTES = 2**28  # in a larger array, joining a row's chunks may make them too large


@dataclass(frozen=True, eq=False)
class DaskSlabs(Slabs):
    """Slabs of a Dask array, on whichever scheduler is active."""

    limit: int | None = None

    @cached_property
    def _edges(self) -> list[int]:
        """The row at which each task starts, and the last one's end."""
        outcome = self.arrays[OUTCOME]
        if len(outcome.chunks[1]) > 1 and outcome.nbytes > _RECHUNK_BYTES:
            outcome = outcome.rechunk({0: "auto", 1: -1})
        return np.cumsum([0, *outcome.chunks[0]]).tolist()

    def fetch(self, rows: Host, stop: int) -> Host:
        edges = np.unique(self._edges)
        chunk = np.searchsorted(edges, rows[0], side="right") - 1
        rows = rows[rows < edges[chunk + 1]] - edges[chunk]
        part, _ = self._map(methodcaller("fetch", rows, stop))[chunk]
        return np.asarray(part.compute(), np.float64)

    def accumulate(self, task: str, *args: Any, **keywords: Any) -> dict[str, Host]:
        return self._reduce(task, methodcaller("accumulate", task, *args, **keywords), _add)

    def gather(self, task: str, *args: Any, **keywords: Any) -> list[Any]:
        return self._reduce(task, methodcaller("gather", task, *args, **keywords), _join)

    def collect(
        self,
        task: str,
        compute: Compute,
        width: int,
        dtype: str,
        *,
        cohorts: range | None = None,
        rows: Host | None = None,
        out: Any = None,
        on_host: bool = False,
    ) -> Native:
        import dask.array as da

        self.passes.append(task)
        on_host = on_host or out is not None
        run = methodcaller("collect", task, compute, width, dtype, cohorts=cohorts, on_host=on_host)
        meta = np.empty((0, 0), dtype) if on_host else self.arrays[OUTCOME]._meta.astype(dtype)
        blocks = [da.from_delayed(part, (n, width), meta=meta) for part, n in self._map(run)]
        result = da.concatenate(blocks)
        if rows is not None:
            result = result[rows]
        if out is None:
            return self._compute(task, result) if on_host else result
        # A worker's copy of ``out`` might not be the caller's, so the client writes, in turns.
        edges = np.cumsum([0, *result.chunks[0]]).tolist()
        with progress_bar(task, edges[-1], self.progress) as advance:
            for start, stop in pairwise(edges):
                out[start:stop, :] = result[start:stop].compute()
                advance(stop - start)
        return out

    def _reduce(self, task: str, run: Run, combine: Callable[..., Any]) -> Any:
        """A pass whose chunks' results are combined on the workers, a few at a time."""
        import dask

        self.passes.append(task)
        parts = [part for part, _ in self._map(run)]
        while len(parts) > 1:
            groups = range(0, len(parts), _FAN_IN)
            parts = [dask.delayed(combine)(*parts[g : g + _FAN_IN]) for g in groups]
        return self._compute(task, parts[0])

    def _map(self, run: Run) -> list[tuple[Any, int]]:
        """A delayed call of ``run`` on each run of rows, and its height."""
        import dask

        # What a worker needs besides its chunk is sent once. It does not refer to the whole panel.
        job = partial(_on_chunk, run, tuple(self.arrays), self.n_pre, self.reading, self.limit)
        shared = dask.delayed(job, name=f"pass-{uuid4().hex}", traverse=False)
        edges, task = self._edges, dask.delayed(call)
        blocks = [_row_blocks(x, edges) for x in self.arrays.values()]
        parts = []
        for (start, stop), *chunk in zip(pairwise(edges), *blocks, strict=True):
            if stop > start:
                flags = None if self.incomplete is None else self.incomplete[start:stop]
                part = task(shared, start, self.cohort_of[start:stop], flags, *chunk)
                parts.append((part, stop - start))
        return parts

    def _compute(self, task: str, lazy: Any) -> Any:
        if not (self.progress and is_watched()):
            return lazy.compute()
        from tqdm import tqdm
        from tqdm.dask import TqdmCallback

        with TqdmCallback(desc=task, tqdm_class=tqdm, delay=1.0, leave=False):
            lazy = lazy.persist()  # local schedulers finish here; a cluster only starts
        if any(hasattr(value, "client") for value in lazy.dask.values()):
            from distributed import progress

            progress(lazy)
        return lazy.compute()


def _row_blocks(x: Native, edges: list[int]) -> list[Any]:
    """Each task's rows of ``x``. Host arrays give views, as ``da.from_array`` would copy them."""
    import dask

    if is_lazy(x):
        if (stored := zarr_behind(x)) is None:
            x = with_checked_reads(x).rechunk((tuple(np.diff(edges).tolist()), -1))
            # Dask 2025.1 loses a persisted array's chunks if it optimizes that one layer.
            return list(x.to_delayed(optimize_graph=len(x.dask.layers) > 1)[:, 0])
        x = stored
    spans = pairwise(edges)
    if is_stored(x):
        return [dask.delayed(partial(read_block, x, *span), pure=False)() for span in spans]
    check_map(x)
    x = to_host(x)
    return [x[start:stop] for start, stop in spans]


def _on_chunk(
    run: Run,
    names: tuple[str, ...],
    n_pre: Host,
    reading: Reading,
    limit: int | None,
    first_row: int,
    cohort_of: Host,
    incomplete: Host | None,
    *blocks: Native,
) -> Any:
    backend, arrays = backend_of(blocks[0]), dict(zip(names, map(unmasked, blocks), strict=True))
    cells = slab_cells(backend, blocks[0].shape, limit)
    setting = (arrays, cohort_of, n_pre, backend, reading, cells)
    return run(Slabs(*setting, first_row=first_row, incomplete=incomplete))


def _join(*parts: list[Any]) -> list[Any]:
    return [item for part in parts for item in part]


def _add(*totals: dict[str, Host]) -> dict[str, Any]:
    with np.errstate(all="ignore"):
        return {name: sum(total[name] for total in totals) for name in totals[0]}
