"""Find one unit that is split in two by the way its name is written."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, show

_WORD = re.compile(r"[^\W\d_]{4}")


def check_spellings(grid: Grid, observed: np.ndarray) -> None:
    """Refuse two names that look like one, and are never ``observed`` in the same period.

    They may differ in type, padding, case, width or trailing punctuation: 7 and "7", or
    "Texas" and "TEXAS.". Where other ids show that case matters, two codes that differ in case
    alone may miss each other by chance; these stay apart, with a note.
    """
    if grid.units.dtype.kind not in "OU" or observed.all():
        return
    labels, name = grid.units.tolist(), grid.layout.unit
    codes = pd.factorize(np.array([_bare(label).casefold() for label in labels], object))[0]
    rows = np.flatnonzero(observed.any(axis=1))
    rows = rows[np.bincount(codes[rows])[codes[rows]] > 1]
    rows = rows[np.argsort(codes[rows], kind="stable")]
    apart, case_matters = [], False
    # Sorted by code, look-alikes are neighbours: compare those 1, 2, ... places from each other.
    for lag in range(1, np.bincount(codes[rows]).max(initial=0)):
        pairs = np.column_stack([rows[:-lag], rows[lag:]])
        pairs = pairs[codes[pairs[:, 0]] == codes[pairs[:, 1]]]
        meet = (observed[pairs[:, 0]] & observed[pairs[:, 1]]).any(axis=1)
        case_matters |= any(_bare(labels[i]) != _bare(labels[j]) for i, j in pairs[meet])
        apart += [(labels[i], labels[j]) for i, j in pairs[~meet]]
    for first, second in apart:
        if not (case_matters and _are_two_codes(_bare(first), _bare(second))):
            raise PanelError(
                f"The unit column {name!r} seems to write one unit as {first!r} in some periods "
                f"and as {second!r} in others. Write it one way or, if they are two units, give "
                "them names that differ in more than case, spaces or punctuation."
            )
    if apart:
        grid.note(
            f"Kept apart {count(len(apart), 'pair')} of ids that differ only in case and share no "
            f"period ({apart[0][0]!r} and {apart[0][1]!r}), as case tells other units apart."
        )


def _bare(label: Any) -> str:
    """A name in characters of ordinary width, without padding or trailing punctuation."""
    text = " ".join(unicodedata.normalize("NFKC", show(label)).split())
    end = len(text)
    while end and unicodedata.category(text[end - 1])[0] in "PZ":
        end -= 1
    return text[:end] or text


def _are_two_codes(first: str, second: str) -> bool:
    """Whether names differ in case as ids do ("aB3x", "Ab3x"), not as words ("Ohio", "OHIO")."""
    return first != second and not all(
        _WORD.search(text)
        and not any(map(str.isdigit, text))
        and (text.isupper() or all(word[1:] == word[1:].lower() for word in text.split()))
        for text in (first, second)
    )
