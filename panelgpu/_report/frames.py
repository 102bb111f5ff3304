"""A fit's averages and cells as tidy data frames."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError

if TYPE_CHECKING:
    from panelgpu._fit import Fit
    from panelgpu._tables.panel import Panel

_GROUPS = ("event", "period", "cohort", "unit")
_FIELDS = ("estimate", "std_error", "lower", "upper", "p_value", "n_cells")
_CELL_FIELDS = ("observed", "counterfactual", "effect", "std_error", "lower", "upper", "p_value")
# 16 MB an array: large enough to hide the cost of a call, small beside a large panel.
_CHUNK_CELLS = 2**21


def treated_chunks(panel: Panel) -> Iterator[np.ndarray]:
    """Yield the treated rows a few at a time, so that no N x T output is held whole."""
    rows = panel.treated_rows
    step = max(1, _CHUNK_CELLS // len(panel.columns))
    for first in range(0, len(rows), step):
        yield rows[first : first + step]


def average_frame(average: Any, by: str | None = None, labels: Any = None) -> pd.DataFrame:
    columns = {} if by is None else {by: labels}
    return pd.DataFrame(columns | {f: np.atleast_1d(getattr(average, f)) for f in _FIELDS})


def att_frame(
    fit: Fit, panel: Panel, by: str | None, weights: np.ndarray | None, alpha: float, total: bool
) -> pd.DataFrame:
    if by is not None and (not isinstance(by, str) or by not in _GROUPS):
        raise PanelError(f"by= is None or one of {', '.join(map(repr, _GROUPS))}, not {by!r}.")
    if by == "cohort":
        return _by_cohort(fit, panel, weights, alpha, total)
    average = fit.att(by=by, weights=weights, alpha=alpha, total=total)
    if by is None:
        return average_frame(average)
    if by == "event":
        return average_frame(average, by, average.labels - panel.layout.anticipation)
    labels = panel.periods if by == "period" else panel.units
    return average_frame(average, by, labels.take(average.labels))


def _by_cohort(
    fit: Fit, panel: Panel, weights: np.ndarray | None, alpha: float, total: bool
) -> pd.DataFrame:
    # Cohorts that adopt in a dropped period share their first column with the next one, and the
    # fit groups by that column. Each round takes one cohort from every such group.
    cohort, adoption = panel.cohort, panel.adoption
    waiting = np.unique(cohort[panel.treated_rows])
    columns = np.searchsorted(panel.columns, waiting - panel.layout.anticipation)
    shared = len(np.unique(columns)) < len(columns)
    frames = []
    while waiting.size:
        firsts, taken = np.unique(columns, return_index=True)
        part = weights
        if shared:
            part = _only(
                np.isin(cohort, waiting[taken]) | (adoption == len(panel.columns)), weights
            )
        if part is None or not shared or _has_weight(panel, adoption, part):
            average = fit.att(by="cohort", weights=part, alpha=alpha, total=total)
            positions = waiting[taken][np.searchsorted(firsts, average.labels)]
            frames.append(average_frame(average, "cohort", positions))
        waiting, columns = np.delete(waiting, taken), np.delete(columns, taken)
    frame = pd.concat(frames).sort_values("cohort", ignore_index=True)
    return frame.assign(cohort=panel.cohort_labels(frame["cohort"].to_numpy()))


def _only(units: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return units.astype(float) if weights is None else (weights.T * units).T


def _has_weight(panel: Panel, adoption: np.ndarray, weights: np.ndarray) -> bool:
    counted = panel.usable[np.ix_(panel.rows, panel.columns)]
    counted &= np.arange(len(panel.columns)) >= adoption[:, None]
    return bool((counted & (weights.reshape(len(adoption), -1) > 0)).any())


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

    ours: dict[Hashable, Any] = {"event": panel.columns[column] - panel.cohort[row]}
    ours.update(values.items(), significant=values["p_value"] <= threshold)
    unit = _free_name(panel.layout.unit, "unit_", {*ours, panel.layout.time})
    time = _free_name(panel.layout.time, "period_", {*ours, unit})
    keys = {unit: panel.units.take(row), time: panel.periods.take(column)}
    return pd.DataFrame(keys | ours, copy=False)


def _free_name(name: Hashable, prefix: str, taken: set[Hashable]) -> Hashable:
    """The user's column gives way, so that "effect" is the effect in every table."""
    while name in taken:
        name = f"{prefix}{name}"
    return name


def significant_frame(fit: Fit, panel: Panel, alpha: float) -> pd.DataFrame:
    found = fit.significant(alpha)
    counts = {name: getattr(found, name) for name in ("n_cells", "n_positive", "n_negative")}
    return pd.DataFrame({"period": panel.periods.take(found.periods), **counts})
