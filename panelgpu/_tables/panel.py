"""A long table as the arrays that the estimator takes, with the labels to read them by."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import Labels
from panelgpu._tables.absent import describe_absent
from panelgpu._tables.aggregate import check_counts
from panelgpu._tables.columns import Table
from panelgpu._tables.covariates import (
    Regressors,
    expand_covariates,
    read_unit_covariates,
    refuse_unit_traits,
    spread_covariate,
)
from panelgpu._tables.design import read_design
from panelgpu._tables.exits import describe_exits
from panelgpu._tables.groups import read_clusters, read_groups
from panelgpu._tables.kept import Kept
from panelgpu._tables.labels import Shown
from panelgpu._tables.layout import Layout, check_roles, column_names, plan_scan
from panelgpu._tables.repairs import Dropped, repair
from panelgpu._tables.scratch import blocks, by_rows, crop
from panelgpu._tables.units import read_entries
from panelgpu._tables.weights import read_weights

__all__ = ["Layout", "Panel", "column_names", "read_panel"]


@dataclass(frozen=True)
class Panel(Kept):
    """The values of the kept cells."""

    outcome: np.ndarray
    covariates: list[np.ndarray]  # a category is a run of indicators
    covariate_names: list[Hashable]
    unit_covariates: np.ndarray | None  # N x m
    unit_covariate_names: list[Hashable]
    clusters: np.ndarray | None  # each kept unit's cluster, counted from 0
    dropped: Dropped
    notes: tuple[str, ...]  # all that was dropped, filled or assumed in reading the table
    weights: np.ndarray | None = None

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

    @property
    def att_weights(self) -> np.ndarray | None:
        """The weights of the cells in the ATT, as the fit takes them."""
        return self.while_on(self.weights)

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
        return read_weights(self, weights)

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
        return read_groups(self, column)


def read_panel(
    data: Any, layout: Layout, *, unit_effects: bool = False, progress: bool = False
) -> Panel:
    """Check a long table and lay it out as arrays, warning of whatever is left out.

    If the model has ``unit_effects``, the covariates must vary within units.
    """
    roles = layout.roles()
    table = Table(data, roles, plan_scan(layout, progress))
    check_roles(roles)
    design = read_design(table, layout)
    grid, outcome, adopted = design.grid, design.outcome, design.adopted
    covariates = [
        covariate
        for name in layout.covariates
        for covariate in spread_covariate(table.column("covariate", name), grid, layout.absent)
    ]
    absences = []
    if layout.aggregate != "mean" or layout.absent == "zero":  # no rows are no sign of a mean of 0
        absences = describe_absent(grid, outcome, layout.outcome, layout.absent)
    has_outcome = design.has_outcome
    if layout.absent == "zero":
        for values, known, present in blocks(outcome, has_outcome, grid.present):
            values[~present], known[~present] = 0.0, True
    usable, lacking = has_outcome, []
    for covariate in covariates:
        usable = by_rows(lambda cells, x: cells & ~np.isnan(x), usable, covariate.values)
        if any((y & np.isnan(x)).any() for y, x in blocks(has_outcome, covariate.values)):
            lacking.append(covariate.name)

    start = adopted.position - layout.anticipation
    rows, columns, dropped = repair(grid, start, has_outcome, usable, layout.anticipation, lacking)

    if layout.aggregate == "mean":
        absences += check_counts(grid, start)
    if adopted.since_exit is not None:
        treated = usable & (np.arange(usable.shape[1]) >= start[:, None])
        account = describe_exits(adopted.since_exit >= 0, treated, rows, columns)
        adopted = replace(adopted, notes=(*adopted.notes, account))

    slopes = Regressors([], [], [])
    if covariates:
        covariates = [replace(x, values=crop(x.values, rows, columns)) for x in covariates]
        fitted = crop(usable, rows, columns)
        if unit_effects:
            refuse_unit_traits(covariates, fitted)
        slopes = expand_covariates(
            covariates,
            fitted,
            by_rows(lambda first, _: columns >= first[:, None], start[rows], fitted),
            grid,
        )
    traits = read_unit_covariates(
        [read_entries(name, "unit covariate", table, grid) for name in layout.unit_covariates], rows
    )
    clusters = None
    if layout.cluster is not None:
        entries = read_entries(layout.cluster, "cluster", table, grid, skip_unknown=True)
        clusters = read_clusters(entries, rows)

    notes = *dropped.notes, *design.notes, *absences, *adopted.notes, *slopes.notes, *traits.notes
    panel = Panel(
        layout=layout,
        table=table,
        grid=grid,
        usable=usable,
        adopted=adopted,
        rows=rows,
        columns=columns,
        outcome=crop(outcome, rows, columns),
        covariates=slopes.values,
        covariate_names=slopes.names,
        unit_covariates=np.column_stack(traits.values) if traits.values else None,
        unit_covariate_names=traits.names,
        clusters=clusters,
        dropped=dropped,
        notes=notes,
    )
    return replace(panel, weights=panel.read_weights(layout.weights))
