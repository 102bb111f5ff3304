"""One factor model for all untreated cells, with slopes: it fills holes and removes covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Totals
from .elimination import outer_rows, solve
from .holes import present
from .traits import UnitCovariates

_LEAST_PRIOR = 1e-6  # share of the prior that a complete row gets, so that it can always be solved


def zeroed(slab: Slab, names: tuple[str, ...]) -> tuple[Array, list[Array]]:
    """1 where an untreated cell is observed, and the outcome and covariates with 0 elsewhere."""

    def make() -> tuple[Array, list[Array]]:
        seen, zero = present(slab, names), slab.zeros()
        layers = [slab.xp.where(seen, slab.read(name, 0, slab.n_pre), zero) for name in names]
        return slab.real(seen), layers

    return slab.remember("zeroed", make)


@dataclass(frozen=True)
class _Rows:
    """A slab's units, fitted one by one."""

    seen: Array  # n x periods
    values: Array  # the outcome less the covariates' and the traits' parts, 0 in holes
    gram: Array  # q x q x n
    scores: Array  # q x n
    loadings: Array  # the scores, with 1 in place of the unit's mean, and then the traits


@dataclass(frozen=True, eq=False)
class Joint:
    """outcome = slopes . covariates + origin + scores . basis + traits . paths + noise.

    ``tables[0]`` holds the period effects (with fixed effects), the factors and the paths.
    ``tables[j]`` holds covariate j's regression on the loadings in each period, which turns a
    step in the slopes into a Gauss-Newton step.
    """

    names: tuple[str, ...]  # of the outcome and the covariates
    fixed_effects: bool
    has_holes: bool
    level: Host
    tables: Host  # (1 + covariates) x (q + traits) x T
    slopes: Host
    prior: Host  # q x q precision of the scores, in units of the noise
    traits: UnitCovariates | None
    covariance: Host | None = None  # of the slopes
    iterations: int = 0
    converged: bool = True

    @cached_property
    def basis(self) -> Host:
        basis = self.tables[0, : len(self.prior)].copy()
        if self.fixed_effects:
            basis[0] = 1 / np.sqrt(basis.shape[1])
        return basis

    @cached_property
    def origin(self) -> Host:
        return self.tables[0, 0] if self.fixed_effects else -self.level

    def offset(self, slab: Slab, start: int, stop: int) -> Array | float:
        pairs = zip(self.names[1:], self.slopes.tolist(), strict=True)
        parts = (slope * slab.read(name, start, stop) for name, slope in pairs)
        return sum(parts, self._paths(slab, start, stop))

    def _paths(self, slab: Slab, start: int, stop: int) -> Array | float:
        if self.traits is None:
            return 0.0
        paths = slab.shared(self.tables)[0, len(self.prior) :, start:stop]
        return self.traits.terms(slab).T @ paths

    def clean(self, slab: Slab) -> tuple[Array, Array | None]:
        if not self.has_holes:
            return slab.read(self.names[0], 0, slab.n_pre) - self.offset(slab, 0, slab.n_pre), None
        rows = self.rows(slab)
        return slab.xp.where(rows.seen > 0, rows.values, self.fitted(slab, rows)), rows.seen > 0

    def rows(self, slab: Slab) -> _Rows:
        xp, (seen, (values, *covariates)) = slab.xp, zeroed(slab, self.names)
        for slope, covariate in zip(self.slopes.tolist(), covariates, strict=True):
            values = values - slope * covariate
        if self.traits is not None:
            values = values - self._paths(slab, 0, slab.n_pre) * seen
        basis = slab.shared(self.basis)[:, : slab.n_pre]
        size = basis.shape[0]
        gram = xp.reshape(outer_rows(xp, basis) @ seen.T, (size, size, slab.size))
        # A complete row gets plain least squares; the prior comes in as far as it is missing.
        count = xp.sum(seen, axis=1)
        lost = xp.where(count > size, 1 - count / slab.n_pre, xp.ones_like(count)) + _LEAST_PRIOR
        gram += slab.shared(self.prior)[:, :, None] * lost
        rounding = 4 * np.finfo(slab.reading.dtype).eps * np.diag(np.vecdot(self.basis, self.basis))
        gram += slab.put(rounding[:, :, None])  # keeps every pivot positive
        right = basis @ values.T - (basis * slab.shared(self.origin)[: slab.n_pre]) @ seen.T
        scores = solve(xp, gram, right[:, None, :])[:, 0, :]
        loadings = (
            xp.concat([slab.zeros(1, slab.size) + 1.0, scores[1:, :]])
            if self.fixed_effects
            else scores
        )
        if self.traits is not None:
            loadings = xp.concat([loadings, self.traits.terms(slab)])
        return _Rows(seen, values, gram, scores, loadings)

    def fitted(self, slab: Slab, rows: _Rows) -> Array:
        fitted = rows.scores.T @ slab.shared(self.basis)[:, : slab.n_pre]
        fitted += slab.shared(self.origin)[: slab.n_pre]
        return fitted

    def _leftovers(self, slab: Slab, rows: _Rows, start: int, stop: int) -> list[Array]:
        """What the factors and the loadings cannot mimic of each covariate, in some periods."""
        if not self.slopes.size:
            return []
        xp, tables, basis = slab.xp, slab.shared(self.tables), slab.shared(self.basis)
        covariates = zeroed(slab, self.names)[1][1:]
        rests = [
            (x - rows.loadings.T @ tables[j, :, : slab.n_pre]) * rows.seen
            for j, x in enumerate(covariates, 1)
        ]
        right = xp.stack([basis[:, : slab.n_pre] @ rest.T for rest in rests], axis=1)
        scores = solve(xp, rows.gram, right)
        if start:
            rests = [
                slab.read(name, start, stop) - rows.loadings.T @ tables[j, :, start:stop]
                for j, name in enumerate(self.names[1:], 1)
            ]
        return [rest - scores[:, j, :].T @ basis[:, start:stop] for j, rest in enumerate(rests)]

    def exposure(self, slab: Slab) -> Array:
        """m x n x treated periods: how much each counterfactual moves with each slope."""
        return slab.xp.stack(self._leftovers(slab, self.rows(slab), slab.n_pre, slab.n_periods))

    def add_step(self, slab: Slab, totals: Totals) -> None:
        """Add this slab's share of the normal equations of a step."""
        xp, rows, n_pre = slab.xp, self.rows(slab), slab.n_pre
        errors = [rows.values - self.fitted(slab, rows), *self._leftovers(slab, rows, 0, n_pre)]
        for j, error in enumerate(errors):
            error *= rows.seen
            totals["gradient"][j, :, :n_pre] += slab.wide(rows.loadings @ error)
        squares = outer_rows(xp, rows.loadings)
        totals["curvature"][:, :n_pre] += slab.wide(squares @ rows.seen)
        totals["loadings"] += slab.wide(rows.loadings @ rows.loadings.T)
        totals["parameters"][0] += slab.wide(
            xp.sum(xp.minimum(xp.sum(rows.seen, axis=1), slab.zeros() + len(self.prior)))
        )
        if not self.slopes.size:
            totals["products"][0, 0] += xp.sum(slab.wide(slab.backend.sum_squares(errors[0], -1)))
            return
        stack = xp.stack(errors)
        flat = xp.reshape(stack, (len(errors), -1))
        totals["products"] += slab.wide(flat @ flat.T)
        by_unit = xp.sum(stack[1:, ...] * errors[0], axis=2)
        totals["clusters"] += slab.wide(by_unit @ by_unit.T)
