"""Each control's influence on each average, added over its cells before it is squared."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._data.backend import Array, Host
from .._data.sizing import call_cells
from .._data.slab import Slab
from .._data.slabs import Totals
from .._forecast.controls import Errors
from .._sums.controls import InfluenceSums
from .._sums.estimand import Estimand

_CALLS = 4  # that adding one cohort's cells takes, for each operation that gathering them does


@dataclass(frozen=True, eq=False)
class Influence:
    """``x_j = sum_cells a_j d_j``, for a table of the coefficients a.

    An L x k x T x P ``table`` gives ``a_j = table . z_j``, and an L x k x T one gives a itself.
    """

    name: str  # of its totals
    estimand: Estimand
    table: Host
    unit: float  # a variance that keeps fourth powers in range
    joint: bool = False  # whether to give covariances between averages
    _indices: dict[Any, Any] = field(default_factory=dict)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Rows for the squares and the fourth powers, and then any products."""
        return {self.name: (2 + self.joint * self.estimand.size, self.estimand.size)}

    def read(self, totals: dict[str, Host]) -> InfluenceSums:
        sums = totals[self.name]
        return InfluenceSums(sums[0], sums[1], self.unit, sums[2:] if self.joint else None)

    def add(self, slab: Slab, errors: Errors, values: Array) -> None:
        """Add a tile's b x W x n ``values`` of d to the slab's x."""
        tile, by_control = errors.tile, self.table.ndim == 4
        if not self.estimand.wanted[tile.cohorts, tile.periods].any():
            return
        for subgroup in range(self.estimand.n_subgroups):
            table = slab.shared(self.table)[subgroup, tile.cohorts, tile.periods, ...]
            if self.estimand.over_time and by_control:
                parts = slab.xp.sum((table.mT @ values) * errors.instruments, axis=1)
            elif self.estimand.over_time:
                parts = table[:, None, :] @ values
            elif by_control:
                parts = table @ errors.instruments
                parts *= values
            else:
                parts = table[:, :, None] * values
            self._place(slab, tile.cohorts, tile.periods, parts, subgroup)

    def close(self, slab: Slab, totals: Totals) -> None:
        """Square the slab's x, after its last tile."""
        rows, sums = slab.wide(self._rows(slab)), totals[self.name]
        squares = rows * rows
        sums[0, :] += squares @ slab.backend.full((slab.size,), 1.0, slab.backend.wide)
        sums[1, :] += slab.backend.sum_squares(squares / self.unit, -1)
        if self.joint:
            sums[2:, :] += rows @ rows.T

    def _rows(self, slab: Slab) -> Array:
        return slab.once(f"{self.name} rows", lambda: slab.zeros(self.estimand.size, slab.size))

    @cached_property
    def _runs(self) -> list[tuple[int, int, int]] | None:
        """Each cohort's start, stop, and groups less periods, if that difference is fixed."""
        group, wanted = self.estimand.group, self.estimand.wanted
        periods, starts = np.arange(group.shape[1]), wanted.argmax(axis=1)
        stops = starts + wanted.sum(axis=1)
        shifts = group.max(axis=1) + 1 - stops
        inside = (starts[:, None] <= periods) & (periods < stops[:, None])
        if not np.array_equal(group, np.where(inside, periods + shifts[:, None], -1)):
            return None
        return list(zip(starts.tolist(), stops.tolist(), shifts.tolist(), strict=True))

    def _place(
        self, slab: Slab, cohorts: slice, periods: slice, parts: Array, subgroup: int
    ) -> None:
        """Add b x W x n parts, or b x n sums over time, to their averages' rows."""
        estimand, rows, xp = self.estimand, self._rows(slab), slab.xp
        offset = subgroup * estimand.n_groups
        is_large = parts.shape[1] * slab.size >= _CALLS * call_cells(slab.backend)
        if not estimand.over_time and self._runs is not None and is_large:
            for place, (start, stop, shift) in enumerate(self._runs[cohorts]):
                start, stop = max(start, periods.start), min(stop, periods.stop)
                if start < stop:
                    part = parts[place, start - periods.start : stop - periods.start, :]
                    rows[offset + shift + start : offset + shift + stop, :] += part
            return
        key = (cohorts.start, cohorts.stop, periods.start, periods.stop)
        if key not in self._indices:
            groups = estimand.group[cohorts, periods]
            self._indices[key] = _gathering(groups.max(axis=1) if estimand.over_time else groups)
        first, index = self._indices[key]
        flat = xp.reshape(parts, (-1, slab.size))
        if not np.array_equal(index.ravel(), np.arange(flat.shape[0])):
            padded = xp.concat([flat, slab.zeros(1, slab.size)])
            flat = xp.take(padded, slab.index(index.ravel()), axis=0)
        if len(index) > 1:
            flat = xp.sum(xp.reshape(flat, (*index.shape, slab.size)), axis=0)
        rows[offset + first : offset + first + index.shape[1], :] += flat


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
