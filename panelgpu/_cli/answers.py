"""The tables that options ask for, in the terminal, in the JSON and in the folder."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from panelgpu._cli.csv_text import write_csv
from panelgpu._cli.folder import Staging
from panelgpu._cli.questions import asked
from panelgpu._cli.writers import to_json
from panelgpu._report.result import USUAL_M
from panelgpu._report.summary import _p, _rounded, _table, _wrap, level, render
from panelgpu._tables.labels import count, jsonable, show

_MOST_PRINTED = 200  # rows


@dataclass(frozen=True)
class Answers:
    """The summary's facts, and the tables that were asked for."""

    facts: dict[str, Any]
    question: dict[str, Any]
    averages: pd.DataFrame | None
    compare: pd.DataFrame | None
    sensitivity: pd.DataFrame | None
    carryover: pd.DataFrame | None = None

    def write(self, args: Namespace, staging: Staging) -> None:
        for name, frame in self._tables().items():
            write_csv(frame, staging.path(f"{name}.csv"), not args.no_progress)

    def texts(self) -> tuple[str, str]:
        """Return the summary and the tables as text for the terminal, and as JSON."""
        alpha, blocks = self.facts["alpha"], [str(render(self.facts))]
        if self.carryover is not None:
            blocks.append(_block("Carry-over by time since treatment ended", self.carryover, alpha))
        if self.averages is not None:
            title = _title(self.question)
            blocks.append(_block(title, self.averages, alpha, "relative" in self.question))
        if self.compare is not None:
            title = "The ATT by estimator, with the error of its forecasts for controls (RMSE)"
            blocks.append(_block(title, self.compare, alpha))
        if self.sensitivity is not None:
            blocks.append(_bounds(self.sensitivity, self.question, self.facts))
        more: dict[str, Any] = {name: x.to_dict("records") for name, x in self._tables().items()}
        if "carryover" in more:  # the summary has its overall average under that name
            more["carryover_by_exit"] = more.pop("carryover")
        if self.question:
            more["averages_options"] = self.question
        return "\n\n".join(blocks), to_json(self.facts | jsonable(more))

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {x: getattr(self, x) for x in ("averages", "compare", "sensitivity", "carryover")}
        return {name: frame for name, frame in tables.items() if frame is not None}


def answer(
    args: Namespace,
    facts: Callable[[], dict[str, Any]],
    att: Callable[..., pd.DataFrame],
    compare: Callable[..., pd.DataFrame],
    sensitivity: Callable[..., pd.DataFrame],
) -> Answers:
    # The averages come first, as they are the likeliest to be refused.
    question = asked(args)
    averages = att(alpha=args.alpha, **question) if question else None
    bounds = None
    if args.sensitivity is not None:
        m, held_out = args.sensitivity or USUAL_M, args.pretrend_periods
        bounds = sensitivity(m, args.events, alpha=args.alpha, pretrend=held_out)
    estimators = compare(alpha=args.alpha) if args.compare else None
    return Answers(facts(), question, averages, estimators, bounds)


def _bounds(frame: pd.DataFrame, question: dict[str, Any], facts: dict[str, Any]) -> str:
    title = _title({name: x for name, x in question.items() if name == "events"})
    title += (
        ", over all treated units, if the bias moves in a period by m times its largest move "
        "before adoption"
    )
    rows = [["m", f"{level(facts['alpha'])} interval"]]
    for m, *ends in frame.to_numpy().tolist():
        rows.append([f"{m:g}", "[{}, {}]".format(*_rounded(facts["att"]["std_error"], *ends))])
    return "\n".join([*_wrap(title, ""), *_table(rows)])


def _title(question: dict[str, Any]) -> str:
    kind = "total" if "total" in question else "average"
    title = f"{'cumulative ' * ('cumulative' in question)}{kind} effect".capitalize()
    if "by" in question:
        title += f" by {' and '.join(question['by'])}"
    if "relative" in question:
        title += ", relative to the counterfactual"
    if "versus" in question:
        title += f", less that of {question['versus']}"
    for name in ("events", "periods"):
        if name in question:
            first, last = question[name]
            title += f", {name}" + f" from {first}" * (first is not None)
            title += f" to {last}" * (last is not None)
    title += ", in the units that have all those events" * ("balanced" in question)
    return title + ", with intervals that hold at once" * ("simultaneous" in question)


def _block(title: str, frame: pd.DataFrame, alpha: float, percent: bool = False) -> str:
    shown, n_keys = frame.head(_MOST_PRINTED), frame.columns.get_loc("estimate")
    rows = jsonable(shown.iloc[:, n_keys:].to_dict("records"))
    estimate, error, lower, upper = _numbers(rows, percent)
    columns = [[str(name), *map(show, shown[name])] for name in frame.columns[:n_keys]]
    columns.append(["Estimate", *estimate])
    intervals = [f"{level(alpha)} interval", *map("[{}, {}]".format, lower, upper)]
    if "forecast_error" in rows[0]:
        errors = [row["forecast_error"] for row in rows]
        columns += [intervals, ["RMSE", *_rounded(errors[0], *errors)]]
        columns.append(["Pre-trend p", *(_p(row["pretrend_p_value"]) for row in rows)])
    else:
        columns += [["Std. error", *error], intervals]
        columns.append(["p-value", *(_p(row["p_value"]) for row in rows)])
        columns.append(["Cells", *(f"{row['n_cells']:,}" for row in rows)])
    lines = [*_wrap(title, ""), *_table([list(row) for row in zip(*columns, strict=True)])]
    if rest := len(frame) - len(shown):
        lines.append(f"... and {count(rest, 'more row')}, which --json and --out give.")
    return "\n".join(lines)


def _numbers(rows: list[dict[str, Any]], percent: bool) -> list[list[str]]:
    """Four columns, to the decimal that gives the smallest standard error three digits."""
    scale, sign = (100, "%") if percent else (1, "")
    least = min((scale * row["std_error"] for row in rows if row["std_error"]), default=None)
    columns = []
    for name in ("estimate", "std_error", "lower", "upper"):
        values = [row[name] and scale * row[name] for row in rows]
        columns.append([text + sign * (text != "n/a") for text in _rounded(least, *values)])
    return columns
