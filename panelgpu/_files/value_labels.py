"""Value labels, which Stata, SPSS and R keep beside a column's codes."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, held_warnings, listing, warn
from panelgpu._files.labels import as_text, recode
from panelgpu._files.numbers import MISSING, plain
from panelgpu._files.request import Columns, FileWarning
from panelgpu._tables.timeline import order_periods


def use_value_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], columns: Columns
) -> None:
    """Value labels name units, groups, rows to keep, and the categories of a covariate.

    Other columns keep their codes, which carry the meaning. So does a covariate with a value
    that has no label, as when only 99 is labelled "99 or older", and one that is 0 or 1.
    """
    _decode(frame, labels, columns)
    for name, of_code in labels.items():
        codes = sorted(frame[name].dropna().unique().tolist())
        texts = {code: of_code.get(code, as_text(code)) for code in codes}
        if len(set(texts.values())) < len(texts):
            # A label that repeats must not merge two codes.
            texts = {code: as_text(code) for code in codes}
        is_category = columns.is_covariate(name) and all(code in of_code for code in codes)
        if (is_category and not set(codes) <= {0, 1}) or name in columns.names:
            # In the order of the codes, so that the lowest is the base category.
            frame[name] = recode(frame[name], texts.get).cat.set_categories(list(texts.values()))


def _decode(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], columns: Columns) -> None:
    """Put labels in place of codes, in the columns whose codes would give a wrong answer.

    Stata's ``encode`` and SPSS's ``AUTORECODE`` turn a column into codes 1, 2, ... The codes follow
    the alphabet, and start at 1 in each column. The values are in their labels.
    """
    encoded = {
        name: dict(texts)
        for name, texts in labels.items()
        if sorted(filter(None, texts)) == list(range(1, len(texts) + (0 not in texts)))
        and frame[name].dropna().isin([0, *texts]).all()
        and any(letter.isdigit() for text in texts.values() for letter in text)
    }
    chosen = {
        name: texts
        for name, texts in encoded.items()
        if name in (columns.outcome, columns.weights) and all(map(_is_number, texts.values()))
    }
    time, adoption = columns.time, columns.adoption
    places = _places(encoded.get(time, {}))
    if adoption in encoded and encoded[adoption] != encoded.get(time):
        chosen[adoption] = encoded[adoption]
    if places is not None:
        starts = frame[adoption] if adoption and adoption not in chosen else pd.Series([1])
        counts_alike = adoption not in chosen and starts.isin(list(encoded[time])).any()
        if not counts_alike or (np.diff(places) < 0).any():
            chosen[time] = encoded[time]
            if adoption and counts_alike:
                chosen[adoption] = encoded[time]
    for name, texts in chosen.items():
        never = {columns.never: "never"} if name == adoption else {}
        known = {as_text(code): text for code, text in texts.items()} | never
        frame[name] = recode(frame[name], partial(_label, known))
    if chosen:
        names = listing([repr(name) for name in chosen])
        warn(f"read the value labels of {names}, and not the codes behind them.", FileWarning)


def _label(known: Mapping[Any, str], code: float) -> str:
    return known.get(as_text(code), as_text(code))


def _is_number(text: str) -> bool:
    return text.strip() in MISSING or pd.notna(pd.to_numeric(plain(text, ".") or "", "coerce"))


def _places(texts: Mapping[Any, str]) -> np.ndarray | None:
    """Each code's place in the order of time, or None if the labels are not periods."""
    try:
        labels = pd.Index([texts[code] for code in sorted(texts)], dtype=object)
        with held_warnings():
            return order_periods(labels, "time", None, None)[1] if texts else None
    except PanelError:
        return None
