"""Each control's influence on each average, added over its cells before it is squared."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._forecast.controls import Errors
from .._sums.controls import InfluenceSums
from .._sums.estimand import Estimand
from .weights import add_up


@dataclass(frozen=True, eq=False)
class Influence:
    """``x_j = sum_cells a_j d_j``, for a table of the coefficients a.

    An L x k x T x P ``table`` gives ``a_j = table . z_j``, and an L x k x T one gives a itself.
    """

    estimand: Estimand
    table: Host
    unit: float  # a variance that keeps fourth powers in range
    joint: bool = False  # whether to give covariances between averages
    _indices: dict[Any, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the sums: a row for the fourth powers, and then the squares or the products."""
        return 1 + (self.estimand.size if self.joint else 1), self.estimand.size

    def read(self, sums: Host) -> InfluenceSums:
        return InfluenceSums(sums[1:] if self.joint else sums[1], sums[0], self.unit)

    def add(self, slab: Slab, errors: Errors, values: Array, x: Array) -> None:
        """Add a tile's b x W x n ``values`` of d to the slab's G x n ``x``."""
        estimand, tile, by_control = self.estimand, errors.tile, self.table.ndim == 4
        if not estimand.wanted[tile.cells[:2]].any():
            return
        key = (tile.cohorts.start, tile.cohorts.stop, tile.periods.start, tile.periods.stop)
        if key not in self._indices:
            groups = estimand.group[tile.cells[:2]]
            self._indices[key] = _gathering(groups.max(axis=1) if estimand.over_time else groups)
        first, index = self._indices[key]
        for subgroup in range(estimand.n_subgroups):
            table = slab.shared(self.table)[(subgroup, *tile.cells)]
            if estimand.over_time and by_control:
                parts = slab.xp.sum((table.mT @ values) * errors.instruments, axis=1)
            elif estimand.over_time:
                parts = table[:, None, :] @ values
            elif by_control:
                parts = table @ errors.instruments
                parts *= values
            else:
                parts = table[:, :, None] * values
            start = first + subgroup * estimand.n_groups
            x[start : start + index.shape[1], :] += _by_group(slab, parts, index)

    def square(self, slab: Slab, x: Array, sums: Array) -> None:
        """Add the powers of the slab's x to the ``sums``, after its last tile."""
        x = slab.wide(x)
        squares = x * x
        sums[0, :] += slab.backend.sum_squares(squares / self.unit, -1)
        sums[1:, :] += x @ x.T if self.joint else add_up(slab, squares)


def _by_group(slab: Slab, parts: Array, index: Host) -> Array:
    """From ... x n to groups x n sums, for an ``index`` from `_gathering`."""
    xp, flat = slab.xp, slab.xp.reshape(parts, (-1, slab.size))
    if not np.array_equal(index.ravel(), np.arange(flat.shape[0])):
        padded = xp.concat([flat, slab.zeros(1, slab.size)])
        flat = xp.take(padded, slab.index(index.ravel()), axis=0)
    return xp.sum(xp.reshape(flat, (*index.shape, slab.size)), axis=0) if len(index) > 1 else flat


def _gathering(groups: Host) -> tuple[int, Host]:
    """The first group, and a column for each group from it on that lists its flat positions.

    Short columns are padded with the position after the last.
    """
    flat = groups.ravel()
    positions = np.flatnonzero(flat >= 0)
    positions = positions[np.argsort(flat[positions], kind="stable")]
    first = int(flat[positions[0]])
    column = flat[positions] - first
    depth = np.arange(len(column)) - np.searchsorted(column, column)
    index = np.full((depth.max() + 1, column[-1] + 1), len(flat))
    index[depth, column] = positions
    return first, index
