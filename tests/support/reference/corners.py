"""The panel, and the SVD of each corner."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Panel:
    """The data and the choices of one fit."""

    Y: np.ndarray  # less the covariates' part; NaN where missing
    adoption: np.ndarray
    rank: int
    fixed_effects: bool = False
    se: str = "homoskedastic"
    second_order: bool = False
    rank_was_chosen: bool = False
    optimism: float = 1.0
    fill: np.ndarray | float = 0.0  # N x T, read in the holes
    trend_weights: np.ndarray | None = None
    exposure: np.ndarray | None = None  # N x T x m: how each counterfactual moves with each slope
    slope_covariance: np.ndarray | None = None
    blend: str | None = None

    @property
    def N(self):
        return self.Y.shape[0]

    @property
    def T(self):
        return self.Y.shape[1]

    @cached_property
    def dates(self):
        """Of the treated cohorts, rising."""
        return sorted(set(self.adoption.tolist()) - {self.T})

    @cached_property
    def never(self):
        return self.adoption == self.T

    @cached_property
    def treated(self):
        return np.arange(self.T) >= self.adoption[:, None]

    @cached_property
    def observed(self):
        """The untreated cells that are data."""
        return ~self.treated & ~np.isnan(self.Y)

    @cached_property
    def holes(self):
        return ~self.treated & np.isnan(self.Y)

    @cached_property
    def has_holes(self):
        return bool(self.holes.any())

    @cached_property
    def Z(self):
        """The untreated outcomes, filled; 0 in treated cells."""
        return np.where(self.observed, self.Y, self.fill * self.holes)


def representatives(panel, most=12):
    """By date: the share of treated cells that a cohort stands for, if it is one of those used."""
    dates = panel.dates[::-1]
    cells = np.repeat(dates, [panel.treated[panel.adoption == date].sum() for date in dates])
    if len(dates) > most:
        cells = cells[np.ceil((np.arange(most) + 0.5) / most * len(cells)).astype(int) - 1]
    return {date: np.mean(cells == date) for date in dates if date in cells}


@cache
def upper_date(panel, t):
    """The date of the corner that holds all units untreated in period t: the upper matrix."""
    return int(panel.adoption[panel.adoption > t].min())


@cache
def cell_rank(panel, date, t):
    """The fit's rank, capped by the cohort's pre-periods and by the block's controls."""
    block = [s for s in range(panel.T) if upper_date(panel, s) == upper_date(panel, t)]
    spare = int(panel.observed[:, block].sum(axis=0).min()) - panel.fixed_effects
    by_controls = spare // 2 if panel.rank_was_chosen else spare - 1
    return min(panel.rank, date - panel.fixed_effects, by_controls)


@cache
def corner_rank(panel, date):
    """The largest rank at which a corner is used."""
    if date == panel.T:
        return max(cell_rank(panel, a, panel.T - 1) for a in panel.dates)
    return max(cell_rank(panel, date, t) for t in range(date, panel.T))


@dataclass(frozen=True, eq=False)
class Corner:
    """The units still untreated before ``date``, over those periods: origin + scores V' + noise."""

    units: np.ndarray  # N booleans
    origin: np.ndarray  # the period means with fixed effects, and otherwise 0
    V: np.ndarray  # orthonormal columns; with fixed effects the first is constant
    singular_values: np.ndarray
    scores: np.ndarray  # N x q
    denoised: np.ndarray  # N x date
    rss: float  # the residual sum of squares, filled cells included
    n_cells: int  # that are observed

    @property
    def height(self):
        return int(self.units.sum())

    @property
    def q(self):
        """The rank, plus 1 with fixed effects."""
        return self.V.shape[1]

    @property
    def dof(self):
        return self.n_cells - self.q * (self.height + len(self.V) - self.q)


def factor_corner(panel, date, rank):
    units, Z = panel.adoption >= date, panel.Z[:, :date]
    origin = Z[units].mean(axis=0) if panel.fixed_effects else np.zeros(date)
    M = Z[units] - origin
    if panel.fixed_effects:
        M = M - M.mean(axis=1, keepdims=True)
    _, s, Vt = np.linalg.svd(M, full_matrices=False)
    V = Vt[:rank].T
    if panel.fixed_effects:
        V = np.column_stack([np.full(date, 1 / np.sqrt(date)), V])
    scores = (Z - origin) @ V
    denoised = origin + scores @ V.T
    rss = np.sum((Z - denoised)[units] ** 2)
    n_cells = int(panel.observed[units, :date].sum())
    return Corner(units, origin, V, s[:rank], scores, denoised, rss, n_cells)


@cache
def corner(panel, date, rank=None):
    """A corner at some rank; by default at the largest for which it is used."""
    return factor_corner(panel, date, corner_rank(panel, date) if rank is None else rank)


def corner_noise(panel, date):
    """A corner's noise variance. One that is fitted exactly borrows that of the never treated."""
    c = corner(panel, date)
    return c.rss / c.dof if c.dof > 0 else corner_noise(panel, panel.T)


@cache
def block_noise(panel, date, t):
    """sigma^2, from the upper matrix: over its cells as in the paper, or else over its dof."""
    upper = corner(panel, upper_date(panel, t), cell_rank(panel, date, t))
    uppers = [corner(panel, later) for later in [*panel.dates[1:], panel.T]]
    complete = all(c.n_cells == c.height * len(c.V) for c in uppers)
    return upper.rss / (upper.n_cells if complete and not panel.fixed_effects else upper.dof)


def residuals(panel, i):
    """What unit i's own corner leaves of its pre-periods; 0 in holes."""
    date = int(panel.adoption[i])
    return (panel.Z[i, :date] - corner(panel, date).denoised[i]) * panel.observed[i, :date]


@cache
def history_weights(panel, date):
    """The weight of each pre-period in a control's scores, and the discount for its holes."""
    cohort = panel.adoption == date
    own, controls = (panel.observed[x, :date].mean(axis=0) for x in (cohort, panel.adoption > date))
    margin = 3 * np.sqrt(own * (1 - own) / cohort.sum())
    low, high = (np.clip((own + x) / controls, 0, 1) for x in (-margin, margin))
    weights = np.minimum(high / max(low.max(), 1e-300), 1) ** 2
    weights[weights > 0.9] = 1
    return weights, np.clip(1 - weights @ (1 - own) / max(weights @ (1 - controls), 1e-12), 0, 1)


def cell_weights(panel, date, i, matched=True):
    """Of unit i's pre-periods in its scores: 0 in a hole."""
    is_control = matched and panel.adoption[i] > date
    return panel.observed[i, :date] * (history_weights(panel, date)[0] if is_control else 1.0)


@cache
def score_covariance(panel, date, i, matched=True):
    """Of unit i's scores from its observed cells alone, per unit of noise; I without holes.

    The scores have a Gaussian prior with the corner's own spread, as far as the row is missing.
    """
    c, seen = corner(panel, date), cell_weights(panel, date, i, matched)
    precision = np.zeros(c.q)
    precision[panel.fixed_effects :] = corner_noise(panel, date) * c.height / c.singular_values**2
    return np.linalg.pinv(c.V.T * seen @ c.V + (1 - seen.mean()) * np.diag(precision))


@cache
def observed_scores(panel, date, matched=True):
    """N x q: scores that use no filled cell, as a fill knows its row's later outcomes."""
    c = corner(panel, date)
    scores = c.scores.copy()
    for j in np.flatnonzero(c.units & panel.has_holes):
        centred = (panel.Z[j, :date] - c.origin) * cell_weights(panel, date, j, matched)
        scores[j] = score_covariance(panel, date, j, matched) @ c.V.T @ centred
    return scores
