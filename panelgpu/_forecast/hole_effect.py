"""How much more a unit errs for having holes in its pre-periods, as the controls show it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._data.strata import Sample
from .._model.elimination import outer_rows
from .._model.holes import RowFits
from .forecast import Forecast
from .tiles import tiles

_PRIOR = 8.0  # a Gaussian square's variance of 2, over a prior variance of 0.5^2 for the slope


@dataclass(frozen=True, eq=False)
class HoleEffect:
    """A cell's variance is the controls' mean times ``1 + wv' (S_i - typical) wv``.

    S_i is the variance of the unit's scores, given its holes.
    """

    typical: Host  # k x q x q: the controls' mean S, over their observed cells
    wv: Host  # k x T x q: the model's, rescaled


def _add_moments(
    forecast: Forecast, fits: RowFits, pairs: Host, in_float32: bool, slab: Slab, totals: Totals
) -> None:
    """Sums of the controls' S, and by cell of 1, u, u^2, d^2 and d^2 u, where u is wv' S wv."""
    xp, model, slab = slab.xp, forecast.model, slab.narrowed() if in_float32 else slab
    ones = slab.zeros(slab.size) + 1.0
    for tile in tiles(slab, forecast.basis, model.n_pre, model.treated, fits):
        if tile.root_precision is None:
            weights = slab.put(tile.valid[:, :, None]) * slab.by_unit(tile.untreated)
            weights = xp.broadcast_to(weights, (*tile.valid.shape, slab.size))
        else:
            weights = tile.root_precision**2
        variance = fits.score_variance(slab, tile.cohorts)
        variance = xp.reshape(variance, (-1, pairs.shape[2], slab.size))
        of_units = xp.sum(weights, axis=1, keepdims=True)
        totals["variance"][tile.cohorts, :] += slab.wide((of_units @ variance.mT)[:, 0, :])
        u = slab.shared(pairs)[tile.cells] @ variance
        errors = forecast.target(tile.outcomes)
        errors = errors - slab.shared(forecast.slopes)[tile.cells] @ tile.features
        squares, weighted = weights * errors * errors, weights * u
        sums = [weights @ ones, weighted @ ones, slab.dot(weighted, u)]
        sums += [squares @ ones, slab.dot(squares, u)]
        totals["moments"][tile.cells] += slab.wide(xp.stack(sums, axis=2))


def measure_hole_effect(
    source: Slabs | Sample, forecast: Forecast, fits: RowFits, in_float32: bool
) -> HoleEffect:
    """Under the factor model a control's d^2 over its mean is ``1 + (u - mean u) / (1 + mean u)``.

    Real errors hold more than noise in the scores, so the last part is multiplied by its slope
    among the controls. That is kept between 0 and 1, and tends to 1 if their holes hardly differ.
    """
    wv, treated = forecast.model.wv, forecast.model.treated
    k, n_periods, size = wv.shape
    visit = partial(_add_moments, forecast, fits, outer_rows(np, wv.mT).mT, in_float32)
    shapes = {"variance": (k, size * size), "moments": (k, n_periods, 5)}
    totals = source.accumulate("Weighing holes", visit, shapes, range(k - 1), banded=True)
    weight = np.maximum(totals["moments"][:, :, 0].sum(axis=1), 1e-300)
    typical = (totals["variance"] / weight[:, None]).reshape(k, size, size)

    cells = totals["moments"][treated & (totals["moments"][:, :, 3] > 0)].T
    count, (u, u_squared, squares, products) = cells[0] / source.spacing, cells[1:] / cells[0]
    spread = count @ ((u_squared - u * u) / (1 + u) ** 2)
    covariance = count @ ((products / squares - u) / (1 + u))
    prior = _PRIOR * max(len(count), 1)  # the cells share their controls, so they count as one
    slope = np.clip((covariance + prior) / (spread + prior), 0, 1)
    return HoleEffect(typical, wv * np.sqrt(slope / (1 + np.vecdot(wv @ typical, wv)))[:, :, None])
