"""Read a table as the options say, and fit it through ``estimate``."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from panelgpu._cli.arguments import UsageError, keywords
from panelgpu._errors import PanelError, warn
from panelgpu._estimate import estimate
from panelgpu._files.adoption import read_adoption
from panelgpu._files.header import UNNAMED
from panelgpu._files.request import Columns, Dialect, FileWarning
from panelgpu._files.source import Source
from panelgpu._files.table import read_table
from panelgpu._grouping import KEYS
from panelgpu._options import Options
from panelgpu._report.result import Result
from panelgpu._tables.layout import plan_scan


def fit_table(source: Source, args: Namespace) -> Result:
    _ = Options(memory_limit=args.memory_limit)  # a slip is refused before a large file is read
    table, roles = read_arguments(source, args)
    if args.unit is None and "unit" not in table.columns:
        table, roles["unit"] = table.rename(columns={roles["unit"]: "unit"}), "unit"
    with reworded(args):
        return estimate(table, **keywords(estimate, args) | roles)


def read_arguments(source: Source, args: Namespace) -> tuple[Any, dict[str, Any]]:
    """The table, and those keywords of `estimate` or a study that reading it has settled."""
    columns = _columns(args)
    dialect = Dialect(args.encoding, args.separator, args.decimal, tuple(args.na or ()), args.sheet)
    table: Any = read_table(source, columns, dialect)
    roles: dict[str, Any] = {"outcome": columns.outcome, "unit": columns.unit, "time": columns.time}
    if args.adoption_file is not None:
        roles["adoption"] = read_adoption(args.adoption_file, table, columns, dialect)
    if columns.wide and args.absent == "zero":
        _blanks_to_zero(table, columns.outcome)
    return table, roles


@contextmanager
def reworded(args: Namespace) -> Iterator[None]:
    """Add to an error of the library what only the command line knows."""
    try:
        yield
    except PanelError as error:
        if "duplicate rows" in str(error):
            hint = "If the file holds several series, choose one with --where COLUMN=VALUE."
            error.args = (f"{error} {hint}",)
        elif args.adoption_file is not None:
            error.args = (str(error).replace("adoption=", "--adoption-file"),)
        raise


def _blanks_to_zero(table: pd.DataFrame, outcome: str) -> None:
    """A wide file has a cell for each unit and period, so an absent row shows as a blank."""
    if n_blank := int(table[outcome].isna().sum()):
        table[outcome] = table[outcome].fillna(0.0)
        warn(f"cells without a number were read as 0: {n_blank:,} of {len(table):,}.", FileWarning)


def _columns(args: Namespace) -> Columns:
    # A wide file has no column for the outcome or the period, so their names are optional.
    outcome = "outcome" if args.outcome is None else args.outcome
    unit = UNNAMED if args.unit is None else args.unit
    time = "period" if args.time is None else args.time
    covariates, traits = tuple(args.covariates or ()), tuple(args.unit_covariates or ())
    names = [outcome, unit, time, args.treatment, args.adoption, *covariates, *traits]
    if repeated := [name for name in names if name is not None and names.count(name) > 1]:
        raise UsageError(f"the column {repeated[0]!r} is given more than once.")
    # A column that groups the units may have another role as well.
    groups = dict.fromkeys([args.cluster, *(name for name in args.by or () if name not in KEYS)])
    columns = Columns(
        outcome=outcome,
        unit=unit,
        time=time,
        treatment=args.treatment,
        adoption=args.adoption,
        covariates=covariates,
        weights=args.weights,
        wide=args.wide,
        never=args.never,
        where=tuple(args.where or ()),
        exclude=tuple(args.exclude or ()),
        unit_covariates=traits,
        groups=tuple(name for name in groups if name not in (None, args.weights, *names)),
        scan=plan_scan(args, args.progress, args.na or ()),
    )
    if clashes := [name for name in columns.filters if name in columns.numbers]:
        raise UsageError(f"--where needs a column of labels, and {clashes[0]!r} is in the model.")
    return columns
