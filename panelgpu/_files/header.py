"""Find the header among a file's first rows, and the requested columns in it."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence

from panelgpu._errors import PanelError, listing
from panelgpu._files.request import Columns, Request, Selection

# Statistical offices put some dozens of lines of notes above a table.
HEADER_ROWS = 200
# What pandas calls a first column without a name, in a CSV file and in Parquet.
UNNAMED = "Unnamed: 0"
_NO_NAME = ("", "__index_level_0__")
# Eurostat joins a row's keys in one column, headed like freq,unit,geo\TIME_PERIOD.
_JOINED = re.compile(r"(\w+(?:,\w+)*)\\time(?:_period)?", re.IGNORECASE)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")
_INVISIBLE = "\x00\ufeff\u200b"


def trim(text: str) -> str:
    """Drop surrounding blanks, with the padding and marks that exports leave."""
    return text.strip().strip(_INVISIBLE).strip()


def fold(name: str) -> str:
    """A name without its letter case, its kind of blanks or its way of storing accents."""
    return " ".join(unicodedata.normalize("NFKC", trim(name)).casefold().split())


def joined_names(cell: str) -> list[str]:
    """The names of the keys that a column joins; none if it is an ordinary one."""
    return match[1].split(",") if "\\" in cell and (match := _JOINED.fullmatch(trim(cell))) else []


def required_names(columns: Columns) -> list[str]:
    """The names that the header must hold as they are."""
    if columns.wide:
        names = (columns.unit, columns.adoption, *columns.filters, *columns.groups)
        return list(dict.fromkeys(name for name in names if name is not None))
    return list(dict.fromkeys(columns.labels + columns.numbers))


def find_header(rows: Sequence[Sequence[str]], names: Sequence[str]) -> tuple[int, tuple[int, int]]:
    """The row most like a header with these ``names``, and its score.

    The score counts the names found, then the cells, so that a header is also found
    when every name is misspelt and the error can list the real ones.
    """
    wanted = {fold(name) for name in names}
    widths = [sum(map(bool, map(str.strip, row))) for row in rows]
    if not any(widths):
        return 0, (0, 0)
    # No row gains from being wider than the table, or a line of prose could win.
    usual = Counter(width for width in widths if width).most_common(1)[0][0]
    scores = [
        (_count_names(row, wanted), min(width, usual))
        for row, width in zip(rows, widths, strict=True)
    ]
    best = max(scores)
    return scores.index(best), best


def find_table(
    titles: Collection[str],
    first_rows: Callable[[str], list[list[str]]],
    request: Request,
    kind: str,
) -> tuple[str, int]:
    """Of several tables, the one that is asked for or has the columns, and its header's row."""
    if (wanted := request.dialect.sheet) is not None:
        shown = listing([repr(title) for title in titles])
        titles = [wanted] if wanted in titles else [t for t in titles if fold(t) == fold(wanted)]
        if not titles:
            raise PanelError(f"there is no {kind} {wanted!r} among {shown}.")
    found = {title: find_header(first_rows(title), request.names) for title in titles}
    complete = [
        repr(title) for title, (_, score) in found.items() if score[0] == len(request.names)
    ]
    if len(complete) > 1:
        raise PanelError(
            f"the {kind}s {listing(complete)} all have these columns. Choose one with --sheet."
        )
    best = max(found, key=lambda title: found[title][1])
    return best, found[best][0]


def _count_names(row: Sequence[str], wanted: set[str]) -> int:
    if not any(row):
        return 0
    first = joined_names(row[0]) if trim(row[0]) else [UNNAMED]
    cells = [*row, *first]
    # One look at the whole row spares a wide file's thousands of numbers a look each.
    text = fold(" ".join(cells))
    if not any(name in text for name in wanted):
        return 0
    return len(wanted.intersection(map(fold, cells)))


def locate(header: Sequence[str], name: str) -> int | None:
    """The position of a column; letter case counts only where it tells columns apart."""
    if name in header:
        return header.index(name)
    if name == UNNAMED:
        return next(
            (p for p, cell in enumerate(header) if cell in _NO_NAME and (cell or not p)), None
        )
    alike = [place for place, cell in enumerate(header) if fold(cell) == fold(name)]
    if len(alike) > 1:
        raise PanelError(
            f"{name!r} could be any of the columns {listing([repr(header[p]) for p in alike])}. "
            "Spell it as the file does."
        )
    return alike[0] if alike else None


def position(header: Sequence[str], name: str, advice: str = "") -> int:
    """As ``locate``, for a column that must be there."""
    place = locate(header, name)
    if place is not None:
        return place
    named = {fold(cell): cell[:60] for cell in header if cell}
    near = difflib.get_close_matches(fold(name), named, n=1)
    hint = f" Did you mean {named[near[0]]!r}?" if near else ""
    shown = listing([repr(cell) for cell in named.values()])
    if name == UNNAMED:
        raise PanelError(f"name the column of units with --unit. The columns are {shown}.")
    if not header[0]:
        hint += " The first column has no name; if it holds the units, pass --unit ''."
    if any(_CONTROL.search(cell) for cell in header):
        raise PanelError("the file is not text, nor in another format that panelgpu reads.")
    if len(named) == 1:
        hint += " If that is several columns, pass --separator."
    raise PanelError(f"there is no column {name!r} among {shown}.{hint}{advice}")


def clean_header(cells: Sequence[str]) -> list[str]:
    """Trim the names, and refuse one that is used twice."""
    header = [trim(cell) for cell in cells]
    if not any(header):
        raise PanelError("the file holds no table.")
    repeated = [repr(name) for name, count in Counter(header).items() if name and count > 1]
    if repeated:
        raise PanelError(
            f"the header has more than one column named {listing(repeated)}. Give each its own "
            "name, and check that the file has a header."
        )
    return header


def select_long(cells: Sequence[str], columns: Columns) -> Selection:
    """Choose the columns of a file with a row for each unit and period."""
    header = clean_header(cells)
    looks_wide = sum(name[:1].isdigit() for name in header) > len(header) / 2
    advice = " For a file with a column for each period, pass --wide." if looks_wide else ""
    positions = {name: position(header, name, advice) for name in required_names(columns)}
    if len(set(positions.values())) < len(positions):
        raise PanelError(f"two of {listing(list(positions))} name the same column.")
    return Selection(positions, tuple(columns.numbers))
