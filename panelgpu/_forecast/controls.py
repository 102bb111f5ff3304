"""The errors that each cohort's forecast makes on its controls, whose outcomes are untreated."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._model.elimination import outer_rows
from .._model.rank import LEAST_SPARE
from .forecast import Forecast, with_terms
from .regressions import Regressions
from .tiles import Tile, tiles


@dataclass(eq=False)
class Errors:
    """A tile's errors ``d_j = y_j - forecast``, b x W x n, and 0 where there is no cell.

    With holes each is multiplied by the root of the control's precision. HC2 and HC3 are those of
    MacKinnon and White (1985).
    """

    tile: Tile
    features: Array  # b x P x n
    instruments: Array  # b x P x n
    hc2: Array  # d / sqrt(1 - h): its square is unbiased for the variance of a new unit's noise
    hc3: Array  # d / (1 - h): the error of the forecast made without this control

    def weighted(self, errors: Array) -> Array:
        """Times the whole precision, as a weighted regression's scores are."""
        root = self.tile.root_precision
        return errors if root is None else errors * root


@dataclass(frozen=True, eq=False)
class Controls:
    """What a pass needs to find the controls' errors in the ``wanted`` k x T cells."""

    forecast: Forecast
    regressions: Regressions
    wanted: Host
    pools_leverage: bool  # whether every control may take the mean leverage

    @cached_property
    def _negated(self) -> Host:
        return -self.forecast.coefficients

    @cached_property
    def _pooled_scale(self) -> Host:
        """k x T x 1: one over ``sqrt(1 - h)`` at the mean leverage."""
        mean = self.regressions.leverage / np.maximum(self.regressions.count, 1)
        return (self.wanted / np.sqrt(np.maximum(1 - mean, LEAST_SPARE)))[:, :, None]

    @cached_property
    def _flat_bread(self) -> Host:
        return self.regressions.bread.reshape(*self.wanted.shape, -1)

    def tiles(self, slab: Slab, pairs: bool = True) -> Iterator[Tile]:
        forecast = self.forecast
        return tiles(slab, forecast.basis, forecast.model.n_pre, self.wanted, forecast.fits, pairs)

    def regressors(self, slab: Slab, tile: Tile) -> tuple[Array, Array]:
        """The features and the instruments, with those of the trends."""
        traits = [trend.traits for trend in self.forecast.trends]
        return (
            with_terms(slab, tile.features, [each.terms(slab) for each in traits]),
            with_terms(slab, tile.features, [each.instruments(slab) for each in traits]),
        )

    def residuals(self, slab: Slab, tile: Tile, features: Array) -> Array:
        """b x W x n: the errors d, in all of the tile's cells."""
        errors = slab.shared(self._negated)[tile.cells] @ features
        errors += self.forecast.target(tile.outcomes)
        return errors

    def errors(self, slab: Slab, pairs: bool = True) -> Iterator[Errors]:
        """Tile by tile; with room for products of features if the caller needs ``pairs``."""
        for tile in self.tiles(slab, pairs or not self.pools_leverage):
            features, instruments = self.regressors(slab, tile)
            hc2, hc3 = self._corrected(slab, tile, features, instruments)
            yield Errors(tile, features, instruments, hc2, hc3)

    def _corrected(
        self, slab: Slab, tile: Tile, features: Array, instruments: Array
    ) -> tuple[Array, Array]:
        """The HC2 and the HC3 errors."""
        xp, root = slab.xp, tile.root_precision
        errors = self.residuals(slab, tile, features)
        if root is None:
            errors = _untreated_only(slab, tile, errors)
        else:
            errors *= root
        if self.pools_leverage:
            errors *= slab.shared(self._pooled_scale)[tile.cells]
            return errors, errors
        pairs = outer_rows(xp, features, instruments)
        leverage = slab.shared(self._flat_bread)[tile.cells] @ pairs
        if root is not None:
            leverage *= root * root
        gap = xp.maximum(1 - leverage, slab.zeros() + LEAST_SPARE)
        errors *= slab.shared(self.wanted)[tile.cells][:, :, None]
        errors /= gap
        # Of a left-out error's variance, the share sum_j wu_j^2 is the other controls' noise.
        if not isinstance(smoothing := self.forecast.smoothing, float):
            gap = 1 - (1 - gap) * slab.shared(smoothing)[tile.cells][:, :, None]
            gap = xp.maximum(gap, slab.zeros() + LEAST_SPARE)  # a trend can take the share past 1
        return errors * xp.sqrt(gap), errors


def _untreated_only(slab: Slab, tile: Tile, errors: Array) -> Array:
    """The same errors, set to 0 where some of a band's units are treated already."""
    first, (start, stop) = int(slab.ends[-1]), (tile.periods.start, tile.periods.stop)
    if first < stop:
        periods = np.arange(first, slab.n_pre)[:, None]
        untreated = slab.once("untreated", lambda: slab.by_unit(periods < slab.ends))
        errors[:, max(first - start, 0) :, :] *= untreated[max(start - first, 0) : stop - first, :]
    return errors
