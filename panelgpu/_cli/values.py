"""The values of options, each read from its text or refused."""

import argparse
import os
import re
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


def condition(value: str) -> tuple[str, str]:
    name, equals, wanted = text(value).partition("=")
    if not (name.strip() and equals):
        raise argparse.ArgumentTypeError(f"{value!r} is not of the form COLUMN=VALUE")
    return name.strip(), wanted.strip()


def count(value: str) -> int:
    if not value.isdecimal():
        raise argparse.ArgumentTypeError(f"{value!r} is not a whole number of 0 or more")
    return int(value)


def positive(value: str) -> int:
    if not (value.isdecimal() and int(value)):
        raise argparse.ArgumentTypeError(f"{value!r} is not a whole number of 1 or more")
    return int(value)


def rank(value: str) -> int | str:
    if value != "auto" and not value.isdecimal():
        raise argparse.ArgumentTypeError(f"{value!r} is neither auto nor a whole number")
    return value if value == "auto" else int(value)


def alpha(value: str) -> float:
    try:
        if 0 < float(value) < 1:
            return float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{value!r} is not between 0 and 1")


def folder(value: str) -> Path:
    # An unset shell variable must not come to mean the current folder.
    if not value:
        raise argparse.ArgumentTypeError("the folder's name is empty")
    return Path(value)


def separator(value: str) -> str:
    mark = _SEPARATORS.get(value, value)
    if len(mark) != 1 or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"{value!r} is not one character, tab or space")
    return mark


def decimal(value: str) -> str:
    if value not in _DECIMALS:
        raise argparse.ArgumentTypeError(f"{value!r} is neither point nor comma")
    return _DECIMALS[value]


def scheduler(value: str) -> str:
    if value not in LOCAL_SCHEDULERS and not value.rpartition(":")[2].isdecimal():
        raise argparse.ArgumentTypeError(
            f"{value!r} is not {', '.join(LOCAL_SCHEDULERS)} or an address with a port"
        )
    return value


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
