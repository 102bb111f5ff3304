"""How a control's forecast errors covary over time."""

from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Periods, Slab
from .._data.slabs import Shapes, Totals
from .._forecast.controls import Errors
from .noise import NoiseRatio
from .sums import Sums
from .tallies import Tally
from .terms import correlation

_MOST_BINS = 128  # of periods, in a cohort's table of serial covariance


@dataclass(frozen=True, eq=False)
class Serial:
    """The covariance C over time, kept in bins of neighbouring periods.

    What varies within a bin is too rough to be serially correlated.
    """

    bins: Host  # k x T x B: 1 where a period is in a bin
    covariance: Host  # k x B x B: of the errors' sums over bins
    variances: Host  # k x T: the diagonal of C

    def forms(self, slab: Slab, weights: Array) -> Array:
        """n: ``w' C w`` for each unit's weights."""
        xp, bins = slab.xp, self.bins[slab.cohort, slab.treated]
        means = weights @ slab.put(bins / np.maximum(bins.sum(axis=0), 1))
        smooth = xp.sum((means @ slab.put(self.covariance[slab.cohort])) * means, axis=1)
        rough = weights - means @ slab.put(bins.T)
        return xp.abs(smooth) + (rough * rough) @ slab.put(
            self.variances[slab.cohort, slab.treated]
        )

    def correlation(self, cohort: int, periods: Periods) -> Host:
        """Between some periods of a cohort, which include all that are in a bin."""
        bins = self.bins[cohort, periods]
        means = bins / np.maximum(widths := bins.sum(axis=0), 1)
        smooth = means @ self.covariance[cohort] @ means.T
        rough = self.variances[cohort, periods] @ means - np.diag(smooth) @ means
        rough = np.maximum(rough, 0) * widths / np.maximum(widths - 1, 1)
        return correlation(smooth + np.diag(bins @ rough) - (bins * rough) @ means.T)


@dataclass(frozen=True, eq=False)
class VarianceTally(Tally):
    """Each cell's squared standardized errors, and their weights."""

    noise: NoiseRatio

    @property
    def shapes(self) -> Shapes:
        cells = self.noise.forecast.leverage.shape
        return {"squares": cells, "weights": (*cells, 2)}  # the weights, and their squares

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        window, weights = errors.window, self.noise.summed_weights(slab, errors)
        squares = slab.backend.sum_squares(self.noise.standardize(slab, errors), -1)
        totals["squares"][window.cells] += slab.wide(squares)
        if window.root_precision is None:
            weights = weights @ slab.put(window.untreated.T)
        totals["weights"][window.cells] += slab.wide(weights.mT)

    @staticmethod
    def read(totals: dict[str, Host], scale: float) -> Host:
        return scale * totals["squares"] / np.maximum(totals["weights"][:, :, 0], 1e-300)

    @staticmethod
    def efficiency(totals: dict[str, Host], precision: Host) -> Host:
        """Kish's effective number of controls under these weights, over the actual one."""
        weights, squares = np.moveaxis(totals["weights"], 2, 0)
        return weights**2 / np.maximum(squares * precision, 1e-300)


@dataclass(frozen=True, eq=False)
class SerialTally(Tally):
    """Products of the standardized errors, summed over bins, and the pairs of cells behind each."""

    noise: NoiseRatio
    bins: Host  # k x B x T
    stops: Host  # k: a control counts only if it is untreated up to here

    @property
    def shapes(self) -> Shapes:
        k, count, _ = self.bins.shape
        return dict.fromkeys(("products", "pairs"), (k, count, count))

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        window, root = errors.window, errors.window.root_precision
        if not (counted := self.stops[window.cohorts, None] <= slab.ends).any():
            return
        bins = slab.shared(self.bins)[window.cohorts, :, window.periods]
        sums = bins @ self.noise.standardize(slab, errors)
        if not counted.all():
            sums *= slab.by_unit(counted)[:, None, :]
        totals["products"][window.cohorts, ...] += slab.wide(sums @ sums.mT)
        if root is None:
            cells = bins @ slab.put(window.untreated)
            weights = self.noise.summed_weights(slab, errors)[:, :1, :]
        else:
            cells, weights = bins @ root, self.noise.reliability(slab, errors) ** 2
        weights = weights * slab.put(counted[:, None, :])
        totals["pairs"][window.cohorts, ...] += slab.wide((cells * weights) @ cells.mT)

    def read(self, totals: dict[str, Host], variances: Host, scale: float) -> Serial:
        widths = self.bins.sum(axis=2)
        mean = scale * totals["products"] / np.maximum(totals["pairs"], 1e-300)
        # Pairs of bins may rest on different controls, which can leave negative eigenvalues.
        values, vectors = np.linalg.eigh(mean * widths[:, :, None] * widths[:, None, :])
        covariance = (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.mT
        return Serial(self.bins.mT, covariance, variances)


def serial_tally(sums: Sums, noise: NoiseRatio, has_holes: bool) -> SerialTally:
    """One bin serves sums with even weights. Otherwise each period has one, as far as they go."""
    estimand, periods = sums.estimand, np.arange(sums.cells.shape[2])
    stops = np.max(np.where(sums.cells.any(axis=0), periods + 1, 0), axis=1)
    inside = estimand.wanted & (periods < stops[:, None])
    place = np.cumsum(inside, axis=1) - 1
    width = int(place.max()) + 1
    count = 1 if estimand.over_time and not (sums.uneven or has_holes) else min(width, _MOST_BINS)
    bins = (place * count // width)[:, None] == np.arange(count)[:, None]
    # A sum needs the controls that span it. Between single periods each pair has its own.
    return SerialTally(noise, 1.0 * (bins & inside[:, None]), stops * estimand.over_time)
