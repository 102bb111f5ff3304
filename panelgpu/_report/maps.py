"""Pictures of the grid: the adoption pattern and the heat map of effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from panelgpu._report.canvas import (
    BLUE,
    PLAIN,
    axes,
    describe,
    period_ticks,
    row_ticks,
    short,
)
from panelgpu._report.frames import treated_chunks
from panelgpu._tables.labels import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from panelgpu._fit import Fit
    from panelgpu._tables.panel import Panel

# About as many rows as a figure has pixels for, and as many names as fit beside them.
_MOST_ROWS = 200
_MOST_NAMES = 30
_STATES = {
    "Untreated": "#c6dbef",
    "Anticipating": "#6baed6",
    "Treated": BLUE,
    "Left out": "#969696",
    "Missing": "#ffffff",
}


def adoption_map(panel: Panel, ax: Axes | None) -> Axes:
    ax = axes(ax)
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    n_units, n_periods = panel.usable.shape
    position, anticipation = panel.adopted.position, panel.layout.anticipation
    order = np.argsort(position, kind="stable")
    cohorts, sizes = np.unique(position, return_counts=True)
    bands, heights = _bands(sizes)
    # One unit stands for each band: a blend of colours would match nothing in the legend.
    shown = order[np.unique(bands, return_index=True)[1]]

    periods = np.arange(n_periods)
    adoption = position[shown, None]
    state = (periods >= adoption - anticipation).astype(int) + (periods >= adoption)
    state[~(np.isin(shown, panel.rows)[:, None] & np.isin(periods, panel.columns))] = 3
    state[~panel.usable[shown]] = 4
    colours = np.array([to_rgb(colour) for colour in _STATES.values()])
    ax.imshow(colours[state], aspect="auto", interpolation="nearest")

    if n_units <= _MOST_NAMES:
        row_ticks(ax, range(n_units), [short(x) for x in panel.grid.units[shown]], n_units)
        y = short(panel.layout.unit, 40)
    else:
        adopting = cohorts[cohorts < n_periods + anticipation]
        names = [short(x) for x in panel.cohort_labels(adopting)]
        _cohort_ticks(ax, [*names, "Never"][: len(sizes)], sizes, heights)
        y = "Adoption (units)"
    title = f"Adoption by {count(n_units, 'unit')}"
    if len(shown) < n_units:
        title += " (some of each cohort shown)"
    describe(ax, title, short(panel.layout.time, 40), y)
    period_ticks(ax, panel.grid.periods)
    keys = [
        Patch(facecolor=colour, edgecolor="#666666", linewidth=0.5, label=name)
        for code, (name, colour) in enumerate(_STATES.items())
        if (state == code).any()
    ]
    ax.legend(handles=keys, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def effect_map(fit: Fit, panel: Panel, ax: Axes | None) -> Axes:
    ax = axes(ax)
    treated, cohort = panel.treated_rows, panel.cohort
    order = treated[np.argsort(cohort[treated], kind="stable")]
    cohorts, sizes = np.unique(cohort[treated], return_counts=True)
    bands, heights = _bands(sizes)
    band_of = np.zeros(len(cohort), dtype=np.intp)
    band_of[order] = bands

    shape = int(heights.sum()), len(panel.grid.periods)
    total, number = np.zeros((2, shape[0] * shape[1]))
    for rows in treated_chunks(panel):
        effect = fit.effect(rows=rows)
        known = ~np.isnan(effect)
        at = (band_of[rows, None] * shape[1] + panel.columns)[known]
        total += np.bincount(at, effect[known], len(total))
        number += np.bincount(at, minlength=len(total))
    first, last = panel.columns[panel.adoption.min()], panel.columns[-1] + 1
    means = (total / np.where(number > 0, number, np.nan)).reshape(shape)[:, first:last]

    # A few extreme cells would wash out all the others.
    limit = float(np.nanquantile(np.abs(means), 0.99, method="higher")) or 1.0
    image = ax.imshow(
        means, aspect="auto", interpolation="nearest", cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    # No effect is nearly white, so cells with no estimate need another colour.
    ax.set_facecolor("#d9d9d9")
    clipped = np.nanmax(np.abs(means)) > limit
    bar = ax.figure.colorbar(image, ax=ax, extend="both" if clipped else "neither")
    bar.set_label(f"Effect on {short(panel.layout.outcome, 40)}", **PLAIN)

    if len(order) <= _MOST_NAMES:
        row_ticks(ax, range(len(order)), [short(x) for x in panel.units[order]], len(order))
        y = short(panel.layout.unit, 40)
    else:
        _cohort_ticks(ax, [short(x) for x in panel.cohort_labels(cohorts)], sizes, heights)
        y = "Adoption (units)"
    title = f"Effects on {count(len(order), 'treated unit')}"
    if shape[0] < len(order):
        title += " (rows average several)"
    describe(ax, title, short(panel.layout.time, 40), y)
    period_ticks(ax, panel.grid.periods[first:last])
    return ax


def _bands(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Share a picture's rows among cohorts, at least one each, so that none vanishes.

    Returns the picture row of each unit, taken cohort by cohort, and each cohort's row count.
    """
    heights = np.minimum(sizes, np.ceil(sizes * _MOST_ROWS / sizes.sum()).astype(int))
    cohort = np.repeat(np.arange(len(sizes)), sizes)
    within = np.arange(len(cohort)) - (np.cumsum(sizes) - sizes)[cohort]
    tops = np.cumsum(heights) - heights
    return tops[cohort] + within * heights[cohort] // sizes[cohort], heights


def _cohort_ticks(ax: Axes, names: list[str], sizes: np.ndarray, heights: np.ndarray) -> None:
    middles = np.cumsum(heights) - heights / 2 - 0.5
    labels = [f"{name} ({size:,})" for name, size in zip(names, sizes, strict=True)]
    row_ticks(ax, middles, labels, heights.sum())
