"""The weights of a slab's treated cells in some averages."""

from collections.abc import Iterator

from .._data.backend import Array
from .._data.slab import SUBGROUPS, WEIGHTS, Slab
from .._data.slabs import Slabs
from .._sums.estimand import Estimand


def varies_by_cell(slabs: Slabs | Slab, names: tuple[str, ...] = (WEIGHTS, SUBGROUPS)) -> bool:
    """Whether weights or labels were given for cells, and not for whole units."""
    return any(name in slabs.arrays and slabs.arrays[name].shape[1] > 1 for name in names)


def given_weights(estimand: Estimand, slab: Slab, periods: slice) -> Iterator[Array]:
    """Each subgroup's weights in some periods, in the widest float: n x 1, or n x periods."""

    def read(name: str) -> Array:
        by_cell = varies_by_cell(slab, (name,))
        return slab.cut(name, *((periods.start, periods.stop) if by_cell else (0, 1)))

    xp, weights = slab.xp, slab.backend.full((slab.size, 1), 1.0, slab.backend.wide)
    weights = read(WEIGHTS) if WEIGHTS in slab.arrays else weights
    if estimand.subgroups is None:
        yield weights
        return
    codes, zero = read(SUBGROUPS), slab.wide(slab.zeros())
    for code in estimand.subgroups:
        yield xp.where(codes == code, weights, zero)


def cell_weights(estimand: Estimand, slab: Slab) -> Iterator[Array]:
    """Each subgroup's n x treated periods; 0 where a cell is not wanted or has no outcome."""
    xp, zero = slab.xp, slab.wide(slab.zeros())
    counted = ~xp.isnan(slab.post()) & slab.index(estimand.wanted[slab.cohort, slab.treated])
    for weights in given_weights(estimand, slab, slab.treated):
        yield xp.where(counted, weights, zero)


def unit_weights(estimand: Estimand, slab: Slab, first: int) -> Iterator[Array]:
    """Each subgroup's n weights, of controls too: a unit's largest from period ``first`` on."""
    xp, zero = slab.xp, slab.wide(slab.zeros())
    for weights in given_weights(estimand, slab, slice(first, slab.n_periods)):
        yield xp.max(xp.where(xp.isfinite(weights) & (weights > 0), weights, zero), axis=1)


def only_weighted(slab: Slab, values: Array, weights: Array) -> Array:
    """``values`` with 0 where the weight is, as a NaN there must not count."""
    return slab.xp.where(weights > 0, values, slab.zeros())
