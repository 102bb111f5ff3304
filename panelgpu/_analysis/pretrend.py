"""Forecast the last periods before adoption, where there should be no effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._data.backend import Array, Host
from .._data.design import Design, group_units
from .._errors import PanelError
from .._forecast.fitted import Fitted
from .._forecast.pipeline import make_forecast, with_trends
from .._forecast.trends import FITTED_SIZES
from .._model.census import first_observed
from .._model.pipeline import Solution, solve_earlier
from .._options import is_integer
from .averages import average, choose_cells
from .estimates import Average, Estimates, make_average
from .placebo import Placebo

_USUAL_PERIODS = 3
_WINDOW_SHARE = 4  # the average holds out a quarter of the typical treated unit's pre-periods


@dataclass(frozen=True)
class Pretrend:
    """Effects in periods held out before adoption, and tests that they are 0.

    Attributes
    ----------
    effects : Average
        By event time, from ``-periods`` to -1, with placebo standard errors.
    statistic : float
        Hotelling's F for those effects together; NaN if the controls are too few for it.
    p_value : float
        A small one says that the model already failed to forecast the treated units before they
        were treated. If ``periods`` was given it is F's. By default it is the Cauchy combination
        of F's and the average's.
    periods : int
        How many periods were held out for ``effects``.
    n_units : int
        The treated units with enough pre-periods to take part.
    average : Average
        The mean effect in the last ``window`` periods before adoption, with all of them held out.
    window : int
        ``periods`` if that was given; by default a quarter of the typical pre-period.
    """

    effects: Average
    statistic: float
    p_value: float
    periods: int
    n_units: int
    average: Average
    window: int


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A check, with what the bounds on a bias need of it."""

    check: Pretrend
    effects: Estimates  # by event time, with their covariance
    contrasts: Host  # a row for each: times a control's outcomes, its error in that average


def moved_back(solution: Solution, periods: int) -> Solution:
    """The same model, with each adoption so many periods earlier."""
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
    return solve_earlier(solution, earlier)


def _refit(fitted: Fitted, periods: int) -> Placebo:
    solution, sizes = moved_back(fitted.solution, periods), fitted.slabs.arrays.get(FITTED_SIZES)
    forecast = make_forecast(solution, fitted.forecast.fixed_effects)
    return Placebo(with_trends(solution, forecast, sizes))


def _held_out(
    errors: Placebo, weights: Array | None, periods: int, by: tuple[str, ...]
) -> Estimates:
    """The effects in the first periods of a fit that was moved back."""
    design, slabs = errors.fitted.solution.design, errors.fitted.slabs.with_weights(weights)
    estimand = replace(choose_cells(design, by, events=(0, periods - 1)), joint=bool(by))
    return average(errors, slabs, estimand, checks=False)


def _hotelling(effects: Estimates) -> tuple[float, float]:
    """``F = e' Cov^-1 e (dof - p + 1) / (dof p)``, and its p-value."""
    size, dof = len(effects.effect), min(effects.dof.min(), 1e12)  # infinite if nothing varies
    if dof < size:
        return np.nan, np.nan
    distance = effects.effect @ np.linalg.pinv(effects.covariance, hermitian=True) @ effects.effect
    statistic = float(distance * (dof - size + 1) / (dof * size))
    return statistic, float(special.fdtrc(size, dof - size + 1, statistic))


def _cauchy_combination(*p_values: float) -> float:
    """Liu and Xie's (2020) test, which keeps about its level however the p-values depend.

    The mean of their Cauchy quantiles is again Cauchy. None counts as nearer 1 than 0.999, as it
    would otherwise outweigh any evidence from the others.
    """
    quantiles = 1 / np.tan(np.pi * np.clip(p_values, 1e-300, 0.999))
    return float(np.clip(np.arctan2(1, quantiles.mean()) / np.pi, min(p_values), max(p_values)))


def _default_periods(design: Design) -> tuple[int, int]:
    """How many to hold out one by one, and on average."""
    periods = max(1, min(_USUAL_PERIODS, int(design.n_pre[1]) // 3, int(design.sizes[0]) // 3))
    treated = np.cumsum(design.sizes[1:])
    typical = design.n_pre[1 + np.searchsorted(treated, treated[-1] / 2)]
    return periods, max(periods, int(typical) // _WINDOW_SHARE)


def check_pretrend(
    fitted: Fitted,
    periods: int | None,
    weights: Array | None,
    alpha: float,
    refit: Callable[[int], Placebo] | None = None,
) -> HeldOut:
    """``refit`` gives the forecast with adoption moved back so far; by default the fit's own.

    The held-out outcomes have noise of their own, which only the placebo variance counts.
    """
    if periods is not None and (not is_integer(periods) or periods < 1):
        raise PanelError(f"periods must be an integer from 1 up, not {periods!r}.")
    design, refit = fitted.solution.design, refit or partial(_refit, fitted)
    short, long = _default_periods(design) if periods is None else (int(periods),) * 2
    errors = refit(short)
    try:
        overall = _held_out(errors if long == short else refit(long), weights, long, ())
    except PanelError:  # too little is observed that early
        long, overall = short, _held_out(errors, weights, short, ())
    effects = _held_out(errors, weights, short, ("event",))
    (statistic, p_value), mean = _hotelling(effects), make_average(overall, alpha, None)
    if np.isnan(p_value):
        p_value = mean.p_value
    elif periods is None and long > 1:
        p_value = _cauchy_combination(p_value, mean.p_value)
    if not np.isfinite(mean.std_error) and np.isnan(statistic):
        raise PanelError(
            f"There are too few controls to test {short} held-out periods at rank "
            f"{fitted.solution.rank}. Hold out fewer periods, or use a lower rank."
        )
    events, design = effects.labels["event"], errors.fitted.solution.design
    by_event = make_average(effects, alpha, events - short)
    cells = design.clock - design.starts[:, None] == events[:, None, None]
    contrasts = errors.never_treated.paths.contrasts(cells * design.sizes[:, None])
    check = Pretrend(by_event, statistic, p_value, short, effects.n_units, mean, long)
    return HeldOut(check, effects, contrasts[:, : design.shape[1]])
