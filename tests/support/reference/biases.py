"""Errors that all units share, and that an average therefore does not shrink."""

import numpy as np

from . import sizes as by_size
from .blend import shortfall
from .corners import corner, corner_noise, upper_date
from .forecasts import forecast, papers_forecast, weighted_cohorts


def lost_slopes(panel, date, t):
    """Errors in variables: noisy scores shrink the slopes by ``n sigma^2 (U1'U1)^-1 beta``.

    The denoised target holds some of the same noise, which offsets that much of beta.
    """
    f, upper = papers_forecast(panel, date, t), corner(panel, upper_date(panel, t))
    U1, factors = f.U[f.controls], slice(panel.fixed_effects, f.U.shape[1])
    beta = f.coefficients - shared_with_target(corner(panel, date).V, upper.V, t)
    noise = corner_noise(panel, date) * np.sum(~panel.treated) / panel.observed.sum()
    return len(U1) * noise * np.linalg.inv(U1.T @ U1)[factors, factors] @ beta[factors]


def attenuation(panel, W):
    """The lost slopes, times the scores.

    With fixed effects, or if the controls' mean error is counted, only the distance from their
    mean matters.
    """
    fixed, bias = panel.fixed_effects, 0.0
    for date, t, w in weighted_cohorts(panel, W):
        f = forecast(panel, date, t)
        centre = f.U[f.controls].mean(axis=0) if fixed or panel.se == "placebo" else 0.0
        bias += w @ (f.U - centre)[:, fixed:] @ lost_slopes(panel, date, t)
    return bias


def chance_variance(panel, W):
    """Of the mean shortfall, were the treated drawn like the controls. Cohorts are independent."""
    deviations = dict.fromkeys(panel.dates, 0.0)
    for date, t, w in weighted_cohorts(panel, W):
        of_controls = shortfall(panel, date, t)[panel.adoption > t]
        deviations[date] += of_controls.std() * np.sqrt(w @ w + w.sum() ** 2 / len(of_controls))
    return sum(x**2 for x in deviations.values())


def shrinkage(panel, W):
    """The blend's mean shortfall, beyond two standard errors of chance."""
    bias = sum(w @ shortfall(panel, date, t) for date, t, w in weighted_cohorts(panel, W))
    return np.sign(bias) * np.sqrt(max(bias**2 - 4 * chance_variance(panel, W), 0))


def shared_with_target(left_V, upper_V, t):
    """The covariance of a control's scores with its denoised outcome, per unit of noise."""
    return left_V.T @ upper_V[: len(left_V)] @ upper_V[t]


def weight_bias(panel, W, sizes):
    """What a trend by these sizes would add to the weighted counterfactuals."""
    return sum(
        w @ by_size.trend(panel, forecast(panel, date, t), t, sizes).shift
        for date, t, w in weighted_cohorts(panel, W)
    )


def harmful_weight_bias(panel, W, sizes, variance):
    """The squared bias beyond half a standard error."""
    return max(weight_bias(panel, W, sizes) ** 2 - variance / 4, 0)


def slope_covariance(panel, Ws):
    """The delta method: the covariance of several weighted sums through the slopes."""
    if panel.exposure is None:
        return np.zeros((len(Ws), len(Ws)))
    gradients = np.array([W[W > 0] @ panel.exposure[W > 0] for W in Ws])
    return gradients @ panel.slope_covariance @ gradients.T
