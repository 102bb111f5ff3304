"""Passes that keep the treated units apart."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import OUTCOME, Slab
from .._data.slabs import Slabs, Totals
from .._forecast.fitted import Fitted
from .._forecast.forecast import Forecast
from .._model.joint import Joint
from .._sums.estimand import Estimand
from .._sums.treated import TreatedSums
from .cells import CellVariance, feature_forms, slope_variance
from .noise import NoiseRatio
from .own import OwnCovariance
from .weights import cell_weights, only_weighted


@dataclass(frozen=True, eq=False)
class UnitVariance:
    """The terms of one unit's weighted sum over time."""

    own: OwnCovariance
    forms: Host  # of its features: k x T x P x P for cells that are independent, or k x P x P
    pattern: Host | None  # k x T: the weights that the second kind of form is for
    dof: Host  # k x T

    def control(self, forecast: Forecast, slab: Slab, weights: Array, own: Array) -> Array:
        """Weights that depart from the pattern change the control term as they do the own term."""
        xp, forms = slab.xp, self.forms[slab.cohort]
        if self.pattern is None:
            return xp.sum(weights**2 * feature_forms(forecast, slab, forms[slab.treated]), axis=1)
        pattern = slab.put(self.pattern[slab.cohort, slab.treated]) + slab.zeros(slab.size, 1)
        typical = self.own.sums(slab, pattern)
        ratio = own / xp.where(typical > 0, typical, slab.zeros() + 1.0)
        return feature_forms(forecast, slab, forms[None])[:, 0] * ratio


@dataclass(frozen=True, eq=False)
class _Rows:
    forecast: Forecast
    slopes: Joint | None
    estimand: Estimand
    variance: UnitVariance
    unit: float  # the weights are divided by it before they are squared

    def __call__(self, slab: Slab) -> Array:
        xp, (wide,) = slab.xp, cell_weights(self.estimand, slab)
        weights = slab.real(wide / self.unit)
        variance = self.variance.own.sums(slab, weights)
        variance = variance + self.variance.control(self.forecast, slab, weights, variance)
        if self.slopes is not None:
            exposure = only_weighted(slab, self.slopes.exposure(slab), wide)
            variance += slope_variance(slab, self.slopes, xp.sum(weights * exposure, axis=2))
        values = self.forecast.effects(slab), slab.cut(OUTCOME, slab.n_pre, slab.n_periods)
        dof = slab.put(self.variance.dof[slab.cohort, slab.treated])
        columns = [
            *(xp.sum(wide * only_weighted(slab, x, wide), axis=1) for x in values),
            slab.wide(variance),
            slab.wide(xp.min(xp.where(wide > 0, dof, slab.zeros() + np.inf), axis=1)),
            slab.wide(xp.count_nonzero(wide, axis=1)),
            xp.sum(wide, axis=1),
        ]
        return xp.stack(columns, axis=1)


def sum_units(
    slabs: Slabs,
    forecast: Forecast,
    slopes: Joint | None,
    treated: TreatedSums,
    variance: UnitVariance,
) -> Host:
    """N x 6: weighted sums of effects and outcomes, the first's variance, dof, cells and weight."""
    compute = _Rows(forecast, slopes, treated.estimand, variance, treated.mean_weight)
    cohorts = range(1, len(slabs.n_pre))
    table = slabs.collect("Averaging", compute, 6, "float64", cohorts=cohorts, on_host=True)
    table[:, 2] *= treated.mean_weight**2
    return table


def _add_cell_controls(
    estimand: Estimand, cells: CellVariance, unit: float, slab: Slab, totals: Totals
) -> None:
    terms = slab.wide(cells.control(slab, slab.treated))
    for subgroup, weights in enumerate(cell_weights(estimand, slab)):
        sums = slab.xp.sum((weights / unit) ** 2 * terms, axis=0)
        totals["terms"][subgroup, slab.cohort, slab.treated] += sums


def sum_cell_controls(slabs: Slabs, treated: TreatedSums, cells: CellVariance) -> Host:
    """Each average's sum of its cells' control terms, times their squared weights."""
    visit = partial(_add_cell_controls, treated.estimand, cells, treated.mean_weight)
    shapes, cohorts = {"terms": treated.weight.shape}, range(1, len(slabs.n_pre))
    terms = slabs.accumulate("Averaging", visit, shapes, cohorts)["terms"]
    return treated.estimand.total(terms) * (treated.mean_weight / treated.total_weight) ** 2


def _contributions(
    forecast: Forecast, estimand: Estimand, noise: NoiseRatio | None, slab: Slab
) -> Array:
    xp, (weights,) = slab.xp, cell_weights(estimand, slab)
    effects = xp.sum(weights * only_weighted(slab, forecast.effects(slab), weights), axis=1)
    total = xp.sum(weights, axis=1)
    ratio = 1.0 if noise is None else slab.wide(noise.of_treated(slab))
    return xp.stack([effects, total, total * total * ratio], axis=1)


def sum_contributions(
    slabs: Slabs, fitted: Fitted, treated: TreatedSums, noise: NoiseRatio | None
) -> Host:
    """N x 3: each treated unit's weighted sum of effects, its weight a, and ``s a^2``."""
    compute = partial(_contributions, fitted.forecast, treated.estimand, noise)
    cohorts = range(1, len(slabs.n_pre))
    return slabs.collect("Averaging", compute, 3, "float64", cohorts=cohorts, on_host=True)


def _count_cells(estimand: Estimand, slab: Slab) -> Array:
    (weights,) = cell_weights(estimand, slab)
    return slab.real(slab.xp.count_nonzero(weights, axis=1))[:, None]


def count_cells(slabs: Slabs, estimand: Estimand) -> Host:
    """N x 1: each treated unit's wanted cells that have an outcome and a weight."""
    compute, cohorts = partial(_count_cells, estimand), range(1, len(slabs.n_pre))
    return slabs.collect("Balancing", compute, 1, "float32", cohorts=cohorts, on_host=True)
