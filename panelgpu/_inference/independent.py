"""The own term when noise is independent between cells: ``wv' S_i wv``.

S_i is the variance of unit i's scores, and wv the weights on its pre-periods in the same basis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Periods, Slab
from .._forecast.fitted import Fitted
from .._model.elimination import outer_rows
from .standard_errors import StandardErrors
from .sums import Sums
from .tallies import hc2, sweep
from .terms import Term


def forms_by_period(slab: Slab, matrices: Array, vectors: Host) -> Array:
    """n x periods: v' S v for q x q x n matrices S and periods x q vectors v."""
    return slab.xp.reshape(matrices, (-1, slab.size)).T @ slab.put(outer_rows(np, vectors.T))


def forms_by_unit(slab: Slab, matrices: Array, vectors: Array) -> Array:
    """n: v' S v with one vector a unit, q x n."""
    return slab.xp.sum(matrices * vectors[:, None, :] * vectors[None, :, :], axis=(0, 1))


@dataclass(frozen=True, eq=False)
class IndependentOwn:
    wv: Host  # k x T x q
    score_variance: Callable[[Slab], Array] | None  # q x q x n; None is the identity
    second_order: Host | None = None  # k x T; it is uncorrelated between cells

    def cells(self, slab: Slab, periods: Periods) -> Array:
        wv = self.wv[slab.cohort, periods]
        extra = 0.0 if self.second_order is None else self.second_order[slab.cohort, periods]
        if self.score_variance is None:
            return slab.put(np.vecdot(wv, wv)[None] + extra)
        return forms_by_period(slab, self.score_variance(slab), wv) + slab.put(extra)

    def sums(self, slab: Slab, weights: Array) -> Array:
        wv = slab.put(self.wv[slab.cohort, slab.treated].T) @ weights.T
        if self.score_variance is None:
            term = slab.backend.sum_squares(wv, -2)
        else:
            term = forms_by_unit(slab, self.score_variance(slab), wv)
        if self.second_order is None:
            return term
        return term + (weights * weights) @ slab.put(self.second_order[slab.cohort, slab.treated])

    def from_sums(self, sums: Sums, joint: bool) -> None:
        return None

    def products(self, slab: Slab, left: Array, right: Array) -> Array:
        wv, plain = self.wv[slab.cohort, slab.treated], left.T @ right
        if self.score_variance is None:
            products = plain * slab.put(wv @ wv.T)
        else:
            variance, products = self.score_variance(slab), slab.xp.zeros_like(plain)
            for a in range(wv.shape[1]):
                moved = right * (variance[a, :, :].T @ slab.put(wv.T))
                products += (left.T @ moved) * slab.put(wv[:, a, None])
        if self.second_order is None:
            return products
        return products + plain * slab.put(np.diag(self.second_order[slab.cohort, slab.treated]))

    def persistence(self, slab: Slab, weights: Array, sums: Array) -> float:
        return 1.0


def robust_control_term(errors: StandardErrors, sums: Sums, dof: Host, joint: bool) -> Term:
    """``sum_j (sum_it w_it wu_ij d_jt)^2`` with HC2 errors, given its cells' k x T ``dof``."""
    fitted: Fitted = errors.fitted
    rows = errors.influence(sums, hc2, joint)
    totals = sweep(sums.slabs, fitted.controls(sums.estimand.wanted), rows=rows)["rows"]
    dof = sums.dof(dof)
    if fitted.forecast.trends:  # a trend rests on the few heavy controls
        dof = np.minimum(dof, rows.dof(totals, errors.most_controls(sums)))
    dof = np.where(dof > 0, np.maximum(dof, 1), 0)
    return Term(totals["squares"], dof, "the controls' errors", totals.get("products"))
