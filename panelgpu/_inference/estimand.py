"""Which cells each average takes, and the weighted sums over them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._data.backend import Array, Host
from .._data.design import Design
from .._data.sizing import call_cells
from .._data.slab import SUBGROUPS, Periods, Slab
from .._forecast.windows import Window

Span = tuple[int, int]

_CALLS = 4  # that adding one cohort's cells takes, for each operation that gathering them does


@dataclass(frozen=True, eq=False)
class Estimand:
    """Averages of treated cells: one for each subgroup of units and each group of periods.

    Subgroups are the codes that the slabs carry under `SUBGROUPS`. Tables over cells are
    L x k x T, for L subgroups, and a value for each average is flat, subgroup by subgroup.
    """

    group: Host  # k x T: the group of each cohort's periods, or -1 for none
    labels: dict[str, Host]  # of the groups, by "cohort", "period" or "event"
    over_time: bool  # whether a group adds up several periods of one unit
    subgroups: range | None = None
    _indices: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def wanted(self) -> Host:
        return self.group >= 0

    @cached_property
    def n_groups(self) -> int:
        return int(self.group.max()) + 1

    @property
    def n_subgroups(self) -> int:
        return 1 if self.subgroups is None else len(self.subgroups)

    @property
    def size(self) -> int:
        return self.n_subgroups * self.n_groups

    def rows_of(self, subgroup: int) -> slice:
        """A subgroup's place among the averages."""
        return slice(subgroup * self.n_groups, (subgroup + 1) * self.n_groups)

    @cached_property
    def _in_order(self) -> tuple[Host, Host, Host]:
        cohorts, periods = np.nonzero(self.wanted)
        order = np.argsort(groups := self.group[cohorts, periods], kind="stable")
        return cohorts[order], periods[order], np.searchsorted(groups[order], range(self.n_groups))

    def total(self, table: Host, how: np.ufunc = np.add) -> Host:
        """Reduce an L x k x T table, with any further axes, to the averages."""
        cohorts, periods, starts = self._in_order
        totals = how.reduceat(table[:, cohorts, periods], starts, axis=1)
        return totals.reshape(self.size, *table.shape[3:])

    def by_cell(self, values: Host) -> Host:
        """Each average's value in its cells of an L x k x T table, and 0 elsewhere."""
        return np.where(self.wanted, values.reshape(self.n_subgroups, -1)[:, self.group], 0.0)

    def membership(self, cohort: int, periods: Periods) -> Host:
        """periods x groups: 1 where a cohort's period is in a group."""
        return self.group[cohort, periods, None] == np.arange(self.n_groups)

    def splits_units(self, slab: Slab) -> bool:
        """Whether subgroups are made of cells, not of whole units."""
        return self.subgroups is not None and slab.arrays[SUBGROUPS].shape[1] > 1

    def weights(self, slab: Slab) -> Iterator[Array]:
        """Each subgroup's weights; they broadcast to the slab's treated cells."""
        xp, weights = slab.xp, slab.weights()
        if not (wanted := self.wanted[slab.cohort, slab.treated]).all():
            weights = xp.where(slab.backend.put(wanted), weights, xp.zeros_like(weights))
        if self.subgroups is None:
            yield weights
            return
        columns = (slab.n_pre, slab.n_periods) if self.splits_units(slab) else (0, 1)
        codes = slab.cut(SUBGROUPS, *columns)
        for code in self.subgroups:
            yield xp.where(codes == code, weights, xp.zeros_like(weights))

    @cached_property
    def _runs(self) -> list[tuple[int, int, int]] | None:
        """Each cohort's start, stop, and groups less periods, if that difference is fixed."""
        periods, starts = np.arange(self.group.shape[1]), self.wanted.argmax(axis=1)
        stops, shifts = starts + self.wanted.sum(axis=1), self.group.max(axis=1) + 1
        shifts = shifts - stops
        inside = (starts[:, None] <= periods) & (periods < stops[:, None])
        if not np.array_equal(self.group, np.where(inside, periods + shifts[:, None], -1)):
            return None
        return list(zip(starts.tolist(), stops.tolist(), shifts.tolist(), strict=True))

    def add_rows(
        self, slab: Slab, window: Window, values: Array, rows: Array, subgroup: int
    ) -> None:
        """Add b x W x n values, or b x n sums over time, to their averages' ``rows``."""
        offset, xp = subgroup * self.n_groups, slab.xp
        is_large = values.shape[1] * slab.size >= _CALLS * call_cells(slab.backend)
        if not self.over_time and self._runs is not None and is_large:
            for place, cohort in enumerate(range(window.cohorts.start, window.cohorts.stop)):
                start, stop, shift = self._runs[cohort]
                start, stop = max(start, window.periods.start), min(stop, window.periods.stop)
                if start < stop:
                    part = values[
                        place, start - window.periods.start : stop - window.periods.start, :
                    ]
                    rows[offset + shift + start : offset + shift + stop, :] += part
            return
        key = (window.cohorts.start, window.cohorts.stop, window.periods.start, window.periods.stop)
        if key not in self._indices:
            groups = self.group[window.cohorts, window.periods]
            self._indices[key] = _gathering(groups.max(axis=1) if self.over_time else groups)
        first, index = self._indices[key]
        flat = xp.reshape(values, (-1, slab.size))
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


def make_estimand(
    design: Design,
    by: tuple[str, ...] = (),
    events: Span | None = None,
    periods: Span | None = None,
) -> Estimand | None:
    """Group by any of "cohort", "period" and "event", within spans that include both ends.

    A cohort is labelled by its adoption on the design's clock. None if the spans hold no cell.
    """
    keys = np.broadcast_arrays(
        design.starts[:, None], np.arange(design.shape[1]), design.clock - design.starts[:, None]
    )
    key, wanted = dict(zip(("cohort", "period", "event"), keys, strict=True)), design.treated
    for name, span in (("event", events), ("period", periods)):
        if span is not None:
            wanted = wanted & (span[0] <= key[name]) & (key[name] <= span[1])
    if not wanted.any():
        return None
    code = np.zeros(wanted.sum(), np.int64)
    for name in by:
        code = code * (design.clock[-1] + 1) + key[name][wanted]
    _, first, inverse = np.unique(code, return_index=True, return_inverse=True)
    group = np.full(wanted.shape, -1)
    group[wanted] = inverse
    labels = {name: key[name][wanted][first] for name in by}
    return Estimand(group, labels, not {"period", "event"} & set(by))


def in_batches(estimand: Estimand, most: int) -> Iterator[Estimand]:
    """The same averages, about ``most`` at a time."""
    if estimand.subgroups is None:
        yield estimand
        return
    step = max(1, most // estimand.n_groups)
    for start in range(0, estimand.n_subgroups, step):
        yield replace(estimand, subgroups=estimand.subgroups[start : start + step])
