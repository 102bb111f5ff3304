"""The skew and the tails of the controls' errors, where Student's t does not describe them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._sums import Host
from .._sums.controls import TailSums

EDGES = np.geomspace(1, 1e4, 301)  # of the bins of standardized errors, 3% apart
_NOT_GAUSSIAN = 2.5  # standard errors of skewness or kurtosis
_FEWEST_LARGE = 10  # errors from which the decay of a tail is estimated


@dataclass(frozen=True, eq=False)
class EmpiricalTail:
    """``(1 + errors beyond z) / (1 + n)``, which is a valid p-value for exchangeable errors.

    Past the largest error it falls as a power of z, with Hill's (1975) estimate of the exponent
    from the largest ``sqrt(n)``.
    """

    counts: Host  # beyond each edge
    n: float

    @cached_property
    def knots(self) -> tuple[Host, Host]:
        """Logs of z, and of its chance. The one is linear in the other between them."""
        logs, last = np.log(EDGES), min(int(np.sum(self.counts > 0)), len(EDGES) - 1)
        first = max(int(np.sum(self.counts >= max(np.sqrt(self.n), _FEWEST_LARGE))) - 1, 0)
        step = logs[1] - logs[0]
        mean_excess = step * (self.counts[first:].sum() / max(self.counts[first], 1) - 0.5)
        chances = np.log((1 + self.counts[: last + 1]) / (1 + self.n))
        far = -np.log(np.finfo(float).tiny)
        ends = logs[last] + far * max(mean_excess, step), chances[-1] - far
        return np.append(logs[: last + 1], ends[0]), np.append(chances, ends[1])

    def quantile(self, chance: float) -> float:
        """The z that an error passes with this chance."""
        logs, chances = self.knots
        if np.log(chance) >= chances[0]:
            return 0.0
        return float(np.exp(np.interp(-np.log(chance), -chances, logs)))


def empirical_tails(
    sums: TailSums, count: float, spacing: float
) -> tuple[EmpiricalTail, EmpiricalTail] | None:
    """The tails below and above 0, or None if skewness and kurtosis are a Gaussian's.

    The sums stand for ``count`` errors, of which a sample has seen one in ``spacing``.
    """
    (first, n, third, fourth), count = sums.powers / spacing, count / spacing
    third -= 3 * first * (1 - 1 / spacing)  # a sample's own mean would pass for skew
    # Errors that persist count for less, by the design effect of a control's sum over time.
    effective = count / max(sums.over_time / spacing / n, 1)
    skewness, kurtosis = abs(third / n) / np.sqrt(6), (fourth / n - 3) / np.sqrt(24)
    if max(skewness, kurtosis) * np.sqrt(effective) < _NOT_GAUSSIAN:
        return None
    below, above = sums.beyond / spacing
    return EmpiricalTail(below, count), EmpiricalTail(above, count)
