"""Each control's influence on each average, added over its cells before it is squared."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .._data.backend import Array, Host
from .._data.sizing import call_cells
from .._data.slab import Slab
from .._forecast.controls import Errors
from .._sums.controls import InfluenceSums
from .._sums.estimand import Estimand
from .weights import add_up

_CALLS = 4  # that adding one run of cells takes, for each operation that gathering them does


@dataclass(frozen=True, eq=False)
class Influence:
    """``x_j = sum_cells a_j d_j``, for a table of the coefficients a.

    An L x k x T x P ``table`` gives ``a_j = table . z_j``, and an L x k x T one gives a itself.
    """

    estimand: Estimand
    table: Host
    unit: float  # a variance that keeps fourth powers in range
    joint: bool = False  # whether to give covariances between averages
    _groups: dict[Any, Any] = field(default_factory=dict)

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
        if key not in self._groups:
            groups = estimand.group[tile.cells[:2]]
            self._groups[key] = _Groups(
                groups.max(axis=1) if estimand.over_time else groups.ravel()
            )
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
            self._groups[key].add(slab, parts, x[estimand.rows_of(subgroup), :])

    def square(self, slab: Slab, x: Array, sums: Array) -> None:
        """Add the powers of the slab's x to the ``sums``, after its last tile."""
        x = slab.wide(x)
        squares = x * x
        sums[0, :] += slab.backend.sum_squares(squares / self.unit, -1)
        sums[1:, :] += x @ x.T if self.joint else add_up(slab, squares)


@dataclass(frozen=True, eq=False)
class _Groups:
    """Adds the rows of a tile to those of their groups."""

    groups: Host  # of each row, or -1

    @cached_property
    def _runs(self) -> list[list[int]]:
        """The first row, first group and length of each run of consecutive rows and groups."""
        rows = np.flatnonzero(self.groups >= 0)
        edges = np.flatnonzero((np.diff(rows) != 1) | (np.diff(self.groups[rows]) != 1)) + 1
        bounds = pairwise([0, *edges.tolist(), len(rows)])
        return [[int(rows[a]), int(self.groups[rows[a]]), b - a] for a, b in bounds]

    @cached_property
    def _columns(self) -> tuple[int, Host]:
        """The first group, and from it on each one's rows, padded with the one after the last."""
        rows = np.argsort(self.groups, kind="stable")[np.sum(self.groups < 0) :]
        column = self.groups[rows] - self.groups[rows[0]]
        depth = np.arange(len(column)) - np.searchsorted(column, column)
        index = np.full((depth.max() + 1, column[-1] + 1), len(self.groups))
        index[depth, column] = rows
        return int(self.groups[rows[0]]), index

    def add(self, slab: Slab, parts: Array, x: Array) -> None:
        """Run by run if those are long, and otherwise in one gather."""
        xp, flat = slab.xp, slab.xp.reshape(parts, (-1, slab.size))
        if (len(self._runs) - 1) * _CALLS * call_cells(slab.backend) <= flat.shape[0] * slab.size:
            for row, group, count in self._runs:
                x[group : group + count, :] += flat[row : row + count, :]
            return
        (first, index), padded = self._columns, xp.concat([flat, slab.zeros(1, slab.size)])
        flat = xp.take(padded, slab.index(index.ravel()), axis=0)
        x[first : first + index.shape[1], :] += xp.sum(xp.reshape(flat, (*index.shape, -1)), axis=0)
