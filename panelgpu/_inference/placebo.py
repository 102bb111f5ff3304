"""Standard errors from the errors that the same forecast makes on the controls."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Periods, Slab
from .._model.holes import RowFits
from .clusters import cluster_tallies
from .distribution import Reference
from .estimand import Estimand
from .independent import forms_by_period, forms_by_unit
from .noise import NoiseRatio, measure_noise
from .precision import for_variances
from .serial import Serial, VarianceTally, serial_tally
from .standard_errors import CellVariance, Own, Shared, StandardErrors
from .sums import Sums, UnitNoise
from .tails import measure_tails
from .tallies import Influence, Sandwich, Tally, hc2, hc3, sweep
from .terms import Term, beyond_chance

_SOURCE = "the controls' errors"


class Placebo(StandardErrors):
    """A treated unit errs as its controls do. For a cell::

        optimism * (sum_j wu_ij^2 d_jt^2 / (1 - h_j)^2  +  s_i mean_j d_jt^2 / ((1 - h_j) s_j))

    d_jt is control j's forecast error, h_j its leverage, and s the `NoiseRatio`. In a sum over
    time a control's errors are added before they are squared, which allows any serial correlation.
    """

    measures_bias = True

    @cached_property
    def noise(self) -> NoiseRatio:
        return measure_noise(self.fitted, self.fitted.slabs, None)

    @cached_property
    def cells(self) -> CellVariance:
        fitted, regressions = self.fitted, self.fitted.regressions
        totals = sweep(
            fitted.stand_in(fitted.slabs),
            fitted.controls(),
            sandwich=Sandwich(hc3, regressions.bread.shape, self.model.noise_unit),
            variances=VarianceTally(self.noise),
        )
        forms = self.forms(totals["sandwich"]["meat"]) * self.forecast.optimism
        own = self._own(self.noise, VarianceTally.read(totals["variances"], self.forecast.optimism))
        efficiency = VarianceTally.efficiency(totals["variances"], regressions.precision)
        dof = np.where(
            regressions.dof >= 1, np.maximum(np.round(regressions.dof * efficiency), 1), 0
        )
        return CellVariance(self.forecast, forms, own, fitted.slopes, dof)

    @cached_property
    def reference(self) -> Reference:
        own = self.cells.own
        assert isinstance(own, PlaceboOwn)
        variances = own.variances / self.forecast.optimism
        return Reference(self.cells.dof, measure_tails(self.fitted, self.noise, variances))

    @property
    def noise_ratio(self) -> UnitNoise | None:
        if self.model.has_holes:
            return None
        return 1.0 if self.noise.is_equal else self.noise.of_treated

    def noise_of(self, sums: Sums) -> NoiseRatio:
        """With these weights' sizes, if they have any."""
        if sums.sizes is None:
            return self.noise
        return measure_noise(self.fitted, sums.slabs, sums.sizes)

    def own_of_units(self, sums: Sums) -> Own:
        return self.shared(sums, False).own

    def shared(self, sums: Sums, joint: bool, **riders: Tally) -> Shared:
        """Any ``riders`` are tallied in the same pass."""
        fitted, estimand, optimism = self.fitted, sums.estimand, self.forecast.optimism
        regressions, unit = fitted.regressions, self.model.noise_unit
        noise = self.noise_of(sums)
        # Times these shares, a control's errors add up to its part in the controls' mean error.
        shares = sums.normalized(sums.weight) / np.maximum(regressions.count, 1)
        control = self.influence(sums, hc3, joint)
        own = Influence(estimand, shares, noise.standardize, unit)
        serial = None
        tallies: dict[str, Tally] = {"control": control, "variances": VarianceTally(noise)}
        if not noise.is_equal:  # otherwise the control term's rows show the same tails
            tallies["own"] = own
        if joint or estimand.over_time:
            tallies["serial"] = serial = serial_tally(sums, noise, self.model.has_holes)
        if not self.forecast.has_intercept:
            tallies["mean"] = Influence(estimand, shares, hc2, unit)
        tallies |= cluster_tallies(fitted, sums, control, own) | riders
        # A mean error needs all the controls, as a sample's own would pass for a bias.
        source = sums.slabs if "mean" in tallies else fitted.stand_in(sums.slabs)
        source = for_variances(source, fitted.solution, estimand.wanted)
        totals = sweep(source, fitted.controls(estimand.wanted), **tallies)

        variances, biases = VarianceTally.read(totals["variances"], optimism), {}
        over_time = serial.read(totals["serial"], variances, optimism) if serial else None
        if "mean" in totals:
            common = beyond_chance(totals["mean"]["sum"], totals["mean"]["squares"])
            biases["the controls' common error"] = common * np.sqrt(optimism)
        dof, count = sums.dof(regressions.dof), self.most_controls(sums)
        control_dof = np.minimum(dof, control.dof(totals["control"], count))
        own_dof = np.minimum(dof, own.dof(totals.get("own", totals["control"]), count))
        variance = totals["control"]["squares"] * optimism
        term = Term(variance, control_dof, _SOURCE, totals["control"].get("products"))
        return Shared(
            term, self._own(noise, variances, over_time), own_dof, _SOURCE, biases, totals
        )

    def _own(
        self, noise: NoiseRatio, variances: Host, serial: Serial | None = None
    ) -> "PlaceboOwn":
        fits, typical, holes = self.fitted.fits, self.fitted.regressions.score_variance, None
        if fits is not None and typical is not None:
            holes = _HoleRatio(fits, self.model.wv, typical)
        return PlaceboOwn(noise, variances, serial, holes)


@dataclass(frozen=True, eq=False)
class _HoleRatio:
    """``(w'w + wv' S_i wv) / (w'w + wv' S wv)``: a unit's error over a control's, given holes.

    S_i is the variance of the unit's scores, and S the mean of the controls'.
    """

    fits: RowFits
    wv: Host  # k x T x q
    typical: Host  # k x q x q

    def cells(self, slab: Slab, periods: Periods) -> Array:
        wv = self.wv[slab.cohort, periods]
        own = forms_by_period(slab, self.fits.own_score_variance(slab), wv)
        return (1 + own) / slab.put(1 + np.vecdot(wv @ self.typical[slab.cohort], wv))

    def sums(self, slab: Slab, weights: Array) -> Array:
        wv = slab.put(self.wv[slab.cohort, slab.treated].T) @ weights.T
        direct = slab.backend.sum_squares(weights, -1) + 1e-30
        own = forms_by_unit(slab, self.fits.own_score_variance(slab), wv)
        typical = forms_by_unit(slab, slab.put(self.typical[slab.cohort, :, :, None]), wv)
        return (direct + own) / (direct + typical)


@dataclass(frozen=True, eq=False)
class PlaceboOwn:
    """``s_i w' C w``, where C is the covariance over time of the standardized errors."""

    noise: NoiseRatio
    variances: Host  # k x T: the diagonal of C
    serial: Serial | None
    holes: _HoleRatio | None

    def cells(self, slab: Slab, periods: Periods) -> Array:
        term = self.noise.of_treated(slab)[:, None] * slab.put(self.variances[slab.cohort, periods])
        return term if self.holes is None else term * self.holes.cells(slab, periods)

    def sums(self, slab: Slab, weights: Array) -> Array:
        assert self.serial is not None
        term = self.noise.of_treated(slab) * self.serial.forms(slab, weights)
        return term if self.holes is None else term * self.holes.sums(slab, weights)

    def from_sums(self, sums: Sums, joint: bool) -> tuple[Host, Host | None] | None:
        """Each average's term and any products, if the sums of ``s_i w^2`` are enough for them."""
        if sums.noise_squares is None or (sums.uneven and (joint or sums.estimand.over_time)):
            return None
        variances = self.variances
        if sums.estimand.over_time and self.serial is not None:
            # Its one bin holds the variance of the whole sum, of which each cell gets a share.
            periods = np.maximum(self.serial.bins.sum(axis=1), 1)
            variances = self.serial.covariance[:, 0] / periods
        terms = sums.mean(sums.noise_squares * variances) / sums.total_weight
        return terms, self._even_products(sums.estimand, sums.noise_squares) if joint else None

    def _even_products(self, estimand: Estimand, noise_squares: Host) -> Host:
        """`products` by average, when each unit has one weight in all of its periods."""
        assert self.serial is not None
        deviations = np.sqrt(noise_squares * self.variances)
        products = np.zeros((estimand.size, estimand.size))
        for cohort in np.flatnonzero(deviations.any(axis=(0, 2))).tolist():
            periods = np.flatnonzero(estimand.wanted[cohort])
            parts = deviations[:, cohort, periods, None] * estimand.membership(cohort, periods)
            for subgroup, block in enumerate(
                parts.mT @ self.serial.correlation(cohort, periods) @ parts
            ):
                products[estimand.rows_of(subgroup), estimand.rows_of(subgroup)] += block
        return products

    def products(self, slab: Slab, left: Array, right: Array) -> Array:
        assert self.serial is not None
        deviation = slab.xp.sqrt(self.cells(slab, slab.treated))
        products = (left * deviation).T @ (right * deviation)
        return products * slab.put(self.serial.correlation(slab.cohort, slab.treated))

    def persistence(self, slab: Slab, weights: Array, sums: Array) -> Array:
        apart = slab.xp.sum(weights * weights * self.cells(slab, slab.treated), axis=1)
        return sums / slab.xp.where(apart > 0, apart, slab.zeros() + 1.0)
