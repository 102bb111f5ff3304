"""Codes for the groups that a column puts units or cells in: clusters, and rows of `att`."""

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._tables.absent import extend_to_absent
from panelgpu._tables.fields import Field, read_by_unit
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import levels, show
from panelgpu._tables.scratch import any_cell, crop


def read_clusters(grid: Grid, rows: np.ndarray) -> np.ndarray | None:
    """Number the clusters of the grid's ``rows`` from 0, in the order of their labels."""
    if grid.layout.cluster is None:
        return None
    field = read_by_unit(grid, "cluster", grid.layout.cluster, skip_unknown=True)
    numbers, labels = field.as_levels()
    remedy = "A cluster is a set of whole units: give each unit one."
    codes, labels = _renumber(field.per_unit(numbers, remedy, rows).astype(int), labels)
    if len(labels) < 2:
        raise PanelError(
            f"{field.source} puts every unit in one cluster ({show(labels[0])}), which leaves "
            "nothing to measure the error by. Use smaller clusters, or leave cluster= out."
        )
    return codes


def read_groups(field: Field, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """See `Panel.read_groups`."""
    (codes, labels), grid = levels(field.values), field.grid
    codes, differ = grid.spread(field.by_row(codes), -1, np.int32)
    if differ is not None:
        raise PanelError(
            f"{field.source} (by=) differs between the rows of {grid.name_first(differ)}, which "
            "are one cell. Make it a part of the unit's name, or fit each group on its own."
        )
    present = grid.full(True, bool) if grid.layout.absent == "zero" else grid.present
    codes, present = (crop(x, rows, columns) for x in (extend_to_absent(codes, field), present))
    of_unit = codes.max(axis=1)
    if not any_cell(lambda there, x, y: there & (x != y[:, None]), present, codes, of_unit):
        codes = of_unit
    if codes.max() < 0:
        raise PanelError(f"{field.source} (by=) is missing in every row of the fit.")
    return _renumber(codes, labels)


def _renumber(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Drop the labels that no code uses. Code -1 stays."""
    used = np.bincount(codes.ravel() + 1, minlength=len(labels) + 1)[1:] > 0
    return np.append(np.cumsum(used) - 1, -1)[codes], labels[used]
