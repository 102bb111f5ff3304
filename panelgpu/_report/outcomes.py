"""The units' outcomes as they are, with no model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from panelgpu._report.canvas import BLUE, GREY, INK, ORANGE, Canvas, short
from panelgpu._report.frames import switched_off
from panelgpu._report.table import TableReport
from panelgpu._tables.labels import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More lines of each kind than this only darken the picture.
_MOST_LINES = 100


def plot_paths(result: TableReport, ax: Axes | None = None) -> Axes:
    """Draw the units' outcomes as they are, with no model; return the axes."""
    panel, ax = result._panel, (canvas := Canvas(ax, result._panel)).ax
    from matplotlib.lines import Line2D

    treated, n_periods = panel.treated_rows, len(panel.grid.periods)
    controls = np.setdiff1d(np.arange(len(panel.rows)), treated)
    x, keys = np.arange(n_periods), []

    def spread(values: np.ndarray) -> np.ndarray:
        lines = np.full((n_periods, len(values)), np.nan)
        lines[panel.columns] = values.T
        return lines

    def draw(values: np.ndarray, colour: str, name: str, of: int) -> None:
        if not np.isnan(values).all():
            width, opacity = (2, 1) if of <= 3 else (0.8, np.clip(3 / len(values) ** 0.5, 0.3, 0.7))
            # Dots, because a period on its own makes no line.
            style: dict[str, Any] = {"marker": ".", "markersize": 2 * width, "markeredgewidth": 0}
            ax.plot(x, spread(values), color=colour, linewidth=width, alpha=opacity, **style)
            keys.append((Line2D([], [], color=colour), name))

    shown = _some(controls)
    draw(panel.outcome[shown], "#b0b0b0", f"Controls ({len(controls):,})", len(controls))
    rows = _some(treated[np.argsort(panel.cohort[treated], kind="stable")])
    outcome, after = panel.outcome[rows], panel.columns >= panel.cohort[rows, None]
    after &= ~switched_off(panel)[rows]
    name = short(panel.units[rows[0]]) if len(rows) == 1 else f"Adopters ({len(treated):,})"
    # The line takes in both ends of a treated stretch, so that the two colours meet.
    padded = np.pad(after, ((0, 0), (1, 1)), "edge")
    draw(np.where(after & padded[:, :-2] & padded[:, 2:], np.nan, outcome), BLUE, name, len(rows))
    draw(np.where(after, outcome, np.nan), ORANGE, "While treated", len(rows))
    for group, dashes, label in ((controls, "--", "controls"), (treated, "-", "adopters")):
        if len(group) > 3:
            (line,) = ax.plot(
                x, spread(_mean(panel.outcome[group])), dashes, color=INK, linewidth=2
            )
            line.set_label(f"Mean of {label}")
            keys.append((line, f"Mean of {label}"))
    if len(cohorts := np.unique(panel.cohort[treated])) == 1:
        ax.axvline(cohorts[0] - 0.5, color=GREY, linewidth=0.8, linestyle=":")
    title = f"Outcomes of {count(len(panel.rows), 'unit')}"
    if (n_shown := len(shown) + len(rows)) < len(panel.rows):
        title += f" ({n_shown:,} shown)"
    canvas.over_time(title, canvas.outcome, panel.grid.periods, share=0.8)
    return canvas.with_side_legend(keys)


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_LINES)).astype(int)]


def _mean(outcome: np.ndarray) -> np.ndarray:
    seen = (~np.isnan(outcome)).sum(axis=0, keepdims=True)
    return np.nansum(outcome, axis=0) / np.where(seen > 0, seen, np.nan)
