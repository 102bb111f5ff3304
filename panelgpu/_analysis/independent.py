"""Homoskedastic and heteroskedastic errors: the passes that `_variance.independent` needs."""

from functools import cached_property, partial

import numpy as np

from .._data.backend import Host
from .._data.slabs import Slabs
from .._forecast.fitted import Fitted
from .._passes.cells import CellVariance
from .._passes.controls import sum_cells, sum_influence
from .._passes.equal_noise import coefficient_products, coefficient_squares
from .._passes.own import Own, independent_covariance, sum_own
from .._passes.treated import ByCell, sum_treated
from .._passes.units import ByUnit, independent_variance
from .._sums.estimand import Estimand
from .._sums.treated import TreatedSums
from .._variance import independent
from .._variance.biases import shrinkage_bias, squared_bias
from .._variance.terms import Term, with_variances
from .never_treated import NeverTreated
from .p_values import CellDistribution


class Independent:
    """Passes that serve all queries run when first needed, and once."""

    noise = None  # units have no noise ratio

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.never_treated = fitted, NeverTreated(fitted)
        self._is_equal = fitted.solution.options.se == "homoskedastic"

    def for_sizes(self, *_: object) -> "Independent":
        return self

    @cached_property
    def _own(self) -> Own:
        model, fits, second_order = self.fitted.solution.model, self.fitted.fits, None
        if self.fitted.solution.options.second_order:
            inverse = np.einsum("icaa->ica", model.inverses)[:, :, int(model.fixed_effects) : -1]
            second_order = independent.second_order_term(model.noise, inverse[:, model.corner_of])
        return partial(independent_covariance, model, fits, self._is_equal, second_order)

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

    def own_variance(self, _: Slabs, estimand: Estimand) -> ByCell | None:
        """Each cell's, if the pass over the treated cells can add up the own term."""
        own = self._own
        return None if estimand.spans_periods else lambda slab, periods: own(slab, periods).cells()

    def terms(self, slabs: Slabs, treated: TreatedSums) -> dict[str, Term]:
        """The own and the control terms of some averages, and the shrinkage.

        An average within one unit has no shrinkage, and its cells' control terms and degrees of
        freedom, so that that of one cell is the paper's.
        """
        fitted, estimand, alone = self.fitted, treated.estimand, treated.n_units == 1
        own_dof = independent.average_dof(treated, self._dof[0]) * np.maximum(treated.n_units, 1)
        is_summed = not estimand.spans_periods
        squares = treated.mean_variance if is_summed else sum_own(slabs, treated, self._own)
        own = Term(squares, own_dof, independent.OWN_SOURCE)
        control = self._control_term(slabs, treated)
        if alone.any():
            of_cells = sum_treated(fitted, slabs, estimand, None, self.cells.control).mean_variance
            dof = treated.of_cells(self.cells.dof)
            own, control = independent.within_one_unit(own, control, alone, of_cells, dof)
        counts = fitted.solution.design.sizes, fitted.regressions.count
        bias = shrinkage_bias(treated, *fitted.forecast.shrinkage(False), *counts)
        shrinkage = squared_bias(treated, bias * estimand.by_cell(treated.n_units > 1))
        return {"own": own, "control": control, "shrinkage": shrinkage}

    def _control_term(self, slabs: Slabs, treated: TreatedSums) -> Term:
        fitted, estimand, solution = self.fitted, treated.estimand, self.fitted.solution
        model, trends, plan = solution.model, fitted.forecast.trends, solution.plan
        if not (self._is_equal and plan.exact_control_term) or model.has_holes or trends:
            count = treated.of_cells(fitted.regressions.count, np.maximum) if trends else None
            dof = independent.average_dof(treated, self._dof[1])
            influence = sum_influence(fitted, slabs, treated)
            return independent.robust_control_term(influence, dof, count)
        wu = treated.wu(fitted.regressions.bread) * np.sqrt(model.noise)[:, :, None]
        if estimand.joint and estimand.size <= plan.exact_covariances:
            return Term(coefficient_products(slabs, model, estimand, wu), np.inf)
        squares = np.concatenate([coefficient_squares(slabs, model, estimand, x) for x in wu])
        if estimand.joint:
            squares = with_variances(sum_influence(fitted, slabs, treated).products, squares)
        return Term(squares, np.inf)

    def of_units(self, *_: object) -> tuple[ByUnit, Host]:
        """The own and the control term of each unit's sum, and its cells' degrees of freedom."""
        return partial(independent_variance, self.cells), self.cells.dof
