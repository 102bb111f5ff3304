"""Routes that hold whole corners: a dense SVD, and the Gram matrix of a wide panel's units."""

from contextlib import suppress
from functools import partial

import numpy as np

from .._data.backend import Array, Backend, Host, to_host
from .._data.budget import Exhausted, attempt
from .._data.design import Design
from .._data.lanes import open_lanes
from .._data.slabs import Slabs
from .._errors import PanelError
from .factors import Corners, NotFinite, origins, orthonormal_in_order, squared_floor


def factor_dense(
    slabs: Slabs, design: Design, rank: int, fixed_effects: bool, route: str
) -> Corners:
    """By a thin SVD of each corner ("exact"), or from the Gram matrix of its units ("gram").

    It runs on the device if that has float64, which the solvers need, and room.
    """
    factor = partial(_factor_each, design, rank, fixed_effects, route)
    if slabs.backend.wide == "float64":
        with suppress(Exhausted):
            return attempt(partial(factor, slabs))
    return factor(slabs.on_host())


def _decompose(backend: Backend, corner: Array, rank: int, route: str) -> tuple[Array, Array]:
    """A corner's singular values, and its leading right vectors times those values."""
    xp = backend.xp
    if route == "exact":
        left, values, _ = xp.linalg.svd(corner, full_matrices=False)
    else:
        squares, left = xp.linalg.eigh(backend.cast(corner @ corner.T, backend.wide))
        left, values = xp.flip(left, axis=1), xp.sqrt(xp.abs(xp.flip(squares)))
    # Going through the corner again exposes a solver that failed silently.
    return values, xp.astype(left[:, :rank], corner.dtype).T @ corner


def _factor_each(
    design: Design, rank: int, fixed_effects: bool, route: str, slabs: Slabs
) -> Corners:
    if route == "exact" and slabs.reading.dtype != "float64":
        slabs = slabs.with_reading(dtype="float64")
    backend, xp, (k, n_periods) = slabs.backend, slabs.backend.xp, (design.k, design.shape[1])
    scaled, values = np.zeros((k, rank, n_periods)), np.zeros((k, rank))
    sums, (energy, total, residual) = np.zeros((k, n_periods)), np.zeros((3, k))
    with open_lanes(1), backend.scope():
        parts = slabs.resident()
        for c, n_pre in enumerate(design.n_pre.tolist()):
            corner = xp.concat([pre[:, :n_pre] for cohort, pre in parts if cohort <= c], axis=0)
            if not fixed_effects and slabs.reading.level is not None:
                corner = corner + backend.put(slabs.reading.level[:n_pre], slabs.reading.dtype)
            energy[c] = total[c] = _energy(backend, corner)
            if not np.isfinite(energy[c]):
                raise NotFinite
            if fixed_effects:
                means = xp.mean(corner, axis=0)
                sums[c, :n_pre] = to_host(means) * design.heights[c]
                corner = corner - means
                corner = corner - xp.mean(corner, axis=1, keepdims=True)
                total[c] = _energy(backend, corner)
            width = min(rank, *corner.shape)
            spectrum, leading = map(to_host, _decompose(backend, corner, width, route))
            scaled[c, :width, :n_pre], values[c, :width] = leading, spectrum[:width]
            residual[c] = np.sum(spectrum[width:] ** 2)
    _check_solver(scaled, values, residual, total, slabs.reading.dtype)
    eps = np.finfo(slabs.reading.dtype).eps
    floor = 20 * eps * np.sqrt(energy)
    if route == "gram":
        floor, energy = np.maximum(floor, squared_floor(total, total, slabs.reading.dtype)), total
    vectors = orthonormal_in_order(scaled * (values > floor[:, None])[:, :, None])
    origin = origins(design, sums, slabs.reading, fixed_effects)
    return Corners(fixed_effects, vectors, values, residual, origin, energy, floor, route)


def _energy(backend: Backend, corner: Array) -> float:
    return float(np.sum(to_host(backend.sum_squares(corner, -1)), dtype=np.float64))


def _check_solver(scaled: Host, values: Host, residual: Host, total: Host, dtype: str) -> None:
    tolerance = np.sqrt(np.finfo(dtype).eps) * total
    misfit = np.abs(np.sum(values**2, axis=1) + residual - total)
    misfit += np.sum(np.abs(np.vecdot(scaled, scaled) - values**2), axis=1)
    if not np.all(misfit <= 10 * tolerance):
        raise PanelError(
            "The array library's solver returned a wrong decomposition of a corner. Try "
            'svd="randomized" or device="cpu", and run `panelgpu check`.'
        )
