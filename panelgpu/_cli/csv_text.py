"""Tables as CSV files, with text that no spreadsheet will run as a formula."""

import re
from collections.abc import Callable
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._data.progress import progress_bar
from panelgpu._files.labels import recode

_ROWS_A_WRITE = 200_000
# Below this, pandas has finished before Arrow has loaded.
_ROWS_FOR_ARROW = 10_000
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


def write_csv(
    frame: pd.DataFrame, path: Path, progress: bool = False, stop: Event | None = None
) -> None:
    """Write a table as CSV. If ``stop`` is set meanwhile, the file is left unfinished."""
    frame = frame.copy(deep=False)
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            frame[name] = recode(frame[name], _defuse_formula)
    frame.columns = [_defuse_formula(name) for name in frame.columns]
    lines = _arrow_lines(frame) if len(frame) >= _ROWS_FOR_ARROW else None
    with (
        path.open("wb") as stream,
        progress_bar(f"writing {path.stem}", len(frame), progress) as advance,
    ):
        stream.write(_pandas_lines(frame.iloc[:0], header=True))
        for start in range(0, len(frame), _ROWS_A_WRITE):
            if stop is not None and stop.is_set():
                return
            rows = slice(start, min(start + _ROWS_A_WRITE, len(frame)))
            stream.write(lines(rows) if lines else _pandas_lines(frame.iloc[rows]))
            advance(rows.stop - rows.start)


def _defuse_formula(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NEGATIVE.fullmatch(value)
    return f"'{value}" if risky else value


def _pandas_lines(frame: pd.DataFrame, header: bool = False) -> bytes:
    # pandas quotes only the characters of its line ending, so it gets both, and the returns
    # outside quotes are then dropped.
    parts = frame.to_csv(index=False, header=header, lineterminator="\r\n").split('"')
    parts[::2] = [part.replace("\r", "") for part in parts[::2]]
    return '"'.join(parts).encode(errors="backslashreplace")


def _arrow_lines(frame: pd.DataFrame) -> Callable[[slice], Any] | None:
    """A function from rows to their lines, or None without Arrow.

    pandas spends its time making a Python string of each number. Arrow writes the same shortest
    digits that read back exactly, in compiled code.
    """
    try:
        import pyarrow as pa
        import pyarrow.compute as pc
    except ImportError:
        return None

    def numbers(values: np.ndarray) -> Any:
        text = pa.array(values, from_pandas=True).cast(pa.string())
        if (values == np.trunc(values)).any():
            # Readers take a column's type from its text, so 3.0 must not become 3.
            is_whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
            text = pc.if_else(is_whole, pc.binary_join_element_wise(text, ".0", ""), text)
        return text

    def fields_of(column: pd.Series) -> Callable[[slice], Any]:
        if column.dtype == np.float64:
            return lambda rows: numbers(column.to_numpy()[rows])
        codes, labels = pd.factorize(column)
        if isinstance(labels, pd.CategoricalIndex):
            labels = labels.categories.take(labels.codes)
        fields = pa.array([*map(_field, labels.astype(str).tolist()), ""], pa.string())
        codes[codes < 0] = len(labels)
        return lambda rows: fields.take(codes[rows])

    columns = [fields_of(column) for _, column in frame.items()]

    def lines(rows: slice) -> Any:
        fields = [column(rows) for column in columns]
        fields[-1] = pc.binary_join_element_wise(fields[-1], "\n", "", null_handling="replace")
        joined = pc.binary_join_element_wise(*fields, ",", null_handling="replace")
        # An array of strings keeps them end to end in its last buffer.
        return joined.buffers()[-1][: pc.sum(pc.binary_length(joined)).as_py()]

    return lines


def _field(text: str) -> str:
    text = text.encode(errors="backslashreplace").decode()
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
