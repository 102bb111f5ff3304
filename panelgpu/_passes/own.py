"""The own term unit by unit, for cells, and for averages whose units differ in weights or holes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import SUBGROUPS, Periods, Slab
from .._data.slabs import Slabs, Totals
from .._model.blocks import Model
from .._model.elimination import outer_rows
from .._model.holes import RowFits
from .._sums.controls import Serial
from .._sums.estimand import Estimand
from .._sums.treated import TreatedSums
from .weights import cell_weights, varies_by_cell

_FITTED_EXACTLY = 1e-3  # one minus a period's leverage, below which its residual says nothing


def forms_by_period(slab: Slab, matrices: Array, vectors: Host) -> Array:
    """n x periods: v' S v for q x q x n matrices S and periods x q vectors v."""
    return slab.xp.reshape(matrices, (-1, slab.size)).T @ slab.put(outer_rows(np, vectors.T))


@dataclass(frozen=True, eq=False)
class OwnCovariance:
    """Of a treated unit's errors in two periods. Every kind of standard error has this form::

        Cov(e_it, e_iu) = sqrt(s_it m_t  s_iu m_u) R_tu  +  wv_t' S_i wv_u

    Placebos have the first part, and the second where a unit has more holes than its controls.
    Independent noise has the second, with S_i the variance of the unit's scores, and the first
    for the paper's second-order term.
    """

    variances: Host | None = None  # k x T: m
    serial: Serial | None = None  # R, which single cells do not need
    scale: Callable[[Slab, Periods], Array] | None = None  # s: n x 1 or n x periods; None is 1
    wv: Host | None = None  # k x T x q
    scores: Callable[[Slab], Array] | None = None  # S: q x q x n; None is the identity

    def _first(self, slab: Slab, periods: Periods) -> Array:
        assert self.variances is not None
        variances = slab.put(self.variances[slab.cohort, periods][None])
        return variances if self.scale is None else variances * self.scale(slab, periods)

    def _scores(self, slab: Slab, size: int) -> Array:
        if self.scores is None:
            return slab.put(np.eye(size)[:, :, None])
        return slab.once("variance of the scores", partial(self.scores, slab))

    @cached_property
    def _tables(self) -> tuple[Host, Host]:
        assert self.serial is not None
        return self.serial.membership, self.serial.unshared

    def cells(self, slab: Slab, periods: Periods) -> Array:
        """Each cell's variance; it broadcasts to n x periods."""
        parts = [] if self.variances is None else [self._first(slab, periods)]
        if self.wv is not None and self.scores is None:
            parts.append(slab.put(np.sum(self.wv[slab.cohort, periods] ** 2, axis=1)[None]))
        elif self.wv is not None:
            scores = self._scores(slab, self.wv.shape[2])
            parts.append(forms_by_period(slab, scores, self.wv[slab.cohort, periods]))
        return sum(parts[1:], parts[0])

    def sums(self, slab: Slab, weights: Array) -> Array:
        """n: the variance of each unit's sum over time, for n x treated periods of weights."""
        xp, variance = slab.xp, slab.zeros(slab.size)
        if self.variances is not None and self.serial is not None:
            membership, unshared = self._tables
            x = weights * xp.sqrt(self._first(slab, slab.treated))
            by_bin = x @ slab.shared(membership)[slab.treated, :]
            variance += xp.sum(
                (by_bin @ slab.put(self.serial.between[slab.cohort])) * by_bin, axis=1
            )
            variance += (x * x) @ slab.put(unshared[slab.cohort, slab.treated])
        if self.wv is not None:
            scores = self._scores(slab, self.wv.shape[2])
            wv = slab.put(self.wv[slab.cohort, slab.treated].T) @ weights.T
            variance += xp.sum(scores * wv[:, None, :] * wv[None, :, :], axis=(0, 1))
        return variance

    def products(self, slab: Slab, left: Array, right: Array) -> Array:
        """periods x periods: ``sum_i left_it right_iu Cov(e_it, e_iu)``."""
        products = slab.zeros(left.shape[1], left.shape[1])
        if self.variances is not None and self.serial is not None:
            deviation = slab.xp.sqrt(self._first(slab, slab.treated))
            correlation = slab.put(self.serial.matrix(slab.cohort, slab.treated))
            products += ((left * deviation).T @ (right * deviation)) * correlation
        if self.wv is not None:
            scores = self._scores(slab, self.wv.shape[2])
            wv = self.wv[slab.cohort, slab.treated]
            for a in range(wv.shape[1]):
                moved = right * (scores[a, :, :].T @ slab.put(wv.T))
                products += (left.T @ moved) * slab.put(wv[:, a, None])
        return products


def score_variance(fits: RowFits, slab: Slab) -> Array:
    """q x q x n: S_i under equal noise, which is the identity for a unit without holes."""
    if slab.observed is None:
        return slab.put(np.eye(fits.basis.shape[1])[:, :, None]) + slab.zeros(slab.size)
    return fits.own_score_variance(slab)


def score_sandwich(model: Model, fits: RowFits | None, slab: Slab) -> Array:
    """q x q x n: S_i under unequal noise, the HC2 sandwich of a unit's regression on its basis."""
    xp, basis = slab.xp, model.basis[slab.cohort, :-1, : slab.n_pre]
    size, height = len(basis), int(model.sizes[: slab.cohort + 1].sum())
    pairs, seen = slab.put(outer_rows(np, basis)), slab.observed
    bread = None if fits is None or seen is None else fits.own_score_variance(slab)
    if bread is None:
        left = slab.put(1 - np.sum(basis**2, axis=0))
    else:
        left = 1 - xp.reshape(bread, (-1, slab.size)).T @ pairs
    of_corner = 1 - int(model.corner_ranks[slab.cohort] + model.fixed_effects) / height
    pooled = slab.zeros() + float(model.corner_noise[slab.cohort])
    squares = model.residuals(slab) ** 2 / (left * of_corner)
    squares = xp.where(left > _FITTED_EXACTLY, squares, pooled)
    squares = squares if seen is None else squares * seen
    meat = xp.reshape(pairs @ squares.T, (size, size, slab.size))
    if bread is None or seen is None:
        return meat
    bread, meat = (xp.permute_dims(x, (2, 0, 1)) for x in (bread, meat))
    # What the observed cells leave undetermined is as uncertain as the prior says.
    gram = xp.reshape(seen @ pairs.T, (slab.size, size, size))
    return xp.permute_dims(bread @ (meat - pooled * gram) @ bread + pooled * bread, (1, 2, 0))


@dataclass(frozen=True, eq=False)
class _Visit:
    estimand: Estimand
    own: OwnCovariance
    unit: float  # the weights are divided by it
    joint: bool

    def __call__(self, slab: Slab, totals: Totals) -> None:
        estimand, member = self.estimand, self.estimand.membership(slab.cohort, slab.treated)
        if not member.any():
            return
        groups = slab.wide(slab.put(member.any(0, keepdims=True) if estimand.over_time else member))
        ones = slab.backend.full((slab.size,), 1.0, slab.backend.wide)
        earlier: list[tuple[slice, Array]] = []
        for subgroup, wide in enumerate(cell_weights(estimand, slab)):
            weights, rows = slab.real(wide / self.unit), estimand.rows_of(subgroup)
            if estimand.over_time:
                terms = self.own.sums(slab, weights)[:, None]
            else:
                terms = weights * weights * self.own.cells(slab, slab.treated)
            totals["variance"][rows] += (ones @ slab.wide(terms)) @ groups
            if not self.joint:
                continue
            # Subgroups share units, and so noise, only if they are made of cells.
            earlier = [*earlier * varies_by_cell(slab, (SUBGROUPS,)), (rows, weights)]
            for others, left in earlier:
                products = self.own.products(slab, left, weights)
                products = slab.wide(slab.put(member.T) @ products @ slab.put(member))
                totals["covariance"][others, rows] += products
                if others != rows:
                    totals["covariance"][rows, others] += products.T


def sum_own(
    slabs: Slabs, treated: TreatedSums, own: OwnCovariance, joint: bool
) -> tuple[Host, Host | None]:
    """Each average's ``sum_i sum_tu w_it w_iu Cov(e_it, e_iu)``, and any covariances."""
    size, scale = treated.estimand.size, treated.mean_weight / treated.total_weight
    shapes = {"variance": (size,), "covariance": (size * joint, size)}
    visit = _Visit(treated.estimand, own, treated.mean_weight, joint)
    totals = slabs.accumulate("Averaging", visit, shapes, range(1, len(slabs.n_pre)))
    covariance = totals["covariance"] * np.outer(scale, scale) if joint else None
    return totals["variance"] * scale**2, covariance
