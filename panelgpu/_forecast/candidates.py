"""The forecasts that the blend averages. Each is a slope on a unit's centred features."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Host
from .dictionary import Dictionary, centred_products, decay, rounding_of, window
from .forecast import Forecast

LEVELS = (0.0, 0.7, 1.0)  # rates of the windows that a forecast may start from
DECAYS = (0.7, 1.0)  # of the weight that the ridge gives a period, for each period of age
PENALTIES = np.append(np.geomspace(1e-4, 10, 7), np.inf)  # times trace(F'F)
# Among the paper's regression and the ridges: the mean level, with an infinite penalty.
PLAIN_DID = len(LEVELS) * len(DECAYS) * len(PENALTIES)
_LEAST_SQUARES = np.array([1e-9])
_LEVEL_SHARE = 0.3  # of F's variance, for a level that may shrink


@dataclass(frozen=True, eq=False)
class Cells:
    """The treated cells of some cohorts, and the centred sums of their blocks' controls."""

    dictionary: Dictionary
    cohort: Host  # of each block
    column: Host  # its place among the blocks of the `Products`
    block: Host  # of each cell
    period: Host

    @cached_property
    def count(self) -> Host:
        """Controls in each block; with holes, the sum of their weights."""
        return self._products[:, -1, -1]

    @cached_property
    def _products(self) -> Host:
        return self.dictionary.products.features[self.cohort, self.column]

    @cached_property
    def gram(self) -> Host:
        """blocks x q x q: centred products of the features."""
        return centred_products(self._products, slice(-1))

    @cached_property
    def spikes(self) -> Host:
        """blocks x q x q: what the treated's spikes would add to the controls' `gram`."""
        return self.dictionary.spikes[self.cohort] * self.count[:, None, None]

    @cached_property
    def rounding(self) -> Host:
        """A centred sum of squares in each block that cannot be told from 0."""
        floor = self.dictionary.solution.blocks.corners.floor
        return rounding_of(self._products, floor[self.cohort])

    @cached_property
    def means(self) -> Host:
        return self._products[:, -1, :-1] / self.count[:, None]

    @cached_property
    def outcome_means(self) -> Host:
        sums = self.dictionary.products.outcomes[self.cohort[self.block], self.period, -1]
        return sums / self.count[self.block]

    @cached_property
    def cross(self) -> Host:
        """cells x q: centred products of the features with the outcome."""
        sums = self.dictionary.products.outcomes[self.cohort[self.block], self.period]
        return sums[:, :-1] - sums[:, -1:] * self.means[self.block]

    def times(self, matrices: Host, vectors: Host) -> Host:
        """Each cell's vector times its block's matrix."""
        return (vectors[..., None, :] @ matrices[self.block])[..., 0, :]


def cells_of(dictionary: Dictionary, cohorts: Host) -> Cells:
    design = dictionary.solution.design
    cohort, period = np.nonzero(design.treated & np.isin(np.arange(design.k), cohorts)[:, None])
    block_of, width = dictionary.products.block_of, dictionary.products.features.shape[1]
    pairs, block = np.unique(cohort * width + block_of[period], return_inverse=True)
    return Cells(dictionary, *np.divmod(pairs, width), block, period)


@dataclass(frozen=True, eq=False)
class Slopes:
    """m candidates. Control j's weight is ``1 / n + a_i' inverse a_j``, for centred features a."""

    slopes: Host  # m x cells x q
    inverse: Host  # m x blocks x q x q


@dataclass(frozen=True, eq=False)
class Ridge:
    """The ridge regression of ``y - l`` on ``F = root' a``, where ``l = level . a``."""

    level: Host  # k x q
    root: Host  # k x q x q
    penalties: Host
    shrinks_level: bool = False  # whether l joins F as a column

    def solve(self, cells: Cells, mix: Host | None = None) -> Slopes:
        """At each penalty; or, given a weight for each, their weighted sum.

        One eigendecomposition of F'F serves all penalties.
        """
        level, root = self.level[cells.cohort], self.root[cells.cohort]
        if self.shrinks_level:
            variance = np.vecdot(np.vecdot(cells.gram, level[:, None]), level)
            variance[variance <= cells.rounding] = np.inf
            total = np.sum((cells.gram @ root) * root, axis=(1, 2))
            # With one pre-period F is 0, and the level's scale does not matter.
            scale = np.sqrt(np.where(total > cells.rounding, _LEVEL_SHARE * total / variance, 1.0))
            root = np.concatenate([root, (level * scale[:, None])[:, :, None]], axis=2)
        gram = cells.gram + cells.spikes
        values, vectors = np.linalg.eigh(root.mT @ gram @ root)
        values, axes = np.maximum(values, 0), root @ vectors
        trace = np.sum((cells.gram @ root) * root, axis=(1, 2))[:, None]
        trace[trace <= cells.rounding[:, None]] = np.inf
        filters = 1 / (values + self.penalties[:, None, None] * trace)
        # As with the automatic rank, half of the controls, and at least one, measure the error.
        most = np.clip(cells.count - 2 - 1e-9, 0, (cells.count - 1) / 2)[:, None]
        filters *= np.minimum(1, most / (np.sum(filters * values, axis=2, keepdims=True) + 1e-300))
        share = 1.0
        if mix is not None:
            filters, share = np.tensordot(mix, filters, 1)[None], mix.sum()
        rotated = cells.times(axes, cells.cross - np.vecdot(gram, level[:, None])[cells.block])
        slopes = share * level[cells.block] + cells.times(
            axes.mT, filters[:, cells.block] * rotated
        )
        return Slopes(slopes, (axes * filters[:, :, None, :]) @ axes.mT)


def level_of(dictionary: Dictionary, rate: float) -> Host:
    """k x q: a window, as coefficients on the features."""
    return np.vecdot(dictionary.basis[:, :-1], window(dictionary.solution.design, rate)[:, None])


def ridges(dictionary: Dictionary, fixed_effects: bool) -> list[Ridge]:
    """For each level l and decay d, ``F = (B B' x - l) sqrt(d^age)``.

    Without fixed effects, least squares on the model's scores and the level is one more.
    """
    design, basis, found = dictionary.solution.design, dictionary.basis[:, :-1], []
    for rate in LEVELS:
        level = level_of(dictionary, rate)
        for fading in DECAYS:
            columns = (basis - level[:, :, None]) * np.sqrt(decay(design, fading))[:, None]
            # Only F F' matters, so q columns serve for all the periods.
            values, vectors = np.linalg.eigh(columns @ columns.mT)
            root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
            found.append(Ridge(level, root, PENALTIES, not fixed_effects))
    if not fixed_effects:
        leading = np.arange(basis.shape[1]) < dictionary.solution.model.basis.shape[1] - 1
        root = np.broadcast_to(np.diag(1.0 * leading), found[0].root.shape)
        found.append(Ridge(level_of(dictionary, 1.0), root, _LEAST_SQUARES))
    return found


def papers_regression(cells: Cells, factor: Forecast) -> Slopes:
    """The factor method's forecast, as a candidate."""
    added = (0, cells.gram.shape[1] - factor.basis.shape[1] + 1)
    slopes = factor.slopes[cells.cohort[cells.block], cells.period, :-1]
    inverse = factor.inverses[cells.cohort, cells.column, :-1, :-1]
    return Slopes(
        np.pad(slopes, [(0, 0), added])[None], np.pad(inverse, [(0, 0), added, added])[None]
    )
