"""Line plots: the event study, outcomes against counterfactuals, and the choice of rank."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._report.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    axes,
    describe,
    legend,
    period_ticks,
    short,
    whole_ticks,
)
from panelgpu._report.frames import treated_chunks
from panelgpu._report.summary import level
from panelgpu._tables.labels import count, show, show_some

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from panelgpu._fit import Fit
    from panelgpu._tables.panel import Panel

# With more points than this, markers and error bars run into each other.
_MOST_MARKERS = 60
_EVENT_AXIS = "Periods since adoption"


def event_study(result: Any, panel: Panel, alpha: float, ax: Axes | None) -> Axes:
    series = [(result.att("event", alpha=alpha), BLUE, "Effect")]
    with suppress(PanelError):
        series.insert(0, (result.pretrend(alpha=alpha).effects, ORANGE, "Placebo, held out"))
    ax = axes(ax)
    crowded = sum(len(frame) for frame, _, _ in series) > _MOST_MARKERS
    for frame, colour, label in series:
        event, estimate = frame["event"], frame["estimate"]
        if crowded and len(frame) > 1:
            ax.fill_between(event, frame["lower"], frame["upper"], color=colour, alpha=0.2, lw=0)
            ax.plot(event, estimate, color=colour, label=label)
        else:
            ax.vlines(event, frame["lower"], frame["upper"], color=colour)
            ax.plot(event, estimate, "o", color=colour, markersize=4, label=label)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    _mark_adoption(ax, 0, panel.layout.anticipation)
    title = f"Event study, with {level(alpha)} intervals"
    if len(series) == 1:
        title += " (no pre-trend check possible)"
    describe(ax, title, _EVENT_AXIS, f"Effect on {short(panel.layout.outcome, 40)}")
    whole_ticks(ax)
    legend(ax)
    return ax


def unit_path(fit: Fit, panel: Panel, unit: Any, alpha: float, ax: Axes | None) -> Axes:
    rows = np.array([_find_unit(panel, unit)])
    # Dropped periods stay on the axis, as breaks in the lines.
    paths = np.full((4, len(panel.grid.periods)), np.nan)
    paths[:, panel.columns] = np.concatenate(
        [panel.outcome[rows], fit.fitted(rows=rows), *fit.conf_int(alpha, rows=rows)]
    )
    ax = axes(ax)
    title = _unit_title(panel, rows[0])
    if panel.start[rows[0]] <= panel.columns[-1]:
        _mark_adoption(ax, panel.cohort[rows[0]], panel.layout.anticipation)
    else:
        title += " (a control)"
    _draw_paths(ax, np.arange(paths.shape[1]), paths, alpha)
    describe(ax, title, short(panel.layout.time, 40), short(panel.layout.outcome, 40))
    period_ticks(ax, panel.grid.periods)
    legend(ax)
    return ax


def average_path(fit: Fit, panel: Panel, alpha: float, ax: Axes | None) -> Axes:
    treated = panel.treated_rows
    cohorts = np.unique(panel.cohort[treated])
    events, observed, fitted = _means_by_event(fit, panel)
    # The gap between the lines is the effect, so the effect's interval gives the band.
    effect = fit.att(by="event", weights=panel.weights, alpha=alpha)
    at = effect.labels - panel.layout.anticipation - events[0]
    low, high = np.full((2, len(events)), np.nan)
    low[at], high[at] = observed[at] - effect.upper, observed[at] - effect.lower

    ax = axes(ax)
    origin = cohorts[0] if len(cohorts) == 1 else 0
    _mark_adoption(ax, origin, panel.layout.anticipation)
    _draw_paths(ax, events + origin, np.stack([observed, fitted, low, high]), alpha)
    mean = "Average" if panel.weights is None else "Weighted average"
    title = f"{mean} of {count(len(treated), 'treated unit')}"
    if len(treated) == 1:
        title = _unit_title(panel, treated[0])
    if len(cohorts) == 1:
        describe(ax, title, short(panel.layout.time, 40), short(panel.layout.outcome, 40))
        period_ticks(ax, panel.grid.periods)
    else:
        x = f"{_EVENT_AXIS} (each point averages the units observed then)"
        describe(ax, title, x, short(panel.layout.outcome, 40))
        whole_ticks(ax)
    legend(ax)
    return ax


def rank_errors(errors: dict[int, float], chosen: int, ax: Axes | None) -> Axes:
    ax = axes(ax)
    ranks = sorted(errors)
    values = np.array([errors[rank] for rank in ranks])
    ax.plot(ranks, values, "o-", color=BLUE, markersize=4)
    ring: dict[str, Any] = {"markersize": 12, "markerfacecolor": "none", "markeredgewidth": 2}
    ax.plot([chosen], [errors[chosen]], "o", color=ORANGE, **ring)
    finite = values[np.isfinite(values)]
    if finite.size and 0 < 20 * finite.min() < finite.max():
        ax.set_yscale("log")
    describe(ax, f"Rank {chosen} was chosen", "Rank", "Mean squared forecast error on controls")
    whole_ticks(ax)
    return ax


def _unit_title(panel: Panel, row: int) -> str:
    return f"{short(panel.layout.unit)}: {short(panel.units[row], 40)}"


def _find_unit(panel: Panel, unit: Any) -> int:
    for labels in (panel.units, panel.grid.units):
        # Compare as text second, so that "1001" finds the unit 1001.
        found = np.flatnonzero(labels.isin(pd.Index([unit], tupleize_cols=False)))
        if not found.size:
            found = np.flatnonzero([show(label) == show(unit) for label in labels.tolist()])
        if found.size and len(labels) == len(panel.rows):
            return int(found[0])
        if found.size:
            raise PanelError(f"Unit {show(unit)} was left out of the fit; see result.dropped.")
    raise PanelError(
        f"Column {panel.layout.unit!r} has no unit {unit!r}. "
        f"The treated units are {show_some(panel.units[panel.treated_rows])}."
    )


def _means_by_event(fit: Fit, panel: Panel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Event times, and the treated units' mean outcome and mean fit at each."""
    cohort = panel.cohort
    adopters = cohort[panel.treated_rows]
    events = np.arange(panel.columns[0] - adopters.max(), panel.columns[-1] - adopters.min() + 1)
    sums = np.zeros((3, len(events)))
    for rows in treated_chunks(panel):
        observed, fitted = panel.outcome[rows], fit.fitted(rows=rows)
        known = panel.usable[np.ix_(panel.rows[rows], panel.columns)] & ~np.isnan(fitted)
        at = (panel.columns - cohort[rows, None] - events[0])[known]
        weights = 1.0 if panel.weights is None else panel.weights[rows].reshape(len(rows), -1)
        for total, values in zip(sums, (np.ones(known.shape), observed, fitted), strict=True):
            total += np.bincount(at, (weights * values)[known], len(events))
    observed, fitted = sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)
    return events, observed, fitted


def _draw_paths(ax: Axes, x: np.ndarray, paths: np.ndarray, alpha: float) -> None:
    observed, fitted, low, high = paths
    marker = "." if len(x) <= _MOST_MARKERS else None
    ax.plot(x, observed, color=INK, marker=marker, label="Observed")
    ax.plot(x, fitted, "--", color=BLUE, marker=marker, label="Without treatment")
    banded = ~np.isnan(low)
    if banded.any():
        label = f"{level(alpha)} interval"
        ax.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0, label=label)
        # A band over one period has no width.
        padded = np.pad(banded, 1)
        alone = banded & ~padded[:-2] & ~padded[2:]
        ax.vlines(x[alone], low[alone], high[alone], color=BLUE, alpha=0.2, linewidth=8)


def _mark_adoption(ax: Axes, at: int, anticipation: int) -> None:
    ax.axvline(at - 0.5, color=GREY, linewidth=0.8, linestyle=":")
    if anticipation:
        span = at - anticipation - 0.5, at - 0.5
        ax.axvspan(*span, color=GREY, alpha=0.15, linewidth=0, label="Anticipation")
