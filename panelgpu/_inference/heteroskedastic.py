"""Standard errors for independent noise of unequal variances."""

from functools import cached_property, partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._model.blocks import Model
from .._model.elimination import outer_rows
from .._model.holes import RowFits
from .independent import IndependentOwn, robust_control_term
from .standard_errors import CellVariance, Shared, StandardErrors
from .sums import Sums
from .tallies import hc2
from .terms import Term, Variance

# Squared Gaussian weights w give a sum of w^2 e^2 a third of the degrees of freedom of equal ones.
_KURTOSIS = 3.0
_FITTED_EXACTLY = 1e-3  # one minus a period's leverage, below which its residual says nothing


class Heteroskedastic(StandardErrors):
    """Squared residuals in place of the one variance, each corrected for its leverage (HC2)::

        sum_j wu_ij^2 d_jt^2 / (1 - h_j)  +  sum_s wv_ts^2 r_is^2 / ((1 - h_s) (1 - q / n))

    d is a control's forecast error, and r the unit's residual in its corner of n units. Quantiles
    are Student's, with Satterthwaite's degrees of freedom.
    """

    @cached_property
    def cells(self) -> CellVariance:
        model, (own_dof, control_dof) = self.model, self._dof
        # The terms' shares are those of a typical unit with equal noise.
        unit_leverage = self.fitted.regressions.leverage / model.controls
        terms = {
            "own": Term(model.period_leverage, own_dof, "own"),
            "control": Term(unit_leverage, np.maximum(control_dof, 1), "control"),
        }
        dof = self.known(Variance(terms).combine().dof)
        return CellVariance(self.forecast, self.sandwich(hc2), self._own, self.fitted.slopes, dof)

    def shared(self, sums: Sums, joint: bool) -> Shared:
        own_dof, control_dof = self._dof
        control = robust_control_term(self, sums, control_dof, joint)
        return Shared(control, self._own, sums.dof(own_dof) * np.maximum(sums.n_units, 1))

    @cached_property
    def _own(self) -> IndependentOwn:
        return IndependentOwn(self.model.wv, partial(_score_variance, self.model, self.fitted.fits))

    @cached_property
    def _dof(self) -> tuple[Host, Host]:
        """k x T each: behind the own term, and the control term."""
        model = self.model
        kurtosis = np.where(model.ranks > 0, _KURTOSIS, 1.0)
        spare = model.observed.sum(axis=1) / model.sizes - model.corner_ranks - model.fixed_effects
        # A row that is fitted exactly uses the pooled variance.
        spare = np.where(spare > 0, spare, model.corner_dof[0])
        return np.maximum(spare[:, None] / kurtosis, 1), self.fitted.regressions.dof / kurtosis


def _score_variance(model: Model, fits: RowFits | None, slab: Slab) -> Array:
    """q x q x n: the sandwich of each unit's regression on its basis."""
    xp, basis = slab.xp, model.basis[slab.cohort, :-1, : slab.n_pre]
    size, height = len(basis), int(model.sizes[: slab.cohort + 1].sum())
    pairs = slab.put(outer_rows(np, basis))
    bread = None if fits is None else fits.own_score_variance(slab)
    if bread is None:
        spare = slab.put(1 - np.sum(basis**2, axis=0))
    else:
        spare = 1 - xp.reshape(bread, (-1, slab.size)).T @ pairs
    unit_spare = 1 - int(model.corner_ranks[slab.cohort] + model.fixed_effects) / height
    pooled = slab.zeros() + float(model.corner_noise[slab.cohort])
    squares = model.residuals(slab) ** 2 / (spare * unit_spare)
    squares = xp.where(spare > _FITTED_EXACTLY, squares, pooled)
    squares = squares if slab.observed is None else squares * slab.observed
    meat = xp.reshape(pairs @ squares.T, (size, size, slab.size))
    if bread is None:
        return meat
    bread, meat = (xp.permute_dims(x, (2, 0, 1)) for x in (bread, meat))
    # What the observed cells leave undetermined is as uncertain as the prior says.
    seen = xp.reshape(slab.observed @ pairs.T, (slab.size, size, size))
    return xp.permute_dims(bread @ (meat - pooled * seen) @ bread + pooled * bread, (1, 2, 0))
