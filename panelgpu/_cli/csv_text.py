"""Tables as CSV files, with text that no spreadsheet will run as a formula.

pandas would spend its time making a Python string of each number. Here each distinct label is
written once, and numbers get the shortest digits that read back exactly, in compiled code.
"""

import re
from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from panelgpu._data.progress import progress_bar

_ROWS_A_WRITE = 25_000  # their text stays in the cache
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?")
# In names with a NUL before each: anything that may need quotes, an apostrophe or an escape.
_NOT_PLAIN = re.compile(r'\0[\s=+\-@]|[,"\r\n\ud800-\udfff]')
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


def write_csv(
    table: pd.DataFrame | Iterable[pd.DataFrame], path: Path, progress: bool = False
) -> None:
    """Write a table, which may come as several frames, as CSV."""
    frames, n_rows = ([table], len(table)) if isinstance(table, pd.DataFrame) else (table, 0)
    with (
        path.open("wb") as stream,
        progress_bar(f"writing {path.stem}", n_rows, progress) as advance,
    ):
        for frame in frames:
            if not stream.tell():
                stream.write(",".join(map(_field, frame.columns)).encode() + b"\n")
            parts: list[Callable[[slice], list[Any]]] = []
            for is_float, group in groupby(
                (x for _, x in frame.items()), lambda x: x.dtype == "f8"
            ):
                run = list(group)
                parts += [partial(_numbers, run)] if is_float else map(_labels, run)
            for start in range(0, len(frame), _ROWS_A_WRITE):
                rows = slice(start, min(start + _ROWS_A_WRITE, len(frame)))
                stream.write(_lines([field for part in parts for field in part(rows)]))
                advance(rows.stop - rows.start)


def _lines(fields: list[Any]) -> Any:
    fields[-1] = pc.binary_join_element_wise(fields[-1], "\n", "", null_handling="replace")
    joined = pc.binary_join_element_wise(*fields, ",", null_handling="replace")
    # An array of strings keeps them end to end in its last buffer.
    return joined.buffers()[-1][: pc.sum(pc.binary_length(joined)).as_py()]


def _numbers(columns: list[pd.Series], rows: slice) -> list[Any]:
    """The text of neighbouring columns of floats."""
    block = np.column_stack([column.to_numpy()[rows] for column in columns])
    if find_spec("orjson") and not np.isinf(block).any():
        import orjson

        # Faster than Arrow: a row of numbers in JSON is one in CSV, in brackets.
        text = orjson.dumps(np.ascontiguousarray(block), option=orjson.OPT_SERIALIZE_NUMPY)[2:-2]
        text = text.replace(b"null", b"") if np.isnan(block).any() else text
        return [pa.array(text.split(b"],["), pa.binary()).view(pa.string())]
    return [_digits(values) for values in block.T]


def _digits(values: np.ndarray) -> Any:
    text = pa.array(values, from_pandas=True).cast(pa.string())
    if (values == np.trunc(values)).any():
        # Readers take a column's type from its text, so 3.0 must not become 3.
        is_whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
        text = pc.if_else(is_whole, pc.binary_join_element_wise(text, ".0", ""), text)
    return text


def _labels(column: pd.Series) -> Callable[[slice], list[Any]]:
    """A function from rows to their text."""
    codes, labels = pd.factorize(column)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories.take(labels.codes)
    # Dates are written alike: without the time of day, if none has one.
    shown = labels.astype(str) if labels.dtype.kind in "mM" else labels
    texts = list(map(str, shown.to_numpy() if labels.dtype.kind == "f" else shown.tolist()))
    if labels.dtype.kind == "O" and _NOT_PLAIN.search("\0".join(["", *texts])):
        texts = list(map(_field, labels.tolist()))
    fields = pa.array([*texts, ""], pa.string())
    codes[codes < 0] = len(labels)
    return lambda rows: [fields.take(codes[rows])]


def _field(label: Any) -> str:
    text = str(label).encode(errors="backslashreplace").decode()
    if isinstance(label, str) and _FORMULA.match(text) and not _NEGATIVE.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
