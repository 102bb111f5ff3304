"""A fit's averages and cells as tidy data frames."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._fit import Fit
from panelgpu._options import check_alpha
from panelgpu._tables.panel import Panel

FIELDS = ("estimate", "std_error", "lower", "upper", "p_value", "n_cells")
_CELL_FIELDS = ("observed", "counterfactual", "effect", "std_error", "lower", "upper", "p_value")
# 16 MB an array: large enough to hide the cost of a call, small beside a large panel.
_CHUNK_CELLS = 2**21


def in_chunks(panel: Panel, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """Yield the rows, by default the treated, a few at a time, so no N x T output is held whole."""
    rows = panel.treated_rows if rows is None else rows
    step = max(1, _CHUNK_CELLS // len(panel.columns))
    for first in range(0, len(rows), step):
        yield rows[first : first + step]


def switched_off(panel: Panel) -> np.ndarray:
    """N x T: the cells after adoption that the ATT leaves out because treatment is off."""
    since = panel.since_exit
    return np.zeros(panel.outcome.shape, bool) if since is None else since >= 0


def average_frame(average: Any, labels: dict[Hashable, Any] | None = None) -> pd.DataFrame:
    return pd.DataFrame((labels or {}) | {f: np.atleast_1d(getattr(average, f)) for f in FIELDS})


def cell_frames(fit: Fit, panel: Panel, alpha: float) -> Iterator[pd.DataFrame]:
    """The table of `Result.cells`, a few units at a time."""
    check_alpha(alpha)
    on = panel.on
    if panel.since_exit is None:
        threshold = fit.significant(alpha).threshold
    else:
        parts = [fit.p_value(rows=rows)[on[rows]] for rows in in_chunks(panel)]
        threshold = _step_up(np.concatenate(parts), alpha)
    for rows in in_chunks(panel):
        treated = on[rows]
        grids = (
            panel.outcome[rows],
            fit.counterfactual(rows=rows),
            fit.effect(rows=rows),
            fit.std_error(rows=rows),
            *fit.conf_int(alpha, of="effect", rows=rows),
            fit.p_value(rows=rows),
        )
        values = {name: grid[treated] for name, grid in zip(_CELL_FIELDS, grids, strict=True)}
        values["significant"] = values["p_value"] <= threshold
        local, columns = np.nonzero(treated)
        yield keyed_frame(panel, rows[local], columns, values)


def _step_up(p_values: np.ndarray, alpha: float) -> float:
    """The Benjamini-Hochberg threshold of these cells alone; the fit's is over all treated ones."""
    ordered = np.sort(p_values[~np.isnan(p_values)])
    bounds = alpha * np.arange(1, len(ordered) + 1) / len(ordered)
    return float(bounds[ordered <= bounds].max(initial=0.0))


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
    names = "n_cells", "n_positive", "n_negative"
    if panel.since_exit is None:
        found = fit.significant(alpha)
        columns, counts = found.periods, {name: getattr(found, name) for name in names}
    else:
        cells = pd.concat(cell_frames(fit, panel, alpha))
        effect, is_found = cells["effect"].to_numpy(), cells["significant"].to_numpy()
        marks = np.column_stack(
            [~np.isnan(effect), is_found & (effect > 0), is_found & (effect < 0)]
        )
        sums = pd.DataFrame(marks, columns=names).groupby(np.nonzero(panel.on)[1]).sum()
        columns, counts = sums.index, {name: sums[name].to_numpy() for name in names}
    return pd.DataFrame({"period": panel.periods.take(columns), **counts})
