"""The Gram route: one pass, whose cost does not depend on the number of cohorts."""

from functools import partial
from itertools import pairwise

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.lanes import open_lanes, run_in_lanes
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .factors import Corners, Grams, NotFinite, origins, squared_floor


def _add_products(corners: Host, n_pre: Host, slab: Slab, totals: Totals) -> None:
    places = np.searchsorted(corners, range(slab.cohorts.start, slab.cohorts.stop))
    start, ones = 0, slab.zeros(slab.size) + 1.0
    for place in sorted(set(places[slab.sizes > 0].tolist())):
        corner, size = int(corners[place]), int(slab.sizes[places == place].sum())
        gram, values, stop = (
            totals[str(corner)],
            slab.pre[start : start + size, :],
            int(n_pre[corner]),
        )
        if slab.backend.multiplies_views:  # the others would copy the columns
            values = values[:, :stop]
        gram[1:, 1:] += (values.T @ values)[:stop, :stop]
        gram[0, 1:] += (ones[:size] @ values)[:stop]
        start += size


def measure_grams(slabs: Slabs, design: Design, corners: Host) -> Grams:
    """One pass. Each is the one before, cut down, plus the products of the cohorts between."""
    shapes = {str(c): (int(design.n_pre[c]) + 1,) * 2 for c in corners.tolist()}
    visit = partial(_add_products, corners, design.n_pre)
    # Bands pay if they share a product, the filling of their holes, or a GPU's launches.
    banded = len(corners) < design.k or slabs.reading.adjustment is not None or slabs.backend.on_gpu
    totals = slabs.accumulate("Gram matrices", visit, shapes, range(corners[-1] + 1), banded=banded)
    grams = {int(c): gram for c, gram in totals.items()}
    with np.errstate(all="ignore"):
        for earlier, gram in pairwise(grams.values()):
            gram += earlier[: len(gram), : len(gram)]
    for c, gram in grams.items():
        gram[1:, 0], gram[0, 0] = gram[0, 1:], design.heights[c]
        if not np.isfinite(gram).all():
            raise NotFinite
    return grams


def cut_grams(grams: Grams, earlier: Design) -> Grams:
    """For the same units with each adoption moved back, which may join or drop cohorts."""
    by_height = {int(gram[0, 0]): gram for gram in grams.values()}
    return {
        c: by_height[height][: n_pre + 1, : n_pre + 1]
        for c, (height, n_pre) in enumerate(zip(earlier.heights, earlier.n_pre, strict=True))
        if height in by_height
    }


def factor_gram(
    slabs: Slabs, design: Design, rank: int, fixed_effects: bool, grams: Grams
) -> Corners:
    """The eigenvectors of each corner's T x T product. With all ``grams``, it needs no pass."""
    k, n_periods = design.treated.shape
    grams = grams if len(grams) == k else measure_grams(slabs, design, np.arange(k))
    sums = np.zeros((k, n_periods))
    sums[~design.treated] = np.concatenate([gram[0, 1:] for gram in grams.values()])
    energy = np.array([gram[1:, 1:].trace() for gram in grams.values()])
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
    found = (vectors, np.sqrt(squares), residual, origin, energy, floor)
    return Corners(fixed_effects, *found, "gram", grams=grams)
