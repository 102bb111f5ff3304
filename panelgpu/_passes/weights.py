"""The weights of a slab's treated cells in some averages, and sums with them.

Sums are products with ones, as a reduction along the slow axis is slow on any device.
"""

from collections.abc import Iterator

from .._data.backend import Array
from .._data.slab import SUBGROUPS, WEIGHTS, Slab
from .._data.slabs import Slabs
from .._sums.estimand import Estimand


def ones(slab: Slab, size: int) -> Array:
    """In the widest float. They are shared, and must not be written to."""
    return slab.once(f"{size} ones", lambda: slab.backend.full((size,), 1.0, slab.backend.wide))


def add_up(slab: Slab, values: Array) -> Array:
    """Sums along the last axis, in the widest float."""
    return slab.wide(values) @ ones(slab, values.shape[-1])


def varies_by_cell(slabs: Slabs | Slab, names: tuple[str, ...] = (WEIGHTS, SUBGROUPS)) -> bool:
    """Whether weights or labels were given for cells, and not for whole units."""
    return any(name in slabs.arrays and slabs.arrays[name].shape[1] > 1 for name in names)


def given_weights(estimand: Estimand, slab: Slab, periods: slice) -> Iterator[Array]:
    """Each subgroup's weights in some periods, in the widest float: n x 1, or n x periods.

    Negative ones become NaN, so that they show in any sum.
    """

    def read(name: str) -> Array:
        by_cell = varies_by_cell(slab, (name,))
        return slab.cut(name, *((periods.start, periods.stop) if by_cell else (0, 1)))

    xp, weights = slab.xp, ones(slab, slab.size)[:, None]
    if WEIGHTS in slab.arrays:
        weights = read(WEIGHTS) / estimand.weight_unit
        weights = xp.where(weights < 0, xp.full_like(weights[:1, :1], xp.nan), weights)
    if estimand.subgroups is None:
        yield weights
        return
    codes = read(SUBGROUPS)
    for code in estimand.subgroups:
        yield only(slab, weights, codes == code)


def cell_weights(estimand: Estimand, slab: Slab, periods: slice) -> Iterator[Array]:
    """Each subgroup's n x periods; 0 where a cell has no outcome."""
    has_outcome = ~slab.xp.isnan(slab.take(slab.post(), periods, slab.n_pre))
    for weights in given_weights(estimand, slab, periods):
        yield only(slab, weights, has_outcome)


def unit_weights(estimand: Estimand, slab: Slab, first: int) -> Iterator[Array]:
    """Each subgroup's n weights, of controls too: a unit's largest from period ``first`` on."""
    for given in given_weights(estimand, slab, slice(first, slab.n_periods)):
        weights = only(slab, given, slab.xp.isfinite(given))
        yield weights[:, 0] if weights.shape[1] == 1 else slab.xp.max(weights, axis=1)


def only(slab: Slab, values: Array, counts: Array) -> Array:
    """``values`` where a cell ``counts``, and 0 elsewhere, even in place of a NaN."""
    return slab.xp.where(counts, slab.wide(values), slab.backend.full((1,), 0.0, slab.backend.wide))
