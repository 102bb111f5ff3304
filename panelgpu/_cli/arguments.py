"""The command line's options, and which of them go together."""

import argparse
import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from panelgpu import __version__
from panelgpu._cli import values
from panelgpu._cli.questions import add_questions, find_conflict

DENSE = ("counterfactual", "effect", "std_error")

_TABLE_ONLY = (
    *("outcome", "unit", "time", "wide", "time_format", "reversals"),
    *("encoding", "separator", "decimal", "na", "sheet"),
    *("adoption_file", "absent", "exclude", "where", "cells", "pre_fit", "all_plots"),
    *("aggregate", "freq", "tables"),
)
_ARRAY_ONLY = ("scheduler", "missing", "dense")
_EXAMPLES = """examples:
  panelgpu fit panel.csv --outcome y --unit state --time year --treatment d --out results
  panelgpu fit panel.csv ... --method blend --cluster region --by event --relative
  panelgpu fit orders/ ... --aggregate sum --freq W --absent zero --memory-limit 2GB
  panelgpu fit wide.xlsx --wide --unit state --adoption first_year
  panelgpu fit gdp.tsv.gz --wide --unit geo --adoption-file dates.csv --exclude 'EU*'
  panelgpu fit y.npy --adoption adoption.npy --memory-limit 2GB
"""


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
    parser = _Parser(
        prog="panelgpu",
        description="Counterfactuals and intervals for panels with staggered adoption.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"panelgpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{fit,check}")
    fit = commands.add_parser(
        "fit",
        help="estimate treatment effects from a file",
        description="Estimate treatment effects from a table, or from an array on disk.",
        usage="%(prog)s FILE --outcome Y --unit U --time T (--treatment D | --adoption G) [...]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        prog="panelgpu fit",
    )
    fit.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="CSV or TSV (also compressed), xlsx, Parquet, Arrow, Stata, R, SPSS, SAS, .npy or "
        "Zarr; a folder of Parquet files; - for stdin",
    )
    groups = (
        _add_columns,
        _add_units,
        _add_rows,
        _add_combining,
        _add_design,
        _add_model,
        add_questions,
    )
    for add_group in (*groups, _add_output, _add_text, _add_arrays):
        add_group(fit)
    commands.add_parser("check", help="test the array backends on this machine")
    return parser.parse_args(argv)


def check_for_table(args: argparse.Namespace) -> None:
    _refuse(args, _ARRAY_ONLY, "an outcome saved as .npy or Zarr, and this file is a table")
    check_columns(args)
    _check_together(args, ("cells", "tables", "pre_fit", "all_plots"))
    if args.all_plots and args.no_plots:
        raise UsageError("give either --all-plots or --no-plots.")


def check_columns(args: argparse.Namespace) -> None:
    needed = () if args.wide else ("outcome", "unit", "time")
    if absent := [_flag(name) for name in needed if getattr(args, name) is None]:
        wide = "" if args.wide or args.time else " If it has a column for each period, pass --wide."
        raise UsageError(f"a table needs {', '.join(absent)}.{wide}")
    if str(args.file) == str(args.adoption_file) == "-":
        raise UsageError("only one of the table and --adoption-file can be standard input.")


def check_for_array(args: argparse.Namespace) -> None:
    _refuse(args, _TABLE_ONLY, "tables, and this file is an array")
    _check_together(args, ("dense",))
    if args.treatment is not None and (args.anticipation or args.never is not None):
        raise UsageError("with an array, --anticipation and --never need --adoption.")


def _check_together(args: argparse.Namespace, outputs: Sequence[str]) -> None:
    for name in outputs:
        if getattr(args, name) is not None and args.out is None:
            raise UsageError(f"{_flag(name)} needs --out, the folder to write to.")
    if conflict := find_conflict(args):
        raise UsageError(conflict)


def _refuse(args: argparse.Namespace, names: Sequence[str], purpose: str) -> None:
    for name in names:
        if getattr(args, name) is not None:
            raise UsageError(f"{_flag(name)} is for {purpose}.")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_roles(group: Any, needs_design: bool) -> None:
    """The columns that every command takes."""
    add = group.add_argument
    add("--outcome", type=values.text, metavar="Y", help="the outcome")
    add("--unit", type=values.text, metavar="U", help="the unit's name")
    add("--time", type=values.text, metavar="T", help="the period")
    add(
        "--wide",
        action="store_const",
        const=True,
        help="a column a period, with --unit; or a column a unit, with --time",
    )
    either = group.add_mutually_exclusive_group(required=needs_design).add_argument
    either("--treatment", type=values.text, metavar="D", help="0/1, true/false or yes/no")
    either("--adoption", type=values.text, metavar="G", help="the unit's first treated period")
    either(
        "--adoption-file",
        type=Path,
        metavar="FILE",
        help="a unit and its date a row; other units are never treated",
    )
    add("--weights", type=values.text, metavar="W", help="weights for the averages")


def _add_columns(fit: argparse.ArgumentParser) -> None:
    group = fit.add_argument_group("columns (with an array, D, G, W and X name files)")
    add_roles(group, needs_design=True)
    add = group.add_argument
    add(
        "--covariates",
        type=values.names,
        nargs="+",
        action="extend",
        metavar="X",
        help="covariates, with blanks or commas between them",
    )
    add(
        "--covariate",
        type=lambda name: [values.text(name)],
        action="append",
        dest="covariates",
        metavar="X",
        help="one covariate, whose name may hold a comma",
    )


def _add_units(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("units (with an array, Z and C name files)").add_argument
    add(
        "--unit-covariates",
        action=values.Names,
        nargs="+",
        metavar="Z",
        help="traits that do not change over time; each gets a path of its own",
    )
    add("--cluster", type=values.text, metavar="C", help="groups of units that share shocks")


def _add_rows(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("rows").add_argument
    add(
        "--exclude",
        type=values.text,
        nargs="+",
        action="extend",
        metavar="UNIT",
        help="units to leave out, such as World or 'EU*'",
    )
    add(
        "--where",
        type=values.condition,
        action="append",
        metavar="COLUMN=VALUE",
        help="keep only these rows, as of one series among several",
    )
    add(
        "--absent",
        choices=("missing", "zero"),
        help="the outcome where a unit has no row for a period (default: missing)",
    )


def _add_combining(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("several rows for a unit and period").add_argument
    add("--aggregate", choices=("sum", "mean", "count"), help="how to combine their outcomes")
    add("--freq", metavar="ALIAS", help="put time stamps in periods: h, D, W, M, Q or Y")


def _add_design(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("design").add_argument
    add("--never", type=values.text, metavar="VALUE", help="the adoption value that means never")
    add("--anticipation", type=values.count, default=0, metavar="N", help="adopt N periods earlier")
    add(
        "--reversals",
        choices=("error", "absorb", "while_on"),
        help="if treatment switches off: stop (default), count the unit as exposed from then on, "
        "or average only while it is on",
    )
    add(
        "--time-format",
        type=values.text,
        metavar="FORMAT",
        help="how dates are written: %%d/%%m/%%Y",
    )


def _add_model(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("model").add_argument
    add(
        "--method",
        choices=("factor", "blend"),
        default="factor",
        help="the paper's forecast (default), or a blend that is more accurate on real panels",
    )
    add(
        "--rank",
        type=values.rank,
        default="auto",
        metavar="R",
        help="number of factors (default: auto)",
    )
    add(
        "--fixed-effects",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="unit and period effects (default: with them)",
    )
    add(
        "--weight-trend",
        action=argparse.BooleanOptionalAction,
        default="auto",
        help="let heavy units follow a path of their own (default: if the controls show one)",
    )
    add(
        "--se",
        choices=("placebo", "heteroskedastic", "homoskedastic"),
        default="placebo",
        help="kind of standard error (default: placebo)",
    )
    add("--alpha", type=values.alpha, default=0.05, help="0.05 (default) gives 95%% intervals")
    add("--svd", choices=("auto", "exact", "gram", "randomized"), default="auto", help="SVD route")
    add("--device", help="cpu, cuda, cuda:1 or auto")
    add("--memory-limit", metavar="SIZE", help="work within this much memory, such as 2GB")
    add("--seed", type=values.count, default=0, help="seed of the randomized route")


def _add_output(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of the summary")
    add("--out", type=values.folder, metavar="DIR", help="write tables and plots to this folder")
    add("--cells", choices=("csv", "parquet"), help="format of the cells in DIR (default: csv)")
    add("--tables", choices=("csv", "parquet"), help="the same for all tables by unit or by cell")
    switch: dict[str, Any] = {"action": "store_const", "const": True}
    add("--pre-fit", help="add each pre-period's observed and fitted value to DIR", **switch)
    add("--all-plots", help="add plots of the gap, raw paths and weights to DIR", **switch)
    add("--no-plots", action="store_true", help="leave the plots out of DIR")
    add("--no-progress", action="store_true", help="show no progress bars")


def _add_text(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("reading tables (found from the file by default)").add_argument
    add("--encoding", metavar="NAME", help="such as cp1251 or cp932")
    add("--separator", type=values.separator, metavar="CHAR", help="one character, tab or space")
    add("--decimal", type=values.decimal, metavar="{point,comma}", help="the decimal mark")
    add(
        "--na", type=values.text, action="append", metavar="VALUE", help="one more mark for missing"
    )
    add(
        "--sheet",
        type=values.text,
        metavar="NAME",
        help="the workbook's sheet, or the R file's data frame",
    )


def _add_arrays(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("arrays on disk").add_argument
    add(
        "--scheduler",
        type=values.scheduler,
        metavar="NAME",
        help="run on Dask: threads, processes, synchronous, or an address such as tcp://host:8786",
    )
    add("--missing", choices=("error", "fill"), help="untreated NaN cells (default: error)")
    add(
        "--dense",
        nargs="*",
        choices=DENSE,
        metavar="WHAT",
        help=f"write N x T results to DIR as .npy: any of {', '.join(DENSE)} (default: all)",
    )
