"""The distribution of an error over its standard error: Student's t, with any measured tails."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from .._data.backend import Host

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
    if np.isinf(dof).all():
        return 2 * special.ndtr(-np.abs(z))
    if np.all((dof >= _LARGE_DOF) & np.isfinite(dof)):
        return 2 * special.ndtr(-_normal_score(z, dof))
    return 2 * special.stdtr(np.maximum(dof, 1), -np.abs(z))


def _normal_score(t: Host, dof: Host) -> Host:
    """The normal deviate with the same tail as |t|, by the first terms of Hill's (1970) series."""
    half = dof - 0.5
    y = half * np.log1p(t * t / dof)
    return np.sqrt(y) * (1 + (y + 3) / (48 * half**2))


class Tail(Protocol):
    def chance(self, z: Host) -> Host:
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

    def p_value(self, z: Host, dof: Host) -> Host:
        p = two_sided_p(z, dof)
        if self.tails is None:
            return p
        below, above = (tail.chance(np.abs(z)) for tail in self.tails)
        return np.maximum(p, np.minimum(2 * np.where(z > 0, above, below), 1))
