"""The skew and the tails of the controls' errors, where Student's t does not describe them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Array, Backend, Host
from .._data.slab import Slab
from .._data.slabs import Shapes, Totals
from .._forecast.controls import Errors
from .._forecast.fitted import Fitted
from .noise import NoiseRatio, typical_cells
from .tallies import Tally, sweep

_EDGES = np.geomspace(1, 1e4, 301)  # of the bins of standardized errors, 3% apart
_CLEAR = 2.5  # standard errors of skewness or kurtosis at which errors count as not Gaussian
_FEWEST_LARGE = 10  # errors from which the decay of a tail is estimated


@dataclass(frozen=True, eq=False)
class EmpiricalTail:
    """``(1 + errors beyond z) / (1 + n)``, which is a valid p-value for exchangeable errors.

    Past the largest error it falls as a power of z, with Hill's estimate of the exponent from the
    largest ``sqrt(n)``.
    """

    counts: Host  # beyond each edge
    n: float

    @cached_property
    def _knots(self) -> tuple[Host, Host]:
        """Logs of z, and of its chance."""
        logs, last = np.log(_EDGES), min(int(np.sum(self.counts > 0)), len(_EDGES) - 1)
        first = max(int(np.sum(self.counts >= max(np.sqrt(self.n), _FEWEST_LARGE))) - 1, 0)
        step = logs[1] - logs[0]
        mean_excess = step * (self.counts[first:].sum() / max(self.counts[first], 1) - 0.5)
        chances = np.log((1 + self.counts[: last + 1]) / (1 + self.n))
        far = -np.log(np.finfo(float).tiny)
        ends = logs[last] + far * max(mean_excess, step), chances[-1] - far
        return np.append(logs[: last + 1], ends[0]), np.append(chances, ends[1])

    def chance(self, backend: Backend, z: Array) -> Array:
        """Linear between the knots, and level outside them."""
        xp, (logs, chances) = backend.xp, self._knots
        slopes = np.append(np.diff(chances) / np.diff(logs), 0.0)
        lines = backend.put(np.stack([logs, chances, slopes]))
        x = xp.minimum(xp.maximum(xp.log(xp.reshape(z, (-1,))), lines[0, 0]), lines[0, -1])
        line = xp.searchsorted(lines[0, 1:], x, side="right")
        start, height, slope = (xp.take(lines[j, :], line) for j in range(3))
        return xp.reshape(xp.exp(height + slope * (x - start)), z.shape)

    def quantile(self, chance: float) -> float:
        logs, chances = self._knots
        if np.log(chance) >= chances[0]:
            return 0.0
        return float(np.exp(np.interp(-np.log(chance), -chances, logs)))


@dataclass(frozen=True, eq=False)
class _Histogram(Tally):
    noise: NoiseRatio
    scale: Host  # k x T x 1: one over the deviation of a standardized error
    count: Host  # k x T x 1: controls

    @property
    def shapes(self) -> Shapes:
        return {"beyond": (2, len(_EDGES)), "powers": (4,), "sums": (1,)}

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        xp, (cohorts, periods) = slab.xp, np.nonzero(errors.window.valid)
        z = self.noise.standardize(slab, errors) / self.noise.reliability(slab, errors)
        z = xp.take(
            xp.reshape(z, (-1, slab.size)), slab.index(cohorts * z.shape[1] + periods), axis=0
        )
        cells = cohorts + errors.window.cohorts.start, periods + errors.window.periods.start
        z *= slab.put(self.scale[cells])
        squares, count = z * z, slab.put(self.count[cells])
        powers = [xp.sum(x, axis=1) for x in (z, squares, squares * z, squares * squares)]
        totals["powers"] += xp.sum(slab.wide(xp.stack(powers)), axis=1)
        self._over_time(slab)[0, :] += xp.sum(z, axis=0)
        # A treated unit has no part in its period's variance, so a control's is taken out too.
        z = z * xp.sqrt((count - 1) / xp.maximum(count - squares, slab.zeros() + 1e-6))
        ordered, edges = xp.sort(xp.reshape(z, (-1,)), stable=False), slab.shared(_EDGES)
        totals["beyond"][0, :] += slab.wide(xp.searchsorted(ordered, -edges))
        totals["beyond"][1, :] += slab.wide(ordered.shape[0] - xp.searchsorted(ordered, edges))

    def _over_time(self, slab: Slab) -> Array:
        return slab.once("errors over time", lambda: slab.zeros(1, slab.size))

    def close(self, slab: Slab, totals: Totals) -> None:
        totals["sums"] += slab.wide(slab.backend.sum_squares(self._over_time(slab), -1))


def measure_tails(
    fitted: Fitted, noise: NoiseRatio, variances: Host
) -> tuple[EmpiricalTail, EmpiricalTail] | None:
    """The tails below and above 0, or None if skewness and kurtosis are a Gaussian's."""
    cells = typical_cells(fitted.solution.design) & (variances > 0)
    if not cells.any():
        return None
    scale = np.where(cells, variances, np.inf)[:, :, None] ** -0.5
    tally = _Histogram(noise, scale, np.maximum(fitted.regressions.precision, 1.0)[:, :, None])
    source = fitted.stand_in(fitted.slabs)
    spacing = source.spacing  # a sample knows that much less
    totals = {
        name: x / spacing
        for name, x in sweep(source, fitted.controls(cells), all=tally)["all"].items()
    }
    (first, n, third, fourth) = totals["powers"]
    count = fitted.regressions.count[cells].sum() / spacing
    third -= 3 * first * (1 - 1 / spacing)  # a sample's own mean would pass for skew
    # Errors that persist count for less, by the design effect of a control's sum over time.
    effective = count / max(totals["sums"][0] / n, 1)
    skewness, kurtosis = abs(third / n) / np.sqrt(6), (fourth / n - 3) / np.sqrt(24)
    if max(skewness, kurtosis) * np.sqrt(effective) < _CLEAR:
        return None
    return EmpiricalTail(totals["beyond"][0], count), EmpiricalTail(totals["beyond"][1], count)
