"""With holes, each period's regression is on the controls that are observed in it.

Holes are rarely random, and a filled cell is only the model's guess. A treated cell is averaged
only if it is observed, and its unit is known from its observed pre-periods alone. The controls
enter in the same way, so that whatever goes with a hole bears on both sides alike.
"""

from dataclasses import dataclass

import numpy as np

from .._corners.factors import Grams
from .._data.backend import Host
from .._data.slab import Slab
from .._data.slabs import Totals
from .._model.blocks import Model
from .._model.elimination import symmetric, upper_rows
from .._model.holes import RowFits, row_fits
from .._model.pipeline import Solution
from .products import Products, add_products, measure_products, read_products, shapes_of
from .tiles import tiles


@dataclass(frozen=True, eq=False)
class Observed:
    """The sums over the observed controls, each with its weight."""

    fits: RowFits
    products: Products  # by period; of the filled values where the count is 0
    count: Host  # k x T: the controls, or 0 if they are too few for any regression


@dataclass(frozen=True, eq=False)
class _AddSums:
    """Sums by period for a slab with holes; and by corner, as filled, for the rarer kind."""

    fits: RowFits
    basis: Host
    model: Model
    mostly_whole: bool
    in_float32: bool

    def __call__(self, slab: Slab, totals: Totals) -> None:
        if is_whole := self.fits.is_whole(slab):
            totals["units"][slab.cohorts] += slab.wide(slab.put(slab.sizes))
        if is_whole and self.mostly_whole:
            return
        slab = slab.narrowed() if self.in_float32 else slab
        if is_whole or self.mostly_whole:
            add_products(self.basis, int(self.model.n_pre[-1]), slab, totals)
        if not is_whole:
            self._add_by_period(slab, totals)

    def _add_by_period(self, slab: Slab, totals: Totals) -> None:
        xp, values = slab.xp, slab.observed_values
        squares = values * values
        for tile in tiles(slab, self.basis, self.model.n_pre, self.model.treated, self.fits):
            assert tile.precision is not None
            weights = tile.precision[:, None, :]
            weighted = tile.features * weights
            totals["features"][tile.cells] += tile.sums(upper_rows(xp, weighted, tile.features))
            totals["count"][tile.cells] += tile.sums(slab.real(weights > 0))
            totals["outcomes"][tile.cells] += tile.sums(weighted, values)
            totals["observed squares"][tile.cells] += tile.sums(weights, squares)


def _observed(solution: Solution, basis: Host, filled: Products) -> Observed:
    """The sums of the slabs with holes, plus those of the whole ones.

    If most slabs are whole, theirs are found as the ``filled`` sums of all less the others'.
    """
    model, design, (k, size, n_periods) = solution.model, solution.design, basis.shape
    setting = model.origin, model.values, model.corner_noise, solution.slabs.reading.dtype
    others = basis[:, model.basis.shape[1] - 1 : -1]
    fits = row_fits(design, model.basis, *setting, model.observed, others)
    mostly_whole = fits.uses_all_periods and model.n_holes < design.shape[0] / 2
    shapes = shapes_of(basis) | {
        "units": (k,),
        "count": (k, n_periods, 1),
        "features": (k, n_periods, size * (size + 1) // 2),
        "outcomes": (k, n_periods, size),
        "observed squares": (k, n_periods, 1),
    }
    visit = _AddSums(fits, basis, model, mostly_whole, solution.plan.float32_errors)
    totals = solution.slabs.accumulate(
        "Leaving out holes", visit, shapes, range(k - 1), banded=True
    )
    whole, corner = read_products(design, totals), design.corner_of
    parts = whole.features, whole.outcomes, whole.squares
    if mostly_whole:
        parts = filled.features - parts[0], filled.outcomes - parts[1], filled.squares - parts[2]
    count = np.rint(np.cumsum(totals["units"])[corner] + totals["count"][..., 0])
    sums = symmetric(totals["features"]) + parts[0][:, corner]
    is_enough = design.treated & (sums[:, :, -1, -1] > 1.5)
    products = Products(
        np.where(is_enough[:, :, None, None], sums, filled.features[:, corner]),
        np.where(is_enough[:, :, None], totals["outcomes"] + parts[1], filled.outcomes),
        np.where(is_enough, totals["observed squares"][..., 0] + parts[2], filled.squares),
        np.arange(n_periods),
    )
    return Observed(fits, products, count * is_enough)


def measure_sums(solution: Solution, basis: Host, grams: Grams) -> tuple[Products, Observed | None]:
    """The sums of the filled panel, and if it has holes those of the observed controls."""
    filled = measure_products(solution.slabs, solution.design, basis, grams)
    return filled, _observed(solution, basis, filled) if solution.model.has_holes else None
