"""Routes that hold whole corners: a dense SVD, and the Gram matrix of a wide panel's units."""

from collections.abc import Callable

import numpy as np

from .._data.backend import Array, Backend, Host, is_out_of_memory, to_host
from .._data.budget import release
from .._data.design import Design
from .._data.lanes import open_lanes
from .._data.slabs import Slabs
from .._errors import PanelError
from .factors import Corners, NotFinite, origins, squared_floor

# A solver gives a corner's singular values, and its leading right vectors times those values.
Solver = Callable[[Backend, Array, int], tuple[Array, Array]]


def factor_exact(slabs: Slabs, design: Design, rank: int, fixed_effects: bool) -> Corners:
    """A thin SVD of each corner."""
    return _factor_anywhere(slabs, design, rank, fixed_effects, _svd, "exact")


def factor_wide(slabs: Slabs, design: Design, rank: int, fixed_effects: bool) -> Corners:
    """The Gram route for fewer units than periods, where it is the units' matrix that is small."""
    return _factor_anywhere(slabs, design, rank, fixed_effects, _unit_gram, "gram")


def _svd(backend: Backend, corner: Array, rank: int) -> tuple[Array, Array]:
    left, values, _ = backend.xp.linalg.svd(corner, full_matrices=False)
    # Going through the corner again exposes a solver that failed silently.
    return values, left[:, :rank].T @ corner


def _unit_gram(backend: Backend, corner: Array, rank: int) -> tuple[Array, Array]:
    xp = backend.xp
    squares, left = xp.linalg.eigh(backend.cast(corner @ corner.T, backend.wide))
    leading = xp.astype(xp.flip(left, axis=1)[:, :rank], corner.dtype)
    return xp.sqrt(xp.abs(xp.flip(squares))), leading.T @ corner


def _factor_anywhere(
    slabs: Slabs, design: Design, rank: int, fixed_effects: bool, solve: Solver, route: str
) -> Corners:
    """On the device if it has float64, which the solvers need, and room. Otherwise on the host."""
    if slabs.backend.wide == "float64":
        try:
            return _factor_each(slabs, design, rank, fixed_effects, solve, route)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
        release()
    slabs = slabs.on_host()
    if route == "exact":
        slabs = slabs.with_reading(dtype="float64")
    return _factor_each(slabs, design, rank, fixed_effects, solve, route)


def _factor_each(
    slabs: Slabs, design: Design, rank: int, fixed_effects: bool, solve: Solver, route: str
) -> Corners:
    backend, xp, (k, n_periods) = slabs.backend, slabs.backend.xp, (design.k, design.shape[1])
    scaled, values = np.zeros((k, rank, n_periods)), np.zeros((k, rank))
    sums, (energy, total, residual) = np.zeros((k, n_periods)), np.zeros((3, k))
    with open_lanes(1), backend.scope():
        parts = [(slab.cohort, slab.pre) for slab in slabs.resident()]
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
            spectrum, leading = (to_host(x).astype(float) for x in solve(backend, corner, width))
            scaled[c, :width, :n_pre], values[c, :width] = leading, spectrum[:width]
            residual[c] = np.sum(spectrum[width:] ** 2)
    lengths = np.linalg.norm(scaled, axis=2)
    _check_solver(lengths, values, residual, total, slabs.reading.dtype)
    eps = np.finfo(slabs.reading.dtype).eps
    floor = 20 * eps * np.sqrt(energy)
    if route == "gram":
        floor, energy = np.maximum(floor, squared_floor(total, total, slabs.reading.dtype)), total
    vectors = _orthonormal(scaled * (values > floor[:, None])[:, :, None], lengths)
    origin = origins(design, sums, slabs.reading, fixed_effects)
    return Corners(fixed_effects, vectors, values, residual, origin, energy, floor, route)


def _energy(backend: Backend, corner: Array) -> float:
    return float(np.sum(to_host(backend.sum_squares(corner, -1)), dtype=np.float64))


def _orthonormal(scaled: Host, lengths: Host) -> Host:
    """Unit vectors, rid of the trace of larger factors that rounding leaves in smaller ones."""
    vectors = scaled / np.where(lengths > 0, lengths, 1.0)[:, :, None]
    return vectors - np.tril(vectors @ vectors.mT, -1) @ vectors


def _check_solver(lengths: Host, values: Host, residual: Host, total: Host, dtype: str) -> None:
    tolerance = np.sqrt(np.finfo(dtype).eps) * total
    misfit = np.abs(np.sum(values**2, axis=1) + residual - total)
    misfit += np.sum(np.abs(lengths**2 - values**2), axis=1)
    if not np.all(misfit <= 10 * tolerance):
        raise PanelError(
            "The array library's solver returned a wrong decomposition of a corner. Try "
            'svd="randomized" or device="cpu", and run `panelgpu check`.'
        )
