"""One factor model for all untreated cells, with slopes: it fills holes and removes covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import CLUSTERS, Slab
from .._data.slabs import Totals
from .census import present
from .elimination import solve, upper_rows
from .traits import UnitCovariates

_LEAST_PRIOR = 1e-6  # share of the prior that a complete row gets, so that it can always be solved


@dataclass(frozen=True)
class Cells:
    """A slab's untreated cells, n x periods."""

    layers: list[Array]  # the outcome and the covariates, 0 where any of them is missing
    mask: Array | None  # True where all are observed; None if that is everywhere
    seen: Array | None  # the same as 1 and 0
    lost: Array | None  # n: the share of the prior that each row gets
    counts: Array | None  # n: of observed cells

    def masked(self, values: Array) -> Array:
        """``values``, set to 0 in the holes, in place."""
        if self.seen is not None:
            values *= self.seen
        return values


@dataclass(frozen=True)
class _Rows:
    """A slab's units, each regressed on the basis over its observed cells."""

    cells: Cells
    gram: Array  # upper triangles, with the prior; for complete rows, one q x q inverse
    scores: Array  # q x n
    loadings: Array  # the scores, with 1 in place of the unit's mean, and then the traits
    centred: (
        Array  # the outcome less the covariates' part, the origin and the traits' paths, 0 in holes
    )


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
    covariance: Host | None = None  # of the slopes, clustered by any clusters, or else by unit
    dof: float = np.inf  # of that covariance; 0 if the clusters cannot measure it
    iterations: int = 0
    converged: bool = True

    @property
    def rank(self) -> int:
        return len(self.prior) - self.fixed_effects

    @cached_property
    def basis(self) -> Host:
        """q x T: the constant (with fixed effects) and the factors."""
        basis = self.tables[0, : len(self.prior)].copy()
        if self.fixed_effects:
            basis[0] = 1 / np.sqrt(basis.shape[1])
        return basis

    @cached_property
    def origin(self) -> Host:
        return self.tables[0, 0] if self.fixed_effects else -self.level

    @cached_property
    def _paths(self) -> Host:
        """The origin and the traits' paths, as rows."""
        return np.vstack([self.origin, self.tables[0, len(self.prior) :]])

    @cached_property
    def _pairs(self) -> Host:
        return np.asarray(upper_rows(np, self.basis, self.basis))

    def cells(self, slab: Slab) -> Cells:
        xp = slab.xp

        def make() -> Cells:
            layers = [slab.read(name, 0, slab.n_pre) for name in self.names]
            mask = present(slab, self.names) if self.has_holes else slab.untreated
            # Asking would make a GPU wait, and it gains little there.
            if mask is None or (not slab.backend.on_gpu and bool(xp.all(mask))):
                return Cells(layers, None, None, None, None)
            seen, zero = slab.real(mask), slab.zeros()
            counts = seen @ slab.put(np.ones(slab.n_pre))
            return Cells(
                [xp.where(mask, x, zero) for x in layers],
                mask,
                seen,
                1 - counts / slab.by_unit(slab.ends),
                counts,
            )

        return slab.remember("joint cells", make)

    def _gram(self, slab: Slab, cells: Cells) -> Array:
        """``B M B' + lost * prior``, for the basis B and each row's mask M.

        A complete row gets plain least squares; the prior comes in as far as the row is missing.
        """
        size, eps = len(self.prior), np.finfo(slab.reading.dtype).eps
        # The diagonal keeps every pivot positive.
        least = _LEAST_PRIOR * self.prior + 4 * eps * np.diag(np.vecdot(self.basis, self.basis))
        if cells.seen is None or cells.counts is None:
            basis = self.basis[:, : slab.n_pre]
            least += self.prior * (slab.n_pre <= size)
            return slab.put(np.linalg.inv(basis @ basis.T + least))
        gram = slab.shared(self._pairs)[:, : slab.n_pre] @ cells.seen.T
        one = slab.zeros(slab.size) + 1.0
        shares = slab.xp.stack([slab.xp.where(cells.counts > size, cells.lost, one), one])
        gram += slab.put(np.stack([self.prior, least], axis=2)[np.triu_indices(size)]) @ shares
        return gram[None, ...]

    def _regress(self, slab: Slab, gram: Array, targets: list[Array]) -> list[Array]:
        """The q x n scores of each n x periods target."""
        basis = slab.shared(self.basis)[:, : slab.n_pre]
        right = [slab.backend.project(basis, target) for target in targets]
        if len(gram.shape) == 2:
            return [gram @ x for x in right]
        gram = slab.xp.asarray(gram, copy=True) if self.slopes.size else gram  # it serves twice
        scores = solve(slab, gram, slab.xp.stack(right, axis=1)[None, ...])
        return [scores[0, :, j, :] for j in range(len(targets))]

    def known(self, slab: Slab) -> Array:
        """(1 + traits) x n: the loadings that are not estimated."""
        ones = slab.zeros(1, slab.size) + 1.0
        return ones if self.traits is None else slab.xp.concat([ones, self.traits.terms(slab)])

    def rows(self, slab: Slab) -> _Rows:
        cells, known = self.cells(slab), self.known(slab)
        values, *covariates = cells.layers
        for slope, covariate in zip(self.slopes.tolist(), covariates, strict=True):
            values = values - slope * covariate
        paths = slab.shared(self._paths)[:, : slab.n_pre]
        centred = cells.masked(values - (paths if self.traits is None else known.T @ paths))
        gram = self._gram(slab, cells)
        (scores,) = self._regress(slab, gram, [centred])
        first = int(self.fixed_effects)
        loadings = slab.xp.concat([known[:first, :], scores[first:, :], known[1:, :]])
        return _Rows(cells, gram, scores, loadings, centred)

    def residuals(self, slab: Slab, rows: _Rows) -> Array:
        """n x periods, 0 in holes. They take the place of ``rows.centred``."""
        residuals = rows.centred
        residuals -= rows.scores.T @ slab.shared(self.basis)[:, : slab.n_pre]
        return rows.cells.masked(residuals)

    def offset(self, slab: Slab, start: int, stop: int) -> Array | float:
        """The part of the outcome that the covariates and the traits explain."""
        pairs = zip(self.names[1:], self.slopes.tolist(), strict=True)
        parts = [slope * slab.read(name, start, stop) for name, slope in pairs]
        if self.traits is not None:
            paths = slab.shared(self.tables)[0, len(self.prior) :, start:stop]
            parts.append(self.traits.terms(slab).T @ paths)
        return sum(parts[1:], parts[0]) if parts else 0.0

    def clean(self, slab: Slab) -> tuple[Array, Array | None]:
        """The outcome less `offset`, with the model's fit in the holes, and where it was seen."""
        values = slab.read(self.names[0], 0, slab.n_pre)
        if self.slopes.size or self.traits is not None:
            values = values - self.offset(slab, 0, slab.n_pre)
        if not self.has_holes or (mask := self.cells(slab).mask) is None:
            return values, None
        scores = slab.xp.concat([slab.zeros(1, slab.size) + 1.0, self.rows(slab).scores])
        fitted = scores.T @ slab.put(np.vstack([self.origin, self.basis])[:, : slab.n_pre])
        return slab.xp.where(mask, values, fitted), mask

    def _leftovers(self, slab: Slab, rows: _Rows, start: int, stop: int) -> list[Array]:
        """What the factors and the loadings cannot mimic of each covariate, in some periods."""
        tables, basis = slab.shared(self.tables), slab.shared(self.basis)
        rests = [
            rows.cells.masked(x - rows.loadings.T @ tables[j, :, : slab.n_pre])
            for j, x in enumerate(rows.cells.layers[1:], 1)
        ]
        scores = self._regress(slab, rows.gram, rests) if rests else []
        if start:
            rests = [
                slab.read(name, start, stop) - rows.loadings.T @ tables[j, :, start:stop]
                for j, name in enumerate(self.names[1:], 1)
            ]
        for rest, score in zip(rests, scores, strict=True):
            rest -= score.T @ basis[:, start:stop]
        return rests

    def errors(self, slab: Slab, rows: _Rows) -> list[Array]:
        """The residuals, and then each covariate's leftovers, in the observed untreated cells."""
        leftovers = self._leftovers(slab, rows, 0, slab.n_pre)
        return [self.residuals(slab, rows), *map(rows.cells.masked, leftovers)]

    def exposure(self, slab: Slab) -> Array:
        """m x n x treated periods: how much each counterfactual moves with each slope."""

        def make() -> Array:
            own = slab.forgetful()
            return slab.xp.stack(self._leftovers(own, self.rows(own), slab.n_pre, slab.n_periods))

        return slab.once("exposure", make)

    def add_step(self, slab: Slab, totals: Totals) -> None:
        """Add this slab's share of the normal equations of a step."""
        xp, rows, n_pre, size = slab.xp, self.rows(slab), slab.n_pre, len(self.prior)
        cells, loadings = rows.cells, rows.loadings
        errors = self.errors(slab, rows)
        for j, error in enumerate(errors):
            totals["gradient"][j, :, :n_pre] += slab.wide(loadings @ error)
        pairs = upper_rows(xp, loadings, loadings)
        squares = slab.wide(pairs @ (slab.zeros(slab.size, 1) + 1.0))
        totals["loadings"] += squares[:, 0]
        if cells.seen is None:
            totals["curvature"][:, :n_pre] += squares
            totals["parameters"] += float(slab.size * min(size, n_pre))
        else:
            totals["curvature"][:, :n_pre] += slab.wide(pairs @ cells.seen)
            totals["parameters"] += slab.wide(xp.sum(xp.minimum(cells.counts, slab.zeros() + size)))
        # Each unit's products of the outcome's residuals and the covariates' leftovers.
        dots = {
            (a, b): slab.dot(x, y)
            for a, x in enumerate(errors)
            for b, y in enumerate(errors[: a + 1])
        }
        order = np.ndindex(len(errors), len(errors))
        by_unit = slab.wide(xp.stack([dots[max(pair), min(pair)] for pair in order], axis=1))
        totals["products"] += xp.reshape(xp.sum(by_unit, axis=0), (len(errors), len(errors)))
        if self.slopes.size:
            totals["meat"] += by_unit[:, 1 : len(errors)].T @ by_unit[:, 1 : len(errors)]
            if CLUSTERS in slab.arrays:
                slab.add_by(CLUSTERS, totals["clusters"], by_unit[:, len(errors) :])
