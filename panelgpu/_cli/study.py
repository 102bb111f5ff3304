"""``panelgpu power`` and ``panelgpu backtest``: read a table, study it, and show the result."""

import os
import re
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import panelgpu
from panelgpu._cli import values
from panelgpu._cli.answers import to_json
from panelgpu._cli.arguments import UsageError, check_columns, keywords
from panelgpu._cli.csv_text import write_csv
from panelgpu._cli.fit_table import read_arguments, reworded
from panelgpu._cli.folder import unfinished, writing
from panelgpu._cli.messages import printable
from panelgpu._cli.outputs import new_axes
from panelgpu._errors import PanelError
from panelgpu._files.arrays import ARRAY_FORMATS
from panelgpu._files.source import open_source, require
from panelgpu._tables.labels import count, show

_PLOT_FORMATS = ("png", "svg", "pdf")
# Under `fit` these are likelier to be columns than keywords.
_KEYWORD = re.compile(r"(?<![\w'\"-])(n_treated|treated|eligible)=(\d*)")
_SHARES = ("relative_mde", "att_coverage", "cell_coverage", "flagged", "unflagged_misses")


def run_study(args: Namespace) -> str:
    """Run the study, write its files, and return the text for standard output."""
    check_columns(args)
    _check_outputs(args)
    source = open_source(args.file)
    if source.format in ARRAY_FORMATS:
        raise UsageError(f"{args.command} reads tables, and this file is an array.")
    table, roles = read_arguments(source, args)
    if args.command == "power":
        roles |= _test(set(table[roles["unit"]].unique()), args)
    study = getattr(panelgpu, args.command)
    try:
        with reworded(args):
            result = study(table, **keywords(study, args) | roles)
    except PanelError as error:
        error.args = (_KEYWORD.sub(_flag, str(error)),)
        raise
    flat = result.copy()
    if "treated" in flat:
        flat["treated"] = ["; ".join(map(show, units)) for units in flat["treated"]]
    if args.csv:
        _write(args.csv, partial(write_csv, flat))
    if args.plot:
        figure: Any = panelgpu.plot_power(result, new_axes()).figure
        _write(args.plot, partial(figure.savefig, format=args.plot.suffix[1:].lower()))
    if args.json:
        return to_json(result.attrs | {"rows": result.to_dict("records")})
    return printable(f"{_heading(result.attrs, args)}\n\n{_render(flat)}")


def _flag(match: re.Match[str]) -> str:
    return f"--{match[1].replace('_', '-')} {match[2]}".rstrip()


def _test(units: set[Any], args: Namespace) -> dict[str, Any]:
    """The keywords of `power` that are lists. A comma separates names, unless it is part of one."""
    lists = {"periods": [length for lengths in args.periods for length in lengths]}
    for role in ("treated", "eligible"):
        if (given := getattr(args, role)) is not None:
            lists[role] = [x for y in given for x in ([y] if y in units else values.names(y))]
    return lists


def _heading(facts: dict[Any, Any], args: Namespace) -> str:
    lines = [f"{count(facts['n_units'], 'untreated unit')}, {count(facts['n_periods'], 'period')}."]
    if facts["missing_cells"]:
        lines[0] += f" {count(facts['missing_cells'], 'missing cell')}, filled or left out by fits."
    if args.command == "backtest":
        lines.append(
            f"Made-up adoption with no effect: {100 * (1 - args.alpha):g}% intervals should cover "
            "that often, or else be flagged."
        )
        return "\n".join(lines)
    lines.append(
        f"mde is the smallest effect on a unit in a period that a {100 * args.alpha:g}% test finds "
        f"{100 * facts['power']:g}% of the time."
    )
    if "candidates" in facts:
        lines.append(
            f"These are the best of {count(facts['candidates'], 'set')}, measured on periods that "
            "did not choose them."
        )
    return "\n".join(lines)


def _number(is_share: bool, value: float) -> str:
    if is_share:
        return f"{value:.1%}"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _render(table: pd.DataFrame) -> str:
    formats: Any = {x: partial(_number, x in _SHARES) for x in table if table[x].dtype.kind == "f"}
    with pd.option_context("display.max_colwidth", None):
        return table.to_string(index=False, formatters=formats, na_rep="-")


def _check_outputs(args: Namespace) -> None:
    """Refuse before the work starts what could not be written after it."""
    taken = [os.path.realpath(path) for path in (args.file, args.adoption_file) if path]
    for flag, path in (("--csv", args.csv), ("--plot", args.plot)):
        if path is None:
            continue
        if (target := os.path.realpath(path)) in taken:
            raise UsageError(f"{flag} {path} is already an input or output. Name another file.")
        if os.path.exists(target) and not os.path.isfile(target):
            raise UsageError(f"{flag} {path} is not a file. Name a file to write.")
        if not os.path.isdir(os.path.dirname(target)):
            raise UsageError(f"{flag} {path} is in a folder that does not exist. Create it first.")
        taken.append(target)
    if args.plot:
        if args.plot.suffix[1:].lower() not in _PLOT_FORMATS:
            raise UsageError(f"--plot {args.plot} must end in .png, .svg or .pdf.")
        require("matplotlib.figure", "plot", "--plot")


def _write(path: Path, write: Callable[[Path], None]) -> None:
    """Whole or not at all."""
    target = Path(os.path.realpath(path))
    with writing(path), unfinished(target.parent) as folder:
        write(folder / "file.partial")
        (folder / "file.partial").replace(target)
