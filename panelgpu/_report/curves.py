"""Plots of averages with their intervals, and of the choice of rank."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from panelgpu._errors import PanelError
from panelgpu._options import check_choice
from panelgpu._report.canvas import BLUE, GREY, MOST_MARKERS, ORANGE, Canvas, axes, describe
from panelgpu._report.fonts import cover_scripts
from panelgpu._report.table import TableReport
from panelgpu._report.text import level, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATORS = {
    "did": "DiD",
    "did_last_period": "DiD from the last period",
    "factor": "Factor method",
    "blend": "Blend",
    "blend_no_fixed_effects": "Blend, no fixed effects",
}


def plot_event_study(
    result: TableReport,
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    simultaneous: bool = False,
    periods: int | None = None,
    events: tuple[int | None, int | None] | None = None,
    balanced: bool = False,
) -> Axes:
    """Draw effects by event time, with the pre-trend check's before them.

    Parameters
    ----------
    ax : Axes, optional
        By default those of a new figure.
    alpha : float
        One minus the level of the intervals.
    simultaneous : bool
        Add a band that holds for all the effects at once.
    periods : int, optional
        How many periods the pre-trend check holds out; by default chosen from the design.
    events, balanced
        As in `att`. The pre-trend check keeps all the treated units.

    Returns
    -------
    Axes
    """
    study = partial(result.att, "event", alpha=alpha, events=events, balanced=balanced)
    series, joint = [(study(), BLUE, "Effect")], study(simultaneous=True) if simultaneous else None
    title = f"Event study, with {level(alpha)} intervals"
    try:
        placebo = result.pretrend(periods, alpha=alpha).effects
        series.insert(0, (placebo, ORANGE, "Placebo, held out"))
    except PanelError:
        if periods is not None:
            raise
        title += " (no pre-trend check possible)"
    canvas = Canvas(ax, result._panel)
    crowded = sum(len(frame) for frame, _, _ in series) > MOST_MARKERS
    for frame, colour, label in series:
        event, estimate, low, high = (frame[x] for x in ("event", "estimate", "lower", "upper"))
        if crowded and len(frame) > 1:
            canvas.ax.fill_between(event, low, high, color=colour, alpha=0.2, lw=0)
            canvas.ax.plot(event, estimate, color=colour, label=label)
        else:
            canvas.ax.vlines(event, low, high, color=colour)
            canvas.ax.plot(event, estimate, "o", color=colour, markersize=4, label=label)
    if joint is not None:
        at, lower, upper = joint[["event", "lower", "upper"]].to_numpy().T
        canvas.band(at, lower, upper, "Simultaneous band")
    canvas.zero_line()
    canvas.mark_adoption(0)
    canvas.over_time(title, canvas.effect, None)
    times, units = (np.concatenate([f[x] for f, _, _ in series]) for x in ("event", "n_cells"))
    canvas.unit_counts(times, units)
    return canvas.with_legend()


def plot_cumulative(
    result: TableReport,
    ax: Axes | None = None,
    *,
    by: Literal["event", "period"] = "event",
    total: bool = False,
    alpha: float = 0.05,
    simultaneous: bool = False,
) -> Axes:
    """Draw the running sum of the effects.

    Parameters
    ----------
    ax : Axes, optional
        By default those of a new figure.
    by : {"event", "period"}
    total, alpha, simultaneous
        As in `att`.

    Returns
    -------
    Axes
    """
    check_choice("by", by, ("event", "period"))
    sums = result.att(by, alpha=alpha, total=total, cumulative=True, simultaneous=simultaneous)
    canvas, x, periods = Canvas(ax, result._panel), sums[by].to_numpy(), None
    if by == "period":
        x = result._panel.grid.periods.get_indexer(sums[by])
        x, periods = x - x[0] + 1, result._panel.grid.periods[x[0] - 1 : x[-1] + 1]
    # The sum starts from 0, which is known exactly.
    estimate, low, high = (np.append(0, sums[name]) for name in ("estimate", "lower", "upper"))
    steps, kind = np.append(x[0] - 1, x), "simultaneous band" if simultaneous else "interval"
    canvas.line(steps, estimate, "Cumulative effect", BLUE)
    canvas.band(steps, low, high, f"{level(alpha)} {kind}")
    canvas.zero_line()
    title = "Cumulative effect" + (", over all treated units" if total else ", per treated unit")
    canvas.over_time(title, f"Sum of effects on {canvas.outcome}", periods)
    canvas.unit_counts(x, np.diff(sums["n_cells"], prepend=0))
    return canvas.with_legend()


def plot_compare(result: TableReport, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
    """Draw the table of `compare`: the ATT under each estimator; return the axes."""
    table, canvas = result.compare(alpha=alpha), Canvas(ax, result._panel)
    ax, own = canvas.ax, str(result.fit.method)
    if own == "blend" and not result.fit.fixed_effects:
        own = "blend_no_fixed_effects"
    beside: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    beside |= {"ha": "right", "va": "center", "fontsize": "small", "annotation_clip": False}
    lines = [(-0.75, "Forecast\nerror", "Pre-trend\np-value")]
    for y, row in enumerate(table.to_dict("records")):
        colour = ORANGE if row["estimator"] == own else BLUE
        ax.hlines(y, row["lower"], row["upper"], color=colour)
        ax.plot(row["estimate"], y, "o", color=colour)
        error, p = row["forecast_error"], p_text(row["pretrend_p_value"])
        lines.append((y, f"{error:,.0f}" if 100 <= error < 1e7 else f"{error:#.3g}", p))
    for height, *texts in lines:
        for offset, text in zip((55, 110), texts, strict=True):
            ax.annotate(str(text), (1, height), (offset, 0), **beside)
    names = [_ESTIMATORS[name] + "\n(this fit)" * (name == own) for name in table["estimator"]]
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -1.1)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    describe(ax, f"The ATT by estimator, with {level(alpha)} intervals", canvas.effect, "")
    ax.locator_params(axis="x", nbins=6)
    return cover_scripts(ax)


def plot_sensitivity(
    result: TableReport,
    ax: Axes | None = None,
    *,
    m: Any = None,
    events: tuple[int | None, int | None] | None = None,
    alpha: float = 0.05,
    pretrend: int | None = None,
) -> Axes:
    """Draw the intervals of `sensitivity`, and mark a breakdown value above 0; return the axes.

    By default ``m`` runs from 0 to twice that value, or to 2 if the effect is not significant.
    """
    breakdown = result.breakdown(events, alpha=alpha, pretrend=pretrend)
    if m is None:
        m = [step * (breakdown if 0 < breakdown < 1e6 else 1) / 4 for step in range(9)]
    table = result.sensitivity(m, events, alpha=alpha, pretrend=pretrend)
    ax = (canvas := Canvas(ax, result._panel)).ax
    ax.vlines(table["m"], table["lower"], table["upper"], color=BLUE, lw=3, label="Interval")
    if 0 < breakdown <= table["m"].max():
        ax.axvline(breakdown, color=ORANGE, ls="--", label=f"Breakdown value, {breakdown:.2g}")
    canvas.zero_line()
    across = "m (1: the bias grows as fast as in the held-out periods)"
    describe(ax, f"Sensitivity to bias, with {level(alpha)} intervals", across, canvas.effect)
    return canvas.with_legend()


def plot_rank(result: TableReport, ax: Axes | None = None) -> Axes:
    """Draw each candidate rank's forecast error; return the axes. Needs ``rank="auto"``."""
    rank, errors = result.fit.rank, result.fit.diagnostics.rank_errors
    if errors is None:
        raise PanelError(
            f"Rank {rank} was given, so there is no choice to plot. Fit with rank='auto'."
        )
    ax, (ranks, values) = axes(ax), np.array(sorted(errors.items())).T
    ax.plot(ranks, values, "o-", color=BLUE, markersize=4)
    ring: dict[str, Any] = {"markersize": 12, "markerfacecolor": "none", "markeredgewidth": 2}
    ax.plot([rank], [errors[rank]], "o", color=ORANGE, **ring)
    finite = values[np.isfinite(values)]
    if finite.size and 0 < 20 * finite.min() < finite.max():
        ax.set_yscale("log")
    title = f"Rank {rank} was chosen"
    if result.fit.method == "blend":
        title += " for the factor forecast, one of those blended"
    describe(ax, title, "Rank", "Mean squared forecast error on controls")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax
