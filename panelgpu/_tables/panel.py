"""A long table as the arrays that the estimator takes, with the labels to read them by."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import Labels
from panelgpu._tables.adoption import Adoption
from panelgpu._tables.aggregate import check_counts
from panelgpu._tables.columns import Table
from panelgpu._tables.covariates import (
    expand_covariates,
    read_unit_covariate,
    refuse_unit_traits,
    spread_covariate,
)
from panelgpu._tables.design import read_design, read_later
from panelgpu._tables.exits import describe_exits
from panelgpu._tables.grid import Grid
from panelgpu._tables.groups import read_clusters, read_groups
from panelgpu._tables.labels import Shown
from panelgpu._tables.layout import Layout
from panelgpu._tables.repairs import Dropped, repair
from panelgpu._tables.scratch import any_cell, blocks, by_rows, crop
from panelgpu._tables.weights import read_weights


@dataclass(frozen=True)
class Panel:
    """The kept part of the grid, where it lies in the whole, and its values."""

    grid: Grid
    usable: np.ndarray  # over the whole grid: the outcome and all covariates are there
    adopted: Adoption  # over the whole grid
    rows: np.ndarray
    columns: np.ndarray
    outcome: np.ndarray
    dropped: Dropped
    covariates: list[np.ndarray] = field(default_factory=list)  # a category is a run of indicators
    covariate_names: list[Hashable] = field(default_factory=list)
    unit_covariates: np.ndarray | None = None  # N x m
    unit_covariate_names: list[Hashable] = field(default_factory=list)
    clusters: np.ndarray | None = None  # each kept unit's cluster, counted from 0
    weights: np.ndarray | None = None

    @property
    def layout(self) -> Layout:
        return self.grid.layout

    @property
    def table(self) -> Table:
        return self.grid.table

    @property
    def notes(self) -> tuple[str, ...]:
        """All that was dropped, filled or assumed in reading the table, with the dropped first."""
        return tuple(dict.fromkeys([*self.dropped.notes, *self.grid.notes]))

    @property
    def units(self) -> pd.Index:
        return self.grid.units.take(self.rows)

    @property
    def periods(self) -> pd.Index:
        return self.grid.periods.take(self.columns)

    @property
    def cohort(self) -> np.ndarray:
        """Each kept unit's real adoption, as a position among all the table's periods."""
        return self.adopted.position[self.rows]

    @property
    def start(self) -> np.ndarray:
        """Each kept unit's first affected period, as a position among all the table's periods."""
        return self.cohort - self.layout.anticipation

    @property
    def adoption(self) -> np.ndarray:
        """Each kept unit's first affected column of ``outcome``; T if there is none."""
        return np.searchsorted(self.columns, self.start)

    @property
    def treated_rows(self) -> np.ndarray:
        return np.flatnonzero(self.start <= self.columns[-1])

    @property
    def treated(self) -> np.ndarray:
        """N x T: the cells from each unit's first affected period on."""
        periods = self.columns.astype(np.int32)
        start, like = self.start.astype(np.int32), self.usable[: len(self.rows)]
        return by_rows(lambda first, _: periods >= first[:, None], start, like)

    @property
    def observed(self) -> np.ndarray:
        """N x T: the cells that have an outcome and all covariates."""
        return crop(self.usable, self.rows, self.columns)

    @property
    def since_exit(self) -> np.ndarray | None:
        """N x T: periods since treatment ended, or -1; None unless it counts only while on."""
        since = self.adopted.since_exit
        return None if since is None else crop(since, self.rows, self.columns)

    @property
    def on(self) -> np.ndarray:
        """N x T: the treated cells, less those in which treatment has ended."""
        since = self.since_exit
        return (
            self.treated
            if since is None
            else by_rows(lambda x, y: x & (y < 0), self.treated, since)
        )

    def while_on(self, weights: np.ndarray | None) -> np.ndarray | None:
        """The weights with 0 where treatment has ended.

        No control and no pre-period has such a cell, so their weights stay as they are.
        """
        if (since := self.since_exit) is None:
            return weights
        weights = np.ones(len(since)) if weights is None else weights
        return by_rows(lambda x, w: np.where(x < 0, w, 0.0), since, weights.reshape(len(since), -1))

    def counted(self, weights: np.ndarray | None) -> np.ndarray:
        """N x T: the cells that enter an average with these weights."""
        cells = self.treated
        weights = np.ones(len(cells)) if weights is None else weights
        for marked, seen, w in blocks(cells, self.observed, weights.reshape(len(cells), -1)):
            marked &= seen & (w > 0)
        return cells

    @property
    def labels(self) -> Labels:
        names = self.covariate_names, self.unit_covariate_names
        return Labels(Shown(self.units), Shown(self.periods), *names)

    @property
    def clock(self) -> dict[str, np.ndarray]:
        """What the fit needs to count event time across a dropped period, if there is one."""
        if self.columns[-1] - self.columns[0] < len(self.columns):
            return {}
        return {"clock": self.columns, "starts": self.start}

    def cohort_labels(self, positions: np.ndarray) -> pd.Index:
        """Label adoption positions, which under anticipation can lie past the last period."""
        periods = self.grid.periods
        if (positions < len(periods)).all():
            return periods.take(positions)
        labels = [periods[p] if p < len(periods) else self.adopted.later[p] for p in positions]
        if periods.dtype.kind in "iu":
            # A blank for never has made floats of the adoption years.
            labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
        return pd.Index(labels)

    def read_weights(self, weights: Any) -> np.ndarray | None:
        """Turn a column name, or a mapping from unit to weight, into N or N x T weights."""
        if weights is None:
            return None
        needed, never = self.counted(None), self.start > self.columns[-1]
        return read_weights(self.grid, weights, self.rows, self.columns, needed, never)

    def read_groups(self, column: Hashable) -> tuple[np.ndarray, pd.Index]:
        """Code any column of the table, as it was at the fit.

        Returns
        -------
        codes : ndarray
            Positions in ``labels``, or -1 where the value is missing. One for each kept unit if
            the column is constant within units, and otherwise N x T.
        labels : Index
            The values that occur, sorted. Categories and periods keep their own order.
        """
        if column == self.layout.unit:
            return np.arange(len(self.rows)), self.units
        if column == self.layout.time:
            return np.tile(np.arange(len(self.columns)), (len(self.rows), 1)), self.periods
        return read_groups(read_later(self.grid, "by", column, True), self.rows, self.columns)


def read_panel(
    data: Any, layout: Layout, *, unit_effects: bool = False, progress: bool = False
) -> Panel:
    """Check a long table and lay it out as arrays, warning of whatever is left out.

    If the model has ``unit_effects``, the covariates must vary within units.
    """
    grid, outcome, has_outcome, adopted = read_design(data, layout, progress)
    slopes = [x for name in layout.covariates for x in spread_covariate(grid, name)]
    usable, lacking = has_outcome, []
    for covariate in slopes:
        if any_cell(lambda known, x: known & np.isnan(x), has_outcome, covariate.values):
            usable = by_rows(lambda cells, x: cells & ~np.isnan(x), usable, covariate.values)
            lacking.append(repr(covariate.name))

    start = adopted.position - layout.anticipation
    rows, columns, dropped = repair(grid, start, has_outcome, usable, lacking)
    panel = Panel(grid, usable, adopted, rows, columns, crop(outcome, rows, columns), dropped)
    if layout.aggregate == "mean":
        check_counts(grid, start)
    if adopted.since_exit is not None:
        treated = usable & (np.arange(usable.shape[1]) >= start[:, None])
        grid.note(describe_exits(adopted.since_exit >= 0, treated, rows, columns))

    if slopes:
        slopes = [replace(x, values=crop(x.values, rows, columns)) for x in slopes]
        if unit_effects:
            refuse_unit_traits(slopes, panel.observed)
        slopes = expand_covariates(slopes, panel.observed, panel.treated, grid)
    traits = [x for name in layout.unit_covariates for x in read_unit_covariate(grid, name, rows)]
    return replace(
        panel,
        covariates=[x.values for x in slopes],
        covariate_names=[x.name for x in slopes],
        unit_covariates=np.column_stack([x.values for x in traits]) if traits else None,
        unit_covariate_names=[x.name for x in traits],
        clusters=read_clusters(grid, rows),
        weights=panel.read_weights(layout.weights),
    )
