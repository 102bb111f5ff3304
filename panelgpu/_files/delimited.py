"""CSV and its relatives.

A regular file goes through pandas' C parser. That parser pads short rows and, when it reads
only some columns, ignores the excess of long ones, so the rows' shape is checked first. Any
other file is read record by record, which finds the line at fault.
"""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, warn
from panelgpu._files.encoding import to_utf8
from panelgpu._files.header import HEADER_ROWS, find_header
from panelgpu._files.numbers import MISSING, shown_mark
from panelgpu._files.request import Dialect, FileWarning, RawTable, Selection

SEPARATORS = (",", "\t", ";", "|", " ")
_BLOCK = 1 << 22
# A file with more columns than this is sampled, and parsed in a way that costs less a column.
_MANY_COLUMNS = 100
_QUOTED = re.compile(rb'"[^"]*"')
_COMMENT = re.compile(r"\s*(#|```)")
_FOOTNOTE = re.compile(r"\s*(\*|©|\(\d+ rows|(sources?|notes?|quelle|fuente)\s*:)", re.IGNORECASE)


@dataclass(frozen=True)
class _Layout:
    separator: str
    header: list[str]
    # The number of lines, and of bytes, up to the end of the header.
    lines: int
    offset: int


def read_delimited(
    content: bytes,
    names: Sequence[str],
    select: Callable[[Sequence[str]], Selection],
    dialect: Dialect,
) -> RawTable:
    """Read the columns that ``select`` picks from the header that holds ``names``."""
    content = to_utf8(content, dialect.encoding, names)
    layout = find_layout(content, names, dialect.separator)
    selection = select(layout.header)
    decimal = dialect.decimal or sample_mark(content, layout, selection)
    frame = None
    if (lines := _regular_lines(content, layout)) is not None:
        frame = _read_regular(content, layout, selection, lines, decimal, dialect)
    if frame is None:
        frame = _read_records(content, layout, selection)
    return RawTable(frame, selection, "line", layout.separator, decimal)


def _stream(content: bytes, offset: int = 0) -> io.BytesIO:
    stream = io.BytesIO(content)
    stream.seek(offset)
    return stream


def find_layout(content: bytes, names: Sequence[str], given: str | None) -> _Layout:
    head = list(islice(_stream(content), HEADER_ROWS))
    lines = [line.decode() for line in head]
    best: tuple[tuple[int, ...], _Layout] | None = None
    for separator in given or SEPARATORS:
        rows = [_record_at(lines, start, separator) for start in range(len(lines))]
        at, (found, width) = find_header([cells for cells, _ in rows], names)
        # Blanks also split titles and names, so they separate only if nothing else finds them all.
        if not rows or (separator == " " and best and not best[0][0] < found == len(names)):
            continue
        cells, end = rows[at]
        if best is None or (found, width) > best[0]:
            best = (found, width), _Layout(separator, cells, end, sum(map(len, head[:end])))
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


def _records(content: bytes, layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """The records below the header, each with the line on which it starts."""
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from map(bytes.decode, _stream(content, layout.offset))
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


def sample_mark(content: bytes, layout: _Layout, selection: Selection) -> str | None:
    """The decimal mark of the first rows. Labels such as 2019.03 are no evidence of it."""
    numbers = set(selection.numbers)
    labels = {p for name, p in selection.positions.items() if name not in numbers}
    places = [p for p in range(len(layout.header)) if p not in labels]
    sample = islice(_records(content, layout), HEADER_ROWS)
    rows = [cells for _, cells in sample if len(cells) == len(layout.header)]
    mark = shown_mark([row[p] for row in rows] for p in places[:: len(places) // _MANY_COLUMNS + 1])
    # Between commas, "1,2" in another column is more likely a list than a number.
    return None if mark == layout.separator else mark


def _regular_lines(content: bytes, layout: _Layout) -> pd.Index | None:
    """The rows' line numbers, if each row is one line with the header's number of fields."""
    separator = layout.separator.encode()
    if len(separator) > 1 or separator == b" " or b"\x00" in content:
        return None
    end = len(content)
    while end > layout.offset and content[end - 1] in b"\n ":
        end -= 1
    others = bytes(set(range(256)) - set(separator + b'"\n'))
    blocks = (content[at : min(at + _BLOCK, end)] for at in range(layout.offset, end, _BLOCK))
    skeleton = b"".join([*(block.translate(None, others) for block in blocks), b"\n"])
    n_lines, first = skeleton.count(b"\n"), layout.lines + 1
    if b'"' in skeleton:
        skeleton = _QUOTED.sub(b"", skeleton.replace(b'""', b""))
    row = separator * (len(layout.header) - 1) + b"\n"
    n_rows = skeleton.count(row)
    if n_rows == n_lines and len(skeleton) == n_rows * len(row):
        return pd.RangeIndex(first, first + n_rows)
    # Lines without a separator may be blank. If one is not, the parser finds a row too many.
    kinds = np.frombuffer(skeleton.replace(row, b"r"), np.uint8)
    if len(kinds) != n_lines or not np.isin(kinds, list(b"r\n")).all():
        return None
    return pd.Index(first + np.flatnonzero(kinds == ord("r")))


def _read_regular(
    content: bytes,
    layout: _Layout,
    selection: Selection,
    lines: pd.Index,
    decimal: str | None,
    dialect: Dialect,
) -> pd.DataFrame | None:
    def parse(positions: list[int], **options: Any) -> pd.DataFrame:
        with warnings.catch_warnings():
            # A column of mixed types is read again as text.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                _stream(content, layout.offset),
                engine="c",
                sep=layout.separator,
                header=None,
                usecols=positions,
                skipinitialspace=True,
                keep_default_na=False,
                **options,
            )

    numbers = [selection.positions[name] for name in selection.numbers]
    labels = sorted(set(selection.positions.values()) - set(numbers))
    missing = [*MISSING, *dialect.missing]
    try:
        if len(numbers) > _MANY_COLUMNS:
            # pandas prepares marks that are given by column anew for each.
            values = parse(numbers, na_values=missing, decimal=decimal or ".", low_memory=False)
            frame = pd.concat([parse(labels, dtype=object), values], axis="columns")
        else:
            frame = parse(
                labels + numbers,
                # Not "category", with which some versions of pandas turn 007 into 7.
                dtype=dict.fromkeys(labels, object),
                na_values=dict.fromkeys(numbers, missing),
                decimal=decimal or ".",
            )
    except ValueError:
        # The first line is not a row, or the quotes are irregular.
        return None
    if len(frame) != len(lines):
        return None
    in_doubt = decimal is None and layout.separator != ","
    kinds = {p: dtype.kind for p, dtype in frame.dtypes.items()}
    as_text = [
        p for p in numbers if kinds[p] not in "biuf" or (in_doubt and _could_be_thousands(frame[p]))
    ]
    if as_text:
        texts = parse(as_text, dtype=object)
        frame = pd.concat([frame.drop(columns=as_text), texts], axis="columns")
    frame.index = lines
    return frame.rename(columns={p: name for name, p in selection.positions.items()})


def _could_be_thousands(column: pd.Series) -> bool:
    """Whether the values might all have been written like 1.234."""
    scaled = column.dropna().to_numpy(np.float64) * 1000
    return column.dtype.kind == "f" and np.allclose(scaled, scaled.round(), rtol=0, atol=1e-6)


def _read_records(content: bytes, layout: _Layout, selection: Selection) -> pd.DataFrame:
    columns: dict[str, list[str]] = {name: [] for name in selection.positions}
    targets = [(columns[name].append, p) for name, p in selection.positions.items()]
    lines = []
    for line, cells in _table_rows(content, layout):
        lines.append(line)
        for append, p in targets:
            append(cells[p])
    return pd.DataFrame(columns, index=np.array(lines, np.int64), dtype=object)


def _table_rows(content: bytes, layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """The rows of the table, without blank lines, comments and the notes below it."""
    named = max(p for p, name in enumerate(layout.header) if name.strip()) + 1
    n_header = len(layout.header)
    width = None
    after_blank = False
    footer: tuple[int, list[str]] | None = None
    for line, cells in _records(content, layout):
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
