"""What `estimate` returns."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._data.scalars import takes_device_scalars
from panelgpu._errors import PanelError
from panelgpu._options import Method, check_alpha
from panelgpu._report import bars, curves, forecasts, maps, outcomes, paths
from panelgpu._report.etable import ETableColumn
from panelgpu._report.facts import table_facts
from panelgpu._report.frames import average_frame, cell_frames, significant_frame
from panelgpu._report.report import passed_on
from panelgpu._report.summary import render
from panelgpu._report.text import Summary
from panelgpu._tables.repairs import Dropped


@takes_device_scalars
class Result(ETableColumn):
    """Effects estimated from a table, under the table's own labels.

    Attributes
    ----------
    fit : Fit
        The fit as arrays. Its rows are ``units`` and its columns are ``periods``.
    """

    # The averages and the checks are those of `Report`.
    control_weights = forecasts.control_weights
    period_weights = forecasts.period_weights
    pre_fit = forecasts.pre_fit
    plot_adoption = maps.plot_adoption
    plot_effects = maps.plot_effects
    plot_paths = outcomes.plot_paths
    plot_counterfactual = paths.plot_counterfactual
    plot_gap = paths.plot_gap
    plot_event_study = curves.plot_event_study
    plot_cumulative = curves.plot_cumulative
    plot_compare = curves.plot_compare
    plot_sensitivity = curves.plot_sensitivity
    plot_rank = curves.plot_rank
    plot_weights = bars.plot_weights

    @property
    def method(self) -> Method:
        """The forecast in use."""
        return self.fit.method

    @property
    def rank(self) -> int:
        """The number of factors, besides the fixed effects. In the blend, of one candidate."""
        return self.fit.rank

    @property
    def units(self) -> pd.Index:
        """The units in the fit, sorted by label."""
        return self._panel.units.rename(self._panel.layout.unit)

    @property
    def periods(self) -> pd.Index:
        """The periods in the fit, in the order of time."""
        return self._panel.periods.rename(self._panel.layout.time)

    @property
    def coefficients(self) -> pd.Series:
        """The covariates' slopes, in the order given. An indicator is named as "kind=2"."""
        index = pd.Index(self._panel.covariate_names, tupleize_cols=False)
        return pd.Series(self.fit.coefficients, index=index, name="coefficient", copy=True)

    @property
    def dropped(self) -> Dropped:
        """The units, periods and cells that were left out or filled."""
        return self._panel.dropped

    @property
    def always_treated(self) -> list[Any]:
        """The units set aside because they have no untreated period."""
        return list(self.dropped.always_treated)

    def carryover(self, alpha: float = 0.05) -> pd.DataFrame:
        """Average the effect after treatment has ended. Needs ``reversals="while_on"``.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            since_exit, which is 0 in the first period without treatment, then the columns of `att`.
        """
        return self._carryover(True, alpha)

    def cells(self, alpha: float = 0.05) -> pd.DataFrame:
        """List the cells in which treatment is on, by unit and then period.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals, and the false discovery rate.

        Returns
        -------
        DataFrame
            The unit and time columns, then event, observed, counterfactual, effect, std_error,
            lower and upper (of the effect), p_value and significant (Benjamini-Hochberg). A unit
            or time column with one of those names gets the prefix ``unit_`` or ``period_``.
        """
        return pd.concat(cell_frames(self.fit, self._panel, alpha), ignore_index=True)

    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Count the significant cells of each period.

        Parameters
        ----------
        alpha : float
            The false discovery rate over all treated cells (Benjamini-Hochberg).

        Returns
        -------
        DataFrame
            Columns period, n_cells, n_positive and n_negative.
        """
        return significant_frame(self.fit, self._panel, alpha)

    def to_dict(self, alpha: float = 0.05, *, pretrend: int | None = None) -> dict[str, Any]:
        """Give the summary's facts as strict JSON types, with None for a missing number.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        pretrend : int, optional
            How many periods the pre-trend check holds out; see `pretrend`.
        """
        carryover = None
        with suppress(PanelError):
            (carryover,) = self._carryover(False, alpha).to_dict("records")
        return table_facts(self, carryover, alpha, pretrend)

    def summary(self, alpha: float = 0.05, *, pretrend: int | None = None) -> Summary:
        """Describe the design, the model, the ATT, the pre-trend check and all that was dropped.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        pretrend : int, optional
            How many periods the pre-trend check holds out; see `pretrend`.

        Returns
        -------
        str
            Text that also shows as itself at a prompt and in a notebook.
        """
        return render(self.to_dict(alpha, pretrend=pretrend))

    def _carryover(self, by_time: bool, alpha: float) -> pd.DataFrame:
        """Over the cells in which treatment has ended; in all, or by time since then."""
        check_alpha(alpha)
        panel, since = self._panel, self._panel.since_exit
        if since is None or not (panel.counted(panel.weights) & (since >= 0)).any():
            raise PanelError(
                "No cell with an outcome and a weight comes after the end of a treatment. "
                "Carry-over needs a treatment column that switches off, and reversals='while_on'."
            )
        groups = np.where(since >= 0, since * by_time, np.nan)
        compute = partial(self.fit.att, [groups], panel.weights, alpha)
        with passed_on("After treatment ends: "):  # or a reader would take it for the ATT's
            found = self._once(("carryover", by_time, alpha), compute)
        return average_frame(found, {"since_exit": found.labels[0].astype(int)} if by_time else {})

    def __repr__(self) -> str:
        n_units, n_periods = self.fit.shape
        return (
            f"<Result: {self._panel.layout.outcome!r}, {n_units:,} units x {n_periods:,} periods, "
            f"rank {self.rank}; see .summary(), .att() and .cells()>"
        )
