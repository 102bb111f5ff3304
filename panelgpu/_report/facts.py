"""The facts of a result as JSON types: what `to_dict` returns and the summary is written from."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from panelgpu._analysis.estimates import Average
from panelgpu._errors import PanelError
from panelgpu._fit import Fit
from panelgpu._report.frames import FIELDS, in_chunks
from panelgpu._report.report import Report
from panelgpu._report.table import TableReport, cohorts
from panelgpu._tables.labels import count, jsonable

_INTERVAL = ("estimate", "std_error", "lower", "upper")
_ROUNDING = 1e-10  # of the largest outcome


def table_facts(
    result: TableReport, carryover: dict[Any, Any] | None, alpha: float, held_out: int | None
) -> dict[str, Any]:
    fit, panel, layout = result.fit, result._panel, result._panel.layout
    _, columns, labels = cohorts(panel)
    weights, counted = result._att_weights, panel.counted(result._att_weights)
    total_weight = np.count_nonzero(counted)
    if weights is not None:
        by_cell = np.broadcast_to(weights.reshape(len(counted), -1), counted.shape)
        total_weight = by_cell.sum(where=counted)
    ranks, periods = fit.diagnostics.capped_cohorts, panel.periods
    n_negative = result._once("negative", partial(_count_negative, result, counted))
    facts = {
        "outcome": layout.outcome,
        "unit": layout.unit,
        "time": layout.time,
        "weights": layout.source("weights"),
        "design": design_facts(fit, periods, labels, layout.anticipation),
        "unit_covariates": layout.unit_covariates,
        "cluster": layout.source("cluster"),
        "n_clusters": None if panel.clusters is None else panel.clusters.max() + 1,
        "reversals": layout.reversals,
        **fit_facts(result, float(total_weight), panel.covariate_names, alpha, held_out),
        "carryover": carryover,
        "negative_counterfactuals": n_negative,
        "dropped": {name: x for name, x in vars(panel.dropped).items() if name != "notes"},
        "capped": {
            "cohorts": [
                {"cohort": label, "rank": ranks[column]}
                for label, column in zip(labels, columns.tolist(), strict=True)
                if column in ranks
            ],
            "periods": [
                {"period": periods[column], "rank": rank}
                for column, rank in sorted(fit.diagnostics.capped_periods.items())
            ],
        },
    }
    notes = [*panel.notes, *facts.pop("notes")]
    if n_negative:
        notes.append(
            f"The counterfactual is negative in {n_negative:,} of "
            f"{count(facts['att']['n_cells'], 'treated cell')}, though the outcome never is. "
            "Forecasts are linear and know no floor: read those cells with care, or model the "
            "outcome as a logarithm."
        )
    return jsonable(facts | {"notes": notes})


def fit_facts(
    report: Report,
    total_weight: float | None,
    covariates: Sequence[Any],
    alpha: float,
    held_out: int | None,
) -> dict[str, Any]:
    """The facts that a table and an array share: the model, the ATT and the checks.

    ``total_weight`` is the weight of the ATT's cells; if that is not known, their sum takes a
    pass of its own.
    """
    fit, average = report.fit, partial(report._average, alpha=alpha)
    att, lift, breakdown = average()[0], None, None
    total, scale = (average(total=True)[0], 1.0) if total_weight is None else (att, total_weight)
    with suppress(PanelError):  # the counterfactual may be too near 0
        lift = _row(average(relative=True)[0], _INTERVAL)
    if att.p_value < alpha:
        with suppress(PanelError):  # the pre-trend check says why
            breakdown = report.breakdown(alpha=alpha, pretrend=held_out)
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
        "pretrend": _pretrend(report, held_out, alpha),
        "breakdown": breakdown,
        **_assumptions(report),
        "iterations": fit.diagnostics.iterations,
        "converged": fit.diagnostics.converged,
        "notes": [*fit.diagnostics.notes, *report._att_notes],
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


def _assumptions(report: Report) -> dict[str, Any]:
    """The result of `Fit.assumptions`, or the reason why it failed, so that a summary remains."""
    compute = partial(report.fit.assumptions, report._att_weights)
    try:
        found = {"available": True, **vars(report._once("assumptions", compute))}
    except PanelError as error:
        found = {"available": False, "reason": str(error)}
    depends = found.pop("depends_on_assumptions", False)
    return {"depends_on_assumptions": depends, "assumptions": found}


def _count_negative(result: TableReport, counted: np.ndarray) -> int:
    """The ATT's cells whose counterfactual is below 0, if no outcome is."""
    if np.nanmin(outcome := result._panel.outcome) < 0:
        return 0
    zero = _ROUNDING * np.nanmax(outcome)
    return sum(
        int(np.count_nonzero((result.fit.counterfactual(rows=rows) < -zero) & counted[rows]))
        for rows in in_chunks(result._panel)
    )


def _row(average: Average, fields: tuple[str, ...] = FIELDS) -> dict[str, Any]:
    return {name: getattr(average, name) for name in fields}


def _pretrend(report: Report, held_out: int | None, alpha: float) -> dict[str, Any]:
    try:
        check = report.pretrend(held_out, alpha=alpha)
    except PanelError as error:
        if held_out is not None:  # the caller asked for this very check
            raise
        return {"available": False, "reason": str(error), "p_value": None}
    effects, (average,) = check.effects.to_dict("records"), check.average.to_dict("records")
    return {"available": True, **vars(check), "effects": effects, "average": average}
