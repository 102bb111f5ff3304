"""The blend in a complete panel, with a ridge regression solved for each candidate and cell.

``panel.blend`` is "fixed" or, without fixed effects, "shrunk". The model has them either way.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from . import forecasts
from .corners import corner, factor_corner, representatives

SURVEYED, VECTORS = 10, 6
WINDOWS, LEVELS, DECAYS = (0.0, 0.5, 0.8, 0.95), (0.0, 0.7, 1.0), (0.7, 1.0)
PENALTIES = np.geomspace(1e-4, 10, 7)
FEW_CONTROLS = 256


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


def ridge(x, y, level, columns, penalty):
    """Regress ``y - x level`` on ``F = x columns``. Gives wv, and A in ``wu = 1 / n + x A x'``."""
    F = x @ columns
    gram = F.T @ F
    inverse = np.linalg.inv(gram + penalty * np.trace(gram) * np.eye(len(gram)))
    inverse *= min(1.0, most_regressors(len(x)) / np.trace(inverse @ gram))
    return level + columns @ inverse @ F.T @ (y - x @ level), columns @ inverse @ columns.T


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
            found += [ridge(x, y, level, columns, penalty) for penalty in PENALTIES]
            found.append((level, np.zeros((date, date))))
    if panel.blend == "shrunk":
        found.append(ridge(x, y, window(date, 1.0), V, 1e-9))
    return tuple(map(np.array, zip(*found, strict=True)))


def left_out_errors(panel, date, t, pooled):
    """m x N: ``d_j / (1 - h_j)``, and 0 for a unit that is not a control."""
    (x, y, controls), (wv, A) = centred(panel, date, t), candidates(panel, date, t)
    leverage = 1 / controls.sum() + np.sum(x[controls] @ A * x[controls], axis=2)
    if pooled:
        leverage = leverage.mean(axis=1, keepdims=True)
    errors = np.zeros((len(wv), panel.N))
    errors[:, controls] = (y - wv @ x.T)[:, controls] / (1 - leverage)
    return errors


def soft_minimum(scores, n_controls):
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
    n_controls = sum(share * n for *_, share, n in cells)
    pooled = max(n for *_, n in cells) > FEW_CONTROLS
    errors = np.array(
        [
            left_out_errors(panel, date, t, pooled) * np.sqrt(share / n)
            for date, t, share, n in cells
        ]
    )
    by_control = np.sum(errors**2, axis=0)
    weights = soft_minimum(by_control.sum(axis=1), n_controls)
    if pooled:
        return weights, 1.0
    honest = 0.0
    for j in range(panel.N):
        without = soft_minimum(np.delete(by_control, j, axis=1).sum(axis=1), n_controls - 1)
        honest += np.sum((errors[:, :, j] @ without) ** 2)
    return weights, max(1.0, honest / np.sum((weights @ errors) ** 2))


def optimism(panel):
    """Of the weights, and of the choice of rank as far as the paper's regression counts."""
    weights, of_weights = mix(panel)
    return of_weights * (1 + weights[0] * (panel.optimism - 1))


def wv(panel, date, t):
    return mix(panel)[0] @ candidates(panel, date, t)[0]


@cache
def blended_forecast(panel, date, t):
    x, y, controls = centred(panel, date, t)
    A = np.tensordot(mix(panel)[0], candidates(panel, date, t)[1], 1)
    wu = (1 / controls.sum() + x @ A @ x.T) * controls
    hat = wu[np.ix_(controls, controls)]
    return replace(
        forecasts.papers_forecast(panel, date, t),
        counterfactual=panel.Z[controls, t].mean() + x @ wv(panel, date, t),
        coefficients=wv(panel, date, t) @ corner(panel, date).V,
        wu=wu,
        errors=(x @ wv(panel, date, t) - y) * controls,
        n_regressors=np.trace(hat),
        smoothing=np.sum(hat**2) / np.trace(hat),
    )
