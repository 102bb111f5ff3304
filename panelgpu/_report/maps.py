"""Pictures of the grid: the adoption pattern and the heat map of effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from panelgpu._report.canvas import BLUE, MOST_NAMES, PLAIN, Canvas, short
from panelgpu._report.fonts import cover_scripts
from panelgpu._report.frames import in_chunks, switched_off
from panelgpu._report.table import TableReport
from panelgpu._tables.labels import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# About as many rows as a figure has pixels for, and how many of them a label takes.
_MOST_ROWS = 200
_LABEL_ROWS = 7
# More labelled bands than this would leave no rows to show which of them are large.
_MOST_BANDS = 25
_STATES = {
    "Untreated": "#c6dbef",
    "Anticipating": "#6baed6",
    "Treated": BLUE,
    "Off again": "#f2b680",
    "Left out": "#969696",
    "Missing": "#ffffff",
}


def plot_adoption(result: TableReport, ax: Axes | None = None) -> Axes:
    """Draw the table's treated, untreated, missing and left-out cells; return the axes."""
    panel, canvas = result._panel, Canvas(ax, result._panel)
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    n_units, n_periods = panel.usable.shape
    position, anticipation = panel.adopted.position, panel.layout.anticipation
    order = np.argsort(position, kind="stable")
    cohorts, sizes = np.unique(position, return_counts=True)
    adopts = cohorts < n_periods + anticipation
    n_named = n_units if n_units <= MOST_NAMES else int(sizes[adopts].sum())
    if n_units <= MOST_NAMES or n_named < _MOST_BANDS:
        names = [short(x) for x in panel.grid.units[order[:n_named]]]
        sizes, y = np.ones(n_named, int), canvas.unit
        if rest := n_units - n_named:
            names, sizes = [*names, f"Never ({rest:,})"], np.append(sizes, rest)
    else:
        names = [*map(short, panel.cohort_labels(cohorts[adopts])), "Never"]
        names, y = _with_sizes(names, sizes), "Adoption (units)"
    firsts, heights = _bands(sizes)
    # One unit stands for each row: a blend of colours would match nothing in the legend.
    shown = order[firsts]

    periods = np.arange(n_periods)
    adoption = position[shown, None]
    state = (periods >= adoption - anticipation).astype(int) + (periods >= adoption)
    kept = np.isin(shown, panel.rows)
    cells, fitted = np.ix_(kept, panel.columns), np.searchsorted(panel.rows, shown[kept])
    state[cells] = np.where(switched_off(panel)[fitted], 3, state[cells])
    state[~(kept[:, None] & np.isin(periods, panel.columns))] = 4
    state[~panel.usable[shown]] = 5
    colours = np.array([to_rgb(colour) for colour in _STATES.values()])
    canvas.ax.imshow(colours[state], aspect="auto", interpolation="nearest")

    canvas.row_ticks(names, heights)
    title = f"Adoption among {count(n_units, 'unit')}"
    if (heights < sizes).any():
        title += " (large groups are thinned)"
    canvas.over_time(title, y, panel.grid.periods, share=0.8)
    keys = [
        (Patch(facecolor=colour, edgecolor="#666666", linewidth=0.5), name)
        for code, (name, colour) in enumerate(_STATES.items())
        if (state == code).any()
    ]
    return canvas.with_side_legend(keys)


def plot_effects(result: TableReport, ax: Axes | None = None) -> Axes:
    """Draw a heat map of the treated units' effects; return the axes."""
    panel, canvas = result._panel, Canvas(ax, result._panel)
    ax, treated, cohort = canvas.ax, panel.treated_rows, panel.cohort
    order = treated[np.argsort(cohort[treated], kind="stable")]
    cohorts, sizes = np.unique(cohort[treated], return_counts=True)
    if len(order) <= MOST_NAMES:
        names, y = [short(x) for x in panel.units[order]], canvas.unit
        sizes = np.ones(len(order), int)
    else:
        names = _with_sizes([short(x) for x in panel.cohort_labels(cohorts)], sizes)
        y = "Adoption (units)"
    firsts, heights = _bands(sizes)
    starts, band_of_row = np.unique(firsts, return_inverse=True)
    band_of = np.zeros(len(cohort), dtype=np.intp)
    band_of[order] = np.searchsorted(starts, np.arange(len(order)), side="right") - 1

    shape = len(starts), len(panel.grid.periods)
    total, number = np.zeros((2, shape[0] * shape[1]))
    off = switched_off(panel)
    for rows in in_chunks(panel):
        effect = result.fit.effect(rows=rows)
        known = ~np.isnan(effect) & ~off[rows]
        at = (band_of[rows, None] * shape[1] + panel.columns)[known]
        total += np.bincount(at, effect[known], len(total))
        number += np.bincount(at, minlength=len(total))
    first, last = panel.columns[panel.adoption.min()], panel.columns[-1] + 1
    means = (total / np.where(number > 0, number, np.nan)).reshape(shape)[band_of_row, first:last]

    # A few extreme cells would wash out all the others.
    limit = float(np.nanquantile(np.abs(means), 0.99, method="higher")) or 1.0
    image = ax.imshow(
        means, aspect="auto", interpolation="nearest", cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    # No effect is nearly white, so cells with no estimate need another colour.
    ax.set_facecolor("#d9d9d9")
    clipped = np.nanmax(np.abs(means)) > limit
    bar = ax.figure.colorbar(image, ax=ax, extend="both" if clipped else "neither")
    bar.set_label(canvas.effect, **PLAIN)

    canvas.row_ticks(names, heights)
    title = f"Effects on {count(len(order), 'treated unit')}"
    title += ", while on" * bool(off.any())
    if shape[0] < len(order):
        title += " (rows average several)"
    canvas.over_time(title, y, panel.grid.periods[first:last], share=0.8)
    return cover_scripts(ax)


def _bands(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Share a picture's rows among groups of units, so that a small one has room for its label.

    Returns the first unit of each row, counted group by group, and each group's number of rows.
    """
    if sizes.max() == 1:
        return np.arange(len(sizes)), sizes
    least = _LABEL_ROWS if len(sizes) <= _MOST_BANDS else 1
    # The most rows a unit at which all fit; whole, if every unit can have one.
    scales = np.geomspace(1 / sizes.max(), _MOST_ROWS, 400)
    scales = np.where(scales > 1, np.floor(scales), scales)
    options = np.maximum(least, np.floor(scales[:, None] * sizes)).astype(int)
    most = max(_MOST_ROWS, 2 * len(sizes))
    heights = options[np.flatnonzero(options.sum(axis=1) <= most)[-1]]
    group = np.repeat(np.arange(len(sizes)), heights)
    within = np.arange(len(group)) - (np.cumsum(heights) - heights)[group]
    return (np.cumsum(sizes) - sizes)[group] + within * sizes[group] // heights[group], heights


def _with_sizes(names: list[str], sizes: np.ndarray) -> list[str]:
    return [f"{name} ({size:,})" for name, size in zip(names, sizes, strict=False)]
