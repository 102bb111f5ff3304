"""Degrees of freedom, and the intervals that they give."""

import numpy as np
from scipy import stats

from . import forecasts
from .corners import cell_rank, corner
from .forecasts import forecast, weighted_cohorts


def satterthwaite(own, own_dof, control, control_dof):
    """Of a sum of two estimated variances, as a whole number."""
    spread = own**2 / own_dof + control**2 / max(control_dof, 1)
    return max(np.round((own + control) ** 2 / spread), 1) if spread else np.inf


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


def of_cell(panel, date, t):
    if panel.se == "homoskedastic":
        return np.inf
    if panel.se == "placebo":
        return of_regression(panel, date, t)
    # The terms' shares are those of a typical unit with equal noise.
    own = np.sum(forecasts.printed_wv(panel, date, t) ** 2)
    control = forecast(panel, date, t).U.shape[1] / panel.observed[:, t].sum()
    own_dof, control_dof = of_robust_own(panel, date, t), of_robust_control(panel, date, t)
    return satterthwaite(own, own_dof, control, control_dof)


def of_group(panel, W, rule, over_time):
    """Combine the cells' degrees of freedom by ``rule``.

    A sum over time rests on the controls that span it. Across cohorts, which share their controls,
    the estimated variances are taken to err together.
    """
    cells = [(w.sum(), rule(panel, date, t)) for date, t, w in weighted_cohorts(panel, W)]
    weights, dof = np.array(cells).T
    if over_time or np.isinf(dof).all():
        return dof.min()
    return np.round(np.average(dof**-0.5, weights=weights) ** -2, 6)


def of_tails(parts, n_controls):
    """Satterthwaite's, for a sum of squared parts whose variance is estimated from them."""
    squares = parts**2
    variance = np.sum(squares**2) - squares.sum() ** 2 / n_controls
    return np.floor(2 * squares.sum() ** 2 / variance)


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
