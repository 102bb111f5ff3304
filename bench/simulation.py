"""Monte Carlo studies on panels with a known truth. Each draw has its own seed."""

from collections.abc import Callable
from typing import Any

import numpy as np

import panelgpu as pg

GROUPINGS = (None, "period", "event", "cohort", "unit")
DESIGN: dict[str, Any] = {"n_units": 300, "n_periods": 60, "cohorts": 5, "rank": 2}
# What each kind of standard error claims to allow.
NOISE: dict[str, dict[str, Any]] = {
    "equal": {},
    "unequal": {"noise_spread": 0.4},
    "unequal, AR(1) 0.7": {"noise_spread": 0.4, "autocorrelation": 0.7},
}
CLAIMS = [
    ("homoskedastic", "equal"),
    ("heteroskedastic", "unequal"),
    ("placebo", "equal"),
    ("placebo", "unequal, AR(1) 0.7"),
]


def group_means(values: np.ndarray, adoption: np.ndarray, by: str | None) -> np.ndarray:
    """Means over the treated cells of each group, in rising order of the group's label."""
    unit, period = np.nonzero(np.arange(values.shape[1]) >= adoption[:, None])
    keys = {"period": period, "event": period - adoption[unit], "cohort": adoption[unit]}
    key = (keys | {None: 0 * unit, "unit": unit})[by]
    counts = np.bincount(key)
    return np.bincount(key, values[unit, period])[counts > 0] / counts[counts > 0]


def covered(fit: pg.Fit, panel: pg.simulate.Panel) -> list[float]:
    """The share of 95% intervals that hold the truth: of cells, then of each grouping."""
    truth = np.full(panel.Y.shape, panel.effect) if fit.se == "placebo" else panel.Y - panel.mean
    low, high = fit.conf_int(of="effect")
    shares = [float(np.mean(((low <= truth) & (truth <= high))[panel.treated]))]
    for by in GROUPINGS:
        average, target = fit.att(by), group_means(truth, panel.adoption, by)
        shares.append(float(np.mean((average.lower <= target) & (target <= average.upper))))
    return shares


def coverage(draws: int, se: str, noise: str, fixed_effects: bool) -> np.ndarray:
    shares = []
    for seed in range(draws):
        panel = pg.simulate.staggered_panel(
            **DESIGN, **NOISE[noise], fixed_effects=fixed_effects, effect=1.0, seed=seed
        )
        fit = pg.staggered(
            panel.Y, panel.adoption, DESIGN["rank"], fixed_effects=fixed_effects, se=se
        )
        shares.append(covered(fit, panel))
    return np.mean(shares, axis=0)


def scattered(rng: np.random.Generator, panel: pg.simulate.Panel, share: float) -> np.ndarray:
    return (rng.random(panel.Y.shape) < share) & ~panel.treated


def in_runs(rng: np.random.Generator, panel: pg.simulate.Panel, share: float) -> np.ndarray:
    """Some units lose 30-70% of their untreated periods, at the start, the end or within."""
    n_units, n_periods = panel.Y.shape
    length = np.round(rng.uniform(0.3, 0.7, n_units) * panel.adoption) * (
        rng.random(n_units) < 2 * share
    )
    start = np.round((panel.adoption - length) * np.clip(rng.uniform(-1, 2, n_units), 0, 1))
    periods = np.arange(n_periods)
    return (periods >= start[:, None]) & (periods < (start + length)[:, None])


Holes = Callable[[np.random.Generator, pg.simulate.Panel, float], np.ndarray]


def with_holes(draws: int, se: str, noise: str, holes: Holes, share: float) -> np.ndarray:
    shares = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        panel = pg.simulate.staggered_panel(**DESIGN, **NOISE[noise], fixed_effects=True, seed=rng)
        Y = np.where(holes(rng, panel, share), np.nan, panel.Y)
        options = {"fixed_effects": True, "se": se, "missing": "fill"}
        shares.append(covered(pg.staggered(Y, panel.adoption, DESIGN["rank"], **options), panel))
    return np.mean(shares, axis=0)


def with_covariates(draws: int) -> np.ndarray:
    """Coverage of two slopes and the ATT. One covariate follows the factors, one the treatment."""
    hits, slopes = [], np.array([1.0, -2.0])
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        panel = pg.simulate.staggered_panel(**DESIGN, fixed_effects=True, seed=rng)
        X = rng.standard_normal((*panel.Y.shape, 2)) + np.stack([panel.mean, 3 * panel.treated], 2)
        fit = pg.staggered(
            panel.Y + X @ slopes,
            panel.adoption,
            DESIGN["rank"],
            fixed_effects=True,
            se="placebo",
            covariates=X,
        )
        hits.append(
            [
                *(abs(fit.coefficients - slopes) < 1.96 * fit.coefficient_errors),
                fit.att().p_value > 0.05,
            ]
        )
    return np.mean(hits, axis=0)


def pretrend_rejections(draws: int, noise: str, slope: float) -> float:
    """Rejections at 5%, if outcomes drift by ``slope`` a period from 3 before adoption."""
    rejected = []
    for seed in range(draws):
        panel = pg.simulate.staggered_panel(**DESIGN, **NOISE[noise], fixed_effects=True, seed=seed)
        n_periods = panel.Y.shape[1]
        lead = np.maximum(np.arange(n_periods) - panel.adoption[:, None] + 4, 0)
        Y = panel.Y + slope * lead * (panel.adoption < n_periods)[:, None]
        fit = pg.staggered(Y, panel.adoption, DESIGN["rank"], fixed_effects=True, se="placebo")
        rejected.append(fit.pretrend().p_value < 0.05)
    return float(np.mean(rejected))
