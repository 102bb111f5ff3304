"""A forecast with the panel that it was fitted to. Passes run when first needed, and once."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.backend import Host
from .._data.slab import SUBGROUPS, WEIGHTS
from .._data.slabs import Slabs
from .._data.strata import Sample
from .._errors import RankWarning, warn
from .._model.attrition import count_outcomes
from .._model.holes import RowFits
from .._model.joint import Joint
from .._model.pipeline import Solution
from .controls import Controls
from .forecast import Forecast, Trend
from .hole_effect import HoleEffect, measure_hole_effect
from .leverage import Leverage
from .regressions import Regressions, regressions_of
from .sizes import Sizes


@dataclass(frozen=True, eq=False)
class Fitted:
    solution: Solution
    forecast: Forecast
    slabs: Slabs  # the solution's, with the arrays that the trends read
    before_trend: "Fitted | None" = None
    counts_slopes: bool = True  # whether the covariates' slopes bear on its errors

    @property
    def slopes(self) -> Joint | None:
        """The model of the covariates, if there are any."""
        joint = self.solution.joint
        return joint if self.counts_slopes and joint is not None and joint.slopes.size else None

    @property
    def fits(self) -> RowFits | None:
        return self.forecast.fits

    @cached_property
    def regressions(self) -> Regressions:
        if self.before_trend is not None:
            return self.before_trend.regressions.with_trend(self.forecast.trends[-1])
        regressions = regressions_of(self.forecast)
        design, labels = self.solution.design, self.solution.labels
        unknown = design.treated & (regressions.dof < 1)
        if unknown.any():
            unknown &= count_outcomes(self.slabs) > 0
        cohorts, periods = np.nonzero(unknown)
        if cohorts.size:
            warn(
                f"Standard errors are infinite for {labels.name_units(design.units_of(cohorts))} "
                f"in {labels.name_periods(np.unique(periods))}, and for averages over those "
                "cells: too few controls are observed both then and before these units' adoption. "
                "Use a lower rank, or give those cells a weight of 0.",
                RankWarning,
            )
        return regressions

    def sample_of(self, slabs: Slabs, pilot: bool = False) -> Slabs | Sample:
        """The main sample or the pilot, with the arrays of ``slabs``; without one, ``slabs``."""
        samples = self.solution.samples
        if (sample := (samples.pilot if pilot else None) or samples.main) is None:
            return slabs
        needed = slabs.without(WEIGHTS).without(SUBGROUPS)
        is_carried = set(needed.arrays) <= set(sample.strata[0][1].arrays)
        return sample if is_carried else sample.with_arrays_of(needed)

    @cached_property
    def hole_effect(self) -> HoleEffect | None:
        if self.fits is None:
            return None
        source, plan = self.sample_of(self.slabs, pilot=True), self.solution.plan
        return measure_hole_effect(source, self.forecast, self.fits, plan.float32_errors)

    @cached_property
    def pools_leverage(self) -> bool:
        """Whether no control of the scored cohorts has high leverage, so that the mean serves."""
        plan, last_periods = self.solution.plan, self.solution.design.n_pre - 1
        traits = tuple(trend.traits for trend in self.forecast.trends)
        # A trend by weight always rests on a few heavy units.
        if any(isinstance(x, Sizes) for x in traits) or not plan.pooled_leverage:
            return False
        cohorts = np.array(plan.scored_cohorts)
        bread = self.regressions.bread[cohorts[:, None], last_periods]
        leverage = Leverage(self.forecast.basis[cohorts], bread, traits)
        # A sample may miss a category that is rare among the controls alone.
        source = self.slabs if traits else self.sample_of(self.slabs, pilot=True)
        return leverage.is_low(source, range(cohorts[-1]))

    def controls(self, wanted: Host | None = None) -> Controls:
        """For a pass over the controls of the ``wanted`` k x T cells; by default of all."""
        wanted = self.solution.design.treated if wanted is None else wanted
        return Controls(self.forecast, self.regressions, wanted, self.pools_leverage)

    def with_trend(self, trend: Trend, slabs: Slabs) -> "Fitted":
        forecast = replace(self.forecast, trends=(*self.forecast.trends, trend))
        return Fitted(self.solution, forecast, slabs, self)
