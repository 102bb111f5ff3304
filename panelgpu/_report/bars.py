"""Which controls, and which pre-periods, a forecast rests on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgpu._report.canvas import BLUE, GREY, ORANGE, Canvas, describe, short
from panelgpu._report.fonts import cover_scripts
from panelgpu._report.forecasts import control_weights, period_weights
from panelgpu._report.table import TableReport
from panelgpu._tables.labels import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 20


def plot_weights(result: TableReport, unit: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the weights of the controls, and beside them those of the pre-periods.

    Parameters
    ----------
    unit : label, optional
        One treated unit; by default the weights are those behind the ATT.
    ax : Axes, optional
        It is narrowed to make room for the periods' axes.

    Returns
    -------
    Axes
        Those of the controls.
    """
    controls, periods = control_weights(result, unit), period_weights(result, unit)
    panel, left = result._panel, Canvas(ax, result._panel)
    ax, right = left.ax, Canvas(_split(left.ax), panel)
    largest = controls.iloc[np.argsort(-np.abs(controls.to_numpy()), kind="stable")[:_MOST_BARS]]
    largest = largest.sort_values(ascending=False, kind="stable")
    ax.barh(np.arange(len(largest)), largest, color=_colours(largest))
    left.row_ticks([short(name) for name in largest.index], np.ones(len(largest)))
    ax.set_ylim(len(largest) - 0.4, -0.6)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.locator_params(axis="x", nbins=4)
    x = "Weight"
    if rest := len(controls) - len(largest):
        x += f" ({count(rest, 'smaller one')}: {controls.sum() - largest.sum():.2f} in all)"
    describe(ax, f"Controls for {'the ATT' if unit is None else short(unit)}", x, "")

    at = panel.grid.periods.get_indexer(periods.index)
    last = int(at.max()) + 1
    right.ax.bar(at, periods, 0.8 if last <= 60 else 1, color=_colours(periods))
    right.ax.set_xlim(-1, last)
    right.zero_line()
    right.over_time("Own pre-periods", "Weight", panel.grid.periods[:last], share=0.4)
    return cover_scripts(ax, right.ax)


def _colours(weights: pd.Series) -> list[str]:
    return [BLUE if weight >= 0 else ORANGE for weight in weights]


def _split(ax: Any) -> Axes:
    """Narrow the axes to the left half of their place, and return new ones for the right."""
    if (place := ax.get_subplotspec()) is not None:
        halves = place.subgridspec(1, 2, wspace=0.05 if ax.figure.get_layout_engine() else 0.4)
        ax.set_subplotspec(halves[0])
        return ax.figure.add_subplot(halves[1])
    x, y, width, height = ax.get_position().bounds
    ax.set_position((x, y, 0.42 * width, height))
    return ax.figure.add_axes((x + 0.58 * width, y, 0.42 * width, height))
