"""Weights for averages, from a column or from a dict or Series by unit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.coded import Column
from panelgpu._tables.absent import extend_to_absent
from panelgpu._tables.aggregate import check_survey_weights
from panelgpu._tables.columns import numbers
from panelgpu._tables.kept import Kept
from panelgpu._tables.labels import count, show
from panelgpu._tables.layout import is_by_unit
from panelgpu._tables.scratch import blocks, by_rows, crop, first_cell


def read_weights(panel: Kept, weights: Any) -> np.ndarray | None:
    """See `Panel.read_weights`."""
    if weights is None:
        return None
    if is_by_unit(weights):
        source, values = "weights=", _weights_by_unit(panel, weights)
    else:
        source = f"The weights column {weights!r}"
        values = crop(_weights_by_cell(panel, weights, source), panel.rows, panel.columns)
    needed = by_rows(np.logical_and, panel.treated, panel.observed)
    problems = {"negative": lambda w, _: w < 0, "missing": lambda w, cells: cells & np.isnan(w)}
    for problem, test in problems.items():
        if (wrong := by_rows(test, values, needed)).any():
            row, column = first_cell(wrong)
            raise PanelError(
                f"{source} is {problem} for "
                f"{panel.grid.name_cell(panel.rows[row], panel.columns[column])} "
                f"({count(np.count_nonzero(wrong), 'such cell')} in all). Give every treated cell "
                "a weight of 0 or more."
            )
    if not any((cells & (w > 0)).any() for w, cells in blocks(values, needed)):
        raise PanelError(f"{source} is 0 in every treated cell. Give some a positive weight.")
    # In a trend by weight, a control without a weight must not pass for a light one.
    largest, least = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    unknown = np.isnan(largest) & (panel.start > panel.columns[-1])
    if not (least < largest).any():
        return np.where(unknown, np.nan, np.nan_to_num(largest))
    return by_rows(_without_gaps, values, unknown)


def _without_gaps(values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Give the cells that no average meets their unit's mean weight."""
    missing = np.isnan(values)
    mean = np.nansum(values, axis=1) / np.maximum(np.count_nonzero(~missing, axis=1), 1)
    return np.where(missing & ~unknown[:, None], mean[:, None], values)


def _weights_by_cell(panel: Kept, name: Hashable, source: str) -> np.ndarray:
    column, grid = panel.column("weights", name)
    parts = numbers(column, "weights", grid.name_row)
    values = grid.spread(parts, np.nan)
    if grid.shares is not None and grid.differing(parts, values, np.nan) is not None:
        check_survey_weights(parts, grid, panel.layout, source)
        sums = grid.total(lambda share, w: (share > 0) * w, grid.shares, parts)
        values = by_rows(lambda x, there: np.where(there, x, np.nan), sums, grid.present)
    return extend_to_absent(values, grid, source) if panel.layout.absent == "zero" else values


def _weights_by_unit(panel: Kept, weights: Any) -> np.ndarray:
    series = pd.Series(weights).rename("weights")
    if not series.index.is_unique or not series.index.isin(panel.grid.units).any():
        raise PanelError(
            "A Series or dict of weights needs one entry a unit, under the unit's label. "
            "For a weight a row, pass the name of its column."
        )
    if isinstance(series.index, pd.RangeIndex) and len(series) == panel.grid.n_rows:
        raise PanelError("weights= has one entry a row. Pass the name of its column instead.")
    units = panel.units
    column = Column(series.reindex(units))
    (values,) = numbers(column, "weights", lambda row: f"unit {show(units[row])}")
    return np.broadcast_to(values[:, None], (len(units), len(panel.columns)))
