"""Fit a table through ``estimate``, and write its results."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from threading import Event
from typing import Any

import pandas as pd

import panelgpu
from panelgpu._cli.answers import answer
from panelgpu._cli.arguments import UsageError
from panelgpu._cli.csv_text import write_csv
from panelgpu._cli.folder import GROUPINGS, Staging, writing
from panelgpu._cli.writers import in_background, write_parquet, write_plots
from panelgpu._errors import PanelError, warn
from panelgpu._files.adoption import read_adoption
from panelgpu._files.header import UNNAMED
from panelgpu._files.request import Columns, Dialect, FileWarning
from panelgpu._files.source import Source, require
from panelgpu._files.table import read_table
from panelgpu._grouping import KEYS
from panelgpu._options import Options
from panelgpu._report.frames import free_name
from panelgpu._tables.layout import plan_scan


def fit_table(source: Source, args: Namespace, staging: Staging | None) -> tuple[str, str]:
    """Return the summary as text and as JSON."""
    columns = _with_groups(_columns(args), args)
    reading = args.aggregate, args.freq, args.time_format, not args.no_progress
    columns = replace(columns, scan=plan_scan(columns.outcome, columns.time, *reading))
    _ = Options(memory_limit=args.memory_limit)  # a slip is refused before a large file is read
    dialect = Dialect(args.encoding, args.separator, args.decimal, tuple(args.na or ()), args.sheet)
    if args.cells == "parquet":
        require("pyarrow.parquet", "parquet", "--cells parquet")
    table: Any = read_table(source, columns, dialect)
    adoption: Any = columns.adoption
    if args.adoption_file is not None:
        adoption = read_adoption(args.adoption_file, table, columns, dialect)
    if columns.wide and args.absent == "zero":
        _blanks_to_zero(table, columns.outcome)
    try:
        result = _estimate(table, columns, adoption, args)
    except PanelError as error:
        error.args = (_reworded(str(error), args),)
        raise
    facts = partial(result.to_dict, args.alpha, pretrend=args.pretrend_periods)
    answers = answer(args, facts, result.att, result.compare)
    if answers.facts["carryover"] is not None:
        answers = replace(answers, carryover=result.carryover(args.alpha))
    if staging:
        with writing(args.out):
            answers.write(args, staging)
            _write(result, args, staging)
    return answers.texts()


def _estimate(table: Any, columns: Columns, adoption: Any, args: Namespace) -> Any:
    unit = columns.unit
    if args.unit is None and "unit" not in table.columns:
        table, unit = table.rename(columns={unit: "unit"}), "unit"
    return panelgpu.estimate(
        table,
        outcome=columns.outcome,
        unit=unit,
        time=columns.time,
        treatment=columns.treatment,
        adoption=adoption,
        never=args.never,
        covariates=list(columns.covariates) or None,
        unit_covariates=list(columns.unit_covariates) or None,
        cluster=args.cluster,
        weights=columns.weights,
        weight_trend=args.weight_trend,
        anticipation=args.anticipation,
        reversals=args.reversals or "error",
        absent=args.absent or "missing",
        aggregate=args.aggregate,
        freq=args.freq,
        time_format=args.time_format,
        method=args.method,
        rank=args.rank,
        fixed_effects=args.fixed_effects,
        se=args.se,
        svd=args.svd,
        device=args.device,
        memory_limit=args.memory_limit,
        seed=args.seed,
        progress=not args.no_progress,
    )


def _reworded(message: str, args: Namespace) -> str:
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
    if repeated := [name for name in names if names.count(name) > 1]:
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
    progress = not args.no_progress
    write_csv(result.att(alpha=args.alpha), staging.path("att.csv"))
    for by in GROUPINGS:
        write_csv(result.att(by=by, alpha=args.alpha), staging.path(f"att_by_{by}.csv"), progress)
    for name in ("control_weights", "period_weights"):
        write_csv(_weights_frame(getattr(result, name)()), staging.path(f"{name}.csv"), progress)
    write_csv(result.pre_fit("unit"), staging.path("pre_fit_by_unit.csv"), progress)
    if args.pre_fit:
        write_csv(result.pre_fit(), staging.path("pre_fit.csv"), progress)
    cells, path = result.cells(args.alpha), staging.path(f"cells.{args.cells or 'csv'}")

    def write_cells(stop: Event) -> None:
        if args.cells == "parquet":
            write_parquet(cells, path)
        else:
            write_csv(cells, path, progress, stop)

    # Arrow needs no GIL, and the plots need little else.
    with in_background(write_cells):
        if not args.no_plots:
            write_plots(result, args, staging)
