"""``(1 - rho) (variance for independent units) + tau sum_g c_g^2``, in a complete panel."""

import numpy as np

from . import controls
from .corners import corner
from .dof import Term
from .forecasts import forecast, weighted_cohorts

LEAST_SHOCK = 1e-6


def most_dof(panel):
    return len(set(panel.clusters[panel.never])) - 1


def block_leverage(panel, W, members):
    """The weight of a cluster's controls in their own mean forecast, averaged as the sum is."""
    total = sum(
        w.sum() * forecast(panel, date, t).wu[np.ix_(members, members)].sum() / len(members)
        for date, t, w in weighted_cohorts(panel, W)
    )
    return np.clip(total / W.sum(), 0, 0.99)


def measure_shocks(groups, leverage, typical_size):
    """tau, its degrees of freedom and the noise, from the errors of clusters of two or more.

    Weighted moments of ``E[mean^2] = phi tau + (1 - h) noise / n``, reweighted three times.
    """
    n, means, within = np.array([(len(x), x.mean(), x.var(ddof=1)) for x in groups]).T
    noise = np.average(within, weights=n - 1)
    phi = (1 - leverage) ** 2 + np.maximum(leverage * typical_size / n - leverage**2, 0)
    each, tau = (means**2 - (1 - leverage) * within / n) / phi, noise + LEAST_SHOCK
    for _ in range(3):
        tau = max(np.average(each, weights=(tau + noise / n / phi) ** -2), LEAST_SHOCK)
    reliability = tau / (tau + noise / n / phi)
    return tau, max(np.sum(reliability**2 * (1 - leverage)), 1), noise


def mean_reliability(noise, horizon):
    panel = noise.panel
    cells = [(date, t) for date in panel.dates for t in range(date, panel.T)[:horizon]]
    weights = sum(noise.weights(*cell).sum() for cell in cells)
    return weights / sum(forecast(panel, *cell).n_controls for cell in cells)


def net_weight(treated, never, later):
    """Later adopters are controls in other periods than they are treated in, so nothing cancels."""
    return (treated - never) ** 2 + later**2


def independent_share(tau, noise):
    """1 - rho."""
    return min(max(noise, 1 - tau), 1)


def shock_ratio(panel):
    """Products of two units' residuals before any adoption: the treated's over the never's."""
    date = min(panel.dates)
    c = corner(panel, date)
    residuals, sides = panel.Z[:, :date] - c.denoised, []
    for side in (panel.never, ~panel.never):
        groups = [residuals[side & (panel.clusters == g)] for g in set(panel.clusters[side])]
        sides.append([x for x in groups if len(x) > 1])
    if not sides[1]:
        return 1.0
    n = [np.array([len(x) for x in side]) for side in sides]
    pairs = [
        np.array([(x @ x.T)[~np.eye(len(x), dtype=bool)].mean() for x in side]) for side in sides
    ]
    noise = sum(np.sum(x**2) for x in sides[0]) / n[0].sum()
    weights = [1 / (max(np.average(pairs[0], weights=n[0]), 0) + noise / m) ** 2 for m in n]
    never, treated = (np.average(p, weights=w) for p, w in zip(pairs, weights, strict=True))
    scatter = max(np.mean(weights[0] * (pairs[0] - never) ** 2), 2 / max(date - c.V.shape[1], 1))
    chance = scatter / weights[0].sum() + scatter / weights[1].sum()
    excess = np.sqrt(max(max(treated - never, 0) ** 2 - 4 * chance, 0))
    return 1 + excess / max(never, np.sqrt(scatter / weights[0].sum()))


def shock_term(noise, W, own_terms, standardized, horizon=None):
    """The shocks' term and 1 - rho, given each unit's own term and its standardized error's sum."""
    panel = noise.panel
    never, cells = panel.never, list(weighted_cohorts(panel, W))
    errors = controls.mean_error_parts(panel, W, horizon)
    scale = np.sqrt(np.mean(errors[never] ** 2))
    groups = [np.flatnonzero(never & (panel.clusters == g)) for g in set(panel.clusters[never])]
    typical_size = sum(len(x) ** 2 for x in groups) / never.sum()
    groups = [x for x in groups if len(x) > 1]
    leverage = np.array([block_leverage(panel, W, x) for x in groups])
    tau, dof, within = measure_shocks([errors[x] / scale for x in groups], leverage, typical_size)

    # Weights are in units of a never-treated unit's error, summed as the treated's are.
    typical = np.mean(standardized[never] ** 2) / mean_reliability(noise, horizon)
    s = np.ones(panel.N)
    for date in panel.dates:
        s[panel.adoption == date] = noise.ratio(date)[panel.adoption == date]
    treated = np.sqrt(own_terms / s / typical * shock_ratio(panel))
    as_control = sum(w @ forecast(panel, date, t).wu for date, t, w in cells)
    mean_weight = sum(w.sum() / forecast(panel, date, t).n_controls for date, t, w in cells)
    as_control = as_control * np.sqrt(panel.optimism) / mean_weight
    as_control[~never] *= np.sqrt(shock_ratio(panel))
    squares = sum(
        net_weight(treated[g].sum(), as_control[g & never].sum(), as_control[g & ~never].sum())
        for g in panel.clusters == np.unique(panel.clusters)[:, None]
    )
    return Term(tau * scale**2 * squares, dof, "clusters"), independent_share(tau, within)
