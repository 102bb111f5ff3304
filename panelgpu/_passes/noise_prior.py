"""The pass that scores a grid of priors for the noise ratio."""

from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._data.strata import Sample
from .._forecast.controls import Errors
from .._forecast.fitted import Fitted
from .._sums.controls import NoiseSums
from .controls import sweep
from .noise import NoiseRatio


def _add_residuals(slab: Slab, corners: slice, rss: Array, dof: Array, totals: Totals) -> None:
    rows = [rss, dof, rss * rss / (dof + slab.real(dof == 0)), slab.real(dof > 0)]
    sums = slab.by_cohort(slab.xp.stack(rows, axis=1))
    totals["residuals"][corners, slab.cohorts, :] += slab.wide(sums.mT)


@dataclass(frozen=True, eq=False)
class _Grid:
    noise: NoiseRatio
    prior_dofs: Host
    powers: Host
    cohorts: Host  # whose errors are counted

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        xp, tile, prior_dofs = slab.xp, errors.tile, slab.shared(self.prior_dofs)[:, None]
        rss, dof = self.noise.residuals(slab, tile.cohorts, errors.features, tile.batch)
        counts = (1.0 * tile.valid) @ tile.untreated
        counted = slab.by_unit(counts > 0)
        _add_residuals(slab, tile.cohorts, rss * counted, dof * counted, totals)
        squares, root = errors.hc2 * errors.hc2, tile.root_precision
        cells = slab.by_unit(counts) if root is None else xp.sum(root**2, axis=1)
        for j, power in enumerate(self.powers.tolist()):
            prior = self.noise.prior(slab, power)
            inverse = (dof[:, None, :] + prior_dofs) / (rss[:, None, :] + prior_dofs * prior)
            logs = xp.sum(xp.log(inverse) * cells[:, None, :], axis=(0, 2))
            totals["logs"][j, :] -= slab.wide(logs)
            scaled = xp.sum(squares @ inverse.mT, axis=0)
            totals["squares"][j, tile.periods, :] += slab.wide(scaled)

    def close(self, slab: Slab, totals: Totals) -> None:
        """A cohort is no control in its own corner, so its residuals there are added here."""
        for member in slab.members:
            if member.cohort in self.cohorts:
                own, features = member.cohorts, self.noise.forecast.features(member)[None, ...]
                _add_residuals(member, own, *self.noise.residuals(member, own, features), totals)


def sum_noise(
    fitted: Fitted,
    source: Slabs | Sample,
    noise: NoiseRatio,
    cells: Host,
    prior_dofs: Host,
    powers: Host,
) -> NoiseSums:
    """For each pair of prior and power, over the controls of these k x T ``cells``."""
    (k, n_periods), shape = cells.shape, (len(powers), len(prior_dofs))
    grid = _Grid(noise, prior_dofs, powers, np.flatnonzero(cells.any(axis=1)))
    shapes = {"logs": shape, "squares": (shape[0], n_periods, shape[1]), "residuals": (k, k, 4)}
    return NoiseSums(**sweep(source, fitted.controls(cells), grid.add, shapes, grid.close))
