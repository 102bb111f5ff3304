"""A start for the joint model, and the check that its slopes can be told apart."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._errors import Labels, PanelError
from .elimination import pivots
from .joint import Joint
from .traits import unit_covariates_of

_COLLINEAR = 1e-11  # share of a covariate's sum of squares
_POWER_STEPS, _SPARE_VECTORS = 3, 5
_ROWS_A_FACTOR = 30  # enough for a start


def _add_changes(model: Joint, slab: Slab, totals: Totals) -> None:
    """Changes from one period to the next have no unit effects, whatever is missing."""
    xp, cells, known = slab.xp, model.cells(slab), model.known(slab)
    changes = xp.stack([x[:, 1:] - x[:, :-1] for x in cells.layers])
    both = slab.zeros(slab.size, 1) + 1.0
    if cells.seen is not None:
        both = cells.seen[:, 1:] * cells.seen[:, :-1]
        changes *= both
    for a in range(known.shape[0]):
        totals["pairs"][: slab.n_pre - 1, a, :] += slab.wide(both.T @ (known * known[a, :]).T)
    totals["sums"][:, :, : slab.n_pre - 1] += slab.wide(known @ changes)
    for name, stack in (("changes", changes), ("levels", xp.stack(cells.layers))):
        flat = xp.reshape(stack, (len(cells.layers), stack.shape[1] * stack.shape[2]))
        totals[name] += slab.wide(flat @ flat.T)


def check_slopes(gram: Host, size: Host, explained_by: str | None, labels: Labels) -> None:
    """Name the covariates of which nothing is left, next to their ``size``."""
    scale = np.sqrt(np.where(size > 0, size, 1.0))
    gram = gram / np.outer(scale, scale)
    absorbed = np.flatnonzero(np.diag(gram) <= _COLLINEAR)
    if absorbed.size:
        cause = f"absorbed by {explained_by}" if explained_by else "0"
        raise PanelError(
            f"In the untreated cells, {labels.name_covariates(absorbed)} "
            f"{'is' if absorbed.size == 1 else 'are'} {cause}, so no slope can be estimated. "
            "Keep only covariates that vary over both units and periods before treatment. One "
            "that never changes within a unit belongs in unit_covariates=."
        )
    repeated = np.flatnonzero(pivots(gram, _COLLINEAR) == 0)
    if repeated.size:
        j = repeated[0]
        shares = np.abs(np.linalg.solve(gram[:j, :j], gram[:j, j])) * np.sqrt(np.diag(gram)[:j])
        others = labels.name_covariates(np.flatnonzero(shares > 1e-4 * shares.max()))
        raise PanelError(
            f"In the untreated cells, {labels.name_covariates([j])} is collinear with {others}"
            f"{f' and {explained_by}' if explained_by else ''}. Drop one of them."
        )


def _add_power(additive: Joint, block: Host, centred: bool, slab: Slab, totals: Totals) -> None:
    rows = additive.rows(slab)
    values = additive.residuals(slab, rows)
    vectors = slab.shared(block)
    scores = vectors[:, : slab.n_pre] @ values.T
    if not centred:  # the factors must also carry what the additive model explains
        mean = slab.shared(additive.basis)
        profile = (slab.shared(additive.origin) + slab.shared(additive.level))[None, :]
        scores = scores + (vectors @ mean.T) @ rows.scores + vectors @ profile.T
        by_profile = slab.xp.sum(scores, axis=1, keepdims=True) * profile
        totals["product"] += slab.wide((scores @ rows.scores.T) @ mean + by_profile)
    totals["product"][:, : slab.n_pre] += slab.wide(scores @ values)


def _add_covariate_power(additive: Joint, block: Host, slab: Slab, totals: Totals) -> None:
    """A power step on the covariates, and the products of what the block leaves of all layers."""
    layers = additive.errors(slab, additive.rows(slab))
    vectors, rests = slab.shared(block)[:, : slab.n_pre], []
    for j, layer in enumerate(layers):
        scores = vectors @ layer.T
        totals["product"][j, :, : slab.n_pre] += slab.wide(scores @ layer)
        rests.append(slab.xp.reshape(layer - scores.T @ vectors, (-1,)))
    flat = slab.xp.stack(rests)
    totals["rests"] += slab.wide(flat @ flat.T)


def _first_block(count: int, n_periods: int) -> Host:
    # Not the caller's seed: where the iteration ends must not depend on it.
    return np.random.default_rng(0).standard_normal((min(count, n_periods), n_periods))


def _start_cohorts(design: Design, rank: int) -> range:
    return range(min(design.k - 1, int(np.searchsorted(design.heights, _ROWS_A_FACTOR * rank))) + 1)


def without_shared_factors(slabs: Slabs, design: Design, additive: Joint, rank: int) -> Joint:
    """The additive model, with slopes from what the covariates' own leading factors leave.

    A covariate that shares factors with the outcome takes on their part if it is fitted first,
    and the iteration may never give it back. Projecting them out is Pesaran's (2006) idea.
    """
    count, n_periods = len(additive.names), design.shape[1]
    block = _first_block(min(rank + _SPARE_VECTORS, n_periods // 2), n_periods)
    shapes = {"product": (count, *block.shape), "rests": (count, count)}
    for _ in range(_POWER_STEPS + 1):
        visit = partial(_add_covariate_power, additive, np.linalg.qr(block.T)[0].T)
        totals = slabs.accumulate("Starting", visit, shapes, _start_cohorts(design, rank))
        scale = np.sqrt(np.diag(totals["rests"])[1:]) + 1e-150
        block = np.tensordot(scale**-2, totals["product"][1:], 1)
    inverse = np.linalg.pinv(totals["rests"][1:, 1:] / np.outer(scale, scale), _COLLINEAR)
    change = inverse @ (totals["rests"][1:, 0] / scale) / scale
    tables = additive.tables.copy()
    tables[0] -= np.tensordot(change, tables[1:], 1)
    return replace(additive, tables=tables, slopes=additive.slopes + change)


def additive_start(
    slabs: Slabs, design: Design, observed: Host, fixed: bool, labels: Labels
) -> Joint:
    """Unit and period effects, the traits' paths and the slopes, from first differences."""
    names, n_periods = slabs.data_names, design.shape[1]
    count, traits = len(names), unit_covariates_of(slabs, fixed)
    level = np.zeros(n_periods) if slabs.reading.level is None else slabs.reading.level
    has_holes = bool(observed.sum() < design.sizes @ design.n_pre)
    empty = Joint(names, True, has_holes, level, np.empty(0), np.empty(0), np.zeros((1, 1)), traits)
    known = 1 + (0 if traits is None else traits.size)
    shapes = {
        "pairs": (n_periods - 1, known, known),
        "sums": (count, known, n_periods - 1),
        "changes": (count, count),
        "levels": (count, count),
    }
    totals = slabs.accumulate("Differencing", partial(_add_changes, empty), shapes, banded=True)
    inverses = np.linalg.pinv(totals["pairs"], _COLLINEAR, hermitian=True)
    means = np.einsum("tab,jbt->jat", inverses, totals["sums"])
    within = totals["changes"] - np.einsum("jat,lat->jl", means, totals["sums"])
    levels = totals["levels"][1:, 1:]
    if not fixed:
        check_slopes(levels, np.diag(levels), None, labels)
    elif totals["pairs"].any():
        # Rounding of the levels, in float32 at worst, is all that a unit constant's changes hold.
        size = np.diag(totals["changes"])[1:] + 1e-3 * np.diag(levels)
        check_slopes(within[1:, 1:], size, "the fixed effects", labels)
    scale = np.sqrt(np.diag(totals["changes"])[1:] + 1e-6 * np.diag(levels))
    inverse = np.linalg.pinv(within[1:, 1:] / np.outer(scale, scale) + 1e-9 * np.eye(count - 1))
    slopes = inverse @ (within[1:, 0] / scale) / scale
    paths = np.cumsum(np.pad(means, ((0, 0), (0, 0), (1, 0))), axis=2)
    paths[0] -= np.tensordot(slopes, paths[1:], 1)
    if traits is not None and not fixed:  # the last trait is the constant, and takes the origin
        paths[:, -1] += paths[:, 0]
        paths[0, -1] += level
        paths[:, 0], paths[0, 0] = 0.0, -level
    return replace(empty, tables=paths, slopes=slopes)


def with_factors(
    slabs: Slabs, design: Design, observed: Host, additive: Joint, rank: int, fixed: bool
) -> Joint:
    """The additive model, and the leading factors of its residuals by power iteration."""
    if rank == 0:
        return additive
    paths, cohorts = additive.tables, _start_cohorts(design, rank)
    count, n_periods = len(paths), design.shape[1]
    share = np.maximum(observed[: cohorts.stop].sum(axis=0), 1) if fixed else 1.0
    block = _first_block(rank + _SPARE_VECTORS, n_periods)
    for _ in range(_POWER_STEPS):
        visit = partial(_add_power, additive, np.linalg.qr(block.T)[0].T, fixed)
        block = slabs.accumulate("Starting", visit, {"product": block.shape}, cohorts)["product"]
    factors = np.linalg.svd(block, full_matrices=False)[2][:rank] / share
    columns = np.vstack([additive.basis, factors]) if fixed else factors
    tables = np.zeros((count, rank + fixed, n_periods))
    tables[0] = np.linalg.qr(columns.T)[0].T
    if fixed:
        tables[:, 0] = paths[:, 0]
    tables = np.concatenate([tables, paths[:, 1:]], axis=1)
    prior = np.diag([0.0] * fixed + [0.01] * rank)
    return replace(additive, fixed_effects=fixed, tables=tables, prior=prior)
