"""A unit with holes gets its features from its observed pre-periods alone."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement, product

import numpy as np

from .._data.backend import Array, Host
from .._data.design import Design
from .._data.slab import Slab
from .elimination import solve

_CHANCE = 3.0  # standard errors of the share of a cohort that is observed in a period
_ALIKE = 0.9  # a period's weight from which it counts in full


@dataclass(frozen=True, eq=False)
class RowFits:
    """Regressions of a row's observed pre-periods on each cohort's basis, which give its scores.

    The joint model's fill has seen a control's later outcomes, so a forecast must not use it.
    """

    basis: Host  # k x q x T
    others: Host  # k x m x T: any further features
    origin: Host  # k x T
    ridge: Host  # k x q: the scores' prior precision, which a row gets as far as it is missing
    pre: Host  # k x T: 1 in each cohort's pre-periods
    period_weights: Host  # k x T: of those, in a control's regression
    discount: Host  # k: the weight that a control loses for each share of those that it lacks

    @cached_property
    def own(self) -> "RowFits":
        """For the cohort's own units, whose observed periods all count alike."""
        return replace(self, period_weights=self.pre)

    @cached_property
    def uses_all_periods(self) -> bool:
        return np.array_equal(self.period_weights, self.pre)

    def is_whole(self, slab: Slab) -> bool:
        """Whether all of the slab's units have their plain features, and the weight 1."""
        return self.uses_all_periods and slab.is_complete

    @cached_property
    def _tables(self) -> dict[str, Host]:
        """Each sum over a unit's observed periods is of a row of "left" times one of "right"."""
        rows = np.concatenate([self.basis, self.others], axis=1)
        share = self.pre[:, None] / self.pre.sum(axis=1)[:, None, None]
        row, column = np.triu_indices(self.basis.shape[1])
        centre = rows @ self.origin[:, :, None]
        return {
            "left": np.concatenate([rows, share], axis=1) * self.period_weights[:, None],
            "right": np.concatenate([self.basis, self.origin[:, None], self.pre[:, None]], axis=1),
            "prior": (self.ridge[:, row] * (row == column))[..., None],
            "unused": (~np.any(self.basis, axis=2)[:, row] & (row == column))[..., None],
            "centre": np.pad(centre, ((0, 0), (0, 1), (0, 0)), constant_values=1.0),
            "slope": self.discount[:, None] / np.vecdot(share, self.period_weights[:, None]),
            "least": 1 - self.discount[:, None],
        }

    @cached_property
    def _pairs(self) -> Host:
        """Those rows: the basis with itself, the others with it, all with the origin, the share."""
        size, count = self.basis.shape[1], self.basis.shape[1] + self.others.shape[1]
        pairs = [*combinations_with_replacement(range(size), 2)]
        pairs += [*product(range(size, count), range(size)), *product(range(count), [size])]
        return np.array([*pairs, (count, size + 1)]).T

    def _table(self, name: str, slab: Slab, cohorts: slice) -> Array:
        return slab.shared(self._tables[name])[cohorts, ...]

    def _sums(self, table: Array, slab: Slab, cohorts: slice, values: Array | None) -> Array:
        """From b x r x T to b x r x n: sums over the periods, times n x periods ``values``."""
        assert values is not None
        if slab.backend.multiplies_views:
            values = values[:, : min(int(self.pre[cohorts.start].sum()), slab.n_pre)]
        flat = slab.xp.reshape(table, (-1, table.shape[-1]))[:, : values.shape[1]]
        return slab.xp.reshape(slab.backend.project(flat, values), (*table.shape[:-1], slab.size))

    def _equations(self, slab: Slab, cohorts: slice) -> tuple[Array, Array]:
        """The upper triangles of the normal equations, and the sums of the other `_pairs`."""
        xp, prior = slab.xp, self._table("prior", slab, cohorts)
        left, right = (
            xp.take(self._table(name, slab, cohorts), slab.index(rows), axis=1)
            for name, rows in zip(("left", "right"), self._pairs, strict=True)
        )
        sums = self._sums(left * right, slab, cohorts, slab.observed)
        upper = sums[:, : prior.shape[1], :]
        upper += prior * xp.abs(1 - sums[:, -1:, :])
        if self._tables["unused"][cohorts].any():
            upper += self._table("unused", slab, cohorts)
        return upper, sums[:, prior.shape[1] :, :]

    def score_variance(self, slab: Slab, cohorts: slice) -> Array:
        """(b, q, q, n): of a unit's scores, per unit of noise. It is I without holes."""
        (upper, _), size = self._equations(slab, cohorts), self.basis.shape[1]
        identity, shape = np.eye(size)[..., None], (upper.shape[0], size, size, slab.size)
        return solve(slab, upper, slab.xp.broadcast_to(slab.put(identity), shape))

    def own_score_variance(self, slab: Slab) -> Array:
        """q x q x n: the same, for the slab's own cohort."""
        return slab.once(
            "score variance", lambda: self.own.score_variance(slab, slab.cohorts)[0, ...]
        )

    def regress(
        self, slab: Slab, cohorts: slice, leading: Host | None = None
    ) -> tuple[Array, Array]:
        """The (b, p, n) features and the b x n weights of a slab's units.

        The features are the scores, and what the other rows see of the observed residuals. With
        ``leading``, as in `solve`, they are one cohort's at b lower ranks. A control's weight is
        ``1 - discount (1 - p)`` for its observed share p, if p > 0.
        """
        xp, (_, size, _), more = slab.xp, self.basis.shape, self.others.shape[1]
        upper, sums = self._equations(slab, cohorts)
        rows = self._table("left", slab, cohorts)[:, :-1, :]
        right = self._sums(rows, slab, cohorts, slab.observed_values) - sums[:, more * size : -1, :]
        scores = solve(slab, upper, right[:, :size, None, :], leading)
        scores = xp.reshape(xp.moveaxis(scores, 2, 1), (-1, size, slab.size))
        features = slab.zeros(scores.shape[0], size + more + 1, slab.size)
        features[:, :size, :] = scores
        if more:
            cross = xp.reshape(sums[:, : more * size, :], (-1, more, size, slab.size))
            fitted = xp.sum(cross * scores[:, None, ...], axis=2)
            features[:, size:-1, :] = right[:, size:, :] - fitted
        features += self._table("centre", slab, cohorts)
        share, slope = sums[:, -1, :], self._table("slope", slab, cohorts)
        return features, slope * share + self._table("least", slab, cohorts) * slab.real(share > 0)

    def residual_squares(
        self, slab: Slab, cohorts: slice, origin: Array, scores: Array
    ) -> tuple[Array, Array]:
        """b x n each: what b x q x n ``scores`` leave of the observed cells, and their number.

        Both have the periods' weights, and the values are taken less a b x T ``origin``. No filled
        cell has a part: a control's fill has seen its later errors, and a treated unit's has not.
        """
        xp, values, origin = slab.xp, slab.observed_values, origin[:, None, :]
        weights = slab.shared(self.period_weights)[cohorts, None, :]
        basis = self._table("left", slab, cohorts)[:, : scores.shape[1], :]
        rows = xp.concat([weights * origin, basis], axis=1)
        sums = partial(self._sums, slab=slab, cohorts=cohorts)
        of_values = sums(rows, values=values)
        of_seen = sums(xp.concat([rows * origin, weights], axis=1), values=slab.observed)
        squares = sums(weights, values=slab.once("observed squares", lambda: values * values))
        centred = of_values - of_seen[:, :-1, :]
        total = squares[:, 0, :] - of_values[:, 0, :] - centred[:, 0, :]
        return total - xp.sum(scores * centred[:, 1:, :], axis=1), of_seen[:, -1, :]


def _match_histories(design: Design, observed: Host) -> tuple[Host, Host]:
    """`RowFits.period_weights` and `RowFits.discount`, from k x T counts of observed cells.

    The controls' errors stand for a cohort's only if both are forecast from the same periods. So
    where the cohort is clearly observed less often than its controls, next to its best period, a
    period has the weight of that ratio squared: fewer units see it, and those have more periods.

    Controls with holes are noisy. They lose weight only as far as the cohort has fewer holes than
    they do, as they would otherwise stop resembling it.
    """
    pre, sizes = ~design.treated, np.maximum(design.sizes, 1)[:, None]
    before = np.maximum(np.arange(design.k) - 1, 0)
    own, controls = (
        observed / sizes,
        (np.cumsum(observed, axis=0) / design.heights[:, None])[before],
    )
    margin = _CHANCE * np.sqrt(own * (1 - own) / sizes)
    low, high = (np.clip((own + x) / np.maximum(controls, 1e-300), 0, 1) for x in (-margin, margin))
    weights = np.minimum(high / np.maximum(low.max(axis=1, keepdims=True), 1e-300), 1) ** 2 * pre
    weights[weights > _ALIKE] = 1.0
    lacking = [np.vecdot(weights, 1 - x) for x in (own, controls)]
    return weights, np.clip(1 - lacking[0] / np.maximum(lacking[1], 1e-12), 0, 1)


def row_fits(
    design: Design,
    basis: Host,
    origin: Host,
    values: Host,
    noise: Host,
    dtype: str,
    observed: Host | None = None,
    others: Host | None = None,
) -> RowFits:
    """From k x p x T bases, the singular values, and each corner's noise variance.

    Without the k x T counts of ``observed`` cells, every pre-period counts, and a control is
    weighted as if half of its error came from them.
    """
    basis, pre = basis[:, :-1], 1.0 * ~design.treated
    ridge = np.full(basis.shape[:2], 100 * np.finfo(dtype).eps)
    prior = (noise * design.heights)[:, None] / np.where(values > 0, values, np.inf) ** 2
    ridge[:, basis.shape[1] - values.shape[1] :] += prior
    histories = (pre, np.full(design.k, 0.5))
    if observed is not None:
        histories = _match_histories(design, observed)
    others = basis[:, :0] if others is None else others
    return RowFits(basis, others, origin, ridge, pre, *histories)
