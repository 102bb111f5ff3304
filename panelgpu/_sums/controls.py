"""Sums over the controls j of their forecast errors d_jt.

With holes, each control's part is multiplied by its precision.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from . import Host


@dataclass(frozen=True, eq=False)
class InfluenceSums:
    """Of each control's influence x_j on each of G estimates: its errors times their weights."""

    products: Host  # G: x^2, or G x G: x x' if the averages are joint
    fourths: Host  # G: x^4 / unit^2
    unit: float = 1.0  # a variance that keeps fourth powers in range


@dataclass(frozen=True, eq=False)
class ErrorSums:
    """k x T sums of the standardized errors z_jt, with each control's reliability rho_j."""

    squares: Host  # rho z^2
    weights: Host  # rho
    squared_weights: Host  # rho^2


@dataclass(frozen=True, eq=False)
class SerialSums:
    """Sums over pairs of bins a, b of neighbouring periods. Mostly a bin is one period.

    In bin a, control j has m_a cells. Their ``sqrt(rho) z`` add up to Z_a, and its squares to S_a.
    """

    bins: Host  # T: each period's bin
    products: Host  # k x B x B: Z_a Z_b
    paired: Host  # k x B x B: S_a m_b
    squares: Host  # k x B: S_a


@dataclass(frozen=True, eq=False)
class Serial:
    """The correlation R of a unit's errors in two periods, as that of the periods' bins."""

    bins: Host  # T: each period's bin
    between: Host  # k x B x B: of two different periods in these bins

    @classmethod
    def constant(cls, value: float, k: int, n_periods: int) -> "Serial":
        return cls(np.zeros(n_periods, int), np.full((k, 1, 1), value))

    @cached_property
    def membership(self) -> Host:
        """T x B: 1 where a period is in a bin."""
        return 1.0 * (self.bins[:, None] == np.arange(self.between.shape[1]))

    @cached_property
    def unshared(self) -> Host:
        """k x T: the share of a period's variance that the others of its bin do not have."""
        return 1 - np.einsum("kaa->ka", self.between)[:, self.bins]

    def matrix(self, cohort: int, periods: Host | slice) -> Host:
        """R for some periods of a cohort."""
        matrix = self.between[cohort][np.ix_(self.bins[periods], self.bins[periods])]
        np.fill_diagonal(matrix, 1.0)
        return matrix


@dataclass(frozen=True, eq=False)
class ControlSums:
    """All that a placebo variance of some averages needs of the controls."""

    control: InfluenceSums  # x_j = sum_it w_it u_ij d_jt / (1 - h_j)
    own: InfluenceSums  # x_j = sum_it w_it z_jt / n_t, whose tails are those of the own term
    errors: ErrorSums
    serial: SerialSums | None  # if an average spans periods, or covariances are asked for


@dataclass(frozen=True, eq=False)
class NoiseSums:
    """For a grid of powers by priors: what the likelihood of the noise ratio s_j needs."""

    logs: Host  # powers x priors: log s_j over all cells
    squares: Host  # powers x T x priors: d_jt^2 / s_j
    residuals: Host  # corners x cohorts x 4: RSS, its dof, RSS^2 / dof, and the count of units


@dataclass(frozen=True, eq=False)
class TailSums:
    """Of errors z that are scaled to a variance of 1."""

    beyond: Host  # 2 x edges: the counts below minus each edge, and above it
    powers: Host  # z, z^2, z^3 and z^4
    over_time: float  # the square of each control's sum over time
