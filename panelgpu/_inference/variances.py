"""Assemble the terms for a kind of standard error. Passes run when first needed, and once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._data.backend import Host
from .._errors import RankWarning, warn
from .._model.holes import RowFits, row_fits
from .._model.joint import Joint
from .._model.pipeline import Solution
from .controls import Forecasts, Information, measure_information
from .groups import Groups, make_groups
from .noisiness import Noisiness, measure_noisiness
from .terms import CellVariance, ControlTerm, IndependentOwn, Own, PlaceboOwn, Serial

# Squared Gaussian weights w give a sum of w^2 e^2 a third of the degrees of freedom of equal ones.
_KURTOSIS = 3.0


def critical_value(alpha: float, dof: Host) -> Host:
    """The two-sided quantile of Student's t; infinite degrees of freedom give the normal's."""
    distinct, inverse = np.unique(np.maximum(dof, 1), return_inverse=True)
    finite = np.isfinite(distinct)
    values = np.full(distinct.shape, -special.ndtri(alpha / 2))
    values[finite] = -special.stdtrit(distinct[finite], alpha / 2)
    return values[inverse].reshape(np.shape(dof))


def two_sided_p(estimate: Host, std_error: Host, dof: Host) -> Host:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = -np.abs(np.where(estimate == 0, 0.0, estimate / std_error))
    if np.isinf(dof).all():
        return 2 * special.ndtr(ratio)
    return 2 * special.stdtr(np.maximum(dof, 1), ratio)


def satterthwaite(own: Host, own_dof: Host | float, control: Host, control_dof: Host) -> Host:
    """Whole degrees of freedom of a sum of two estimated variances."""
    share = own / np.maximum(own + control, 1e-300)
    with np.errstate(divide="ignore"):
        dof = 1 / (share**2 / own_dof + (1 - share) ** 2 / np.maximum(control_dof, 1))
    return np.where(control_dof > 0, np.maximum(np.round(dof), 1), 0)


@dataclass(eq=False)
class Variances:
    solution: Solution
    kind: str

    def __post_init__(self) -> None:
        self.slabs, self.model = self.solution.slabs, self.solution.model
        choice = self.solution.choice
        self.optimism = choice.optimism if choice and self.kind == "placebo" else 1.0

    @property
    def slopes(self) -> Joint | None:
        joint = self.solution.joint
        return joint if joint is not None and joint.slopes.size else None

    @cached_property
    def fits(self) -> RowFits | None:
        model, design, dtype = self.model, self.solution.design, self.slabs.reading.dtype
        if not model.has_holes:
            return None
        return row_fits(design, model.basis, model.origin, model.values, model.corner_noise, dtype)

    @cached_property
    def periods(self) -> Groups:
        return make_groups(self.solution.design, "period")

    @cached_property
    def information(self) -> Information:
        """Of the regression that `forecasts` describe."""
        return self._measure_information(self.fits)

    def _measure_information(self, fits: RowFits | None) -> Information:
        information = measure_information(self.slabs, self.model, self.periods, fits)
        cohorts, periods = np.nonzero(self.model.treated & (information.dof < 1))
        if cohorts.size:
            labels, design = self.solution.labels, self.solution.design
            warn(
                f"Standard errors are infinite for {labels.name_units(design.units_of(cohorts))} "
                f"in {labels.name_periods(np.unique(periods))}, and for averages over those "
                "cells: too few controls are observed both then and before these units' adoption. "
                "Use a lower rank, or give those cells a weight of 0.",
                RankWarning,
            )
        return information

    @cached_property
    def noisiness(self) -> Noisiness:
        return measure_noisiness(self.slabs, self.model)

    def forecasts(self, groups: Groups) -> Forecasts:
        model, leave_out = self.model, self.kind == "placebo"
        trends = () if model.trend is None else (model.trend,)
        return Forecasts(model, groups, self.information, self.fits, leave_out, trends)

    @cached_property
    def bread(self) -> Host:
        """k x T matrices from a unit's features and terms to weights on a control's instruments."""
        inverse, trend = self.information.inverse, self.model.trend
        return inverse if trend is None else trend.widen(inverse)

    def own(self, errors: tuple[Host, Host] | None = None, serial: Serial | None = None) -> Own:
        """The own term. The placebo's is made of `Forecasts.summarize`'s ``errors``."""
        model = self.model
        if self.kind == "placebo":
            assert errors is not None
            mean_squares = errors[0] * self.optimism / self.noisiness.of_controls[model.corner_of]
            return PlaceboOwn(model, self.fits, self.noisiness, mean_squares, errors[1], serial)
        second_order = None
        if self.solution.options.second_order:
            # Appendix A.1's trace is the sum of one over the squared singular values of M_a.
            factors = np.einsum("icaa->ica", model.inverses)[:, :, int(model.fixed_effects) : -1]
            second_order = model.noise**2 * factors.sum(axis=2)[:, model.corner_of]
        return IndependentOwn(model, self.fits, self.kind == "heteroskedastic", second_order)

    @cached_property
    def effective_dof(self) -> tuple[Host, Host]:
        """k x T each: behind a heteroskedastic own term, and control term."""
        model = self.model
        kurtosis = np.where(model.ranks > 0, _KURTOSIS, 1.0)
        spare = model.observed.sum(axis=1) / model.sizes - model.corner_ranks - model.fixed_effects
        # A row that is fitted exactly uses the pooled variance.
        spare = np.where(spare > 0, spare, model.corner_dof[0])
        return np.maximum(spare[:, None] / kurtosis, 1), self.information.dof / kurtosis

    @cached_property
    def dof(self) -> Host:
        """k x T degrees of freedom of each cell's interval."""
        model = self.model
        if self.kind == "placebo":
            return self.information.dof
        if self.kind == "homoskedastic":
            return np.full(model.ranks.shape, np.inf)
        own_dof, control_dof = self.effective_dof
        unit_leverage = (model.ranks + model.fixed_effects) / model.controls
        return satterthwaite(model.period_leverage, own_dof, unit_leverage, control_dof)

    @cached_property
    def cells(self) -> CellVariance:
        model, dof = self.model, self.dof
        if self.kind == "homoskedastic" and model.trend is None:
            forms = None
            if model.has_holes:
                information = self._measure_information(None)
                forms = information.inverse * model.noise[:, :, None, None]
                dof = np.where(information.dof > 0, dof, 0)
            return CellVariance(ControlTerm(model, forms), self.own(), self.slopes, dof)
        forecasts, bread = self.forecasts(self.periods), self.bread
        shapes = forecasts.shapes() | {"meat": (*self.periods.period.shape, bread[0, 0].size)}
        totals = self.slabs.accumulate(
            "Forecasting controls", forecasts.add_sandwich, shapes, range(model.k - 1)
        )
        meat = self.periods.restore(totals["meat"], bread.shape[1]).reshape(bread.shape)
        control = ControlTerm(model, bread @ meat @ bread.mT * self.optimism)
        dof = np.where(self.information.dof > 0, dof, 0)
        return CellVariance(control, self.own(forecasts.summarize(totals)), self.slopes, dof)
