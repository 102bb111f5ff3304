"""Two thin passes that add units up by cluster: one for a fit, and one for each set of averages."""

from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import CLUSTERS, SUBGROUPS, WEIGHTS, Slab
from .._data.slabs import Slabs, Totals
from .._model.blocks import Model
from .._sums.estimand import Estimand
from .._sums.never_treated import ClusterSums, ClusterWeights
from .._sums.treated import TreatedSums
from .paths import Paths
from .weights import cell_weights, unit_weights

_LAST, _PAIRS = "clusters of their last cohorts", "clusters by cohort"
_MOST_UNITS = 0.9  # of the treated, that must have the pre-periods whose residuals are read


def count_clusters(slabs: Slabs) -> int:
    return int(slabs.arrays[CLUSTERS].max()) + 1 if CLUSTERS in slabs.arrays else 0


def residual_corner(model: Model) -> int:
    """The corner whose residuals show the shocks: the longest pre-period of 90% of the treated.

    If the factors leave under two degrees of freedom there, it is the next longer one that has two.
    """
    treated, dof = (
        np.cumsum(model.sizes[1:]),
        model.n_pre - model.corner_ranks - model.fixed_effects,
    )
    shared = 1 + int(np.searchsorted(treated, _MOST_UNITS * treated[-1]))
    return int(np.flatnonzero(dof[: shared + 1] >= 2).max(initial=0))


def _residuals(model: Model, slab: Slab) -> tuple[Array, Array, Array | None]:
    """In that corner: n x periods residuals, n x q scores, and 1 in the cells that are observed."""
    corner = residual_corner(model)
    stop = int(model.n_pre[corner])
    basis = slab.shared(model.basis)[corner, :-1, :stop]
    values = slab.pre[:, :stop] - slab.shared(model.origin)[corner, :stop]
    scores = values @ basis.T
    values -= scores @ basis
    seen = None if slab.observed is None else slab.observed[:, :stop]
    return values if seen is None else values * seen, scores, seen


@dataclass(frozen=True, eq=False)
class _Describe:
    paths: Paths
    probes: Host
    last_cohorts: frozenset[int]

    def __call__(self, slab: Slab, totals: Totals) -> None:
        xp, model = slab.xp, self.paths.forecast.model
        if slab.cohort in self.last_cohorts:
            slab.add_by(_LAST, totals["paths"], paths := self.paths.read(slab))
            if slab.cohort == 0:
                errors = paths @ slab.backend.put(self.probes.T, slab.backend.wide)
                seen = paths[:, slab.n_periods : slab.n_periods + 1]  # the path's 1
                if slab.observed is not None:
                    seen = slab.wide(xp.max(slab.observed[:, int(model.n_pre[-1]) :], axis=1))[
                        :, None
                    ]
                slab.add_by(CLUSTERS, totals["probes"], xp.concat([errors * errors, seen], axis=1))
        if slab.cohort <= residual_corner(model):
            (residuals, scores, seen), ones = _residuals(model, slab), slab.zeros(slab.size) + 1.0
            share = ones if seen is None else xp.mean(seen, axis=1)
            ends = xp.stack([slab.backend.sum_squares(residuals, -1), share, ones], axis=1)
            slab.add_by(CLUSTERS, totals["residuals"], xp.concat([ends, scores, residuals], axis=1))


def sum_clusters(slabs: Slabs, paths: Paths, probes: Host) -> ClusterSums:
    """For the clusters that the slabs carry."""
    model, codes, size = paths.forecast.model, slabs.arrays[CLUSTERS][:, 0], count_clusters(slabs)
    taken, corner = slabs.cohort_of >= 0, residual_corner(model)
    pairs = codes[taken].astype(np.int64) * model.k + slabs.cohort_of[taken]
    counts = np.bincount(pairs, minlength=size * model.k).reshape(size, model.k)
    last = np.argmax(counts > 0, axis=1)
    # The other units go to a row past the clusters'.
    slabs = slabs.with_arrays(
        **{_LAST: np.where(slabs.cohort_of == last[codes], codes, size)[:, None]}
    )
    first = 3 + model.basis.shape[1] - 1
    shapes = {
        "paths": (size + 1, paths.width),
        "probes": (size, len(probes) + 1),
        "residuals": (size, first + int(model.n_pre[corner])),
    }
    visit = _Describe(paths, probes, frozenset(last.tolist()))
    totals = slabs.accumulate("Measuring shocks", visit, shapes)
    (squares, shares, units), values = totals["residuals"][:, :3].T, model.values[corner]
    scores = totals["residuals"][:, first - len(values) : first] / np.where(
        values > 0, values, np.inf
    )
    return ClusterSums(
        counts,
        totals["paths"][:-1] / np.maximum(counts[np.arange(size), last], 1)[:, None],
        totals["probes"][:, :-1],
        totals["residuals"][:, first:],
        squares,
        shares / np.maximum(units, 1),
        units,
        scores,
        int(np.count_nonzero(totals["probes"][:, -1])),
    )


@dataclass(frozen=True, eq=False)
class _Weigh:
    model: Model
    estimand: Estimand
    means: Host  # clusters x periods: their mean residuals
    inverses: Host  # clusters: one over the mean's sum of squares, with one typical period added
    unit: float  # the weights are divided by it
    is_even: bool
    with_rests: bool

    def _split(self, slab: Slab) -> tuple[Array, Array]:
        """The loadings b, shrunk towards 1 by that one period, and the rests."""
        xp, (residuals, _, seen) = slab.xp, _residuals(self.model, slab)
        codes = xp.astype(slab.cut(CLUSTERS, 0, 1)[:, 0], xp.int64)
        mean = xp.take(slab.shared(self.means), codes, axis=0)
        mean = mean if seen is None else mean * seen
        residuals -= mean
        excess = xp.sum(residuals * mean, axis=1) * xp.take(slab.shared(self.inverses), codes)
        return 1 + excess, residuals - excess[:, None] * mean if self.with_rests else residuals

    def __call__(self, slab: Slab, totals: Totals) -> None:
        xp, loadings, rests = slab.xp, slab.zeros(slab.size) + 1.0, None
        if slab.cohort <= residual_corner(self.model):
            loadings, rests = self._split(slab)
        if self.with_rests and rests is not None:
            squares, rests = slab.wide(slab.backend.sum_squares(rests, -1)), slab.wide(rests)
            for place, w in enumerate(unit_weights(self.estimand, slab, int(self.model.n_pre[-1]))):
                w = w / self.unit
                rows = [xp.stack([w, w * w, w * w * squares], axis=1), w[:, None] * rests]
                first = place * (3 + rests.shape[1])
                slab.add_by(CLUSTERS, totals["rests"], xp.concat(rows, axis=1), first)
        if not self.estimand.wanted[slab.cohort].any():
            return
        if self.is_even:
            weights = xp.stack(list(unit_weights(self.estimand, slab, 0)), axis=1)
            slab.add_by(_PAIRS, totals["loadings"], weights * slab.wide(loadings)[:, None])
            return
        for place, weights in enumerate(cell_weights(self.estimand, slab)):
            rows, first = (
                weights * slab.wide(loadings)[:, None],
                place * slab.n_periods + slab.n_pre,
            )
            slab.add_by(_PAIRS, totals["loadings"], rows, first)


def sum_cluster_weights(
    slabs: Slabs, model: Model, treated: TreatedSums, counts: Host, means: Host, scale: Host
) -> ClusterWeights:
    """Given the ``counts`` by cohort, the ``means`` of the residuals, and their variance."""
    estimand, present = treated.estimand, (counts > 0) & (np.arange(model.k) > 0)
    pairs = np.where(present, np.cumsum(present).reshape(present.shape), 0)  # row 0 stays empty
    codes = pairs[slabs.arrays[CLUSTERS][:, 0], slabs.cohort_of].astype(np.int32)
    with_rests, count = WEIGHTS in slabs.arrays or SUBGROUPS in slabs.arrays, estimand.n_subgroups
    shapes = {
        "loadings": (1 + int(present.sum()), count * (1 if treated.is_even else slabs.shape[1])),
        "rests": (len(counts), with_rests * count * (3 + means.shape[1])),
    }
    squares = np.vecdot(means, means) + scale
    inverses = 1 / np.where(squares > 0, squares, np.inf)
    unit, cohorts = treated.mean_weight, range(not with_rests, model.k)
    visit = _Weigh(model, estimand, means, inverses, unit, treated.is_even, with_rests)
    slabs = slabs.with_arrays(**{_PAIRS: codes[:, None]})
    loadings, rests = slabs.accumulate("Weighing clusters", visit, shapes, cohorts).values()
    loadings = loadings.reshape(len(loadings), count, -1)
    if not with_rests:
        return ClusterWeights(pairs, loadings)
    rests = rests.reshape(len(counts), count, -1)
    return ClusterWeights(pairs, loadings, rests[:, :, 3:], *np.moveaxis(rests[:, :, :3], 2, 0))
