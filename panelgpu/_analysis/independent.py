"""Homoskedastic and heteroskedastic errors: the passes that `_variance.independent` needs."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._data.backend import Host
from .._data.slabs import Slabs
from .._forecast.fitted import Fitted
from .._passes.cells import CellVariance
from .._passes.controls import sum_cells, sum_influence
from .._passes.equal_noise import coefficient_products, coefficient_squares
from .._passes.own import OwnCovariance, score_sandwich, score_variance, sum_own
from .._passes.units import UnitVariance, sum_cell_controls
from .._sums.controls import Serial
from .._sums.treated import TreatedSums
from .._variance import independent
from .._variance.terms import Term
from .never_treated import NeverTreated
from .p_values import CellDistribution


class Independent:
    """Passes that serve all queries run when first needed, and once."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.never_treated = fitted, NeverTreated(fitted)
        self._is_equal = fitted.solution.options.se == "homoskedastic"

    @cached_property
    def _own(self) -> OwnCovariance:
        model, fits = self.fitted.solution.model, self.fitted.fits
        if not self._is_equal:
            return OwnCovariance(wv=model.wv, scores=partial(score_sandwich, model, fits))
        own = OwnCovariance(
            wv=model.wv * np.sqrt(model.noise)[:, :, None],
            scores=None if fits is None else partial(score_variance, fits),
        )
        if not self.fitted.solution.options.second_order:
            return own
        inverse = np.einsum("icaa->ica", model.inverses)[:, :, int(model.fixed_effects) : -1]
        variances = independent.second_order_term(model.noise, inverse[:, model.corner_of])
        return replace(own, variances=variances, serial=Serial.constant(0.0, *variances.shape))

    @cached_property
    def _dof(self) -> tuple[Host, Host]:
        """k x T each: behind the own term, and the control term."""
        model, residual_dof = self.fitted.solution.model, self.fitted.regressions.dof
        if self._is_equal:
            return np.full(residual_dof.shape, np.inf), residual_dof
        own = model.observed.sum(axis=1) / model.sizes - model.corner_ranks - model.fixed_effects
        # A row that is fitted exactly uses the pooled variance.
        own = np.where(own > 0, own, model.corner_dof[0])
        return independent.heteroskedastic_dof(model.ranks, own, residual_dof)

    @cached_property
    def cells(self) -> CellVariance:
        fitted, model = self.fitted, self.fitted.solution.model
        regressions, dof = fitted.regressions, np.full(model.ranks.shape, np.inf)
        # A trend's weights on the controls are not those of least squares.
        if self._is_equal and not fitted.forecast.trends:
            forms = regressions.bread * model.noise[:, :, None, None]
        else:
            forms, _ = sum_cells(fitted, None)
        if not self._is_equal:
            (own, control), leverage = self._dof, regressions.leverage / model.controls
            dof = independent.cell_dof(model.period_leverage, own, leverage, control)
        dof = np.where(regressions.dof > 0, dof, 0)
        return CellVariance(fitted.forecast, forms, self._own, fitted.slopes, dof)

    @property
    def distribution(self) -> CellDistribution:
        return CellDistribution(self.cells.dof)

    def terms(self, slabs: Slabs, treated: TreatedSums, _: None, joint: bool) -> dict[str, Term]:
        """The own and the control terms of some averages.

        An average within one unit has its cells' control terms and degrees of freedom, so that
        that of one cell is the paper's.
        """
        own_dof = independent.average_dof(treated, self._dof[0]) * np.maximum(treated.n_units, 1)
        own = Term(*sum_own(slabs, treated, self._own, joint), own_dof, independent.OWN_SOURCE)
        control, alone = self._control_term(slabs, treated, joint), treated.n_units == 1
        if alone.any():
            of_cells = sum_cell_controls(slabs, treated, self.cells)
            dof = treated.of_cells(self.cells.dof)
            return independent.within_one_unit(own, control, alone, of_cells, dof)
        return {"own": own, "control": control}

    def _control_term(self, slabs: Slabs, treated: TreatedSums, joint: bool) -> Term:
        fitted, estimand, solution = self.fitted, treated.estimand, self.fitted.solution
        model, trends, plan = solution.model, fitted.forecast.trends, solution.plan
        is_exact = self._is_equal and plan.exact_control_term and not (model.has_holes or trends)
        wu = treated.wu(fitted.regressions.bread) * np.sqrt(model.noise)[:, :, None]
        if is_exact and joint and estimand.size <= plan.exact_covariances:
            products = coefficient_products(slabs, model, estimand, wu)
            return Term(np.diag(products), products, np.inf)
        term = Term(np.empty(0))
        if joint or not is_exact:
            count = treated.of_cells(fitted.regressions.count, np.maximum) if trends else None
            influence = sum_influence(fitted, slabs, treated, joint)
            dof = independent.average_dof(treated, self._dof[1])
            term = independent.robust_control_term(influence, dof, count)
        if not is_exact:
            return term
        squares = np.concatenate([coefficient_squares(slabs, model, estimand, x) for x in wu])
        return replace(independent.with_variances(term, squares), dof=np.inf)

    def of_units(self, *_: object) -> UnitVariance:
        """The same two terms for each unit's own average."""
        return UnitVariance(self._own, self.cells.forms, None, self.cells.dof)
