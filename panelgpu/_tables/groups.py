"""Codes for the groups that a column puts units or cells in: clusters, and rows of `att`."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._tables.absent import extend_to_absent
from panelgpu._tables.design import read_outcome
from panelgpu._tables.grid import Grid
from panelgpu._tables.kept import Kept
from panelgpu._tables.labels import levels, show
from panelgpu._tables.repairs import crop
from panelgpu._tables.units import Entries


def read_clusters(entries: Entries, rows: np.ndarray) -> np.ndarray:
    """Number the clusters of the grid's ``rows`` from 0, in the order of their labels."""
    codes, labels = levels(entries.values)
    remedy = "A cluster is a set of whole units: give each unit one."
    codes, labels = _renumber(entries.of_units(codes, rows, remedy), labels)
    if len(labels) < 2:
        raise PanelError(
            f"{entries.source} puts every unit in one cluster ({show(labels[0])}), which leaves "
            "nothing to measure the error by. Use smaller clusters, or leave cluster= out."
        )
    return codes


def read_groups(panel: Kept, name: Hashable) -> tuple[np.ndarray, pd.Index]:
    """See `Panel.read_groups`."""
    if name == panel.layout.unit:
        return np.arange(len(panel.rows)), panel.units
    if name == panel.layout.time:
        return np.tile(np.arange(len(panel.columns)), (len(panel.rows), 1)), panel.periods
    column, grid = _as_fitted(panel, name)
    codes, labels = levels(column)
    codes, present = grid.spread(codes, -1), grid.present
    if panel.layout.absent == "zero":
        codes, present = extend_to_absent(codes, grid, f"Column {name!r}"), np.ones_like(present)
    codes, present = (crop(cells, panel.rows, panel.columns) for cells in (codes, present))
    of_unit = codes.max(axis=1)
    if not (present & (codes != of_unit[:, None])).any():
        codes = of_unit
    if codes.max() < 0:
        raise PanelError(f"Column {name!r} (by=) is missing in every row of the fit.")
    return _renumber(codes, labels)


def _as_fitted(panel: Kept, name: Hashable) -> tuple[pd.Series, Grid]:
    """A column as it was at the fit, and the grid that places its rows."""
    table, layout = panel.table, panel.layout
    keys = [("unit", layout.unit), ("time", layout.time), ("outcome", layout.outcome)]
    again = table.collect_with("by", name, keys)
    if again is None:
        table.check_unchanged("by", name)
        return table.column("by", name), panel.grid
    grid, outcome = read_outcome(again, layout)
    before = read_outcome(table, layout)[1]
    if not (
        grid.units.equals(panel.grid.units)
        and grid.periods.equals(panel.grid.periods)
        # A query may add up in another order each time it runs.
        and np.allclose(outcome, before, rtol=1e-6, atol=0, equal_nan=True)
    ):
        raise PanelError(
            f"The lazy table gives other rows now than when it was fitted, so {name!r} cannot be "
            "read from it. Collect the table, and fit again."
        )
    return again.column("by", name), grid


def _renumber(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Drop the labels that no code uses. Code -1 stays."""
    used = np.bincount(codes.ravel() + 1, minlength=len(labels) + 1)[1:] > 0
    return np.append(np.cumsum(used) - 1, -1)[codes], labels[used]
