"""Plots of averages with their intervals, and of the choice of rank."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from panelgpu._report.canvas import (
    BLUE,
    EVENT_AXIS,
    GREY,
    MOST_MARKERS,
    ORANGE,
    axes,
    band,
    describe,
    legend,
    mark_adoption,
    period_ticks,
    short,
    unit_counts,
    whole_ticks,
    zero_line,
)
from panelgpu._report.summary import level

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from panelgpu._fit import Fit
    from panelgpu._tables.panel import Panel

_ESTIMATORS = {
    "did": "DiD",
    "did_last_period": "DiD from the last period",
    "factor": "Factor method",
    "blend": "Blend",
    "blend_no_fixed_effects": "Blend, no fixed effects",
}


def event_study(
    effects: pd.DataFrame,
    placebo: pd.DataFrame | None,
    joint: pd.DataFrame | None,
    panel: Panel,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """``joint`` holds the effects again, with intervals that hold at once."""
    series = [(effects, BLUE, "Effect")]
    if placebo is not None:
        series.insert(0, (placebo, ORANGE, "Placebo, held out"))
    ax = axes(ax)
    crowded = sum(len(frame) for frame, _, _ in series) > MOST_MARKERS
    for frame, colour, label in series:
        event, estimate = frame["event"], frame["estimate"]
        if crowded and len(frame) > 1:
            ax.fill_between(event, frame["lower"], frame["upper"], color=colour, alpha=0.2, lw=0)
            ax.plot(event, estimate, color=colour, label=label)
        else:
            ax.vlines(event, frame["lower"], frame["upper"], color=colour)
            ax.plot(event, estimate, "o", color=colour, markersize=4, label=label)
    if joint is not None:
        event, low, high = (joint[name].to_numpy() for name in ("event", "lower", "upper"))
        band(ax, event, low, high, "Simultaneous band")
    zero_line(ax)
    mark_adoption(ax, 0, panel.layout.anticipation)
    title = f"Event study, with {level(alpha)} intervals"
    if placebo is None:
        title += " (no pre-trend check possible)"
    describe(ax, title, EVENT_AXIS, f"Effect on {short(panel.layout.outcome, 40)}")
    whole_ticks(ax)
    events, units = (np.concatenate([f[x] for f, _, _ in series]) for x in ("event", "n_cells"))
    unit_counts(ax, events, units)
    legend(ax)
    return ax


def cumulative_effect(
    sums: pd.DataFrame, total: bool, simultaneous: bool, panel: Panel, alpha: float, ax: Axes | None
) -> Axes:
    """``sums`` holds running sums by event or by period."""
    ax = axes(ax)
    by_event = "event" in sums
    x = sums["event"].to_numpy() if by_event else panel.grid.periods.get_indexer(sums["period"])
    first = 0 if by_event else x[0] - 1
    x = x - first
    # The sum starts from 0, which is known exactly.
    estimate, low, high = (np.append(0, sums[name]) for name in ("estimate", "lower", "upper"))
    steps = np.append(x[0] - 1, x)
    marker = "." if len(x) <= MOST_MARKERS else None
    ax.plot(steps, estimate, color=BLUE, marker=marker, label="Cumulative effect")
    band(
        ax,
        steps,
        low,
        high,
        f"{level(alpha)} {'simultaneous band' if simultaneous else 'interval'}",
    )
    zero_line(ax)
    title = "Cumulative effect" + (", over all treated units" if total else ", per treated unit")
    y = f"Sum of effects on {short(panel.layout.outcome, 40)}"
    describe(ax, title, EVENT_AXIS if by_event else short(panel.layout.time, 40), y)
    if by_event:
        whole_ticks(ax)
    else:
        period_ticks(ax, panel.grid.periods[first : first + x[-1] + 1])
    unit_counts(ax, x, np.diff(sums["n_cells"], prepend=0))
    legend(ax)
    return ax


def comparison(table: pd.DataFrame, fit: Fit, panel: Panel, alpha: float, ax: Axes | None) -> Axes:
    ax = axes(ax)
    own: str = fit.method
    if own == "blend" and not fit.fixed_effects:
        own = "blend_no_fixed_effects"
    beside: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    beside |= {"ha": "right", "va": "center", "fontsize": "small", "annotation_clip": False}
    lines = [(-0.75, "Forecast\nerror", "Pre-trend\np-value")]
    for y, row in enumerate(table.to_dict("records")):
        colour = ORANGE if row["estimator"] == own else BLUE
        ax.hlines(y, row["lower"], row["upper"], color=colour)
        ax.plot(row["estimate"], y, "o", color=colour)
        p = row["pretrend_p_value"]
        p_text = "n/a" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
        error = row["forecast_error"]
        lines.append((y, f"{error:,.0f}" if 100 <= error < 1e7 else f"{error:#.3g}", p_text))
    for height, *texts in lines:
        for offset, text in zip((55, 110), texts, strict=True):
            ax.annotate(str(text), (1, height), (offset, 0), **beside)
    names = [_ESTIMATORS[name] + "\n(this fit)" * (name == own) for name in table["estimator"]]
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -1.1)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    title = f"The ATT by estimator, with {level(alpha)} intervals"
    describe(ax, title, f"Effect on {short(panel.layout.outcome, 40)}", "")
    ax.locator_params(axis="x", nbins=6)
    return ax


def sensitivity_bounds(
    table: pd.DataFrame, breakdown: float, panel: Panel, alpha: float, ax: Axes | None
) -> Axes:
    ax, table = axes(ax), table.sort_values("m")
    ax.vlines(table["m"], table["lower"], table["upper"], color=BLUE, lw=3, label="Interval")
    if 0 < breakdown <= table["m"].max():
        ax.axvline(breakdown, color=ORANGE, ls="--", label=f"Breakdown value, {breakdown:.2g}")
    zero_line(ax)
    across = "m (1: the bias grows as fast as in the held-out periods)"
    title = f"Sensitivity to bias, with {level(alpha)} intervals"
    describe(ax, title, across, f"Effect on {short(panel.layout.outcome, 40)}")
    legend(ax)
    return ax


def rank_errors(errors: dict[int, float], fit: Fit, ax: Axes | None) -> Axes:
    ax = axes(ax)
    ranks = sorted(errors)
    values = np.array([errors[rank] for rank in ranks])
    ax.plot(ranks, values, "o-", color=BLUE, markersize=4)
    ring: dict[str, Any] = {"markersize": 12, "markerfacecolor": "none", "markeredgewidth": 2}
    ax.plot([fit.rank], [errors[fit.rank]], "o", color=ORANGE, **ring)
    finite = values[np.isfinite(values)]
    if finite.size and 0 < 20 * finite.min() < finite.max():
        ax.set_yscale("log")
    title = f"Rank {fit.rank} was chosen"
    if fit.method == "blend":
        title += " for the factor forecast, one of those blended"
    describe(ax, title, "Rank", "Mean squared forecast error on controls")
    whole_ticks(ax)
    return ax
