"""Whether writing to one array would change another, under whatever name each was opened."""

import io
import mmap
import os
import pickle
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import array_api_compat as compat
import numpy as np

from .array import Native
from .backend import is_lazy
from .gaps import is_zarr

_UNKNOWN = ("unknown", None)  # a place that may be any file
_MOST_WORK = 10**5  # steps to tell interleaved views apart


def overlaps(out: Native, x: Native) -> bool | None:
    """Whether ``out`` shares cells with ``x`` or with an array behind it; None if unknown."""
    targets, sources = [a for a in _arrays_in(out) if a is None or a.ndim > 1] or [None], []
    for name, part in x.dask.layers.items() if is_lazy(x) else [(None, x)]:
        sources += (arrays := _arrays_in(part))
        is_start = name is None or not x.dask.dependencies[name]
        # What starts from no panel reads one by code of its own, which may open any file.
        if is_start and not any(a is x or getattr(a, "ndim", 0) > 1 for a in arrays):
            sources.append(None)
    found = {_share(a, b) for a in targets for b in sources}
    return True if out is x or True in found else None if None in found else False


def _arrays_in(holder: Any) -> list[Native]:
    """The arrays that an object is or holds, at any depth: those that pickling it would meet.

    None stands for any that cannot be seen.
    """
    found: list[Native] = []
    pickler = pickle.Pickler
    with suppress(ImportError):  # it comes with Dask, and looks into functions too
        from cloudpickle import Pickler as pickler  # type: ignore[no-redef]

    class Finder(pickler):  # type: ignore[valid-type, misc]
        def persistent_id(self, x: Any) -> int | None:
            if isinstance(x, type) or not (_is_hdf5(x) or is_zarr(x) or _layout(x)):
                return None
            found.append(x)
            return 0

    try:
        Finder(io.BytesIO()).dump(holder)
    except Exception:  # an open handle, say
        found.append(None)
    return found


def _share(a: Native, b: Native) -> bool | None:
    if _is_hdf5(a) and _is_hdf5(b) and a.id == b.id:
        return True
    layouts = [_layout(x) for x in (a, b)]
    if all(layouts):
        try:  # these views only stand for addresses, which may be a GPU's, and are never read
            one, other = (np.asarray(SimpleNamespace(__array_interface__=x)) for x in layouts)
            if np.shares_memory(one, other, max_work=_MOST_WORK):  # type: ignore[arg-type]
                return True
        except np.exceptions.TooHardError:
            return True
    first, second = places = _place(a), _place(b)
    if first is None or second is None or (all(layouts) and _owner(a) is _owner(b)):
        return False
    if _UNKNOWN in places:
        return False if all(layouts) and first == second else None
    return first[0] == second[0] and (None in (first[1], second[1]) or first[1] == second[1])


def _layout(x: Any) -> dict[str, Any] | None:
    """The addresses of an array in any device's memory, in NumPy's array interface."""
    if isinstance(x, np.ndarray):
        return x.__array_interface__
    if compat.is_torch_array(x):
        start, steps, size = x.data_ptr(), x.stride(), x.element_size()
    elif compat.is_cupy_array(x):
        start, steps, size = x.data.ptr, [s // x.itemsize for s in x.strides], x.itemsize
    elif hasattr(type(x), "__sycl_usm_array_interface__"):
        given, size = x.__sycl_usm_array_interface__, x.itemsize
        start, steps = given["data"][0] + size * given["offset"], given["strides"]
    else:
        return None
    strides = tuple(size * step for step in steps) if steps else None
    layout = {"shape": tuple(x.shape), "strides": strides, "typestr": f"|V{size}"}
    return layout | {"data": (start, True), "version": 3}


def _place(x: Native) -> tuple[Any, Any] | None:
    """The file or store that holds ``x``, and the part of it if not all; None for plain memory."""
    if is_zarr(x):
        store = x.store_path.store
        if hasattr(store, "_store_dict"):  # in memory
            return id(store._store_dict), x.path
        root = getattr(store, "root", None) or getattr(store, "path", None)
        return _file(os.path.join(root, x.path)) if root else _UNKNOWN
    if _is_hdf5(x):
        return _UNKNOWN if x.is_virtual or x.external else _file(x.file.filename, x.id)
    if compat.is_torch_array(x):  # a tensor that borrows its memory may have it from a map
        return None if x.device.type != "cpu" or x.untyped_storage().resizable() else _UNKNOWN
    if filename := getattr(owner := _owner(x), "filename", None):
        return _file(filename)
    is_mapped = isinstance(getattr(owner, "base", None), mmap.mmap | memoryview)
    # A map with no file is a copy, which Dask makes of one without a word.
    return _UNKNOWN if x is None or is_mapped or isinstance(owner, np.memmap) else None


def _owner(x: Native) -> Native:
    """The array that a NumPy view was taken of."""
    return _owner(x.base) if isinstance(getattr(x, "base", None), np.ndarray) else x


def _file(path: Any, part: Any = None) -> tuple[Any, Any]:
    try:
        status = os.stat(path)
    except OSError:  # it is remote, in memory or in an archive, or the folder has changed
        return _UNKNOWN
    return (status.st_dev, status.st_ino), part


def _is_hdf5(x: Any) -> bool:
    return hasattr(type(x), "is_virtual")
