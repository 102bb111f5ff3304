"""The control term of homoskedastic averages, in a complete panel.

Control j's noise enters a cell as ``u_ij (e_jt - sum_s v_ts e_js)``. Each noise entry's
coefficients are added over an average's cells, and then squared. The work grows with the cube of
the number of cohorts.
"""

from typing import Any

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._model.blocks import Model
from .._model.moments import features
from .._sums.estimand import Estimand


def _feature_products(model: Model, slab: Slab) -> Array:
    """Products of the slab's features for all earlier adopters, (k' p) x (k' p)."""
    stack = features(slab, slab.shared(model.basis)[slab.cohort + 1 :, ...])
    flat = slab.xp.reshape(stack, (-1, slab.size))
    return flat @ flat.T


def _on_noise(model: Model, wu: Host, slab: Slab) -> Array:
    """(k' rows) x periods: what k x rows x T weights on the errors put on a control's noise."""
    first, n_pre = slab.cohort + 1, slab.n_pre
    later = slab.shared(wu)[first:, :, :n_pre]
    earlier = later @ slab.shared(model.wv)[first:, :n_pre, :]
    both = later - earlier @ slab.shared(model.basis)[first:, :-1, :n_pre]
    return slab.xp.reshape(both, (-1, n_pre))


def coefficient_products(slabs: Slabs, model: Model, estimand: Estimand, wu: Host) -> Host:
    """G x G sums of products of the averages' coefficients, for L x k x T x p weights ``wu``."""
    k, n_periods = estimand.group.shape
    member = estimand.membership(slice(None), slice(None))
    table = np.einsum("lktp,ktg->kplgt", wu, member).reshape(k, -1, n_periods)
    size = estimand.size

    def visit(slab: Slab, totals: Totals) -> None:
        xp, shape = slab.xp, (-1, size, slab.n_pre)
        on_noise = xp.reshape(_on_noise(model, table, slab), (-1, size * slab.n_pre))
        moved = xp.reshape(_feature_products(model, slab) @ on_noise, shape)
        totals["sums"] += xp.sum(slab.wide(moved @ xp.reshape(on_noise, shape).mT), axis=0)

    return slabs.accumulate("Averaging", visit, {"sums": (size, size)}, range(k - 1))["sums"]


def _over_time(slabs: Slabs, model: Model, estimand: Estimand, wu: Host) -> Host:
    """Each group is made of whole cohorts, so the products of pairs of cohorts are enough."""
    k, table = model.k, wu.mT

    def visit(slab: Slab, totals: Totals) -> None:
        xp, first, on_noise = slab.xp, slab.cohort + 1, _on_noise(model, table, slab)
        terms = (on_noise @ on_noise.T) * _feature_products(model, slab)
        terms = xp.reshape(terms, (k - first, table.shape[1]) * 2)
        totals["pairs"][first:, first:] += slab.wide(xp.sum(terms, axis=(1, 3)))

    pairs = slabs.accumulate("Averaging", visit, {"pairs": (k, k)}, range(k - 1))["pairs"]
    member = estimand.group.max(axis=1) == np.arange(estimand.n_groups)[:, None]
    return np.vecdot(member @ pairs, member)


def _by_column(estimand: Estimand) -> tuple[Host, Host]:
    """k x W periods and groups, in which the cells of each group share a column."""
    cohorts, periods = np.nonzero(estimand.wanted)
    groups = estimand.group[cohorts, periods]
    columns = periods - periods.min() if len(estimand.labels) > 1 else groups
    period, group = np.full((2, len(estimand.group), columns.max() + 1), -1)
    period[cohorts, columns], group[cohorts, columns] = periods, groups
    return period, group


def _pair_forms(xp: Any, vectors: Array, products: Array) -> Array:
    """k x W x k: ``vectors[i, w] . products[i, j] . vectors[j, w]``."""
    k, width, size = vectors.shape
    half = xp.reshape(vectors @ xp.reshape(products, (k, size, k * size)), (k, width, k, size))
    return xp.sum(half * xp.permute_dims(vectors, (1, 0, 2)), axis=3)


def coefficient_squares(slabs: Slabs, model: Model, estimand: Estimand, wu: Host) -> Host:
    """The diagonal of `coefficient_products` for one subgroup, at less cost."""
    if estimand.over_time:
        return _over_time(slabs, model, estimand, wu)
    (period, group), cohort = _by_column(estimand), np.arange(model.k)[:, None]
    wu, wv = (x[cohort, period] * (group >= 0)[:, :, None] for x in (wu, model.wv))
    basis = model.basis[:, :-1]
    flat = basis.reshape(-1, basis.shape[2])
    # overlap[i, w, j]: the inner product of two cells' forecast errors, as weights on periods.
    reach = np.einsum("iwa,iajw->iwj", wv, basis[:, :, period])
    overlap = (
        (period[:, :, None] == period.T) + _pair_forms(np, wv, flat @ flat.T) - reach - reach.T
    )
    overlap *= group[:, :, None] == group.T

    def visit(slab: Slab, totals: Totals) -> None:
        first = slab.cohort + 1
        live = slab.shared(wu)[first:, ...] * slab.put(period[first:, :, None] < slab.n_pre)
        forms = _pair_forms(slab.xp, live, _feature_products(model, slab))
        forms *= slab.shared(overlap)[first:, :, first:]
        totals["variance"][first:, :] += slab.wide(slab.xp.sum(forms, axis=2))

    parts = slabs.accumulate("Averaging", visit, {"variance": period.shape}, range(model.k - 1))
    return np.bincount(group[group >= 0], parts["variance"][group >= 0], estimand.n_groups)
