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


def placebo_sum(panel, i, w, noise, stops, horizon=None):
    """``s_i w' C w``, with C the covariance over time of the standardized errors.

    It is that of the controls untreated up to the cohort's entry in ``stops``, and is kept in bins
    of periods. What varies of ``w`` within a bin counts as uncorrelated.
    """
    date = int(panel.adoption[i])
    bins = period_bins(date, stops)
    means = np.array([w[list(periods)].mean() for periods in bins])
    variance = means @ serial_covariance(noise, date, bins, stops[date], horizon) @ means
    for periods, mean in zip(bins, means, strict=True):
        if len(periods) > 1:
            variance += sum(within_bin(w[t] - mean, noise.variance(date, t)) for t in periods)
    return panel.optimism * noise.ratio(date)[i] * variance * hole_factor(panel, i, w)


def within_bin(deviation, noise):
    return deviation**2 * noise


def bin_origin(date, stops):
    """Bins start at each cohort's own adoption."""
    return date


def period_bins(date, stops):
    """One period each, unless some cohort's sum spans more than `MOST_BINS`."""
    width, bins = max(stop - start for start, stop in stops.items()), {}
    for t in range(date, stops[date]):
        place = t - bin_origin(date, stops)
        bins.setdefault(place * min(width, MOST_BINS) // width, []).append(t)
    return tuple(map(tuple, bins.values()))


@cache
def serial_covariance(noise, date, bins, stop=0, horizon=None):
    """Of one control's errors summed over bins. Each pair of bins has the controls seen in both."""
    sums, counts = np.zeros((2, len(bins), noise.panel.N))
    for b, periods in enumerate(bins):
        for t in periods:
            root = np.sqrt(noise.weights(date, t)) * (noise.panel.adoption >= stop)
            sums[b] += root * noise.standardized(date, t, horizon)
            counts[b] += root / len(periods)
    return nearest_covariance(sums @ sums.T / (counts @ counts.T))


def nearest_covariance(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors @ np.diag(np.maximum(values, 0)) @ vectors.T


def hole_factor(panel, i, w):
    """The variance of this unit's forecast errors over a typical control's, given their holes."""
    if not panel.has_holes:
        return 1.0
    date = int(panel.adoption[i])
    coordinates = summed_wv(panel, date, w)
    typical = coordinates @ mean_score_covariance(panel, date) @ coordinates
    return (w @ w + squared_wv(panel, i, coordinates)) / (w @ w + typical)


@cache
def mean_score_covariance(panel, date):
    precision = forecasts.control_precision(panel, date) * (panel.adoption > date)
    used = np.flatnonzero(precision)
    each = [score_covariance(panel, date, j) for j in used]
    return np.average(each, axis=0, weights=precision[used])
