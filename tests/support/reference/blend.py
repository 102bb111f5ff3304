"""The blend in a complete panel, with a ridge regression solved for each candidate and cell.

``panel.blend`` is "fixed" or, without fixed effects, "shrunk". The model has them either way.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from . import forecasts
from .corners import corner, corner_noise, factor_corner, representatives

SURVEYED, VECTORS = 10, 6
WINDOWS, LEVELS, DECAYS = (0.0, 0.5, 0.8, 0.95), (0.0, 0.7, 1.0), (0.7, 1.0)
PENALTIES = np.geomspace(1e-4, 10, 7)
HIGH_LEVERAGE, MOST_LEVERAGE = 0.03, 5  # the second is in means
PLAIN_DID = 48


def decay(date, rate):
    return rate ** np.arange(date)[::-1]


def window(date, rate):
    return decay(date, rate) / decay(date, rate).sum()


def further_vectors(panel, date):
    """Singular vectors past the model's, up to the sixth, that stand clear of the noise."""
    c = factor_corner(panel, date, min(SURVEYED, date - 1))
    noise = c.rss / c.dof if c.dof > 0 else 0.0
    edge = noise * (np.sqrt(c.height) + np.sqrt(date)) ** 2
    edge = max([edge, *c.singular_values[SURVEYED - 1 :] ** 2])
    clear = np.flatnonzero(c.singular_values[:VECTORS] ** 2 > 1.5 * edge)
    return [c.V[:, 1 + a] for a in clear if a >= corner(panel, date).q - 1]


@cache
def projector(panel, date):
    """B B', onto the model's basis, the further vectors and the windows."""
    own = corner(panel, date).V @ corner(panel, date).V.T
    windows = [window(date, rate) / np.linalg.norm(window(date, rate)) for rate in WINDOWS]
    rest = np.array([*further_vectors(panel, date), *windows]) @ (np.eye(date) - own)
    _, lengths, directions = np.linalg.svd(rest, full_matrices=False)
    return own + directions[lengths > 1e-3].T @ directions[lengths > 1e-3]


@cache
def spikes(panel, date):
    """date x date: the variance of the cohort's periods beyond the usual, as B shows it."""
    B = projector(panel, date)
    paths = panel.Z[:, :date] @ (B - 1 / date)
    cohort, controls = paths[panel.adoption == date], paths[panel.adoption > date]
    own = cohort.var(axis=0, ddof=min(1, len(cohort) - 1))
    neighbours = np.r_[0, own[:-1]], np.r_[own[1:], 0]
    usual = np.max([controls.var(axis=0, ddof=1), np.full(date, np.median(own)), *neighbours], 0)
    return B @ np.diag(np.maximum(own - (1 + 4 / np.sqrt(len(cohort))) ** 2 * usual, 0)) @ B


def ridge(x, y, level, columns, penalty, spikes):
    """Regress ``y - x level`` on ``F = x columns``. Gives wv, and A in ``wu = 1 / n + x A x'``."""
    products = x.T @ x + len(x) * spikes
    gram, trace = columns.T @ products @ columns, np.sum((x @ columns) ** 2)
    inverse = np.linalg.inv(gram + penalty * trace * np.eye(len(gram)))
    inverse *= min(1.0, most_regressors(len(x)) / np.trace(inverse @ gram))
    A = columns @ inverse @ columns.T
    return level + A @ (x.T @ y - products @ level), A


def most_regressors(n_controls):
    return (n_controls - 1) / 2


def centred(panel, date, t):
    """The pre-periods and the outcome, less the controls' means; and who those are."""
    controls = panel.adoption > t
    x, y = panel.Z[:, :date], panel.Z[:, t]
    return x - x[controls].mean(axis=0), y - y[controls].mean(), controls


@cache
def candidates(panel, date, t):
    """m x date weights wv, and m matrices A. The paper's regression comes first."""
    x, y, controls = centred(panel, date, t)
    x, y, V, B = x[controls], y[controls], corner(panel, date).V, projector(panel, date)
    paper = forecasts.papers_forecast(panel, date, t)
    factors = V[:, 1 : paper.n_regressors]
    bread = factors @ np.linalg.inv(factors.T @ x.T @ x @ factors) @ factors.T
    found = [(forecasts.slopes_on_periods(panel, date, t), bread)]
    for rate in LEVELS:
        level = B @ window(date, rate)
        for fading in DECAYS:
            columns = (B - level[:, None]) * np.sqrt(decay(date, fading))
            if panel.blend == "shrunk":
                scale = np.sqrt(0.3 * np.sum((x @ columns) ** 2) / np.sum((x @ level) ** 2))
                columns = np.column_stack([columns, scale * level])
            found += [ridge(x, y, level, columns, p, spikes(panel, date)) for p in PENALTIES]
            found.append((level, np.zeros((date, date))))
    if panel.blend == "shrunk":
        found.append(ridge(x, y, window(date, 1.0), V, 1e-9, spikes(panel, date)))
    return tuple(map(np.array, zip(*found, strict=True)))


@cache
def is_influential(panel):
    """N: high leverage on some scored cohort's whole dictionary, in the unit's smallest block."""
    found = np.zeros(panel.N, bool)
    for date in representatives(panel):
        for own in np.unique(panel.adoption[panel.adoption > date]):
            x, _, controls = centred(panel, date, own - 1)
            x = x @ projector(panel, date)
            inverse = np.linalg.pinv(x[controls].T @ x[controls], 1e-12, hermitian=True)
            leverage = 1 / controls.sum() + np.sum(x @ inverse * x, axis=1)
            found |= (panel.adoption == own) & (leverage > HIGH_LEVERAGE)
    return found


def left_out_errors(panel, date, t, most):
    """m x N: ``d_j / (1 - h_j)``, and 0 for a unit that is not a control.

    Controls that are not influential share their mean h. The others' is at most ``most`` means.
    """
    (x, y, controls), (wv, A) = centred(panel, date, t), candidates(panel, date, t)
    leverage = 1 / controls.sum() + np.sum(x[controls] @ A * x[controls], axis=2)
    capped = np.minimum(leverage, most * leverage.mean(axis=1, keepdims=True))
    if (others := ~is_influential(panel)[controls]).any():
        capped[:, others] = leverage[:, others].mean(axis=1, keepdims=True)
    errors = np.zeros((len(wv), panel.N))
    errors[:, controls] = (y - wv @ x.T)[:, controls] / (1 - capped)
    return errors


def soft_minimum(capped, strict, chance, n_controls):
    scores = np.where(strict + 2 * chance <= strict[PLAIN_DID], capped, strict)
    weights = (scores / scores.min()) ** (-n_controls / 4)
    return weights / weights.sum()


@cache
def mix(panel):
    """The candidates' weights, and the optimism of having chosen them on the controls."""
    cells = [
        (date, t, share / (panel.T - date), np.sum(panel.adoption > t))
        for date, share in representatives(panel).items()
        for t in range(date, panel.T)
    ]
    n_controls, of_spikes = sum(share * n for *_, share, n in cells), 0.0
    for date, t, share, _ in cells:
        wv = candidates(panel, date, t)[0]
        of_spikes += share * np.sum(wv @ spikes(panel, date) * wv, axis=1)
    errors, strict = (
        np.array([left_out_errors(panel, d, t, most) * np.sqrt(s / n) for d, t, s, n in cells])
        for most in (MOST_LEVERAGE, np.inf)
    )
    gains = (strict**2 - strict[:, PLAIN_DID, None] ** 2)[:, :, is_influential(panel)]
    chance = np.sqrt(np.sum(gains**2, axis=(0, 2)))
    parts = np.sum(np.array([errors, strict]) ** 2, axis=1)
    scores = parts.sum(axis=2) + of_spikes
    weights = soft_minimum(*scores, chance, n_controls)
    honest = claimed = weights @ parts[0][:, ~is_influential(panel)].sum(axis=1)
    for j in np.flatnonzero(is_influential(panel)):
        without = soft_minimum(*(scores - parts[:, :, j]), chance, n_controls - 1)
        honest += np.sum((errors[:, :, j] @ without) ** 2)
        claimed += np.sum((errors[:, :, j] @ weights) ** 2)
    return weights, max(1.0, honest / claimed)


def optimism(panel):
    """Of the weights, and of the choice of rank as far as the paper's regression counts."""
    weights, of_weights = mix(panel)
    return of_weights * (1 + weights[0] * (panel.optimism - 1))


@cache
def mixed(panel, date, t):
    """wv and A of the average of the candidates."""
    return tuple(np.tensordot(mix(panel)[0], x, 1) for x in candidates(panel, date, t))


@cache
def unattenuated(panel, date, t):
    """The same, with the errors-in-variables regression in the directions of the factors."""
    (x, y, controls), (wv, A) = centred(panel, date, t), mixed(panel, date, t)
    x, y, n = x[controls], y[controls], controls.sum()
    V = corner(panel, date).V[:, 1 : forecasts.papers_forecast(panel, date, t).n_regressors]
    products = x.T @ x + n * spikes(panel, date)
    values, axes = np.linalg.eigh(V.T @ products @ V)
    signal = np.maximum(values - n * corner_noise(panel, date), min(1, 2 * np.sqrt(2 / n)) * values)
    inverse, others = V @ axes / signal @ axes.T @ V.T, np.eye(date) - V @ V.T
    return others @ wv + inverse @ (x.T @ y - products @ window(date, 1.0)), others @ A + inverse


def lost(panel, date, t):
    return unattenuated(panel, date, t)[0] - mixed(panel, date, t)[0]


@cache
def restored(panel):
    """The share of the lost slopes that is put back: 1 - 4 v / b^2 for the overall bias b."""
    bias = of_treated = of_controls = 0.0
    for date in panel.dates:
        slopes = sum(lost(panel, date, t) for t in range(date, panel.T))
        values, controls = panel.Z[:, :date] @ slopes, panel.adoption > date
        own = values[panel.adoption == date] - values[controls].mean()
        bias, of_treated = bias + own.sum(), of_treated + own @ own
        of_controls += len(own) * values[controls].std() / np.sqrt(controls.sum())
    chance = 4 * (of_treated + of_controls**2)
    return 1 - chance / bias**2 if panel.blend == "fixed" and bias**2 > chance else 0.0


def shortfall(panel, date, t):
    """N: what the blend still misses of the unattenuated forecast on the factors."""
    return (1 - restored(panel)) * centred(panel, date, t)[0] @ lost(panel, date, t)


def wv(panel, date, t):
    return mixed(panel, date, t)[0] + restored(panel) * lost(panel, date, t)


@cache
def blended_forecast(panel, date, t):
    x, y, controls = centred(panel, date, t)
    A = mixed(panel, date, t)[1]
    A = A + restored(panel) * (unattenuated(panel, date, t)[1] - A)
    wu = (1 / controls.sum() + x @ A @ x.T) * controls
    hat = wu[np.ix_(controls, controls)]
    return replace(
        forecasts.papers_forecast(panel, date, t),
        counterfactual=panel.Z[controls, t].mean() + x @ wv(panel, date, t),
        coefficients=wv(panel, date, t) @ corner(panel, date).V,
        wu=wu,
        errors=(x @ wv(panel, date, t) - y) * controls,
        n_regressors=np.trace(hat),
        smoothing=np.sum(hat * hat.T) / np.trace(hat),
    )
