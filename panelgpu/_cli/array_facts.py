"""The facts of an array's fit, under the keys that ``Result.to_dict`` uses for a table."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._report.facts import assumption_facts, level_facts
from panelgpu._report.frames import average_frame
from panelgpu._tables.labels import count, jsonable


def collect_facts(
    fit: Any, weights: np.ndarray | None, cluster: np.ndarray | None, args: Namespace
) -> dict[str, Any]:
    average = partial(fit.att, weights=weights, alpha=args.alpha)
    att = average()
    total_weight = _total_weight(fit, weights, att.n_cells)
    levels = level_facts(att, total_weight or 1.0, partial(average, relative=True))
    if total_weight is None:
        total = average(total=True)
        levels["total"] = {name: getattr(total, name) for name in levels["total"]}
    diagnostics = fit.diagnostics
    slopes = (
        zip(args.covariates, fit.coefficients, fit.coefficient_errors, strict=True)
        if args.covariates
        else ()
    )
    notes = list(diagnostics.notes)
    if diagnostics.filled_cells:
        notes.insert(
            0, f"Filled from the model: {count(diagnostics.filled_cells, 'missing cell')}."
        )
    facts = {
        "outcome": str(args.file),
        "unit": "rows",
        "time": "columns",
        "weights": args.weights,
        "weight_trend": fit.weight_trend,
        "design": _design(fit, args.anticipation),
        "method": fit.method,
        "rank": fit.rank,
        "rank_errors": diagnostics.rank_errors,
        "fixed_effects": fit.fixed_effects,
        "unit_covariates": args.unit_covariates or [],
        "se": fit.se,
        "cluster": args.cluster,
        "n_clusters": None if cluster is None else len(pd.unique(cluster)),
        "alpha": args.alpha,
        "att": average_frame(att).to_dict("records")[0],
        **levels,
        "coefficients": [
            {"covariate": name, "estimate": slope, "std_error": error}
            for name, slope, error in slopes
        ],
        "pretrend": _pretrend(fit, weights, args),
        **assumption_facts(partial(fit.assumptions, weights)),
        "route": diagnostics.route,
        "passes": diagnostics.passes,
        "filled_cells": diagnostics.filled_cells,
        "iterations": diagnostics.iterations,
        "converged": diagnostics.converged,
        "notes": notes,
    }
    return jsonable(facts)


def _total_weight(fit: Any, weights: np.ndarray | None, n_cells: int) -> float | None:
    """The weight of the ATT's cells, unless missing outcomes hide it."""
    if weights is None:
        return float(n_cells)
    cells = fit.shape[1] - fit.adoption.astype(np.int64)
    counted = (cells > 0) & (weights > 0)
    return float(cells[counted] @ weights[counted]) if cells[counted].sum() == n_cells else None


def _design(fit: Any, anticipation: int) -> dict[str, Any]:
    n_units, n_periods = fit.shape
    sizes = np.bincount(fit.adoption, minlength=n_periods)[:n_periods]
    cohorts = np.flatnonzero(sizes) + anticipation
    return {
        "n_units": n_units,
        "n_periods": n_periods,
        "first_period": 0,
        "last_period": n_periods - 1,
        "n_treated_units": sizes.sum(),
        "n_control_units": n_units - sizes.sum(),
        "n_cohorts": len(cohorts),
        "first_adoption": cohorts[0],
        "last_adoption": cohorts[-1],
        "anticipation": anticipation,
    }


def _pretrend(fit: Any, weights: np.ndarray | None, args: Namespace) -> dict[str, Any]:
    try:
        check = fit.pretrend(args.pretrend_periods, weights, args.alpha)
    except PanelError as error:
        if args.pretrend_periods is not None:
            raise
        return {"available": False, "reason": str(error), "p_value": None}
    effects = average_frame(check.effects, "event", check.effects.labels - args.anticipation)
    average = average_frame(check.average).to_dict("records")[0]
    return {
        "available": True,
        **vars(check),
        "effects": effects.to_dict("records"),
        "average": average,
    }
