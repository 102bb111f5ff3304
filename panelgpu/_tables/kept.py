"""The units and periods that stay in the fit, and which of their cells are treated."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.coded import Column
from panelgpu._tables.adoption import Adoption
from panelgpu._tables.columns import Table
from panelgpu._tables.design import read_outcome
from panelgpu._tables.grid import Grid
from panelgpu._tables.layout import Layout
from panelgpu._tables.scratch import blocks, by_rows, crop


@dataclass(frozen=True)
class Kept:
    """The kept part of the grid, and where it lies in the whole."""

    layout: Layout
    table: Table
    grid: Grid
    usable: np.ndarray  # over the whole grid: the outcome and all covariates are there
    adopted: Adoption  # over the whole grid
    rows: np.ndarray
    columns: np.ndarray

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

    def column(self, role: str, name: Hashable) -> tuple[Column, Grid]:
        """Any column as it was at the fit, and the grid that places its rows."""
        again = self.table.collect_with(role, name)
        if again is None:
            column = self.table.column(role, name)
            self.table.check_unchanged(role, name)
            return column, self.grid
        grid, outcome = read_outcome(again, self.layout)
        if not (
            grid.units.equals(self.grid.units)
            and grid.periods.equals(self.grid.periods)
            and all(
                # A query may add up in another order each time it runs.
                np.allclose(now, before, rtol=1e-6, atol=0, equal_nan=True)
                for now, before in blocks(outcome, read_outcome(self.table, self.layout)[1])
            )
        ):
            raise PanelError(
                f"The file or query gives other rows now than when it was fitted, so {name!r} "
                "cannot be read from it. Collect the table, and fit again."
            )
        return again.column(role, name), grid
