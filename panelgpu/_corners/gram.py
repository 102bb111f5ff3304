"""The Gram route: one pass, whose cost does not depend on the number of cohorts."""

import numpy as np

from .._data.design import Design
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .factors import Corners, NotFinite, origins, squared_floor


def _add_products(slab: Slab, totals: Totals) -> None:
    values, n_pre = slab.pre, slab.n_pre
    totals["grams"][slab.cohort, :n_pre, :n_pre] += slab.wide(values.T @ values)
    totals["grams"][slab.cohort, -1, :n_pre] += slab.wide((slab.zeros(slab.size) + 1.0) @ values)


def factor_gram(slabs: Slabs, design: Design, rank: int, fixed_effects: bool) -> Corners:
    """Eigenvectors of each corner's T x T product, which is the last corner's plus one cohort's."""
    k, n_periods = design.k, design.shape[1]
    shape = (k, n_periods + 1, n_periods + 1)
    grams = slabs.accumulate("Gram matrices", _add_products, {"grams": shape})["grams"]
    with np.errstate(all="ignore"):
        for c in range(1, k):
            grams[c] += grams[c - 1]
        energy = np.sum(np.einsum("ctt->ct", grams)[:, :-1] * ~design.treated, axis=1)
    if not np.isfinite(energy).all():
        raise NotFinite
    grams[:, :, -1], grams[:, -1, -1] = grams[:, -1, :], design.heights
    origin = origins(design, grams[:, -1, :-1], slabs.reading, fixed_effects)

    vectors, squares = np.zeros((k, rank, n_periods)), np.zeros((k, rank))
    total = np.zeros(k)
    for c, n_pre in enumerate(design.n_pre.tolist()):
        gram, centre = grams[c, :n_pre, :n_pre], origin[c, :n_pre]
        if centre.any():
            shift = np.outer(centre, grams[c, -1, :n_pre] - design.heights[c] / 2 * centre)
            gram = gram - shift - shift.T
        if fixed_effects:
            gram = gram - gram.mean(axis=0)
            gram -= gram.mean(axis=1, keepdims=True)
        total[c] = np.trace(gram)
        if width := min(rank, n_pre):
            eigenvalues, eigenvectors = np.linalg.eigh(gram)
            squares[c, :width] = np.maximum(eigenvalues[::-1][:width], 0)
            vectors[c, :width, :n_pre] = eigenvectors.T[::-1][:width]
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
