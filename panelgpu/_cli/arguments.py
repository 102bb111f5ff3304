"""The commands, and which of their options go together."""

import argparse
import difflib
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from panelgpu import __version__
from panelgpu._cli.flags import ARRAY, BACKTEST, FIT, GROUPS, POWER, TABLE, Use

_COMMANDS = {
    "fit": "estimate treatment effects from a table, or from an array on disk",
    "power": "find the smallest effect that a planned test would detect",
    "backtest": "measure error and coverage on your panel, with made-up adoption",
    "check": "test the array backends on this machine",
}
# What each command needs besides the columns.
_NEEDS = {
    FIT: "(--treatment D | --adoption G) ",
    POWER: "--periods N (--treated UNIT | --n-treated N) ",
    BACKTEST: "",
}
_EXAMPLES = {
    FIT: """examples:
  panelgpu fit panel.csv --outcome y --unit state --time year --treatment d --out results
  panelgpu fit panel.csv ... --method blend --cluster region --by event --relative
  panelgpu fit orders/ ... --aggregate sum --freq W --absent zero --memory-limit 2GB
  panelgpu fit wide.xlsx --wide --unit state --adoption first_year
  panelgpu fit gdp.tsv.gz --wide --unit geo --adoption-file dates.csv --exclude 'EU*'
  panelgpu fit y.npy --adoption adoption.npy --memory-limit 2GB
""",
    POWER: """examples:
  panelgpu power sales.csv --outcome y --unit city --time day --treated Lyon Nice --periods 14 28
  panelgpu power sales.csv --outcome y --unit city --time day --n-treated 3 --periods 28
""",
    BACKTEST: """example:
  panelgpu backtest panel.csv --outcome y --unit state --time year --treatment d --csv study.csv
""",
}
_FILES = (
    "CSV or TSV (also compressed), xlsx, Parquet, Arrow, Stata, R, SPSS, SAS, .npy or Zarr; a "
    "folder of Parquet files; - for stdin"
)
_STUDY_FILES = "a table, as for fit; with D, G or an adoption file, only its never treated are used"


class UsageError(Exception):
    """Options that are missing, unknown or at odds with each other."""


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Each command refuses what it does not know itself, and names its nearest flag."""
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flags = [flag for action in self._actions for flag in action.option_strings]
            near = difflib.get_close_matches(unknown[0].partition("=")[0], flags, n=1)
            hint = f" (did you mean {near[0]}?)" if near else ""
            self.error(f"unknown argument {unknown[0]}{hint}")
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    description = "Counterfactuals and intervals for panels with staggered adoption."
    parser = _Parser("panelgpu", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"panelgpu {__version__}")
    listed = "{" + ",".join(_COMMANDS) + "}"
    commands = parser.add_subparsers(dest="command", required=True, metavar=listed)
    for (name, purpose), use in zip(_COMMANDS.items(), (*_NEEDS, None), strict=True):
        command = commands.add_parser(name, help=purpose, allow_abbrev=False)
        command.description = f"{purpose.capitalize()}."
        if use:
            _add_flags(command, use)
    # The options of other commands count as not given.
    parser.set_defaults(**{flag.dest: None for group in GROUPS.values() for flag in group})
    return parser.parse_args(argv)


def _add_flags(command: argparse.ArgumentParser, use: Use) -> None:
    command.usage = f"%(prog)s FILE --outcome Y --unit U --time T {_NEEDS[use]}[...]"
    command.epilog, command.formatter_class = _EXAMPLES[use], argparse.RawDescriptionHelpFormatter
    command.add_argument(
        "file", type=Path, metavar="FILE", help=_FILES if use == FIT else _STUDY_FILES
    )
    for title, flags in GROUPS.items():
        group = command.add_argument_group(title)
        places: dict[str, Any] = {"": group}
        for flag in (flag for flag in flags if flag.use & use):
            if flag.either not in places:
                # A study needs no design, as its table may hold no treated unit.
                is_needed = use == FIT or flag.either != "design"
                places[flag.either] = group.add_mutually_exclusive_group(required=is_needed)
            places[flag.either].add_argument(flag.name, **flag.how)


def keywords(function: Callable[..., Any], args: argparse.Namespace) -> dict[str, Any]:
    """The options that were given and are keywords of ``function``."""
    given = {name: getattr(args, name, None) for name in inspect.signature(function).parameters}
    return {name: value for name, value in given.items() if value is not None}


def check_columns(args: argparse.Namespace) -> None:
    needed = () if args.wide else ("outcome", "unit", "time")
    if absent := [f"--{name}" for name in needed if getattr(args, name) is None]:
        wide = "" if args.wide or args.time else " If it has a column for each period, pass --wide."
        raise UsageError(f"a table needs {', '.join(absent)}.{wide}")
    if str(args.file) == str(args.adoption_file) == "-":
        raise UsageError("only one of the table and --adoption-file can be standard input.")


def check_fit(args: argparse.Namespace, is_array: bool) -> None:
    """Refuse options that are at odds with the file or with each other, before it is read."""
    flags = [flag for group in GROUPS.values() for flag in group if flag.use & FIT]
    given = {x.name: x.use for x in flags if getattr(args, x.dest) not in (None, False)}
    for name, use in given.items():
        if is_array and ARRAY not in use:
            raise UsageError(f"{name} is for tables, and this file is an array.")
        if not is_array and TABLE not in use:
            raise UsageError(
                f"{name} is for an outcome saved as .npy or Zarr, and this file is a table."
            )
    if not is_array:
        check_columns(args)
    for name in ("--cells", "--tables", "--pre-fit", "--all-plots", "--dense"):
        if name in given and args.out is None:
            raise UsageError(f"{name} needs --out, the folder to write to.")
    if args.all_plots and args.no_plots:
        raise UsageError("give either --all-plots or --no-plots.")
    if args.versus is not None and not args.by:
        raise UsageError("--versus names one of the groups of --by, so give --by as well.")
    if args.versus is not None and args.relative:
        raise UsageError("a difference has no baseline. Use either --relative or --versus.")
    if args.cluster is not None and args.se != "placebo":
        raise UsageError(
            f"--se {args.se} takes all noise to be independent. With --cluster, leave --se out."
        )
    if is_array and args.treatment is not None and given.keys() & {"--anticipation", "--never"}:
        raise UsageError("with an array, --anticipation and --never need --adoption.")
