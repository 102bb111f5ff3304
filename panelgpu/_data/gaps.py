"""Chunks that a Zarr array lacks. Zarr reads them as its fill value; here they are an error."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import PanelError
from .array import Native
from .backend import Host, unmasked

AGAIN = "The file is cut off or damaged; write or copy it again."


def is_zarr(x: Any) -> bool:
    return all(hasattr(x, name) for name in ("store_path", "metadata", "fill_value"))


@dataclass(frozen=True, eq=False)
class Gapped:
    """``stored[key]``, some of whose cells lie in absent chunks. Only asking for those fails."""

    stored: Any
    key: Any
    values: Host
    absent: Host

    shape = property(lambda self: self.values.shape)
    dtype = property(lambda self: self.values.dtype)
    chunks = property(lambda self: self.stored.chunks)

    def __getitem__(self, part: Any) -> Host:
        absent = self.absent[part]
        if not absent.any():
            return self.values[part]
        cell, shape = np.unravel_index(absent.argmax(), absent.shape), self.stored.shape
        places = (
            np.broadcast_to(grid, shape)[self.key][part][cell]
            for grid in np.indices(shape, np.min_scalar_type(max(shape)), sparse=True)
        )
        corner = [int(p) // size * size for p, size in zip(places, self.chunks, strict=True)]
        where = str(tuple(corner))
        if len(corner) <= 2:
            where = ", period ".join([f"unit {corner[0]:,}", *(f"{p:,}" for p in corner[1:])])
        raise PanelError(
            f"The Zarr array {self.stored.store_path} has no chunk at {where}. {AGAIN} If those "
            f"cells really are all {self.stored.fill_value or 0}, write the array with "
            'zarr.create_array(..., config={"write_empty_chunks": True}).'
        )


def read_stored(x: Any, key: Any) -> Host | Gapped:
    """``x[key]`` of a stored array.

    A Zarr array is read with an unlikely fill value in place of its own. Cells that hold it are
    absent if they differ under the array's own, which works inside shards and on any store.
    """
    # Where the fill is NaN, absent cells are missing ones, and are reported as that.
    if not is_zarr(x) or np.isnan(x.fill_value or 0):
        return np.asarray(unmasked(x[key]))
    import zarr

    marker = _marker(x.dtype, x.fill_value or 0)
    marked = zarr.Array(zarr.AsyncArray(replace(x.metadata, fill_value=marker), x.store_path))
    values = np.asarray(marked[key])
    absent = values == marker
    if absent.any():
        absent &= np.asarray(x[key]) != marker
    return Gapped(x, key, values, absent) if absent.any() else values


def _marker(dtype: np.dtype, fill: Any) -> Any:
    if dtype.kind == "b":
        return np.bool_(not fill)
    largest = (np.finfo if dtype.kind == "f" else np.iinfo)(dtype).max
    return next(x for x in (dtype.type(largest // 7 * n) for n in (5, 6)) if x != fill)


class _Checked:
    """Stands for a Zarr array in a Dask graph."""

    def __init__(self, stored: Any) -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape, stored.dtype
        self.ndim = stored.ndim

    def __getitem__(self, key: Any) -> Host:
        return read_stored(self.stored, key)[...]


def _sources(layer: Any) -> list[Any]:
    """What a layer of a graph may read: ``from_array`` inlines its array, or gives it a layer."""
    if hasattr(layer, "indices"):
        return [source for source, _ in layer.indices]
    return list(layer.values()) if layer.is_materialized() and len(layer) == 1 else []


def zarr_behind(lazy: Native) -> Any:
    """The Zarr array that a Dask array is an unchanged reading of, or None."""
    if not lazy.name.startswith("from-zarr-"):
        return None
    layers = lazy.dask.layers.values()
    return next((x for layer in layers for x in _sources(layer) if is_zarr(x)), None)


def with_checked_reads(lazy: Native) -> Native:
    """The same Dask array, whose tasks fail when they read an absent Zarr chunk."""
    from dask.highlevelgraph import HighLevelGraph

    def checked(x: Any) -> Any:
        return _Checked(x) if is_zarr(x) else x

    graph, changed = lazy.dask, {}
    for name, layer in graph.layers.items():
        if not any(map(is_zarr, _sources(layer))):
            continue
        if hasattr(layer, "indices"):
            changed[name] = copy.copy(layer)
            changed[name].indices = tuple((checked(x), axes) for x, axes in layer.indices)
            vars(changed[name]).pop("_cached_dict", None)  # tasks that were already written out
        else:
            changed[name] = {key: checked(x) for key, x in layer.items()}
    if not changed:
        return lazy
    graph = HighLevelGraph({**graph.layers, **changed}, graph.dependencies)
    return type(lazy)(graph, lazy.name, lazy.chunks, meta=lazy._meta)
