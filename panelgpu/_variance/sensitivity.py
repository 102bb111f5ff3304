"""Bounds on an effect if the forecasts are biased: relative magnitudes.

Before adoption the bias moves by ``D_s`` from one held-out period to the next, starting from 0 at
the last fitted period. After adoption it is taken to move by at most ``m max_s |D_s|`` a period.
An average whose cells lie ``reach`` periods after the last untreated one, on the mean, then has a
bias of at most ``m reach max_s |D_s|``.

The largest move is one of the ``+-D_s``. For each, ``effect - m reach D_s`` is linear in the
estimates and has its own interval. Their union holds the effect, and counts the noise in the moves.

References
----------
Rambachan and Roth (2023), "A More Credible Approach to Parallel Trends", Review of Economic
Studies 90(5).
"""

from dataclasses import dataclass

import numpy as np

from .._sums import Host
from .distribution import critical_value
from .terms import with_variances


@dataclass(frozen=True, eq=False)
class RelativeMagnitudes:
    """The held-out effects in the order of time and then the average, with their covariance."""

    estimates: Host
    covariance: Host
    dof: tuple[float, float]  # of the held-out effects, and of the average
    reach: float

    def interval(self, m: float, alpha: float) -> tuple[float, float]:
        """The union over s and both signs of the intervals for ``effect - m reach D_s``."""
        count = len(self.estimates) - 1
        moves = m * self.reach * (np.eye(count) - np.eye(count, k=-1))
        rows = np.column_stack([np.concatenate([moves, -moves]), np.ones(2 * count)])
        variance = np.maximum(np.vecdot(rows @ self.covariance, rows), 0)
        # Both variances come from the controls' errors, so they err together.
        before = np.abs(np.vecdot(rows[:, :-1] @ self.covariance[:-1, :-1], rows[:, :-1]))
        share = before / (before + self.covariance[-1, -1] + 1e-300)
        with np.errstate(divide="ignore"):
            dof = (share * self.dof[0] ** -0.5 + (1 - share) * self.dof[1] ** -0.5) ** -2.0
        half, centre = critical_value(alpha, dof) * np.sqrt(variance), rows @ self.estimates
        return float(np.min(centre - half)), float(np.max(centre + half))

    def breakdown(self, alpha: float) -> float:
        """The least m whose interval holds 0; infinite if nothing moved before adoption."""

        def margin(m: float) -> float:
            lower, upper = self.interval(m, alpha)
            return max(lower, -upper)

        if margin(0.0) <= 0:
            return 0.0
        low, high = 0.0, next((x for x in 2.0 ** np.arange(64) if margin(x) <= 0), np.inf)
        while np.isfinite(high) and high - low > 1e-9 * high:
            middle = (low + high) / 2
            low, high = (low, middle) if margin(middle) <= 0 else (middle, high)
        return float(high)


def joint_covariance(held_out: Host, variance: float, products: Host) -> Host:
    """Join the held-out effects' covariance and the average's variance.

    They correlate as the never treated's errors do, whose centred ``products`` are given.
    """
    covariance = with_variances(products, np.append(np.diag(held_out), variance))
    covariance[:-1, :-1] = held_out
    return covariance
