"""A unit's outcome, or the treated units' mean, against its counterfactual and less it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._fit import Fit
from panelgpu._report.canvas import BLUE, INK, ORANGE, Canvas, short
from panelgpu._report.frames import in_chunks, switched_off
from panelgpu._report.request import find_label
from panelgpu._report.table import TableReport
from panelgpu._report.text import level
from panelgpu._tables.labels import count, show, show_some
from panelgpu._tables.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Path:
    """An outcome and its fit at each x, with the interval of the gap between them."""

    title: str
    x: np.ndarray  # positions among the table's periods, or event times
    observed: np.ndarray
    fitted: np.ndarray
    low: np.ndarray
    high: np.ndarray
    adoption: int | None
    by_event: bool = False
    units: np.ndarray | None = None
    chained: bool = False  # levels were shifted to undo changes in the mix of units
    off: tuple[int, ...] = ()  # the x at which treatment is off again


def plot_counterfactual(
    result: TableReport, unit: Any = None, ax: Axes | None = None, *, alpha: float = 0.05
) -> Axes:
    """Draw a unit, or the treated average, against its counterfactual; return the axes."""
    path, canvas = _path(result, unit, alpha), Canvas(ax, result._panel)
    canvas.line(path.x, path.observed, "Observed", INK)
    canvas.line(path.x, path.fitted, "Without treatment", BLUE, "--")
    canvas.band(path.x, path.low, path.high, f"{level(alpha)} interval")
    return _finish(canvas, path, canvas.outcome + "\nat a fixed mix of units" * path.chained)


def plot_gap(
    result: TableReport, unit: Any = None, ax: Axes | None = None, *, alpha: float = 0.05
) -> Axes:
    """Draw observed less fitted in all periods, for a unit or on average; return the axes."""
    path, canvas = _path(result, unit, alpha), Canvas(ax, result._panel)
    canvas.line(path.x, path.observed - path.fitted, "Gap", INK)
    low, high = path.observed - path.high, path.observed - path.low
    canvas.band(path.x, low, high, f"{level(alpha)} interval")
    canvas.zero_line()
    return _finish(canvas, path, f"{canvas.outcome}\nobserved less fitted")


def _finish(canvas: Canvas, path: Path, y: str) -> Axes:
    if path.adoption is not None:
        canvas.mark_adoption(path.adoption)
    if path.off:
        spans, upright = [(x - 0.5, 1) for x in path.off], canvas.ax.get_xaxis_transform()
        style: dict[str, Any] = {"color": ORANGE, "alpha": 0.12, "linewidth": 0, "zorder": 0}
        canvas.ax.broken_barh(spans, (0, 1), transform=upright, label="Off again", **style)
    canvas.over_time(path.title, y, None if path.by_event else canvas.panel.grid.periods)
    if path.units is not None:
        canvas.unit_counts(path.x, path.units)
    return canvas.with_legend()


def _path(result: TableReport, unit: Any, alpha: float) -> Path:
    fit, panel = result.fit, result._panel
    if unit is None:
        return _average_path(fit, panel, result.att("event", alpha=alpha))
    rows = np.array([_find_unit(panel, unit)])
    # Dropped periods stay on the axis, as breaks in the lines.
    paths = np.full((4, len(panel.grid.periods)), np.nan)
    paths[:, panel.columns] = np.concatenate(
        [panel.outcome[rows], fit.fitted(rows=rows), *fit.conf_int(alpha, rows=rows)]
    )
    treated = panel.start[rows[0]] <= panel.columns[-1]
    title = _unit_title(panel, rows[0]) + ("" if treated else " (a control)")
    observed, fitted, low, high = paths
    adoption = panel.cohort[rows[0]] if treated else None
    off = tuple(panel.columns[switched_off(panel)[rows[0]]])
    return Path(title, np.arange(len(fitted)), observed, fitted, low, high, adoption, off=off)


def _average_path(fit: Fit, panel: Panel, effects: pd.DataFrame) -> Path:
    """The treated units' mean by event time, whose gaps are ``effects``."""
    treated = panel.treated_rows
    cohorts = np.unique(panel.cohort[treated])
    events, units, gap, plain, fitted = _means_by_event(fit, panel)
    observed = fitted + gap
    at = effects["event"].to_numpy() - events[0]
    low, high = np.full((2, len(events)), np.nan)
    low[at], high[at] = observed[at] - effects["upper"], observed[at] - effects["lower"]
    mean = "Average" if panel.weights is None else "Weighted average"
    title = f"{mean} of {count(len(treated), 'treated unit')}"
    if len(treated) == 1:
        title = _unit_title(panel, treated[0])
    title += ", while on" * bool(switched_off(panel).any())
    by_event = len(cohorts) > 1
    origin = 0 if by_event else cohorts[0]
    x, chained = events + origin, bool((np.abs(fitted - plain) > 0).any())
    return Path(title, x, observed, fitted, low, high, origin, by_event, units, chained)


def _means_by_event(fit: Fit, panel: Panel) -> tuple[np.ndarray, ...]:
    """Event times, and at each the treated units' number, mean gap, mean fit and chained fit.

    Units enter and leave a mean as event time runs. Each step of the chain is the mean change in
    the fit of the units that have one at both its ends, whether or not the ATT counts those cells.
    It meets those units' mean just before adoption.
    """
    cohort = panel.cohort
    adopters = cohort[panel.treated_rows]
    events = np.arange(panel.columns[0] - adopters.max(), panel.columns[-1] - adopters.min() + 1)
    units, gap = np.zeros((2, len(events)))
    # Of the cells: counted, with a fit, with one a step before too, and with one a step after.
    mass, sums = np.zeros((2, 4, len(events)))
    adjacent, counted = np.diff(panel.columns) == 1, panel.observed & ~switched_off(panel)
    for rows in in_chunks(panel):
        fitted = fit.fitted(rows=rows)
        weights = 1.0 if panel.weights is None else panel.weights[rows].reshape(len(rows), -1)
        known = ~np.isnan(fitted) & (weights > 0)
        seen, both = known & counted[rows], known[:, 1:] & known[:, :-1] & adjacent
        weights = np.broadcast_to(weights, known.shape)
        at = panel.columns - cohort[rows, None] - events[0]
        units += np.bincount(at[seen], minlength=len(events))
        gap += np.bincount(at[seen], (weights * (panel.outcome[rows] - fitted))[seen], len(events))
        kinds = seen, known, np.pad(both, ((0, 0), (1, 0))), np.pad(both, ((0, 0), (0, 1)))
        for kind, cells in enumerate(kinds):
            places, shares = at[cells], weights[cells]
            mass[kind] += np.bincount(places, shares, len(events))
            sums[kind] += np.bincount(places, shares * fitted[cells], len(events))
    mass[mass == 0] = np.nan
    plain, mean, arriving, leaving = sums / mass
    # Where no unit links two event times, the step is that of the means.
    shift = np.append(0, np.nancumsum((arriving - mean)[1:] - (leaving - mean)[:-1]))
    shift -= shift[max(0, -1 - panel.layout.anticipation - events[0])]
    return events, units, gap / mass[0], plain, np.where(units > 0, mean + shift, np.nan)


def _unit_title(panel: Panel, row: int) -> str:
    return f"{short(panel.layout.unit)}: {short(panel.units[row], 40)}"


def _find_unit(panel: Panel, unit: Any) -> int:
    if (row := find_label(unit, panel.units)) >= 0:
        return row
    if find_label(unit, panel.grid.units) >= 0:
        raise PanelError(f"Unit {show(unit)} was left out of the fit; see result.dropped.")
    raise PanelError(
        f"Column {panel.layout.unit!r} has no unit {unit!r}. "
        f"The treated units are {show_some(panel.units[panel.treated_rows])}."
    )
