"""Eurostat's flags: letters after a value, as in ``99.4 p``, or in a column of their own."""

import re
from collections import Counter

from panelgpu._errors import warn
from panelgpu._files.request import FileWarning

_MEANINGS = {
    "b": "break in the series",
    "c": "confidential",
    "d": "definition differs",
    "e": "estimated",
    "f": "forecast",
    "i": "imputed, or see the metadata",
    "m": "cannot exist",
    "n": "not significant",
    "p": "provisional",
    "r": "revised",
    "s": "Eurostat's estimate",
    "u": "low reliability",
    "z": "not applicable",
}
# Flags come in the order of the alphabet, and a confidentiality status follows an @. After a
# number, m and bn are more likely millions and billions, which must not be dropped.
_FLAGGED = re.compile(
    r"(:)\s*([a-z]{0,4}(?:@[A-Z])?)"
    r"|(.*\d)\s+(?!bn)(b?c?d?e?f?i?n?p?r?s?u?z?(?:@[A-Z])?)"
)


def split_flag(text: str) -> tuple[str, str]:
    """A trimmed cell's value and its flag, which is empty if it has none."""
    if text[-1:].isalpha() and (match := _FLAGGED.fullmatch(text)):
        return match[1] or match[3], match[2] or match[4]
    return text, ""


def report_flags(flags: Counter[str]) -> None:
    if not flags:
        return
    parts = []
    for flag, count in flags.most_common():
        letters = flag.replace("@C", "c").partition("@")[0]
        known = all(letter in _MEANINGS for letter in letters) and letters
        meaning = f" ({', '.join(_MEANINGS[letter] for letter in letters)})" if known else ""
        parts.append(f"{count:,} with {flag!r}{meaning}")
    warn(f"flagged values were kept as they are: {'; '.join(parts)}.", FileWarning)
