"""How noisy the treated units are as a whole, next to the never treated."""

from itertools import pairwise

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Totals
from .._model.blocks import Model
from .._model.pipeline import Solution
from .terms import SIGNIFICANT


def add_sides(slab: Slab, cohorts: slice, rss: Array, dof: Array, totals: Totals) -> None:
    """For each corner and each cohort in it: sums of RSS, dof, RSS^2 / dof and of units."""
    rows = [rss, dof, rss * rss / (dof + slab.real(dof == 0)), slab.real(dof > 0)]
    sums = slab.by_cohort(slab.xp.stack(rows, axis=1))
    totals["sides"][cohorts, slab.cohorts, :] += slab.wide(sums.mT)


def noise_level(sides: Host, cohorts: Host, gap: float | None) -> float:
    """The treated's noise over the never treated's: 1, unless it differs beyond chance.

    Each treated cohort is measured in the longest of these cohorts' corners that holds it. The
    ``gap`` is the level less 1, if it is known better than from these sums.
    """
    nearest = np.searchsorted(cohorts, np.arange(1, cohorts[-1] + 1))
    rss, dof, _, units = sides[cohorts[nearest], np.arange(1, cohorts[-1] + 1)].T
    never_rss, never_dof, never_squares, never_units = sides[cohorts[nearest], 0].T
    usable = (dof > 0) & (never_units > 1) & (never_rss > 0)
    if not usable.any():
        return 1.0
    noise = never_rss[usable] / never_dof[usable]
    if gap is None:
        gap = np.sum(rss[usable] / noise) / dof[usable].sum() - 1
    scatter = never_squares[usable] / never_dof[usable] / noise**2 - 1
    scatter = np.average(scatter, weights=dof[usable])
    # No less than Gaussian noise would give, which matters when there are few units.
    scatter = max(scatter, 2 * units[usable].sum() / dof[usable].sum())
    chance = scatter * (1 / never_units.max() + 1 / units[usable].sum())
    return float(1 + gap * max(0.0, 1 - SIGNIFICANT * chance / max(gap**2, 1e-300)))


def _residual_squares(model: Model, cohort: int, gram: Host) -> float:
    """What a cohort's factors leave of the units behind a Gram matrix, about its controls' mean."""
    n_pre = int(model.n_pre[cohort])
    basis, origin = model.basis[cohort, :-1, :n_pre], model.origin[cohort - 1, :n_pre]
    shift = np.outer(origin, gram[0, 1:] - gram[0, 0] / 2 * origin)
    products = gram[1:, 1:] - shift - shift.T
    return float(products.trace() - np.sum((basis @ products) * basis))


def gap_from_grams(solution: Solution, cohorts: Host) -> float | None:
    """The level less 1 over all units, which a sample gives too roughly; if the fit kept them."""
    model, grams = solution.model, solution.blocks.corners.grams
    if len(grams) < model.k:
        return None
    excess = dof = 0.0
    for later, cohort in pairwise([0, *cohorts.tolist()]):
        side = len(grams[cohort])
        never, treated = grams[0][:side, :side], grams[cohort] - grams[later][:side, :side]
        own_dof = model.n_pre[cohort] - model.corner_ranks[cohort] - model.fixed_effects
        noise = _residual_squares(model, cohort, never) / never[0, 0]
        if own_dof > 0 and noise > 0:
            excess += own_dof * (_residual_squares(model, cohort, treated) / noise - treated[0, 0])
            dof += own_dof * treated[0, 0]
    return float(excess / dof) if dof else None
