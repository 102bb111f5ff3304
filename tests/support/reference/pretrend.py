"""The pre-trend check: event-time averages of held-out periods, and Hotelling's F."""

import numpy as np
from scipy import stats

from . import biases, controls, dof, intervals, noise_ratio, own
from . import sizes as by_size
from .intervals import cell_weights, effects, group_labels


def moved_back(Y, adoption, periods):
    """The units that keep an observed pre-period, and their earlier adoption."""
    earlier = np.where(adoption < Y.shape[1], adoption - periods, adoption)
    kept = np.argmax(~np.isnan(Y), axis=1) < earlier
    return kept, earlier[kept]


def own_covariance(panel, Ws, noise):
    covariance = np.zeros((len(Ws), len(Ws)))
    for i in np.flatnonzero(sum(Ws).any(axis=1)):
        weights = np.array([W[i] for W in Ws])
        covariance += weights @ own.placebo_covariance(panel, i, noise, len(Ws)) @ weights.T
    return covariance


def check(panel, periods, weights=None, alpha=0.05):
    """The held-out averages, F and its p-value, and the mean over all held-out periods.

    ``panel`` is a placebo fit without clusters, moved back.
    """
    noise = noise_ratio.measure(panel, by_size.read(panel, weights))
    weights, event = cell_weights(panel, weights), group_labels(panel, "event")
    Ws = [weights * (event == e) / weights[event == e].sum() for e in range(periods)]
    estimate = np.array([np.nansum(W * effects(panel)) for W in Ws])
    each = [intervals.variance_of(panel, W, noise, periods) for W in Ws]

    influence = np.array([controls.influence(panel, W, periods) for W in Ws])
    covariance = own_covariance(panel, Ws, noise) + panel.optimism * influence @ influence.T
    covariance += biases.slope_covariance(panel, Ws) + biases.shared(panel, Ws)

    freedom = np.array([x.dof for x in each])
    statistic, p_value = hotelling(estimate, covariance, freedom.min())
    held_out = dof.interval(estimate, np.diag(covariance), freedom, alpha)
    held_out |= {"n_cells": [np.count_nonzero(W) for W in Ws], "labels": np.arange(-periods, 0)}

    W = weights * (event < periods) / weights[event < periods].sum()
    found = intervals.variance_of(panel, W, noise, periods)
    mean = dof.interval(np.nansum(W * effects(panel)), found.total, found.dof, alpha)
    return held_out | {"F": statistic, "F's p_value": p_value}, mean


def hotelling(estimate, covariance, freedom):
    p = len(estimate)
    if freedom < p:
        return np.nan, np.nan
    statistic = estimate @ np.linalg.solve(covariance, estimate) * (freedom - p + 1) / (freedom * p)
    return statistic, stats.f.sf(statistic, p, freedom - p + 1)
