"""A linear forecast, which is all that inference knows of either method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Periods, Slab
from .._model.blocks import Model
from .._model.holes import RowFits
from .._model.moments import features


class Traits(Protocol):
    """Some numbers that describe a unit, and do not change over time."""

    def terms(self, slab: Slab) -> Array:
        """m x n: what a trend is linear in."""

    def instruments(self, slab: Slab) -> Array:
        """m x n: what a control's part in measuring the trend is linear in."""


def with_terms(slab: Slab, stack: Array, terms: list[Array]) -> Array:
    """b x p x n features, followed by the m x n ``terms`` of any traits."""
    more = [slab.xp.broadcast_to(x, (stack.shape[0], *x.shape)) for x in terms]
    return slab.xp.concat([stack, *more], axis=1) if more else stack


@dataclass(frozen=True, eq=False)
class Trend:
    """A path over time for some traits: a regression of the controls' errors on them.

    It appends the traits' terms to the features f, and their instruments to z. Each of its r
    slopes adds ``slope * (contrast . f)`` to a forecast, and is ``sum_j (influence . z_j) y_j``.
    """

    traits: Traits
    slopes: Host  # k x T x r
    contrast: Host  # k x T x r x P
    influence: Host  # k x T x r x P

    def widen(self, table: Host, axes: int = 1) -> Host:
        """Pad the last axes with zeros for the new features."""
        added = self.contrast.shape[-1] - table.shape[-1]
        return np.pad(table, [(0, 0)] * (table.ndim - axes) + [(0, added)] * axes)

    def add_to_coefficients(self, coefficients: Host) -> Host:
        return self.widen(coefficients) + np.vecdot(self.contrast.mT, self.slopes[:, :, None])

    def add_to_bread(self, bread: Host) -> Host:
        return self.widen(bread, 2) + self.contrast.mT @ self.influence


@dataclass(frozen=True, eq=False)
class Donors:
    """With holes: how units get their features, and the controls behind each of the k x T cells."""

    fits: RowFits
    count: Host  # 0 if they cannot show every regressor, and the forecast rests on filled cells
    precision: Host  # the sum of their weights


@dataclass(frozen=True, eq=False)
class Forecast(ABC):
    """A counterfactual that is linear in the unit's pre-periods and in the controls' outcomes.

    For unit i of cohort g in period t, with features ``f_i = (basis[g] @ x_i, 1)``::

        counterfactual = coefficients[g, t] . f_i
        wu_ij = f_i' bread[g, t] z_j           control j's weight in it
        h_j = f_j' bread[g, t] z_j             control j's leverage

    With holes, x_i is filled from its own observed pre-periods, for the controls too.
    The instruments z are the features themselves, except in a trend by weight. Inference needs
    nothing else of a method. Nothing here grows with N, so it can be sent to workers.
    """

    model: Model  # it fills holes, measures noise and gives the fit before adoption
    fixed_effects: bool  # whether it moves one for one with a unit's level
    basis: Host  # k x p x T: the model's rows, then any others, then 0 for the constant
    slopes: Host  # k x T x p: the coefficients without trends, in treated cells
    inverses: Host  # k x blocks x p x p: the bread without trends; see `Products`
    leverage: Host  # k x T: the sum of h_j, or the effective number of regressors
    optimism: float  # the factor by which tuning on the controls understates their error
    donors: Donors | None = field(default=None, kw_only=True)
    trends: tuple[Trend, ...] = field(default=(), kw_only=True)

    @property
    def fits(self) -> RowFits | None:
        return None if self.donors is None else self.donors.fits

    @abstractmethod
    def shrinkage(self, centred: bool) -> tuple[Host, Host]:
        """The bias that shrunken slopes leave in a forecast, however many units share it.

        Returns k x T x p coefficients on a unit's features, and the k x T deviation of that bias
        among the controls, as far as their errors already hold it. If ``centred``, the bias of
        the mean control is left out.
        """

    @property
    def smoothing(self) -> Host | float:
        """``sum_j wu_ij^2`` over ``h_i``: 1 for least squares, and less for a ridge."""
        return 1.0

    @property
    def has_intercept(self) -> bool:
        """Whether the controls' errors add up to 0."""
        return self.fixed_effects

    @cached_property
    def coefficients(self) -> Host:
        """k x T x P. Before adoption they give the model's in-sample fit."""
        basis, origin = self.model.basis, self.model.origin
        fitted = basis.mT.copy()
        fitted[:, :, -1] = origin - np.vecdot(basis.mT, np.vecdot(basis, origin[:, None])[:, None])
        coefficients = self.slopes + self.embed(fitted)
        for trend in self.trends:
            coefficients = trend.add_to_coefficients(coefficients)
        return coefficients

    def embed(self, table: Host) -> Host:
        """Coefficients on the model's features as coefficients on these, which start alike."""
        zeros = np.zeros((*table.shape[:-1], self.basis.shape[1] - table.shape[-1]))
        return np.concatenate([table[..., :-1], zeros, table[..., -1:]], axis=-1)

    def features(self, slab: Slab) -> Array:
        """P x n: of a slab's units, for their own cohort."""

        def make() -> Array:
            if self.fits is not None and not slab.is_complete:
                return self.fits.own.regress(slab, slab.cohorts)[0][0, ...]
            return features(slab, slab.shared(self.basis)[slab.cohorts, ...])[0, ...]

        own = slab.note(self.basis, make)
        terms = [trend.traits.terms(slab) for trend in self.trends]
        return slab.xp.concat([own, *terms]) if terms else own

    def predict(self, slab: Slab, periods: Periods) -> Array:
        """n x periods, less the level and the covariates' part."""
        return self.features(slab).T @ slab.put(self.coefficients[slab.cohort, periods].T)

    def target(self, outcomes: Array) -> Array:
        """What is forecast."""
        return outcomes

    def effects(self, slab: Slab) -> Array:
        """n x treated periods."""
        return self.target(slab.post()) - self.predict(slab, slab.treated)
