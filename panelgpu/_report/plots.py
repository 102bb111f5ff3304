"""The plot methods of `Result`. matplotlib is imported only when one is called."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from panelgpu._errors import PanelError
from panelgpu._options import check_choice
from panelgpu._report.fonts import cover_scripts

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from panelgpu._fit import Fit
    from panelgpu._report.paths import Path
    from panelgpu._tables.panel import Panel


class Plots:
    """The base class that gives `Result` its plots."""

    fit: Fit
    _panel: Panel
    att: Callable[..., pd.DataFrame]
    compare: Callable[..., pd.DataFrame]
    control_weights: Callable[..., pd.Series]
    period_weights: Callable[..., pd.Series]
    pretrend: Callable[..., Any]
    sensitivity: Callable[..., pd.DataFrame]
    breakdown: Callable[..., float]

    def plot_adoption(self, ax: Axes | None = None) -> Axes:
        """Draw the table's treated, untreated, missing and left-out cells; return the axes."""
        from panelgpu._report.maps import adoption_map

        return cover_scripts(adoption_map(self._panel, ax))

    def plot_paths(self, ax: Axes | None = None) -> Axes:
        """Draw the units' outcomes as they are, with no model; return the axes."""
        from panelgpu._report.outcomes import raw_paths

        return cover_scripts(raw_paths(self._panel, ax))

    def plot_event_study(
        self,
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
        from panelgpu._report.curves import event_study

        study = partial(self.att, "event", alpha=alpha, events=events, balanced=balanced)
        effects, joint = study(), study(simultaneous=True) if simultaneous else None
        try:
            placebo = self.pretrend(periods, alpha=alpha).effects
        except PanelError:
            if periods is not None:
                raise
            placebo = None
        return cover_scripts(event_study(effects, placebo, joint, self._panel, alpha, ax))

    def plot_counterfactual(
        self, unit: Any = None, ax: Axes | None = None, *, alpha: float = 0.05
    ) -> Axes:
        """Draw a unit, or the treated average, against its counterfactual; return the axes."""
        from panelgpu._report.paths import counterfactual

        return cover_scripts(counterfactual(self._path(unit, alpha), self._panel, alpha, ax))

    def plot_gap(self, unit: Any = None, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw observed less fitted in all periods, for a unit or on average; return the axes."""
        from panelgpu._report.paths import gap

        return cover_scripts(gap(self._path(unit, alpha), self._panel, alpha, ax))

    def plot_cumulative(
        self,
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
        from panelgpu._report.curves import cumulative_effect

        check_choice("by", by, ("event", "period"))
        sums = self.att(by, alpha=alpha, total=total, cumulative=True, simultaneous=simultaneous)
        return cover_scripts(cumulative_effect(sums, total, simultaneous, self._panel, alpha, ax))

    def plot_effects(self, ax: Axes | None = None) -> Axes:
        """Draw a heat map of the treated units' effects; return the axes."""
        from panelgpu._report.maps import effect_map

        return cover_scripts(effect_map(self.fit, self._panel, ax))

    def plot_weights(self, unit: Any = None, ax: Axes | None = None) -> Axes:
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
        from panelgpu._report.bars import weight_bars
        from panelgpu._report.canvas import short

        weights = self.control_weights(unit), self.period_weights(unit)
        of = "the ATT" if unit is None else short(unit)
        return cover_scripts(*weight_bars(*weights, of, self._panel, ax))

    def plot_compare(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw the table of `compare`: the ATT under each estimator; return the axes."""
        from panelgpu._report.curves import comparison

        table = self.compare(alpha=alpha)
        return cover_scripts(comparison(table, self.fit, self._panel, alpha, ax))

    def plot_sensitivity(
        self,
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
        from panelgpu._report.curves import sensitivity_bounds

        breakdown = self.breakdown(events, alpha=alpha, pretrend=pretrend)
        if m is None:
            m = [step * (breakdown if 0 < breakdown < 1e6 else 1) / 4 for step in range(9)]
        table = self.sensitivity(m, events, alpha=alpha, pretrend=pretrend)
        return cover_scripts(sensitivity_bounds(table, breakdown, self._panel, alpha, ax))

    def plot_rank(self, ax: Axes | None = None) -> Axes:
        """Draw each candidate rank's forecast error; return the axes. Needs ``rank="auto"``."""
        rank, errors = self.fit.rank, self.fit.diagnostics.rank_errors
        if errors is None:
            raise PanelError(
                f"Rank {rank} was given, so there is no choice to plot. Fit with rank='auto'."
            )
        from panelgpu._report.curves import rank_errors

        return rank_errors(errors, self.fit, ax)

    def _path(self, unit: Any, alpha: float) -> Path:
        from panelgpu._report.paths import average_path, unit_path

        if unit is None:
            return average_path(self.fit, self._panel, self.att("event", alpha=alpha))
        return unit_path(self.fit, self._panel, unit, alpha)
