"""The units and periods that stay in the fit, and which of their cells are treated."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelgpu._tables.adoption import Adoption
from panelgpu._tables.columns import Table
from panelgpu._tables.grid import Grid
from panelgpu._tables.layout import Layout
from panelgpu._tables.repairs import crop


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
        return self.columns >= self.start[:, None]

    @property
    def observed(self) -> np.ndarray:
        """N x T: the cells that have an outcome and all covariates."""
        return crop(self.usable, self.rows, self.columns)
