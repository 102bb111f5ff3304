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
# trop's low-rank term makes each fit a semidefinite program, which takes seconds above this size.
TROP_LOW_RANK_UNITS = 200
TROP_TRIALS = 10  # placebo fits for each candidate; the package's 200 would take hours a panel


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
    settings: str  # as the report prints them
    fit: Callable[..., Effects]
    # Keywords for `fit`, for an estimator too slow to tune on each draw: it is tuned on the first.
    tune: Callable[[np.ndarray, np.ndarray], dict[str, Any]] | None = None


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


def tune_trop(Y: np.ndarray, adoption: np.ndarray) -> dict[str, Any]:
    """The package's placebo cross-validation on the never treated, for a typical cohort."""
    from trop import TROP_cv_cycle

    never, cohorts = adoption == Y.shape[1], list(_cohorts(Y, adoption))
    penalties = TROP_cv_cycle(
        Y[never] / Y.std(),  # the grids are for outcomes of unit variance
        Y.shape[1] - round(adoption[~never].mean()),
        unit_grid=(0.0, 0.4, 0.8, 1.6),
        time_grid=(0.0, 0.1, 0.2, 0.4, 0.8, 1.6),
        nn_grid=(0.02, 0.08, 0.32) if len(Y) <= TROP_LOW_RANK_UNITS else (np.inf,),
        n_trials=TROP_TRIALS,
        n_treated_units=round(np.sum(~never) / len(cohorts)),
        n_jobs=1,
    )
    return {"penalties": list(penalties)}


def trop(Y: np.ndarray, adoption: np.ndarray, penalties: list[float]) -> Effects:
    """A fit for each cohort against the never treated. The package gives no cells."""
    from trop import TROP_TWFE_average

    n_periods, scale, att = Y.shape[1], Y.std(), 0.0
    for date, rows, share in _cohorts(Y, adoption):
        used = rows | (adoption == n_periods)
        block, treated = Y[used] / scale, treated_cells(Y, adoption)[used]
        units = np.flatnonzero(rows[used])
        att += share * TROP_TWFE_average(block, treated, units, *penalties, n_periods - date)
    return Effects(att * scale)


ESTIMATORS = {
    "blend": Estimator(
        "blend",
        "panelgpu",
        '`method="blend"`, `fixed_effects=True`, `se="placebo"`',
        partial(ours, method="blend", fixed_effects=True),
    ),
    "blend-no-fe": Estimator(
        "blend, no FE",
        "panelgpu",
        '`method="blend"`, `fixed_effects=False`, `se="placebo"`',
        partial(ours, method="blend", fixed_effects=False),
    ),
    "factor": Estimator(
        "factor",
        "panelgpu",
        '`rank="auto"`, `fixed_effects=True`, `se="placebo"`',
        partial(ours, rank="auto", fixed_effects=True),
    ),
    "sdid": Estimator(
        "SDID",
        "diff-diff",
        "Synthetic DiD: `SyntheticDiD` for each cohort against the never treated. Cells come from "
        "its unit and time weights.",
        synthetic_did,
    ),
    "sdid-se": Estimator(
        "SDID with SE",
        "diff-diff",
        f"The same estimates, with {PLACEBO_REPLICATIONS} placebo replications (its default is "
        "200). The cohorts' variances are added as if independent, though they share controls.",
        partial(synthetic_did, replications=PLACEBO_REPLICATIONS),
    ),
    "cs": Estimator(
        "CS",
        "diff-diff",
        "`CallawaySantAnna` with its defaults: never-treated controls, analytic standard errors.",
        callaway_santanna,
    ),
    "ife": Estimator(
        "IFE",
        "pyfector",
        "Interactive fixed effects, with a rank of 0 to 5 by its cross-validation. No bootstrap.",
        partial(fect, method="ife", r=(0, 5)),
    ),
    "mc": Estimator(
        "MC",
        "pyfector",
        "Matrix completion, with the penalty by its cross-validation. No bootstrap.",
        partial(fect, method="mc"),
    ),
    "trop": Estimator(
        "TROP",
        "trop",
        "Each cohort against the never treated. To save time, `TROP_cv_cycle` runs once a panel, "
        f"on the first draw's controls, with coarse grids and {TROP_TRIALS} trials (its default is "
        f"200), and panels of over {TROP_LOW_RANK_UNITS} units get no low-rank term.",
        trop,
        tune_trop,
    ),
}
