"""The small sums that are all the block regressions need from the data.

A unit's *features* for cohort i are ``basis[i] @ values`` with a 1 appended. Its *scores* are the
same of ``values - origin[i]``: its row of U times the singular values, after its mean with
fixed effects. Slabs compute features, which stay small in float32; the host works with scores.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._corners.factors import Corners
from .._data.backend import Array, Host
from .._data.design import Design
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums of products of scores over the units of corner c, indexed [i, c] for i >= c."""

    own: Host  # of cohort i's scores with themselves
    cross: Host  # of cohort i's scores with corner c's

    def truncated(self, columns: int) -> "Moments":
        keep = np.r_[:columns, -1]
        return Moments(self.own[..., keep[:, None], keep], self.cross[..., keep[:, None], keep])


def features(slab: Slab, basis: Array) -> Array:
    """(b, p, n) features of a slab's units, from a (b, p, periods) stack of bases."""
    count, size, n_periods = basis.shape
    flat = slab.xp.reshape(basis, (count * size, n_periods))[:, : slab.n_pre]
    result = slab.xp.reshape(slab.backend.project(flat, slab.pre), (count, size, slab.size))
    result[:, -1, :] = 1.0
    return result


def regressors_of(size: int, fixed_effects: bool) -> Host:
    """Which of ``size`` scores the controls are regressed on: any constant, then the factors."""
    return np.array([size - 1, *range(1, size - 1)]) if fixed_effects else np.arange(size - 1)


def to_scores(basis: Host, origin: Host) -> Host:
    """For each cohort, the p x p matrix that turns features into scores."""
    shift = np.eye(basis.shape[1])[None].repeat(len(basis), axis=0)
    shift[:, :, -1] -= np.vecdot(basis, origin[:, None])
    return shift


def gram_maps(basis: Host) -> Host:
    """k x p x (1 + T): what turns a unit's [1, values] into its features."""
    maps = np.pad(basis, ((0, 0), (0, 0), (1, 0)))
    maps[:, -1, 0] = 1.0
    return maps


def _add_products(basis: Host, slab: Slab, totals: Totals) -> None:
    first, size = slab.cohort, basis.shape[1]
    stack = features(slab, slab.shared(basis)[first:, ...])
    flat = slab.xp.reshape(stack, (-1, slab.size))
    totals["own"][first:, first, ...] += slab.wide(stack @ stack.mT)
    # Cohort m counts in the corners from m on, so one total serves them all.
    if "cross" in totals:
        totals["cross"][first * size :, first * size :] += slab.wide(flat @ flat.T)
    else:
        totals["images"][first * size :, : slab.n_pre] += slab.wide(flat @ slab.pre)


def _project(slabs: Slabs, basis: Host) -> tuple[Host, Host]:
    """With more features than periods, the cross products go by way of the periods."""
    k, size, n_periods = basis.shape
    name = "cross" if k * size <= n_periods else "images"
    shapes = {"own": (k, k, size, size), name: (k * size, min(k * size, n_periods))}
    totals = slabs.accumulate("Projecting", partial(_add_products, basis), shapes, range(k - 1))
    own, cross = np.cumsum(totals["own"], axis=1), totals[name]
    if name == "images":
        cross = basis.reshape(k * size, n_periods) @ cross.T
        cross[size - 1 :: size] = own[np.arange(k), np.arange(k), -1].ravel()  # the constant's row
    return own, cross.reshape(k, size, k, size).transpose(0, 2, 1, 3)


def measure_moments(slabs: Slabs, design: Design, corners: Corners) -> Moments:
    """From the Gram matrices if the route left them, and otherwise in one pass."""
    basis = corners.basis(design)
    k, size, _ = basis.shape
    if corners.grams is None:
        own, cross = _project(slabs, basis)
    else:
        maps = gram_maps(basis)
        own, cross = np.zeros((2, k, k, size, size))
        for c, gram in enumerate(corners.grams[:-1]):
            later = maps[c:, :, : len(gram)]
            half = (later.reshape(-1, len(gram)) @ gram).reshape(later.shape)
            own[c:, c], cross[c:, c] = half @ later.mT, half @ later[0].T
    shift = to_scores(basis, corners.origin)
    left = shift[:, None]
    return Moments(left @ own @ left.mT, left @ cross @ shift.mT)
