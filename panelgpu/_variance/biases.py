"""Biases: errors that the treated units share, so that no number of them shrinks it.

A bias is an L x k x T table of weighted sums, and its square joins the variance. How much of it
counts is decided for a subgroup as a whole, never for one average, so that it stays linear in the
weights.

Three of them are slopes in a regression of the never treated's errors x on a trait g with an
instrument z, ``cov(z, x) / cov(z, g)``:

===============  ======================  ====================================================
bias             g, z                    counts
===============  ======================  ====================================================
of a subgroup    1 for its own controls  whole, if it is clear
by weight        log size, size          as far as its square exceeds its own variance
common error     1, with no intercept    as far as its square exceeds four times that variance
===============  ======================  ====================================================
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._sums import Host
from .._sums.controls import Serial
from .._sums.never_treated import ScoreSums, TraitLines, TraitSums
from .._sums.treated import TreatedSums
from .distribution import ratio, two_sided_p
from .terms import CLEAR, Term, beyond_chance, outer, sum_over_cohorts, tail_dof

_NO_VARIATION = 1e-9  # of a trait's sum of squares


def squared_bias(treated: TreatedSums, table: Host) -> Term:
    """``(sum_it w_it b_it)^2``."""
    return Term(outer(treated.mean(table), treated.estimand.joint))


def shared_bias(treated: TreatedSums, table: Host) -> Term:
    """``(sum_i B_i)^2 - sum_i B_i^2``, with ``B_i = sum_t w_it b_it`` at its cohort's mean b.

    This is for a bias that the controls have too. A unit's own term then holds its ``B_i^2``
    already, and only the products of different units are new.
    """
    each = table * np.sqrt(treated.squares) / np.where(treated.weight > 0, treated.weight, np.inf)
    serial = Serial.constant(1.0, *table.shape[1:]) if treated.estimand.spans_periods else None
    return Term(squared_bias(treated, table).covariance - sum_over_cohorts(treated, each, serial))


def shrinkage_bias(
    treated: TreatedSums, coefficients: Host, deviation: Host, sizes: Host, count: Host
) -> Host:
    """What shrunken slopes leave in the forecasts: k x T ``coefficients`` on the features.

    Where the controls' errors hold that bias too, with the k x T ``deviation``, it counts as far as
    that of all treated cells exceeds two standard errors of a random draw of cohorts of these
    ``sizes``, against ``count`` controls.
    """
    width = coefficients.shape[2]
    overall = np.vecdot(treated.all_features[:, None, :width], coefficients).sum()
    chance = deviation * np.sqrt(sizes[:, None] + sizes[:, None] ** 2 / np.maximum(count, 1))
    share = 1.0
    if chance.any():
        share = float(beyond_chance(overall, np.sum(chance.sum(axis=1) ** 2)) / (overall or 1.0))
    return share * np.vecdot(treated.features[..., :width], coefficients)


def trait_lines(sums: TraitSums, has_intercept: bool) -> TraitLines:
    """Instrumental variables, with one regressor."""
    share = has_intercept / max(sums.count, 1)
    covariance = sums.zg - sums.z * sums.g * share
    inverse = 1 / np.where(covariance > _NO_VARIATION * np.abs(sums.zg), covariance, np.inf)
    slopes = (sums.instrumented - np.outer(sums.z * share, sums.paths)) * inverse[:, None]
    intercepts = (sums.paths - sums.g[:, None] * slopes) * share
    return TraitLines(slopes, intercepts, sums.z * share, sums.g * share, inverse, share)


def controls_mean_trait(sums: TraitSums, corner_of: Host) -> Host:
    """R x 1 x T: the mean of g over each period's controls, at which a forecast has no bias.

    A treated cohort in which no unit has the trait may just not have told it, and is left out.
    """
    told = sums.of_cohorts[:, :, 2:] > 0
    g, known = np.cumsum(sums.of_cohorts[:, :, :2] * told, axis=0)[corner_of].T
    return (g / np.maximum(known, 1))[:, None, :]


@dataclass(frozen=True, eq=False)
class SlopeTests:
    """R x probes: whether the slopes on the traits differ from 0."""

    t: Host
    p_values: Host

    @property
    def p_value(self) -> Host:
        """R: of all probes together. The first has two thirds of the level, by Bonferroni."""
        cells = 2 * (self.p_values.shape[1] - 1) * self.p_values[:, 1:].min(axis=1, initial=1.0)
        return 1.5 * np.minimum(self.p_values[:, 0], cells)

    def share(self, multiple: float) -> Host:
        """R: ``sqrt(1 - multiple / t^2)``, for the first probe or the others' mean square."""
        squares = np.maximum(self.t[:, 0] ** 2, np.mean(self.t[:, 1:] ** 2, axis=1))
        return np.sqrt(1 - multiple / np.maximum(squares, multiple))


def slope_tests(slopes: Host, sums: ScoreSums, count: float, is_subgroup: bool) -> SlopeTests:
    """t tests with HC3 errors, or with clustered ones, for ``count`` independent scores.

    A subgroup may be small and its errors skewed. So its variance is at least what its noise ratios
    predict, and it has at most Kish's effective count of scores, less 1, as degrees of freedom.
    """
    variance = sums.squares[:, :-1]
    dof = tail_dof(variance, sums.fourths[:, :-1], count)
    if is_subgroup:
        pooled = sums.probe_squares / np.maximum(sums.spread[:, 0, 1:2], 1e-300)
        variance = np.maximum(variance, pooled * sums.noise[:, None])
        effective = sums.squares[:, -1:] ** 2 / np.maximum(sums.fourths[:, -1:], 1e-300)
        dof = np.minimum(dof, effective - 1)
    t = ratio(slopes, np.sqrt(variance))
    return SlopeTests(t, np.where(dof >= 1, two_sided_p(t, np.floor(dof)), 1.0))


def subgroup_noise(sums: ScoreSums) -> Host:
    """R: by how much a subgroup's own controls err more than their noise ratios predict, or 1.

    The ratio of ``sum e^2 / sum s`` to that of all the never treated counts if it is clear, as a
    scaled chi-square with the scatter that they show.
    """
    (squares, noise, fourths, cross, noise_squares), own = sums.spread[:, 0].T, sums.spread[:, 1].T
    with np.errstate(all="ignore"):  # a subgroup without controls gets NaN, which is not clear
        level = squares / noise
        scatter = (fourths / level**2 - 2 * cross / level) / noise_squares + 1
        dof, excess = 2 * own[1] ** 2 / (np.maximum(scatter, 2) * own[4]), own[0] / own[1] / level
        return np.where(special.chdtrc(dof, dof * excess) < CLEAR, excess, 1.0)
