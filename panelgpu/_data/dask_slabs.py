"""The same passes over a Dask array: each task treats its chunk as a small local panel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import numpy as np

from .array import Native
from .backend import Host, backend_of, is_lazy, is_stored, to_host, unmasked
from .gaps import with_checked_reads, zarr_behind
from .progress import is_watched, progress_bar
from .sizing import slab_cells
from .slab import OUTCOME, Reading, Slab
from .slabs import Compute, Shapes, Slabs, Visit
from .storage import check_map, read_block

_FAN_IN = 8  # partial totals added by one task
_RECHUNK_BYTES = 2**28  # in a larger array, joining a row's chunks may make them too large


@dataclass(frozen=True, eq=False)
class _Job:
    """What a worker needs besides its chunk. It holds no reference to the whole panel."""

    names: tuple[str, ...]
    n_pre: Host
    reading: Reading
    limit: int | None
    run: Callable[[Slabs], Any]

    def __call__(self, first_row: int, cohort_of: Host, *blocks: Native) -> Any:
        backend = backend_of(blocks[0])
        cells = slab_cells(backend, blocks[0].shape, self.limit)
        arrays = dict(zip(self.names, map(unmasked, blocks), strict=True))
        setting = (cohort_of, self.n_pre, backend, self.reading, cells)
        return self.run(Slabs(arrays, *setting, first_row=first_row))


@dataclass(frozen=True, eq=False)
class DaskSlabs(Slabs):
    """Slabs of a Dask array, on whichever scheduler is active."""

    limit: int | None = None

    @cached_property
    def _heights(self) -> tuple[int, ...]:
        """The rows of each task."""
        outcome = self.arrays[OUTCOME]
        if len(outcome.chunks[1]) > 1 and outcome.nbytes > _RECHUNK_BYTES:
            outcome = outcome.rechunk({0: "auto", 1: -1})
        return outcome.chunks[0]

    def fetch(self, rows: Host, stop: int) -> Host:
        edges = np.cumsum([0, *self._heights])
        chunk = int(np.searchsorted(edges, rows[0], side="right")) - 1
        rows = rows[rows < edges[chunk + 1]] - edges[chunk]
        part, _ = self._map(partial(Slabs.fetch, rows=rows, stop=stop))[
            np.count_nonzero(self._heights[:chunk])
        ]
        return np.asarray(part.compute(), np.float64)

    def accumulate(
        self,
        task: str,
        visit: Visit,
        shapes: Shapes,
        cohorts: range | None = None,
        *,
        banded: bool = False,
    ) -> dict[str, Host]:
        import dask

        self.passes.append(task)
        run = partial(
            Slabs.accumulate, task=task, visit=visit, shapes=shapes, cohorts=cohorts, banded=banded
        )
        parts = [part for part, _ in self._map(run)]
        while len(parts) > 1:
            groups = range(0, len(parts), _FAN_IN)
            parts = [dask.delayed(_add)(*parts[g : g + _FAN_IN]) for g in groups]
        return self._compute(task, parts[0])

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
        run = partial(
            Slabs.collect,
            task=task,
            compute=compute,
            width=width,
            dtype=dtype,
            cohorts=cohorts,
            on_host=on_host,
        )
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

    def gather(
        self, task: str, compute: Callable[[Slab], Any], *, banded: bool = False
    ) -> list[Any]:
        import dask

        self.passes.append(task)
        run = partial(Slabs.gather, task=task, compute=compute, banded=banded)
        parts = [part for part, _ in self._map(run)]
        return self._compute(task, dask.delayed(sum)(parts, []))

    def _map(self, run: Callable[[Slabs], Any]) -> list[tuple[Any, int]]:
        """A delayed call of ``run`` on each run of rows, and its height."""
        import dask

        heights = self._heights
        job = _Job(tuple(self.arrays), self.n_pre, self.reading, self.limit, run)
        shared = dask.delayed(job, name=f"pass-{uuid4().hex}", traverse=False)
        blocks = [_row_blocks(x, heights) for x in self.arrays.values()]
        edges, call = np.cumsum([0, *heights]).tolist(), dask.delayed(_call)
        return [
            (call(shared, start, self.cohort_of[start : start + height], *chunk), height)
            for start, height, *chunk in zip(edges, heights, *blocks, strict=False)
            if height
        ]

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


def _row_blocks(x: Native, heights: tuple[int, ...]) -> list[Any]:
    """Each task's rows of ``x``. Host arrays give views, as ``da.from_array`` would copy them."""
    import dask

    if is_lazy(x):
        if (stored := zarr_behind(x)) is None:
            x = with_checked_reads(x).rechunk((heights, -1))
            # Dask 2025.1 loses a persisted array's chunks if it optimizes that one layer.
            return list(x.to_delayed(optimize_graph=len(x.dask.layers) > 1)[:, 0])
        x = stored
    spans = pairwise(np.cumsum([0, *heights]).tolist())
    if is_stored(x):
        return [dask.delayed(partial(read_block, x, *span), pure=False)() for span in spans]
    check_map(x)
    x = to_host(x)
    return [x[start:stop] for start, stop in spans]


def _call(job: _Job, first_row: int, cohort_of: Host, *blocks: Native) -> Any:
    return job(first_row, cohort_of, *blocks)


def _add(*totals: dict[str, Host]) -> dict[str, Any]:
    with np.errstate(all="ignore"):
        return {name: sum(total[name] for total in totals) for name in totals[0]}
