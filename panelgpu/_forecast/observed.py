"""With holes, each period's regression is on the controls that are observed in it.

Holes are rarely random, and a filled cell is only the model's guess. A treated cell is averaged
only if it is observed, and its unit is known from its observed pre-periods alone. The controls
enter in the same way, so that whatever goes with a hole bears on both sides alike.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._corners.factors import Grams
from .._data.backend import Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._data.strata import Sample
from .._model.blocks import Model
from .._model.elimination import outer_rows
from .._model.holes import RowFits, row_fits
from .._model.pipeline import Solution
from .products import Products, add_products, measure_products, read_products, shapes_of
from .windows import windows

_SAMPLING_ERROR = 0.1  # the most that a sample may add to the variance of the controls' mean error


@dataclass(frozen=True, eq=False)
class Observed:
    """The sums over the observed controls, each with its weight."""

    fits: RowFits
    products: Products  # by period; of the filled values where the count is 0
    count: Host  # k x T: the controls, or 0 if they are too few for any regression


def _add_changes(fits: RowFits, basis: Host, model: Model, slab: Slab, totals: Totals) -> None:
    """Add a slab's sums twice, as observed and as filled, unless those are the same."""
    if fits.is_whole(slab):
        return
    xp = slab.xp
    add_products(basis, int(model.n_pre[-1]), slab, totals)
    totals["units"][slab.cohorts] += slab.wide(slab.put(slab.sizes))
    for window in windows(slab, basis, model.n_pre, model.treated, fits):
        assert window.root_precision is not None
        weights, features = window.root_precision**2, window.features
        totals["count"][window.cells] += slab.wide(xp.count_nonzero(weights, axis=2))
        totals["features"][window.cells] += slab.wide(weights @ outer_rows(xp, features).mT)
        weights *= window.outcomes
        totals["outcomes"][window.cells] += slab.wide(weights @ features.mT)
        totals["observed squares"][window.cells] += slab.wide(xp.vecdot(weights, window.outcomes))


def _add_missing_shares(slab: Slab, totals: Totals) -> None:
    if slab.observed is not None and not slab.is_complete:
        shares = 1 - slab.xp.sum(slab.observed, axis=1) / slab.by_unit(slab.ends)
        totals["squares"][0] += slab.wide(slab.xp.sum(shares * shares))


def source_of_changes(solution: Solution, fits: RowFits | None) -> Slabs | Sample:
    """The main sample, if holes are so few that it measures well what they change.

    They change a control's error by at most about its missing share of that error, so a sample of
    one in s adds s times the mean squared share to the variance of the controls' mean error.
    """
    design = solution.design
    if fits is None or not fits.has_whole_windows or (sample := solution.samples.main) is None:
        return solution.slabs
    totals = sample.accumulate(
        "Counting holes", _add_missing_shares, {"squares": (1,)}, banded=True
    )
    by_period = 1 - solution.model.controls / design.heights[design.corner_of]
    squared = max(totals["squares"][0] / design.shape[0], by_period[design.treated[-1]].max() ** 2)
    return sample if sample.spacing * squared <= _SAMPLING_ERROR else solution.slabs


def _observed(solution: Solution, basis: Host, filled: Products) -> Observed:
    """Correct the ``filled`` sums of all units for what the holes change in them."""
    model, design, (k, size, n_periods) = solution.model, solution.design, basis.shape
    setting = model.origin, model.values, model.corner_noise, solution.slabs.reading.dtype
    others = basis[:, model.basis.shape[1] - 1 : -1]
    fits = row_fits(design, model.basis, *setting, model.observed, others)
    shapes = shapes_of(basis) | {
        "units": (k,),
        "count": (k, n_periods),
        "features": (k, n_periods, size * size),
        "outcomes": (k, n_periods, size),
        "observed squares": (k, n_periods),
    }
    visit = partial(_add_changes, fits, basis, model)
    totals = source_of_changes(solution, fits).accumulate(
        "Leaving out holes", visit, shapes, range(k - 1), banded=True
    )
    changed, corner = read_products(design, totals), design.corner_of
    count = np.rint((design.heights - np.cumsum(totals["units"]))[corner] + totals["count"])
    features = totals["features"].reshape(k, n_periods, size, size) - changed.features[:, corner]
    features[~design.treated] = 0
    is_enough = design.treated & (design.heights[corner] + features[:, :, -1, -1] > 1.5)
    products = Products(
        filled.features[:, corner] + features * is_enough[:, :, None, None],
        filled.outcomes + (totals["outcomes"] - changed.outcomes) * is_enough[:, :, None],
        filled.squares + (totals["observed squares"] - changed.squares) * is_enough,
        np.arange(n_periods),
    )
    return Observed(fits, products, count * is_enough)


def measure_sums(solution: Solution, basis: Host, grams: Grams) -> tuple[Products, Observed | None]:
    """The sums of the filled panel, and if it has holes those of the observed controls."""
    filled = measure_products(solution.slabs, solution.design, basis, grams)
    return filled, _observed(solution, basis, filled) if solution.model.has_holes else None
