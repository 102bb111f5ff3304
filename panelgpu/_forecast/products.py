"""The controls' sums of products of features, from which every regression is solved."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._corners.factors import Grams
from .._data.backend import Host
from .._data.design import Design
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._model.moments import add_own_products, apply_gram, gram_maps


@dataclass(frozen=True, eq=False)
class Products:
    """Sums for k cohorts' p features, the last of which is 1.

    A block is the periods that have the same controls: a corner's, or with holes a single one.
    """

    features: Host  # k x blocks x p x p: of the features with each other
    outcomes: Host  # k x T x p: of the features with a period's outcomes
    squares: Host  # k x T: of those outcomes
    block_of: Host  # T

    def leading(self, count: int) -> "Products":
        """Of the first ``count - 1`` features and the constant."""
        kept = np.r_[: count - 1, -1]
        features = self.features[:, :, kept[:, None], kept]
        return Products(features, self.outcomes[:, :, kept], self.squares, self.block_of)


def shapes_of(basis: Host) -> dict[str, tuple[int, ...]]:
    """Of the totals of `add_products`."""
    k, size, n_periods = basis.shape
    return {"own": (k, k, size, size), "with_outcomes": basis.shape, "squares": (n_periods,)}


def add_products(basis: Host, start: int, slab: Slab, totals: Totals) -> None:
    """Add a slab's sums, with any holes filled; those with outcomes from period ``start`` on."""
    stack = add_own_products(basis, np.arange(len(basis)), slab, totals)
    outcomes, periods = slab.pre[:, start:], slice(start, slab.n_pre)
    flat = slab.xp.reshape(stack, (-1, slab.size)) @ outcomes
    products = slab.xp.reshape(flat, (*stack.shape[:2], outcomes.shape[1]))
    totals["with_outcomes"][slab.cohort :, :, periods] += slab.wide(products)
    totals["squares"][periods] += slab.wide(slab.backend.sum_squares(outcomes, -2))


def read_products(design: Design, totals: dict[str, Host]) -> Products:
    """From the totals of `add_products`, which it overwrites."""
    by_corner = np.cumsum(totals["own"], axis=0, out=totals["own"]).swapaxes(0, 1)
    squares = np.broadcast_to(totals["squares"], design.treated.shape)
    return Products(by_corner, totals["with_outcomes"].mT, squares, design.corner_of)


def measure_products(slabs: Slabs, design: Design, basis: Host, grams: Grams) -> Products:
    """By corner, with any holes filled. With every corner's Gram matrix it takes no pass."""
    (k, size, n_periods), maps = basis.shape, gram_maps(basis)
    if len(grams) < k:
        visit = partial(add_products, basis, int(design.n_pre[-1]))
        cohorts = range(int(0 in grams), k)
        totals = slabs.accumulate("Projecting", visit, shapes_of(basis), cohorts, banded=True)
        if 0 in grams:
            half, totals["own"][0] = apply_gram(maps, grams[0])
            totals["with_outcomes"] += half[:, :, 1:]
            totals["squares"] += grams[0].diagonal()[1:]
        return read_products(design, totals)
    features, outcomes = np.zeros((k, k, size, size)), np.zeros((k, n_periods, size))
    squares = np.zeros((k, n_periods))
    for c in range(k):
        periods = np.flatnonzero(design.corner_of == c)
        half, features[c:, c] = apply_gram(maps[c:], grams[c])
        outcomes[c:, periods] = half[:, :, periods + 1].mT
        squares[:, periods] = grams[c][periods + 1, periods + 1]
    return Products(features, outcomes, squares, design.corner_of)
