"""The terms of a variance, for the cells of a slab and for sums along its rows.

A counterfactual errs through the noise of its controls in that period (the *control* term),
through the noise of its own unit (the *own* term), and through the slopes, if there are any.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._model.blocks import Model
from .._model.elimination import outer_rows
from .._model.holes import RowFits
from .._model.joint import Joint
from .noisiness import Noisiness

Periods = Host | slice  # treated ones, of the slab's cohort


def treated_periods(slab: Slab) -> slice:
    return slice(slab.n_pre, slab.n_periods)


class Own(Protocol):
    def cells(self, slab: Slab, periods: Periods) -> Array:
        """The term for each cell; it broadcasts to n x periods."""

    def sums(self, slab: Slab, weights: Array) -> Array:
        """The term for each unit's weighted sum over its treated periods."""

    def persistence(self, slab: Slab, weights: Array, sums: Array) -> Array | float:
        """How much serial correlation multiplies the control term of one unit's sum."""


def _forms(slab: Slab, spread: Array, vectors: Host) -> Array:
    """n x periods: v' S v for q x q x n matrices S and periods x q vectors v."""
    return slab.xp.reshape(spread, (-1, slab.size)).T @ slab.put(outer_rows(np, vectors.T))


def _form(slab: Slab, spread: Array, vectors: Array) -> Array:
    """n: v' S v with one vector a unit, q x n."""
    return slab.xp.sum(spread * vectors[:, None, :] * vectors[None, :, :], axis=(0, 1))


@dataclass(frozen=True, eq=False)
class IndependentOwn:
    """``sum_s wv_s^2 var(e_is)``, with one variance for all or with squared residuals."""

    model: Model
    fits: RowFits | None
    robust: bool
    second_order: Host | None  # k x T; it is uncorrelated between cells

    def _carry(self, slab: Slab, periods: Periods) -> Host:
        carry = self.model.carry[slab.cohort, periods]
        return (
            carry if self.robust else carry * np.sqrt(self.model.noise[slab.cohort, periods, None])
        )

    def _spread(self, slab: Slab) -> Array | None:
        """The variance of each unit's scores; None where that is the identity."""
        xp, model = slab.xp, self.model
        spread = None if self.fits is None else self.fits.spread(slab)
        if not self.robust:
            return spread
        basis = model.basis[slab.cohort, :-1, : slab.n_pre]
        size, height = len(basis), int(model.sizes[: slab.cohort + 1].sum())
        pairs = slab.put(outer_rows(np, basis))
        if spread is None:
            spare = slab.put(1 - np.sum(basis**2, axis=0))
        else:
            spare = 1 - xp.reshape(spread, (-1, slab.size)).T @ pairs
        # Both leverages shrink a residual. A cell fitted exactly says nothing about its noise.
        shrink = 1 - int(model.corner_ranks[slab.cohort] + model.fixed_effects) / height
        pooled = slab.zeros() + float(model.corner_noise[slab.cohort])
        squares = xp.where(spare > 1e-3, model.residuals(slab) ** 2 / (spare * shrink), pooled)
        squares = squares if slab.observed is None else squares * slab.observed
        meat = xp.reshape(pairs @ squares.T, (size, size, slab.size))
        if spread is None:
            return meat
        bread, meat = (xp.permute_dims(x, (2, 0, 1)) for x in (spread, meat))
        # What the observed cells leave undetermined is as uncertain as the prior says.
        seen = xp.reshape(slab.observed @ pairs.T, (slab.size, size, size))
        return xp.permute_dims(bread @ (meat - pooled * seen) @ bread + pooled * bread, (1, 2, 0))

    def cells(self, slab: Slab, periods: Periods) -> Array:
        carry, spread = self._carry(slab, periods), self._spread(slab)
        term = (
            slab.put(np.vecdot(carry, carry)[None])
            if spread is None
            else _forms(slab, spread, carry)
        )
        if self.second_order is None:
            return term
        return term + slab.put(self.second_order[slab.cohort, periods])

    def sums(self, slab: Slab, weights: Array) -> Array:
        periods, spread = treated_periods(slab), self._spread(slab)
        carried = slab.put(self._carry(slab, periods).T) @ weights.T
        term = (
            slab.backend.sum_squares(carried, -2)
            if spread is None
            else _form(slab, spread, carried)
        )
        if self.second_order is None:
            return term
        return term + (weights * weights) @ slab.put(self.second_order[slab.cohort, periods])

    def persistence(self, slab: Slab, weights: Array, sums: Array) -> float:
        return 1.0


@dataclass(frozen=True, eq=False)
class Serial:
    """How the controls' errors covary over time, in bins of neighbouring periods."""

    bins: Host  # k x T x B: 1 where a period is in a bin
    covariance: Host  # k x B x B: of the errors' sums over bins


@dataclass(frozen=True, eq=False)
class PlaceboOwn:
    """A treated unit errs as its controls do, scaled for its noise and for its holes."""

    model: Model
    fits: RowFits | None
    noisiness: Noisiness
    mean_squares: Host  # k x T, for a unit as noisy as the never treated
    typical_spread: Host  # k x q x q: of the scores of the controls behind those
    serial: Serial | None = None

    def cells(self, slab: Slab, periods: Periods) -> Array:
        term = self.noisiness(slab)[:, None] * slab.put(self.mean_squares[slab.cohort, periods])
        if self.fits is None:
            return term
        carry = self.model.carry[slab.cohort, periods]
        typical = 1 + np.vecdot(carry @ self.typical_spread[slab.cohort], carry)
        return term * (1 + _forms(slab, self.fits.spread(slab), carry)) / slab.put(typical)

    def sums(self, slab: Slab, weights: Array) -> Array:
        assert self.serial is not None
        xp, cohort, periods = slab.xp, slab.cohort, treated_periods(slab)
        bins = self.serial.bins[cohort, periods]
        means = weights @ slab.put(bins / np.maximum(bins.sum(axis=0), 1))
        term = xp.sum((means @ slab.put(self.serial.covariance[cohort])) * means, axis=1)
        # Weights that vary within a bin add a part too rough to be serially correlated.
        rough = weights - means @ slab.put(bins.T)
        term = xp.abs(term) + (rough * rough) @ slab.put(self.mean_squares[cohort, periods])
        term *= self.noisiness(slab)
        if self.fits is None:
            return term
        carried = slab.put(self.model.carry[cohort, periods].T) @ weights.T
        direct = slab.backend.sum_squares(weights, -1) + 1e-30
        typical = _form(slab, slab.put(self.typical_spread[cohort, :, :, None]), carried)
        return term * (direct + _form(slab, self.fits.spread(slab), carried)) / (direct + typical)

    def persistence(self, slab: Slab, weights: Array, sums: Array) -> Array:
        apart = slab.xp.sum(weights * weights * self.cells(slab, treated_periods(slab)), axis=1)
        return sums / slab.xp.where(apart > 0, apart, slab.zeros() + 1.0)


@dataclass(frozen=True, eq=False)
class ControlTerm:
    """``sum_j wu_j^2 var(e_jt)``, a quadratic form of the unit's features and trend terms."""

    model: Model
    forms: Host | None  # k x T x p x p; None for the paper's, which changes only between blocks

    def cells(self, slab: Slab, periods: Periods) -> Array:
        model, cohort = self.model, slab.cohort
        if self.forms is None:
            forms = (
                model.inverses[cohort, model.corner_of[periods]]
                * model.noise[cohort, periods, None, None]
            )
        else:
            forms = self.forms[cohort, periods]
        features = model.features(slab)
        if model.trend is not None:
            features = slab.xp.concat([features, model.trend.sizes.terms(slab)])
        pairs = outer_rows(slab.xp, features)
        return pairs.T @ slab.put(forms.reshape(len(forms), pairs.shape[0]).T)


def slope_variance(slab: Slab, joint: Joint, exposure: Array) -> Array:
    """x' Cov x along the first axis of ``exposure``."""
    flat = slab.xp.reshape(exposure, (exposure.shape[0], -1))
    variance = slab.xp.sum((slab.put(joint.covariance) @ flat) * flat, axis=0)
    return slab.xp.reshape(variance, exposure.shape[1:])


@dataclass(frozen=True, eq=False)
class CellVariance:
    """All terms together, for single cells."""

    control: ControlTerm
    own: Own
    slopes: Joint | None
    dof: Host  # k x T; below 1 the controls cannot measure the error, and it is infinite

    def std_error(self, slab: Slab, periods: Periods) -> Array:
        variance = self.control.cells(slab, periods)
        variance += self.own.cells(slab, periods)
        if self.slopes is not None:
            term = slope_variance(slab, self.slopes, self.slopes.exposure(slab))
            variance += slab.take(term, periods, slab.n_pre)
        unknown = self.dof[slab.cohort, periods] < 1
        if unknown.any():
            variance += slab.put(np.where(unknown, np.inf, 0.0))
        # Residuals that are all 0 can leave a rounding error of either sign.
        return slab.xp.sqrt(variance if self.control.forms is None else slab.xp.abs(variance))
