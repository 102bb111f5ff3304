"""The facts of a result as JSON types: what `to_dict` returns and the summary is written from."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from panelgpu._errors import PanelError
from panelgpu._report.frames import FIELDS, average_frame
from panelgpu._tables.labels import jsonable

if TYPE_CHECKING:
    from panelgpu._report.averages import Averages
    from panelgpu._tables.panel import Panel


def collect(averages: Averages, alpha: float, held_out: int | None) -> dict[str, Any]:
    fit, panel = averages.fit, averages.panel
    layout, diagnostics = panel.layout, fit.diagnostics
    slopes = zip(panel.covariate_names, fit.coefficients, fit.coefficient_errors, strict=True)
    att = averages.average(None, panel.weights, alpha)[0]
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
        "att": _row(att),
        "coefficients": [
            {"covariate": name, "estimate": slope, "std_error": error}
            for name, slope, error in slopes
        ],
        "pretrend": _pretrend(averages, held_out, alpha),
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


def _row(average: Any) -> dict[str, Any]:
    return {name: getattr(average, name) for name in FIELDS}


def _pretrend(averages: Averages, held_out: int | None, alpha: float) -> dict[str, Any]:
    try:
        check = averages.pretrend(held_out, alpha)
    except PanelError as error:
        if held_out is not None:  # the caller asked for this very check
            raise
        return {"available": False, "reason": str(error), "p_value": None}
    effects = average_frame(check.effects, "event", check.effects.labels).to_dict("records")
    return {"available": True, **vars(check), "effects": effects, "average": _row(check.average)}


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
