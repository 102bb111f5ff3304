"""Weighted sums over the treated cells, by cohort and period."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import WEIGHTS, Slab
from .._data.slabs import Slabs, Totals
from .._errors import PanelError
from .._model.blocks import Model
from .._model.joint import Joint
from .._model.pipeline import Solution
from .._model.trend import Sizes
from .groups import Groups
from .terms import treated_periods


def effects(model: Model, slab: Slab) -> Array:
    return slab.post() - model.forecast(slab, treated_periods(slab))


def cell_weights(slab: Slab) -> Array:
    """n x treated periods, in the widest float; 0 where there is no outcome."""
    weights = slab.weights()
    return slab.xp.where(slab.xp.isnan(slab.post()), slab.xp.zeros_like(weights), weights)


def only_weighted(slab: Slab, values: Array, weights: Array) -> Array:
    """``values`` with 0 where the weight is, as a NaN there must not count."""
    return slab.xp.where(weights > 0, values, slab.zeros())


@dataclass(frozen=True, eq=False)
class Treated:
    """k x T sums of the weights, alone and times other things."""

    weight: Host
    effect: Host
    cells: Host  # with a positive weight
    features: Host  # k x T x p
    exposure: Host  # k x T x m
    terms: dict[str, Host]  # k x T x 2, for each kind of sizes
    units: Host  # k: with a positive weight in some period
    absent: int  # cells with a weight but no outcome
    uneven: bool  # whether a unit's weights may differ between periods

    @property
    def mean_weight(self) -> float:
        """Weights are divided by it before they are squared, to stay in float32's range."""
        return float(self.weight.sum() / self.cells.sum())

    def shares(self, groups: Groups) -> Host:
        """What makes the weights add up to 1 in each group; it broadcasts to k x W."""
        weight = groups.total(self.weight)
        return groups.spread(1 / np.where(weight > 0, weight, np.inf))


def _add_treated(
    model: Model,
    slopes: Joint | None,
    horizon: int | None,
    sizes: list[Sizes],
    slab: Slab,
    totals: Totals,
) -> None:
    xp, where = slab.xp, (slab.cohort, treated_periods(slab), ...)
    weights, post = cell_weights(slab), slab.post()
    if horizon is not None:
        weights[:, horizon:] = 0.0
    used = weights > 0
    faults = [~(xp.isfinite(weights) & (weights >= 0)), xp.isinf(post) & used]
    totals["faults"][where] += slab.wide(xp.stack([xp.any(x, axis=0) for x in faults], axis=1))
    totals["absent"][0] += slab.wide(xp.count_nonzero(xp.isnan(post) & (slab.weights() > 0)))
    totals["units"][slab.cohort] += slab.wide(xp.count_nonzero(xp.any(used, axis=1)))
    totals["cells"][where] += slab.wide(xp.count_nonzero(used, axis=0))
    totals["features"][where] += weights.T @ slab.wide(model.features(slab)).T
    totals["effect"][where] += xp.sum(
        weights * only_weighted(slab, effects(model, slab), weights), axis=0
    )
    for kind in sizes:
        totals[kind.name][where] += weights.T @ slab.wide(kind.terms(slab)).T
    if slopes is not None:
        totals["exposure"][where] += xp.sum(
            weights * only_weighted(slab, slopes.exposure(slab), weights), axis=1
        ).T


def sum_treated(
    slabs: Slabs,
    solution: Solution,
    slopes: Joint | None,
    horizon: int | None = None,
    sizes: Sizes | None = None,
) -> Treated:
    """Sum over all treated cells, or over each unit's first ``horizon``."""
    model, labels = solution.model, solution.labels
    k, size, n_periods = model.basis.shape
    fitted = None if model.trend is None else model.trend.sizes
    kinds = [kind for kind in (fitted, sizes) if kind is not None]
    shapes: dict[str, tuple[int, ...]] = {
        **{kind.name: (k, n_periods, 2) for kind in kinds},
        "faults": (k, n_periods, 2),
        "absent": (1,),
        "units": (k,),
        "cells": (k, n_periods),
        "effect": (k, n_periods),
        "features": (k, n_periods, size),
        "exposure": (k, n_periods, 0 if slopes is None else len(slopes.slopes)),
    }
    totals = slabs.accumulate(
        "Adding effects", partial(_add_treated, model, slopes, horizon, kinds), shapes, range(1, k)
    )
    bad_weights, infinite = map(np.flatnonzero, totals["faults"].sum(axis=0).T)
    if bad_weights.size:
        raise PanelError(
            f"Some weights are negative, NaN or infinite in treated cells of "
            f"{labels.name_periods(bad_weights)}. Use 0 to leave a unit or a cell out."
        )
    if infinite.size:
        raise PanelError(
            f"Some treated outcomes are infinite in {labels.name_periods(infinite)}. Correct "
            "them, or leave them out with NaN or a weight of 0."
        )
    if not totals["cells"].any():
        raise PanelError(
            "No treated cell has both an outcome and a positive weight, so there is nothing to "
            "average. Check the weights, and that Y holds the treated outcomes."
        )
    absent = int(totals["absent"][0])
    by_cell = WEIGHTS in slabs.arrays and slabs.arrays[WEIGHTS].shape[1] > 1
    return Treated(
        totals["features"][:, :, -1],  # the last feature is 1
        totals["effect"],
        totals["cells"],
        totals["features"],
        totals["exposure"],
        {kind.name: totals[kind.name] for kind in kinds},
        totals["units"],
        absent,
        by_cell or absent > 0,
    )
