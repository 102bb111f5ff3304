"""Many small symmetric systems at once.

Library solvers do not serve here: they give neither the pivots nor the solutions at lower ranks,
take microseconds a system on a CPU, and fail silently on a GPU.
"""

import math
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._data.backend import Array, Host


class Systems:
    """The factors ``L D L'`` of n positive definite q x q matrices.

    ``upper`` is (..., q (q + 1) / 2, n): their upper triangles, row by row. It is overwritten.
    A ``ridge``, (..., q, n), is added to their diagonals.
    """

    def __init__(self, xp: Any, upper: Array, ridge: Array | None = None) -> None:
        size = math.isqrt(2 * upper.shape[-2])
        edges = accumulate(range(size, 0, -1), initial=0)
        rows = [upper[..., start:stop, :] for start, stop in pairwise(edges)]
        self.xp, self.columns, diagonal = xp, [], []
        for a, row in enumerate(rows):
            diagonal.append(row[..., :1, :] + (0.0 if ridge is None else ridge[..., a : a + 1, :]))
            if a + 1 < size:
                self.columns.append(column := row[..., 1:, :] / diagonal[a])
            for b in range(1, size - a):
                rows[a + b] -= row[..., b : b + 1, :] * column[..., b - 1 :, :]
        self.diagonal = xp.concat(diagonal, axis=-2)

    def solve(self, right: Array, leading: Array | None = None) -> Array:
        """For (..., q, n) right sides, which may have more leading axes than the matrices.

        If ``leading`` is 1 for the first few unknowns and 0 for the rest, those alone are used.
        """
        firsts = []
        for column in self.columns:
            firsts.append(right[..., :1, :])
            right = right[..., 1:, :] - column * firsts[-1]
        x = self.xp.concat([*firsts, right], axis=-2) / self.diagonal
        x = x if leading is None else x * leading
        for a, column in reversed(list(enumerate(self.columns))):
            x[..., a, :] -= self.xp.sum(column * x[..., a + 1 :, :], axis=-2)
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
