"""A long table as the arrays that the estimator takes, with the labels to read them by."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import Labels, PanelError
from panelgpu._tables.absent import describe_absent, extend_to_absent
from panelgpu._tables.adoption import Adoption, from_adoption
from panelgpu._tables.columns import Table, numbers
from panelgpu._tables.grid import Grid, build_grid
from panelgpu._tables.labels import Shown, count, show
from panelgpu._tables.repairs import Dropped, crop, repair
from panelgpu._tables.treatment import from_treatment
from panelgpu._tables.units import is_by_unit, read_entries


@dataclass(frozen=True)
class Layout:
    """Which column plays which role, and how to read time and treatment."""

    outcome: Hashable
    unit: Hashable
    time: Hashable
    treatment: Hashable = None
    adoption: Any = None
    covariates: tuple[Hashable, ...] = ()
    weights: Any = None
    never: Any = None
    anticipation: int = 0
    reversals: str = "error"
    time_format: str | None = None
    absent: str = "missing"

    def __post_init__(self) -> None:
        if (self.treatment is None) == (self.adoption is None):
            raise PanelError(
                "Give exactly one of treatment= (a 0/1 column) and adoption= (each unit's first "
                "treated period, as a column or a dict)."
            )
        if self.never is not None and self.adoption is None:
            raise PanelError("never= describes an adoption column. Leave it out with treatment=.")
        periods = self.anticipation
        if isinstance(periods, bool) or not isinstance(periods, Integral) or periods < 0:
            raise PanelError(
                f"anticipation= is a whole number of periods, 0 or more, not {periods!r}."
            )
        if self.reversals not in ("error", "absorb"):
            raise PanelError(f"reversals= is 'error' or 'absorb', not {self.reversals!r}.")
        if self.absent not in ("missing", "zero"):
            raise PanelError(f"absent= is 'missing' or 'zero', not {self.absent!r}.")
        if self.time_format is not None and "%" not in str(self.time_format):
            raise PanelError(
                f"time_format= is a strptime format such as '%d/%m/%Y', not {self.time_format!r}."
            )

    def roles(self) -> list[tuple[str, Hashable]]:
        """The columns in use, each with the argument that names it."""
        roles = [("outcome", self.outcome), ("unit", self.unit), ("time", self.time)]
        if self.treatment is not None:
            roles.append(("treatment", self.treatment))
        if self.adoption is not None and not is_by_unit(self.adoption):
            roles.append(("adoption", self.adoption))
        roles += [("covariates", name) for name in self.covariates]
        if self.weights is not None and not is_by_unit(self.weights):
            roles.append(("weights", self.weights))
        return roles


@dataclass(frozen=True)
class Panel:
    """The kept part of the grid, and where it lies in the whole."""

    layout: Layout
    table: Table
    grid: Grid
    usable: np.ndarray  # over the whole grid: the outcome and all covariates are there
    adopted: Adoption  # over the whole grid
    rows: np.ndarray
    columns: np.ndarray
    outcome: np.ndarray
    covariates: list[np.ndarray]
    dropped: Dropped
    notes: tuple[str, ...]  # all that was dropped, filled or assumed in reading the table
    weights: np.ndarray | None = None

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
    def labels(self) -> Labels:
        return Labels(Shown(self.units), Shown(self.periods), list(self.layout.covariates))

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
        if is_by_unit(weights):
            source, values = "weights=", self._weights_by_unit(weights)
        else:
            column = self.table.column("weights", weights)
            source = f"The weights column {weights!r}"
            values = self.grid.spread(numbers(column, "weights", self.grid.name_row), np.nan)
            if self.layout.absent == "zero":
                values = extend_to_absent(values, self.grid, source)
            values = crop(values, self.rows, self.columns)
        needed = crop(self.usable, self.rows, self.columns) & (self.columns >= self.start[:, None])
        missing = np.isnan(values)
        for wrong, problem in ((values < 0, "negative"), (needed & missing, "missing")):
            if wrong.any():
                row, column = np.argwhere(wrong)[0]
                raise PanelError(
                    f"{source} is {problem} for "
                    f"{self.grid.name_cell(self.rows[row], self.columns[column])} "
                    f"({count(int(wrong.sum()), 'such cell')} in all). Give every treated cell "
                    "a weight of 0 or more."
                )
        if not (needed & (values > 0)).any():
            raise PanelError(f"{source} is 0 in every treated cell. Give some a positive weight.")
        # In a trend by weight, a control without a weight must not pass for a light one.
        unknown = missing.all(axis=1) & (self.start > self.columns[-1])
        largest = np.fmax.reduce(values, axis=1, initial=0.0)
        if (missing | (values == largest[:, None])).all():
            return np.where(unknown, np.nan, largest)
        if not missing.any():
            return values
        # No average meets these cells.
        mean = np.nansum(values, axis=1) / np.maximum(np.count_nonzero(~missing, axis=1), 1)
        return np.where(missing & ~unknown[:, None], mean[:, None], values)

    def _weights_by_unit(self, weights: Any) -> np.ndarray:
        series = pd.Series(weights).rename("weights")
        if not series.index.is_unique or not series.index.isin(self.grid.units).any():
            raise PanelError(
                "A Series or dict of weights needs one entry a unit, under the unit's label. "
                "For a weight a row, pass the name of its column."
            )
        if isinstance(series.index, pd.RangeIndex) and len(series) == len(self.grid.cell):
            raise PanelError("weights= has one entry a row. Pass the name of its column instead.")
        units = self.units
        values = numbers(series.reindex(units), "weights", lambda row: f"unit {show(units[row])}")
        return np.broadcast_to(values[:, None], self.outcome.shape)


def column_names(names: Any) -> tuple[Hashable, ...]:
    """Take no name, one name or several."""
    if names is None:
        return ()
    return tuple(names) if pd.api.types.is_list_like(names) else (names,)


def read_panel(data: Any, layout: Layout) -> Panel:
    """Check a long table and lay it out as arrays, warning of whatever is left out."""
    roles = layout.roles()
    table = Table(data, roles)
    _check_roles(roles)
    grid = build_grid(
        table.column("unit", layout.unit),
        table.column("time", layout.time),
        layout.time_format,
        n_grids=1 + len(layout.covariates) + (layout.weights is not None),
        absent=layout.absent,
    )
    if layout.anticipation >= len(grid.periods):
        raise PanelError(
            f"anticipation={layout.anticipation} leaves no untreated period: column "
            f"{layout.time!r} has {count(len(grid.periods), 'period')}. Pass a smaller number."
        )

    outcome = _numeric_grid(table, grid, "outcome", layout.outcome)
    covariates = [_numeric_grid(table, grid, "covariate", name) for name in layout.covariates]
    notes = describe_absent(grid, outcome, layout.outcome, layout.absent)
    if layout.absent == "zero":
        outcome[~grid.present] = 0.0
        covariates = [
            extend_to_absent(values, grid, f"The covariate column {name!r}")
            for name, values in zip(layout.covariates, covariates, strict=True)
        ]
    usable = has_outcome = ~np.isnan(outcome)
    for values in covariates:
        usable = usable & ~np.isnan(values)

    if layout.treatment is not None:
        column = table.column("treatment", layout.treatment)
        adopted = from_treatment(
            column, grid, has_outcome, layout.reversals, layout.anticipation, layout.absent
        )
    else:
        dates = read_entries(layout.adoption, "adoption", table, grid)
        adopted = from_adoption(dates, layout.never, layout.anticipation)
    start = adopted.position - layout.anticipation
    rows, columns, dropped = repair(grid, start, has_outcome, usable, layout.anticipation)

    outcome = crop(outcome, rows, columns)
    covariates = [crop(values, rows, columns) for values in covariates]
    notes = [*dropped.notes, *notes, *adopted.notes]
    panel = Panel(
        layout,
        table,
        grid,
        usable,
        adopted,
        rows,
        columns,
        outcome,
        covariates,
        dropped,
        tuple(notes),
    )
    return replace(panel, weights=panel.read_weights(layout.weights))


def _check_roles(roles: list[tuple[str, Hashable]]) -> None:
    seen: dict[Hashable, str] = {}
    for role, name in roles:
        if name in seen and role != "weights":
            raise PanelError(
                f"Column {name!r} is given twice, in {seen[name]}= and in {role}=. "
                "Give each column one role."
            )
        seen[name] = role


def _numeric_grid(table: Table, grid: Grid, role: str, name: Hashable) -> np.ndarray:
    values = numbers(table.column(role, name), role, grid.name_row)
    if np.isnan(values).all():
        raise PanelError(f"The {role} column {name!r} is missing in every row. Check the table.")
    return grid.spread(values, np.nan)
