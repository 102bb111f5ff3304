"""Which cells have an effect, with the false discovery rate controlled."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import HOST, Array, Host, to_host
from .._data.slab import Slab
from .._passes.cells import CellVariance, statistic
from .._passes.weights import add_up
from .averages import StandardErrors

_MOST_HELD = 2**21  # cells whose p-values are sorted, unless a slab has fewer

Limits = tuple[Host, Host]


@dataclass(frozen=True)
class Significance:
    """The cells that the Benjamini-Hochberg procedure finds.

    Attributes
    ----------
    threshold : float
        A cell is significant if its p-value is at most this: ``fit.p_value() <= threshold``.
    periods : ndarray
        The columns that have treated cells.
    n_cells, n_positive, n_negative : ndarray
        In each of them: the cells tested, and those significantly above and below 0.
    """

    threshold: float
    periods: Host
    n_cells: Host
    n_positive: Host
    n_negative: Host


def _sift(
    cells: CellVariance, sure: Limits | None, possible: Limits | None, band: Slab
) -> tuple[Host, Host, Host]:
    """Count, by period, all cells and those ``sure`` to be above and below 0.

    Of the others that are beyond the ``possible`` limits, give the statistic and the flat position
    in a k x T table. The cohorts of a band are joined, so that they share their waits for a GPU.
    """
    xp, n_periods, slabs = band.xp, band.n_periods, band.members
    counts = np.zeros((3, n_periods), np.int64)
    if band.cohort == 0:
        return counts, np.empty(0), np.empty(0, np.int64)

    def beyond(z: Array, limits: Limits, slab: Slab) -> list[Array]:
        below, above = (slab.backend.put(x[slab.cohort, slab.treated]) for x in limits)
        return [z > above, z < below]

    by_period, statistics, held = [], [], []
    for slab in slabs:
        z = statistic(cells, np.arange(n_periods), slab)
        masks = [~xp.isnan(z), *([] if sure is None else beyond(z, sure, slab))]
        by_period.append(xp.stack([add_up(slab, x.T) for x in masks]))
        if possible is not None:
            is_held = xp.logical_or(*beyond(z, possible, slab))
            is_held = is_held if sure is None else is_held & ~xp.logical_or(*masks[1:])
            statistics.append(xp.reshape(z, (-1,)))
            held.append(xp.reshape(is_held, (-1,)))
    periods = np.r_[tuple(slab.treated for slab in slabs)]
    np.add.at(counts[: len(masks)].T, periods, to_host(xp.concat(by_period, axis=1)).T.astype(int))
    if possible is None:
        return counts, np.empty(0), np.empty(0, np.int64)
    (chosen,) = xp.nonzero(xp.concat(held))
    z = xp.take(statistics[0] if len(slabs) == 1 else xp.concat(statistics), chosen)
    cohort, n_pre, size = np.transpose([(slab.cohort, slab.n_pre, slab.size) for slab in slabs])
    places, starts = to_host(chosen), np.cumsum(np.r_[0, size * (n_periods - n_pre)])
    j = np.searchsorted(starts, places, side="right") - 1
    period = n_pre[j] + (places - starts[j]) % (n_periods - n_pre[j])
    return counts, to_host(z), cohort[j] * n_periods + period


def find_significant(errors: StandardErrors, alpha: float) -> Significance:
    """The step-up rule: the largest threshold that is ``alpha`` times the share of cells under it.

    No threshold can be above ``high``. A pass counts the p-values up to ``low``, and holds only
    those between the two. If the rule stops among those it is done, and else the count lowers
    ``high``.
    """
    model, slabs = errors.fitted.solution.model, errors.fitted.slabs
    distribution = errors.distribution
    n_periods, room = slabs.shape[1], min(slabs.cells or _MOST_HELD, _MOST_HELD)
    high, low = alpha, alpha * (model.sizes @ (n_periods - model.n_pre) > room)
    while True:
        sure = distribution.limits(low) if low else None
        sift = partial(_sift, errors.cells, sure, distribution.limits(high) if low < high else None)
        by_slab, *held = zip(*slabs.gather("Testing cells", sift, banded=True), strict=True)
        counts, (z, places) = np.sum(by_slab, axis=0), map(np.concatenate, held)
        p = np.asarray(distribution.p_value(HOST, z, distribution.dof.ravel()[places]))
        order, n_sure, n_cells = np.argsort(p), counts[1:].sum(), max(counts[0].sum(), 1)
        passing = np.flatnonzero(p[order] <= alpha * (n_sure + 1 + np.arange(len(p))) / n_cells)
        found = order[: passing.max(initial=-1) + 1]
        high = float(alpha * (n_sure + len(found)) / n_cells)
        if len(found) or high >= low or high == 0:
            np.add.at(counts, (np.where(z[found] > 0, 1, 2), places[found] % n_periods), 1)
            periods = np.arange(model.n_pre[-1], n_periods)
            return Significance(high, periods, *counts[:, periods])
        # P-values grow no denser away from 0, so this holds about as many as there is room for.
        low = high * max(0.0, 1 - room / n_sure)
