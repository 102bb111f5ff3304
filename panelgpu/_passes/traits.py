"""Thin passes over the never treated's errors: on a trait, and with each other."""

from collections.abc import Callable
from dataclasses import dataclass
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
from .weights import unit_weights

# For a slab: R x n traits g, their instruments z, 1 for the units that have each at all, and n
# that are 1 where they are known.
Trait = Callable[[Slab], tuple[Array, Array, Array, Array]]


def constant_trait(slab: Slab) -> tuple[Array, Array, Array, Array]:
    ones = slab.backend.full((1, slab.size), 1.0, slab.backend.wide)
    return ones, ones, ones, ones[0, :]


def size_trait(sizes: Sizes, slab: Slab) -> tuple[Array, Array, Array, Array]:
    """Log size, with size as the instrument."""
    terms, instruments = slab.wide(sizes.terms(slab)), slab.wide(sizes.instruments(slab))
    return (
        terms[:1, :],
        instruments[:1, :],
        slab.wide(slab.cut(sizes.name, 0, 1).T > 0),
        terms[1, :],
    )


@dataclass(frozen=True, eq=False)
class SubgroupTrait:
    """1 for the units that have a subgroup's label and a positive weight, from period ``first``."""

    estimand: Estimand
    first: int

    def __call__(self, slab: Slab) -> tuple[Array, Array, Array, Array]:
        member = slab.wide(slab.xp.stack(list(unit_weights(self.estimand, slab, self.first))) > 0)
        return member, member, member, slab.xp.ones_like(member[0, :])


def _add_traits(paths: Paths, trait: Trait, slab: Slab, totals: Totals) -> None:
    xp, (g, z, has, known) = slab.xp, trait(slab)
    count = xp.broadcast_to(known @ known, g.shape[:1])
    totals["cohorts"][slab.cohort, ...] += xp.stack([g @ known, count, has @ known], axis=1)
    if slab.cohort == 0:
        totals["paths"] += xp.concat([known[None, :], z]) @ paths.read(slab)
        totals["moments"] += xp.stack([z @ known, g @ known, (z * g) @ known])


def sum_traits(slabs: Slabs, paths: Paths, trait: Trait, count: int) -> TraitSums:
    """For ``count`` traits."""
    shapes = {
        "cohorts": (len(slabs.n_pre), count, 3),
        "paths": (1 + count, paths.width),
        "moments": (3, count),
    }
    totals = slabs.accumulate("Comparing controls", partial(_add_traits, paths, trait), shapes)
    (known, *instrumented), (z, g, zg) = totals["paths"], totals["moments"]
    n_known = float(totals["cohorts"][0, 0, 1])
    return TraitSums(n_known, known, np.array(instrumented), z, g, zg, totals["cohorts"])


@dataclass(frozen=True, eq=False)
class _Scores:
    paths: Paths
    probes: Host  # scaled so that fourth powers stay in range
    trait: Trait
    lines: TraitLines
    noise: NoiseRatio | None
    cohort: int  # in whose pre-periods the noise ratios are taken
    has_clusters: bool

    def _noise(self, slab: Slab) -> Array:
        if self.noise is None or self.noise.is_equal:
            return slab.backend.full((slab.size,), 1.0, slab.backend.wide)
        one = slice(self.cohort, self.cohort + 1)
        own = features(slab, slab.shared(self.paths.forecast.basis)[one, ...])
        return slab.wide(self.noise.of_controls(slab, one, own)[0, :])

    def __call__(self, slab: Slab, totals: Totals) -> None:
        xp, lines, (traits, instruments, _, known) = slab.xp, self.lines, self.trait(slab)
        put, noise = partial(slab.backend.put, dtype=slab.backend.wide), self._noise(slab) * known
        errors = put(self.probes) @ self.paths.read(slab).T
        for r in np.flatnonzero(lines.inverse).tolist():
            g, line = traits[r, :], self.probes @ np.stack([lines.intercepts[r], lines.slopes[r]]).T
            residuals = (errors - put(line) @ xp.stack([known, g])) * known
            multiplier = (instruments[r, :] - lines.mean_z[r].item()) * lines.inverse[r].item()
            left = 1 - lines.leverage - multiplier * (g - lines.mean_g[r].item())
            scores = residuals * (multiplier / xp.maximum(left, xp.zeros_like(left) + LEAST_SPARE))
            scores = xp.concat([scores, (multiplier * known)[None, :]])
            if self.has_clusters:
                slab.add_by(CLUSTERS, totals["scores"], scores.T, r * scores.shape[0])
            else:
                totals["powers"][:, r, :] += xp.stack([scores**2 @ known, scores**4 @ known])
            first = residuals[0, :] ** 2
            spread = xp.stack([first, noise, first**2, first * noise, noise**2])
            totals["spread"][r, ...] += xp.stack([known, g]) @ spread.T
            totals["probes"][r, :] += residuals**2 @ known
            totals["noise"][r] += multiplier**2 @ noise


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
    shapes = {
        "scores": (n_clusters, shape[0] * shape[1]),
        "powers": (2, *shape),
        "noise": shape[:1],
        "probes": (shape[0], len(probes)),
        "spread": (shape[0], 2, 5),
    }
    cohort = int(np.argmax(model.sizes * model.treated.sum(axis=1)))
    visit = _Scores(paths, probes, trait, lines, noise, cohort, n_clusters > 0)
    totals = slabs.accumulate("Comparing controls", visit, shapes, range(1))
    squares = totals["scores"].reshape(n_clusters, *shape) ** 2
    powers = totals["powers"] + [squares.sum(axis=0), np.sum(squares**2, axis=0)]
    return ScoreSums(powers[0], powers[1], totals["noise"], totals["probes"], totals["spread"])


def _add_errors(paths: Paths, contrasts: Host, slab: Slab, totals: Totals) -> None:
    values = paths.read(slab)[:, : slab.n_periods + 1]
    rows = values @ slab.backend.put(contrasts.T, slab.backend.wide)
    totals["products"] += rows.T @ rows
    if CLUSTERS in slab.arrays:
        slab.add_by(CLUSTERS, totals["clusters"], rows)


def sum_error_products(slabs: Slabs, paths: Paths, contrasts: Host) -> Host:
    """R x R: of the never treated's outcomes times R x T ``contrasts``, centred, by any cluster."""
    size, n_clusters = len(contrasts) + 1, count_clusters(slabs)
    with_ones = np.pad(contrasts, (0, 1))
    with_ones[-1, -1] = 1.0
    shapes = {"products": (size, size), "clusters": (n_clusters, size)}
    visit = partial(_add_errors, paths, with_ones)
    products, sums = slabs.accumulate("Comparing controls", visit, shapes, range(1)).values()
    centring = np.column_stack([np.eye(size - 1), -products[-1, :-1] / products[-1, -1]])
    return centring @ (sums.T @ sums if n_clusters else products) @ centring.T
