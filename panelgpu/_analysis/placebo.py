"""Placebo standard errors: the passes that `_variance.placebo` needs, for one fit."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._data.slab import WEIGHTS
from .._data.slabs import Slabs
from .._data.strata import Samples
from .._forecast.fitted import Fitted
from .._forecast.sizes import Sizes
from .._passes.cells import CellVariance
from .._passes.controls import sum_cells, sum_controls, sum_tails
from .._passes.holes import placebo_covariance
from .._passes.noise import NoiseRatio
from .._passes.own import sum_own
from .._passes.paths import typical_cells
from .._passes.units import UnitVariance
from .._sums.treated import TreatedSums
from .._variance import placebo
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

    def noise_ratio(self, slabs: Slabs, sizes: Sizes | None) -> NoiseRatio:
        """For an average whose weights give the units these sizes, if any."""
        return self.noise if sizes is None else measure_noise(self.fitted, slabs, sizes)

    @cached_property
    def cells(self) -> CellVariance:
        fitted, regressions = self.fitted, self.fitted.regressions
        (forms, errors), optimism = sum_cells(fitted, self.noise), fitted.forecast.optimism
        variances = optimism * placebo.error_variances(errors)
        own = placebo_covariance(fitted, self.noise, variances, None)
        dof = placebo.cell_dof(errors, regressions.dof, regressions.precision)
        return CellVariance(fitted.forecast, optimism * forms, own, fitted.slopes, dof)

    @cached_property
    def distribution(self) -> CellDistribution:
        fitted, variances = self.fitted, self.cells.own.variances
        assert variances is not None
        variances = variances * typical_cells(fitted.solution.design) / fitted.forecast.optimism
        if not variances.any():
            return CellDistribution(self.cells.dof)
        source = fitted.sample_of(fitted.slabs)
        sums = sum_tails(fitted, source, self.noise, variances, EDGES)
        count = fitted.regressions.count[variances > 0].sum()
        return CellDistribution(self.cells.dof, empirical_tails(sums, count, source.spacing))

    def terms(
        self, slabs: Slabs, treated: TreatedSums, noise: NoiseRatio | None, joint: bool
    ) -> dict[str, Term]:
        """The own and the control terms of some averages."""
        assert noise is not None
        fitted, regressions = self.fitted, self.fitted.regressions
        controls, _ = sum_controls(fitted, slabs, treated, noise, joint)
        needs_units = not treated.is_even and controls.serial is not None
        # Each hole changes one unit's own term, which is lost among very many units of one weight.
        n_units = np.min(treated.n_units[treated.n_units > 0]) * (WEIGHTS not in slabs.arrays)
        if needs_units or fitted.solution.model.n_holes * _UNITS_A_HOLE > n_units:
            serial = placebo.serial_correlation(controls.serial) if controls.serial else None
            variances = placebo.error_variances(controls.errors)
            covariance = placebo_covariance(fitted, noise, variances, serial)
            own = Term(*sum_own(slabs, treated, covariance, joint))
        else:
            own = placebo.own_term(treated, controls, joint)
        tables = regressions.dof, regressions.count, regressions.precision
        return placebo.placebo_terms(treated, controls, own, fitted.forecast.optimism, *tables)

    def of_units(
        self, slabs: Slabs, treated: TreatedSums, noise: NoiseRatio | None
    ) -> UnitVariance:
        """The same two terms for each unit's own average."""
        assert noise is not None
        fitted, regressions, weight = self.fitted, self.fitted.regressions, treated.weight[0]
        pattern = weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
        controls, forms = sum_controls(fitted, slabs, treated, noise, False, pattern)
        assert controls.serial is not None and forms is not None
        variances = fitted.forecast.optimism * placebo.error_variances(controls.errors)
        serial = placebo.serial_correlation(controls.serial)
        own = placebo_covariance(fitted, noise, variances, serial)
        dof = placebo.cell_dof(controls.errors, regressions.dof, regressions.precision)
        return UnitVariance(own, fitted.forecast.optimism * forms, pattern, dof)
