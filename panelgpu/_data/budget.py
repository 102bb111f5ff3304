"""One budget for a GPU's memory.

The device is asked what is free, so everything on it counts: results, tables, other fits and the
caller's own arrays. What slabs keep between passes is only a cache, shared by all fits, and gives
way to whatever a pass needs.
"""

import gc
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from .._errors import DeviceError
from .backend import Array, Backend, is_out_of_memory
from .sizing import CELL_BYTES
from .slab import Piece, Uploads

T = TypeVar("T")
Pass = TypeVar("Pass", bound=Callable[..., Any])

_RETREAT = 4  # slabs shrink by this factor after each out-of-memory error
# The pieces that hold something on a GPU, oldest first, each with its device and its plan's id.
_HOLDERS: WeakKeyDictionary[Piece, tuple[str, int]] = WeakKeyDictionary()
_UPLOADS: WeakKeyDictionary[Uploads, Backend] = WeakKeyDictionary()  # of each fit on a GPU
_LOCK = threading.Lock()


class DeviceMemoryError(DeviceError, MemoryError):
    """The device has no room, even with nothing kept on it."""


class Exhausted(Exception):
    """The device ran out during an `attempt`, and has been cleared for another."""


def attempt(work: Callable[[], T]) -> T:
    """``work()``. Any library's out-of-memory error becomes `Exhausted`."""
    try:
        return work()
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        cause = str(error).strip().split("\n")[0]
    # Only here, past the handler, has the traceback let go of the failed work's arrays.
    release()
    raise Exhausted(cause)


def make_room(backend: Backend, size: int, spared: list[Piece] | None = None) -> bool:
    """Drop what pieces keep until ``size`` bytes are free, and say whether they are."""
    here, holders = str(backend.device), _items(_HOLDERS)
    while (free := backend.free_bytes()) is not None and free < size:
        piece = next((x for x, (at, plan) in holders if at == here and plan != id(spared)), None)
        if piece is None:
            return False
        _drop(piece)
    return True


def release() -> None:
    """Drop all that is kept on any GPU, and empty the pool.

    Even small tables go: each may lie in a large block of the pool, which then cannot be freed.
    """
    for piece, _ in _items(_HOLDERS):
        _drop(piece)
    for uploads, _ in _items(_UPLOADS):
        uploads.tables, uploads.size = {}, 0
    gc.collect()
    for _, backend in _items(_UPLOADS):
        backend.empty_pool()


def _items(registry: WeakKeyDictionary[Any, T]) -> Iterator[tuple[Any, T]]:
    """A snapshot, taken when the first item is asked for."""
    with _LOCK:
        items = list(registry.items())
    yield from items


def _drop(piece: Piece) -> None:
    with _LOCK:
        _HOLDERS.pop(piece, None)
    piece.kept, piece.note = {}, None


def hold(backend: Backend, piece: Piece, plan: list[Piece], working: int) -> bool:
    """Whether a piece of ``plan`` may keep what it has just made, and leave ``working`` free."""
    if not backend.on_gpu:
        return True
    if not make_room(backend, working, spared=plan):
        return False
    with _LOCK:
        _HOLDERS[piece] = (str(backend.device), id(plan))
    return True


def allocate(backend: Backend, size: int, make: Callable[[], Array]) -> Array:
    """``make()``, which gives a result of ``size`` bytes."""
    make_room(backend, size)
    for _ in range(2):
        with suppress(Exhausted):
            return attempt(make)
    raise DeviceMemoryError(
        f"The GPU has no room for a result of {size / 1e6:,.1f} MB. Ask for a part of it with "
        "rows= or cols=, or write it to the host or the disk with out=."
    )


@dataclass(eq=False)
class Budget:
    """What the passes of one fit know of their device."""

    size: float = math.inf  # bytes free when the fit began
    most_cells: int | None = None  # set by an out-of-memory error; nothing is kept after one
    uploads: Uploads = field(default_factory=Uploads)

    def plan_pass(
        self, backend: Backend, cells: int, shape: tuple[int, int], plan: list[Piece]
    ) -> tuple[int, int]:
        """The cells that a slab can have now, and the bytes that must stay free to work on it."""
        if backend.on_gpu:
            with _LOCK:
                _UPLOADS[self.uploads] = backend
        cells = min(cells, self.most_cells or cells)
        working = CELL_BYTES * min(cells, math.prod(shape))
        if not make_room(backend, working, spared=plan):
            make_room(backend, working)
        free = backend.free_bytes()
        return cells if free is None else max(1, min(cells, free // CELL_BYTES)), working


def retried(run: Pass) -> Pass:
    """Start a pass of `Slabs` again, streaming smaller slabs, if the device runs out of memory."""

    @wraps(run)
    def within_memory(slabs: Any, *args: Any, **keywords: Any) -> Any:
        budget, cells = slabs.budget, min(slabs.cells, math.prod(slabs.shape))
        before = budget.most_cells
        while True:
            try:
                return attempt(partial(run, slabs, *args, **keywords))
            except Exhausted as cause:
                cells = min(cells, budget.most_cells or cells)
                if cells <= slabs.shape[1]:
                    budget.most_cells = before
                    raise DeviceMemoryError(
                        f"The GPU has no room to work on even one unit ({cause}). Free some of its "
                        'memory, or pass device="cpu".'
                    ) from None
                budget.most_cells = max(1, cells // _RETREAT)

    return cast(Pass, within_memory)
