"""Weight the blend's candidates by how well they forecast controls that are left out."""

from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._model.elimination import outer_rows
from .._model.rank import representatives
from .candidates import Cells, Slopes

_FEW_CONTROLS = 256  # with more, the mean leverage serves, and no one control sways the weights
_SOFTNESS = 4.0  # twice what independent Gaussian errors would call for, as real ones are not
_LEAST_SPARE = 1e-9


@dataclass(frozen=True, eq=False)
class Mix:
    weights: Host  # of the candidates
    optimism: float  # the factor by which choosing them on the controls understates their error


def _weights(scores: Host, n_controls: float, floor: float) -> Host:
    """In proportion to ``(S / min S)^(-n / 4)``, along the last axis."""
    logs = -n_controls / _SOFTNESS * np.log(np.maximum(scores, 0) + floor)
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def _pooled_scores(cells: Cells, candidates: Slopes, share: Host) -> Host:
    """Residual sums of squares over ``(1 - mean leverage)^2``, from the Gram matrices alone."""
    count, slopes = cells.count[cells.block], candidates.slopes
    squares = cells.dictionary.squares[cells.period] - count * cells.outcome_means**2
    residual = squares + np.vecdot(cells.times(cells.gram, slopes) - 2 * cells.cross, slopes)
    leverage = (1 + np.sum(candidates.inverse * cells.gram, axis=(2, 3))) / cells.count
    return residual / np.maximum(1 - leverage[:, cells.block], _LEAST_SPARE) ** 2 @ share


def _untreated(slab: Slab) -> Array:
    return slab.xp.concat([slab.pre, slab.zeros(slab.size, slab.n_periods - slab.n_pre)], axis=1)


def _left_out_products(cells: Cells, candidates: Slopes, share: Host) -> Host:
    """n x m x m: for each control, the sums of products of the candidates' left-out errors."""
    solution, m = cells.dictionary.solution, len(candidates.slopes)
    design, controls = solution.design, range(cells.corner.max() + 1)
    units = design.units_of(controls)
    values = solution.slabs.collect(
        "Scoring", _untreated, design.shape[1], "float64", rows=units, on_host=True
    )
    products = np.zeros((len(units), m, m))
    for cohort in np.unique(cells.cohort).tolist():
        blocks, own = np.flatnonzero(cells.cohort == cohort), cells.cohort[cells.block] == cohort
        block = cells.block[own] - blocks[0]
        scores, slopes = cells.dictionary.basis[cohort, :-1] @ values.T, candidates.slopes[:, own]
        inverse = candidates.inverse[:, blocks].reshape(m, len(blocks), -1).swapaxes(0, 1)
        pairs = outer_rows(np, scores - cells.means[blocks, :, None])
        spare = np.maximum(1 - 1 / cells.count[blocks, None, None] - inverse @ pairs, _LEAST_SPARE)
        is_control = design.cohort_of[units] <= cells.corner[blocks, None, None]
        intercepts = cells.outcome_means[own] - np.vecdot(slopes, cells.means[blocks][block])
        errors = slopes.swapaxes(0, 1) @ scores
        errors += intercepts.T[:, :, None] - values.T[cells.period[own], None]
        errors *= (is_control / spare)[block] * np.sqrt(share[own, None, None])
        errors = np.ascontiguousarray(errors.T)
        products += errors @ errors.mT
    return products


def weigh(cells: Cells, candidates: Slopes) -> Mix:
    """Score each candidate by ``S = sum (d_jt / (1 - h_j))^2`` over the representative cohorts.

    Each cell counts by its treated units over its controls. For the optimism, each control is
    scored again under the weights that the others give.
    """
    solution = cells.dictionary.solution
    design, corners = solution.design, solution.blocks.corners
    cohorts, of_cohort = representatives(design)
    cohort, count = cells.cohort[cells.block], cells.count[cells.block]
    share = of_cohort[np.searchsorted(cohorts, cohort)] / np.bincount(cohort)[cohort]
    n_controls = float(share @ count)
    floor = float(corners.floor[0] ** 2 / (design.heights[0] * design.n_pre[0])) + 1e-300
    if count.max() > _FEW_CONTROLS:
        return Mix(
            _weights(_pooled_scores(cells, candidates, share / count), n_controls, floor), 1.0
        )
    products = _left_out_products(cells, candidates, share / count)
    by_control = np.einsum("jaa->ja", products)
    weights = _weights(scores := by_control.sum(axis=0), n_controls, floor)
    without = _weights(scores - by_control, n_controls - 1, floor)
    honest = np.sum(np.vecdot(np.vecdot(products, without[:, None]), without))
    claimed = weights @ products.sum(axis=0) @ weights
    return Mix(weights, max(1.0, float((honest + floor) / (claimed + floor))))
