"""``panelgpu fit``: send a file down the route for tables or the one for arrays."""

from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path

from panelgpu._cli.arguments import check_for_array, check_for_table
from panelgpu._cli.fit_array import fit_array
from panelgpu._cli.fit_table import fit_table
from panelgpu._cli.folder import LARGE_TABLES, staged_folder, writing
from panelgpu._cli.messages import as_flags, printable
from panelgpu._cli.questions import asked
from panelgpu._cli.writers import write_summaries
from panelgpu._files.arrays import ARRAY_FORMATS
from panelgpu._files.source import open_source


def run_fit(args: Namespace) -> str:
    """Fit, fill the output folder, and return the text for standard output."""
    source = open_source(args.file)
    args.covariates = [name for names in args.covariates or () for name in names]
    inputs = [args.file]
    if is_array := source.format in ARRAY_FORMATS:
        check_for_array(args)
        others = (args.adoption, args.treatment, args.weights, *args.covariates, args.cluster)
        others += (*(args.unit_covariates or ()), *(args.by or ()))
        inputs += [Path(name) for name in others if name is not None]
    else:
        check_for_table(args)
        inputs += [args.adoption_file] if args.adoption_file else []
    optional = {
        **{f"{name}.parquet": args.tables == "parquet" for name in LARGE_TABLES},
        "cells.parquet": "parquet" in (args.cells, args.tables),
        "averages.csv": asked(args),
        "compare.csv": args.compare,
        "carryover.csv": args.reversals == "while_on",
        "pre_fit.csv": args.pre_fit,
    }
    unwritten = [name for name, written in optional.items() if not written]
    with staged_folder(args.out, inputs, unwritten) if args.out else nullcontext() as staging:
        summary, as_json = (fit_array if is_array else fit_table)(source, args, staging)
        summary = printable(as_flags(summary))
        if staging:
            with writing(args.out):
                write_summaries(summary, as_json, staging)
    return as_json if args.json else summary
