"""Cells without a value: finding them, and forecasting from a row's observed cells alone."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.design import Design
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._errors import Labels, PanelError
from .elimination import outer_rows, solve


def present(slab: Slab, names: tuple[str, ...]) -> Array:
    """Where the outcome and every covariate of an untreated cell is finite."""
    seen = slab.xp.isfinite(slab.read(names[0], 0, slab.n_pre))
    for name in names[1:]:
        seen = seen & slab.xp.isfinite(slab.read(name, 0, slab.n_pre))
    return seen


def _infinite(slab: Slab, names: tuple[str, ...]) -> Array:
    found = slab.xp.isinf(slab.read(names[0], 0, slab.n_pre))
    for name in names[1:]:
        found = found | slab.xp.isinf(slab.read(name, 0, slab.n_pre))
    return found


def _count(names: tuple[str, ...], slab: Slab, totals: Totals) -> None:
    xp, seen = slab.xp, present(slab, names)
    totals["observed"][slab.cohort, : slab.n_pre] += slab.wide(xp.count_nonzero(seen, axis=0))
    totals["infinite"][: slab.n_pre] += slab.wide(xp.any(_infinite(slab, names), axis=0))
    totals["empty"][0] += slab.wide(xp.count_nonzero(~xp.any(seen, axis=1)))


def _faults(names: tuple[str, ...], slab: Slab) -> Array:
    xp, seen = slab.xp, present(slab, names)
    flags = [xp.any(_infinite(slab, names), axis=1), ~xp.all(seen, axis=1), ~xp.any(seen, axis=1)]
    return slab.real(xp.stack(flags, axis=1))


def _first_seen(names: tuple[str, ...], slab: Slab) -> Array:
    return slab.wide(slab.xp.argmax(slab.real(present(slab, names)), axis=1))[:, None]


def first_observed(slabs: Slabs) -> Host:
    """Each unit's first observed period."""
    compute = partial(_first_seen, slabs.data_names)
    return slabs.collect("Finding entries", compute, 1, "float64", on_host=True)[:, 0]


def count_observed(slabs: Slabs, design: Design, may_fill: bool, labels: Labels) -> Host:
    """k x T counts of observed untreated cells. Values that cannot be used are an error."""
    names = slabs.data_names
    shapes = {"observed": design.treated.shape, "infinite": design.shape[1:], "empty": (1,)}
    totals = slabs.accumulate("Finding holes", partial(_count, names), shapes)
    observed = np.rint(totals["observed"]).astype(np.int64)
    lacking = np.sum(design.sizes[:, None] * ~design.treated - observed, axis=0)
    what = "Y" if len(names) == 1 else "Y or a covariate"

    def units(fault: int) -> str:
        flags = slabs.collect("Naming units", partial(_faults, names), 3, "float32", on_host=True)
        return labels.name_units(np.flatnonzero(flags[:, fault] == 1))

    if totals["infinite"].any():
        raise PanelError(
            f"{what} is infinite in untreated cells of {units(0)}, in "
            f"{labels.name_periods(np.flatnonzero(totals['infinite']))}. Untreated cells must be "
            "finite: correct them, or mark them as missing with NaN."
        )
    if lacking.any() and not may_fill:
        raise PanelError(
            f"{what} is NaN in {lacking.sum():,} untreated cell{'s' * int(lacking.sum() > 1)}, of "
            f"{units(1)} in {labels.name_periods(np.flatnonzero(lacking))}. Untreated cells must "
            'be finite: correct them, or pass missing="fill" to fill them from the model.'
        )
    if totals["empty"][0]:
        raise PanelError(
            f"No untreated cell is observed for {units(2)}, so there is nothing to fill from. "
            "Drop them, or use panelgpu.estimate, which does so."
        )
    return observed


@dataclass(frozen=True, eq=False)
class RowFits:
    """Regressions of a row's observed cells on each cohort's basis.

    A filled cell knows its row's later outcomes, so an honest forecast must not use it.
    """

    basis: Host  # k x q x T
    origin: Host  # k x T
    centred: Host  # the basis times the origin
    ridge: Host  # k x q: the prior precision of a score, which a row gets as far as it is missing
    unused: Host  # k x q: 1 for rows of the basis that are 0
    window: Host  # k x T: one over the number of pre-periods, within them
    fewest: Host  # k: the observed share of those below which a control is not used

    def share(self, slab: Slab, cohorts: slice) -> Array:
        """b x n: the observed share of the cohorts' pre-periods."""
        assert slab.observed is not None
        return slab.shared(self.window)[cohorts, : slab.n_pre] @ slab.observed.T

    def precision(self, slab: Slab, cohorts: slice) -> Array:
        """b x n weights of controls: their precision if half the error is in the pre-periods."""
        share = self.share(slab, cohorts)
        enough = share > slab.shared(self.fewest)[cohorts][:, None]
        return 2 * share / (1 + share) * slab.real(enough)

    def normal_equations(self, slab: Slab, cohorts: slice) -> tuple[Array, Array]:
        """(b, q, q, n) and (b, q, 1, n), whose solution is the scores."""
        xp, seen = slab.xp, slab.observed
        assert seen is not None
        basis = slab.shared(self.basis)[cohorts, :, : slab.n_pre]
        count, size, n_pre = basis.shape

        def times(table: Array, values: Array, width: int) -> Array:
            product = xp.reshape(table, (-1, n_pre)) @ values.T
            return xp.reshape(product, (count, size, width, slab.size))

        gram = times(outer_rows(xp, basis), seen, size)
        lost = xp.abs(1 - self.share(slab, cohorts))
        ridge, unused = slab.shared(self.ridge), slab.shared(self.unused)
        for a in range(size):
            gram[:, a, a, :] += lost * ridge[cohorts, a : a + 1] + unused[cohorts, a : a + 1]
        centred = slab.shared(self.centred)[cohorts, :, : slab.n_pre]
        return gram, times(basis, slab.pre * seen, 1) - times(centred, seen, 1)

    def score_variance(self, slab: Slab, cohorts: slice) -> Array:
        """(b, q, q, n): of a unit's scores, per unit of noise. It is I without holes."""
        gram, _ = self.normal_equations(slab, cohorts)
        identity = slab.put(np.eye(gram.shape[1])[:, :, None])
        return solve(slab.xp, gram, slab.xp.broadcast_to(identity, gram.shape))

    def own_score_variance(self, slab: Slab) -> Array:
        """q x q x n: the same, for the slab's own cohort."""
        own = slice(slab.cohort, slab.cohort + 1)
        return slab.once("score variance", lambda: self.score_variance(slab, own)[0, ...])

    def features(self, slab: Slab, cohorts: slice, basis: Host) -> Array:
        """(b, p, n) features of rows whose holes are filled from their pre-periods alone.

        ``basis`` starts with these fits' own. Its other rows see only the observed residuals.
        """
        xp, size = slab.xp, self.basis.shape[1]
        scores = solve(xp, *self.normal_equations(slab, cohorts))[:, :, 0, :]
        leading = self.as_features(slab, cohorts, scores)
        if basis.shape[1] == size + 1:
            return leading
        others, periods = slab.shared(basis)[cohorts, size:-1, : slab.n_pre], slice(0, slab.n_pre)
        origin = slab.shared(self.origin)[cohorts, periods][:, :, None]
        residuals = slab.pre.T - origin - slab.shared(self.basis)[cohorts, :, periods].mT @ scores
        more = others @ (residuals * slab.observed.T + origin)  # type: ignore[union-attr]
        return xp.concat([leading[:, :-1, :], more, leading[:, -1:, :]], axis=1)

    def as_features(self, slab: Slab, cohorts: slice, scores: Array) -> Array:
        """(b, p, n) features from (b, up to q, n) leading scores."""
        count, size = scores.shape[0], self.basis.shape[1]
        result = slab.zeros(count, size + 1, slab.size)
        result[:, : scores.shape[1], :] = scores
        result[:, :size, :] += slab.put(self.centred[cohorts].sum(axis=2, keepdims=True))
        result[:, size, :] = 1.0
        return result


def row_fits(
    design: Design, basis: Host, origin: Host, values: Host, noise: Host, dtype: str
) -> RowFits:
    """From k x p x T bases, the singular values, and each corner's noise variance."""
    basis = basis[:, :-1]
    used = basis.any(axis=2)
    ridge = np.full(used.shape, 100 * np.finfo(dtype).eps)
    prior = (noise * design.heights)[:, None] / np.where(values > 0, values, np.inf) ** 2
    ridge[:, used.shape[1] - values.shape[1] :] += prior
    fewest = np.minimum(2 * used.sum(axis=1), np.ceil(design.n_pre / 2)) - 0.5
    window = ~design.treated / design.n_pre[:, None]
    return RowFits(
        basis,
        origin,
        basis * origin[:, None],
        ridge,
        (~used).astype(float),
        window,
        fewest / design.n_pre,
    )
