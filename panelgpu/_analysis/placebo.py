"""Placebo standard errors: the passes that `_variance.placebo` needs, for one fit."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._data.backend import Host
from .._data.slab import SUBGROUPS, WEIGHTS
from .._data.slabs import Slabs
from .._data.strata import Samples
from .._forecast.fitted import Fitted
from .._forecast.sizes import Sizes
from .._passes.cells import CellVariance
from .._passes.controls import sum_cells, sum_controls, sum_tails
from .._passes.noise import NoiseRatio
from .._passes.own import Own, placebo_covariance, sum_own
from .._passes.paths import typical_cells
from .._passes.treated import ByCell
from .._passes.units import ByUnit, placebo_variance
from .._sums.controls import ErrorSums, SerialSums
from .._sums.estimand import Estimand
from .._sums.treated import TreatedSums
from .._variance import placebo
from .._variance.biases import shared_bias, shrinkage_bias
from .._variance.tails import EDGES, empirical_tails
from .._variance.terms import Term
from .never_treated import NeverTreated
from .noise import measure_noise
from .p_values import CellDistribution

_UNITS_A_HOLE = 1000


def on_pilot(fitted: Fitted) -> Fitted:
    """The same forecast, whose variances come from any pilot sample: good to about 2%."""
    if (pilot := fitted.solution.samples.pilot) is None:
        return fitted
    return replace(fitted, solution=replace(fitted.solution, drawn=[Samples(pilot, pilot)]))


class Placebo:
    """Passes that serve all queries run when first needed, and once."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.never_treated = fitted, NeverTreated(fitted)

    @cached_property
    def noise(self) -> NoiseRatio:
        return measure_noise(self.fitted, self.fitted.slabs, None)

    def for_sizes(self, slabs: Slabs, sizes: Sizes | None) -> "Placebo":
        """For averages whose weights give the units these sizes, which may bear on their noise."""
        if sizes is None:
            return self
        errors = Placebo(self.fitted)
        errors.never_treated = self.never_treated
        errors.noise = measure_noise(self.fitted, slabs, sizes)
        return errors

    def _own(self, variances: Host, serial: SerialSums | None = None) -> Own:
        correlation = None if serial is None else placebo.serial_correlation(serial)
        holes = self.fitted.hole_effect
        return partial(placebo_covariance, self.noise, holes, variances, correlation)

    def _cell_dof(self, errors: ErrorSums) -> Host:
        regressions = self.fitted.regressions
        return placebo.cell_dof(errors, regressions.dof, regressions.precision)

    @cached_property
    def _cell_sums(self) -> tuple[Host, ErrorSums]:
        return sum_cells(self.fitted, self.noise)

    @cached_property
    def cells(self) -> CellVariance:
        forecast, (forms, errors) = self.fitted.forecast, self._cell_sums
        own = self._own(forecast.optimism * placebo.error_variances(errors))
        dof = self._cell_dof(errors)
        return CellVariance(forecast, forecast.optimism * forms, own, self.fitted.slopes, dof)

    @cached_property
    def distribution(self) -> CellDistribution:
        fitted, source = self.fitted, self.fitted.sample_of(self.fitted.slabs)
        cells = typical_cells(fitted.solution.design)
        variances = placebo.error_variances(self._cell_sums[1]) * cells
        if not variances.any():
            return CellDistribution(self.cells.dof)
        sums = sum_tails(fitted, source, self.noise, variances, EDGES)
        count = fitted.regressions.count[variances > 0].sum()
        return CellDistribution(self.cells.dof, empirical_tails(sums, count, source.spacing))

    def _holes_count(self, slabs: Slabs, estimand: Estimand) -> bool:
        """Each hole changes one unit's own term, which is lost among very many of one weight."""
        model, is_equal = self.fitted.solution.model, not slabs.arrays.keys() & {WEIGHTS, SUBGROUPS}
        n_units = estimand.by_unit(model.sizes[None])
        return bool(model.n_holes * _UNITS_A_HOLE > n_units.min() * is_equal)

    def own_variance(self, slabs: Slabs, estimand: Estimand) -> ByCell | None:
        """What `placebo.own_term` needs of each treated cell: its variance over m_t."""
        if self._holes_count(slabs, estimand) and not estimand.spans_periods:
            own = self._own(np.ones(estimand.wanted.shape))
            return lambda slab, periods: own(slab, periods).cells()
        noise = self.noise
        return None if noise.is_equal else lambda slab, _: noise.of_treated(slab)[:, None]

    def terms(self, slabs: Slabs, treated: TreatedSums) -> dict[str, Term]:
        """The own and the control terms of some averages, and the biases that all of them have."""
        fitted, forecast, regressions = self.fitted, self.fitted.forecast, self.fitted.regressions
        sums, _ = sum_controls(fitted, slabs, treated, self.noise)
        if sums.serial and (not treated.is_even or self._holes_count(slabs, treated.estimand)):
            covariance = self._own(placebo.error_variances(sums.errors), sums.serial)
            own = sum_own(slabs, treated, covariance)
        else:
            own = placebo.own_term(treated, sums)
        tables = regressions.dof, regressions.count, regressions.precision
        terms = placebo.placebo_terms(treated, sums, own, forecast.optimism, *tables)
        counts = forecast.model.sizes, regressions.count
        bias = shrinkage_bias(treated, *forecast.shrinkage(True), *counts)
        terms["shrinkage"] = shared_bias(treated, bias)
        if not forecast.has_intercept:
            common = shared_bias(treated, self.never_treated.common_error * treated.weight)
            terms["common error"] = common.scaled(forecast.optimism)
        return terms

    def of_units(self, slabs: Slabs, treated: TreatedSums) -> tuple[ByUnit, Host]:
        """The own and the control term of each unit's sum, and its cells' degrees of freedom."""
        forecast, weight = self.fitted.forecast, treated.weight[0]
        pattern = weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
        sums, forms = sum_controls(self.fitted, slabs, treated, self.noise, pattern)
        assert forms is not None
        own = self._own(forecast.optimism * placebo.error_variances(sums.errors), sums.serial)
        terms = partial(placebo_variance, forecast, own, forecast.optimism * forms, pattern)
        return terms, self._cell_dof(sums.errors)
