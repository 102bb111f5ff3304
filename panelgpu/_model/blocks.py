"""Algorithm 1's regression for all blocks at once, on the host in float64."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._corners.factors import Corners
from .._data.backend import Array, Host
from .._data.design import Design
from .._data.slab import Slab
from .elimination import invert_leading, pivots
from .moments import Moments, regressors_of, to_scores

# A factor with less than this share of its usual weight in a sub-block is absent from it.
_SINGULAR = 1e-11


@dataclass(frozen=True, eq=False)
class Blocks:
    """The sub-blocks U1'U1 and V1'V1 of some blocks, scaled to be near the identity."""

    design: Design
    corners: Corners
    moments: Moments
    row: Host  # of each block's cohort, in the moments
    corner: Host

    @cached_property
    def cohort(self) -> Host:
        return self.moments.cohorts[self.row]

    @cached_property
    def basis(self) -> Host:
        return self.corners.basis(self.design)

    @cached_property
    def regressors(self) -> Host:
        return regressors_of(self.basis.shape[1], self.corners.fixed_effects)

    @cached_property
    def unit_scale(self) -> Host:
        values = np.where(self.corners.values > 0, self.corners.values, 1.0)
        if self.corners.fixed_effects:
            values = np.column_stack([np.sqrt(self.design.heights), values])
        share = self.design.heights[self.corner] / self.design.heights[self.cohort]
        scale = values[self.cohort] * np.sqrt(share)[:, None]
        return scale[:, :, None] * scale[:, None, :]

    @cached_property
    def units(self) -> Host:
        own = self.moments.own[self.row, self.corner]
        return own[:, self.regressors[:, None], self.regressors] / self.unit_scale

    @cached_property
    def period_scale(self) -> Host:
        return (self.design.n_pre[self.cohort] / self.design.n_pre[self.corner])[:, None, None]

    @cached_property
    def periods(self) -> Host:
        cohorts, size = self.moments.cohorts, self.basis.shape[1] - 1
        sums = np.zeros((len(cohorts) + 1, self.design.k, size, size))
        edges = [*self.design.n_pre[cohorts].tolist(), 0]
        for row, i in reversed(list(enumerate(cohorts.tolist()))):
            part = self.basis[:i, :-1, edges[row + 1] : edges[row]]
            sums[row, :i] = sums[row + 1, :i] + part @ part.mT
        return sums[self.row, self.corner] / self.period_scale

    @cached_property
    def regular(self) -> Host:
        """The largest rank at which both sub-blocks can be inverted."""
        fine = pivots(np.array([self.units, self.periods]), _SINGULAR).all(axis=0)
        return np.cumprod(fine, axis=1).sum(axis=1) - self.corners.fixed_effects

    @cached_property
    def cells(self) -> tuple[Host, Host]:
        """The block and the period of each (cohort, period) that the blocks cover."""
        number = np.full(self.moments.own.shape[:2], -1)
        number[self.row, self.corner] = np.arange(len(self.cohort))
        by_period = number[:, self.design.corner_of]
        return by_period[by_period >= 0], np.nonzero(by_period >= 0)[1]

    def keep(self, ranks: Host) -> Host:
        return np.arange(len(self.regressors)) < (ranks + self.corners.fixed_effects)[:, None]

    def regress(self, ranks: Host) -> tuple[Host, Host]:
        """Step 3 of Algorithm 1 at these ranks: ``Mhat_d = U2 (U1'U1)^-1 U1' Mhat_b``.

        U1 and U2 are the controls' and the cohort's scores in the cohort's corner, and Mhat_b is
        the controls' later outcomes, denoised in theirs. Returns the k x T x p coefficients and
        the k x k x p x p of ``(U1'U1)^-1``, both on features, with a row for each of the moments'
        cohorts.
        """
        design, regressors, keep = self.design, self.regressors, self.keep(ranks)
        k, size, n_periods = self.basis.shape
        inverse = np.zeros((len(ranks), size, size))
        inverse[:, regressors[:, None], regressors] = (
            invert_leading(self.units, keep) / self.unit_scale
        )
        # Mhat_b is the upper matrix's scores times V2', so U1' Mhat_b needs moments only.
        u1_by_upper_scores = self.moments.cross[self.row, self.corner][:, :, :-1] * keep[:, None]
        slopes = inverse @ u1_by_upper_scores  # V2' is applied below, period by period
        constant = np.zeros((len(ranks), size))
        if self.corners.fixed_effects:  # a unit's mean leaves the target and joins the forecast
            own_mean = np.eye(size)[0] / np.sqrt(design.n_pre[self.cohort])[:, None]
            u1_by_means = self.moments.own[self.row, self.corner] @ own_mean[:, :, None]
            constant = own_mean - (inverse @ u1_by_means)[:, :, 0]
        shift = to_scores(self.basis, self.corners.origin)[self.cohort]
        slopes, constant = shift.mT @ slopes, (constant[:, None] @ shift)[:, 0]

        block, period = self.cells
        corner = self.corner[block]
        rows = np.vecdot(slopes[block], self.basis[corner, :-1, period][:, None]) + constant[block]
        rows[:, -1] += self.corners.origin[corner, period]
        count = len(self.moments.cohorts)
        coefficients, inverses = (
            np.zeros((count, n_periods, size)),
            np.zeros((count, k, size, size)),
        )
        coefficients[self.row[block], period] = rows
        inverses[self.row, self.corner] = shift.mT @ inverse @ shift
        return coefficients, inverses


def blocks_of(design: Design, corners: Corners, moments: Moments) -> Blocks:
    """All blocks of the moments' cohorts."""
    return Blocks(design, corners, moments, *np.nonzero(design.blocks[moments.cohorts]))


@dataclass(frozen=True, eq=False)
class Model:
    """The fit as factors. Nothing in it grows with N, so it can be sent to workers.

    Tables are indexed by cohort and period. ``q`` is the rank, plus 1 with fixed effects, and
    ``p = q + 1``.
    """

    fixed_effects: bool
    n_pre: Host
    sizes: Host
    corner_of: Host
    observed: Host  # k x T: untreated cells that are data
    basis: Host  # k x p x T, cut to each cohort's rank
    origin: Host  # k x T
    values: Host  # k x rank: singular values
    corner_ranks: Host  # k
    corner_residual: Host  # k: the sum of squares left at that rank
    ranks: Host  # k x T: the rank used for each cell
    coefficients: Host  # k x T x p: a counterfactual is these times the unit's features
    inverses: Host  # k x k x p x p: |wu|^2 is this quadratic form of the features
    period_leverage: Host  # k x T: |wv|^2
    noise: Host  # k x T: the variance of the noise in the block's upper matrix

    @property
    def k(self) -> int:
        return len(self.n_pre)

    @cached_property
    def treated(self) -> Host:
        return np.arange(self.n_pre[0]) >= self.n_pre[:, None]

    @cached_property
    def controls(self) -> Host:
        return self.observed.sum(axis=0)

    @cached_property
    def n_holes(self) -> int:
        return int(self.sizes @ self.n_pre - self.observed.sum())

    @property
    def has_holes(self) -> bool:
        return self.n_holes > 0

    @cached_property
    def observed_share(self) -> float:
        return float(self.observed.sum() / (self.sizes @ self.n_pre))

    @cached_property
    def corner_dof(self) -> Host:
        """Observed cells of each corner beyond the parameters fitted to them."""
        columns, heights = self.corner_ranks + self.fixed_effects, np.cumsum(self.sizes)
        return corner_cells(self.observed, self.treated) - columns * (
            heights + self.n_pre - columns
        )

    @cached_property
    def corner_noise(self) -> Host:
        """Each corner's noise variance; one that is fitted exactly borrows the first corner's."""
        noise = self.corner_residual / np.maximum(self.corner_dof, 1)
        return np.where(self.corner_dof > 0, noise, noise[0])

    @property
    def noise_unit(self) -> float:
        """A variance to divide by, so that fourth powers stay in range."""
        return float(self.corner_noise[0]) or 1.0

    @cached_property
    def wv(self) -> Host:
        """k x T x q: the weights on a unit's pre-periods, in the coordinates of its basis.

        They point as the forecast's slopes do. Their squared length is ``V_t (V1'V1)^-1 V_t'``.
        """
        first = int(self.fixed_effects)
        wv = self.coefficients[:, :, :-1].copy()
        factors = wv[:, :, first:]
        if factors.shape[2]:
            wanted = np.maximum(self.period_leverage - first / self.n_pre[:, None], 0)
            factors[:, :, 0] += 1e-100  # gives a zero vector a direction
            factors *= np.sqrt(wanted / np.vecdot(factors, factors))[:, :, None]
        return wv

    def residuals(self, slab: Slab) -> Array:
        """What the slab's own corner leaves of its untreated cells; 0 in holes."""
        basis = slab.put(self.basis[slab.cohort, :-1, : slab.n_pre])
        values = slab.pre - slab.put(self.origin[slab.cohort, : slab.n_pre])
        values -= (values @ basis.T) @ basis
        return values if slab.observed is None else values * slab.observed


def corner_cells(observed: Host, treated: Host) -> Host:
    return np.sum(np.cumsum(observed, axis=0) * ~treated, axis=1)


def build_model(blocks: Blocks, ranks: Host, observed: Host) -> Model:
    """Solve every block at its rank."""
    design, corners = blocks.design, blocks.corners
    fixed = int(corners.fixed_effects)
    coefficients, inverses = blocks.regress(ranks)
    block, period = blocks.cells
    vector = blocks.basis[blocks.corner[block], :-1, period]
    inverse = invert_leading(blocks.periods, blocks.keep(ranks)) / blocks.period_scale

    cells = corner_cells(observed, design.treated)[blocks.corner]
    heights, n_pre = design.heights[blocks.corner], design.n_pre[blocks.corner]
    if fixed or np.any(cells < heights * n_pre):
        # Our extensions count degrees of freedom; the paper's estimator divides by the cells.
        cells = np.maximum(cells - (ranks + fixed) * (heights + n_pre - ranks - fixed), 1)
    residuals = corners.residuals()
    noise = residuals[blocks.corner, ranks] / cells

    def table(values: Host) -> Host:
        result = np.zeros(design.treated.shape, values.dtype)
        result[blocks.cohort[block], period] = values
        return result

    by_cell = table(ranks[block])
    corner_ranks = by_cell.max(axis=1)
    corner_ranks[0] = ranks[blocks.corner == 0].max()
    basis = (
        blocks.basis
        * (np.arange(corners.rank + fixed + 1) < corner_ranks[:, None] + fixed)[..., None]
    )
    return Model(
        fixed_effects=bool(fixed),
        n_pre=design.n_pre,
        sizes=design.sizes,
        corner_of=design.corner_of,
        observed=observed,
        basis=basis,
        origin=corners.origin,
        values=corners.values,
        corner_ranks=corner_ranks,
        corner_residual=residuals[np.arange(design.k), corner_ranks],
        ranks=by_cell,
        coefficients=coefficients,
        inverses=inverses,
        period_leverage=table(np.vecdot(vector, np.vecdot(inverse[block], vector[:, None]))),
        noise=table(noise[block]),
    )
