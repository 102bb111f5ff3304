"""Write a result's facts as text for a terminal or a notebook."""

import html
import math
import re
import textwrap
from typing import Any

from panelgpu._tables.labels import count, show

_WIDTH = 80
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


class Summary(str):
    """Text that shows as itself when printed, at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # Notebooks typeset what lies between dollar signs, but not inside <pre>.
        return f"<pre>{html.escape(self)}</pre>"


def render(facts: dict[str, Any]) -> Summary:
    """Lay out the dictionary that `Result.to_dict` returns. An array's lacks some of its keys."""
    blocks = [
        [_printable(f"Effect of treatment on {facts['outcome']}"), "=" * _WIDTH, *_att(facts)],
        _entries(_levels(facts)),
        [line for text in describe_assumptions(facts) for line in _wrap(text, "")],
        _entries(_setting(facts)),
    ]
    if facts["coefficients"]:
        rows = [
            [str(c["covariate"]), *_rounded(c["std_error"], c["estimate"], c["std_error"])]
            for c in facts["coefficients"]
        ]
        blocks.append(_table([["Covariate", "Slope", "Std. error"], *rows]))
    notes = facts["notes"] or ["Nothing was dropped, filled or capped."]
    blocks.append([line for note in notes for line in _wrap(note, "- ")])
    return Summary("\n\n".join("\n".join(block) for block in blocks if block))


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def _att(facts: dict[str, Any]) -> list[str]:
    att = facts["att"]
    estimate, error, lower, upper = _rounded(
        att["std_error"], att["estimate"], att["std_error"], att["lower"], att["upper"]
    )
    interval = f"[{lower}, {upper}]"
    lines = _table(
        [
            ["", "Estimate", "Std. error", f"{level(facts['alpha'])} interval", "p-value", "Cells"],
            ["ATT", estimate, error, interval, _p(att["p_value"]), f"{att['n_cells']:,}"],
        ]
    )
    if att["std_error"] is None:
        lines += _wrap(
            "The data are too few to measure the error of some cells, so the ATT has no "
            "interval. The table of cells shows which.",
            "",
        )
    return lines


def _levels(facts: dict[str, Any]) -> list[tuple[str, str]]:
    entries, weighted = [], "weighted " * (facts["weights"] is not None)
    if "observed" in facts:
        means = _rounded(facts["att"]["std_error"], facts["observed"], facts["counterfactual"])
        entries += [
            ("Outcome", f"{weighted}mean of {means[0]}, against {means[1]} without treatment"),
            ("Total", f"{_interval(facts['total'])}, the {weighted}sum of the effects"),
        ]
    entries += _lift(facts)
    if later := facts.get("carryover"):
        cells = count(later["n_cells"], "cell")
        entries.append(("Carry-over", f"{_interval(later)} in {cells} after treatment ended"))
    return entries


def _lift(facts: dict[str, Any]) -> list[tuple[str, str]]:
    """The effect in percent. For a logarithm that is exp(ATT) - 1, not ATT / counterfactual."""
    name, lift = str(facts["outcome"]), facts.get("lift")
    att = {key: facts["att"][key] for key in ("estimate", "std_error", "lower", "upper")}
    sizes = [abs(x or 0) for x in (facts.get("counterfactual"), *att.values())]
    in_logs = ""
    if max(sizes) < _LARGEST_LOG:
        percent = {key: x and 100 * math.expm1(x) for key, x in att.items()}
        in_logs = _interval(percent, "%")
    if in_logs and _LOG_NAME.search(name):
        text = f"{in_logs}, which is exp(ATT) - 1, if {name} is a natural log as its name suggests"
        return [("Lift", text)]
    if not lift:
        return []
    percent = {key: x and 100 * x for key, x in lift.items()}
    text = f"{_interval(percent, '%')} of the counterfactual"
    if in_logs:
        text += f", if {name} is in levels. If it is a log, the lift is exp(ATT) - 1 instead"
    return [("Lift", text)]


def describe_assumptions(facts: dict[str, Any]) -> list[str]:
    """Sentences on estimators that disagree or forecast better, from `assumption_facts`."""
    if (found := facts.get("assumptions")) is None:
        return []
    if not found["available"]:
        return [f"The ATT could not be set against other estimators. {found['reason']}"]
    sentences = []
    if facts["depends_on_assumptions"]:
        other = _rounded(facts["att"]["std_error"], found["other_estimate"])[0]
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
    entries = [
        (
            "Panel",
            f"{count(design['n_units'], 'unit')} ({facts['unit']}) by "
            f"{count(design['n_periods'], 'period')} ({facts['time']}, "
            f"{_span(design['first_period'], design['last_period'])})",
        ),
        (
            "Design",
            f"{count(design['n_treated_units'], 'treated unit')} in "
            f"{count(design['n_cohorts'], 'cohort')} "
            f"({_span(design['first_adoption'], design['last_adoption'])}), "
            f"{count(design['n_control_units'], 'control')}",
        ),
    ]
    if design["anticipation"]:
        periods = count(design["anticipation"], "period")
        entries.append(("Anticipation", f"{periods} before adoption, counted in the ATT"))
    entries += _model(facts)
    entries.append(("Standard errors", _ERRORS[facts["se"]]))
    if facts.get("cluster") is not None:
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
    if breakdown := facts.get("breakdown"):
        text = (
            f"The breakdown value is {breakdown:.2g}: the effect stays significant unless the bias "
            "moves, each period, by more than that multiple of its largest move before adoption."
        )
        entries.append(("Sensitivity", text))
    return entries


def _model(facts: dict[str, Any]) -> list[tuple[str, str]]:
    if facts.get("method") == "blend":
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
    if traits := facts.get("unit_covariates"):
        entries.append(
            ("Unit covariates", f"{', '.join(map(str, traits))}, each with its own path")
        )
    return entries


def _span(first: Any, last: Any) -> str:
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
    p, average = _p(check["p_value"]), ""
    p = f"p < {p[1:]}" if p.startswith("<") else f"p = {p}"
    if "average" in check:
        mean = _interval(check["average"])
        average = f". With those periods held out, their mean effect is {mean}"
        if check["window"] > check["periods"]:  # either test may be the one that fires
            average = average.replace("those periods", f"the last {check['window']:,} periods")
            where = f"the periods before adoption of {count(check['n_units'], 'unit')}"
    if check["p_value"] < alpha:
        return f"{p}: an effect shows already in {where}, so read the ATT with care{average}"
    return f"{p}: no sign of an effect in {where}{average}"


def _interval(row: dict[str, Any], unit: str = "") -> str:
    estimate, lower, upper = _rounded(row["std_error"], row["estimate"], row["lower"], row["upper"])
    return f"{estimate}{unit} [{lower}{unit}, {upper}{unit}]"


def _p(value: float | None) -> str:
    if value is None:
        return "n/a"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _rounded(error: float | None, *values: float | None) -> list[str]:
    """Write values to the decimal that gives their standard error three digits."""
    largest = max((abs(value) for value in values if value is not None), default=0.0)
    decimals = max(0, 2 - math.floor(math.log10(error))) if error else None
    plain = decimals is not None and decimals <= 7 and largest < 1e12
    form = f",.{decimals}f" if plain else ".4g"
    return ["n/a" if value is None else format(value, form) for value in values]


def _table(rows: list[list[str]]) -> list[str]:
    rows = [[_printable(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def _entries(entries: list[tuple[str, str]]) -> list[str]:
    return [line for label, text in entries for line in _wrap(text, label.ljust(_MARGIN))]


def _wrap(text: str, lead: str) -> list[str]:
    return textwrap.wrap(
        _printable(text),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
        break_long_words=False,
    )


def _printable(text: str) -> str:
    """Keep a line break or a terminal escape inside a label from acting."""
    return "".join(c if c.isprintable() else " " for c in text)
