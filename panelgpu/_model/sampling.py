"""Measure the errors of very many controls on samples of them.

Variances are sums over the controls, and a few ten thousand give them to 1%. A *pilot* of a few
thousand is enough for what only steers the work, such as a rank that is clear. Units that are noisy
or far from the others, and so weigh most in those sums, are sampled more densely, up to all of
them. Whether a unit is drawn depends on its own outcomes, so row order does not matter. Only
where many rows are identical, and would be drawn all or none, does their position decide.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._corners.factors import Corners
from .._data.backend import Host, to_host
from .._data.design import Design
from .._data.sizing import slab_cells
from .._data.slab import Slab
from .._data.slabs import Slabs
from .._data.strata import Sample, Samples, lottery
from .plan import Plan, Spacing, sample_room
from .traits import UnitCovariates, unit_covariates_of

_ORDINARY = 4.0  # a unit's importance, from which each doubling doubles its chance
_STRATA = 32
_GPU_ROOM = 50  # times a stratum's size; unlike kept slabs, it does not give way
_STRIPES = 64  # in a standard deviation of the projection whose fraction decides the draw
_COMPARED, _DISTINCT = 1024, 0.99  # this share of a slab's first rows must differ to draw by value
_TOLERANCE = 0.04  # in a sum of squares, which is 2% of a standard error


@dataclass(eq=False)
class _Part:
    """What a slab gives. Sums of squared residuals are by period for the never treated."""

    is_never: bool
    counts: Host  # of all its units, by stratum
    squares: Host  # of all its units
    rows: Host  # of the units drawn, in the panel
    values: dict[str, Host]  # their untreated outcomes and covariates
    strata: Host  # of those
    reach: Host  # of those: the widest spacing at which each is still drawn
    drawn_squares: Host  # a row for each of those


_Chosen = list[tuple[_Part, Host]]  # each with a mask of its units
_Strata = list[tuple[float, _Chosen]]  # each with the units that one stands for


@dataclass(frozen=True, eq=False)
class _Draw:
    """A unit's importance is its residual sum of squares times its squared distance from the mean.

    Each is taken over its average, and as at least 1.
    """

    names: tuple[str, ...]  # of the outcome and the covariates
    traits: UnitCovariates | None
    rows: Host  # k x (q + 2) x T: the basis, the origin, and a direction that is as good as random
    centre: Host  # (q + 2) x k: those times the origin
    noise: Host  # k: in a row's sum of squares
    precision: Host  # q x k: of the factor scores, over their number
    spacings: Host  # the units that one stands for: of the never treated, and of the others

    def __call__(self, slab: Slab) -> _Part:
        xp, backend, values = slab.xp, slab.backend, slab.pre
        centre = slab.by_unit(self.centre[:, slab.cohorts])
        products = slab.own_products(slab.shared(self.rows), values) - centre
        squares = products[:-2, :] * products[:-2, :]
        total = backend.sum_squares(values, -1) - products[-2, :] * 2 - centre[-2, :]
        distance = xp.sum(slab.by_unit(self.precision[:, slab.cohorts]) * squares, axis=0)
        if self.traits is not None:  # a rare category has leverage in its path
            of_traits = backend.sum_squares(self.traits.terms(slab), -2) / self.traits.size
            distance = xp.maximum(distance, of_traits)
        measures = xp.stack([total - xp.sum(squares, axis=0), distance, products[-1, :]])
        rss, distance, projection = np.nan_to_num(to_host(measures).astype(float, copy=False))

        noise = np.repeat(self.noise[slab.cohorts], slab.sizes)
        importance = np.maximum(rss / noise, 1) * np.maximum(distance, 1)
        strata = np.clip(np.log2(importance * (2 / _ORDINARY)), 0, _STRATA - 1).astype(int)
        differ = np.count_nonzero(np.diff(np.sort((projection + rss / noise)[:_COMPARED]))) + 1
        by_value = differ >= _DISTINCT * min(slab.size, _COMPARED)
        reach = 2.0**strata / (
            projection - np.floor(projection) if by_value else lottery(slab.positions)
        )
        drawn = np.flatnonzero(reach >= self.spacings[min(slab.cohort, 1)])

        known, of_drawn = rss.sum()[None], rss[drawn, None]
        if slab.cohort == 0:
            loadings = xp.concat([products[:-2, :], slab.zeros(1, slab.size) + 1.0])
            residuals = loadings.T @ slab.shared(self.rows)[0, :-1, :]
            residuals -= values
            known = to_host(backend.sum_squares(residuals, -2))
            of_drawn = to_host(xp.take(residuals, backend.put(drawn), axis=0)) ** 2
        return _Part(
            slab.cohort == 0,
            np.bincount(strata, minlength=_STRATA),
            known,
            slab.positions[drawn],
            {name: slab.fetch(name, drawn) for name in self.names},
            strata[drawn],
            reach[drawn],
            of_drawn,
        )


def _make_draw(slabs: Slabs, design: Design, corners: Corners, spacings: Host) -> _Draw:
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
    centre, traits = np.vecdot(rows, corners.origin[:, None]).T, unit_covariates_of(slabs, True)
    return _Draw(slabs.data_names, traits, rows, centre, row_noise, precision.T, spacings)


def _stratum(slabs: Slabs, chosen: _Chosen) -> tuple[Slabs, Host]:
    """A small panel of these units, sorted by cohort, and their rows in the whole panel."""
    rows = np.concatenate([part.rows[mask] for part, mask in chosen])
    order, shape = np.argsort(slabs.cohort_of[rows], kind="stable"), (len(rows), slabs.shape[1])
    places = np.split(np.argsort(order), np.cumsum([mask.sum() for _, mask in chosen])[:-1])
    arrays = {name: np.zeros(shape, slabs.reading.dtype) for name in slabs.data_names}
    for name, values in arrays.items():
        for (part, mask), place in zip(chosen, places, strict=True):
            values[place, : part.values[name].shape[1]] = part.values[name][mask]
    # On a roomy GPU it crosses at once, and not cohort by cohort.
    size = sum(values.nbytes for values in arrays.values())
    is_roomy = slabs.keep and (slabs.backend.free_bytes() or 0) > _GPU_ROOM * size
    small = Slabs(
        {name: slabs.backend.put(x) if is_roomy else x for name, x in arrays.items()},
        slabs.cohort_of[rows[order]],
        slabs.n_pre,
        slabs.backend,
        slabs.reading,
        int(min(slabs.cells or np.inf, slab_cells(slabs.backend, shape, None))),
    )
    if slabs.incomplete is not None:
        small = small.with_incomplete(slabs.incomplete[rows[order]])
    return replace(small, keep=slabs.keep, may_keep=True, lanes=slabs.lanes), rows[order]


def _stratify(parts: list[_Part], spacings: Host, by_period: bool) -> _Strata | None:
    """The units drawn at these spacings; None if they miss the known sums of squares."""
    found: _Strata = []
    n_never = sum(part.counts.sum() for part in parts if part.is_never)
    for never, spacing in zip((True, False), spacings, strict=True):
        side, top = [p for p in parts if p.is_never == never], int(np.ceil(np.log2(spacing)))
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
            found.append((stands_for[h], [(p, x == h) for p, x in zip(side, strata, strict=True)]))
    return found


def draw_samples(
    slabs: Slabs, design: Design, corners: Corners, plan: Plan, limit: int | None
) -> Samples:
    """One pass, if the plan has any sample."""
    pilot, main = plan.pilot_sample, plan.main_sample
    if not (pilot or main):
        return Samples(None, None)
    draw = _make_draw(slabs, design, corners, np.array(main or pilot))
    parts = slabs.gather("Sampling controls", draw, banded=True)
    # Noisy units swell a sample past its plan.
    cells = sum(len(p.rows) * (p.values[draw.names[0]].shape[1] + design.shape[1]) for p in parts)
    main = main if cells <= sample_room(slabs, corners, limit) else None
    chosen = [
        (pilot and _stratify(parts, np.array(pilot), by_period=False), pilot),
        (main and _stratify(parts, np.array(main), by_period=True), main),
    ]
    for part in parts:  # their squares take as much room as the never treated's values
        part.drawn_squares = np.empty(0)

    def sample(strata: _Strata | None, spacings: Spacing | None) -> Sample | None:
        if strata is None or spacings is None:
            return None
        panels, rows = zip(*(_stratum(slabs, units) for _, units in strata), strict=True)
        spacing = np.average(spacings, weights=[design.sizes[0], design.sizes[1:].sum()])
        weighted = [(count, panel) for (count, _), panel in zip(strata, panels, strict=True)]
        return Sample(weighted, list(rows), float(spacing)).with_arrays_of(slabs)

    return Samples(*(sample(*each) for each in chosen))
