"""Stata files."""

import re
import warnings

import pandas as pd

from panelgpu._files.request import RawTable, Request
from panelgpu._files.source import Source, damage_reported
from panelgpu._files.value_labels import use_value_labels

# %tm and the like; %d is the old spelling of %td.
_TIME_FORMAT = re.compile(r"%-?(?:t([cCdwmqhy])|d)")


def read_stata(source: Source, request: Request) -> RawTable:
    """Times stay counts, and their formats are handed on as the table's ``spans``."""
    with damage_reported(source.path, "a Stata file"), warnings.catch_warnings():
        # pandas warns of text that it reads as Latin-1.
        warnings.simplefilter("ignore")
        with pd.read_stata(source.handle(), iterator=True) as reader:
            header = list(reader.variable_labels())
            selection = request.select(header)
            # pandas has no public way to a column's format, or to the name of its value labels.
            formats, label_names = selection.pick(reader._fmtlist), selection.pick(reader._lbllist)
            stored = list(selection.pick(header).values())
            frame = reader.read(columns=stored, convert_dates=False, convert_categoricals=False)
            known = reader.value_labels()
    frame = frame[stored].set_axis(list(selection.positions), axis="columns")
    labels = {name: known[own] for name, own in label_names.items() if own in known}
    use_value_labels(frame, labels, request.columns)
    times = {name: _TIME_FORMAT.match(text) for name, text in formats.items()}
    spans = {name: (match[1] or "d").lower() for name, match in times.items() if match}
    return RawTable.of(frame, selection.numbers, request.columns.scan, spans=spans)
