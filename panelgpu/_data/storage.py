"""Reading rows from arrays on disk, and writing results to them."""

import mmap
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import PanelError
from .aliases import overlaps
from .array import Native
from .backend import backend_of, is_stored, to_host
from .gaps import AGAIN, read_stored

_BLANK_CELLS = 2**20  # wiped or read at a time


def read_rows(x: Native, start: int, stop: int) -> Native:
    """Rows ``start:stop`` of an array in memory or on disk, all of whose cells must be there."""
    return read_block(x, start, stop)[...]


def read_block(x: Native, start: int, stop: int) -> Native:
    """Like `read_rows`, but an absent cell is an error only once it is asked for."""
    if isinstance(x, np.memmap):
        check_map(x)
        rows = np.asarray(x[start:stop])
        if not rows.flags.c_contiguous:
            return np.array(rows, order="K")
        # Slabs jump about within these rows. Touching each page first reads the file in sequence.
        rows.reshape(-1).view(np.uint8)[:: mmap.PAGESIZE].max()
        return rows
    key = (slice(start, stop), *[slice(None)] * (len(x.shape) - 1))
    if not is_stored(x):
        return x[key]
    try:
        return read_stored(x, key)
    except (MemoryError, PanelError):
        raise
    except Exception as error:  # each codec has exceptions of its own
        raise PanelError(
            f"Rows {start:,} to {stop - 1:,} cannot be read ({error}). {AGAIN}"
        ) from error


def stored_height(x: Native) -> int:
    """The rows in a chunk, which is decoded whole."""
    height = x.chunks[0] if is_stored(x) and x.chunks else 1
    return int(np.max(height))  # xarray lists each chunk's


def check_map(x: Native) -> None:
    """Refuse a map whose file has shrunk: reading past its end would kill the process."""
    mapping = getattr(x, "_mmap", None)
    if mapping is None:
        return
    needed = x.offset - x.offset % mmap.ALLOCATIONGRANULARITY + len(mapping)
    if mapping.size() < needed:
        raise PanelError(f"{x.filename} has {mapping.size():,} of {needed:,} bytes. {AGAIN}")


@contextmanager
def destination(
    out: Any, shape: tuple[int, int], dtype: str, inputs: dict[str, Native]
) -> Iterator[Native]:
    """An array to write a result into, which never looks complete after a failure.

    A path is written under another name and renamed. An array is wiped to NaN.
    """
    if isinstance(out, str | os.PathLike):
        with _staged(Path(out), shape, dtype) as array:
            yield array
        return
    _check_target(out, shape, inputs)
    try:
        yield out
    except BaseException:
        for rows in _strips(shape):
            with backend_of(out).current():
                out[rows, :] = np.nan
        raise
    finally:
        if isinstance(out, np.memmap):
            out.flush()


@contextmanager
def _staged(path: Path, shape: tuple[int, int], dtype: str) -> Iterator[Native]:
    if path.suffix != ".npy":
        raise PanelError(f"out={str(path)!r} must end in .npy. For Zarr, pass an open array.")
    if path.exists():
        raise PanelError(f"{path} exists. Remove it, or choose another name for out=.")
    folder = tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent)
    try:
        if shutil.disk_usage(folder).free < shape[0] * shape[1] * np.dtype(dtype).itemsize:
            raise PanelError(f"The disk has no room for {path}. Free some, or ask for rows=.")
        partial = Path(folder) / "partial"
        array = np.lib.format.open_memmap(partial, "w+", dtype, shape)
        yield array
        array.flush()
        partial.replace(path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _check_target(out: Any, shape: tuple[int, int], inputs: dict[str, Native]) -> None:
    if tuple(getattr(out, "shape", ())) != shape or "float" not in str(out.dtype):
        raise PanelError(f"out must be a .npy path or a floating-point array of shape {shape}.")
    if getattr(out, "read_only", False) or not getattr(getattr(out, "flags", None), "writeable", 1):
        raise PanelError("out is read-only. Open it for writing.")
    shared = {name: overlaps(out, x) for name, x in inputs.items()}
    for name in (name for name in shared if shared[name]):
        raise PanelError(f"out would overwrite {name}, an input of the fit. Pass another array.")
    unknown = [name for name in shared if shared[name] is None]
    if unknown and _holds_data(out, shape):
        raise PanelError(
            f"out holds numbers, and it cannot be told whether {unknown[0]} is read from there. "
            "Pass a new array or path, or fill out with NaN first if it is no input."
        )


def _holds_data(out: Native, shape: tuple[int, int]) -> bool:
    """A new array is all 0 or NaN, and an earlier result is NaN in the first period."""
    has_first, has_any = False, False
    for rows in _strips(shape):
        values = to_host(out[rows, :])
        has_first |= not np.isnan(values[:, :1]).all()
        has_any |= bool(np.nan_to_num(values).any())
        if has_first and has_any:
            return True
    return False


def _strips(shape: tuple[int, int]) -> list[slice]:
    step = max(1, _BLANK_CELLS // max(1, shape[1]))
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]
