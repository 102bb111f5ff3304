"""With holes, each period's regression is on the controls that are observed in it.

Holes are rarely random, and a filled cell is only the model's guess. A treated cell is averaged
only if it is observed, and its unit is known from its observed pre-periods alone. The controls
enter in the same way, so that whatever goes with a hole bears on both sides alike.
"""

from dataclasses import dataclass, replace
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
from .._model.moments import features
from .._model.pipeline import Solution
from .products import Products, add_products, measure_products, read_products, shapes_of
from .tiles import tiles

# The most that a sample may add to the variance of the controls' mean error. Estimates then move
# by about 0.02 standard errors.
_SAMPLING_ERROR = 0.005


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
    for tile in tiles(slab, basis, model.n_pre, model.treated, fits):
        assert tile.root_precision is not None
        weights, own = tile.root_precision**2, tile.features
        totals["count"][tile.cells] += slab.wide(xp.count_nonzero(weights, axis=2))
        totals["features"][tile.cells] += slab.wide(weights @ outer_rows(xp, own).mT)
        weights *= tile.outcomes
        totals["outcomes"][tile.cells] += slab.wide(weights @ own.mT)
        totals["observed squares"][tile.cells] += slab.wide(xp.vecdot(weights, tile.outcomes))


def _add_changed_errors(
    fits: RowFits, model: Model, cells: Host, slab: Slab, totals: Totals
) -> None:
    """Squares of each control's summed errors when filled, and of what holes change in those."""
    xp = slab.xp
    for tile in tiles(slab, model.basis, model.n_pre, cells, fits, pairs=False):
        coefficients = slab.shared(model.coefficients)[tile.cells]
        filled = features(slab, slab.shared(model.basis)[tile.cohorts, ...])
        errors = (tile.outcomes - coefficients @ filled) * slab.by_unit(tile.untreated)
        errors = xp.sum(errors * slab.put(tile.valid[:, :, None]), axis=1)
        totals["squares"][0] += slab.wide(xp.sum(errors * errors))
        if (root := tile.root_precision) is not None:
            errors -= xp.sum((tile.outcomes - coefficients @ tile.features) * root**2, axis=1)
            totals["squares"][1] += slab.wide(xp.sum(errors * errors))


def source_of_changes(solution: Solution, fits: RowFits | None) -> Slabs | Sample:
    """The main sample, if holes change so little that it measures the change well; or all units.

    A sample of one in s adds s - 1 times the change's share of the squared errors to the variance
    of the controls' mean error. A period's missing share, squared, counts as such a share too.
    """
    design, model = solution.design, solution.model
    if fits is None or not fits.uses_all_periods or (sample := solution.samples.main) is None:
        return solution.slabs
    cells = design.treated & np.isin(np.arange(design.k), solution.plan.scored_cohorts)[:, None]
    visit = partial(_add_changed_errors, replace(fits, others=fits.others[:, :0]), model, cells)
    pilot, shapes = solution.samples.pilot or sample, {"squares": (2,)}
    errors, changes = pilot.accumulate("Gauging holes", visit, shapes, banded=True)["squares"]
    missing = 1 - (model.controls / design.heights[design.corner_of])[design.treated[-1]].min()
    added = (sample.spacing - 1) * max(changes, missing**2 * errors)
    return sample if added < _SAMPLING_ERROR * errors else solution.slabs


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
    sums = totals["features"].reshape(k, n_periods, size, size) - changed.features[:, corner]
    sums[~design.treated] = 0
    is_enough = design.treated & (design.heights[corner] + sums[:, :, -1, -1] > 1.5)
    products = Products(
        filled.features[:, corner] + sums * is_enough[:, :, None, None],
        filled.outcomes + (totals["outcomes"] - changed.outcomes) * is_enough[:, :, None],
        filled.squares + (totals["observed squares"] - changed.squares) * is_enough,
        np.arange(n_periods),
    )
    return Observed(fits, products, count * is_enough)


def measure_sums(solution: Solution, basis: Host, grams: Grams) -> tuple[Products, Observed | None]:
    """The sums of the filled panel, and if it has holes those of the observed controls."""
    filled = measure_products(solution.slabs, solution.design, basis, grams)
    return filled, _observed(solution, basis, filled) if solution.model.has_holes else None
