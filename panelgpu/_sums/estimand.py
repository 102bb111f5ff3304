"""Which cells each average takes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from . import Host

Span = tuple[int, int]

OPEN_END = 2**62  # of a span that has no last value


@dataclass(frozen=True, eq=False)
class Estimand:
    """G averages of treated cells: one for each subgroup of units and each group of periods.

    Tables over cells are L x k x T, for L subgroups. A value for each average is flat, subgroup
    by subgroup.
    """

    group: Host  # k x T: the group of each cohort's periods, or -1 for none
    labels: dict[str, Host]  # of the groups, by "cohort", "period" or "event"
    over_time: bool  # whether a group adds up several periods of one unit
    subgroups: range | None = None  # their codes, if the units or the cells have any
    joint: bool = False  # whether the covariances between the averages are asked for
    weight_unit: float = 1.0  # the weights are divided by it as they are read

    @property
    def spans_periods(self) -> bool:
        """Whether the correlation of a unit's errors over time bears on the answer."""
        return self.over_time or self.joint

    @cached_property
    def periods(self) -> dict[int, slice]:
        """The run of wanted periods of each cohort that has any."""
        starts, counts = self.wanted.argmax(axis=1).tolist(), self.wanted.sum(axis=1).tolist()
        return {k: slice(starts[k], starts[k] + count) for k, count in enumerate(counts) if count}

    @cached_property
    def wanted(self) -> Host:
        """k x T: the cells that are in some average."""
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
    def cells(self) -> tuple[Host, Host, Host]:
        """The wanted cells' cohorts and periods, group by group, and where each group starts."""
        cohorts, periods = np.nonzero(self.wanted)
        order = np.argsort(groups := self.group[cohorts, periods], kind="stable")
        return cohorts[order], periods[order], np.searchsorted(groups[order], range(self.n_groups))

    def total(self, table: Host, how: np.ufunc = np.add) -> Host:
        """Reduce an L x k x T table, with any further axes, to the averages."""
        cohorts, periods, starts = self.cells
        totals = how.reduceat(table[:, cohorts, periods], starts, axis=1)
        return totals.reshape(len(table) * self.n_groups, *table.shape[3:])

    def by_unit(self, table: Host) -> Host:
        """Add up an L x k table over the cohorts of each average."""
        first = np.diff(self.group, axis=1, prepend=-1) != 0
        return self.total(table[:, :, None] * first)

    def by_cell(self, values: Host) -> Host:
        """Each average's value in its cells of an L x k x T table, and 0 elsewhere."""
        return np.where(self.wanted, values.reshape(self.n_subgroups, -1)[:, self.group], 0.0)

    def membership(self, cohorts: int | slice, periods: Host | slice) -> Host:
        """... x periods x groups: True where a cohort's period is in a group."""
        return self.group[cohorts, periods, None] == np.arange(self.n_groups)

    def in_batches(self, most: int) -> Iterator["Estimand"]:
        """The same averages, about ``most`` at a time."""
        if self.subgroups is None or self.joint:
            yield self
            return
        step = max(1, most // self.n_groups)
        for start in range(0, self.n_subgroups, step):
            yield replace(self, subgroups=self.subgroups[start : start + step])


def make_estimand(
    starts: Host,
    clock: Host,
    by: tuple[str, ...] = (),
    events: Span | None = None,
    periods: Span | None = None,
) -> Estimand | None:
    """Group by any of "cohort", "period" and "event", within spans that include both ends.

    The ``clock`` places each period in time, and ``starts`` each cohort's adoption, which is its
    label. None if the spans hold no treated cell.
    """
    keys = np.broadcast_arrays(starts[:, None], np.arange(len(clock)), clock - starts[:, None])
    key = dict(zip(("cohort", "period", "event"), keys, strict=True))
    wanted = key["event"] >= 0
    for name, span in (("event", events), ("period", periods)):
        if span is not None:
            wanted = wanted & (span[0] <= key[name]) & (key[name] <= span[1])
    if not wanted.any():
        return None
    code = np.zeros(wanted.sum(), np.int64)
    for name in by:
        code = code * (clock[-1] + 1) + key[name][wanted]
    _, first, inverse = np.unique(code, return_index=True, return_inverse=True)
    group = np.full(wanted.shape, -1)
    group[wanted] = inverse
    labels = {name: key[name][wanted][first] for name in by}
    return Estimand(group, labels, not {"period", "event"} & set(by))
