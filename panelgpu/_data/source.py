"""Check the caller's arrays and decide how they will be read."""

import math
from typing import Any

import numpy as np

from .._errors import Labels, PanelError
from .._options import Options
from .array import Native
from .backend import (
    HOST,
    Host,
    as_array,
    backend_of,
    float_name,
    is_lazy,
    is_stored,
    to_host,
    unmasked,
)
from .budget import Budget, make_room
from .dask_slabs import DaskSlabs
from .design import Design
from .devices import choose_backend
from .gaps import with_checked_reads, zarr_behind
from .sizing import LONGEST_SUM, chunk_rows, full_speed_bytes, most_lanes, slab_cells
from .slab import COVARIATE, OUTCOME, Reading
from .slabs import Slabs
from .storage import read_rows, stored_height

_SAMPLE_CELLS, _LEVEL_ROWS = 2**22, 16
# Level over spread at which products would lose more digits than a subtraction costs.
_HIGH_LEVEL = {"float32": 3.0, "float64": 100.0}


def read_outcome(Y: Any) -> Native:
    Y = as_array(Y, "Y")
    if len(Y.shape) != 2:
        raise PanelError(
            f"Y must have a row for each unit and a column for each period, but has shape "
            f"{tuple(Y.shape)}. For a long table, use panelgpu.estimate."
        )
    if any(math.isnan(size) for size in Y.shape):
        raise PanelError("The Dask array's shape is unknown. Call Y.compute_chunk_sizes() first.")
    if min(Y.shape) < 2:
        raise PanelError(f"Y has shape {tuple(Y.shape)}; it needs 2 or more units and periods.")
    return Y


def read_covariates(covariates: Any, shape: tuple[int, int]) -> list[Native]:
    """One N x T array for each covariate."""
    if covariates is None:
        return []
    if isinstance(covariates, list | tuple):
        layers = [as_array(x, "A covariate") for x in covariates]
    else:
        stack = as_array(covariates, "covariates")
        size = tuple(stack.shape)
        if len(size) != 3:
            layers = [stack]
        elif is_stored(stack):
            raise PanelError("Stored covariates stream only as a list of N x T arrays.")
        elif size[:2] == size[1:] == shape:
            raise PanelError(f"covariates of shape {size} are ambiguous. Pass a list of arrays.")
        elif size[1:] == shape:
            layers = [stack[j, :, :] for j in range(size[0])]
        else:
            layers = [stack[:, :, j] for j in range(size[2])]
    for layer in layers:
        if tuple(layer.shape) != shape:
            raise PanelError(
                f"A covariate has shape {tuple(layer.shape)}, but Y has {shape}. Pass a list of "
                "arrays shaped like Y, or one N x T x p array."
            )
    return layers


def read_weights(weights: Any, slabs: Slabs) -> Native:
    """Weights as an N x 1 array on the host, or an N x T array."""
    weights, shape = as_array(weights, "weights"), slabs.shape
    if is_lazy(weights) and (stored := zarr_behind(weights)) is not None:
        weights = stored
    if is_lazy(weights) and not (isinstance(slabs, DaskSlabs) and weights.shape == shape):
        weights = unmasked(with_checked_reads(weights).compute())
    size = tuple(weights.shape)
    if size in (shape[:1], (shape[0], 1)):
        return to_host(read_rows(weights, 0, shape[0])).reshape(-1, 1)
    if size != shape:
        raise PanelError(
            f"weights has shape {size}. Pass one weight a unit, shape {shape[:1]}, or one a cell, "
            f"shape {shape}."
        )
    return weights


def read_unit_covariates(values: Any, n_units: int, labels: Labels) -> Host:
    """N x m on the host, standardized so that float32 can hold any of them."""
    values = np.array(to_host(as_array(values, "unit_covariates")), np.float64)
    if values.ndim not in (1, 2) or len(values) != n_units or not values.size:
        raise PanelError(
            f"unit_covariates has shape {values.shape}. Pass a row for each of the {n_units:,} "
            "units, with a column for each trait and an indicator for each category but one."
        )
    values = values.reshape(n_units, -1)
    if not (finite := np.isfinite(values)).all():
        raise PanelError(
            f"The value of {labels.name_unit_covariates(np.flatnonzero(~finite.all(axis=0)))} is "
            f"NaN or infinite for {labels.name_units(np.flatnonzero(~finite.all(axis=1)))}. Fill "
            "it in, or drop those units."
        )
    values -= np.median(values, axis=0)  # so that a constant becomes exactly 0
    values -= values.mean(axis=0)
    deviation = values.std(axis=0)
    return values / np.where(deviation > 0, deviation, 1.0)


def covariate_name(position: int) -> str:
    return f"{COVARIATE} {position}"


def open_slabs(Y: Native, covariates: list[Native], design: Design, options: Options) -> Slabs:
    """Slabs that stay within the memory limit and the device's free memory."""
    arrays = {OUTCOME: Y} | {covariate_name(j): x for j, x in enumerate(covariates)}
    limit, (_, n_periods) = options.limit, design.shape
    # Slopes multiply covariates of any scale, so they get the wider float; so do long rows.
    dtype = "float64" if covariates or n_periods > LONGEST_SUM else float_name(Y)
    common: dict[str, Any] = {
        "arrays": arrays,
        "cohort_of": design.cohort_of,
        "n_pre": design.n_pre,
        "progress": options.progress,
    }
    if is_lazy(Y):
        if options.device not in (None, "auto"):
            raise PanelError(
                "A Dask array is computed where its chunks live. For GPUs, pass "
                "Y.map_blocks(cupy.asarray) on dask-cuda workers, with device=None."
            )
        return DaskSlabs(backend=HOST, reading=Reading(dtype), cells=0, limit=limit, **common)
    if any(is_lazy(x) for x in covariates):
        raise PanelError("Covariates can be Dask arrays only if Y is one. Compute them first.")

    backend = choose_backend(backend_of(Y), options.device, math.prod(design.shape))
    dtype = backend.wide if dtype == "float64" or backend.rounds_float32() else dtype
    row_bytes = n_periods * np.dtype(dtype).itemsize * len(arrays)
    on_disk = any(is_stored(x) or isinstance(x, np.memmap) for x in arrays.values())
    rows = None
    if on_disk or limit is not None:
        stored_rows = stored_height(Y)
        if limit is not None and stored_rows > 1 and _chunk_bytes(Y) > limit:
            raise PanelError(
                f"One stored chunk of Y, {Y.chunks}, is larger than memory_limit. Raise the limit, "
                "or store Y in smaller chunks."
            )
        rows = chunk_rows(row_bytes, stored_rows, limit)
    make_room(backend, full_speed_bytes(design.shape))  # from what earlier fits have kept
    free = backend.free_bytes()
    lanes = most_lanes(backend, design.shape, limit)
    return Slabs(
        backend=backend,
        reading=Reading(dtype),
        cells=slab_cells(backend, design.shape, limit, lanes),
        lanes=lanes,
        chunk_rows=rows,
        keep=rows is None and (backend.on_gpu or not backend.multiplies_views),
        may_keep=rows is None,
        budget=Budget(math.inf if free is None else free),
        **common,
    )


def _chunk_bytes(stored: Native) -> int:
    return math.prod(int(np.max(size)) for size in stored.chunks) * stored.dtype.itemsize


def sample_controls(slabs: Slabs, design: Design) -> Host:
    """Some never-treated rows, which give the level and a first guess at the factors."""
    n_periods = design.shape[1]
    cells = min(_SAMPLE_CELLS, 8 * slabs.cells or _SAMPLE_CELLS)
    count = min(n_periods, cells // n_periods)
    return slabs.fetch(np.flatnonzero(design.cohort_of == 0)[: max(count, 2)], n_periods)


def level_of(sample: Host, dtype: str) -> Host | None:
    """The periods' typical values, if they are high enough to be worth taking out."""
    sample = sample[:_LEVEL_ROWS].astype(np.float64)
    seen = np.isfinite(sample)
    if not seen.any():
        return None
    with np.errstate(all="ignore"):
        values, counts = np.where(seen, sample, 0.0), seen.sum(axis=0)
        level = np.where(counts > 0, values.sum(axis=0) / counts, values.sum() / counts.sum())
        spread = np.sum(((values - level) * seen) ** 2) / counts.sum()
        if not np.mean(level**2) > _HIGH_LEVEL[dtype] ** 2 * spread:
            return None
    # Rounded as the slabs will round it, so that adding it back is exact.
    return level.astype(dtype).astype(np.float64)
