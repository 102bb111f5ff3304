"""The pass over the treated cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import OUTCOME, WEIGHTS, Slab
from .._data.slabs import Slabs, Totals
from .._errors import Labels, PanelError
from .._forecast.fitted import Fitted
from .._forecast.forecast import Forecast
from .._forecast.sizes import Sizes
from .._model.joint import Joint
from .._sums.estimand import Estimand
from .._sums.treated import TreatedSums
from .noise import NoiseRatio
from .weights import given_weights, only_weighted, varies_by_cell

_FEW_HOLES = 3  # with more among the untreated cells, some treated cell probably has one too
_BY_UNIT = ("cells", "squares", "noise_squares")


@dataclass(frozen=True, eq=False)
class _Visit:
    """Sums over units are products, as a reduction along the slow axis is slow on any device."""

    forecast: Forecast
    slopes: Joint | None
    estimand: Estimand
    sizes: Sizes | None
    noise: NoiseRatio | None
    by_cell: bool  # whether to look at each cell's weight and outcome, or to take all as usable
    concentration: bool
    unweighted: bool  # whether every weight is 1, so that sums over units need no weights

    @cached_property
    def _stops(self) -> list[int]:
        wanted = self.estimand.wanted
        return np.max(wanted * np.arange(1, wanted.shape[1] + 1), axis=1).tolist()

    def __call__(self, slab: Slab, totals: Totals) -> None:
        xp, features = slab.xp, slab.wide(self.forecast.features(slab))
        ones = slab.backend.full((slab.size,), 1.0, slab.backend.wide)
        totals["all_features"][slab.cohort, :] += features @ ones
        if not (stop := self._stops[slab.cohort]):
            return
        periods, values = slice(slab.n_pre, stop), self._values(slab, stop)
        is_equal = self.noise is None or self.noise.is_equal
        noise = ones if self.noise is None or is_equal else slab.wide(self.noise.of_treated(slab))
        if self.unweighted:
            if not is_equal:
                totals["excess noise"][slab.cohort] += ones @ (noise - 1)
            for place, layer in enumerate(values):
                totals["of cells"][0, slab.cohort, periods, place] += ones @ slab.wide(layer)
            return
        if self.sizes is not None:
            features = xp.concat([features, slab.wide(self.sizes.terms(slab))])
        for subgroup, given in enumerate(given_weights(self.estimand, slab, periods)):
            at = (subgroup, slab.cohort, periods)
            weights = self._usable(slab, periods, given, values, totals) if self.by_cell else given
            used, squares = slab.wide(weights > 0), weights * weights
            sums = [ones @ used, ones @ squares, noise @ squares, ones @ slab.wide(weights < 0)]
            totals["of units"][(*at, ...)] += xp.concat([xp.stack(sums), features @ weights]).T
            totals["units"][subgroup, slab.cohort] += ones @ xp.max(used, axis=1)
            layers = [
                slab.wide(only_weighted(slab, x, weights) if self.by_cell else x) for x in values
            ]
            for place, layer in enumerate(layers):
                sums = ones @ (weights * layer) if self.by_cell else weights[:, 0] @ layer
                totals["of cells"][(*at, place)] += sums
            if self.concentration:
                outcomes = layers[slab.reading.adjustment is not None]
                rows = self._powers(slab, periods, weights, outcomes, noise)
                totals["concentration"] += xp.concat([rows, ones[None, :]]) @ rows.T

    def _powers(
        self, slab: Slab, periods: slice, weights: Array, outcomes: Array, noise: Array
    ) -> Array:
        """4 x n, for `TreatedSums.concentration`."""
        xp, wanted = slab.xp, 1.0 * self.estimand.wanted[slab.cohort, periods]
        table = np.column_stack([self.forecast.coefficients[slab.cohort, periods], wanted])
        if self.by_cell:
            sums, outcomes = (
                weights @ slab.wide(slab.put(table)),
                xp.sum(weights * outcomes, axis=1),
            )
        else:
            sums = weights * slab.wide(slab.put(wanted @ table))
            outcomes = weights[:, 0] * (outcomes @ slab.wide(slab.put(wanted)))
        c = outcomes - xp.sum(sums[:, :-1].T * slab.wide(self.forecast.features(slab)), axis=0)
        a = sums[:, -1]
        return xp.stack([c * c, c * a, a * a, a * a * noise])

    def _values(self, slab: Slab, stop: int) -> list[Array]:
        """The outcome; with covariates, the same less their part, and the exposure to each."""
        values = [slab.read(OUTCOME, slab.n_pre, stop)]
        if slab.reading.adjustment is not None:
            values.append(values[0] - slab.offset(slab.n_pre, stop))
        if self.slopes is not None:
            exposure = self.slopes.exposure(slab)
            values += [exposure[j, :, : stop - slab.n_pre] for j in range(exposure.shape[0])]
        return values

    def _usable(
        self, slab: Slab, periods: slice, given: Array, values: list[Array], totals: Totals
    ) -> Array:
        """n x periods weights, with 0 in the cells that are not wanted or have no outcome."""
        xp, wanted = slab.xp, slab.index(self.estimand.wanted[slab.cohort, periods])
        absent = xp.isnan(values[slab.reading.adjustment is not None])
        totals["absent"][0] += slab.wide(xp.count_nonzero(absent & wanted & (given > 0)))
        return xp.where(wanted & ~absent, given, slab.wide(slab.zeros()))


def _check(weights: Host, negative: Host, outcomes: Host, labels: Labels) -> None:
    bad_weights = np.flatnonzero(((negative > 0) | ~np.isfinite(weights)).any(axis=(0, 1)))
    if bad_weights.size:
        raise PanelError(
            f"Some weights are negative, NaN or infinite in treated cells of "
            f"{labels.name_periods(bad_weights)}. Use 0 to leave a unit or a cell out."
        )
    infinite = np.flatnonzero(~np.isfinite(outcomes).all(axis=(0, 1)))
    if infinite.size:
        raise PanelError(
            f"Some treated outcomes are infinite in {labels.name_periods(infinite)}. Correct "
            "them, or leave them out with NaN or a weight of 0."
        )


def sum_treated(
    fitted: Fitted,
    slabs: Slabs,
    estimand: Estimand,
    sizes: Sizes | None = None,
    noise: NoiseRatio | None = None,
    concentration: bool = False,
) -> TreatedSums:
    """With the weights and the subgroups that ``slabs`` carries, if any.

    It takes one pass, and a second if cells turn out to lack an outcome in a panel with few holes.
    """
    forecast, slopes, is_adjusted = fitted.forecast, fitted.slopes, slabs.reading.adjustment
    k, n_periods, width = forecast.coefficients.shape
    cells, first = (estimand.n_subgroups, k, n_periods), len(_BY_UNIT) + 1
    outcomes = 1 + (is_adjusted is not None)
    shapes = {
        "of units": (*cells, first + width + 2 * (sizes is not None)),
        "of cells": (*cells, outcomes + (0 if slopes is None else len(slopes.slopes))),
        "units": cells[:2],
        "all_features": (k, width),
        "excess noise": (k,),
        "absent": (1,),
        "concentration": (5, 4),
    }
    for by_cell in (varies_by_cell(slabs) or fitted.solution.model.n_holes > _FEW_HOLES, True):
        is_special = by_cell or concentration or sizes or estimand.subgroups is not None
        unweighted = not (is_special or WEIGHTS in slabs.arrays)
        visit = _Visit(forecast, slopes, estimand, sizes, noise, by_cell, concentration, unweighted)
        totals = slabs.accumulate("Adding effects", visit, shapes, range(1, k))
        if unweighted:
            count = totals["all_features"][:, forecast.basis.shape[1] - 1]  # that feature is 1
            sums = [count, count, count + totals["excess noise"], 0 * count, totals["all_features"]]
            totals["of units"] += np.column_stack(sums)[:, None]
            totals["units"] += count * estimand.wanted.any(axis=1)
        of_units, of_cells = (
            np.where(estimand.wanted[:, :, None], totals[x], 0.0) for x in ("of units", "of cells")
        )
        if by_cell or (np.isfinite(of_units).all() and np.isfinite(of_cells).all()):
            break
    features, adjusted = of_units[..., first : first + width], of_cells[..., outcomes - 1]
    weight = features[..., forecast.basis.shape[1] - 1]  # that feature is 1
    _check(weight, of_units[..., first - 1], adjusted, fitted.solution.labels)
    level, absent = slabs.reading.level, int(totals["absent"][0])
    return TreatedSums(
        estimand,
        weight=weight,
        effect=forecast.target(adjusted) - np.vecdot(forecast.coefficients, features),
        outcome=of_cells[..., 0] + weight * (0.0 if level is None else level),
        features=features,
        exposure=of_cells[..., outcomes:],
        size_terms=of_units[..., first + width :],
        units=totals["units"],
        all_features=totals["all_features"],
        is_even=not (absent or varies_by_cell(slabs)),
        absent=absent,
        concentration=totals["concentration"] if concentration else None,
        **{name: of_units[..., j] for j, name in enumerate(_BY_UNIT)},
    )
