"""Weighted sums over the treated cells, by subgroup, cohort and period."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import OUTCOME, SUBGROUPS, WEIGHTS, Slab
from .._data.slabs import Slabs, Totals
from .._errors import Labels, PanelError
from .._forecast.fitted import Fitted
from .._forecast.forecast import Forecast
from .._forecast.sizes import Sizes, read_sizes
from .._model.joint import Joint
from .estimand import Estimand

UnitNoise = Callable[[Slab], Array] | float  # each unit's noise ratio, or the one that all have


def cell_weights(estimand: Estimand, slab: Slab) -> Iterator[Array]:
    """Each subgroup's n x treated periods, in the widest float; 0 where there is no outcome."""
    absent = slab.xp.isnan(slab.post())
    for weights in estimand.weights(slab):
        yield slab.xp.where(absent, slab.xp.zeros_like(weights), weights)


def only_weighted(slab: Slab, values: Array, weights: Array) -> Array:
    """``values`` with 0 where the weight is, as a NaN there must not count."""
    return slab.xp.where(weights > 0, values, slab.zeros())


@dataclass(frozen=True, eq=False)
class Sums:
    """L x k x T sums of the weights w, alone and times other things."""

    estimand: Estimand
    slabs: Slabs  # with the weights, the subgroups and the sizes
    sizes: Sizes | None
    weight: Host
    squares: Host  # of the weights
    noise_squares: Host | None  # of the weights, times each unit's noise ratio
    cells: Host  # with a positive weight
    effect: Host
    outcome: Host
    features: Host  # x P
    exposure: Host  # x covariates: how the forecasts move with the slopes
    size_terms: Host  # x 2
    units: Host  # L x k: with a positive weight in some period
    absent: int  # cells with a weight but no outcome

    @property
    def uneven(self) -> bool:
        """Whether a unit's weights may differ between the wanted periods."""
        arrays = [self.slabs.arrays.get(name) for name in (WEIGHTS, SUBGROUPS)]
        return self.absent > 0 or any(x is not None and x.shape[1] > 1 for x in arrays)

    @cached_property
    def mean_weight(self) -> float:
        """Weights are divided by it before they are squared, to stay in float32's range."""
        return float(self.weight.sum() / self.cells.sum())

    @cached_property
    def n_cells(self) -> Host:
        return self.estimand.total(self.cells)

    @cached_property
    def n_units(self) -> Host:
        if not self.estimand.over_time:
            return self.n_cells
        first = self.estimand.wanted & (np.cumsum(self.estimand.wanted, axis=1) == 1)
        return self.estimand.total(self.units[:, :, None] * first)

    @cached_property
    def total_weight(self) -> Host:
        """Of each average; infinite for one without cells, whose mean is then 0."""
        return np.where(self.n_cells > 0, self.estimand.total(self.weight), np.inf)

    def mean(self, table: Host) -> Host:
        """From weighted sums by cell to each average's weighted mean."""
        return (self.estimand.total(table).T / self.total_weight).T

    def normalized(self, table: Host) -> Host:
        """Weighted sums by cell, as if the weights added up to 1 in each average."""
        return (table.T * self.estimand.by_cell(1 / self.total_weight).T).T

    def wu(self, bread: Host) -> Host:
        """L x k x T x P: times control j's instruments, the weighted mean of ``wu_ij`` over i."""
        return np.vecdot(bread.mT, self.normalized(self.features)[..., None, :])

    def of_cells(self, table: Host, how: np.ufunc = np.minimum) -> Host:
        """The least, or the greatest, of a k x T table over each average's weighted cells."""
        blank = np.inf if how is np.minimum else -np.inf
        return self.estimand.total(np.where(self.cells > 0, table, blank), how)

    def dof(self, table: Host) -> Host:
        """Each average's degrees of freedom, from a k x T table of its cells'."""
        table = np.maximum(table, 0)
        if self.estimand.over_time:  # a sum over periods rests on the controls that span them all
            return self.of_cells(table)
        # Cohorts share their controls, so their variances are taken to err together.
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.mean(np.where(self.cells > 0, self.weight / np.sqrt(table), 0.0)) ** -2.0


def _add_sums(
    forecast: Forecast,
    slopes: Joint | None,
    estimand: Estimand,
    sizes: Sizes | None,
    noise: UnitNoise | None,
    slab: Slab,
    totals: Totals,
) -> None:
    xp, effects, features = slab.xp, forecast.effects(slab), slab.wide(forecast.features(slab))
    absent, outcomes = xp.isnan(effects), slab.read(OUTCOME, slab.n_pre, slab.n_periods)
    exposure = None if slopes is None else slopes.exposure(slab)
    # Sums over units are products, as a reduction along the slow axis is slow on any device.
    ones = slab.backend.full((slab.size,), 1.0, slab.backend.wide)
    for subgroup, given in enumerate(estimand.weights(slab)):
        cells = (subgroup, slab.cohort, slab.treated, ...)
        weights = xp.where(absent, xp.zeros_like(given), given)
        used = weights > 0
        totals["absent"][0] += slab.wide(xp.count_nonzero(absent & (given > 0)))
        totals["invalid"][slab.treated] += ones @ slab.wide(~(weights >= 0))
        totals["units"][subgroup, slab.cohort] += slab.wide(xp.count_nonzero(xp.any(used, axis=1)))
        totals["cells"][cells] += ones @ slab.wide(used)
        totals["features"][cells] += weights.T @ features.T
        squares = weights * weights
        totals["squares"][cells] += ones @ squares
        if callable(noise):
            totals["noise_squares"][cells] += slab.wide(noise(slab)) @ squares
        for name, values in (("effect", effects), ("outcome", outcomes)):
            totals[name][cells] += ones @ (weights * xp.where(used, values, slab.zeros()))
        if sizes is not None:
            totals["size_terms"][cells] += weights.T @ slab.wide(sizes.terms(slab)).T
        if exposure is not None:
            moved = weights * only_weighted(slab, exposure, weights)
            totals["exposure"][cells] += xp.sum(moved, axis=1).T


def _check(invalid: Host, weight: Host, outcome: Host, labels: Labels) -> None:
    bad_weights = np.flatnonzero((invalid > 0) | ~np.isfinite(weight).all(axis=(0, 1)))
    if bad_weights.size:
        raise PanelError(
            f"Some weights are negative, NaN or infinite in treated cells of "
            f"{labels.name_periods(bad_weights)}. Use 0 to leave a unit or a cell out."
        )
    infinite = np.flatnonzero(~np.isfinite(outcome).all(axis=(0, 1)))
    if infinite.size:
        raise PanelError(
            f"Some treated outcomes are infinite in {labels.name_periods(infinite)}. Correct "
            "them, or leave them out with NaN or a weight of 0."
        )


def sum_weighted(
    fitted: Fitted, slabs: Slabs, estimand: Estimand, noise: UnitNoise | None = None
) -> Sums:
    """One pass over the treated, with the weights and subgroups that ``slabs`` carries."""
    forecast, slopes, (slabs, sizes) = fitted.forecast, fitted.slopes, read_sizes(slabs)
    k, n_periods, size = forecast.coefficients.shape
    cells = (estimand.n_subgroups, k, n_periods)
    shapes = dict.fromkeys(("squares", "noise_squares", "cells", "effect", "outcome"), cells) | {
        "features": (*cells, size),
        "exposure": (*cells, 0 if slopes is None else len(slopes.slopes)),
        "size_terms": (*cells, 2),
        "units": cells[:2],
        "absent": (1,),
        "invalid": (n_periods,),
    }
    visit = partial(_add_sums, forecast, slopes, estimand, sizes, noise)
    totals = slabs.accumulate("Adding effects", visit, shapes, range(1, k))
    weight = totals["features"][..., forecast.basis.shape[1] - 1]  # that feature is 1
    _check(totals.pop("invalid"), weight, totals["effect"], fitted.solution.labels)
    if slabs.reading.level is not None:
        totals["outcome"] += weight * slabs.reading.level
    absent = int(totals.pop("absent")[0])
    noise_squares: Host | None = totals.pop("noise_squares")
    if not callable(noise):
        noise_squares = None if noise is None else noise * totals["squares"]
    return Sums(
        estimand, slabs, sizes, weight, absent=absent, noise_squares=noise_squares, **totals
    )
