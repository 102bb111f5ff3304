"""N x T arrays in memory or in temporary files, and work on them a block of rows at a time."""

import mmap
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from errno import ENOSPC
from pathlib import Path
from typing import Any

import numpy as np

from panelgpu._files.coded import disk_reported, find

_BLOCK_CELLS = 2**20
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def full(shape: tuple[int, ...], value: Any, dtype: Any, on_disk: bool) -> np.ndarray:
    """A new array. Its file has no name, and is gone with the array or the process."""
    size = int(np.prod(shape))
    if not (on_disk and size):
        return np.full(shape, value, dtype)
    block = np.full(min(size, _BLOCK_CELLS), value, dtype)
    with disk_reported(), tempfile.TemporaryFile() as file:
        if size * block.itemsize > shutil.disk_usage(tempfile.gettempdir()).free:
            raise OSError(ENOSPC, f"no room for another {size * block.itemsize / 1e9:,.2f} GB")
        # Written out, as a full disk would kill a process that writes to a hole in a map.
        for start in range(0, size, len(block)):
            file.write(block[: size - start].data)
        file.flush()
        return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), 0))


def is_on_disk(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def blocks(*arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
    """The same few rows of each array in turn."""
    step = max(1, _BLOCK_CELLS // max(1, *(x[:1].size for x in arrays)))
    for start in range(0, max(1, len(arrays[0])), step):
        yield [x[start : start + step] for x in arrays]


def by_rows(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """``function(*arrays)`` for a function that treats each row alone, with no large temporary.

    An N x T result is on disk if one of the arrays is.
    """
    result, done = None, 0
    for block in blocks(*arrays):
        part = function(*block)
        if len(part) == len(arrays[0]):
            return part
        if result is None:
            shape = (len(arrays[0]), *part.shape[1:])
            on_disk = part.ndim > 1 and any(map(is_on_disk, arrays))
            result = full(shape, 0, part.dtype, True) if on_disk else np.empty(shape, part.dtype)
        result[done : done + len(part)] = part
        done += len(part)
    assert result is not None
    return result


def scatter(grid: np.ndarray, pairs: Iterable[tuple[np.ndarray, Any]]) -> None:
    """Put each batch's values in its cells. Scattered writes wait on memory, so two run at once."""
    flat, pairs = grid.reshape(-1), iter(pairs)
    with ThreadPoolExecutor(1) as pool:
        for cells, values in pairs:
            other = next(pairs, None)
            work = other and pool.submit(flat.__setitem__, *other)
            flat[cells] = values
            if work:
                work.result()


def find_cells(test: Callable[..., np.ndarray], *arrays: np.ndarray) -> tuple[int, int, int]:
    """The row and the column of the first cell that passes a test, and how many do."""
    first, n_cells = find(test(*block).ravel() for block in blocks(*arrays))
    row, column = divmod(first, arrays[0].shape[1])
    return row, column, n_cells


def any_cell(test: Callable[..., np.ndarray], *arrays: np.ndarray) -> bool:
    return any(test(*block).any() for block in blocks(*arrays))


def crop(values: np.ndarray, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
    """Keep some rows and columns, with no copy when that is all of them."""
    columns = np.arange(values.shape[1]) if columns is None else columns
    if (len(rows), len(columns)) == values.shape:
        return values
    # The second array only says how large a row is, and where the result goes.
    return by_rows(lambda some, _: values[some].take(columns, axis=1), rows, values[: len(rows)])


def free_memory() -> float:
    """The bytes that this process may still take, of the machine's, its container's or its own."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    mapped = resident = 0
    with suppress(OSError):
        pages = [int(n) * mmap.PAGESIZE for n in Path("/proc/self/statm").read_text().split()]
        mapped, resident = pages[0], pages[1] - pages[2]
    limits = [(float("inf"), 0), (resource.getrlimit(resource.RLIMIT_AS)[0], mapped)]
    with suppress(ValueError, OSError):
        limits.append((os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE, resident))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append((int(Path(path).read_text()), resident))
    return min(limit - used for limit, used in limits if limit > 0)
