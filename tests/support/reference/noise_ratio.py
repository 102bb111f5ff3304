"""How noisy a unit is next to the never treated. Only `noise_ratios` is used elsewhere."""

from functools import cache

import numpy as np

from .corners import corner, residual_dof, residuals

POWERS = np.linspace(0, 4, 33)


def noise_ratios(panel, sizes=None):
    """s_i for each unit, and for each corner's date the mean of s over the corner's units.

    A credibility estimate: the unit's own ratio, pulled towards the level of all treated units or,
    in a weighted average, towards the noise to expect at its size if that is higher.
    """
    benchmark, ratio = _cohort_ratios(panel)
    prior_dof, chance = _split_halves(panel)
    level = _treated_level(panel, chance)
    prior = np.maximum(level, _expected_at_size(panel, sizes))
    s, cohort_mean = np.ones(panel.N), np.ones(panel.N)
    for i in np.flatnonzero(~panel.never):
        date, s[i], cohort_mean[i] = int(panel.adoption[i]), prior[i], level
        if date in benchmark and np.isfinite(prior_dof):
            own = _rss(panel)[i] / benchmark[date]
            s[i] = (own + prior_dof * prior[i]) / (_dof(panel)[i] + prior_dof)
            dof = _dof(panel)[panel.adoption == date].mean()
            cohort_mean[i] = (dof * ratio[date] + prior_dof * level) / (dof + prior_dof)
    return s, {date: cohort_mean[panel.adoption >= date].mean() for date in [*panel.dates, panel.T]}


@cache
def _rss(panel):
    return np.array([np.sum(residuals(panel, i) ** 2) for i in range(panel.N)])


@cache
def _dof(panel):
    return np.array([residual_dof(panel, i) for i in range(panel.N)])


@cache
def _cohort_ratios(panel):
    """By date: a never-treated unit's residual variance in the corner, and the cohort's over it."""
    rss, dof = _rss(panel), _dof(panel)
    benchmark, ratio = {panel.T: rss[panel.never].sum() / dof[panel.never].sum()}, {panel.T: 1.0}
    for date in reversed(panel.dates):
        c, own = corner(panel, date), panel.adoption == date
        others_dof = 0.0
        for later, relative in ratio.items():
            seen = panel.observed[panel.adoption == later, :date]
            others_dof += relative * max(seen.sum() - c.q * len(seen), 0)
        ratio[date] = 1.0
        if dof[own].sum() > 0:
            benchmark[date] = (c.rss - rss[own].sum()) / others_dof
            ratio[date] = rss[own].sum() / dof[own].sum() / benchmark[date]
    return benchmark, ratio


@cache
def _split_halves(panel):
    """The prior's worth in residuals, and the variance of one unit's ratio.

    Both come from how far the first half of a unit's residuals predicts the second.
    """
    benchmark, _ = _cohort_ratios(panel)
    units, halves = [], []
    for i, date in enumerate(panel.adoption.tolist()):
        parts = [slice(0, date // 2), slice(date // 2, date)]
        counts = np.array([panel.observed[i, part].sum() for part in parts])
        if date in benchmark and _dof(panel)[i] >= 4 and counts.min() >= 2:
            squares = [np.sum(residuals(panel, i)[part] ** 2) for part in parts]
            units.append(i)
            halves.append(squares / counts / benchmark[date])
    halves = np.array(halves)
    for side in (panel.never[units], ~panel.never[units]):
        if side.any():
            halves[side] -= halves[side].mean(axis=0)
    reliability = min(np.corrcoef(halves.T)[0, 1], 0.9)
    odds = (1 - reliability) / reliability if reliability > 0 else np.inf
    return _dof(panel)[units].mean() * odds, np.sum(halves.mean(axis=1) ** 2) / (len(units) - 2)


def _treated_level(panel, unit_variance):
    """1, unless the treated as a whole differ from it by more than two standard errors."""
    benchmark, ratio = _cohort_ratios(panel)
    treated = ~panel.never & np.isin(panel.adoption, list(benchmark))
    if not treated.any():
        return 1.0
    dof = _dof(panel)[treated]
    gap = np.average([ratio[date] for date in panel.adoption[treated]], weights=dof) - 1
    variance = max(unit_variance * (1 / panel.never.sum() + 1 / treated.sum()), 2 / dof.sum())
    return 1 + gap * max(0.0, 1 - 4 * variance / gap**2)


def _expected_at_size(panel, sizes):
    """N: a Poisson regression of the never treated's noise on g, if it clearly rises; else 0."""
    if sizes is None:
        return np.zeros(panel.N)
    used = panel.never & sizes.known & (_dof(panel) > 0)
    g, noise = sizes.g[used], _rss(panel)[used] / _dof(panel)[used]
    if np.corrcoef(g, noise)[0, 1] <= 2 / np.sqrt(used.sum()):
        return np.zeros(panel.N)
    mean_g = [np.average(g, weights=np.exp(power * g)) for power in POWERS]
    power = np.interp(np.average(g, weights=noise), mean_g, POWERS)
    log_mean = np.interp(power, POWERS, [np.log(np.mean(np.exp(x * g))) for x in POWERS])
    return np.exp(power * sizes.g - log_mean)
