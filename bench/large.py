"""Made-up adoption dates on large panels with spikes, whales and holes, against plain baselines.

The true effect is 0, so an estimate is its own error. `bench.accuracy --large` runs it.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import panelgpu as pg
from panelgpu._studies import lottery

from .estimators import treated_cells
from .markdown import percent

PANELS = ("retail", "meters", "names")
OURS = {
    "blend": {"method": "blend", "fixed_effects": True},
    "blend, no FE": {"method": "blend", "fixed_effects": False},
    "factor": {"rank": "auto", "fixed_effects": True},
}
_ADOPTERS = {"even": "by lottery", "level": "by past spending", "hidden": "by a lasting trait"}


class Table(NamedTuple):
    """The arguments of `markdown.publish_rows`."""

    name: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    keys: int = 1


def staggered_lottery(Y: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """40% of the units adopt, in 6 cohorts over the last 30% of the periods.

    Units with no observed untreated cell are left out.
    """
    (n_units, n_periods), rng = Y.shape, np.random.default_rng(seed)
    adoption, dates = np.full(n_units, n_periods), np.linspace(0.7 * n_periods, n_periods, 7)[:-1]
    chosen = rng.permutation(n_units)[: int(0.4 * n_units)]
    adoption[chosen] = np.resize(dates.astype(int), len(chosen))
    kept = np.any(np.isfinite(Y) & ~treated_cells(Y, adoption), axis=1)
    return Y[kept], adoption[kept]


def baseline(Y: np.ndarray, adoption: np.ndarray, regress: bool) -> np.ndarray:
    """Effects by difference-in-differences, or by least squares on every pre-period.

    Both use the controls that are untreated and observed in the period. A hole before adoption gets
    the period's mean plus the unit's mean distance from those. With more periods than controls,
    least squares takes the shortest slopes.
    """
    effects = np.full(Y.shape, np.nan)
    for date in np.unique(adoption[adoption < Y.shape[1]]):
        x = Y[:, :date] - lottery.observed_mean(Y[adoption > date, :date], 0)
        level, cohort = lottery.observed_mean(x), adoption == date
        x, used, weights = np.where(np.isnan(x), level[:, None], x), None, None
        for t in range(date, Y.shape[1]):
            controls = (adoption > t) & np.isfinite(Y[:, t]) & np.isfinite(level)
            y = Y[:, t] if regress else Y[:, t] - level
            effects[cohort, t] = y[cohort] - y[controls].mean()
            if regress:
                if used is None or np.any(used != controls):
                    used, centre = controls, x[controls].mean(axis=0)
                    weights = _least_squares_weights(x[controls] - centre, x[cohort] - centre)
                effects[cohort, t] -= weights[0] @ (weights[1] @ y[controls])
    return effects


def _least_squares_weights(controls: np.ndarray, treated: np.ndarray) -> tuple[np.ndarray, ...]:
    """Two factors of ``treated @ pinv(controls)``, from the smaller Gram matrix."""
    if len(controls) > controls.shape[1]:
        return treated @ np.linalg.pinv(controls.T @ controls, 1e-12, hermitian=True), controls.T
    return treated @ controls.T, np.linalg.pinv(controls @ controls.T, 1e-12, hermitian=True)


def _errors(effects: np.ndarray) -> dict[str, float]:
    return {"att": np.nanmean(effects), "cell_mse": np.nanmean(effects**2)}


def _fit(Y: np.ndarray, adoption: np.ndarray, name: str) -> pg.Fit:
    return pg.staggered(Y, adoption, se="placebo", missing="fill", **OURS[name])


def _draw(Y: np.ndarray, adoption: np.ndarray) -> Iterator[dict[str, object]]:
    for name in ("DiD", "least squares"):
        yield {"estimator": name} | _errors(baseline(Y, adoption, name != "DiD"))
    for name in ("factor", "blend"):
        fit = _fit(Y, adoption, name)
        p_values = fit.p_value()
        covers = {
            "covers": float(fit.att().p_value > 0.05),
            "cells cover": np.mean(p_values[np.isfinite(p_values)] > 0.05),
        }
        yield {"estimator": name} | _errors(fit.effect()) | covers


def real_panel(name: str, Y: np.ndarray, draws: int) -> Iterator[list[str]]:
    """The rows of the table for one panel."""
    rows = []
    for seed in range(draws):
        with warnings.catch_warnings(action="ignore"):
            rows += _draw(*staggered_lottery(Y, seed))
        print(f"{name}: draw {seed + 1} of {draws}", file=sys.stderr)
    found = pd.DataFrame(rows).assign(square=lambda x: x.att**2)
    means = found.groupby("estimator", sort=False).mean()
    for estimator, x in means.iterrows():
        ratios = [np.sqrt(x[key] / means[key]["DiD"]) for key in ("square", "cell_mse")]
        shares = ["" if np.isnan(x[key]) else percent(x[key]) for key in ("covers", "cells cover")]
        yield [name, estimator, str(draws), *(f"{ratio:.2f}" for ratio in ratios), *shares]


def customers(seed: int, n_units: int, n_periods: int = 32) -> np.ndarray:
    """Spending: each customer has a lasting chance to buy, and about four cells in five are 0."""
    rng = np.random.default_rng(seed)
    buys = rng.random((n_units, n_periods)) < np.exp(rng.standard_normal((n_units, 1)) - 2)
    return buys * rng.lognormal(size=buys.shape)


def sparse_spending(n_units: int, draws: int) -> Iterator[list[str]]:
    """The rows of the table for simulated customers, with a new panel in each draw."""
    for mode, label in _ADOPTERS.items():
        rows = []
        for seed in range(draws):
            Y = customers(seed, n_units)
            adoption = next(iter(lottery.adoptions(Y, mode, 1, seed + 10**6)))
            Y = Y[:, lottery.first_shown(mode, Y.shape[1]) :]
            for name in OURS:
                with warnings.catch_warnings(action="ignore"):
                    fit = _fit(Y, adoption, name)
                    att, flagged = fit.att(), fit.assumptions().depends_on_assumptions
                rows.append([name, att.estimate / Y.mean(), att.p_value > 0.05, flagged])
        found = pd.DataFrame(rows, columns=["estimator", "error", "covers", "flagged"])
        for name, x in found.groupby("estimator", sort=False):
            sizes = (f"{100 * size:.1f}" for size in (x.error.mean(), np.sqrt(np.mean(x.error**2))))
            yield [label, name, *sizes, percent(x.covers.mean()), percent(x.flagged.mean())]


def report(folder: Path | None, panels: list[str], draws: int) -> Iterator[Table]:
    """Without a folder, all panels are tiny and simulated."""
    header = ["panel", "estimator", "draws", "ATT error", "cell error", "ATT covers", "cells cover"]
    legend = "Errors are RMSE over that of DiD. Coverage is of 95% intervals, in percent."
    for name in (name for name in panels if name in PANELS):
        Y = customers(0, 300) if folder is None else np.load(folder / f"{name}.npz")["Y"]
        yield Table("large", legend, header, list(real_panel(name, Y.astype(float), draws)), 2)
    if "customers" in panels:
        legend = f"From {draws} draws. Bias and RMSE are of the ATT, in percent of mean spending."
        header = ["adopters", "estimator", "bias", "RMSE", "ATT covers", "flagged"]
        rows = list(sparse_spending(300 if folder is None else 10_000, draws))
        yield Table("customers", legend, header, rows, 2)
