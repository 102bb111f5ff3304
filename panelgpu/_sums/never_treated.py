"""Sums of the never treated's paths, by trait or by cluster.

A *path* is a unit's row of outcomes, then 1, then any traits that the forecast uses. Every forecast
error is linear in it, so the mean error of a set of units is the error of its mean path. A *probe*
is one such error: the first is that of the overall average, and the others those of a few cells.
"""

from dataclasses import dataclass

from . import Host


@dataclass(frozen=True, eq=False)
class TraitSums:
    """For R traits g with instruments z, over the never treated whose traits are known."""

    count: float
    paths: Host  # width
    instrumented: Host  # R x width: z times the path
    z: Host  # R
    g: Host  # R
    zg: Host  # R
    of_cohorts: Host  # k x R x 3: over each cohort, g, the known units, and those that have it


@dataclass(frozen=True, eq=False)
class TraitLines:
    """The regressions of the never treated's paths on each of R traits."""

    slopes: Host  # R x width; 0 for a trait that does not vary
    intercepts: Host  # R x width
    mean_z: Host  # R
    mean_g: Host  # R
    inverse: Host  # R: one over the centred sum of z g, so that m_j = (z_j - mean z) inverse
    leverage: float  # of the intercept


@dataclass(frozen=True, eq=False)
class ScoreSums:
    """Of the residuals e of the probes' regressions on R traits, whose slopes are ``sum m_j x_j``.

    With clusters, scores and multipliers are added within each before they are squared.
    """

    squares: Host  # R x (probes + 1): of the scores m e / (1 - h), and last of the multipliers m
    fourths: Host  # the same, to the fourth power
    noise: Host  # R: m^2 s, for the noise ratio s
    probe_squares: Host  # R x probes: e^2
    spread: Host  # R x 2 x 5: of e^2, s, e^4, e^2 s and s^2 in the first probe; times 1, and g


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """A row for each cluster. Residuals r are those of the pre-periods that most units have."""

    counts: Host  # x k: its units in each cohort
    paths: Host  # x width: the mean path of its last cohort, which may be the never treated
    probe_squares: Host  # x probes: over its never treated
    residuals: Host  # x periods: r
    residual_squares: Host  # |r|^2
    observed: Host  # the share of those periods that a unit is observed in
    units: Host  # the count of the units that have those periods
    scores: Host  # x factors: their scores, over the singular values
    n_donors: int  # clusters with a never-treated unit that is observed after the first adoption


@dataclass(frozen=True, eq=False)
class ClusterWeights:
    """The weights of some averages, added by cluster.

    A unit's residuals are split as ``r_i = b_i mean(r) + rest_i``: b is its loading on its
    cluster's shock. The last four are clusters x L, and None if all units count alike.
    """

    pairs: Host  # clusters x k: the row of ``loadings`` for each cluster's units of each cohort
    loadings: Host  # rows x L x T, or x 1 if the weights are even: w b
    rests: Host | None = None  # x periods: w rest
    weight: Host | None = None  # w
    squares: Host | None = None  # w^2
    rest_squares: Host | None = None  # w^2 |rest|^2
