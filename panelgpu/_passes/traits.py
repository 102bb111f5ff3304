"""Thin passes over the never treated's errors: on a trait, and with each other."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import CLUSTERS, Slab
from .._data.slabs import Slabs, Totals
from .._forecast.sizes import Sizes
from .._model.moments import features
from .._model.rank import LEAST_SPARE
from .._sums.estimand import Estimand
from .._sums.never_treated import ScoreSums, TraitLines, TraitSums
from .clusters import count_clusters
from .noise import NoiseRatio
from .paths import Paths
from .weights import ones, unit_weights

# For a slab: R x n traits g, their instruments z, 1 for the units that have each at all, and n
# that are 1 where they are known.
Trait = Callable[[Slab], tuple[Array, Array, Array, Array]]


def constant_trait(slab: Slab) -> tuple[Array, Array, Array, Array]:
    row = ones(slab, slab.size)[None, :]
    return row, row, row, row[0, :]


def size_trait(sizes: Sizes, slab: Slab) -> tuple[Array, Array, Array, Array]:
    """Log size, with size as the instrument."""
    terms, instruments = slab.wide(sizes.terms(slab)), slab.wide(sizes.instruments(slab))
    has_size = slab.wide(slab.cut(sizes.name, 0, 1).T > 0)
    return terms[:1, :], instruments[:1, :], has_size, terms[1, :]


def subgroup_trait(estimand: Estimand, first: int, slab: Slab) -> tuple[Array, Array, Array, Array]:
    """1 for the units that have a subgroup's label and a positive weight, from period ``first``."""
    member = slab.wide(slab.xp.stack(list(unit_weights(estimand, slab, first))) > 0)
    return member, member, member, ones(slab, slab.size)


def sum_traits(slabs: Slabs, paths: Paths, trait: Trait, count: int) -> TraitSums:
    """For ``count`` traits."""

    def visit(slab: Slab, totals: Totals) -> None:
        xp, (g, z, has, known) = slab.xp, trait(slab)
        n_known = xp.broadcast_to(known @ known, (count,))
        totals["cohorts"][slab.cohort, ...] += xp.stack([g @ known, n_known, has @ known]).T
        if slab.cohort == 0:
            totals["paths"] += xp.concat([known[None, :], z]) @ paths.read(slab)
            totals["moments"] += xp.stack([z @ known, g @ known, (z * g) @ known])

    k, width = len(slabs.n_pre), paths.width
    shapes = {"cohorts": (k, count, 3), "paths": (1 + count, width), "moments": (3, count)}
    cohorts, sums, (z, g, zg) = slabs.accumulate("Comparing controls", visit, shapes).values()
    return TraitSums(float(cohorts[0, 0, 1]), sums[0], sums[1:], z, g, zg, cohorts)


def sum_scores(
    slabs: Slabs,
    paths: Paths,
    probes: Host,
    trait: Trait,
    lines: TraitLines,
    noise: NoiseRatio | None,
) -> ScoreSums:
    """By cluster, if the slabs carry any. Without a ``noise`` ratio every s is 1."""
    model, shape = paths.forecast.model, (len(lines.slopes), len(probes) + 1)
    n_clusters = count_clusters(slabs)
    largest = int(np.argmax(model.sizes * model.treated.sum(axis=1)))
    cohort = slice(largest, largest + 1)  # in whose pre-periods the noise ratios are taken

    def visit(slab: Slab, totals: Totals) -> None:
        xp, (traits, instruments, _, known) = slab.xp, trait(slab)
        put, s = partial(slab.backend.put, dtype=slab.backend.wide), known
        if noise is not None and not noise.is_equal:
            if (fits := paths.forecast.fits) is None or fits.is_whole(slab):
                own = features(slab, slab.shared(paths.forecast.basis)[cohort, ...])
            else:
                own, _ = fits.regress(slab, cohort)
            s = slab.wide(noise.of_controls(slab, cohort, own)[0, :]) * known
        errors = put(probes) @ paths.read(slab).T
        for r in np.flatnonzero(lines.inverse).tolist():
            g, line = traits[r, :], probes @ np.stack([lines.intercepts[r], lines.slopes[r]]).T
            residuals = (errors - put(line) @ xp.stack([known, g])) * known
            multiplier = (instruments[r, :] - lines.mean_z[r].item()) * lines.inverse[r].item()
            left = 1 - lines.leverage - multiplier * (g - lines.mean_g[r].item())
            scores = residuals * (multiplier / xp.maximum(left, xp.zeros_like(left) + LEAST_SPARE))
            scores = xp.concat([scores, (multiplier * known)[None, :]])
            if n_clusters:
                slab.add_by(CLUSTERS, totals["scores"], scores.T, r * scores.shape[0])
            else:
                scores *= scores
                totals["powers"][:, r, :] += xp.stack([scores, scores * scores]) @ known
            e = (squares := residuals * residuals)[0, :]
            spread = xp.stack([e, s, e * e, e * s, s * s])
            totals["spread"][r, ...] += xp.stack([known, g]) @ spread.T
            totals["probes"][r, :] += squares @ known
            totals["noise"][r] += (multiplier * multiplier) @ s

    shapes = {
        "scores": (n_clusters, shape[0] * shape[1]),
        "powers": (2, *shape),
        "noise": shape[:1],
        "probes": (shape[0], len(probes)),
        "spread": (shape[0], 2, 5),
    }
    totals = slabs.accumulate("Comparing controls", visit, shapes, range(1))
    squares = totals["scores"].reshape(n_clusters, *shape) ** 2
    powers = totals["powers"] + [squares.sum(axis=0), np.sum(squares**2, axis=0)]
    return ScoreSums(powers[0], powers[1], totals["noise"], totals["probes"], totals["spread"])


def sum_error_products(slabs: Slabs, paths: Paths, contrasts: Host) -> Host:
    """R x R: of the never treated's outcomes times R x T ``contrasts``, centred, by any cluster."""
    size, n_clusters = len(contrasts) + 1, count_clusters(slabs)
    with_ones = np.pad(contrasts, (0, 1))
    with_ones[-1, -1] = 1.0

    def visit(slab: Slab, totals: Totals) -> None:
        values = paths.read(slab)[:, : slab.n_periods + 1]
        rows = values @ slab.backend.put(with_ones.T, slab.backend.wide)
        totals["products"] += rows.T @ rows
        if n_clusters:
            slab.add_by(CLUSTERS, totals["clusters"], rows)

    shapes = {"products": (size, size), "clusters": (n_clusters, size)}
    products, sums = slabs.accumulate("Comparing controls", visit, shapes, range(1)).values()
    centring = np.column_stack([np.eye(size - 1), -products[-1, :-1] / products[-1, -1]])
    return centring @ (sums.T @ sums if n_clusters else products) @ centring.T
