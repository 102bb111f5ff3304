"""Multiply vectors by the corners' Gram matrices, of which few or none are formed.

A corner's is that of the last corner that has one, its *anchor*, plus the cohorts' since. With
hundreds of cohorts, a few anchors spare each slab most of the corners that it is part of.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.lanes import open_lanes, run_in_lanes
from .._data.slab import Slab
from .._data.slabs import Shapes, Slabs, Totals, Visit
from .factors import Grams, NotFinite, constants, origins, squared_floor


def _multiply(
    block: Host, spans: Host, stop: int, also: Visit | None, slab: Slab, totals: Totals
) -> None:
    """Add this slab's share of S'S x, for its cohort's span of the vectors x."""
    if also is not None:
        also(slab, totals)
    (first, last), stop = spans[slab.cohort].tolist(), min(stop, slab.n_pre)
    if first == last and "sums" not in totals:
        return
    values = slab.pre[:, :stop]
    scores = slab.zeros(0, slab.size)
    if first < last:
        scores = slab.backend.project(slab.shared(block)[first:last, :stop], values)
    if "sums" in totals:
        # A row of ones gets the column sums out of the same product.
        product = slab.wide(slab.xp.concat([scores, slab.zeros(1, slab.size) + 1.0]) @ values)
        totals["products"][first:last, :stop] += product[:-1, :]
        totals["sums"][slab.cohort, :stop] += product[-1, :]
        totals["squares"][slab.cohort, :stop] += slab.wide(slab.backend.sum_squares(values, -2))
    else:
        totals["products"][first:last, :stop] += slab.wide(scores @ values)


def multiply(
    slabs: Slabs,
    design: Design,
    anchors: Grams,
    block: Host,
    active: Host,
    measures: Shapes,
    also: Visit | None = None,
) -> dict[str, Host]:
    """One pass: the "products" of the values' Gram matrices with a block, and any ``measures``.

    Those are the "sums" and "squares" of columns, or what ``also`` adds up in the same pass.
    """
    flat, width = block.reshape(-1, block.shape[2]), block.shape[1]
    cohorts, edges = np.arange(design.k), np.array([*anchors, design.k])
    spans = width * np.searchsorted(active, [cohorts, edges[np.searchsorted(edges, cohorts)]]).T
    stop = int(design.n_pre[0 if measures else active[0]])
    visit = partial(_multiply, flat, spans, stop, also)
    shapes = {"products": flat.shape, **measures}
    totals = slabs.accumulate("Krylov step", visit, shapes, range(active[-1] + 1))
    grams, starts = list(anchors.values()), np.searchsorted(active, edges).tolist()

    def add_anchor(_: int, j: int) -> None:
        stop, rows = (
            int(design.n_pre[active[starts[j]]]),
            slice(starts[j] * width, starts[j + 1] * width),
        )
        totals["products"][rows, :stop] += flat[rows, :stop] @ grams[j][1 : stop + 1, 1 : stop + 1]

    if used := np.flatnonzero(np.diff(starts)).tolist():
        with open_lanes(slabs.lanes) as lanes:
            run_in_lanes(add_anchor, used, lanes)
    return totals


@dataclass
class Products:
    """Blocks are corners x vectors x T, for the rising corners ``active``."""

    slabs: Slabs
    design: Design
    fixed_effects: bool
    anchors: Grams
    measured: bool = False

    def first(self, block: Host, active: Host) -> Host:
        """These corners' first product, which also gives their `total` and `floor`.

        The first call measures all corners' sums, so it must include the last corner.
        """
        if self.fixed_effects:
            block = np.concatenate([block, constants(self.design)[active, None]], axis=1)
        totals = self._pass(block, active, {}) if self.measured else self._measure(block, active)
        product = self._shifted(totals["products"], block, active)
        if self.fixed_effects:
            self.total[active] -= np.sum(product[:, -1] * block[:, -1], axis=1)
            product = product[:, :-1]
        self.floor = squared_floor(self.energy, self.total, self.slabs.reading.dtype)
        return self.confine(product, active)

    def __call__(self, block: Host, active: Host) -> Host:
        product = self._pass(block, active, {})["products"]
        return self.confine(self._shifted(product, block, active), active)

    def confine(self, block: Host, active: Host) -> Host:
        """Vectors within their corner's periods, and with fixed effects of mean 0."""
        block = block * ~self.design.treated[active, None]
        if self.fixed_effects:
            constant = constants(self.design)[active, None]
            block -= (block @ constant.mT) * constant
        return block

    def _measure(self, block: Host, active: Host) -> dict[str, Host]:
        design, inside = self.design, ~self.design.treated
        totals = self._pass(block, active, {"sums": inside.shape, "squares": inside.shape})
        if not all(np.isfinite(total).all() for total in totals.values()):
            raise NotFinite
        self.sums = np.cumsum(totals["sums"], axis=0) * inside
        self.energy = np.sum(np.cumsum(totals["squares"], axis=0) * inside, axis=1)
        self.origin = origins(design, self.sums, self.slabs.reading, self.fixed_effects)
        shift = design.heights[:, None] * self.origin - 2 * self.sums
        self.total = self.energy + np.sum(self.origin * shift, axis=1)
        self.measured = True
        return totals

    def _pass(self, block: Host, active: Host, measures: Shapes) -> dict[str, Host]:
        return multiply(self.slabs, self.design, self.anchors, block, active, measures)

    def _shifted(self, product: Host, block: Host, active: Host) -> Host:
        product = product.reshape(block.shape)
        if not self.origin.any():
            return product
        origin, sums = self.origin[active, None], self.sums[active, None]
        along = block @ origin.mT
        heights = self.design.heights[active, None, None]
        return product - along * sums + (heights * along - block @ sums.mT) * origin
