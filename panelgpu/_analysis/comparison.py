"""The average effect under other estimators, and whether they disagree.

Two stories fit the same pre-periods. If units adopt because of their observed outcomes, unusual
levels will fade, and a forecast should shrink them. If they adopt because of a lasting trait, fixed
effects are right. The data cannot say which holds, but they can say whether it matters.
"""

from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, partial
from typing import Any, Literal, get_args

import numpy as np

from .._data.backend import Array
from .._errors import PanelError
from .._forecast.blend import RidgeForecast, blend_forecast, difference_in_differences
from .._forecast.dictionary import Dictionary, make_dictionary
from .._forecast.factor import factor_forecast
from .._forecast.fitted import Fitted
from .._forecast.forecast import Forecast
from .._forecast.pipeline import with_trends
from .._forecast.trends import FITTED_SIZES
from .._model.pipeline import solve_panel
from .._passes.controls import sum_squared_errors
from .._passes.paths import typical_cells
from .._variance.distribution import ratio, two_sided_p
from .._variance.terms import HARMLESS
from .averages import average, sum_treated_cells
from .estimates import Average, Estimates, make_average
from .placebo import Placebo, on_pilot
from .pretrend import check_pretrend, moved_back

Estimator = Literal["did", "did_last_period", "factor", "blend", "blend_no_fixed_effects"]
ESTIMATORS: tuple[Estimator, ...] = get_args(Estimator)

_CHANCE = 0.1  # the level of the test that two estimates differ; many such gaps do not matter
_CLEARLY_BETTER = 0.9  # ratio of forecast errors


@dataclass(frozen=True)
class Comparison:
    """The overall average effect under one estimator.

    Attributes
    ----------
    att : Average
        With placebo standard errors.
    forecast_error : float
        The root mean square error of its forecasts for controls that are left out.
    pretrend_p_value : float
        Of its default pre-trend check; NaN if the design allows none.
    """

    att: Average
    forecast_error: float
    pretrend_p_value: float


@dataclass(frozen=True)
class Assumptions:
    """Whether the overall average depends on why units were treated.

    Attributes
    ----------
    depends_on_assumptions : bool
        Whether the estimate under the other story differs beyond chance, and by enough to matter.
    other : str
        The estimator that is right under the other story.
    other_estimate, p_value : float
        Its estimate, and the p-value of its gap to the fit's.
    blend_error_ratio : float
        The blend's forecast error on the controls over the fit's.
    blend_is_better : bool
        Whether that is below 0.9.
    """

    depends_on_assumptions: bool
    other: Estimator
    other_estimate: float
    p_value: float
    blend_error_ratio: float
    blend_is_better: bool


@dataclass(frozen=True, eq=False)
class _Gap(RidgeForecast):
    """One forecast less another. Its "effects" are the gaps between theirs, so it has no target."""

    def target(self, outcomes: Array) -> Array:
        return 0 * outcomes  # a cell without an outcome stays NaN


def _forecast(dictionary: Dictionary, name: Estimator) -> Forecast:
    if name == "factor":
        return factor_forecast(dictionary.solution)
    if name.startswith("did"):
        return difference_in_differences(dictionary, 1.0 if name == "did" else 0.0)
    return blend_forecast(dictionary, name == "blend")


def _forecast_error(fitted: Fitted) -> float:
    cells, regressions = typical_cells(fitted.solution.design), fitted.regressions
    treated = (fitted.solution.design.sizes @ fitted.solution.design.treated) * cells
    means = sum_squared_errors(on_pilot(fitted), cells) / np.maximum(regressions.precision, 1e-300)
    return float(np.sqrt(fitted.forecast.optimism * np.sum(means * treated) / treated.sum()))


def _att(errors: Placebo, weights: Array | None, checks: bool = True) -> Estimates:
    return average(errors, errors.fitted.slabs.with_weights(weights), checks=checks)


class Estimators:
    """The estimators of one fit's panel. They share its corners, fill and slopes.

    On a large panel, all but the fit's own average take their variances from the pilot sample.
    """

    def __init__(self, errors: Placebo) -> None:
        self._fitted = errors.fitted
        self._alike: Estimator = (
            "blend" if errors.fitted.forecast.fixed_effects else "blend_no_fixed_effects"
        )
        is_blend = errors.fitted.solution.options.method == "blend"
        self._own: Estimator = self._alike if is_blend else "factor"
        self._errors: dict[Estimator, Placebo] = {self._own: errors}

    @cached_property
    def _dictionary(self) -> Dictionary:
        solution = self._fitted.solution
        if not solution.model.fixed_effects:
            options = replace(solution.options, method="blend", se="placebo", second_order=False)
            slabs = solution.slabs.with_reading(adjustment=None)
            solution = solve_panel(slabs, solution.design, options.of_model(), solution.labels)
        return make_dictionary(solution)

    def _placebo(self, dictionary: Dictionary, name: Estimator) -> Placebo:
        forecast, sizes = _forecast(dictionary, name), self._fitted.slabs.arrays.get(FITTED_SIZES)
        return Placebo(on_pilot(with_trends(dictionary.solution, forecast, sizes)))

    def _errors_of(self, name: Estimator) -> Placebo:
        if name not in self._errors:
            self._errors[name] = self._placebo(self._dictionary, name)
        return self._errors[name]

    def _gap_test(self, name: Estimator, other: Estimator, weights: Array | None) -> float:
        """Do the two forecasts differ more for the treated than they do for the controls?"""
        fitted, second = self._errors_of(other).fitted, self._errors_of(name).fitted.forecast
        first = fitted.forecast
        # Trends move both alike, so they are left out.
        parts: dict[str, Any] = {field.name: getattr(first, field.name) for field in fields(first)}
        slopes = first.slopes - first.embed(second.slopes)
        parts.update(slopes=slopes, shortfall=None, optimism=1.0, trends=())
        solution = fitted.solution
        errors = Placebo(Fitted(solution, _Gap(**parts), solution.slabs, counts_slopes=False))
        estimates = _att(errors, weights, checks=False)
        return float(two_sided_p(ratio(estimates.effect, estimates.std_error), estimates.dof)[0])

    def assumptions(self, weights: Array | None) -> Assumptions:
        """Set the fit's own average against the estimator of the other story."""
        fixed = self._fitted.forecast.fixed_effects
        other: Estimator = "blend_no_fixed_effects" if fixed else "blend"
        att, fitted = _att(self._errors[self._own], weights), self._errors_of(other).fitted
        sums = sum_treated_cells(fitted, fitted.slabs.with_weights(weights))
        estimate = float(sums.mean(sums.effect)[0])
        # Factors without fixed effects are not in the dictionary; their story's blend stands in.
        p_value = self._gap_test(self._own if fixed else self._alike, other, weights)
        matters = abs(estimate - att.effect[0]) > HARMLESS * att.std_error[0]
        error_ratio = 1.0
        if self._own == "factor":
            own = _forecast_error(self._fitted)
            blend = _forecast_error(self._errors_of(self._alike).fitted)
            error_ratio = blend / own if own > 0 else 1.0
        depends = bool(matters and p_value < _CHANCE)
        return Assumptions(
            depends, other, estimate, p_value, error_ratio, error_ratio < _CLEARLY_BETTER
        )

    def compare(self, weights: Array | None, alpha: float) -> dict[Estimator, Comparison]:
        solution, found = self._dictionary.solution, {}

        @cache
        def earlier(periods: int) -> Dictionary:
            return make_dictionary(moved_back(solution, periods))

        def refit(name: Estimator, periods: int) -> Placebo:
            errors, noise = self._placebo(earlier(periods), name), self._errors_of(name).noise
            if noise.is_equal:  # the units are the same, so there is no prior to fit again
                errors.noise = replace(noise, forecast=errors.fitted.forecast)
            return errors

        # The others have the same features, which a panel in memory keeps from one to the next.
        for name in sorted(ESTIMATORS, key=lambda name: name != "factor"):
            errors = self._errors_of(name)
            shared = (
                partial(refit, name) if errors.fitted.solution.model is solution.model else None
            )
            try:
                p_value = check_pretrend(errors.fitted, None, weights, alpha, shared).check.p_value
            except PanelError:
                p_value = np.nan
            att = make_average(_att(errors, weights), alpha, None)
            found[name] = Comparison(att, _forecast_error(errors.fitted), p_value)
        return {name: found[name] for name in ESTIMATORS}
