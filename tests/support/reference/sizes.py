"""A unit's size, and the trend by weight."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Sizes:
    size: np.ndarray  # N, held within the never treated's range
    g: np.ndarray  # N: log(size + mean size), and 0 at the mean size
    known: np.ndarray  # N booleans
    told: np.ndarray  # N booleans: known, and of a cohort that was given some weight


def read(panel, weights):
    """Sizes from N or N x T weights; None if the never treated do not differ in them."""
    if weights is None:
        return None
    raw = weights
    if weights.ndim == 2:
        raw = np.array([row[row > 0].mean() if (row > 0).any() else 0.0 for row in weights])
    known = np.isfinite(raw)
    ranked = np.sort(raw[panel.never & known])
    if len(ranked) < 6 or ranked[-3] <= ranked[2]:
        return None
    size = np.clip(np.nan_to_num(raw), ranked[2], ranked[-3])
    mean = size[panel.never & known].mean()
    told = known & np.isin(panel.adoption, panel.adoption[raw > 0])
    return Sizes(size, np.log((size + mean) / (2 * mean)) * known, known, told)


@dataclass(frozen=True, eq=False)
class Trend:
    shift: np.ndarray  # N: what it adds to each unit's forecast
    wu: np.ndarray  # N x N: what it adds to the weights on the controls


def trend(panel, forecast, t, sizes):
    """Regress what the forecast misses for the never treated on g, with size as the instrument."""
    p = forecast.precision * panel.never * sizes.known
    instrument = sizes.size - np.average(sizes.size, weights=p)
    g = sizes.g - np.average(sizes.g, weights=p)
    in_slope = p * instrument / np.sum(p * instrument * g)  # each control's weight in the slope
    slope = in_slope @ -forecast.errors
    distance = (sizes.g - sizes.g[panel.observed[:, t] & sizes.told].mean()) * sizes.known
    wu = np.outer(distance, net_of_regression(in_slope, forecast))
    return Trend(slope * distance, wu)


def net_of_regression(weights, forecast):
    """Weights on the controls' residuals, as weights on their outcomes."""
    return weights - weights @ forecast.wu
