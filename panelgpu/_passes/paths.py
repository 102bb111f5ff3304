"""Units as paths, in which every forecast error is linear; see `_sums.never_treated`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.design import Design
from .._data.slab import Slab
from .._forecast.forecast import Forecast
from .._model.plan import representatives

_CELL_PROBES = 8  # enough to meet a season, and few enough for a thin product


def typical_cells(design: Design) -> Host:
    """k x T: one cohort for each period, in turn, so that no control's outcome counts twice."""
    cohorts, _ = representatives(design)
    treated = design.treated[cohorts]
    turn = np.arange(design.shape[1]) % np.maximum(treated.sum(axis=0), 1)
    cells = np.zeros_like(design.treated)
    cells[cohorts] = treated & (np.cumsum(treated, axis=0) == turn + 1)
    return cells


@dataclass(frozen=True, eq=False)
class Paths:
    """A path holds T outcomes, 1, the terms of the forecast's trends, and their instruments."""

    forecast: Forecast

    @cached_property
    def _maps(self) -> Host:
        """2 x k x P x width: times a path, its features for each cohort, and its instruments."""
        (k, size, n_periods), total = self.forecast.basis.shape, self.forecast.coefficients.shape[2]
        terms = np.eye(2 * (total - size))
        maps = np.zeros((2, k, total, n_periods + 1 + len(terms)))
        maps[:, :, :size, :n_periods], maps[:, :, size - 1, n_periods] = self.forecast.basis, 1.0
        maps[:, :, size:, n_periods + 1 :] = terms.reshape(2, 1, total - size, len(terms))
        return maps

    @property
    def width(self) -> int:
        return int(self._maps.shape[3])

    @cached_property
    def _missing_odds(self) -> Host:
        model = self.forecast.model
        return model.sizes[:, None] / np.maximum(model.observed, 1) - 1

    def read(self, slab: Slab) -> Array:
        """n x width, in the widest float, with 0 in treated cells.

        A filled cell has no residual, so the observed ones count for their period's missing ones.
        """
        values, traits = slab.pre, [trend.traits for trend in self.forecast.trends]
        if self.forecast.model.has_holes:
            odds = slab.shared(self._missing_odds)[slab.cohort, : slab.n_pre]
            values = values + self.forecast.model.residuals(slab) * odds
        parts = [values, slab.zeros(slab.size, slab.n_periods - slab.n_pre)]
        parts += [slab.zeros(slab.size, 1) + 1.0, *(each.terms(slab).T for each in traits)]
        parts += [each.instruments(slab).T for each in traits]
        return slab.wide(slab.xp.concat(parts, axis=1))

    def features(self, paths: Host, instruments: bool = False) -> Host:
        """paths x k x P: their features for each cohort, or their instruments."""
        return np.tensordot(paths, self._maps[int(instruments)], (1, 2))

    def errors(self, paths: Host, features: Host, cohorts: Host, periods: Host) -> Host:
        """cells x paths: their forecast errors in some cells, given their `features`."""
        slopes = self.forecast.coefficients[cohorts, periods]
        forecasts = np.einsum("rcp,cp->cr", features[:, cohorts], slopes)
        return self.forecast.target(paths[:, periods].T) - forecasts

    def error_tables(self, paths: Host) -> Host:
        """paths x k x T: their errors in all treated cells."""
        forecasts = (self.forecast.coefficients @ self.features(paths).transpose(1, 2, 0)).T.mT
        outcomes = self.forecast.target(paths[:, None, : forecasts.shape[2]])
        return (outcomes - forecasts) * self.forecast.model.treated

    def contrasts(self, weights: Host) -> Host:
        """R x width: times a path, its errors added with each of R x k x T ``weights``."""
        on_features = np.einsum("rkt,ktp->rkp", weights, self.forecast.coefficients, optimize=True)
        contrasts = -np.tensordot(on_features, self._maps[0], 2)
        contrasts[:, : weights.shape[2]] += self.forecast.target(weights.sum(axis=1))
        return contrasts

    def probes(self, design: Design, known: Host) -> Host:
        """The `contrasts` of the overall average and of a few cells, among the ``known`` ones."""
        overall, (cohorts, periods) = design.sizes[:, None] * known, np.nonzero(known)
        if (typical := typical_cells(design) & known).any():
            periods, cohorts = np.nonzero(typical.T)
        chosen = np.unique(np.linspace(0, len(periods) - 1, _CELL_PROBES).round().astype(int))
        weights = np.zeros((1 + len(chosen), *known.shape))
        weights[0] = overall / overall.sum()
        weights[1 + np.arange(len(chosen)), cohorts[chosen], periods[chosen]] = 1.0
        return self.contrasts(weights)
