"""Find units by their names, however these are typed."""

import difflib
import re
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, distinct, show, show_some

_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0*)?")


def match_units(
    given: Any, role: str, grid: Grid, skip_unknown: bool = False
) -> tuple[pd.Series, np.ndarray]:
    """Return the values of a dict or Series, and the grid row of the unit that each is under."""
    if isinstance(given, pd.Series):
        keys, values = pd.Series(given.index.to_flat_index()), given.reset_index(drop=True)
    else:
        keys = pd.Series(list(given), dtype=object)
        values = pd.Series(list(given.values()), dtype=object).infer_objects()
    if values.dtype == object and any(isinstance(x, list | set | np.ndarray) for x in values):
        raise PanelError(f"{role}= holds a list. Give one value under the name of each unit.")
    if keys.empty:
        raise PanelError(f"{role}= is empty. Give its values under the names of the units.")
    codes, names = distinct(keys.rename(role))
    if codes.min() < 0:
        raise PanelError(
            f"{role}= holds {show(values.iloc[codes.argmin()])} under a blank name. "
            "Name the unit, or remove that entry."
        )
    rows = find_labels(names, grid.units)
    if rows.min() < 0:
        if len(keys) == len(grid.table) and keys.dtype.kind == "i":
            raise PanelError(f"{role}= has one entry a row. Pass the name of its column instead.")
        if not skip_unknown or rows.max() < 0:
            raise _unknown(names[rows < 0], role, grid.units)
    known = rows[codes] >= 0
    return values[known].rename(role), rows[codes][known]


def find_labels(names: pd.Index, units: pd.Index) -> np.ndarray:
    """Each name's position among the units, or -1. A file gives 6 as "6", "06" or "6.0"."""
    # As objects, pandas parses no text to compare it with dates, and rounds no long id to a float.
    rows = units.astype(object).get_indexer(names.astype(object))
    for spell in (_as_text, _as_number):
        if (lost := np.flatnonzero(rows < 0)).size:
            known: dict[str, int] = {}
            for row, text in enumerate(map(spell, units.tolist())):
                known[text] = -1 if text in known else row  # one that two share names neither
            rows[lost] = [known.get(spell(name), -1) for name in names.take(lost).tolist()]
    return rows


def _as_text(label: Any) -> str:
    return show(label).strip()


def _as_number(label: Any) -> str:
    text = _as_text(label)
    return match[1] if (match := _WHOLE_NUMBER.fullmatch(text)) else text


def _unknown(names: pd.Index, role: str, units: pd.Index) -> PanelError:
    name = _as_text(names[0])
    folded = {_as_text(unit).casefold(): show(unit) for unit in units.tolist()}
    # "Korea" is nearer to "Korea, Rep." than its share of the letters suggests.
    longer = [text for text in folded if len(name) > 2 and name.casefold() in text]
    near = difflib.get_close_matches(name.casefold(), longer or folded, n=1, cutoff=0)
    others = (
        f" No unit matches {count(len(names) - 1, 'other name')} either ({show_some(names[1:])})."
        if len(names) > 1
        else ""
    )
    return PanelError(
        f"{role}= names {name!r}, which is not a unit of the table. The nearest is "
        f"{folded[near[0]]!r}.{others} Write each name as the unit column does, or remove it."
    )
