"""The distribution of an error over its standard error: Student's t, with any measured tails."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from .._data.backend import HOST, Array, Backend, Host, to_host

_LARGE_DOF = 2000  # from here a series gives t's tail to rounding error, several times as fast


def critical_value(alpha: float, dof: Host) -> Host:
    """The two-sided quantile of Student's t; infinite degrees of freedom give the normal's."""
    distinct, inverse = np.unique(np.maximum(dof, 1), return_inverse=True)
    finite = np.isfinite(distinct)
    values = np.full(distinct.shape, -special.ndtri(alpha / 2))
    values[finite] = -special.stdtrit(distinct[finite], alpha / 2)
    return values[inverse].reshape(np.shape(dof))


def ratio(estimate: Host, std_error: Host) -> Host:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(estimate == 0, 0.0, estimate / std_error)


def two_sided_p(z: Host, dof: Host) -> Host:
    return np.asarray(_student_tail(HOST, np.abs(z), dof))


def _student_tail(backend: Backend, t: Array, dof: Host) -> Array:
    """Both tails beyond t. With many degrees of freedom they are found where t is.

    The normal deviate with the same tail then comes from the first terms of Hill's (1970) series.
    """
    if np.isinf(dof).all():
        return backend.normal_tail(t)
    if not np.all((dof >= _LARGE_DOF) & np.isfinite(dof)):
        return backend.put(2 * special.stdtr(np.maximum(dof, 1), -to_host(t)))
    xp, half = backend.xp, (degrees := backend.put(dof, backend.wide)) - 0.5
    y = half * xp.log1p(t * t / degrees)
    return backend.normal_tail(xp.sqrt(y) * (1 + (y + 3) / (48 * half**2)))


class Tail(Protocol):
    def chance(self, backend: Backend, z: Array) -> Array:
        """Of an error beyond z, for z of 0 or more."""

    def quantile(self, chance: float) -> float:
        """The inverse of `chance`."""


@dataclass(frozen=True, eq=False)
class Reference:
    """For cells. On each side it takes the heavier of t's tail and the controls' own."""

    dof: Host  # k x T
    tails: tuple[Tail, Tail] | None = None  # below 0 and above

    def limits(self, alpha: float) -> tuple[Host, Host]:
        """k x T each: the ratios below and above which a cell's p-value is under alpha."""
        t = critical_value(alpha, self.dof)
        below, above = (
            (0.0, 0.0) if self.tails is None else (x.quantile(alpha / 2) for x in self.tails)
        )
        return -np.maximum(t, below), np.maximum(t, above)

    def p_value(self, backend: Backend, z: Array, dof: Host) -> Array:
        xp = backend.xp
        p = _student_tail(backend, size := xp.abs(z), dof)
        if self.tails is None:
            return p
        below, above = (tail.chance(backend, size) for tail in self.tails)
        return xp.maximum(p, xp.minimum(2 * xp.where(z > 0, above, below), xp.ones_like(p)))
