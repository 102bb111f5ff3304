"""Which cells an average takes, and a table shape in which its groups are rows or columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._data.backend import Host
from .._data.design import Design


@dataclass(frozen=True, eq=False)
class Groups:
    """Treated cells as cohorts by columns. A column is a period or, by event, an event time."""

    by: str | None
    period: Host  # k x W: the period of each cell, or -1
    labels: Host  # of the groups

    @property
    def within_unit(self) -> bool:
        """Whether a group adds up several periods of one unit."""
        return self.by not in ("period", "event")

    @cached_property
    def valid(self) -> Host:
        return self.period >= 0

    def arrange(self, table: Host) -> Host:
        """A k x T table as k x W, with 0 where there is no cell."""
        result = table[np.arange(len(table))[:, None], self.period]
        result[~self.valid] = 0
        return result

    def restore(self, table: Host, n_periods: int) -> Host:
        """The reverse of `arrange`."""
        result = np.zeros((len(table), n_periods, *table.shape[2:]))
        result[np.nonzero(self.valid)[0], self.period[self.valid]] = table[self.valid]
        return result

    def reduce(self, table: Host, how: Any = np.sum) -> Host:
        """From k x W to one value a group."""
        if not self.within_unit:
            return how(table, axis=0)
        by_cohort = how(table, axis=1)
        return by_cohort if self.by == "cohort" else how(by_cohort, axis=0, keepdims=True)

    def total(self, table: Host) -> Host:
        """Each group's sum of a k x T table."""
        return self.reduce(self.arrange(table))

    def spread(self, values: Host) -> Host:
        """One value a group, shaped to broadcast to k x W."""
        return values[:, None] if self.within_unit else values[None, :]


def make_groups(design: Design, by: str | None, horizon: int | None = None) -> Groups:
    """Group the treated cells; by event, optionally only the first ``horizon`` event times."""
    if by != "event":
        columns = np.arange(design.n_pre[-1], design.shape[1])
        period = np.where(design.treated[:, columns], columns, -1)
        return Groups(by, period, design.n_pre if by == "cohort" else columns)
    cohort, column = np.nonzero(design.treated)
    event = design.clock[column] - design.starts[cohort]
    period = np.full((design.k, event.max() + 1), -1)
    period[cohort, event] = column
    period = period[:, :horizon]
    return Groups(by, period, np.arange(period.shape[1]))
