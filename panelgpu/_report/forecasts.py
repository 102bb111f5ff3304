"""What the forecasts rest on, and how the model fits before adoption, as labelled tables."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._options import check_choice
from panelgpu._report.frames import free_name, in_chunks, keyed_frame
from panelgpu._report.request import find_label
from panelgpu._report.table import TableReport
from panelgpu._tables.labels import show, show_some


def control_weights(result: TableReport, unit: Any = None) -> pd.Series:
    """How much each control counts in the mean counterfactual.

    Parameters
    ----------
    unit : label, optional
        One treated unit; by default all of them, as the ATT weighs them.

    Returns
    -------
    Series
        By unit: the never treated, and those that adopt later. Weights may be negative. They
        add up to 1, except for the factor method without fixed effects.
    """
    panel, (row, cells) = result._panel, _target(result, unit)
    controls = panel.adoption > cells.any(axis=0).argmax()
    weights = result.fit.control_weights(row, result._att_weights)[controls]
    return pd.Series(weights, panel.units[controls].rename(panel.layout.unit), name="weight")


def period_weights(result: TableReport, unit: Any = None) -> pd.Series:
    """How much each of the treated units' own pre-periods counts in the mean counterfactual.

    Parameters
    ----------
    unit : label, optional
        As in `control_weights`.

    Returns
    -------
    Series
        By period, up to the last adoption. With fixed effects they add up to 1.
    """
    panel, (row, cells) = result._panel, _target(result, unit)
    before = slice(panel.adoption[cells.any(axis=1)].max())
    weights = result.fit.period_weights(row, result._att_weights)[before]
    return pd.Series(weights, panel.periods[before].rename(panel.layout.time), name="weight")


def _target(result: TableReport, unit: Any) -> tuple[int | None, np.ndarray]:
    """The row of a treated unit, or None for all, and the cells of their average."""
    units, counted = result._panel.units, result._panel.counted(result._att_weights)
    if unit is None:
        return None, counted
    if (row := find_label(unit, units)) < 0 or not counted[row].any():
        raise PanelError(
            f"Unit {show(unit)!r} has no treated cell in the ATT. Those that have are "
            f"{show_some(units[counted.any(axis=1)])}."
        )
    return row, counted & (np.arange(len(counted)) == row)[:, None]


def pre_fit(result: TableReport, by: Literal["unit"] | None = None) -> pd.DataFrame:
    """Show how the model fits before adoption, in sample; `pretrend` tests it out of sample.

    The blend only forecasts, so under it this is the fit of its factor model.

    Parameters
    ----------
    by : {None, "unit"}

    Returns
    -------
    DataFrame
        A row for each pre-period of each treated unit: the unit and time columns, event,
        observed, fitted and residual. By "unit", a row for each unit, controls included: the
        unit column, treated, n_periods (observed and untreated) and rmse.
    """
    check_choice("by", by, (None, "unit"))
    return _pre_cells(result) if by is None else _pre_errors(result)


def _pre_cells(result: TableReport) -> pd.DataFrame:
    panel, rows = result._panel, result._panel.treated_rows
    before = ~panel.treated
    fitted = np.concatenate([result.fit.fitted(rows=x)[before[x]] for x in in_chunks(panel)])
    local, column = np.nonzero(before[rows])
    observed = panel.outcome[rows[local], column]
    values = {"observed": observed, "fitted": fitted, "residual": observed - fitted}
    return keyed_frame(panel, rows[local], column, values)


def _pre_errors(result: TableReport) -> pd.DataFrame:
    panel = result._panel
    before = panel.observed & ~panel.treated
    n_periods, squares = before.sum(axis=1), np.empty(len(before))
    for rows in in_chunks(panel, np.arange(len(before))):
        residuals = panel.outcome[rows] - result.fit.fitted(rows=rows)
        squares[rows] = np.sum(residuals**2, axis=1, where=before[rows])
    values: dict[Hashable, Any] = {
        "treated": panel.adoption < len(panel.columns),
        "n_periods": n_periods,
        "rmse": np.sqrt(squares / n_periods),
    }
    return pd.DataFrame({free_name(panel.layout.unit, "unit_", {*values}): panel.units, **values})
