"""Choose the rank by how well it forecasts controls that are left out one at a time."""

from dataclasses import dataclass

import numpy as np

from .._corners.factors import Corners, spare_cells
from .._data.backend import Array, Host
from .._data.design import Design
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._data.strata import Sample, Samples
from .blocks import blocks_of
from .elimination import outer_rows
from .holes import RowFits, row_fits
from .moments import features, measure_moments
from .plan import Plan

FIRST_CANDIDATES, MOST_CANDIDATES = 10, 40
LEAST_SPARE = 0.01  # floor of one minus a leverage
_NEAR_TIE = 0.01
_SAMPLE_ERRORS = 5  # a sample's standard errors by which its choice must be clear


@dataclass(frozen=True)
class Choice:
    rank: int
    errors: dict[int, float]
    optimism: float  # the factor by which choosing on the controls understates their error
    is_clear: bool  # whether any larger panel of such units would choose alike


def largest_candidate(design: Design, limits: Host, fixed: bool) -> int:
    """Half of the longest pre-period, and what the best-placed block can carry."""
    by_periods = max((int(design.n_pre[1]) - fixed) // 2, not fixed)
    return int(min(by_periods, limits[design.blocks].max(), MOST_CANDIDATES))


@dataclass(frozen=True, eq=False)
class _Losses:
    """Each control's squared forecast errors at each candidate rank."""

    cohorts: Host
    n_pre: Host
    columns: Host  # the scores that each candidate uses
    basis: Host  # k x p x T
    coefficients: Host  # cohorts x candidates x T x p, times the root of the weights
    root: Host  # cohorts x T: the root of each cell's weight
    inverses: Host  # cohorts x k x candidates x p^2: the mean over the periods that a cohort spans
    fits: RowFits | None
    in_float32: bool

    def __call__(self, slab: Slab) -> Array:
        slab = slab.narrowed() if self.in_float32 else slab
        xp, count = slab.xp, len(self.columns)
        losses, least = slab.zeros(count, slab.size), slab.put([LEAST_SPARE])
        for j, cohort in enumerate(self.cohorts.tolist()):
            periods, one = slice(int(self.n_pre[cohort]), slab.n_pre), slice(cohort, cohort + 1)
            if periods.start >= periods.stop:
                continue
            own = features(slab, slab.shared(self.basis)[one, ...], periods.start)[0, ...]
            leverage = slab.own_products(slab.shared(self.inverses)[j, ...], outer_rows(xp, own).T)
            spare = xp.maximum(1 - leverage, least)
            spare *= spare  # errors are squared
            actual = slab.by_period(slab.pre, periods) * slab.shared(self.root)[j, periods, None]
            inputs, seen = xp.broadcast_to(own, (count, *own.shape)), None
            if len(slab.ends) > 1:
                seen = slab.by_unit(np.arange(periods.start, periods.stop)[:, None] < slab.ends)
            if self.fits is not None and not slab.is_complete:
                assert slab.observed is not None
                inputs, precision = self.fits.regress(slab, one, self.columns)
                seen = slab.by_period(slab.observed, periods) * xp.sqrt(precision)
            step = max(1, slab.cells // (actual.shape[0] * slab.size))
            for start in range(0, count, step):
                some = slice(start, min(start + step, count))
                error = slab.shared(self.coefficients)[j, some, periods, :] @ inputs[some, ...]
                error -= actual
                if seen is not None:
                    error *= seen
                losses[some, :] += slab.backend.sum_squares(error, -2) / spare[some, :]
        return losses.T

    def add(self, slab: Slab, totals: Totals) -> None:
        losses = slab.wide(self(slab).T)
        totals["sums"] += losses @ slab.wide(slab.zeros(slab.size) + 1.0)
        totals["products"] += losses @ losses.T


def _prepare(
    slabs: Slabs, design: Design, corners: Corners, limits: Host, observed: Host, plan: Plan
) -> tuple[Host, _Losses]:
    fixed, k = corners.fixed_effects, design.k
    candidates = np.arange(not fixed, corners.rank + 1)
    cohorts, share = np.array(plan.scored_cohorts), np.array(plan.scored_shares)
    blocks = blocks_of(design, corners, measure_moments(slabs, design, corners, cohorts))
    limit = np.minimum(limits[blocks.cohort, blocks.corner], blocks.regular)
    controls, treated = observed.sum(axis=0), design.treated[cohorts]
    root = np.sqrt(share[:, None] * treated / treated.sum(axis=1, keepdims=True) / controls)
    seen = observed.sum() / (design.sizes @ design.n_pre)
    root *= np.sqrt((1 + seen) / (2 * seen))  # undoes the mean weight of controls with holes
    # spans[j, m, c]: the periods of corner c's block in which cohort m is a control for cohort j.
    in_block = design.corner_of[:, None] == np.arange(k)
    periods = treated[:, None] & ~design.treated
    spans = periods @ (in_block * (design.heights[design.corner_of] / controls)[:, None])
    spans /= np.maximum(periods.sum(axis=2, keepdims=True), 1)
    coefficients, inverses = [], []
    for rank in candidates:
        table, inverse = blocks.regress(np.minimum(limit, rank))
        coefficients.append(table * root[:, :, None])
        inverses.append(spans @ inverse.reshape(len(cohorts), k, -1))
    fits = None
    if seen < 1:
        # A corner that is fitted exactly has only rounding left, and borrows the largest noise.
        spare = spare_cells(design, corners.rank + fixed)
        noise = corners.residual / np.where(spare > 0, spare, np.inf)
        noise = np.where(noise > 0, noise, noise.max())
        fits = row_fits(
            design, blocks.basis, corners.origin, corners.values, noise, slabs.reading.dtype
        )
    tables = np.stack(coefficients, axis=1), root, np.stack(inverses, axis=2)
    return candidates, _Losses(
        cohorts, design.n_pre, candidates + fixed, blocks.basis, *tables, fits, plan.float32_errors
    )


def _pick(sums: Host, products: Host, count: int, rounding: float, errors: float = 1) -> Host:
    """The first candidate within some standard errors and a near tie of the best, for each row."""
    rows, best = np.arange(len(sums)), np.argmin(sums, axis=1)
    excess = sums - sums[rows, best, None]
    squares = np.einsum("nrr->nr", products)
    squares = squares - 2 * products[rows, best] + squares[rows, best, None]
    error = np.sqrt(np.maximum(squares - excess**2 / count, 0) * count / max(count - 1, 1))
    return np.argmax(
        excess <= errors * error + _NEAR_TIE * sums[rows, best, None] + rounding, axis=1
    )


def _is_clear(sums: Host, products: Host, count: int, rounding: float, spacing: float = 1) -> bool:
    """Whether chance, in a sample at this spacing, could not have changed the choice."""
    margin = _SAMPLE_ERRORS * np.sqrt(spacing)
    strict, lax = (_pick(sums[None], products[None], count, rounding, x) for x in (-margin, margin))
    return bool(strict == lax)


def choose_rank(
    slabs: Slabs,
    design: Design,
    corners: Corners,
    limits: Host,
    observed: Host,
    plan: Plan,
    samples: Samples,
) -> Choice:
    """One factoring at the largest candidate serves all the smaller ones."""
    candidates, losses = _prepare(slabs, design, corners, limits, observed, plan)
    cohorts, size = range(losses.cohorts[-1]), len(candidates)
    count, table = int(design.heights[cohorts[-1]]), None
    rounding = float(corners.floor[0] ** 2 / (design.heights[0] * design.n_pre[0]))
    if plan.nested_cross_validation:
        table = slabs.collect(
            "Choosing the rank", losses, size, "float64", cohorts=cohorts, on_host=True
        )
        table = table[np.isin(design.cohort_of, cohorts)]
        sums, products = table.sum(axis=0), table.T @ table
    else:
        shapes = {"sums": (size,), "products": (size, size)}
        sources: list[Sample | Slabs | None] = [samples.pilot, samples.main, slabs]
        for source in filter(None, sources):
            totals = source.accumulate(
                "Choosing the rank", losses.add, shapes, cohorts, banded=True
            )
            sums, products = totals.values()
            # A sample decides only where all the controls would decide alike.
            if _is_clear(sums, products, count, rounding, source.spacing):
                break
    chosen = int(_pick(sums[None], products[None], count, rounding)[0])
    optimism = 1.0
    if table is not None and sums[chosen] > rounding:
        # Nested cross-validation: score each control at the rank chosen without it.
        without = products - table[:, :, None] * table[:, None, :]
        picks = _pick(sums - table, without, count - 1, rounding)
        optimism = max(1.0, float(table[np.arange(count), picks].sum() / sums[chosen]))
    errors = dict(zip(candidates.tolist(), sums.tolist(), strict=True))
    return Choice(
        int(candidates[chosen]), errors, optimism, _is_clear(sums, products, count, rounding)
    )
