"""Measure the errors of very many controls on a sample of them.

Variances are sums over the controls, and a few ten thousand give them to 1%. Units that are noisy
or far from the others, and so weigh most in those sums, are sampled more densely, up to all of
them. Whether a unit is drawn depends on its own outcomes alone, so row order does not matter.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._corners.factors import Corners
from .._data.backend import Host, to_host
from .._data.design import Design
from .._data.sizing import slab_cells
from .._data.slab import OUTCOME, Reading, Slab
from .._data.slabs import Slabs
from .._data.strata import Sample

_NEVER_TREATED = 20_000  # to draw; a standard error is then good to about 0.5%
# The others are controls only beside the never treated, so half as many do as well in every period.
_OTHERS_SPACING = 2
_LEAST_SPACING = 3  # with less, drawing the sample costs what it saves
_ORDINARY = 4.0  # a unit's importance, from which each doubling doubles its chance
_STRIPES = 64  # in a standard deviation of the projection whose fraction decides the draw
_TOLERANCE = 0.04  # in any period's sum of squares, which is 2% of a standard error


@dataclass(frozen=True, eq=False)
class _Part:
    """What a slab gives."""

    cohort: int
    values: Host  # the untreated cells of the units drawn
    strata: Host  # of those
    counts: Host  # of all its units, by stratum
    squares: Host  # of all their residuals: by period for the never treated, and else in all
    drawn_squares: Host  # the same, a row for each unit drawn


@dataclass(frozen=True, eq=False)
class _Draw:
    basis: Host  # k x q x T
    origin: Host  # k x T
    noise: Host  # k
    precision: Host  # k x q: of the factor scores, over their number
    direction: Host  # k x T: gives each unit a number that is as good as random
    spacings: tuple[float, float]  # of the never treated, and of the others

    def __call__(self, slab: Slab) -> _Part:
        xp, c, spacing = slab.xp, slab.cohort, self.spacings[slab.cohort > 0]
        n_strata = int(np.ceil(np.log2(spacing))) + 1
        values = slab.pre - slab.shared(self.origin)[c, : slab.n_pre]
        basis = slab.shared(self.basis)[c, :, : slab.n_pre]
        scores = slab.backend.project(basis, values)
        key = values @ slab.shared(self.direction)[c, : slab.n_pre]
        rss = slab.backend.sum_squares(values, -1) - slab.backend.sum_squares(scores, -2)
        distance = slab.shared(self.precision)[c, :] @ (scores * scores)
        key, rss, distance = to_host(xp.stack([key, rss, distance])).astype(np.float64)

        importance = np.maximum(rss / self.noise[c], 1) * np.maximum(distance, 1)
        strata = np.clip(np.log2(2 * importance / _ORDINARY), 0, n_strata - 1).astype(int)
        chances = np.minimum(2.0**strata / spacing, 1)
        # Identical rows are drawn all or none; the limit keeps that from filling the memory.
        rows = np.flatnonzero(key % 1 < chances)[: int(2 * chances.sum()) + 16]
        squares, drawn = np.array([rss.sum()]), rss[rows, None]
        if c == 0:
            residuals = values - scores.T @ basis
            squares = to_host(slab.backend.sum_squares(residuals, -2))
            drawn = to_host(xp.take(residuals, slab.backend.put(rows), axis=0)) ** 2
        taken = to_host(xp.take(slab.pre, slab.backend.put(rows), axis=0))
        return _Part(
            c, taken, strata[rows], np.bincount(strata, minlength=n_strata), squares, drawn
        )


def _plan(design: Design, corners: Corners, spacing: float) -> _Draw:
    basis, fixed = corners.basis(design)[:, :-1], int(corners.fixed_effects)
    precision = np.zeros(basis.shape[:2])
    values = np.where(corners.values > corners.floor[:, None], corners.values, np.inf)
    precision[:, fixed:] = design.heights[:, None] / values**2 / max(corners.rank, 1)
    row_noise = np.maximum(corners.residual, corners.floor**2) / design.heights + 1e-300
    direction = np.random.default_rng(0).standard_normal(design.shape[1]) * ~design.treated
    deviation = np.sqrt((corners.residuals()[:, 0] + 1e-300) / design.heights)
    return _Draw(
        basis,
        corners.origin,
        row_noise,
        precision,
        direction * (_STRIPES / deviation)[:, None],
        (spacing, _OTHERS_SPACING * spacing),
    )


def _stratum(slabs: Slabs, parts: list[_Part], stratum: int) -> Slabs:
    chosen = [part.values[part.strata == stratum] for part in parts]
    values = np.zeros((sum(map(len, chosen)), slabs.shape[1]), slabs.reading.dtype)
    for stop, rows in zip(np.cumsum([len(x) for x in chosen]), chosen, strict=True):
        values[stop - len(rows) : stop, : rows.shape[1]] = rows
    cohort_of = np.repeat([part.cohort for part in parts], [len(x) for x in chosen])
    cells = min(slabs.cells or np.inf, slab_cells(slabs.backend, values.shape, None))
    reading = Reading(slabs.reading.dtype)
    small = Slabs({OUTCOME: values}, cohort_of, slabs.n_pre, slabs.backend, reading, int(cells))
    return replace(small, keep=slabs.keep, may_keep=True, lanes=slabs.lanes)


def draw_sample(slabs: Slabs, design: Design, corners: Corners, limit: int | None) -> Sample | None:
    """One pass. None if the controls are few, if it has no room, or if it misses the known sums."""
    spacing = design.sizes[0] / _NEVER_TREATED
    count = _NEVER_TREATED + design.sizes[1:].sum() / (_OTHERS_SPACING * spacing)
    size = 2 * count * design.shape[1] * np.dtype(slabs.reading.dtype).itemsize
    if (
        spacing < _LEAST_SPACING
        or slabs.reading.adjustment is not None
        or size > (limit or np.inf) / 2
    ):
        return None
    parts, strata = slabs.gather("Sampling controls", _plan(design, corners, spacing)), []
    for never in (True, False):
        side = sorted((p for p in parts if (p.cohort == 0) == never), key=lambda p: p.cohort)
        counts = np.sum([part.counts for part in side], axis=0)
        drawn = np.bincount(np.concatenate([part.strata for part in side]), minlength=len(counts))
        stands_for = counts / np.maximum(drawn, 1)
        estimate = sum(stands_for[part.strata] @ part.drawn_squares for part in side)
        known = sum(part.squares for part in side)
        # The treated are controls beside the never treated, so their share of the error counts.
        share = 1.0 if never else min(1.0, counts.sum() / design.sizes[0])
        if np.any(share * np.abs(estimate - known) > _TOLERANCE * known):
            return None
        strata += [
            (stands_for[h], _stratum(slabs, side, h)) for h in np.flatnonzero(drawn).tolist()
        ]
    return Sample(strata, design.shape[0] / count)
