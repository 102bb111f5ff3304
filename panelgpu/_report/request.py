"""What `att` is asked for, in terms that a table and an array share."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._grouping import Coded
from panelgpu._options import is_integer
from panelgpu._tables.labels import show, show_some
from panelgpu._tables.units import find_labels

Window = tuple[int | None, int | None]  # both ends are included, and None leaves one open


@dataclass(frozen=True, eq=False)
class Entry:
    """One entry of ``by``."""

    name: Hashable
    groups: Any  # as `Fit.att` takes them: a key, or codes with NaN for none
    labels: pd.Index
    codes: np.ndarray | None = None  # what the fit calls each label, if not its position; rising

    @property
    def for_fit(self) -> Any:
        """The groups, with their labels for the fit's messages."""
        if isinstance(self.groups, str):
            return self.groups
        return Coded(self.groups, lambda code: f"{self.name}={show(self.labels[int(code)])}")

    def label(self, codes: np.ndarray) -> pd.Index:
        places = codes if self.codes is None else np.searchsorted(self.codes, codes)
        return self.labels.take(places.astype(np.intp))

    def code(self, label: Any) -> int:
        """The code of the group that ``versus`` names."""
        if (place := find_label(label, self.labels)) < 0:
            raise PanelError(
                f"versus={label!r} is not one of the groups of {self.name!r} "
                f"({show_some(self.labels)}). Write it as the data do."
            )
        return place if self.codes is None else int(self.codes[place])


def find_label(label: Any, labels: pd.Index) -> int:
    """The position of a label, or -1. The text "1001" finds the number 1001."""
    if not isinstance(label, Hashable):
        return -1
    return int(find_labels(pd.Index([label], dtype=object, tupleize_cols=False), labels)[0])


def read_ends(name: str, window: Any) -> list[Any]:
    ends = list(window) if isinstance(window, tuple | list | np.ndarray | pd.Index) else []
    if len(ends) != 2:
        raise PanelError(
            f"{name}= is a pair (first, last), not {window!r}. Both ends are included, and None "
            "leaves one open."
        )
    return ends


def read_events(events: Any, lead: int) -> Window | None:
    """The fit counts event time from the first affected period, ``lead`` before adoption."""
    if events is None:
        return None
    ends = read_ends("events", events)
    given = [end for end in ends if end is not None]
    if not all(map(is_integer, given)) or given != sorted(given):
        raise PanelError(f"events= takes two whole numbers in rising order, not {events!r}.")
    if given and given[0] < -lead:
        raise PanelError(
            f"events={events!r} begins before the first treated cell, at event time {-lead}. "
            "For the periods before it, see pretrend() and pre_fit()."
        )
    first, last = (None if end is None else int(end) + lead for end in ends)
    return first, last
