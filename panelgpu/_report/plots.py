"""The plot methods of `Result`. matplotlib is imported only when one is called."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from panelgpu._errors import PanelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from panelgpu._fit import Fit
    from panelgpu._tables.panel import Panel


class Plots:
    """The base class that gives `Result` its plots."""

    fit: Fit
    _panel: Panel

    def plot_adoption(self, ax: Axes | None = None) -> Axes:
        """Draw the table's treated, untreated, missing and left-out cells; return the axes."""
        from panelgpu._report.maps import adoption_map

        return adoption_map(self._panel, ax)

    def plot_event_study(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw effects by event time, with the pre-trend check's before them; return the axes."""
        from panelgpu._report.curves import event_study

        return event_study(self, self._panel, alpha, ax)

    def plot_counterfactual(
        self, unit: Any = None, ax: Axes | None = None, *, alpha: float = 0.05
    ) -> Axes:
        """Draw a unit, or the treated average, against its counterfactual; return the axes."""
        from panelgpu._report.curves import average_path, unit_path

        if unit is None:
            return average_path(self.fit, self._panel, alpha, ax)
        return unit_path(self.fit, self._panel, unit, alpha, ax)

    def plot_effects(self, ax: Axes | None = None) -> Axes:
        """Draw a heat map of the treated units' effects; return the axes."""
        from panelgpu._report.maps import effect_map

        return effect_map(self.fit, self._panel, ax)

    def plot_rank(self, ax: Axes | None = None) -> Axes:
        """Draw each candidate rank's forecast error; return the axes. Needs ``rank="auto"``."""
        rank, errors = self.fit.rank, self.fit.diagnostics.rank_errors
        if errors is None:
            raise PanelError(
                f"Rank {rank} was given, so there is no choice to plot. Fit with rank='auto'."
            )
        from panelgpu._report.curves import rank_errors

        return rank_errors(errors, rank, ax)
