"""Which controls and which pre-periods an average counterfactual rests on."""

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._forecast.fitted import Fitted
from .._sums.treated import TreatedSums


def control_weights(fitted: Fitted, sums: TreatedSums) -> Host:
    """N: ``sum_it w_it u_ij``, over the periods in which unit j is untreated."""
    wu, controls = sums.wu(fitted.regressions.bread)[0], fitted.controls(sums.cells[0] > 0)

    def compute(slab: Slab) -> Array:
        xp, total = slab.xp, slab.zeros(slab.size)
        for tile in controls.tiles(slab):
            _, instruments = controls.regressors(slab, tile)
            table, root = slab.shared(wu)[tile.cells].mT, tile.root_precision
            moved = xp.sum(table, axis=2, keepdims=True) if root is None else table @ (root * root)
            total += xp.sum(moved * instruments, axis=(0, 1))
        return total[:, None]

    return fitted.slabs.collect("Weighing controls", compute, 1, "float64", on_host=True)[:, 0]


def period_weights(fitted: Fitted, sums: TreatedSums) -> Host:
    """T: ``sum_it w_it v_ts``, the mean slope of the forecasts on a unit's outcome in period s."""
    basis, shares = fitted.forecast.basis, sums.normalized(sums.weight)[0]
    slopes = np.einsum("kt,kta->ka", shares, fitted.forecast.coefficients[:, :, : basis.shape[1]])
    return np.einsum("ka,kat->t", slopes, basis)
