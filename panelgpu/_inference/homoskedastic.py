"""The paper's standard errors."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Totals
from .._model.blocks import Model
from .._model.moments import features
from .estimand import Estimand
from .independent import IndependentOwn, robust_control_term
from .standard_errors import CellVariance, Shared, StandardErrors
from .sums import Sums
from .tallies import hc2
from .terms import Term

_PAIR_CELLS = 2**21  # in a table over pairs of cohorts


class Homoskedastic(StandardErrors):
    """Independent noise of one variance: the paper's estimate of ``gamma_it``::

        sigma^2 (U_i (U1'U1)^-1 U_i'  +  V_t (V1'V1)^-1 V_t')
                 sum_j wu_ij^2           sum_s wv_ts^2

    with normal quantiles. Appendix A.1 adds ``sigma^4 trace((M_a'M_a)^+)``.
    """

    @cached_property
    def cells(self) -> CellVariance:
        fitted, dof = self.fitted, np.full(self.model.ranks.shape, np.inf)
        if self.forecast.trends:  # their weights on the controls are not those of least squares
            forms, dof = self.sandwich(hc2), self.known(dof)
        else:
            regressions = fitted.measure_regressions(None)  # equal noise, so equal weights
            forms = regressions.bread * self.model.noise[:, :, None, None]
            dof = np.where(regressions.dof > 0, dof, 0)
        return CellVariance(self.forecast, forms, self._own, fitted.slopes, dof)

    @cached_property
    def _own(self) -> IndependentOwn:
        model, fits, second_order = self.model, self.fitted.fits, None
        if self.fitted.solution.options.second_order:
            inverse = np.einsum("icaa->ica", model.inverses)[:, :, int(model.fixed_effects) : -1]
            second_order = model.noise**2 * inverse.sum(axis=2)[:, model.corner_of]
        wv = model.wv * np.sqrt(model.noise)[:, :, None]
        return IndependentOwn(wv, None if fits is None else fits.own_score_variance, second_order)

    def shared(self, sums: Sums, joint: bool) -> Shared:
        model = self.model
        pairs = model.k**2 * int(model.treated[-1].sum()) * model.basis.shape[1]
        exact = pairs <= _PAIR_CELLS and not (model.has_holes or self.forecast.trends)
        control = Term(np.empty(0), np.inf)
        if joint or not exact:
            control = robust_control_term(self, sums, self.fitted.regressions.dof, joint)
        if exact:
            wu = sums.wu(self.fitted.regressions.bread) * np.sqrt(model.noise)[:, :, None]
            variance = np.concatenate([_equal_noise(sums, model, x) for x in wu])
            control = Term(variance, np.inf, covariance=control.covariance)
        return Shared(control, self._own, np.inf)


def _equal_noise(sums: Sums, model: Model, wu: Host) -> Host:
    """Each group's sum of squared coefficients on the controls' noise, in a complete panel.

    Control j's noise enters a cell as ``wu_ij (e_jt - sum_s wv_ts e_js)``. The work grows with the
    cube of the number of cohorts.
    """
    k, estimand, slabs = model.k, sums.estimand, sums.slabs
    if estimand.over_time:
        visit = partial(_add_over_time, model, wu)
        pairs = slabs.accumulate("Averaging", visit, {"variance": (k, k)}, range(k - 1))["variance"]
        member = estimand.group.max(axis=1) == np.arange(estimand.n_groups)[:, None]
        return np.vecdot(member @ pairs, member)
    period, group = _by_column(estimand)
    cohort = np.arange(k)[:, None]
    wu, wv = (x[cohort, period] * (group >= 0)[:, :, None] for x in (wu, model.wv))
    basis = model.basis[:, :-1]
    flat = basis.reshape(-1, basis.shape[2])
    # overlap[i, w, j]: the inner product of two cells' forecast errors, as weights on periods.
    reach = np.einsum("iwa,iajw->iwj", wv, basis[:, :, period])
    overlap = (
        (period[:, :, None] == period.T) + _pair_forms(np, wv, flat @ flat.T) - reach - reach.T
    )
    overlap *= group[:, :, None] == group.T
    visit = partial(_add_across_cohorts, model, period, wu, overlap)
    parts = slabs.accumulate("Averaging", visit, {"variance": period.shape}, range(k - 1))
    return np.bincount(group[group >= 0], parts["variance"][group >= 0], estimand.n_groups)


def _by_column(estimand: Estimand) -> tuple[Host, Host]:
    """k x W periods and groups, in which the cells of each group share a column."""
    cohorts, periods = np.nonzero(estimand.wanted)
    groups = estimand.group[cohorts, periods]
    columns = periods - periods.min() if len(estimand.labels) > 1 else groups
    period, group = np.full((2, len(estimand.group), columns.max() + 1), -1)
    period[cohorts, columns], group[cohorts, columns] = periods, groups
    return period, group


def _feature_products(model: Model, slab: Slab) -> Array:
    """Products of the slab's features for all earlier adopters, (k' p) x (k' p)."""
    stack = features(slab, slab.shared(model.basis)[slab.cohort + 1 :, ...])
    flat = slab.xp.reshape(stack, (-1, slab.size))
    return flat @ flat.T


def _pair_forms(xp: Any, vectors: Array, products: Array) -> Array:
    """k x W x k: ``vectors[i, w] . products[i, j] . vectors[j, w]``."""
    k, width, size = vectors.shape
    half = xp.reshape(vectors @ xp.reshape(products, (k, size, k * size)), (k, width, k, size))
    return xp.sum(half * xp.permute_dims(vectors, (1, 0, 2)), axis=3)


def _add_across_cohorts(
    model: Model, period: Host, wu: Host, overlap: Host, slab: Slab, totals: Totals
) -> None:
    first = slab.cohort + 1
    live = slab.shared(wu)[first:, ...] * slab.put(period[first:, :, None] < slab.n_pre)
    forms = _pair_forms(slab.xp, live, _feature_products(model, slab))
    forms *= slab.shared(overlap)[first:, :, first:]
    totals["variance"][first:, :] += slab.wide(slab.xp.sum(forms, axis=2))


def _add_over_time(model: Model, wu: Host, slab: Slab, totals: Totals) -> None:
    xp, first, n_pre = slab.xp, slab.cohort + 1, slab.n_pre
    later = slab.shared(wu)[first:, :n_pre, :].mT
    earlier = later @ slab.shared(model.wv)[first:, :n_pre, :]
    contrast = later - earlier @ slab.shared(model.basis)[first:, :-1, :n_pre]
    k, size, _ = contrast.shape
    flat = xp.reshape(contrast, (k * size, n_pre))
    terms = xp.reshape((flat @ flat.T) * _feature_products(model, slab), (k, size, k, size))
    totals["variance"][first:, first:] += slab.wide(xp.sum(terms, axis=(1, 3)))
