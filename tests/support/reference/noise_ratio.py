"""How noisy a unit is: ``s_j = (RSS_j + prior_dof level size_j^power) / (dof_j + prior_dof)``."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from . import forecasts
from .corners import (
    Panel,
    corner,
    corner_noise,
    observed_scores,
    representatives,
    upper_date,
)
from .forecasts import forecast, one_minus
from .sizes import Sizes

PRIOR_SHARES = np.logspace(-4, 2, 13)
POWERS = np.linspace(-4, 4, 33)
MOST_CELLS = 3  # that one control counts as in the likelihood


@cache
def typical_cells(panel):
    """(date, t): the treated cohorts take the periods in turn."""
    cells = []
    for t in range(min(representatives(panel)), panel.T):
        treated = [date for date in representatives(panel) if date <= t]
        cells.append((treated[t % len(treated)], t))
    return cells


def controls_path(panel, date):
    return corner(panel, upper_date(panel, date)).origin[:date]


def corner_leverage(panel, date):
    """N: a unit's pull on its corner's factors, and a control's on the mean path."""
    c, controls = corner(panel, date), panel.adoption > date
    scores = observed_scores(panel, date, False)[:, panel.fixed_effects :]
    on_factors = np.sum((scores / c.singular_values) ** 2, axis=1)
    return on_factors + panel.fixed_effects * controls / controls.sum()


@cache
def left_out_rss(panel, date):
    """N each: RSS in units of the corner's noise, as if the unit were left out, and its dof."""
    c, centred = corner(panel, date), panel.Z[:, :date] - controls_path(panel, date)
    seen = panel.observed[:, :date]
    scores = observed_scores(panel, date, False) + (c.origin - controls_path(panel, date)) @ c.V
    left = centred - scores @ c.V.T
    own = panel.Z[:, :date] - c.origin - observed_scores(panel, date, False) @ c.V.T
    # The second part is 0 for least squares, and otherwise what the prior has held back.
    rss = abs(np.sum(seen * (left**2 + own * (scores @ c.V.T)), axis=1))
    rss /= corner_noise(panel, date)
    rss *= one_minus(c.q / c.height) / one_minus(corner_leverage(panel, date)) ** 2
    dof = seen.sum(axis=1) * (date - c.q + panel.fixed_effects) / date - panel.fixed_effects
    dof = np.maximum(dof, 0)
    return rss * (dof > 0), dof


def shared_noise(panel, date):
    """What the other controls' noise adds to the error of even the quietest."""
    controls = upper_date(panel, date)
    mean_s = corner_noise(panel, controls) / corner_noise(panel, date)
    return 3 * mean_s / np.sqrt(corner(panel, controls).height)


@dataclass(frozen=True, eq=False)
class Noise:
    panel: Panel
    sizes: Sizes | None
    prior_dof: float
    power: float
    level: float = 1.0

    def ratio(self, date):
        """N: s, from the pre-periods of this cohort."""
        rss, dof = left_out_rss(self.panel, date)
        prior = np.where(self.panel.never, 1.0, self.level)
        if self.sizes is not None:
            prior = prior * np.exp(self.power * self.sizes.g)
        return (rss + self.prior_dof * prior) / (dof + self.prior_dof)

    def reliability(self, date):
        """N: each control's weight in a mean of standardized errors."""
        return self.ratio(date) / (self.ratio(date) + shared_noise(self.panel, date))

    def weights(self, date, t):
        return self.reliability(date) * forecast(self.panel, date, t).precision

    def standardized(self, date, t, horizon=None):
        """N: the HC2 errors over the root of s."""
        return forecasts.hc2_errors(self.panel, date, t, horizon) / np.sqrt(self.ratio(date))

    def variance(self, date, t, horizon=None):
        """Of the error of a unit whose s is 1."""
        return np.average(self.standardized(date, t, horizon) ** 2, weights=self.weights(date, t))


def deviance(noise):
    """Of ``d_jt ~ N(0, m_t s_j)`` at the best m_t, in the typical cells."""
    panel, total = noise.panel, 0.0
    ratios = {date: noise.ratio(date) for date in panel.dates}
    for date, t in typical_cells(panel):
        precision, s = forecast(panel, date, t).precision, ratios[date]
        best = precision @ (forecasts.hc2_errors(panel, date, t) ** 2 / s) / precision.sum()
        total += precision @ np.log(best * s)
    return total


def persistence_discount(panel):
    counts = [forecast(panel, date, t).precision.sum() for date, t in typical_cells(panel)]
    return min(1.0, MOST_CELLS * max(counts) / sum(counts))


def treated_level(panel):
    """The treated's noise over the never treated's: 1, unless two standard errors from it."""
    dates, rows = {date for date, _ in typical_cells(panel)}, []
    for own in panel.dates:
        rss, dof = left_out_rss(panel, max(date for date in dates if date <= own))
        cohort, never = (panel.adoption == own) & (dof > 0), panel.never & (dof > 0)
        if cohort.any() and never.sum() > 1:
            noise = rss[never].sum() / dof[never].sum()
            scatter = np.average((rss[never] / dof[never] / noise - 1) ** 2, weights=dof[never])
            ratio = rss[cohort].sum() / dof[cohort].sum() / noise
            rows.append((ratio, scatter, dof[cohort].sum(), cohort.sum(), never.sum()))
    if not rows:
        return 1.0
    ratio, scatter, dof, n_treated, n_never = np.array(rows).T
    gap = np.average(ratio, weights=dof) - 1
    scatter = max(np.average(scatter, weights=dof), 2 * n_treated.sum() / dof.sum())
    chance = scatter * (1 / n_never.max() + 1 / n_treated.sum())
    return 1 + gap * max(0.0, 1 - 4 * chance / gap**2)


def measure(panel, sizes=None):
    """The mean of log prior_dof and of the power over a grid, weighted by the likelihood."""
    dates = {date for date, _ in typical_cells(panel)}
    own_dof = max(np.mean([date - corner(panel, date).q for date in dates]), 1)
    powers = [0.0] if sizes is None else POWERS
    grid = [Noise(panel, sizes, own_dof * x, power) for x in PRIOR_SHARES for power in powers]
    deviances = np.array([deviance(noise) for noise in grid]) * persistence_discount(panel)
    likelihood = np.exp((deviances.min() - deviances) / 2)
    return replace(
        grid[0],
        prior_dof=np.exp(np.average([np.log(x.prior_dof) for x in grid], weights=likelihood)),
        power=np.average([x.power for x in grid], weights=likelihood),
        level=treated_level(panel),
    )


@cache
def unweighted(panel):
    return measure(panel)
