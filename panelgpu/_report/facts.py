"""The facts of a result as JSON types: what `to_dict` returns and the summary is written from."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from panelgpu._errors import PanelError
from panelgpu._tables.labels import jsonable

if TYPE_CHECKING:
    from panelgpu._report.result import Result
    from panelgpu._tables.panel import Panel


def collect(result: Result, panel: Panel, alpha: float) -> dict[str, Any]:
    fit, layout, diagnostics = result.fit, panel.layout, result.fit.diagnostics
    errors = fit.coefficient_errors
    dropped = vars(panel.dropped).copy()
    dropped.pop("notes")
    weights = dict(layout.roles()).get("weights", None if layout.weights is None else "by unit")
    facts = {
        "outcome": layout.outcome,
        "unit": layout.unit,
        "time": layout.time,
        "weights": weights,
        "weight_trend": fit.weight_trend,
        "design": _design(panel),
        "rank": fit.rank,
        "rank_errors": diagnostics.rank_errors,
        "fixed_effects": fit.fixed_effects,
        "se": fit.se,
        "alpha": float(alpha),
        "att": result.att(alpha=alpha).to_dict("records")[0],
        "coefficients": [
            {"covariate": name, "estimate": slope, "std_error": error}
            for (name, slope), error in zip(result.coefficients.items(), errors, strict=True)
        ],
        "pretrend": _pretrend(result, alpha),
        "dropped": dropped,
        "capped": _capped(panel, diagnostics),
        "iterations": diagnostics.iterations,
        "converged": diagnostics.converged,
        "notes": [*panel.notes, *diagnostics.notes],
    }
    return jsonable(facts)


def _design(panel: Panel) -> dict[str, Any]:
    treated = panel.treated_rows
    cohorts = panel.cohort_labels(np.unique(panel.cohort[treated]))
    return {
        "n_units": len(panel.rows),
        "n_periods": len(panel.columns),
        "first_period": panel.periods[0],
        "last_period": panel.periods[-1],
        "n_treated_units": len(treated),
        "n_control_units": len(panel.rows) - len(treated),
        "n_cohorts": len(cohorts),
        "first_adoption": cohorts[0],
        "last_adoption": cohorts[-1],
        "anticipation": panel.layout.anticipation,
    }


def _pretrend(result: Result, alpha: float) -> dict[str, Any]:
    try:
        check = result.pretrend(alpha=alpha)
    except PanelError as error:
        return {"available": False, "reason": str(error), "p_value": None}
    return {"available": True, **vars(check), "effects": check.effects.to_dict("records")}


def _capped(panel: Panel, diagnostics: Any) -> dict[str, Any]:
    cohorts = np.unique(panel.cohort[panel.treated_rows])
    columns = np.searchsorted(panel.columns, cohorts - panel.layout.anticipation)
    periods = panel.periods
    return {
        "cohorts": [
            {"cohort": label, "rank": diagnostics.capped_cohorts[column]}
            for label, column in zip(panel.cohort_labels(cohorts), columns.tolist(), strict=True)
            if column in diagnostics.capped_cohorts
        ],
        "periods": [
            {"period": periods[column], "rank": rank}
            for column, rank in sorted(diagnostics.capped_periods.items())
        ],
    }
