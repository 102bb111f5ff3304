"""How a treated unit's holes change its placebo variance."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Periods, Slab
from .._forecast.fitted import Fitted
from .._model.holes import RowFits
from .._sums.controls import Serial
from .noise import NoiseRatio
from .own import OwnCovariance, forms_by_period, score_variance


@dataclass(frozen=True, eq=False)
class _Holes:
    """A cell's variance is multiplied by ``1 + wv' (S_i - S) wv``; see `HoleEffect`.

    S_i is the variance of the unit's scores given its holes, and S the mean of the controls'. If
    S_i is the larger, the excess persists over time as wv does. Otherwise the errors just shrink.
    """

    noise: NoiseRatio
    fits: RowFits
    wv: Host  # k x T x q
    typical: Host  # k x q x q: S

    def _excess(self, slab: Slab) -> tuple[Array, Array]:
        """``S_i - S``, and 1 where its trace is positive."""

        def make() -> tuple[Array, Array]:
            identity, own = np.eye(self.typical.shape[1]), score_variance(self.fits, slab)
            excess = own - slab.put(self.typical[slab.cohort, :, :, None])
            trace = slab.put(identity.ravel()) @ slab.xp.reshape(excess, (-1, slab.size))
            return excess, slab.real(trace > 0)

        return slab.once("excess of the scores", make)

    def scale(self, slab: Slab, periods: Periods) -> Array:
        excess, is_larger = self._excess(slab)
        lower = forms_by_period(slab, excess * (1 - is_larger), self.wv[slab.cohort, periods])
        return self.noise.of_treated(slab)[:, None] * slab.xp.abs(1 + lower)

    def scores(self, slab: Slab) -> Array:
        excess, is_larger = self._excess(slab)
        return excess * (is_larger * self.noise.of_treated(slab))


def _noise_alone(noise: NoiseRatio, slab: Slab, _: Periods) -> Array:
    return noise.of_treated(slab)[:, None]


def placebo_covariance(
    fitted: Fitted, noise: NoiseRatio, variances: Host, serial: Serial | None
) -> OwnCovariance:
    """``s_i sqrt(m_t m_u) R_tu`` for the k x T ``variances`` m, adjusted for any holes."""
    fits, effect = fitted.fits, fitted.hole_effect
    if fits is None or effect is None:
        return OwnCovariance(variances, serial, partial(_noise_alone, noise))
    wv, holes = effect.wv, _Holes(noise, fits, effect.wv, effect.typical)
    return OwnCovariance(
        variances, serial, holes.scale, wv * np.sqrt(variances)[:, :, None], holes.scores
    )
