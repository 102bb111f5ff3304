"""Stata files."""

import re
import warnings

import pandas as pd

from panelgpu._files.encoded import decode
from panelgpu._files.request import Columns, RawTable, Select
from panelgpu._files.source import Source, damage_reported
from panelgpu._files.typed import selected, stored_names, use_value_labels

# %tm and the like; %d is the old spelling of %td.
_TIME_FORMAT = re.compile(r"%-?(?:t([cCdwmqhy])|d)")


def read_stata(source: Source, select: Select, columns: Columns) -> RawTable:
    """Times stay counts, and their formats are handed on as the table's ``spans``."""
    with damage_reported(source.path, "a Stata file"), warnings.catch_warnings():
        # pandas warns of text that it reads as Latin-1.
        warnings.simplefilter("ignore")
        with pd.read_stata(source.handle(), iterator=True) as reader:
            header = list(reader.variable_labels())
            # pandas has no public way to a column's format, or to the name of its value labels.
            formats, label_names = list(reader._fmtlist), list(reader._lbllist)
            selection = select(header)
            frame = reader.read(
                columns=stored_names(header, selection),
                convert_dates=False,
                convert_categoricals=False,
            )
            label_sets = reader.value_labels()
    frame = selected(frame, header, selection)
    labels, spans = {}, {}
    for name, p in selection.positions.items():
        if label_names[p] in label_sets:
            labels[name] = label_sets[label_names[p]]
        if match := _TIME_FORMAT.match(formats[p]):
            spans[name] = (match[1] or "d").lower()
    decode(frame, labels, columns)
    use_value_labels(frame, labels, columns)
    return RawTable(frame, selection, spans=spans)
