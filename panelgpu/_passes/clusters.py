"""Two thin passes that add units up by cluster: one for a fit, and one for each set of averages."""

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import CLUSTERS, SUBGROUPS, WEIGHTS, Slab
from .._data.slabs import Slabs, Totals
from .._model.blocks import Model
from .._sums.never_treated import ClusterSums, ClusterWeights
from .._sums.treated import TreatedSums
from .paths import Paths
from .weights import add_up, cell_weights, ones, unit_weights

_LAST, _PAIRS = "clusters of their last cohorts", "clusters by cohort"
_MOST_UNITS = 0.9  # of the treated, that must have the pre-periods whose residuals are read


def count_clusters(slabs: Slabs) -> int:
    return int(slabs.arrays[CLUSTERS].max()) + 1 if CLUSTERS in slabs.arrays else 0


def residual_corner(model: Model) -> tuple[int, int]:
    """The corner whose residuals show the shocks: the longest pre-period of 90% of the treated.

    If the factors leave under two degrees of freedom there, it is the next longer one that has two.
    Returns the corner, and those degrees of freedom.
    """
    treated = np.cumsum(model.sizes[1:])
    dof = model.n_pre - model.corner_ranks - model.fixed_effects
    shared = 1 + int(np.searchsorted(treated, _MOST_UNITS * treated[-1]))
    corner = int(np.flatnonzero(dof[: shared + 1] >= 2).max(initial=0))
    return corner, int(dof[corner])


def _residuals(model: Model, corner: int, slab: Slab) -> tuple[Array, Array, Array | None]:
    """In that corner: n x periods residuals, n x q scores, and 1 in the cells that are observed."""
    stop = int(model.n_pre[corner])
    basis = slab.shared(model.basis)[corner, :-1, :stop]
    values = slab.pre[:, :stop] - slab.shared(model.origin)[corner, :stop]
    scores = values @ basis.T
    values -= scores @ basis
    seen = None if slab.observed is None else slab.observed[:, :stop]
    return values if seen is None else values * seen, scores, seen


def sum_clusters(slabs: Slabs, paths: Paths, probes: Host) -> ClusterSums:
    """For the clusters that the slabs carry."""
    model, codes, size = paths.forecast.model, slabs.arrays[CLUSTERS][:, 0], count_clusters(slabs)
    taken, (corner, _) = slabs.cohort_of >= 0, residual_corner(model)
    pairs = codes[taken].astype(np.int64) * model.k + slabs.cohort_of[taken]
    counts = np.bincount(pairs, minlength=size * model.k).reshape(size, model.k)
    last = np.argmax(counts > 0, axis=1)
    last_cohorts, values = set(last.tolist()), model.values[corner]

    def visit(slab: Slab, totals: Totals) -> None:
        xp = slab.xp
        if slab.cohort in last_cohorts:
            slab.add_by(_LAST, totals["paths"], rows := paths.read(slab))
        if slab.cohort == 0:
            errors = rows @ slab.backend.put(probes.T, slab.backend.wide)
            seen = rows[:, slab.n_periods]  # the path's 1
            if slab.observed is not None:
                seen = add_up(slab, slab.observed[:, int(model.n_pre[-1]) :])
            squares = xp.concat([errors * errors, seen[:, None]], axis=1)
            slab.add_by(CLUSTERS, totals["probes"], squares)
        if slab.cohort <= corner:
            residuals, scores, mask = _residuals(model, corner, slab)
            share = ones(slab, slab.size) if mask is None else add_up(slab, mask) / mask.shape[1]
            ends = xp.stack([slab.backend.sum_squares(residuals, -1), slab.real(share)]).T
            slab.add_by(CLUSTERS, totals["residuals"], xp.concat([ends, scores, residuals], axis=1))

    first, units = 2 + model.basis.shape[1] - 1, counts[:, : corner + 1].sum(axis=1)
    shapes = {
        "paths": (size + 1, paths.width),
        "probes": (size, len(probes) + 1),
        "residuals": (size, first + int(model.n_pre[corner])),
    }
    # The other units go to a row past the clusters'.
    places = np.where(slabs.cohort_of == last[codes], codes, size)
    slabs = slabs.with_arrays(**{_LAST: places[:, None]})
    of_paths, of_probes, sums = slabs.accumulate("Measuring shocks", visit, shapes).values()
    return ClusterSums(
        counts,
        of_paths[:-1] / np.maximum(counts[np.arange(size), last], 1)[:, None],
        of_probes[:, :-1],
        sums[:, first:],
        sums[:, 0],
        sums[:, 1] / np.maximum(units, 1),
        units,
        sums[:, first - len(values) : first] / np.where(values > 0, values, np.inf),
        int(np.count_nonzero(of_probes[:, -1])),
    )


def sum_cluster_weights(
    slabs: Slabs, model: Model, treated: TreatedSums, counts: Host, means: Host, scale: Host
) -> ClusterWeights:
    """Given the ``counts`` by cohort, the ``means`` of the residuals, and their variance.

    A unit's loading b is shrunk towards 1, as if by one more period with that variance.
    """
    estimand, is_even, unit = treated.estimand, treated.is_even, treated.mean_weight
    with_rests, count = WEIGHTS in slabs.arrays or SUBGROUPS in slabs.arrays, estimand.n_subgroups
    (corner, _), squares = residual_corner(model), np.vecdot(means, means) + scale
    inverses = 1 / np.where(squares > 0, squares, np.inf)

    def visit(slab: Slab, totals: Totals) -> None:
        xp, excess = slab.xp, slab.zeros(slab.size)
        if slab.cohort <= corner:
            rests, _, seen = _residuals(model, corner, slab)
            codes = xp.astype(slab.cut(CLUSTERS, 0, 1)[:, 0], xp.int64)
            mean = xp.take(slab.shared(means), codes, axis=0)
            rests -= (mean := mean if seen is None else mean * seen)
            excess = slab.dot(rests, mean) * xp.take(slab.shared(inverses), codes)
            if with_rests:
                rests = slab.wide(rests - excess[:, None] * mean)
                lengths = slab.backend.sum_squares(rests, -1)
                for place, w in enumerate(unit_weights(estimand, slab, int(model.n_pre[-1]))):
                    w = w / unit
                    powers = xp.stack([w, w * w, w * w * lengths]).T
                    rows = xp.concat([powers, w[:, None] * rests], axis=1)
                    slab.add_by(CLUSTERS, totals["rests"], rows, place * rows.shape[1])
        if (periods := estimand.periods.get(slab.cohort)) is None:
            return
        loadings = slab.wide(excess + 1)[:, None]
        if is_even:
            weights = xp.stack(list(unit_weights(estimand, slab, 0))).T
            slab.add_by(_PAIRS, totals["loadings"], weights * loadings)
            return
        for place, weights in enumerate(cell_weights(estimand, slab, periods)):
            first = place * slab.n_periods + periods.start
            slab.add_by(_PAIRS, totals["loadings"], weights * loadings, first)

    present = (counts > 0) & (np.arange(model.k) > 0)
    pairs = np.where(present, np.cumsum(present).reshape(present.shape), 0)  # row 0 stays empty
    codes = pairs[slabs.arrays[CLUSTERS][:, 0], slabs.cohort_of].astype(np.int32)
    shapes = {
        "loadings": (1 + int(present.sum()), count * (1 if is_even else slabs.shape[1])),
        "rests": (len(counts), with_rests * count * (3 + means.shape[1])),
    }
    slabs, cohorts = slabs.with_arrays(**{_PAIRS: codes[:, None]}), range(not with_rests, model.k)
    loadings, rests = slabs.accumulate("Weighing clusters", visit, shapes, cohorts).values()
    loadings = loadings.reshape(len(loadings), count, -1)
    if not with_rests:
        return ClusterWeights(pairs, loadings)
    rests = rests.reshape(len(counts), count, -1)
    return ClusterWeights(pairs, loadings, rests[:, :, 3:], *np.moveaxis(rests[:, :, :3], 2, 0))
