"""Each cohort's forecast, made for its controls: how wrong it is where nothing happened."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._model.elimination import outer_rows
from .._model.rank import LEAST_SPARE
from .forecast import Forecast
from .regressions import Regressions
from .windows import Window, windows


@dataclass(eq=False)
class Errors:
    """A window's errors ``d_j = y_j - forecast``, b x W x n, and 0 where there is no cell.

    With holes each is multiplied by the root of the control's precision.
    """

    window: Window
    features: Array  # b x P x n
    instruments: Array  # b x P x n
    hc2: Array  # d / sqrt(1 - h): its square is unbiased for the variance of a new unit's noise
    hc3: Array  # d / (1 - h): the error of the forecast made without this control
    standardized: tuple[Array, Array] | None = None  # kept by the first tally that scales them

    def weighted(self, errors: Array) -> Array:
        """Times the whole precision, as a weighted regression's scores are."""
        root = self.window.root_precision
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

    def windows(self, slab: Slab, pairs: bool = True) -> Iterator[Window]:
        forecast = self.forecast
        return windows(
            slab, forecast.basis, forecast.model.n_pre, self.wanted, forecast.fits, pairs
        )

    def regressors(self, slab: Slab, window: Window) -> tuple[Array, Array]:
        """The features and the instruments, with those of the trends."""
        traits = [trend.traits for trend in self.forecast.trends]
        return (
            _append(slab, window.features, [each.terms(slab) for each in traits]),
            _append(slab, window.features, [each.instruments(slab) for each in traits]),
        )

    def residuals(self, slab: Slab, window: Window, features: Array) -> Array:
        """b x W x n: the errors d, in all of the window's cells."""
        errors = slab.shared(self._negated)[window.cells] @ features
        errors += self.forecast.target(window.outcomes)
        return errors

    def errors(self, slab: Slab, pairs: bool = True) -> Iterator[Errors]:
        """Window by window; with room for products of features if the caller needs ``pairs``."""
        for window in self.windows(slab, pairs or not self.pools_leverage):
            features, instruments = self.regressors(slab, window)
            hc2, hc3 = self._corrected(slab, window, features, instruments)
            yield Errors(window, features, instruments, hc2, hc3)

    def _corrected(
        self, slab: Slab, window: Window, features: Array, instruments: Array
    ) -> tuple[Array, Array]:
        """The HC2 and the HC3 errors."""
        xp, root = slab.xp, window.root_precision
        errors = self.residuals(slab, window, features)
        if root is None:
            errors = _untreated_only(slab, window, errors)
        else:
            errors *= root
        if self.pools_leverage:
            errors *= slab.shared(self._pooled_scale)[window.cells]
            return errors, errors
        pairs = outer_rows(xp, features, instruments)
        leverage = slab.shared(self._flat_bread)[window.cells] @ pairs
        if root is not None:
            leverage *= root * root
        spare = xp.maximum(1 - leverage, slab.zeros() + LEAST_SPARE)
        errors *= slab.shared(self.wanted)[window.cells][:, :, None]
        errors /= spare
        # Of a left-out error's variance, the share sum_j wu_j^2 is the other controls' noise.
        if not isinstance(smoothing := self.forecast.smoothing, float):
            spare = 1 - (1 - spare) * slab.shared(smoothing)[window.cells][:, :, None]
        return errors * xp.sqrt(spare), errors


def _untreated_only(slab: Slab, window: Window, errors: Array) -> Array:
    """The same errors, set to 0 where some of a band's units are treated already."""
    first, (start, stop) = int(slab.ends[-1]), (window.periods.start, window.periods.stop)
    if first < stop:
        periods = np.arange(first, slab.n_pre)[:, None]
        untreated = slab.once("untreated", lambda: slab.by_unit(periods < slab.ends))
        errors[:, max(first - start, 0) :, :] *= untreated[max(start - first, 0) : stop - first, :]
    return errors


def _append(slab: Slab, stack: Array, rows: list[Array]) -> Array:
    if not rows:
        return stack
    more = slab.xp.concat(rows)
    return slab.xp.concat(
        [stack, slab.xp.broadcast_to(more, (stack.shape[0], *more.shape))], axis=1
    )
