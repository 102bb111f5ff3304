"""Fit a table through ``estimate``, and write its results."""

from argparse import Namespace
from typing import Any

import panelgpu
from panelgpu._cli.arguments import UsageError
from panelgpu._cli.folder import GROUPINGS, Staging, writing
from panelgpu._cli.writers import to_json, write_csv, write_plots
from panelgpu._files.request import Columns, Dialect
from panelgpu._files.source import Source
from panelgpu._files.table import read_table


def fit_table(source: Source, args: Namespace, staging: Staging | None) -> tuple[str, str]:
    """Return the summary as text and as JSON."""
    columns = _columns(args)
    dialect = Dialect(args.encoding, args.separator, args.decimal, tuple(args.na or ()), args.sheet)
    result = panelgpu.estimate(
        read_table(source, columns, dialect),
        outcome=columns.outcome,
        unit=columns.unit,
        time=columns.time,
        treatment=columns.treatment,
        adoption=columns.adoption,
        never=args.never,
        covariates=list(columns.covariates) or None,
        weights=columns.weights,
        weight_trend=args.weight_trend,
        anticipation=args.anticipation,
        reversals=args.reversals or "error",
        time_format=args.time_format,
        rank=args.rank,
        fixed_effects=args.fixed_effects,
        se=args.se,
        svd=args.svd,
        device=args.device,
        seed=args.seed,
        progress=not args.no_progress,
    )
    if staging:
        with writing(args.out):
            _write(result, args, staging)
    as_json = to_json(result.to_dict(args.alpha)) if args.json or staging else ""
    return str(result.summary(args.alpha)), as_json


def _columns(args: Namespace) -> Columns:
    # A wide file has no column for the outcome or the period, so their names are optional.
    columns = Columns(
        outcome="outcome" if args.outcome is None else args.outcome,
        unit=args.unit,
        time="period" if args.time is None else args.time,
        treatment=args.treatment,
        adoption=args.adoption,
        covariates=tuple(args.covariates),
        weights=args.weights,
        wide=bool(args.wide),
    )
    names = [columns.outcome, *columns.covariates, columns.unit, columns.time]
    names.append(args.adoption if args.treatment is None else args.treatment)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise UsageError(f"the column {repeated[0]!r} is given more than once.")
    return columns


def _write(result: Any, args: Namespace, staging: Staging) -> None:
    progress = not args.no_progress
    write_csv(result.att(alpha=args.alpha), staging.path("att.csv"))
    for by in GROUPINGS:
        write_csv(result.att(by=by, alpha=args.alpha), staging.path(f"att_by_{by}.csv"), progress)
    write_csv(result.cells(args.alpha), staging.path("cells.csv"), progress)
    if not args.no_plots:
        write_plots(result, args.alpha, staging)
