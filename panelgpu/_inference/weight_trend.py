"""Measure how the never treated's forecast errors go with their weights."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import WEIGHTS, Slab
from .._data.slabs import Slabs, Totals
from .._model.blocks import Model
from .._model.pipeline import Solution
from .._model.trend import Sizes, Trend
from .controls import Forecasts
from .variances import Variances

_FITTED, _AVERAGED = "sizes of the fit", "sizes of the average"
_SHARED_BY = 3  # units at each end of the range of sizes, so that no one of them sets the slope
_ROUNDING = 1e-4  # relative differences that float32 sums cannot be trusted with


def _mean_weight(slab: Slab) -> Array:
    """Of each unit's positive weights, as zeros may only be selecting periods."""
    xp, weights = slab.xp, slab.cut(WEIGHTS, 0, slab.n_periods)
    usable = xp.isfinite(weights) & (weights > 0)
    total = xp.sum(xp.where(usable, weights, xp.zeros_like(weights)), axis=1)
    count = slab.wide(xp.count_nonzero(usable, axis=1))
    # 0 / 0 marks a unit that has no weight at all.
    return (total / (count + slab.wide((count == 0) & xp.any(weights == 0, axis=1))))[:, None]


def read_sizes(slabs: Slabs, name: str = _AVERAGED) -> tuple[Slabs, Sizes | None]:
    """Add sizes to the slabs, if they carry weights that differ among the never treated."""
    if WEIGHTS not in slabs.arrays:
        return slabs, None
    values = slabs.arrays[WEIGHTS]
    if values.shape[1] > 1:
        values = slabs.collect("Reading weights", _mean_weight, 1, "float64", on_host=True)
    known = values[(slabs.cohort_of == 0) & np.isfinite(values[:, 0]) & (values[:, 0] >= 0), 0]
    if len(known) < 2 * _SHARED_BY:
        return slabs, None
    known, ends = known.astype(np.float64, copy=False), [_SHARED_BY - 1, len(known) - _SHARED_BY]
    known.partition(ends)
    low, high = known[ends].tolist()
    if high <= low * (1 + _ROUNDING):
        return slabs, None
    mean = float(np.clip(known, low, high, out=known).mean())
    return slabs.with_arrays(**{name: values}), Sizes(name, low, high, mean)


def _add_sums(forecasts: Forecasts, sizes: Sizes, slab: Slab, totals: Totals) -> None:
    xp, terms = slab.xp, sizes.terms(slab)
    seen = xp.sum(terms, axis=1, keepdims=True) if slab.observed is None else terms @ slab.observed
    totals["terms"][slab.cohort, :, : slab.n_pre] += slab.wide(seen)
    totals["weighted"][slab.cohort] += slab.wide(xp.any(slab.cut(sizes.name, 0, 1) > 0))
    if slab.cohort:
        return
    instruments, products = sizes.instruments(slab), sizes.products(slab)
    totals["paths"] += slab.wide(instruments @ xp.concat([terms.T, slab.pre], axis=1))
    for window, error in forecasts.raw_errors(slab, totals):
        where = (window.cohorts, window.columns, ...)
        weight = terms[None, 1:, :] if window.weight is None else window.weight * window.weight
        pairs = window.features[:, :, None, :] * instruments
        pairs = xp.reshape(pairs, (pairs.shape[0], -1, slab.size))
        totals["errors"][where] += slab.wide((error * weight) @ instruments.T)
        totals["products"][where] += slab.wide(weight @ products.T)
        totals["features"][where] += slab.wide(weight @ pairs.mT)


def _centred(pairs: Host) -> Host:
    """(1, -mean of x), from sums of (x, 1). Times (x, 1) it gives x less its mean."""
    mean = pairs[..., 0] / np.maximum(pairs[..., 1], 1e-300)
    return np.stack([np.ones_like(mean), -mean], axis=-1)


def _slopes_before_adoption(model: Model, paths: Host) -> Host:
    """k x T: what each corner's factors leave of the outcomes' slope on size."""
    sums = _centred(paths[:, 1]) @ paths
    slopes = ~model.treated * sums[2:] / sums[0]
    basis = model.basis[:, :-1]
    return slopes - np.vecdot(basis.mT, np.vecdot(basis, slopes[:, None])[:, None])


def measure_trend(slabs: Slabs, variances: Variances, sizes: Sizes) -> Trend:
    """Regress the errors on log size, with size as the instrument.

    Least squares would follow the many light units. This slope makes the weighted mean error
    equal the plain one, whatever the true shape of the trend.
    """
    model, groups = variances.model, variances.periods
    forecasts, (k, size, n_periods) = variances.forecasts(groups), model.basis.shape
    widths = {"errors": 2, "products": 4, "features": 2 * size}
    shapes = forecasts.shapes() | {
        "terms": (k, 2, n_periods),
        "weighted": (k,),
        "paths": (2, 2 + n_periods),
    }
    shapes |= {name: (*groups.period.shape, width) for name, width in widths.items()}
    visit = partial(_add_sums, forecasts, sizes)
    totals = slabs.accumulate("Comparing weights", visit, shapes)
    errors, products, features = (groups.restore(totals[name], n_periods) for name in widths)

    instrument, term = _centred(products[:, :, 1::2]), _centred(products[:, :, 2:])
    leverage = (instrument[..., None] * term[..., None, :]).reshape(k, n_periods, 4)
    spread = np.vecdot(leverage, products)
    usable = (spread > _ROUNDING * products[:, :, 0]) & (products[:, :, 3] > _SHARED_BY)
    scale = 1 / np.where(usable, spread, np.inf)[:, :, None]
    instrument = instrument * scale
    # The errors are residuals, so what the features explain of the instrument drops out.
    explained = np.vecdot(features.reshape(k, n_periods, size, 2), instrument[:, :, None])
    explained = np.vecdot(variances.information.inverse, explained[:, :, None])
    # A cohort that was given no weight at all has not told its sizes.
    contrast = _centred(totals["terms"][totals["weighted"] > 0].sum(axis=0).T)
    influence = np.concatenate([-explained, instrument], axis=2)
    slope = _slopes_before_adoption(model, totals["paths"]) - np.vecdot(errors, instrument)
    return Trend(sizes, slope, contrast, influence, leverage * scale)


def without_trend(solution: Solution) -> Solution:
    if solution.model.trend is None:
        return solution
    arrays = {name: x for name, x in solution.slabs.arrays.items() if name != _FITTED}
    slabs, model = replace(solution.slabs, arrays=arrays), replace(solution.model, trend=None)
    return replace(solution, slabs=slabs, model=model)


def with_trend(solution: Solution, weights: Array) -> Solution | None:
    """The fit with a trend by these weights; None if the never treated cannot measure one."""
    slabs, sizes = read_sizes(solution.slabs.with_arrays(**{WEIGHTS: weights}), _FITTED)
    if sizes is None:
        return None
    # A copy, as the caller may go on to change the weights.
    slabs = solution.slabs.with_arrays(**{_FITTED: slabs.arrays[_FITTED].copy()})
    trend = measure_trend(slabs, Variances(solution, "placebo"), sizes)
    return replace(solution, slabs=slabs, model=replace(solution.model, trend=trend))


def fitted_sizes(solution: Solution) -> Host | None:
    return solution.slabs.arrays.get(_FITTED)
