"""The values of options, each read from its text or refused."""

import argparse
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

LOCAL_SCHEDULERS = ("threads", "processes", "synchronous")
_SEPARATORS = {"tab": "\t", r"\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def text(value: str) -> str:
    """Under an ASCII locale, Python hands over the bytes of an accented name undecoded."""
    if any("\udc80" <= letter <= "\udcff" for letter in value):
        return os.fsencode(value).decode(errors="surrogateescape")
    return value


def names(value: str) -> list[str]:
    return [name.strip() for name in text(value).split(",") if name.strip()]


def _reader(read: Callable[[str], Any], fault: str) -> Callable[[str], Any]:
    """An option's type. It refuses a value for which ``read`` fails or gives None."""

    def checked(value: str) -> Any:
        with suppress(ValueError):
            if (found := read(value)) is not None:
                return found
        raise argparse.ArgumentTypeError(f"{value!r} is {fault}")

    return checked


def _whole(value: str) -> int | None:
    return int(value) if value.isdecimal() else None


def _condition(value: str) -> tuple[str, str] | None:
    name, wanted = map(str.strip, text(value).split("=", 1))
    return (name, wanted) if name else None


def _separator(value: str) -> str | None:
    mark = _SEPARATORS.get(value, value)
    return mark if len(mark) == 1 and mark not in '"\r\n' else None


count = _reader(_whole, "not a whole number of 0 or more")
positive = _reader(lambda x: _whole(x) or None, "not a whole number of 1 or more")
rank = _reader(lambda x: x if x == "auto" else _whole(x), "neither auto nor a whole number")
share = _reader(lambda x: float(x) if 0 < float(x) < 1 else None, "not between 0 and 1")
condition = _reader(_condition, "not of the form COLUMN=VALUE")
separator = _reader(_separator, "not one character, tab or space")
decimal = _reader(_DECIMALS.get, "neither point nor comma")
# An unset shell variable must not come to mean the current folder.
folder = _reader(lambda x: Path(x) if x else None, "no folder's name, as it is empty")
scheduler = _reader(
    lambda x: x if x in LOCAL_SCHEDULERS or x.rpartition(":")[2].isdecimal() else None,
    f"not {', '.join(LOCAL_SCHEDULERS)} or an address with a port",
)


def durations(value: str) -> list[int]:
    return [positive(part) for part in names(value) or [value]]


class Names(argparse.Action):
    """Names with blanks or commas between them, from each use of the flag."""

    def __call__(self, parser: Any, args: Any, words: Any, flag: str | None = None) -> None:
        given = [name for word in words for name in names(word)]
        if not given:
            raise argparse.ArgumentError(self, "the name is empty")
        setattr(args, self.dest, list(dict.fromkeys([*(getattr(args, self.dest) or ()), *given])))


class Window(argparse.Action):
    """``FIRST LAST``, ``FIRST..LAST``, ``FIRST:LAST``, or one value for both. Blank is open."""

    def __call__(self, parser: Any, args: Any, words: Any, flag: str | None = None) -> None:
        ends = [text(word) for word in words]
        if len(ends) == 1:
            # A colon may belong to a time of day, and a comma to "May 1, 2020".
            marks = r"\.\." if ".." in ends[0] or " " in ends[0] or "T" in ends[0] else "[:,]"
            ends = re.split(marks, ends[0])
        if len(ends) > 2 or not any(end.strip() for end in ends):
            raise argparse.ArgumentError(self, "give the first and the last, as in 0 4 or 0..4")
        setattr(args, self.dest, self.read(ends[0].strip() or None, ends[-1].strip() or None))

    def read(self, *ends: str | None) -> tuple[Any, ...]:
        return ends


class Events(Window):
    def read(self, *ends: str | None) -> tuple[Any, ...]:
        try:
            first, last = (None if end is None else int(end) for end in ends)
        except ValueError:
            raise argparse.ArgumentError(self, "event times are whole numbers") from None
        if first is not None and last is not None and first > last:
            raise argparse.ArgumentError(self, f"{first} comes after {last}")
        return first, last
