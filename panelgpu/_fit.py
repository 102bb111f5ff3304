"""The result of a fit. It holds factors, and builds cells and averages when asked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ._alignment import aligned
from ._analysis import reliance
from ._analysis.averages import choose_cells, find_weight_bias, sum_treated_cells
from ._analysis.comparison import Assumptions, Comparison, Estimator, Estimators
from ._analysis.estimates import Average, make_average
from ._analysis.independent import Independent
from ._analysis.placebo import Placebo
from ._analysis.pretrend import HeldOut, Pretrend, check_pretrend
from ._analysis.sensitivity import relative_magnitudes
from ._analysis.significance import Significance, find_significant
from ._data.array import ArrayLike
from ._data.backend import Host
from ._data.lanes import open_lanes
from ._data.scalars import takes_device_scalars
from ._data.slab import SUBGROUPS, WEIGHTS
from ._data.slabs import Slabs
from ._data.source import read_weights
from ._dense import DenseResults
from ._errors import PanelError, WeightWarning, warn
from ._forecast.fitted import Fitted
from ._forecast.trends import FITTED_SIZES, with_weight_trend, without_weight_trend
from ._grouping import Key, read_grouping, read_span
from ._model.diagnostics import Diagnostics, diagnose
from ._options import check_alpha, is_integer
from ._sums.treated import TreatedSums
from ._variance.sensitivity import RelativeMagnitudes

Window = tuple[int | None, int | None]

_UNCHECKED = (
    "Too few never-treated units differ in weight to check whether heavy units follow a path of "
    "their own, which would bias a weighted average."
)


@takes_device_scalars
class Fit(DenseResults):
    """Counterfactuals, effects and their uncertainty, as `staggered` returns them.

    N x T results are NaN in untreated cells, and have Y's row order, library and device. A fit
    refers to Y and does not copy it, so leave Y unchanged while the fit is in use.

    Attributes
    ----------
    rank : int
        The number of factors, beyond any fixed effects.
    method : {"factor", "blend"}
    fixed_effects : bool
    weight_trend : bool
        Whether the counterfactuals follow a trend by weight; see `with_weight_trend`.
    se : str
        The kind of standard error.
    shape : tuple of int
        Units and periods.
    coefficients, coefficient_errors : ndarray
        Each covariate's slope, and its standard error clustered by unit, or by ``cluster``.
    """

    def __init__(
        self, fitted: Fitted, notes: tuple[str, ...], on_weights: str | None = None
    ) -> None:
        solution = fitted.solution
        self._passes = len(solution.slabs.passes)
        super().__init__((Placebo if solution.options.se == "placebo" else Independent)(fitted))
        self.rank, self._notes, self._on_weights = solution.rank, notes, on_weights
        self.method, self.se = solution.options.method, solution.options.se
        self.fixed_effects = fitted.forecast.fixed_effects
        self.weight_trend = FITTED_SIZES in fitted.slabs.arrays
        self.coefficients, self.coefficient_errors = np.empty(0), np.empty(0)
        if (joint := solution.joint) is not None and joint.covariance is not None:
            self.coefficients = joint.slopes.copy()
            self.coefficient_errors = np.sqrt(np.diag(joint.covariance))

    def __repr__(self) -> str:
        cohorts, method = self._solution.design.k - 1, f"method={self.method!r}, "
        return (
            f"Fit({self.shape[0]:,} units x {self.shape[1]:,} periods, {cohorts} cohort"
            f"{'s' * (cohorts > 1)}, {method * (self.method != 'factor')}rank={self.rank}, "
            f"fixed_effects={self.fixed_effects}, se={self.se!r})"
        )

    @property
    def adoption(self) -> Host:
        """Each unit's first treated column; T for never."""
        return self._solution.design.adoption

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The route, convergence, singular values, conditioning and choice of rank."""
        notes = self._notes if self._on_weights is None else (*self._notes, self._on_weights)
        return diagnose(self._solution, self._passes, notes)

    def att(
        self,
        by: Key | ArrayLike | Sequence[Key | ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        total: bool = False,
        events: Window | None = None,
        periods: Window | None = None,
        cumulative: bool = False,
        relative: bool = False,
        versus: Any = None,
        simultaneous: bool = False,
        covariance: bool = False,
        balanced: bool = False,
    ) -> Average:
        """The average effect on the treated, overall or by group.

        Parameters
        ----------
        by : {None, "period", "event", "cohort", "unit"}, array of labels, or a list of these
            Event time is 0 in the first treated period. Labels are one a unit or one a cell, and
            NaN or None leaves it out.
        weights : array, optional
            One for each unit, or for each cell; not negative. They are normalized within each
            group. Zeros select a subgroup, and a group left without weight is left out.
        alpha : float
            One minus the level of the intervals.
        total : bool
            Give weighted sums, not means.
        events, periods : pair of int, optional
            Use only these event times, or these columns. Both ends are included.
        cumulative : bool
            Give running sums of the averages, along "event" or "period".
        relative : bool
            Give the effect over the counterfactual: 0.05 is a lift of 5%. It is refused unless the
            counterfactual is clearly away from 0.
        versus : label, optional
            Give each group's average less that of this group of ``by``, or of its last entry.
        simultaneous : bool
            Widen the intervals so that all of them hold at once.
        covariance : bool
            Also give the covariance of the estimates.
        balanced : bool
            Use only the units that have an outcome and a weight at all of these ``events``, so
            that each row of an event study has the same units.

        Returns
        -------
        Average
            Its standard errors allow for the noise that cells share. Those of ``by="unit"`` are
            like a cell's: they have no term for biases, and do not use any clusters.

        Warns
        -----
        WeightWarning
            If the never-treated units show that these weights bias the average, or those with a
            subgroup's label that its average is biased. Placebo intervals allow for such a bias.
        InfluenceWarning
            If one of ten or more treated units makes up most of a single average, or of its error.

        References
        ----------
        MacKinnon and White (1985) for the controls' HC2 and HC3 errors; Satterthwaite (1946) for
        the degrees of freedom; Ferman and Pinto (2019) for few treated clusters; Fieller (1954)
        for ``relative``; Montiel Olea and Plagborg-Møller (2019) for ``simultaneous``.
        """
        check_alpha(alpha)
        by = aligned(by, self._solution.labels, "by")
        grouping, design = read_grouping(by, self.shape), self._solution.design
        time = grouping.time if cumulative else None
        reference = None if versus is None else grouping.reference(versus, design)
        if relative and reference is not None:
            raise PanelError("A difference has no baseline. Use either relative or versus.")
        joint = bool(cumulative or simultaneous or covariance or reference)
        with self._weighted(weights) as slabs:
            found = grouping.estimate(self._errors, slabs, events, periods, total, joint, balanced)
        found = found if time is None else found.cumulative(time)
        found = found if reference is None else found.less(*reference)
        level = found.band_level(alpha) if simultaneous else alpha
        return make_average(found, level, grouping.labels(found, design), relative)

    def with_weight_trend(self, weights: ArrayLike, *, if_needed: bool = False) -> "Fit":
        """A new fit whose counterfactuals let heavy units follow a path of their own.

        The factors count all units alike, so a weighted average can take the difference between
        heavy and light units for an effect. This measures the difference on the never treated,
        period by period, and adds it to each forecast. It replaces any earlier such trend.

        Parameters
        ----------
        weights : array
            As in `att`, and for the never-treated units too. Pass them to `att` as well.
        if_needed : bool
            Add the trend only if the never treated show that the overall weighted average is
            biased without it, and then warn.

        Returns
        -------
        Fit

        Raises
        ------
        PanelError
            If too few never-treated units differ in weight, unless ``if_needed``.
        """
        self._check_unchanged()
        plain = without_weight_trend(self._fitted)
        weights = aligned(weights, self._solution.labels, "weights")
        given, weights, finding = weights, read_weights(weights, plain.slabs), None
        with open_lanes(plain.slabs.lanes):
            if if_needed:
                slabs = plain.slabs.with_weights(weights)
                checked, finding = find_weight_bias(plain, slabs)
                if finding is None:
                    return Fit(plain, self._notes, None if checked else _UNCHECKED)._guard(given)
            fitted = with_weight_trend(plain, weights)
        if fitted is None:
            raise PanelError(
                "A trend by weight needs three never-treated units that weigh more than three "
                "others. Give the never treated their weights too, or fit without the trend."
            )
        note = "The counterfactuals include a trend by weight."
        if finding is not None:
            note = f"{finding} To take that out, the counterfactuals include a trend by weight."
            warn(note, WeightWarning)
        return Fit(fitted, self._notes, note)._guard(given)

    def significant(self, alpha: float = 0.05) -> Significance:
        """Find the cells with an effect by the Benjamini-Hochberg procedure.

        Parameters
        ----------
        alpha : float
            The false discovery rate. To test whether the treatment did anything, fit with
            ``se="placebo"``: the other kinds count a cell's own noise as part of its effect.

        Returns
        -------
        Significance
            The threshold for `p_value`, and counts by period.

        References
        ----------
        Benjamini and Hochberg (1995), "Controlling the False Discovery Rate".
        """
        check_alpha(alpha)
        self._check_unchanged()
        return find_significant(self._errors, alpha)

    def pretrend(
        self, periods: int | None = None, weights: ArrayLike | None = None, alpha: float = 0.05
    ) -> Pretrend:
        """Move each adoption back, fit again, and test the held-out periods for an effect.

        Parameters
        ----------
        periods : int, optional
            How far to move back. By default it is 3, or fewer in a small panel, and the mean of
            a longer window is tested too. Units with no more pre-periods than that take no part.
        weights, alpha
            As in `att`.

        Returns
        -------
        Pretrend

        References
        ----------
        Hotelling (1931) for the joint test; Liu and Xie (2020) for the Cauchy combination.
        """
        return self._held_out(periods, weights, alpha).check

    def compare(
        self, weights: ArrayLike | None = None, alpha: float = 0.05
    ) -> dict[Estimator, Comparison]:
        """The overall average under five estimators, which share this fit's factors.

        From about 12,000 units on, the other estimators' standard errors and all the pre-trend
        checks come from a sample of the controls, and are good to about 2%.

        Parameters
        ----------
        weights, alpha
            As in `att`.

        Returns
        -------
        dict of Comparison
            For "did", "did_last_period", "factor", "blend" and "blend_no_fixed_effects".
        """
        check_alpha(alpha)
        with self._weighted(weights) as slabs:
            return self._estimators.compare(slabs.arrays.get(WEIGHTS), alpha)

    def assumptions(self, weights: ArrayLike | None = None) -> Assumptions:
        """Find out whether the overall average depends on why units were treated.

        Parameters
        ----------
        weights
            As in `att`.

        Returns
        -------
        Assumptions
        """
        with self._weighted(weights) as slabs:
            return self._estimators.assumptions(slabs.arrays.get(WEIGHTS))

    def control_weights(self, unit: int | None = None, weights: ArrayLike | None = None) -> Host:
        """How much each unit counts as a control in the mean counterfactual.

        Parameters
        ----------
        unit : int, optional
            The row of one treated unit; by default all of them.
        weights
            As in `att`.

        Returns
        -------
        ndarray, N
            The slope of that mean on each unit's outcomes in the treated periods. Weights may be
            negative. They add up to 1, except for the factor method without fixed effects.
        """
        return reliance.control_weights(self._fitted, self._sums_of(unit, weights))

    def period_weights(self, unit: int | None = None, weights: ArrayLike | None = None) -> Host:
        """How much each of the treated units' own pre-periods counts in the mean counterfactual.

        The parameters are those of `control_weights`.

        Returns
        -------
        ndarray, T
            They add up to 1 with fixed effects, and are 0 once every unit is treated.
        """
        return reliance.period_weights(self._fitted, self._sums_of(unit, weights))

    def _held_out(self, periods: int | None, weights: ArrayLike | None, alpha: float) -> HeldOut:
        check_alpha(alpha)
        with self._weighted(weights) as slabs:
            return check_pretrend(self._fitted, periods, slabs.arrays.get(WEIGHTS), alpha)

    def _bounds(
        self, held_out: HeldOut, weights: ArrayLike | None, events: Any
    ) -> RelativeMagnitudes:
        with self._weighted(weights) as slabs:
            return relative_magnitudes(self._errors, slabs, held_out, read_span("events", events))

    @cached_property
    def _estimators(self) -> Estimators:
        errors = self._errors
        return Estimators(errors if isinstance(errors, Placebo) else Placebo(self._fitted))

    def _sums_of(self, unit: int | None, weights: ArrayLike | None) -> TreatedSums:
        with self._weighted(weights) as slabs:
            if unit is None:
                return sum_treated_cells(self._fitted, slabs)
            count, never = self.shape
            if not (is_integer(unit) and -count <= unit < count and self.adoption[unit] < never):
                raise PanelError(f"unit must be the row of a treated unit, not {unit!r}.")
            codes = np.full((count, 1), -1, np.int8)
            codes[unit] = 0
            estimand = replace(choose_cells(self._solution.design), subgroups=range(1))
            return sum_treated_cells(
                self._fitted, slabs.with_arrays(**{SUBGROUPS: codes}), estimand
            )

    @contextmanager
    def _weighted(self, weights: ArrayLike | None) -> Iterator[Slabs]:
        """The panel with these weights, while its threads are ready for one query's passes."""
        self._check_unchanged()
        slabs, weights = self._fitted.slabs, aligned(weights, self._solution.labels, "weights")
        with open_lanes(slabs.lanes):
            yield slabs.with_weights(None if weights is None else read_weights(weights, slabs))
