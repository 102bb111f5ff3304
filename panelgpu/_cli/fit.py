"""``panelgpu fit``: fit a table or an array, answer the questions, and fill the folder."""

from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path

from panelgpu._cli.answers import answer, as_json, as_text
from panelgpu._cli.arguments import check_fit
from panelgpu._cli.csv_text import write_csv
from panelgpu._cli.fit_array import ArrayReport
from panelgpu._cli.fit_table import fit_table
from panelgpu._cli.folder import staged_folder, writing
from panelgpu._cli.outputs import file_names, write_files
from panelgpu._cli.scheduler import active_scheduler
from panelgpu._files.arrays import ARRAY_FORMATS
from panelgpu._files.source import open_source


def run_fit(args: Namespace, seen: set[str]) -> str:
    """Return the text for standard output, less the notes that were ``seen`` as warnings."""
    source = open_source(args.file)
    check_fit(args, is_array := source.format in ARRAY_FORMATS)
    args.covariates = [name for names in args.covariates or () for name in names]
    named = [args.file, args.adoption_file]
    if is_array:
        named += [args.adoption, args.treatment, args.weights, *args.covariates, args.cluster]
        named += [*(args.unit_covariates or ()), *(args.by or ())]
    inputs, names = [Path(name) for name in named if name], file_names(args, is_array)
    with (
        staged_folder(args.out, inputs, names) if args.out else nullcontext() as staging,
        active_scheduler(args.scheduler) if args.scheduler else nullcontext(),
    ):
        report = (ArrayReport if is_array else fit_table)(source, args)
        facts, tables = answer(report, args)
        if staging:
            with writing(args.out):
                for name, table in tables.items():
                    write_csv(table, staging.path(f"{name}.csv"), args.progress)
                write_files(report, args, staging)
                for name, spell in (("summary.txt", as_text), ("summary.json", as_json)):
                    text = spell(facts, tables, args) + "\n"
                    staging.path(name).write_text(text, "utf-8", errors="backslashreplace")
    if args.json:
        return as_json(facts, tables, args)
    notes = [note for note in facts["notes"] if note not in seen]
    if len(notes) < len(facts["notes"]):
        notes.append("See also the warnings above.")
    return as_text(facts | {"notes": notes}, tables, args)
