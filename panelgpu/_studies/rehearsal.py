"""A planned analysis, run on windows of history, and the effect that it would detect."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy import special

from .._analysis.averages import average
from .._data.backend import Host
from .._errors import PanelError
from .._options import Options
from .._variance.distribution import critical_value, ratio
from .history import History, try_each
from .lottery import observed_mean

# The weight of the reported standard errors against the held-out errors, in independent windows.
# A few errors say little: at 4, chance alone moves the mde by about 5%.
_PRIOR_WINDOWS = 4.0
_DECAY = 0.5  # a window's share, over that of the next later one
_CLEAR_BASELINE = 3.0  # standard errors from 0, as for a lift
_HALVINGS = 50


@dataclass(frozen=True)
class Analysis:
    """The options of the planned fit, and the level and power of its test."""

    options: Options
    weight_trend: bool | Literal["auto"]
    alpha: float
    power: float


def window_starts(n_periods: int, length: int, earliest: int, most: int) -> list[int]:
    """The last window first, then earlier ones: end to end if they fit, and else overlapping.

    None starts before ``earliest`` but the last. Steps under a quarter of a window add nothing.
    """
    latest = n_periods - length
    room = max(latest - earliest, 0)
    step = max(min(length, room // max(most - 1, 1)), -(-length // 4))
    return list(range(latest, latest - room - 1, -step))[:most]


def weigh_windows(starts: list[int], length: int) -> tuple[Host, float]:
    """Each window's weight, and the effective number of independent windows.

    A later window counts for more: its pre-periods are more nearly the test's, and noisy spells
    last. Windows that overlap by a share c have squared errors that correlate by c^2.
    """
    shares = _DECAY ** np.arange(len(starts))
    shares /= shares.sum()
    overlap = np.maximum(1 - np.abs(np.subtract.outer(starts, starts)) / length, 0)
    return shares, float(1 / (shares @ overlap**2 @ shares))


def error_ratio(errors: Host, std_errors: Host, shares: Host, n_eff: float) -> Host:
    """How large held-out errors are next to their standard errors, shrunk towards 1::

        kappa^2 = (4 + m sum_k share_k error_k^2 / se_k^2) / (4 + m)

    Windows are rows, and m is their effective number.
    """
    squares = shares @ (errors / np.where(std_errors > 0, std_errors, np.inf)) ** 2
    return np.sqrt((_PRIOR_WINDOWS + n_eff * squares) / (_PRIOR_WINDOWS + n_eff))


def future_std_errors(std_errors: Host, shares: Host, n_eff: float) -> Host:
    """The windows' standard errors, spread out as that of one more window would be.

    In logs, m values vary about their own mean by ``(m - 1) / m`` of their variance, and a new one
    by ``(m + 1) / m`` of it.
    """
    if len(shares) == 1 or not std_errors.all():
        return std_errors
    logs = np.log(std_errors)
    return np.exp(shares @ logs + (logs - shares @ logs) * np.sqrt((n_eff + 1) / (n_eff - 1)))


def detectable(
    std_errors: Host, dof: Host, shares: Host, kappa: float, alpha: float, power: float
) -> float:
    """The effect that is found with chance ``power``, if the test goes as one of the windows::

        power = sum_k share_k F_k((mde / se_k - t_k) / kappa)

    F_k is Student's distribution, and t_k its critical value. With one window and kappa = 1 this
    is the textbook's ``(t_{1 - alpha / 2} + t_power) se``.
    """
    critical = critical_value(alpha, dof)
    of_window = (critical + kappa * special.stdtrit(dof, power)) * std_errors
    low, high = max(of_window.min(), 0.0), max(of_window.max(), 0.0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        chances = special.stdtr(dof, (ratio(np.array(middle), std_errors) - critical) / kappa)
        low, high = (middle, high) if shares @ chances < power else (low, middle)
    return float(high)


def baseline(history: History, rows: Host, length: int) -> float:
    """These units' mean outcome over the last periods, weighted as the ATT is."""
    recent = history.take(rows, slice(-length, None))
    weights = np.ones(len(rows)) if recent.weights is None else recent.weights
    weights = np.where(np.isnan(recent.outcome), np.nan, weights.reshape(len(rows), -1))
    total = observed_mean(weights.ravel(), 0)
    return float(observed_mean((weights * recent.outcome).ravel(), 0) / (total or np.nan))


def _held_out(
    history: History, rows: Host, length: int, analysis: Analysis, start: int
) -> tuple[float, float, float]:
    """The ATT of a test that did nothing, its standard error and its degrees of freedom."""
    adoption = np.full(len(history.units), start + length)
    adoption[rows] = start
    window = history.during(0, start + length)
    fit, weights = window.fit(adoption, analysis.options, analysis.weight_trend)
    with fit._weighted(weights) as slabs:
        att = average(fit._errors, slabs)
    if not np.isfinite(att.std_error[0]):
        raise PanelError("Too few controls are observed to measure the error. Add controls.")
    return att.effect[0], att.std_error[0], att.dof[0]


def rehearse(
    history: History, rows: Host, length: int, starts: list[int], analysis: Analysis
) -> tuple[dict[str, float], list[str]]:
    """The figures of one design, and why any windows could not be used."""
    found, refusals = try_each(starts, partial(_held_out, history, rows, length, analysis))
    if not found:
        raise PanelError(f"The test cannot be tried on any window of history. {refusals[0]}")
    errors, std_errors, dof = np.array(list(found.values())).T
    shares, n_eff = weigh_windows(list(found), length)
    kappa = float(error_ratio(errors, std_errors, shares, n_eff))
    future = future_std_errors(std_errors, shares, n_eff)
    mde = detectable(future, dof, shares, kappa, analysis.alpha, analysis.power)
    typical, level = float(np.sqrt(shares @ std_errors**2)), baseline(history, rows, length)
    figures = {
        "mde": mde,
        "relative_mde": mde / abs(level) if abs(level) > _CLEAR_BASELINE * typical else np.nan,
        "baseline": level,
        "std_error": typical,
        "held_out_error": float(np.sqrt(shares @ errors**2)),
        "windows": len(found),
    }
    return figures, refusals
