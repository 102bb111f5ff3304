"""Fit a table through ``estimate``, and write its results."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from threading import Event, Lock
from typing import Any

import pandas as pd

import panelgpu
from panelgpu._cli.answers import answer
from panelgpu._cli.arguments import UsageError
from panelgpu._cli.csv_text import write_csv
from panelgpu._cli.folder import GROUPINGS, LARGE_TABLES, Staging, writing
from panelgpu._cli.writers import in_background, write_parquet, write_plots
from panelgpu._errors import PanelError, warn
from panelgpu._files.adoption import read_adoption
from panelgpu._files.header import UNNAMED
from panelgpu._files.request import Columns, Dialect, FileWarning
from panelgpu._files.source import Source, require
from panelgpu._files.table import read_table
from panelgpu._grouping import KEYS
from panelgpu._options import Options
from panelgpu._report.frames import cell_frames, free_name
from panelgpu._tables.layout import plan_scan

# The options that are keywords of `estimate` as they stand.
_KEYWORDS = (
    *("covariates", "unit_covariates", "weight_trend", "anticipation", "aggregate", "freq"),
    *("method", "rank", "fixed_effects", "se", "svd", "device", "memory_limit", "seed"),
)


def fit_table(source: Source, args: Namespace, staging: Staging | None) -> tuple[str, str]:
    """Return the summary as text and as JSON."""
    _ = Options(memory_limit=args.memory_limit)  # a slip is refused before a large file is read
    for flag in ("cells", "tables"):
        if getattr(args, flag) == "parquet":
            require("pyarrow.parquet", "parquet", f"--{flag} parquet")
    table, keywords = read_arguments(source, args)
    if args.unit is None and "unit" not in table.columns:
        table, keywords["unit"] = table.rename(columns={keywords["unit"]: "unit"}), "unit"
    keywords |= {name: getattr(args, name) for name in _KEYWORDS}
    keywords |= {"reversals": args.reversals or "error", "progress": not args.no_progress}
    try:
        result = panelgpu.estimate(table, **keywords)
    except PanelError as error:
        error.args = (reworded(str(error), args),)
        raise
    facts = partial(result.to_dict, args.alpha, pretrend=args.pretrend_periods)
    answers = answer(args, facts, result.att, result.compare, result.sensitivity)
    if answers.facts["carryover"] is not None:
        answers = replace(answers, carryover=result.carryover(args.alpha))
    if staging:
        with writing(args.out):
            answers.write(args, staging)
            _write(result, args, staging)
    return answers.texts()


def read_arguments(source: Source, args: Namespace) -> tuple[Any, dict[str, Any]]:
    """The table, and the keywords that say how to read it in `estimate` or a study."""
    columns = _with_groups(_columns(args), args)
    columns = replace(columns, scan=plan_scan(args, not args.no_progress, args.na or ()))
    dialect = Dialect(args.encoding, args.separator, args.decimal, tuple(args.na or ()), args.sheet)
    table: Any = read_table(source, columns, dialect)
    roles = ("outcome", "unit", "time", "treatment", "adoption", "never", "weights")
    keywords = {role: getattr(columns, role) for role in roles}
    if args.adoption_file is not None:
        keywords["adoption"] = read_adoption(args.adoption_file, table, columns, dialect)
    if columns.wide and args.absent == "zero":
        _blanks_to_zero(table, columns.outcome)
    others = {"cluster": args.cluster, "time_format": args.time_format}
    return table, keywords | others | {"absent": args.absent or "missing"}


def reworded(message: str, args: Namespace) -> str:
    """Add to an error of ``estimate`` what only the command line knows."""
    if "duplicate rows" in message:
        return f"{message} If the file holds several series, choose one with --where COLUMN=VALUE."
    if args.adoption_file is not None:
        return message.replace("adoption=", "--adoption-file")
    return message


def _blanks_to_zero(table: pd.DataFrame, outcome: str) -> None:
    """A wide file has a cell for each unit and period, so an absent row shows as a blank."""
    if n_blank := int(table[outcome].isna().sum()):
        table[outcome] = table[outcome].fillna(0.0)
        warn(f"cells without a number were read as 0: {n_blank:,} of {len(table):,}.", FileWarning)


def _columns(args: Namespace) -> Columns:
    # A wide file has no column for the outcome or the period, so their names are optional.
    columns = Columns(
        outcome="outcome" if args.outcome is None else args.outcome,
        unit=UNNAMED if args.unit is None else args.unit,
        time="period" if args.time is None else args.time,
        treatment=args.treatment,
        adoption=args.adoption,
        covariates=tuple(args.covariates),
        weights=args.weights,
        wide=bool(args.wide),
        never=args.never,
        where=tuple(args.where or ()),
        exclude=tuple(args.exclude or ()),
    )
    names = [columns.outcome, *columns.covariates, columns.unit, columns.time]
    names.append(args.adoption if args.treatment is None else args.treatment)
    if repeated := [name for name in names if name is not None and names.count(name) > 1]:
        raise UsageError(f"the column {repeated[0]!r} is given more than once.")
    if clashes := [name for name in columns.filters if name in columns.numbers]:
        raise UsageError(f"--where needs a column of labels, and {clashes[0]!r} is in the model.")
    return columns


def _with_groups(columns: Columns, args: Namespace) -> Columns:
    """Add the columns that describe or group the units. They may have another role as well."""
    traits = tuple(args.unit_covariates or ())
    taken = (columns.outcome, columns.unit, columns.time, columns.treatment, *columns.covariates)
    if repeated := [name for name in traits if name in taken]:
        raise UsageError(f"the column {repeated[0]!r} is given more than once.")
    columns = replace(columns, unit_covariates=traits)
    if clashes := [name for name in traits if name in columns.labels]:
        raise UsageError(f"the column {clashes[0]!r} cannot be a unit covariate as well.")
    named = [args.cluster, *(name for name in args.by or () if name not in KEYS)]
    read = {None, *taken, columns.adoption, *columns.numbers}
    return replace(columns, groups=tuple(name for name in dict.fromkeys(named) if name not in read))


def _weights_frame(weights: pd.Series) -> pd.DataFrame:
    name = free_name(weights.index.name, "by_", {weights.name})
    return weights.rename_axis(name).reset_index()


def _write(result: Any, args: Namespace, staging: Staging) -> None:
    """The cells are written beside the rest, as their formatting needs neither fit nor GIL."""
    turn = Lock()  # at the fit, which serves one caller at a time

    def write(name: str, frames: Iterator[pd.DataFrame]) -> None:
        kind = (args.cells if name == "cells" else None) or args.tables
        if kind == "parquet" and name in LARGE_TABLES:
            write_parquet(frames, staging.path(f"{name}.parquet"))
        else:
            write_csv(frames, staging.path(f"{name}.csv"), name == "cells" and not args.no_progress)

    def cells(stop: Event) -> Iterator[pd.DataFrame]:
        frames = cell_frames(result.fit, result._panel, args.alpha)
        while not stop.is_set():
            with turn:
                if (frame := next(frames, None)) is None:
                    return
            yield frame

    tables = {
        "att": partial(result.att, alpha=args.alpha),
        **{f"att_by_{by}": partial(result.att, by, alpha=args.alpha) for by in GROUPINGS},
        "control_weights": lambda: _weights_frame(result.control_weights()),
        "period_weights": lambda: _weights_frame(result.period_weights()),
        "pre_fit_by_unit": partial(result.pre_fit, "unit"),
        **({"pre_fit": result.pre_fit} if args.pre_fit else {}),
    }
    with in_background(lambda stop: write("cells", cells(stop))):
        for name, make in tables.items():
            with turn:
                frame = make()
            write(name, iter([frame]))
        if not args.no_plots:
            write_plots(result, args, staging, turn)
