"""The variance of averages: every term and bias, gathered in one place."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import CLUSTERS, Slab
from .._data.slabs import Shapes, Totals
from .._model.joint import Joint
from .clusters import count_clusters, with_clusters
from .estimand import Estimand
from .placebo import PlaceboOwn
from .standard_errors import CellVariance, Own, Shared, StandardErrors
from .sums import Sums, cell_weights
from .terms import Term, Variance, beyond_chance


def variance_of(
    errors: StandardErrors, sums: Sums, joint: bool = False, shared: Shared | None = None
) -> Variance:
    """The own, control and slope terms of each average, and its biases.

    An average within one unit takes its control term and its degrees of freedom from its cells and
    has no bias, so that it agrees with ``by="unit"``, and an average of one cell with that cell.
    """
    fitted, shared, alone = errors.fitted, shared or errors.shared(sums, joint), sums.n_units == 1
    cells = errors.cells if alone.any() else None
    totals = _sum_own_terms(sums, shared.own, cells, joint)
    own, control_of_cells = totals["terms"]
    control = np.where(alone, control_of_cells, shared.control.variance)
    terms = {
        "own": Term(own, shared.own_dof, shared.own_source, totals.get("products")),
        "control": replace(shared.control, variance=control),
    }
    if fitted.slopes is not None:
        terms["slopes"] = _slope_term(sums.mean(sums.exposure), fitted.slopes, joint)
    biases = shared.biases | {"shrinkage": _shrinkage(errors, sums)}
    variance = Variance(terms, {name: bias * ~alone for name, bias in biases.items()})
    if cells is not None:
        variance = replace(variance, fixed_dof=np.where(alone, sums.of_cells(cells.dof), np.nan))
    if CLUSTERS in sums.slabs.arrays:
        return with_clusters(variance, fitted, sums, shared.totals, totals["clusters"])
    return variance


def _slope_term(exposure: Host, slopes: Joint, joint: bool) -> Term:
    """The delta method: ``x' Cov(slopes) x``, where x is how an average moves with the slopes."""
    moved = exposure @ slopes.covariance
    return Term(np.vecdot(moved, exposure), None, covariance=moved @ exposure.T if joint else None)


def _shrinkage(errors: StandardErrors, sums: Sums) -> Host:
    """The forecast's `shrinkage` at the treated's mean features, beyond what chance would give."""
    coefficients, deviation = errors.forecast.shrinkage(errors.measures_bias)
    bias = sums.mean(np.vecdot(sums.features[..., : coefficients.shape[2]], coefficients))
    if not deviation.any():
        return bias
    # A mean of treated units differs by chance from that of the controls, cohort by cohort.
    count = np.maximum(errors.fitted.regressions.count, 1)
    chance = deviation * np.sqrt(sums.squares + sums.weight**2 / count)
    of_cohort = chance.sum(axis=2, keepdims=True) if sums.estimand.over_time else chance
    return beyond_chance(bias, sums.mean(chance * of_cohort) / sums.total_weight)


def _sum_own_terms(
    sums: Sums, own: Own, cells: CellVariance | None, joint: bool
) -> dict[str, Host]:
    """The totals of `_OwnTerms`, for means. The usual averages need no pass for them."""
    n_clusters, scale = count_clusters(sums.slabs), sums.mean_weight / sums.total_weight
    if not (cells or n_clusters) and (known := own.from_sums(sums, joint)) is not None:
        terms, products = known
        totals = {"terms": np.stack([terms, np.zeros_like(terms)])}
        return totals if products is None else totals | {"products": products}
    visit = _OwnTerms(sums.estimand, own, cells, sums.mean_weight, joint, n_clusters)
    totals = sums.slabs.accumulate(
        "Averaging", visit, visit.shapes, range(1, len(sums.slabs.n_pre))
    )
    return totals | {"terms": totals["terms"] * scale**2, "clusters": totals["clusters"] * scale}


@dataclass(frozen=True, eq=False)
class _OwnTerms:
    """A pass over the treated, for sums whose weights are divided by ``unit``."""

    estimand: Estimand
    own: Own
    cells: CellVariance | None  # to add the control terms of single units too
    unit: float
    joint: bool
    n_clusters: int

    @property
    def shapes(self) -> Shapes:
        size = self.estimand.size
        shapes = {"terms": (2, size), "clusters": (self.n_clusters, size)}
        return shapes | ({"products": (size, size)} if self.joint else {})

    def __call__(self, slab: Slab, totals: Totals) -> None:
        estimand, xp = self.estimand, slab.xp
        member = estimand.membership(slab.cohort, slab.treated)
        if not member.any():
            return
        groups = slab.put(np.any(member, axis=0, keepdims=True) if estimand.over_time else member)
        earlier: list[tuple[slice, Array]] = []
        for subgroup, wide in enumerate(cell_weights(estimand, slab)):
            weights, rows = slab.real(wide / self.unit), estimand.rows_of(subgroup)
            terms = self._terms(slab, weights)
            for j, term in enumerate(terms):
                totals["terms"][j, rows] += xp.sum(slab.wide(term), axis=0) @ slab.wide(groups)
            if self.n_clusters:
                assert isinstance(self.own, PlaceboOwn)
                deviations = xp.sqrt(terms[0] / self.own.noise.of_treated(slab)[:, None])
                slab.add_by(CLUSTERS, totals["clusters"], deviations @ groups, rows.start)
            if self.joint:
                # Subgroups share units, and so noise, only if they are made of cells.
                earlier = [*earlier * estimand.splits_units(slab), (rows, weights)]
                self._add_products(slab, slab.put(member), earlier, totals["products"])

    def _terms(self, slab: Slab, weights: Array) -> list[Array]:
        """n x 1 for sums over time, and otherwise n x periods."""
        own, cells = self.own, self.cells
        if self.estimand.over_time:
            terms = [own.sums(slab, weights)]
            if cells is not None:
                terms.append(cells.control_of_sums(slab, own, weights, terms[0]))
            return [term[:, None] for term in terms]
        parts = [own.cells] if cells is None else [own.cells, cells.control]
        return [weights * weights * part(slab, slab.treated) for part in parts]

    def _add_products(
        self, slab: Slab, member: Array, subgroups: list[tuple[slice, Array]], totals: Array
    ) -> None:
        columns, right = subgroups[-1]
        for rows, left in subgroups:
            products = slab.wide(member.T @ self.own.products(slab, left, right) @ member)
            totals[rows, columns] += products
            if rows != columns:
                totals[columns, rows] += products.T
