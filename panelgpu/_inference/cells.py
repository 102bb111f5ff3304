"""What each dense output holds in some rising columns of a slab."""

from .._data.backend import Array, Host
from .._data.slab import Periods, Slab, as_slice
from .._forecast.forecast import Forecast
from .distribution import Reference
from .standard_errors import CellVariance


def _from(first: int, columns: Host) -> Periods:
    periods = columns[columns.searchsorted(first) :]
    return as_slice(periods) if periods.size else slice(first, first)


def _predicted(forecast: Forecast, columns: Host, slab: Slab, first: int) -> Array:
    """With the covariates' part and the level put back."""
    periods = _from(first, columns)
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
    periods = _from(slab.n_pre, columns)
    return slab.take(slab.post(), periods, slab.n_pre) - forecast.predict(slab, periods)


def std_error(cells: CellVariance, columns: Host, slab: Slab) -> Array:
    return cells.std_error(slab, _from(slab.n_pre, columns))


def bound(cells: CellVariance, multiple: Host, of_effect: bool, columns: Host, slab: Slab) -> Array:
    periods = _from(slab.n_pre, columns)
    centre = (effect if of_effect else counterfactual)(cells.forecast, columns, slab)
    return centre + cells.std_error(slab, periods) * slab.put(multiple[slab.cohort, periods])


def statistic(cells: CellVariance, columns: Host, slab: Slab) -> Array:
    """The effect over its standard error, in the widest float; 0 where the effect is."""
    estimate = slab.wide(effect(cells.forecast, columns, slab))
    return slab.xp.where(
        estimate == 0, estimate, estimate / slab.wide(std_error(cells, columns, slab))
    )


def p_value(cells: CellVariance, reference: Reference, columns: Host, slab: Slab) -> Array:
    dof = reference.dof[slab.cohort, _from(slab.n_pre, columns)]
    return reference.p_value(slab.backend, statistic(cells, columns, slab), dof)
