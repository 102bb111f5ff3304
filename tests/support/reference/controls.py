"""The control term: the variance that the controls' noise puts in a cell or in a weighted sum."""

import numpy as np

from . import forecasts
from .corners import block_noise
from .forecasts import forecast, weighted_cohorts

MOST_PAIR_CELLS = 2**21


def sandwich_errors(panel, date, t, horizon=None):
    errors = forecasts.hc3_errors if panel.se == "placebo" else forecasts.hc2_errors
    return errors(panel, date, t, horizon)


def of_cell(panel, i, t, horizon=None):
    """``sum_j wu_j^2 var(e_jt)``, with sigma^2 or with the controls' squared errors."""
    date = int(panel.adoption[i])
    f = forecast(panel, date, t)
    if panel.se == "homoskedastic" and panel.trend_weights is None:
        # Each control's noise is taken to be sigma^2 over its weight.
        used = f.precision > 0
        return block_noise(panel, date, t) * np.sum(f.wu[i, used] ** 2 / f.precision[used])
    return panel.optimism * np.sum((f.wu[i] * sandwich_errors(panel, date, t, horizon)) ** 2)


def has_equal_noise_form(panel, width):
    """Whether homoskedastic averages use sigma^2, and not the controls' errors."""
    cells = (len(panel.dates) + 1) ** 2 * width * (panel.rank + panel.fixed_effects + 1)
    plain = not panel.has_holes and panel.trend_weights is None
    return panel.se == "homoskedastic" and plain and cells <= MOST_PAIR_CELLS


def equal_noise(panel, W):
    """Add each noise entry's coefficients over the cells, then square them."""
    coefficients = np.zeros(panel.Y.shape)
    for date, t, w in weighted_cohorts(panel, W):
        wu = np.sqrt(block_noise(panel, date, t)) * w @ forecast(panel, date, t).wu
        coefficients[:, t] += wu
        coefficients[:, :date] += pre_period_noise(wu, forecasts.wv(panel, date, t))
    return np.sum(coefficients**2)


def pre_period_noise(wu, wv):
    """The coefficients of the controls' noise before adoption: ``-wu_j wv_s``."""
    return -np.outer(wu, wv)


def influence(panel, W, horizon=None):
    """N: each control's part in the sum's error, added over periods before it is squared."""
    return sum(
        (w @ forecast(panel, date, t).wu) * sandwich_errors(panel, date, t, horizon)
        for date, t, w in weighted_cohorts(panel, W)
    )
