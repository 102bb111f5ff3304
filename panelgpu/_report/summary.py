"""Write a result's facts as text for a terminal or a notebook."""

import math
import re
from typing import Any

import pandas as pd

from panelgpu._report.text import (
    WIDTH,
    Summary,
    averages_table,
    inert,
    level,
    p_text,
    rounded,
    table,
    with_interval,
    wrap,
)
from panelgpu._tables.labels import count, show

_MARGIN = 17
_ERRORS = {
    "placebo": "placebo, from the controls' own forecast errors",
    "heteroskedastic": "heteroskedastic, for noise that is independent across cells",
    "homoskedastic": "homoskedastic, for independent noise of one variance",
}
# Names such as log_wage, lnGDP, l_homicide and wage_log.
_LOG_NAME = re.compile(r"(?<![A-Za-z])(?i:log|ln)(?![a-z])|^l_|^ln[a-z]")
_LARGEST_LOG = 40  # e^40 is 2e17, so an outcome with a larger mean is no logarithm

# Why units adopt: fixed effects are right under the first reason, and wrong under the second.
_SELECTION = (
    "they were chosen for lasting traits",
    "they were chosen for unusually high or low outcomes, which fade by themselves",
)


def render(facts: dict[str, Any]) -> Summary:
    """Lay out the dictionary that `Result.to_dict` returns. An array's lacks some of its keys."""
    blocks = [
        [inert(f"Effect of treatment on {facts['outcome']}"), "=" * WIDTH, *_att(facts)],
        _entries(_levels(facts)),
        [line for text in _assumptions(facts) for line in wrap(text)],
        _entries(_setting(facts)),
    ]
    if facts["coefficients"]:
        rows = [
            [str(c["covariate"]), *rounded(c["std_error"], c["estimate"], c["std_error"])]
            for c in facts["coefficients"]
        ]
        blocks.append(table([["Covariate", "Slope", "Std. error"], *rows]))
    notes = facts["notes"] or ["Nothing was dropped, filled or capped."]
    blocks.append([line for note in notes for line in wrap(note, "- ")])
    return Summary("\n\n".join("\n".join(block) for block in blocks if block))


def _att(facts: dict[str, Any]) -> list[str]:
    row = pd.DataFrame([{"": "ATT", **facts["att"]}])
    lines = averages_table(row, f"{level(facts['alpha'])} interval")
    if facts["att"]["std_error"] is None:
        lines += wrap(
            "The data are too few to measure the error of some cells, so the ATT has no "
            "interval. The table of cells shows which."
        )
    return lines


def _levels(facts: dict[str, Any]) -> list[tuple[str, str]]:
    weighted = "weighted " * (facts["weights"] is not None)
    means = rounded(facts["att"]["std_error"], facts["observed"], facts["counterfactual"])
    entries = [
        ("Outcome", f"{weighted}mean of {means[0]}, against {means[1]} without treatment"),
        ("Total", f"{with_interval(facts['total'])}, the {weighted}sum of the effects"),
        *_lift(facts),
    ]
    if later := facts.get("carryover"):
        cells = count(later["n_cells"], "cell")
        entries.append(("Carry-over", f"{with_interval(later)} in {cells} after treatment ended"))
    return entries


def _lift(facts: dict[str, Any]) -> list[tuple[str, str]]:
    """The effect in percent. For a logarithm that is exp(ATT) - 1, not ATT / counterfactual."""
    name, lift = str(facts["outcome"]), facts["lift"]
    att = {key: facts["att"][key] for key in ("estimate", "std_error", "lower", "upper")}
    sizes = [abs(x or 0) for x in (facts["counterfactual"], *att.values())]
    in_logs = ""
    if max(sizes) < _LARGEST_LOG:
        percent = {key: x and 100 * math.expm1(x) for key, x in att.items()}
        in_logs = with_interval(percent, "%")
    if in_logs and _LOG_NAME.search(name):
        text = f"{in_logs}, which is exp(ATT) - 1, if {name} is a natural log as its name suggests"
        return [("Lift", text)]
    if not lift:
        return []
    percent = {key: x and 100 * x for key, x in lift.items()}
    text = f"{with_interval(percent, '%')} of the counterfactual"
    if in_logs:
        text += f", if {name} is in levels. If it is a log, the lift is exp(ATT) - 1 instead"
    return [("Lift", text)]


def _assumptions(facts: dict[str, Any]) -> list[str]:
    """Sentences on estimators that disagree or forecast better."""
    if not (found := facts["assumptions"])["available"]:
        return [f"The ATT could not be set against other estimators. {found['reason']}"]
    sentences = []
    if facts["depends_on_assumptions"]:
        other = rounded(facts["att"]["std_error"], found["other_estimate"])[0]
        reason, other_reason = _SELECTION if facts["fixed_effects"] else _SELECTION[::-1]
        sentences.append(
            f"The ATT depends on why units were treated. The estimate above assumes that {reason}. "
            f"If instead {other_reason}, it is about {other}, from the blend "
            f"{'without' if facts['fixed_effects'] else 'with'} fixed effects. The data cannot say "
            "which holds."
        )
    if found["blend_is_better"]:
        sentences.append(
            f"The blend forecasts the controls with {1 - found['blend_error_ratio']:.0%} less "
            "error than the factor method, so consider it as the method."
        )
    return sentences


def _setting(facts: dict[str, Any]) -> list[tuple[str, str]]:
    design = facts["design"]
    units, periods = count(design["n_units"], "unit"), count(design["n_periods"], "period")
    treated = count(design["n_treated_units"], "treated unit")
    cohorts = f"{count(design['n_cohorts'], 'cohort')} ({_span(design, 'adoption')})"
    times = f"{facts['time']}, {_span(design, 'period')}"
    entries = [
        ("Panel", f"{units} ({facts['unit']}) by {periods} ({times})"),
        ("Design", f"{treated} in {cohorts}, {count(design['n_control_units'], 'control')}"),
    ]
    if design["anticipation"]:
        periods = count(design["anticipation"], "period")
        entries.append(("Anticipation", f"{periods} before adoption, counted in the ATT"))
    entries += _model(facts)
    entries.append(("Standard errors", _ERRORS[facts["se"]]))
    if facts["cluster"] is not None:
        use = "in averages; the errors of single cells and units do not use them"
        entries.append(("Clusters", f"{facts['n_clusters']:,} ({facts['cluster']}), {use}"))
    if facts["weights"] is not None:
        trend = ", with a trend by weight" if facts["weight_trend"] else ""
        entries.append(("Weights", f"{facts['weights']}{trend}"))
    if facts["iterations"] or not facts["converged"]:
        state = "converged" if facts["converged"] else "DID NOT CONVERGE"
        steps = f" in {count(facts['iterations'], 'iteration')}" if facts["iterations"] else ""
        entries.append(("Fit", state + steps))
    entries.append(("Pre-trend check", _pretrend(facts["pretrend"], facts["alpha"])))
    if breakdown := facts["breakdown"]:
        text = (
            f"The breakdown value is {breakdown:.2g}: the effect stays significant unless the bias "
            "moves, each period, by more than that multiple of its largest move before adoption."
        )
        entries.append(("Sensitivity", text))
    return entries


def _model(facts: dict[str, Any]) -> list[tuple[str, str]]:
    if facts["method"] == "blend":
        method = (
            "blend: factor and ridge forecasts, some of which trust recent periods more, averaged "
            "by their error on controls"
        )
        rank = f"{_rank(facts)}; it sets only the blend's factor forecast"
        without = "period only; a unit's level shrinks towards the controls'"
    else:
        method, rank, without = "factor", _rank(facts), "none"
        if facts["rank"] == 0:
            method += ", which at rank 0 is difference-in-differences"
    entries = [
        ("Method", method),
        ("Rank", rank),
        ("Fixed effects", "unit and period" if facts["fixed_effects"] else without),
    ]
    if traits := facts["unit_covariates"]:
        entries.append(
            ("Unit covariates", f"{', '.join(map(str, traits))}, each with its own path")
        )
    return entries


def _span(design: dict[str, Any], of: str) -> str:
    first, last = design[f"first_{of}"], design[f"last_{of}"]
    return show(first) if first == last else f"{show(first)} to {show(last)}"


def _rank(facts: dict[str, Any]) -> str:
    if facts["rank_errors"] is None:
        return f"{facts['rank']}, as given"
    tried = sorted(map(int, facts["rank_errors"]))
    if len(tried) < 2:
        return f"{facts['rank']}, the only one that the design can carry"
    return f"{facts['rank']}, chosen from {tried[0]} to {tried[-1]} by forecast error on controls"


def _pretrend(check: dict[str, Any], alpha: float) -> str:
    if not check["available"]:
        return f"not available. {check['reason']}"
    held = f"the last {count(check['periods'], 'untreated period')}"
    where = f"{held} of {count(check['n_units'], 'unit')}"
    if check["p_value"] is None:
        return f"no test is possible in {where}"
    p = p_text(check["p_value"])
    p = f"p < {p[1:]}" if p.startswith("<") else f"p = {p}"
    those = "those periods"
    if check["window"] > check["periods"]:  # either test may be the one that fires
        those = f"the last {check['window']:,} periods"
        where = f"the periods before adoption of {count(check['n_units'], 'unit')}"
    average = f". With {those} held out, their mean effect is {with_interval(check['average'])}"
    if check["p_value"] < alpha:
        return f"{p}: an effect shows already in {where}, so read the ATT with care{average}"
    return f"{p}: no sign of an effect in {where}{average}"


def _entries(entries: list[tuple[str, str]]) -> list[str]:
    return [line for label, text in entries for line in wrap(text, label.ljust(_MARGIN))]
