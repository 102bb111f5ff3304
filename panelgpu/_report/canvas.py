"""What all plots share: axes, colours, and labels that stay plain text."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from panelgpu._tables.labels import show

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# Told apart with the common kinds of colour blindness.
BLUE, ORANGE, GREY, INK = "#0072b2", "#d55e00", "#8c8c8c", "#222222"
# A label such as "$5 to $10" is not a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# How many characters of tick labels fit side by side under a figure of the default size.
_AXIS_CHARACTERS = 64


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


def legend(ax: Axes) -> None:
    """One row between the title and the data, where it can hide no interval."""
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, borderaxespad=0)
    ax.set_title(ax.get_title(), pad=24, **PLAIN)


def period_ticks(ax: Axes, periods: pd.Index) -> None:
    """Label an x axis that counts ``periods`` from 0."""
    width = max(len(short(periods[i])) for i in (0, len(periods) // 2, -1)) + 2
    step = math.ceil(len(periods) / max(2, min(12, _AXIS_CHARACTERS // width)))
    ticks = np.arange(0, len(periods), step)
    ax.set_xticks(ticks, [short(periods[i]) for i in ticks], **PLAIN)


def row_ticks(ax: Axes, positions: Iterable[float], labels: list[str], height: float) -> None:
    """Label as many of the increasing ``positions`` as fit on a y axis ``height`` long."""
    kept: dict[float, str] = {}
    last = -np.inf
    for position, label in zip(positions, labels, strict=True):
        if position - last >= height / 30:
            kept[position], last = label, position
    ax.set_yticks(list(kept), list(kept.values()), fontsize="small", **PLAIN)


def whole_ticks(ax: Axes) -> None:
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
