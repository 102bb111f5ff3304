"""The own term: the variance that a treated unit's own noise puts in a weighted sum of its cells.

``w`` holds unit i's T weights.
"""

from functools import cache

import numpy as np

from . import forecasts
from .corners import (
    block_noise,
    corner,
    corner_noise,
    residuals,
    score_covariance,
)
from .forecasts import forecast

MOST_BINS = 128


def summed_wv(panel, date, w):
    """``sum_t w_t wv_t``, in the cohort's basis."""
    return sum(w[t] * forecasts.wv_coordinates(panel, date, t) for t in np.flatnonzero(w))


def squared_wv(panel, i, coordinates):
    """``sum_s wv_s^2``, which grows if the unit's scores rest on fewer periods."""
    return coordinates @ score_covariance(panel, int(panel.adoption[i]), i) @ coordinates


def homoskedastic(panel, i, w):
    """``sigma^2 sum_s wv_s^2``, each period with the sigma of its block."""
    date, scaled, extra = int(panel.adoption[i]), w.copy(), 0.0
    for t in np.flatnonzero(w):
        scaled[t] *= np.sqrt(block_noise(panel, date, t))
        extra += w[t] ** 2 * second_order(panel, date, t) if panel.second_order else 0.0
    return squared_wv(panel, i, summed_wv(panel, date, scaled)) + extra


def second_order(panel, date, t):
    """Appendix A.1: sigma^4 times the sum of one over the squared singular values of M_a."""
    f = forecast(panel, date, t)
    scores = f.U[f.controls, panel.fixed_effects :]
    scores = scores - scores.mean(axis=0) * panel.fixed_effects
    return block_noise(panel, date, t) ** 2 * np.sum(np.linalg.svdvals(scores) ** -2.0)


def heteroskedastic(panel, i, w):
    """``sum_s wv_s^2 e_is^2``. What the observed cells leave open has the pooled variance."""
    date = int(panel.adoption[i])
    coordinates = summed_wv(panel, date, w)
    wv = corner(panel, date).V @ score_covariance(panel, date, i) @ coordinates
    wv = wv * panel.observed[i, :date]
    left_open = squared_wv(panel, i, coordinates) - wv @ wv
    return wv**2 @ cell_noise(panel, i) + prior_variance(panel, date, left_open)


def prior_variance(panel, date, left_open):
    return corner_noise(panel, date) * left_open


@cache
def cell_noise(panel, i):
    """Squared residuals, corrected for both leverages. An exactly fitted cell gets the pooled."""
    date = int(panel.adoption[i])
    noise = np.full(date, corner_noise(panel, date))
    spare = 1 - period_leverage(panel, i)
    for s in np.flatnonzero(spare > 1e-3):
        noise[s] = residuals(panel, i)[s] ** 2 / spare[s] / (1 - mean_unit_leverage(panel, date))
    return noise


def period_leverage(panel, i):
    date = int(panel.adoption[i])
    V = corner(panel, date).V
    return np.diag(V @ score_covariance(panel, date, i) @ V.T)


def mean_unit_leverage(panel, date):
    return corner(panel, date).q / corner(panel, date).height


def placebo_cell(panel, i, t, noise, horizon=None):
    """A treated cell errs as the controls do, scaled for its unit's noise and holes."""
    date = int(panel.adoption[i])
    variance = noise.ratio(date)[i] * noise.variance(date, t, horizon)
    return panel.optimism * variance * hole_factor(panel, i, np.eye(panel.T)[t])


def placebo_covariance(panel, i, noise, horizon=None):
    """T x T, of a treated unit's errors: its cells' deviations around the controls' correlation.

    If it has more holes than the controls, what those add persists as ``wv`` does.
    """
    date, covariance = int(panel.adoption[i]), np.zeros((panel.T, panel.T))
    periods = range(date, panel.T)[:horizon]
    cells = np.array([placebo_cell(panel, i, t, noise, horizon) for t in periods])
    correlation, extra = serial_correlation(noise, date, horizon), 0.0
    if panel.has_holes:
        typical = mean_score_covariance(panel, date)
        excess = score_covariance(panel, date, i) - typical
        if np.trace(excess) > 0:
            cells /= [hole_factor(panel, i, np.eye(panel.T)[t]) for t in periods]
            wv = np.array([forecasts.wv_coordinates(panel, date, t) for t in periods])
            wv *= np.sqrt(hole_slope(panel) * cells / (1 + np.vecdot(wv @ typical, wv)))[:, None]
            extra = wv @ excess @ wv.T
    covariance[np.ix_(periods, periods)] = np.sqrt(np.outer(cells, cells)) * correlation + extra
    return covariance


def period_bin(panel, t):
    """Bins of periods start at the first adoption, and there are at most `MOST_BINS`."""
    first = min(panel.dates)
    return (t - first) // -(-(panel.T - first) // MOST_BINS)


@cache
def serial_correlation(noise, date, horizon=None):
    """Of the standardized errors in two different periods, pooled over those of their bins.

    Each pair of periods has the controls that are seen in both.
    """
    periods = np.arange(date, noise.panel.T)[:horizon]
    weights = np.array([noise.weights(date, t) for t in periods])
    z = np.sqrt(weights) * [noise.standardized(date, t, horizon) for t in periods]
    same, others = np.equal.outer(*[period_bin(noise.panel, periods)] * 2), 1 - np.eye(len(z))
    products, squares = (same @ (x * others) @ same for x in (z @ z.T, z**2 @ (weights > 0).T))
    return np.divide(products, np.sqrt(squares * squares.T), out=np.eye(len(z)), where=others > 0)


def hole_factor(panel, i, w):
    """The variance of this unit's forecast errors over a typical control's, given their holes."""
    if not panel.has_holes:
        return 1.0
    date = int(panel.adoption[i])
    coordinates = summed_wv(panel, date, w)
    typical = coordinates @ mean_score_covariance(panel, date) @ coordinates
    return 1 + hole_slope(panel) * (squared_wv(panel, i, coordinates) - typical) / (w @ w + typical)


@cache
def hole_slope(panel):
    """Of the controls' squared errors on what the model expects of them, shrunk towards 1."""
    moments = []
    for date in panel.dates:
        for t in range(date, panel.T):
            f, v = (
                forecasts.plain_forecast(panel, date, t),
                forecasts.wv_coordinates(panel, date, t),
            )
            used = np.flatnonzero(f.precision)
            w, squares = f.precision[used], f.errors[used] ** 2
            expected = 1 + np.array([v @ score_covariance(panel, date, j) @ v for j in used])
            x, y = (z / np.average(z, weights=w) - 1 for z in (expected, squares))
            moments.append([w @ (x * y), w @ (x * x)])
    covariance, spread = np.mean(moments, axis=0) + 8
    return np.clip(covariance / spread, 0, 1)


@cache
def mean_score_covariance(panel, date):
    precision = forecasts.control_precision(panel, date) * panel.observed[:, date:].sum(axis=1)
    used = np.flatnonzero(precision)
    each = [score_covariance(panel, date, j) for j in used]
    return np.average(each, axis=0, weights=precision[used])
