"""Whether heavy units are noisier. A weighted average rests on them, and a short past hides it."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.backend import Array
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._model.blocks import Model
from .._model.trend import Sizes
from .noisiness import SIGNIFICANT, spare_cells
from .terms import Own, PlaceboOwn

_POWERS = np.linspace(0, 4, 33)  # of size in the variance; noise in proportion to size has 2


def _add_noise(model: Model, sizes: Sizes, slab: Slab, totals: Totals) -> None:
    xp, spare = slab.xp, spare_cells(model, slab)
    squares = slab.backend.sum_squares(model.residuals(slab), -1)
    noise = squares / (float(model.corner_noise[0]) or 1.0) / xp.maximum(spare, slab.zeros() + 1)
    terms = sizes.terms(slab)
    rows = slab.wide(xp.concat([terms, noise[None, :]]) * slab.real(spare > 0) * terms[1, :])
    totals["products"] += rows @ rows.T
    curves = xp.exp(slab.shared(_POWERS)[:, None] * terms[:1, :])
    totals["curves"] += rows[:2, :] @ slab.wide(curves).T


def _expected(sizes: Sizes, power: float, log_mean: float, slab: Slab) -> Array:
    return slab.xp.exp(power * sizes.terms(slab)[0, :] - log_mean)


def with_noise_by_size(own: Own, slabs: Slabs, sizes: Sizes | None) -> Own:
    """The placebo's own term, expecting more noise of heavy units if the never treated have it."""
    if sizes is None or not isinstance(own, PlaceboOwn):
        return own
    shapes = {"products": (3, 3), "curves": (2, len(_POWERS))}
    visit = partial(_add_noise, own.model, sizes)
    totals = slabs.accumulate("Measuring noise", visit, shapes, range(1))
    sums, count = totals["products"], max(totals["products"][1, 1], 1)
    spread = sums - np.outer(sums[1], sums[1]) / count
    if not spread[0, 2] > np.sqrt(SIGNIFICANT * abs(spread[0, 0] * spread[2, 2]) / count):
        return own
    # Poisson regression: the power at which expected and actual noise have the same mean log size.
    sized, plain = totals["curves"]
    power = float(np.interp(sums[0, 2] / sums[1, 2], sized / plain, _POWERS))
    log_mean = float(np.interp(power, _POWERS, np.log(plain / count)))
    by_size = partial(_expected, sizes, power, log_mean)
    return replace(own, noisiness=replace(own.noisiness, by_size=by_size))
