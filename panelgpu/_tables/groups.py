"""Codes for the groups that a column puts units or cells in: clusters, and rows of `att`."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._tables.absent import extend_to_absent
from panelgpu._tables.kept import Kept
from panelgpu._tables.labels import levels, show
from panelgpu._tables.scratch import blocks, crop, first_cell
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
    column, grid = panel.column("by", name)
    codes, labels = levels((column := column.labelled()).values)
    parts = column.by_row(codes)
    codes, present = grid.spread(parts, -1, np.int32), grid.present
    if (differ := grid.differing(parts, codes, -1)) is not None:
        raise PanelError(
            f"Column {name!r} (by=) differs between the rows of "
            f"{grid.name_cell(*first_cell(differ))}, which are one cell. Make it a part of the "
            "unit's name, or fit each group on its own."
        )
    if panel.layout.absent == "zero":
        codes, present = extend_to_absent(codes, grid, f"Column {name!r}"), grid.full(True, bool)
    codes, present = (crop(cells, panel.rows, panel.columns) for cells in (codes, present))
    of_unit = codes.max(axis=1)
    if not any(
        (there & (x != y[:, None])).any() for there, x, y in blocks(present, codes, of_unit)
    ):
        codes = of_unit
    if codes.max() < 0:
        raise PanelError(f"Column {name!r} (by=) is missing in every row of the fit.")
    return _renumber(codes, labels)


def _renumber(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Drop the labels that no code uses. Code -1 stays."""
    used = np.bincount(codes.ravel() + 1, minlength=len(labels) + 1)[1:] > 0
    return np.append(np.cumsum(used) - 1, -1)[codes], labels[used]
