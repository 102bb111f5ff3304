"""Numbers, tables and paragraphs as plain text for a terminal or a notebook."""

import html
import math
import textwrap
from typing import Any

import pandas as pd

from panelgpu._tables.labels import jsonable, show

WIDTH = 80


class Summary(str):
    """Text that shows as itself when printed, at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # Notebooks typeset what lies between dollar signs, but not inside <pre>.
        return f"<pre>{html.escape(self)}</pre>"


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def averages_table(frame: pd.DataFrame, interval: str, percent: bool = False) -> list[str]:
    """The lines of a table of `att` or `compare`, whose intervals have this heading.

    Numbers go to the decimal that gives the smallest standard error three digits.
    """
    keys = frame.columns[: frame.columns.get_loc("estimate")]
    found = jsonable(frame.drop(columns=keys).to_dict("list"))
    scale, sign = (100, "%") if percent else (1, "")
    least = min((scale * error for error in found["std_error"] if error), default=None)

    def numbers(name: str) -> list[str]:
        texts = rounded(least, *(value and scale * value for value in found[name]))
        return [text + sign * (text != "n/a") for text in texts]

    columns = [[str(name), *map(show, frame[name])] for name in keys]
    columns.append(["Estimate", *numbers("estimate")])
    intervals = [interval, *map("[{}, {}]".format, numbers("lower"), numbers("upper"))]
    if errors := found.get("forecast_error"):
        columns += [intervals, ["RMSE", *rounded(errors[0], *errors)]]
        columns.append(["Pre-trend p", *map(p_text, found["pretrend_p_value"])])
    else:
        columns += [["Std. error", *numbers("std_error")], intervals]
        columns.append(["p-value", *map(p_text, found["p_value"])])
        columns.append(["Cells", *map("{:,}".format, found["n_cells"])])
    return table([list(row) for row in zip(*columns, strict=True)])


def with_interval(row: dict[str, Any], unit: str = "") -> str:
    estimate, lower, upper = rounded(row["std_error"], row["estimate"], row["lower"], row["upper"])
    return f"{estimate}{unit} [{lower}{unit}, {upper}{unit}]"


def p_text(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "n/a"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def rounded(error: float | None, *values: float | None) -> list[str]:
    """Write values to the decimal that gives their standard error three digits."""
    largest = max((abs(value) for value in values if value is not None), default=0.0)
    decimals = max(0, 2 - math.floor(math.log10(error))) if error else None
    plain = decimals is not None and decimals <= 7 and largest < 1e12
    form = f",.{decimals}f" if plain else ".4g"
    return ["n/a" if value is None else format(value, form) for value in values]


def table(rows: list[list[str]]) -> list[str]:
    rows = [[inert(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def wrap(text: str, lead: str = "") -> list[str]:
    return textwrap.wrap(
        inert(text),
        WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
        break_long_words=False,
    )


def inert(text: str) -> str:
    """Keep a line break or a terminal escape inside a label from acting."""
    return "".join(c if c.isprintable() else " " for c in text)
