"""Forecast the last periods before adoption, where there should be no effect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import special

from .._data.backend import Array, Host
from .._data.design import Design, group_units
from .._errors import PanelError
from .._forecast.fitted import Fitted
from .._forecast.forecast import Forecast
from .._forecast.pipeline import make_forecast, with_trends
from .._forecast.trends import FITTED_SIZES
from .._model.census import first_observed
from .._model.pipeline import Solution, solve_earlier
from .._options import is_integer
from .._sums.estimand import make_estimand
from .averages import average, nothing_to_average
from .estimates import Average, Estimates, make_average
from .placebo import Placebo, on_pilot

Name = TypeVar("Name")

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


def _held_out(
    errors: Placebo, weights: Array | None, periods: int, by: tuple[str, ...]
) -> Estimates:
    """The effects in the first periods of a fit that was moved back."""
    design, slabs = errors.fitted.solution.design, errors.fitted.slabs.with_weights(weights)
    if (estimand := make_estimand(design.starts, design.clock, by, (0, periods - 1))) is None:
        raise nothing_to_average()
    return average(errors, slabs, estimand, joint=bool(by), checks=False)


def _hotelling(effects: Estimates) -> tuple[float, float]:
    """``F = e' Cov^-1 e (dof - p + 1) / (dof p)``, and its p-value."""
    assert effects.covariance is not None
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
    typical = design.n_pre[1:][
        np.searchsorted(np.cumsum(design.sizes[1:]), design.sizes[1:].sum() / 2)
    ]
    return periods, max(periods, int(typical) // _WINDOW_SHARE)


def check_pretrends(
    fitted: Fitted,
    forecasts: Callable[[Solution], dict[Name, Forecast]],
    periods: int | None,
    weights: Array | None,
    alpha: float,
    roughly: bool = False,
) -> dict[Name, HeldOut]:
    """Check several forecasts of one model, which share its fits with adoption moved back.

    The held-out outcomes have noise of their own, which only the placebo variance counts.
    ``roughly`` takes that from any pilot sample.
    """
    if periods is not None and (not is_integer(periods) or periods < 1):
        raise PanelError(f"periods must be an integer from 1 up, not {periods!r}.")
    short, long = (
        _default_periods(fitted.solution.design) if periods is None else (int(periods),) * 2
    )

    def refit(held: int) -> dict[Name, Placebo]:
        solution = solve_earlier(fitted.solution, _earlier(fitted.solution, held))
        sizes = fitted.slabs.arrays.get(FITTED_SIZES)
        refits = {name: with_trends(solution, x, sizes) for name, x in forecasts(solution).items()}
        return {name: Placebo(on_pilot(x) if roughly else x) for name, x in refits.items()}

    def averages(refits: dict[Name, Placebo], held: int) -> dict[Name, Estimates]:
        return {name: _held_out(x, weights, held, ()) for name, x in refits.items()}

    recent = refit(short)
    try:
        means = averages(recent if long == short else refit(long), long)
    except PanelError:  # too little is observed that early
        long, means = short, averages(recent, short)
    checks = {}
    for name, errors in recent.items():
        effects = _held_out(errors, weights, short, ("event",))
        (statistic, p_value), mean = _hotelling(effects), make_average(means[name], alpha, None)
        if np.isnan(p_value):
            p_value = mean.p_value
        elif periods is None and long > 1:
            p_value = _cauchy_combination(p_value, mean.p_value)
        if not np.isfinite(mean.std_error) and np.isnan(statistic):
            raise PanelError(
                f"There are too few controls to test {short} held-out periods at rank "
                f"{fitted.solution.rank}. Hold out fewer periods, or use a lower rank."
            )
        by_event = make_average(effects, alpha, effects.labels["event"] - short)
        check = Pretrend(by_event, statistic, p_value, short, effects.n_units, mean, long)
        design = errors.fitted.solution.design
        cells = design.clock - design.starts[:, None] == effects.labels["event"][:, None, None]
        contrasts = errors.never_treated.paths.contrasts(cells * design.sizes[:, None])
        checks[name] = HeldOut(check, effects, contrasts[:, : design.shape[1]])
    return checks


def check_pretrend(
    fitted: Fitted, periods: int | None, weights: Array | None, alpha: float
) -> HeldOut:
    def own(solution: Solution) -> dict[None, Forecast]:
        return {None: make_forecast(solution, fitted.forecast.fixed_effects)}

    return check_pretrends(fitted, own, periods, weights, alpha)[None]
