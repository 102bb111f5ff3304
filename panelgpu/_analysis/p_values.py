"""P-values and limits of single cells, found on the device that holds them."""

from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Backend, Host, to_host
from .._data.slab import Slab
from .._passes.cells import CellVariance, from_period, statistic
from .._variance.distribution import critical_value, two_sided_p
from .._variance.tails import EmpiricalTail

_LARGE_DOF = 2000  # from here a series gives t's tail to rounding error, several times as fast


def student_tail(backend: Backend, t: Array, dof: Host) -> Array:
    """Both tails beyond t. With many degrees of freedom they are found where t is.

    The normal deviate with the same tail then comes from the first terms of Hill's (1970) series.
    """
    if np.isinf(dof).all():
        return backend.normal_tail(t)
    if not np.all((dof >= _LARGE_DOF) & np.isfinite(dof)):
        return backend.put(two_sided_p(to_host(t), dof))
    xp, half = backend.xp, (degrees := backend.put(dof, backend.wide)) - 0.5
    y = half * xp.log1p(t * t / degrees)
    return backend.normal_tail(xp.sqrt(y) * (1 + (y + 3) / (48 * half**2)))


def _chance(tail: EmpiricalTail, backend: Backend, z: Array) -> Array:
    """Of an error beyond z: linear between the tail's knots, and level outside them."""
    xp, (logs, chances) = backend.xp, tail.knots
    slopes = np.append(np.diff(chances) / np.diff(logs), 0.0)
    lines = backend.put(np.stack([logs, chances, slopes]))
    x = xp.minimum(xp.maximum(xp.log(xp.reshape(z, (-1,))), lines[0, 0]), lines[0, -1])
    line = xp.searchsorted(lines[0, 1:], x, side="right")
    start, height, slope = (xp.take(lines[j, :], line) for j in range(3))
    return xp.reshape(xp.exp(height + slope * (x - start)), z.shape)


@dataclass(frozen=True, eq=False)
class CellDistribution:
    """Of a cell's t statistic. Each side has the heavier of Student's tail and the controls'."""

    dof: Host  # k x T
    tails: tuple[EmpiricalTail, EmpiricalTail] | None = None  # below 0 and above

    def limits(self, alpha: float) -> tuple[Host, Host]:
        """k x T each: the statistics below and above which a cell's p-value is under alpha."""
        t = critical_value(alpha, self.dof)
        below, above = [x.quantile(alpha / 2) for x in self.tails] if self.tails else (0.0, 0.0)
        return -np.maximum(t, below), np.maximum(t, above)

    def p_value(self, backend: Backend, z: Array, dof: Host) -> Array:
        xp = backend.xp
        p = student_tail(backend, size := xp.abs(z), dof)
        if self.tails is None:
            return p
        below, above = (_chance(tail, backend, size) for tail in self.tails)
        return xp.maximum(p, xp.minimum(2 * xp.where(z > 0, above, below), xp.ones_like(p)))

    def of_cells(self, cells: CellVariance, columns: Host, slab: Slab) -> Array:
        """The p-values in some rising columns of a slab."""
        dof = self.dof[slab.cohort, from_period(slab.n_pre, columns)]
        return self.p_value(slab.backend, statistic(cells, columns, slab), dof)
