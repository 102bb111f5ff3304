"""SPSS and SAS files, through pyreadstat."""

import re

from panelgpu._files.periods import periods_of
from panelgpu._files.request import RawTable, Request
from panelgpu._files.source import Source, damage_reported, require
from panelgpu._files.value_labels import use_value_labels

PACKAGES = {"sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
# Formats that show a date as the month, quarter or year that holds it.
_SPANS = {
    "m": r"MOYR|MONYY|YYMON|(YYMM|MMYY)[CDNPS]?",
    "q": r"QYR|YYQR?[CDNPS]?",
    "y": r"YEAR",
}
# pyreadstat knows only some widths of these, and leaves the others as counts.
_DAYS = r"WKYR|(NL|WEEK|WORD)?DATE|WEEKDATX|WORDDATX|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|JULIAN"


def read_spss_or_sas(source: Source, request: Request) -> RawTable:
    package, columns = PACKAGES[source.format], request.columns
    read = getattr(require("pyreadstat", "stats", f"reading {package}"), f"read_{source.format}")
    with damage_reported(source.path, f"{package} data"):
        # A transport file does not state its length, but is made of 80-byte records.
        if source.format == "xport" and len(source.read()) % 80:
            raise EOFError("its last record is incomplete")
        _, about = read(source.handle(), metadataonly=True)
        selection = request.select(about.column_names)
        stored = selection.pick(about.column_names)
        source.limit.check_cells(about.number_rows or 0, len(selection.positions))
        formats = {name: text or "" for name, text in about.original_variable_types.items()}
        dated = "|".join([_DAYS, *_SPANS.values()])
        frame, about = read(
            source.handle(),
            usecols=list(stored.values()),
            extra_date_formats=[text for text in formats.values() if _is(dated, text)],
        )
    frame = frame[list(stored.values())].set_axis(list(stored), axis="columns")
    for span, pattern in _SPANS.items():
        if columns.time in stored and _is(pattern, formats[stored[columns.time]]):
            frame[columns.time] = periods_of(frame[columns.time], span)
    known = about.variable_value_labels
    labels = {name: known[own] for name, own in stored.items() if own in known}
    use_value_labels(frame, labels, columns)
    return RawTable.of(frame, selection.numbers, columns.scan)


def _is(pattern: str, format_name: str) -> bool:
    """Whether a display format has this name, followed by any width, as MONYY7 does."""
    return bool(re.fullmatch(rf"(?:{pattern})[\d.]*", format_name, re.IGNORECASE))
