"""What inference needs to know of each cell's regression on its controls."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.backend import Host
from .forecast import Forecast, Trend


@dataclass(frozen=True, eq=False)
class Regressions:
    """Tables of cohorts by periods."""

    bread: Host  # k x T x P x P: control j's weight in unit i's forecast is f_i' bread z_j
    leverage: Host  # the sum of the controls' leverages
    count: Host  # controls; 0 if they cannot show every regressor
    precision: Host  # the sum of their weights, which holes lower

    @property
    def dof(self) -> Host:
        """Controls beyond the regressors."""
        return np.maximum(self.count - self.leverage, 0)

    def with_trend(self, trend: Trend) -> "Regressions":
        leverage = self.leverage + trend.slopes.shape[2]
        return replace(self, bread=trend.add_to_bread(self.bread), leverage=leverage)


def regressions_of(forecast: Forecast) -> Regressions:
    """Without the trends."""
    model, donors = forecast.model, forecast.donors
    if donors is None:
        count = np.broadcast_to(model.controls, model.treated.shape)
        return Regressions(forecast.inverses[:, model.corner_of], forecast.leverage, count, count)
    precision = np.maximum(donors.precision, 1)  # it divides, and is 0 outside the treated cells
    return Regressions(forecast.inverses, forecast.leverage, donors.count, precision)
