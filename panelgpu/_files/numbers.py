"""Numbers as people write them: decimal commas, thousands separators, marks for missing."""

import math
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, warn
from panelgpu._files.flags import split_flag
from panelgpu._files.header import trim
from panelgpu._files.request import Dialect, FileWarning, RawTable

# A dash is not here: statistical tables use it for zero as often as for missing.
MISSING = frozenset(
    {"", ".", "..", "...", ":", "NA", "na", "N/A", "n/a", "n.a.", "#N/A", "<NA>", r"\N"}
    | {"NaN", "nan", "NAN", "NaT", "NULL", "null", "None"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's kinds of missing
)
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_SPACERS = " \u00a0\u202f\u2009'\u2019"
_SIGNS = re.compile(r"[$€£¥₹%]")
_SIGN_AT_AN_END = re.compile(r"^([-+\u2212]?)[$€£¥₹]\s*|\s*[$€£¥₹%]$")
# Full-width signs and digits, as East Asian keyboards type them.
_NARROW = {code + 0xFEE0: code for code in range(ord("!"), ord("9") + 1)}
_PLAIN = re.compile(r"-?\d+\.?\d*")
_WITNESSES = 1000
_MARK_NAMES = {".": "point", ",": "comma"}


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    mark, gap = re.escape(decimal), f"[{group}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{gap}\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:{gap}\d\d)+{gap}\d{{3}}"
    body = rf"(?:\d+|{grouped}|{lakhs})(?:{mark}\d*)?|{mark}\d+"
    return re.compile(rf"[-+\u2212]?(?:{body})(?:[eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("\u2212", "-", "," + _SPACERS),
    ",": str.maketrans("\u2212,", "-.", "." + _SPACERS),
}


def plain(text: str, decimal: str) -> str | None:
    """The number as Python writes it, or None if it is no number with this decimal mark."""
    return text.translate(_TO_PLAIN[decimal]) if _GRAMMARS[decimal].fullmatch(text) else None


def possible_marks(texts: Iterable[str]) -> list[str]:
    """The decimal marks with which every one of ``texts`` is a number."""
    texts = list(texts)
    return [mark for mark, grammar in _GRAMMARS.items() if all(map(grammar.fullmatch, texts))]


def shown_mark(columns: Iterable[Sequence[str]]) -> str | None:
    """The decimal mark of the columns that can be read only one way, if they agree."""
    shown = set()
    for cells in columns:
        texts = (split_flag(trim(cell))[0] for cell in cells)
        marks = possible_marks(text for text in texts if text not in MISSING)
        if len(marks) == 1:
            shown.add(marks[0])
    return shown.pop() if len(shown) == 1 else None


def is_text(cells: pd.Series, missing: Sequence[str]) -> bool:
    """Whether most cells are words. A few among numbers are slips, and no categories."""
    if cells.dtype.kind != "O":
        return False
    votes = 0
    for cell, count in cells.value_counts().items():
        if isinstance(cell, str):
            text = split_flag(trim(cell))[0]
            if text in MISSING or text in missing:
                continue
            bare = _SIGN_AT_AN_END.sub(r"\1", text.translate(_NARROW))
            if text.lower() not in _TRUTH and not possible_marks([bare]):
                votes += count
                continue
        votes -= count
    return votes > 0


def read_numbers(
    raw: RawTable, dialect: Dialect, flags: Counter[str]
) -> tuple[dict[str, np.ndarray], str | None]:
    """The number columns as floats, and the file's decimal mark if it shows one.

    The flags that follow values are counted in ``flags``.
    """
    frame = raw.frame[list(raw.selection.numbers)]
    # A wide file has thousands of columns, so those that need no parsing are taken as one block.
    is_typed = np.array([dtype.kind in "biuf" for dtype in frame.dtypes], bool)
    block = frame.loc[:, is_typed].to_numpy(np.float64, na_value=np.nan).T
    ready = is_typed.copy()
    ready[is_typed] = ~np.isinf(block).any(axis=1)
    columns = {
        name: _Column(cells, raw.row_word, dialect.missing, flags)
        for name, cells in frame.loc[:, ~ready].items()
    }
    own = {name: column.own_mark(dialect.decimal) for name, column in columns.items()}
    shown = {mark for mark in (*own.values(), raw.decimal) if mark}
    common = dialect.decimal or (shown.pop() if len(shown) == 1 else None)
    values = {}
    for name, column in columns.items():
        mark = own[name] or common
        if mark is None:
            mark = common = column.likely_mark(raw.separator)
        values[name] = column.values(mark or ".")
    block = without_marked(block, dialect.missing, common or ".")
    return dict(zip(frame.columns[is_typed], block, strict=True)) | values, common


def without_marked(values: np.ndarray, missing: Sequence[str], mark: str) -> np.ndarray:
    """Blank out numbers that were given as marks for missing, such as -99."""
    for marker in missing:
        values = np.where(values == float(plain(marker, mark) or math.nan), np.nan, values)
    return values


class _Column:
    """One column of numbers. Each distinct text in it is parsed once."""

    def __init__(
        self, cells: pd.Series, row_word: str, missing: Sequence[str], flags: Counter[str]
    ) -> None:
        self._cells, self._row_word, self._missing = cells, row_word, missing
        self._texts: dict[int, str] = {}
        self._codes: np.ndarray | None = None
        if cells.dtype.kind in "biuf":
            self._known = cells.to_numpy(np.float64, na_value=np.nan)
            return
        self._codes, distinct = pd.factorize(cells)
        # The spare last entry serves the code -1, which is a missing cell.
        self._known = np.full(len(distinct) + 1, np.nan)
        cell_list = distinct.tolist()
        # Once the first cells show a decimal point, Python can read the plain ones among the rest.
        first = [cell for cell in cell_list[:_WITNESSES] if isinstance(cell, str)]
        quick_from = _WITNESSES if shown_mark([first]) == "." else len(cell_list)
        flagged: dict[int, str] = {}
        for code, cell in enumerate(cell_list):
            is_plain = code >= quick_from and isinstance(cell, str) and _PLAIN.fullmatch(cell)
            if is_plain or isinstance(cell, numbers.Real | Decimal):
                self._known[code] = float(cell)
            elif (text := trim(str(cell))).lower() in _TRUTH:
                self._known[code] = _TRUTH[text.lower()]
            elif text not in MISSING and text not in missing:
                text, flag = split_flag(text)
                if flag:
                    flagged[code] = flag
                if text not in MISSING:
                    self._texts[code] = text if text.isascii() else text.translate(_NARROW)
        if flagged:
            flags.update(
                map(flagged.__getitem__, self._codes[np.isin(self._codes, list(flagged))].tolist())
            )
        self._drop_shared_sign()

    def own_mark(self, given: str | None) -> str | None:
        """The only decimal mark that fits the column; None if both do."""
        marks = possible_marks(self._texts.values())
        if given in marks or (marks and given is None):
            return given or (marks[0] if len(marks) == 1 else None)
        # Blame the cells that differ from most of the column.
        misfits = {
            mark: [code for code, text in self._texts.items() if plain(text, mark) is None]
            for mark in given or _GRAMMARS
        }
        mark = min(misfits, key=lambda mark: len(misfits[mark]))
        code = misfits[mark][0]
        text = self._texts[code]
        if possible_marks([text]):
            reason = "--decimal asks for" if given else "other rows have"
            raise PanelError(
                f"{self._where(code)}: {text!r} is not written with the decimal "
                f"{_MARK_NAMES[mark]} that {reason}."
            )
        raise PanelError(
            f"{self._where(code)}: {text[:60]!r} is not a number. Mend it, or pass it to --na "
            "if it marks a missing value."
        )

    def likely_mark(self, separator: str | None) -> str | None:
        """Settle 1.234 or 1,234 by the field separator, where nothing else in the file does."""
        marked = {code: text for code, text in self._texts.items() if "." in text or "," in text}
        if not marked:
            return None
        code, text = next(iter(marked.items()))
        points = sum("." in text for text in marked.values())
        if separator == "," and points == len(marked):
            return "."
        if points == 0 and separator in (",", ";"):
            mark = "." if separator == "," else ","
        elif points == len(self._texts) and separator != ";":
            mark = "."
        else:
            raise PanelError(
                f"{self._where(code)}: {text!r} is {plain(text, '.')} with a decimal point and "
                f"{plain(text, ',')} with a decimal comma, and the file does not show which. "
                "Pass --decimal point or --decimal comma."
            )
        other = _MARK_NAMES["," if mark == "." else "."]
        warn(
            f"{self._where(code)}: {text!r} was read as {plain(text, mark)}. If the file has a "
            f"decimal {other}, pass --decimal {other}.",
            FileWarning,
        )
        return mark

    def values(self, mark: str) -> np.ndarray:
        for code, text in self._texts.items():
            self._known[code] = float(text.translate(_TO_PLAIN[mark]))
        values = self._known if self._codes is None else self._known[self._codes]
        values = without_marked(values, self._missing, mark)
        infinite = np.flatnonzero(np.isinf(values))
        if infinite.size:
            raise PanelError(
                f"{self._place(infinite[0])}: {values[infinite[0]]} is not a finite number. "
                "Mend it, or leave the cell empty."
            )
        return values

    def _drop_shared_sign(self) -> None:
        """A currency or percent sign is the column's unit only if every value has the same."""
        first = _SIGNS.search(next(iter(self._texts.values()), ""))
        if first and all(first[0] in text for text in self._texts.values()):
            self._texts = {
                code: _SIGN_AT_AN_END.sub(r"\1", text, count=1)
                for code, text in self._texts.items()
            }

    def _where(self, code: int) -> str:
        return self._place(int(np.argmax(self._codes == code)))

    def _place(self, row: int) -> str:
        return f"{self._row_word} {self._cells.index[row]}, column {self._cells.name!r}"
