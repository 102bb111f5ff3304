"""The facts of a result as JSON types: what `to_dict` returns and the summary is written from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from panelgpu._errors import PanelError
from panelgpu._report.frames import FIELDS, average_frame
from panelgpu._tables.labels import count, jsonable

if TYPE_CHECKING:
    from panelgpu import Assumptions, Average, Fit
    from panelgpu._report.averages import Averages
    from panelgpu._report.queries import Queries
    from panelgpu._tables.panel import Panel

_INTERVAL = ("estimate", "std_error", "lower", "upper")


def collect(averages: Averages, alpha: float, held_out: int | None) -> dict[str, Any]:
    """The facts of a table's result."""
    panel, layout = averages.panel, averages.panel.layout
    cohorts = panel.cohort_labels(np.unique(panel.cohort[panel.treated_rows]))

    def average(**options: bool) -> Average:
        return averages.average(None, panel.weights, alpha, **options)[0]

    facts = {
        "outcome": layout.outcome,
        "unit": layout.unit,
        "time": layout.time,
        "weights": layout.source("weights"),
        "design": design_facts(averages.fit, panel.periods, cohorts, layout.anticipation),
        "unit_covariates": layout.unit_covariates,
        "cluster": layout.source("cluster"),
        "n_clusters": None if panel.clusters is None else panel.clusters.max() + 1,
        "reversals": layout.reversals,
        **fit_facts(
            averages, average, _total_weight(panel), panel.covariate_names, alpha, held_out
        ),
        "carryover": _carryover(averages, alpha),
        "negative_counterfactuals": averages.n_negative(),
        "dropped": {name: x for name, x in vars(panel.dropped).items() if name != "notes"},
        "capped": _capped(panel, averages.fit.diagnostics),
    }
    notes = *panel.notes, *facts.pop("notes"), *_negative(averages.n_negative(), average())
    return jsonable(facts | {"notes": notes})


def fit_facts(
    queries: Queries,
    average: Callable[..., Average],
    total_weight: float | None,
    covariates: Sequence[Any],
    alpha: float,
    held_out: int | None,
) -> dict[str, Any]:
    """The facts that a table and an array share: the model, the ATT and the checks.

    ``average`` gives the ATT under `Fit.att`'s options. ``total_weight`` is the weight of its
    cells; if that is not known, their sum takes a pass of its own.
    """
    fit, att = queries.fit, average()
    total, scale = (average(total=True), 1.0) if total_weight is None else (att, total_weight)
    try:
        lift = _row(average(relative=True), _INTERVAL)
    except PanelError:
        lift = None
    slopes = zip(covariates, fit.coefficients, fit.coefficient_errors, strict=True)
    return {
        "method": fit.method,
        "rank": fit.rank,
        "rank_errors": fit.diagnostics.rank_errors,
        "fixed_effects": fit.fixed_effects,
        "weight_trend": fit.weight_trend,
        "se": fit.se,
        "alpha": float(alpha),
        "att": _row(att),
        "observed": att.observed,
        "counterfactual": att.counterfactual,
        "total": {name: getattr(total, name) * scale for name in _INTERVAL},
        "lift": lift,
        "coefficients": [
            {"covariate": name, "estimate": slope, "std_error": error}
            for name, slope, error in slopes
        ],
        "pretrend": _pretrend(queries, held_out, alpha),
        "breakdown": _breakdown(queries, held_out, alpha) if att.p_value < alpha else None,
        **assumption_facts(queries.assumptions),
        "iterations": fit.diagnostics.iterations,
        "converged": fit.diagnostics.converged,
        "notes": [*fit.diagnostics.notes, *queries.notes],
    }


def design_facts(fit: Fit, periods: Any, cohorts: Any, anticipation: int) -> dict[str, Any]:
    """The size of the design, given the labels of its periods and of its cohorts in order."""
    n_units, n_periods = fit.shape
    n_treated = np.count_nonzero(fit.adoption < n_periods)
    return {
        "n_units": n_units,
        "n_periods": n_periods,
        "first_period": periods[0],
        "last_period": periods[-1],
        "n_treated_units": n_treated,
        "n_control_units": n_units - n_treated,
        "n_cohorts": len(cohorts),
        "first_adoption": cohorts[0],
        "last_adoption": cohorts[-1],
        "anticipation": anticipation,
    }


def assumption_facts(assumptions: Callable[[], Assumptions]) -> dict[str, Any]:
    """The result of `Fit.assumptions`, or the reason why it failed, so that a summary remains."""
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
    by_cell = np.broadcast_to(weights.reshape(len(counted), -1), counted.shape)
    return float(by_cell.sum(where=counted))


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


def _row(average: Average, fields: tuple[str, ...] = FIELDS) -> dict[str, Any]:
    return {name: getattr(average, name) for name in fields}


def _pretrend(queries: Queries, held_out: int | None, alpha: float) -> dict[str, Any]:
    try:
        check = queries.pretrend(held_out, alpha)
    except PanelError as error:
        if held_out is not None:  # the caller asked for this very check
            raise
        return {"available": False, "reason": str(error), "p_value": None}
    effects = average_frame(check.effects, "event", check.effects.labels).to_dict("records")
    return {"available": True, **vars(check), "effects": effects, "average": _row(check.average)}


def _breakdown(queries: Queries, held_out: int | None, alpha: float) -> float | None:
    try:
        return queries.breakdown(None, held_out, alpha)
    except PanelError:  # the pre-trend check says why
        return None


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
