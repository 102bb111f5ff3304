"""The values of options, each read from its text or refused."""

import argparse
import os
from pathlib import Path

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
