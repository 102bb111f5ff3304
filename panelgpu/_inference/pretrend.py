"""Forecast the last periods before adoption, where there should be no effect."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._data.backend import Array
from .._data.design import Design, group_units
from .._data.slab import WEIGHTS, Slab
from .._data.slabs import Totals
from .._errors import PanelError
from .._model.holes import first_observed
from .._model.pipeline import Solution, solve_panel
from .._options import is_integer
from .attenuation import attenuation
from .averages import group_dof, group_pull
from .estimates import Average, make_average
from .groups import make_groups
from .shared_noise import Observed
from .terms import Own
from .treated import cell_weights, sum_treated
from .variances import Variances
from .weight_noise import with_noise_by_size
from .weight_trend import fitted_sizes, read_sizes, with_trend, without_trend

_USUAL_PERIODS = 3


@dataclass(frozen=True)
class Pretrend:
    """Effects in periods held out before adoption, and a test that they are all 0.

    Attributes
    ----------
    effects : Average
        By event time, from ``-periods`` to -1, with placebo standard errors.
    statistic, p_value : float
        Hotelling's F and its p-value. A small one says that the model already failed to
        forecast the treated units before they were treated.
    periods : int
        How many periods were held out.
    n_units : int
        The treated units with enough pre-periods to take part.
    """

    effects: Average
    statistic: float
    p_value: float
    periods: int
    n_units: int


def _earlier(solution: Solution, periods: int) -> Design:
    design = solution.design
    starts = np.where(design.cohort_of > 0, design.adoption - periods, design.shape[1])
    if solution.model.has_holes:
        entry = first_observed(solution.slabs)
        starts[entry >= starts] = 0
    earlier = group_units(starts, np.arange(design.shape[1]))
    if earlier.k == 1:
        raise PanelError(
            f"No treated unit has more than {periods} observed pre-period{'s' * (periods > 1)}, "
            "so none can be held out for a pre-trend check. Hold out fewer periods."
        )
    return earlier


def _add_spreads(own: Own, periods: int, unit: float, slab: Slab, totals: Totals) -> None:
    errors = slab.wide(slab.xp.sqrt(own.cells(slab, slice(slab.n_pre, slab.n_pre + periods))))
    errors = errors * cell_weights(slab)[:, :periods] / unit
    totals["spreads"][slab.cohort, ...] += errors.T @ errors


def check_pretrend(
    solution: Solution, periods: int | None, weights: Array | None, alpha: float
) -> Pretrend:
    """Fit again at the same rank with each adoption moved back, and test the held-out effects."""
    if periods is None:
        design = solution.design
        periods = max(1, min(_USUAL_PERIODS, int(design.n_pre[1]) // 3, int(design.sizes[0]) // 3))
    if not is_integer(periods) or periods < 1:
        raise PanelError(f"periods must be an integer from 1 up, not {periods!r}.")
    sizes, solution = fitted_sizes(solution), without_trend(solution)
    design = _earlier(solution, periods)
    options = replace(solution.options, rank=solution.rank, cap_rank=True)
    slabs = solution.slabs.with_design(design.cohort_of, design.n_pre)
    refit = replace(solve_panel(slabs, design, options, solution.labels), choice=solution.choice)
    if sizes is not None:
        refit = with_trend(refit, sizes) or refit
    # The held-out outcomes have noise of their own, which only the placebo variance counts.
    variances, model = Variances(refit, "placebo"), refit.model
    slabs = refit.slabs if weights is None else refit.slabs.with_arrays(**{WEIGHTS: weights})
    groups = make_groups(design, "event", periods)
    treated = sum_treated(slabs, refit, variances.slopes, periods)

    bins = np.tile(np.eye(periods), (model.k, 1, 1))
    pull, share = group_pull(variances, groups, treated)
    observed = Observed(variances.forecasts(groups), pull, share, bins, joint=True)
    totals = slabs.accumulate(
        "Forecasting controls", observed, observed.shapes(), range(model.k - 1)
    )
    serial = observed.covariance(totals)
    size = np.sqrt(np.maximum(np.einsum("kaa->ka", serial), 1e-300))
    own, unit = variances.own(observed.forecasts.summarize(totals)), treated.mean_weight
    slabs, averaged = read_sizes(slabs)
    own = with_noise_by_size(own, slabs, averaged)
    visit = partial(_add_spreads, own, periods, unit)
    spreads = slabs.accumulate("Averaging", visit, {"spreads": serial.shape}, range(1, model.k))[
        "spreads"
    ]

    count = groups.total(treated.cells)
    weight = np.where(count > 0, groups.total(treated.weight), np.inf)
    covariance = np.sum(spreads * serial / size[:, :, None] / size[:, None, :], axis=0)
    covariance = covariance * np.outer(unit / weight, unit / weight)
    covariance += observed.variance(totals) * variances.optimism
    bias = groups.total(attenuation(refit, treated.features, True)) / weight
    covariance += np.outer(bias, bias) * (treated.units.sum() > 1)
    if variances.slopes is not None:
        exposure = groups.total(treated.exposure) / weight[:, None]
        covariance += exposure @ variances.slopes.covariance @ exposure.T
    kept = np.flatnonzero(count)
    estimate, covariance = (
        (groups.total(treated.effect) / weight)[kept],
        covariance[np.ix_(kept, kept)],
    )
    dof = group_dof(groups, treated, variances.dof)[kept]
    effects = make_average(estimate, np.diag(covariance), dof, count[kept], kept - periods, alpha)

    spare = dof.min() - len(kept) + 1
    if spare < 1:
        raise PanelError(
            f"There are too few controls to test {len(kept)} held-out periods jointly at rank "
            f"{solution.rank}. Hold out fewer periods, or use a lower rank."
        )
    distance = estimate @ np.linalg.pinv(covariance, hermitian=True) @ estimate
    statistic = float(distance * spare / (dof.min() * len(kept)))
    p_value = float(special.fdtrc(len(kept), spare, statistic))
    return Pretrend(effects, statistic, p_value, int(periods), int(treated.units.sum()))
