"""``--scheduler``: make a Dask scheduler the active one, and give it the array in chunks."""

import multiprocessing
import os
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from panelgpu._cli.values import LOCAL_SCHEDULERS
from panelgpu._data.storage import read_rows
from panelgpu._errors import PanelError
from panelgpu._files.source import require

_CONNECT_SECONDS = 10
_LARGEST_CHUNK = 128 << 20
# A task holds its chunk, a float64 copy of it and some products.
_COPIES = 4


@contextmanager
def active_scheduler(name: str) -> Iterator[None]:
    require("dask.array", "dask", "--scheduler")
    if name in LOCAL_SCHEDULERS:
        import dask

        with (
            _process_pool() if name == "processes" else nullcontext() as pool,
            dask.config.set(scheduler=name, pool=pool),
        ):
            yield
        return
    distributed = require("distributed", "dask", "--scheduler with an address")
    try:
        client = distributed.Client(name, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise PanelError(
            f"no Dask scheduler answers at {name} ({error}). Check that it runs there."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError as error:
            raise PanelError(f"the Dask scheduler at {name} has no workers.") from error
        yield


def _process_pool() -> ProcessPoolExecutor:
    """One pool for all passes, as Dask would start new processes for each."""
    return ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"),
        # Ctrl-C reaches the workers too, and each would print a traceback.
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )


def as_dask(array: Any, memory_limit: int | None) -> Any:
    """Chunks of whole rows, which each worker reads from the file for itself."""
    import dask.array as da

    n_units, n_periods = array.shape
    threads = os.cpu_count() or 1
    size = min(_LARGEST_CHUNK, (memory_limit or np.inf) / (threads * _COPIES))
    rows = max(1, min(int(size // (8 * n_periods)), -(-n_units // threads)))
    if not isinstance(array, np.ndarray):
        # A stored chunk is decoded whole, so no two tasks should share one.
        rows = max(1, rows // array.chunks[0]) * array.chunks[0]
    meta = np.empty((0, 0), array.dtype)
    return da.from_array(_Rows(array), chunks=(rows, -1), name=False, meta=meta, inline_array=True)


class _Rows:
    """Stands in for an array on disk: Dask would copy a memory map whole into its task graph."""

    def __init__(self, array: Any) -> None:
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self._source = (
            os.path.abspath(str(array.filename)) if isinstance(array, np.memmap) else array
        )

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        source = self._source
        array = np.load(source, mmap_mode="r") if isinstance(source, str) else source
        start, stop, step = key[0].indices(self.shape[0])
        return read_rows(array, start, stop)[::step, key[1]]
