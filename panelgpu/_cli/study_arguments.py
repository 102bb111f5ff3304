"""The options of ``panelgpu power`` and ``panelgpu backtest``."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from panelgpu._cli import values
from panelgpu._cli.arguments import _add_rows, _add_text, _Parser, add_roles, check_columns

STUDIES = {
    "power": "find the smallest effect that a planned test would detect",
    "backtest": "measure error and coverage on your panel, with made-up adoption",
}
_TABLE = "FILE --outcome Y --unit U --time T"
_USAGE = {"power": "--periods N (--treated UNIT | --n-treated N) [...]", "backtest": "[...]"}
_EXAMPLES = {
    "power": """examples:
  panelgpu power sales.csv --outcome y --unit city --time day --treated Lyon Nice --periods 14 28
  panelgpu power sales.csv --outcome y --unit city --time day --n-treated 3 --periods 28
""",
    "backtest": """example:
  panelgpu backtest panel.csv --outcome y --unit state --time year --treatment d --csv study.csv
""",
}


def parse_study(command: str, argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog=f"panelgpu {command}",
        description=f"{STUDIES[command].capitalize()}.",
        usage=f"%(prog)s {_TABLE} {_USAGE[command]}",
        epilog=_EXAMPLES[command],
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", type=Path, metavar="FILE", help="a table, as for fit; - for stdin")
    parser.set_defaults(command=command, plot=None, covariates=())
    parser.set_defaults(**dict.fromkeys(("unit_covariates", "by", "aggregate", "freq")))
    own = (_add_test, _add_analysis) if command == "power" else (_add_draws,)
    for add_group in (_add_columns, *own, _add_rows, _add_text):
        add_group(parser)
    _add_output(parser, command)

    args = parser.parse_args(argv)
    check_columns(args)
    return args


def _durations(value: str) -> list[int]:
    return [values.positive(part) for part in values.names(value) or [value]]


def _add_columns(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "columns (with D, G or FILE, only the never treated are used)"
    )
    add_roles(group, needs_design=False)
    add = group.add_argument
    add("--never", type=values.text, metavar="VALUE", help="the adoption value that means never")
    add("--cluster", type=values.text, metavar="C", help="groups of units that share shocks")
    add("--time-format", type=values.text, metavar="FORMAT", help="such as %%d/%%m/%%Y")


def _add_test(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the test")
    add, either = group.add_argument, group.add_mutually_exclusive_group(required=True).add_argument
    units = {"type": values.text, "nargs": "+", "action": "extend", "metavar": "UNIT"}
    either("--treated", help="the units to treat", **units)  # type: ignore[arg-type]
    either(
        "--n-treated",
        type=values.positive,
        metavar="N",
        help="search for sets of N units or clusters",
    )
    add(
        "--periods",
        type=_durations,
        nargs="+",
        action="extend",
        required=True,
        metavar="N",
        help="how many periods the test may last",
    )
    add("--power", type=values.alpha, default=0.8, help="the chance to detect (default: 0.8)")
    add("--eligible", help="the only units that a set may hold", **units)  # type: ignore[arg-type]
    add("--candidates", type=values.positive, default=1000, metavar="N", help="sets to rank (1000)")
    add(
        "--top",
        type=values.positive,
        default=5,
        metavar="N",
        help="best sets to check and list (5)",
    )
    add("--relative", action="store_true", help="rank by the mde as a share of the baseline")


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the analysis, as you will pass it to fit").add_argument
    add("--method", choices=("factor", "blend"), default="factor", help="(default: factor)")
    add("--rank", type=values.rank, default="auto", metavar="R", help="factors (default: auto)")
    switch = argparse.BooleanOptionalAction
    add("--fixed-effects", action=switch, default=True, help="unit and period effects")
    add("--weight-trend", action=switch, default="auto", help="a path for heavy units")


def _add_draws(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the study").add_argument
    add(
        "--estimators",
        nargs="+",
        choices=("factor", "blend", "blend_no_fixed_effects", "did"),
        metavar="NAME",
        help="any of factor, blend, blend_no_fixed_effects (the default three) and did",
    )
    add(
        "--modes",
        nargs="+",
        choices=("even", "level", "trend", "dip", "hidden"),
        metavar="MODE",
        help="how adopters are drawn: even, level, trend, dip or hidden (default: all)",
    )
    add(
        "--draws",
        type=values.positive,
        default=100,
        metavar="N",
        help="for each mode (default: 100)",
    )


def _add_output(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--alpha", type=values.alpha, default=0.05, help="0.05 (default) gives 95%% intervals")
    add("--seed", type=values.count, default=0, help="seed of the draws")
    add("--json", action="store_true", help="print JSON instead of the table")
    add("--csv", type=Path, metavar="FILE", help="also write the table to this file")
    if command == "power":
        add("--plot", type=Path, metavar="FILE", help="draw it in this .png, .svg or .pdf file")
    add("--no-progress", action="store_true", help="show no progress bars")
