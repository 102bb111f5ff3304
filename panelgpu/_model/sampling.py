"""Measure the errors of very many controls on samples of them.

Variances are sums over the controls, and a few ten thousand give them to 1%. A *pilot* of a few
thousand is enough for what only steers the work, such as a rank that is clear. Units that are noisy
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
from .._data.strata import Sample, Samples
from .plan import Plan, sample_room

_ORDINARY = 4.0  # a unit's importance, from which each doubling doubles its chance
_STRATA = 32
_GPU_ROOM = 50  # times a stratum's size; unlike kept slabs, it does not give way
_STRIPES = 64  # in a standard deviation of the projection whose fraction decides the draw
_TOLERANCE = 0.04  # in a sum of squares, which is 2% of a standard error

_Rows = list[tuple[int, Host, Host]]  # by slab: its cohort, the values drawn, and a mask of them
_Strata = list[tuple[float, _Rows]]  # each with the units that one stands for


@dataclass(frozen=True, eq=False)
class _Part:
    """What a slab gives. Sums of squared residuals are by period for the never treated."""

    cohort: int
    counts: Host  # of all its units, by stratum
    squares: Host  # of all its units
    values: Host  # the untreated cells of the units drawn
    strata: Host  # of those
    reach: Host  # of those: the widest spacing at which each is still drawn
    drawn_squares: Host  # a row for each of those


@dataclass(frozen=True, eq=False)
class _Draw:
    rows: Host  # k x (q + 2) x T: the basis, the origin, and a direction that is as good as random
    centre: Host  # k x (q + 2) x 1: those times the origin
    noise: Host  # k: in a row's sum of squares
    precision: Host  # k x q: of the factor scores, over their number
    spacings: Host  # the units that one stands for: of the never treated, and of the others

    def __call__(self, slab: Slab) -> _Part | None:
        """None if it draws many identical rows, which come all or none and could fill memory."""
        xp, backend, c, values = slab.xp, slab.backend, slab.cohort, slab.pre
        rows, centre = slab.shared(self.rows)[c, :, : slab.n_pre], slab.shared(self.centre)[c, ...]
        products = backend.project(rows, values) - centre
        squares = products[:-2, :] * products[:-2, :]
        total = backend.sum_squares(values, -1) - 2 * products[-2, :] - centre[-2, :]
        rss, distance = total - xp.sum(squares, axis=0), slab.shared(self.precision)[c, :] @ squares
        one = slab.zeros() + 1.0
        importance = xp.maximum(rss / float(self.noise[c]), one) * xp.maximum(distance, one)
        strata = xp.minimum(xp.floor(xp.log2(importance * (2 / _ORDINARY))), one * (_STRATA - 1))
        strata = xp.maximum(strata, 0 * one)
        reach = 2.0**strata / (products[-1, :] - xp.floor(products[-1, :]))
        rss, strata, reach = np.nan_to_num(to_host(xp.stack([rss, strata, reach])))

        counts, spacing = (
            np.bincount(strata.astype(int), minlength=_STRATA),
            self.spacings[min(c, 1)],
        )
        drawn = np.flatnonzero(reach >= spacing)
        if len(drawn) > 2 * counts @ np.minimum(2.0 ** np.arange(_STRATA) / spacing, 1) + 16:
            return None
        index, known, of_drawn = backend.put(drawn), rss.sum(dtype=float)[None], rss[drawn, None]
        if c == 0:
            loadings = xp.concat([products[:-2, :], slab.zeros(1, slab.size) + 1.0])
            residuals = values - loadings.T @ rows[:-1, :]
            known = to_host(backend.sum_squares(residuals, -2))
            of_drawn = to_host(xp.take(residuals, index, axis=0)) ** 2
        taken = to_host(xp.take(values, index, axis=0))
        return _Part(c, counts, known, taken, strata[drawn].astype(int), reach[drawn], of_drawn)


def _plan(design: Design, corners: Corners, spacings: Host) -> _Draw:
    basis, fixed = corners.basis(design)[:, :-1], int(corners.fixed_effects)
    precision = np.zeros(basis.shape[:2])
    values = np.where(corners.values > corners.floor[:, None], corners.values, np.inf)
    precision[:, fixed:] = design.heights[:, None] / values**2 / max(corners.rank, 1)
    row_noise = np.maximum(corners.residual, corners.floor**2) / design.heights + 1e-300
    direction = np.random.default_rng(0).standard_normal(design.shape[1]) * ~design.treated
    # Units' levels would take the digits that the fraction needs.
    direction -= (direction[:, None] @ basis[:, :fixed].mT @ basis[:, :fixed])[:, 0]
    direction *= _STRIPES / np.sqrt((corners.residuals()[:, :1] + 1e-300) / design.heights[:, None])
    rows = np.concatenate([basis, corners.origin[:, None], direction[:, None]], axis=1)
    return _Draw(rows, rows @ corners.origin[:, :, None], row_noise, precision, spacings)


def _stratum(slabs: Slabs, parts: _Rows) -> Slabs:
    sizes = [np.count_nonzero(chosen) for _, _, chosen in parts]
    values = np.zeros((sum(sizes), slabs.shape[1]), slabs.reading.dtype)
    for (_, drawn, chosen), size, stop in zip(parts, sizes, np.cumsum(sizes), strict=True):
        values[stop - size : stop, : drawn.shape[1]] = drawn[chosen]
    cohort_of = np.repeat([cohort for cohort, _, _ in parts], sizes)
    cells = min(slabs.cells or np.inf, slab_cells(slabs.backend, values.shape, None))
    reading = Reading(slabs.reading.dtype)
    # On a roomy GPU it crosses at once, and not cohort by cohort.
    is_roomy = slabs.keep and (slabs.backend.free_bytes() or 0) > _GPU_ROOM * values.nbytes
    arrays = {OUTCOME: slabs.backend.put(values) if is_roomy else values}
    small = Slabs(arrays, cohort_of, slabs.n_pre, slabs.backend, reading, int(cells))
    return replace(small, keep=slabs.keep, may_keep=True, lanes=slabs.lanes)


def _stratify(parts: list[_Part], spacings: Host, by_period: bool) -> _Strata | None:
    """The units drawn at these spacings; None if they miss the known sums of squares."""
    found: _Strata = []
    n_never = sum(part.counts.sum() for part in parts if part.cohort == 0)
    for never, spacing in zip((True, False), spacings, strict=True):
        side, top = [p for p in parts if (p.cohort == 0) == never], int(np.ceil(np.log2(spacing)))
        counts = np.add.reduceat(np.sum([part.counts for part in side], axis=0), range(top + 1))
        # From the top stratum on all are drawn. Those that are not drawn go in one past it.
        strata = [np.where(p.reach >= spacing, np.minimum(p.strata, top), top + 1) for p in side]
        drawn = np.bincount(np.concatenate(strata), minlength=top + 2)[:-1]
        stands_for = np.append(counts / np.maximum(drawn, 1), 0.0)
        estimate = sum(stands_for[h] @ p.drawn_squares for p, h in zip(side, strata, strict=True))
        known = sum(part.squares for part in side)
        if not by_period:
            estimate, known = np.sum(estimate), np.sum(known)
        # The treated are controls beside the never treated, so their share of the error counts.
        if not np.all(
            min(1, counts.sum() / n_never) * np.abs(estimate - known) <= _TOLERANCE * known
        ):
            return None
        for h in np.flatnonzero(drawn).tolist():
            rows = [(p.cohort, p.values, x == h) for p, x in zip(side, strata, strict=True)]
            found.append((stands_for[h], rows))
    return found


def draw_samples(
    slabs: Slabs, design: Design, corners: Corners, plan: Plan, limit: int | None
) -> Samples:
    """One pass, if the plan has any sample."""
    sides, n_periods = np.array([design.sizes[0], design.sizes[1:].sum()]), design.shape[1]
    has_pilot, has_main = plan.pilot_sample is not None, plan.main_sample is not None
    pilot, main = np.array(plan.pilot_sample), np.array(plan.main_sample)
    room = sample_room(slabs, corners, limit)
    if slabs.reading.adjustment is not None or not (has_main or has_pilot):
        return Samples(None, None)
    found = slabs.gather("Sampling controls", _plan(design, corners, main if has_main else pilot))
    parts = sorted(filter(None, found), key=lambda part: part.cohort)
    if len(parts) < len(found):
        return Samples(None, None)
    # Noisy units swell a sample past its plan.
    has_main = has_main and sum(p.values.size + len(p.values) * n_periods for p in parts) <= room
    chosen = [
        (_stratify(parts, pilot, by_period=False) if has_pilot else None, pilot),
        (_stratify(parts, main, by_period=True) if has_main else None, main),
    ]
    del found, parts  # their squares take as much room as the never treated's values

    def sample(strata: _Strata | None, spacings: Host) -> Sample | None:
        if strata is None:
            return None
        panels = [(count, _stratum(slabs, rows)) for count, rows in strata]
        return Sample(panels, float(np.average(spacings, weights=sides)))

    return Samples(*(sample(*each) for each in chosen))
