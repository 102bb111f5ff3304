"""Weight the blend's candidates by how well they forecast controls that are left out."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array, Host, to_host
from .._data.slab import Slab
from .._model.elimination import outer_rows
from .._model.holes import RowFits
from .candidates import PLAIN_DID, Cells, Slopes
from .dictionary import bread_on_features, centred_products, rounding_of
from .leverage import HIGH, Leverage

_SOFTNESS = 4.0  # twice what independent Gaussian errors would call for, as real ones are not
_MOST_LEVERAGE = 5.0  # times the mean; Gaussian features of the usual dozen stay below it
_CLEAR = 2.0  # standard errors
_LEAST_GAP = 1e-9  # between a leverage and 1


@dataclass(frozen=True, eq=False)
class Mix:
    weights: Host  # of the candidates
    optimism: float  # the factor by which choosing them on the controls understates their error


@dataclass(frozen=True, eq=False)
class _Influential:
    """The n controls of high leverage, as the b scored cohorts see them."""

    features: Host  # b x q x n
    outcomes: Host  # T x n
    observed: Host  # T x n: 1 where the unit is an observed control
    precision: Host  # b x n: its weight


def _select(
    leverage: Leverage, cohorts: Host, fits: RowFits | None, slab: Slab
) -> tuple[Host, ...] | None:
    """The fields of `_Influential` for one slab; None if it has no such control."""
    if slab.cohort >= cohorts[-1]:
        return None
    if not (rows := np.flatnonzero(to_host(leverage(slab) > HIGH))).size:
        return None
    index, (outcomes, observed) = slab.backend.put(rows), np.zeros((2, slab.n_periods, len(rows)))

    def chosen(values: Array) -> Host:
        return to_host(slab.xp.take(values, index, axis=-1))

    outcomes[: slab.n_pre], observed[: slab.n_pre] = chosen(slab.pre.T), 1.0
    features, precision = leverage.basis[:, :-1] @ outcomes, np.ones((len(cohorts), len(rows)))
    if fits is not None and slab.observed is not None and not fits.is_whole(slab):
        observed[: slab.n_pre] = chosen(slab.observed.T)
        for b in np.flatnonzero(cohorts > slab.cohort):
            one = slice(int(cohorts[b]), int(cohorts[b]) + 1)
            own, weights = map(chosen, fits.regress(slab, one))
            features[b], precision[b] = own[0, :-1], weights[0]
    return features, outcomes, observed, precision


def _find_influential(cells: Cells) -> _Influential | None:
    """By least squares on the whole dictionary, whose leverage no candidate's exceeds.

    A sample of the controls holds every unit that lies so far out, so it serves if there is one.
    """
    dictionary, cohorts = cells.dictionary, np.unique(cells.cohort)
    solution, products = dictionary.solution, dictionary.filled.features[cohorts]
    is_control = np.arange(solution.design.k) < cohorts[:, None]
    gram, count = centred_products(products, slice(-1)), np.maximum(products[..., -1, -1], 1)
    ridge = rounding_of(products, solution.blocks.corners.floor[cohorts, None]) + ~is_control
    values, axes = np.linalg.eigh(gram)
    inverse = axes / np.maximum(values, np.maximum(ridge, 1e-30)[..., None])[..., None, :] @ axes.mT
    bread = bread_on_features(inverse, products[..., -1, :-1] / count[..., None], count)
    leverage = Leverage(dictionary.basis[cohorts], bread * is_control[:, :, None, None])

    fits = None if dictionary.observed is None else dictionary.observed.fits
    select, sample = partial(_select, leverage, cohorts, fits), solution.samples.main
    panels = [solution.slabs] if sample is None else [stratum for _, stratum in sample.strata]
    parts = [part for slabs in panels for part in slabs.gather("Scoring", select) if part]
    if not parts:
        return None
    return _Influential(*(np.concatenate(x, axis=-1) for x in zip(*parts, strict=True)))


def _sums_over_controls(cells: Cells, candidates: Slopes) -> tuple[Host, Host]:
    """m x cells each, from the Gram matrices: the sums over all controls of d^2, and of h."""
    count, slopes = cells.count[cells.block], candidates.slopes
    squares = cells.dictionary.products.squares[cells.cohort[cells.block], cells.period]
    squares = squares - count * cells.outcome_means**2
    residual = squares + np.vecdot(cells.times(cells.gram, slopes) - 2 * cells.cross, slopes)
    return residual, 1 + np.sum(candidates.inverse * cells.gram, axis=(2, 3))[:, cells.block]


def _left_out(
    cells: Cells, candidates: Slopes, rows: _Influential, share: Host, most: Host
) -> tuple[Host, Host, Host, Host]:
    """What the n influential controls give the m candidates, with each cell's ``share``.

    Returns each control's sums of products of left-out errors, n x m x m, with leverages capped at
    the m x cells ``most``; its sums of their squares without the cap, n x m; each cell's sums
    over these controls of d^2, of h and of 1, 3 x m x cells; and the standard error of each
    candidate's gain over difference-in-differences, from the gains in single cells.
    """
    m, n = len(candidates.slopes), rows.outcomes.shape[1]
    products, squares, sums = np.zeros((n, m, m)), np.zeros((m, n)), np.zeros((3, *most.shape))
    chance = np.zeros(m)
    for b, cohort in enumerate(np.unique(cells.cohort).tolist()):
        blocks, own = np.flatnonzero(cells.cohort == cohort), cells.cohort[cells.block] == cohort
        block, slopes = cells.block[own] - blocks[0], candidates.slopes[:, own]
        inverse = candidates.inverse[:, blocks].reshape(m, len(blocks), -1).swapaxes(0, 1)
        pairs = outer_rows(np, rows.features[b] - cells.means[blocks, :, None])
        weight = rows.observed[cells.period[own], None] * rows.precision[b]
        leverage = (1 / cells.count[blocks, None, None] + inverse @ pairs)[block] * weight
        intercepts = cells.outcome_means[own] - np.vecdot(slopes, cells.means[blocks][block])
        errors = slopes.swapaxes(0, 1) @ rows.features[b]
        errors += intercepts.T[:, :, None] - rows.outcomes[cells.period[own], None]
        errors *= np.sqrt(weight)
        sums[:2, :, own] = np.vecdot(errors, errors).T, leverage.sum(axis=2).T
        sums[2][:, own] = weight.sum(axis=2).T
        errors *= np.sqrt(share[own, None, None])
        gap = np.maximum(1 - leverage, _LEAST_GAP)
        squares += np.sum(losses := (errors / gap) ** 2, axis=0)
        chance += np.sum((losses - losses[:, PLAIN_DID, None]) ** 2, axis=(0, 2))
        errors /= np.maximum(gap, 1 - most.T[own, :, None])
        errors = np.ascontiguousarray(errors.T)
        products += errors @ errors.mT
    return products, squares.T, sums, np.sqrt(chance)


def _weights(capped: Host, strict: Host, chance: Host, n_controls: float, floor: float) -> Host:
    """In proportion to ``S^(-n / 4)``, along the last axis."""
    scores = np.where(strict + _CLEAR * chance <= strict[..., PLAIN_DID, None], capped, strict)
    logs = -n_controls / _SOFTNESS * np.log(np.maximum(scores, 0) + floor)
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def weigh(cells: Cells, candidates: Slopes) -> Mix:
    """Score each candidate by ``S = sum (d_jt / (1 - h_j))^2`` over the scored cohorts.

    Each cell counts by its treated units over its controls, and adds what the treated's spikes
    cost. Controls of high leverage have their own h, and the others share their mean.

    A leverage near 1 magnifies one control's error so much that it can show a candidate to be
    unsafe, but cannot rank the safe ones. So a candidate that beats difference-in-differences by
    two standard errors is scored again with h at most 5 times its mean. One that beats it by
    chance is not, as that score would reward it for having fitted the largest controls.

    For the optimism, each control of high leverage is scored under the weights that the others
    give.
    """
    solution, m = cells.dictionary.solution, len(candidates.slopes)
    design, plan = solution.design, solution.plan
    cohort, count = cells.cohort[cells.block], cells.count[cells.block]
    share = np.take(plan.scored_shares, np.searchsorted(plan.scored_cohorts, cohort))
    share /= np.bincount(cohort)[cohort] * count
    if (observed := cells.dictionary.observed) is not None:
        share *= (
            observed.count[cohort, cells.period] > 0
        )  # the other cells' sums are of filled values
    n_controls = float(share @ count**2)
    floor = solution.blocks.corners.floor[0] ** 2 / (design.heights[0] * design.n_pre[0]) + 1e-300

    residual, leverage = _sums_over_controls(cells, candidates)
    products, strict, sums = np.zeros((0, m, m)), np.zeros((0, m)), np.zeros((3, 1, 1))
    chance = np.zeros(m)
    if (rows := _find_influential(cells)) is not None:
        most = _MOST_LEVERAGE * leverage / count
        products, strict, sums, chance = _left_out(cells, candidates, rows, share, most)
    others = np.where(count - sums[2] > _LEAST_GAP * count, count - sums[2], np.inf)
    gap = np.maximum(1 - (leverage - sums[1]) / others, _LEAST_GAP)
    pooled = np.maximum(residual - sums[0], 0) * np.isfinite(others) / gap**2 @ share
    spikes = np.vecdot(cells.times(cells.spikes, candidates.slopes), candidates.slopes) @ share

    parts = np.stack([np.einsum("jaa->ja", products), strict])
    scores = pooled + spikes + parts.sum(axis=1)
    weights = _weights(scores[0], scores[1], chance, n_controls, floor)
    scores = scores[:, None] - parts
    without = _weights(scores[0], scores[1], chance, n_controls - 1, floor)
    honest = np.sum(np.vecdot(np.vecdot(products, without[:, None]), without))
    claimed, rest = weights @ products.sum(axis=0) @ weights, weights @ pooled + floor
    return Mix(weights, max(1.0, float((honest + rest) / (claimed + rest))))
