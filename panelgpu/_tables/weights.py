"""Weights for averages, from a column or from a dict or Series by unit."""

from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._tables.absent import extend_to_absent
from panelgpu._tables.columns import numbers
from panelgpu._tables.kept import Kept
from panelgpu._tables.labels import count, show
from panelgpu._tables.layout import is_by_unit
from panelgpu._tables.repairs import crop


def read_weights(panel: Kept, weights: Any) -> np.ndarray | None:
    """See `Panel.read_weights`."""
    if weights is None:
        return None
    if is_by_unit(weights):
        source, values = "weights=", _weights_by_unit(panel, weights)
    else:
        column = panel.table.column("weights", weights)
        source = f"The weights column {weights!r}"
        values = panel.grid.spread(numbers(column, "weights", panel.grid.name_row), np.nan)
        if panel.layout.absent == "zero":
            values = extend_to_absent(values, panel.grid, source)
        values = crop(values, panel.rows, panel.columns)
    needed = panel.treated & panel.observed
    missing = np.isnan(values)
    for wrong, problem in ((values < 0, "negative"), (needed & missing, "missing")):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise PanelError(
                f"{source} is {problem} for "
                f"{panel.grid.name_cell(panel.rows[row], panel.columns[column])} "
                f"({count(int(wrong.sum()), 'such cell')} in all). Give every treated cell "
                "a weight of 0 or more."
            )
    if not (needed & (values > 0)).any():
        raise PanelError(f"{source} is 0 in every treated cell. Give some a positive weight.")
    # In a trend by weight, a control without a weight must not pass for a light one.
    unknown = missing.all(axis=1) & (panel.start > panel.columns[-1])
    largest = np.fmax.reduce(values, axis=1, initial=0.0)
    if (missing | (values == largest[:, None])).all():
        return np.where(unknown, np.nan, largest)
    if not missing.any():
        return values
    # No average meets these cells.
    mean = np.nansum(values, axis=1) / np.maximum(np.count_nonzero(~missing, axis=1), 1)
    return np.where(missing & ~unknown[:, None], mean[:, None], values)


def _weights_by_unit(panel: Kept, weights: Any) -> np.ndarray:
    series = pd.Series(weights).rename("weights")
    if not series.index.is_unique or not series.index.isin(panel.grid.units).any():
        raise PanelError(
            "A Series or dict of weights needs one entry a unit, under the unit's label. "
            "For a weight a row, pass the name of its column."
        )
    if isinstance(series.index, pd.RangeIndex) and len(series) == len(panel.grid.cell):
        raise PanelError("weights= has one entry a row. Pass the name of its column instead.")
    units = panel.units
    values = numbers(series.reindex(units), "weights", lambda row: f"unit {show(units[row])}")
    return np.broadcast_to(values[:, None], (len(units), len(panel.columns)))
