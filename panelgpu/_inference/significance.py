"""Which cells have an effect, with the false discovery rate controlled."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Host
from .._data.slab import Slab
from .._data.slabs import Totals
from .standard_errors import CellVariance, StandardErrors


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


def _count(cells: CellVariance, limits: tuple[Host, Host], slab: Slab, totals: Totals) -> None:
    xp, periods = slab.xp, slab.treated
    effect, error = cells.forecast.effects(slab), cells.std_error(slab, periods)
    below, above = (error * slab.put(limit[slab.cohort, periods]) for limit in limits)
    for j, found in enumerate((~xp.isnan(effect), effect > above, effect < below)):
        totals["counts"][j, periods] += slab.wide(xp.count_nonzero(found, axis=0))


def find_significant(errors: StandardErrors, alpha: float) -> Significance:
    """Lower the threshold to ``alpha`` times the share of cells under it, until it holds still.

    That is the step-up rule's threshold, found without holding or sorting the p-values.
    """
    model, slabs, threshold = errors.model, errors.fitted.slabs, alpha
    periods, shapes = np.arange(model.n_pre[-1], model.n_pre[0]), {"counts": (3, slabs.shape[1])}
    while True:
        visit = partial(_count, errors.cells, errors.reference.limits(threshold))
        counts = slabs.accumulate("Testing cells", visit, shapes, range(1, model.k))["counts"]
        counts = counts[:, periods].astype(np.int64)
        lower = float(alpha * counts[1:].sum() / max(counts[0].sum(), 1))
        if lower == 0 or lower >= threshold:
            return Significance(lower, periods, *counts)
        threshold = lower
