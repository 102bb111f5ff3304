"""Each cohort's forecast, made for its controls: how wrong it is where nothing happened."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._model.blocks import Model
from .._model.elimination import invert_leading, outer_rows, pivots
from .._model.holes import RowFits
from .._model.moments import features, regressors_of, to_scores
from .._model.rank import LEAST_SPARE
from .._model.trend import Trend
from .groups import Groups

# With this many controls for each regressor, every control gets the mean leverage.
_POOLED = 100


@dataclass(frozen=True, eq=False)
class Information:
    """The regression of each cell on the controls that are observed in its period."""

    inverse: Host  # k x T x p x p
    count: Host  # k x T controls
    dof: Host  # k x T: those beyond the number of regressors


@dataclass(frozen=True)
class Window:
    """Some cohorts and columns for which a slab's n units are controls."""

    cohorts: slice
    columns: slice
    valid: Host  # b x W
    features: Array  # b x p x n
    actual: Array  # broadcasts to b x W x n
    weight: Array | None  # b x W x n: the root of each control's weight; None without holes


def windows(slab: Slab, model: Model, groups: Groups, fits: RowFits | None) -> Iterator[Window]:
    """All cohorts that adopt before the slab's, as many at a time as fit in a slab's space."""
    xp, first = slab.xp, int(model.n_pre[-1])
    valid = groups.valid & (groups.period < slab.n_pre)
    if not valid.any():
        return

    def pick(values: Array, cohorts: slice, columns: slice) -> Array:
        if groups.by != "event":
            return values[None, columns, :]
        rows = np.where(valid[cohorts, columns], groups.period[cohorts, columns] - first, 0)
        picked = xp.take(values, slab.backend.put(rows.ravel()), axis=0)
        return xp.reshape(picked, (*rows.shape, slab.size))

    periods = slice(first, slab.n_pre)
    actual = slab.by_period(slab.pre, periods)
    seen = None if slab.observed is None else slab.by_period(slab.observed, periods)
    depth = max(int(valid.sum(axis=1).max()), model.basis.shape[1] ** 2)
    step = max(1, slab.cells // (slab.size * depth))
    # Features of several windows come from one product, as each product reads the whole slab.
    stride = step * max(1, 2 * slab.n_periods // (step * model.basis.shape[1]))
    for start in range(slab.cohort + 1, model.k, step):
        cohorts = slice(start, min(start + step, model.k))
        place = (start - slab.cohort - 1) % stride
        if place == 0:
            stack = features(
                slab, slab.shared(model.basis)[start : min(start + stride, model.k), ...]
            )
        used = np.flatnonzero(valid[cohorts].any(axis=0))
        if not used.size:
            continue
        columns = slice(int(used[0]), int(used[-1]) + 1)
        weight = None
        if seen is not None:
            weight = pick(seen, cohorts, columns) * slab.put(valid[cohorts, columns, None])
            if fits is not None:
                weight *= xp.sqrt(fits.trust(slab, cohorts))[:, None, :]
        own = stack[place : place + len(valid[cohorts]), ...]
        given = pick(actual, cohorts, columns)
        yield Window(cohorts, columns, valid[cohorts, columns], own, given, weight)


def _add_information(
    model: Model, groups: Groups, fits: RowFits | None, slab: Slab, totals: Totals
) -> None:
    for window in windows(slab, model, groups, fits):
        assert window.weight is not None
        where, squares = (window.cohorts, window.columns, ...), window.weight * window.weight
        totals["sums"][where] += slab.wide(squares @ outer_rows(slab.xp, window.features).mT)
        if fits is not None:
            totals["count"][where] += slab.wide(slab.xp.count_nonzero(squares, axis=2))


def measure_information(
    slabs: Slabs, model: Model, groups: Groups, fits: RowFits | None
) -> Information:
    """With holes this takes a pass, in which ``fits``, if given, weights the controls."""
    columns = model.ranks + model.fixed_effects
    count = np.broadcast_to(model.controls, columns.shape)
    if not model.has_holes:
        return Information(model.inverses[:, model.corner_of], count, count - columns)
    size, n_periods = model.basis.shape[1:]
    shapes = {"sums": (*groups.period.shape, size * size), "count": groups.period.shape}
    visit = partial(_add_information, model, groups, fits)
    totals = slabs.accumulate("Counting controls", visit, shapes, range(model.k - 1))
    if fits is not None:
        count = groups.restore(totals["count"], n_periods)
    sums = groups.restore(totals["sums"], n_periods).reshape(model.k, n_periods, size, size)
    pick = to_scores(model.basis, model.origin)[:, None, regressors_of(size, model.fixed_effects)]
    gram = pick @ sums @ pick.mT
    scale = np.sqrt(np.maximum(np.einsum("ktaa->kta", gram), 1e-150))
    scale = scale[..., :, None] * scale[..., None, :]
    wanted = np.arange(size - 1) < columns[:, :, None]
    keep = wanted & (pivots(gram / scale, 1e-10) > 0)
    inverse = pick.mT @ (invert_leading(gram / scale, keep) / scale) @ pick
    return Information(inverse, count, np.where(np.all(keep == wanted, axis=2), count - columns, 0))


def _shrinkage(slab: Slab, window: Window, leverage: Array) -> Array:
    """The deviation of a residual over that of the noise."""
    if window.weight is not None:
        leverage = leverage * window.weight * window.weight
    return slab.xp.sqrt(slab.xp.maximum(1 - leverage, slab.zeros() + LEAST_SPARE))


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Forecast errors of controls, scaled so that their mean square is unbiased."""

    model: Model
    groups: Groups
    information: Information
    fits: RowFits | None
    leave_out: bool  # whether a control's influence is taken from the fit without it
    trends: tuple[Trend, ...]  # by weight; the last one's uncertainty is counted

    @cached_property
    def _lines(self) -> list[Host]:
        return [self.groups.arrange(trend.coefficients) for trend in self.trends]

    @cached_property
    def _trend_leverage(self) -> Host:
        return self.groups.arrange(self.trends[-1].leverage)

    @cached_property
    def _coefficients(self) -> Host:
        return self.groups.arrange(self.model.coefficients)

    @cached_property
    def _mean_leverage(self) -> Host:
        count = np.maximum(self.information.count, 1)
        return self.groups.arrange((self.model.ranks + self.model.fixed_effects) / count)

    @cached_property
    def _inverse(self) -> Host | None:
        if self._mean_leverage.max() <= 1 / _POOLED:
            return None
        inverse = self.groups.arrange(self.information.inverse)
        return inverse.reshape(*inverse.shape[:2], -1)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        size = self.model.basis.shape[1] - 1
        cells = self.groups.period.shape
        return {"squares": cells, "weights": cells, "spread": (self.model.k, size, size + 1)}

    def raw_errors(self, slab: Slab, totals: Totals) -> Iterator[tuple[Window, Array]]:
        """For each window: the forecasts less the outcomes."""
        terms = [trend.sizes.terms(slab) for trend in self.trends]
        for window in windows(slab, self.model, self.groups, self.fits):
            where = (window.cohorts, window.columns, ...)
            inputs = (
                window.features if window.weight is None else self._honest(slab, window, totals)
            )
            error = slab.shared(self._coefficients)[where] @ inputs
            error -= window.actual
            for line, values in zip(self._lines, terms, strict=True):
                error += slab.shared(line)[where] @ values
            yield window, error

    def instruments(self, slab: Slab, window: Window) -> Array:
        """What a control's weight in a forecast is linear in: its features, then a trend's."""
        if not self.trends:
            return window.features
        extra = self.trends[-1].sizes.instruments(slab)
        extra = slab.xp.broadcast_to(extra, (window.features.shape[0], *extra.shape))
        return slab.xp.concat([window.features, extra], axis=1)

    def errors(self, slab: Slab, totals: Totals) -> Iterator[tuple[Window, Array, Array]]:
        """For each window: the errors, and the errors as they enter the regression's sandwich.

        On the way it adds to the totals that `shapes` names.
        """
        xp = slab.xp
        for window, error in self.raw_errors(slab, totals):
            where, weight = (window.cohorts, window.columns, ...), window.weight
            if self._inverse is None:
                scale = window.valid / np.sqrt(1 - self._mean_leverage[where])
                error *= slab.put(scale[:, :, None])
                gain = weight
            else:
                leverage = slab.shared(self._inverse)[where] @ outer_rows(xp, window.features)
                scale = slab.put(window.valid[:, :, None]) / _shrinkage(slab, window, leverage)
                error *= scale
                gain = weight
                if self.leave_out:
                    gain = scale if weight is None else scale * weight
            if self.trends and slab.cohort == 0:  # heavy units have leverage in any large panel
                products = self.trends[-1].sizes.products(slab)
                root = _shrinkage(slab, window, slab.shared(self._trend_leverage)[where] @ products)
                error /= root
                if self.leave_out:
                    gain = (1.0 if gain is None else gain) / root
            if weight is None:
                totals["weights"][where] += slab.wide(slab.put(window.valid)) * slab.size
            else:
                error *= weight
                totals["weights"][where] += slab.wide(slab.backend.sum_squares(weight, -1))
            totals["squares"][where] += slab.wide(slab.backend.sum_squares(error, -1))
            yield window, error, error if gain is None else error * gain

    def _honest(self, slab: Slab, window: Window, totals: Totals) -> Array:
        """Features from observed pre-periods alone. The totals get how noisy they are."""
        assert self.fits is not None
        xp, cohorts = slab.xp, window.cohorts
        gram, right = self.fits.normal_equations(slab, cohorts)
        spread, trust = self.fits.invert(slab, gram), self.fits.trust(slab, cohorts)
        totals["spread"][cohorts, :, :-1] += slab.wide(
            xp.sum(spread * trust[:, None, None, :], axis=3)
        )
        totals["spread"][cohorts, 0, -1] += slab.wide(xp.sum(trust, axis=1))
        scores = xp.sum(spread * right[:, None, :, 0, :], axis=2)
        return self.fits.as_features(slab, cohorts, scores)

    def summarize(self, totals: dict[str, Host]) -> tuple[Host, Host]:
        """k x T mean squared errors, and k x q x q: the mean variance of the controls' scores."""
        mean = totals["squares"] / np.maximum(totals["weights"], 1e-300)
        spread = totals["spread"][:, :, :-1] / np.maximum(totals["spread"][:, :1, -1:], 1e-300)
        return self.groups.restore(mean, self.model.basis.shape[2]), spread

    def add_sandwich(self, slab: Slab, totals: Totals) -> None:
        for window, _, influence in self.errors(slab, totals):
            pairs = outer_rows(slab.xp, self.instruments(slab, window))
            squares = (influence * influence) @ pairs.mT
            totals["meat"][window.cohorts, window.columns, ...] += slab.wide(squares)
