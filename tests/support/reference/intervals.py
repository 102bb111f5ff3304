"""Cells and averages: the terms added up."""

from functools import cache

import numpy as np

from . import biases, controls, dof, noise_ratio, own
from . import sizes as by_size
from .forecasts import forecast, weighted_cohorts


@cache
def effects(panel):
    """N x T; NaN in untreated cells and where there is no outcome."""
    result = np.full(panel.Y.shape, np.nan)
    for date, t, w in weighted_cohorts(panel, panel.treated):
        result[w, t] = (panel.Y[:, t] - forecast(panel, date, t).counterfactual)[w]
    return result


def own_term(panel, i, w, ratios, stop=None):
    """Of one cell or, given the ``stop`` of its cohort's weighted periods, of a sum over time."""
    if panel.se == "homoskedastic":
        return own.homoskedastic(panel, i, w)
    if panel.se == "heteroskedastic":
        return own.heteroskedastic(panel, i, w)
    if stop is not None:
        return own.placebo_sum(panel, i, w, ratios, stop)
    return sum(w[t] ** 2 * own.placebo_cell(panel, i, t, ratios) for t in np.flatnonzero(w))


def persistence(panel, i, w, ratios, stop):
    """The factor by which serial correlation raises the variance of one unit's sum."""
    if panel.se != "placebo":
        return 1.0
    return own_term(panel, i, w, ratios, stop) / own_term(panel, i, w, ratios)


def one_unit_variance(panel, W, ratios, stop=None):
    """The variance of a cell, or of a weighted sum of one unit's cells."""
    (i,) = np.flatnonzero(W.any(axis=1))
    control = sum(W[i, t] ** 2 * controls.of_cell(panel, i, t) for t in np.flatnonzero(W[i]))
    control *= persistence(panel, i, W[i], ratios, stop)
    slopes = biases.slope_covariance(panel, [W]).item()
    return own_term(panel, i, W[i], ratios, stop) + control + slopes


def cells(panel, alpha=0.05):
    """N x T arrays of each effect with its standard error, interval and p-value."""
    ratios = noise_ratio.noise_ratios(panel) if panel.se == "placebo" else None
    variance, freedom = np.full((2, *panel.Y.shape), np.nan)
    for date, t, units in weighted_cohorts(panel, panel.treated):
        freedom[units, t] = dof.of_cell(panel, date, t)
        for i in np.flatnonzero(units):
            W = np.zeros(panel.Y.shape)
            W[i, t] = 1.0
            variance[i, t] = one_unit_variance(panel, W, ratios)
    return dof.interval(effects(panel), variance, freedom, alpha)


def several_units(panel, W, group, ratios, stops, sizes):
    """The variance and the degrees of freedom of a sum over several units.

    ``group`` marks the group's cells, with or without weight. ``stops`` is None unless it sums
    over time.
    """
    units = np.flatnonzero(W.any(axis=1))
    own_sum = sum(own_term(panel, i, W[i], ratios, stops and stops[i]) for i in units)
    equal_noise = controls.has_equal_noise_form(panel, panel.T - panel.dates[0])
    if equal_noise:
        control = controls.equal_noise(panel, W)
    else:
        sandwich = np.sum(controls.influence(panel, W) ** 2)
        control = panel.optimism * (sandwich + controls.common_error(panel, W) ** 2)
    variance = own_sum + control + biases.attenuation(panel, W) ** 2
    variance += biases.slope_covariance(panel, [W]).item()
    if panel.se == "placebo" and sizes is not None:
        variance += biases.harmful_weight_bias(panel, W, sizes, variance)
    if equal_noise:
        return variance, np.inf

    def combined(rule):
        return dof.of_group(panel, W, rule, over_time=stops is not None)

    parts = controls.mean_error_parts if controls.has_common_error(panel) else controls.influence
    most = max(forecast(panel, date, t).n_controls for date, t, _ in weighted_cohorts(panel, group))
    tails = dof.of_tails(parts(panel, W), most)
    if panel.se == "placebo":
        return variance, min(combined(dof.of_regression), tails)
    own_dof, control_dof = np.inf, combined(dof.of_regression)
    if panel.se == "heteroskedastic":
        own_dof = len(units) * combined(dof.of_robust_own)
        control_dof = combined(dof.of_robust_control)
    freedom = dof.satterthwaite(own_sum, own_dof, control, control_dof)
    if panel.trend_weights is not None:  # the slope rests on the few heavy controls
        freedom = min(freedom, dof.satterthwaite(own_sum, np.inf, control, tails))
    return variance, freedom


def cell_weights(panel, weights):
    """N x T, and 0 where a cell is untreated or has no outcome."""
    given = 1.0 if weights is None else weights.reshape(panel.N, -1)
    return np.where(panel.treated & ~np.isnan(panel.Y), given, 0.0)


def group_labels(panel, by):
    unit, period = np.indices(panel.Y.shape)
    date = panel.adoption[unit]
    labels = {"period": period, "event": period - date, "cohort": date, "unit": unit}
    return 0 * unit if by is None else labels[by]


def average(panel, by=None, weights=None, alpha=0.05, total=False):
    """What ``Fit.att`` gives, as arrays with an entry for each group."""
    sizes, effect = by_size.read(panel, weights), np.nan_to_num(effects(panel))
    ratios = noise_ratio.noise_ratios(panel, sizes) if panel.se == "placebo" else None
    weights, labels = cell_weights(panel, weights), group_labels(panel, by)
    stops = None
    if by not in ("period", "event"):
        stops = {
            i: int(np.nonzero(weights[panel.adoption == panel.adoption[i]])[1].max()) + 1
            for i in np.flatnonzero(weights.any(axis=1))
        }
    rows = []
    for label in np.unique(labels[weights > 0]):
        group = panel.treated & (labels == label)
        W = weights * group / (1.0 if total else weights[group].sum())
        units = np.flatnonzero(W.any(axis=1))
        if len(units) > 1:
            variance, freedom = several_units(panel, W, group, ratios, stops, sizes)
        else:
            variance = one_unit_variance(panel, W, ratios, stops and stops[units[0]])
            freedom = dof.of_group(panel, W, dof.of_cell, over_time=True)
        rows.append((np.sum(W * effect), variance, freedom, np.count_nonzero(W), label))
    estimate, variance, freedom, n_cells, labels = np.array(rows).T
    named = {} if by is None else {"labels": labels}
    return dof.interval(estimate, variance, freedom, alpha) | {"n_cells": n_cells} | named
