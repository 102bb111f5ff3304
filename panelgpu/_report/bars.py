"""Which controls, and which pre-periods, a forecast rests on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from panelgpu._report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    axes,
    describe,
    period_ticks,
    row_ticks,
    short,
    zero_line,
)
from panelgpu._tables.labels import count

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from panelgpu._tables.panel import Panel

_MOST_BARS = 20


def weight_bars(
    controls: pd.Series, periods: pd.Series, of: str, panel: Panel, ax: Axes | None
) -> tuple[Axes, Axes]:
    """The controls take the left half of the axes' place, and the periods the right."""
    ax = axes(ax)
    right = _split(ax)
    largest = controls.iloc[np.argsort(-np.abs(controls.to_numpy()), kind="stable")[:_MOST_BARS]]
    largest = largest.sort_values(ascending=False, kind="stable")
    ax.barh(np.arange(len(largest)), largest, color=_colours(largest))
    row_ticks(ax, [short(name) for name in largest.index], np.ones(len(largest)))
    ax.set_ylim(len(largest) - 0.4, -0.6)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.locator_params(axis="x", nbins=4)
    x = "Weight"
    if rest := len(controls) - len(largest):
        x += f" ({count(rest, 'smaller one')}: {controls.sum() - largest.sum():.2f} in all)"
    describe(ax, f"Controls for {of}", x, "")

    at = panel.grid.periods.get_indexer(periods.index)
    last = int(at.max()) + 1
    right.bar(at, periods, 0.8 if last <= 60 else 1, color=_colours(periods))
    right.set_xlim(-1, last)
    zero_line(right)
    describe(right, "Own pre-periods", short(panel.layout.time, 40), "Weight")
    period_ticks(right, panel.grid.periods[:last], share=0.4)
    return ax, right


def _colours(weights: pd.Series) -> list[str]:
    return [BLUE if weight >= 0 else ORANGE for weight in weights]


def _split(ax: Any) -> Axes:
    if (place := ax.get_subplotspec()) is not None:
        halves = place.subgridspec(1, 2, wspace=0.05 if ax.figure.get_layout_engine() else 0.4)
        ax.set_subplotspec(halves[0])
        return ax.figure.add_subplot(halves[1])
    x, y, width, height = ax.get_position().bounds
    ax.set_position((x, y, 0.42 * width, height))
    return ax.figure.add_axes((x + 0.58 * width, y, 0.42 * width, height))
