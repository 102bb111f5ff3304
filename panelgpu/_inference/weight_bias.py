"""The bias that a trend by weight puts in a weighted average, if the fit leaves the trend out."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._forecast.controls import Errors
from .._forecast.fitted import Fitted
from .._forecast.sizes import Sizes
from .._forecast.trends import WeightTrend, measure_weight_trend
from .._model.rank import LEAST_SPARE
from .distribution import ratio, two_sided_p
from .sums import Sums
from .tallies import Influence, hc3, sweep
from .terms import HARMLESS

_FALSE_ALARMS = 0.003  # the level of the test, over all groups: three standard errors for one


@dataclass(frozen=True)
class Finding:
    """A bias that is both harmful and beyond chance; the largest, if several averages have one."""

    bias: float
    std_error: float
    n_found: int
    n_judged: int

    def __str__(self) -> str:
        what = "the weighted average by"
        if self.n_judged > 1:
            what = f"{self.n_found:,} of {self.n_judged:,} weighted averages by up to"
        return (
            "Never-treated units with large weights depart from their forecasts, enough to move "
            f"{what} {self.bias:.3g} (standard error {self.std_error:.2g})."
        )


def _left_out(trend: WeightTrend, slab: Slab, errors: Errors) -> Array:
    """HC3 errors, left out of the regression on size as well."""
    cells, root = errors.window.cells, errors.window.root_precision
    instrument = slab.shared(trend.influence)[cells][:, :, 0, -2:] @ trend.traits.instruments(slab)
    leverage = instrument * (slab.shared(trend.centring)[cells] @ trend.traits.terms(slab))
    leverage = leverage if root is None else leverage * root * root
    return hc3(slab, errors) / slab.xp.maximum(1 - leverage, slab.zeros() + LEAST_SPARE)


def weight_bias(
    fitted: Fitted, sums: Sums, sizes: Sizes, variance: Host, scale: Host
) -> tuple[Host, Finding | None]:
    """Each average's bias beyond what is harmless, and what there is to report of it.

    The bias b is what a trend by these sizes would add to the counterfactuals, and
    ``max(b^2 - variance / 4, 0)`` of its square counts. ``variance`` is infinite for an average
    that is not to be judged. ``scale`` turns a mean into what the caller asked for.
    """
    trend, estimand = measure_weight_trend(fitted, sums.slabs, sizes), sums.estimand
    distance = sums.normalized(np.vecdot(sums.size_terms, trend.contrast[:, :, 0, -2:]))
    bias = estimand.total(distance * trend.slopes[:, :, 0])
    excess = np.sign(bias) * np.sqrt(np.maximum(bias**2 - HARMLESS**2 * variance, 0))
    if not excess.any():
        return excess, None
    table, unit = distance[..., None] * trend.influence[:, :, 0], fitted.solution.model.noise_unit
    rows = Influence(estimand, table, partial(_left_out, trend), unit)
    # The errors are those after the trend, and the leverage is the forecast's without it.
    regressions = replace(fitted.regressions, bread=trend.widen(fitted.regressions.bread, 2))
    controls = replace(
        fitted.with_trend(trend, sums.slabs).controls(estimand.wanted), regressions=regressions
    )
    totals = sweep(sums.slabs, controls, rows=rows)["rows"]
    error, n_judged = np.sqrt(totals["squares"]), int(np.isfinite(variance).sum())
    dof = np.floor(rows.dof(totals, sums.of_cells(fitted.regressions.count, np.maximum)))
    found = (excess != 0) & (two_sided_p(ratio(bias, error), dof) < _FALSE_ALARMS / n_judged)
    if not found.any():
        return excess, None
    worst = np.argmax(np.abs(bias * np.where(found, scale, 0.0)))
    return excess, Finding(
        bias[worst] * scale[worst], error[worst] * scale[worst], int(found.sum()), n_judged
    )
