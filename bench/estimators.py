"""The estimators of the accuracy study: each turns a panel and adoption dates into effects.

A unit that never adopts has the number of periods as its date. The rivals are their own packages,
imported when they are first used.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import panelgpu as pg

PLACEBO_REPLICATIONS = 50  # a quarter of SyntheticDiD's default, to afford more draws


@dataclass(frozen=True)
class Effects:
    """The mean effect over treated cells, and whatever else the estimator gives."""

    att: float
    cells: np.ndarray | None = None  # N x T; only the treated cells are read
    interval: tuple[float, float] = (np.nan, np.nan)  # 95%, for the ATT


@dataclass(frozen=True)
class Estimator:
    label: str
    package: str  # the distribution whose code is run
    fit: Callable[..., Effects]


def treated_cells(Y: np.ndarray, adoption: np.ndarray) -> np.ndarray:
    return np.arange(Y.shape[1]) >= adoption[:, None]


def _cohorts(Y: np.ndarray, adoption: np.ndarray) -> Iterator[tuple[int, np.ndarray, float]]:
    """Each cohort's date, its rows and its share of the treated cells."""
    n_periods = Y.shape[1]
    for date in np.unique(adoption[adoption < n_periods]).tolist():
        rows = adoption == date
        yield date, rows, rows.sum() * (n_periods - date) / np.sum(n_periods - adoption)


def _long(Y: np.ndarray, **by_cell: np.ndarray) -> pd.DataFrame:
    unit, time = np.indices(Y.shape)
    columns = {"y": Y, "unit": unit, "time": time, **by_cell}
    return pd.DataFrame({k: np.broadcast_to(v, Y.shape).ravel() for k, v in columns.items()})


def ours(Y: np.ndarray, adoption: np.ndarray, **options: Any) -> Effects:
    fit = pg.staggered(Y, adoption, se="placebo", **options)
    att = fit.att()
    return Effects(float(att.estimate), fit.effect(), (float(att.lower), float(att.upper)))


def synthetic_did(Y: np.ndarray, adoption: np.ndarray, replications: int = 0) -> Effects:
    """A fit for each cohort against the never treated.

    A cell's effect is its gap to the weighted controls, less the weighted gap before adoption.
    With `replications`, the cohorts' placebo variances are added as if they were independent.
    """
    from diff_diff import SyntheticDiD

    n_periods = Y.shape[1]
    controls, cells, att, variance = Y[adoption == n_periods], np.full(Y.shape, np.nan), 0.0, 0.0
    # The package always computes a variance, and the jackknife's refits nothing.
    method = "placebo" if replications else "jackknife"
    for date, rows, share in _cohorts(Y, adoption):
        block = np.vstack([controls, Y[rows]])
        table = _long(block, d=(np.arange(len(block)) >= len(controls))[:, None] * 1)
        model = SyntheticDiD(variance_method=method, n_bootstrap=replications, seed=0)
        fit = model.fit(table, "y", "d", "unit", "time", post_periods=list(range(date, n_periods)))
        gap = Y[rows] - [fit.unit_weights.get(j, 0.0) for j in range(len(controls))] @ controls
        before = gap[:, :date] @ [fit.time_weights[t] for t in range(date)]
        cells[rows] = gap - before[:, None]
        att += share * fit.att
        variance += (share * fit.se) ** 2
    margin = norm.ppf(0.975) * np.sqrt(variance) if replications else np.nan
    return Effects(att, cells, (att - margin, att + margin))


def callaway_santanna(Y: np.ndarray, adoption: np.ndarray) -> Effects:
    """The package's defaults. A cell's effect is its own term in the cohort's ATT(g, t)."""
    from diff_diff import CallawaySantAnna

    never = adoption == Y.shape[1]
    table = _long(Y, first=np.where(never, 0, adoption)[:, None])
    fit = CallawaySantAnna().fit(table, "y", "unit", "time", "first")
    gap = Y - Y[never].mean(axis=0)
    cells = gap - np.take_along_axis(gap, adoption[:, None] - 1, axis=1)
    return Effects(fit.overall_att, cells, fit.overall_conf_int)


def fect(Y: np.ndarray, adoption: np.ndarray, **options: Any) -> Effects:
    """Two-way effects, with the rank or the penalty from the package's cross-validation."""
    import pyfector

    table = _long(Y, d=treated_cells(Y, adoption) * 1)
    fit = pyfector.fect(table, "y", "d", ("unit", "time"), n_jobs=1, seed=0, **options)
    return Effects(fit.att_avg, fit.eff.T)


ESTIMATORS = {
    "blend": Estimator("Blend", "panelgpu", partial(ours, method="blend", fixed_effects=True)),
    "blend-no-fe": Estimator(
        "Blend, no fixed effects", "panelgpu", partial(ours, method="blend", fixed_effects=False)
    ),
    "factor": Estimator("Factor", "panelgpu", partial(ours, rank="auto", fixed_effects=True)),
    "sdid": Estimator("Synthetic DiD", "diff-diff", synthetic_did),
    "sdid-se": Estimator(
        "Synthetic DiD with its standard error",
        "diff-diff",
        partial(synthetic_did, replications=PLACEBO_REPLICATIONS),
    ),
    "cs": Estimator("Callaway-Sant'Anna", "diff-diff", callaway_santanna),
    "ife": Estimator("Interactive effects", "pyfector", partial(fect, method="ife", r=(0, 5))),
    "mc": Estimator("Matrix completion", "pyfector", partial(fect, method="mc")),
}
