"""What all plots share: axes, colours, and labels that stay plain text.

matplotlib is imported only when a plot is drawn.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgpu._report.fonts import cover_scripts
from panelgpu._tables.labels import count, show
from panelgpu._tables.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Told apart with the common kinds of colour blindness.
BLUE, ORANGE, GREY, INK = "#0072b2", "#d55e00", "#8c8c8c", "#222222"
# A label such as "$5 to $10" is not a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# How many characters of tick labels fit side by side under a figure of the default size.
_AXIS_CHARACTERS = 64
# How many tick labels fit above each other.
MOST_NAMES = 30
# With more points than this, markers and error bars run into each other.
MOST_MARKERS = 60
# The share of the height that the counts of units take.
_STRIP = 0.09


def axes(ax: Axes | None) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib, which the extra `plot` installs.") from error
    return pyplot.subplots(figsize=(7.5, 4.5), layout="constrained")[1]


def short(label: Any, length: int = 24) -> str:
    text = " ".join(show(label).split())
    return text if len(text) <= length else text[: length - 1] + "\u2026"


def describe(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(title, **PLAIN)
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)


class Canvas:
    """The axes of one plot of a table, with the table's names as they fit on an axis."""

    def __init__(self, ax: Axes | None, panel: Panel) -> None:
        self.ax, self.panel, layout = axes(ax), panel, panel.layout
        self.outcome, self.unit = short(layout.outcome, 40), short(layout.unit, 40)
        self.effect = f"Effect on {self.outcome}"

    def over_time(self, title: str, y: str, periods: pd.Index | None, share: float = 1.0) -> None:
        """Label a plot whose x counts ``periods`` from 0, or without them is event time.

        The axes take this ``share`` of a figure's width.
        """
        if periods is None:
            describe(self.ax, title, "Periods since adoption", y)
            self.ax.locator_params(axis="x", integer=True, min_n_ticks=1)
            return
        describe(self.ax, title, short(self.panel.layout.time, 40), y)
        width = max(len(short(periods[i])) for i in (0, len(periods) // 2, -1)) + 2
        step = math.ceil(len(periods) / max(2, min(12, share * _AXIS_CHARACTERS // width)))
        ticks = np.arange(0, len(periods), step)
        self.ax.set_xticks(ticks, [short(periods[i]) for i in ticks], **PLAIN)

    def with_legend(self) -> Axes:
        """Finish with a row between the title and the data, where it can hide no interval."""
        place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 5}
        self.ax.legend(frameon=False, fontsize="small", columnspacing=1.2, borderaxespad=0, **place)
        self.ax.set_title(self.ax.get_title(), pad=22, **PLAIN)
        return cover_scripts(self.ax)

    def with_side_legend(self, keys: list[tuple[Any, str]]) -> Axes:
        """Finish with a column beside the data."""
        plain_legend(self.ax, keys, loc="upper left", bbox_to_anchor=(1, 1))
        return cover_scripts(self.ax)

    def line(
        self, x: np.ndarray, y: np.ndarray, label: str, colour: str, dashes: str = "-"
    ) -> None:
        marker = "." if len(x) <= MOST_MARKERS else None
        self.ax.plot(x, y, dashes, color=colour, marker=marker, label=label)

    def zero_line(self) -> None:
        self.ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)

    def mark_adoption(self, at: int) -> None:
        self.ax.axvline(at - 0.5, color=GREY, linewidth=0.8, linestyle=":")
        if lead := self.panel.layout.anticipation:
            span = at - lead - 0.5, at - 0.5
            self.ax.axvspan(*span, color=GREY, alpha=0.15, linewidth=0, label="Anticipation")

    def band(self, x: np.ndarray, low: np.ndarray, high: np.ndarray, label: str) -> None:
        if (known := np.isfinite(low)).any():
            self.ax.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0, label=label)
            # A band over one period has no width.
            padded = np.pad(known, 1)
            alone = known & ~padded[:-2] & ~padded[2:]
            self.ax.vlines(x[alone], low[alone], high[alone], color=BLUE, alpha=0.2, linewidth=8)

    def unit_counts(self, x: np.ndarray, units: np.ndarray) -> None:
        """Show how many units stand behind each of the whole numbers ``x``, under the data."""
        ax, x, units = self.ax, x[units > 0], units[units > 0].astype(int)
        if units.min() == units.max():
            if units[0] > 1:
                ax.set_xlabel(f"{ax.get_xlabel()} ({count(units[0], 'unit')} at each)", **PLAIN)
            return
        low, high = ax.get_ylim()
        counts = np.bincount(x - x.min(), units).astype(int)
        edges = x.min() - 0.5 + np.arange(len(counts) + 1)
        tops, strip = _STRIP * counts / counts.max(), ax.get_xaxis_transform()
        ax.stairs(tops, edges, fill=True, color="#dddddd", transform=strip, zorder=0, label="Units")
        ax.set_ylim(low - (_STRIP + 0.05) / (0.95 - _STRIP) * (high - low), high)
        # One number for each run of equal counts, the largest first.
        firsts = np.flatnonzero(np.diff(counts, prepend=-1))
        middles = (edges[firsts] + edges[np.append(firsts[1:], len(counts))]) / 2
        room = (len(f"{counts.max():,}") + 0.5) * len(counts) / (1.5 * _AXIS_CHARACTERS)
        style: dict[str, Any] = {"ha": "center", "va": "bottom", "fontsize": "x-small"}
        for run in _spaced(middles, counts[firsts], room):
            if number := counts[firsts[run]]:
                top = tops[firsts[run]] + 0.005
                ax.text(middles[run], top, f"{number:,}", color="#555555", transform=strip, **style)

    def row_ticks(self, labels: list[str], heights: np.ndarray) -> None:
        """Label as many stacked bands as have room, the tallest first."""
        middles = np.cumsum(heights) - heights / 2 - 0.5
        kept = _spaced(middles, heights, heights.sum() / (MOST_NAMES + 2))
        size = "small" if len(kept) <= 15 else "x-small"
        self.ax.set_yticks(middles[kept], [labels[i] for i in kept], fontsize=size, **PLAIN)


def plain_legend(ax: Axes, keys: list[tuple[Any, str]], **place: Any) -> None:
    """A legend for handles with any text at all."""
    handles = [key for key, _ in keys]
    box = ax.legend(handles, ["-"] * len(keys), frameon=False, fontsize="small", **place)
    # Set afterwards, as a legend skips a label that starts with an underscore.
    for text, (_, name) in zip(box.get_texts(), keys, strict=True):
        text.set(text=name, **PLAIN)


def _spaced(positions: np.ndarray, priority: np.ndarray, room: float) -> list[int]:
    """Choose positions that lie at least ``room`` apart."""
    free, kept = np.ones(len(positions), bool), []
    for i in np.argsort(-priority, kind="stable").tolist():
        if free[i]:
            kept.append(i)
            free &= np.abs(positions - positions[i]) >= room
    return sorted(kept)
