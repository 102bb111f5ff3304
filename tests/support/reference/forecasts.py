"""The forecast for one cohort in one period: its weights, and its errors on the controls.

To first order, cell (i, t) errs by ``sum_j wu_ij e_jt + sum_s wv_s e_is``.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from . import blend, sizes
from .corners import (
    cell_rank,
    corner,
    history_weights,
    observed_scores,
    representatives,
    upper_date,
)

LEAST_SPARE = 0.01  # the floor of one minus a leverage
CONTROLS_TO_POOL = 100  # in each period; from there on the mean leverage may serve


@dataclass(frozen=True, eq=False)
class Forecast:
    U: np.ndarray  # N x q regressors: any constant, then the scores on the factors
    controls: np.ndarray  # N booleans: untreated in this period, whether observed or not
    counterfactual: np.ndarray  # N
    coefficients: np.ndarray  # on a unit's scores in its corner
    precision: np.ndarray  # N: each control's weight in the variances; 1 without holes
    wu: np.ndarray  # N x N: the weight of control j (column) in the forecast for unit i (row)
    errors: np.ndarray  # N: d_jt, a control's forecast less its outcome
    n_regressors: float
    filled_slopes: np.ndarray  # on the regressors, in the paper's regression on the filled panel
    smoothing: float = 1.0  # sum_j wu_ij^2 over h_i, on average

    @property
    def leverage(self):
        """N: h_j, a control's weight in its own forecast."""
        return np.diag(self.wu)

    @property
    def n_controls(self):
        return np.count_nonzero(self.precision)

    @property
    def dof(self):
        return self.n_controls - self.n_regressors


def control_precision(panel, date):
    """N: a control loses weight for its holes as far as the cohort has fewer."""
    weights, discount = history_weights(panel, date)
    share = panel.observed[:, :date] @ weights / weights.sum()
    return (1 - discount * (1 - share)) * (share > 0)


def hat_matrix(U, precision):
    """wu = U (U1' P U1)^-1 U1' P."""
    weighted = U.T * precision
    return U @ np.linalg.solve(weighted @ U, weighted)


@cache
def papers_forecast(panel, date, t):
    """Algorithm 1: regress the controls' denoised outcomes on their rows of the left matrix."""
    rank, fixed = cell_rank(panel, date, t), panel.fixed_effects
    left, upper = corner(panel, date), corner(panel, upper_date(panel, t), rank)
    controls = upper.units

    def regressors(scores):
        factors = scores[:, fixed : fixed + rank]
        return np.column_stack([np.ones(panel.N), factors]) if fixed else factors

    def unit_mean(scores):
        return scores[:, 0] / np.sqrt(date) * fixed

    U, target = regressors(left.scores), upper.denoised[:, t] - unit_mean(left.scores)
    beta = np.linalg.lstsq(U[controls], target[controls])[0]
    precision, scores = control_precision(panel, date) * panel.observed[:, t], left.scores
    filled_slopes = beta
    if panel.has_holes:
        # Least squares on the observed controls, plus what denoising does to the filled panel's.
        filled = panel.Z[:, t] - unit_mean(scores)
        denoising = beta - np.linalg.lstsq(U[controls], filled[controls])[0]
        scores, root = observed_scores(panel, date), np.sqrt(precision)
        seen, target = regressors(scores), panel.Z[:, t] - unit_mean(scores)
        denoising[0] -= fixed * np.average(seen @ denoising, weights=precision)
        beta = np.linalg.lstsq(seen * root[:, None], target * root)[0] + denoising
    coefficients = np.zeros(left.q)
    coefficients[: len(beta)] = beta
    if fixed:
        coefficients[0] = 1 / np.sqrt(date)

    def predict(scores):
        return unit_mean(scores) + regressors(scores) @ beta

    wu = hat_matrix(regressors(scores), precision)
    errors = (predict(scores) - panel.Z[:, t]) * (precision > 0)
    return Forecast(
        U, controls, predict(scores), coefficients, precision, wu, errors, U.shape[1], filled_slopes
    )


def plain_forecast(panel, date, t):
    return (blend.blended_forecast if panel.blend else papers_forecast)(panel, date, t)


@cache
def forecast(panel, date, t):
    """The forecast of the fit, with its trend by weight if it has one."""
    plain = plain_forecast(panel, date, t)
    if panel.trend_weights is None:
        return plain
    trend = sizes.trend(panel, plain, t, sizes.read(panel, panel.trend_weights))
    return replace(
        plain,
        counterfactual=plain.counterfactual + trend.shift,
        wu=plain.wu + trend.wu,
        errors=(plain.errors + trend.shift) * (plain.precision > 0),
        n_regressors=plain.n_regressors + 1,
    )


def slopes_on_periods(panel, date, t):
    """Of the paper's forecast, on a unit's own pre-periods."""
    return corner(panel, date).V @ papers_forecast(panel, date, t).coefficients


def printed_wv(panel, date, t):
    """wv = V_t (V1'V1)^-1 V1', with V of the upper matrix."""
    V = corner(panel, upper_date(panel, t), cell_rank(panel, date, t)).V
    return V[t] @ np.linalg.solve(V[:date].T @ V[:date], V[:date].T)


@cache
def wv_coordinates(panel, date, t):
    """wv in the cohort's own basis: the forecast's direction, at the printed wv's length."""
    fixed = panel.fixed_effects
    coordinates = forecast(panel, date, t).coefficients.copy()
    if (rank := cell_rank(panel, date, t)) > 0:
        coordinates[fixed : fixed + rank] = forecast(panel, date, t).filled_slopes[fixed:]
        length = np.sqrt(np.sum(printed_wv(panel, date, t) ** 2) - fixed / date)
        coordinates[fixed:] *= length / np.linalg.norm(coordinates[fixed:])
    return coordinates


def wv(panel, date, t):
    return corner(panel, date).V @ wv_coordinates(panel, date, t)


@cache
def pools_leverage(panel, horizon=None):
    """Whether there are many controls, and none has high leverage in its last untreated period.

    In a trend the heavy units have leverage however many controls there are.
    """
    counts = panel.observed[:, min(panel.dates) :].sum(axis=0)
    if panel.trend_weights is not None or counts.min() < CONTROLS_TO_POOL:
        return False
    return all(
        forecast(panel, date, own - 1).leverage[panel.adoption == own].max() <= blend.HIGH_LEVERAGE
        for date in representatives(panel)
        for own in np.unique(panel.adoption[panel.adoption > date])
    )


def one_minus(leverage):
    return np.maximum(1 - leverage, LEAST_SPARE)


def leverage(panel, date, t):
    return forecast(panel, date, t).leverage


def smoothing(panel, date, t):
    return forecast(panel, date, t).smoothing


def hc3_errors(panel, date, t, horizon=None):
    """N: d_jt / (1 - h_j), a control's error when left out. A mean leverage counts only once."""
    f = forecast(panel, date, t)
    if pools_leverage(panel, horizon):
        return f.errors / np.sqrt(1 - f.n_regressors / f.n_controls)
    return f.errors / one_minus(leverage(panel, date, t))


@cache
def hc2_errors(panel, date, t, horizon=None, left_out=hc3_errors):
    """N: net of the other controls' noise. In least squares it is ``d_jt / sqrt(1 - h_j)``."""
    capped = 0.0 if pools_leverage(panel, horizon) else 1 - one_minus(leverage(panel, date, t))
    return left_out(panel, date, t, horizon) * np.sqrt(1 - capped * smoothing(panel, date, t))


def weighted_cohorts(panel, W):
    """Each (date, t) in which ``W`` has weight, with the N weights on that cohort's units."""
    for date in panel.dates:
        cohort = panel.adoption == date
        for t in np.flatnonzero(W[cohort].any(axis=0)).tolist():
            yield date, t, W[:, t] * cohort
