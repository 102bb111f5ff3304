"""The options that ask a fit for more than its summary."""

import argparse
from typing import Any

from panelgpu._cli import values

# Keywords of `att`, which are also the flags' names.
KEYWORDS = (
    "by",
    "events",
    "periods",
    "total",
    "cumulative",
    "relative",
    "versus",
    "simultaneous",
    "balanced",
)


def add_questions(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("averages (together they ask for one more table)").add_argument
    add(
        "--by",
        action=values.Names,
        nargs="+",
        metavar="KEY",
        help="event, period, cohort, unit or any column; several give a row a combination",
    )
    window: dict[str, Any] = {"nargs": "+", "metavar": ("FIRST", "LAST")}
    add("--events", action=values.Events, help="only these event times, as in 0 4", **window)
    add("--periods", action=values.Window, help="only these periods, as in 2015 2019", **window)
    add("--total", action="store_true", help="sums of the effects, not means")
    add("--cumulative", action="store_true", help="running sums along event or period")
    add("--relative", action="store_true", help="the effect over the counterfactual: 0.05 is 5%%")
    add("--versus", type=values.text, metavar="GROUP", help="differences from this group of --by")
    add("--simultaneous", action="store_true", help="intervals that hold for all rows at once")
    add("--balanced", action="store_true", help="only the units seen at all of those event times")
    add = fit.add_argument_group("checks").add_argument
    add(
        "--pretrend-periods",
        type=values.positive,
        metavar="N",
        help="hold out N periods in the pre-trend check (default: chosen from the design)",
    )
    add("--compare", action="store_true", help="give the ATT under five estimators")
    add(
        "--sensitivity",
        type=float,
        nargs="*",
        metavar="M",
        help="bound the effect, within any --events, if the bias moves by M times its largest "
        "move before adoption (default: 0 0.5 1 2)",
    )


def find_conflict(args: argparse.Namespace) -> str | None:
    """Describe a conflict among these options, if there is one, before any file is read."""
    if args.versus is not None and not args.by:
        return "--versus names one of the groups of --by, so give --by as well."
    if args.versus is not None and args.relative:
        return "a difference has no baseline. Use either --relative or --versus."
    if args.cluster is not None and args.se != "placebo":
        return f"--se {args.se} takes all noise to be independent. With --cluster, leave --se out."
    return None


def asked(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of ``att`` that were given, with "event" added to ``by`` where it is needed."""
    given = {name: getattr(args, name) for name in KEYWORDS}
    by = given["by"] = list(args.by or ())
    has_time = {"event", "period", args.time} & set(by)
    if (args.cumulative and not has_time) or (args.simultaneous and not by):
        by.insert(0, "event")
    return {name: value for name, value in given.items() if value or value == ""}
