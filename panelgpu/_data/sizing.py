"""How much of a panel to hold at a time."""

import os

from .backend import Backend

# On a CPU a slab is used twice while it is still in the last cache; on a GPU it is large, so
# that launches are few, but well below the 2**31 cells at which some kernels stop.
_CPU_CELLS, _FEWEST_CELLS, _GPU_CELLS = 2**21, 2**18, 2**26
# The costliest pass holds about this many float64 temporaries the size of a slab.
_TEMPORARIES = 24
CELL_BYTES = 8 * _TEMPORARIES
# The most terms in a float32 sum. A kernel may add them one by one, and the error then grows with
# their number; slabs' sums are added in float64.
LONGEST_SUM = 2**14
_MOST_LANES = 8  # memory bandwidth and the GIL leave little to gain from more
_CHUNK_BYTES = 2**27
_CPU_CALL, _GPU_CALL = 2**11, 2**20  # cells that take as long as an array call does
_CPU_BAND = 1500  # rows; in a longer band the padding costs more than the calls that it saves
_CPU_WINDOW = 2**19  # cells of a temporary that is used many times, and should stay near the core


def most_lanes(backend: Backend, shape: tuple[int, int], limit: int | None) -> int:
    """Threads for NumPy, if there is enough work and memory for them. The others have their own."""
    if not backend.is_numpy or shape[0] * shape[1] < _CPU_CELLS:
        return 1
    room = _MOST_LANES if limit is None else limit // (CELL_BYTES * _FEWEST_CELLS)
    return max(1, min(room, os.cpu_count() or 1, _MOST_LANES))


def slab_cells(backend: Backend, shape: tuple[int, int], limit: int | None, lanes: int = 1) -> int:
    """The most cells in a slab, given the panel, the memory limit and the device."""
    free = backend.free_bytes()
    small = min(_CPU_CELLS, max(_FEWEST_CELLS, shape[0] * shape[1] // 16))
    cells = _GPU_CELLS if backend.on_gpu else small
    for budget in (limit, None if free is None else free // 3):
        if budget is not None:
            cells = min(cells, budget // (CELL_BYTES * lanes))
    return max(cells, shape[1])


def slab_rows(backend: Backend, cells: int, shape: tuple[int, int], dtype: str) -> int:
    """The most rows in a slab, which is the length of any sum over its units.

    On a CPU any slab may be narrowed to float32.
    """
    rows = min(max(1, cells // shape[1]), shape[0])
    return rows if backend.on_gpu and dtype == "float64" else min(rows, LONGEST_SUM)


def call_cells(backend: Backend) -> int:
    """The cells that could be worked on in the time of one more array call."""
    return _GPU_CALL if backend.on_gpu else _CPU_CALL


def band_rows(backend: Backend) -> int:
    """The most rows that small cohorts are joined to, if a slab may have that many."""
    return _GPU_CELLS if backend.on_gpu else _CPU_BAND


def window_cells(backend: Backend, cells: int) -> int:
    """The most errors of controls to work on at a time, given the cells of a slab."""
    return cells if backend.on_gpu else min(cells, _CPU_WINDOW)


def full_speed_bytes(shape: tuple[int, int]) -> int:
    """The free memory with which a GPU's slabs are as large as they can be."""
    return 3 * CELL_BYTES * min(_GPU_CELLS, shape[0] * shape[1])


def chunk_rows(row_bytes: int, stored_rows: int, limit: int | None) -> int:
    """Rows to read at a time: whole stored chunks where they fit."""
    # A chunk, the one before it, a decoder's buffer and an output block can all be alive.
    budget = _CHUNK_BYTES if limit is None else min(_CHUNK_BYTES, limit // 8)
    rows = max(1, budget // row_bytes)
    return rows - rows % stored_rows if rows >= stored_rows else rows
