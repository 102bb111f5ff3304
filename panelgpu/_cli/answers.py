"""The summary and the tables that options ask for, as text for the terminal and as JSON."""

import json
from argparse import Namespace
from typing import Any

import pandas as pd

from panelgpu._cli.flags import AVERAGES
from panelgpu._cli.messages import as_flags, printable
from panelgpu._report.report import USUAL_M
from panelgpu._report.summary import render
from panelgpu._report.text import averages_table, level, rounded, table, wrap
from panelgpu._tables.labels import count, jsonable

Tables = dict[str, pd.DataFrame]

_MOST_PRINTED = 200  # rows


def asked(args: Namespace) -> dict[str, Any]:
    """The keywords of ``att`` that were given, with "event" added to ``by`` where it is needed."""
    given = {flag.dest: getattr(args, flag.dest) for flag in AVERAGES}
    by = given["by"] = list(args.by or ())
    has_time = {"event", "period", args.time} & set(by)
    if (args.cumulative and not has_time) or (args.simultaneous and not by):
        by.insert(0, "event")
    return {name: value for name, value in given.items() if value or value == ""}


def answer(report: Any, args: Namespace) -> tuple[dict[str, Any], Tables]:
    """The summary's facts, and the tables that were asked for."""
    tables, alpha, held_out = {}, args.alpha, args.pretrend_periods
    # The averages come first, as they are the likeliest to be refused.
    if question := asked(args):
        tables["averages"] = report.att(alpha=alpha, **question)
    if args.compare:
        tables["compare"] = report.compare(alpha)
    if args.sensitivity is not None:
        m = args.sensitivity or USUAL_M
        tables["sensitivity"] = report.sensitivity(m, args.events, alpha=alpha, pretrend=held_out)
    facts = report.to_dict(alpha, pretrend=held_out)
    if facts.get("carryover"):
        tables = {"carryover": report.carryover(alpha)} | tables
    return facts, tables


def to_json(content: dict[Any, Any]) -> str:
    return json.dumps(jsonable(content), indent=2, allow_nan=False)


def as_json(facts: dict[str, Any], tables: Tables, args: Namespace) -> str:
    more: dict[str, Any] = {name: frame.to_dict("records") for name, frame in tables.items()}
    if "carryover" in more:  # the summary has its overall average under that name
        more["carryover_by_exit"] = more.pop("carryover")
    if question := asked(args):
        more["averages_options"] = question
    return to_json(facts | more)


def as_text(facts: dict[str, Any], tables: Tables, args: Namespace) -> str:
    titles = {
        "carryover": "Carry-over by time since treatment ended",
        "averages": _title(asked(args)),
        "compare": "The ATT by estimator, with the error of its forecasts for controls (RMSE)",
        "sensitivity": f"{_title({'events': args.events})}, over all treated units, if the bias "
        "moves in a period by m times its largest move before adoption",
    }
    blocks, interval = [str(render(facts))], f"{level(args.alpha)} interval"
    for name, frame in tables.items():
        if name == "sensitivity":
            rows, error = [["m", interval]], facts["att"]["std_error"]
            for m, *ends in frame.to_numpy().tolist():
                rows.append([f"{m:g}", "[{}, {}]".format(*rounded(error, *ends))])
            lines = table(rows)
        else:
            in_percent = name == "averages" and args.relative
            lines = averages_table(frame.head(_MOST_PRINTED), interval, in_percent)
            if (rest := len(frame) - _MOST_PRINTED) > 0:
                lines.append(f"... and {count(rest, 'more row')}, which --json and --out give.")
        blocks.append("\n".join([*wrap(titles[name]), *lines]))
    return printable(as_flags("\n\n".join(blocks)))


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
        if question.get(name):
            first, last = question[name]
            title += f", {name}" + f" from {first}" * (first is not None)
            title += f" to {last}" * (last is not None)
    title += ", in the units that have all those events" * ("balanced" in question)
    return title + ", with intervals that hold at once" * ("simultaneous" in question)
