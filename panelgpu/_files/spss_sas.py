"""SPSS and SAS files, through pyreadstat."""

import re

from panelgpu._files.encoded import decode
from panelgpu._files.periods import periods_of
from panelgpu._files.request import Columns, RawTable, Select
from panelgpu._files.source import Source, damage_reported, require
from panelgpu._files.typed import selected, stored_names, use_value_labels

PACKAGES = {"sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
# Formats that show a date as the month, quarter or year that holds it.
_SPANS = {
    "m": r"MOYR|MONYY|YYMON|(YYMM|MMYY)[CDNPS]?",
    "q": r"QYR|YYQR?[CDNPS]?",
    "y": r"YEAR",
}
# pyreadstat knows only some widths of these, and leaves the others as counts.
_DAYS = r"WKYR|(NL|WEEK|WORD)?DATE|WEEKDATX|WORDDATX|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|JULIAN"


def read_spss_or_sas(source: Source, select: Select, columns: Columns) -> RawTable:
    package = PACKAGES[source.format]
    read = getattr(require("pyreadstat", "stats", f"reading {package}"), f"read_{source.format}")
    with damage_reported(source.path, f"{package} data"):
        # A transport file does not state its length, but is made of 80-byte records.
        if source.format == "xport" and len(source.read()) % 80:
            raise EOFError("its last record is incomplete")
        _, about = read(source.handle(), metadataonly=True)
        header = about.column_names
        selection = select(header)
        source.limit.check_cells(about.number_rows or 0, len(selection.positions))
        formats = {name: text or "" for name, text in about.original_variable_types.items()}
        dated = "|".join([_DAYS, *_SPANS.values()])
        frame, about = read(
            source.handle(),
            usecols=stored_names(header, selection),
            extra_date_formats=[text for text in formats.values() if _is(dated, text)],
        )
    frame = selected(frame, header, selection)
    stored = {name: header[p] for name, p in selection.positions.items()}
    for span, pattern in _SPANS.items():
        if columns.time in stored and _is(pattern, formats[stored[columns.time]]):
            frame[columns.time] = periods_of(frame[columns.time], span)
    known = about.variable_value_labels
    labels = {name: known[own] for name, own in stored.items() if own in known}
    decode(frame, labels, columns)
    use_value_labels(frame, labels, columns)
    return RawTable(frame, selection)


def _is(pattern: str, format_name: str) -> bool:
    """Whether a display format has this name, followed by any width, as MONYY7 does."""
    return bool(re.fullmatch(rf"(?:{pattern})[\d.]*", format_name, re.IGNORECASE))
