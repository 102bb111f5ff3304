"""Panels with a known truth: the paper's ensembles, and general staggered designs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._errors import PanelError

__all__ = ["Panel", "paper_panel", "staggered_panel"]

_BLOCK_CELLS = 2**20  # drawn at a time, so that a large panel needs no second copy


@dataclass(frozen=True, eq=False)
class Panel:
    """A simulated panel. Rows run from the never treated to the earliest adopters.

    Attributes
    ----------
    Y : ndarray
        The untreated mean, plus noise, plus ``effect`` in treated cells.
    adoption : ndarray
        Each unit's first treated column; T for never.
    loadings, factors : ndarray
        N x r and T x r. Fixed effects are two more columns.
    noise : float
        The root mean square of the noise.
    effect : float
    """

    Y: np.ndarray
    adoption: np.ndarray
    loadings: np.ndarray
    factors: np.ndarray
    noise: float
    effect: float

    @property
    def mean(self) -> np.ndarray:
        """The untreated mean M*, N x T."""
        return self.loadings @ self.factors.T

    @property
    def treated(self) -> np.ndarray:
        """N x T, true in treated cells."""
        return np.arange(self.Y.shape[1]) >= self.adoption[:, None]

    def oracle_variance(self, unit: int, period: int) -> float:
        """The paper's variance of a treated cell, at the true factors and noise.

        It is also the Cramer-Rao bound for independent noise of equal variance.

        Parameters
        ----------
        unit, period : int
            The cell's row and column; negative ones count from the end.

        Returns
        -------
        float
        """
        period = range(self.Y.shape[1])[period]
        if period < self.adoption[unit]:
            raise PanelError(f"Unit {unit} is not treated in period {period}.")
        sides = (
            (self.loadings[unit], self.loadings[self.adoption > period]),
            (self.factors[period], self.factors[: self.adoption[unit]]),
        )
        return self.noise**2 * sum(float(x @ np.linalg.solve(X.T @ X, x)) for x, X in sides)


def paper_panel(
    n_units: int = 500,
    n_periods: int | None = None,
    *,
    rank: int = 3,
    omega: float = 1.0,
    mu: float | None = None,
    nu: float | None = None,
    dtype: Any = np.float64,
    seed: int | np.random.Generator = 0,
) -> Panel:
    """The ensembles of the paper's section 5: ``M* = U V'`` with random orthonormal factors.

    40% of the units are never treated, 40% adopt after 80% of the periods, and 20% after 40%.

    Parameters
    ----------
    n_units, n_periods : int
        The panel is square unless ``n_periods`` is given.
    rank : int
    omega : float
        The noise in a cell has standard deviation ``omega / sqrt(N T)``.
    mu, nu : float, optional
        The incoherence of the last ``rank`` units, and periods: their rows of U have length
        ``mu sqrt(rank / N)``. It must be below ``sqrt(N / rank)``.
    dtype : dtype
    seed : int or Generator

    Returns
    -------
    Panel
    """
    n_periods = n_units if n_periods is None else n_periods
    if min(n_units, n_periods) < max(3, 2 * rank) or rank < 1:
        raise PanelError("The rank must be from 1 to half of the units and of the periods.")
    rng = np.random.default_rng(seed)
    loadings = _incoherent(rng, n_units, rank, mu, "mu")
    factors = _incoherent(rng, n_periods, rank, nu, "nu")
    height, width = 2 * n_units // 5, 2 * n_periods // 5
    adoption = np.repeat([n_periods, 2 * width, width], [height, height, n_units - 2 * height])
    noise = float(omega / np.sqrt(n_units * n_periods))
    panel = Panel(np.empty((n_units, n_periods), dtype), adoption, loadings, factors, noise, 0.0)
    return _fill(panel, rng, np.ones(n_units), 0.0)


def staggered_panel(
    n_units: int,
    n_periods: int,
    *,
    cohorts: int = 5,
    rank: int = 3,
    noise: float = 1.0,
    effect: float = 0.0,
    never: float = 0.3,
    first: float = 0.4,
    fixed_effects: bool = False,
    autocorrelation: float = 0.0,
    noise_spread: float = 0.0,
    dtype: Any = np.float64,
    seed: int | np.random.Generator = 0,
) -> Panel:
    """A staggered panel with standard normal loadings and factors.

    Parameters
    ----------
    n_units, n_periods : int
    cohorts : int
        Including the never treated. The others are of equal size, and evenly spaced in time.
    rank : int
    noise : float
        The root mean square of the noise.
    effect : float
        Added to every treated cell.
    never : float
        The share of units that are never treated.
    first : float
        The share of periods before the first adoption.
    fixed_effects : bool
        Add standard normal unit and period effects.
    autocorrelation : float
        The noise is AR(1) with this coefficient.
    noise_spread : float
        The standard deviation of the log of the units' noise levels.
    dtype : dtype
    seed : int or Generator

    Returns
    -------
    Panel
    """
    n_never, start = round(never * n_units), round(first * n_periods)
    if not (
        n_never > 0 and start > 0 and 1 <= cohorts - 1 <= min(n_units - n_never, n_periods - start)
    ):
        raise PanelError(
            f"{cohorts} cohorts do not fit {n_units} units and {n_periods} periods with "
            f"never={never} and first={first}: each needs a unit and an adoption date of its own."
        )
    if not abs(autocorrelation) < 1:
        raise PanelError("autocorrelation must lie between -1 and 1.")
    rng = np.random.default_rng(seed)
    dates = start + np.arange(cohorts - 1)[::-1] * (n_periods - start) // (cohorts - 1)
    treated = dates[np.arange(n_units - n_never) * (cohorts - 1) // (n_units - n_never)]
    adoption = np.concatenate([np.full(n_never, n_periods), treated])
    loadings, factors = rng.standard_normal((n_units, rank)), rng.standard_normal((n_periods, rank))
    if fixed_effects:
        loadings = np.column_stack([loadings, rng.standard_normal(n_units), np.ones(n_units)])
        factors = np.column_stack([factors, np.ones(n_periods), rng.standard_normal(n_periods)])
    scales = np.exp(noise_spread * rng.standard_normal(n_units) - noise_spread**2)
    panel = Panel(np.empty((n_units, n_periods), dtype), adoption, loadings, factors, noise, effect)
    return _fill(panel, rng, scales, autocorrelation)


def _orthonormal(rng: np.random.Generator, size: int, rank: int) -> np.ndarray:
    columns, triangle = np.linalg.qr(rng.standard_normal((size, rank)))
    return columns * np.sign(np.diag(triangle))  # makes the draw uniform


def _incoherent(
    rng: np.random.Generator, size: int, rank: int, level: float | None, name: str
) -> np.ndarray:
    if level is None:
        return _orthonormal(rng, size, rank)
    share = level**2 * rank / size
    if not (level >= 0 and share < 1):
        raise PanelError(f"{name} must be from 0 up to, but not at, {np.sqrt(size / rank):.3g}.")
    rest, last = _orthonormal(rng, size - rank, rank), _orthonormal(rng, rank, rank)
    return np.vstack([np.sqrt(1 - share) * rest, np.sqrt(share) * last])


def _fill(
    panel: Panel, rng: np.random.Generator, scales: np.ndarray, autocorrelation: float
) -> Panel:
    """Draw the outcomes into ``panel.Y``, with each unit's noise times its scale."""
    Y, (n_units, n_periods) = panel.Y, panel.Y.shape
    step = max(1, _BLOCK_CELLS // n_periods)
    for start in range(0, n_units, step):
        rows = slice(start, start + step)
        block = rng.standard_normal(Y[rows].shape)
        if autocorrelation:
            block[:, 1:] *= np.sqrt(1 - autocorrelation**2)
            for t in range(1, n_periods):
                block[:, t] += autocorrelation * block[:, t - 1]
        block *= panel.noise * scales[rows, None]
        block += panel.loadings[rows] @ panel.factors.T
        Y[rows] = block + panel.effect * (np.arange(n_periods) >= panel.adoption[rows, None])
    return panel
