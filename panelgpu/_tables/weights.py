"""Weights for averages, from a column or from a dict or Series by unit."""

from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._tables.absent import extend_to_absent
from panelgpu._tables.aggregate import survey_shares, where_given
from panelgpu._tables.design import read_later
from panelgpu._tables.fields import Field
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count
from panelgpu._tables.layout import is_by_unit
from panelgpu._tables.scratch import any_cell, by_rows, crop, find_cells

_LARGEST = 1e140  # the variance of a total holds the square of the sum of the weights


def read_weights(
    grid: Grid,
    given: Any,
    rows: np.ndarray,
    columns: np.ndarray,
    needed: np.ndarray,
    never: np.ndarray,
) -> np.ndarray:
    """Weights of the kept units or cells. Those ``needed`` must have one, but not the ``never``."""
    if is_by_unit(given):
        field = _by_unit(grid, given, rows)
        values = np.broadcast_to(next(iter(field.as_numbers()))[:, None], needed.shape)
    else:
        field = read_later(grid, "weights", given)
        values = crop(_by_cell(field), rows, columns)
    problems = {"negative": lambda w, _: w < 0, "missing": lambda w, cells: cells & np.isnan(w)}
    for problem, test in problems.items():
        row, column, n_cells = find_cells(test, values, needed)
        if n_cells:
            raise PanelError(
                f"{field.source} is {problem} for {grid.name_cell(rows[row], columns[column])} "
                f"({count(n_cells, 'such cell')} in all). Give every treated cell a weight of 0 "
                "or more."
            )
    if not any_cell(lambda w, cells: cells & (w > 0), values, needed):
        raise PanelError(f"{field.source} is 0 in every treated cell. Give some a positive weight.")
    # In a trend by weight, a control without a weight must not pass for a light one.
    largest, least = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    unknown = np.isnan(largest) & never
    if not 1 / _LARGEST <= (top := np.nanmax(largest)) <= _LARGEST:
        warn(
            f"{field.source} reaches {top:.3g}, too far from 1 for a float to hold the variance "
            "of a total. Averages are right, but totals' errors are not: rescale the weights.",
            PanelWarning,
        )
    if not (least < largest).any():
        return np.where(unknown, np.nan, np.nan_to_num(largest))
    return by_rows(_without_gaps, values, unknown)


def _without_gaps(values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Give the cells that no average meets their unit's mean weight."""
    missing = np.isnan(values)
    mean = np.nansum(values, axis=1) / np.maximum(np.count_nonzero(~missing, axis=1), 1)
    return np.where(missing & ~unknown[:, None], mean[:, None], values)


def _by_cell(field: Field) -> np.ndarray:
    grid, parts = field.grid, field.as_numbers()
    values, differ = grid.spread(parts)
    if differ is not None:
        sums = grid.total(np.asarray, survey_shares(field, parts))
        values = by_rows(where_given, sums, grid.present)
    return extend_to_absent(values, field)


def _by_unit(grid: Grid, given: Any, rows: np.ndarray) -> Field:
    series = pd.Series(given)
    if not series.index.is_unique or not series.index.isin(grid.units).any():
        raise PanelError(
            "A Series or dict of weights needs one entry a unit, under the unit's label. "
            "For a weight a row, pass the name of its column."
        )
    if isinstance(series.index, pd.RangeIndex) and len(series) == len(grid.table):
        raise PanelError("weights= has one entry a row. Pass the name of its column instead.")
    cell = [rows * len(grid.periods)]
    return Field(series.reindex(grid.units[rows]), source="weights=", grid=grid, cell=cell)
