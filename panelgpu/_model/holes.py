"""A unit with holes gets its features from its observed pre-periods alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.backend import Array, Host
from .._data.design import Design
from .._data.slab import Slab
from .elimination import outer_rows, solve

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
    ridge: Host  # k x q x q: the scores' prior precision, which a row gets as far as it is missing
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
        rows, weights = np.concatenate([self.basis, self.others], axis=1), self.period_weights
        return {
            "weighted": rows * weights[:, None],
            "fitted": np.concatenate([self.basis, self.origin[:, None]], axis=1),
            "centre": rows @ self.origin[:, :, None],
            "of weights": weights / weights.sum(axis=1, keepdims=True),
            "of periods": weights / self.pre.sum(axis=1, keepdims=True),
            "unused": (np.eye(self.basis.shape[1]) * ~np.any(self.basis, axis=2, keepdims=True))[
                ..., None
            ],
        }

    def _table(self, name: str, slab: Slab, cohorts: slice) -> Array:
        return slab.shared(self._tables[name])[cohorts, ...]

    def _sums(self, table: Array, slab: Slab, cohorts: slice, values: Array | None = None) -> Array:
        """From ... x T to ... x n: sums over each unit's observed periods, times any ``values``."""
        values = slab.observed if values is None else values
        assert values is not None
        if slab.backend.multiplies_views:
            values = values[:, : min(int(self.pre[cohorts.start].sum()), slab.n_pre)]
        flat = slab.xp.reshape(table, (-1, table.shape[-1]))[:, : values.shape[1]]
        return slab.xp.reshape(slab.backend.project(flat, values), (*table.shape[:-1], slab.size))

    def precision(self, slab: Slab, cohorts: slice) -> Array:
        """b x n weights: ``1 - discount (1 - p)`` for a control's observed share p, if p > 0."""
        share = self._sums(self._table("of weights", slab, cohorts), slab, cohorts)
        discount = slab.shared(self.discount)[cohorts][:, None]
        return (1 - discount + discount * share) * slab.real(share > 0)

    def _products(self, slab: Slab, cohorts: slice, count: int) -> tuple[Array, Array]:
        """The first ``count`` rows' products over the observed cells, with the prior added.

        Those with the basis are (b, count, q, n), and those with the values (b, count, 1, n).
        """
        xp, size = slab.xp, self.basis.shape[1]
        rows = self._table("weighted", slab, cohorts)[:, :count, :]
        pairs = outer_rows(xp, rows, self._table("fitted", slab, cohorts))
        sums = self._sums(xp.reshape(pairs, (-1, count, size + 1, slab.n_periods)), slab, cohorts)
        values = slab.once("observed values", lambda: slab.pre * slab.observed)
        right = self._sums(rows, slab, cohorts, values)[:, :, None, :] - sums[:, :, size:, :]
        share = self._sums(self._table("of periods", slab, cohorts), slab, cohorts)
        prior = (
            slab.shared(self.ridge)[cohorts, ...][..., None] * xp.abs(1 - share)[:, None, None, :]
        )
        sums[:, :size, :size, :] += prior + self._table("unused", slab, cohorts)
        return sums[:, :, :size, :], right

    def normal_equations(self, slab: Slab, cohorts: slice) -> tuple[Array, Array]:
        """(b, q, q, n) and (b, q, 1, n), whose solution is the scores."""
        return self._products(slab, cohorts, self.basis.shape[1])

    def score_variance(self, slab: Slab, cohorts: slice) -> Array:
        """(b, q, q, n): of a unit's scores, per unit of noise. It is I without holes."""
        gram, _ = self.normal_equations(slab, cohorts)
        identity = slab.put(np.eye(gram.shape[1])[:, :, None])
        return solve(slab.xp, gram, slab.xp.broadcast_to(identity, gram.shape))

    def own_score_variance(self, slab: Slab) -> Array:
        """q x q x n: the same, for the slab's own cohort."""
        return slab.once(
            "score variance", lambda: self.own.score_variance(slab, slab.cohorts)[0, ...]
        )

    def features(self, slab: Slab, cohorts: slice) -> Array:
        """(b, p, n): the scores, and what the other rows see of the observed residuals."""
        xp, size = slab.xp, self.basis.shape[1]
        gram, right = self._products(slab, cohorts, size + self.others.shape[1])
        scores = solve(xp, gram[:, :size, ...], right[:, :size, ...])[:, :, 0, :]
        if self.others.shape[1]:
            fitted = xp.sum(gram[:, size:, ...] * scores[:, None, ...], axis=2)
            scores = xp.concat([scores, right[:, size:, 0, :] - fitted], axis=1)
        return self.as_features(slab, cohorts, scores)

    def as_features(self, slab: Slab, cohorts: slice, scores: Array) -> Array:
        """(b, p, n) features from (b, up to p - 1, n) leading scores."""
        centre = self._table("centre", slab, cohorts)
        result = slab.zeros(scores.shape[0], centre.shape[1] + 1, slab.size)
        result[:, : scores.shape[1], :] = scores
        result[:, :-1, :] += centre
        result[:, -1, :] = 1.0
        return result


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
    return RowFits(basis, others, origin, ridge[:, None] * np.eye(basis.shape[1]), pre, *histories)
