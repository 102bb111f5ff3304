"""The facts of an array's fit, under the keys that ``Result.to_dict`` uses for a table."""

from argparse import Namespace
from typing import Any

import numpy as np

from panelgpu._errors import PanelError
from panelgpu._report.frames import average_frame
from panelgpu._tables.labels import count, jsonable


def collect_facts(fit: Any, weights: np.ndarray | None, args: Namespace) -> dict[str, Any]:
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
        "rank": fit.rank,
        "rank_errors": diagnostics.rank_errors,
        "fixed_effects": fit.fixed_effects,
        "se": fit.se,
        "alpha": args.alpha,
        "att": average_frame(fit.att(weights=weights, alpha=args.alpha)).to_dict("records")[0],
        "coefficients": [
            {"covariate": name, "estimate": slope, "std_error": error}
            for name, slope, error in slopes
        ],
        "pretrend": _pretrend(fit, weights, args),
        "route": diagnostics.route,
        "passes": diagnostics.passes,
        "filled_cells": diagnostics.filled_cells,
        "iterations": diagnostics.iterations,
        "converged": diagnostics.converged,
        "notes": notes,
    }
    return jsonable(facts)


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
        check = fit.pretrend(weights=weights, alpha=args.alpha)
    except PanelError as error:
        return {"available": False, "reason": str(error), "p_value": None}
    effects = average_frame(check.effects, "event", check.effects.labels - args.anticipation)
    return {
        "available": True,
        "effects": effects.to_dict("records"),
        **{name: getattr(check, name) for name in ("statistic", "p_value", "periods", "n_units")},
    }
