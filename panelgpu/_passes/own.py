"""The own term unit by unit, for cells, and for averages whose units differ in weights or holes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import SUBGROUPS, Periods, Slab
from .._data.slabs import Slabs, Totals
from .._forecast.hole_effect import HoleEffect
from .._model.blocks import Model
from .._model.elimination import outer_rows
from .._model.holes import RowFits
from .._sums.controls import Serial
from .._sums.treated import TreatedSums
from .noise import NoiseRatio
from .weights import add_up, cell_weights, varies_by_cell

_FITTED_EXACTLY = 1e-3  # one minus a period's leverage, below which its residual says nothing


def _forms(slab: Slab, vectors: Host, matrices: Array) -> Array:
    """n x periods: v' S v for q x q x n matrices S and periods x q vectors v."""
    pairs = outer_rows(np, vectors.T)
    return slab.xp.reshape(matrices, (pairs.shape[0], matrices.shape[2])).T @ slab.put(pairs)


@dataclass(frozen=True, eq=False)
class OwnCovariance:
    """Of the errors of a slab's units in some treated periods. Every kind of standard error has::

        Cov(e_it, e_iu) = sqrt(v_it v_iu) R_tu  +  wv_t' S_i wv_u

    Placebos have the first part, and the second where a unit has more holes than its controls.
    Independent noise has the second, with S_i the variance of the unit's scores, and the first
    for the paper's second-order term. An array may have 1 in place of n.
    """

    slab: Slab
    periods: Periods
    variances: Array | None  # n x periods: v
    serial: Serial | None  # R, which single cells do not need
    scores: tuple[Host, Array] | None = None  # wv and S: periods x q, and q x q x n

    def cells(self) -> Array:
        """Each cell's variance."""
        parts = [] if self.variances is None else [self.variances]
        parts += [] if self.scores is None else [_forms(self.slab, *self.scores)]
        return sum(parts[1:], parts[0])

    def sums(self, weights: Array) -> Array:
        """n: the variance of each unit's sum over time, for n x periods of weights."""
        slab, xp, variance = self.slab, self.slab.xp, self.slab.zeros(self.slab.size)
        if self.variances is not None and (serial := self.serial) is not None:
            x = weights * xp.sqrt(self.variances)
            by_bin = x @ slab.shared(serial.membership)[self.periods, :]
            variance += slab.dot(by_bin @ slab.put(serial.between[slab.cohort]), by_bin)
            variance += (x * x) @ slab.put(serial.unshared[slab.cohort, self.periods])
        if self.scores is not None:
            wv = slab.put(self.scores[0].T) @ weights.T
            variance += xp.sum(self.scores[1] * wv[:, None, :] * wv[None, :, :], axis=(0, 1))
        return variance

    def products(self, left: Array, right: Array) -> Array:
        """periods x periods: ``sum_i left_it right_iu Cov(e_it, e_iu)``."""
        slab, products = self.slab, self.slab.zeros(left.shape[1], left.shape[1])
        if self.variances is not None and self.serial is not None:
            deviation = slab.xp.sqrt(self.variances)
            correlation = slab.put(self.serial.matrix(slab.cohort, self.periods))
            products += ((left * deviation).T @ (right * deviation)) * correlation
        if self.scores is not None:
            wv, scores = slab.put(self.scores[0]), self.scores[1]
            for a in range(wv.shape[1]):
                products += (left.T @ (right * (wv @ scores[a, :, :]).T)) * wv[:, a : a + 1]
        return products


Own = Callable[[Slab, Periods], OwnCovariance]


def _score_variance(model: Model, fits: RowFits | None, slab: Slab) -> Array:
    """q x q x n: S_i under equal noise, which is the identity for a unit without holes."""
    if fits is None or slab.is_complete:
        return slab.put(np.eye(model.wv.shape[2])[:, :, None])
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


def independent_covariance(
    model: Model,
    fits: RowFits | None,
    is_equal: bool,
    second_order: Host | None,
    slab: Slab,
    periods: Periods,
) -> OwnCovariance:
    """For noise that ``is_equal`` in all cells or is not, with any k x T ``second_order`` term."""
    wv = model.wv[slab.cohort, periods]
    if not is_equal:
        return OwnCovariance(slab, periods, None, None, (wv, score_sandwich(model, fits, slab)))
    variances = None if second_order is None else slab.put(second_order[slab.cohort, periods][None])
    wv = wv * np.sqrt(model.noise[slab.cohort, periods])[:, None]
    serial = Serial.constant(0.0, *model.noise.shape)
    return OwnCovariance(slab, periods, variances, serial, (wv, _score_variance(model, fits, slab)))


def placebo_covariance(
    noise: NoiseRatio,
    holes: HoleEffect | None,
    variances: Host,
    serial: Serial | None,
    slab: Slab,
    periods: Periods,
) -> OwnCovariance:
    """``s_i sqrt(m_t m_u) R_tu`` for the k x T ``variances`` m.

    Holes multiply a cell's variance by ``1 + wv' (S_i - S) wv``, where S_i is the variance of the
    unit's scores given its holes, and S the mean of the controls'. If S_i is the larger, the excess
    persists over time as wv does. Otherwise the errors just shrink.
    """
    xp, s, m = slab.xp, noise.of_treated(slab), variances[slab.cohort, periods]
    if holes is None:
        return OwnCovariance(slab, periods, s[:, None] * slab.put(m), serial)
    wv, typical = holes.wv[slab.cohort, periods], holes.typical[slab.cohort]
    scores = _score_variance(noise.forecast.model, noise.forecast.fits, slab)
    excess, identity = scores - slab.put(typical[:, :, None]), np.eye(len(typical)).ravel()
    trace = slab.put(identity) @ xp.reshape(excess, (typical.size, scores.shape[2]))
    wv, larger = wv * np.sqrt(m)[:, None], excess * slab.real(trace > 0)
    shrunk = xp.abs(_forms(slab, wv, excess - larger) + slab.put(m))
    return OwnCovariance(slab, periods, s[:, None] * shrunk, serial, (wv, larger * s))


def sum_own(slabs: Slabs, treated: TreatedSums, own: Own) -> Host:
    """``sum_i sum_tu w_it w_iu Cov(e_it, e_iu)``, as a covariance of averages that span periods."""
    estimand, unit = treated.estimand, treated.mean_weight

    def visit(slab: Slab, totals: Totals) -> None:
        if (periods := estimand.periods.get(slab.cohort)) is None:
            return
        covariance, total = own(slab, periods), totals["own"]
        earlier: list[tuple[slice, Array]] = []
        for subgroup, wide in enumerate(cell_weights(estimand, slab, periods)):
            weights, rows = slab.real(wide / unit), estimand.rows_of(subgroup)
            if not estimand.joint:
                row = rows.start + int(estimand.group[slab.cohort, periods.start])
                total[row] += add_up(slab, covariance.sums(weights))
                continue
            member = slab.put(estimand.membership(slab.cohort, periods))
            # Subgroups share units, and so noise, only if they are made of cells.
            earlier = [*earlier * varies_by_cell(slab, (SUBGROUPS,)), (rows, weights)]
            for others, left in earlier:
                products = slab.wide(member.T @ covariance.products(left, weights) @ member)
                total[others, rows] += products
                if others != rows:
                    total[rows, others] += products.T

    shapes, scale = {"own": (estimand.size,) * (1 + estimand.joint)}, unit / treated.total_weight
    total = slabs.accumulate("Averaging", visit, shapes, range(1, len(slabs.n_pre)))["own"]
    return total * (np.outer(scale, scale) if estimand.joint else scale**2)
