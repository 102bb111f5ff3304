"""What every kind of standard error gives.

To first order, the error of unit i's counterfactual in period t is (the paper's Theorem 1)::

    sum_j wu_ij e_jt  +  sum_s wv_ts e_is
    the control term     the own term

where j runs over the controls and s over the unit's pre-periods. A kind of standard error says
how large the noise e is. Covariates add the error of their slopes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Periods, Slab
from .._forecast.fitted import Fitted
from .._forecast.forecast import Forecast
from .._model.elimination import outer_rows
from .._model.joint import Joint
from .distribution import Reference
from .sums import Sums, UnitNoise
from .tallies import Influence, Pick, Sandwich, sweep
from .terms import Term


class Own(Protocol):
    """The own term, for the units of a slab. Weights are n x treated periods."""

    def cells(self, slab: Slab, periods: Periods) -> Array:
        """For each cell; it broadcasts to n x periods."""

    def sums(self, slab: Slab, weights: Array) -> Array:
        """For each unit's weighted sum over time."""

    def from_sums(self, sums: Sums, joint: bool) -> tuple[Host, Host | None] | None:
        """For each average, and if ``joint`` between them, if that needs no pass over the units."""

    def products(self, slab: Slab, left: Array, right: Array) -> Array:
        """periods x periods: ``sum_i left_it right_iu cov(error_it, error_iu)``."""

    def persistence(self, slab: Slab, weights: Array, sums: Array) -> Array | float:
        """How much serial correlation multiplies the control term of one unit's sum."""


@dataclass(frozen=True, eq=False)
class CellVariance:
    """All terms together, for single cells."""

    forecast: Forecast
    forms: Host  # k x T x P x P: the control term is this quadratic form of a unit's features
    own: Own
    slopes: Joint | None
    dof: Host  # k x T; below 1 the controls cannot measure the error, and it is infinite

    def control(self, slab: Slab, periods: Periods) -> Array:
        forms, pairs = (
            self.forms[slab.cohort, periods],
            outer_rows(slab.xp, self.forecast.features(slab)),
        )
        return pairs.T @ slab.put(forms.reshape(len(forms), pairs.shape[0]).T)

    def control_of_sums(self, slab: Slab, own: Own, weights: Array, own_sums: Array) -> Array:
        """The control term of each unit's weighted sum over time, from those of its cells."""
        apart = slab.xp.sum(weights * weights * self.control(slab, slab.treated), axis=1)
        return apart * own.persistence(slab, weights, own_sums)

    def std_error(self, slab: Slab, periods: Periods) -> Array:
        variance = self.control(slab, periods)
        variance += self.own.cells(slab, periods)
        if self.slopes is not None:
            term = slope_variance(slab, self.slopes, self.slopes.exposure(slab))
            variance += slab.take(term, periods, slab.n_pre)
        unknown = self.dof[slab.cohort, periods] < 1
        if unknown.any():
            variance += slab.put(np.where(unknown, np.inf, 0.0))
        # Residuals that are all 0 can leave a rounding error of either sign.
        return slab.xp.sqrt(slab.xp.abs(variance))


def slope_variance(slab: Slab, joint: Joint, exposure: Array) -> Array:
    """The delta method, ``x' Cov(slopes) x``, along the first axis of ``exposure``."""
    flat = slab.xp.reshape(exposure, (exposure.shape[0], -1))
    variance = slab.xp.sum((slab.put(joint.covariance) @ flat) * flat, axis=0)
    return slab.xp.reshape(variance, exposure.shape[1:])


@dataclass(frozen=True, eq=False)
class Shared:
    """What the controls say of some averages."""

    control: Term
    own: Own
    own_dof: Host | float
    own_source: str = "the unit's residuals"
    biases: dict[str, Host] = field(default_factory=dict)
    totals: dict[str, dict[str, Host]] = field(default_factory=dict)  # of the pass over them


class StandardErrors(ABC):
    """One kind of standard error for one fit. Passes run when first needed, and once."""

    measures_bias = False  # whether the controls' errors show, and it counts, a common bias

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.forecast, self.model = fitted, fitted.forecast, fitted.solution.model

    @property
    @abstractmethod
    def cells(self) -> CellVariance:
        """The variance of single cells."""

    @abstractmethod
    def shared(self, sums: Sums, joint: bool) -> Shared:
        """The control term of averages, in which each noise entry's coefficients add up first."""

    @property
    def reference(self) -> Reference:
        """The distribution of a cell's error over its standard error."""
        return Reference(self.cells.dof)

    @property
    def noise_ratio(self) -> UnitNoise | None:
        """Each unit's factor on the own term, if nothing else of the unit enters it."""
        return None

    def own_of_units(self, sums: Sums) -> Own:
        """The own term for each unit's average."""
        return self.cells.own

    def influence(self, sums: Sums, pick: Pick, joint: bool) -> Influence:
        """Control j's rows ``sum_it w_it wu_ij d_jt``."""
        wu = sums.wu(self.fitted.regressions.bread)
        return Influence(sums.estimand, wu, pick, self.model.noise_unit, joint)

    def forms(self, meat: Host) -> Host:
        """The sandwich ``bread meat bread'``."""
        bread = self.fitted.regressions.bread
        return bread @ meat.reshape(bread.shape) @ bread.mT * self.model.noise_unit

    def sandwich(self, pick: Pick) -> Host:
        """`CellVariance.forms` for ``sum_j wu_ij^2 d_jt^2``."""
        tally = Sandwich(pick, self.fitted.regressions.bread.shape, self.model.noise_unit)
        return self.forms(
            sweep(self.fitted.slabs, self.fitted.controls(), all=tally)["all"]["meat"]
        )

    def known(self, dof: Host) -> Host:
        """Degrees of freedom, or 0 where too few controls are observed."""
        return np.where(self.fitted.regressions.dof > 0, dof, 0)

    def most_controls(self, sums: Sums) -> Host:
        return sums.of_cells(self.fitted.regressions.count, np.maximum)
