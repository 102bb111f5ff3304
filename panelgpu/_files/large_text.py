"""A large and regular CSV file, parsed by Arrow a block at a time.

Regular means UTF-8, a row on each line, and numbers without separators or flags. On anything
else this reader gives up, and `read_delimited` reads the file or names the line at fault.
"""

import io
from collections.abc import Iterator, Sequence
from typing import IO, Any

import pyarrow as pa
from pyarrow import csv

from panelgpu._errors import PanelError
from panelgpu._files.batches import Stream, read_stream
from panelgpu._files.delimited import find_layout, sample_mark
from panelgpu._files.encoding import to_utf8
from panelgpu._files.numbers import MISSING
from panelgpu._files.request import Columns, Dialect, Select, Streamed
from panelgpu._files.source import Source

_BLOCK = 2**23
_HEAD = 2**18


def stream_delimited(
    source: Source, names: Sequence[str], select: Select, columns: Columns, dialect: Dialect
) -> Streamed | None:
    """None if the file is small or not regular."""
    with source.path.open("rb") if source.content is None else io.BytesIO(source.content) as file:
        if file.seek(0, io.SEEK_END) <= _BLOCK or file.seek(0):
            return None
        head = file.read(_HEAD) + file.readline(_HEAD)
        try:
            text = to_utf8(head, dialect.encoding or "utf-8")
            layout = find_layout(text, names, dialect.separator)
            same = text.splitlines() == head.removeprefix(b"\xef\xbb\xbf").splitlines()
            if not same or b"\x00" in head or not "\t" <= layout.separator <= "~":
                return None
            selection = select(layout.header)
            decimal = dialect.decimal or sample_mark(text, layout, selection)
        except PanelError:
            return None
        start = sum(map(len, head.splitlines(keepends=True)[: layout.lines]))
        if layout.separator == " ":
            return None
        called = {place: name for name, place in selection.positions.items()}
        header = [called.get(place, f"\0{place}") for place in range(len(layout.header))]
        # Where 1.234 could be a thousand, only whole numbers are clear.
        number = pa.int64() if decimal is None and layout.separator != "," else pa.float64()
        types = {name: pa.string() for name in selection.positions}

        def parse(block: bytes, types: dict[str, Any]) -> Any:
            return csv.read_csv(
                pa.py_buffer(block),
                csv.ReadOptions(column_names=header, use_threads=False, block_size=len(block) + 1),
                csv.ParseOptions(delimiter=layout.separator),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[*MISSING, *dialect.missing],
                    decimal_point=decimal or ".",
                ),
            )

        for name in set(selection.numbers) - set(columns.scan.prepare):
            try:
                parse(head[start:], {name: number})
                types[name] = number
            except pa.ArrowInvalid:
                if not columns.is_covariate(name):  # which may hold words
                    return None
        file.seek(start)
        stream = Stream(_tables(file, lambda block: parse(block, types)), types)
        try:
            rows = read_stream(stream, selection.numbers, columns.scan)
        except pa.ArrowInvalid:
            return None
    # Arrow sees no quote that follows a blank.
    texts = (x.values for x in rows.columns.values() if x.codes is not None)
    if any(labels.str.match(r' +"').any() for labels in texts):
        return None
    return Streamed(rows, selection, layout.lines + 1, "line", layout.separator, decimal)


def _tables(file: IO[bytes], parse: Any) -> Iterator[Any]:
    while block := file.read(_BLOCK) + file.readline():
        if len(block) < _BLOCK and not (block := block.rstrip(b"\r\n ")):
            return
        table = parse(block)
        open_quote = b'"' in block and block.count(b'"') % 2
        if open_quote or len(table) != block.count(b"\n") + (not block.endswith(b"\n")):
            raise pa.ArrowInvalid("a row is not a line")
        yield table
