"""Each cell's regression on the controls that are observed in its period."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._data.backend import Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._model.elimination import outer_rows
from .._model.holes import RowFits
from .forecast import Forecast, Trend
from .windows import windows


@dataclass(frozen=True, eq=False)
class Regressions:
    """Tables of cohorts by periods."""

    bread: Host  # k x T x P x P: control j's weight in unit i's forecast is f_i' bread z_j
    leverage: Host  # the sum of the controls' leverages
    count: Host  # controls
    precision: Host  # the sum of their weights, which holes lower
    regular: Host | bool = True  # whether they show every regressor
    score_variance: Host | None = None  # k x q x q: the mean over controls with holes

    @property
    def dof(self) -> Host:
        """Controls beyond the regressors."""
        return np.where(self.regular, self.count - self.leverage, 0)

    def with_trend(self, trend: Trend) -> "Regressions":
        leverage = self.leverage + trend.slopes.shape[2]
        return replace(self, bread=trend.add_to_bread(self.bread), leverage=leverage)


def _add_products(forecast: Forecast, fits: RowFits | None, slab: Slab, totals: Totals) -> None:
    xp = slab.xp
    for window in windows(slab, forecast, forecast.model.treated, fits):
        precision = window.root_precision * window.root_precision  # type: ignore[operator]
        totals["products"][window.cells] += slab.wide(
            precision @ outer_rows(xp, window.features).mT
        )
        totals["count"][window.cells] += slab.wide(xp.count_nonzero(precision, axis=2))
        if fits is not None:
            weight = fits.precision(slab, window.cohorts)
            variance = fits.score_variance(slab, window.cohorts) * weight[:, None, None, :]
            totals["variance"][window.cohorts, ...] += slab.wide(xp.sum(variance, axis=3))
            totals["weight"][window.cohorts] += slab.wide(xp.sum(weight, axis=1))


def measure_regressions(slabs: Slabs, forecast: Forecast, fits: RowFits | None) -> Regressions:
    """Without the trends. Holes take a pass, in which ``fits``, if given, weights the controls."""
    model, (k, size, n_periods) = forecast.model, forecast.basis.shape
    if not model.has_holes:
        count = np.broadcast_to(model.controls, (k, n_periods))
        return Regressions(forecast.inverses[:, model.corner_of], forecast.leverage, count, count)
    scores = model.basis.shape[1] - 1
    shapes = {
        "products": (k, n_periods, size * size),
        "count": (k, n_periods),
        "variance": (k, scores, scores),
        "weight": (k,),
    }
    visit = partial(_add_products, forecast, fits)
    totals = slabs.accumulate("Counting controls", visit, shapes, range(k - 1))
    products = totals["products"].reshape(k, n_periods, size, size)
    bread, regular = forecast.bread_with_holes(products)
    variance = totals["variance"] / np.maximum(totals["weight"], 1e-300)[:, None, None]
    return Regressions(
        bread, forecast.leverage, totals["count"], products[:, :, -1, -1], regular, variance
    )
