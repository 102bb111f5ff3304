"""What the formats with typed columns share."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from panelgpu._files.labels import as_text, recode
from panelgpu._files.request import Columns, Selection


def stored_names(header: Sequence[str], selection: Selection) -> list[str]:
    return [header[p] for p in selection.positions.values()]


def selected(frame: pd.DataFrame, header: Sequence[str], selection: Selection) -> pd.DataFrame:
    """The selected columns under the requested names, with rows counted from 1."""
    frame = frame[stored_names(header, selection)]
    frame = frame.set_axis(list(selection.positions), axis="columns")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def use_value_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], columns: Columns
) -> None:
    """Value labels name units, groups, rows to keep, and the categories of a covariate.

    Other columns keep their codes, which carry the meaning. So does a covariate with a value
    that has no label, as when only 99 is labelled "99 or older", and one that is 0 or 1.
    """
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
