"""The ``rows=`` and ``cols=`` of partial outputs."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._errors import PanelError
from .array import ArrayLike
from .backend import Array, Host, backend_of, float_name, is_lazy, to_host
from .budget import allocate

_STRIPS = 32

Index = slice | int | ArrayLike | None


@dataclass(frozen=True)
class Positions:
    """Distinct rising positions, and how to put them back in the order asked for."""

    rising: Host | None  # None is all of them
    order: Host | None = None

    def restore(self, x: Array, axis: int) -> Array:
        """``x``, a result of our own, in the order asked for."""
        if self.order is None:
            return x
        if is_lazy(x):
            return x[self.order] if axis == 0 else x[:, self.order]
        home = backend_of(x)
        with home.scope():
            order = home.put(self.order)
            if not (home.on_gpu and len(self.order) == x.shape[axis]):
                size = len(self.order) * x.shape[1 - axis] * np.dtype(float_name(x)).itemsize
                return allocate(home, size, partial(home.xp.take, x, order, axis=axis))
            # A GPU may have no room for the result twice, so it is sorted in place, by strips.
            across = x.shape[1 - axis]
            step = max(1, -(-across // _STRIPS))
            for start in range(0, across, step):
                strip = (slice(None), slice(start, min(start + step, across)))[:: 1 - 2 * axis]
                x[strip] = home.xp.take(x[strip], order, axis=axis)
            return x


def select(name: str, index: Any, size: int) -> Positions:
    """Read a slice, a position, positions or a boolean mask."""
    if index is None:
        return Positions(None)
    if isinstance(index, slice):
        positions = np.arange(*index.indices(size))
    else:
        positions = np.atleast_1d(to_host(index))
        if positions.dtype == bool and positions.shape == (size,):
            positions = np.flatnonzero(positions)
        if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iu"):
            raise PanelError(f"{name} must be a slice, integer positions or {size:,} booleans.")
        positions = positions.astype(np.int64)
        outside = positions[(positions < -size) | (positions >= size)]
        if outside.size:
            raise PanelError(f"{name} holds {outside[0]}, but positions run from 0 to {size - 1}.")
        positions = positions % size
    if np.all(np.diff(positions) > 0):
        return Positions(positions)
    return Positions(*np.unique(positions, return_inverse=True))
