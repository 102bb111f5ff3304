"""Cells and averages: the terms added up."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from . import biases, controls, dof, noise_ratio, own, tails
from . import sizes as by_size
from .dof import Term
from .forecasts import forecast, weighted_cohorts


@cache
def effects(panel):
    """N x T; NaN in untreated cells and where there is no outcome."""
    result = np.full(panel.Y.shape, np.nan)
    for date, t, w in weighted_cohorts(panel, panel.treated):
        result[w, t] = (panel.Y[:, t] - forecast(panel, date, t).counterfactual)[w]
    return result


def own_term(panel, i, w, noise, horizon=None):
    if panel.se == "homoskedastic":
        return own.homoskedastic(panel, i, w)
    if panel.se == "heteroskedastic":
        return own.heteroskedastic(panel, i, w)
    if np.count_nonzero(w) == 1:
        return w @ w * own.placebo_cell(panel, i, int(np.argmax(w)), noise, horizon)
    return w @ own.placebo_covariance(panel, i, noise, horizon) @ w


@dataclass(frozen=True)
class Variance:
    terms: tuple[Term, ...]  # the own term and the control term
    slopes: float
    biases: float = 0.0  # their squares
    cells_dof: float | None = None

    @property
    def total(self):
        return sum(x.variance for x in self.terms) + self.slopes + self.biases

    @property
    def dof(self):
        return self.cells_dof or dof.satterthwaite(*self.terms)


def one_unit(panel, W, noise, horizon=None, pattern=None):
    """A cell, or a weighted sum of one unit's cells, which has their degrees of freedom.

    By unit, a placebo control term is that of the cohort's ``pattern`` of weights, and changes with
    the unit's own weights as the own term does.
    """
    (i,) = np.flatnonzero(W.any(axis=1))
    own_sum = own_term(panel, i, W[i], noise, horizon)
    if panel.se == "placebo" and (np.count_nonzero(W) > 1 or pattern is not None):
        like = W if pattern is None else np.outer(W.any(axis=1), pattern)
        control = panel.optimism * np.sum(controls.influence(panel, like, horizon) ** 2)
        control *= own_sum / own_term(panel, i, like[i], noise, horizon)
    else:
        periods = np.flatnonzero(W[i])
        control = sum(W[i, t] ** 2 * controls.of_cell(panel, i, t, horizon) for t in periods)
    return Variance(
        tuple(Term(part, np.inf, "cells") for part in (own_sum, control)),
        biases.slope_covariance(panel, [W]).item(),
        cells_dof=dof.of_group(panel, W, lambda *cell: dof.of_cell(*cell, noise)),
    )


def cells(panel, alpha=0.05):
    """N x T arrays of each effect with its standard error, interval and p-value."""
    noise = noise_ratio.unweighted(panel) if panel.se == "placebo" else None
    variance, freedom = np.full((2, *panel.Y.shape), np.nan)
    for i, t in np.argwhere(panel.treated).tolist():
        W = np.zeros(panel.Y.shape)
        W[i, t] = 1.0
        found = one_unit(panel, W, noise)
        variance[i, t], freedom[i, t] = found.total, found.dof
    students = dof.interval(effects(panel), variance, freedom, alpha)
    return students if noise is None else tails.heavier(students, tails.measure(noise), alpha)


def standardized_parts(panel, W, noise, horizon=None):
    """N: each control's part in the mean of the standardized errors, over the sum's cells."""
    return sum(
        w.sum()
        * np.sqrt(noise.weights(date, t))
        * noise.standardized(date, t, horizon)
        / forecast(panel, date, t).n_controls
        for date, t, w in weighted_cohorts(panel, W)
    )


def own_tail_dof(panel, W, noise, horizon, n_controls):
    return dof.of_tails(standardized_parts(panel, W, noise, horizon), n_controls)


def control_tail_dof(influence, n_controls):
    return dof.of_tails(influence, n_controls)


def several_units(panel, W, noise, horizon=None, over_time=True):
    """A weighted sum of the cells of several units."""

    def combined(rule):
        return dof.of_group(panel, W, rule, over_time)

    units = np.flatnonzero(W.any(axis=1))
    own_sum = sum(own_term(panel, i, W[i], noise, horizon) for i in units)
    influence = controls.influence(panel, W, horizon)
    control = panel.optimism * np.sum(influence**2)
    most = max(forecast(panel, date, t).n_controls for date, t, _ in weighted_cohorts(panel, W))
    own_dof, control_dof, own_source = np.inf, combined(dof.of_regression), "own"
    if panel.se == "placebo":
        own_dof = min(control_dof, own_tail_dof(panel, W, noise, horizon, most))
        own_source = "controls"
    elif panel.se == "heteroskedastic":
        own_dof = len(units) * combined(dof.of_robust_own)
        control_dof = combined(dof.of_robust_control)
    if panel.se == "placebo" or panel.trend_weights is not None:
        control_dof = min(control_dof, control_tail_dof(influence, most))
    if controls.has_equal_noise_form(panel, panel.T - panel.dates[0]):
        control, control_dof = controls.equal_noise(panel, W), np.inf
    return Variance(
        (Term(own_sum, own_dof, own_source), Term(control, max(control_dof, 1), "controls")),
        biases.slope_covariance(panel, [W]).item(),
        biases.shared(panel, [W]).item(),
    )


def is_alone(W):
    return np.count_nonzero(W.any(axis=1)) == 1


def variance_of(panel, W, noise, horizon=None, over_time=True):
    if is_alone(W):
        return one_unit(panel, W, noise, horizon)
    return several_units(panel, W, noise, horizon, over_time)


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
    noise = noise_ratio.measure(panel, sizes) if panel.se == "placebo" else None
    weights, labels = cell_weights(panel, weights), group_labels(panel, by)
    rows = []
    for label in np.unique(labels[weights > 0]):
        W = weights * (labels == label)
        W = W / (1.0 if total else W.sum())
        if by == "unit":
            pattern = weights[panel.adoption == panel.adoption[label]].sum(axis=0)
            found = one_unit(panel, W, noise, pattern=pattern)
        else:
            found = variance_of(panel, W, noise, over_time=by in (None, "cohort"))
        variance = found.total
        if panel.se == "placebo" and sizes is not None and by != "unit" and not is_alone(weights):
            variance += biases.weight_bias(panel, W, sizes) ** 2
        rows.append((np.sum(W * effect), variance, found.dof, np.count_nonzero(W), label))
    estimate, variance, freedom, n_cells, labels = np.array(rows).T
    named = {} if by is None else {"labels": labels}
    return dof.interval(estimate, variance, freedom, alpha) | {"n_cells": n_cells} | named
