"""The pre-trend check: event-time averages of held-out periods, and Hotelling's F."""

import numpy as np
from scipy import stats

from . import biases, controls, dof, noise_ratio, own
from . import sizes as by_size
from .intervals import cell_weights, effects, group_labels


def moved_back(Y, adoption, periods):
    """The units that keep an observed pre-period, and their earlier adoption."""
    earlier = np.where(adoption < Y.shape[1], adoption - periods, adoption)
    kept = np.argmax(~np.isnan(Y), axis=1) < earlier
    return kept, earlier[kept]


def serial_correlation(panel, date, periods):
    bins = tuple((t,) for t in range(date, date + periods))
    covariance = own.serial_covariance(panel, date, bins, horizon=periods)
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def own_covariance(panel, Ws, ratios):
    """Each unit's cells have their placebo variances, and the controls' correlations."""
    periods = len(Ws)
    covariance = np.zeros((periods, periods))
    for i in np.flatnonzero(sum(Ws).any(axis=1)):
        date = int(panel.adoption[i])
        deviation = [
            W[i, t] * np.sqrt(own.placebo_cell(panel, i, t, ratios, periods))
            for t, W in enumerate(Ws, date)
        ]
        covariance += np.outer(deviation, deviation) * serial_correlation(panel, date, periods)
    return covariance


def check(panel, periods, weights=None, alpha=0.05):
    """The held-out averages, F and its p-value. ``panel`` is a placebo fit, moved back."""
    ratios = noise_ratio.noise_ratios(panel, by_size.read(panel, weights))
    weights, event = cell_weights(panel, weights), group_labels(panel, "event")
    Ws = [weights * (event == e) / weights[event == e].sum() for e in range(periods)]
    estimate = np.array([np.nansum(W * effects(panel)) for W in Ws])

    influence = np.array([controls.influence(panel, W, periods) for W in Ws])
    common = [controls.common_error(panel, W, periods) for W in Ws]
    covariance = own_covariance(panel, Ws, ratios) + biases.slope_covariance(panel, Ws)
    covariance += panel.optimism * (influence @ influence.T + np.outer(common, common))
    if np.count_nonzero(sum(Ws).any(axis=1)) > 1:
        bias = [biases.attenuation(panel, W) for W in Ws]
        covariance += np.outer(bias, bias)

    freedom = np.array([dof.of_group(panel, W, dof.of_regression, over_time=False) for W in Ws])
    statistic, p_value = hotelling(estimate, covariance, freedom.min())
    held_out = dof.interval(estimate, np.diag(covariance), freedom, alpha)
    held_out |= {"n_cells": [np.count_nonzero(W) for W in Ws], "labels": np.arange(-periods, 0)}
    return held_out, statistic, p_value


def hotelling(estimate, covariance, freedom):
    p = len(estimate)
    statistic = estimate @ np.linalg.solve(covariance, estimate) * (freedom - p + 1) / (freedom * p)
    return statistic, stats.f.sf(statistic, p, freedom - p + 1)
