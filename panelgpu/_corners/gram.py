"""The Gram route: one pass, whose cost does not depend on the number of cohorts."""

from functools import partial
from itertools import pairwise

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.lanes import open_lanes, run_in_lanes
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .factors import Corners, NotFinite, origins, squared_floor


def _add_products(starts: list[int], slab: Slab, totals: Totals) -> None:
    values, place = slab.pre, slice(starts[slab.cohort], starts[slab.cohort + 1])
    products = slab.zeros(slab.n_pre + 1, slab.n_pre + 1)
    products[1:, 1:] = values.T @ values
    products[0, 1:] = (slab.zeros(slab.size) + 1.0) @ values
    totals["grams"][place] += slab.wide(slab.xp.reshape(products, (-1,)))


def _measure_grams(slabs: Slabs, design: Design) -> list[Host]:
    """Each corner's products of [1, values]: the last corner's, cut down, plus one cohort's."""
    sides = (design.n_pre + 1).tolist()
    starts = np.cumsum([0, *np.square(sides)]).tolist()
    flat = slabs.accumulate(
        "Gram matrices", partial(_add_products, starts), {"grams": (starts[-1],)}
    )["grams"]
    grams = [flat[a : a + n * n].reshape(n, n) for a, n in zip(starts, sides, strict=False)]
    for gram, size in zip(grams, design.sizes, strict=True):
        gram[1:, 0], gram[0, 0] = gram[0, 1:], size
    with np.errstate(all="ignore"):
        for earlier, gram in pairwise(grams):
            gram += earlier[: len(gram), : len(gram)]
    if not np.isfinite(flat).all():
        raise NotFinite
    return grams


def factor_gram(slabs: Slabs, design: Design, rank: int, fixed_effects: bool) -> Corners:
    """The eigenvectors of each corner's T x T product."""
    k, n_periods = design.treated.shape
    grams, sums = _measure_grams(slabs, design), np.zeros((k, n_periods))
    sums[~design.treated] = np.concatenate([gram[0, 1:] for gram in grams])
    energy = np.array([gram[1:, 1:].trace() for gram in grams])
    origin = origins(design, sums, slabs.reading, fixed_effects)

    vectors, squares = np.zeros((k, rank, n_periods)), np.zeros((k, rank))
    total = np.zeros(k)

    def factor(_: int, c: int) -> None:
        n_pre = int(design.n_pre[c])
        gram, centre = grams[c][1:, 1:], origin[c, :n_pre]
        if centre.any():
            shift = np.outer(centre, sums[c, :n_pre] - design.heights[c] / 2 * centre)
            gram = gram - shift - shift.T
        if fixed_effects:
            gram = gram - gram.mean(axis=0)
            gram -= gram.mean(axis=1, keepdims=True)
        total[c] = gram.trace()
        if width := min(rank, n_pre):
            eigenvalues, eigenvectors = np.linalg.eigh(gram)
            squares[c, :width] = np.maximum(eigenvalues[::-1][:width], 0)
            vectors[c, :width, :n_pre] = eigenvectors.T[::-1][:width]

    # BLAS's own threads serve a few large matrices better.
    with open_lanes(min(slabs.lanes, k // 2)) as lanes:
        run_in_lanes(factor, range(k), lanes)
    residual = np.maximum(total - squares.sum(axis=1), 0)
    floor = squared_floor(energy, total, slabs.reading.dtype)
    return Corners(
        fixed_effects,
        vectors,
        np.sqrt(squares),
        residual,
        origin,
        energy,
        floor,
        "gram",
        grams=grams,
    )
