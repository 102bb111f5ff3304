"""The small sums that are all the block regressions need from the data.

A unit's *features* for cohort i are ``basis[i] @ values`` with a 1 appended. Its *scores* are the
same of ``values - origin[i]``: its row of U times the singular values, after its mean with
fixed effects. Slabs compute features, which stay small in float32; the host works with scores.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._corners.factors import Corners, Grams
from .._corners.products import multiply
from .._data.backend import Array, Host
from .._data.design import Design
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums of products of scores over the units of corner c, indexed [row, c] for c <= i."""

    cohorts: Host  # the cohort i of each row
    own: Host  # of cohort i's scores with themselves
    cross: Host  # of cohort i's scores with corner c's


def features(slab: Slab, basis: Array, stop: int | None = None) -> Array:
    """(b, p, n) features of a slab's units, from a stack of bases that are 0 from ``stop`` on."""
    (count, size, n_periods), values = basis.shape, slab.pre
    if stop is not None and slab.backend.multiplies_views:
        values = values[:, :stop]
    flat = slab.xp.reshape(basis, (count * size, n_periods))[:, : values.shape[1]]
    result = slab.xp.reshape(slab.backend.project(flat, values), (count, size, slab.size))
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


def apply_gram(maps: Host, gram: Host) -> tuple[Host, Host]:
    """A corner's sums of these features' products: with [1, values], and with themselves."""
    maps = maps[:, :, : len(gram)]
    half = (maps.reshape(-1, len(gram)) @ gram).reshape(maps.shape)
    return half, half @ maps.mT


def add_own_products(basis: Host, cohorts: Host, slab: Slab, totals: Totals) -> Array:
    """Add to ``totals["own"][m, row]`` for the bases of the ``cohorts`` that follow cohort m.

    Returns the features of those that follow the slab's.
    """
    first = int(np.searchsorted(cohorts, slab.cohort))
    stack = features(slab, slab.shared(basis)[first:, ...])
    for member, part in slab.split(stack):
        row = int(np.searchsorted(cohorts, member.cohort))
        later = part if row == first else part[row - first :, ...]
        totals["own"][member.cohort, row:, ...] += slab.wide(later @ later.mT)
    return stack


def _add_all_products(basis: Host, slab: Slab, totals: Totals) -> None:
    stack = add_own_products(basis, np.arange(len(basis)), slab, totals)
    flat, first = slab.xp.reshape(stack, (-1, slab.size)), slab.cohort * basis.shape[1]
    # Cohort m counts in the corners from m on, so one total serves them all.
    totals["cross"][first:, first:] += slab.wide(flat @ flat.T)


def _from_features(slabs: Slabs, basis: Host, cohorts: Host) -> tuple[Host, Host]:
    k, size, _ = basis.shape
    shapes = {"own": (k, k, size, size), "cross": (k * size, k * size)}
    visit = partial(_add_all_products, basis)
    own, cross = slabs.accumulate("Projecting", visit, shapes, range(k - 1)).values()
    cross = cross.reshape(k, size, k, size).transpose(0, 2, 1, 3)
    return np.cumsum(own[:, cohorts], axis=0).swapaxes(0, 1), cross[cohorts]


def _add_own_and_sums(
    basis: Host, cohorts: Host, wanted: range, slab: Slab, totals: Totals
) -> None:
    if slab.cohort in wanted:
        add_own_products(basis, cohorts, slab, totals)
        totals["columns"][slab.cohorts, : slab.n_pre] += slab.wide(slab.by_cohort(slab.pre.T)).T


def _from_images(
    slabs: Slabs, design: Design, anchors: Grams, basis: Host, cohorts: Host
) -> tuple[Host, Host]:
    """With more features than periods, the cross products go by way of the periods."""
    (k, size, n_periods), maps = basis.shape, gram_maps(basis)
    shapes = {"own": (k, len(cohorts), size, size), "columns": (k, n_periods)}
    wanted = range(int(0 in anchors), cohorts[-1])
    visit = partial(_add_own_and_sums, basis[cohorts], cohorts, wanted)
    products = partial(multiply, slabs, design, anchors, basis[:, :-1], np.arange(k))
    if slabs.may_keep:  # bands save more than a pass costs
        totals = slabs.accumulate("Projecting", visit, shapes, wanted, banded=True) | products({})
    else:
        totals = products(shapes, visit)
    own, sums = totals["own"], totals["columns"]
    if 0 in anchors:
        own[0], sums[0] = apply_gram(maps[cohorts], anchors[0])[1], anchors[0][0, 1:]
    images = np.empty_like(maps)  # each corner's features, times its [1, values]
    images[:, :-1, 1:] = totals["products"].reshape(k, size - 1, n_periods)
    images[:, -1] = np.column_stack([design.heights, np.cumsum(sums, axis=0)])
    images[:, :-1, 0] = np.vecdot(maps[:, :-1], images[:, -1:])
    cross = maps[cohorts].reshape(-1, n_periods + 1) @ images.reshape(k * size, -1).T
    cross = cross.reshape(-1, size, k, size).transpose(0, 2, 1, 3)
    return np.cumsum(own, axis=0, out=own).swapaxes(0, 1), cross


def _from_grams(grams: Grams, basis: Host, cohorts: Host) -> tuple[Host, Host]:
    (k, size, _), maps = basis.shape, gram_maps(basis)
    own, cross = np.zeros((2, len(cohorts), k, size, size))
    for c in range(cohorts[-1]):
        first = np.searchsorted(cohorts, c)
        half, own[first:, c] = apply_gram(maps[cohorts[first:]], grams[c])
        cross[first:, c] = half @ maps[c, :, : len(grams[c])].T
    return own, cross


def measure_moments(slabs: Slabs, design: Design, corners: Corners, cohorts: Host) -> Moments:
    """For these rising cohorts. If the route left all the Gram matrices, it takes no pass."""
    basis = corners.basis(design)
    k, size, n_periods = basis.shape
    if len(corners.grams) == k:
        own, cross = _from_grams(corners.grams, basis, cohorts)
    elif k * size <= n_periods and not corners.grams:
        own, cross = _from_features(slabs, basis, cohorts)
    else:
        own, cross = _from_images(slabs, design, corners.grams, basis, cohorts)
    means = np.vecdot(basis, corners.origin[:, None])
    rows = means[cohorts, None]
    return Moments(cohorts, _shifted(own, rows, rows), _shifted(cross, rows, means))


def _shifted(products: Host, left: Host, right: Host) -> Host:
    """Products of features to those of scores, in place, given the origins' features."""
    if left.any() or right.any():
        products -= left[..., :, None] * products[..., -1:, :]
        products -= products[..., :, -1:] * right[..., None, :]
    return products
