"""Many small symmetric systems at once.

Library solvers do not serve here: they give neither the pivots nor the solutions at lower ranks,
take microseconds a system on a CPU, and fail silently on a GPU.
"""

import math
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._data.backend import Array, Host
from .._data.sizing import call_cells
from .._data.slab import Slab

_FEW = 8  # times the cells that take as long as a call; with fewer, the calls cost the most


def solve(slab: Slab, upper: Array, right: Array, leading: Host | None = None) -> Array:
    """Solve a positive definite q x q system for each of a slab's n units.

    ``upper`` is (b, q (q + 1) / 2, n): the upper triangles, row by row. It may be overwritten.
    ``right`` and the solutions are (b, q, m, n). Given m counts of ``leading`` unknowns, one right
    side gets a solution on each such set alone, with 0 for the others.
    """
    size = right.shape[1]
    used = None if leading is None else slab.put(np.arange(size)[:, None, None] < leading[:, None])
    if math.prod(upper.shape) > _FEW * call_cells(slab.backend):
        return _by_factors(slab.xp, upper, right, used)
    # Gauss-Jordan elimination does twice the arithmetic, in a third of the calls.
    xp, places = slab.xp, slab.index(symmetric(np.arange(upper.shape[1])).ravel())
    square = xp.reshape(xp.take(upper, places, axis=1), (-1, size, size, slab.size))
    system, nested = xp.concat([square, right], axis=2), []
    for a in range(size):
        row = system[:, a : a + 1, 1:, :] / system[:, a : a + 1, :1, :]
        system = system[:, :, 1:, :] - system[:, :, :1, :] * row
        system[:, a : a + 1, :, :] = row
        nested.append(system[:, :, -1, :])
    if leading is None:
        return system
    return xp.stack([nested[count - 1] for count in leading.tolist()], axis=2) * used


def _by_factors(xp: Any, upper: Array, right: Array, used: Array | None) -> Array:
    """By the factors ``L D L'``, which need the upper triangle alone."""
    size, columns, scaled = right.shape[1], [], []
    edges = accumulate(range(size, 0, -1), initial=0)
    rows = [upper[:, start:stop, None, :] for start, stop in pairwise(edges)]
    for a, row in enumerate(rows):
        scaled.append(right[:, :1, ...] / row[:, :1, ...])
        if a + 1 < size:
            columns.append(column := row[:, 1:, ...] / row[:, :1, ...])
            right = right[:, 1:, ...] - column * right[:, :1, ...]
        for b in range(1, size - a):
            rows[a + b] -= row[:, b : b + 1, ...] * column[:, b - 1 :, ...]
    x = xp.concat(scaled, axis=1) if used is None else xp.concat(scaled, axis=1) * used
    for a, column in reversed(list(enumerate(columns))):
        x[:, a, ...] -= xp.sum(column * x[:, a + 1 :, ...], axis=1)
    return x


def pivots(gram: Host, tolerance: float | Host) -> Host:
    """What is left of each variable's sum of squares after the earlier ones; 0 if too little."""
    left = np.zeros(gram.shape[:-1])
    for a in range(gram.shape[-1]):
        left[..., a] = pivot = np.where(gram[..., 0, 0] > tolerance, gram[..., 0, 0], np.inf)
        gram = gram[..., 1:, 1:] - gram[..., 1:, :1] * (gram[..., :1, 1:] / pivot[..., None, None])
    return np.where(np.isfinite(left), left, 0.0)


def invert_leading(gram: Host, keep: Host) -> Host:
    """The inverse on the variables to ``keep``, and 0 elsewhere."""
    both = keep[..., :, None] & keep[..., None, :]
    return np.linalg.inv(np.where(both, gram, np.eye(gram.shape[-1]))) * both


def outer_rows(xp: Any, x: Array, y: Array | None = None) -> Array:
    """(..., p, n) to (..., p * p, n): a quadratic form then is one matrix product."""
    y = x if y is None else y
    *batch, size, count = x.shape
    pairs = x[..., :, None, :] * y[..., None, :, :]
    return xp.reshape(pairs, (*batch, size * y.shape[-2], count))


def upper_rows(xp: Any, x: Array, y: Array) -> Array:
    """The upper triangle of `outer_rows`, row by row, for products that are symmetric."""
    rows = [x[..., a : a + 1, :] * y[..., a:, :] for a in range(x.shape[-2])]
    return xp.concat(rows, axis=-2)


def symmetric(upper: Host) -> Host:
    """... x q x q matrices, from their upper triangles along the last axis."""
    size = math.isqrt(2 * upper.shape[-1])
    place = np.zeros((size, size), int)
    place[np.triu_indices(size)] = range(upper.shape[-1])
    return upper[..., np.maximum(place, place.T)]
