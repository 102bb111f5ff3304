"""What each dense output holds in some rising columns of a slab."""

import numpy as np

from .._data.backend import Array, Host, to_host
from .._data.slab import Slab, as_slice
from .._model.blocks import Model
from .terms import CellVariance, Periods
from .variances import two_sided_p


def _treated(slab: Slab, columns: Host) -> Periods:
    periods = columns[columns.searchsorted(slab.n_pre) :]
    return as_slice(periods) if periods.size else slice(slab.n_pre, slab.n_pre)


def _restored(slab: Slab, values: Array, periods: Periods, start: int, stop: int) -> Array:
    """``values`` with the covariates' part and the level put back."""
    offset = slab.offset(start, stop)
    if not isinstance(offset, float):
        values += slab.take(offset, periods, start)
    if slab.reading.level is not None:
        values += slab.put(slab.reading.level[periods])
    return values


def counterfactual(model: Model, columns: Host, slab: Slab) -> Array:
    periods = _treated(slab, columns)
    return _restored(slab, model.forecast(slab, periods), periods, slab.n_pre, slab.n_periods)


def effect(model: Model, columns: Host, slab: Slab) -> Array:
    periods = _treated(slab, columns)
    return slab.take(slab.post(), periods, slab.n_pre) - model.forecast(slab, periods)


def fitted(model: Model, columns: Host, slab: Slab) -> Array:
    before = columns[columns < slab.n_pre]
    basis, origin = model.basis[slab.cohort], model.origin[slab.cohort]
    coefficients = basis[:, before].copy()
    coefficients[-1] = origin[before] - (basis @ origin) @ basis[:, before]
    values = _restored(slab, model.features(slab).T @ slab.put(coefficients), before, 0, slab.n_pre)
    if model.trend is not None:
        values += model.trend.forecast(slab, before)
    return slab.xp.concat([values, counterfactual(model, columns, slab)], axis=1)


def std_error(cells: CellVariance, columns: Host, slab: Slab) -> Array:
    return cells.std_error(slab, _treated(slab, columns))


def bound(cells: CellVariance, multiple: Host, of_effect: bool, columns: Host, slab: Slab) -> Array:
    periods = _treated(slab, columns)
    centre = (effect if of_effect else counterfactual)(cells.control.model, columns, slab)
    return centre + cells.std_error(slab, periods) * slab.put(multiple[slab.cohort, periods])


def p_value(cells: CellVariance, columns: Host, slab: Slab) -> Array:
    """On the host, as the array API has no distribution functions."""
    estimate, error = effect(cells.control.model, columns, slab), std_error(cells, columns, slab)
    dof = cells.dof[slab.cohort, _treated(slab, columns)]
    return two_sided_p(to_host(estimate).astype(np.float64), to_host(error), dof)
