"""Made-up adoption dates, drawn evenly or in favour of units that stand out."""

from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np

from .._data.backend import Host

Mode = Literal["even", "level", "trend", "dip", "hidden"]
MODES: tuple[Mode, ...] = get_args(Mode)
DATES = (0.7, 0.8, 0.9)  # shares of the periods


def made_up_adoption(
    rng: np.random.Generator, shape: tuple[int, ...], chances: Host | None = None
) -> Host:
    """A random quarter of the units each get one of the dates."""
    n_units, n_periods = shape
    adoption = np.full(n_units, n_periods)
    chosen = rng.choice(n_units, round(n_units / 4), replace=False, p=chances)
    adoption[chosen] = (n_periods * rng.choice(DATES, len(chosen))).astype(int)
    return adoption


def first_shown(mode: Mode, n_periods: int) -> int:
    """The first period that the estimators see."""
    return n_periods // 4 if mode == "hidden" else 0


def observed_mean(values: Host, axis: int = 1) -> Host:
    """NaN, without a warning, where nothing is observed."""
    counts = np.count_nonzero(~np.isnan(values), axis=axis)
    return np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan)


def _scores(Y: Host, mode: Mode) -> Host:
    if mode == "hidden":
        return observed_mean(Y[:, : first_shown(mode, Y.shape[1])])
    early = Y[:, : int(DATES[0] * Y.shape[1])]
    if mode == "level":
        return observed_mean(early)
    if mode == "trend":
        half = early.shape[1] // 2
        return observed_mean(early[:, half:]) - observed_mean(early[:, :half])
    last = early.shape[1] - 1 - np.argmax(~np.isnan(early[:, ::-1]), axis=1)
    return observed_mean(early) - early[np.arange(len(Y)), last]


def chances(Y: Host, mode: Mode, groups: Host) -> Host | None:
    """In proportion to the squared rank of each group's mean score; None for an even draw.

    Ties share their ranks, and a group without a score gets the middle one.
    """
    if mode == "even":
        return None
    scores = _scores(Y, mode)
    counts = np.bincount(groups, ~np.isnan(scores))
    scores = np.bincount(groups, np.nan_to_num(scores)) / np.maximum(counts, 1)
    known = np.sort(scores[counts > 0])
    ranks = (known.searchsorted(scores, "left") + known.searchsorted(scores, "right") + 1) / 2
    squares = np.where(counts > 0, ranks, (len(known) + 1) / 2) ** 2
    return squares / squares.sum()


def adoptions(
    Y: Host, mode: Mode, draws: int, seed: int = 0, groups: Host | None = None
) -> Iterator[Host]:
    """Each unit's first treated column, counted from `first_shown`.

    The units of a group, numbered from 0, adopt together. Asking for more draws leaves the first
    ones as they are.
    """
    groups = np.arange(len(Y)) if groups is None else groups
    rng, odds = np.random.default_rng(seed), chances(Y, mode, groups)
    shape = int(groups.max()) + 1, Y.shape[1] - first_shown(mode, Y.shape[1])
    for _ in range(draws):
        yield made_up_adoption(rng, shape, odds)[groups]
