"""Degrees of freedom, and the intervals that they give."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from . import forecasts
from .corners import cell_rank, corner
from .forecasts import forecast, weighted_cohorts


@dataclass(frozen=True)
class Term:
    variance: float
    dof: float
    source: str  # terms that are estimated from one source err together


def satterthwaite(*terms):
    """Of a sum of estimated variances, as a whole number."""
    spread = sum(
        sum(term.variance / np.sqrt(term.dof) for term in terms if term.source == source) ** 2
        for source in {term.source for term in terms}
    )
    total = sum(term.variance for term in terms)
    return max(np.round(total**2 / spread), 1) if spread else np.inf


def kurtosis(panel, date, t):
    """Squared Gaussian weights leave a third of the degrees of freedom that equal ones do."""
    return 3 if cell_rank(panel, date, t) > 0 else 1


def of_regression(panel, date, t):
    """Controls less regressors."""
    return forecast(panel, date, t).dof


def of_robust_control(panel, date, t):
    return of_regression(panel, date, t) / kurtosis(panel, date, t)


def of_robust_own(panel, date, t):
    """A unit's residuals; where there are none, those behind the pooled variance."""
    spare = panel.observed[panel.adoption == date].sum(axis=1).mean() - corner(panel, date).q
    spare = spare if spare > 0 else corner(panel, panel.T).dof
    return max(spare / kurtosis(panel, date, t), 1)


def efficiency(noise, date, t):
    """Kish's effective number of controls under the reliability weights, over the actual one."""
    precision, weights = forecast(noise.panel, date, t).precision, noise.reliability(date)
    return np.average(weights, weights=precision) ** 2 / np.average(weights**2, weights=precision)


def of_cell(panel, date, t, noise):
    if panel.se == "homoskedastic":
        return np.inf
    if panel.se == "placebo":
        share = efficiency(noise, date, t)
        return max(np.round(of_regression(panel, date, t) * share), 1)
    # The terms' shares are those of a typical unit with equal noise.
    own = np.sum(forecasts.printed_wv(panel, date, t) ** 2)
    control = forecast(panel, date, t).n_regressors / panel.observed[:, t].sum()
    return satterthwaite(
        Term(own, of_robust_own(panel, date, t), "own"),
        Term(control, max(of_robust_control(panel, date, t), 1), "controls"),
    )


def of_group(panel, W, rule, over_time=False):
    """Combine the cells' degrees of freedom by ``rule``.

    A cohort's sum over time rests on the controls that span it. Across cohorts, which share their
    controls, the estimated variances are taken to err together. With independent noise, a sum
    ``over_time`` takes the fewest of all.
    """
    weights, fewest = {}, {}
    for date, t, w in weighted_cohorts(panel, W):
        weights[date] = weights.get(date, 0.0) + w.sum()
        fewest[date] = min(fewest.get(date, np.inf), rule(panel, date, t))
    dof = np.array(list(fewest.values()))
    if np.isinf(dof).all() or (over_time and panel.se != "placebo"):
        return dof.min()
    return np.round(np.average(dof**-0.5, weights=list(weights.values())) ** -2, 9)


def of_tails(parts, n_controls):
    """Satterthwaite's, for a sum of squared parts whose variance is estimated from them."""
    squares = parts**2
    variance = np.sum(squares**2) - squares.sum() ** 2 / n_controls
    return 2 * squares.sum() ** 2 / variance


def interval(estimate, variance, dof, alpha):
    error = np.sqrt(variance)
    half = stats.t.ppf(1 - alpha / 2, dof) * error
    return {
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - half,
        "upper": estimate + half,
        "p_value": 2 * stats.t.sf(np.abs(estimate / error), dof),
    }
