"""Errors that all units share, and that an average therefore does not shrink.

The common error and the bias by weight are counted whole, and not at all in a panel with holes. How
much of them a fit counts is tested on sums made by hand, and on planted biases.
"""

from functools import cache

import numpy as np

from . import sizes as by_size
from .blend import shortfall
from .corners import corner, corner_noise, observed_scores, upper_date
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


def attenuation(panel, date, t):
    """N: the lost slopes, times the scores.

    With fixed effects, or if the controls' mean error is counted, only the distance from their
    mean matters.
    """
    fixed, f = panel.fixed_effects, forecast(panel, date, t)
    centre = f.U[f.controls].mean(axis=0) if fixed or panel.se == "placebo" else 0.0
    scores = observed_scores(panel, date)[:, : f.U.shape[1]]
    return (scores - centre)[:, fixed:] @ lost_slopes(panel, date, t)


def chance_variance(panel, W):
    """Of the mean shortfall, were the treated drawn like the controls. Cohorts are independent."""
    deviations = dict.fromkeys(panel.dates, 0.0)
    for date, t, w in weighted_cohorts(panel, W):
        of_controls = shortfall(panel, date, t)[panel.adoption > t]
        deviations[date] += of_controls.std() * np.sqrt(w @ w + w.sum() ** 2 / len(of_controls))
    return sum(x**2 for x in deviations.values())


@cache
def shrinkage_share(panel):
    """Of the blend's shortfall in all treated cells, what is beyond two standard errors."""
    W = 1.0 * panel.treated
    bias = sum(w @ shortfall(panel, date, t) for date, t, w in weighted_cohorts(panel, W))
    return np.sqrt(max(1 - 4 * chance_variance(panel, W) / bias**2, 0)) if bias else 0.0


def shrinkage(panel, date, t):
    return shrinkage_share(panel) * shortfall(panel, date, t)


def common_error(panel, date, t):
    """N: the never treated's mean error. With fixed effects the regression's constant takes it."""
    is_counted = panel.se == "placebo" and not (panel.fixed_effects or panel.has_holes)
    mean = forecast(panel, date, t).errors[panel.never].mean()
    return np.full(panel.N, np.sqrt(panel.optimism) * mean if is_counted else 0.0)


def within_units(w, bias):
    """The root of ``sum_i (w_i b)^2``, at the weighted mean b."""
    return np.sqrt(w @ w) * (w @ bias) / w.sum()


def shared(panel, Ws):
    """The products of several sums' biases, less those that a unit's placebo own term holds."""
    products = np.zeros((len(Ws), len(Ws)))
    for bias in (shrinkage if panel.blend else attenuation, common_error):
        whole, within = np.zeros(len(Ws)), np.zeros((len(Ws), panel.T))
        for j, W in enumerate(Ws):
            for date, t, w in weighted_cohorts(panel, W):
                whole[j] += w @ bias(panel, date, t)
                within[j, date] += within_units(w, bias(panel, date, t))
        products += np.outer(whole, whole) - within @ within.T * (panel.se == "placebo")
    return products


def shared_with_target(left_V, upper_V, t):
    """The covariance of a control's scores with its denoised outcome, per unit of noise."""
    return left_V.T @ upper_V[: len(left_V)] @ upper_V[t]


def weight_bias(panel, W, sizes):
    """What a trend by these sizes would add to the weighted counterfactuals."""
    return (not panel.has_holes) * sum(
        w @ by_size.trend(panel, forecast(panel, date, t), t, sizes).shift
        for date, t, w in weighted_cohorts(panel, W)
    )


def slope_covariance(panel, Ws):
    """The delta method: the covariance of several weighted sums through the slopes."""
    if panel.exposure is None:
        return np.zeros((len(Ws), len(Ws)))
    gradients = np.array([W[W > 0] @ panel.exposure[W > 0] for W in Ws])
    return gradients @ panel.slope_covariance @ gradients.T
