"""What `estimate` returns. pandas and matplotlib are imported by the methods that need them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any

from panelgpu._report.plots import Plots

if TYPE_CHECKING:
    import pandas as pd

    from panelgpu._fit import Fit
    from panelgpu._report.summary import Summary
    from panelgpu._tables.panel import Panel
    from panelgpu._tables.repairs import Dropped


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
        The joint test that they are all zero.
    periods, n_units : int
        How many periods were held out, and of how many treated units.
    """

    effects: pd.DataFrame
    statistic: float
    p_value: float
    periods: int
    n_units: int


class Result(Plots):
    """Effects estimated from a table, under the table's own labels.

    Attributes
    ----------
    fit : Fit
        The fit as arrays. Its rows are ``units`` and its columns are ``periods``.
    """

    def __init__(self, fit: Fit, panel: Panel) -> None:
        self.fit = fit
        self._panel = panel
        self._checks: dict[tuple[int | None, float], Any] = {}

    @property
    def rank(self) -> int:
        """The number of factors, besides the fixed effects."""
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
        by: str | None = None,
        *,
        weights: Any = _Default.WEIGHTS,
        alpha: float = 0.05,
        total: bool = False,
    ) -> pd.DataFrame:
        """Average the effect over the treated cells that have an outcome.

        Parameters
        ----------
        by : {None, "event", "period", "cohort", "unit"}
            One row in all, or one a group. Event time is 0 in the period of adoption.
        weights : column name, Series or dict by unit, or None
            By default those given to `estimate`; None weighs all cells alike.
        alpha : float
            One minus the level of the intervals.
        total : bool
            Give the weighted sum of the effects, not their mean.

        Returns
        -------
        DataFrame
            A column named as ``by``, then estimate, std_error, lower, upper, p_value, n_cells.
        """
        from panelgpu._report.frames import att_frame

        panel = self._panel
        values = panel.weights if weights is _Default.WEIGHTS else panel.read_weights(weights)
        return att_frame(self.fit, panel, by, values, alpha, total)

    def cells(self, alpha: float = 0.05) -> pd.DataFrame:
        """List the treated cells, by unit and then period.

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

        key = periods, alpha
        if key not in self._checks:
            self._checks[key] = self.fit.pretrend(periods, weights=self._panel.weights, alpha=alpha)
        check = self._checks[key]
        events = check.effects.labels - self._panel.layout.anticipation
        return PretrendTable(
            average_frame(check.effects, "event", events),
            float(check.statistic),
            float(check.p_value),
            int(check.periods),
            int(check.n_units),
        )

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """Give the summary's facts as strict JSON types, with None for a missing number.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        """
        from panelgpu._report.facts import collect

        return collect(self, self._panel, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the design, the model, the ATT, the pre-trend check and all that was dropped.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        str
            Text that also shows as itself at a prompt and in a notebook.
        """
        from panelgpu._report.summary import render

        return render(self.to_dict(alpha))

    def __repr__(self) -> str:
        n_units, n_periods = self.fit.shape
        return (
            f"<Result: {self._panel.layout.outcome!r}, {n_units:,} units x {n_periods:,} periods, "
            f"rank {self.rank}; see .summary(), .att() and .cells()>"
        )
