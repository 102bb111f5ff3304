"""What `estimate` returns. pandas and matplotlib are imported by the methods that need them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any, Literal

from panelgpu._data.scalars import takes_device_scalars
from panelgpu._report.etable import ETableColumn
from panelgpu._report.plots import Plots

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from panelgpu._fit import Fit
    from panelgpu._grouping import Key
    from panelgpu._options import Method
    from panelgpu._report.summary import Summary
    from panelgpu._tables.panel import Panel
    from panelgpu._tables.repairs import Dropped

    By = Key | Hashable | list[Key | Hashable]
    Window = tuple[Any, Any]


USUAL_M = (0.0, 0.5, 1.0, 2.0)


class _Default(Enum):
    WEIGHTS = "the weights given to estimate"

    def __repr__(self) -> str:
        return f"<{self.value}>"


@dataclass(frozen=True)
class PretrendTable:
    """A check that the model finds no effect before adoption.

    Attributes
    ----------
    effects : DataFrame
        Placebo effects by event time, with the columns of ``Result.att("event")``.
    statistic, p_value : float
        The joint test that they are all zero. By default ``p_value`` tests ``average`` as well.
    periods, n_units : int
        How many periods were held out, and of how many treated units.
    average : DataFrame
        One row: the mean effect in the last ``window`` untreated periods, all of them held out.
    window : int
        ``periods`` if that was given; by default a quarter of the typical pre-period.
    """

    effects: pd.DataFrame
    statistic: float
    p_value: float
    periods: int
    n_units: int
    average: pd.DataFrame
    window: int


@takes_device_scalars
class Result(Plots, ETableColumn):
    """Effects estimated from a table, under the table's own labels.

    Attributes
    ----------
    fit : Fit
        The fit as arrays. Its rows are ``units`` and its columns are ``periods``.
    """

    def __init__(self, fit: Fit, panel: Panel) -> None:
        from panelgpu._report.averages import Averages

        self.fit = fit
        self._panel = panel
        self._averages = Averages(fit, panel)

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
        import pandas as pd

        names = self._panel.covariate_names
        index = pd.Index(names, tupleize_cols=False)
        return pd.Series(self.fit.coefficients, index=index, name="coefficient", copy=True)

    @property
    def dropped(self) -> Dropped:
        """The units, periods and cells that were left out or filled."""
        return self._panel.dropped

    @property
    def always_treated(self) -> list[Any]:
        """The units set aside because they have no untreated period."""
        return list(self.dropped.always_treated)

    def att(
        self,
        by: By | None = None,
        *,
        weights: Any = _Default.WEIGHTS,
        alpha: float = 0.05,
        total: bool = False,
        events: tuple[int | None, int | None] | None = None,
        periods: Window | None = None,
        cumulative: bool = False,
        relative: bool = False,
        versus: Any = None,
        simultaneous: bool = False,
        balanced: bool = False,
    ) -> pd.DataFrame:
        """Average the effect over the treated cells that have an outcome.

        Parameters
        ----------
        by : {None, "event", "period", "cohort", "unit"}, column name, or a list of these
            One row in all, or one a group. Event time is 0 in the period of adoption. Cells with
            no value in a column are left out, with a warning.
        weights : column name, Series or dict by unit, or None
            By default those given to `estimate`; None weighs all cells alike.
        alpha : float
            One minus the level of the intervals.
        total : bool
            Give the weighted sum of the effects, not their mean.
        events, periods : pair, optional
            Use only these event times, or these periods, written as in the table. Both ends are
            included, and None leaves one open.
        cumulative : bool
            Give running sums of the rows, along "event" or "period".
        relative : bool
            Give the effect over the counterfactual: 0.05 is a lift of 5%. It is refused unless the
            counterfactual is clearly away from 0.
        versus : label, optional
            Give each group's average less that of this group of ``by``, or of its last entry.
        simultaneous : bool
            Widen the intervals so that all of them hold at once.
        balanced : bool
            Use only the units that have an outcome and a weight at all of these ``events``, so
            that each row of an event study has the same units.

        Returns
        -------
        DataFrame
            A column for each entry of ``by``, then estimate, std_error, lower, upper, p_value and
            n_cells. The errors of ``by="unit"``, like those of cells, do not use any clusters.
        """
        return self._averages.frame(
            by,
            self._weights(weights),
            alpha,
            total=total,
            events=events,
            periods=periods,
            cumulative=cumulative,
            relative=relative,
            versus=versus,
            simultaneous=simultaneous,
            balanced=balanced,
        )

    def covariance(
        self, by: By, *, weights: Any = _Default.WEIGHTS, **options: Any
    ) -> pd.DataFrame:
        """The covariance of the rows of `att`, for a contrast of your own.

        Parameters
        ----------
        by, weights, **options
            As in `att`, but for ``alpha`` and ``simultaneous``.

        Returns
        -------
        DataFrame
            Square, with the groups' labels on both axes.
        """
        return self._averages.covariance(by, self._weights(weights), **options)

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
        from panelgpu._report.frames import average_frame

        average = self._averages.carryover(True, alpha)
        return average_frame(average, "since_exit", average.labels[0].astype(int))

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the ATT under five estimators, which share this fit's factors.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            Columns estimator ("did", "did_last_period", "factor", "blend" and
            "blend_no_fixed_effects"), those of `att` with placebo standard errors, forecast_error
            (root mean square, on controls that are left out) and pretrend_p_value.
        """
        return self._averages.compare(alpha)

    def control_weights(self, unit: Any = None) -> pd.Series:
        """How much each control counts in the mean counterfactual.

        Parameters
        ----------
        unit : label, optional
            One treated unit; by default all of them, as the ATT weighs them.

        Returns
        -------
        Series
            By unit: the never treated, and those that adopt later. Weights may be negative. They
            add up to 1, except for the factor method without fixed effects.
        """
        from panelgpu._report.forecasts import control_weights

        return control_weights(self.fit, self._panel, unit)

    def period_weights(self, unit: Any = None) -> pd.Series:
        """How much each of the treated units' own pre-periods counts in the mean counterfactual.

        Parameters
        ----------
        unit : label, optional
            As in `control_weights`.

        Returns
        -------
        Series
            By period, up to the last adoption. With fixed effects they add up to 1.
        """
        from panelgpu._report.forecasts import period_weights

        return period_weights(self.fit, self._panel, unit)

    def pre_fit(self, by: Literal["unit"] | None = None) -> pd.DataFrame:
        """Show how the model fits before adoption, in sample; `pretrend` tests it out of sample.

        The blend only forecasts, so under it this is the fit of its factor model.

        Parameters
        ----------
        by : {None, "unit"}

        Returns
        -------
        DataFrame
            A row for each pre-period of each treated unit: the unit and time columns, event,
            observed, fitted and residual. By "unit", a row for each unit, controls included: the
            unit column, treated, n_periods (observed and untreated) and rmse.
        """
        from panelgpu._report.forecasts import pre_fit

        return pre_fit(self.fit, self._panel, by)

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
        from panelgpu._report.frames import cells_frame

        return cells_frame(self.fit, self._panel, alpha)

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
        from panelgpu._report.frames import significant_frame

        return significant_frame(self.fit, self._panel, alpha)

    def pretrend(self, periods: int | None = None, *, alpha: float = 0.05) -> PretrendTable:
        """Refit with the last untreated periods held out, and test for effects in them.

        Parameters
        ----------
        periods : int, optional
            How many periods to hold out; by default chosen from the design.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        PretrendTable

        Raises
        ------
        PanelError
            If no cohort has enough untreated periods.
        """
        from panelgpu._report.frames import average_frame

        check = self._averages.pretrend(periods, alpha)
        return PretrendTable(
            average_frame(check.effects, "event", check.effects.labels),
            float(check.statistic),
            float(check.p_value),
            int(check.periods),
            int(check.n_units),
            average_frame(check.average),
            int(check.window),
        )

    def sensitivity(
        self,
        m: float | Sequence[float] = USUAL_M,
        events: tuple[int | None, int | None] | None = None,
        *,
        alpha: float = 0.05,
        pretrend: int | None = None,
    ) -> pd.DataFrame:
        """Bound the ATT if the forecasts are biased, by relative magnitudes.

        From one period to the next, the bias is taken to move by at most ``m`` times its largest
        move in the effects that `pretrend` holds out, counted from 0 at the last fitted period.
        The intervals allow for the noise in those moves. At ``m = 0`` the interval is `att`'s.

        Parameters
        ----------
        m : float or sequence of float
            From 0 up.
        events : pair, optional
            Bound the mean effect at these event times, as in `att`. A bias has longer to grow
            before late ones.
        alpha : float
            One minus the level of the intervals.
        pretrend : int, optional
            How many periods to hold out; see `pretrend`.

        Returns
        -------
        DataFrame
            A row for each value: m, lower and upper.

        Raises
        ------
        PanelError
            If an ``m`` is negative, or no cohort has an untreated period to hold out.

        References
        ----------
        Rambachan and Roth (2023), "A More Credible Approach to Parallel Trends", Review of
        Economic Studies 90(5).
        """
        from panelgpu._report.request import read_events

        return self._averages.sensitivity(m, read_events(self._panel, events), pretrend, alpha)

    def breakdown(
        self,
        events: tuple[int | None, int | None] | None = None,
        *,
        alpha: float = 0.05,
        pretrend: int | None = None,
    ) -> float:
        """Find the least ``m`` at which the interval of `sensitivity` holds 0.

        The parameters are those of `sensitivity`.

        Returns
        -------
        float
            0 if the effect is not significant to begin with.
        """
        from panelgpu._report.request import read_events

        return self._averages.breakdown(read_events(self._panel, events), pretrend, alpha)

    def to_dict(self, alpha: float = 0.05, *, pretrend: int | None = None) -> dict[str, Any]:
        """Give the summary's facts as strict JSON types, with None for a missing number.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        pretrend : int, optional
            How many periods the pre-trend check holds out; see `pretrend`.
        """
        from panelgpu._report.facts import collect

        return collect(self._averages, alpha, pretrend)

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
        from panelgpu._report.summary import render

        return render(self.to_dict(alpha, pretrend=pretrend))

    def _weights(self, weights: Any) -> np.ndarray | None:
        panel = self._panel
        return panel.weights if weights is _Default.WEIGHTS else panel.read_weights(weights)

    def __repr__(self) -> str:
        n_units, n_periods = self.fit.shape
        return (
            f"<Result: {self._panel.layout.outcome!r}, {n_units:,} units x {n_periods:,} periods, "
            f"rank {self.rank}; see .summary(), .att() and .cells()>"
        )
