"""Tables as CSV files, with text that no spreadsheet will run as a formula."""

import re
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._data.progress import progress_bar
from panelgpu._files.labels import recode

_ROWS_A_WRITE = 25_000  # their text stays in the cache
# Below this, pandas has finished before Arrow has loaded.
_ROWS_FOR_ARROW = 10_000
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
                stream.write(_pandas_lines(frame.iloc[:0].rename(columns=_defuse_formula), True))
            lines = _arrow_lines(frame) if len(frame) >= _ROWS_FOR_ARROW else None
            for start in range(0, len(frame), _ROWS_A_WRITE):
                rows = slice(start, min(start + _ROWS_A_WRITE, len(frame)))
                stream.write(lines(rows) if lines else _pandas_lines(frame.iloc[rows]))
                advance(rows.stop - rows.start)


def _defuse_formula(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NEGATIVE.fullmatch(value)
    return f"'{value}" if risky else value


def _pandas_lines(frame: pd.DataFrame, header: bool = False) -> bytes:
    frame = frame.copy(deep=False)
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            frame[name] = recode(frame[name], _defuse_formula)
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

    def measured(columns: list[np.ndarray]) -> Callable[[slice], list[Any]]:
        if not find_spec("orjson") or any(np.isinf(column).any() for column in columns):
            return lambda rows: [numbers(column[rows]) for column in columns]
        import orjson

        def joined(rows: slice) -> list[Any]:
            """Three times as fast again: a row of numbers in JSON is one in CSV, in brackets."""
            block = np.column_stack([column[rows] for column in columns])
            text = orjson.dumps(block, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2]
            text = text.replace(b"null", b"") if np.isnan(block).any() else text
            return [pa.array(text.split(b"],["), pa.binary()).view(pa.string())]

        return joined

    def labelled(column: pd.Series) -> Callable[[slice], list[Any]]:
        codes, labels = pd.factorize(column)
        if isinstance(labels, pd.CategoricalIndex):
            labels = labels.categories.take(labels.codes)
        texts = labels.astype(str).tolist()
        if labels.dtype.kind == "O" and _NOT_PLAIN.search("\0".join(["", *texts])):
            texts = [_field(str(_defuse_formula(label))) for label in labels.tolist()]
        fields = pa.array([*texts, ""], pa.string())
        codes[codes < 0] = len(labels)
        return lambda rows: [fields.take(codes[rows])]

    columns: list[Callable[[slice], list[Any]]] = []
    for is_float, group in groupby((x for _, x in frame.items()), lambda x: x.dtype == np.float64):
        run = list(group)
        columns += [measured([x.to_numpy() for x in run])] if is_float else map(labelled, run)

    def lines(rows: slice) -> Any:
        fields = [field for column in columns for field in column(rows)]
        fields[-1] = pc.binary_join_element_wise(fields[-1], "\n", "", null_handling="replace")
        joined = pc.binary_join_element_wise(*fields, ",", null_handling="replace")
        # An array of strings keeps them end to end in its last buffer.
        return joined.buffers()[-1][: pc.sum(pc.binary_length(joined)).as_py()]

    return lines


def _field(text: str) -> str:
    text = text.encode(errors="backslashreplace").decode()
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
