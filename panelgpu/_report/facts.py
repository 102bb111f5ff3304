"""The facts of a result as JSON types: what `to_dict` returns and the summary is written from."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from panelgpu._errors import PanelError
from panelgpu._report.frames import FIELDS, average_frame
from panelgpu._tables.labels import count, jsonable

if TYPE_CHECKING:
    from panelgpu._inference.comparison import Assumptions
    from panelgpu._inference.estimates import Average
    from panelgpu._report.averages import Averages
    from panelgpu._tables.panel import Panel

_INTERVAL = ("estimate", "std_error", "lower", "upper")


def collect(averages: Averages, alpha: float, held_out: int | None) -> dict[str, Any]:
    fit, panel = averages.fit, averages.panel
    layout, diagnostics = panel.layout, fit.diagnostics
    slopes = zip(panel.covariate_names, fit.coefficients, fit.coefficient_errors, strict=True)
    dropped = vars(panel.dropped).copy()
    dropped.pop("notes")

    def average(**options: bool) -> Average:
        return averages.average(None, panel.weights, alpha, **options)[0]

    att = average()
    facts = {
        "outcome": layout.outcome,
        "unit": layout.unit,
        "time": layout.time,
        "weights": layout.source("weights"),
        "weight_trend": fit.weight_trend,
        "design": _design(panel),
        "method": fit.method,
        "rank": fit.rank,
        "rank_errors": diagnostics.rank_errors,
        "fixed_effects": fit.fixed_effects,
        "unit_covariates": layout.unit_covariates,
        "se": fit.se,
        "cluster": layout.source("cluster"),
        "n_clusters": None if panel.clusters is None else panel.clusters.max() + 1,
        "reversals": layout.reversals,
        "alpha": float(alpha),
        "att": _row(att),
        **level_facts(att, _total_weight(panel), lambda: average(relative=True)),
        "carryover": _carryover(averages, alpha),
        "coefficients": [
            {"covariate": name, "estimate": slope, "std_error": error}
            for name, slope, error in slopes
        ],
        "pretrend": _pretrend(averages, held_out, alpha),
        **assumption_facts(averages.assumptions),
        "negative_counterfactuals": averages.n_negative(),
        "dropped": dropped,
        "capped": _capped(panel, diagnostics),
        "iterations": diagnostics.iterations,
        "converged": diagnostics.converged,
        "notes": [*panel.notes, *diagnostics.notes, *_negative(averages.n_negative(), att)],
    }
    return jsonable(facts)


def level_facts(att: Average, total_weight: float, lift: Callable[[], Average]) -> dict[str, Any]:
    """The ATT as two levels, as a sum over its cells, and as a lift where that is defined."""
    try:
        relative = _row(lift(), _INTERVAL)
    except PanelError:
        relative = None
    return {
        "observed": att.observed,
        "counterfactual": att.counterfactual,
        "total": {name: getattr(att, name) * total_weight for name in _INTERVAL},
        "lift": relative,
    }


def assumption_facts(assumptions: Callable[[], Assumptions]) -> dict[str, Any]:
    """What `Fit.assumptions` finds. A comparison that fails must not cost the user the summary."""
    try:
        found = {"available": True, **vars(assumptions())}
    except PanelError as error:
        found = {"available": False, "reason": str(error)}
    return {
        "depends_on_assumptions": found.pop("depends_on_assumptions", False),
        "assumptions": found,
    }


def _total_weight(panel: Panel) -> float:
    weights = panel.att_weights
    counted = panel.counted(weights)
    if weights is None:
        return float(np.count_nonzero(counted))
    return float(np.where(counted, weights.reshape(len(counted), -1), 0.0).sum())


def _carryover(averages: Averages, alpha: float) -> dict[str, Any] | None:
    try:
        return average_frame(averages.carryover(False, alpha)).to_dict("records")[0]
    except PanelError:
        return None


def _negative(n_negative: int, att: Average) -> list[str]:
    if not n_negative:
        return []
    cells = count(att.n_cells, "treated cell")
    return [
        f"The counterfactual is negative in {n_negative:,} of {cells}, though the outcome never "
        "is. Forecasts are linear and know no floor: read those cells with care, or model the "
        "outcome as a logarithm."
    ]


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


def _row(average: Average, fields: tuple[str, ...] = FIELDS) -> dict[str, Any]:
    return {name: getattr(average, name) for name in fields}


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
