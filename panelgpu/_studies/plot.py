"""The plot of a plan."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._errors import PanelError
from .._report.canvas import BLUE, GREY, INK, ORANGE, axes, describe, plain_legend, short
from .._report.fonts import cover_scripts

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", INK)
_MARKERS = "osD^v"
_MOST_NAMED = 3  # units in a set's label
_MOST_TICKS = 12


def _label(units: tuple[object, ...]) -> str:
    rest = len(units) - _MOST_NAMED
    names = ", ".join(short(unit, 14) for unit in units[:_MOST_NAMED])
    return names + f" and {rest:,} more" * (rest > 0)


def plot_power(
    table: pd.DataFrame, ax: Axes | None = None, *, relative: bool | None = None
) -> Axes:
    """Draw the smallest detectable effect against the length of the test, a line for each set.

    Parameters
    ----------
    table : DataFrame
        From `power`, or some of its rows. The first five sets are named, and any others are grey.
    ax : Axes, optional
        By default those of a new figure.
    relative : bool, optional
        Draw ``relative_mde``. By default it is drawn if every row has one.

    Returns
    -------
    Axes
    """
    needed = {"treated", "periods", "mde", "relative_mde"}
    if not needed <= set(getattr(table, "columns", ())) or table.empty:
        raise PanelError("plot_power takes the table that power() returns, or some of its rows.")
    defined = bool(table["relative_mde"].notna().all())
    if relative and not defined:
        raise PanelError("A baseline is too near 0 for a relative mde. Pass relative=False.")
    relative = defined if relative is None else relative
    ax, keys = axes(ax), []
    column = "relative_mde" if relative else "mde"
    for number, (units, rows) in enumerate(table.groupby("treated", sort=False)):
        rows = rows.sort_values("periods")
        if number < len(_COLOURS):
            colour, marker = _COLOURS[number], _MARKERS[number]
            (line,) = ax.plot(rows["periods"], rows[column], color=colour, marker=marker)
            keys.append((line, _label(units)))
        else:
            ax.plot(rows["periods"], rows[column], ".-", color=GREY, linewidth=0.7, zorder=1)
    ax.set_ylim(0, 1.1 * table[column].max() or 1)
    if relative:
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.6g}%")
    if table["periods"].nunique() <= _MOST_TICKS:
        ax.set_xticks(sorted(table["periods"].unique()))
    title, facts = "Smallest detectable effect", table.attrs
    if "power" in facts:
        title += f" ({100 * facts['power']:g}% power, {100 * facts['alpha']:g}% level)"
    outcome = short(facts.get("outcome", "the outcome"))
    describe(
        ax, title, "Periods in the test", f"{'Lift in' if relative else 'Effect on'} {outcome}"
    )
    plain_legend(ax, keys)
    return cover_scripts(ax)
