"""What the forecasts rest on, and how the model fits before adoption, as labelled tables."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._options import check_choice
from panelgpu._report.frames import free_name, in_chunks, keyed_frame
from panelgpu._tables.labels import show, show_some
from panelgpu._tables.units import find_labels

if TYPE_CHECKING:
    from panelgpu._fit import Fit
    from panelgpu._tables.panel import Panel


def _target(panel: Panel, unit: Any) -> tuple[int | None, np.ndarray]:
    """The row of a treated unit, or None for all, and the cells of their average."""
    counted = panel.counted(panel.att_weights)
    if unit is None:
        return None, counted
    row = int(find_labels(pd.Index([unit], dtype=object, tupleize_cols=False), panel.units)[0])
    if row < 0 or not counted[row].any():
        raise PanelError(
            f"Unit {show(unit)!r} has no treated cell in the ATT. Those that have are "
            f"{show_some(panel.units[counted.any(axis=1)])}."
        )
    return row, counted & (np.arange(len(counted)) == row)[:, None]


def control_weights(fit: Fit, panel: Panel, unit: Any) -> pd.Series:
    row, cells = _target(panel, unit)
    controls = panel.adoption > cells.any(axis=0).argmax()
    weights = fit.control_weights(row, panel.att_weights)[controls]
    return pd.Series(weights, panel.units[controls].rename(panel.layout.unit), name="weight")


def period_weights(fit: Fit, panel: Panel, unit: Any) -> pd.Series:
    row, cells = _target(panel, unit)
    before = slice(panel.adoption[cells.any(axis=1)].max())
    weights = fit.period_weights(row, panel.att_weights)[before]
    return pd.Series(weights, panel.periods[before].rename(panel.layout.time), name="weight")


def pre_fit(fit: Fit, panel: Panel, by: str | None) -> pd.DataFrame:
    check_choice("by", by, (None, "unit"))
    return _pre_cells(fit, panel) if by is None else _pre_errors(fit, panel)


def _pre_cells(fit: Fit, panel: Panel) -> pd.DataFrame:
    before, parts = ~panel.treated, []
    for rows in in_chunks(panel, panel.treated_rows):
        local, columns = np.nonzero(before[rows])
        parts.append((rows[local], columns, fit.fitted(rows=rows)[local, columns]))
    row, column, fitted = map(np.concatenate, zip(*parts, strict=True))
    observed = panel.outcome[row, column]
    values = {"observed": observed, "fitted": fitted, "residual": observed - fitted}
    return keyed_frame(panel, row, column, values)


def _pre_errors(fit: Fit, panel: Panel) -> pd.DataFrame:
    before = panel.observed & ~panel.treated
    n_periods, squares = before.sum(axis=1), np.empty(len(before))
    for rows in in_chunks(panel, np.arange(len(before))):
        residuals = panel.outcome[rows] - fit.fitted(rows=rows)
        squares[rows] = np.sum(residuals**2, axis=1, where=before[rows])
    values: dict[Hashable, Any] = {
        "treated": panel.adoption < len(panel.columns),
        "n_periods": n_periods,
        "rmse": np.sqrt(squares / n_periods),
    }
    return pd.DataFrame({free_name(panel.layout.unit, "unit_", {*values}): panel.units, **values})
