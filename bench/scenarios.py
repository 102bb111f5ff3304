"""Panels in which adoption is not a lottery, or noise is not tame. Each gives Y and adoption.

No treatment has an effect unless an argument plants one.
"""

import numpy as np

Drawn = tuple[np.ndarray, np.ndarray]


def autoregression(rng: np.random.Generator, shape: tuple[int, int], rho: float) -> np.ndarray:
    """Rows of AR(1) series from 0, with innovations of variance 1."""
    series = rng.standard_normal(shape)
    for t in range(1, shape[1]):
        series[:, t] += rho * series[:, t - 1]
    return series


def first_adopt(n_units: int, n_periods: int, n_treated: int, date: int) -> np.ndarray:
    return np.where(np.arange(n_units) < n_treated, date, n_periods)


def staggered_quarter(rng: np.random.Generator, n_units: int, n_periods: int) -> np.ndarray:
    """The first quarter of the units adopt after 70, 80 or 90% of the periods."""
    dates = (n_periods * rng.choice([0.7, 0.8, 0.9], n_units)).astype(int)
    return np.where(np.arange(n_units) < n_units // 4, dates, n_periods)


def states(
    seed: int,
    n_states: int,
    spread: float = 0.0,
    shock: float = 0.5,
    staggered: bool = False,
    louder: float = 1.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counties in states with AR(1) shocks, treated by state; also each county's state.

    The log of a state's number of counties has the deviation ``spread``. The shocks of treated
    states are ``louder`` by that factor, in all periods.
    """
    rng, n_periods = np.random.default_rng(seed), 16
    sizes = (15 if n_states < 100 else 5) * rng.lognormal(-(spread**2) / 2, spread, n_states)
    state = np.repeat(np.arange(n_states), np.maximum(np.round(sizes), 1).astype(int))
    shocks = shock * autoregression(rng, (n_states, n_periods), 0.7)
    noise = rng.standard_normal((len(state), n_periods))
    dates, share = (rng.choice([8, 10, 13], n_states), 0.5) if staggered else (10, 0.3)
    adopts = np.arange(n_states) < share * n_states
    shocks[adopts] *= louder
    return shocks[state] + noise, np.where(adopts, dates, n_periods)[state], state


def markets(seed: int, spread: float = 1.0, season: float = 0.2, n_treated: int = 1) -> Drawn:
    """Daily sales in 60 markets, with noise of 10%. The largest are treated for 20 of 90 days."""
    rng = np.random.default_rng(seed)
    size = np.sort(rng.lognormal(0, spread, 60))[::-1]
    week = 1 + season * np.sin(2 * np.pi * np.arange(90) / 7)
    Y = 1000 * size[:, None] * week * (1 + 0.1 * rng.standard_normal((60, 90)))
    return Y, first_adopt(60, 90, n_treated, 70)


def counts(seed: int, mean: float) -> Drawn:
    """Poisson counts; 40 of 200 shops are treated for 15 of 60 days."""
    return 1.0 * np.random.default_rng(seed).poisson(mean, (200, 60)), first_adopt(200, 60, 40, 45)


def spikes(seed: int, effect: float) -> Drawn:
    """The same design with Gaussian noise of 1, and an effect on the first four shops."""
    Y = np.random.default_rng(seed).standard_normal((200, 60))
    Y[:4, 45:] += effect
    return Y, first_adopt(200, 60, 40, 45)


def early_shift(seed: int, shift: float) -> Drawn:
    """Daily revenue with noise of 25, where 8 of 60 stores shift 45 days before they adopt."""
    rng, n_periods = np.random.default_rng(seed), 240
    week, drift = np.sin(2 * np.pi * np.arange(n_periods) / 7), rng.normal(0, 0.15, n_periods)
    Y = rng.normal(60, 36, (60, 2)) @ [week, np.cumsum(drift)]
    Y += rng.normal(1000, 200, (60, 1)) + rng.normal(0, 25, Y.shape)
    Y[:8, 135:] += shift
    return Y, first_adopt(60, n_periods, 8, 180)


def low_rank(
    seed: int, n_units: int, n_periods: int, rank: int, loadings: float = 0.0, level: float = 0.0
) -> Drawn:
    """Fixed effects, factors and independent noise, all of variance 1.

    The adopters' ``loadings`` and ``level`` are that much higher.
    """
    rng = np.random.default_rng(seed)
    adoption = staggered_quarter(rng, n_units, n_periods)
    adopts = (adoption < n_periods)[:, None]
    Y = rng.normal(loadings * adopts, 1, (n_units, rank)) @ rng.standard_normal((rank, n_periods))
    Y += rng.normal(level * adopts) + rng.standard_normal(n_periods)
    return Y + rng.standard_normal(Y.shape), adoption


def wandering(seed: int, n_units: int = 120, n_periods: int = 30, rho: float = 0.9) -> Drawn:
    """Sales near 100, with fixed effects, one factor and AR(1) noise."""
    rng = np.random.default_rng(seed)
    Y = rng.standard_normal((n_units, 1)) * rng.standard_normal(n_periods)
    Y += rng.normal(100, 3, (n_units, 1)) + rng.standard_normal(n_periods)
    return Y + autoregression(rng, Y.shape, rho), staggered_quarter(rng, n_units, n_periods)


def two_stories(seed: int, story: str, n_units: int = 600) -> Drawn:
    """Unit effects and noise of 1 in 12 periods. A quarter adopt in the seventh.

    They do so by "lottery", by their observed "outcomes" until then, or by their lasting "trait".
    """
    rng = np.random.default_rng(seed)
    trait, chance = rng.standard_normal((2, n_units))
    Y = trait[:, None] + rng.standard_normal((n_units, 12))
    score = {"lottery": 0, "outcomes": Y[:, :6].mean(axis=1), "trait": trait}[story] + chance
    return Y, np.where(score > np.quantile(score, 0.75), 6, 12)
