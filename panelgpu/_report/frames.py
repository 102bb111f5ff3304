"""A fit's averages and cells as tidy data frames."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from panelgpu._fit import Fit
    from panelgpu._tables.panel import Panel

FIELDS = ("estimate", "std_error", "lower", "upper", "p_value", "n_cells")
_CELL_FIELDS = ("observed", "counterfactual", "effect", "std_error", "lower", "upper", "p_value")
# 16 MB an array: large enough to hide the cost of a call, small beside a large panel.
_CHUNK_CELLS = 2**21


def in_chunks(panel: Panel, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the rows a few at a time, so that no N x T output is held whole."""
    step = max(1, _CHUNK_CELLS // len(panel.columns))
    for first in range(0, len(rows), step):
        yield rows[first : first + step]


def treated_chunks(panel: Panel) -> Iterator[np.ndarray]:
    return in_chunks(panel, panel.treated_rows)


def average_frame(average: Any, by: str | None = None, labels: Any = None) -> pd.DataFrame:
    columns = {} if by is None else {by: labels}
    return pd.DataFrame(columns | {f: np.atleast_1d(getattr(average, f)) for f in FIELDS})


def cells_frame(fit: Fit, panel: Panel, alpha: float) -> pd.DataFrame:
    threshold = fit.significant(alpha).threshold
    adoption, n_periods = panel.adoption, len(panel.columns)
    n_cells = int((n_periods - adoption).sum())
    row, column = np.empty(n_cells, np.intp), np.empty(n_cells, np.intp)
    values = {name: np.empty(n_cells) for name in _CELL_FIELDS}
    done = 0
    for rows in treated_chunks(panel):
        treated = np.arange(n_periods) >= adoption[rows, None]
        local, columns = np.nonzero(treated)
        part = slice(done, done + len(local))
        row[part], column[part], done = rows[local], columns, part.stop
        grids = (
            panel.outcome[rows],
            fit.counterfactual(rows=rows),
            fit.effect(rows=rows),
            fit.std_error(rows=rows),
            *fit.conf_int(alpha, of="effect", rows=rows),
            fit.p_value(rows=rows),
        )
        for name, grid in zip(_CELL_FIELDS, grids, strict=True):
            values[name][part] = grid[treated]

    return keyed_frame(
        panel, row, column, {**values, "significant": values["p_value"] <= threshold}
    )


def keyed_frame(
    panel: Panel, row: np.ndarray, column: np.ndarray, values: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Values of treated units' cells, after their unit, period and event time."""
    ours: dict[Hashable, Any] = {"event": panel.columns[column] - panel.cohort[row]}
    ours.update(values.items())
    unit = free_name(panel.layout.unit, "unit_", {*ours, panel.layout.time})
    time = free_name(panel.layout.time, "period_", {*ours, unit})
    keys = {unit: panel.units.take(row), time: panel.periods.take(column)}
    return pd.DataFrame(keys | ours, copy=False)


def free_name(name: Hashable, prefix: str, taken: set[Hashable]) -> Hashable:
    """The user's column gives way, so that "effect" is the effect in every table."""
    while name in taken:
        name = f"{prefix}{name}"
    return name


def significant_frame(fit: Fit, panel: Panel, alpha: float) -> pd.DataFrame:
    found = fit.significant(alpha)
    counts = {name: getattr(found, name) for name in ("n_cells", "n_positive", "n_negative")}
    return pd.DataFrame({"period": panel.periods.take(found.periods), **counts})
