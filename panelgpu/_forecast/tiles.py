"""A slab's units as controls: the cohorts and periods for which they serve, a few at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.sizing import call_cells, window_cells
from .._data.slab import Slab
from .._model.holes import RowFits
from .._model.moments import features

_CALLS = 16  # that one more tile takes, for each operation on its cells


@dataclass(frozen=True)
class Tile:
    """A rectangle of b cohorts by W periods, in which the slab's n units serve as controls."""

    cohorts: slice
    batch: slice  # the cohorts of this tile and its neighbours, which share products
    periods: slice
    valid: Host  # b x W: the wanted cells
    untreated: Host  # W x m: where the units of each of the slab's cohorts are controls
    features: Array  # b x p x n
    outcomes: Array  # W x n
    root_precision: Array | None  # b x W x n: the root of each control's weight, with holes

    @property
    def cells(self) -> tuple[slice, slice, object]:
        """The index into tables of cohorts by periods."""
        return self.cohorts, self.periods, ...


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
    most = min(window_cells(slab.backend, slab.cells), slab.cells * width / depth)
    batches = list(_batches(valid, most / slab.size, _CALLS * call_cells(slab.backend) / slab.size))
    untreated = np.arange(slab.n_pre)[:, None] < slab.ends
    stack, held = None, slice(0, 0)
    for place, (cohorts, periods) in enumerate(batches):
        rows, root = slice(periods.start - first, periods.stop - first), None
        if fits is not None and seen is not None:
            stack, held = fits.features(slab, cohorts), cohorts
            root = seen[None, rows, :] * slab.xp.sqrt(fits.precision(slab, cohorts))[:, None, :]
            root *= slab.shared(wanted)[cohorts, periods][:, :, None]
        elif stack is None or cohorts.stop > held.stop:
            held = _neighbours([x for x, _ in batches[place:]], 2 * slab.n_periods // size)
            stack = features(slab, slab.shared(basis)[held, ...], int(n_pre[held.start]))
        own = stack[cohorts.start - held.start : cohorts.stop - held.start, ...]
        masks = valid[cohorts, periods], untreated[periods]
        yield Tile(cohorts, held, periods, *masks, own, outcomes[rows, :], root)


def _neighbours(batches: list[slice], most: int) -> slice:
    """The first batch and those that adjoin it. One product serves them, as each reads the slab."""
    start, stop = batches[0].start, batches[0].stop
    for batch in batches[1:]:
        if batch.start > stop or batch.stop - start > most:
            break
        stop = batch.stop
    return slice(start, stop)
