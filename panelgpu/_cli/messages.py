"""Errors and warnings as plain lines on standard error."""

import re
import sys
from contextlib import suppress

from panelgpu._errors import PanelError

_KEYWORDS = (
    "absent|adoption|alpha|anticipation|covariates|device|fixed_effects|memory_limit|missing|never|"
    "outcome|rank|reversals|se|seed|svd|time_format|time|treatment|unit|weight_trend|weights|"
    "by|cluster|cumulative|events|method|periods|relative|simultaneous|unit_covariates|versus|aggregate|freq"
)
_KEYWORD = re.compile(
    r"(?<!--where )"
    rf"""(?<![\w'"-])(`*)({_KEYWORDS})=(float\(.inf.\)|"[^"]*"|'[^']*'|\.\.\.|-?\w+(?:\.\d+)?"""
    r"|\([^()]*, [^()]*\))?\1"
)
_PHRASES = {
    "pretrend() and pre_fit()": "--pretrend-periods and, with a table, --pre-fit",
    "result.compare()": "--compare",
    "compare()": "--compare",
}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_LONGEST = 700


def as_flags(message: str) -> str:
    """Reword the library's remedies: ``reversals="absorb"`` becomes ``--reversals absorb``."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[2].replace("_", "-"), match[3] or ""
        if name in ("fixed-effects", "weight-trend"):
            return f"--no-{name}" if value == "False" else f"--{name}"
        if value == "True":
            return f"--{name}"
        if value.startswith("("):  # a window
            return f"--{name} " + re.sub(r"""[()'"]|None""", "", value).replace(", ", "..")
        if value == "None":
            return f"no --{name}"
        value = value.removeprefix("float(").removesuffix(")")
        if re.fullmatch(r"""["'][\w:.-]+["']""", value):
            value = value[1:-1]
        return f"--{name} {value}".rstrip()

    for python, command in _PHRASES.items():
        message = message.replace(python, command)
    return _KEYWORD.sub(flag, message)


def printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def say(message: str) -> None:
    line = printable(re.sub(r"\s*\n\s*", " ", message.strip()))
    if len(line) > _LONGEST:
        # The remedy is at the end.
        line = f"{line[: _LONGEST // 2]} ... {line[-_LONGEST // 2 :]}"
    with suppress(OSError):
        print(f"panelgpu: {line}", file=sys.stderr)


class WarningPrinter:
    """A replacement for ``warnings.showwarning`` that says each thing once."""

    def __init__(self) -> None:
        self.said: set[str] = set()

    def __call__(self, message: Warning | str, *details: object, **more: object) -> None:
        if (text := str(message)) not in self.said:
            self.said.add(text)
            say(f"warning: {as_flags(text)}")


def describe(error: Exception) -> str:
    if isinstance(error, PanelError):
        return as_flags(str(error))
    if isinstance(error, MemoryError):
        return "out of memory. Pass --memory-limit, such as 1GB, or lower the limit."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return f"{type(error).__name__}: {error} (set PANELGPU_TRACEBACK=1 to see where)"
