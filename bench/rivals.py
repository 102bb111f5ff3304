"""What panelgpu is timed against."""

import numpy as np
import pandas as pd
from scipy.sparse.linalg import svds

import panelgpu as pg

from .estimators import synthetic_did


def printed(Y: np.ndarray, adoption: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 2 as printed, for sorted rows: two fresh partial SVDs a block.

    Each runs on a contiguous copy, which is several times faster than on a view.
    """
    dates = np.unique(adoption)
    counterfactual, error = np.full((2, *Y.shape), np.nan)
    for position, n_pre in enumerate(dates[:-1]):
        first, last = np.sum(adoption > n_pre), np.sum(adoption >= n_pre)
        for start, stop in zip(dates[position:-1], dates[position + 1 :], strict=True):
            n_controls = np.sum(adoption >= stop)
            U = svds(np.ascontiguousarray(Y[:last, :n_pre]), rank)[0]
            upper = np.ascontiguousarray(Y[:n_controls, :stop])
            left, values, Vt = svds(upper, rank)
            U1, U2, V1, V2 = U[:n_controls], U[first:], Vt.T[:n_pre], Vt.T[start:]
            weights = U2 @ np.linalg.inv(U1.T @ U1)
            block = np.s_[first:last, start:stop]
            counterfactual[block] = weights @ (U1.T @ left * values) @ V2.T
            noise = (np.vdot(upper, upper) - values @ values) / upper.size
            by_period = np.sum(V2 @ np.linalg.inv(V1.T @ V1) * V2, axis=1)
            error[block] = np.sqrt(noise * (np.sum(weights * U2, axis=1)[:, None] + by_period))
    return counterfactual, error


def cast(Y: np.ndarray, adoption: np.ndarray, rank: int) -> object:
    """The authors' package, cast-panel: counterfactuals and their standard errors."""
    import CAST_panel

    return CAST_panel.method(Y, adoption, rank).get_std_errors()


def _covariates(table: pd.DataFrame) -> list[str] | None:
    return ["x"] if "x" in table else None


def ours(table: pd.DataFrame, method: str = "factor") -> pd.DataFrame:
    options = {"treatment": "d", "covariates": _covariates(table), "method": method}
    return pg.estimate(table, "y", "unit", "time", **options).att("event")


def fixest(table: pd.DataFrame) -> object:
    import pyfixest

    return pyfixest.feols(f"y ~ d{' + x' * ('x' in table)} | unit + time", table, {"CRV1": "unit"})


def fect(table: pd.DataFrame) -> object:
    import pyfector

    options = {"X": _covariates(table), "method": "ife", "r": 3, "CV": False}
    return pyfector.fect(table, "y", "d", ("unit", "time"), **options)


def modern(table: pd.DataFrame) -> object:
    """Without the covariate, as its covariates do not vary over time."""
    import moderndid

    is_ragged = len(table) < table["unit"].nunique() * table["time"].nunique()
    options = {"est_method": "reg", "cband": False, "allow_unbalanced_panel": is_ragged}
    return moderndid.aggte(
        moderndid.att_gt(table, "y", "time", "unit", "first", **options), "dynamic"
    )


def diff(table: pd.DataFrame) -> object:
    """Likewise without the covariate."""
    from diff_diff import CallawaySantAnna

    columns = {"outcome": "y", "unit": "unit", "time": "time", "first_treat": "first"}
    return CallawaySantAnna().fit(table, **columns, aggregate="event_study")


def synthetic(table: pd.DataFrame) -> object:
    """A fit for each cohort of a complete table, with the default of 200 placebo replications."""
    Y, treated = (table.pivot(index="unit", columns="time", values=x) for x in ("y", "d"))
    return synthetic_did(Y.to_numpy(), (treated == 0).sum(axis=1).to_numpy(), 200)


# Each row of the table, with the module that it needs.
ON_TABLES = {
    "pyfixest: two-way regression": ("pyfixest", fixest),
    "moderndid: event study, no covariate": ("moderndid", modern),
    "diff-diff: event study, no covariate": ("diff_diff", diff),
    "pyfector: rank 3, no standard errors": ("pyfector", fect),
    "diff-diff: synthetic DiD": ("diff_diff", synthetic),
}
