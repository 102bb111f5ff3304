"""The pass over the treated cells."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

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
from .weights import add_up, given_weights, ones, only, varies_by_cell

# For a slab and some of its treated periods: what broadcasts to n x periods.
ByCell = Callable[[Slab, slice], Array]

_FEW_HOLES = 3  # with more among the untreated cells, some treated cell probably has one too
_WEIGHT_RANGE = 1e30  # a mean weight this far from 1 has powers that may leave float64's range


def _values(slopes: Joint | None, slab: Slab, periods: slice) -> list[Array]:
    """The outcome; with covariates, the same less their part, and the exposure to each."""
    values = [slab.read(OUTCOME, periods.start, periods.stop)]
    if not isinstance(offset := slab.offset(periods.start, periods.stop), float):
        values.append(values[0] - offset)
    if slopes is not None:
        exposure = slab.xp.unstack(slopes.exposure(slab))
        values += [slab.take(x, periods, slab.n_pre) for x in exposure]
    return values


def _weighted(slab: Slab, weights: Array, values: Array) -> Array:
    """Sums over the units. Either array may be the same along an axis."""
    if weights.shape[1] == 1 and values.shape[0] == slab.size:
        return weights[:, 0] @ slab.wide(values)
    return add_up(slab, (weights * slab.wide(values)).T)


def _powers(
    forecast: Forecast, noise: NoiseRatio | None, slab: Slab, periods: slice, w: Array, y: Array
) -> Array:
    """`TreatedSums.concentration`, for the weights w and the outcomes y."""
    slopes = forecast.coefficients[slab.cohort, periods]
    xp, table = slab.xp, np.column_stack([slopes, np.ones(len(slopes))])
    if w.shape[1] == 1:
        table, y = table.sum(axis=0, keepdims=True), add_up(slab, y)[:, None]
    sums = w @ slab.wide(slab.put(table))
    a, forecasts = sums[:, -1], sums[:, :-1] * slab.wide(forecast.features(slab)).T
    c = add_up(slab, w * slab.wide(y)) - add_up(slab, forecasts)
    s = 1.0 if noise is None else slab.wide(noise.of_treated(slab))
    rows = xp.stack([c * c, c * a, a * a, a * a * s, ones(slab, slab.size)])
    return rows @ rows[:-1, :].T


def _check(weights: Host, outcomes: Host, labels: Labels) -> None:
    if (bad := np.flatnonzero(~np.isfinite(weights).all(axis=(0, 1)))).size:
        raise PanelError(
            f"Some weights are negative, NaN or infinite in treated cells of "
            f"{labels.name_periods(bad)}. Use 0 to leave a unit or a cell out."
        )
    if (bad := np.flatnonzero(~np.isfinite(outcomes).all(axis=(0, 1)))).size:
        raise PanelError(
            f"Some treated outcomes are infinite in {labels.name_periods(bad)}. Correct "
            "them, or leave them out with NaN or a weight of 0."
        )


def sum_treated(
    fitted: Fitted,
    slabs: Slabs,
    estimand: Estimand,
    sizes: Sizes | None = None,
    variance: ByCell | None = None,
    noise: NoiseRatio | None = None,
    concentration: bool = False,
) -> TreatedSums:
    """With the weights and the subgroups that ``slabs`` carries, if any.

    ``variance`` gives the s of `TreatedSums.noise_squares`, and ``noise`` that of the
    ``concentration``; either is 1 by default. It takes one pass, and a second if cells turn out to
    lack an outcome in a panel with few holes.
    """
    forecast, slopes, joint = fitted.forecast, fitted.slopes, fitted.solution.joint
    is_weighted = WEIGHTS in slabs.arrays or estimand.subgroups is not None
    adjusted = int(joint is not None and (joint.slopes.size > 0 or joint.traits is not None))

    def visit(by_cell: bool, slab: Slab, totals: Totals) -> None:
        """Unless it looks ``by_cell``, it takes every cell to have an outcome."""
        xp, features = slab.xp, slab.wide(forecast.features(slab))
        totals["all_features"][slab.cohort, :] += add_up(slab, features)
        if (periods := estimand.periods.get(slab.cohort)) is None:
            return
        values = _values(slopes, slab, periods)
        variances = None if variance is None else variance(slab, periods)
        for subgroup, given in enumerate(given_weights(estimand, slab, periods)):
            at, weights, layers = (subgroup, slab.cohort, periods), given, values
            if by_cell:
                counts = (given != 0) & ~xp.isnan(values[adjusted])
                weights, *layers = (only(slab, x, counts) for x in (given, *values))
                totals["given"][at] += add_up(slab, (given > 0).T)
            if by_cell or is_weighted:
                used = slab.wide(weights > 0)
                totals["cells"][at] += add_up(slab, used.T)
                totals["units"][at[:2]] += add_up(slab, add_up(slab, used) > 0)
                totals["squares"][at] += slab.backend.sum_squares(weights, -2)
                totals["features"][(*at, ...)] += weights.T @ features.T
            if sizes is not None:
                totals["size_terms"][(*at, ...)] += weights.T @ slab.wide(sizes.terms(slab)).T
            if variances is not None:
                totals["noise_squares"][at] += _weighted(slab, weights * weights, variances)
            for place, layer in enumerate(layers):
                totals["values"][(*at, place)] += _weighted(slab, weights, layer)
            if concentration:
                outcomes = layers[adjusted]
                totals["powers"] += _powers(forecast, noise, slab, periods, weights, outcomes)

    k, n_periods, width = forecast.coefficients.shape
    cells, constant = (estimand.n_subgroups, k, n_periods), forecast.basis.shape[1] - 1
    shapes = dict.fromkeys(("given", "cells", "squares", "noise_squares"), cells) | {
        "features": (*cells, width),
        "size_terms": (*cells, 0 if sizes is None else 2),
        "values": (*cells, 1 + adjusted + (0 if slopes is None else len(slopes.slopes))),
        "units": cells[:2],
        "all_features": (k, width),
        "powers": (5, 4),
    }
    for by_cell in (varies_by_cell(slabs) or fitted.solution.model.n_holes > _FEW_HOLES, True):
        sums = slabs.accumulate("Adding effects", partial(visit, by_cell), shapes, range(1, k))
        if by_cell or all(np.isfinite(sums[x]).all() for x in ("features", "values")):
            break
    if not (by_cell or is_weighted):
        sums["features"] += sums["all_features"][:, None] * estimand.wanted[:, :, None]
        sums["cells"] = sums["squares"] = sums["features"][..., constant]
        sums["units"] = sums["cells"].max(axis=2)
    given, values, powers = (sums.pop(name) for name in ("given", "values", "powers"))
    weight, level = sums["features"][..., constant], slabs.reading.level
    _check(weight, values[..., adjusted], fitted.solution.labels)
    mean = weight.sum() / max(sums["cells"].sum(), 1)
    if 0 < mean < 1 / _WEIGHT_RANGE or _WEIGHT_RANGE < mean < np.inf:
        estimand = replace(estimand, weight_unit=float(mean))
        return sum_treated(fitted, slabs, estimand, sizes, variance, noise, concentration)
    absent = int(np.sum(given - sums["cells"])) if by_cell else 0
    sums["noise_squares"] = sums["squares" if variance is None else "noise_squares"]
    return TreatedSums(
        estimand,
        weight=weight,
        effect=forecast.target(values[..., adjusted])
        - np.vecdot(forecast.coefficients, sums["features"]),
        outcome=values[..., 0] + weight * (0.0 if level is None else level),
        exposure=values[..., adjusted + 1 :],
        is_even=not (absent or varies_by_cell(slabs)),
        absent=absent,
        concentration=powers if concentration else None,
        **sums,
    )
