"""A slab's units as controls: the cohorts and periods for which they stand in, a few at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._model.holes import RowFits
from .._model.moments import features

_FEWEST_COHORTS = 48  # below this a window is not split for being mostly cells that nobody wants


@dataclass(frozen=True)
class Window:
    """b cohorts by W periods, for the slab's n units."""

    cohorts: slice
    periods: slice
    valid: Host  # b x W: the wanted cells in which these units are controls
    features: Array  # b x p x n
    outcomes: Array  # W x n
    root_precision: Array | None  # b x W x n: the root of each control's weight, with holes

    @property
    def cells(self) -> tuple[slice, slice, object]:
        """The index into tables of cohorts by periods."""
        return self.cohorts, self.periods, ...


def _batches(cohorts: Host, most: int) -> Iterator[slice]:
    """Cover some rising cohorts with slices of at most ``most``."""
    while cohorts.size:
        count = int(cohorts.searchsorted(cohorts[0] + most))
        yield slice(int(cohorts[0]), int(cohorts[count - 1]) + 1)
        cohorts = cohorts[count:]


def windows(slab: Slab, basis: Host, wanted: Host, fits: RowFits | None) -> Iterator[Window]:
    """Cover the ``wanted`` k x T cells, with as many cohorts at a time as fit in a slab's space.

    With holes, an unobserved cell has no weight, and ``fits``, if given, weights the others.
    """
    valid = wanted[:, : slab.n_pre]
    if not valid.any():
        return
    first, size = int(np.argmax(valid.any(axis=0))), basis.shape[1]
    outcomes = slab.by_period(slab.pre, slice(first, slab.n_pre))
    seen = None
    if slab.observed is not None:
        seen = slab.by_period(slab.observed, slice(first, slab.n_pre))
    width, active = int(valid.sum(axis=1).max()), np.flatnonzero(valid.any(axis=1))
    step = max(1, min(slab.cells // (slab.size * max(width, size**2)), max(width, _FEWEST_COHORTS)))
    # Features of neighbouring windows come from one product, as each product reads the whole slab.
    neighbours = active[-1] - active[0] < 2 * len(active)
    for batch in _batches(active, step * max(1, neighbours * 2 * slab.n_periods // (step * size))):
        stack = features(slab, slab.shared(basis)[batch, ...])
        for cohorts in _batches(active[(active >= batch.start) & (active < batch.stop)], step):
            used = np.flatnonzero(valid[cohorts].any(axis=0))
            periods = slice(int(used[0]), int(used[-1]) + 1)
            rows, root = slice(periods.start - first, periods.stop - first), None
            if seen is not None:
                root = seen[None, rows, :] * slab.put(valid[cohorts, periods, None])
                if fits is not None:
                    root *= slab.xp.sqrt(fits.precision(slab, cohorts))[:, None, :]
            own = stack[cohorts.start - batch.start : cohorts.stop - batch.start, ...]
            yield Window(cohorts, periods, valid[cohorts, periods], own, outcomes[rows, :], root)
