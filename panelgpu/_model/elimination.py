"""Many small symmetric systems at once.

Library solvers do not serve here: they give neither the pivots nor the solutions at lower ranks,
take microseconds a system on a CPU, and fail silently on a GPU.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.backend import Array, Host


def solve_nested(xp: Any, gram: Array, right: Array) -> Iterator[Array]:
    """Solutions on the first 1, 2, ..., q unknowns, by Gauss-Jordan elimination.

    ``gram`` is (..., q, q, n) and positive definite, and ``right`` is (..., q, m, n).
    """
    size = gram.shape[-2]
    system = xp.concat([gram, right], axis=-2)
    for a in range(size):
        row = system[..., a, 1:, :] / system[..., a, :1, :]
        system = system[..., :, 1:, :] - system[..., :, :1, :] * row[..., None, :, :]
        system[..., a, :, :] = row
        yield system[..., : a + 1, size - a - 1 :, :]


def solve(xp: Any, gram: Array, right: Array) -> Array:
    return deque(solve_nested(xp, gram, right), maxlen=1)[0]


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
