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
from .joint import Joint, zeroed
from .traits import UnitCovariates, unit_covariates_of

_COLLINEAR = 1e-11  # share of a covariate's sum of squares
_POWER_STEPS = 3
_ROWS_A_FACTOR = 30  # enough for a start


def _add_changes(
    names: tuple[str, ...], traits: UnitCovariates | None, slab: Slab, totals: Totals
) -> None:
    """Changes from one period to the next have no unit effects, whatever is missing."""
    xp, (seen, layers) = slab.xp, zeroed(slab, names)
    both = seen[:, 1:] * seen[:, :-1]
    changes = xp.stack([(x[:, 1:] - x[:, :-1]) * both for x in layers])
    known = slab.zeros(1, slab.size) + 1.0
    known = known if traits is None else xp.concat([known, traits.terms(slab)])
    for a in range(known.shape[0]):
        totals["pairs"][: slab.n_pre - 1, a, :] += slab.wide(both.T @ (known * known[a, :]).T)
    totals["sums"][:, :, : slab.n_pre - 1] += slab.wide(known @ changes)
    for name, stack in (("changes", changes), ("levels", xp.stack(layers))):
        flat = xp.reshape(stack, (len(names), stack.shape[1] * stack.shape[2]))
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
    values = (rows.values - additive.fitted(slab, rows)) * rows.seen
    vectors = slab.shared(block)
    scores = vectors[:, : slab.n_pre] @ values.T
    if not centred:  # the factors must also carry what the additive model explains
        mean = slab.shared(additive.basis)
        profile = (slab.shared(additive.origin) + slab.shared(additive.level))[None, :]
        scores = scores + (vectors @ mean.T) @ rows.scores + vectors @ profile.T
        by_profile = slab.xp.sum(scores, axis=1, keepdims=True) * profile
        totals["product"] += slab.wide((scores @ rows.scores.T) @ mean + by_profile)
    totals["product"][:, : slab.n_pre] += slab.wide(scores @ values)


def start_joint(
    slabs: Slabs, design: Design, observed: Host, rank: int, fixed: bool, labels: Labels
) -> Joint:
    """Additive effects and slopes from first differences, then factors by power iteration."""
    names, n_periods = slabs.data_names, design.shape[1]
    count, traits = len(names), unit_covariates_of(slabs, fixed)
    known = 1 + (0 if traits is None else traits.size)
    shapes = {
        "pairs": (n_periods - 1, known, known),
        "sums": (count, known, n_periods - 1),
        "changes": (count, count),
        "levels": (count, count),
    }
    totals = slabs.accumulate("Differencing", partial(_add_changes, names, traits), shapes)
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
    level = np.zeros(n_periods) if slabs.reading.level is None else slabs.reading.level
    has_holes = bool(observed.sum() < design.sizes @ design.n_pre)
    if traits is not None and not fixed:  # the last trait is the constant, and takes the origin
        paths[:, -1] += paths[:, 0]
        paths[0, -1] += level
        paths[:, 0], paths[0, 0] = 0.0, -level
    additive = Joint(names, True, has_holes, level, paths, slopes, np.zeros((1, 1)), traits)
    if rank == 0:
        return additive

    last = min(design.k - 1, int(np.searchsorted(design.heights, _ROWS_A_FACTOR * rank)))
    share = np.maximum(observed[: last + 1].sum(axis=0), 1) if fixed else 1.0
    # Not the caller's seed: where the iteration ends must not depend on it.
    block = np.random.default_rng(0).standard_normal((min(rank + 5, n_periods), n_periods))
    for _ in range(_POWER_STEPS):
        block = np.linalg.qr(block.T)[0].T
        visit = partial(_add_power, additive, block, fixed)
        block = slabs.accumulate("Starting", visit, {"product": block.shape}, range(last + 1))[
            "product"
        ]
    factors = np.linalg.svd(block, full_matrices=False)[2][:rank] / share
    columns = np.vstack([additive.basis, factors]) if fixed else factors
    tables = np.zeros((count, rank + fixed, n_periods))
    tables[0] = np.linalg.qr(columns.T)[0].T
    if fixed:
        tables[:, 0] = paths[:, 0]
    tables = np.concatenate([tables, paths[:, 1:]], axis=1)
    prior = np.diag([0.0] * fixed + [0.01] * rank)
    return replace(additive, fixed_effects=fixed, tables=tables, prior=prior)
