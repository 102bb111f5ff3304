"""What each dense output holds in some rising columns of a slab."""

from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Periods, Slab, as_slice
from .._forecast.forecast import Forecast
from .._model.elimination import outer_rows
from .._model.joint import Joint
from .own import Own


@dataclass(frozen=True, eq=False)
class CellVariance:
    """The control term, the own term and that of any covariates' slopes, for single cells."""

    forecast: Forecast
    forms: Host  # k x T x P x P: the control term is this quadratic form of a unit's features
    own: Own
    slopes: Joint | None
    dof: Host  # k x T; below 1 the controls cannot measure the error, and it is infinite

    def control(self, slab: Slab, periods: Periods) -> Array:
        return feature_forms(self.forecast, slab, self.forms[slab.cohort, periods])

    def std_error(self, slab: Slab, periods: Periods) -> Array:
        variance = self.control(slab, periods)
        variance += self.own(slab, periods).cells()
        if self.slopes is not None:
            term = slope_variance(slab, self.slopes, self.slopes.exposure(slab))
            variance += slab.take(term, periods, slab.n_pre)
        unknown = self.dof[slab.cohort, periods] < 1
        if unknown.any():
            variance += slab.put(np.where(unknown, np.inf, 0.0))
        # Residuals that are all 0 can leave a rounding error of either sign.
        return slab.xp.sqrt(slab.xp.abs(variance))


def feature_forms(forecast: Forecast, slab: Slab, forms: Host) -> Array:
    """n x m: ``f_i' A f_i`` for each of m x P x P matrices A."""
    pairs = outer_rows(slab.xp, forecast.features(slab))
    return pairs.T @ slab.put(forms.reshape(len(forms), pairs.shape[0]).T)


def slope_variance(slab: Slab, joint: Joint, exposure: Array) -> Array:
    """The delta method, ``x' Cov(slopes) x``, along the first axis of ``exposure``."""
    flat = slab.xp.reshape(exposure, (exposure.shape[0], -1))
    variance = slab.xp.sum((slab.put(joint.covariance) @ flat) * flat, axis=0)
    return slab.xp.reshape(variance, exposure.shape[1:])


def from_period(first: int, columns: Host) -> Periods:
    """Those of the rising columns that are ``first`` or later."""
    periods = columns[columns.searchsorted(first) :]
    return as_slice(periods) if periods.size else slice(first, first)


def _predicted(forecast: Forecast, columns: Host, slab: Slab, first: int) -> Array:
    """With the covariates' part and the level put back."""
    periods = from_period(first, columns)
    values, offset = forecast.predict(slab, periods), slab.offset(first, slab.n_periods)
    if not isinstance(offset, float):
        values += slab.take(offset, periods, first)
    if slab.reading.level is not None:
        values += slab.put(slab.reading.level[periods])
    return values


def counterfactual(forecast: Forecast, columns: Host, slab: Slab) -> Array:
    return _predicted(forecast, columns, slab, slab.n_pre)


def fitted(forecast: Forecast, columns: Host, slab: Slab) -> Array:
    return _predicted(forecast, columns, slab, 0)


def effect(forecast: Forecast, columns: Host, slab: Slab) -> Array:
    periods = from_period(slab.n_pre, columns)
    return slab.take(slab.post(), periods, slab.n_pre) - forecast.predict(slab, periods)


def std_error(cells: CellVariance, columns: Host, slab: Slab) -> Array:
    return cells.std_error(slab, from_period(slab.n_pre, columns))


def bound(cells: CellVariance, multiple: Host, of_effect: bool, columns: Host, slab: Slab) -> Array:
    periods = from_period(slab.n_pre, columns)
    centre = (effect if of_effect else counterfactual)(cells.forecast, columns, slab)
    return centre + cells.std_error(slab, periods) * slab.put(multiple[slab.cohort, periods])


def statistic(cells: CellVariance, columns: Host, slab: Slab) -> Array:
    """The effect over its standard error, in the widest float; 0 where the effect is."""
    estimate = slab.wide(effect(cells.forecast, columns, slab))
    return slab.xp.where(
        estimate == 0, estimate, estimate / slab.wide(std_error(cells, columns, slab))
    )
