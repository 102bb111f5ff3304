"""The pass that keeps the treated units apart."""

from collections.abc import Callable

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import OUTCOME, Slab
from .._data.slabs import Slabs
from .._forecast.forecast import Forecast
from .._model.joint import Joint
from .._sums.estimand import Estimand
from .cells import CellVariance, feature_forms, slope_variance
from .own import Own
from .weights import add_up, cell_weights, only

# For a slab, its wanted periods and their n x periods weights: a number for each unit.
ByUnit = Callable[[Slab, slice, Array], Array]


def by_unit(slabs: Slabs, estimand: Estimand, *columns: ByUnit, dtype: str = "float64") -> Host:
    """columns x N, and NaN for the units of cohorts that have no wanted cell."""

    def compute(slab: Slab) -> Array:
        if (periods := estimand.periods.get(slab.cohort)) is None:
            return slab.zeros(slab.size, len(columns)) + np.nan
        (weights,) = cell_weights(estimand, slab, periods)
        return slab.xp.stack([slab.wide(column(slab, periods, weights)) for column in columns]).T

    cohorts = range(min(estimand.periods), max(estimand.periods) + 1)
    return slabs.collect("Averaging", compute, len(columns), dtype, cohorts=cohorts, on_host=True).T


def count_cells(slab: Slab, _: slice, weights: Array) -> Array:
    return add_up(slab, weights > 0)


def total_weight(slab: Slab, _: slice, weights: Array) -> Array:
    return add_up(slab, weights)


def total_outcome(slab: Slab, periods: slice, weights: Array) -> Array:
    outcomes = slab.cut(OUTCOME, periods.start, periods.stop)
    return add_up(slab, weights * only(slab, outcomes, weights > 0))


def total_effect(forecast: Forecast, slab: Slab, periods: slice, weights: Array) -> Array:
    effects = slab.take(forecast.effects(slab), periods, slab.n_pre)
    return add_up(slab, weights * only(slab, effects, weights > 0))


def fewest(table: Host, slab: Slab, periods: slice, weights: Array) -> Array:
    """The least of a k x T table over a unit's weighted cells."""
    values = slab.put(table[slab.cohort, periods])
    return slab.xp.min(slab.xp.where(weights > 0, values, slab.zeros(1) + np.inf), axis=1)


def independent_variance(cells: CellVariance, slab: Slab, periods: slice, weights: Array) -> Array:
    """The own and the control term of a unit's sum, if its cells' control terms are independent."""
    control = slab.dot(weights * weights, cells.control(slab, periods))
    return cells.own(slab, periods).sums(weights) + control


def placebo_variance(
    forecast: Forecast, own: Own, forms: Host, pattern: Host, slab: Slab, periods: slice, w: Array
) -> Array:
    """The same, from k x P x P ``forms`` of its features that are for a k x T ``pattern``.

    Weights w that depart from the pattern change the control term as they do the own term.
    """
    covariance = own(slab, periods)
    typical = covariance.sums(slab.put(pattern[slab.cohort, periods][None]))
    control = feature_forms(forecast, slab, forms[slab.cohort][None])[:, 0]
    return covariance.sums(w) * (1 + control / (typical + slab.real(~(typical > 0))))


def total_variance(
    terms: ByUnit, slopes: Joint | None, unit: float, slab: Slab, periods: slice, wide: Array
) -> Array:
    """Those ``terms`` and that of any slopes. Weights are divided by ``unit`` to be squared."""
    variance = terms(slab, periods, slab.real(wide / unit))
    if slopes is not None:
        exposure = slopes.exposure(slab)[..., periods.start - slab.n_pre :][..., : wide.shape[1]]
        moved = add_up(slab, wide / unit * only(slab, exposure, wide > 0))
        variance = variance + slope_variance(slab, slopes, slab.real(moved))
    return slab.wide(variance) * unit**2
