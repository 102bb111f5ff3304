"""Weighted averages whose true effect is 0, when heavy units differ from light ones."""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import panelgpu as pg

from . import placebo, simulation

# Columns as in `placebo.PUBLIC`, and the weights.
PUBLIC = {
    "aca_county": ("county", "year", "mortality", "treated", "population"),
    "castle": ("state", "year", "l_homicide", "treated", "population"),
}
MODES = ("weight_trend=False", '"auto"', "True")
Draw = tuple[pg.Fit, np.ndarray]


def study(draws: Iterable[Draw]) -> tuple[np.ndarray, np.ndarray, float]:
    """For each mode the mean ATT and the coverage; and how often "auto" added the trend."""
    averages, added = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.WeightWarning)
        for fit, weights in draws:
            fits = [fit, *(fit.with_weight_trend(weights, if_needed=on) for on in (True, False))]
            atts = [each.att(weights=weights) for each in fits]
            averages.append([(att.estimate, att.p_value > 0.05) for att in atts])
            added.append(fits[1].weight_trend)
    bias, coverage = np.mean(averages, axis=0).T
    return bias, coverage, float(np.mean(added))


def simulated(
    draws: int, drift: float = 0.0, power: float = 0.0, holes: float = 0.0, **design: int
) -> Iterator[Draw]:
    """Weights are log-normal. Over the panel a unit drifts by ``drift`` times its log weight.

    Its noise is in proportion to its weight to the ``power``.
    """
    design = simulation.DESIGN | design
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        panel = pg.simulate.staggered_panel(**design, fixed_effects=True, seed=rng)
        weights = rng.lognormal(size=design["n_units"])
        level = weights**power / np.sqrt(np.mean(weights ** (2 * power)))
        Y = panel.mean + (panel.Y - panel.mean) * level[:, None]
        Y += drift * np.outer(np.log(weights), np.linspace(0, 1, design["n_periods"]))
        Y[simulation.scattered(rng, panel, holes)] = np.nan
        options = {"fixed_effects": True, "se": "placebo", "missing": "fill"}
        yield pg.staggered(Y, panel.adoption, design["rank"], **options), weights


def read(
    path: Path, unit: str, time: str, outcome: str, treatment: str | None, weights: str
) -> tuple[np.ndarray, np.ndarray]:
    """Outcomes and weights of the never-treated units that have both in every period."""
    wide = [placebo.read_wide(path, unit, time, name, treatment) for name in (outcome, weights)]
    Y, sizes = np.hsplit(pd.concat(wide, axis=1).dropna().to_numpy(float), 2)
    return Y, sizes


def made_up(Y: np.ndarray, weights: np.ndarray, draws: int, lean: int = 0) -> Iterator[Draw]:
    """The placebo study's adoption; a ``lean`` of 1 favours heavy units, and -1 light ones."""
    rng, chances = np.random.default_rng(0), None
    if lean:
        ranks = 1 + np.argsort(np.argsort(lean * weights.mean(axis=1)))
        chances = ranks / ranks.sum()
    for _ in range(draws):
        adoption = placebo.made_up_adoption(rng, Y.shape, chances)
        yield pg.staggered(Y, adoption, "auto", fixed_effects=True, se="placebo"), weights
