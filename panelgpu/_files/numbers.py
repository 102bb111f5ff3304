"""Numbers as people write them: decimal commas, thousands separators, marks for missing."""

import numbers
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, warn
from panelgpu._files.coded import Column, Mapped, Parts, find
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
_PLAIN = r"-?\d+\.?\d*"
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
        marks = possible_marks(filter(None, (_split(cell)[0] for cell in cells)))
        if len(marks) == 1:
            shown.add(marks[0])
    return shown.pop() if len(shown) == 1 else None


def _split(cell: str, missing: Sequence[str] = ()) -> tuple[str, str]:
    """A cell's value, which is empty if it is missing, and its flag."""
    text, flag = ("", "") if (text := trim(cell)) in missing else split_flag(text)
    if text in MISSING or text in missing:
        return "", flag
    return text if text.isascii() else text.translate(_NARROW), flag


def is_text(columns: Iterable[Column], missing: Sequence[str]) -> bool:
    """Whether most cells are words. A few among numbers are slips, and no categories."""

    def vote(cell: object) -> int:
        if not isinstance(cell, str):
            return -1
        if not (text := _split(cell, missing)[0]):
            return 0
        return -1 if text.lower() in _TRUTH or possible_marks([_unsigned(text)]) else 1

    votes = (x.counts()[x.values.notna()] @ list(map(vote, x.values.dropna())) for x in columns)
    return sum(votes) > 0


def _unsigned(text: str) -> str:
    return _SIGN_AT_AN_END.sub(r"\1", text, count=1)


def read_numbers(
    raw: RawTable, names: Sequence[str], dialect: Dialect, flags: Counter[str]
) -> str | None:
    """Turn some columns into numbers, and return the file's decimal mark if it shows one.

    The flags that follow values are counted in ``flags``.
    """
    worded = [name for name in names if raw.columns[name].numbers is None]
    texts = {name: _Texts(raw, name, dialect.missing, flags) for name in worded}
    marks = {name: column.own_mark(dialect.decimal) for name, column in texts.items()}
    shown = {mark for mark in (*marks.values(), raw.decimal) if mark}
    common = dialect.decimal or (shown.pop() if len(shown) == 1 else None)
    for name, column in texts.items():
        if not (marks[name] or common):
            common = column.likely_mark(raw.separator)
    for name in names:
        mark = marks.get(name) or common or "."
        if name in texts:
            raw.columns[name] = Column.measured(name, texts[name].numbers(mark))
        parts = raw.columns[name].numbers or ()
        if marked := [float(text) for x in dialect.missing if (text := plain(x, mark))]:
            parts = Mapped(partial(_without, marked), parts)
            raw.columns[name] = replace(raw.columns[name], numbers=parts)
        row, n_infinite = find(Mapped(np.isinf, parts))
        if n_infinite:
            raise PanelError(
                f"{raw.place(row)}, column {name!r}: {raw.columns[name].whole()[row]} is not a "
                "finite number. Mend it, or leave the cell empty."
            )
    return common


def _without(marked: list[float], values: np.ndarray) -> np.ndarray:
    """Blank out numbers that were given as marks for missing, such as -99."""
    return np.where(np.logical_or.reduce([values == x for x in marked]), np.nan, values)


class _Texts:
    """A column of numbers that came as labels. Each distinct text in it is parsed once."""

    def __init__(
        self, raw: RawTable, name: str, missing: Sequence[str], flags: Counter[str]
    ) -> None:
        self._raw, self._column = raw, raw.columns[name]
        self._texts: dict[int, str] = {}
        cells, counts = raw[name].reset_index(drop=True), self._column.counts()
        self._known = np.full(len(cells), np.nan)
        # Once the first cells show a decimal point, the plain ones among the rest are read at once.
        is_long = len(cells) > _WITNESSES and pd.api.types.infer_dtype(cells) == "string"
        if is_long and shown_mark([cells[:_WITNESSES].dropna()]) == ".":
            is_plain = cells.str.fullmatch(_PLAIN, na=False) & (cells.index >= _WITNESSES)
            self._known[is_plain], cells = cells[is_plain].astype(float), cells[~is_plain]
        for code, cell in cells.dropna().astype(object).items():
            if isinstance(cell, numbers.Real | Decimal):
                self._known[code] = float(cell)
                continue
            text, flag = _split(str(cell), missing)
            if flag:
                flags[flag] += counts[code]
            if text.lower() in _TRUTH:
                self._known[code] = _TRUTH[text.lower()]
            elif text:
                self._texts[code] = text
        # A currency or percent sign is the column's unit only if every value has the same.
        sign = _SIGNS.search(next(iter(self._texts.values()), ""))
        if sign and all(sign[0] in text for text in self._texts.values()):
            self._texts = {code: _unsigned(text) for code, text in self._texts.items()}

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

    def numbers(self, mark: str) -> Parts:
        for code, text in self._texts.items():
            self._known[code] = float(text.translate(_TO_PLAIN[mark]))
        return self._column.by_row(self._known)

    def _where(self, code: int) -> str:
        row, _ = find(self._column.by_row(np.arange(len(self._known)) == code))
        return f"{self._raw.place(row)}, column {self._column.name!r}"
