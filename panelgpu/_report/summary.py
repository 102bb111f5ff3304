"""Write a result's facts as text for a terminal or a notebook."""

import html
import math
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


class Summary(str):
    """Text that shows as itself when printed, at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # Notebooks typeset what lies between dollar signs, but not inside <pre>.
        return f"<pre>{html.escape(self)}</pre>"


def render(facts: dict[str, Any]) -> Summary:
    """Lay out the dictionary that `Result.to_dict` returns."""
    blocks = [
        [_printable(f"Effect of treatment on {facts['outcome']}"), "=" * _WIDTH, *_att(facts)],
        [line for label, text in _setting(facts) for line in _entry(label, text)],
    ]
    if facts["coefficients"]:
        rows = [
            [str(c["covariate"]), *_rounded(c["std_error"], c["estimate"], c["std_error"])]
            for c in facts["coefficients"]
        ]
        blocks.append(_table([["Covariate", "Slope", "Std. error"], *rows]))
    notes = facts["notes"] or ["Nothing was dropped, filled or capped."]
    blocks.append([line for note in notes for line in _wrap(note, "- ")])
    return Summary("\n\n".join("\n".join(block) for block in blocks))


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
    entries += [
        ("Rank", _rank(facts)),
        ("Fixed effects", "unit and period" if facts["fixed_effects"] else "none"),
        ("Standard errors", _ERRORS[facts["se"]]),
    ]
    if facts["weights"] is not None:
        trend = ", with a trend by weight" if facts["weight_trend"] else ""
        entries.append(("Weights", f"{facts['weights']}{trend}"))
    if facts["iterations"] or not facts["converged"]:
        state = "converged" if facts["converged"] else "DID NOT CONVERGE"
        steps = f" in {count(facts['iterations'], 'iteration')}" if facts["iterations"] else ""
        entries.append(("Fit", state + steps))
    return [*entries, ("Pre-trend check", _pretrend(facts["pretrend"], facts["alpha"]))]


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
    p = _p(check["p_value"])
    p = f"p < {p[1:]}" if p.startswith("<") else f"p = {p}"
    if check["p_value"] < alpha:
        return f"{p}: an effect shows already in {where}, so read the ATT with care"
    return f"{p}: no sign of an effect in {where}"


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


def _entry(label: str, text: str) -> list[str]:
    return _wrap(text, label.ljust(_MARGIN))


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
