"""A slab's units as controls: the cohorts and periods for which they serve, a few at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.sizing import call_cells, window_cells
from .._data.slab import Slab
from .._model.holes import RowFits
from .._model.moments import features

_CALLS = 16  # that one more tile takes, for each operation on its cells


@dataclass(frozen=True, eq=False)
class Tile:
    """A rectangle of b cohorts by W periods, in which the slab's n units serve as controls."""

    slab: Slab
    cohorts: slice
    batch: slice  # the cohorts of this tile and its neighbours, which share products
    periods: slice
    valid: Host  # b x W: the wanted cells
    untreated: Host  # W x m: where the units of each of the slab's cohorts are controls
    features: Array  # b x p x n
    outcomes: Array  # W x n
    precision: Array | None  # b x n: each control's weight, with holes
    seen: Array | None  # W x n: 1 where it is observed, with holes

    @property
    def cells(self) -> tuple[slice, slice, object]:
        """The index into tables of cohorts by periods."""
        return self.cohorts, self.periods, ...

    @cached_property
    def root_precision(self) -> Array | None:
        """b x W x n, with holes: the root of the weight in the wanted cells that are observed."""
        if self.precision is None or self.seen is None:
            return None
        root = self.seen[None, ...] * self.slab.xp.sqrt(self.precision)[:, None, :]
        root *= self.slab.put(self.valid[:, :, None])
        return root

    def sums(self, values: Array, times: Array | None = None) -> Array:
        """From b x m x n to b x W x m: sums over each period's observed controls.

        They are taken ``times`` any n x periods values that are 0 in the holes.
        """
        slab, (count, size, _) = self.slab, values.shape
        times = slab.observed if times is None else times
        assert times is not None
        sums = slab.xp.reshape(values, (-1, slab.size)) @ times[:, self.periods]
        return slab.wide(slab.xp.reshape(sums, (count, size, -1)).mT)


def _batches(valid: Host, most_cells: float, free_cells: float) -> Iterator[tuple[slice, slice]]:
    """Cover the valid k x T cells with rectangles that are neither too large nor mostly empty."""
    cohorts = np.flatnonzero(valid.any(axis=1))
    starts, stops = valid.argmax(axis=1), valid.shape[1] - valid[:, ::-1].argmax(axis=1)
    rows = np.column_stack([cohorts, starts[cohorts], stops[cohorts]]).tolist()
    (top, first, last), bottom, used = rows[0], rows[0][0], 0
    for cohort, start, stop in rows:
        area = (cohort + 1 - top) * (max(last, stop) - min(first, start))
        used += stop - start
        if cohort > top and area > min(most_cells, free_cells + 1.5 * used):
            yield slice(top, bottom + 1), slice(first, last)
            top, first, last, used = cohort, start, stop, stop - start
        bottom, first, last = cohort, min(first, start), max(last, stop)
    yield slice(top, bottom + 1), slice(first, last)


def tiles(
    slab: Slab, basis: Host, n_pre: Host, wanted: Host, fits: RowFits | None, pairs: bool = True
) -> Iterator[Tile]:
    """Cover the ``wanted`` k x T cells, with as many cohorts at a time as fit in a slab's space.

    With holes, ``fits`` gives the features and the weights, and an unobserved cell has no weight.
    With ``pairs`` there is room for the p x p products of each cohort's features.
    """
    valid, fits = wanted[:, : slab.n_pre], None if fits is None or fits.is_whole(slab) else fits
    if not valid.any():
        return
    first, size = int(np.argmax(valid.any(axis=0))), basis.shape[1]
    outcomes = slab.by_period(slab.pre, slice(first, slab.n_pre))
    seen = None
    if fits is not None and slab.observed is not None:
        seen = slab.by_period(slab.observed, slice(first, slab.n_pre))
    width, depth = int(valid.sum(axis=1).max()), size**2 if pairs or fits else size
    more = 8 // np.dtype(slab.reading.dtype).itemsize  # the sizes are those of float64
    most = more * min(window_cells(slab.backend, slab.cells), slab.cells * width / depth)
    batches = list(_batches(valid, most / slab.size, _CALLS * call_cells(slab.backend) / slab.size))
    untreated = np.arange(slab.n_pre)[:, None] < slab.ends
    held, weights = slice(0, 0), None
    for place, (cohorts, periods) in enumerate(batches):
        if cohorts.stop > held.stop:
            room = 2 * more * slab.n_periods // (size if fits is None else size**2)
            held = _neighbours([x for x, _ in batches[place:]], room)
            if fits is None:
                stack = features(slab, slab.shared(basis)[held, ...], int(n_pre[held.start]))
            else:
                stack, weights = fits.regress(slab, held)
        own = slice(cohorts.start - held.start, cohorts.stop - held.start), ...
        rows = slice(periods.start - first, periods.stop - first), ...
        masks = valid[cohorts, periods], untreated[periods]
        holes = (None, None) if weights is None or seen is None else (weights[own], seen[rows])
        yield Tile(slab, cohorts, held, periods, *masks, stack[own], outcomes[rows], *holes)


def _neighbours(batches: list[slice], most: int) -> slice:
    """The first batch and those that adjoin it. One product serves them, as each reads the slab."""
    start, stop = batches[0].start, batches[0].stop
    for batch in batches[1:]:
        if batch.start > stop or batch.stop - start > most:
            break
        stop = batch.stop
    return slice(start, stop)
