"""The noise ratio: a unit's expected squared forecast error, next to other units'::

    s_i = (RSS_i + prior_dof * level * exp(power * g_i)) / (dof_i + prior_dof)

RSS_i is what the factors leave of its pre-periods, over the corner's noise variance, and g_i its
log size in a weighted average. This is the posterior mean under an inverse-gamma prior, as in Smyth
(2004). The functions here estimate that prior; `_passes.noise.NoiseRatio` applies it to units.
"""

from itertools import pairwise

import numpy as np

from .._sums import Host
from .._sums.controls import NoiseSums
from .terms import SIGNIFICANT

PRIOR_SHARES = np.logspace(-4, 2, 13)  # the prior's worth, over that of a unit's own residuals
POWERS = np.linspace(-4, 4, 33)  # of size in the variance; noise in proportion to size has 2
_MOST_CELLS = 3  # that a control's errors count as, for they persist


def prior_weights(sums: NoiseSums, counts: Host) -> Host:
    """powers x priors, adding up to 1: the likelihood of ``d_jt ~ N(0, m_t s_j)`` at the best m_t.

    ``counts`` holds each period's controls. A mean with these weights does not jump as the best
    point of the grid does.
    """
    deviance = sums.logs + counts @ np.log(sums.squares + 1e-300)
    deviance *= min(1.0, _MOST_CELLS * counts.max() / max(counts.sum(), 1))
    weights = np.exp((deviance.min() - deviance) / 2)
    return weights / weights.sum()


def treated_level(residuals: Host, cohorts: Host, gap: float | None) -> float:
    """The treated's noise over the never treated's: 1, unless it differs beyond chance.

    ``residuals`` are those of `NoiseSums`. Each treated cohort is measured in the longest of these
    ``cohorts``' corners that holds it. ``gap`` is the level less 1, if all units have shown it.
    """
    nearest = np.searchsorted(cohorts, np.arange(1, cohorts[-1] + 1))
    rss, dof, _, units = residuals[cohorts[nearest], np.arange(1, cohorts[-1] + 1)].T
    never_rss, never_dof, never_squares, never_units = residuals[cohorts[nearest], 0].T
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


def gap_from_grams(
    grams: dict[int, Host], cohorts: Host, basis: Host, origin: Host, own_dof: Host
) -> float | None:
    """That level less 1 over all units, from the corners' Gram matrices of ``[1, outcomes]``.

    A sample gives it too roughly. ``basis`` is k x q x T, and ``origin`` the corners' mean paths.
    """

    def mean_rss(cohort: int, gram: Host) -> float:
        rows, mean = basis[cohort, :, : len(gram) - 1], origin[cohort - 1, : len(gram) - 1]
        shift = np.outer(mean, gram[0, 1:] - gram[0, 0] / 2 * mean)
        products = gram[1:, 1:] - shift - shift.T
        return float(products.trace() - np.sum((rows @ products) * rows)) / gram[0, 0]

    excess = dof = 0.0
    for later, cohort in pairwise([0, *cohorts.tolist()]):
        side = len(grams[cohort])
        never, treated = grams[0][:side, :side], grams[cohort] - grams[later][:side, :side]
        if own_dof[cohort] > 0 and (noise := mean_rss(cohort, never)) > 0:
            excess += own_dof[cohort] * treated[0, 0] * (mean_rss(cohort, treated) / noise - 1)
            dof += own_dof[cohort] * treated[0, 0]
    return float(excess / dof) if dof else None
