"""CSV and its relatives.

A regular file, in which each line is a row of the header's width, is parsed by Arrow. Any other
is read record by record, which finds the line at fault. Either way there is a row for each line,
so that a message can name it; the empty rows are dropped later.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from panelgpu._errors import PanelError, held_warnings, warn
from panelgpu._files.batches import Stream, read_stream
from panelgpu._files.coded import Rows
from panelgpu._files.encoding import bare, open_text
from panelgpu._files.formats import HEAD, refuse_suspected
from panelgpu._files.header import HEADER_ROWS, find_header
from panelgpu._files.numbers import MISSING, shown_mark
from panelgpu._files.request import FileWarning, RawTable, Request, Selection
from panelgpu._files.source import Source

SEPARATORS = (",", "\t", ";", "|", " ")
_BLOCK = 2**22  # characters
_LARGEST_BLOCK = 2**27
_HEAD = 2**18
# A file with more columns than this is sampled.
_MANY_COLUMNS = 100
_COMMENT = re.compile(r"\s*(#|```)")
_FOOTNOTE = re.compile(r"\s*(\*|©|\(\d+ rows|(sources?|notes?|quelle|fuente)\s*:)", re.IGNORECASE)


@dataclass(frozen=True)
class _Layout:
    separator: str
    header: list[str]
    lines: int  # up to the end of the header


def read_delimited(source: Source, request: Request) -> RawTable:
    dialect = request.dialect
    try:
        with open_text(source, dialect.encoding, request.names) as text:
            head = list(map(bare, islice(text, HEADER_ROWS)))
            layout = _find_layout(head, request.names, dialect.separator)
            selection = request.select(layout.header)
            decimal = dialect.decimal or _sample_mark(text, layout, selection)
            rows = _read_rows(text, layout, selection, decimal, request)
    except PanelError:
        refuse_suspected(source.path, source.read(HEAD))
        raise
    return RawTable(
        rows.columns,
        len(rows),
        numbers=selection.numbers,
        row_number=lambda row: row + layout.lines + 1,
        row_word="line",
        separator=layout.separator,
        decimal=decimal,
    )


def _find_layout(lines: list[str], names: Sequence[str], given: str | None) -> _Layout:
    best: tuple[tuple[int, ...], _Layout] | None = None
    for separator in given or SEPARATORS:
        rows = [_record_at(lines, start, separator) for start in range(len(lines))]
        at, (found, width) = find_header([cells for cells, _ in rows], names)
        # Blanks also split titles and names, so they separate only if nothing else finds them all.
        if not rows or (separator == " " and best and not best[0][0] < found == len(names)):
            continue
        cells, end = rows[at]
        if best is None or (found, width) > best[0]:
            best = (found, width), _Layout(separator, cells, end)
    if best is None:
        raise PanelError("the file holds no table.")
    return best[1]


def _record_at(lines: list[str], start: int, separator: str) -> tuple[list[str], int]:
    """Parse from each line anew, so that a stray quote in a title cannot swallow the header."""
    reader = csv.reader(lines[start : start + 20], delimiter=separator, skipinitialspace=True)
    try:
        return next(reader, []), start + reader.line_num
    except csv.Error:
        return [], start + 1


def _below_header(text: IO[str], layout: _Layout) -> IO[str]:
    text.seek(0)
    for _ in range(layout.lines):
        text.readline()
    return text


def _records(text: IO[str], layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """The records below the header, each with the line on which it starts."""
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from map(bare, _below_header(text, layout))
        ended = True

    reader = csv.reader(lines(), delimiter=layout.separator, skipinitialspace=True)
    line = layout.lines + 1
    try:
        for cells in reader:
            # The reader looks past the last line only from inside a quoted field.
            last = layout.lines + reader.line_num
            if ended or (last > line and _swallows_rows(cells, layout)):
                raise csv.Error
            yield line, cells
            line = last + 1
    except csv.Error:
        raise PanelError(
            f"line {line} opens a quote that is not closed: the file is cut off, or the quote "
            "is a stray one."
        ) from None


def _swallows_rows(cells: list[str], layout: _Layout) -> bool:
    """Whether each line of a record is a whole row, as between two stray quotes."""
    lines = filter(None, layout.separator.join(cells).split("\n"))
    return all(line.count(layout.separator) >= len(layout.header) - 1 for line in lines)


def _sample_mark(text: IO[str], layout: _Layout, selection: Selection) -> str | None:
    """The decimal mark of the first rows. Labels such as 2019.03 are no evidence of it."""
    numbers = set(selection.numbers)
    labels = {p for name, p in selection.positions.items() if name not in numbers}
    places = [p for p in range(len(layout.header)) if p not in labels]
    sample = islice(_records(text, layout), HEADER_ROWS)
    rows = [cells for _, cells in sample if len(cells) == len(layout.header)]
    mark = shown_mark([row[p] for row in rows] for p in places[:: len(places) // _MANY_COLUMNS + 1])
    # Between commas, "1,2" in another column is more likely a list than a number.
    return None if mark == layout.separator else mark


def _read_rows(
    text: IO[str], layout: _Layout, selection: Selection, decimal: str | None, request: Request
) -> Rows:
    """A column of numbers that are not all plain stays text."""
    scan, texts = request.columns.scan, dict.fromkeys(selection.positions, pa.string())
    numbers = set(selection.numbers) - set(scan.prepare)
    in_doubt = decimal is None and layout.separator != ","
    labels = {name: kind for name, kind in texts.items() if name not in numbers}
    # Each column of a block has a fixed cost, so a wide file takes longer blocks.
    usual = min(_BLOCK * (1 + len(texts) // _MANY_COLUMNS), _LARGEST_BLOCK)

    def tables(parse: Callable[..., Any], types: dict[str, Any], size: int = usual) -> Any:
        options = pyarrow.csv.ConvertOptions(
            column_types=types,
            include_columns=list(texts),
            null_values=[*MISSING, *request.dialect.missing],
            decimal_point=decimal or ".",
        )
        return parse(text, layout, selection, options, size)

    suits_arrow = layout.separator != " " and "\t" <= layout.separator <= "~"
    for parse in (_by_block, _by_record) if suits_arrow else (_by_record,):
        # Numbers are nearly always plain. If not, the head shows which are, or else all rows do.
        tried = None
        for guessed in ((), islice(tables(parse, labels, _HEAD), 1), tables(parse, labels)):
            with suppress(pa.ArrowInvalid):
                with held_warnings() as held:
                    types = texts | _number_types(guessed, numbers, in_doubt)
                    if types == tried:
                        continue
                    tried = types
                    rows = read_stream(Stream(tables(parse, types), types), selection.numbers, scan)
                for message, kind in dict.fromkeys((str(x), type(x)) for x in held):
                    warn(message, kind)  # type: ignore[arg-type]
                return rows
    return read_stream(Stream(tables(_by_record, texts), texts), selection.numbers, scan)


def _number_types(tables: Iterable[Any], names: set[str], in_doubt: bool) -> dict[str, Any]:
    """The types of the plain columns. ``in_doubt`` is whether 1.234 could be a thousand."""
    worded, pointed, clear = set(), set(), set() if in_doubt else set(names)
    for table in tables:
        for field in table.schema:
            if field.type not in (pa.null(), pa.int64(), pa.float64()):
                worded.add(field.name)
            elif field.name not in clear and field.type == pa.float64():
                pointed.add(field.name)
                thousands = table[field.name].drop_null().to_numpy() * 1000
                if not np.allclose(thousands, thousands.round(), rtol=0, atol=1e-6):
                    clear.add(field.name)
    return {
        name: pa.float64() if name in clear else pa.int64()
        for name in names - worded - (pointed - clear)
    }


def _by_block(
    text: IO[str], layout: _Layout, selection: Selection, options: Any, size: int
) -> Iterator[Any]:
    """Raise ArrowInvalid if the file is not regular."""
    called = {place: name for name, place in selection.positions.items()}
    header = [called.get(place, f"\0{place}") for place in range(len(layout.header))]
    # Arrow sees neither an empty line nor a quoted field behind blanks.
    padded = rf'(?m)^[ \t]+$|(^|{re.escape(layout.separator)}) *("(?:[^"\n]|"")*")'
    _below_header(text, layout)
    while block := text.read(size) + text.readline():
        if block := bare(block).rstrip("\n ") if len(block) < size else block:
            try:
                yield _parse(block, header, layout.separator, options)
            except pa.ArrowInvalid:
                tight = pc.replace_substring_regex(block, padded, r"\1\2").as_py()
                yield _parse(tight, header, layout.separator, options)


def _read_csv(block: str, header: list[str], separator: str, options: Any) -> Any:
    content = pa.py_buffer(block.encode())
    size = content.size + 1
    read = pyarrow.csv.ReadOptions(use_threads=False, block_size=size, column_names=header)
    parse = pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False)
    return pyarrow.csv.read_csv(content, read, parse, options)


def _parse(block: str, header: list[str], separator: str, options: Any) -> Any:
    """Parse whole lines. Raise ArrowInvalid if Arrow could differ from the reader of records."""
    table = _read_csv(block, header, separator, options)
    if '"' in block and (block.count('"') % 2 or len(table) != block.count("\n", 0, -1) + 1):
        raise pa.ArrowInvalid("a quote passes the end of its line")
    if " " not in block:
        return table
    # Arrow keeps the blanks after a separator, and sees no quote that follows them.
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name, cells in columns.items():
        if cells.type == pa.string():
            columns[name] = pc.ascii_ltrim(cells, " ")
            if pc.any(pc.starts_with(columns[name], '"')).as_py():
                raise pa.ArrowInvalid("a quote follows a blank")
    return pa.table(columns)


def _by_record(
    text: IO[str], layout: _Layout, selection: Selection, options: Any, size: int
) -> Iterator[Any]:
    """Arrow converts the records' cells too: as text, a long column would fill the memory."""
    rows, last, places = _table_rows(text, layout), layout.lines, selection.positions.values()
    while True:
        writer = csv.writer(block := io.StringIO(), quoting=csv.QUOTE_ALL)
        for line, cells in rows:
            block.write("\n" * (line - last - 1))
            writer.writerow([cells[place] for place in places])
            last = line
            if block.tell() > size:
                break
        if not block.tell():
            return
        yield _read_csv(block.getvalue(), list(selection.positions), ",", options)


def _table_rows(text: IO[str], layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """The rows of the table, without blank lines, comments and the notes below it."""
    named = max(p for p, name in enumerate(layout.header) if name.strip()) + 1
    n_header = len(layout.header)
    width = None
    after_blank = False
    footer: tuple[int, list[str]] | None = None
    for line, cells in _records(text, layout):
        if not any(map(str.strip, cells)):
            after_blank = True
            continue
        # Rows may end in more or fewer separators than the header, but then all of them must.
        fits = len(cells) == width if width else len(cells) >= named
        if fits and not (len(cells) > n_header and any(map(str.strip, cells[n_header:]))):
            if footer:
                raise _ragged(*footer, width or n_header)
            width, after_blank = len(cells), False
            yield line, cells
        elif _COMMENT.match(cells[0]) and (len(cells) == 1 or width is None):
            continue
        elif width and (footer or _is_footnote(cells, after_blank)):
            footer = footer or (line, cells)
        else:
            raise _ragged(line, cells, width or n_header)
    if footer:
        warn(
            f"the notes from line {footer[0]} on were skipped: {footer[1][0][:40]!r}.", FileWarning
        )


def _is_footnote(cells: list[str], after_blank: bool) -> bool:
    """A short last row is otherwise taken for the place where the file was cut off."""
    return bool(_FOOTNOTE.match(cells[0])) or (after_blank and len(cells) == 1 and " " in cells[0])


def _ragged(line: int, cells: list[str], width: int) -> PanelError:
    cause = (
        "The file may be cut off there."
        if len(cells) < width
        else "A value that holds the separator needs quotes around it."
    )
    count = f"{len(cells)} field{'s' if len(cells) != 1 else ''}"
    start = repr(cells[0][:30])
    return PanelError(f"line {line} has {count} where the table has {width} (at {start}). {cause}")
